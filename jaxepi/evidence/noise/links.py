"""The scales on which a mean is predicted, so that it is always one that its noise allows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...arrays import Numbers, numbers_for

FLOOR = 1e-8  # the mean, in people, that stands in for a solver's zero
_LARGEST = 1e6  # to which means in unknown units are scaled, so that the floor is far below any that matters
_TINY = 1e-30  # keeps that scale above zero


class Link(NamedTuple):
    """`key` is what a saved result calls the linked means."""

    key: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Numbers], Numbers]


@jax.custom_jvp
def log_positive(mean: Array) -> Array:
    """The logarithm of `mean`, which is bent smoothly to stay above zero: a solve can undershoot it."""
    larger = jnp.log((jnp.abs(mean) + _hypotenuse(mean)) / 2)
    return jnp.where(mean < 0, 2 * np.log(FLOOR) - larger, larger)


@log_positive.defjvp
def _log_positive_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_positive(*primals), tangents[0] * (1 / _hypotenuse(*primals))


def _hypotenuse(mean: Array) -> Array:
    return jnp.sqrt(mean**2 + 4 * FLOOR**2)


def _log_in_any_unit(mean: Array) -> Array:
    unit = jax.lax.stop_gradient(jnp.max(jnp.abs(mean), 0) / _LARGEST + _TINY)
    return log_positive(mean / unit) + jnp.log(unit)


def _exp(linked: Numbers) -> Numbers:
    return numbers_for(linked).exp(linked)


def _share(linked: Numbers) -> Numbers:
    xp = numbers_for(linked)
    return xp.exp(-xp.logaddexp(0, -linked))


IDENTITY = Link("mean", lambda mean: mean, lambda linked: linked)
LOG_COUNT = Link("log_mean", log_positive, _exp)
LOG = Link("log_mean", _log_in_any_unit, _exp)
LOGIT = Link("logit_mean", lambda share: log_positive(share) - log_positive(1 - share), _share)
KEYS = tuple(link.key for link in (LOG, IDENTITY, LOGIT))
