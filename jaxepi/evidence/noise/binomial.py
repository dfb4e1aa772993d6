"""Positives among a known number tested."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy import special

from ...arrays import POSITIVE, Rule
from ...data.kinds import FrameLike
from ...errors import InputError
from ...models.amounts import as_amount
from ...models.kinds import GivenPerGroup
from ...parameters import has_parameters
from ..per_value import as_per_value, is_table
from .base import MEAN, AbstractNoise, Information
from .links import LOGIT, Link
from .negative_binomial import log_negative_binomial
from .poisson import Poisson

if TYPE_CHECKING:
    from ...data.table import Table

MAX_TESTED_WITH_K = 30_000_000  # a beta-binomial's distribution function is a sum over all counts
_TESTED = Rule(lambda n: (n >= 0) & (n < np.inf) & (n == n // 1), "be a whole number of people")
_SOME_TESTED = Rule(lambda n: _TESTED.holds(n) & (n > 0), "be a whole number of people above 0")
_TINY = 1e-30  # in place of a share of 0


class Binomial(AbstractNoise):
    """The positives among `tested` people, each of whom is positive with the model's share `p`.

    Args:
        tested: a number, one for each series, or a table with the rows and columns of the observed one.
        k: makes it beta-binomial, as for samples in clusters: each sample's share has a beta distribution
            with mean `p` and variance `p (1 − p) / (k + 1)`. A number, a `Free` or one for each series.
    """

    tested: PyTree
    k: PyTree
    support: ClassVar = "counts"

    def __init__(self, tested: "GivenPerGroup | Table | FrameLike", k: GivenPerGroup | None = None) -> None:
        given = as_per_value(tested, "Binomial.tested", _TESTED)
        if has_parameters(given):
            raise InputError(
                "Binomial.tested is data, and cannot be Free; for an unknown number use Poisson()"
            )
        self.tested = given if is_table(given) else as_amount(given, "Binomial.tested", _SOME_TESTED)
        self.k = None if k is None else as_amount(k, "Binomial.k", POSITIVE)

    @property
    def title(self) -> str:
        return "binomial" if self.k is None else "beta-binomial"

    @property
    def link(self) -> Link:
        return LOGIT

    @property
    def trials(self) -> PyTree:
        return self.tested

    def given(self) -> dict[str, PyTree]:
        return {"tested": self.tested}

    def log_prob(self, value: Array, mean: Array) -> Array:
        """Two independent counts given their sum, a form that keeps its digits."""
        tested = jnp.asarray(self.tested)
        rest = 1 - mean
        rest = rest + jax.lax.stop_gradient(jnp.maximum(jnp.finfo(rest.dtype).eps - rest, 0))

        def part(count: Array, share: Array | float) -> Array:
            if self.k is None:
                return Poisson().log_prob(count, tested * share)
            return log_negative_binomial(count, tested * share, self.k * share)

        whole = part(value, mean + _TINY) + part(jnp.maximum(tested - value, 0), rest) - part(tested, 1.0)
        return jnp.where(value <= tested, whole, -np.inf)

    def information(self, linked: Array, names: Sequence[str]) -> Information:
        if self.k is not None:
            return super().information(linked, names)
        return {(MEAN, MEAN): self.tested * jax.nn.sigmoid(linked) * jax.nn.sigmoid(-linked)}

    def cdf(self, value: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self.tails(value, mean)[0]

    def tails(self, value: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, mean, tested = np.broadcast_arrays(value, mean, np.asarray(self.tested))
        if self.k is None:
            negatives = np.maximum(tested - value, 1)
            below = special.betainc(negatives, value + 1, 1 - mean)
            above = special.betainc(value + 1, negatives, mean)
            return np.where(value < tested, below, 1), np.where(value < tested, above, 0)
        below = np.empty(mean.shape)
        above = np.empty(mean.shape)
        for index, chances in self._chances(mean):
            cut = int(min(value[index] + 1, len(chances)))
            below[index] = chances[:cut].sum()
            above[index] = chances[cut:].sum()
        return below, above

    def _chances(self, mean: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """For each entry, the beta-binomial probability of every count."""
        tested, k = (np.broadcast_to(np.asarray(each, float), mean.shape) for each in (self.tested, self.k))
        for index in np.ndindex(mean.shape):
            n = float(tested[index])
            a, b = k[index] * np.maximum([mean[index], 1 - mean[index]], _TINY)
            counts = np.arange(n)
            ratios = (n - counts) / (counts + 1) * (counts + a) / (n - counts - 1 + b)
            yield index, special.softmax(np.append(0, np.cumsum(np.log(ratios))))

    def quantile(self, share: float, mean: np.ndarray) -> np.ndarray:
        if self.k is None:
            return super().quantile(share, mean)
        found = np.empty(mean.shape)
        for index, chances in self._chances(mean):
            found[index] = min(np.searchsorted(np.cumsum(chances), share), len(chances) - 1)
        return found

    def draw(self, generator: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        if self.k is not None:
            k = np.asarray(self.k)
            mean = generator.beta(k * np.maximum(mean, _TINY), k * np.maximum(1 - mean, _TINY))
        return generator.binomial(np.asarray(self.tested).astype(np.int64), mean).astype(float)
