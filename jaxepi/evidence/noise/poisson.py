"""Poisson counts."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from .base import MEAN, AbstractNoise, Information
from .saddle_point import factorial_rest, log_ratio

_VAST = 1e15  # a mean past what NumPy draws, where Poisson noise is rounding


class Poisson(AbstractNoise):
    """Counts whose variance is their mean."""

    support: ClassVar = "counts"

    def log_prob(self, value: Array, mean: Array) -> Array:
        positive = jnp.where(value > 0, value, 1)
        deviance = value * log_ratio(mean / positive, (mean - positive) / positive) + (value - mean)
        return deviance - factorial_rest(value)

    def information(self, linked: Array, names: Sequence[str]) -> Information:
        return {(MEAN, MEAN): jnp.exp(linked)}

    def cdf(self, value: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self.tails(value, mean)[0]

    def tails(self, value: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return special.gammaincc(value + 1, mean), special.gammainc(value + 1, mean)

    def draw(self, generator: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        vast = mean > _VAST
        return np.where(vast, np.round(mean), generator.poisson(np.where(vast, 0, mean)))
