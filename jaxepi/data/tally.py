"""Records put into a matrix of times by groups, with duplicates and totals dealt with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import EllipsisType

import numpy as np
import pandas as pd

from ..errors import InputError
from .cells import is_total, is_unknown, key, single_spaced
from .groups import Groups, age_band, check_spelling, gather
from .limits import check_limit
from .messages import Notes, amount, quoted, quoted_list
from .sheet import Column, Sheet

# Finding a total that is not labelled as one. Looser values would catch more, and accuse more true groups.
_TOTAL_TOLERANCE = 0.01  # the share by which it may differ from the sum of its parts
_WIDEST_RANGES = 0.2  # the share of it that counts known only as a range may leave open
_LEAST_CASES = 100  # in a total that matches only nearly
_LEAST_ROWS = 5  # likewise
_CERTAIN_DIGITS = 4  # that match exactly, for the total to be left out
_SUSPECT_DIGITS = 2  # that match exactly, for a warning
_LABEL_SAMPLE = 5000  # distinct cells of a column searched for the word "total"
_MOST_COLUMNS_NAMED = 4  # in a message about rows that differ


@dataclass(frozen=True)
class Tally:
    """Bounds of shape (times, labels), NaN where missing. A `gap` had no record, or a blank one."""

    labels: list[str]
    lower: np.ndarray
    upper: np.ndarray
    gap: np.ndarray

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
        lower, upper = (np.where(self.gap, 0.0, each) for each in (self.lower, self.upper))
        return Tally(self.labels, lower, upper, np.zeros_like(self.gap))

    def summed(self, parts: dict[str, list[int]]) -> "Tally":
        """A column for each group of columns. A sum with a missing part is missing."""
        lower, upper = (
            np.stack([each[:, part].sum(axis=1) for part in parts.values()], axis=1)
            for each in (self.lower, self.upper)
        )
        gap = np.stack([self.gap[:, part].all(axis=1) for part in parts.values()], axis=1)
        return Tally(list(parts), lower, upper, gap)

    def cases(
        self, where: int | np.ndarray | tuple[slice, list[int]] | EllipsisType = ..., noun: str = "case"
    ) -> str:
        return amount(np.nansum(self.lower[where]), np.nansum(self.upper[where]), noun)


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


def settle_duplicates(
    sheet: Sheet,
    row: np.ndarray,
    cell: np.ndarray,
    duplicates: str | None,
    used: Sequence[int],
    describe: Callable[[int], str],
    notes: Notes,
    has_option: bool = True,
) -> np.ndarray:
    """Which records to keep, of those from `row` of the sheet that fall in each `cell` of the matrix.

    `used` are the columns already read, and `describe(i)` says what record i is about. `cure` says
    that the reader has the option `duplicates` to offer.
    """
    twice = pd.Series(cell).duplicated(keep="last" if duplicates == "last" else "first").to_numpy()
    if not twice.any():
        return ~twice
    if duplicates in ("first", "last"):
        notes.add(f"left out {len(np.unique(row[twice])):,} duplicate rows, keeping the {duplicates}")
        return ~twice
    if duplicates == "sum":
        return np.ones(len(cell), bool)
    codes = sheet.grid.codes[sheet.rows]
    copy = pd.DataFrame(codes).duplicated().to_numpy()[row]
    if np.any(clash := twice & ~copy):
        second = int(clash.argmax())
        first = int(np.argmax(cell == cell[second]))
        differ = np.flatnonzero(codes[row[first]] != codes[row[second]])
        others = [int(each) for each in differ if each not in used]
        cures = ["choose rows with where=" if others else "correct the file"]
        if has_option and others:
            cures.append("name their labels with group=")
        if has_option:
            cures.append('or give duplicates="sum", "first" or "last"')
        difference = f", with another {sheet.titles(others[:_MOST_COLUMNS_NAMED])}" if others else ""
        raise InputError(
            f"{sheet.place(row[second])} repeats {describe(second)} from "
            f"{sheet.grid.line(sheet.rows[row[first]])}{difference}; {', '.join(cures)}"
        )
    advice = '; give duplicates="sum" to add them, or "first" to accept this' if has_option else ""
    notes.warn(
        f"{len(np.unique(row[twice])):,} rows, first {sheet.grid.line(sheet.rows[row[twice][0]])}, "
        f"copy earlier ones and were counted once{advice}"
    )
    return ~twice


def warn_of_summed_totals(
    sheet: Sheet, row: np.ndarray, cell: np.ndarray, values: np.ndarray, used: Sequence[int], notes: Notes
) -> None:
    """Warn if rows that are added up hold a total of each other, under a label in any unread column."""
    shared = pd.Series(cell).duplicated(keep=False).to_numpy() & (values > 0)
    if not shared.any():
        return
    for each in sheet.columns:
        if each in used:
            continue
        column = sheet.column(each)
        sums = np.bincount(column.entries[row[shared]], values[shared], len(column.cells))
        if np.count_nonzero(sums) < 2:
            continue
        suspects = [k for k in np.flatnonzero(sums)[:_LABEL_SAMPLE] if is_total(column.cells[k])]
        if np.count_nonzero(sums) > 2 and abs(2 * sums.max() / sums.sum() - 1) < _TOTAL_TOLERANCE:
            suspects.append(sums.argmax())
        if suspects:
            name = sheet.names[each]
            label = column.cells[suspects[0]]
            notes.warn(
                f"{quoted(label)} in the column {quoted(name)} looks like a total of "
                "the rows that it was added "
                f'to, which counts them twice; leave it out with where={{"{name}": {{"not": "{label}"}}}}'
            )
            return


def add_up(
    labels: list[str], height: int, cell: np.ndarray, lower: np.ndarray, upper: np.ndarray, gap: np.ndarray
) -> Tally:
    """The sums of the records in each `cell` of a matrix with `height` rows and a column per label."""
    shape = (height, len(labels))
    check_limit("counts", height * len(labels), "the table", "choose fewer with where=")
    empty = (np.bincount(cell, ~gap, height * len(labels)) == 0).reshape(shape)
    sums = [np.bincount(cell, each, height * len(labels)).reshape(shape) for each in (lower, upper)]
    return Tally(labels, np.where(empty, np.nan, sums[0]), np.where(empty, np.nan, sums[1]), empty)


def _summing_column(tally: Tally, columns: list[int], unknown: list[int]) -> tuple[int | None, bool]:
    """A column that equals the sum of the other `columns`, and whether it does so beyond doubt."""
    lower, upper = (np.nan_to_num(each, posinf=np.inf) for each in (tally.lower, tally.upper))
    sizes = lower[:, columns].sum(axis=0)
    if len(columns) < 3 or np.count_nonzero(upper[:, columns].sum(axis=0)) < 3:
        return None, False
    top = columns[int(sizes.argmax())]
    parts = [each for each in columns if each != top]
    rows = (lower[:, top] > 0) & ~(np.isnan(tally.lower) & ~tally.gap)[:, parts].any(axis=1)
    if not rows.any():
        return None, False
    least = lower[rows][:, parts].sum(axis=1)
    most = upper[rows][:, parts + unknown].sum(axis=1)
    off = np.maximum(least - upper[rows, top], 0) + np.maximum(lower[rows, top] - most, 0)
    size = lower[rows, top].sum()
    if not off.any() and np.array_equal(lower[rows], upper[rows]):
        # Small or round numbers add up by chance (100 + 200 = 300), and proportional rows say it only once.
        whole = np.round(lower[rows][:, [top, *parts]]).astype(np.int64)
        whole = np.unique(whole // np.maximum(np.gcd.reduce(whole, axis=1, keepdims=True), 1), axis=0)
        digits = np.log10(np.maximum(whole[:, 0], 1)).sum()
        if digits >= _CERTAIN_DIGITS:
            return top, True
        return (top if digits >= _SUSPECT_DIGITS else None), False
    near = (
        off.sum() <= _TOTAL_TOLERANCE * size
        and (most - least).sum() <= _WIDEST_RANGES * size
        and size >= _LEAST_CASES
        and rows.sum() >= _LEAST_ROWS
    )
    return (top if near else None), False


def choose_groups(
    tally: Tally,
    groups: Groups | None,
    owner: str,
    notes: Notes,
    *,
    sparse: bool = False,
    cases: bool = False,
    named: bool = False,
    noun: str = "case",
) -> tuple[dict[str, list[int]], list[int]]:
    """The columns of each group, and the columns of no known group that none takes.

    Without `groups`, each label is a group, but for totals, unless the user has `named` these columns. See
    `gather` for `sparse` and `cases`.
    """
    unknown = [index for index, label in enumerate(tally.labels) if is_unknown(label)]
    labels = tally.labels
    known = [index for index in range(len(labels)) if index not in unknown]
    totals = [index for index in known if is_total(labels[index])]
    totals = totals if len(totals) < len(known) else []
    parts = [index for index in known if index not in totals]
    summing, certain = (None, False) if totals or cases else _summing_column(tally, parts, unknown)
    if summing is not None and certain:
        totals = [summing]
    if groups is not None:
        chosen = gather(labels, groups, owner, sparse, cases)
    elif named:
        chosen = {label: [index] for index, label in enumerate(labels)}
    else:
        chosen = {labels[index]: [index] for index in known if index not in totals}
        if totals:
            notes.warn(
                f"left out {quoted_list(labels[index] for index in totals)} "
                f"({tally.cases((slice(None), totals), noun)}) "
                "as a total of the other groups; name it in groups= to read it"
            )
    if not chosen:
        raise InputError(
            f"no row of {owner} has a known group: it has {quoted_list(labels)}; leave out group="
        )
    taken = {index for part in chosen.values() for index in part}
    counted_twice = {*totals, summing} & taken if len(taken) > 1 else set()
    for index in counted_twice:
        notes.warn(
            f"{quoted(labels[index or 0])} looks like a total of the other groups, which counts them twice; "
            "leave it out of groups="
        )
    others = [index for index in parts if index not in taken and index not in totals]
    if others:
        notes.add(f"groups= leaves out {quoted_list(labels[index] for index in others)}")
    if all(map(age_band, chosen)) and not named:
        # Among ages, a label that is no age is as good as none.
        unknown = unknown + [index for index in others if not age_band(labels[index])]
    return chosen, [index for index in unknown if index not in taken]


def without_negatives(tally: Tally, what: str, when: Callable[[int], str], notes: Notes) -> Tally:
    """The tally with counts below zero as missing, and a warning that says `what` they are."""
    negative = tally.upper < 0
    if negative.any():
        row, column = np.argwhere(negative)[0]
        names = [tally.labels[each] for each in np.flatnonzero(negative.any(axis=0))]
        within = f" in {quoted_list(names)}" if any(names) else ""
        notes.warn(
            f"{what}{within} {amount(negative.sum(), 0, 'time')}, first by "
            f"{-tally.upper[row, column]:,g} at {when(row)}; those counts are missing"
        )
    lower = np.where(negative, np.nan, np.maximum(tally.lower, 0))
    return replace(tally, lower=lower, upper=np.where(negative, np.nan, tally.upper))
