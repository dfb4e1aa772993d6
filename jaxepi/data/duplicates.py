"""Rows of one time and group: which to keep, and what their sum may lack or hold twice."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..errors import InputError
from .cells import is_total
from .messages import Notes, amount, quoted
from .numbers import is_number
from .sheet import Sheet

_TOTAL_TOLERANCE = 0.01  # the share by which a total may differ from the sum of its parts
_LABEL_SAMPLE = 5000  # distinct cells of a column searched for the word "total"
_MOST_COLUMNS_NAMED = 4  # in a message about rows that differ
_FULL = 0.5  # Series with more than this share of their rows are meant to have them all.

# Books the chosen records as left out, for a reason that is a warning or not.
LeaveOut = Callable[[np.ndarray, str, bool], None]


def settle_duplicates(
    sheet: Sheet,
    row: np.ndarray,
    cell: np.ndarray,
    duplicates: str | None,
    used: Sequence[int],
    describe: Callable[[int], str],
    notes: Notes,
    leave_out: LeaveOut | None = None,
    has_option: bool = True,
) -> np.ndarray:
    """Which records to keep, of those from `row` of the sheet that fall in each `cell` of the matrix.

    `used` are the columns already read, and `describe(i)` says what record i is about. `has_option` says
    that the reader has the option `duplicates` to offer.
    """
    twice = pd.Series(cell).duplicated(keep="last" if duplicates == "last" else "first").to_numpy()
    if not twice.any():
        return ~twice

    def report(why: str, warn: bool) -> None:
        rows = amount(len(np.unique(row[twice])), 0, "duplicate row")
        if leave_out is None:
            notes.report(f"left out {rows}, {why}", warn=warn)
        else:
            leave_out(twice, f"in {rows}, {why}", warn)

    if duplicates in ("first", "last"):
        report(f"keeping the {duplicates}", False)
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
    line = sheet.grid.line(sheet.rows[row[twice][0]])
    report(f"first {line}: rows that copy earlier ones are counted once{advice}", True)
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


def incomplete_sums(
    sheet: Sheet,
    row: np.ndarray,
    cell: np.ndarray,
    label: np.ndarray,
    used: Sequence[int],
    notes: Notes | None = None,
) -> tuple[np.ndarray, str]:
    """The records in a `cell` that lacks the row of a series which its `label` has at other times.

    The second result names the columns that tell the series apart. If most rows are absent none is lacking,
    which `notes` are told.
    """
    none = np.zeros(len(cell), bool)
    columns = _series_columns(sheet, row, cell, used)
    if not columns:
        return none, ""
    frame = pd.DataFrame(sheet.codes(columns)[row])
    series = pd.Series(frame.groupby(list(frame.columns)).ngroup().to_numpy())
    present = series.groupby(cell).transform("nunique").to_numpy()
    expected = series.groupby(label).transform("nunique").to_numpy()
    first = np.unique(cell, return_index=True)[1]
    lacking = present < expected
    if not lacking.any() or not pd.DataFrame({"series": series, "label": label}).duplicated().any():
        return none, ""  # Or the columns name each row, as an identifier does.
    if present[first].sum() > _FULL * expected[first].sum():
        return lacking, sheet.titles(columns)
    if notes is not None:
        notes.add(
            f"most rows of each {sheet.titles(columns)} are absent, so those are taken as 0 in the sums"
        )
    return none, ""


def _series_columns(sheet: Sheet, row: np.ndarray, cell: np.ndarray, used: Sequence[int]) -> list[int]:
    """Unread columns that tell apart the records of one cell: those of text, or else one of codes."""

    def repeats(columns: list[int]) -> int:
        return int(pd.DataFrame(np.column_stack([cell, sheet.codes(columns)[row]])).duplicated().sum())

    sizes = {each: len(np.unique(sheet.codes([each])[row])) for each in sheet.columns if each not in used}
    codes = [each for each in sizes if sheet.share(each, is_number) > 0.5]
    left = repeats([])
    found: list[int] = []
    for each in sorted(sizes.keys() - codes, key=lambda each: (sizes[each], each)):
        if left and (fewer := repeats([*found, each])) < left:
            found, left = [*found, each], fewer
    most = np.unique(cell, return_counts=True)[1].max(initial=0)
    for each in codes if left else ():
        if sizes[each] <= most and not repeats([*found, each]):
            return [*found, each]
    return found
