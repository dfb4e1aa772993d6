"""The reproduction number along a fit, against SciPy's solution of the same equations."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from outbreaks import quiet_fit
from scipy.integrate import solve_ivp

import jaxepi as je

PEOPLE = 1e5
MONDAYS = pd.date_range("2024-01-01", periods=12, freq="7D")
WEEKS = 7.0 * np.arange(13)
DAYS = np.arange(85.0)
BREAK = 30.5  # noon on 31 January


class SIR(je.AbstractModel):
    beta: object
    recovery: object

    def flows(self):
        return {
            "infection": je.Infection("S", "I", by="I", transmission=self.beta / PEOPLE),
            "recovery": je.Transition("I", "R", self.recovery),
        }


def forcing(times, later, at=BREAK):
    return np.where(times < at, 1.0, later)


def susceptible(times, beta, later, recovery=0.25, seeds=20.0, first=0.0, at=BREAK):
    def slope(_, state, factor):
        infections = factor * beta * state[0] * state[1] / PEOPLE
        return [-infections, infections - recovery * state[1]]

    settings = {"method": "DOP853", "dense_output": True, "rtol": 1e-12, "atol": 1e-10}
    before = solve_ivp(slope, (first, at), [PEOPLE - seeds, seeds], args=(1.0,), **settings)
    after = solve_ivp(slope, (at, 100), before.y[:, -1], args=(later,), **settings)
    return np.where(times < at, before.sol(np.minimum(times, at))[0], after.sol(np.maximum(times, at))[0])


def exact(times, beta, later, recovery=0.25, at=BREAK, **start):
    share = susceptible(times, beta, later, recovery, at=at, **start) / PEOPLE
    return forcing(times, later, at) * beta * share / recovery


def cases(index=MONDAYS, **values):
    means = -np.diff(susceptible(WEEKS, **values))
    return je.Counts(
        "infection", pd.Series(np.random.default_rng(0).poisson(means / 100), index), reporting=0.01
    )


def assert_agrees(found, result, formula, rtol=2e-3):
    """`formula` takes the parameters by name. Its band comes from differences of its logarithm."""
    density = result.log_density()

    def logs(position):
        return np.log(formula(dict(zip(density.names, density.constrain(position), strict=True))))

    steps = 1e-5 * np.eye(len(density.position))
    slopes = np.array([logs(density.position + h) - logs(density.position - h) for h in steps]).T / 2e-5
    half = 1.959964 * np.sqrt(np.sum(slopes @ density.covariance * slopes, 1))
    np.testing.assert_allclose(found["estimate"], np.exp(logs(density.position)), rtol=rtol / 10)
    np.testing.assert_allclose(np.log(found["upper"] / found["estimate"]), half, rtol=rtol)
    np.testing.assert_allclose(np.log(found["estimate"] / found["lower"]), half, rtol=rtol)


@pytest.fixture(scope="module")
def lockdown():
    steps = je.Piecewise(["2024-01-31T12:00"], [1.0, je.Free(0.9, name="later")])
    model = SIR(je.Free(0.4), 0.25, forcing=steps)
    seen = je.Surveillance(je.Initial(population=PEOPLE, I=20.0), cases(beta=0.45, later=0.7))
    return quiet_fit(model, seen, resolution=je.Resolution(steps=10))


def test_it_is_beta_times_the_susceptible_share_over_gamma_on_every_day(lockdown):
    found = lockdown.effective_r()
    np.testing.assert_array_equal(found["time"], pd.date_range("2024-01-01", "2024-03-25"))
    assert_agrees(found, lockdown, lambda p: exact(DAYS, **p))


def test_without_depletion_it_is_beta_over_gamma(lockdown):
    found = lockdown.effective_r(depletion=False)
    assert_agrees(found, lockdown, lambda p: forcing(DAYS, p["later"]) * p["beta"] / 0.25)


def test_times_may_be_dates_in_any_order_and_the_level_sets_the_width(lockdown):
    dates = pd.date_range("2024-01-01", "2024-03-25")[::-1]
    found, usual = lockdown.effective_r(dates, 0.5), lockdown.effective_r().sel(time=dates)
    np.testing.assert_allclose(found["estimate"], usual["estimate"])
    widths = [np.log(each["upper"] / each["lower"]).values for each in (found, usual)]
    np.testing.assert_allclose(widths[0], widths[1] * 0.67449 / 1.959964, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at": "2024-06-01"}, r"2024-06-01\), but the outbreak is followed from its start .*2024-03-25"),
        ({"at": [-1, 3]}, "time -1"),
        ({"at": []}, "at must be one or more"),
        ({"level": 95}, "level must lie"),
        ({"depletion": "no"}, "depletion must be True or False"),
        ({"within": "north"}, 'no evidence "north"'),
    ],
)
def test_bad_arguments_are_refused(lockdown, arguments, message):
    with pytest.raises(je.InputError, match=message):
        lockdown.effective_r(**arguments)


def test_cohorts_have_no_run_to_follow():
    model = je.SEIR(transmission=0.0, progression=1.0, recovery=1.0, relapse=je.Free(0.2))
    result = quiet_fit(model, je.Cohort("relapse", [4.0, 2.0, 3.0]))
    with pytest.raises(je.InputError, match="only cohorts"):
        result.effective_r()


def text_of(path):
    return " ".join(
        html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", path.read_text("utf-8"), flags=re.S)).split()
    )


def test_the_report_leads_with_it_and_not_with_r0(lockdown, tmp_path):
    path = je.write_report(lockdown, tmp_path)
    values = exact(DAYS, **lockdown.summary()["estimate"])
    text = text_of(path)
    assert text.index(f"Highest effective R {values.max():.3g} on 2024-01-01") < text.index("Log-likelihood")
    assert f"Latest effective R {values[-1]:.3g} on 2024-03-25" in text
    assert "lies above 1 from 2024-01-01 to " in text and "later from 2024-01-31 12:00" in text
    assert "at the start" not in text
    page = path.read_text("utf-8")
    assert page.index("<img") < page.index("<h2>Findings")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_each_outbreak_has_its_own_overrides_start_time_and_break(tmp_path):
    def steps(at):
        return je.Piecewise([at], [1.0, later])

    later = je.Free(0.9, name="later")
    start = je.Initial(population=PEOPLE, I=20.0)
    north = je.Surveillance(start, cases(WEEKS[:-1], beta=0.45, later=0.7), name="north")
    south = je.Surveillance(
        start,
        cases(WEEKS[:-1], beta=0.45, later=0.7, recovery=0.3, first=-9.0, at=24.4),
        start_time=je.Free(-5.0, lower=-np.inf, name="first"),
        overrides={"recovery": je.Free(0.28, name="recovery"), "forcing": steps(je.Free(23.0, name="at"))},
        name="south",
    )
    east = je.Surveillance(
        start, cases(WEEKS[:-1], beta=0.45, later=1.0), overrides={"forcing": 1.0}, name="east"
    )
    result = quiet_fit(SIR(je.Free(0.4), 0.25, forcing=steps(BREAK)), north, south, east, tolerance=1e-6)
    assert result.converged
    assert_agrees(result.effective_r(), result, lambda p: exact(DAYS, p["beta"], p["later"]))
    assert_agrees(result.effective_r(within="south"), result, lambda p: exact(DAYS, **p))
    times = np.array([50.3, 0.0, 2.25, 2.25])
    assert_agrees(result.effective_r(times, within=-2), result, lambda p: exact(times, **p))
    with pytest.raises(je.InputError, match="followed from its first data"):
        result.effective_r(-1, within="south")
    text = text_of(je.write_report(result, tmp_path))
    assert all(each in text for each in ("effective R in north", "effective R in south", "R0 in east"))


class Waning(je.AbstractModel):
    """Susceptibility reads the time in S, which is the time since the start for all who are there."""

    beta: object
    fading: object

    def flows(self):
        return {
            "infection": je.Infection(
                "S", "I", by="I", transmission=self.beta / PEOPLE, susceptibility=self.fading
            ),
            "recovery": je.Transition("I", "R", 0.25),
        }


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_ages_of_the_susceptible_count():
    model = Waning(je.Free(0.4), je.Piecewise([BREAK], [1.0, je.Free(0.9, name="later")]))
    seen = je.Surveillance(je.Initial(population=PEOPLE, I=20.0), cases(beta=0.45, later=0.7))
    result = quiet_fit(model, seen, tolerance=1e-6)
    assert_agrees(result.effective_r(), result, lambda p: exact(DAYS, **p), rtol=5e-3)
