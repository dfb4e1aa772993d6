"""Asking XLA's CPU back end for one kernel, where it can make one."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jaxtyping import Array

from .region import plain_call

_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}

# What XLA can emit within such a call. It cannot sort or scatter there, nor call a library.
_ALLOWED = frozenset(
    """
    abs add add_any and broadcast_in_dim clamp closed_call concatenate cond convert_element_type copy cos
    custom_jvp_call div dot_general dynamic_slice dynamic_update_slice empty2 eq eval_jaxpr exp expm1 floor
    ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not one_kernel or
    optimization_barrier pad pow reduce reduce_and reduce_max reduce_min reduce_or reduce_precision reduce_sum
    remat2 reshape rev rsqrt scan select_n sign sin slice split sqrt square squeeze stack stop_gradient sub
    tanh transpose unstack unvmap_any while
    """.split()  # noqa: SIM905
)
_MOST_REDUCED = 4095  # elements; XLA gives more to a library
_MOST_WORK = 2**17  # multiplications of a product, past which a library and more cores are quicker


def emitted(*args: Array, jaxpr: core.Jaxpr, **_: object) -> list[Array]:
    call = functools.partial(plain_call, jaxpr=jaxpr)
    import os
    if os.environ.get("DBG"): print("unfit", {(e.primitive.name, e.invars[0].aval.shape if e.invars else 0) for e in _equations(jaxpr) if not _fits(e)})
    if os.environ.get("KERNEL") == "0" or not jaxpr.outvars or not all(map(_fits, _equations(jaxpr))):
        return call(*args)
    first, *others = jax.jit(call)(*args)
    return [set_xla_metadata(first, **_ATTRIBUTES), *others]  # tags the operation that gave the value


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _fits(eqn: core.JaxprEqn) -> bool:
    name = eqn.primitive.name
    operands: list[Any] = [each.aval for each in eqn.invars]
    if name.startswith("reduce_") and name != "reduce_precision":
        return name in _ALLOWED and operands[0].size <= _MOST_REDUCED
    if name != "dot_general":
        return name in _ALLOWED
    summed, batch = eqn.params["dimension_numbers"]
    left, right = (
        math.prod(size for axis, size in enumerate(aval.shape) if axis not in (*summed[side], *batch[side]))
        for side, aval in enumerate(operands)
    )
    # Before JAX 0.12, XLA gives any product of two matrices to a library.
    return operands[0].size * right <= _MOST_WORK and (min(left, right) == 1 or jax.__version_info__ >= (0, 12))
