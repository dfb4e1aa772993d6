"""The rules of primitives that work along axes: sums, extremes, running totals and sorting."""

from collections.abc import Callable

import numpy as np
from jax.extend.core import JaxprEqn

from .rules import Operation, Rule, Shape, wanted


def _lowest(dtype: np.dtype) -> float:
    return -np.inf if dtype.kind == "f" else False if dtype.kind == "b" else np.iinfo(dtype).min


def _highest(dtype: np.dtype) -> float:
    return np.inf if dtype.kind == "f" else True if dtype.kind == "b" else np.iinfo(dtype).max


def _reduce(combine: np.ufunc, neutral: Callable[[np.dtype], object] | None = None) -> Rule:
    def rule(eqn: JaxprEqn, axes: Shape) -> Operation:
        dtype, axes = wanted(eqn).dtype, tuple(axes)
        start = {} if neutral is None else {"initial": neutral(dtype)}
        return lambda x: combine.reduce(x, axes, dtype, **start)

    return rule


def _place_of(extreme: Operation) -> Rule:
    return lambda eqn, axes, index_dtype: lambda x: extreme(x, axes[0]).astype(index_dtype)


def _running(combine: np.ufunc) -> Rule:
    def rule(eqn: JaxprEqn, axis: int, reverse: bool) -> Operation:
        order = (slice(None),) * axis + (slice(None, None, -1 if reverse else 1),)
        dtype = wanted(eqn).dtype
        # NumPy adds one by one and XLA in a tree, which loses fewer digits.
        wide = np.dtype(float) if dtype.kind == "f" else dtype
        return lambda x: combine.accumulate(x[order], axis, wide)[order].astype(dtype, copy=False)

    return rule


def _sort(eqn: JaxprEqn, dimension: int, is_stable: bool, num_keys: int) -> Operation:
    def sort(*arrays: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(each, order, dimension) for each in arrays]

    return sort


RULES: dict[str, Rule] = {
    "argmax": _place_of(np.argmax),
    "argmin": _place_of(np.argmin),
    "cumlogsumexp": _running(np.logaddexp),
    "cummax": _running(np.maximum),
    "cummin": _running(np.minimum),
    "cumprod": _running(np.multiply),
    "cumsum": _running(np.add),
    "reduce_and": _reduce(np.bitwise_and, lambda dtype: ~dtype.type(0)),
    "reduce_max": _reduce(np.maximum, _lowest),
    "reduce_min": _reduce(np.minimum, _highest),
    "reduce_or": _reduce(np.bitwise_or),
    "reduce_prod": _reduce(np.multiply),
    "reduce_sum": _reduce(np.add),
    "sort": _sort,
}
