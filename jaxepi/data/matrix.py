"""A square matrix in a grid, with whatever labels its rows and columns have."""

import re
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .ages import age_band, age_bands
from .cells import Cell, is_total, key, single_spaced
from .duplicates import settle_duplicates
from .files.grid import Grid
from .files.header import MARGIN_ROWS, find_footnotes, find_header
from .groups import in_order, spell_out_bands
from .limits import check_limit
from .messages import Notes, quoted, quoted_list
from .numbers import is_missing, is_number, read_numbers
from .sheet import Sheet
from .tally import distinct_labels

_LABEL_WORDS = 4  # A cell with more words belongs to a title.
_TEXT_SAMPLE = 50  # cells looked at to tell whether a row or column holds any numbers
_MOST_NUMBERED = 50  # More groups than this, labelled 0, 1, 2, ..., can only be single years of age.


class Matrix(NamedTuple):
    """`values` (n, n) with rows and columns in the order of `labels`, which is None if the file has none."""

    values: np.ndarray
    labels: list[str] | None


def read_matrix(grid: Grid, header: int | None, decimal: str | None, notes: Notes) -> Matrix:
    """The matrix in `grid`. Its columns are put in the order of its rows, by label."""
    rows = _table_rows(grid, header)
    columns = np.flatnonzero(grid.codes[rows].any(axis=0))
    check_limit("groups", len(columns) - 2, grid.name)
    rows, columns = _without_units_and_remarks(grid, rows, columns, notes)
    top = [grid.cells[code] for code in grid.codes[rows[0], columns]]
    one_short = len(rows) > 1 and grid.widths[rows[0]] == grid.widths[rows[1]] - 1
    if grid.delimiter and one_short and top[-1] == "":
        top = ["", *top[:-1]]  # R leaves out the corner.
    side = [grid.cells[code] for code in grid.codes[rows, columns[0]]]
    if len(columns) > 2 and is_total(top[-1]):
        columns = columns[:-1]
        top = top[:-1]
        notes.add("left out the column of totals")
    if len(rows) > 2 and is_total(side[-1]):
        rows = rows[:-1]
        side = side[:-1]
        notes.add("left out the row of totals")
    has_top, has_side = _label_sides(grid, top, side, header)
    rows = rows[has_top:]
    columns = columns[has_side:]
    if len(rows) != len(columns) or not len(rows):
        if grid.flaws:
            raise InputError(f"{grid.name}: {grid.flaws[0].reason}")
        raise InputError(
            f"{grid.name} has {len(rows)} rows and {len(columns)} columns of numbers, "
            "but a contact matrix is square; check header=, delimiter= and sheet=, "
            "or for a row per entry give participant=, contact= and value="
        )
    Sheet(grid, [], rows, decimal).check_cells(columns.tolist(), columns.tolist())
    values = _read_square(grid, rows, columns, decimal)
    across = _labels(top[has_side:]) if has_top else None
    down = _labels(side[has_top:]) if has_side else None
    if across and down:
        values = values[:, _order(grid, down, across)]
    labels = down or across
    if labels and len({key(each) for each in labels} - {""}) < len(labels):
        raise InputError(f"{grid.name} has a blank or repeated label among {quoted_list(labels, 20)}")
    return Matrix(values, labels and spell_out_bands(labels))


def _read_square(grid: Grid, rows: np.ndarray, columns: np.ndarray, decimal: str | None) -> np.ndarray:
    used, index = np.unique(grid.codes[np.ix_(rows, columns)].ravel(), return_inverse=True)
    cells = [grid.cells[code] for code in used]

    def place(k: int) -> str:
        row, column = divmod(int(np.argmax(index == k)), len(columns))
        return f"{grid.name}, {grid.line(rows[row])}, column {columns[column] + 1}"

    # No one has thousands of contacts, so a lone mark can only be decimal.
    marks = {mark for cell in cells if isinstance(cell, str) for mark in ".," if mark in cell}
    lone_mark = marks.pop() if len(marks) == 1 else None
    read = read_numbers(cells, grid, place, decimal or lone_mark, whole=False)
    wrong = ~((read.lower == read.upper) & (read.lower >= 0))
    if wrong.any():
        k = int(wrong.argmax())
        raise InputError(f"{place(k)}: {quoted(cells[k])} is not a number of contacts; write 0 for none")
    return read.lower[index].reshape(len(rows), len(rows))


def read_entries(sheet: Sheet, participant: str, contact: str, value: str, notes: Notes) -> Matrix:
    """A matrix from a table with a row for each entry."""
    names = {"participant": participant, "contact": contact, "value": value}
    columns = [sheet.find(name, option) for option, name in names.items()]
    both = sheet.column(*columns[:2])
    check_limit("groups", len(both.cells), sheet.grid.name)
    labels, which = distinct_labels(both, sheet, notes)
    cell = which[::2] * len(labels) + which[1::2]

    def describe(index: int) -> str:
        return "the entry " + quoted_list(labels[each] for each in divmod(int(index), len(labels)))

    rows = np.arange(len(cell))
    keep = settle_duplicates(
        sheet, rows, cell, None, columns, lambda i: describe(cell[i]), notes, has_option=False
    )
    cells = sheet.column(columns[2])
    lower, upper, _ = sheet.numbers(cells, whole=False)
    wrong = ~((lower == upper) & (lower >= 0))
    if wrong.any():
        k = int(cells.entries[wrong.argmax()])
        raise InputError(f"{cells.place(k)}: {quoted(cells.cells[k])} is not a number of contacts")
    values = np.full(len(labels) ** 2, np.nan)
    values[cell[keep]] = lower[keep]
    if np.isnan(values).any():
        raise InputError(
            f"{sheet.grid.name} lacks {describe(int(np.isnan(values).argmax()))}; write 0 for none"
        )
    order = in_order(labels)
    values = values.reshape(len(labels), -1)[order][:, order]
    return Matrix(values, spell_out_bands([labels[each] for each in order]))


def _table_rows(grid: Grid, header: int | None) -> np.ndarray:
    """The rows of the matrix and of its header: titles are shorter than those, and footnotes too."""
    filled = np.count_nonzero(grid.codes, axis=1)
    first = 0
    if header:
        first = find_header(grid, header)[1] - 1
    elif grid.headed is None:
        first = _guess_first_row(grid, filled, header)
    last = find_footnotes(grid, min(first + 1, len(filled) - 1))
    rows = np.arange(first, last)
    lone = (filled[rows] == 1) & (filled[rows].max() > 2)
    lone[lone] = [not any(map(is_number, grid.row(row))) for row in rows[lone]]
    return rows[~lone]


def _guess_first_row(grid: Grid, filled: np.ndarray, header: int | None) -> int:
    """The first row that is full of numbers, or the labels above it. `filled` counts each row's cells."""
    numbers = [sum(map(is_number, grid.row(row))) for row in range(min(len(filled), MARGIN_ROWS))]
    first = next((row for row, each in enumerate(numbers) if each >= max(numbers) - 1 and each), 0)
    while (
        first + 1 < len(numbers) and numbers[first] < max(numbers) and filled[first] < filled[first + 1] - 1
    ):
        first += 1
    fullest = int(filled[first : first + 3].max())
    if first > 1 and all(map(is_missing, grid.row(first - 1))):
        first -= 1  # A row of dashes under the header.
    above = grid.row(first - 1)
    labelled = not is_number(next(cell for cell in grid.row(first) if cell != ""))
    if first and header is None and filled[first - 1] >= max(fullest - 1, min(fullest, 2)):
        prose = any(len(str(cell).split()) > _LABEL_WORDS or str(cell).endswith(":") for cell in above)
        if not prose and (labelled or filled[first - 1] >= fullest or above[0] == "" or fullest > 3):
            first -= 1
    return first


def _without_units_and_remarks(
    grid: Grid, rows: np.ndarray, columns: np.ndarray, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The rows without one of units, and the columns without remarks and with the labels first."""
    if len(rows) < 3:
        return rows, columns

    def is_text(codes: np.ndarray) -> bool:
        cells = [grid.cells[code] for code in codes[:_TEXT_SAMPLE]]
        return not any(map(is_number, cells)) and not all(map(is_missing, cells))

    second = [grid.cells[code] for code in grid.codes[rows[1], columns]]
    if is_text(grid.codes[rows[0], columns]) and not any(map(is_number, second)) and len(rows) > 3:
        body = {key(grid.cells[code]) for code in grid.codes[rows[2:], columns[0]]}
        upper, lower = (len(body & {key(cell) for cell in grid.row(row)}) for row in rows[:2])
        skipped = 1 if upper >= lower else 0  # The row that shares more with the side holds the labels.
        notes.add(f"skipped {grid.line(rows[skipped])}, which holds no numbers")
        rows = np.delete(rows, skipped)
    headings = {key(cell) for cell in grid.row(rows[0])}
    text = [each for each in columns if is_text(grid.codes[rows[1:], each])]
    if not text or len(text) == len(columns):
        return rows, columns
    shared = [
        len(headings & {key(grid.cells[code]) for code in grid.codes[rows[1:], each]} - {""}) for each in text
    ]
    side = [text[int(np.argmax(shared))]] if max(shared) or text[0] == columns[0] else []
    if len(text) > len(side):
        notes.add(
            f"skipped column {next(each for each in text if each not in side) + 1}, which holds no numbers"
        )
    return rows, np.array([*side, *(each for each in columns if each not in text)])


def _label_sides(grid: Grid, top: list[Cell], side: list[Cell], header: int | None) -> tuple[int, int]:
    """Whether the first row, and the first column, hold labels. Numbers do if that makes the rest square."""

    def text(cells: list[Cell]) -> bool:
        return sum(not is_number(each) and not is_missing(each) for each in cells) * 2 > len(cells)

    def rising(cells: list[Cell]) -> bool:
        ages = [int(each) for each in cells if isinstance(each, str) and each.isdecimal() and len(each) < 9]
        if len(ages) < max(len(cells) - 1, 1) or ages != sorted(set(ages)):
            return False
        return ages[0] == 0 or ages == list(range(1, len(ages) + 1))

    has_top = bool(header or grid.headed) or (header is None and grid.headed is None and text(top[1:] or top))
    has_side = text(side[1:]) or (grid.headed is True and len(top) == len(side))
    if header is None and grid.headed is None and not has_top:
        corner = not is_number(top[0]) and len(top) == len(side)
        alike = sorted(map(str, top[1:])) == sorted(map(str, side[1:]))
        if corner and (rising(top[1:]) or alike):
            has_top = has_side = True
        elif len(side) == len(top) + 1 and rising(top):
            has_top = True
    if not has_side and len(top) == len(side) - has_top + 1:
        has_side = rising(side[has_top:]) or (has_top and (top[0] == "" or top[1:] == side[1:]))
    return int(has_top), int(has_side)


def _labels(cells: list[Cell]) -> list[str] | None:
    """The labels, or None if they only number the rows or columns, as X1, V1 or 0, 1, 2 do."""
    texts = [single_spaced(cell) for cell in cells]
    numbers = [
        re.fullmatch(r"(?:[xv]|col(?:umn)? ?|\[,?|\.\.\.)?([0-9]{1,5}),?\]?", each, re.I) for each in texts
    ]
    counted = [int(each[1]) for each in numbers if each]
    if len(texts) > _MOST_NUMBERED and texts == [str(age) for age in range(len(texts))]:
        return texts
    return None if counted in (list(range(len(texts))), list(range(1, len(texts) + 1))) else texts


def _order(grid: Grid, down: list[str], across: list[str]) -> list[int]:
    """Where each row's label is among the columns."""

    def mangled(label: str) -> str:
        """A label as R rewrites it for a column name: 0-4 is X0.4."""
        return re.sub(r"^x(?=[\d.])", "", re.sub(r"\W", ".", label.casefold()))

    forms = (
        [[key(each) for each in down], [key(each) for each in across]],
        [age_bands(down), age_bands(across)],
        [[mangled(each) for each in down], [mangled(each) for each in across]],
    )
    for rows, columns in forms:
        if None not in rows and set(rows) == set(columns) and len(set(rows)) == len(rows):
            position = {label: index for index, label in enumerate(columns)}
            return [position[label] for label in rows]
    keys = {key(each) for each in across} | {age_band(each) for each in across} - {None}
    odd = [each for each in down if key(each) not in keys and age_band(each) not in keys]
    raise InputError(
        f"the rows and columns of {grid.name} must have the same labels, once each, but the columns are "
        f"{quoted_list(across)} and the rows include {quoted_list(odd or down)}"
    )
