"""`jaxepi fit` and `jaxepi demo`: what they write, and how they end."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import command, free, read_json, write

import jaxepi as je
from jaxepi import checkpoint
from jaxepi.cli import demo
from jaxepi.estimation.loop import Descent

FITTING = Path(__file__).parents[2] / "fitting"
GROUPS = ["<b>", "=1+1", "$x_", "0-4"]
COUNTS = np.array([[12, 30, 7, 51], [8, 34, 9, 45], [10, 26, 8, 54]])


def steady_study(counts=COUNTS, **more):
    """Infections imported at a steady rate into a vast population: the estimate is the mean count."""
    model = {"kind": "SEIR", "groups": GROUPS, "transmission": 0, "progression": 1, "recovery": 1}
    table = {
        "kind": "Table",
        "start": [0, 1, 2],
        "end": [1, 2, 3],
        "lower": counts.tolist(),
        "groups": GROUPS,
    }
    return {
        "model": model | {"importation": free([1e-9] * 4)},
        "start": {"population": 1e9},
        "surveillance": {"observations": {"flow": "infection", "table": table}},
        "fit": {"resolution": {"steps": 1}} | more,
    }


def test_fit_writes_every_result(tmp_path, capsys):
    done = command(capsys, "fit", write(tmp_path, steady_study()), "--out", "a/b")
    out, means = tmp_path / "a" / "b", COUNTS.mean(0)
    assert done.status == 0 and "importation[=1+1]" in done.out and "could not be drawn" not in done.err
    assert sorted(os.listdir(out)) == [
        "fitted.csv",
        "parameters.csv",
        "report.html",
        "result.jaxepi",
        "result.json",
    ]

    found = read_json(out / "result.json")
    factorials = [np.log(np.arange(1, count + 1)).sum() for count in COUNTS.ravel()]
    assert found["converged"] is True
    assert found["log_likelihood"] == pytest.approx(
        np.sum(COUNTS * np.log(means) - means) - sum(factorials), abs=1e-3
    )
    assert found["r0"]["estimate"] == 0
    for group, mean in zip(GROUPS, means, strict=True):
        ends = [found["parameters"][f"importation[{group}]"][end] for end in ("lower", "estimate", "upper")]
        np.testing.assert_allclose(
            ends, 1e-9 * mean * np.exp(np.array([-1.96, 0, 1.96]) / np.sqrt(3 * mean)), rtol=2e-3
        )
    assert je.load(out / "result.jaxepi").log_likelihood == found["log_likelihood"]

    # A spreadsheet would run or convert the bare labels, and jaxepi's reader gives them back.
    assert {"'=1+1", "'0-4"} < set(pd.read_csv(out / "fitted.csv")["group"])
    again = je.read_counts(out / "fitted.csv", time="time", group="group", value="observed", groups=GROUPS)
    np.testing.assert_array_equal(again.lower, COUNTS)


def test_a_fit_that_has_not_converged_writes_its_results_and_fails(tmp_path, capsys):
    done = command(capsys, "fit", write(tmp_path, steady_study(max_iterations=1)))
    assert done.status == 3 and "error: the fit did not converge (out of iterations)" in done.err
    assert read_json(tmp_path / "results" / "result.json")["converged"] is False
    assert (tmp_path / "results" / "report.html").exists() and "could not be drawn" not in done.err


NUMBERS = {"fitted.csv", "parameters.csv", "result.jaxepi", "result.json"}


def assert_the_numbers_are_whole(out):
    for table in (pd.read_csv(out / "parameters.csv"), je.load(out / "result.jaxepi").summary()):
        np.testing.assert_allclose(table["estimate"], 1e-9 * COUNTS.mean(0), rtol=2e-3)
    assert read_json(out / "result.json")["converged"] is True


def failing(*_, **__):
    raise RuntimeError("no such font")


def test_a_picture_that_fails_costs_a_fit_nothing_else(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(je.FitResult, "plot_residuals", failing)
    done = command(capsys, "fit", write(tmp_path, steady_study()))
    assert done.status == 0 and set(os.listdir("results")) == NUMBERS | {"report.html"}
    assert '"Residuals" in the report could not be drawn (RuntimeError: no such font)' in done.err
    assert_the_numbers_are_whole(tmp_path / "results")
    figures = (tmp_path / "results" / "report.html").read_text("utf-8").split("<figure>")[1:]
    assert ["<img" in each for each in figures] == [True, False, True]


@pytest.mark.parametrize("cause", ["RuntimeError: no such font", "ModuleNotFoundError"])
def test_a_report_that_fails_leaves_the_numbers_and_no_earlier_report(tmp_path, capsys, monkeypatch, cause):
    (tmp_path / "report.html").write_text("of another fit")
    if cause == "ModuleNotFoundError":
        monkeypatch.setitem(sys.modules, "jaxepi.report.fit", None)
    else:
        monkeypatch.setattr("jaxepi.report.assumptions.model_blocks", failing)
    done = command(capsys, "fit", write(tmp_path, steady_study()), "--out", ".", "--overwrite")
    assert done.status == 0 and set(os.listdir()) == NUMBERS | {"study.toml"}
    assert f"warning: report.html could not be drawn ({cause}" in done.err and "report.html" not in done.out
    assert_the_numbers_are_whole(tmp_path)


def test_an_open_interval_is_null_in_json(tmp_path, capsys):
    """Nobody is seen to relapse, and the cohort says nothing of recovery or of R0."""
    model = {"kind": "SEIR", "transmission": 1e-3, "progression": 1, "recovery": 0.2}
    model["relapse"] = {"kind": "Piecewise", "breaks": [50], "values": free([0.1, 0.1])}
    study = {
        "model": model,
        "cohort": {"flow": "relapse", "durations": [4, 16, 20], "censored": [False, False, True]},
    }
    assert command(capsys, "fit", write(tmp_path, study)).status == 0
    found = read_json(tmp_path / "results" / "result.json")
    early, late = found["parameters"].values()
    assert early["estimate"] == pytest.approx(2 / 40, 0.01) and late["upper"] is None
    assert found["r0"]["estimate"] is None and "population" in found["r0"]["note"]
    profile = pd.read_csv("results/profiles.csv")
    np.testing.assert_allclose(profile.query("age < 50")["estimate"], early["estimate"])


def run(*arguments, **environment):
    """The command line as a user starts it, with nothing of the tests' own settings."""
    own = {key: value for key, value in os.environ.items() if not key.startswith(("JAX_", "XLA_"))}
    return subprocess.run(
        [sys.executable, "-m", "jaxepi", *map(str, arguments)],
        env=own | environment,
        capture_output=True,
        text=True,
        timeout=900,
    )


@pytest.mark.slow
def test_influenza_reaches_the_independent_maximum_and_a_second_run_compiles_nothing(tmp_path, public_data):
    study, data = FITTING / "flu_germany" / "study.toml", str(public_data / "published")
    first = run("fit", study, "--out", "first", JAXEPI_DATA=data)
    assert first.returncode == 0 and "could not be drawn" not in first.stderr, first.stderr
    found = read_json(tmp_path / "first" / "result.json")
    assert found["converged"] is True
    assert found["log_likelihood"] == pytest.approx(-531.297, abs=0.05)
    assert found["r0"]["estimate"] == pytest.approx(1.379, abs=0.003)
    assert found["r0"]["lower"] < 1.379 < found["r0"]["upper"]
    assert "Robert Koch-Institut" in (tmp_path / "first" / "report.html").read_text("utf-8")

    def cache():
        return {path.name: path.stat().st_mtime_ns for path in (tmp_path / "cache" / "compiled").iterdir()}

    kept = cache()
    assert run("fit", study, "--out", "second", JAXEPI_DATA=data).returncode == 0
    assert kept and cache() == kept
    assert read_json(tmp_path / "second" / "result.json") == found


@pytest.mark.slow
def test_the_same_command_gives_the_same_answer_on_a_cold_and_a_warm_cache(tmp_path):
    """The order in which a prior flattens its arguments follows the hash seed, and differs for these two."""
    prior = {"kind": "Gamma", "concentration": 20, "rate": 2}
    (tmp_path / "cases.csv").write_text("week,cases\n2024-W01,21\n2024-W02,60\n2024-W03,171\n2024-W04,420\n")
    seen = {"flow": "onset", "table": {"kind": "read_counts", "source": "cases.csv"}}
    study = {
        "model": {"kind": "SEIR", "transmission": free(4e-6), "progression": 0.5, "recovery": 0.25},
        "start": {"population": 100_000, "I": free(5, prior=prior)},
        "surveillance": {"observations": seen},
    }
    path, found = write(tmp_path, study), []
    for seed in ("0", "1"):
        done = run("fit", path, "--out", seed, PYTHONHASHSEED=seed)
        assert done.returncode == 0, done.stderr
        assert any((tmp_path / "cache" / "compiled").iterdir())
        found.append(pd.read_csv(tmp_path / seed / "parameters.csv")[["estimate", "lower", "upper"]])
    np.testing.assert_allclose(found[1], found[0], rtol=1e-6)


@pytest.mark.slow
def test_the_demo_finds_its_truth(tmp_path, capsys):
    done = command(capsys, "demo")
    assert done.status == 0 and "synthetic" in done.out and not done.err
    table = pd.read_csv("jaxepi-demo/estimates.csv")
    assert len(table) == 15 and np.abs(table["estimate"] / table["truth"] - 1).max() < 0.1
    assert (tmp_path / "jaxepi-demo" / "demo.png").read_bytes().startswith(b"\x89PNG")

    study = je.read_study("jaxepi-demo/study.toml")
    runs = [
        je.simulate(study.truth, study.start, demo._DAYS, resolution=r) for r in (demo._MAKING, demo._FITTING)
    ]
    for flow in ("onset", "relapse"):
        made, fitted = (np.asarray(each.incidence(flow)) for each in runs)
        assert (np.abs(made - fitted) / made.max(0)).max() < 1e-4


@pytest.mark.slow
def test_the_demo_keeps_its_numbers_if_its_picture_fails(capsys, failing_pictures):
    done = command(capsys, "demo")
    assert done.status == 0 and "demo.png" not in done.out
    assert "warning: demo.png could not be drawn (RuntimeError: no such font)" in done.err
    assert sorted(os.listdir("jaxepi-demo")) == ["counts.csv", "estimates.csv", "study.toml"]
    assert len(pd.read_csv("jaxepi-demo/estimates.csv")) == 15


def test_the_relapse_study_holds_the_reference_problem():
    """Fitting it is a test of `fit` itself."""
    study = je.read_study(FITTING / "relapse_recovery" / "study.toml")
    truth = read_json(FITTING.parent / "tests" / "reference" / "recovery-truth.json")
    counts = pd.read_csv(FITTING.parent / "tests" / "reference" / "recovery.csv")
    np.testing.assert_allclose(study.truth.transmission, truth["parameters"]["transmission"], rtol=1e-6)
    np.testing.assert_allclose(
        study.model.transmission.value * np.array(truth["population"]), 0.13, rtol=1e-6
    )
    for seeded, outbreak in zip(truth["groups"], study.evidence, strict=True):
        assert outbreak.start.compartments["I"].tolist() == [
            500 * (each == seeded) for each in truth["groups"]
        ]
        for each in outbreak.observations:
            assert each.table.lower.sum() == counts.loc[counts["outbreak"] == seeded, each.flow[0]].sum()


def stop_at_the_first_checkpoint(capsys, monkeypatch, path):
    """Returns the checkpoint's folder."""
    save = checkpoint.Checkpoint.save

    def stopping(store, name, state):
        save(store, name, state)
        if name == "fit":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "save", stopping)
        assert command(capsys, "fit", path, "--out", "out").status == 130
    (stopped,) = Path("out").glob(".jaxepi-fit/checkpoint-*/fit.checkpoint")
    return stopped.parent


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("jaxepi.report.page.write_page", lambda *_, **__: None)


def test_a_fit_that_another_release_stopped_resumes_to_the_same(tmp_path, capsys, monkeypatch, no_report):
    path = write(tmp_path, steady_study())
    with monkeypatch.context() as earlier:
        earlier.setattr(checkpoint, "_writer", lambda: "another release")
        earlier.setattr(checkpoint, "fingerprint", lambda *problem: ("another digest", True))
        folder = stop_at_the_first_checkpoint(capsys, earlier, path)
    folder.rename(folder.with_name("checkpoint-another-name"))
    assert command(capsys, "fit", path, "--out", "fresh").status == 0

    monkeypatch.delattr(Descent, "begin")
    done = command(capsys, "fit", path, "--out", "out")
    assert done.status == 0 and done.out.startswith("Resumed the fit that was stopped.")
    assert set(os.listdir("out")) == NUMBERS
    assert_the_numbers_are_whole(tmp_path / "out")
    resumed, fresh = (je.load(tmp_path / name / "result.jaxepi") for name in ("out", "fresh"))
    pd.testing.assert_frame_equal(resumed.summary(), fresh.summary(), rtol=1e-6, atol=0)


def test_a_study_that_was_changed_after_a_stop_starts_afresh(tmp_path, capsys, monkeypatch, no_report):
    stop_at_the_first_checkpoint(capsys, monkeypatch, write(tmp_path, steady_study(2 * COUNTS)))
    done = command(capsys, "fit", write(tmp_path, steady_study()), "--out", "out")
    assert done.status == 0 and "Resum" not in done.out
    assert_the_numbers_are_whole(tmp_path / "out")


KILLED_WHILE_WRITING = """
import itertools, os, sys
from jaxepi.cli import main
from jaxepi.checkpoint import Checkpoint

Checkpoint.due, calls, fsync = lambda self: True, itertools.count(), os.fsync

def dying(descriptor):
    if next(calls) == 3:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), 9)
    fsync(descriptor)

os.fsync = dying
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_a_killed_fit_leaves_the_earlier_result_and_resumes_to_the_same(tmp_path, capsys):
    model = {"kind": "SEIR", "transmission": 0, "progression": 1, "recovery": 1, "relapse": free(30)}
    path = write(tmp_path, {"model": model, "cohort": {"flow": "relapse", "durations": [4, 16, 20]}})
    assert command(capsys, "fit", path, "--out", "out").status == 0
    earlier = {each.name: each.read_bytes() for each in (tmp_path / "out").iterdir()}

    arguments = ["fit", str(path), "--out", "out", "--overwrite"]
    uncached = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, *arguments], env=uncached).returncode
    assert {name: (tmp_path / "out" / name).read_bytes() for name in earlier} == earlier

    done = command(capsys, *arguments)
    assert done.status == 0 and done.out.startswith("Resuming")
    assert sorted(os.listdir("out")) == sorted(earlier)
    assert (tmp_path / "out" / "result.json").read_bytes() == earlier["result.json"]
