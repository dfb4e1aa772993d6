"""One step on a quadratic model, within a trusted radius and within the bounds.

In the position a bound lies at infinity, and the way to an optimum on it is long and curved. So a step is
worked out in natural units, where the bound is near, and an entry that meets it is held there while the
others go on: an active set, as in Nocedal and Wright (2006), "Numerical Optimization". It is damped as in
Moré (1978), "The Levenberg-Marquardt algorithm: implementation and theory".

With NumPy input all of this runs in NumPy; under `jit` and `vmap` it runs in JAX.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from ..arrays import Numbers, float_type, numbers_for
from ..free.space import Bounds

Carry = TypeVar("Carry")

LONGEST_STEP = 2.0  # in sizes
RIDGE = 1e-6  # a direction in which a thousand units change nothing is not worth following
_DAMPINGS = np.concatenate([[0], np.geomspace(1e-14, 1, 190)])[:, None]  # shares of one that is sure to do
_TINY = 1e-30  # keeps a quotient finite
_SLACK = 1.001  # so that rounding rules out neither the last damping nor a size that equals the value
_FURTHEST = 60  # in the position; beyond it distances overflow
_MOST_HELD = 8  # the bounds that one step may meet, one after another
_OF_GAP = 0.999  # the most of its distance from a bound that an entry covers in a step
_OF_VALUE = 0.87  # and of its distance from 0, since a rate of 0 would hide the slopes of others
_SPENT = 1e-11  # the slope and curvature of an entry that need come no nearer to its bound
_AT_LIMIT = 1e-4  # in sizes


def repeat(going: Callable[[Carry], Numbers], advance: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """A plain loop for NumPy's numbers, and a compiled one for traced ones."""
    if numbers_for(carry) is not np:
        return jax.lax.while_loop(going, advance, carry)
    while going(carry):
        carry = advance(carry)
    return carry


class Step(NamedTuple):
    change: Numbers  # of the position
    moves: Numbers  # in sizes
    predicted_fall: Numbers


class Model:
    """The objective around a position, in moves: each entry's change as a share of its size.

    The size is the value, or the room between its bounds if that is less. An entry that the gradient pulls
    away from its bound takes its standard error if that is larger, so that it can leave in one step.

    Args:
        trust: a factor on each size.
        bend: of the path that a move takes, from 0 for straight in the value to 1 for straight in its
            logarithm. Valleys along which a sum stays the same follow the first, and a product the second.
    """

    def __init__(
        self,
        position: Numbers,
        gradient: Numbers,
        hessian: Numbers,
        bounds: Bounds,
        trust: Numbers | float = 1.0,
        bend: Numbers | float = 0.0,
    ) -> None:
        xp = self._xp = numbers_for(position, gradient, hessian, bounds, trust, bend)
        below = xp.isfinite(bounds.lower)
        above = xp.isfinite(bounds.upper)
        bounded = below | above
        # Until the end, lengths are in units of the value's derivative in the position.
        at = xp.where(bounded, xp.clip(position, -_FURTHEST, _FURTHEST), position)
        slope = xp.exp(bounds.log_slopes(at))
        value = bounds.constrain(at) / slope
        at = xp.where(bounded, at, 0)
        down = self._down = xp.where(below, xp.where(above, 1 + xp.exp(at), 1), np.inf)
        up = self._up = xp.where(above, xp.where(below, 1 + xp.exp(-at), 1), np.inf)
        self._bounded = bounded
        own = xp.minimum(xp.maximum(xp.where(bounded, xp.minimum(down, up), 1), abs(value)), down + up)
        curvature = abs(xp.diagonal(hessian))
        error = 1 / xp.sqrt(curvature + _TINY)
        pulled = bounded & xp.where(down < up, gradient < 0, gradient > 0)
        woken = pulled & (own < error) & (error < xp.where(below & above, down + up, bounds.scale / slope))
        size = xp.where(woken, error, own)
        logarithmic = bounded & ~woken & (own < _SLACK * abs(value))
        self._per_value = xp.where(logarithmic, 1 / xp.where(logarithmic, value, 1), 0)
        self._curve = bend * self._per_value
        self._size = size * trust

        spent = abs(gradient) + curvature < _SPENT
        least = xp.minimum(_OF_GAP * down, xp.where(bounded & (value > 0), _OF_VALUE * own, np.inf))
        most = xp.minimum(_OF_GAP * up, xp.where(bounded & (value < 0), _OF_VALUE * own, np.inf))
        self._low = self._move_to(-xp.where(spent & (down < up), 0, least))
        self._high = self._move_to(xp.where(spent & (up < down), 0, most))

        self._gradient = gradient * self._size
        eigenvalues, axes = xp.linalg.eigh(hessian * self._size * self._size[:, None])
        self._least = RIDGE + xp.finfo(float_type()).eps * xp.max(eigenvalues) / 4
        self._hessian = (axes * (abs(eigenvalues) + self._least)) @ axes.T

    def _move_to(self, change: Numbers) -> Numbers:
        xp = self._xp
        curved = (self._curve != 0) & xp.isfinite(change)
        curve = xp.where(curved, self._curve, 1)
        return xp.where(curved, xp.log1p(curve * xp.where(curved, change, 0)) / curve, change) / self._size

    def _change(self, moves: Numbers) -> Numbers:
        xp = self._xp
        curved = self._curve != 0
        change = moves * self._size
        change = xp.where(curved, xp.expm1(self._curve * change) / xp.where(curved, self._curve, 1), change)
        return xp.where(self._bounded, xp.log1p(change / self._down) - xp.log1p(-change / self._up), change)

    def bending(self, step: Step) -> Numbers:
        """About how the end of `step` would move in the position with `bend`."""
        xp = self._xp
        change = step.moves * self._size
        further = self._per_value * change**2 / 2 * xp.exp(self._curve * change)
        change = xp.where(self._curve != 0, xp.expm1(self._curve * change) / (self._curve + _TINY), change)
        return further * (1 / (self._down + change) + 1 / (self._up - change))

    def _fall(self, moves: Numbers) -> Numbers:
        return -((self._gradient + moves @ self._hessian / 2) * moves).sum(-1)

    def step(self, radius: Numbers | float, enough: Numbers | float = np.inf) -> Step:
        """The least damped step within `radius`, or the most damped that is predicted to fall `enough`."""
        xp = self._xp
        low = self._low
        high = self._high
        falling = self._gradient > 0
        limit = xp.where(falling, low, high)
        first_held = abs(limit) < _AT_LIMIT

        def advance(now: tuple[Numbers, Numbers, Numbers]) -> tuple[Numbers, Numbers, Numbers]:
            moves, held, left = now
            fixed = xp.where(held, moves, 0)
            free = ~held
            eigenvalues, axes = xp.linalg.eigh(self._hessian * free * free[:, None] + xp.diag(1.0 * held))
            downhill = -((self._gradient + self._hessian @ fixed) * free) @ axes
            # The largest of these dampings is sure to keep the step within the radius.
            damping = _DAMPINGS.copy() * xp.linalg.norm(downhill) / (radius + _TINY)
            tried = (downhill / (xp.maximum(eigenvalues, self._least) + damping)) @ axes.T * free
            within = xp.argmax(xp.max(abs(tried), 1) <= radius * _SLACK)
            sufficient = xp.sum(self._fall(tried + fixed) >= enough) - 1
            onward = tried[xp.maximum(within, sufficient)] + fixed - moves
            # Go as far as the first bound, and hold the entry that meets it.
            room = xp.where(onward < 0, moves - low, high - moves) / (abs(onward) + _TINY)
            room = xp.where(held, np.inf, room)
            share = xp.minimum(xp.min(room), 1)
            return moves + share * onward, held | (room <= share), xp.where(share < 1, left - 1, 0)

        first = xp.where(first_held, limit, 0.0), first_held, xp.asarray(_MOST_HELD)
        with np.errstate(over="ignore", invalid="ignore"):
            moves = xp.clip(repeat(lambda now: now[2] > 0, advance, first)[0], low, high)
        return Step(self._change(moves), moves, self._fall(moves))


def expected_gain(
    position: Numbers, gradient: Numbers, hessian: Numbers, bounds: Bounds, radius: float = LONGEST_STEP
) -> Numbers:
    """How much lower the optimum within the bounds is expected to be, as far as it lies within `radius`.

    For an optimum inside, that is half its squared distance in standard errors.
    """
    return Model(position, gradient, hessian, bounds).step(radius).predicted_fall
