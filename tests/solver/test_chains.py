"""A Gamma wait of whole shape is solved as a chain of stages, and as a grid wherever that would be wrong."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.models.network import Network
from jaxepi.solver.chain import chains_in

TIMES = np.arange(0, 21.0, 2)
START = je.Initial(A=1000)


class Wait(je.AbstractModel):
    wait: je.Rate
    more: dict

    def flows(self):
        return {"leaving": je.Transition("A", "B", self.wait), **self.more}


def left(mean, shape):
    return 1000 * stats.gamma.sf(TIMES[:, None], shape, scale=np.divide(mean, shape))


def test_it_is_exact_with_a_shape_for_each_group_and_beside_other_exits():
    model = Wait(je.Gamma([8.0, 5.0], [6, 2]), {"death": je.Transition("A", "D", 0.05)})
    run = je.simulate(model, START, TIMES)
    assert run.resolution.chains == ("A",)
    np.testing.assert_allclose(run["A"], left([8, 5], [6, 2]) * np.exp(-0.05 * TIMES[:, None]), rtol=1e-9)


@pytest.mark.slow
def test_its_resolution_serves_other_shapes_and_a_derivative_by_the_shape():
    resolution = je.simulate(Wait(je.Gamma(8, 4), {}), START, TIMES).resolution

    def there(shape):
        return je.simulate(Wait(je.Gamma(8, shape), {}), START, TIMES, resolution=resolution)["A"]

    for shape in (3, 4.5):
        np.testing.assert_allclose(there(shape), left(8, shape), atol=0.01)
    slope = (left(8, 4 + 1e-5) - left(8, 4 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacfwd(there)(4.0), slope, atol=1e-3)


def test_a_resolution_that_names_no_chain_gets_the_grid_that_it_asks_for():
    model = Wait(je.Gamma(8, 4), {"birth": je.Birth("A", 100.0)})
    upwind, exact = (
        je.simulate(model, START, TIMES, resolution=je.Resolution(0, 4, 4, chains=names))["A"]
        for names in ([], ["A"])
    )
    assert abs(upwind - exact).max() > 10


@pytest.mark.parametrize(
    ("wait", "more", "start"),
    [
        (je.Gamma(8, 2.5), {}, START),
        (je.Gamma(8, 50), {}, START),
        (je.Gamma(8, 4), {"other": je.Transition("A", "C", je.Gamma(3, 2))}, START),
        (je.Gamma(8, 4), {"cases": je.Infection("B", "C", "A", 1e-3, infectivity=je.Gamma(2, 2))}, START),
        (je.Gamma([8, 4], 4), {"travel": je.Move("A", [[0, 0.1], [0.1, 0]])}, START),
        (je.Gamma(8, 4), {}, je.Initial(A=je.ByAge(lambda age: 1 + 0 * age, 10))),
    ],
    ids=["not whole", "many stages", "two waits", "infectivity", "moving between waits", "ages at the start"],
)
def test_where_age_says_more_than_the_stage_there_is_no_chain(wait, more, start):
    assert chains_in(Network(Wait(wait, more)), start) == {}


@pytest.mark.parametrize(("chains", "message"), [("A", "must be a list"), (["X"], 'chains.*"X"')])
def test_bad_chains_are_named(chains, message):
    with pytest.raises(je.InputError, match=message):
        je.simulate(Wait(je.Gamma(8, 4), {}), START, TIMES, resolution=je.Resolution(chains=chains))


def waves(latency=(10, 12), illness=(8, 10), immunity=(300, 12), transmission=1.5e-6):
    """SEIRS with sharp waits, between whose waves hardly anybody is infected."""
    return Waves(transmission, *(je.Gamma(*wait) for wait in (latency, illness, immunity)))


class Waves(je.AbstractModel):
    transmission: float
    latency: je.Rate
    illness: je.Rate
    immunity: je.Rate

    def flows(self):
        return {
            "infection": je.Infection("S", "E", "I", self.transmission),
            "onset": je.Transition("E", "I", self.latency),
            "recovery": je.Transition("I", "R", self.illness),
            "waning": je.Transition("R", "S", self.immunity),
        }


def infectious_by_scipy(model, times):
    waits = [(float(each.mean), int(each.shape)) for each in (model.latency, model.illness, model.immunity)]
    rates = np.concatenate([[0], *(np.full(shape, shape / mean) for mean, shape in waits)])
    ill = slice(1 + waits[0][1], 1 + waits[0][1] + waits[1][1])

    def change(_, people):
        leaving = rates * people
        leaving[0] = model.transmission * people[0] * people[ill].sum()
        return np.roll(leaving, 1) - leaving

    first = np.zeros(len(rates))
    first[[0, ill.start]] = 1e6 - 10, 10
    options = {"rtol": 1e-10, "atol": 1e-40, "first_step": 1e-6}
    return solve_ivp(change, times[[0, -1]], first, "DOP853", times, **options).y[ill].sum(0)


SEEDED = je.Initial(population=1e6, I=10)


@pytest.mark.slow
def test_the_cells_of_a_chain_meet_the_tolerance_once_the_shape_is_traced():
    model, times = waves((5, 20), (5, 20), (100, 20), 5e-7), np.arange(0, 400.0, 5)
    exact = infectious_by_scipy(model, times)
    resolution = je.simulate(model, SEEDED, times).resolution
    run = eqx.filter_jit(lambda model: je.simulate(model, SEEDED, times, resolution=resolution))(model)
    np.testing.assert_allclose(run["I"][:, 0], exact, atol=1e-4 * exact.max())


def test_a_chain_without_cells_serves_as_a_chain_and_is_refused_as_a_grid():
    resolution = je.Resolution(cells={}, chains=["A"])

    def there(shape):
        return je.simulate(Wait(je.Gamma(8, shape), {}), START, TIMES, resolution=resolution)["A"]

    np.testing.assert_allclose(there(4), left(8, 4), rtol=1e-9)
    with pytest.raises(je.InputError, match="A only as a chain"):
        jax.jit(there)(4.0)


@pytest.mark.slow
def test_a_run_of_chains_is_continued_from_where_it_ends():
    model, times = waves(), np.arange(0, 210.0, 10)
    first = je.simulate(model, SEEDED, times, tolerance=1e-6)
    second = je.simulate(model, first, [200, 201], resolution=je.Resolution())
    np.testing.assert_allclose(second["I"][0, 0], infectious_by_scipy(model, times)[-1], rtol=1e-3)


def test_a_wave_that_single_precision_loses_is_warned_of():
    with jax.enable_x64(False), pytest.warns(je.JaxepiWarning, match="later wave may be lost"):
        je.simulate(waves((1, 2), (1.5, 3), (400, 10), 1.2e-6), SEEDED, np.arange(0, 1800, 30))
