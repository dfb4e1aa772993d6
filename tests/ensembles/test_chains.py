"""A Gamma wait is a chain of stages in an ensemble, unless its shape differs between members."""

import numpy as np
import pytest
from scipy import stats
from small_models import Leaving

import jaxepi as je
from jaxepi import checkpoint
from jaxepi.ensembles import runner

START, TIMES = je.Initial(A=1.0), np.arange(9.0)
FREE_MEAN, FREE_SHAPE = Leaving(je.Gamma(je.Free(4.0), 3)), Leaving(je.Gamma(4.0, je.Free(3.0)))
MEANS, SHAPES = np.array([3.0, 4.0, 5.5]), np.array([2.0, 3.0, 3.5, 4.0])


def waiting(model, source, **settings):
    return je.ensemble(model, START, TIMES, source=source, keep="A", members=True, **settings)


def error(result, mean, shape):
    exact = stats.gamma.sf(TIMES[:, None], shape, scale=mean / shape).T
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
        first = waiting(FREE_MEAN, {"rate.mean": MEANS}, checkpoint=tmp_path)
    monkeypatch.delattr(runner, "map_chunks")
    assert waiting(FREE_MEAN, {"rate.mean": MEANS}, checkpoint=tmp_path).members.equals(first.members)


@pytest.mark.slow
def test_members_on_a_grid_are_solved_again_as_chains_though_their_tails_differ(tmp_path, monkeypatch):
    means, grid, chain = MEANS / 3, je.Resolution(3, 4, 8), je.Resolution(3, 4, 8, chains=["A"])
    with monkeypatch.context() as release:
        release.setattr(checkpoint, "_writer", lambda: "an earlier release")
        first = waiting(FREE_MEAN, {"rate.mean": means}, resolution=grid, checkpoint=tmp_path)
    again = waiting(FREE_MEAN, {"rate.mean": means}, resolution=chain, checkpoint=tmp_path)
    assert abs(first.mean["A"][-1, 0] / again.mean["A"][-1, 0] - 1) > 0.02
    assert error(again, means, 3) < 1e-8
