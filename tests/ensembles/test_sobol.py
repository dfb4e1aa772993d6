import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from small_models import Leaving, Numbers

import jaxepi as je

# Ishigami's function with a = 7 and b = 0.1, and its variances in closed form.
ALONE = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
JOINT = 0.01 * np.pi**8 * 8 / 225
FIRST, TOTAL = ALONE / (ALONE.sum() + JOINT), (ALONE + JOINT * np.array([1, 0, 1])) / (ALONE.sum() + JOINT)
CUBE = Numbers(je.Free(np.zeros(3), lower=-np.inf, prior=dist.Uniform(-np.pi, np.pi)))


def ishigami(model):
    return jnp.sin(model.x[0]) * (1 + 0.1 * model.x[2] ** 4) + 7 * jnp.sin(model.x[1]) ** 2


def test_indices_of_ishigamis_function():
    result = je.sobol_indices(CUBE, of=ishigami, draws=2**14)
    np.testing.assert_allclose(result.first, FIRST, atol=0.01)
    np.testing.assert_allclose(result.total, TOTAL, atol=0.01)
    assert result.variance == pytest.approx(ALONE.sum() + JOINT, rel=0.01)
    assert list(result.summary().index) == ["x[0]", "x[1]", "x[2]"]
    assert "x[1]" in repr(result)
    assert result.plot().axes[0].get_xlabel() == "Share of the variance"


@pytest.mark.parametrize("method", ["sobol", "random"])
def test_intervals_cover_as_often_as_they_say(method):
    covered = []
    for key in range(40):
        ends = je.sobol_indices(CUBE, of=ishigami, draws=512, key=key, method=method, level=0.8).to_xarray()
        truth = np.stack([FIRST, TOTAL], 1)
        covered.append((ends["lower"].values <= truth) & (truth <= ends["upper"].values))
    assert 0.72 <= np.mean(covered) <= 0.88


def test_a_series_has_indices_at_each_time():
    # A(t) = a exp(-r t) is a product of independent factors, whose variance splits in closed form.
    model = Leaving(je.Free(0.2, prior=dist.Uniform(0.1, 0.3)))
    start, times = je.Initial(A=je.Free(100.0, prior=dist.Uniform(50, 150))), np.array([0.0, 4, 8, 12])
    result = je.sobol_indices(model, start, times, of="A", draws=4096, resolution=je.Resolution(steps=1))
    t = times[1:]
    mean, square = ((np.exp(-0.1 * k * t) - np.exp(-0.3 * k * t)) / (0.2 * k * t) for k in (1, 2))
    whole = (100**2 + 100**2 / 12) * square - 100**2 * mean**2
    by_rate = 100**2 * (square - mean**2)
    np.testing.assert_allclose(
        result.first.sel(parameter="rate", group="0"), [0, *by_rate / whole], atol=0.01
    )
    np.testing.assert_allclose(
        result.total.sel(parameter="start.A", group="0"), [1, *1 - by_rate / whole], atol=0.01
    )
    together = by_rate.sum() / (whole.sum() + 100**2 / 12)
    assert result.summary().loc["rate", "first"] == pytest.approx(together, abs=0.01)
    assert len(result.plot(time=[4, 12]).axes) >= 2


def test_a_group_has_one_index_and_may_have_a_joint_prior():
    joint = dist.MultivariateNormal(np.zeros(2), np.array([[1, 0.5], [0.5, 1]]))
    pair, single = je.Free([0.0, 0], -np.inf, prior=joint), je.Free(0.0, -np.inf, prior=dist.Normal(0, 1))
    model = Numbers({"pair": pair, "single": single})

    def total(model):
        return 1e9 + model.x["pair"].sum() + model.x["single"]

    result = je.sobol_indices(model, of=total, draws=2**14, grouped=True)
    np.testing.assert_allclose([result.first, result.total], [[0.75, 0.25]] * 2, atol=0.03)
    with pytest.raises(je.InputError, match="need independent parameters"):
        je.sobol_indices(model, of=total)


def test_draws_with_a_failed_member_are_left_out():
    model = Leaving(je.Free([1.0, 1.0], lower=-np.inf, prior=dist.Uniform(-1, 9)))
    with pytest.warns(je.JaxepiWarning, match="members failed .*invalid"):
        result = je.sobol_indices(model, of=lambda m: m.rate @ jnp.array([1.0, 2.0]), draws=4096)
    np.testing.assert_allclose(result.total, [0.2, 0.8], atol=0.03)
    assert result.failed > 0


def test_outputs_without_a_variance_are_explained():
    with pytest.warns(je.JaxepiWarning, match="same for all draws"):
        result = je.sobol_indices(CUBE, of=lambda m: jnp.sin(m.x[0]) ** 2 + jnp.cos(m.x[0]) ** 2, draws=64)
    assert not result.summary().to_numpy().any()
    with pytest.raises(je.InputError, match="NaN or infinite"):
        je.sobol_indices(CUBE, of=lambda m: jnp.log(m.x[0]), draws=64)
    with pytest.raises(je.InputError, match="needs 15,000,000 members"):
        je.sobol_indices(CUBE, of=ishigami, draws=3_000_000)
