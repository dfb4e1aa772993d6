"""Whether the three methods of a user's noise describe one distribution."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...arrays import Numbers
from ...compiling import lazy_jit
from ...errors import InputError
from .base import AbstractNoise, terms_for

_SHARES = (0.2, 0.7)  # of the quantiles between which they are compared
_MOST_COUNTS = 64
_SAME = 2e-3  # relative; quadrature across a kink is no better
_DRAWS = 4000
_SAME_IN_DRAWS = 0.04  # five standard errors


@lazy_jit
def _log_between(noise: AbstractNoise, lower: Numbers, upper: Numbers, mean: Numbers, terms: int) -> Array:
    return noise.log_prob_between(lower, upper, jnp.asarray(mean), terms)


def check_agreement(noise: AbstractNoise, typical: float) -> None:
    """At one mean, for a noise whose every parameter is one number."""
    title = type(noise).__name__
    mean = np.array([typical])
    with np.errstate(all="ignore"):
        lower, upper = (noise.quantile(share, mean) for share in _SHARES)
        if noise.of_counts:
            upper = np.minimum(upper, lower + _MOST_COUNTS - 1)
        before = noise.cdf(lower - 1, mean) * (lower > 0) if noise.of_counts else noise.cdf(lower, mean)
        below = noise.cdf(upper, mean)
        drawn = np.asarray(noise.draw(np.random.default_rng(0), np.full(_DRAWS, typical)))
        terms = terms_for(lower, upper) if noise.of_counts else 1
        try:
            summed = np.exp(np.asarray(_log_between(noise, lower, upper, mean, terms))).item()
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f"{title}.log_prob must be written in jax.numpy or jax.scipy, and without if on its "
                f"arguments, so that it has derivatives. JAX says: {str(error).partition(chr(10))[0]:.200}"
            ) from error
    stated = np.asarray(below - before).item()
    if not abs(summed - stated) <= _SAME * stated:
        raise InputError(
            f"{title}.log_prob and {title}.cdf disagree: with a mean of {typical:.6g}, the values from "
            f"{lower[0]:.6g} to {upper[0]:.6g} have a probability of {summed:.4g} by the first and "
            f"{stated:.4g} by the second. log_prob needs every constant, and support must be right"
        )
    if drawn.shape != (_DRAWS,):
        raise InputError(
            f"{title}.draw must give values in the shape of mean, {(_DRAWS,)}; got {drawn.shape}"
        )
    shares = np.mean(drawn < lower), np.mean(drawn <= upper)
    if not np.abs(np.subtract(shares, np.ravel([before, below]))).max() <= _SAME_IN_DRAWS:
        raise InputError(
            f"{title}.draw and {title}.cdf disagree: with a mean of {typical:.6g}, {shares[0]:.0%} of the "
            f"draws lie below {lower[0]:.6g} and {shares[1]:.0%} at or below {upper[0]:.6g}, where cdf gives "
            f"{np.asarray(before).item():.0%} and {np.asarray(below).item():.0%}"
        )
