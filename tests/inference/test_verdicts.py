"""Verdicts, intervals and advice where the likelihood is flat, bounded or not smooth."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import LogNormal
from outbreaks import PEOPLE, STEPS, frame, onsets, quiet_fit, seir
from scipy import optimize, stats

import jaxepi as je
from jaxepi.estimation.cures import cure_for_misfit
from jaxepi.estimation.record import FitRecord, fit_record
from jaxepi.likelihood.problem import FitProblem

TIMES = np.arange(1.0, 13)
SOLVED = je.Resolution(steps=1)


class Still(je.AbstractModel):
    def flows(self):
        return {"arrival": je.Birth("A", 1.0)}


def regression(fn, values, *parameters, sd=0.1):
    seen = je.Observed(fn, pd.Series(values, TIMES), je.Gaussian(sd), parameters=parameters)
    return quiet_fit(Still(), je.Surveillance(je.Initial(), seen), resolution=SOLVED)


def verdicts(result):
    return result.summary()["verdict"].to_dict()


def product(time, state, a, b):
    return a * b * time


def test_a_prior_sets_its_own_parameter_and_its_partner_is_only_inseparable():
    result = regression(product, 2 * TIMES, je.Free(1.5, prior=LogNormal(0.0, 0.1)), je.Free(1.0))
    assert verdicts(result) == {"a": "prior only", "b": "inseparable"} and result.warnings == []
    assert (
        result.inseparable == [("a", "b")]
        and "a and b, so those estimates rest on the priors" in result.notes[0]
    )
    np.testing.assert_allclose(
        result.summary().loc["b"][["lower", "upper"]].astype(float), 2 * np.exp([-0.196, 0.196]), 0.01
    )


def test_a_narrow_interval_that_is_nearly_its_priors_is_not_determined():
    # The data have half of the prior's precision, so the interval is 82% as wide.
    sd = np.sqrt(2 * TIMES @ TIMES) * 0.1
    result = regression(product, TIMES, je.Free(1.5, prior=LogNormal(0.0, 0.1)), 1.0, sd=sd)
    assert verdicts(result) == {"a": "prior only"}
    assert verdicts(regression(product, TIMES, je.Free(1.5, prior=LogNormal(0.0, 0.1)), 1.0, sd=sd / 2)) == {
        "a": "determined"
    }


def saturating(time, state, level, rate):
    return level * -jnp.expm1(-rate * time)


@pytest.mark.parametrize("first", [0.01, 0.3, 3.4, 12.0])
def test_a_rate_that_is_only_known_to_be_high_is_not_at_a_bound(first):
    values = 5 + 0.1 * (TIMES == 1)
    result = regression(saturating, values, je.Free(4.0), je.Free(first))
    assert result.converged and verdicts(result) == {"level": "determined", "rate": "one-sided"}
    lower, upper = result.summary().loc["rate"][["lower", "upper"]]

    def rise(rate):
        shape = -np.expm1(-rate * TIMES)
        return np.linalg.lstsq(shape[:, None], values)[1][0] / 0.02 - np.var(values) * 12 / 0.02

    assert upper == np.inf and lower == pytest.approx(optimize.brentq(lambda x: rise(x) - 1.92, 1, 9), 0.03)


def test_a_result_that_was_saved_without_real_limits_keeps_its_one_sided_verdict(tmp_path):
    fit = fit_record(regression(saturating, 5 + 0.1 * (TIMES == 1), je.Free(4.0), je.Free(0.01)))
    earlier = je.FitResult(FitRecord(fit.problem, fit.settings, fit.optimum._replace(real_limits=None)))
    loaded = je.load(earlier.save(tmp_path / "fit.jaxepi"), Still, saturating)
    assert verdicts(loaded) == {"level": "determined", "rate": "one-sided"}


def line(time, state, slope, offset):
    return slope * time + offset


def test_a_free_starts_on_its_bound_and_leaves_it_or_stays():
    away = regression(line, 2 * TIMES + 30, je.Free(1.0, 1, 5), je.Free(0.0))
    np.testing.assert_allclose(away.summary()["estimate"], [2, 30], 1e-4)
    assert away.iterations < 25 and away.warnings == []
    stays = regression(line, 2 * TIMES - 0.1, je.Free(5.0, 1, 5), je.Free(0.0))
    assert verdicts(stays) == {"slope": "determined", "offset": "at bound"}
    assert stays.summary()["estimate"]["slope"] == pytest.approx(
        2 - 0.1 * TIMES.sum() / (TIMES @ TIMES), 1e-4
    )


def growing(time, state, rate):
    return 1e-3 * jnp.expm1(rate * time)


def test_the_limit_from_a_bound_is_that_of_the_likelihood_where_that_outgrows_a_parabola():
    result = regression(growing, np.full(12, -0.01), je.Free(0.1))

    def rise(rate):
        return np.sum((1e-3 * np.expm1(rate * TIMES) + 0.01) ** 2 - 0.01**2) / 0.02

    assert verdicts(result) == {"rate": "at bound"}
    assert result.summary()["upper"]["rate"] == pytest.approx(
        optimize.brentq(lambda x: rise(x) - 1.92, 0, 2), 0.03
    )


class SIR(je.AbstractModel):
    r0: float
    recovery: float

    def flows(self):
        return {
            "infection": je.Infection("S", "I", "I", self.r0 * self.recovery, frequency_dependent=True),
            "recovery": je.Transition("I", "R", self.recovery),
        }


def test_r0_that_is_a_parameter_keeps_within_its_bounds_on_a_ridge():
    seen = je.Prevalence("I", pd.Series(100 * np.exp(0.1 * (TIMES - 1)), TIMES), noise=je.Gaussian(5.0))
    model = SIR(je.Free(2.0, 1.5, 5), je.Free(0.15, 0.01, 0.2))
    result = quiet_fit(model, je.Surveillance(je.Initial(population=4e7, I=100), seen), resolution=SOLVED)
    assert result.converged and result.inseparable == [("r0", "recovery")] and "ridge" in result.warnings[0]
    np.testing.assert_allclose(result.r0()[1:], [1.5, 5], 1e-4)


class Lockdown(je.AbstractModel):
    threshold: float

    def flows(self):
        return {"arrival": je.Flow(None, "A", lambda t, s: jnp.where(t < self.threshold, 100.0, 40.0))}


def test_a_threshold_without_a_slope_is_searched_by_steps_and_called_irregular():
    days = np.arange(30.0)
    seen = je.Counts("arrival", pd.Series(np.where(days < 17, 100, 40), days))
    result = quiet_fit(
        Lockdown(je.Free(9.0)), je.Surveillance(je.Initial(), seen), resolution=je.Resolution(steps=8)
    )
    assert result.model.threshold == pytest.approx(17, abs=0.15) and verdicts(result) == {
        "threshold": "irregular"
    }
    assert len(result.warnings) == 1 and "threshold or a jump" in result.warnings[0]


def folded(time, state, a, b):
    return (a + b) * time + 30 * (a - b) ** 2 * (time - 8) ** 2


def test_a_direction_that_only_the_fisher_matrix_finds_flat_is_not_called_a_ridge():
    result = regression(folded, 2 * TIMES - 0.002 * (TIMES - 8) ** 2, je.Free(1.2), je.Free(0.9))
    assert result.converged and result.iterations < 120 and result.inseparable == []
    np.testing.assert_allclose(result.summary()["estimate"], 1, atol=0.003)
    assert set(verdicts(result).values()) == {"irregular"}


def test_advice_leaves_out_what_the_fit_already_has():
    counts = frame(np.round(onsets() * (1 + 0.8 * np.sin(np.arange(20) / 1.5))[:, None]) + 5)
    seen = je.Counts("onset", counts, noise=je.NegativeBinomial(1e3), delay=0.1, background=1.0)
    model = seir(forcing=je.Piecewise([30], [1, je.Free(1.0)]))
    told = " ".join(
        quiet_fit(
            model, je.Surveillance(je.Initial(population=PEOPLE, I=[20, 0]), seen), resolution=STEPS
        ).warnings
    )
    assert "show misfit" in told and "more freedom" in told and "Let k be Free" in told
    assert not any(word in told for word in ("forcing=", "delay", "background", "NegativeBinomial"))


@pytest.mark.parametrize(
    ("changes", "suggested"),
    [
        ({}, True),
        ({"forcing": je.Seasonal(0.1)}, False),
        ({"transmission": je.OverTime(je.Decay(1e-5, 1e-6, 9))}, False),
    ],
)
def test_varying_transmission_is_suggested_only_where_it_is_constant(changes, suggested):
    seen = je.Counts("onset", frame(onsets().round()), je.Free(0.5))
    problem = FitProblem(seir(**changes), [je.Surveillance(je.Initial(population=PEOPLE, I=1), seen)])
    assert ("forcing=" in cure_for_misfit(problem, problem.observed()[0])) == suggested


def random_fit(seed):
    """Counts over a random stretch of an outbreak, with priors of random widths on half of the parameters."""
    generator = np.random.default_rng(seed)
    counts = generator.poisson(10 ** generator.uniform(-3, -0.3) * onsets()).astype(float)
    first = generator.integers(0, 6)
    counts[:first] = counts[first + generator.integers(3, 15) :] = np.nan
    widths = dict(
        zip(("recovery", "progression", "reporting"), 10 ** generator.uniform(-1.7, 0, 3), strict=True)
    )
    medians = {"recovery": 0.25, "progression": 0.4, "reporting": 0.05}
    if seed % 2:
        del widths["reporting"], widths["progression"]
    free = {
        name: je.Free(median, prior=LogNormal(np.log(median), widths[name]) if name in widths else None)
        for name, median in medians.items()
    }
    seen = je.Counts(
        "onset",
        frame(counts),
        free.pop("reporting"),
        je.NegativeBinomial(je.Free(10.0)),
        background=je.Free(0.1),
    )
    start = je.Initial(population=PEOPLE, I=je.Free([10.0, 10.0], upper=500))
    result = quiet_fit(seir(je.Free([0.05, 0.05]), **free), je.Surveillance(start, seen), resolution=STEPS)
    return result, {name: stats.lognorm(width, scale=medians[name]) for name, width in widths.items()}


SENTENCES = {
    "cannot separate": {"inseparable", "prior only", "at bound"},
    "say nothing about": {"undetermined"},
    "lies on a bound": {"at bound"},
    "on one side only": {"one-sided"},
    "a real step changes it": {"irregular"},
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_no_verdict_of_a_random_fit_contradicts_a_warning_or_its_prior(seed):
    result, priors = random_fit(seed)
    table = result.summary()
    assert result.converged or result.status == "no cases"
    for sentence in result.warnings + result.notes:
        allowed = next((each for words, each in SENTENCES.items() if words in sentence), None)
        named = [name for name in table.index if f" {name}" in sentence]
        assert allowed is None or set(table["verdict"][named]) <= allowed, sentence
    for name, row in table.iterrows():
        assert row.lower <= row.estimate <= row.upper
        if row.verdict == "prior only":
            assert name in priors
        if row.verdict == "determined":
            assert row.upper < 4.01 * row.lower
            assert name not in priors or row.upper - row.lower <= 0.8 * np.ptp(priors[name].interval(0.95))
        if row.verdict == "at bound":
            assert row.estimate < 0.1 or row.estimate > 495
