"""A smooth, positive profile through given values.

Its logarithm is a cubic spline with natural, not-a-knot or periodic ends, whose second derivatives solve a
tridiagonal system: de Boor (1978), "A Practical Guide to Splines".
"""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import FINITE, INCREASING, NON_NEGATIVE, POSITIVE, Check, Rule, enforce, gauss, numbers_for
from ..errors import InputError
from .inner import Feature
from .shapes import AbstractRepeating, as_period

_NODES = 10  # of the Gauss rule between two knots; more allow a steeper rise there


class Spline(AbstractRepeating):
    """A cubic spline through the logarithms of `values`: smooth, positive, flat past its ends.

    Args:
        knots: at least two rising ages, times or dates, of shape (n,) or (group, n).
        values: positive, of shape (n,) or (group, n); per unit of time where the profile is a rate.
        roughness: how strongly a fit penalises bending: it adds `roughness / 2 · ∫ (log f)''²` to the
            negative log-likelihood, with the knots scaled to span 0 to 1. `"auto"` lets the data
            choose it, and `None` is no penalty.
        period: makes it repeat, smoothly. The first knot comes again one period later, so leave that one out.
        ends: `"natural"` makes the logarithm straight at the first and last knot, which biases a fit where
            the truth bends there. `"free"` (not-a-knot) lets it bend: the two intervals at either end are
            one cubic. The roughness is then still that of the natural spline through the same values, so
            that it does not straighten the ends again. A spline with a `period` has no ends.
    """

    knots: Any
    values: Any
    roughness: float | str | None = eqx.field(static=True, default=None)
    period: float | None = eqx.field(
        static=True, default=None, converter=lambda given: as_period(given, "Spline")
    )
    ends: Literal["natural", "free"] = eqx.field(static=True, default="natural")
    rules: ClassVar = {"knots": FINITE, "values": POSITIVE}
    list_arguments: ClassVar = ("knots", "values")
    dated_arguments: ClassVar = ("knots",)

    def checks(self, title: str) -> Iterator[Check]:
        yield from super().checks(title)
        knots = self.knots.shape[-1]
        values = self.values.shape[-1]
        if knots < 2 or values != knots:
            raise InputError(
                f"{title} needs two or more knots and a value for each, got {knots} knots and {values} values"
            )
        if isinstance(self.roughness, int | float):
            enforce([(f"{title}.roughness", self.roughness, NON_NEGATIVE)])
        elif self.roughness not in (None, "auto"):
            raise InputError(f'{title}.roughness must be a number, "auto" or None, got {self.roughness!r}')
        if not isinstance(self.ends, str) or self.ends not in ("natural", "free"):
            raise InputError(f'{title}.ends must be "natural" or "free", got {self.ends!r}')
        if self.ends == "free" and self.period is not None:
            raise InputError(
                f'{title} has ends="free" and period={self.period:g}, but a spline that repeats has no ends; '
                "leave out one of the two"
            )
        yield f"{title}.knots", self.knots, INCREASING
        if (period := self.period) is not None:
            demand = f"span less than the period {period:g}, after which the first comes again by itself"
            yield f"{title}.knots", self.knots, Rule(lambda v: v[..., -1] - v[..., 0] < period, demand)

    def all_knots(self) -> Array:
        """Not public: with the first again at the end, if it repeats."""
        if self.period is None:
            return self.knots
        return jnp.concatenate([self.knots, self.knots[..., :1] + self.period], -1)

    def _logs(self) -> Array:
        logs = jnp.log(self.values)
        return logs if self.period is None else jnp.concatenate([logs, logs[..., :1]], -1)

    def second_derivatives(self) -> Array:
        """Not public: the second derivative of the logarithm at each of `all_knots`."""
        widths = jnp.diff(self.all_knots())
        slopes = jnp.diff(self._logs()) / widths
        if self.period is not None:
            before = jnp.roll(widths, 1, -1)[..., None]
            after = widths[..., None]
            eye = np.eye(widths.shape[-1])
            matrix = before * np.roll(eye, -1, 1) + 2 * (before + after) * eye + after * np.roll(eye, 1, 1)
            turns = jnp.sum(_inverse(matrix) * 6 * (slopes - jnp.roll(slopes, 1, -1))[..., None, :], -1)
            return jnp.concatenate([turns, turns[..., :1]], -1)
        turns = 6 * jnp.diff(slopes)
        inner = turns.shape[-1]
        if inner and self.ends == "free":
            return _not_a_knot(widths, turns)
        if inner:
            before = widths[..., :-1, None]
            after = widths[..., 1:, None]
            eye = np.eye
            matrix = before * eye(inner, k=-1) + 2 * (before + after) * eye(inner) + after * eye(inner, k=1)
            turns = jnp.sum(_inverse(matrix) * turns[..., None, :], -1)
        return jnp.pad(turns, [(0, 0)] * (turns.ndim - 1) + [(1, 1)])

    def _pieces(self) -> Array:
        """For each interval between knots: its start, its width, and a cubic in the share of it."""
        logs = self._logs()
        second = self.second_derivatives()
        knots = self.all_knots()
        widths = jnp.diff(knots)
        left = second[..., :-1] * widths**2 / 6
        right = second[..., 1:] * widths**2 / 6
        cubic = logs[..., :-1], jnp.diff(logs) - 2 * left - right, 3 * left, right - left
        return jnp.stack(jnp.broadcast_arrays(knots[..., :-1], widths, *cubic))

    def _locate(self, table: Array, age: Array) -> list[Array]:
        """The rows of `table`, which has a last axis over intervals, at the interval of each age."""
        index = jnp.sum(age[..., None] >= self.all_knots()[..., 1:-1], -1)
        columns = jnp.indices(table.shape[1:-1], sparse=True)
        return list(table[(slice(None), *columns, index)])

    def _turns(self, age: Array) -> tuple[Array | int, Array]:
        """How many periods after the knots each age is, and its like among them."""
        if self.period is None:
            return 0, age
        turns = jnp.floor((age - self.knots[..., 0]) / self.period)
        return turns, age - turns * self.period

    def evaluate(self, age: Array) -> Array:
        _, age = self._turns(age)
        start, width, *cubic = self._locate(self._pieces(), age)
        return _exp_cubic(cubic, _unit((age - start) / width))

    def integrate(self, age: Array) -> Array:
        pieces = self._pieces()
        whole = pieces[1] * _exp_cubic_integral(list(pieces[2:]), jnp.ones(()))
        table = jnp.concatenate([pieces, (jnp.cumsum(whole, -1) - whole)[None]])

        # Age 0 goes in front of the others, so that the integral from the first knot is traced once.
        columns = self.group_shape()
        shape = np.broadcast_shapes(age.shape, columns)
        tail = shape[len(shape) - len(columns) :]
        ages = jnp.concatenate([jnp.zeros((1, *tail)), jnp.broadcast_to(age, shape).reshape(-1, *tail)])
        turns, ages = self._turns(ages)
        start, width, *cubic, earlier = self._locate(table, ages)
        share = _unit((ages - start) / width)
        beyond = ages - start - share * width
        edge = jnp.where(beyond < 0, self.values[..., 0], self.values[..., -1])
        total = earlier + width * _exp_cubic_integral(cubic, share) + beyond * edge
        if self.period is not None:
            total = total + turns * jnp.sum(whole, -1)
        return (total[1:] - total[0]).reshape(shape)

    def break_points(self) -> list[Array]:
        return [self.knots[..., :1], self.knots[..., -1:]] if self.period is None else []

    def narrow_features(self) -> list[Feature]:
        xp = numbers_for(self.knots)
        knots = xp.asarray(self.knots)
        if self.period is not None:
            closest = xp.min(xp.diff(knots, append=knots[..., :1] + self.period))
            return [Feature(knots.ravel(), 2 * closest, self.period)]
        return [Feature(knots[..., 1:-1].ravel(), 2 * xp.min(xp.diff(knots)))]

    def constant_after(self) -> Array | float:
        return self.knots[..., -1] if self.period is None else np.inf


def _unit(share: Array) -> Array:
    """`share` limited to [0, 1]. Unlike `clip` it keeps its whole derivative on a knot."""
    return jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))


def _exp_cubic(cubic: list[Array], share: Array) -> Array:
    return jnp.exp(cubic[0] + share * (cubic[1] + share * (cubic[2] + share * cubic[3])))


def _exp_cubic_integral(cubic: list[Array], share: Array) -> Array:
    nodes, weights = gauss(_NODES)
    values = _exp_cubic([each[..., None] for each in cubic], share[..., None] * nodes)
    return share * jnp.sum(values * weights, -1)


def _not_a_knot(widths: Array, turns: Array) -> Array:
    """Second derivatives at three or more knots, with one cubic over the two intervals at either end.

    `turns` is six times the change of slope at each inner knot.
    """
    inner = turns.shape[-1]
    before, after = widths[..., :-1], widths[..., 1:]
    # On one cubic, this is the sum of the second derivatives at an inner knot and its two neighbours.
    sums = turns / (before + after)
    first, last = sums[..., :1], sums[..., -1:]
    if inner == 1:
        return jnp.repeat(first / 3, 3, -1)
    if inner == 2:  # a single cubic, for which the matrix below can be nearly singular
        places = jnp.cumulative_sum(widths, axis=-1, include_initial=True)
        offsets = places - jnp.mean(places[..., :3], -1, keepdims=True)
        return first / 3 + (last - first) * offsets / places[..., -1:]
    # The sums take the end knots out of the first and last equations, which stay diagonally dominant.
    is_first, is_last = np.eye(inner)[[0, -1]]
    outer = is_first * before + is_last * after
    kept = (1 - is_first) * before + (1 - is_last) * after
    bands = {-1: before - outer, 0: 2 * kept + outer, 1: after - outer}
    matrix = jnp.sum(jnp.stack([band[..., None] * np.eye(inner, k=k) for k, band in bands.items()]), 0)
    second = jnp.sum(_inverse(matrix, factors=7) * (kept * sums)[..., None, :], -1)
    first = first - second[..., :1] - second[..., 1:2]
    last = last - second[..., -1:] - second[..., -2:-1]
    return jnp.concatenate([first, second, last], -1)


def _inverse(matrix: Array, factors: int = 6) -> Array:
    """The inverse of a spline's matrix, as a Neumann series: by products alone, which every device has.

    Scaled by its diagonal it is `I − N` with `‖N‖ ≤ ½`, so `∏ (I + N^(2^k))` reaches rounding in six factors.
    With free ends the first and last rows of `N` only stay below 1, but `‖N²‖ ≤ ½`, which takes seven.
    """
    eye = np.eye(matrix.shape[-1])
    scale = 1 / jnp.sum(matrix * eye, -1, keepdims=True)

    def factor(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        rest, inverse = pair
        product = functools.partial(jnp.matmul, rest, precision="highest")
        return (product(rest), inverse + product(inverse)), None

    return jax.lax.scan(factor, (-scale * matrix + eye, scale * eye), length=factors)[0][1]
