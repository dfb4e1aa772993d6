import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

from jaxepi.estimation.fisher_scoring import fisher_scoring, minimise
from jaxepi.estimation.lbfgs import bounded_lbfgs
from jaxepi.estimation.stopping import StoppingRule
from jaxepi.estimation.trust_region import expected_gain
from jaxepi.free.space import Bounds

OPEN = Bounds(np.full(2, -np.inf), np.full(2, np.inf), np.ones(2))
RULE = StoppingRule(gain=1e-9, stalled_gain=1e-3, progress=1e-9, patience=30, max_iterations=80)


def rosenbrock(position, xp=np):
    """A curved valley with its floor at (1, 1), and a region in which nothing can be evaluated."""
    x, y = position
    residuals, jacobian = xp.array([30 * (y - x**2), 1 - x]), xp.array([[-60 * x, 30], [-1, 0]])
    value = xp.where(y < -0.1, np.inf, residuals @ residuals / 2)
    return value, xp.where(y < -0.1, np.nan, residuals @ jacobian), jacobian.T @ jacobian


def step(optimiser, position, state, xp=np):
    value, gradient, hessian = rosenbrock(position, xp)
    updates, state = optimiser.update(gradient, state, position, value=value, hessian=hessian)
    return position + updates, state


@pytest.mark.parametrize(
    ("make", "compiled", "most"),
    [(lambda most: fisher_scoring(OPEN, most), False, 60), (bounded_lbfgs, True, 400)],
)
def test_steps_are_bounded_and_follow_a_curved_valley_past_failures(make, compiled, most):
    optimiser, position = make(0.5), np.array([-1.5, 1.0])
    assert isinstance(optimiser, optax.GradientTransformation)
    advance = jax.jit(lambda *a: step(optimiser, *a, jnp)) if compiled else lambda *a: step(optimiser, *a)
    state = optimiser.init(position)
    for _ in range(most):
        before = position
        position, state = advance(position, state)
        assert (
            min(
                np.max(np.abs(position - origin) / np.maximum(abs(origin), 1))
                for origin in (before, state.position)
            )
            < 0.502
        )
    np.testing.assert_allclose(state.position, 1, atol=1e-4)


def test_fisher_scoring_runs_from_many_starts_at_once():
    optimiser = fisher_scoring(OPEN)

    def run(position):
        start = position, optimiser.init(position)
        return jax.lax.fori_loop(0, 60, lambda _, both: step(optimiser, *both, jnp), start)[1].position

    np.testing.assert_allclose(jax.jit(jax.vmap(run))(np.array([[-1.5, 1], [3, 0.5], [0, 4]])), 1, atol=1e-5)


def test_the_expected_gain_is_exact_near_the_floor_of_a_quadratic():
    hessian, offset = np.array([[400.0, 90], [90, 30]]), np.array([1e-3, -2e-3])
    gain = expected_gain(offset, hessian @ offset, hessian, OPEN)
    assert gain == pytest.approx(offset @ hessian @ offset / 2, 1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_scoring_finds_scipys_optimum_within_any_bounds_from_a_start_on_them(seed):
    generator = np.random.default_rng(seed)
    design = generator.normal(size=(12, 6)) + 3 * generator.normal(size=(12, 1))
    data = design @ generator.normal(1, 2, 6)
    lower, upper = np.array([0, 0, 0.5, -np.inf, -1, -np.inf]), np.array([np.inf, 1, 2, 1.5, 1, np.inf])
    bounds = Bounds(lower, upper, np.array([1, 1, 0.5, 1.5, 1, 1]))

    def objective(position):
        residuals = design @ bounds.constrain(position) - data
        jacobian = design * np.exp(bounds.log_slopes(position))
        return residuals @ residuals / 2, residuals @ jacobian, jacobian.T @ jacobian

    found = minimise(objective, bounds.just_inside(np.array([0, 1, 0.5, 1.5, 0, 1.0])), bounds, RULE)
    expected = optimize.lsq_linear(design, data, (lower, upper), "bvls")
    assert found.converged and found.value == pytest.approx(expected.cost, abs=1e-6)
    np.testing.assert_allclose(bounds.constrain(found.position), expected.x, atol=1e-3)
