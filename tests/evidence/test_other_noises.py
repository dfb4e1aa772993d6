"""Gaussian, Binomial and users' noises, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from own_noises import ExtraZeros, GammaNoise, StudentT
from scipy import stats

import jaxepi as je
from jaxepi.compiling import quick_jit
from jaxepi.evidence.noise.base import MEAN, terms_for

INF = np.inf


def beta_binomial(n, k):
    return lambda p: stats.betabinom(n, k * p, k * (1 - p))


CONTINUOUS = {
    "Gaussian": (lambda: je.Gaussian(0.8), lambda m: stats.norm(m, 0.8)),
    "log-normal": (lambda: je.Gaussian(0.4, log=True), lambda m: stats.lognorm(0.4, scale=m)),
    "Student": (lambda: StudentT(0.8), lambda m: stats.t(4, m, 0.8)),
    "gamma": (lambda: GammaNoise(2.5), lambda m: stats.gamma(2.5, scale=m / 2.5)),
}
OF_SHARES = {
    "binomial": (lambda: je.Binomial(400), lambda p: stats.binom(400, p)),
    "beta-binomial": (lambda: je.Binomial(400, k=12.0), beta_binomial(400, 12.0)),
    "U-shaped": (lambda: je.Binomial(400, k=0.7), beta_binomial(400, 0.7)),
}


@quick_jit
def log_chance(noise, lower, upper, mean, terms):
    def total(mean):
        each = noise.log_prob_between(lower, upper, mean, terms)
        return each.sum(), each

    slopes, values = jax.grad(total, has_aux=True)(mean)
    return values, slopes


@quick_jit
def information(noise, mean, names):
    return noise.information(noise.link.forward(mean), names)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_measurements_and_their_ranges_have_the_probabilities_that_scipy_gives(name):
    noise, law = CONTINUOUS[name]
    least = 0 if noise().support == "positive" else -INF
    ranges = [
        [2.5, 2.5],
        [0.3, 0.3],
        [least, 1],
        [least, 7],
        [0.5, INF],
        [14, INF],
        [2, 4],
        [9, 10],
        [0.1, 0.2],
    ]
    lower, upper = np.array(ranges * 2).T
    mean = np.repeat([3.0, 0.4], len(ranges))

    def expected(mean):
        at = law(mean)
        with np.errstate(divide="ignore"):
            between = np.where(lower > mean, at.sf(lower) - at.sf(upper), at.cdf(upper) - at.cdf(lower))
            return np.where(lower == upper, at.logpdf(lower), np.log(between))

    values, slopes = log_chance(noise(), lower, upper, mean, 1)
    np.testing.assert_allclose(values, expected(mean), 1e-7, 1e-8)
    np.testing.assert_allclose(slopes, (expected(mean + 1e-6) - expected(mean - 1e-6)) / 2e-6, 1e-5, 1e-7)
    with jax.enable_x64(False):
        values32, slopes32 = log_chance(noise(), lower, upper, mean, 1)
    np.testing.assert_allclose(values32, values, 2e-4, 2e-5)
    assert np.isfinite(slopes32).all()


@pytest.mark.parametrize("name", OF_SHARES)
def test_positives_and_their_ranges_have_the_probabilities_that_scipy_gives(name):
    noise, law = OF_SHARES[name]
    ranges = [[0, 0], [7, 7], [390, 390], [400, 400], [0, 4], [100, 130], [3, INF]]
    lower, upper = np.array(ranges * 3).T
    share = np.repeat([0.004, 0.3, 0.97], len(ranges))
    every = np.arange(401)[:, None]
    chosen = np.where((lower <= every) & (every <= upper), law(share).logpmf(every), -INF)
    values, slopes = log_chance(noise(), lower, upper, share, terms_for(lower, upper))
    np.testing.assert_allclose(values, np.logaddexp.reduce(chosen), 1e-8, 1e-9)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize("name", [*CONTINUOUS, *OF_SHARES])
def test_quantiles_and_draws_are_scipys(name):
    noise, law = (CONTINUOUS | OF_SHARES)[name]
    means = np.array([0.02, 0.3, 0.9])
    for share in (0.025, 0.6, 0.975):
        np.testing.assert_allclose(noise().quantile(share, means), law(means).ppf(share), 1e-9)
    generator = np.random.default_rng(1)
    many = np.full(1500, 0.3)
    drawn = noise().draw(generator, many)
    assert stats.ks_2samp(drawn, law(0.3).rvs(1500, generator), method="asymp").pvalue > 0.001
    assert stats.kstest(noise().residuals(drawn, drawn, many, generator), "norm").pvalue > 0.001


def test_the_information_of_a_users_noise_is_its_closed_form():
    mean = np.array([1e-3, 2.0, 5e6])
    student = information(StudentT(0.8), mean, ["scale"])
    np.testing.assert_allclose(student[MEAN, MEAN], 5 / 7 / 0.8**2, 1e-4)
    np.testing.assert_allclose(student["scale", "scale"], 2 * 4 / 7, 1e-4)
    np.testing.assert_allclose(student[MEAN, "scale"], 0, atol=1e-6)
    np.testing.assert_allclose(information(GammaNoise(0.3), mean[:, None].T, [])[MEAN, MEAN], 0.3, 1e-3)


def extra_zeros(counts, log_mean, log_odds):
    odds = np.exp(log_odds)
    return (stats.poisson.pmf(counts, np.exp(log_mean)) + odds * (counts == 0)) / (1 + odds)


def clustered(counts, logit, log_k):
    return beta_binomial(20_000, np.exp(log_k))(1 / (1 + np.exp(-logit))).pmf(counts)


@pytest.mark.parametrize(
    ("noise", "chances", "parameter", "means"),
    [
        (lambda: ExtraZeros(0.4), extra_zeros, "odds", [0.5, 4.0, 3000.0]),
        (lambda: je.Binomial(20_000, k=1.5), clustered, "k", [0.001, 0.2, 0.9]),
        (lambda: je.Binomial(20_000, k=900.0), clustered, "k", [0.001, 0.2, 0.9]),
    ],
)
def test_the_information_of_counts_is_the_covariance_of_their_scores(noise, chances, parameter, means):
    noise, counts, means = noise(), np.arange(20_001)[:, None], np.array(means)
    at = np.asarray(noise.link.forward(jnp.asarray(means))), np.log(float(getattr(noise, parameter)))
    usual = chances(counts, *at)
    changes = [
        chances(counts, at[0] + a, at[1] + b) - chances(counts, at[0] - a, at[1] - b)
        for a, b in 1e-4 * np.eye(2)
    ]
    changes = np.array(changes) / 2e-4 / np.sqrt(np.maximum(usual, 1e-300))
    expected = np.einsum("acm,bcm->abm", changes, changes)
    found = information(noise, means, [parameter])
    np.testing.assert_allclose(found[MEAN, MEAN], expected[0, 0], 0.015)
    np.testing.assert_allclose(found[parameter, parameter], expected[1, 1], 0.015)
    size = np.sqrt(expected[0, 0] * expected[1, 1])
    np.testing.assert_allclose(found[MEAN, parameter] / size, expected[0, 1] / size, atol=0.015)


def student_with(**methods):
    fields = {name: vars(StudentT)[name] for name in ("log_prob", "cdf", "draw", "support")} | methods
    fields = {name: each for name, each in fields.items() if each is not None}
    return type("Own", (je.AbstractNoise,), fields | {"__annotations__": {"scale": float, "df": float}})(
        1.0, 4.0
    )


VALUES = pd.Series([1.0, 3.0, 2.0], [0, 7, 14])
FAULTS = {
    "must say which values": {"support": None},
    "log_prob and Own.cdf disagree": {"log_prob": lambda self, value, mean: -((value - mean) ** 2) / 2},
    "draw and Own.cdf disagree": {"draw": lambda self, generator, mean: generator.standard_t(4, mean.shape)},
    "must be written in jax": {"log_prob": lambda self, value, mean: stats.t.logpdf(value, 4, mean)},
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_noise_whose_methods_do_not_agree_is_refused(message):
    with pytest.raises(je.InputError, match=message):
        je.Prevalence("I", VALUES, noise=student_with(**FAULTS[message]))
