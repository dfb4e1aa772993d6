"""Compiling quickly, for the programs that jaxepi runs on its own account."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp

from .arrays import is_traced

Fn = TypeVar("Fn", bound=Callable[..., Any])

# A solve is hundreds of tiny kernels. On a CPU these settings compile it about three times as fast,
# and it runs almost as fast.
_CPU_OPTIONS = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options() -> dict[str, Any]:
    """Those of the settings that this version of XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def in_transformation(*trees: Any) -> bool:
    """Whether `trees` hold traced values, or `jax.jit` is tracing and would stage even constants."""
    return is_traced((trees, jnp.negative(0)))


def quick_jit(fn: Fn) -> Fn:
    """`equinox.filter_jit`, with less time spent compiling. Inside a transformation it is just that."""
    nested = eqx.filter_jit(fn)
    outermost = functools.cache(lambda: eqx.filter_jit(fn, compiler_options=_options()))

    @functools.wraps(fn)
    def compiled(*args: Any, **kwargs: Any) -> Any:
        return (nested if in_transformation(args, kwargs) else outermost())(*args, **kwargs)

    return cast(Fn, compiled)
