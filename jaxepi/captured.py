"""The numbers that users' functions read from their surroundings.

JAX compiles a function once and keeps the global and enclosed values that it saw then. Making those
values part of what identifies a compiled solve means that changing one, as in a notebook, is not
silently ignored.
"""

import contextlib
import numbers
import types
from collections.abc import Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .arrays import is_traced

_DEPTH = 3


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_users(fn: types.FunctionType) -> bool:
    return str(fn.__module__).partition(".")[0] not in ("jax", "jaxepi", "numpy", "equinox")


def _key(value: Any, depth: int) -> Hashable:
    if isinstance(value, numbers.Number | str):
        return repr(value)
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        return hash(np.asarray(value).tobytes()) if isinstance(value.dtype, np.dtype) else None
    if depth and isinstance(value, list | tuple | dict):
        return tuple(_key(each, depth - 1) for each in (value.values() if isinstance(value, dict) else value))
    if depth and isinstance(value, types.FunctionType) and _is_users(value):
        seen = [value.__globals__.get(name) for name in _names(value.__code__)]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # not assigned yet
                seen.append(cell.cell_contents)
        return value.__code__, *(_key(each, depth - 1) for each in seen)
    return None


def captured(tree: Any) -> tuple[Hashable, ...]:
    """A key that changes when a value does that a function in `tree` reads."""
    functions = []

    def note(node: Any) -> bool:
        if isinstance(node, eqx.Module | jax.tree_util.Partial):
            own = vars(node).get("fn"), getattr(node, "func", None), getattr(type(node), "flows", None)
            functions.extend(own)
        return False

    functions.extend(jax.tree.leaves(tree, note))
    return tuple(_key(fn, _DEPTH) for fn in functions if isinstance(fn, types.FunctionType) and _is_users(fn))
