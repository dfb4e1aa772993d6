"""The cells of a file before any has a meaning, stored once each and referred to by number."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, count, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError
from ..cells import Cell, to_cell
from ..limits import check_limit

Position = int | np.integer | np.ndarray  # of one row; an entry of an array is typed as an array itself

_BLOCK_ROWS = 256  # read between checks of the limits: more is faster, but holds more raw cells at once
_INDEX_SAMPLE = 100  # labels looked at to tell whether an index only numbers the rows


class Flaw(NamedTuple):
    """A cell of a workbook that must not be read, or with `as_label`, not as a count."""

    line: int
    column: int
    reason: str
    as_label: bool = False


@dataclass
class Grid:
    """`cells[codes[i, j]]` is the cell in row i and column j. Code 0 is blank, and no row is all blank.

    `lines` numbers the rows as the user sees them, and `widths` counts the fields of each. `delimiter` is
    None unless the source is text, and `headed` is True or False where it is certain that the first row does
    or does not hold names.
    """

    name: str
    cells: list[Cell]
    codes: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    delimiter: str | None = None
    headed: bool | None = None
    guessed_encoding: str | None = None
    notes: list[str] = field(default_factory=list)
    flaws: list[Flaw] = field(default_factory=list)

    def row(self, index: Position) -> list[Cell]:
        return [self.cells[code] for code in self.codes[index]]

    def line(self, index: Position) -> str:
        return f"{'line' if self.delimiter else 'row'} {self.lines[index]}"


def _vocabulary() -> dict[Hashable, int]:
    """Codes by raw cell. Looking up a new cell gives it the next code."""
    known: dict[Hashable, int] = defaultdict(count(1).__next__)
    known[""] = 0
    return known


def _finish(
    name: str, known: dict[Hashable, int], codes: np.ndarray, lines: np.ndarray, widths: np.ndarray
) -> Grid:
    # Most cells are clean already, and keep their code: only the others cost a second look-up.
    cells: list[Cell] = []
    recode = np.arange(len(known), dtype=np.int32)
    for code, raw in enumerate(list(known)):
        cell = to_cell(raw)
        cells.append(cell)
        if cell is not raw:
            # The cell 1 of a workbook is the text "1" from here on.
            recode[code] = known.setdefault(cell, code)
    codes = recode[codes]
    filled = codes.any(axis=1)
    if not filled.any():
        raise InputError(f"{name} is empty")
    return Grid(name, cells, codes=codes[filled], lines=lines[filled], widths=widths[filled])


def grid_of_rows(name: str, rows: Iterable[tuple[int, Sequence[Hashable]]]) -> Grid:
    """A grid from (line number, cells) pairs, taken a block at a time."""
    known = _vocabulary()
    blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    height = width = 0
    rows = iter(rows)
    while block := list(islice(rows, _BLOCK_ROWS)):
        lines, cells = zip(*block, strict=True)
        widths = np.fromiter(map(len, cells), np.int32, len(cells))
        height += len(cells)
        width = max(width, int(widths.max()))
        check_limit("rows", height, name)
        check_limit("columns", width, name)
        check_limit("cells", height * width, name)
        flat = np.fromiter(map(known.__getitem__, chain.from_iterable(cells)), np.int32, int(widths.sum()))
        blocks.append((flat, np.array(lines, np.int32), widths))
    if not width:
        raise InputError(f"{name} is empty")
    flat, numbers, widths = (np.concatenate(each) for each in zip(*blocks, strict=True))
    codes = np.zeros((height, width), np.int32)
    codes[np.arange(width) < widths[:, None]] = flat
    return _finish(name, known, codes, numbers, widths)


def grid_of_frame(frame: pd.DataFrame, with_index: bool, name: str = "the DataFrame") -> Grid:
    """A grid with the column names in its first row. The index is kept if it says anything, or on request."""
    check_limit("rows", len(frame), name)
    check_limit("columns", frame.shape[1], name)
    check_limit("cells", frame.size, name)
    columns: list[tuple[Hashable, pd.Series | pd.Index]] = list(frame.items())
    # Unnamed rising whole numbers, as text or not, are what is left of a numbering of the rows.
    numbered = frame.index.names == [None] and (
        pd.api.types.is_integer_dtype(frame.index)
        or all(str(each).isdigit() for each in frame.index[:_INDEX_SAMPLE])
    )
    if with_index or not numbered:
        levels = range(frame.index.nlevels)
        columns[:0] = [
            (frame.index.names[level], frame.index.get_level_values(level))
            for level in levels
            if frame.index.names[level] is None or frame.index.names[level] not in frame.columns
        ]
    known = _vocabulary()
    codes = np.zeros((len(frame) + 1, len(columns)), np.int32)
    for position, (title, column) in enumerate(columns):
        try:
            inverse, distinct = pd.factorize(column)
        except TypeError:
            raise InputError(
                f'the column "{title}" of {name} holds lists or the like, not plain values'
            ) from None
        title = " ".join(map(str, title)) if isinstance(title, tuple) else title
        codes[0, position] = known[to_cell(title)]
        codes[1:, position] = np.array([*(known[to_cell(each)] for each in distinct), 0])[inverse]
    grid = _finish(name, known, codes, np.arange(len(codes)), np.full(len(codes), len(columns)))
    grid.headed = bool(grid.lines[0] == 0)
    return grid
