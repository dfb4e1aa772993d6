"""A linear map with a transpose of its own, for loops whose length depends on data."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching
from jaxtyping import Array

from .region import opened, region_primitive

Map = Callable[..., Array]

_linear = region_primitive("linear_map")


def linear_map(fn: Map, *args: Array, transposed: bool = False) -> Array:
    """`fn(*args, transposed=False, bounded=False)`, which is linear in the last of `args` and has its type.

    `fn` closes over nothing traced. It gives the transposed map if asked, and if `bounded` it uses only what
    JAX can differentiate in reverse; second derivatives take that way.
    """
    closed = jax.make_jaxpr(functools.partial(fn, transposed=transposed, bounded=False))(*args)
    jaxpr = opened(closed.jaxpr, [*closed.jaxpr.constvars, *closed.jaxpr.invars])
    return _linear.bind(*closed.consts, *args, jaxpr=jaxpr, fn=fn, count=len(args), transposed=transposed)[0]


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[Any],
    *,
    jaxpr: core.Jaxpr,
    fn: Map,
    count: int,
    transposed: bool,
) -> tuple[list[Array], list[Array]]:
    args, along = tuple(primals[-count:]), tuple(map(ad.instantiate_zeros, tangents[-count:]))
    result, change = jax.jvp(functools.partial(fn, transposed=transposed, bounded=True), args, along)
    return [result], [change]


def _transposed(
    cotangents: Sequence[Any], *args: Any, jaxpr: core.Jaxpr, fn: Map, count: int, transposed: bool
) -> list[Array | None]:
    back = linear_map(fn, *args[-count:-1], ad.instantiate_zeros(cotangents[0]), transposed=not transposed)
    return [*[None] * (len(args) - 1), back]


def _batched(
    args: Sequence[Array], axes: Sequence[Any], *, jaxpr: core.Jaxpr, fn: Map, count: int, transposed: bool
) -> tuple[list[Array], list[int]]:
    size = next(each.shape[axis] for each, axis in zip(args, axes, strict=True) if axis is not None)
    *fixed, vector = args[-count:]
    *fixed_axes, axis = axes[-count:]
    vector = (
        jnp.broadcast_to(vector, (size, *vector.shape)) if axis is None else jnp.moveaxis(vector, axis, 0)
    )

    def mapped(*args: Array, **options: bool) -> Array:
        return jax.vmap(functools.partial(fn, **options), (*fixed_axes, 0))(*args)

    return [linear_map(mapped, *fixed, vector, transposed=transposed)], [0]


ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transposed
batching.primitive_batchers[_linear] = _batched
