"""Traced programs, kept between runs of the command line.

JAX's own cache spares the compiler, but tracing a fit in Python takes as long again. A study holds no code,
so a program is settled by jaxepi's source, the libraries, and the shapes and static parts of its arguments.
Like JAX's entries beside them these files are code, and belong in a folder that only their user can write.
"""

import io
import pickle
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.export

from .cache import Cache

# What cannot be named in a file, such as a lambda, or cannot be exported, such as a call back to Python.
_UNKEEPABLE = (pickle.PicklingError, AttributeError, TypeError, ValueError, NotImplementedError)


class Programs:
    """Runs functions as `quick_jit` does, tracing each only if `cache` does not hold it yet."""

    def __init__(self, cache: Cache) -> None:
        self._cache, self._ready = cache, {}

    def __call__(self, fn: Callable, options: dict[str, Any], args: tuple, kwargs: dict) -> Callable | None:
        """What gives `fn(*args, **kwargs)`, or `None` if this program cannot be kept."""
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        layout = tuple(map(_as_key, leaves))
        if (key := (fn, structure, layout)) not in self._ready:
            self._ready[key] = self._program(fn, options, structure, layout, leaves)
        return (program := self._ready[key]) and (lambda: program(arrays))

    def _program(self, fn: Callable, options: dict, structure: Any, layout: tuple, leaves: list) -> Any:
        if "<" in fn.__qualname__:  # a lambda or a closure is not told by its name
            return None
        try:
            name = _plainly((fn.__module__, fn.__qualname__, structure, layout))
            kept = self._cache.get(f"traced_{fn.__name__}", name, lambda: _traced(fn, structure, leaves))
        except _UNKEEPABLE:  # if it is a fault in the model, the usual way raises it again
            return None
        serialized, skeleton = pickle.loads(kept)
        constants, outputs = jax.tree.flatten(skeleton)
        compiled = jax.jit(jax.export.deserialize(serialized).call, compiler_options=options)
        return lambda arrays: jax.tree.unflatten(outputs, _merged(constants, compiled(*arrays)))


def _as_key(leaf: Any) -> tuple:
    if eqx.is_array(leaf):
        return leaf.shape, str(leaf.dtype), getattr(leaf, "weak_type", False)
    return type(leaf).__name__, leaf


def _plainly(value: Any) -> bytes:
    """Bytes that depend on `value` alone, and not on which of its parts are the same object."""
    pickler = pickle.Pickler(stream := io.BytesIO())
    pickler.fast = True
    pickler.dump(value)
    return stream.getvalue()


def _merged(constants: list[Any], arrays: Any) -> list[Any]:
    """Leaves from those that are no arrays, with `...` in place of the others, and those others."""
    rest = iter(arrays)
    return [next(rest) if leaf is ... else leaf for leaf in constants]


def _split(leaves: list[Any]) -> tuple[list[Any], list[Any]]:
    return [... if eqx.is_array(leaf) else leaf for leaf in leaves], list(filter(eqx.is_array, leaves))


def _traced(fn: Callable, structure: Any, leaves: list[Any]) -> bytes:
    (constants, arrays), outputs = _split(leaves), []

    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = jax.tree.unflatten(structure, _merged(constants, arrays))
        results, layout = jax.tree.flatten(fn(*args, **kwargs))
        fixed, computed = _split(results)
        outputs.append(jax.tree.unflatten(layout, fixed))  # Equinox's structures do not survive pickling
        return computed

    serialized = jax.export.export(jax.jit(flat))(*arrays).serialize()
    return pickle.dumps((serialized, outputs[0]))
