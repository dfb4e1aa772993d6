import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.evidence.noise.base import MEAN, terms_for
from jaxepi.evidence.noise.links import log_positive


def noise_of(k):
    return je.Poisson() if k is None else je.NegativeBinomial(k)


@functools.partial(jax.jit, static_argnums=4)
def log_chance(lower, upper, mean, k, terms):
    return noise_of(k).log_prob_between(lower, upper, mean, terms)


@functools.partial(jax.jit, static_argnums=4)
def information(lower, upper, mean, k, terms):
    found = noise_of(k).information_between(lower, upper, jnp.log(mean), terms, [] if k is None else ["k"])
    return found[MEAN, MEAN], found.get(("k", "k"))


def distribution(mean, k):
    return stats.poisson(mean) if k is None else stats.nbinom(k, k / (k + mean))


def like(mean, k):
    return None if k is None else np.full(mean.shape, k, mean.dtype)


@pytest.mark.parametrize("k", [None, 0.3, 11.0, 1e5])
def test_counts_have_the_probabilities_that_scipy_gives(k):
    count, mean = np.meshgrid([0.0, 1, 4, 14, 15, 300, 90_000], [1e-5, 0.7, 16, 310, 91_000])
    expected = distribution(mean, k).logpmf(count)
    np.testing.assert_allclose(log_chance(count, count, mean, like(mean, k), 0), expected, 1e-7, 1e-9)
    with jax.enable_x64(False):
        np.testing.assert_allclose(log_chance(count, count, mean, like(mean, k), 0), expected, 2e-4, 2e-4)


@pytest.mark.parametrize("k", [None, 2.0])
def test_ranges_have_the_probability_of_all_their_counts(k):
    lower, upper = np.array([[0, 4], [3, 3], [10, 19], [7, np.inf], [30, np.inf], [1, np.inf]]).T
    for mean in (0.05, 6.0, 40.0):
        means, law = np.full(6, mean), distribution(mean, k)
        expected = [
            np.log(law.pmf(np.arange(a, min(b, 3000) + 1)).sum()) for a, b in zip(lower, upper, strict=True)
        ]
        found = log_chance(lower, upper, means, like(means, k), terms_for(lower, upper))
        np.testing.assert_allclose(found, expected, 1e-4, 1e-9)


@pytest.mark.parametrize("k", [0.2, 3.0, 400.0])
def test_information_is_the_variance_of_the_score(k):
    means, counts = np.array([0.1, 5.0, 800.0]), np.arange(200_000)[:, None]
    chances = distribution(means, k).pmf(counts)
    found = information(means, means, means, like(means, k), 0)
    for which, (in_mean, in_k) in enumerate([(1e-4, 0), (0, 1e-3)]):
        up, down = (distribution(means * np.exp(s * in_mean), k * np.exp(s * in_k)) for s in (1, -1))
        score = (up.logpmf(counts) - down.logpmf(counts)) / (2 * (in_mean + in_k))
        np.testing.assert_allclose(found[which], np.sum(chances * score**2, 0), 5e-3)


@pytest.mark.parametrize("k", [None, 0.4, 50.0])
def test_quantiles_are_scipys(k):
    means = np.array([1e-3, 0.7, 16, 3100, 9e5])
    for share in (0.025, 0.5, 0.975):
        np.testing.assert_array_equal(noise_of(k).quantile(share, means), distribution(means, k).ppf(share))


def test_a_count_far_inside_its_range_tells_almost_nothing():
    lower, upper, mean = np.zeros(2), np.array([0.0, 60.0]), np.full(2, 3.0)
    np.testing.assert_allclose(information(lower, upper, mean, None, 64)[0], [3, 0], atol=1e-9)


def test_a_mean_that_undershoots_zero_leaves_the_likelihood_finite_and_rising():
    def chance(mean):
        return je.Poisson().log_prob(np.array(2.0), jnp.exp(log_positive(mean)))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(chance)))(np.array([-0.5, -1e-4, 0.0, 1e-4, 0.5]))
    assert np.all(np.diff(values) > 0) and np.all(np.isfinite(slopes)) and np.all(slopes > 0)
    assert values[-1] == pytest.approx(stats.poisson(0.5).logpmf(2), abs=1e-9)
