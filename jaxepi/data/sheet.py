"""A table with named columns, and the choice of its rows."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, unknown
from .cells import Cell, Values, is_total, key, single_spaced, to_cell, unaccented
from .files.grid import Grid, Position
from .files.header import Header, find_footnotes, find_header, is_remark, joined_names, with_second_row
from .messages import Notes, as_list, quoted, quoted_list
from .numbers import Numbers, is_count, is_missing, is_number, read_numbers

# For each column, the values to keep, or tests by the names "in", "not", "min" and "max".
Where = Mapping[str, Values | Mapping[str, Values]]

# Samples that keep the guesses about a large file quick, at the risk of missing a rare cell.
_SHARE_SAMPLE = 200  # cells of a column
_SHIFT_SAMPLE = 1000  # wide rows searched for an unquoted 1,200
_ROW_NAME_SAMPLE = 50  # rows that must start with their own number
_SUGGESTION_SAMPLE = 5000  # distinct cells searched for the one that was meant
_PIVOT_NAME_WORDS = 2  # A longer cell above a blank corner is a title.


class Column(NamedTuple):
    """Entry i is `cells[entries[i]]`, and `place(k)` says where `cells[k]` is first seen."""

    cells: list[Cell]
    entries: np.ndarray
    place: Callable[[int], str]

    def take(self, keep: np.ndarray) -> "Column":
        """Some of the entries, without the cells that only the others use."""
        index, used = pd.factorize(self.entries[keep])
        return Column([self.cells[each] for each in used], index, lambda k: self.place(int(used[k])))

    def test(self, holds: Callable[[Cell], bool]) -> np.ndarray:
        """Whether something holds of each entry, asked once for each distinct cell."""
        return np.array([holds(cell) for cell in self.cells], bool)[self.entries]


@dataclass(frozen=True)
class Sheet:
    """Some `rows` of a grid, under the `names` of its columns. An unused column has the name None."""

    grid: Grid
    names: list[str | None]
    rows: np.ndarray
    decimal: str | None

    @property
    def columns(self) -> list[int]:
        return [index for index, name in enumerate(self.names) if name is not None]

    def titles(self, columns: Sequence[int]) -> str:
        return quoted_list(self.names[each] for each in columns)

    def matches(self, name: object) -> list[int]:
        """The columns called `name`: exactly if any is, else whatever the case, spaces and accents."""
        for form in (
            lambda each: str(to_cell(each)),
            key,
            lambda each: unaccented(key(each)).replace(" ", ""),
        ):
            wanted = form(name)
            if found := [index for index in self.columns if form(self.names[index]) == wanted]:
                return found
        return []

    def find(self, name: object, option: str) -> int:
        """The column that `option` names."""
        found = self.matches(name)
        if not found:
            error = unknown("column", name, [self.names[each] for each in self.columns], self.grid.name)
            raise InputError(f"{option}: {error}{self.encoding_hint()}")
        codes = self.grid.codes
        if any(not np.array_equal(codes[self.rows, each], codes[self.rows, found[0]]) for each in found[1:]):
            raise InputError(
                f"{option}: {self.grid.name} has {len(found)} columns {quoted(name)}; rename one"
            )
        self.check_cells([], found[:1])
        return found[0]

    def check_cells(self, counts: Sequence[int], used: Sequence[int]) -> None:
        """Refuse a workbook's flaws in the `used` columns, among which are those of `counts`."""
        grid = self.grid
        flaws = [each for each in grid.flaws if each.column in (counts if each.as_label else used)]
        if not flaws:
            return
        rows = dict(zip(grid.lines.tolist(), range(len(grid.lines)), strict=True))
        chosen = set(self.rows.tolist())
        for flaw in flaws:
            row = rows.get(flaw.line)
            if row is None:  # It looks empty, since it holds nothing else.
                wanted = flaw.line > grid.lines[max(self.rows[0] - 1, 0)]
            else:
                wanted = row in chosen and not any(map(is_total, grid.row(row)))
            if wanted:
                raise InputError(f"{grid.name}: {flaw.reason}")

    def encoding_hint(self) -> str:
        guess = self.grid.guessed_encoding
        return f" (read as {guess}; give encoding= if that is wrong)" if guess else ""

    def place(self, row: Position, column: int | None = None) -> str:
        within = "" if column is None else f", column {quoted(self.names[column])}"
        return f"{self.grid.name}, {self.grid.line(self.rows[row])}{within}"

    def codes(self, columns: Sequence[int]) -> np.ndarray:
        return self.grid.codes[self.rows[:, None], list(columns)]

    def column(self, *columns: int) -> Column:
        """The cells of one column, or of several, row after row."""
        index, used = pd.factorize(self.codes(columns).ravel())

        def place(k: int) -> str:
            row, position = divmod(int(np.argmax(index == k)), len(columns))
            return self.place(row, columns[position])

        return Column([self.grid.cells[each] for each in used], index, place)

    def share(self, column: int, holds: Callable[[Cell], bool]) -> float:
        """Of a sample of the known cells in a column, the share of which something holds (NaN if none)."""
        codes = self.grid.codes[self.rows, column]
        codes = codes[codes != 0]
        codes, counts = np.unique(codes[:: len(codes) // _SHARE_SAMPLE + 1], return_counts=True)
        known = [index for index, code in enumerate(codes) if not is_missing(self.grid.cells[code])]
        passed = [index for index in known if holds(self.grid.cells[codes[index]])]
        return float(counts[passed].sum() / counts[known].sum()) if known else np.nan

    def numbers(self, column: Column, signs: Sequence[object] | None = None, whole: bool = True) -> Numbers:
        """The entries of `column` as numbers. `signs` are those of `missing=`, where that applies."""
        read = read_numbers(column.cells, self.grid, column.place, self.decimal, signs, whole)
        return Numbers(*(each[column.entries] for each in read))

    def take(self, keep: np.ndarray) -> "Sheet":
        return replace(self, rows=self.rows[keep])

    def where(self, conditions: Where | None) -> "Sheet":
        """The rows that meet every condition: a value, a list of values, or a dict of min, max and not."""
        if conditions is None:
            return self
        if not isinstance(conditions, Mapping):
            raise InputError(
                f'where={conditions!r} is not understood; give a dict, as in {{"Region": "North"}}'
            )
        keep = np.ones(len(self.rows), bool)
        for name, condition in conditions.items():
            column = self.column(self.find(name, "where"))
            tests = condition if isinstance(condition, Mapping) else {"in": condition}
            for test, value in tests.items():
                if test in ("in", "not"):
                    found = self.among(column, value, f"where[{name!r}]", must_occur=test == "in")
                    keep &= found if test == "in" else ~found
                elif test not in ("min", "max"):
                    raise unknown("test", test, ("in", "not", "min", "max"), "a condition in where=")
                elif isinstance(value, bool) or not isinstance(value, int | float):
                    raise InputError(f"where[{name!r}]: {test} must be a number; got {value!r}")
                else:
                    numbers = self.numbers(column, whole=False)
                    keep &= numbers.lower >= value if test == "min" else numbers.upper <= value
        if not keep.any():
            raise InputError(f"no row of {self.grid.name} meets all of where={dict(conditions)!r}")
        return self.take(keep)

    def among(self, column: Column, values: object, option: str, must_occur: bool) -> np.ndarray:
        """Whether each entry is one of `values`. A number matches however it is padded: 1 is `01`."""
        keys = [key(cell) for cell in column.cells]
        found = np.zeros(len(keys), bool)
        for value in as_list(option, "" if values is None else values):
            wanted = key(value)
            same = np.array([each == wanted for each in keys], bool)
            number = _as_float(wanted)
            if number is not None and not (isinstance(value, str) and same.any()):
                same |= np.array([_as_float(each) == number for each in keys], bool)
            if must_occur and not same.any():
                error = unknown("value", value, column.cells[:_SUGGESTION_SAMPLE], "that column")
                raise InputError(f"{option}: {error}{self.encoding_hint()}")
            found |= same
        return found[column.entries]


def _as_float(text: str) -> float | None:
    try:
        return float(text) if is_number(text) else None
    except ValueError:
        return None


def open_sheet(
    grid: Grid, header: Header, decimal: str | None, wanted: Sequence[object], notes: Notes
) -> Sheet:
    """The table in `grid`, without titles and footnotes. Columns with no name go by their number, from 1."""
    titles, highest, top, first = _titles(grid, header, [each for each in wanted if each is not None])
    end = find_footnotes(grid, first)
    rows = np.arange(first, end)
    codes = grid.codes[first:end]
    if top is not None:
        repeated = np.count_nonzero(codes != grid.codes[top], axis=1) == 0
        rows = rows[~repeated]
        codes = codes[~repeated]
    if grid.delimiter:
        alone = codes[np.count_nonzero(codes, axis=1) == 1, 0]
        marked = [code for code in np.unique(alone) if str(grid.cells[code]).startswith("#")]
        keep = np.flatnonzero(~np.isin(codes[:, 0], marked) | codes[:, 1:].any(axis=1))
        rows = rows[keep]
        codes = codes[keep]
    if not len(rows):
        if grid.flaws:
            raise InputError(f"{grid.name}: {grid.flaws[0].reason}")
        raise InputError(f"{grid.name} has no rows of data; if its first line is one, give header=0")
    if grid.delimiter and top is not None:
        width = int(grid.widths[highest : top + 1].max())
        if _has_row_names(grid, rows, width):
            titles = ["", *titles[:-1]]
            width += 1
        _check_widths(grid, rows, top, width)
    if (
        top
        and top == highest
        and titles[0] == ""
        and grid.codes[top - 1, 0]
        and len(str(grid.row(top - 1)[0]).split()) <= _PIVOT_NAME_WORDS
    ):
        titles[0] = grid.row(top - 1)[0]  # A pivot table names its rows one line higher.
    used = np.count_nonzero(codes, axis=0) > 0
    names = [
        single_spaced(title) or (str(index + 1) if used[index] else None)
        for index, title in enumerate(titles)
    ]
    for text in grid.notes:
        notes.add(text)
    if highest:
        guessed = header is None and not any(wanted)
        _report_title(grid, highest, int(used.sum()), guessed, notes)
    if end < len(grid.codes):
        _report_footnotes(grid, end, notes)
    return Sheet(grid, names, rows, decimal)


def _titles(grid: Grid, header: Header, wanted: Sequence[object]) -> tuple[list[Cell], int, int | None, int]:
    """The names of the columns, the first row of the table, the last of its header, and the first of data."""
    if isinstance(header, Sequence):
        tops = [find_header(grid, each)[0] for each in header]
        rows = sorted({each for each in tops if each is not None})
        if not rows or rows != tops:
            raise InputError(f"header={header!r} must be rising numbers of lines, from 1, such as [1, 2]")
        return joined_names(grid, rows), rows[0], rows[-1], rows[-1] + 1
    top, first = find_header(grid, header, wanted)
    if top is None:
        return [""] * grid.codes.shape[1], first, None, first
    if header is not None or grid.headed is not None:
        return grid.row(top), top, top, first
    titles, highest, top = with_second_row(grid, top, find_footnotes(grid, first))
    return titles, highest, top, top + 1


def _report_title(grid: Grid, start: int, width: int, guessed: bool, notes: Notes) -> None:
    """Note the rows above `start`, with a warning if the last of them could belong to the table."""
    full = np.count_nonzero(grid.codes[start - 1]) >= max(width, 2) and not is_remark(grid.row(start - 1))
    adjoins = grid.lines[start] == grid.lines[start - 1] + 1
    notes.report(
        f"skipped everything above {grid.line(start)} as a title; give header= if that is wrong",
        warn=bool(full and guessed and adjoins),
    )


def _report_footnotes(grid: Grid, end: int, notes: Notes) -> None:
    """Note the rows from `end`, with a warning if any could hold a count."""
    text = next(cell for cell in grid.row(end) if cell != "")
    below = [grid.row(row) for row in range(end, len(grid.codes))]
    counted = any(not is_remark(row) and any(map(is_count, row)) for row in below)
    notes.report(f"skipped the footnotes from {grid.line(end)}: {quoted(text)}", warn=counted)


def _check_widths(grid: Grid, rows: np.ndarray, top: int, width: int) -> None:
    excess = _overlong(grid, rows, width)
    if excess.size:
        raise InputError(
            f"{grid.name}, {grid.line(rows[excess[0]])} has more cells than the {width} names on "
            f"{grid.line(top)}; put quotes round cells that hold {grid.delimiter!r}, or give header= or "
            "delimiter="
        )


def _overlong(grid: Grid, rows: np.ndarray, width: int) -> np.ndarray:
    """Which of `rows` have cells beyond the header, or were shifted by the comma in an unquoted 1,200."""
    overlong = np.count_nonzero(grid.codes[rows, width:], axis=1) > 0
    wider = grid.widths[rows] > max(width, grid.widths[rows].min())
    if grid.delimiter == ",":
        for index in np.flatnonzero(wider)[:_SHIFT_SAMPLE]:
            text = ",".join(map(str, grid.row(rows[index])))
            overlong[index] |= bool(re.search(r"(^|,)[1-9]\d{0,2},\d{3},", text))
    return np.flatnonzero(overlong)


def _has_row_names(grid: Grid, rows: np.ndarray, width: int) -> bool:
    """Whether each row starts with its own number under no name, as R's write.table has it."""
    return bool(
        np.all(grid.widths[rows] == width + 1)
        and all(
            grid.cells[grid.codes[row, 0]] == str(index + 1)
            for index, row in enumerate(rows[:_ROW_NAME_SAMPLE])
        )
        and grid.codes[rows, width].any()
        and (grid.delimiter != "," or width > 2 or not is_number(grid.row(rows[0])[1]))
    )
