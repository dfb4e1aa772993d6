"""Every reference case, against solutions that were computed by another method."""

import cases
import jax
import numpy as np
import pytest

import jaxepi as je

HEAVY = {"diffusive_endemic", "diffusive_extinct", "seir_twenty_groups_extinct"}
HEAVY_IF_TIGHT = HEAVY | {"seir_cohorts", "seir_awkward"}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow) if n in HEAVY else n for n in cases.NAMES]
)
def test_default_settings_meet_twice_the_tolerance(name):
    run = je.simulate(*cases.build(name))
    assert cases.error(name, run) < 2e-4
    assert run.error <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.exhaustive) if n in HEAVY_IF_TIGHT else n for n in cases.NAMES]
)
def test_a_tight_tolerance_reaches_the_accuracy_of_the_reference(name):
    assert cases.error(name, je.simulate(*cases.build(name), tolerance=1e-6)) < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.NAMES)
def test_the_default_sizes_inside_jit_are_generous(name):
    model, start, times = cases.build(name)
    run = jax.jit(lambda model, start: je.simulate(model, start, times))(model, start)
    assert run.error is None
    assert cases.error(name, run) < 2e-4


def test_a_run_can_be_repeated_at_its_resolution():
    problem = cases.build("seir_outbreak")
    run = je.simulate(*problem)
    again = je.simulate(*problem, resolution=run.resolution)
    np.testing.assert_allclose(again["I"], run["I"], rtol=1e-7)
    assert again.error is None
    assert 0.5 < run.error / cases.error("seir_outbreak", run) < 2


def test_a_looser_tolerance_is_cheaper():
    problem = cases.build("seir_outbreak")
    loose = je.simulate(*problem, tolerance=1e-2)
    usual = je.simulate(*problem)
    assert cases.error("seir_outbreak", loose) < 1e-2
    assert loose.resolution.steps < usual.resolution.steps
    assert sum(loose.resolution.cells.values()) < sum(usual.resolution.cells.values())
