"""The order of the method, what it conserves, and the ordinary equations that it must equal."""

import cases
import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from odes import BETA, INFECTIOUS, SUSCEPTIBLE, TIMES, gap, staged_seir

import jaxepi as je
from jaxepi.models.network import Network
from jaxepi.solver.external.semilinear import Semilinear
from jaxepi.solver.plan import make_plan
from jaxepi.solver.solve import solve

START = je.Initial(S=SUSCEPTIBLE, I=INFECTIOUS)


def seir(progression, relapse=0.0):
    return je.SEIR(BETA, progression, 0.25, relapse)


def test_the_error_in_time_is_of_fourth_order():
    expected = staged_seir([0], [0.3], relapse=0.02)
    errors = [
        gap(je.simulate(seir(0.3, 0.02), START, TIMES, resolution=je.Resolution(steps=n)), expected)
        for n in (8, 16)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.25)


@pytest.mark.parametrize(("degree", "cells"), [(0, 64), (1, 24), (2, 12)])
def test_the_error_in_age_is_of_order_degree_plus_one_or_more(degree, cells):
    expected = staged_seir([0.6, 0.6, 0], [0, 0, 0.6])

    def error(count):
        resolution = je.Resolution(degree, np.linspace(0, 36, count + 1), steps=64)
        return gap(je.simulate(seir(je.Gamma(5, 3)), START, TIMES, resolution=resolution), expected)

    assert np.log2(error(cells) / error(2 * cells)) > degree + 0.9


@pytest.mark.parametrize("latent", [0.0, 80.0])
def test_a_whole_number_gamma_equals_its_chain_of_stages(latent):
    run = je.simulate(
        seir(je.Gamma(5, 3)), je.Initial(S=SUSCEPTIBLE, E=latent, I=INFECTIOUS), TIMES, tolerance=1e-6
    )
    assert gap(run, staged_seir([0.6, 0.6, 0], [0, 0, 0.6], latent=latent)) < 1e-6


def test_a_constant_profile_equals_the_plain_ode_on_any_grid():
    coarse = je.Resolution(degree=2, cells=2, steps=16)
    run = je.simulate(
        seir(je.Weibull(1, 1 / 0.3), je.Piecewise([10], [0.02, 0.02])), START, TIMES, resolution=coarse
    )
    plain = je.simulate(seir(0.3, 0.02), START, TIMES, resolution=je.Resolution(steps=16))
    assert gap(run, {name: plain[name] for name in "SEIR"}) < 1e-11
    assert gap(run, staged_seir([0], [0.3], relapse=0.02)) < 1e-5


def test_degree_zero_equals_the_staged_ode():
    edges = [0, 1, 3, 6]
    rates = [0.05, 0.2, 0.5, 0.3]
    resolution = je.Resolution(degree=0, cells={"E": edges}, steps=64)
    run = je.simulate(seir(je.Piecewise(edges[1:], rates)), START, TIMES, resolution=resolution)
    assert gap(run, staged_seir([1, 1 / 2, 1 / 3, 0], rates)) < 1e-7


def test_people_are_conserved_to_rounding_and_the_flows_add_up():
    model, start, times = cases.build(
        "seir_cohorts", recruitment=30.0, mortality=1e-4, disease_mortality=0.01
    )
    run = je.simulate(model, start, times, resolution=je.Resolution(cells=2, steps=2))
    alive = sum(run[name] for name in "SEIR")
    events = run.incidence
    np.testing.assert_allclose(
        np.diff(alive, axis=0), events("birth") - events("death") - events("disease_death"), atol=1e-7
    )
    np.testing.assert_allclose(events("birth"), 7 * 30.0, rtol=1e-13)


def test_diffrax_can_drive_the_exponential_solver():
    # x' = −50 x + cos t from its periodic solution, with a counter of the outflow: stiff, for this step.
    field = Semilinear(
        jnp.array([[[-50.0], [50.0]]]),
        jnp.array([[[1.0], [0.0]]]),
        jnp.ones((1, 1, 1)),
        lambda t, z: jnp.cos(t) + 0 * z,
    )
    exact = (50 * np.cos(2) + np.sin(2)) / 2501
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field), je.Krogstad(), 0, 2, 0.15, jnp.array([[50 / 2501, 0.0]])
    )
    np.testing.assert_allclose(solution.ys[0, 0], [exact, np.sin(2) - exact + 50 / 2501], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_another_diffrax_solver_meets_the_tolerance_too():
    run = je.simulate(*cases.build("seir_cohorts"), solver=diffrax.Tsit5())
    assert cases.error("seir_cohorts", run) < 2e-4


@pytest.mark.parametrize("shape", [0.5, 1.5])
def test_a_point_mass_follows_a_singular_hazard(shape):
    from scipy.stats import gamma

    run = je.simulate(
        je.SEIR(0.0, je.Gamma(5, shape), 0.0),
        je.Initial(S=0, E=100),
        TIMES,
        resolution=je.Resolution(cells=1, steps=1),
    )
    np.testing.assert_allclose(run["E"][:, 0], 100 * gamma(shape, scale=5 / shape).sf(TIMES), atol=1e-9)


@pytest.mark.slow
def test_a_tolerance_out_of_reach_is_a_warning():
    hidden_jump = je.Function(lambda t: jnp.where(t < 17.3, 1.0, 0.2))
    with pytest.warns(je.JaxepiWarning, match="tolerance 1e-10 was not met.*breaks"):
        run = je.simulate(je.SEIR(BETA, 0.3, 0.25, forcing=hidden_jump), START, [0, 60], tolerance=1e-10)
    assert run.error > 1e-10


def test_no_cell_is_spent_past_the_end_of_a_spline_that_starts_at_age_zero():
    model = seir(0.3, je.Spline([0, 5, 10, 15], [0.002, 0.03, 0.01, 0.004]))
    plan = make_plan(Network(model), START, TIMES, je.Resolution(3, 6, 2))
    assert TIMES[-1] > 30
    assert float(solve(model, START, plan).grids["R"].edges[-1, 0]) == pytest.approx(15, rel=0.05)
