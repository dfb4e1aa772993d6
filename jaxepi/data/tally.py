"""Records put into a matrix of times by groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .cells import key, single_spaced
from .groups import check_spelling
from .limits import check_limit
from .messages import Notes, amount, quoted_list
from .sheet import Column, Sheet


@dataclass(frozen=True)
class Tally:
    """Bounds of shape (times, labels), NaN where missing. A `gap` had no record, or a blank one."""

    labels: list[str]
    lower: np.ndarray
    upper: np.ndarray
    gap: np.ndarray

    @property
    def filled(self) -> np.ndarray:
        return ~self.gap & ~np.isnan(self.lower)

    def columns(self, keep: Sequence[int]) -> "Tally":
        keep = list(keep)
        return Tally(
            [self.labels[i] for i in keep], self.lower[:, keep], self.upper[:, keep], self.gap[:, keep]
        )

    def rows(self, index: np.ndarray) -> "Tally":
        """The rows at `index`, and a row of gaps where it is -1."""
        absent = (index < 0)[:, None]
        lower, upper = (np.where(absent, np.nan, each[index]) for each in (self.lower, self.upper))
        return Tally(self.labels, lower, upper, self.gap[index] | absent)

    def zero_gaps(self) -> "Tally":
        """They stay marked as gaps."""
        lower, upper = (np.where(self.gap & np.isnan(each), 0.0, each) for each in (self.lower, self.upper))
        return Tally(self.labels, lower, upper, self.gap)

    def cases(self, where: int | np.ndarray) -> str:
        return amount(np.nansum(self.lower[where]), np.nansum(self.upper[where]))


def distinct_labels(column: Column, sheet: Sheet, notes: Notes) -> tuple[list[str], np.ndarray]:
    """The labels of a column and each entry's position among them. `North` and `north ` are one label."""
    index, _ = pd.factorize(np.array([key(cell) for cell in column.cells], object))
    frequency = np.bincount(column.entries, minlength=len(column.cells))
    spellings = [single_spaced(cell) for cell in column.cells]
    labels = [""] * (index.max() + 1)
    for each in sorted(range(len(index)), key=lambda i: (-frequency[i], spellings[i]), reverse=True):
        labels[index[each]] = spellings[each]
    check_spelling(labels, sheet.grid, notes)
    return labels, index[column.entries]


def add_up(
    labels: list[str], height: int, cell: np.ndarray, lower: np.ndarray, upper: np.ndarray, gap: np.ndarray
) -> Tally:
    """The sums of the records in each `cell` of a matrix with `height` rows and a column per label."""
    shape = (height, len(labels))
    check_limit("counts", height * len(labels), "the table", "choose fewer with where=")
    empty = (np.bincount(cell, ~gap, height * len(labels)) == 0).reshape(shape)
    sums = [np.bincount(cell, each, height * len(labels)).reshape(shape) for each in (lower, upper)]
    return Tally(labels, np.where(empty, np.nan, sums[0]), np.where(empty, np.nan, sums[1]), empty)


def without_negatives(tally: Tally, what: str, when: Callable[[int], str], notes: Notes) -> Tally:
    """The tally with counts below zero as missing, and a warning that says `what` they are."""
    negative = tally.upper < 0
    if negative.any():
        row, column = np.argwhere(negative)[0]
        names = [tally.labels[each] for each in np.flatnonzero(negative.any(axis=0))]
        within = f" in {quoted_list(names)}" if any(names) else ""
        notes.warn(
            f"{what}{within} {amount(negative.sum(), 0, 'time')}, first by "
            f"{-tally.upper[row, column]:,g} at {when(row)} and by "
            f"{-tally.upper[negative].sum():,.10g} in all; those counts are missing"
        )
    lower = np.where(negative, np.nan, np.maximum(tally.lower, 0))
    return replace(tally, lower=lower, upper=np.where(negative, np.nan, tally.upper))
