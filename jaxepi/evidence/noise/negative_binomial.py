"""Negative binomial counts."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy import special

from ...arrays import POSITIVE, gauss
from ...models.amounts import as_amount
from ...models.kinds import GivenPerGroup
from .base import MEAN, AbstractNoise, Information
from .poisson import Poisson
from .saddle_point import factorial_rest, log_ratio, stirling

_AS_POISSON = 1e7  # a dispersion, over the mean, past which the incomplete beta function only loses digits
_EXACT_TERMS = 16  # of Fisher's series; the next nine decades of terms are taken as an integral
_FAR_SPAN = np.log(1e9)
_FAR_NODES = 24  # of that integral


class NegativeBinomial(AbstractNoise):
    """Counts with mean `m` and variance `m + m²/k`.

    Args:
        k: the dispersion, without unit: a number, one for each series, or a mapping from their labels.
    """

    k: PyTree
    support: ClassVar = "counts"

    def __init__(self, k: GivenPerGroup) -> None:
        self.k = as_amount(k, "NegativeBinomial.k", POSITIVE)

    @property
    def title(self) -> str:
        return "negative binomial"

    def log_prob(self, value: Array, mean: Array) -> Array:
        return log_negative_binomial(value, mean, self.k)

    def information(self, linked: Array, names: Sequence[str]) -> Information:
        mean = jnp.exp(linked)
        return {
            (MEAN, MEAN): self.k * (mean / (mean + self.k)),
            ("k", "k"): _dispersion_information(mean, self.k),
        }

    def cdf(self, value: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self.tails(value, mean)[0]

    def tails(self, value: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        k = np.minimum(self.k, _AS_POISSON * (mean + 1))
        return special.betainc(k, value + 1, k / (k + mean)), special.betainc(value + 1, k, mean / (k + mean))

    def draw(self, generator: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return Poisson().draw(generator, mean * generator.gamma(self.k, 1 / self.k, mean.shape))


def log_negative_binomial(count: Array, mean: Array, k: Array) -> Array:
    total = mean + k
    positive = jnp.where(count > 0, count, 1)
    first = k * log_ratio((count + k) / total, (count - mean) / total)
    second = count * log_ratio(mean / total * (1 + k / positive), k / total * (mean - positive) / positive)
    return first + second + stirling(count + k) - stirling(k) - factorial_rest(count)


def _dispersion_information(mean: Array, k: Array) -> Array:
    """In `log k`: the series `k² Σ x^j B(j, k) / j` from j = 2, where `x = mean / (mean + k)`.

    It is from Fisher (1941), "The negative binomial distribution".
    """
    k = k[..., None]
    log_x = -jnp.log1p(k / mean[..., None])
    near = np.arange(2, _EXACT_TERMS + 1)
    betas = k * jnp.cumprod((near - 1) / (near - 1 + k), -1)
    nodes, weights = gauss(_FAR_NODES)
    far = (_EXACT_TERMS + 0.5) * np.exp(_FAR_SPAN * nodes**2)
    far_betas = betas[..., -1:] * jnp.exp(-k * jnp.log1p((far - _EXACT_TERMS) / (_EXACT_TERMS + (k - 1) / 2)))
    tail = jnp.sum(far_betas * jnp.exp(far * log_x) * 2 * _FAR_SPAN * nodes * weights, -1)
    return jnp.sum(betas * jnp.exp(near * log_x) / near, -1) + tail
