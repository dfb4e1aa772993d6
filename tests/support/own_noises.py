"""Noises as users write them."""

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as jstats
from scipy import stats

import jaxepi as je


class StudentT(je.AbstractNoise):
    scale: float
    df: float = 4.0
    support = "real"

    def log_prob(self, value, mean):
        return jstats.t.logpdf(value, self.df, mean, self.scale)

    def cdf(self, value, mean):
        return stats.t.cdf(value, self.df, mean, self.scale)

    def draw(self, generator, mean):
        return mean + self.scale * generator.standard_t(self.df, mean.shape)


class GammaNoise(je.AbstractNoise):
    shape: float
    support = "positive"

    def log_prob(self, value, mean):
        return jstats.gamma.logpdf(value, self.shape, scale=mean / self.shape)

    def cdf(self, value, mean):
        return stats.gamma.cdf(value, self.shape, scale=mean / self.shape)

    def draw(self, generator, mean):
        return generator.gamma(self.shape, mean / self.shape)


class ExtraZeros(je.AbstractNoise):
    """Poisson counts, or 0 with these odds. Its two scores are correlated."""

    odds: float
    support = "counts"

    def log_prob(self, value, mean):
        usual = jstats.poisson.logpmf(value, mean)
        return jnp.where(value == 0, jnp.logaddexp(usual, jnp.log(self.odds)), usual) - jnp.log1p(self.odds)

    def cdf(self, value, mean):
        return (self.odds + stats.poisson.cdf(value, mean)) / (1 + self.odds)

    def draw(self, generator, mean):
        return generator.poisson(mean) * (
            generator.random(mean.shape) > self.odds / (1 + np.asarray(self.odds))
        )
