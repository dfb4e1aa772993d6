"""Models that a study lists flow by flow."""

import json

import numpy as np
import pytest
from plain import no_warning
from typer.testing import CliRunner

import jaxepi as je
from jaxepi.cli.app import app

pytestmark = no_warning
STUDY = """
[model]
kind = "Flows"
groups = ["child", "adult"]

[model.parameters]
wait = { kind = "Gamma", mean = { kind = "Free", value = 5 }, shape = 3 }
severe = [0.1, 0.3]

[model.flows]
infection = { kind = "Infection", source = "S", target = "I", by = "I", transmission = 0.2, per = ["S", "I", "R"] }
recovery = { kind = "Transition", source = "I", target = "R", rate = { kind = "Product", factors = [{ use = "wait" }, { kind = "Complement", of = { use = "severe" } }] } }
death = { kind = "Death", source = "I", rate = { kind = "Product", factors = [{ use = "severe" }, { use = "wait" }] } }
seeding = { kind = "Pulse", target = "I", at = 2024-01-03, people = [10, 0] }
doses = { kind = "Transfer", source = "S", target = "V", doses = { kind = "Piecewise", breaks = [2024-02-01], values = [0, 50] } }

[start]
population = 1000

[simulate]
times = { start = 2024-01-01, end = 2024-03-25, step = 7 }
"""  # noqa: E501


def read(folder, text=STUDY):
    (folder / "study.toml").write_text(text)
    return je.read_study(folder / "study.toml")


@pytest.mark.slow
def test_its_parameters_are_fields_that_every_use_follows(tmp_path):
    study = read(tmp_path)
    assert "infection_transmission" in repr(study.model)
    options = {"population": 1000, "at": 0, "origin": "2024-01-01"}
    assert je.r0(study.model, **options) == pytest.approx(2 * 0.2 * 5, rel=1e-7)
    assert je.critical_value(study.model, "wait.mean", **options) == pytest.approx(2.5, rel=1e-6)


@pytest.mark.slow
def test_it_is_simulated_analysed_fitted_and_saved(tmp_path):
    run = read(tmp_path).simulate()
    events = run.incidence
    np.testing.assert_allclose(
        events("death") * np.array([9, 7 / 3]), events("recovery"), rtol=1e-6, atol=1e-9
    )
    study = str(tmp_path / "study.toml")
    said = CliRunner().invoke(app, ["simulate", study, "--out", str(tmp_path / "run")])
    assert "doses found nobody for" in said.output
    assert (tmp_path / "run" / "shortfalls.csv").exists()
    CliRunner().invoke(app, ["analyze", study, "--out", str(tmp_path / "analysis")])
    assert json.loads((tmp_path / "analysis" / "analysis.json").read_text())["r0"] == pytest.approx(2)

    days, counts = (
        run.dates.astype("M8[D]").astype(str).tolist(),
        np.round(events("recovery").sum(1)).tolist(),
    )
    table = f'{{ kind = "Table", start = {days[:-1]}, end = {days[1:]}, lower = {np.abs(counts).tolist()} }}'
    observed = f'[[surveillance]]\n[[surveillance.observations]]\nflow = "recovery"\ntable = {table}\n'
    result = read(tmp_path, STUDY.replace("value = 5", "value = 4") + observed).fit(tolerance=1e-3)
    assert result.summary()["estimate"]["wait.mean"] == pytest.approx(5, rel=0.01)
    loaded = je.load(result.save(tmp_path / "fit.jaxepi"))
    assert repr(loaded.model) == repr(result.model)
    assert loaded.r0().estimate == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("transmission = 0.2", "transmision = 0.2", r'model.flows.infection.*"transmision".*"transmission"'),
        ('"Death"', '"Flow"', "model.flows.death: Flow takes a function"),
        (
            '{ use = "wait" }] } }\nseed',
            '{ use = "wiat" }] } }\nseed',
            r'no parameter "wiat" \(did you mean "wait"',
        ),
        ("severe = [", "spare = 1\nsevere = [", "model.parameters.spare: no flow uses it"),
        ("severe = [", "flows = 1\nsevere = [", "model.parameters.flows: a parameter's name"),
        ("severe = [0.1, 0.3]", 'severe = { use = "severe" }', "go round"),
        ('target = "V"', "target = 3", "model.flows.doses.target: must name compartments, got 3"),
        (
            "people = [10, 0]",
            "people = [10, -1]",
            r"seeding_people\[1\] must be finite and not negative, got -1",
        ),
    ],
)
def test_a_mistake_is_refused_with_its_place(tmp_path, old, new, message):
    assert old in STUDY
    with pytest.raises(je.InputError, match=message):
        read(tmp_path, STUDY.replace(old, new))
