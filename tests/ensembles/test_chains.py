"""A Gamma wait is a chain of stages in an ensemble, unless its shape differs between members."""

from typing import Any

import numpy as np
import pytest
from scipy import integrate, stats

import jaxepi as je
from jaxepi import checkpoint
from jaxepi.ensembles import runner, worst_case


class Passing(je.AbstractModel):
    """People arrive in A over time, since those of one age would need no grid."""

    rate: Any

    def flows(self):
        return {"arrival": je.Transition("X", "A", 1.0), "leaving": je.Transition("A", "B", self.rate)}


START, TIMES = je.Initial(X=1.0), np.arange(9.0)
FREE_MEAN, FREE_SHAPE = Passing(je.Gamma(je.Free(4.0), 3)), Passing(je.Gamma(4.0, je.Free(3.0)))
MEANS, SHAPES = np.array([3.0, 4.0, 5.5]), np.array([2.0, 3.0, 3.5, 4.0])


def waiting(model, source, **settings):
    return je.ensemble(model, START, TIMES, source=source, keep=["A", "B"], members=True, **settings)


def error(result, mean, shape):
    def still_there(share):
        arrived = share * TIMES[:, None]
        return TIMES * np.exp(-arrived.T) * stats.gamma.sf(TIMES[:, None] - arrived, shape, 0, mean / shape).T

    exact, _ = integrate.quad_vec(still_there, 0, 1, epsabs=1e-11)
    return np.abs(result.members["A"].values[..., 0] - exact).max()


def test_a_fixed_shape_is_a_chain():
    result = waiting(FREE_MEAN, {"rate.mean": MEANS})
    assert result.resolution.chains == ("A",)
    assert error(result, MEANS, 3) < 1e-4
    # One cell of the lowest degree would be an exponential wait.
    sizes = je.Resolution(0, 1, 64, chains=["A"])
    assert error(waiting(FREE_MEAN, {"rate.mean": MEANS}, resolution=sizes), MEANS, 3) < 1e-8


def test_a_varied_shape_has_a_grid_though_the_resolution_names_a_chain():
    result = waiting(FREE_SHAPE, {"rate.shape": SHAPES}, resolution=je.Resolution(3, 12, 8, chains=["A"]))
    assert error(result, 4, SHAPES) < 1e-4


@pytest.mark.slow
def test_a_varied_shape_has_a_grid_though_the_typical_member_is_whole():
    result = waiting(FREE_SHAPE, {"rate.shape": SHAPES[[0, 1, 3]]})
    assert result.resolution.chains == ()
    assert error(result, 4, SHAPES[[0, 1, 3]]) < 1e-4


@pytest.mark.slow
def test_members_that_a_release_solved_on_a_grid_are_kept(tmp_path, monkeypatch):
    save = checkpoint.Checkpoint.save

    def as_released(self, name, state):
        save(self, name, {key: value for key, value in state.items() if key != "knows_chains"})

    with monkeypatch.context() as release:
        release.setattr(checkpoint, "_writer", lambda: "an earlier release")
        release.setattr(checkpoint.Checkpoint, "save", as_released)
        release.setattr(runner, "chains_in", lambda *_: {})
        release.setattr(worst_case, "quickest_degree", lambda *_: 3)
        first = waiting(FREE_MEAN, {"rate.mean": MEANS}, checkpoint=tmp_path)
    monkeypatch.delattr(runner, "map_chunks")
    assert waiting(FREE_MEAN, {"rate.mean": MEANS}, checkpoint=tmp_path).members.equals(first.members)


@pytest.mark.slow
def test_members_on_a_grid_are_solved_again_as_chains_though_their_small_outputs_differ(
    tmp_path, monkeypatch
):
    grid, chain = je.Resolution(1, 5, 32), je.Resolution(1, 5, 32, chains=["A"])
    with monkeypatch.context() as release:
        release.setattr(checkpoint, "_writer", lambda: "an earlier release")
        first = waiting(FREE_MEAN, {"rate.mean": MEANS}, resolution=grid, checkpoint=tmp_path)
    again = waiting(FREE_MEAN, {"rate.mean": MEANS}, resolution=chain, checkpoint=tmp_path)
    assert np.max(np.abs(first.members["B"] / again.members["B"] - 1)) > 0.02
    assert error(again, MEANS, 3) < 1e-7
