import numpy as np
import pandas as pd
import pytest
from outbreaks import onsets
from scipy import stats

import jaxepi as je
from jaxepi.data.table import as_table
from jaxepi.profiles.clock import Clock
from jaxepi.uncertainty.scenario import continued

UNTIL, WEEKS = "2024-06-10", 7.0 * np.arange(24)


@pytest.fixture(scope="module")
def early(fit_counts, counts):
    """A fit to the first seven weeks."""
    return fit_counts(np.where(np.arange(20)[:, None] < 7, counts, np.nan))


@pytest.fixture(scope="module")
def usual(early):
    return early.forecast(UNTIL, draws=200)


def means(values, **changes):
    return values["reporting"] * onsets(
        WEEKS, susceptibility=values["transmission.susceptibility"], **changes
    )


def test_a_forecast_continues_the_fitted_epidemic_and_holds_what_came(early, usual, counts):
    data = usual["onset"]
    assert data["interval_end"][-1] == np.datetime64(UNTIL) and data["members"].shape == (200, 23, 2)
    np.testing.assert_allclose(data["expected"], means(early.summary()["estimate"]), rtol=1e-3)
    later = data.isel(time=slice(7, 20))
    assert ((later["lower"] <= counts[7:]) & (counts[7:] <= later["upper"])).mean() > 0.85
    noise = early.fitted()["onset"].isel(time=slice(7, 20))
    assert (later["upper"] - later["lower"]).sum() > 1.2 * (noise["upper"] - noise["lower"]).sum()
    assert len(usual.plot().axes) >= 2 and len(usual.to_pandas()) == 46


def test_draws_spread_the_fitted_counts_as_the_information_says(usual):
    # Two free parameters: the Pearson distance from the fit is chi-squared with two degrees of freedom.
    data = usual["onset"].isel(time=slice(7))
    distances = ((data["members"] - data["expected"]) ** 2 / data["expected"]).sum(["time", "group"])
    assert stats.kstest(distances, stats.chi2(2).cdf).pvalue > 0.01


def test_with_known_parameters_the_band_is_that_of_the_noise(early):
    values = {"transmission.susceptibility": 0.05, "reporting": 0.1}
    data = early.forecast(UNTIL, source=pd.DataFrame([values] * 4), level=0.8)["onset"]
    for end, share in ("lower", 0.1), ("upper", 0.9):
        np.testing.assert_allclose(data[end], stats.poisson.ppf(share, means(values)), atol=2)


def test_a_what_if_equals_the_changed_epidemic_and_pairs_with_the_usual_one(early, usual):
    closed = early.forecast(
        UNTIL,
        forcing=je.Piecewise(["2024-02-21"], [1, 0.6]),
        overrides={"transmission.susceptibility": lambda value: 1.1 * value},
        draws=200,
    )
    values = early.summary()["estimate"]
    expected = means(values, forcing=lambda t: 1.1 * (0.6 if t >= 51 else 1))
    np.testing.assert_allclose(closed["onset"]["expected"], expected, rtol=2e-3)
    averted = usual.totals("2024-02-19", minus=closed).loc["onset", "all"]
    assert averted["estimate"] == pytest.approx((means(values) - expected)[7:].sum(), rel=2e-3)
    assert averted["lower"] < averted["estimate"] < averted["upper"]
    with pytest.raises(je.InputError, match="same until, draws and key"):
        usual.totals(minus=early.forecast(UNTIL, draws=200, key=1))


def test_a_function_may_scale_contacts_as_a_whole(early):
    whole = early.forecast(UNTIL, overrides={"transmission": lambda contacts: 0.9 * contacts}, draws=20)
    part = early.forecast(UNTIL, overrides={"transmission.susceptibility": lambda each: 0.9 * each}, draws=20)
    np.testing.assert_allclose(whole["onset"]["expected"], part["onset"]["expected"], rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"until": 28}, "not a length of time"),
        ({"until": [200, 300]}, "one date"),
        ({"until": 1e9}, "limit"),
        ({"overrides": {"recovry": 1.0}}, 'did you mean "recovery"'),
        ({"overrides": {"recovery": -1.0}}, "recovery"),
        ({"forcing": [1.0, 1.0, 1.0]}, "forcing"),
        ({"forcing": -1.0}, "-1"),
        ({"draws": 1}, "draws"),
    ],
)
def test_bad_requests_are_named(early, arguments, message):
    with pytest.raises(je.InputError, match=message):
        early.forecast(**arguments)


@pytest.mark.parametrize(
    ("index", "instants", "until", "added"),
    [
        (
            pd.date_range("2023-11-01", periods=3, freq="MS"),
            False,
            "2024-03-15",
            ["2024-02-01", "2024-03-01"],
        ),
        (pd.date_range("2023-11-30", periods=3, freq="ME"), True, "2024-03-15", ["2024-02-29", "2024-03-31"]),
        (
            pd.date_range("2021-01-01", periods=3, freq="YS"),
            False,
            "2025-06-01",
            ["2024-01-01", "2025-01-01"],
        ),
        (
            pd.date_range("2024-07-01", periods=2, freq="MS"),
            False,
            "2024-10-15",
            ["2024-09-01", "2024-10-01"],
        ),
    ],
)
def test_calendar_tables_go_on_by_the_calendar(index, instants, until, added):
    table = as_table(pd.Series(1.0, index), instants=instants, interval=None if len(index) > 2 else "month")
    longer = continued(table, until, Clock(table.start[0]))
    assert longer.start[len(index) :].astype("M8[D]").astype(str).tolist() == added
