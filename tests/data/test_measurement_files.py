"""Surveys and measurements are read as they are meant, or refused with the line and a cure that works."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxepi as je

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan
POSITIVES = {"time": "date", "positive": "pos", "tested": "n"}
VALUES = {"time": "date", "value": "v"}
SD = VALUES | {"sd": "se"}
ENDS = VALUES | {"lower": "lo", "upper": "hi"}
AGES = "date,age,pos,n\n2024-01-01,15+,30,100\n2024-01-01,0-4,<5,50\n2024-01-01,5-14,7,70\n"


def read(text, **options):
    return je.read_measurements(io.StringIO(text), **options)


def same(table, lower, upper=None):
    np.testing.assert_allclose(table.lower.ravel(), lower, rtol=1e-5)
    np.testing.assert_allclose(table.upper.ravel(), lower if upper is None else upper, rtol=1e-5)


def days(times):
    return np.datetime_as_string(times, "D").tolist()


def test_merged_bands_sum_positives_and_tested_of_the_rows_that_have_both():
    more = "2024-02-01,0-4,9,\n2024-02-01,5-14,8,60\n2024-02-01,15+,NA,90\n"
    with pytest.warns(
        je.JaxepiWarning, match="left out 1 value with no exact number tested, first on line 5"
    ):
        found = read(AGES + more, **POSITIVES, group="age", groups=[0, 15])
    assert found.positive.groups == found.tested.groups == ("0-14", "15+")
    same(found.positive, [7, 30, 8, NAN], [11, 30, 8, NAN])
    same(found.tested, [120, 100, 60, NAN])
    assert '"0-14" lacks a part 1 time, and then sums the others' in found.notes


def test_a_total_is_not_a_group():
    with pytest.warns(je.JaxepiWarning, match=r'left out "All ages" \(40 positives\)'):
        found = read(AGES + "2024-01-01,All ages,40,220\n", **POSITIVES, group="age")
    assert found.tested.groups == ("0-4", "5-14", "15+")


def test_a_column_per_group():
    text = "date,n_b,a,b,n_a\n2024-01-08,40,3,4,30\nTotal,60,4,6,40\n2024-01-01,20,1,2,10\n"
    options = {"time": "date", "positive": ["a", "b"], "tested": ["n_a", "n_b"]}
    found = read(text, **options)
    same(found.positive, [1, 2, 3, 4])
    same(found.tested, [10, 20, 30, 40])
    same(read(text, **options, groups={"all": ["a", "b"]}, start="2024-01-02").tested, [70])
    with pytest.raises(je.InputError, match="share their number tested"):
        read(text, **options | {"tested": ["n_a", "n_a"]}, groups={"all": ["a", "b"]})


def test_one_survey_of_percentages_needs_no_column_of_times():
    text = "age;v;n\n0-14;12,5 %;80\n15+;33,3 %;300\n"
    found = read(text, at="2024-03-01", group="age", value="v", tested="n")
    same(found.positive, [10, 100])
    assert days(found.positive.start) == days(found.positive.end) == ["2024-03-01"]


def test_a_workbook_holds_a_percentage_as_a_share(tmp_path):
    book = openpyxl.Workbook()
    for row in ["date", "v (%)"], ["2024-01-01", 0.01234], ["2024-01-08", 2.5]:
        book.active.append(row)
    book.active["B2"].number_format, book.active["B3"].number_format = "0.0%", '0.0"%"'
    book.save(tmp_path / "a.xlsx")
    found = je.read_measurements(tmp_path / "a.xlsx", time="date", value="v (%)", percent=True)
    same(found.value, [0.01234, 0.025])


def test_errors_on_both_scales():
    found = read("date,v,se\n2024-01-01,4,1\n", **SD, percent=True)
    same(found.sd, [0.01])
    same(found.log_sd, [0.25])
    # A 95% interval is 3.919928 standard errors wide, and one of 90% is 3.289707.
    found = read("date,v,lo,hi\n2024-01-01,2,1,4\n", **ENDS)
    same(found.sd, [3 / 3.919928])
    same(found.log_sd, [1.386294 / 3.919928])
    same(
        read("date,v,ci\n2024-01-01,2,1-4\n", **VALUES, lower="ci", upper="ci", level=0.9).sd, [3 / 3.289707]
    )


def test_a_negative_estimate_has_no_error_of_its_logarithm():
    found = read("date,v,se\n2024-01-01,−0.5,1\n2024-01-02,,\n", **SD)
    same(found.value, [-0.5, NAN])
    with pytest.raises(je.InputError, match=r"-0\.5 at 2024-01-01 .* no logarithm; use sd"):
        _ = found.log_sd
    with pytest.raises(je.InputError, match='there is no "tested": the reading has "value", "sd"'):
        _ = found.tested


def test_wastewater():
    text = "date;v\n2024-01-08;1,5E+16\n2024-01-01;<50\n2024-01-01;<50\n2024-01-08;ND\n2024-01-09;>2,5\n"
    found = read(text, **VALUES, duplicates="replicates", below={"nd": 20}).value
    assert days(found.start) == ["2024-01-01"] * 2 + ["2024-01-08"] * 2 + ["2024-01-09"]
    same(found, [-np.inf, -np.inf, 1.5e16, -np.inf, 2.5], [50, 50, 1.5e16, 20, np.inf])


def test_replicates_keep_their_own_errors():
    frame = pd.DataFrame({"date": [3, 1, 3, 3], "site": list("aaba"), "v": [1, 2, 3, 4], "se": [5, 6, 7, 8]})
    found = je.read_measurements(frame, **SD, group="site", duplicates="replicates")
    same(found.value, [2, NAN, 1, 3, 4, NAN])
    same(found.sd, [6, NAN, 5, 7, 8, NAN])


@pytest.mark.parametrize(
    ("name", "cell", "options"),
    [
        ("date", "2024-W02", {}),
        ("week_ending", "2024-01-14", {}),
        ("date", "2024-01-14", {"interval": "week", "marks": "end"}),
    ],
)
def test_a_week_is_its_middle_for_a_prevalence_and_an_interval_for_counts(name, cell, options):
    text = f"{name},v\n{cell},3\n"
    instant = read(text, time=name, value="v", **options).value
    week = read(text, time=name, value="v", instants=False, **options).value
    assert days(instant.start) == days(instant.end) == ["2024-01-11"]
    assert days(week.start) + days(week.end) == ["2024-01-08", "2024-01-15"]
    with pytest.raises(je.InputError, match="instants=False"):
        je.Counts("onset", instant, noise=je.Gaussian(1.0))
    with pytest.raises(je.InputError, match="instants=True"):
        je.Prevalence("I", week, noise=je.Gaussian(1.0))


@pytest.mark.parametrize(
    ("text", "options", "message", "cure"),
    [
        ("pos,n\n@,12,10", POSITIVES, 'line 2, column "pos": "12" is more positives than.*Poisson', None),
        (
            "pos,n\n@,0.5,10",
            POSITIVES,
            "no whole number.*value=",
            {"positive": None, "value": "pos", "percent": False},
        ),
        ("pos,n\n@,-99,10\n@,1,10", POSITIVES | {"duplicates": "sum"}, "below 0", {"missing": [-99]}),
        ("pos,n\n@,1,10\n@,2,10", POSITIVES, 'line 3 repeats.*"sum"', {"duplicates": "sum"}),
        ("v,n\n@,0.5,10", VALUES | {"tested": "n"}, "may hold percentages", {"percent": False}),
        ("v,n\n@,5,10", VALUES | {"tested": "n", "percent": False}, "more positives", {"percent": True}),
        ("v,se\n@,0,0", SD, r'line 2, column "se": "0" is no error.*Binomial\(tested\)', None),
        ("v,lo,hi\n@,0,0,0", ENDS, r"line 2.*an error of 0.*Binomial\(tested\)", None),
        ("v,lo,hi\n@,2,3,1", ENDS, "outside its interval", {"lower": "hi", "upper": "lo"}),
        ("v,se\n@,200,10%", SD | {"percent": True}, "in the values' units", None),
        ("v,se\n@,12%,1", SD, "other cells lack it", {"percent": True}),
        ("v\n@,12%", VALUES | {"percent": False}, "leave out percent=False", {"percent": None}),
        ("v %\n@,12", VALUES | {"value": "v %"}, "may hold percentages", {"percent": True}),
        ("v\n@,ND", VALUES, "limit of detection", {"below": {"ND": 50}}),
        ("v\n@,<LOD", VALUES, "limit of detection", {"below": {"<LOD": 50}}),
        ("v\n@,10⁵", VALUES, "power of ten", None),
        ("v\n@,1%\nsoon,2%", VALUES, 'line 3.*"soon"', None),
        ("site,v\n@,a,1\n@,b,2", VALUES, 'with another "site"', {"group": "site"}),
        ("v\n@,1\n@,1", VALUES, "replicates", {"duplicates": "replicates"}),
        ("v\n@,1", VALUES | {"duplicates": "sum"}, "never summed", {"duplicates": "replicates"}),
        (
            "age,v\n@,0-4,1\n@,5+,2",
            VALUES | {"group": "age", "groups": [0]},
            '"0-4", "5\\+".*cannot be summed',
            {"groups": None},
        ),
        ("v\n@,1", VALUES | {"instants": False}, "needs interval=", {"interval": "week"}),
        ("v\n@,1", VALUES | {"marks": "end"}, "needs interval=", {"interval": 7}),
        ("v\n@,1", VALUES | {"level": 0.9}, "goes with lower=", None),
        ("v\n@,1", VALUES | {"lower": "v"}, "name the columns", None),
        ("v\n@,1", {"value": "v"}, "either time=", {"at": 0}),
    ],
)
def test_a_refusal_names_the_cause_and_its_advice_works(text, options, message, cure):
    text = "date," + text.replace("@", "2024-01-01")
    with pytest.raises(je.InputError, match=message):
        read(text, **options)
    if cure:
        read(text, **options | cure)


def test_a_prevalence_takes_other_intervals_at_their_starts():
    table = je.Table([0, 1], [1, 2], [-1, 2], [-1, 2], measurements=True)
    assert je.Prevalence("I", table, noise=je.Gaussian(1.0)).table == table


def test_the_whole_reading_passes_for_none_of_its_tables():
    found = read(AGES, **POSITIVES, group="age")
    with pytest.raises(je.InputError, match=r"\.positive"):
        je.Prevalence("R", found, per=("S", "R"), noise=je.Binomial(found.tested))
    with pytest.raises(je.InputError, match="tested"):
        je.Binomial(found)
