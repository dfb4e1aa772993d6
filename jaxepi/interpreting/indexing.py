"""The rules of primitives that read or write windows of an array, at places that the program works out.

As in XLA, a window that reaches outside is moved inside; or else it is filled in, or its update is dropped.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers

from .rules import Operation, Rule, Shape, given, require, wanted

_MODES = (GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS)


def _window(starts: Sequence[np.ndarray], sizes: Shape, whole: Shape) -> tuple[slice, ...]:
    window = []
    for start, size, total in zip(starts, sizes, whole, strict=True):
        first = min(max(int(start), 0), total - size)
        window.append(slice(first, first + size))
    return tuple(window)


def _dynamic_slice(eqn: JaxprEqn, slice_sizes: Shape) -> Operation:
    return lambda x, *starts: x[_window(starts, slice_sizes, x.shape)]


def _dynamic_update(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = np.array(x)
    result[_window(starts, update.shape, x.shape)] = update
    return result


def _places(
    eqn: JaxprEqn, numbers: GatherDimensionNumbers, sizes: Shape, shape: Shape
) -> Callable[[np.ndarray], tuple[tuple[np.ndarray, ...], np.ndarray]]:
    """From indices to where each element of the windows lies, and whether its window had to be moved.

    Both broadcast to `shape`, which is that of all windows together.
    """
    whole = given(eqn).shape
    require(whole and all(whole) and given(eqn, 1).dtype != np.uint64)
    batch = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    spread = tuple(size if axis in batch else 1 for axis, size in enumerate(shape))
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    along = dict(zip((a for a in range(len(whole)) if a not in dropped), numbers.offset_dims, strict=True))
    for axis, paired in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True):
        along[axis] = batch[paired]
    offsets = [np.zeros((1,) * len(shape), np.intp)] * len(whole)
    for axis, at in along.items():
        offsets[axis] = np.arange(shape[at]).reshape([n if a == at else 1 for a, n in enumerate(shape)])

    def places(indices: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        found, moved = list(offsets), np.zeros(spread, bool)
        for column, axis in enumerate(numbers.start_index_map):
            asked = indices[..., column].reshape(spread).astype(np.intp)
            start = np.minimum(np.maximum(asked, 0), whole[axis] - sizes[axis])
            moved = moved | (start != asked)
            found[axis] = start + found[axis]
        return tuple(found), moved

    return places


def _gather(
    eqn: JaxprEqn,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: GatherScatterMode,
    fill_value: float | None,
) -> Operation:
    shape, dtype = wanted(eqn)
    fills = mode == GatherScatterMode.FILL_OR_DROP
    require(mode in _MODES and not (fills and fill_value is None))
    places = _places(eqn, dimension_numbers, slice_sizes, shape)
    fill = np.asarray(fill_value).astype(dtype) if fills else None

    def gather(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        found, moved = places(indices)
        result = x[found] if fill is None else np.where(moved, fill, x[found])
        return result if result.shape == shape else np.broadcast_to(result, shape)

    return gather


def _scatter(combine: np.ufunc | None) -> Rule:
    def rule(
        eqn: JaxprEqn,
        dimension_numbers: ScatterDimensionNumbers,
        mode: GatherScatterMode,
        update_jaxpr: object,
        update_consts: tuple,
    ) -> Operation:
        require(mode in _MODES and (combine is not None or update_jaxpr is None))
        require(combine is not np.subtract or wanted(eqn).dtype != bool)
        numbers, shape = GatherDimensionNumbers(*dimension_numbers), given(eqn, 2).shape
        dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        widths = (shape[axis] for axis in numbers.offset_dims)
        sizes = tuple(1 if axis in dropped else next(widths) for axis in range(len(given(eqn).shape)))
        places = _places(eqn, numbers, sizes, shape)

        def scatter(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
            found, moved = places(indices)
            flat = np.broadcast_to(np.ravel_multi_index(found, x.shape), shape).ravel()
            updates = updates.ravel()
            if mode != GatherScatterMode.CLIP and moved.any():
                kept = np.broadcast_to(~moved, shape).ravel()
                flat, updates = flat[kept], updates[kept]
            result = x.flatten()
            if combine is None:
                result[flat] = updates
            else:
                combine.at(result, flat, updates)
            return result.reshape(x.shape)

        return scatter

    return rule


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": lambda eqn: _dynamic_update,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(np.add),
    "scatter-max": _scatter(np.maximum),
    "scatter-min": _scatter(np.minimum),
    "scatter-mul": _scatter(np.multiply),
    "scatter-sub": _scatter(np.subtract),
}
