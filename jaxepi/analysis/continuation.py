"""Steady states by pseudo-transient continuation, under `jit`, `grad` and `vmap`.

Each step is a Newton step with `damping` added to the diagonal, which is an implicit Euler step of length
1 / damping: it conserves people, and stays positive if it is short. The steps lengthen as they succeed. See
Kelley and Keyes (1998), "Convergence analysis of pseudo-transient continuation".

The equation also has a homotopy term, `homotopy · (start − x)`, whose rate falls to nothing. It keeps a
little of whatever is in `start` alive, so the path never joins an empty state that could be invaded.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from ..arrays import divide
from .roots import with_closure_held

# Maps a state to its rate of change, and to the gross flow through each of its entries.
Field = Callable[[Array], tuple[Array, Array]]

_MOST_STEPS = 600
_NO_RATE = 1e-25  # below which nothing moves, and any unit of time will do
_NOBODY = 1e-30
_FIRST_HOMOTOPY = 10  # times the fastest rate, so that the first root is near the start
_HOMOTOPY_FALL = 10  # more would take fewer steps, but might leave the path
_SMALL_MOVE = 0.2  # relative; a step that moves no entry more is taken to be on the path
_LONGER_IF_SMALL = 30  # the factor on the length of the next step
_LONGER = 2
_SHORTER = 4  # after a step that would have made an entry negative
_KEPT_STEPS = 4  # of the longest kind, after which only what is conserved remains of a change
_FADED = 1e-2  # the share of an entry that may outlast the homotopy term, if only that kept it


class Continuation(NamedTuple):
    state: Float[Array, " n"]
    converged: Bool[Array, ""]
    kept: Callable[[Array], Array]  # what remains in the end of a small change to the start


class _Iterate(NamedTuple):
    state: Array
    homotopy: Array
    damping: Array
    least_damping: Array  # that rounding needs, for the step that gave `factors`
    factors: tuple[Array, Array]
    terms: Array  # the size of the terms that cancel in each entry
    steps: Array
    done: Array


class _Precision(NamedTuple):
    eps: float
    # As a share of the turnover. What is conserved makes the matrix singular, so less magnifies rounding.
    least_damping: float
    polishing_steps: int  # more where the damping is greater

    @classmethod
    def of(cls, values: Array) -> "_Precision":
        eps = float(jnp.finfo(values.dtype).eps)
        if values.dtype == jnp.float64:
            return cls(eps, least_damping=1e-6, polishing_steps=5)
        return cls(eps, least_damping=3e-3, polishing_steps=10)


def continue_to_steady_state(field: Field, linear: Field, start: Array, people: int) -> Continuation:
    """The state without negative entries at which `field` is 0, with all that it conserves as in `start`.

    Args:
        linear: `field` to first order, where that is cheaper to differentiate.
        people: how many of the first entries count people.
    """
    anchor = jax.lax.stop_gradient(start)
    linear = with_closure_held(linear, start)
    found = jax.lax.while_loop(
        lambda now: ~now.done & (now.steps < _MOST_STEPS),
        lambda now: _step(now, linear, anchor, people),
        _first_iterate(anchor),
    )
    state, converged = _polished(field, found, found.state + (start - anchor))
    gone = (state < _FADED * found.state) | (state < _negligible(state, anchor))

    def kept(change: Array) -> Array:
        def longest_step(_: int, x: Array) -> Array:
            return found.least_damping * lu_solve(found.factors, x)

        return jax.lax.fori_loop(0, _KEPT_STEPS, longest_step, change)

    return Continuation(state - jax.lax.stop_gradient(jnp.where(gone, state, 0)), converged, kept)


def _negligible(state: Array, anchor: Array) -> Array:
    """The size below which an entry counts as empty. It is far below rounding, to keep a rare infection."""
    return _Precision.of(state).eps ** 1.4 * jnp.maximum(jnp.max(state), jnp.max(anchor)) + _NOBODY


def _first_iterate(anchor: Array) -> _Iterate:
    zero = jnp.zeros((), anchor.dtype)
    return _Iterate(
        state=anchor,
        homotopy=zero,
        damping=zero,
        least_damping=zero,
        factors=(jnp.eye(len(anchor)), jnp.arange(len(anchor), dtype=jnp.int32)),
        terms=0 * anchor,
        steps=jnp.array(0),
        done=jnp.array(False),
    )


def _step(now: _Iterate, linear: Field, anchor: Array, people: int) -> _Iterate:
    precision = _Precision.of(anchor)
    eps = precision.eps

    def with_value(state: Array) -> tuple[Array, tuple[Array, Array]]:
        value = linear(state)
        return value[0], value

    jacobian, (change, gross) = jax.jacfwd(with_value, has_aux=True)(now.state)
    fastest = jnp.max(jnp.abs(jnp.diagonal(jacobian)))
    fastest = jnp.where(fastest > _NO_RATE, fastest, 1)
    turnover = divide(jnp.sum(gross[:people]), jnp.sum(now.state[:people]))
    turnover = jnp.maximum(turnover, eps**0.5 * fastest)

    homotopy = jnp.where(now.steps == 0, _FIRST_HOMOTOPY * fastest, now.homotopy)
    least_damping = turnover * precision.least_damping
    damping = jnp.maximum(now.damping, least_damping)
    factors = lu_factor((homotopy + damping) * jnp.eye(len(anchor)) - jacobian)
    move = lu_solve(factors, change + homotopy * (anchor - now.state))

    rounding = _negligible(now.state, anchor) + eps**0.8 * jnp.max(jnp.abs(move))
    accepted = jnp.all(now.state + move >= -rounding)
    size = jnp.max(jnp.abs(move) / (now.state + 100 * rounding))
    nearly_newton = accepted & (damping <= jnp.maximum(homotopy, least_damping))
    homotopy_gone = homotopy < eps * turnover
    return _Iterate(
        state=jnp.where(accepted, jnp.maximum(now.state + move, 0), now.state),
        homotopy=jnp.where(
            nearly_newton & (size < _SMALL_MOVE) & ~homotopy_gone, homotopy / _HOMOTOPY_FALL, homotopy
        ),
        damping=jnp.where(
            accepted,
            now.damping / jnp.where(size < _SMALL_MOVE, _LONGER_IF_SMALL, _LONGER),
            jnp.maximum(_SHORTER * damping, homotopy),
        ),
        least_damping=least_damping,
        factors=factors,
        terms=jnp.sum(jnp.abs(jacobian * now.state), 1),
        steps=now.steps + 1,
        # Polishing gains the remaining digits more cheaply.
        done=(nearly_newton & homotopy_gone & (size < eps**0.3)) | ~jnp.all(jnp.isfinite(change)),
    )


def _polished(field: Field, found: _Iterate, state: Array) -> tuple[Array, Array]:
    """The root, and whether it is one, by steps with the last matrix and no homotopy term.

    Their derivatives converge to the root's.
    """
    precision = _Precision.of(state)
    eps = precision.eps

    def polish(state: Array, _: None) -> tuple[Array, Array]:
        change, gross = field(state)
        # What rounding may leave: of an entry's own terms, of all flows, and of the damped solve.
        slack = eps**0.4 * (gross + found.terms) + 100 * eps * jnp.sum(gross)
        slack += eps**0.6 * found.least_damping * jnp.max(state)
        return state + lu_solve(found.factors, change), jnp.all(jnp.abs(change) <= slack)

    state, converged = jax.lax.scan(polish, state, length=precision.polishing_steps)
    return state, converged[-1]
