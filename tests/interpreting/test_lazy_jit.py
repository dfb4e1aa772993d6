"""When `lazy_jit` interprets and when it compiles, and that a caller cannot tell otherwise."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.compiling import compiler_options, lazy_jit
from jaxepi.interpreting import program

SCALE = 2.0


@contextlib.contextmanager
def compilations():
    names = []

    def listen(event, _, fun_name="", **__):
        names.extend([fun_name] * ("backend_compile" in event))

    compiler_options()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_pytrees_and_static_values_pass_through_with_one_trace_and_no_compiling():
    traces = []

    @lazy_jit
    def described(tree, *, times):
        traces.append(times)
        return {"sum": times * (tree[0] + tree[2]), "name": tree[1], "none": None, "one": jnp.asarray(1.0)}

    with compilations() as names:
        for first, times in [(1.0, 2), (5.0, 2), (5.0, 3)]:
            result = described((np.full(2, first), "a", np.float64(1)), times=times)
            assert np.array_equal(result["sum"], [times * (first + 1)] * 2)
    assert traces == [2, 3] and names == []
    assert result["name"] == "a" and result["none"] is None
    assert isinstance(result["one"], jax.Array) and not result["one"].weak_type


def test_it_can_be_transformed():
    cube = lazy_jit(lambda x: x**3, numpy=True)
    assert np.array_equal(jax.jit(jax.vmap(jax.grad(cube)))(np.array([1.0, 2])), [3, 12])


@pytest.mark.parametrize("numpy", [False, True])
def test_results_share_no_memory_with_arguments_or_later_results(numpy):
    both = lazy_jit(lambda x: (x, jnp.arange(3.0)), numpy=numpy)
    given = np.zeros(1000)
    same, constant = both(given)
    given += 1
    assert isinstance(same, np.ndarray) == numpy and not np.any(np.asarray(same))
    if numpy:
        constant += 1
        assert np.array_equal(both(given)[1], [0, 1, 2])


def test_it_follows_the_precision_and_what_users_functions_read(monkeypatch):
    def scaled(x):
        return SCALE * x

    apply = lazy_jit(lambda fn, x: fn(x), numpy=True)
    assert apply(scaled, np.array(0.1)) == 0.2
    monkeypatch.setitem(globals(), "SCALE", 4.0)
    assert apply(scaled, np.array(0.1)) == 0.4
    with jax.enable_x64(False):
        np.testing.assert_array_equal(apply(scaled, np.array(0.1)), np.float32(0.4), strict=True)


@pytest.mark.parametrize(
    ("fn", "expected"),
    [
        (lambda x: jnp.linalg.cholesky(x[None, None])[0, 0], 2),
        (lambda x: abs(x + 3j), 5),
        (lambda x: x.astype(jnp.bfloat16).astype(float), 4),
        (lambda x: x + (jax.random.uniform(jax.random.key(0)) < 1), 5),
        (lambda x: jax.pure_callback(np.sqrt, x, x), 2),
        (lambda x: x[None].at[0].apply(jnp.sqrt)[0], 2),
    ],
)
def test_what_numpy_cannot_run_is_compiled_unless_nothing_needs_it(fn, expected):
    with compilations() as names:
        assert lazy_jit(lambda x: (fn(x), x)[1], numpy=True)(np.array(4.0)) == 4 and names == []
        assert lazy_jit(fn, numpy=True)(np.array(4.0)) == expected and len(names) == 1


def test_effects_happen_and_a_users_check_raises_its_own_error():
    seen = []
    lazy_jit(lambda x: jax.debug.callback(seen.append, x))(np.array(3.0))
    jax.effects_barrier()
    assert seen == [3]
    with pytest.raises(eqx.EquinoxRuntimeError, match="too small"):
        lazy_jit(lambda x: eqx.error_if(x, x < 5, "too small"))(np.array(3.0))


def test_a_long_loop_is_compiled_whether_or_not_its_length_is_known():
    def counted(n):
        return jax.lax.fori_loop(0, n, lambda i, total: total + i, 0)

    counted = lazy_jit(counted, patient=True, numpy=True)
    with compilations() as names:
        assert counted(100) == counted(np.array(100)) == 4950 and names == []
        assert counted(10**6) == counted(np.array(10**6)) == 499_999_500_000 and len(names) == 2


@pytest.mark.parametrize("patient", [False, True])
def test_many_calls_lead_to_compiling_unless_it_is_patient(patient):
    traces = []
    total = lazy_jit(lambda x: traces.append(1) or jnp.sum(x * x), patient=patient, numpy=True)
    with compilations() as names:
        assert total(np.ones(200_000)) == 200_000 and names == []
        assert {float(total(np.ones(200_000))) for _ in range(100)} == {200_000}
    assert len(names) == (not patient) and len(traces) == 1


def test_large_arrays_are_left_on_an_accelerator(monkeypatch):
    def interpreted(size):
        return program.Program(jax.make_jaxpr(jnp.sin)(np.ones(size)))([np.ones(size)]) is not None

    assert interpreted(200_000)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert interpreted(10) and not interpreted(200_000)


@pytest.mark.slow
def test_analyses_and_ages_compile_nothing():
    """One group, in which a case lives through a Gamma latency and then causes β S / (γ + μ) more."""
    model = je.SEIR(4e-4, je.Gamma(3.0, 2.0), 0.2, recruitment=10.0, mortality=0.01)
    run = je.simulate(model, je.Initial(1000, I=1), [0, 5], resolution=je.Resolution(3, 8, 8))
    with compilations() as names:
        r0, rate = float(je.r0(model)), float(je.growth_rate(model))
        steady, slopes = je.equilibrium(model), je.elasticities(model)
        left, density = np.asarray(steady["S"]), np.asarray(steady.density("E", [0.0]))
        ages, effective = np.asarray(run.density("E", [1.0, 6.0])), np.asarray(je.effective_r(model, run))
    assert names == []

    def offspring(z):
        return 0.4 / (0.21 + z) / (1 + 1.5 * (0.01 + z)) ** 2

    np.testing.assert_allclose([r0, offspring(rate), slopes["transmission"]], [offspring(0), 1, 1], 1e-7)
    np.testing.assert_allclose([left[0], density[0, 0]], [1000 / r0, 10 - 10 / r0], 1e-7)
    np.testing.assert_allclose(effective, r0 * np.asarray(run["S"])[:, 0] / 1000, 1e-7)
    assert ages[1, 0, 0] > 0 == ages[1, 0, 1]
