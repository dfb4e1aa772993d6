"""Derivatives against central differences, and `simulate` inside JAX's transformations."""

import cases
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from odes import BETA, INFECTIOUS, SUSCEPTIBLE, TIMES

import jaxepi as je

COARSE = je.Resolution(degree=2, cells=3, steps=6, points=4)
START = je.Initial(S=SUSCEPTIBLE, I=INFECTIOUS)


def score(run):
    """One number that every series of a run moves, each at its own scale."""
    series = [run[name] for name in run.compartments] + [run.incidence(name) for name in run.flows]
    return sum(jnp.sum(jnp.log1p(values**2) * jnp.cos(jnp.arange(len(values)))[:, None]) for values in series)


def assert_derivatives(build, values, times=TIMES, resolution=COARSE):
    """Both modes agree with central differences in the logarithm of each of `values`."""
    flat, unravel = ravel_pytree(jax.tree.map(jnp.asarray, values, is_leaf=lambda v: isinstance(v, list)))

    def fn(shift):
        return score(je.simulate(*build(unravel(flat * jnp.exp(shift))), times, resolution=resolution))

    zero = jnp.zeros(len(flat))
    axes = np.eye(len(flat))
    along = jax.jit(lambda at, direction: jax.jvp(fn, (at,), (direction,)))
    forward = np.array([along(zero, axis)[1] for axis in axes])
    central = np.array([(along(1e-5 * axis, axis)[0] - along(-1e-5 * axis, axis)[0]) / 2e-5 for axis in axes])
    assert np.abs(central).min() > 1e-5  # so that no comparison is of zero with zero
    np.testing.assert_allclose(forward, central, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.grad(fn))(zero), central, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_derivatives_in_transmission_gamma_hump_forcing_and_initial_values():
    def build(p):
        forcing = je.Piecewise(p["breaks"], p["levels"])
        model = je.SEIR(p["beta"], je.Gamma(*p["gamma"]), p["recovery"], je.Hump(*p["hump"]), forcing=forcing)
        return model, je.Initial(population=p["N"], I=p["I"], E=p["E"])

    values = {"beta": BETA, "gamma": [5.0, 2.5], "recovery": 0.25, "hump": [0.002, 0.02, 20.0, 8.0]}
    values |= {
        "breaks": [17.3, 33.1],
        "levels": [1.0, 0.5, 0.9],
        "N": [1000.0, 1500.0],
        "I": INFECTIOUS,
        "E": 7.0,
    }
    assert_derivatives(build, values)


@pytest.mark.slow
def test_derivatives_in_weibull_lognormal_piecewise_and_seasonal():
    def build(p):
        relapse = je.Piecewise(p["breaks"], p["levels"])
        season = je.Seasonal(*p["season"])
        model = je.SEIR(
            BETA, je.Weibull(*p["weibull"]), je.LogNormal(*p["lognormal"]), relapse, forcing=season
        )
        return model, je.Initial(S=SUSCEPTIBLE, I=INFECTIOUS, R=p["R"])

    values = {
        "weibull": [1.7, 5.0],
        "lognormal": [4.0, 0.5],
        "breaks": [11.0, 23.0],
        "levels": [0.001, 0.03, 0.01],
    }
    assert_derivatives(build, values | {"season": [0.3, 50.0, 10.0, 1.1], "R": 100.0})


@pytest.mark.slow
def test_derivatives_in_spline_decay_partial_function_and_an_age_density():
    def build(p):
        recovery = je.Function(lambda age, rate: rate * (1 + jnp.tanh(age - 2)), p["rate"])
        relapse = je.Spline(p["knots"], p["spline"])
        model = je.SEIR(
            BETA, je.Partial(je.Decay(*p["decay"]), p["share"]), recovery, relapse, importation=p["import"]
        )
        return model, je.Initial(S=SUSCEPTIBLE, I=je.ByAge(cases.falling, p["until"], *p["density"]))

    values = {
        "rate": 0.2,
        "knots": [2.0, 10.0, 22.0, 41.0],
        "spline": [0.002, 0.02, 0.01, 0.004],
        "share": 0.9,
    }
    assert_derivatives(
        build, values | {"decay": [0.1, 0.4, 2.0], "import": 1e-4, "until": 4.0, "density": [5.0, 2.0]}
    )


@pytest.mark.slow
def test_derivatives_of_a_small_system_at_uneven_times():
    def build(p):
        return je.SEIR(p["beta"], p["onset"], 0.25, forcing=je.Decay(*p["decay"])), START

    values = {"beta": BETA, "onset": 0.3, "decay": [1.0, 0.5, 30.0]}
    assert_derivatives(build, values, np.array([0, 4, 9, 13, 18.0]), je.Resolution(steps=3))


SPECIAL = {
    "sveir": lambda m: (m.coverage, m.waning, m.leak, m.transmission),
    "delayed": lambda m: (m.delay, m.susceptible_response, m.infectious_response),
    "dsdi": lambda m: (m.susceptibility, m.infectivity, m.recovery, m.population),
    "diffusive_endemic": lambda m: (m.diffusion["S"], m.diffusion["E"], m.diffusion["I"], m.transmission),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SPECIAL)
def test_derivatives_in_what_is_special_to_each_system(name):
    changes = {"delay": [[0.7, 2.5, 6], [1, 0.5, 4], [7.5, 3, 2]]} if name == "delayed" else {}
    model, start, times = cases.build(name, **changes)
    assert_derivatives(
        lambda values: (eqx.tree_at(SPECIAL[name], model, values), start), SPECIAL[name](model), times[:9]
    )


@pytest.mark.slow
def test_derivatives_are_finite_without_infection_and_with_an_empty_group():
    def fn(susceptibility, shape, population, seed):
        contacts = je.Contacts(np.ones((2, 2)), population, susceptibility)
        model = je.SEIR(contacts, je.Gamma(5, shape), 0.25)
        return score(je.simulate(model, je.Initial(population, I=seed), TIMES, resolution=COARSE))

    gradient = jax.jit(jax.grad(fn, (0, 1, 2, 3)))
    for population, seed in [([1e3, 1e3], [0.0, 0.0]), ([1e3, 0.0], [5.0, 0.0])]:
        assert np.isfinite(ravel_pytree(gradient(0.3, 2.5, jnp.array(population), jnp.array(seed)))[0]).all()


def final_size(shape, scale=1.0):
    return je.simulate(je.SEIR(scale * BETA, je.Gamma(5, shape), 0.25), START, TIMES)["R"][-1].sum()


@pytest.mark.slow
def test_the_hessian_in_a_gamma_shape_works_with_default_arguments():
    value = jax.jit(final_size)
    central = (value(2.51) - 2 * value(2.5) + value(2.49)) / 1e-4
    assert jax.jit(jax.hessian(final_size))(2.5) == pytest.approx(float(central), rel=1e-3)


def test_new_values_do_not_recompile():
    compilations = []

    def listen(event, duration, **_):
        if event.endswith(("jaxpr_trace_duration", "backend_compile_duration")):
            compilations.append(event)

    compiled = jax.jit(final_size)
    first = final_size(2.5), compiled(2.5, 1.0)
    jax.monitoring.register_event_duration_secs_listener(listen)
    second = (
        final_size(4.2, 1.3),
        compiled(4.2, 1.3),
    )  # a whole shape would be a chain, and so another structure
    quiet = [event for event in compilations if "compile_duration" in event]
    jax.jit(lambda x: x + 12345)(1.0)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not quiet
    assert any("compile_duration" in event for event in compilations)  # the listener does hear
    assert second[0] > first[0]
    assert second[1] == pytest.approx(float(second[0]), rel=1e-4)


@pytest.mark.slow
def test_a_rate_of_zero_is_left_out_of_a_program_only_if_it_is_a_constant():
    def run(mortality, scale=1.0):
        model = je.SEIR(scale * BETA, je.Gamma(5, 3), 0.25, mortality=mortality)
        return je.simulate(model, START, TIMES, resolution=COARSE)

    constant = jax.jit(lambda scale: run(0.0, scale))(1.0)
    plain = run(0.0)
    for flow in plain.flows:
        np.testing.assert_allclose(constant.incidence(flow), plain.incidence(flow), rtol=1e-9)
    # To first order, everybody is at risk for the whole time.
    deaths = jax.jit(jax.jacfwd(lambda mortality: run(mortality).incidence("death").sum()))(0.0)
    assert deaths == pytest.approx(np.sum([SUSCEPTIBLE, INFECTIOUS]) * np.ptp(TIMES), rel=1e-8)


def test_under_vmap_only_the_bad_members_fail():
    def run(scale, recovery):
        return je.simulate(je.SEIR(scale * BETA, 0.3, recovery), START, TIMES)

    runs = jax.vmap(run)(jnp.array([1.0, 1e9, 1.0]), jnp.array([0.25, 0.25, -0.01]))
    assert runs.ok.tolist() == [True, False, False]
    np.testing.assert_allclose(runs["I"][0], run(1.0, 0.25)["I"], rtol=1e-3)
    assert np.isnan(runs["I"][1:]).all()


def test_a_value_that_a_function_closes_over_has_a_derivative():
    def recovered(rate):
        model = je.SEIR(0.0, 0.3, je.OverTime(je.Function(lambda t: rate)))
        return je.simulate(model, je.Initial(S=0, I=100), [0, 2])["I"][-1, 0]

    assert jax.grad(recovered)(0.3) == pytest.approx(-200 * np.exp(-0.6), rel=1e-6)
