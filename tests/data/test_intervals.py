"""Short rows summed to longer intervals, rows with their own ends, and rows with no times."""

import numpy as np
import pandas as pd
import pytest
from numpy import inf, nan
from numpy.testing import assert_array_equal

import jaxepi as je

pytestmark = pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning")
DAYS = pd.date_range("2019-12-18", "2022-01-12", name="date")
DAILY = pd.Series(np.random.default_rng(0).poisson(4, len(DAYS)), DAYS, name="cases")


def days(times):
    return times.astype("datetime64[D]").astype(str).tolist()


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize(
    ("options", "period"),
    [
        ({"interval": "week"}, "W-SUN"),
        ({"interval": "week", "weeks": "mmwr"}, "W-SAT"),
        ({"interval": "month"}, "M"),
        ({"interval": "quarter"}, "Q"),
        ({"interval": "year"}, "Y"),
    ],
)
def test_days_are_summed_as_pandas_sums_them(file, options, period, cumulative):
    path = file((DAILY.cumsum() if cumulative else DAILY).to_csv())
    table = je.read_counts(path, cumulative=cumulative, **options)
    sums = DAILY.groupby(DAYS.to_period(period)).sum()
    assert days(table.start) == days(sums.index.start_time.values)
    assert_array_equal(table.lower[:, 0], sums)
    assert_array_equal(table.upper[:, 0], [inf, *sums.iloc[1:-1], inf])


def test_an_interval_that_lacks_a_part_is_a_range_or_missing(rows):
    path = rows("day,n|1,3|2,NA|3,<5|4,2|5,NA|6,NA|7,4|8,-1")
    table = je.read_counts(path, interval=2)
    assert table.start.tolist() == [1, 3, 5, 7]
    assert_array_equal([table.lower[:, 0], table.upper[:, 0]], [[3, 2, nan, 3], [inf, 6, nan, 3]])


def test_weeks_are_summed_to_fortnights_but_only_bounded_in_months(rows):
    path = rows("week,n|" + "|".join(f"2024-W{week:02},{week % 4}" for week in range(1, 9)))
    assert je.read_counts(path, interval="2 weeks").lower[:, 0].tolist() == [3, 3, 3, 3]
    with pytest.warns(je.JaxepiWarning, match="left out 1 case from the lower bounds"):
        table = je.read_counts(path, interval="month")
    assert (table.lower[:, 0].tolist(), table.upper[:, 0].tolist()) == ([6, 5], [7, inf])


def test_a_total_that_is_missing_within_a_week_loses_nothing():
    totals = DAILY["2020-01-06":"2020-01-19"].cumsum().astype(float)
    table = je.read_counts(totals.mask(totals.index.day == 9), cumulative=True, interval="week")
    assert_array_equal(table.upper[:, 0], np.diff(totals.iloc[[6, 13]], prepend=0))


def test_rows_as_long_as_the_interval_are_not_summed(rows):
    assert je.read_counts(rows("month,n|2020-01,4|2020-04,2"), interval="quarter").upper.tolist() == [
        [4],
        [2],
    ]


def test_totals_that_begin_again_each_year(rows):
    weeks = [(2020, week) for week in range(1, 54)] + [(2021, week) for week in range(1, 9)]
    counts = pd.Series(DAILY.values[: len(weeks)], pd.MultiIndex.from_tuples(weeks, names=["year", "week"]))
    totals = counts.groupby("year").cumsum().rename("n").reset_index()
    assert_array_equal(je.read_counts(totals, cumulative="yearly", weeks="iso").upper[:, 0], counts)
    table = je.read_counts(totals.drop(52), cumulative="yearly", weeks="iso")
    assert (table.lower[52, 0], table.upper[52, 0]) == (counts[2021, 1], inf)


@pytest.mark.parametrize(
    "text",
    [
        "from,to,n|2024-01-01,2024-01-03,5|2024-01-04,2024-01-07,2|2024-01-08,2024-01-14,9",
        "start,end,n|2024-01-08,2024-01-15,9|2024-01-01,2024-01-04,5|2024-01-04,2024-01-08,2",
        "week_start;week_end;n|1.1.2024;3.1.2024;5|4.1.2024;7.1.2024;2|8.1.2024;14.1.2024;9",
    ],
)
def test_columns_of_start_and_end(rows, text):
    table = je.read_counts(rows(text))
    assert (days(table.end), table.lower[:, 0].tolist()) == (
        ["2024-01-04", "2024-01-08", "2024-01-15"],
        [5, 2, 9],
    )
    assert je.read_counts(rows(text), interval="week").upper[:, 0].tolist() == [7, 9]


def test_plain_times_may_have_ends_too(rows):
    table = je.read_counts(rows("first,last,n|0,6,1|7,13,2|21,27,4"), time=["first", "last"])
    assert table.end.tolist() == [7, 14, 21, 28]
    assert_array_equal(table.lower[:, 0], [1, 2, nan, 4])
    survey = je.read_measurements(rows("a,b,x|0,10,0.5|10,14,0.7"), time=["a", "b"], value="x")
    assert survey.value.start.tolist() == [5, 12]
    with pytest.raises(je.InputError, match="line 3: the interval is empty, or overlaps"):
        je.read_counts(rows("a,b,n|0,7,1|5,12,2"), time=["a", "b"])


def test_a_table_without_times(rows):
    path = rows("3\t1|8\t4|5\t9")
    table = je.read_counts(path, header=0, value=[1, 2], interval=7)
    assert (table.start.tolist(), table.lower.tolist()) == ([0, 7, 14], [[3, 1], [8, 4], [5, 9]])
    assert je.read_counts(rows("2\t1|6\t4|15\t9"), header=0, interval=7).lower.sum(0).tolist() == [23, 14]
    table = je.read_counts(rows("cases|3|3|1"), interval="month", start="2024-01")
    assert (days(table.start)[-1], table.lower[:, 0].tolist()) == ("2024-03-01", [3, 3, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cases|3||5|2", "may be a missing count"),
        ("cases,deaths|-,-|3,0|5,1|2,0", "or a row of units"),
        ("since,cases|0,3|14,5|21,2", "name the one to use with time="),
    ],
)
def test_times_are_not_made_up_where_that_may_shift_them(rows, text, message):
    with pytest.raises(je.InputError, match=message):
        je.read_counts(rows(text), value="cases", interval=7)


def test_sundays_from_pandas_are_doubted_by_counts_too():
    with pytest.warns(je.JaxepiWarning, match="Sundays"):
        je.Counts("onset", DAILY.resample("W").sum())


@pytest.mark.parametrize(
    "weeks",
    [
        "2019,50|2019,51|2019,52|2019,1|2020,2|2020,3",
        "2019,1|2019,50|2019,51|2019,52",
        "2019,1|2019,2|2019,51|2019,52|2019,1|2020,2",
        "2021,50|2021,51|2022,52|2022,1|2022,2",
    ],
)
def test_a_week_under_the_wrong_year_is_noticed(rows, weeks):
    path = rows("year,week,n|" + weeks.replace("|", ",3|") + ",3")
    with pytest.warns(je.JaxepiWarning, match="neighbours|far from") as caught:
        je.read_counts(path, weeks="iso", duplicates="sum")
    assert "lies a year from its neighbours" in str(caught[0].message)


def test_a_sum_does_not_hide_a_fall_or_a_repeated_total(rows):
    with pytest.warns(je.JaxepiWarning, match="total decreases 1 time, first at 2024-01-03 and by 15"):
        path = rows("date,n|2024-01-01,10|2024-01-02,20|2024-01-03,5|2024-01-04,25")
        je.read_counts(path, cumulative=True, interval="2 days")
    repeated = pd.Series(np.repeat([70, 93, 151, 120], 7), pd.date_range("2024-01-01", periods=28))
    with pytest.warns(je.JaxepiWarning, match="stands for seven days"):
        je.read_counts(repeated, interval="week")


def test_labels_are_groups_in_a_table_without_times(rows):
    table = je.read_counts(rows("age,cases|0-14,3|15+,5|0-14,6|15+,8"), interval=7)
    assert (table.groups, table.lower.tolist()) == (("0-14", "15+"), [[3, 5], [6, 8]])


def test_fortnights_are_not_taken_for_weeks(rows):
    with pytest.raises(je.InputError, match="number fortnights"):
        je.read_counts(rows("year,biweek,n|1950,1,3|1950,2,5"), weeks="iso")


def test_surveys_may_overlap(rows):
    path = rows("from,to,x|2024-05-01,2024-05-14,2|2024-05-08,2024-05-21,3")
    assert days(je.read_measurements(path, time=["from", "to"], value="x").value.start) == [
        "2024-05-08",
        "2024-05-15",
    ]
