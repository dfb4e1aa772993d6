"""Small systems take their steps unknown by unknown, and get what whole matrices give."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_ageless
from random_builds import model_of, start_of

import jaxepi as je
from jaxepi.solver import solve

TIMES = np.array([0, 1, 2, 4, 4.5])
STEPS = je.Resolution(steps=2)
MIXING = [[4e-4, 1e-4], [2e-4, 3e-4]]


class Listed(je.AbstractModel):
    listed: dict

    def flows(self):
        return self.listed


def chains():
    waits = je.Gamma([3.0, 5.0], [2, 3]), je.Gamma(4, 2)
    model = je.SEIR(MIXING, *waits, 0.01, recruitment=[1, 2], mortality=0.01, forcing=je.Seasonal(0.3, 9, 1))
    return model, je.Initial([800, 900], E=5, I=10)


def doses():
    flows = {
        "infection": je.Infection("S", "I", "I", MIXING),
        "doses": je.Transfer("S", "V", [300.0, 20.0]),
        "waning": je.Transition("V", "S", je.Gamma(5, 2)),
        "travel": je.Move("I", [[0, 0.2], [0.1, 0]]),
    }
    return Listed(flows), je.Initial([800, 900], I=10)


def no_inputs():
    return Listed({"decay": je.Transition("A", "B", 0.3)}), je.Initial(A=10)


def ageless(seed):
    data = random_ageless.draw(seed)
    model = model_of(data)
    return model, start_of(data, model)


PROBLEMS = {"chains": chains, "doses": doses, "no inputs": no_inputs} | {
    f"random {seed}": lambda seed=seed: ageless(seed) for seed in range(12)
}
QUICK = ("chains", "no inputs")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=[pytest.mark.slow] * (name not in QUICK) + [pytest.mark.exhaustive] * (i > 4)
        )
        for i, name in enumerate(PROBLEMS)
    ],
)
def test_series_and_gradient_are_those_of_whole_matrices(name, monkeypatch):
    problem = PROBLEMS[name]()
    waits = [each.shape for each in jax.tree.leaves(problem, is_gamma) if is_gamma(each)]
    varied, fixed = eqx.partition(
        problem, lambda leaf: eqx.is_inexact_array(leaf) and not any(leaf is shape for shape in waits)
    )
    names = {"chains": ["E", "I"], "doses": ["V"]}.get(name, [])
    resolution = je.Resolution(cells=3, steps=3, chains=names)

    def score(varied):
        run = je.simulate(*eqx.combine(varied, fixed), TIMES, resolution=resolution)
        series = [run[each] for each in run.compartments] + [run.incidence(each) for each in run.flows]
        return sum(jnp.sum(each**2) for each in series), series

    found = {}
    for unrolled in (True, False):
        monkeypatch.setattr(solve, "suits", lambda problem, answer=unrolled: answer)
        found[unrolled] = jax.tree.leaves(jax.jit(lambda v: jax.grad(score, has_aux=True)(v))(varied))
    for one, other in zip(found[True], found[False], strict=True):
        assert np.isfinite(other).all()
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-10 * (1 + abs(other).max(initial=0)))


def is_gamma(node):
    return isinstance(node, je.Gamma)


def test_a_member_that_fails_is_blank_and_spoils_no_other():
    def run(beta):
        return je.simulate(
            je.SEIR(beta, 0.5, 0.25), je.Initial(1000, I=1), np.arange(0, 60.0, 2), resolution=STEPS
        )

    betas = np.append(np.linspace(3e-4, 6e-4, 67), [0.05, np.nan, -1e-4])
    ok, last = jax.jit(jax.vmap(lambda beta: (run(beta).ok, run(beta)["S"][-1, 0])))(betas)
    assert ok.tolist() == [True] * 67 + [False] * 3
    assert np.isnan(last[67:]).all()
    np.testing.assert_allclose(last[np.array([0, 40, 66])], [run(betas[i])["S"][-1, 0] for i in (0, 40, 66)])


def test_rounding_below_zero_is_no_failure_once_everybody_has_left():
    def ok(rate):
        model = Listed({"death": je.Death("A", rate)})
        return je.simulate(model, je.Initial(A=1000 / 3), [0, 1, 2], resolution=je.Resolution(steps=1)).ok

    assert jax.jit(jax.vmap(ok))(np.linspace(40, 400, 60)).all()


def test_a_rate_that_falls_below_zero_at_any_stage_fails():
    def ok(level):
        model = je.SEIR(1e-4, 0.5, 0.25, forcing=je.Function(lambda t, level: level + jnp.cos(t), level))
        return je.simulate(model, je.Initial(1000, I=1), np.arange(6.0), resolution=STEPS).ok

    assert jax.jit(jax.vmap(ok))(np.array([1.01, 0.98])).tolist() == [True, False]


@pytest.mark.parametrize("mapped", ["rate", pytest.param("start", marks=pytest.mark.slow)])
def test_the_gradient_of_a_vmap_with_births_is_the_closed_form(mapped):
    def left(rate, first):
        model = Listed({"birth": je.Birth("A", 5.0), "death": je.Death("A", rate)})
        return je.simulate(model, je.Initial(A=first), [0, 1, 2], resolution=STEPS)["A"][-1, 0]

    def exact(rate, first):
        return 5 / rate + (first - 5 / rate) * jnp.exp(-2 * rate)

    axes, values = (
        ((0, None), (np.array([0.2, 0.5]), 9.0)) if mapped == "rate" else ((None, 0), (0.3, np.ones(2)))
    )
    found, wanted = (
        jax.jit(jax.grad(lambda *x, fn=fn: jax.vmap(fn, axes)(*x).sum(), (0, 1)))(*values)
        for fn in (left, exact)
    )
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-10)
