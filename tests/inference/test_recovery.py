"""Fits whose answers are known: the synthetic counts of `recovery.csv`, and influenza in Germany."""

import cases
import jax
import numpy as np
import pandas as pd
import pytest
from outbreaks import quiet_fit

import jaxepi as je

TRUTH = cases.read("recovery-truth")
MATRIX, PEOPLE = np.ravel(TRUTH["parameters"]["transmission"]), np.array(TRUTH["population"])


def fit_outbreaks(seeded):
    rows = pd.read_csv(cases.FOLDER / "recovery.csv")
    model = je.SEIR(
        transmission=je.Free(np.tile(0.13 / PEOPLE, (4, 1))),
        progression=je.Gamma(mean=5, shape=4),
        recovery=0.25,
        relapse=je.Spline(np.linspace(0, 180, 10), je.Free(np.full(10, 0.005)), ends="free"),
        groups=TRUTH["groups"],
    )

    def outbreak(group):
        own = rows[rows.outbreak == group].pivot(index="day", columns="group")
        start = je.Initial(population=PEOPLE, I={group: TRUTH["seeded"]})
        return je.Surveillance(start, je.Counts("onset", own["onset"]), je.Counts("relapse", own["relapse"]))

    return quiet_fit(model, *map(outbreak, seeded))


@pytest.fixture(scope="module")
def four():
    return fit_outbreaks(TRUTH["groups"])


def test_four_outbreaks_recover_the_matrix_and_the_relapse_profile(four):
    ages = np.arange(10.0, 151)
    assert four.converged and four.error < 1e-4
    np.testing.assert_allclose(np.ravel(four.model.transmission), MATRIX, 0.12)
    band, truth = four.band("relapse", ages), 0.002 + 0.01 * np.exp(-0.5 * ((ages - 60) / 25) ** 2)
    np.testing.assert_allclose(band.estimate, truth, 0.15)
    assert np.mean((band.lower < truth) & (truth < band.upper)) > 0.8


def test_their_intervals_hold_the_truth(four):
    entries = four.summary()[:16]
    assert np.sum((entries.lower < MATRIX) & (entries.upper > MATRIX)) >= 14
    assert set(entries.verdict) == {"determined"} and not four.inseparable


@pytest.mark.slow
def test_one_outbreak_alone_has_wider_intervals_and_says_so(four):
    one = fit_outbreaks(["child"])
    entries, before = one.summary()[:16], four.summary()[:16]
    assert one.converged and not entries.isna().any(axis=None)
    assert np.all(entries.upper - entries.lower > 2 * (before.upper - before.lower))
    assert np.sum((entries.lower < MATRIX) & (entries.upper > MATRIX)) >= 14
    assert np.sum(entries.verdict != "determined") >= 9
    assert any("cannot separate" in each for each in one.warnings)


def fit_influenza(folder):
    ages, files = ["00-14", "15-59", "60+"], folder / "published"
    census = files / "Germany_country_level_age_distribution_85.csv"
    matrix = files / "Germany_country_level_M_overall_contact_matrix_85.csv"
    people, contacts = (
        je.read_population(census, groups=ages),
        je.read_contacts(matrix, population=census, groups=ages),
    )
    with pytest.warns(je.JaxepiWarning, match="no known group"):
        table = je.read_counts(
            files / "IfSG_Influenzafaelle.tsv", time="Meldewoche", value="Fallzahl", group="Altersgruppe",
            where={"Region": "Deutschland"}, groups=ages, start="2023-W45", end="2024-W16",
        )  # fmt: skip
    model = je.SEIR(je.Contacts(contacts, people, je.Free([0.03] * 3)), je.Gamma(2, 4), 1 / 3, groups=ages)
    start = je.Initial(population=people, I=je.Fraction(je.Free(1e-4, upper=1)))
    seen = je.Counts("onset", table, je.Free([0.01] * 3, upper=1), je.NegativeBinomial(je.Free(10.0)))
    return quiet_fit(model, je.Surveillance(start, seen))


@pytest.mark.slow
def test_influenza_in_float32_reaches_the_independent_maximum(public_data):
    with jax.enable_x64(False):
        result = fit_influenza(public_data)
        assert result.converged and result.r0().estimate == pytest.approx(1.379, abs=0.003)
        assert result.log_likelihood == pytest.approx(-531.297, abs=0.05)
        expected = [0.02777, 0.03273, 0.07980, 2.936e-4, 0.011276, 0.003704, 0.004735, 11.20]
        np.testing.assert_allclose(result.summary().estimate, expected, 0.01)
