import warnings

import numpy as np
import numpyro.distributions as dist
import outbreaks
import pandas as pd
import pytest
from outbreaks import PEOPLE, STEPS, frame, holds, quiet_fit, seir
from scipy import integrate, interpolate, optimize, stats

import jaxepi as je
from jaxepi.likelihood.problem import checked_problem

RNG = np.random.default_rng(3)
TIMES, ENDS = 60 * RNG.weibull(1.7, 600), RNG.uniform(20, 150, 600)
DURATIONS, CENSORED = np.minimum(TIMES, ENDS), TIMES > ENDS
KNOTS = np.linspace(0, 120, 9)


def test_constant_rates_are_events_over_time_at_risk_in_each_group():
    group, entry = np.where(np.arange(600) % 3, "adult", "child"), np.minimum(DURATIONS / 2, 10)
    cohort = je.Cohort("relapse", pd.to_timedelta(DURATIONS, "D"), CENSORED, group, entry=entry / 7)
    result = quiet_fit(seir(relapse=je.Free([1.0, 1.0])), cohort, time_unit="week")
    events, exposure = (
        np.array([values[group == label].sum() for label in outbreaks.GROUPS])
        for values in (~CENSORED, (DURATIONS - entry) / 7)
    )
    table = result.summary()
    np.testing.assert_allclose(table.estimate, events / exposure, 1e-3)
    np.testing.assert_allclose(table.upper / table.estimate, np.exp(1.96 / np.sqrt(events)), 1e-3)
    assert result.log_likelihood == pytest.approx(
        np.sum(events * np.log(events / exposure) - events), abs=1e-3
    )


@pytest.fixture(scope="module")
def weibull():
    model = seir(relapse=je.Weibull(je.Free(1.0), je.Free(20.0)))
    return je.fit(model, je.Cohort("relapse", DURATIONS, CENSORED))


def test_a_waiting_time_has_the_estimates_that_scipy_gives(weibull):
    data = stats.CensoredData.right_censored(DURATIONS, CENSORED)
    shape, _, scale = stats.weibull_min.fit(data, floc=0)
    np.testing.assert_allclose(weibull.summary().estimate, [shape, scale], 1e-3)
    law = stats.weibull_min(shape, scale=scale)
    expected = law.logpdf(DURATIONS[~CENSORED]).sum() + law.logsf(DURATIONS[CENSORED]).sum()
    assert weibull.log_likelihood == pytest.approx(expected, abs=1e-3)
    fitted = weibull.fitted()["cohort: relapse"]
    np.testing.assert_allclose(fitted.observed[:, 0], stats.ecdf(data).cdf.evaluate(fitted.time), atol=1e-12)
    np.testing.assert_allclose(fitted.expected[:, 0], law.cdf(fitted.time), atol=1e-3)


def test_the_band_of_a_chance_is_as_wide_as_the_scatter_of_refits(weibull):
    ages, rng, chances = np.array([20.0, 60]), np.random.default_rng(0), []
    for _ in range(300):
        times = 60 * rng.weibull(1.7, 600)
        seen, events = np.minimum(times, ENDS), times < ENDS

        def slope(k, seen=seen, events=events):
            return 1 / k + np.log(seen[events]).mean() - np.average(np.log(seen), weights=seen**k)

        shape = optimize.brentq(slope, 0.5, 5)
        chances.append(-np.expm1(-(ages**shape) * events.sum() / np.sum(seen**shape)))
    band = weibull.band("relapse", ages, chance=True)
    np.testing.assert_allclose(band.upper - band.lower, 2 * 1.96 * np.std(chances, 0), 0.15)
    assert list(band.age) == [20, 60]


def spline_fit(roughness, durations=DURATIONS, censored=CENSORED):
    model = seir(relapse=je.Spline(KNOTS, je.Free(np.full(9, 0.01)), roughness))
    return quiet_fit(model, je.Cohort("relapse", durations, censored))


def penalised(logs, roughness):
    """Minus the log-likelihood of a spline hazard, plus its penalty, by SciPy."""
    curve, grid = interpolate.CubicSpline(KNOTS / 120, logs, bc_type="natural"), np.linspace(0, 150, 3001)
    rate = np.exp(curve(np.minimum(grid / 120, 1)))
    total = np.interp(DURATIONS, grid, integrate.cumulative_simpson(rate, x=grid, initial=0))
    bending = integrate.simpson(curve(grid[:2401] / 120, 2) ** 2, x=grid[:2401] / 120)
    return total.sum() - curve(np.minimum(DURATIONS[~CENSORED] / 120, 1)).sum() + roughness * bending / 2


def test_the_data_choose_the_roughness_that_maximises_the_marginal_likelihood():
    result, steps = spline_fit("auto"), 1e-3 * np.eye(9)
    chosen, logs = result.roughness["relapse"], np.log(result.summary().estimate.to_numpy())

    def marginal(roughness):
        best = optimize.minimize(penalised, logs, (roughness,), "BFGS")

        def at(shift):
            return penalised(best.x + shift, roughness)

        hessian = [[(at(a + b) - at(a - b) - at(b - a) + at(-a - b)) / 4e-6 for a in steps] for b in steps]
        return best.x, 7 / 2 * np.log(roughness) - best.fun - np.linalg.slogdet(hessian)[1] / 2

    (best, here), (_, lower), (_, higher) = (marginal(chosen * factor) for factor in (1, 0.6, 1 / 0.6))
    assert result.converged and here > max(lower, higher) and "roughness" in result.notes[0]
    np.testing.assert_allclose(logs, best, atol=5e-3)
    assert result.log_likelihood == pytest.approx(-penalised(logs, 0), abs=0.01)
    assert 3 < result.degrees_of_freedom < 8


@pytest.mark.slow
def test_a_given_roughness_is_the_stated_penalty():
    logs = np.log(spline_fit(2.0).summary().estimate.to_numpy())
    np.testing.assert_allclose(logs, optimize.minimize(penalised, np.full(9, -4.0), (2.0,)).x, atol=5e-3)


def test_verdicts_tell_data_from_priors_and_from_nothing():
    model = seir(
        relapse=je.Free([0.02, 0.02]),
        recovery=je.Free(0.3, prior=dist.LogNormal(np.log(0.25), 0.1)),
        progression=je.Free(0.4),
    )
    group = np.where(np.arange(600) < 3, "child", "adult")
    result = quiet_fit(model, je.Cohort("relapse", DURATIONS, CENSORED, group))
    table = result.summary()
    assert dict(table.verdict) == {
        "progression": "undetermined",
        "recovery": "prior only",
        "relapse[child]": "weak",
        "relapse[adult]": "determined",
    }
    assert list(table.loc["progression"][:3]) == [pytest.approx(0.4), 0, np.inf]
    np.testing.assert_allclose(
        table.loc["recovery"][:3].astype(float), 0.25 * np.exp([0, -0.196, 0.196]), 1e-3
    )
    assert any("say nothing about progression" in each for each in result.warnings)
    assert result.interval(lambda m: m.progression * m.recovery, lower=0)[1:] == (0, np.inf)


def test_a_rate_without_events_is_at_its_bound_with_the_likelihood_ratio_limit():
    group = np.where(CENSORED & (np.arange(600) < 100), "child", "adult")
    result = quiet_fit(seir(relapse=je.Free([0.02, 0.02])), je.Cohort("relapse", DURATIONS, CENSORED, group))
    row = result.summary().loc["relapse[child]"]
    assert result.converged and (row.verdict, row.lower) == ("at bound", 0)
    assert row.upper == pytest.approx(1.96**2 / 2 / DURATIONS[group == "child"].sum(), 0.02)


@pytest.mark.slow
def test_a_cohort_and_counts_inform_one_model():
    recoveries = np.random.default_rng(1).exponential(4, 300)
    counts = frame(np.random.default_rng(2).poisson(outbreaks.onsets()))
    watched = je.Surveillance(je.Initial(population=PEOPLE, I={"child": 20}), je.Counts("onset", counts))
    model = seir(je.Free(0.06), recovery=je.Free(0.4))
    result = quiet_fit(model, je.Cohort("recovery", recoveries), watched, resolution=STEPS)
    assert holds(result, {"transmission.susceptibility": 0.05, "recovery": 0.25})
    from_counts = stats.poisson(result.fitted()["onset"].expected).logpmf(counts).sum()
    from_cohort = stats.expon(scale=1 / float(result.model.recovery)).logpdf(recoveries).sum()
    assert result.log_likelihood == pytest.approx(from_counts + from_cohort)


MISTAKES = {
    'no flow "relapses"': ("relapses", [1.0]),
    '"infection" is not': ("infection", [1.0]),
    r"durations\[1\] must be finite and not negative, got -2": ("relapse", [1.0, -2.0]),
    r"durations\[0\] is 0": ("relapse", [0.0], False, "child"),
    r"censored has shape \(3,\)": ("relapse", [1.0, 2.0], [0, 1, 0]),
    "censored must be true or false.*got -1": ("relapse", [1.0, 2.0], [0, -1]),
    'no group "kid"': ("relapse", [1.0], False, "kid"),
    "needs group=": ("relapse", [1.0]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(je.InputError, match=message):
        je.fit(seir(relapse=je.Free([0.1, 0.1])), je.Cohort(*MISTAKES[message]))


def test_a_cohort_whose_people_move_between_unlike_groups_is_warned_of():
    cohort = je.Cohort("relapse", [2.0, 3.0], group=["child", "adult"])
    with pytest.warns(je.JaxepiWarning, match="Cohort takes each person to stay in their group"):
        checked_problem(seir(relapse=je.Free([0.1, 0.2]), movement=0.1), [cohort], None, None)
    with warnings.catch_warnings(action="error"):
        checked_problem(seir(relapse=je.Free(0.1), movement=0.1), [cohort], None, None)
