"""The problems of `benchmarks/petab.py`, against SciPy's solution of their equations."""

import importlib
from pathlib import Path

import pytest
from outbreaks import quiet_fit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")]
LONG = pytest.mark.exhaustive


@pytest.fixture
def fitted(public_data, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    petab = importlib.import_module("petab")

    def fit(name):
        problem = petab.read(name, public_data / "petab")
        model, evidence = petab.PROBLEMS[name](problem)
        return quiet_fit(model, *evidence), lambda best: petab.petab_scipy.value(
            name, problem, best.summary()["estimate"]
        )

    return fit


@pytest.mark.parametrize(
    ("name", "by_scipy"),
    [
        pytest.param("Bertozzi", 158.8643, marks=LONG),
        pytest.param("Rahman", 21.1535, marks=LONG),
        pytest.param("Zhao", 503.1484, marks=LONG),
        ("Okuonghae", 383.9613),
    ],
)
def test_a_fit_from_the_nominal_values_ends_no_worse_than_scipys(fitted, name, by_scipy):
    result, value = fitted(name)
    assert result.converged and result.iterations < 250 and value(result) < by_scipy + 2e-4
    assert -result.log_likelihood == pytest.approx(value(result), abs=2e-3)


@LONG
def test_multi_start_over_the_box_finds_the_best_known_optimum(fitted):
    result, value = fitted("Okuonghae")
    assert value(result.multi_start(64, box=True).best) < 373.548 + 0.1
