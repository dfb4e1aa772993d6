"""Populations and contact matrices."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je

pytestmark = pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning")
BANDS = ["0-4", "5-14", "15+"]
PEOPLE = {"0-4": 100, "5-14": 300, "15+": 1000}
# Reciprocal: 100 × 3 = 300 × 1, 100 × 5 = 1000 × 0.5 and 300 × 5 = 1000 × 1.5.
MATRIX = [[2, 3, 5], [1, 8, 5], [0.5, 1.5, 6]]


@pytest.mark.parametrize(
    "text",
    [
        "age,population\n15+,1000\n0-4,100\n5-14,300",
        "0 to 4 years\t100\n5 to 14 years\t300\n15 and over\t1 000",
        "Census\n\nAlter;Einwohner\nunter 5;100\n5 bis 14;300\n15 und älter;1.000,0\nQuelle: Amt",
        'band,n\n"[0,5)",100\n"[5,15)",300\n"[15,Inf)",1000',
        "age,n\n0-5,100\n5-15,300\n15+,1000",
        "lower.age.limit,population\n0,100\n5,300\n15,1000",
        "country,0-4,5-14,15+\nUtopia,100,300,1000",
        "".join(f"{age}.000,{n}.000000\n" for age, n in enumerate([20] * 5 + [30] * 10 + [500, 500])),
    ],
)
def test_a_population_in_many_forms(file, text):
    assert je.read_population(file(text), groups=[0, 5, 15]).to_dict() == PEOPLE


def test_sexes_are_added_and_a_total_is_left_out(file):
    with pytest.warns(je.JaxepiWarning, match='"Total"'):
        people = je.read_population(file("age,m,f\n10+,1,2\n5-9,3,4\nTotal,4,6"), value=["m", "f"])
    assert list(people.items()) == [("5-9", 7), ("10+", 3)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,m,f\n0-4,1,2\n5+,3,4", '"m", "f".*value='),
        ("age,n\n0-4,NA\n5+,3", 'line 2.*"NA"'),
        ("age,n\n0-4,about 12\n5+,3", 'line 2.*"about 12"'),
        ("age,n\n0-4,-1\n5+,3", '"-1"'),
        ("age,year,n\n0-4,2020,1\n0-4,2021,2", 'another "year".*where='),
    ],
)
def test_a_doubtful_population_is_refused(file, text, message):
    with pytest.raises(je.InputError, match=message):
        je.read_population(file(text))


@pytest.mark.parametrize(
    "text",
    [
        "2,3,5\n1,8,5\n0.5,1.5,6",
        "2 3 5\n1 8 5\n5e-1  1.5 6",
        "Contacts per day\n2;3;5\n1;8;5\n0,5;1,5;6\n\nSource: a survey",
        "X1,X2,X3\n2,3,5\n1,8,5\n0.5,1.5,6",
        ",0,1,2\n0,2,3,5\n1,1,8,5\n2,0.5,1.5,6",
        ",0,5,15\n0,2,3,5\n5,1,8,5\n15,0.5,1.5,6",
        "0-4,2,3,5\n5-14,1,8,5\n15+,0.5,1.5,6",
        "15+,0-4,5-14\n6,0.5,1.5\n5,2,3\n5,1,8",
        "age,15+,00-04,05-14\n5-14,5,1,8\n0-4,5,2,3\n15+,6,0.5,1.5",
        '"X0.4","X5.14","X15."\n"0-4",2,3,5\n"5-14",1,8,5\n"15+",0.5,1.5,6',
        "age,0-4,5-14,15+,Total\n0-4,2,3,5,10\n5-14,1,8,5,14\n15+,0.5,1.5,6,8",
        "0-4,5-14,15+,age,remark\n-,-,-,,\n2,3,5,0-4,ok\n1,8,5,5-14,ok\n0.5,1.5,6,15+,few",
    ],
)
def test_a_matrix_in_many_forms(file, text):
    contacts = je.read_contacts(file(text), population=PEOPLE, groups=BANDS)
    assert (list(contacts.index), list(contacts.columns)) == (BANDS, BANDS)
    assert contacts.to_numpy().tolist() == MATRIX


def test_a_matrix_from_pandas_and_from_a_row_per_entry():
    frame = pd.DataFrame(MATRIX, index=BANDS, columns=BANDS)
    entries = frame.stack().rename_axis(["i", "j"]).rename("mean").reset_index()[::-1].assign(setting="all")
    long = je.read_contacts(entries, participant="i", contact="j", value="mean", where={"setting": "all"})
    for contacts in (je.read_contacts(frame), je.read_contacts(frame.reset_index()), long):
        assert (list(contacts.index), contacts.to_numpy().tolist()) == (BANDS, MATRIX)
    with pytest.raises(je.InputError, match=r'lacks the entry "15\+", "15\+"'):
        je.read_contacts(entries[1:], participant="i", contact="j", value="mean")


def test_merging_sums_columns_and_averages_rows_by_population():
    contacts = je.read_contacts(MATRIX, population=PEOPLE, groups=["15+", "0-14"])
    np.testing.assert_allclose(contacts, [[6, 2], [5, (100 * 5 + 300 * 9) / 400]])


def test_reciprocity_averages_the_two_directions():
    contacts = je.read_contacts([[1, 4], [1, 2]], population=[100, 200], reciprocal=True)
    np.testing.assert_allclose(contacts, [[1, 300 / 100], [300 / 200, 2]])


def test_a_transposed_matrix_is_noticed():
    turned = np.transpose(MATRIX)
    with pytest.warns(je.JaxepiWarning, match="transpose=True"):
        je.read_contacts(turned, population=PEOPLE)
    assert je.read_contacts(turned, population=PEOPLE, transpose=True).to_numpy().tolist() == MATRIX
    assert je.read_contacts(turned, population=PEOPLE, transpose=False).iloc[0, 1] == 1


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("2,3,5\n4,8,5", {}, "2 rows and 3 columns"),
        ("2,\n1,8", {}, "line 1, column 2"),
        ("2,-3\n1,8", {}, '"-3"'),
        (",a,b\na,1,2\nc,3,4", {}, 'rows include "c"'),
        ("2,3\n1,8", {"reciprocal": True}, "population="),
        ("2,3\n1,8", {"labels": [0, 5], "groups": ["0+"]}, "population="),
        ("2,3\n1,8", {"population": PEOPLE}, "no labels.*labels="),
        ("2,3\n1,8", {"population": {"a": 1, "b": 2}, "groups": ["b", "a"]}, "differ in order"),
        ("0-9,10+\n2,3\n1,8", {"population": PEOPLE}, 'population= must cover.*"5-14"'),
    ],
)
def test_a_doubtful_matrix_is_refused(file, text, options, message):
    with pytest.raises(je.InputError, match=message):
        je.read_contacts(file(text), **options)
