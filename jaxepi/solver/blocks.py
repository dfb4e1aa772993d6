"""Vectors and matrices made of named blocks, with a group axis as long as the most groups of any compartment.

A compartment with fewer groups leaves the end of that axis empty. One with a single group is the sum along
it, so that many groups can flow into it while no matrix couples two groups.
"""

from collections.abc import Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Numbers

Key = tuple[str, ...]  # the name of a block of rows or columns
Column = TypeVar("Column", bound=Key)


def slices(sizes: Mapping[Column, int]) -> dict[Column, slice]:
    ends = np.cumsum(list(sizes.values()), dtype=int).tolist()
    return {key: slice(end - size, end) for (key, size), end in zip(sizes.items(), ends, strict=True)}


def from_group_axis(values: Array, groups: int, axis: int = -2) -> Array:
    """The values of a compartment with so many `groups`."""
    if groups == 1 and values.shape[axis] > 1:
        return jnp.sum(values, axis, keepdims=True)
    return values[(..., slice(groups), *[slice(None)] * (-axis - 1))]


def to_group_axis(values: Float[Array, "... own size"], groups: int) -> Float[Array, "... group size"]:
    """A compartment's values, padded to so many `groups`."""
    missing = groups - values.shape[-2]
    return jnp.pad(values, [(0, 0)] * (values.ndim - 2) + [(0, missing), (0, 0)]) if missing else values


class Blocks:
    """A matrix under construction. Its group axis has length 1 while all groups share every block."""

    def __init__(self, most_groups: int) -> None:
        self.most_groups = most_groups
        self._blocks: dict[tuple[Key, Key], Numbers] = {}

    def add(self, row: Key, column: Key, block: Numbers) -> None:
        """Add a block of shape (rows, columns), or (group, rows, columns)."""
        block = block if block.ndim == 3 else block[None]
        if 1 < len(block) < self.most_groups:
            block = jnp.pad(block, ((0, self.most_groups - len(block)), (0, 0), (0, 0)))
        key = (row, column)
        self._blocks[key] = self._blocks[key] + block if key in self._blocks else block

    def pattern(self, rows: Mapping[Key, int], columns: Mapping[Column, int]) -> np.ndarray:
        """Which entries of the assembled matrix can be other than 0."""
        found = np.zeros((sum(rows.values()), sum(columns.values())), bool)
        down, across = slices(rows), slices(dict[Key, int](columns.items()))
        for (row, column), block in self._blocks.items():
            found[down[row], across[column]] = block.any(0) if isinstance(block, np.ndarray) else True
        return found

    def assemble(
        self, rows: Mapping[Key, int], columns: Mapping[Column, int]
    ) -> Float[Array, "group row column"]:
        groups = max((len(block) for block in self._blocks.values()), default=1)
        width = sum(columns.values())
        if not self._blocks:
            return jnp.zeros((groups, sum(rows.values()), width))
        bands = []
        empty = 0  # rows without a block since the last band
        for row, height in rows.items():
            parts = []
            done = 0  # columns
            for column, span in slices(columns).items():
                if (row, column) in self._blocks:
                    block = jnp.broadcast_to(self._blocks[row, column], (groups, height, columns[column]))
                    parts += [jnp.zeros((groups, height, span.start - done)), block]
                    done = span.stop
            if not parts:
                empty += height
                continue
            band = jnp.concatenate([part for part in parts if part.size], -1)
            bands.append(jnp.pad(band, ((0, 0), (empty, 0), (0, width - done))))
            empty = 0
        return jnp.pad(jnp.concatenate(bands, -2), ((0, 0), (0, empty), (0, 0)))
