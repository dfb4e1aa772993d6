"""Surveys and measurements in a study, from the files to the results."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import command, free, read_json, write

import jaxepi as je
from jaxepi.report.assumptions import _ProsePrinter


def column(name, part):
    return {"use": name, "column": part}


def study(folder, **changes):
    """Of 1,000 people, 400 recover at the rate 0.1 and infect nobody."""
    (folder / "sero.csv").write_text("day,pos,n\n10,45,200\n")
    (folder / "water.csv").write_text("day,v,se\n5,500,50\n5,450,90\n30,<50,10\n")
    reader = {"kind": "read_measurements", "time": "day"}
    sero = {"compartment": "R", "per": ["S", "I", "R"], "table": column("sero", "positive")}
    sero["noise"] = {"kind": "Binomial", "tested": column("sero", "tested"), "k": 50}
    water = {"compartment": "I", "table": column("water", "value"), "reporting": free(1.0)}
    water["noise"] = {"kind": "Gaussian", "sd": column("water", "sd")}
    table = {"kind": "Table", "start": [5, 5], "end": [5, 5], "lower": [160, 170], "measurements": True}
    totals = {"flow": "recovery", "table": table, "cumulative": True, "initial": 7}
    totals["noise"] = {"kind": "Gaussian", "sd": 0.1, "log": True}
    data = {
        "sero": reader | {"source": "sero.csv", "positive": "pos", "tested": "n"},
        "water": reader | {"source": "water.csv", "value": "v", "sd": "se", "duplicates": "replicates"},
    }
    document = {
        "data": data,
        "model": {"kind": "SEIR", "transmission": 0, "progression": 1, "recovery": 0.1},
        "start": {"population": 1000, "I": 400},
        "surveillance": {"start_time": 0, "observations": [sero, water | changes, totals]},
    }
    return write(folder, document)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": "Observed"}, "Observed takes a function, and a study runs no code"),
        ({"table": {"use": "water"}}, 'choose one, as in .*column = "value"'),
        ({"table": column("sero", "value")}, 'no "value": the reading has "positive", "tested"'),
        ({"noise": {"kind": "Gaussian", "sd": column("water", "sd"), "log": True}}, "take log_sd"),
    ],
)
def test_a_mismatch_is_refused(tmp_path, changes, message):
    with pytest.raises(je.InputError, match=message):
        je.read_study(study(tmp_path, **changes))


def test_text_at_its_default_is_no_assumption():
    text = _ProsePrinter().text
    assert "ends" not in text(je.Spline([0, 1, 2, 3], [1, 2, 2, 1]))
    assert "ends = free" in text(je.Spline([0, 1, 2, 3], [1, 2, 2, 1], ends="free"))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_command_fits_reports_and_saves_them(tmp_path, capsys):
    outcome = command(capsys, "fit", study(tmp_path), "--out", "out")
    assert (outcome.status, outcome.err) == (0, "")
    content = read_json(tmp_path / "out" / "result.json")
    mean = content["parameters"]["I.reporting"]["estimate"] * 400 * np.exp([-0.5, -3])
    share = 0.4 * (1 - np.exp(-1))
    expected = stats.betabinom.logpmf(45, 200, 50 * share, 50 * (1 - share))
    expected += stats.norm.logpdf([500, 450], mean[0], [50, 90]).sum() + stats.norm.logcdf(50, mean[1], 10)
    expected += stats.lognorm.logpdf([160, 170], 0.1, scale=7 + 400 * (1 - np.exp(-0.5))).sum()
    assert content["log_likelihood"] == pytest.approx(expected, abs=1e-3)
    assert je.load("out/result.jaxepi").log_likelihood == content["log_likelihood"]
    fitted = pd.read_csv("out/fitted.csv")
    np.testing.assert_allclose(fitted["observed"], [0.225, 500, 450, np.nan, 160, 170])
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "measurements: 2 exact, 1 known as a range" in page and "samples: 1 exact" in page
    assert "counts:" not in page and "count" not in outcome.out
