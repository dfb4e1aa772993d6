"""The sentences on where a fit misses, for counts with a known flaw."""

import gallery
import numpy as np
import xarray as xr

from jaxepi.report.misfit import departures


def told(factors):
    """For two flat series of 1,000 a week with noise of 10%, whose counts are off by `factors`."""
    like = gallery.wave(["young", "old"]).rename(interval="time")
    expected = xr.full_like(like, 1000.0)
    observed = expected * factors
    data = xr.Dataset({"expected": expected, "lower": 0.8 * expected, "observed": observed})
    return departures({"onset": data}, {"onset": (observed - expected) / 100})


def scatter():
    return 1 + 0.01 * (-1.0) ** np.arange(24)[:, None] * np.ones(2)


def test_a_dip_in_all_groups_is_dated_and_sized_without_the_missing_count():
    factors = scatter()
    factors[7:10], factors[8, 0] = 0.6, np.nan
    assert told(factors) == [
        "From 2023-12-25 to 2024-01-14, the counts of onset in all groups lie 40% below the model "
        "(3,000 against 5,000)."
    ]


def test_a_missed_peak_is_put_down_to_its_group():
    factors = scatter()
    factors[12:15, 1] = 1.3, 1.6, 1.3
    stretch, peak = told(factors)
    assert "onset in old lie 40% above" in stretch
    assert peak == "The model's peak is 38% below the highest count of onset in old (1,000 against 1,600)."


def test_scatter_and_a_lone_spike_are_no_pattern():
    factors = scatter()
    factors[12, 1] = 2
    assert told(factors) == []


def test_measurements_that_may_be_negative_are_compared_by_their_means():
    like = gallery.wave(["young"]).rename(interval="time")
    expected = xr.full_like(like, -0.5)
    observed = expected + 0.01 * (-1.0) ** np.arange(24)[:, None]
    observed[7:10] = -0.75
    data = xr.Dataset({"expected": expected, "lower": expected - 0.2, "observed": observed})
    assert departures({"load": data}, {"load": (observed - expected) / 0.1}) == [
        "From 2023-12-25 to 2024-01-14, the values of load lie below the model "
        "(on average −0.75 against −0.5)."
    ]


def test_a_stretch_of_instants_ends_on_the_last_of_them():
    days = {"time": np.datetime64("2024-01-01", "ns") + np.arange(4) * np.timedelta64(7, "D"), "group": ["a"]}
    expected = xr.DataArray(np.full((4, 1), 10.0), days)
    data = xr.Dataset({"expected": expected, "lower": expected - 5, "observed": expected + 6})
    (sentence,) = departures({"I": data}, {"I": expected / 5})
    assert sentence.startswith("From 2024-01-01 to 2024-01-22,")
