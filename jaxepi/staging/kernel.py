"""Running a loop of small operations as one kernel on a CPU.

XLA's CPU runtime calls each operation of a loop's body in turn, which for a small model costs many times the
arithmetic. It emits a call as a single function if the call has certain attributes, and gives them itself
only to the very smallest loops. `one_kernel` asks for that, and carries the request through derivatives and
`jax.vmap`. On other devices, or where XLA could not comply, it is a plain call.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

from .emitting import emitted
from .region import Result, call_as, mapped_call, plain_call, region_primitive, replaced, varied

_kernel = region_primitive("one_kernel")


def one_kernel(fn: Callable[[], Result], *, reversible: bool = True) -> Result:
    """`fn()`, which may close over traced values. Unless `reversible` it has forward derivatives only."""
    return call_as(_kernel, fn, reversible=reversible)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: core.Jaxpr, reversible: bool) -> tuple:
    fn, at, along = varied(primals, tangents, jaxpr)
    if not reversible:
        return one_kernel(lambda: jax.jvp(fn, at, along), reversible=False)
    results, linear = one_kernel(lambda: jax.linearize(fn, *at))
    return results, one_kernel(lambda: linear(*along))


def _transposed(cotangents: Sequence[Any], *args: Any, jaxpr: core.Jaxpr, reversible: bool) -> list[Any]:
    linear = [index for index, each in enumerate(args) if ad.is_undefined_primal(each)]
    used = [not isinstance(each, ad.Zero) for each in cotangents]
    jaxpr, _ = pe.dce_jaxpr(jaxpr, used, instantiate=True)
    back = jax.linear_transpose(
        lambda *values: plain_call(*replaced(args, linear, values), jaxpr=jaxpr),
        *(args[index].aval for index in linear),
    )
    given = [each for each, keep in zip(cotangents, used, strict=True) if keep]
    return replaced([None] * len(args), linear, one_kernel(lambda: back(given)))


def _batched(
    args: Sequence[Array], axes: Sequence[int | None], *, jaxpr: core.Jaxpr, reversible: bool
) -> tuple:
    return mapped_call(args, axes, jaxpr, functools.partial(one_kernel, reversible=reversible))


def _on_cpu(context: Any, *args: object, **params: object) -> Sequence[Any]:
    """A program that XLA is yet to divide among devices may get collectives, which no kernel can hold."""
    axes = context.module_context.axis_context
    by_hand = hasattr(axes, "manual_axes") and set(axes.manual_axes) >= set(axes.mesh.axis_names)
    whole = by_hand or getattr(axes, "num_devices", None) == 1
    return mlir.lower_fun(emitted if whole else plain_call, multiple_results=True)(context, *args, **params)


ad.primitive_jvps[_kernel] = _jvp
ad.primitive_transposes[_kernel] = _transposed
batching.primitive_batchers[_kernel] = _batched
mlir.register_lowering(_kernel, _on_cpu, platform="cpu")
