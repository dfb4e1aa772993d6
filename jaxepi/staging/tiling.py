"""Taking the members of a `jax.vmap` a few at a time on a CPU, so that their arrays stay in its cache."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import batching
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

from .region import Result, call_as, mapped_call, plain_call, region_primitive, replaced

_tiled = region_primitive("tiled")


def tiled(fn: Callable[[], tuple[Result, Array]], members: int) -> Result:
    """The first result of `fn()`. Derivatives are not tiled.

    A `jax.vmap` takes so many `members` at a time, unless they all share the second result.
    """
    return call_as(_tiled, fn, members=members)[0]


def _batched(args: Sequence[Array], axes: Sequence[int | None], *, jaxpr: core.Jaxpr, members: int) -> tuple:
    mapped = [index for index, axis in enumerate(axes) if axis is not None]
    rows = [jnp.moveaxis(args[index], axes[index], 0) for index in mapped]  # pyright: ignore[reportArgumentType]
    count = len(rows[0])
    _, behind_last = pe.dce_jaxpr(jaxpr, [False] * (len(jaxpr.outvars) - 1) + [True])
    # With several devices the members may be sharded, and a loop would give them all to each.
    if count < 2 * members or jax.device_count() > 1 or not any(behind_last[index] for index in mapped):
        return mapped_call(args, axes, jaxpr, lambda fn: fn())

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

    results = jax.lax.platform_dependent(rows, cpu=in_tiles, default=jax.vmap(one))
    return results, [0] * len(results)


batching.primitive_batchers[_tiled] = _batched
