"""Roots under `jit`, `grad` and `vmap`: found without derivatives, and then differentiated implicitly."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..arrays import divide

Result = TypeVar("Result")

_SPARE_HALVINGS = 6  # beyond the bits of the mantissa, for an interval 64 times as wide as the root is large


def with_closure_held(fn: Callable[[Array], Result], example: Array) -> Callable[[Array], Result]:
    """`fn` with no derivatives in the values that it closes over."""
    arrays, rest = eqx.partition(eqx.filter_closure_convert(fn, example), eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def bisect(same: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    """The last point on the way from `inside` to `outside` at which `same` holds."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        kept = same(middle)
        return jnp.where(kept, middle, ends[0]), jnp.where(kept, ends[1], middle)

    halvings = jnp.finfo(inside.dtype).nmant + _SPARE_HALVINGS
    return jax.lax.fori_loop(0, halvings, halve, (inside, outside))[0]


def implicit_root(fn: Callable[[Array], Array], root: Array) -> Array:
    """A known `root` of a function of one number, with the derivatives that it has as a root.

    Unlike `jax.lax.custom_root`, it differentiates `fn` only if it is itself differentiated.
    """
    return _root(eqx.filter_closure_convert(fn, root), jax.lax.stop_gradient(root))


@eqx.filter_custom_jvp
def _root(fn: Callable[[Array], Array], root: Array) -> Array:
    return root


@_root.def_jvp
def _root_jvp(primals: tuple[Callable, Array], tangents: tuple[PyTree, Array | None]) -> tuple[Array, Array]:
    fn, root = primals[0], _root(*primals)
    if not jax.tree.leaves(tangents[0]):
        return root, jnp.zeros_like(root)
    slope = jax.jvp(fn, (root,), (jnp.ones_like(root),))[1]
    change = eqx.filter_jvp(lambda fn: fn(root), (fn,), tangents[:1])[1]
    return root, jnp.zeros_like(root) if change is None else -change * divide(1, slope)
