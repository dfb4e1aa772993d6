"""What commit 8a748c0 stored opens whole, and is not taken for the progress of another problem."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import released_problems as released
from numpyro.distributions import LogNormal

import jaxepi as je
from jaxepi import checkpoint
from jaxepi.estimation.loop import Descent

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")


@pytest.fixture
def kept(tmp_path):
    return shutil.copytree(Path(__file__).parent / "released" / "8a748c0", tmp_path / "kept")


def test_a_saved_result_and_a_finished_fit_are_those_of_today_without_fitting_again(kept, monkeypatch):
    fresh = released.fit(None)
    monkeypatch.delattr(Descent, "advance")
    for old in (je.load(kept / "fit.jaxepi"), released.fit(kept / "fit")):
        pd.testing.assert_frame_equal(old.summary(), fresh.summary(), rtol=1e-5)
        assert old.converged
        np.testing.assert_allclose(old.r0(at=0), fresh.r0(at=0), 1e-5)


def test_a_stopped_fit_goes_on_to_the_same_answer(kept, monkeypatch):
    fresh = released.stopped_fit(None)
    monkeypatch.delattr(Descent, "begin")
    resumed = released.stopped_fit(kept / "stopped_fit")
    pd.testing.assert_frame_equal(resumed.summary(), fresh.summary(), rtol=5e-3)
    assert resumed.converged


@pytest.mark.parametrize("work", [released.ensemble, released.drawn])
def test_members_are_not_solved_again(kept, monkeypatch, work):
    fresh = work(None)
    monkeypatch.delattr("jaxepi.ensembles.runner.map_chunks")
    np.testing.assert_allclose(work(kept / work.__name__)["I"], fresh["I"])


def test_more_members_are_added_to_those_that_were_kept(kept):
    for _ in range(2):
        np.testing.assert_allclose(
            released.drawn(kept / "drawn", draws=50)["I"], released.drawn(None, draws=50)["I"]
        )


def test_chains_keep_their_draws_and_go_on(kept):
    before = pd.read_csv(kept / "draws.csv")["relapse"].to_numpy().reshape(2, 50)
    after = released.sample(kept / "sample", draws=75).posterior["relapse"].values
    np.testing.assert_allclose(after[:, :50], before)
    assert after.shape == (2, 75) and len(np.unique(after[:, 50:])) > 10


@pytest.mark.parametrize(
    ("folder", "work", "change"),
    [
        ("fit", released.fit, {"counts": (28, *released.COUNTS[1:])}),
        ("stopped_fit", released.stopped_fit, {"last": 13}),
        ("stopped_fit", released.fit, {}),
        ("ensemble", released.ensemble, {"middle": 4.5e-6}),
        ("drawn", released.drawn, {"key": 1}),
        ("drawn", released.drawn, {"draws": 20}),
        ("sample", released.sample, {"key": 1}),
        ("sample", released.sample, {"last": 8.0}),
        ("sample", released.fit, {}),
    ],
)
def test_another_problem_is_refused_and_nothing_is_lost(kept, folder, work, change):
    before = {path: path.read_bytes() for path in (kept / folder).iterdir()}
    with pytest.raises(je.InputError, match="checkpoint of another problem"):
        work(kept / folder, **change)
    assert {path: path.read_bytes() for path in (kept / folder).iterdir()} == before


def test_members_that_are_only_nearly_this_problems_are_solved_again(kept):
    found = released.ensemble(kept / "ensemble", middle=4.001e-6)
    np.testing.assert_allclose(found["I"], released.ensemble(None, middle=4.001e-6)["I"], 1e-12)
    np.testing.assert_allclose(released.ensemble(kept / "ensemble")["I"], released.ensemble(None)["I"])


def test_a_change_that_reaches_only_the_most_extreme_member_is_seen(tmp_path, monkeypatch):
    model = je.SEIR(je.Free(1.0, prior=LogNormal(0.0, 1.0)), 1.0, 1.0)

    def capped(cap):
        keep = {"value": lambda model: jnp.minimum(model.transmission, cap)}
        return je.ensemble(model, keep=keep, draws=200, checkpoint=tmp_path)

    second = np.sort(capped(np.inf).parameters["transmission"])[-2]
    monkeypatch.setattr(checkpoint, "_writer", lambda: "a later release")
    with pytest.raises(je.InputError, match="checkpoint of another problem"):
        capped(second)


def test_a_later_release_opens_what_this_one_writes(tmp_path, monkeypatch):
    first = released.fit(tmp_path / "fit"), released.ensemble(tmp_path / "ensemble")
    monkeypatch.setattr(checkpoint, "_writer", lambda: "a later release")
    monkeypatch.setattr(checkpoint, "fingerprint", lambda *problem: ("another digest", True))
    monkeypatch.delattr(Descent, "advance")
    monkeypatch.delattr("jaxepi.ensembles.runner.map_chunks")
    pd.testing.assert_frame_equal(released.fit(tmp_path / "fit").summary(), first[0].summary())
    np.testing.assert_array_equal(released.ensemble(tmp_path / "ensemble")["I"], first[1]["I"])
