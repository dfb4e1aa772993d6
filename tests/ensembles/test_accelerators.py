"""What can be known of a GPU without one: that the solve lowers for it, and that float32 is enough."""

import re

import cases
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import Given
from scipy.integrate import solve_ivp

import jaxepi as je

SYSTEMS = ["seir_outbreak", "sveir", "delayed", "dsdi", "diffusive_endemic"]


def calls_out(fn, *arguments):
    """Every custom call, and every transfer to the host, in the program for CUDA."""
    text = jax.export.export(jax.jit(fn), platforms=["cuda"])(*arguments).mlir_module()
    return re.findall(r"custom_call @[\w.]+|stablehlo\.(?:send|recv|infeed|outfeed)", text)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != SYSTEMS[0])) for n in SYSTEMS]
)
def test_solve_and_gradient_lower_for_cuda(name):
    model, start, times = cases.build(name)
    numbers, rest = eqx.partition((model, start), eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(numbers)

    def solve(leaves):
        problem = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
        run = je.simulate(*problem, times, resolution=je.Resolution(cells=4, steps=2))
        return jnp.sum(run["I"]) + jnp.sum(run.incidence("infection"))

    assert calls_out(lambda leaves: (solve(leaves), jax.grad(solve)(leaves)), leaves) == []


def test_the_check_sees_callbacks_and_library_calls():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|platform"):
        calls_out(lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x), 1.0)
    assert calls_out(jnp.linalg.eigvalsh, np.eye(3))


@pytest.mark.parametrize("scale", [1, 80])
def test_float32_is_within_a_thousandth(scale):
    # With `scale` times the people and the first cases, and as much less transmission, every series scales.
    case = cases.read("seir_outbreak")
    with jax.enable_x64(False):
        model, _, times = cases.build(
            "seir_outbreak", transmission=np.divide(case["parameters"]["transmission"], scale)
        )
        start = je.Initial(**{name: np.multiply(people, scale) for name, people in case["initial"].items()})
        run = je.simulate(model, start, times)
        assert run["I"].dtype == np.float32
        series = run.to_xarray()
    for name, wanted in case["series"].items():
        assert np.max(np.abs(series[name].values / scale - wanted) / np.max(wanted, 0)) < 1e-3


def test_float32_sees_twenty_cases_among_80_million():
    case = cases.read("seir_outbreak")
    beta, people = np.divide(case["parameters"]["transmission"], 80), np.multiply(case["initial"]["S"], 80)
    with jax.enable_x64(False):
        model, _, times = cases.build("seir_outbreak", transmission=beta)
        model = eqx.tree_at(lambda m: m.relapse.height, model, jnp.zeros(()))
        onsets = np.asarray(
            je.simulate(model, je.Initial(S=people, I=case["initial"]["I"]), times).incidence("onset")
        )

    def field(_, y):  # latency is a chain of four stages, and without its hump relapse is constant
        s, *stages, i, r, _ = y.reshape(8, 4)
        moves = [s * (beta @ i), *(0.8 * each for each in stages)]
        back = 0.25 * i - 0.002 * r
        return np.ravel([-moves[0], *-np.diff(moves, axis=0), moves[-1] - back, back, moves[-1]])

    state = np.r_[people, np.zeros(16), case["initial"]["I"], np.zeros(8)]
    wanted = np.diff(
        solve_ivp(field, (0, 364), state, "DOP853", times, rtol=1e-10, atol=1e-9).y[-4:].T, axis=0
    )
    assert np.max(np.abs(onsets - wanted) / wanted.max(0)) < 1e-3
    np.testing.assert_allclose(onsets[:8], wanted[:8], rtol=1e-3)


def test_float64_can_be_turned_on_after_a_solve_in_float32():
    def program():
        def infectious(mean):
            model = je.DelayedSEIR(1e-3, je.Gamma(mean, 2), 0.2, je.Piecewise([1], [0, 1]), delay=1)
            start = je.Initial(S=1000, E=1, R=je.ByAge(jnp.exp, 1))
            run = je.simulate(model, start, [0, 1], resolution=je.Resolution(1, 2, 1))
            return run["I"], run.density("E", [0.5])

        return jax.jit(infectious).trace(3.0)

    with jax.enable_x64(False):
        single = program()  # which keeps its constants alive
        assert "f64" not in single.lower().as_text()
    assert "f32" not in program().lower().as_text()


@pytest.mark.slow
def test_movement_campaigns_and_the_field_lower_for_cuda():
    def model(rate, pulses):
        flows = {
            "infection": je.Infection("S", "I", "I", rate, per=("S", "I")),
            "recovery": je.Transition("I", "R", je.Gamma([4, 5], 2) * je.OverTime(je.Seasonal(rate))),
            "travel": je.Move(("S", "I", "R"), rate),
            "ageing": je.Ageing(("S", "I", "R"), 100 * rate),
            "doses": je.Transfer("I", "R", je.Piecewise([1, 3], [rate, 0], period=7)),
        }
        return Given(flows | pulses, groups=("a", "b"))

    start, times, sizes = je.Initial(S=100, I=1), np.arange(9.0), je.Resolution(cells=2, steps=2)

    def solve(rate):
        pulses = {"campaign": je.Pulse("S", "I", 10 * rate, share=rate)}
        field = je.vector_field(model(rate, {}), start, times, sizes)
        return jnp.sum(je.simulate(model(rate, pulses), start, times, resolution=sizes)["I"]) + jnp.sum(
            field(1.0, field.y0)
        )

    assert calls_out(jax.value_and_grad(solve), 0.3) == []
