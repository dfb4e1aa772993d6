"""A spline with free ends, against SciPy's not-a-knot spline."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from random_check import TOLERANCE, compare
from random_kinds import parts
from random_models import draw
from scipy import optimize
from scipy.integrate import quad, simpson
from scipy.interpolate import CubicSpline

import jaxepi as je
from jaxepi.likelihood.penalty import penalty_residuals

KNOTS = np.array([1.0, 2.5, 6, 7, 12, 20])
VALUES = np.array([0.1, 0.5, 0.2, 0.3, 0.25, 0.05])
AGES = np.array([0.4, 1.0, 1.7, 2.5, 4.5, 6.5, 9.0, 15.0, 20.0, 30.0])


def by_scipy(knots, values, ages):
    return np.exp(CubicSpline(knots, np.log(values), bc_type="not-a-knot")(np.clip(ages, *knots[[0, -1]])))


def by_jaxepi(knots, values, ages):
    return je.Spline(knots, values, ends="free")(ages)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 6])
def test_each_group_has_scipys_curve_on_its_own_knots(count):
    knots = np.stack([KNOTS[:count], 21 - KNOTS[:count][::-1]])
    found = by_jaxepi(knots, VALUES[:count], AGES)
    np.testing.assert_allclose(found.T, [by_scipy(each, VALUES[:count], AGES) for each in knots], rtol=1e-12)


def test_the_integral_is_that_of_scipys_curve():
    wanted = [quad(lambda a: by_scipy(KNOTS, VALUES, a), 0, b, points=KNOTS[b > KNOTS])[0] for b in AGES[2:]]
    np.testing.assert_allclose(je.Spline(KNOTS, VALUES, ends="free").cumulative(AGES[2:]), wanted, rtol=1e-8)


@pytest.mark.parametrize("count", [4, 5])
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-9), (False, 2e-3)])
def test_widths_may_differ_a_thousandfold(count, double, tolerance):
    widths = 1000.0 ** np.array(list(np.ndindex((2,) * (count - 1))))
    knots = np.pad(np.cumsum(widths, 1), [(0, 0), (1, 0)])
    logs = np.random.default_rng(0).normal(size=knots.shape)
    with jax.enable_x64(double):
        found = np.asarray(jax.jit(je.Spline.second_derivatives)(je.Spline(knots, np.exp(logs), ends="free")))
    wanted = np.array(
        [CubicSpline(x, y, bc_type="not-a-knot")(x, 2) for x, y in zip(knots, logs, strict=True)]
    )
    assert found.dtype == (np.float64 if double else np.float32)
    assert np.max(abs(found - wanted) / abs(wanted).max(1, keepdims=True)) < tolerance


@pytest.mark.parametrize("count", [4, 6])
def test_batched_gradients_in_knots_and_values_are_scipys_and_lower_for_cuda(count):
    def total(both, curve=by_jaxepi):
        return curve(*both, AGES + 0.1).sum()

    batch = np.array([[KNOTS, VALUES], [KNOTS + 0.3, VALUES[::-1]]])[..., :count]
    gradients = jax.jit(jax.vmap(jax.grad(total)))
    steps = 1e-6 * np.eye(2 * count).reshape(-1, 2, count)
    wanted = [[(total(x + h, by_scipy) - total(x - h, by_scipy)) / 2e-6 for h in steps] for x in batch]
    np.testing.assert_allclose(gradients(batch).reshape(2, -1), wanted, rtol=1e-6, atol=1e-8)
    text = jax.export.export(gradients, platforms=["cuda"])(batch).mlir_module()
    assert not re.search(r"custom_call|stablehlo\.(send|recv|infeed|outfeed)", text)


def test_a_list_keeps_the_ends_of_each_spline():
    splines = [je.Spline(KNOTS, VALUES), je.Spline(KNOTS, VALUES, ends="free")]
    natural, free = je.SEIR(np.ones((2, 2)), splines, 1.0).progression(AGES).T
    logarithm = CubicSpline(KNOTS, np.log(VALUES), bc_type="natural")
    np.testing.assert_allclose(natural, np.exp(logarithm(np.clip(AGES, 1, 20))), rtol=1e-12)
    np.testing.assert_allclose(free, by_scipy(KNOTS, VALUES, AGES), rtol=1e-12)


@pytest.mark.parametrize("count", [3, 6])
def test_the_penalty_is_the_bending_of_the_natural_spline_through_the_values(count):
    knots, values, grid = KNOTS[:count], VALUES[:count], np.linspace(0, 1, 20001)
    natural = CubicSpline((knots - 1) / np.ptp(knots), np.log(values), bc_type="natural")
    residuals = jax.jit(penalty_residuals)(je.Spline(knots, values, 1.0, ends="free"), jnp.zeros(0))
    assert np.sum(np.square(residuals)) == pytest.approx(simpson(natural(grid, 2) ** 2, x=grid), rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ends": "free", "period": 30}, r'ends="free" and period=30, but a spline that repeats has no ends'),
        ({"ends": "not-a-knot"}, r"""Spline.ends must be "natural" or "free", got 'not-a-knot'"""),
        ({"ends": ["free", "natural"]}, r'Spline.ends must be "natural" or "free"'),
        ({"ends": None}, r'Spline.ends must be "natural" or "free"'),
    ],
)
def test_bad_ends_are_named(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.Spline(KNOTS, VALUES, **arguments)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_knots_may_be_dates():
    days = np.array([0, 3, 7, 14, 20])
    spline = je.Spline(np.datetime64("2024-01-01") + days, VALUES[:5], ends="free")
    times = np.array(["2024-01-01", "2024-01-03", "2024-01-18"], "M8[D]")
    run = je.simulate(je.SEIR(0.0, 1.0, je.OverTime(spline)), je.Initial(S=1.0, I=1.0), times)
    wanted = [np.exp(-quad(lambda t: by_scipy(days, VALUES[:5], t), 0, end)[0]) for end in (0, 2, 17)]
    np.testing.assert_allclose(np.ravel(run["I"]), wanted, atol=2e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
def test_a_fit_with_a_free_knot_is_scipys_and_is_saved_with_its_ends(tmp_path):
    durations, grid = 30 * np.random.default_rng(0).weibull(2.5, 400), np.linspace(0, 80, 8001)
    start = np.array([0.0, 10, 20, 30, 45, 60])
    values = np.array([0.001, 0.012, 0.05, 0.08, 0.2, 0.2])

    def misfit(middle):
        knots = np.where(np.arange(6) == 2, middle, start)
        total = np.interp(durations, grid, np.cumsum(by_scipy(knots, values, grid - 0.005)) / 100)
        return np.sum(total - np.log(by_scipy(knots, values, durations)))

    knots = je.Free(start + 1e-9, fixed=np.arange(6) != 2)
    model = je.SEIR(0.0, 1.0, 1.0, je.Spline(knots, values, ends="free"))
    je.fit(model, je.Cohort("relapse", durations)).save(tmp_path / "fit.jaxepi")
    fitted = je.load(tmp_path / "fit.jaxepi").model.relapse
    assert fitted.knots[2] == pytest.approx(optimize.minimize_scalar(misfit, bounds=(15, 25)).x, abs=0.02)
    np.testing.assert_allclose(fitted(AGES), by_scipy(np.asarray(fitted.knots), values, AGES), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
def test_a_chosen_roughness_leaves_the_ends_bent():
    """The durations are quantiles, so they have no noise. The logarithm of their hazard is a parabola."""
    grid, count = np.linspace(0, 60, 6001), 20_000

    def hazard(age):
        return 0.03 * np.exp(-(((age - 30) / 20) ** 2))

    total = np.cumsum(hazard(grid - 0.005)) / 100
    durations = np.interp(-np.log1p(-(np.arange(count) + 0.5) / count), total - total[0], grid)
    errors = {}
    for ends in ("natural", "free"):
        spline = je.Spline(np.linspace(0, 60, 5), je.Free(np.full(5, 0.01)), "auto", ends=ends)
        result = je.fit(je.SEIR(0.0, 1.0, 1.0, spline), je.Cohort("relapse", durations, durations == 60))
        errors[ends] = np.abs(np.log(result.model.relapse(grid) / hazard(grid))).max()
    assert errors["free"] < 0.02 < 0.05 < errors["natural"]


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [7, 22])
def test_a_random_model_with_its_splines_ends_set_free_agrees_with_the_oracle(seed):
    model = draw(seed)
    splines = [each for each in parts(model) if each["kind"] == "Spline" and "period" not in each]
    assert any(np.shape(each["knots"])[-1] > 2 for each in splines)
    for each in splines:
        each["ends"] = "free"
    found = compare(model)
    assert found.warned == [] and found.error <= 2 * TOLERANCE, found.errors
