"""Spare rows change nothing, and let longer data share a program."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from outbreaks import PEOPLE, frame, seir
from plain import Given

import jaxepi as je
from jaxepi.compiling import quick_jit
from jaxepi.likelihood.objective import Likelihood, evaluate
from jaxepi.likelihood.problem import FitProblem
from jaxepi.likelihood.small_means import negligible

WEEKS = 7.0 * np.arange(9)
START = je.Initial(population=PEOPLE, I={"child": 20})
COUNTS = np.random.default_rng(0).poisson(30, (9, 2)).astype(float)
TOTAL = pd.Series(COUNTS[:, 0], WEEKS)


def likelihood_of(model, *evidence, resolution=None):
    problem = FitProblem(model, evidence)
    resolution = resolution or je.Resolution(2, 3, 3)
    given = [resolution if index in problem.outbreaks else None for index in range(len(evidence))]
    return problem.likelihood(problem.first_discretisation(given))


def undefined_later(time):
    return 1 + jnp.sqrt(63 - time) / 20


def delays():
    """From a free start, with a forcing that has no value past the data."""
    seen = [
        je.Counts("onset", TOTAL, je.Free(0.3), delay=je.Free(0.4)),
        je.Prevalence("I", pd.Series([9, 14, 11, 80], [3.0, 20, 20, 63]), noise=je.Gaussian(5.0)),
    ]
    model = seir(je.Free(0.05), forcing=je.Function(undefined_later))
    return model, je.Surveillance(START, *seen, start_time=je.Free(-5.0, lower=-np.inf))


def totals():
    share = je.Piecewise([30], [0.2, je.Free(0.4)])
    seen = [
        je.Counts("onset", TOTAL.cumsum(), share, je.Gaussian(je.Free(0.3), log=True), cumulative=True),
        je.Counts("onset", TOTAL, 0.3, delay=je.Gamma(je.Free(3.0), 2), background=0.1, name="late"),
    ]
    return seir(je.Free(0.05)), je.Surveillance(START, *seen, start_time=-3.0)


def surveys():
    days = [5.0, 18, 19.5, 50]
    tested = je.Binomial(pd.Series([50, 0, 40, 70], days))
    seen = [
        je.Prevalence("R", pd.Series([1, 0, 3, 20], days), noise=tested, per=("S", "R")),
        je.Observed(lambda time, state: state["I"].sum() / (1 + time), TOTAL, je.Gaussian(je.Free(9.0))),
        je.Counts("onset", frame(np.where(COUNTS < 25, np.nan, COUNTS), WEEKS), 0.2, je.NegativeBinomial(9)),
    ]
    forcing = je.Piecewise([je.Free(20.0), je.Free(80.0)], [1, 0.6, 1])
    return seir(je.Free(0.05), forcing=forcing), je.Surveillance(START, *seen)


def campaigns():
    """One pulse falls on the last time, and one after it."""
    flows = {
        "infection": je.Infection("S", "I", "I", je.Free(4e-4)),
        "recovery": je.Transition("I", "R", je.Gamma(5, je.Free(2.5))),
        "doses": je.Transfer("S", "V", je.Free(12.0)),
        "round": je.Pulse("S", "V", at=[10.0, 56.0, 60.0], share=je.Free(0.2, upper=1)),
    }
    return Given(flows), je.Surveillance(je.Initial(S=990, I=10), je.Prevalence("V", TOTAL))


def several(shared):
    reporting = je.Free(0.2)
    outbreaks = [
        je.Surveillance(
            START, je.Counts("onset", pd.Series(own, WEEKS), reporting if shared else je.Free(0.2))
        )
        for own in COUNTS.T
    ]
    cohort = je.Cohort("recovery", [1.0, 2.5, 4, 9], [False, False, False, True])
    return seir(je.Free(0.05), recovery=je.Free(0.25)), cohort, *outbreaks


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        delays,
        pytest.param(totals, marks=pytest.mark.exhaustive),
        pytest.param(surveys, marks=pytest.mark.exhaustive),
        pytest.param(campaigns, marks=pytest.mark.exhaustive),
        pytest.param(lambda: several(True), marks=pytest.mark.exhaustive, id="side by side"),
        pytest.param(lambda: several(False), marks=pytest.mark.exhaustive, id="in turn"),
    ],
)
def test_spare_rows_change_no_value_derivative_prediction_or_solution(case):
    likelihood = likelihood_of(*case())
    for short, long in zip(likelihood.batches, likelihood.padded().batches, strict=True):
        name = "times" if hasattr(short.terms, "times") else "ages"
        assert getattr(short.terms, name).shape[-1] < getattr(long.terms, name).shape[-1]
    position = likelihood.space.initial
    found, plain = evaluate(likelihood, position), quick_jit(Likelihood.evaluate)(likelihood, position)
    assert np.isfinite(found.value)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9, strict=True)


def shapes(weeks, steps=8, **options):
    counts = pd.Series(np.r_[np.nan, np.arange(weeks - 1.0)], 7.0 * np.arange(weeks))
    evidence = je.Surveillance(START, je.Counts("onset", counts, **options))
    padded = likelihood_of(seir(je.Free(0.05)), evidence, resolution=je.Resolution(steps=steps)).padded()
    return jax.tree.structure(padded), tuple(map(np.shape, jax.tree.leaves(padded)))


def test_a_growing_table_seldom_needs_new_shapes():
    assert len({shapes(weeks, steps) for weeks, steps in [(3, 34), (13, 8), (14, 7), (64, 2)]}) == 1
    assert len({shapes(weeks) for weeks in (65, 100, 128)}) == 1
    assert len({shapes(weeks, 1, delay=2.0) for weeks in (5, 13, 16)}) == 1


def test_a_dear_solve_takes_no_spare_steps():
    model = seir(je.Free(0.05), relapse=je.Gamma(50, 2.5))
    evidence = je.Surveillance(START, je.Counts("onset", TOTAL))
    (batch,) = likelihood_of(model, evidence, resolution=je.Resolution(cells=80)).padded().batches
    assert batch.terms.plan.schedule.kinds.shape == (1, 9) and batch.terms.plan.schedule.lengths.size == 1


def test_what_is_negligible_goes_by_the_size_of_the_table_without_spare_rows():
    assert negligible(np.zeros(30_000), np.full(30_000, 4e-5), 20_000).all()
    assert not negligible(np.zeros(30_000), np.full(30_000, 6e-5), 20_000).any()
