"""Files as agencies and authors publish them. The expected figures were worked out without this package."""

import warnings

import numpy as np
import pytest

import jaxepi as je

pytestmark = pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning")
AGES = ["00-14", "15-59", "60+"]


@pytest.fixture
def exports(public_data):
    return public_data / "exports"


@pytest.fixture
def published(public_data):
    return public_data / "published"


def test_german_influenza_season(published):
    with pytest.warns(je.JaxepiWarning, match="cases with no known group"):
        table = je.read_counts(
            published / "IfSG_Influenzafaelle.tsv",
            time="Meldewoche",
            value="Fallzahl",
            group="Altersgruppe",
            where={"Region": "Deutschland"},
            groups=AGES,
            start="2023-W45",
            end="2024-W16",
        )
    assert table.lower.shape == (24, 3)
    assert table.lower.sum() == 210_877
    assert (table.start[0], table.end[-1]) == (np.datetime64("2023-11-06"), np.datetime64("2024-04-22"))


def test_german_population_and_contacts(published):
    ages = published / "Germany_country_level_age_distribution_85.csv"
    matrix = published / "Germany_country_level_M_overall_contact_matrix_85.csv"
    assert je.read_population(ages, groups=AGES).tolist() == [11_134_319, 50_202_415, 20_531_474]
    contacts = je.read_contacts(matrix, population=ages, groups=AGES)
    np.testing.assert_allclose(contacts.loc["00-14"], [9.3484, 6.1341, 0.7472], atol=5e-5)
    with pytest.warns(je.JaxepiWarning, match="may be transposed"):
        je.read_contacts(np.loadtxt(matrix, delimiter=",").T, population=ages)


def test_ebola_totals_as_they_stand_and_as_differences(published):
    path = published / "Ebola_outbreak_West_Africa_data.csv"
    totals = je.read_counts(path, value=["Guinea_Cases", "Guinea_Death"], instants=True).to_pandas()
    assert totals.iloc[[0, -1]].to_numpy().tolist() == [[49, 29], [607, 406]]
    with pytest.warns(je.JaxepiWarning, match="left out 33 cases in first totals"):
        new = je.read_counts(path, value="Liberia_Cases", cumulative=True)
    assert new.lower.sum() == 1082 - 33
    assert (new.start[0], new.end[0]) == (np.datetime64("2014-06-17"), np.datetime64("2014-06-23"))
    with pytest.raises(je.InputError, match=r"uneven.*cumulative=True"):
        je.read_counts(path, value="Liberia_Cases")


def test_vivax_recurrences(published):
    rdata = pytest.importorskip("rdata")
    with warnings.catch_warnings(action="ignore"):
        frame = rdata.read_rda(published / "Combined_Time_Event.RData")["Combined_Time_Data"]
    where = {"Censored": [0, 1], "Time_to_event": {"min": 5}}
    cohort = je.read_cohort(
        frame, duration="Time_to_event", censored="Censored", group="arm_num", where=where
    )
    assert (len(cohort), (~cohort["censored"]).sum()) == (2708, 1441)
    assert set(cohort["group"]) == {"AS", "CHQ", "CHQ/PMQ"}


def test_cdc_weeks_in_two_columns(exports):
    path = exports / "cdc_ilinet_national.csv"
    with pytest.raises(je.InputError, match=r'weeks=.*only "mmwr"'):
        je.read_counts(path, value="ILITOTAL")
    table = je.read_counts(path, time=["YEAR", "WEEK"], value=["ILITOTAL", "AGE 25-49"], weeks="mmwr")
    assert (len(table), table.start[0]) == (398, np.datetime64("1997-09-28"))
    assert table.lower[:, 0].sum() == 942_926
    assert np.isnan(table.lower[:, 1]).sum() == 303


def test_ilinet_ages_add_up_though_its_bands_change(exports):
    path, options = exports / "cdc_ilinet_recent.csv", {"time": ["YEAR", "WEEK"], "weeks": "mmwr"}
    table = je.read_counts(path, groups=[0, 5, 25, 65], **options)
    assert (len(table), table.lower.sum()) == (1061, 8_773_056)
    assert np.array_equal(table.lower.sum(1), je.read_counts(path, value="ILITOTAL", **options).lower[:, 0])


def test_survstat_weeks_across(exports):
    path = exports / "rki_survstat_weekly.csv"
    for options in ({"groups": ["Influenza"]}, {"where": {"Krankheit": "Influenza"}}):
        table = je.read_counts(path, gaps="zero", **options)
        assert (len(table), table.lower.sum()) == (992, 1_034_229)
    assert len(je.read_counts(path).groups) == 95


def test_austrian_total_among_the_states(exports):
    path = exports / "ages_austria_timeline.csv"
    with pytest.warns(je.JaxepiWarning, match=r'left out "Österreich" \(15,248 cases\)'):
        frame = je.read_counts(path, value="AnzahlFaelle").to_pandas()
    assert (len(frame), str(frame.index[0].date())) == (60, "2020-02-26")
    assert (frame["Wien"].sum(), frame.sum().sum()) == (2384, 15_248)
    assert je.read_counts(path, value="AnzahlFaelle", groups=["Österreich"]).lower.sum() == 15_248
    with pytest.warns(je.JaxepiWarning, match="Österreich.*counts them twice"):
        je.read_counts(path, value="AnzahlFaelle", duplicates="sum")


def test_jhu_running_totals_across(exports):
    path = exports / "jhu_confirmed_global.csv"
    italy = je.read_counts(path, where={"Country/Region": "Italy"}, cumulative=True)
    assert (len(italy), italy.start[0], italy.lower.sum()) == (76, np.datetime64("2020-01-22"), 132_547)
    with pytest.warns(je.JaxepiWarning, match="decrease.*by 15 at 2020-03-24"):
        je.read_counts(path, where={"Country/Region": "Guyana"}, cumulative=True)
    with pytest.warns(je.JaxepiWarning, match="cumulative=True"):
        je.read_counts(path, where={"Country/Region": "Italy"})
    chosen = je.read_counts(path, group="Country/Region", groups=["Italy"], cumulative=True)
    assert chosen.lower.sum() == 132_547


def test_sentinelles_compact_weeks(exports):
    table = je.read_counts(exports / "sentinelles_ili_france.csv", value="inc", weeks="iso")
    assert (len(table), table.start[0], table.lower.sum()) == (300, np.datetime64("2015-04-13"), 12_733_297)


def test_sciensano_small_counts(exports):
    path = exports / "sciensano_cases_muni.csv"
    table = je.read_counts(path, value="CASES", duplicates="sum", gaps="zero")
    assert (table.lower.sum(), table.upper.sum()) == (79, 79 + 4 * 586)
    with pytest.warns(je.JaxepiWarning, match="read as cp1252|no known group"):
        regions = je.read_counts(path, value="CASES", group="TX_RGN_DESCR_FR", duplicates="sum")
    assert "Région wallonne" in regions.groups


def test_who_years(exports):
    table = je.read_counts(
        exports / "who_tb_notifications.csv", value=["c_newinc", "ret_rel"], where={"country": "Afghanistan"}
    )
    assert len(table) == 43
    assert np.nansum(table.lower, axis=0).tolist() == [1_078_941, 11_488]
    assert np.isnan(table.lower[:, 0]).sum() == 5


def test_prem_workbook(exports):
    contacts = je.read_contacts(exports / "prem2017_all_locations_1.xlsx", sheet="Germany").to_numpy()
    assert contacts.shape == (16, 16)
    assert contacts.sum() == pytest.approx(112.963, abs=5e-4)
    assert contacts[0, 1] == pytest.approx(0.66975, abs=5e-6)


def test_polymod_labels(exports):
    contacts = je.read_contacts(exports / "polymod_germany_mossong_15.csv")
    assert (contacts.shape, contacts.loc["00-04", "05-09"]) == ((15, 15), 0.81)


def test_uk_matrix_without_labels(exports):
    path = exports / "epydemix_uk_prem2021.csv"
    ages = exports / "epydemix_uk_age_distribution.csv"
    contacts = je.read_contacts(path).to_numpy()
    assert (contacts.shape, contacts[0, 1]) == ((16, 16), pytest.approx(1.3244))
    options = {"labels": list(range(0, 80, 5)), "groups": [0, 20, 65], "reciprocal": True}
    total = je.read_contacts(path, population=ages, **options).mul(
        je.read_population(ages, groups=[0, 20, 65]), axis=0
    )
    np.testing.assert_allclose(total, total.T)


def test_a_survey_matrix_is_noticed_when_transposed_though_not_reciprocal(exports):
    turned = je.read_contacts(exports / "epydemix_uk_prem2021.csv").T
    ages = exports / "epydemix_uk_age_distribution.csv"
    with pytest.warns(je.JaxepiWarning, match="may be transposed"):
        je.read_contacts(turned, population=ages, labels=list(range(0, 80, 5)))
