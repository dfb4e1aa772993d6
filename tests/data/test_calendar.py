import datetime

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.data.calendar import from_clock, parse_date, to_clock


@pytest.mark.parametrize(
    "text",
    [
        *("2013-12-02", "2013/12/2", "20131202", "2013-12-02T10:30:00+01:00", "2013年12月2日"),
        *("2 Dec 2013", "Monday, December 2nd, 2013", "2. Dezember 2013", "2 décembre 2013", "02DEC2013"),
        *("2013-W49", "2013w49", "2013-W49-1", "KW 49 2013"),
        datetime.date(2013, 12, 2),
        pd.Timestamp("2013-12-02", tz="Asia/Tokyo"),
        np.datetime64("2013-12-02"),
    ],
)
def test_one_day_in_many_spellings(text):
    assert parse_date(text) == np.datetime64("2013-12-02")


@pytest.mark.parametrize(
    ("text", "options", "day"),
    [
        ("2020-03", {"weeks": "iso"}, "2020-03-01"),
        ("2020-Q3", {}, "2020-07-01"),
        (1980, {}, "1980-01-01"),
        ("2020-W53", {}, "2020-12-28"),
        ("2014 week 53", {"weeks": "mmwr"}, "2014-12-28"),
        ("1/2/2024", {"day_first": False}, "2024-01-02"),
    ],
)
def test_periods_start_on_their_first_day(text, options, day):
    assert parse_date(text, **options) == np.datetime64(day)


@pytest.mark.parametrize("text", ["1/2/2024", "2023-02-29", "week 3 2020", "tomorrow", "12", None, pd.NaT])
def test_doubtful_dates_are_refused_under_the_options_name(text):
    with pytest.raises(je.InputError, match=r"^origin: "):
        parse_date(text, option="origin")


@pytest.mark.parametrize(
    ("unit", "time"),
    [("day", 1461), ("week", 1461 / 7), ("month", 48), ("year", 4), (datetime.timedelta(hours=12), 2922)],
)
def test_the_clock_runs_both_ways(unit, time):
    dates = np.array([["2020-01-01", "2024-01-01"]], "datetime64[D]")
    np.testing.assert_allclose(to_clock(dates, "2020", unit), [[0, time]])
    np.testing.assert_array_equal(from_clock([[0, time]], "2020", unit), dates)


def test_numbers_are_already_on_the_clock():
    assert to_clock([2.5, "2020-01-11"], "2020-01-01").tolist() == [2.5, 10]
    assert to_clock(np.arange(2), None).tolist() == [0, 1]
    with pytest.raises(je.InputError, match="origin="):
        to_clock("2020-01-11", None)
