"""The rules of primitives that make arrays or move their elements, at places that are known beforehand."""

import itertools
import math
import operator
from collections.abc import Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from .rules import Operation, Rule, Shape, given, require, wanted

_FEW = 2048  # elements, which are copied sooner than a view of them is made


def _reshaped(eqn: JaxprEqn) -> Operation:
    shape = wanted(eqn).shape
    return operator.methodcaller("reshape", shape) if shape else lambda x: x.reshape(())[()]


def _reshape(eqn: JaxprEqn, new_sizes: Shape, dimensions: Shape | None) -> Operation:
    reshaped = _reshaped(eqn)
    return reshaped if dimensions is None else lambda x: reshaped(x.transpose(dimensions))


def _broadcast(eqn: JaxprEqn, shape: Shape, broadcast_dimensions: Shape) -> Operation:
    before, dtype = given(eqn)
    require(list(broadcast_dimensions) == sorted(broadcast_dimensions))
    if math.prod(before) == math.prod(shape) != 0:
        return _reshaped(eqn)
    sizes = dict(zip(broadcast_dimensions, before, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if math.prod(shape) > _FEW:
        return lambda x: np.broadcast_to(x.reshape(aligned), shape)

    def filled(x: np.ndarray) -> np.ndarray:
        result = np.empty(shape, dtype)
        result[...] = x.reshape(aligned) if before else x
        return result

    return filled


def _iota(eqn: JaxprEqn, dtype: np.dtype, shape: Shape, dimension: int) -> Operation:
    along = (-1,) + (1,) * (len(shape) - dimension - 1)
    return lambda: np.broadcast_to(np.arange(shape[dimension]).astype(dtype).reshape(along), shape)


def _slice(eqn: JaxprEqn, start_indices: Shape, limit_indices: Shape, strides: Shape | None) -> Operation:
    steps = strides or [1] * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


def _reverse(eqn: JaxprEqn, dimensions: Shape) -> Operation:
    axes = range(len(given(eqn).shape))
    return operator.itemgetter(tuple(slice(None, None, -1 if axis in dimensions else 1) for axis in axes))


def _split(eqn: JaxprEqn, sizes: Shape, axis: int) -> Operation:
    ends = itertools.pairwise([0, *itertools.accumulate(sizes)])
    parts = [(slice(None),) * axis + (slice(*each),) for each in ends]
    return lambda x: [x[part] for part in parts]


def _pad(eqn: JaxprEqn, padding_config: Sequence[tuple[int, int, int]]) -> Operation:
    shape, dtype = wanted(eqn)
    taken, placed = [], []
    for size, total, (low, _, between) in zip(given(eqn).shape, shape, padding_config, strict=True):
        step = int(between) + 1
        first = max(0, -(low // step))  # negative padding cuts elements off
        count = max(0, min(size, (total - 1 - low) // step + 1) - first)
        taken.append(slice(first, first + count))
        placed.append(slice(low + first * step, low + (first + count) * step, step))
    source, target = tuple(taken), tuple(placed)

    def pad(x: np.ndarray, value: np.ndarray) -> np.ndarray:
        result = np.empty(shape, dtype)
        result[...] = value
        result[target] = x[source]
        return result

    return pad


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda eqn, dimension: lambda *parts: np.concatenate(parts, dimension),
    "empty": lambda eqn, shape, dtype: lambda: np.zeros(shape, dtype),
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda eqn, dimensions: _reshaped(eqn),
    "stack": lambda eqn, axis: lambda *parts: np.stack(parts, axis),
    "tile": lambda eqn, reps: lambda x: np.tile(x, reps),
    "transpose": lambda eqn, permutation: operator.methodcaller("transpose", permutation),
    "unstack": lambda eqn, axis: lambda x: list(np.moveaxis(x, axis, 0)),
}
