"""What a message suggests is an option of that reader, and cures what it is about."""

import inspect
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxepi as je

DAYS = pd.date_range("2024-01-01", periods=28, name="date")
PADDED = pd.Series(np.kron([35, 84, 120, 63], np.arange(7) == 6), DAYS, name="n").to_csv()
REPEATED = pd.Series(np.repeat([35, 84, 120, 63], 7), DAYS, name="n").to_csv()
SAWTOOTH = "month,n|" + "|".join(f"{2020 + m // 12}-{m % 12 + 1:02},{3 * (m % 12 + 1)}" for m in range(30))
MATRIX = ",0-39,40-79|0-39,4,2|40-79,2,3"
C, M, P, K, H = je.read_counts, je.read_measurements, je.read_population, je.read_contacts, je.read_cohort

# The reader, the file, its options, the options that follow the advice, and the sum of what is then read.
CASES = [
    (
        C,
        "date,cases|2024-01-01,3|2024-01-02,5",
        {"layout": "line_list"},
        {"value": "cases", "duplicates": "sum", "layout": None},
        8,
    ),
    (C, PADDED, {}, {"interval": "week", "start": "2024-01-01"}, 302),
    (C, PADDED, {}, {"interval": "day"}, 302),
    (C, PADDED.replace(",0", ","), {}, {"interval": "week", "gaps": "zero"}, 302),
    (
        C,
        "date,n|2024-01-02,3|2024-01-09,1|2024-01-17,4",
        {"interval": "week", "gaps": "zero"},
        {"weeks": "iso"},
        8,
    ),
    (
        C,
        "date,n|2024-01-01,3|2024-01-03,1|2024-01-09,4|2024-01-15,2",
        {"interval": "week"},
        {"gaps": "zero"},
        10,
    ),
    (C, "day,total_cases|0,5|1,12|2,30|3,28|4,55|5,80", {}, {"cumulative": False}, 210),
    (C, "day,seen|0,5|1,2|2,7|3,7|4,3", {"layout": "line_list"}, {"layout": None, "value": "seen"}, 24),
    (C, "week,n|2024-W01,5|2024-W02,2", {"interval": "day"}, {"interval": None}, 7),
    (C, "day,n|0,5|1,2", {"interval": 7, "instants": True}, {"interval": None}, 7),
    (C, REPEATED, {}, {"interval": "day"}, 7 * 302),
    (C, "day,cum_cases|0,4|1,9|2,8|3,20", {"instants": False}, {"cumulative": False}, 41),
    (C, "day,cumCases|0,4|1,9|2,20", {}, {"cumulative": True}, 20),
    (C, SAWTOOTH, {}, {"cumulative": "yearly"}, 90),
    (C, "Year,EW,n|2024,1,3|2024,2,9", {"time": ["Year", "EW"]}, {"weeks": "mmwr"}, 12),
    (C, "Year,Nr,n|2024,1,3|2024,2,9", {"time": ["Year", "Nr"]}, {"weeks": "iso"}, 12),
    (C, "Year,Nr,n|2024,1,3|2024,2,9", {"time": ["Year", "Nr"]}, {"date_format": "%Y %m"}, 12),
    (C, "date,n|12/16/66,3|12/23/66,9", {}, {"century": 1900}, 12),
    (C, "date,n|16 Dec 66,3|17 Dec 66,9", {}, {"century": 2000}, 12),
    (C, "date,n|66-12-16,3|66-12-17,9", {"date_format": "%y-%m-%d"}, {"century": 1900}, 12),
    (C, "date,n|01/02/2024,3|02/02/2024,9", {}, {"day_first": True}, 12),
    (C, "date,n|2024-01-06,3|2024-01-13,9", {}, {"marks": "end"}, 12),
    (C, "date,n|45292,3|45293,9", {}, {"date_format": "excel"}, 12),
    (C, "day,n|0,1.204|1,9", {}, {"decimal": ","}, 1213),
    (C, "day,n|0,1.5|1,9", {}, {"fractional": True}, 10.5),
    (C, "day,n|0,4|1,withheld|2,1", {}, {"missing": "withheld"}, 5),
    (C, "day,n|0,4|0,4|1,1", {}, {"duplicates": "sum"}, 9),
    (C, "day,n|0,4|3,2|5,1", {}, {"instants": True}, 7),
    (C, "day,g,n|0,a,4|0,b,2|1,a,1|2,a,1|2,b,3", {"duplicates": "sum"}, {"gaps": "zero"}, 11),
    (C, "day,a,b,Total|0,4,2,6|1,1,1,2", {}, {"groups": ["Total"]}, 8),
    (C, "day,0-9,10-49|0,4,2", {"groups": [0, 10]}, {"groups": ["0-9", "10-49"]}, 6),
    (C, "n|4|2|7", {}, {"interval": 1}, 13),
    (C, "n|4|2|7", {"interval": "week"}, {"start": "2024-W01"}, 13),
    (C, "a,b,n|2024-01-01,2024-01-07,4", {"time": ["a", "b"], "instants": True}, {"time": "b"}, 4),
    (M, "date,x|12/16/66,3", {"time": "date", "value": "x"}, {"century": 1900}, 3),
    (M, "day,x|0,3|0,5", {"time": "day", "value": "x"}, {"duplicates": "replicates"}, 8),
    (M, "day,x|0,3|1,ND", {"time": "day", "value": "x"}, {"missing": ["ND"]}, 3),
    (P, "age,Population (thousands)|0-9,1.204|10+,20.5", {}, {"scale": 1000}, 21_704),
    (P, "age,people|0-9,5|10+,20|other,few", {"groups": [0, 10]}, {"missing": "few"}, 25),
    (P, "age,people|0-19,9|0-9,5|10-19,4|20+,30", {}, {"groups": [0, 10, 20]}, 39),
    (K, MATRIX, {"groups": [0, 40]}, {"groups": ["0-39", "40-79"]}, 11),
    (
        K,
        MATRIX,
        {"groups": [0, 40], "population": {"0-39": 9, "40-79": 7, "80+": 2}},
        {"labels": ["0-39", "40+"]},
        11,
    ),
    (
        K,
        "1,2|2,1",
        {"population": pd.DataFrame({"g": list("aab"), "n": [1, 2, 3]})},
        {"population": [3, 3]},
        6,
    ),
    (
        H,
        "a,b|2024-01-01,2024-01-05|2024-01-01,",
        {"duration": ["a", "b"], "censored": False},
        {"end": "2024-01-11"},
        14,
    ),
    (H, "a,b|202401,202420", {"duration": ["a", "b"], "censored": False}, {"weeks": "iso"}, 133),
    (
        H,
        "days,y|3,relapse|5,relapsed|6,well",
        {"event": {"y": "relapse"}},
        {"event": {"y": ["relapse", "relapsed"]}},
        14,
    ),
]


def said(reader, path, options):
    """The result, and all that the reader objects to."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return reader(path, **options), [str(each.message) for each in caught]
        except je.InputError as error:
            return None, [str(error)]


def total(result):
    if isinstance(result, je.Measurements):
        result = result.value
    if isinstance(result, je.Table):
        return np.nansum(result.lower)
    return np.sum(result["duration"] if "duration" in result else result.to_numpy())


@pytest.mark.parametrize(("reader", "text", "options", "cure", "expected"), CASES)
def test_following_the_advice_cures_the_problem(rows, reader, text, options, cure, expected):
    path = rows(text)
    _, (message,) = said(reader, path, options)
    assert all(f"{option}=" in message for option in cure)
    result, messages = said(reader, path, options | cure)
    assert (messages, total(result)) == ([], pytest.approx(expected))


@pytest.mark.parametrize("reader", [C, M, P, K, H])
def test_no_reader_names_an_option_that_it_lacks(rows, reader):
    """Each reader is given every file, most of which are meant for another."""
    own = set(inspect.signature(reader).parameters)
    named = set()
    for text in dict.fromkeys([*(case[1] for case in CASES), "a,b|1,x|2,3", "0,1|2,some"]):
        names = text.split("|")[0].split("\n")[0].split(",")
        path = rows(text)
        for options in {
            M: [
                {"time": names[0], "value": names[-1]},
                {"time": names[0], "positive": names[-1], "tested": "n"},
            ],
            K: [{}, {"participant": names[0], "contact": names[0], "value": names[-1]}],
            H: [{}, {"duration": names[:2], "censored": False}, {"duration": names[-1], "event": names[0]}],
        }.get(reader, [{}, {"groups": [0, 5]}]):
            named |= set(re.findall(r"(\w+)=", " ".join(said(reader, path, options)[1])))
        if reader is K:
            named |= set(re.findall(r"(\w+)=", " ".join(said(K, np.eye(2), {"population": path})[1])))
    assert len(named) > 3
    assert named <= own
