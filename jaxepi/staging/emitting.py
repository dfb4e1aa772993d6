"""Asking XLA's CPU back end for one kernel, where it can make one."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import mlir
from jaxtyping import Array

from .region import plain_call

# What XLA can emit within such a call. It cannot sort or scatter there, nor call foreign code.
_ALLOWED = frozenset(
    """
    abs add add_any and broadcast_in_dim clamp closed_call concatenate cond convert_element_type copy cos
    custom_jvp_call div dot_general dynamic_slice dynamic_update_slice empty2 eq eval_jaxpr exp expm1 floor
    ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not optimization_barrier
    or pad pow reduce reduce_and reduce_max reduce_min reduce_or reduce_precision reduce_sum remat2 reshape
    rev rsqrt scan select_n sign sin slice split sqrt square squeeze stack stop_gradient sub tanh transpose
    unstack unvmap_any while
    """.split()  # noqa: SIM905
)
_MOST_REDUCED = 4095  # elements; XLA gives more to a library
_MOST_WORK = 2**17  # multiplications of a product, past which more cores are quicker

# Before JAX 0.12, XLA cannot multiply two matrices in such a call, and it drops barriers before it fuses.
_OLDER = jax.__version_info__ < (0, 12)
_MOST_ROWS = 8  # of a matrix that is then multiplied row by row


def emitted(*args: Array, jaxpr: core.Jaxpr, **_: object) -> list[Array]:
    import os

    if os.environ.get("DBG"):
        print(
            "unfit",
            {
                (e.primitive.name, e.invars[0].aval.shape if e.invars else 0)
                for e in _equations(jaxpr)
                if not _fits(e)
            },
        )
    if os.environ.get("KERNEL") == "0" or not jaxpr.outvars or not all(map(_fits, _equations(jaxpr))):
        return plain_call(*args, jaxpr=jaxpr)
    call = functools.partial(plain_call, jaxpr=_for_older(jaxpr) if _OLDER else jaxpr)
    return _not_inlined(call, *args, xla_cpu_small_call="true")


def _not_inlined(fn: Callable[..., list[Array]], *args: Array, **attributes: str) -> list[Array]:
    first, *others = jax.jit(fn)(*args)
    return [set_xla_metadata(first, inlineable="false", **attributes), *others]  # tags the call that gave it


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _fits(eqn: core.JaxprEqn) -> bool:
    name = eqn.primitive.name
    operands: list[Any] = [each.aval for each in eqn.invars]
    if name.startswith("reduce") and name != "reduce_precision":
        return name in _ALLOWED and operands[0].size <= _MOST_REDUCED
    if name != "dot_general":
        return name in _ALLOWED
    rows, terms, columns = _sizes(eqn)
    return operands[0].size * columns <= _MOST_WORK and (
        not _OLDER or terms == 1 or min(rows, columns) <= _MOST_ROWS
    )


def _free_axes(dimensions: Any, side: int, rank: int) -> list[int]:
    summed, batch = dimensions
    return [axis for axis in range(rank) if axis not in (*summed[side], *batch[side])]


def _sizes(eqn: core.JaxprEqn) -> tuple[int, int, int]:
    """The rows, the terms and the columns of a product."""
    dimensions = eqn.params["dimension_numbers"]
    left, right = (each.aval.shape for each in eqn.invars)  # pyright: ignore[reportAttributeAccessIssue]
    rows, columns = (
        math.prod(shape[axis] for axis in _free_axes(dimensions, side, len(shape)))
        for side, shape in enumerate((left, right))
    )
    return rows, math.prod(left[axis] for axis in dimensions[0][0]), columns


def _row_by_row(left: Array, right: Array, **params: Any) -> Array:
    """`dot_general` as products with vectors."""
    dimensions = params["dimension_numbers"]
    operands = [left, right]
    free = [_free_axes(dimensions, side, each.ndim) for side, each in enumerate(operands)]
    sizes = [math.prod(each.shape[axis] for axis in axes) for each, axes in zip(operands, free, strict=True)]
    if min(sizes) <= 1:
        return jax.lax.dot_general_p.bind(left, right, **params)
    side = int(sizes[1] < sizes[0])
    place, axis = next((i, axis) for i, axis in enumerate(free[side]) if operands[side].shape[axis] > 1)
    parts = jnp.split(operands[side], operands[side].shape[axis], axis)
    products = [_row_by_row(*((left, part) if side else (part, right)), **params) for part in parts]
    return jnp.concatenate(products, len(dimensions[1][0]) + side * len(free[0]) + place)


def _lowered_as(original: core.Primitive, fn: Callable[..., Any]) -> core.Primitive:
    primitive = core.Primitive(f"{original.name}_in_kernel")
    primitive.multiple_results = original.multiple_results
    primitive.def_effectful_abstract_eval(original.abstract_eval)
    mlir.register_lowering(primitive, mlir.lower_fun(fn, multiple_results=original.multiple_results))
    return primitive


_product = _lowered_as(jax.lax.dot_general_p, _row_by_row)
_barrier = _lowered_as(
    jax.lax.optimization_barrier_p,
    lambda *args: _not_inlined(lambda *same: list(same), *args) if args else [],
)


def _for_older(value: Any) -> Any:
    """A jaxpr, or any parameter of an equation, with the products and barriers that the older XLA needs."""

    def own(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if eqn.primitive.name == "dot_general" and _sizes(eqn)[1] > 1:
            return eqn.replace(primitive=_product)
        if eqn.primitive.name == "optimization_barrier":
            return eqn.replace(primitive=_barrier)
        return eqn.replace(params={name: _for_older(each) for name, each in eqn.params.items()})

    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=list(map(own, value.eqns)))
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=_for_older(value.jaxpr))
    return tuple(map(_for_older, value)) if type(value) is tuple else value
