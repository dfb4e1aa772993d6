"""Compiling quickly or not at all, for the programs that jaxepi runs on its own account."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.core import eval_context
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from .arrays import is_traced
from .calls import program_key, tracing
from .interpreting.program import Program
from .process import free_memory_maps, without_collection

Fn = TypeVar("Fn", bound=Callable[..., Any])

# A solve is hundreds of tiny kernels. On a CPU these settings compile it about three times as fast,
# and it runs almost as fast.
_CPU_OPTIONS = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}

_newly_traced: set[Callable] = set()


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the settings that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def in_transformation(*trees: PyTree) -> bool:
    """Whether a JAX transformation is under way, or `trees` hold traced values."""
    here = get_opaque_trace_state()
    with eval_context():
        return here != get_opaque_trace_state() or is_traced(trees)


def in_program() -> bool:
    """Whether operations are being staged out to be compiled, as under `jax.jit`, and not run at once."""
    return in_transformation() and is_traced(jax.lax.full((1,), 0))


def quick_jit(fn: Fn) -> Fn:
    """`equinox.filter_jit`, with less time spent compiling, and never stale values in users' functions."""

    def keyed(key: Hashable, args: tuple, kwargs: dict) -> PyTree:
        _newly_traced.add(fn)
        with without_collection(), tracing(key):
            return fn(*args, **kwargs)

    keyed.__name__ = getattr(fn, "__name__", "program")
    nested = eqx.filter_jit(keyed)
    jit: Any = eqx.filter_jit  # its stubs leave out the options that it passes on to `jax.jit`
    outermost = functools.cache(lambda: jit(keyed, compiler_options=compiler_options()))

    @functools.wraps(fn)
    def compiled(*args: PyTree, **kwargs: PyTree) -> PyTree:
        _make_room()
        program = nested if in_transformation(args, kwargs) else outermost()
        return program(program_key((args, kwargs)), args, kwargs)

    return cast(Fn, compiled)


def lazy_jit(fn: Fn, *, patient: bool = False, numpy: bool = False) -> Fn:
    """`quick_jit`, but concrete arguments are run in NumPy until compiling would have cost less.

    Whatever NumPy cannot run is compiled at once. No result is weakly typed.

    Args:
        fn: the function.
        patient: compile only if a single call is dear, and never because there are many.
        numpy: outside transformations, return NumPy arrays.
    """

    def flat(rest: _Rest, key: Hashable, arrays: list) -> tuple[_Rest, list]:
        _newly_traced.add(fn)
        args, kwargs = rest.around(arrays)
        with without_collection(), tracing(key):
            rest, arrays = _split(fn(*args, **kwargs))
        return rest, [jax.lax.convert_element_type(x, x.dtype) if _is_weak(x) else x for x in arrays]

    flat.__name__ = getattr(fn, "__name__", "program")
    # These share one trace. JAX knows all that it depends on, and a program lasts as long as it does.
    nested = jax.jit(flat, static_argnums=(0, 1))
    outermost = functools.cache(
        lambda: jax.jit(flat, static_argnums=(0, 1), compiler_options=compiler_options())
    )
    programs: weakref.WeakKeyDictionary[object, Program] = weakref.WeakKeyDictionary()

    def run(*arguments: Any) -> tuple[_Rest, list]:
        if not (jax.config.jax_disable_jit or jax.config.jax_debug_nans or jax.config.jax_debug_infs):
            traced = nested.trace(*arguments)
            if traced.jaxpr not in programs:
                with without_collection():
                    programs[traced.jaxpr] = Program(traced.lojax.jaxpr, patient)
            results = programs[traced.jaxpr](arguments[-1])
            if results is not None:
                return jax.tree.unflatten(traced.out_tree, results if numpy else jax.device_put(results))
        rest, results = jax.block_until_ready(outermost()(*arguments))
        return rest, [np.array(each) for each in results] if numpy else results

    @functools.wraps(fn)
    def called(*args: PyTree, **kwargs: PyTree) -> PyTree:
        _make_room()
        rest, arrays = _split((args, kwargs))
        program = nested if in_transformation(arrays) else run
        rest, arrays = program(rest, program_key((args, kwargs)), arrays)
        return rest.around(arrays)

    return cast(Fn, called)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Rest:
    """A pytree without its arrays."""

    structure: Any
    leaves: tuple  # `None` where an array was

    def around(self, arrays: list) -> PyTree:
        each = iter(arrays)
        return self.structure.unflatten([next(each) if leaf is None else leaf for leaf in self.leaves])


def _split(tree: PyTree) -> tuple[_Rest, list]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return _Rest(structure, others), [
        leaf for leaf, other in zip(leaves, others, strict=True) if other is None
    ]


def _is_weak(array: object) -> bool:
    return getattr(array, "weak_type", False)


def _make_room() -> None:
    if _newly_traced:
        _newly_traced.clear()
        free_memory_maps()
