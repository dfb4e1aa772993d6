"""Matrix products with all their digits, of which a GPU would otherwise keep three (TF32)."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_full_precision(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For all that `fn` traces: also priors, optimisers and functions that others wrote."""

    @functools.wraps(fn)
    def precise(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return precise
