"""Reports and pictures of real fits."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.estimation.record import fit_record
from jaxepi.inference import figures

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
GROUPS = ("<b>", "$x_")


def text_of(path):
    page = path.read_text("utf-8")
    assert "<b>" not in page
    return " ".join(html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", page, flags=re.S)).split())


def relapsing(values, breaks=(10.0,)):
    return je.SEIR(
        transmission=0.0, progression=1.0, recovery=1.0, relapse=je.Piecewise(list(breaks), values)
    )


@pytest.fixture(scope="module")
def followed():
    """40 events in 800 days at risk before day 10, and 20 in 1,000 after it: hazards of 0.05 and 0.02."""
    durations = np.repeat([5.0, 20.0, 30.0], [40, 20, 40])
    return je.fit(relapsing(je.Free([0.1, 0.1])), je.Cohort("relapse", durations, durations == 30))


def test_a_fitted_profile_is_found_and_drawn_beside_the_truth(followed):
    figure = followed.plot_profile(truth=relapsing([0.06, 0.03]))
    (ages, estimate), (_, truth) = (line.get_data() for line in figure.axes[0].lines)
    assert (ages[0], figure.axes[0].get_xlabel()) == (0, "Time in R")
    assert 10 < ages[-1] <= 30
    np.testing.assert_allclose(estimate, np.where(ages < 10, 0.05, 0.02), rtol=1e-3)
    np.testing.assert_allclose(truth, np.where(ages < 10, 0.06, 0.03))
    plt.close(figure)
    with pytest.raises(je.InputError, match="name the matrix to draw; the fit estimated none"):
        followed.plot_matrix()


def test_a_truth_with_other_breaks_has_other_parameters(followed):
    assert figures.true_values(fit_record(followed), relapsing([0.06, 0.03])).tolist() == [0.06, 0.03]
    assert figures.true_values(fit_record(followed), relapsing([0.06, 0.03], breaks=[15.0])).empty


def test_the_report_of_a_cohort_has_its_numbers_credits_and_command(followed, tmp_path):
    options = {"title": "A <b> title", "credits": "One source", "command": "jaxepi fit a.toml"}
    text = text_of(je.write_report(followed, tmp_path, truth=relapsing([0.06, 0.5]), **options))
    # The standard error of a hazard's logarithm is one over the root of its events.
    ends = re.search(r"relapse.values\[0\] before age 10 0.05 (\S+) to (\S+) determined 0.06", text).groups()
    exact = 0.05 * np.exp(np.array([-1.96, 1.96]) / np.sqrt(40))
    np.testing.assert_allclose(np.array(ends, float), exact, rtol=0.01)
    assert "hold 1 of the 2 true values" in text
    for words in "A <b> title", "100 people, 60 events", "Sources: One source", "jaxepi fit a.toml":
        assert words in text
    assert "R0" not in text
    with pytest.raises(je.InputError, match="exists"):
        je.write_report(followed, tmp_path)


@pytest.mark.slow
def test_an_unfinished_fit_says_so_first_and_its_matrix_keeps_rows_and_columns(tmp_path):
    matrix = je.Free([[4e-4, 1e-4], [2e-4, 3e-4]])
    model = je.SEIR(transmission=matrix, progression=0.5, recovery=0.3, groups=GROUPS)
    weeks = pd.date_range("2024-01-01", periods=6, freq="7D")
    counts = pd.DataFrame(np.outer([9, 30, 80, 150, 140, 90], [1, 2]), weeks, GROUPS)
    seen = je.Surveillance(je.Initial(population=1000.0, I=5.0), je.Counts("onset", counts))
    result = je.fit(model, seen, max_iterations=1, resolution=je.Resolution(steps=4))
    text = text_of(je.write_report(result, tmp_path / "fit.html"))
    assert text.index("did not converge (out of iterations)") < text.index("Findings")
    assert "transmission[<b>, $x_]" in text
    assert "2024-01-01 to 2024-02-11 counts: 12 exact Poisson" in text
    ax = result.plot_matrix().axes[0]
    np.testing.assert_allclose(ax.images[0].get_array(), result.model.transmission)
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("Infected group", "Infecting group")
    plt.close("all")
