"""The studies in `fitting/`, against published figures and tables made independently."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import jaxepi as je

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")]
STUDIES = Path(__file__).resolve().parents[2] / "fitting"


@pytest.fixture(autouse=True)
def published(public_data, monkeypatch):
    monkeypatch.setenv("JAXEPI_DATA", str(public_data / "published"))


def main_of(study):
    return runpy.run_path(str(STUDIES / study / "run.py"))["main"]


def test_ebola_gives_the_published_r0():
    table = main_of("ebola")()
    np.testing.assert_allclose(table["r0"], [1.51, 2.53, 1.59], atol=0.01)
    assert set(table["status"]) == {"converged"}


def test_vivax_follows_kaplan_and_meier_and_peaks_later_after_chloroquine(tmp_path):
    pytest.importorskip("rdata")
    chance, peak = main_of("vivax")(tmp_path / "out")
    kaplan_meier = [
        [0.272, 0.463, 0.631, 0.705, 0.785, 0.861],
        [0.031, 0.085, 0.390, 0.621, 0.774, 0.853],
        [0.001, 0.002, 0.012, 0.027, 0.054, 0.111],
    ]
    np.testing.assert_allclose(chance.loc[["AS", "CHQ", "CHQ/PMQ"]], kaplan_meier, atol=0.03)
    assert peak["AS"] + 7 < peak["CHQ"] < 66
    assert "Taylor, Watson" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_constant_influenza_transmission_is_flagged_and_loses_on_aic():
    constant, varying = (
        je.read_study(STUDIES / name / "study.toml").fit() for name in ("flu_germany", "flu_varying")
    )
    assert any("residuals of onset show misfit" in each for each in constant.warnings)
    assert varying.converged and varying.aic < constant.aic - 10


@pytest.mark.exhaustive
def test_three_intervals_for_influenza_r0_agree():
    table, posterior = main_of("flu_intervals")()
    ends = table[["lower", "upper"]].to_numpy()
    assert np.ptp(ends, axis=0).max() < 0.2 * np.diff(ends).min()
    assert posterior.summary()["r_hat"].max() < 1.01


def test_the_korean_study_reads_seven_years_and_its_mosquitoes_follow_the_index():
    study = je.read_study(STUDIES / "vivax_korea" / "study.toml")
    assert study.data["cases"].lower.sum() == 3253
    times = np.array(["2013-01-02", "2014-01-01"], "M8[D]")
    run = study.simulate(times=times, resolution=je.Resolution(3, 3, 8))
    assert run.incidence("mosquito_birth").sum() == pytest.approx(0.6e6 * 100.408505, rel=1e-6)


@pytest.mark.exhaustive
def test_korean_dormancy_is_near_that_of_travellers():
    """Korean travellers of 2006 to 2008 fell ill a mean of 329 days after their trip, if not in weeks."""
    result = je.read_study(STUDIES / "vivax_korea" / "study.toml").fit()
    days = np.arange(900.0)
    assert result.converged
    assert np.trapezoid(result.model.emergence.survival(days), days) == pytest.approx(329, rel=0.1)
