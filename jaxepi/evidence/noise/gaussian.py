"""Measurements with a normal error."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, PyTree
from scipy import special

from ...arrays import Numbers, Rule, numbers_for
from ...data.kinds import FrameLike
from ...errors import InputError
from ...models.amounts import as_amount
from ...models.kinds import GivenPerGroup
from ..per_value import as_per_value, is_table
from .base import MEAN, AbstractNoise, Information, Support
from .integrals import log_difference

if TYPE_CHECKING:
    from ...data.table import Table

_SD = Rule(
    lambda sd: (sd > 0) & (sd < np.inf),
    "be finite and above 0, since no fit can meet a value exactly. Estimate it with Gaussian(Free(1.0)); or, "
    "for a share of 0 or 1 whose error came out as 0, fit the positives with Binomial(tested)",
)


class Gaussian(AbstractNoise):
    """Measurements with a normal error. They may be fractional, negative or repeated at one time.

    Args:
        sd: the standard deviation: a number, a `Free`, one for each series, or a table with the rows and
            columns of the observed one.
        log: the natural logarithm of a value has that error, and the model gives its median. The
            log-likelihood is still that of the values themselves, so it compares with any other.
    """

    sd: PyTree
    log: bool = eqx.field(static=True)

    def __init__(self, sd: "GivenPerGroup | Table | FrameLike", log: bool = False) -> None:
        if not isinstance(log, bool | np.bool_):
            raise InputError(f"Gaussian.log must be True or False, got {log!r:.100}")
        given = as_per_value(sd, "Gaussian.sd", _SD)
        if is_table(given):
            given.check_scale(bool(log))
        self.sd = given if is_table(given) else as_amount(given, "Gaussian.sd", _SD)
        self.log = bool(log)

    @property
    def support(self) -> Support:
        """Not public."""
        return "positive" if self.log else "real"

    @property
    def title(self) -> str:
        return "log-normal" if self.log else "Gaussian"

    def _standard(self, value: Numbers, mean: Numbers) -> Numbers:
        xp = numbers_for(self, value, mean)
        return (xp.log(value) - xp.log(mean) if self.log else value - mean) / self.sd

    def log_prob(self, value: Array, mean: Array) -> Array:
        spread = jnp.log(self.sd) + (jnp.log(value) if self.log else 0)
        return -(self._standard(value, mean) ** 2 + np.log(2 * np.pi)) / 2 - spread

    def _log_integral(self, lower: Array, upper: Array, mean: Array) -> Array:
        open_below = lower <= 0 if self.log else jnp.isinf(lower)
        open_above = jnp.isinf(upper)
        low = jnp.asarray(self._standard(jnp.where(open_below, 1, lower), mean))
        high = jnp.asarray(self._standard(jnp.where(open_above, 1, upper), mean))
        # The lower tail keeps its digits, so a range above the mean is mirrored.
        mirrored = open_above | (~open_below & (low > 0))
        near = log_ndtr(jnp.where(mirrored, -low, high))
        far = log_ndtr(jnp.where(mirrored, -high, low))
        one_sided = open_below | open_above
        return jnp.where(one_sided, near, log_difference(near, jnp.where(one_sided, near - 1, far)))

    def information(self, linked: Array, names: Sequence[str]) -> Information:
        ones = jnp.ones_like(linked)
        return {(MEAN, MEAN): ones / self.sd**2} | {(name, name): 2 * ones for name in names}

    def cdf(self, value: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self.tails(value, mean)[0]

    def tails(self, value: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        standard = np.asarray(self._standard(value, mean))
        return special.ndtr(standard), special.ndtr(-standard)

    def _at(self, standard: np.ndarray, mean: np.ndarray) -> np.ndarray:
        error = np.asarray(self.sd) * standard
        return mean * np.exp(error) if self.log else mean + error

    def quantile(self, share: float, mean: np.ndarray) -> np.ndarray:
        return self._at(special.ndtri(share), mean)

    def draw(self, generator: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return self._at(generator.standard_normal(mean.shape), mean)
