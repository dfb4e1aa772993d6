"""What counts mean: gaps, ranges, totals, duplicates, running totals and intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import jaxepi as je

pytestmark = pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning")


def days(times):
    return times.astype("datetime64[D]").astype(str).tolist()


def warns(text):
    return pytest.warns(je.JaxepiWarning, match=text)


def test_gaps_are_missing_unless_said_to_be_zero(file):
    path = file("day,cases\n0,3\n1,\n2,NA\n3,X\n4,-\n6,-99\n7,2\n")
    assert_array_equal(je.read_counts(path, missing=-99).lower[:, 0], [3, nan, nan, nan, nan, nan, nan, 2])
    table = je.read_counts(path, missing=[-99], gaps="zero")
    assert_array_equal(table.lower[:, 0], [3, 0, nan, nan, 0, 0, nan, 2])
    assert (table.groups, table.start.tolist(), table.end[-1]) == (None, list(range(8)), 8)


@pytest.mark.parametrize(
    ("cell", "bounds"),
    [
        ("<5", (0, 4)),
        ("≤ 5", (0, 5)),
        (">100", (101, np.inf)),
        ("1–4", (1, 4)),
        ("12*", (12, 12)),
        ("7¹", (7, 7)),
    ],
)
def test_counts_known_as_a_range(file, cell, bounds):
    table = je.read_counts(file(f"day,cases\n0,3\n1,{cell}\n"))
    assert (table.lower[1, 0], table.upper[1, 0]) == bounds


def test_negative_and_fractional_counts_are_remarked(file):
    with warns("below zero 1 time, first by 2 at 1"):
        assert_array_equal(je.read_counts(file("day,cases\n0,3\n1,-2\n")).lower[:, 0], [3, nan])
    with warns("2.5 are not whole"):
        assert je.read_counts(file("day;cases\n0;3\n1;2,5\n")).lower[1, 0] == 2.5


def test_ages_are_summed_into_bands_and_ranges_add_up(file):
    path = file("day,age,cases\n0,0-4,<5\n0,5-14,<5\n0,15+,9\n1,0-4,6\n1,15+,1\n0,Unknown,2\n1,,3\n")
    with warns('left out 5 cases with no known group|left out 6 cases in "0-4"') as caught:
        table = je.read_counts(path, groups=["15+", "00-14"])
    assert (table.groups, len(caught)) == (("15+", "00-14"), 2)
    assert_array_equal(table.lower, [[9, 0], [1, nan]])
    assert_array_equal(table.upper, [[9, 8], [1, nan]])


def test_overlapping_bands_count_each_age_once(file):
    path = file("day,AGE 0-24,AGE 25-49,AGE 25-64,AGE 50-64,AGE 65+\n0,1,10,110,100,7\n1,2,20,50,30,9\n")
    assert je.read_counts(path, groups=[0, 50]).lower.tolist() == [[11, 107], [22, 39]]
    assert je.read_counts(path, groups=["0-64"]).lower.tolist() == [[111], [52]]


def test_a_dict_joins_groups(file):
    path = file("day,north,south,east\n0,1,20,300\n1,2,30,200\n")
    table = je.read_counts(path, groups={"rest": ["South", "east"], "top": "north"})
    assert (table.groups, table.lower.tolist()) == (("rest", "top"), [[320, 1], [230, 2]])


@pytest.mark.parametrize("label", ["Total", "00+", "Utopia"])
def test_a_total_among_the_groups_is_left_out(file, label):
    path = file(f"day,a,{label},b\n0,120,151,31\n1,47,260,213\n")
    with warns("411 cases.*as a total"):
        assert je.read_counts(path).groups == ("a", "b")
    with warns("counts them twice"):
        je.read_counts(path, groups=["a", "b", label])
    assert je.read_counts(path, groups=[label]).lower.sum() == 411


def test_groups_that_add_up_by_chance_are_kept(file):
    assert je.read_counts(file("day,a,b,c\n0,100,200,300\n1,70,140,210\n2,9,18,27\n")).groups == (
        "a",
        "b",
        "c",
    )


def test_rows_without_a_date_are_counted_and_a_total_row_is_not(file):
    with warns("left out 5 to 9 cases with no date, first on line 3"):
        table = je.read_counts(file("date,cases\n2024-01-01,3\nunknown,5\n2024-01-02,4\n,<5\nTotal,12\n"))
    assert table.lower.tolist() == [[3], [4]]


def test_duplicates(file):
    path = file("day,cases\n0,3\n1,4\n1,5\n")
    with pytest.raises(je.InputError, match=r"line 4 repeats 1 from line 3.*duplicates="):
        je.read_counts(path)
    assert [je.read_counts(path, duplicates=how).lower[1, 0] for how in ("sum", "first", "last")] == [9, 4, 5]
    with warns("counted once"):
        assert je.read_counts(file("day,cases\n0,3\n1,4\n1,4\n")).lower.sum() == 7


def test_summing_over_a_total_is_remarked(file):
    with warns('"All" in the column "sex".*twice'):
        je.read_counts(file("day,sex,cases\n0,m,3\n0,f,4\n0,All,7\n"), duplicates="sum")


def test_running_totals_are_noticed_and_differenced(file):
    path = file("day,cases\n" + "".join(f"{day},{total}\n" for day, total in enumerate([1, 3, 3, 8, 20, 21])))
    with warns("cumulative=True"):
        je.read_counts(path)
    assert je.read_counts(path, cumulative=False).lower.sum() == 56
    assert je.read_counts(path, cumulative=True).lower[:, 0].tolist() == [1, 2, 0, 5, 12, 1]
    assert je.read_counts(path, cumulative=True, start=3).lower[:, 0].tolist() == [5, 12, 1]


def test_running_totals_on_uneven_dates(file):
    path = file("date,cases\n1 May 2014,10\n4 May 2014,14\n6 May 2014,\n9 May 2014,25\n10 May 2014,23\n")
    with warns("left out 10 cases in first totals|total decreases 1 time, first by 2 at 2014-05-10"):
        new = je.read_counts(path, cumulative=True)
    assert days(new.start) == ["2014-05-02", "2014-05-05", "2014-05-10"]
    assert days(new.end) == ["2014-05-05", "2014-05-10", "2014-05-11"]
    assert_array_equal(new.lower[:, 0], [4, 11, nan])
    totals = je.read_counts(path, instants=True)
    assert days(totals.start) == days(totals.end) == [f"2014-05-{day:02}" for day in (1, 4, 6, 9, 10)]
    assert_array_equal(totals.lower[:, 0], [10, 14, nan, 25, 23])


def test_running_totals_with_ranges_and_gaps(file):
    table = je.read_counts(file("day,cases\n0,\n1,<5\n2,\n3,9\n"), cumulative=True, gaps="zero")
    assert (table.lower[[0, 1, 3], 0].tolist(), table.upper[[0, 1, 3], 0].tolist()) == ([0, 0, 5], [0, 4, 9])


def test_uneven_rows_need_an_interval(file):
    path = file("day,cases\n0,1\n3,2\n5,3\n")
    with pytest.raises(je.InputError, match=r"uneven.*interval="):
        je.read_counts(path)
    assert_array_equal(je.read_counts(path, interval=1).lower[:, 0], [1, nan, nan, 2, nan, 3])
    with warns("left out 1 case at 0"):
        table = je.read_counts(path, interval="next", marks="end")
    assert (table.start.tolist(), table.end.tolist(), table.lower.sum()) == ([0, 3], [3, 5], 5)


def test_dates_that_end_a_week(file):
    rows = "2024-01-06,1\n2024-01-13,2\n2024-01-27,3\n"
    table = je.read_counts(file("week_ending,cases\n" + rows), start="2024-01-13")
    assert (days(table.start), days(table.end)[-1]) == (
        ["2024-01-07", "2024-01-14", "2024-01-21"],
        "2024-01-28",
    )
    with warns("Saturdays.*marks="):
        je.read_counts(file("date,cases\n" + rows))


def test_start_and_end_take_in_their_own_periods(file):
    counts = pd.Series(np.arange(90) % 7, index=pd.date_range("2024-01-01", periods=90))
    table = je.read_counts(counts, start="2024-W02", end="Feb 2024")
    assert (days(table.start)[0], days(table.end)[-1]) == ("2024-01-08", "2024-03-01")
    with pytest.raises(je.InputError, match="run from 2024-01-01 to 2024-03-30"):
        je.read_counts(counts, start="2025")


def test_a_mistyped_year_is_remarked(file):
    rows = "".join(f"2024-01-0{day},{day % 2}\n" for day in range(1, 7))
    with warns("2042-01-07 is far"):
        je.read_counts(file(f"date,cases\n{rows}2042-01-07,0\n"))


def test_a_line_list_by_week_and_age(file):
    path = file("id,onset,age\n1,2024-01-06,0.5\n2,2024-01-07,14\n3,2024-01-22,15\n4,,30\n5,2024-01-08,NA\n")
    options = {"layout": "line_list", "groups": [0, 15, 60], "interval": "week"}
    with warns("left out 1 case with no (date|known group)") as caught:
        iso = je.read_counts(path, **options)
        mmwr = je.read_counts(path, weeks="mmwr", **options)
    assert len(caught) == 4
    assert (iso.groups, days(iso.start)[0]) == (("0-14", "15-59", "60+"), "2024-01-01")
    assert iso.lower.tolist() == [[2, 0, 0], [0, 0, 0], [0, 0, 0], [0, 1, 0]]
    assert (days(mmwr.start)[0], mmwr.lower[:, 0].tolist()) == ("2023-12-31", [1, 1, 0, 0])


def test_every_case_of_a_line_list_falls_in_its_band(file):
    path = file("day,age\n0,0\n0,0.5\n0,<1\n0,1-9\n0,5-9\n0,A10-A14\n")
    assert je.read_counts(path, layout="line_list", groups=[0, 1, 10]).lower.tolist() == [[3, 2, 1]]


@pytest.mark.parametrize("codes", [("1.1", "1.2"), ("01", "1"), ("A1", "Y1")])
def test_codes_are_not_joined_as_ages(file, codes):
    path = file(f"day,g,n\n0,{codes[0]},5\n0,{codes[1]},6\n")
    assert je.read_counts(path, group="g", groups=codes[:1]).lower.tolist() == [[5]]


def test_a_column_of_unknown_dates_is_counted(file):
    with warns("left out 16 cases with no date"):
        je.read_counts(file("age,2024-W01,2024-W02,Unknown\n0-4,1,2,3\n5+,4,9,13\n"))


def test_a_change_from_weekly_to_daily_rows_is_remarked(file):
    rows = "".join(f"2024-01-{day:02},{day % 2}\n" for day in (1, 8, 15, 22, 23, 24, 25, 26))
    with warns('from 2024-01-01 the rows are 7 days apart.*interval="next"'):
        je.read_counts(file("date,cases\n" + rows))


def test_where_takes_values_lists_and_bounds(file):
    path = file("day,id,age,cases\n0,01,5,1\n0,02,20,10\n0,03,70,100\n1,01,5,0\n1,02,20,0\n1,03,70,0\n")
    conditions = [{"ID": 1}, {"id": ["02", "03"]}, {"age": {"min": 5, "max": 20}}, {"id": {"not": "02"}}]
    found = [
        je.read_counts(path, value="cases", where=each, duplicates="sum").lower.sum() for each in conditions
    ]
    assert found == [1, 110, 11, 101]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,cases\n01/02/2024,1\n01/03/2024,2", {}, 'line 2.*"01/02/2024".*day_first='),
        ("date,cases\n13/01/2024,1\n01/14/2024,2", {}, '"01/14/2024" is not a date'),
        ("date,cases\n24-01-05,1\n24-01-06,2", {}, "year first.*date_format="),
        ("date,cases\n45292,1\n45293,2", {}, 'date_format="excel"'),
        ("date,cases\n2024-01-01,1\n2024-01-02,1\n3 Jnauary 2024,2", {}, 'line 4.*"3 Jnauary 2024"'),
        ("date,cases\n2024-01-01,1\n2024-W02,2", {}, "is a week, but"),
        ("week,cases\n202001,1\n202002,2", {}, "weeks="),
        ("time,cases\n202001,1\n202002,2", {}, "a week or a month"),
        ("week,cases\n2021-W52,1\n2021-W53,2", {}, '"2021-W53" is not a week'),
        ("week,cases\n2020.09,1\n2020.1,2", {"weeks": "iso"}, "lost a final 0"),
        ("week,cases\n51,1\n52,2\n1,3", {}, "within a year"),
        ("year,week,cases\n2020,1,1\n2020,2,2", {"time": "week"}, r'time=\["year", "week"\]'),
        ("season,cases\n2009-10,1\n2010-11,2", {}, "like a season"),
        (
            "week,cases\n2020-01,1\n2020-02,2",
            {"weeks": "iso", "start": "2020-02"},
            "start=.*a week or a month",
        ),
        ("day,m,f,m,f\n0,1,2,3,4\n1,1,2,3,4", {}, "same name"),
        ("day,cases\n0,1.204\n1,2", {}, '"1.204".*decimal='),
        ("day;cases\n0;1,5\n1;2.5", {}, "decimal"),
        ("day,cases\n0,12 34\n1,2\n2,3", {}, '"12 34" is not a number'),
        ("day,cases\n0,1,200\n1,2", {}, "line 2 has more cells"),
        ("day,cases,note\n0,1,200,\n1,2,", {"value": "cases"}, "line 2 has more cells"),
        ('day,cases\n0,"1\n1,2\n2,3', {}, "line 2: a quotation mark"),
        ("day,cases\n0,1", {"value": "case"}, 'value: no column "case" .did you mean "cases"'),
        ("day,n,n\n0,1,2", {"value": "n"}, '2 columns "n"'),
        ("day,age,sex\n0,1,m\n1,40,f", {}, 'value=.*layout="line_list"'),
        ("day,g,cases\n0,north,1", {"where": {"g": "nort"}}, 'did you mean "north"'),
        ("day,0-9,10+\n0,1,2\n1,1,1", {"groups": [0, 5]}, 'would split "0-9"'),
        ("day,0-4,5-9\n0,1,2\n1,1,1", {"groups": ["0-19"]}, "needs age 10"),
        ("day,cases\n0,1\n1,2", {"interval": "week"}, "needs dates"),
        ("day,cases\n0,1\n7,2\n13,1\n21,3", {"interval": 7}, "closer than interval="),
        ("day,cases\n0,1\n1,2", {"gaps": "none"}, "gaps='none'"),
    ],
)
def test_doubt_is_refused_with_the_cause_and_the_cure(file, text, options, message):
    with pytest.raises(je.InputError, match=message):
        je.read_counts(file(text), **options)


def test_rows_that_are_not_wanted_still_tell_the_order_of_day_and_month(file):
    path = file("date,g,cases\n01/02/2024,a,1\n02/02/2024,a,2\n13/02/2024,b,3\n")
    assert days(je.read_counts(path, where={"g": "a"}).start) == ["2024-02-01", "2024-02-02"]


@pytest.mark.parametrize(
    ("text", "options", "first"),
    [
        ("date,n\n45292,1\n45293,2", {"date_format": "excel"}, "2024-01-01"),
        ("date,n\n24-01-05,1\n24-01-06,2", {"date_format": "%y-%m-%d"}, "2024-01-05"),
        ("date,n\nDec-19,1\nJan-20,2", {}, "2019-12-01"),
        ("week,n\n2020.09,1\n2020.10,2", {"weeks": "iso"}, "2020-02-24"),
        ("year,month,n\n2020,März,1\n2020,April,2", {}, "2020-03-01"),
        ("year,quarter,n\n2020,3,1\n2020,4,2", {"time": ["year", "quarter"]}, "2020-07-01"),
        ("2024-01-01,1\n2024-01-02,2", {}, "2024-01-01"),
        ("sep=;\ndate;n\n2024-01-01;1\ndate;n\n2024-01-02;2", {}, "2024-01-01"),
        ('"date","n"\n"1","2024-01-01",1\n"2","2024-01-02",2', {}, "2024-01-01"),
        ("place,X1.22.20,X1.23.20\nItaly,1,2", {}, "2020-01-22"),
    ],
)
def test_rarer_forms(file, text, options, first):
    table = je.read_counts(file(text), **options)
    assert (days(table.start)[0], table.lower.tolist()) == (first, [[1], [2]])
