"""Sums and integrals over a distribution of which only the log-probability is known, in JAX.

The nodes are spaced by the distribution's own width, which is one over its density at the mean. Tails are
integrated by the double exponential rule of Takahasi and Mori (1974), "Double exponential formulas for
numerical integration".
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from ...arrays import Numbers

LogProb = Callable[[Array], Array]  # of values with further axes in front

# Offsets from the mean, in widths: even near it, and geometric far from it.
_AROUND = np.arange(-11.96, 12, 0.08)
_AROUND_COUNTS = np.sinh(np.arange(-7, 7.01, 0.2)) / 4
_FROM_AN_END = np.unique(np.round(1.6 ** np.arange(32))) - 1  # counts, where a distribution may pile up
_TAIL_STEP = 0.05
_TAIL = np.arange(-3.2, 3.21, _TAIL_STEP)
_WIDEST = 1e15  # of counts


def _in_front(nodes: np.ndarray, like: Array) -> np.ndarray:
    return nodes.reshape(-1, *[1] * like.ndim).copy()


class Line:
    """A continuous distribution on the whole line: that of its values, or of their logarithms."""

    def __init__(self, log_prob: LogProb, mean: Array, positive: bool) -> None:
        self._log_prob = log_prob
        self._positive = positive
        self.centre = jax.lax.stop_gradient(self.place(mean))
        self.width = jax.lax.stop_gradient(jnp.exp(-self.log_density(self.centre)))

    def place(self, value: Numbers) -> Array:
        return jnp.log(value) if self._positive else jnp.asarray(value)

    def value(self, place: Array) -> Array:
        if not self._positive:
            return place
        reach = np.log(jnp.finfo(place.dtype).max) / 4  # so that squares and quotients stay finite
        return jnp.exp(jnp.clip(place, self.centre - reach, self.centre + reach))

    def log_density(self, place: Array) -> Array:
        if not self._positive:
            return self._log_prob(place)
        value = self.value(place)
        beyond = jnp.abs(jnp.log(value) - place) > 1
        return jnp.where(beyond, -np.inf, self._log_prob(value) + place)

    def nodes(self) -> tuple[Array, Array]:
        """Values along a new first axis, and the logarithms of their weights, up to a constant."""
        around = _in_front(_AROUND, self.centre)
        places = self.centre + self.width * np.sinh(around)
        return self.value(places), self.log_density(places) + np.log(np.cosh(around))

    def _log_tail(self, place: Array) -> Array:
        """Of the probability beyond `place`, as seen from the centre."""
        steps = _in_front(_TAIL, self.centre)
        offsets = np.exp(np.pi / 2 * np.sinh(steps))
        weights = _TAIL_STEP * np.pi / 2 * np.cosh(steps) * offsets
        side = jnp.where(place < self.centre, -1, 1)
        densities = self.log_density(place + side * self.width * offsets)
        return logsumexp(densities + np.log(weights), 0) + jnp.log(self.width)

    def log_between(self, lower: Numbers, upper: Numbers) -> Array:
        low = self.place(lower)
        high = self.place(upper)
        first, second = (
            jnp.where(jnp.isinf(end), -np.inf, self._log_tail(jnp.where(jnp.isinf(end), self.centre, end)))
            for end in (low, high)
        )
        across = (low < self.centre) & (high >= self.centre)
        inside = jnp.log1p(-jnp.where(across, jnp.exp(first) + jnp.exp(second), 0))
        near = jnp.where(across, 0, jnp.maximum(first, second))
        far = jnp.where(across, -1, jnp.minimum(first, second))
        return jnp.where(across, inside, log_difference(near, far))


def log_difference(larger: Array, smaller: Array) -> Array:
    """`log(exp(larger) − exp(smaller))`."""
    return larger + jnp.log(-jnp.expm1(smaller - larger))


def count_nodes(log_prob: LogProb, centre: Array, most: Numbers | None) -> tuple[Array, Array]:
    """Counts along a new first axis, each of which stands for those around it, and their log-weights."""
    centre = jnp.round(centre)
    width = jnp.minimum(jnp.exp(-log_prob(centre)), _WIDEST)
    from_an_end = _in_front(_FROM_AN_END, centre) + jnp.zeros_like(centre)
    edges = [jnp.round(centre + width * _in_front(_AROUND_COUNTS, centre)), from_an_end]
    if most is not None:
        edges.append(most + 1 - from_an_end)
    edges = jnp.sort(jnp.clip(jnp.concatenate(edges), 0, None if most is None else most + 1), 0)
    # Two counts in each cell, at the whole numbers nearest its Gauss nodes.
    sizes = jnp.diff(edges, axis=0)
    inward = jnp.round((sizes - 1) / 2 - jnp.sqrt(jnp.maximum(sizes**2 - 1, 0) / 12)).clip(0)
    counts = jnp.concatenate([edges[:-1] + inward, edges[1:] - 1 - inward]).clip(0, most)
    return counts, log_prob(counts) + jnp.log(jnp.concatenate([sizes, sizes]))
