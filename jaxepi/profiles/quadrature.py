"""The integral of a profile that has no formula for it, by Gauss rules between its breaks."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import gauss
from .inner import Outline

CYCLES = 6  # of a profile that repeats, whose breaks one integral tells apart

# Shares of a stretch between cuts: geometric near its start, where a hazard may be singular.
_SHARES = np.concatenate([[0], 4.0 ** np.arange(-14, -2), np.arange(1, 33) / 32])
_FEW_SHARES = np.linspace(0, 1, 5)  # for the short stretches between the breaks of a cycle
# Gauss nodes between two of those shares, and between two of the solver's ages, which lie closer.
_NODES = 6
_NODES_ALONG = 4

Rule = Callable[[Array, int], Array]  # `gauss_between` for one profile, or something better


def gauss_between(evaluate: Callable[[Array], Array], ages: Array, order: int) -> Array:
    """The integrals between consecutive ages along axis 0."""
    nodes, weights = (each.reshape(-1, *[1] * ages.ndim) for each in gauss(order))
    widths = jnp.diff(ages, axis=0)
    # An empty interval may sit on a singularity.
    inside = jnp.where(widths == 0, jnp.maximum(ages[:-1], 1e-3), ages[:-1] + nodes * widths)
    return widths * jnp.sum(weights * evaluate(inside), 0)


def integral_between(rule: Rule, outline: Outline, first: Array, last: Array) -> Array:
    """The integral from each of `first` to each of `last`, which have one shape."""
    falling = last < first
    low = jnp.where(falling, last, first)
    high = jnp.where(falling, first, last)
    features = outline.narrow_features()
    fixed = [*outline.break_points(), *(each.points for each in features if each.period is None)]
    fixed = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, fixed)])
    cuts = [fixed.reshape(-1, *[1] * low.ndim) + 0 * low]
    cuts += [each.repeated(low, CYCLES) for each in features if each.period is not None]
    inner = jnp.sort(jnp.concatenate(cuts), axis=0)
    ends = jnp.concatenate([low[None], jnp.where(inner < high, jnp.maximum(inner, low), high), high[None]])
    shares = _SHARES if len(cuts) == 1 else _FEW_SHARES
    points = ends[:-1] + shares.reshape(-1, *[1] * ends.ndim) * jnp.diff(ends, axis=0)
    return jnp.where(falling, -1, 1) * jnp.sum(rule(points, _NODES), (0, 1))


def integral_along(rule: Rule, ages: Array) -> Array:
    """The integral from the first of `ages`, which rise along axis 0 and lie close together."""
    totals = jnp.cumsum(rule(ages, _NODES_ALONG), 0)
    return jnp.concatenate([jnp.zeros_like(totals[:1]), totals])
