"""Asking XLA's CPU back end for one kernel, where it can make one."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import mlir
from jaxtyping import Array

from .ballast import ballasted, with_ballast
from .region import plain_call, replaced, whole_call

Dimensions = tuple[tuple[Sequence[int], Sequence[int]], tuple[Sequence[int], Sequence[int]]]

# The attributes are XLA's own, and what it cannot emit may abort the process. So they are given only to the
# versions that `tests/staging/fuzz.py` has passed on.
KNOWN = jax.__version_info__ < (0, 13)

# What XLA can emit within such a call. It cannot sort or scatter there, nor call foreign code.
_ALLOWED = frozenset(
    """
    abs add add_any and broadcast_in_dim ceil clamp closed_call concatenate cond convert_element_type copy cos
    custom_jvp_call div dot_general dynamic_slice dynamic_update_slice empty2 eq eval_jaxpr exp expm1 floor
    gather ge gt integer_pow iota is_finite jit kept_whole le linear_map log log1p log2 logistic lt max min
    mul ne neg not one_kernel optimization_barrier or pad pow reduce reduce_and reduce_max reduce_min
    reduce_or reduce_precision reduce_sum remat2 reshape rev rsqrt scan select_n sign sin slice split sqrt
    square squeeze stack stop_gradient sub tanh transpose unstack unvmap_any while
    """.split()  # noqa: SIM905
)
_MOST_WORK = 2**17  # multiplications in one operation, past which more cores are quicker
_MOST_TERMS = (
    24  # of a large sum, or a product of two matrices, that is written out, since a library would be slower
)
_MOST_ROWS = 8  # of a matrix that is multiplied row by row, for the same reason
_RUN = 4

# Before JAX 0.12, XLA cannot call its library from a kernel, and it drops barriers before it fuses.
_OLDER = jax.__version_info__ < (0, 12)
_MOST_REDUCED = 4095  # elements; more go to that library, as do all products of two matrices


def emitted(*args: Array, jaxpr: core.Jaxpr, **_: object) -> list[Array]:
    """The call of `jaxpr`, as a CPU is to have it."""
    if not KNOWN or not jaxpr.outvars or not all(map(_fits, _equations(jaxpr))):
        return plain_call(*args, jaxpr=jaxpr)
    filled = [index for index, each in enumerate(args) if each.size]
    rewritten = _rewritten(jaxpr)

    # XLA aborts the process if its own simplifying leaves an argument unread. So each is returned as well. It
    # would still put a constant in place of one that is empty, or that it knows: those are made within, and
    # these are hidden behind a barrier.
    def call(*given: Array) -> list[Array]:
        empty = [None if each.size else jnp.zeros(each.shape, each.dtype) for each in args]
        return [*plain_call(*replaced(empty, filled, given), jaxpr=rewritten), *given]

    hidden = jax.lax.optimization_barrier([args[index] for index in filled])
    return _not_inlined(call, *hidden, xla_cpu_small_call="true")[: len(jaxpr.outvars)]


def _not_inlined(fn: Callable[..., list[Array]], *args: Array, **attributes: str) -> list[Array]:
    first, *others = jax.jit(fn)(*args)
    tagged: Any = set_xla_metadata(first, inlineable="false", **attributes)  # the call that gave it, in fact
    return [tagged, *others]


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _fits(eqn: core.JaxprEqn) -> bool:
    name = eqn.primitive.name
    types: list[Any] = [each.aval for each in (*eqn.invars, *eqn.outvars)]
    if name not in _ALLOWED:
        return False
    if name == "dot_general":
        rows, terms, columns = _sizes(eqn.params["dimension_numbers"], *types[:2])
        possible = not _OLDER or terms <= _MOST_TERMS or min(rows, columns) <= _MOST_ROWS
        return possible and types[-1].size * terms <= _MOST_WORK
    if name == "reduce_sum" and _is_short(types[0], eqn.params["axes"]):
        return True
    if _OLDER and name.startswith("reduce") and name != "reduce_precision":
        return types[0].size <= _MOST_REDUCED
    return name != "mul" or types[-1].size <= _MOST_WORK


def _free_axes(dimensions: Dimensions, side: int, rank: int) -> list[int]:
    summed, batch = dimensions
    return [axis for axis in range(rank) if axis not in (*summed[side], *batch[side])]


def _sizes(dimensions: Dimensions, left: Array, right: Array) -> tuple[int, int, int]:
    """The rows, the terms and the columns of a product."""
    rows, columns = (
        math.prod(each.shape[axis] for axis in _free_axes(dimensions, side, each.ndim))
        for side, each in enumerate((left, right))
    )
    return rows, math.prod(left.shape[axis] for axis in dimensions[0][0]), columns


def _apart(*args: Array) -> Sequence[Array]:
    """The same values, which XLA computes once and not within each of their uses."""
    args = tuple(map(with_ballast, args))
    if _OLDER and args:
        return _not_inlined(lambda *same: list(same), *args)
    return jax.lax.optimization_barrier(args)


def _total(terms: list[Array]) -> Array:
    """In short runs, which need not wait for each other."""
    runs = [functools.reduce(jax.lax.add, terms[at : at + _RUN]) for at in range(0, len(terms), _RUN)]
    return _apart(functools.reduce(jax.lax.add, runs))[0]


def _product(left: Array, right: Array, **params: Any) -> Array:
    dimensions = params["dimension_numbers"]
    rows, terms, columns = _sizes(dimensions, left, right)
    by_columns = right.ndim == 2 and tuple(dimensions[0][1]) == (0,)
    if 1 < terms <= _MOST_TERMS and columns > 1 and (rows > 1 or by_columns):
        dtype = params["preferred_element_type"] or left.dtype
        return _term_by_term(left.astype(dtype), right.astype(dtype), dimensions)
    if terms <= 1 or not 1 < min(rows, columns) <= _MOST_ROWS:
        return jax.lax.dot_general_p.bind(left, right, **params)
    side = int(columns < rows)
    cut = (left, right)[side]
    place, axis = next(
        each for each in enumerate(_free_axes(dimensions, side, cut.ndim)) if cut.shape[each[1]] > 1
    )
    parts = jnp.split(cut, cut.shape[axis], axis)
    products = [_product(*((left, part) if side else (part, right)), **params) for part in parts]
    before = len(dimensions[1][0]) + side * len(_free_axes(dimensions, 0, left.ndim))
    return jnp.concatenate(products, before + place)


def _term_by_term(left: Array, right: Array, dimensions: Dimensions) -> Array:
    def arranged(values: Array, summed: Sequence[int], batch: Sequence[int]) -> Array:
        values = jnp.moveaxis(values, (*summed, *batch), range(len(summed) + len(batch)))
        return jax.lax.collapse(values, 0, len(summed))

    left, right = map(arranged, (left, right), *dimensions)
    shared = len(dimensions[1][0])
    # A vector meets each entry of a matrix once.
    factors = _apart(left, right) if left.ndim > 1 + shared else (*_apart(left), right)
    shape = left.shape[1:] + right.shape[1 + shared :]
    axes = range(left.ndim - 1), (*range(shared), *range(left.ndim - 1, len(shape)))

    def term(index: int) -> Array:
        parts = (jax.lax.index_in_dim(each, index, keepdims=False) for each in factors)
        return jax.lax.mul(
            *(jax.lax.broadcast_in_dim(x, shape, own) for x, own in zip(parts, axes, strict=True))
        )

    return _total([term(index) for index in range(len(left))])


def _is_short(values: Array, axes: Sequence[int]) -> bool:
    return 0 < math.prod(values.shape[axis] for axis in axes) <= _MOST_TERMS


def _sum(values: Array, **params: Any) -> Array:
    axes = params["axes"]
    if values.size <= _MOST_REDUCED or not _is_short(values, axes):
        return jax.lax.reduce_sum_p.bind(values, **params)
    terms = []
    for index in np.ndindex(*(values.shape[axis] for axis in axes)):
        at = dict(zip(axes, index, strict=True))
        terms.append(values[tuple(at.get(axis, slice(None)) for axis in range(values.ndim))])
    return _total(terms)


def _lowered_as(original: core.Primitive, fn: Callable[..., object]) -> core.Primitive:
    primitive = core.Primitive(f"{original.name}_in_kernel")
    primitive.multiple_results = original.multiple_results
    primitive.def_effectful_abstract_eval(original.abstract_eval)
    mlir.register_lowering(primitive, mlir.lower_fun(fn, multiple_results=original.multiple_results))
    return primitive


_IN_KERNEL = {
    "dot_general": _lowered_as(jax.lax.dot_general_p, _product),
    "optimization_barrier": _lowered_as(jax.lax.optimization_barrier_p, _apart),
    "one_kernel": whole_call,
    "reduce_sum": _lowered_as(jax.lax.reduce_sum_p, _sum),
}


def _rewritten(value: Any) -> Any:
    """A jaxpr, or any parameter of an equation, with the primitives that suit a kernel."""

    def own(eqn: core.JaxprEqn) -> core.JaxprEqn:
        params = {name: _rewritten(each) for name, each in eqn.params.items()}
        if eqn.primitive.name == "scan":
            params["jaxpr"] = ballasted(params["jaxpr"])
        return eqn.replace(primitive=_IN_KERNEL.get(eqn.primitive.name), params=params)

    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=list(map(own, value.eqns)))
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=_rewritten(value.jaxpr))
    return tuple(map(_rewritten, value)) if type(value) is tuple else value
