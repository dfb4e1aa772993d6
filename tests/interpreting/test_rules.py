"""Every rule of the interpreter against XLA, on awkward values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params

from jaxepi.arrays import extremes
from jaxepi.interpreting import control, translation
from jaxepi.interpreting.program import Program

AWKWARD = [np.nan, -np.inf, -1e30, -100.5, -3, -2.5, -1, -0.5, -1e-9, -0.0, 0, 1e-20, 0.3, 0.5, 1, 1.5, 2]
AWKWARD += [0.49999997, 7.25, 80, 3e9, 1e30, np.inf]
UNARY = """abs acos acosh asin asinh atan atanh cbrt ceil cos cosh digamma erf erf_inv erfc exp exp2 expm1
    floor is_finite lgamma log log1p log2 logistic neg rsqrt sign sin sinh sqrt square tan tanh"""
BINARY = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"


def named(names):
    return [getattr(lax, name) for name in names.split() if hasattr(lax, name)]


def random(dtype, *shape):
    return np.random.default_rng(shape).normal(size=shape).astype(dtype)


def pairs(values):
    return tuple(each.ravel() for each in np.meshgrid(values, values))


def functions_of_one(dtype):
    def run(x):
        whole = lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}")
        return (
            [function(x) for function in named(UNARY)],
            [lax.round(x, method) for method in lax.RoundingMethod],
            [lax.integer_pow(x, n) for n in (-3, -1, 0, 1, 2, 5)],
            [x.astype(to) for to in (bool, "i1", "u1", "i4", "u4", "i8", "f4", "f8")],
            [whole, whole.astype("i2"), whole.astype(x.dtype), lax.pow(x, x.dtype.type(0.5))],
            lax.polynomial(x, [1.0, 5.0, 2.0]) if hasattr(lax, "polynomial") else None,
        )

    return run, np.array(AWKWARD, dtype)


def functions_of_two(dtype):
    def run(x, y):
        ordered = [jnp.searchsorted(y[None], x, side, method="compare_all") for side in ("left", "right")]
        some = jnp.where(x == 0, 1, x)  # its neighbours are subnormal
        others = [lax.clamp(x, y, x + 1), lax.select(x < y, x, y), lax.pow(x, jnp.isnan(y) + jnp.int32(2))]
        return [function(x, y) for function in named(BINARY)], ordered, others, lax.nextafter(some, y)

    return jax.vmap(run), *pairs(np.array(AWKWARD, dtype))


def single_numbers(dtype):
    """They are NumPy's scalars, which take another path than its arrays."""
    one, values = functions_of_one(dtype)
    return lambda x: lax.map(lambda v: (one(v), [f(v, x[12]) for f in named(BINARY)]), x), values


def integers(dtype):
    def run(x, y):
        shifts = "shift_left shift_right_arithmetic shift_right_logical"
        binary = named(f"add sub mul div rem max min lt bitwise_and bitwise_or bitwise_xor {shifts}")
        chosen = lax.select_n(y.astype("i4") % 3, x, y, x + y)
        return [f(x, y) for f in binary], ~x, -x, lax.sign(x), abs(x), x**3, chosen, ~(x < y) ^ (x > 0)

    def both(x, y):
        reduced = [f(x, (0,)) for f in named("reduce_sum reduce_prod reduce_max reduce_and reduce_or")]
        return run(x, y), lax.map(lambda each: run(*each), (x, y)), reduced, lax.cumsum(x), x @ y

    kind = np.iinfo("i4" if dtype == "f4" else "u8")
    values = np.array([kind.min, kind.max, -7, -2, -1, 0, 1, 2, 7, 31, 32, 64], object) % 2**64
    return both, *pairs(values.astype("u8").astype(kind.dtype))


def layouts(dtype):
    def run(x, empty):
        pads = [(1, 2, 0), (-1, 0, 0), (0, -2, 1), (-3, 4, 2), (2, -7, 1), (-9, 9, 0)]
        return (
            [lax.pad(x, x[0, 0, 0], [(0, 0, 0), (1, 0, 1), each]) for each in pads],
            [lax.pad(empty, x[0, 0, 0], [(1, 1, 1), (0, 0, 0)]), lax.pad(x[0, 0, 0], x[0, 0, 1], [])],
            [
                lax.reshape(x, (4, 6), (2, 0, 1)),
                x.T,
                x[::-1, :, ::-1],
                lax.slice(x, (0, 1, 0), x.shape, (1, 1, 3)),
            ],
            [lax.broadcast_in_dim(x[:, :1], (2, n, 5, 4), (0, 2, 3)) for n in (0, 1, 3, 300)],
            [jnp.tile(x, (2, 1, 2)), jnp.stack([x, -x], 2), jnp.concatenate([x, x[:, :1]], 1)],
            [jnp.split(x, [1, 1], 2), jnp.unstack(x, axis=1), jnp.unstack(x[0, 0]), jnp.empty(2).shape],
            [lax.broadcasted_iota(x.dtype, (2, 3, 4), 1) * x, jnp.copy(x), lax.optimization_barrier(x)],
        )

    return run, random(dtype, 2, 3, 4), np.zeros((0, 2), dtype)


def windows(dtype):
    """Indices repeat, and lie outside on both sides."""

    def run(x, i):
        found = []
        for mode in ("clip", "fill"):
            for index in (i, (slice(None), i), (i, slice(1, 3), i[::-1]), (i[0], i[:, None], i), (..., i[1])):
                got = x.at[index].get(mode=mode)
                update = jnp.arange(got.size, dtype=x.dtype).reshape(got.shape) / got.size
                ways = ("add", "subtract", "multiply", "min", "max")
                found += [got, *(getattr(x.at[index], way)(update, mode=mode) for way in ways)]
                found += [x.at[index].set(7, mode=mode)]

        def sliced(start, y):
            part = lax.dynamic_slice(y, (start, -start), (2, 3))
            return part, lax.dynamic_update_slice(y, -part, (start, start)), y.at[start].add(1), y[start]

        numbers = lax.ScatterDimensionNumbers((1,), (), (0,))
        straddling = lax.scatter_add(x[0, 0], i[:, None], jnp.ones((len(i), 3), x.dtype), numbers)
        batched = jax.vmap(sliced, (0, None))(i, x[0]), jax.vmap(sliced)(i[:3], x)
        return found, straddling, batched, lax.map(lambda start: sliced(start, x[0]), i)

    return run, random(dtype, 3, 4, 5), np.array([1, 9, -1, 1, -8, 3])


def along_axes(dtype):
    def run(x, plain, empty):
        axes = [(), (0,), (1,), (0, 1)]
        reducers = named("reduce_sum reduce_prod reduce_max reduce_min")
        running = named("cumsum cumprod cummax cummin")
        both = lax.reduce((plain, plain), (x[0, 0], -x[0, 0]), lambda a, b: (a[0] * b[0], a[1] * b[1]), (1,))
        return (
            [f(y, each) for f in reducers for each in axes for y in (x, empty)],
            [f(x > 0, each) for f in (jnp.any, jnp.all, jnp.max) for each in axes],
            [f(x, axis, reverse) for f in running for axis in (0, 1) for reverse in (False, True)],
            [f(x, axis) for f in (jnp.argmax, jnp.argmin, jnp.argsort, jnp.sort) for axis in (0, 1)],
            [lax.sort((x > 0, x, plain), num_keys=2), lax.cumlogsumexp(plain, 1)],
            [extremes(x), extremes(x[0]), extremes(empty), jax.vmap(extremes)(x), abs(both[0])],
        )

    x = [[1, 0.0, -0.0, 3, 1], [np.nan, 2, -np.inf, -np.nan, 2], [4, np.inf, -1, 4, 0.5]]
    return run, np.array(x, dtype), random(dtype, 3, 5), np.zeros((0, 2), dtype)


def linear_systems(dtype):
    def run(a, b):
        flags = [dict(zip(("left_side", "lower", "transpose_a", "unit_diagonal"), map(bool, each), strict=True))
                 for each in np.ndindex(2, 2, 2, 2)]  # fmt: skip
        products = ["bij,bjk->bik", "bij,cji->cb", "bij,bij->", "bij,ckl->bijckl", "bij,bki->kbj"]
        return (
            [jnp.einsum(each, a, b) for each in products],
            [a[0, 0] @ b[0, 0], a[:, :, :0] @ b[:, :0], lax.dot_general(a[0, 0, 0], b, (((), ()), ((), ())))],
            [lax.linalg.triangular_solve(a, b, **each) for each in flags],
            [lax.linalg.lu(b), lax.linalg.lu(b[:, :2]), lax.linalg.lu(b[0, :, :2]), jnp.linalg.det(b)],
            [jnp.linalg.solve(a, b), jnp.linalg.solve(0 * a, b), jax.scipy.linalg.expm(b[0])],
            jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(a[0]), b[0]),
            jax.grad(lambda a: jnp.linalg.solve(a, b).sum())(a),
        )

    return run, random(dtype, 2, 4, 4) + 5 * np.eye(4, dtype=dtype), random(dtype, 2, 4, 4).swapaxes(1, 2)


def loops(dtype):
    def run(x, i):
        def step(carry, row):
            return (carry[1], jnp.sin(carry[0]) + row * x[0]), (row.sum(), carry[0], carry[1] > 0)

        def scanned(x, reverse=False):
            return lax.scan(jax.checkpoint(step), (x[0], x[1]), x, reverse=reverse)

        def doubled(row):
            return lax.while_loop(lambda c: abs(c[1]).sum() < 20, lambda c: (c[0] + 1, 2 * c[1]), (0, row))

        branches = [lambda y: (y, y + 1), lambda y: (-y, y * x[0]), lambda y: (y * y, y)]
        root = functools.partial(lax.custom_root, solve=lambda f, y: y - f(y), tangent_solve=lambda g, y: y)
        return (
            [scanned(x), scanned(x, True)[1][1], lax.scan(step, (x[0], x[1]), x[:0])],
            [jax.grad(lambda x: scanned(x)[1][1].sum() + jax.nn.relu(x).sum())(x)],
            [doubled(x[0]), jax.vmap(doubled)(x), lax.fori_loop(0, i[2], lambda k, y: y + k, x)],
            [lax.map(lambda k: lax.switch(k, branches, x[1])[1], i), lax.switch(1, branches, x[1])],
            [lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos), root(lambda y: y - x[0, 0], x[0, 1])],
            [lax.platform_dependent(x, tpu=jnp.sin, default=jnp.cos)],
        )

    return run, random(dtype, 4, 3), np.array([-1, 0, 1, 2, 5])


def underflow(dtype):
    def run(x):
        small = jnp.exp(x)
        return (
            small == 0,
            jnp.exp(x / 2) ** 2 == 0,
            jnp.isinf(1 / (small + small)),
            lax.map(lambda y: jnp.exp(y) == 0, x),
        )

    return run, np.log(np.finfo(dtype).tiny) + np.array([-100, -5, -1, 1], dtype)


CASES = [functions_of_one, functions_of_two, single_numbers, integers, layouts, windows, along_axes]
CASES += [linear_systems, loops, underflow]


def low_level(run, *arguments):
    return jax.jit(run).trace(*arguments).lojax.jaxpr


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["f8", pytest.param("f4", marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_the_interpreter_agrees_with_xla(case, dtype):
    run, *arguments = case(dtype)
    before = [each.copy() for each in arguments]
    found = Program(low_level(run, *arguments))(arguments)
    expected = jax.tree.leaves_with_path(jax.jit(run)(*arguments))
    assert found is not None
    for got, (path, wanted) in zip(found, expected, strict=True):
        wanted, where = np.asarray(wanted), jax.tree_util.keystr(path)
        if wanted.dtype.kind == "f":
            error, tiny = 100 * np.finfo(wanted.dtype).eps, np.finfo(wanted.dtype).tiny
            size = np.median(abs(wanted[np.isfinite(wanted)])) if np.isfinite(wanted).any() else 0
            np.testing.assert_allclose(
                got, wanted, error, max(error * min(size, 1), tiny), err_msg=where, strict=True
            )
        else:
            np.testing.assert_array_equal(got, wanted, where, strict=True)
    np.testing.assert_equal(arguments, before)


def test_every_rule_is_among_the_cases():
    def names(jaxpr):
        for eqn in jaxpr.eqns:
            yield eqn.primitive.name
            for inner in jaxprs_in_params(eqn.params):
                yield from names(inner)

    met = {name for case in CASES for name in names(low_level(*case("f8")).jaxpr)}
    assert {*translation.RULES, *control.RULES} - met <= {"empty", "log2", "polynomial"}  # of later versions
