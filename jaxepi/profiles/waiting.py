"""The hazards of waiting times."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array

from ..arrays import POSITIVE, Check, Numbers, Rule, is_traced, numbers_for
from .base import AbstractProfile, around
from .incomplete_gamma import LARGEST_SHAPE, log_density, log_survival
from .inner import Feature

# Survival underflows long before this logarithm of a cumulative hazard, which keeps it finite in float32.
_LARGEST_LOG = 30.0
# Past this score the normal tail nears underflow in float32, and so many terms of Laplace's continued
# fraction for the Mills ratio take over.
_FAR_SCORE = 10.0
_MILLS_TERMS = 8


def _positive(age: Array) -> Array:
    """`age`, with a harmless stand-in at 0, where logarithms and their derivatives are infinite."""
    return jnp.where(age > 0, age, 1.0)


def _power_law_start(age: Array, hazard: Array, shape: Array, rate: Array) -> Array:
    """`hazard`, completed at age 0 for a waiting time whose density starts as `a^(shape − 1)`."""
    first = jnp.where(shape < 1, np.inf, jnp.where(shape > 1, 0.0, rate))
    return jnp.where(age > 0, hazard, jnp.where(age < 0, 0.0, first))


def _wait(scale: Numbers, spread: Numbers) -> list[Feature]:
    """The start of a wait at 0, and its bulk, whose logarithm has about this `spread` around `scale`."""
    xp = numbers_for(scale, spread)
    scale = xp.asarray(scale)
    spread = xp.minimum(xp.asarray(spread), 1)
    logs = around(xp.log(scale), spread).points
    return [Feature(np.zeros(1), 0.0), Feature(xp.exp(logs), 4 * xp.min(scale * spread))]


class Gamma(AbstractProfile):
    """The hazard of a Gamma waiting time. Each argument is a number or one per group.

    Args:
        mean: the mean wait, in units of time.
        shape: 1 is a constant rate, and a whole number k a chain of k stages. At most 1000.
    """

    mean: Any
    shape: Any
    rules: ClassVar = {"mean": POSITIVE, "shape": POSITIVE}

    def checks(self, title: str) -> Iterator[Check]:
        yield from super().checks(title)
        yield f"{title}.shape", self.shape, Rule(lambda v: v <= LARGEST_SHAPE, f"be at most {LARGEST_SHAPE}")

    def evaluate(self, age: Array) -> Array:
        rate = self.shape / self.mean
        x = rate * _positive(age)
        hazard = rate * jnp.exp(log_density(self.shape, x) - log_survival(self.shape, x))
        return _power_law_start(age, hazard, self.shape, rate)

    def integrate(self, age: Array) -> Array:
        x = self.shape / self.mean * _positive(age)
        return jnp.where(age > 0, -log_survival(self.shape, x, not is_traced(self)), 0.0)

    def narrow_features(self) -> list[Feature]:
        return _wait(self.mean, numbers_for(self.shape).asarray(self.shape) ** -0.5)

    def may_be_singular(self) -> bool:
        return True


class Weibull(AbstractProfile):
    """The hazard of a Weibull waiting time, whose survival is `exp(−(a / scale)^shape)`.

    Args:
        shape: a number or one per group; above 1 the hazard rises, below 1 it falls.
        scale: a number or one per group, in units of time.
    """

    shape: Any
    scale: Any
    rules: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}

    def evaluate(self, age: Array) -> Array:
        hazard = self.shape * self.integrate(age) / _positive(age)
        return _power_law_start(age, hazard, self.shape, 1 / self.scale)

    def integrate(self, age: Array) -> Array:
        power = jnp.minimum(self.shape * jnp.log(_positive(age) / self.scale), _LARGEST_LOG)
        return jnp.where(age > 0, jnp.exp(power), 0.0)

    def narrow_features(self) -> list[Feature]:
        return _wait(self.scale, 1 / numbers_for(self.shape).asarray(self.shape))

    def may_be_singular(self) -> bool:
        return True


class LogNormal(AbstractProfile):
    """The hazard of a log-normal waiting time. Each argument is a number or one per group.

    Args:
        median: the median wait, in units of time.
        sigma: the standard deviation of the wait's logarithm.
    """

    median: Any
    sigma: Any
    rules: ClassVar = {"median": POSITIVE, "sigma": POSITIVE}

    def _score(self, age: Array) -> Array:
        return jnp.log(_positive(age) / self.median) / self.sigma

    def evaluate(self, age: Array) -> Array:
        score = self._score(age)
        ratio = jnp.exp(-(score**2) / 2 - _log_normal_tail(score)) / (2 * np.pi) ** 0.5
        return jnp.where(age > 0, ratio / (self.sigma * _positive(age)), 0.0)

    def integrate(self, age: Array) -> Array:
        return jnp.where(age > 0, -_log_normal_tail(self._score(age)), 0.0)

    def narrow_features(self) -> list[Feature]:
        return _wait(self.median, self.sigma)


def _log_normal_tail(score: Array) -> Array:
    """The logarithm of the chance that a standard normal exceeds `score`, accurate on both sides."""
    far = score > _FAR_SCORE
    near = jnp.where(far, 0.0, score)
    remote = jnp.where(far, score, _FAR_SCORE)
    smaller = erfc(jnp.where(near < 0, -near, near) / 2**0.5) / 2
    close = jnp.where(near < 0, jnp.log1p(-smaller), jnp.log(jnp.where(near < 0, 1.0, smaller)))
    mills = remote
    for n in range(_MILLS_TERMS, 0, -1):
        mills = remote + n / mills
    return jnp.where(far, -(remote**2) / 2 - jnp.log((2 * np.pi) ** 0.5 * mills), close)
