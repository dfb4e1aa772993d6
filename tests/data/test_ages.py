"""Labels as intervals of age."""

from itertools import pairwise

import numpy as np
import pytest
from numpy import inf

import jaxepi as je
from jaxepi.data.ages import age_band, age_bands

pytestmark = pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning")

SPELLINGS = {
    (65, inf): "65+|65 years and over|65 yrs or older|65 Jahre und älter|ab 65|65 ans et plus|65 ans ou plus"
    "|65 y más|65 años o más|65 anni e oltre|65 e più|65 anos ou mais|65 jaar en ouder|vanaf 65|Y_GE65|65_inf"
    "|65plus|≥65|A65+|>64|65-|65 years of age and older",
    (0, 5): "<5|under 5 years|moins de 5 ans|menores de 5 años|de 0 a 4 años|meno di 5 anni|0 tot 5 jaar"
    "|0 t/m 4|0 bis unter 5|Y_LT5|00_04|[0,5)|0-59 months|até 4 anos|A00-A04|(0-4)",
    (0, 0.5): "0-5 months|<6 months|0-5m|0 bis 5 Monate|moins de 6 mois|0-25 weeks",
    (0.5, 5): "6 months to 4 years|6m-4y|6-59 meses",
    (1 / 12, 1): "1-11 months|28-364 days",
    None: "week 3|day 1|2020|J09-J11|region 4|cases|H1N1|999",
}


@pytest.mark.parametrize(("band", "labels"), SPELLINGS.items())
def test_a_band_has_many_spellings(band, labels):
    assert {label: age_band(label) for label in labels.split("|")} == dict.fromkeys(labels.split("|"), band)


@pytest.mark.parametrize(
    ("labels", "edges"),
    [
        ("cases_0-14|cases_15+", [0, 15, inf]),
        ("T_00_04|T_05_79|T_80_plus", [0, 5, 80, inf]),
        ("covid19 under 5|covid19 5-17|covid19 18 and over", [0, 5, 18, inf]),
        ("0-9 cases|10+ cases", [0, 10, inf]),
        ("age0|age5|age10", [0, 5, 10, inf]),
        ("pop0|pop1|pop5|pop10", [0, 1, 5, 10, inf]),
        ("0|18|65+", [0, 18, 65, inf]),
        ("0|1|2|3", [0, 1, 2, 3, 4]),
        ("0-24|25-64|65", [0, 25, 65, inf]),
        ("0-49|50-64|over 65", [0, 50, 65, inf]),
        ("0-5|5-10|10-15", [0, 5, 10, 15]),
        ("0-1|1-4|5-9", [0, 1, 5, 10]),
        ("0-6 months|6-12 months|1-4 years|5+", [0, 0.5, 1, 5, inf]),
    ],
)
def test_labels_tell_each_others_ages(labels, edges):
    assert age_bands(labels.split("|"), first_ages=True) == list(pairwise(edges))


def test_numbered_names_are_no_ages():
    assert age_bands(["region 1", "region 2", "region 3"], first_ages=True) == [None] * 3


def test_months_are_summed_into_years(rows):
    path = rows("day,age,n|0,0-2 months,9|0,3-11 months,4|0,1-4 years,2|0,5+ years,1")
    assert je.read_counts(path, groups=[0, 1, 5]).lower.tolist() == [[13, 2, 1]]
    assert je.read_counts(path, groups=["<3 months", "3 months to 4 years"]).lower.tolist() == [[9, 6]]


def test_prefixes_and_first_ages_in_every_reader(rows):
    assert je.read_counts(rows("day,n_0-9,n_10-19,n_20+|0,1,2,4"), groups=[0, 20]).lower.tolist() == [[3, 4]]
    path = rows("day,age,n|0,0,5|0,15,7|0,40,2")
    assert je.read_counts(path, group="age", groups=[0, 40]).lower.tolist() == [[12, 2]]
    with pytest.raises(je.InputError, match='would split "15"'):
        je.read_counts(path, group="age", groups=[0, 20])
    assert je.read_population(rows("land,age0,age5,age10|Aa,1,2,40"), groups=[0, 10]).tolist() == [3, 40]


def test_two_sets_of_bands_are_never_added_up(rows):
    path = rows("land,F_00_09,F_10_plus,T_00_09,T_10_plus|Aa,5,40,11,79")
    with pytest.raises(je.InputError, match="2 sets of age bands"):
        je.read_population(path, groups=[0, 10])
    assert je.read_population(path, value=["T_00_09", "T_10_plus"], groups=[0, 10]).tolist() == [11, 79]


def test_a_last_band_in_words_is_no_footnote(rows):
    path = rows("age,people|0,4|1,5|2 years and over,300")
    assert je.read_population(path, groups=[0, 1]).tolist() == [4, 305]


def test_a_closed_band_does_not_pass_for_an_open_one(rows):
    path = rows("age,people|0-39,50|40-79,40")
    with pytest.warns(je.JaxepiWarning, match='"40\\+" is open, but the ages end with "40-79"'):
        je.read_population(path, groups=[0, 40])
    assert je.read_population(rows("age,people|0-39,50|40-99,40"), groups=[0, 40]).tolist() == [50, 40]


def test_a_matrix_that_ends_early_still_balances_with_the_whole_population(rows):
    people = rows("age,people|0-29,300|30-69,500|70-79,90|80+,60", "people.csv")
    matrix = rows(",00_30,30_70,70_80|00_30,8,5,0.4|30_70,3,6,1|70_80,2,3,2")
    with pytest.warns(je.JaxepiWarning, match='ends with "70_80" but the population does not'):
        contacts = je.read_contacts(matrix, population=people, groups=[0, 30], reciprocal=True)
    total = np.array([[300], [650]]) * contacts.to_numpy()
    np.testing.assert_allclose(total[[0, 1], [1, 0]], (300 * 5.4 + 500 * 3 + 150 * 2) / 2)


def test_a_survey_may_change_its_bands(rows):
    path = rows("day,age,pos,n|0,0-19,3,40|1,0-9,2,30|1,10-19,5,20")
    read = je.read_measurements(path, time="day", group="age", positive="pos", tested="n", groups=["0-19"])
    assert (read.positive.lower[:, 0].tolist(), read.tested.lower[:, 0].tolist()) == ([3, 7], [40, 50])


def test_a_column_of_unknown_ages_is_reported_and_other_columns_are_not(rows):
    path = rows("day,n_0-9,n_10+,n_unknown,tests,deaths,beds|0,1,2,3,40,0,9")
    with pytest.warns(je.JaxepiWarning, match='left out 3 cases with no known group ."n_unknown".$'):
        je.read_counts(path, groups=[0, 10])
