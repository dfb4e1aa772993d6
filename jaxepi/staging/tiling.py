"""Taking the members of a `jax.vmap` a few at a time on a CPU, so that their arrays stay in its cache."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching
from jaxtyping import Array

from .region import Result, call_as, plain_call, region_primitive, replaced

_tiled = region_primitive("tiled")


def tiled(fn: Callable[[], Result], members: int) -> Result:
    """`fn()`, of which a `jax.vmap` takes so many `members` at a time. Its derivatives are not tiled."""
    return call_as(_tiled, fn, members=members)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: core.Jaxpr, members: int) -> tuple:
    moving = [index for index, each in enumerate(tangents) if not isinstance(each, ad.Zero)]
    at, along = ([values[index] for index in moving] for values in (primals, tangents))
    return jax.jvp(lambda *values: plain_call(*replaced(primals, moving, values), jaxpr=jaxpr), at, along)


def _batched(args: Sequence[Array], axes: Sequence[int | None], *, jaxpr: core.Jaxpr, members: int) -> tuple:
    mapped = [index for index, axis in enumerate(axes) if axis is not None]
    rows = [jnp.moveaxis(args[index], axes[index], 0) for index in mapped]  # pyright: ignore[reportArgumentType]
    count = len(rows[0])

    def one(own: list[Array]) -> list[Array]:
        return plain_call(*replaced(args, mapped, own), jaxpr=jaxpr)

    def in_tiles(rows: list[Array]) -> list[Array]:
        if members == 1:
            return jax.lax.map(one, rows)
        tiles = -(-count // members)
        # Spare places repeat the last member, so that all tiles share one program.
        spare = [[(0, tiles * members - count)] + [(0, 0)] * (each.ndim - 1) for each in rows]
        full = [jnp.pad(each, more, "edge") for each, more in zip(rows, spare, strict=True)]
        results = jax.lax.map(jax.vmap(one), [each.reshape(tiles, members, *each.shape[1:]) for each in full])
        return [jax.lax.collapse(each, 0, 2)[:count] for each in results]

    together = jax.vmap(one)
    if count < 2 * members:
        results = together(rows)
    else:
        results = jax.lax.platform_dependent(rows, cpu=in_tiles, default=together)
    return results, [0] * len(results)


ad.primitive_jvps[_tiled] = _jvp
batching.primitive_batchers[_tiled] = _batched
