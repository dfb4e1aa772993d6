"""Profiles and optima, mostly of a cohort with constant rates, whose likelihood is known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from outbreaks import CONTACTS, onsets
from scipy import optimize, stats

import jaxepi as je
from jaxepi.estimation.record import fit_record
from jaxepi.uncertainty.multi_start import _cure_for_unfinished

CUT = stats.chi2.ppf(0.95, 1) / 2
EVENTS, EXPOSURE = np.array([3, 12]), np.array([40.0, 30.0])


def log_likelihood(rates):
    return np.sum(EVENTS * np.log(rates) - EXPOSURE * rates)


def ends(curve, best, low, high):
    return [optimize.brentq(lambda x: curve(x) - curve(best) + CUT, best, far) for far in (low, high)]


def test_a_skewed_profile_is_the_exact_one(rates):
    profile = rates.profile_likelihood("relapse")
    curve = profile.curves["relapse[a]"]
    np.testing.assert_allclose(curve, [log_likelihood(np.array([x, 0.4])) for x in curve.index], atol=2e-3)
    expected = ends(lambda x: log_likelihood(np.array([x, 0.4])), 0.075, 1e-3, 1)
    np.testing.assert_allclose(profile.summary().loc["relapse[a]", ["lower", "upper"]], expected, rtol=3e-3)
    assert list(profile.curves) == ["relapse[a]", "relapse[b]"] and not profile.warnings
    assert len(profile.plot().axes) >= 2


def test_the_profile_of_a_function_fits_the_rest_again(rates):
    def curve(gap):
        return -optimize.minimize_scalar(
            lambda x: -log_likelihood(np.array([x, x + gap])), bounds=(1e-6, 1), options={"xatol": 1e-9}
        ).fun

    table = rates.profile_likelihood(lambda model: model.relapse[1] - model.relapse[0]).summary()
    np.testing.assert_allclose(table.loc["value"], [0.325, *ends(curve, 0.325, 0.01, 2)], rtol=5e-3)


def test_the_profile_of_r0_is_that_of_an_independent_solver(outbreak, counts):
    def curve(r0):
        mean = onsets(susceptibility=0.25 * r0 / np.linalg.eigvals(CONTACTS).max())
        return stats.poisson.logpmf(counts, mean * counts.sum() / mean.sum()).sum()

    estimate, lower, upper = outbreak.profile_likelihood("r0").summary().loc["r0"]
    assert lower < estimate < upper
    assert [curve(estimate) - curve(end) for end in (lower, upper)] == pytest.approx([CUT, CUT], abs=0.03)


def summed(first, second):
    return (first + second) * jnp.ones(2)


def test_an_end_that_the_data_do_not_set_is_the_bound(fit_rates):
    result = fit_rates(je.Derived(summed, je.Free(0.1), je.Free(0.2)))
    _, lower, upper = result.profile_likelihood("relapse.first").summary().iloc[0]
    pooled = ends(lambda x: log_likelihood(np.array([x, x])), 15 / 70, 0.01, 1)
    assert lower == 0 and upper == pytest.approx(pooled[1], rel=0.01)


def test_bad_names_and_functions_are_refused(rates):
    with pytest.raises(je.InputError, match=r"relapse\[a\]"):
        rates.profile_likelihood("relaps")
    with pytest.raises(je.InputError, match="one number"):
        rates.profile_likelihood(lambda model: model.relapse)


def folded(x):
    """Rates of which the first is right at two values of `x`, while the second prefers the larger."""
    return jnp.stack([0.075 * jnp.exp(jnp.log(x) ** 2 - 1), 0.4 * (x / np.e) ** 0.15])


@pytest.fixture(scope="module")
def trapped(fit_rates):
    return fit_rates(je.Derived(folded, je.Free(0.5)))


def test_multi_start_finds_each_optimum_once_and_says_that_the_first_was_worse(trapped):
    with pytest.warns(je.JaxepiWarning, match="not the best|equally well") as caught:
        optima = trapped.multi_start(13, spread=8)
    assert len(caught) == 2
    worse = optimize.minimize_scalar(lambda x: -log_likelihood(np.asarray(folded(x))), bounds=(0.1, 0.7))
    table = optima.summary()
    np.testing.assert_allclose(table["relapse.x"], [np.e, worse.x], rtol=0.01)
    np.testing.assert_allclose(
        table["log_likelihood"], [log_likelihood(EVENTS / EXPOSURE), -worse.fun], atol=1e-3
    )
    assert table["starts"].sum() == 13 and optima.best.converged and optima[1] is trapped
    np.testing.assert_allclose(optima.best.model.relapse, EVENTS / EXPOSURE, rtol=0.01)


def test_a_profile_that_meets_a_better_optimum_says_so(trapped):
    with pytest.warns(je.JaxepiWarning, match="not the best one"):
        trapped.profile_likelihood(level=0.9999)


@pytest.mark.slow
def test_a_flat_ridge_is_one_optimum(fit_rates):
    optima = fit_rates(je.Derived(summed, je.Free(0.1), je.Free(0.2))).multi_start(8)
    assert optima.summary()["starts"].tolist() == [8]


@pytest.mark.slow
def test_multi_start_through_the_solver_survives_starts_that_overflow(outbreak):
    optima = outbreak.multi_start(12, spread=300)
    assert optima.best is outbreak and optima.summary()["starts"][0] >= 4


def test_multi_start_draws_over_the_whole_box_and_lists_only_optima_that_a_start_reached(fit_rates, trapped):
    boxed = fit_rates(je.Derived(folded, je.Free(0.3, 0.01, 100)))
    assert boxed.multi_start(1).summary()["starts"].tolist() == [1]
    with pytest.warns(je.JaxepiWarning, match="not the best|equally well"):
        optima = boxed.multi_start(9, box=True)
    table = optima.summary()
    assert table["starts"].min() > 1 and table["starts"].sum() + optima.unfinished == 9
    assert table["relapse.x"][0] == pytest.approx(np.e, 0.01)
    assert "give two bounds" not in _cure_for_unfinished(fit_record(boxed), box=False)
    assert "give two bounds to relapse.x" in _cure_for_unfinished(fit_record(trapped), box=False)
    with pytest.raises(je.InputError, match="no Free has both"):
        trapped.multi_start(box=True)
    with pytest.raises(je.InputError, match="leave spread= out"):
        boxed.multi_start(box=True, spread=2)
