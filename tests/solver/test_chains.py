"""A Gamma wait of whole shape is solved as a chain of stages, and as a grid wherever that would be wrong."""

import jax
import numpy as np
import pytest
from scipy import stats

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
