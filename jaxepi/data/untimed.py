"""Times for a table that has none, whose rows follow each other."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError
from .calendar import parse_span
from .cells import Cell, to_cell
from .kinds import DateLike, TimeUnit
from .layout import is_timelike, lies_across, text_columns
from .messages import Notes, as_list
from .numbers import is_count
from .sheet import Sheet
from .steps import infer_step, parse_step, show_time
from .times.dates import DateStyle, is_time, plain_number

_NAME = "start of the row"


def with_times(
    whole: Sheet,
    rows: Sheet,
    value: str | Sequence[str] | None,
    group: str | None,
    interval: TimeUnit,
    start: DateLike | float | None,
    marks: str | None,
    style: DateStyle,
    notes: Notes,
) -> tuple[Sheet, Sheet, str, DateStyle] | None:
    """Both sheets with a column of times, its name and its style; `None` if a column may hold times."""
    label = [rows.find(each, "group") for each in as_list("group", group)]
    given = [*label, *(rows.find(each, "value") for each in as_list("value", value))]
    others = [each for each in rows.columns if each not in given]
    if _may_hold_times(rows, others, style):
        return None
    grid = rows.grid
    if marks == "end" or style.date_format:
        raise InputError(f"{grid.name} has no column of times; leave out marks= and date_format=")
    spacing = np.diff(grid.lines[whole.rows])
    if len(set(spacing)) > 1 or (len(spacing) == 1 and spacing[0] > 1):
        raise InputError(
            f"{grid.name} has no times, and the empty line above "
            f"{grid.line(whole.rows[spacing.argmax() + 1])} may be a missing count; write NA, or delete it"
        )
    if not any(letter.isalnum() for cell in grid.row(whole.rows[0]) for letter in str(cell)):
        raise InputError(
            f"{grid.name} has no times, and {grid.line(whole.rows[0])} may be missing counts or a row of "
            "units; write NA, or delete it"
        )
    first = 0.0 if start is None else plain_number(to_cell(start))
    dated = first is None or isinstance(interval, str)
    if dated and start is None:
        raise InputError(
            f"{grid.name} has no column of times; give start=, the date of its first row, "
            "or a number as interval="
        )
    step = parse_step(interval, "interval", dated)
    origin = parse_span(start, style, "start")[0] if dated or first is None else first
    label = label or [each for each in text_columns(rows, others) if len(rows.column(each).cells) > 1]
    if len(label) > 1:
        raise InputError(
            f"{grid.name} has no times, and labels in {rows.titles(label)}; name the groups with group=, "
            "and choose rows with where="
        )
    series = rows.codes(label)[:, 0] if label else np.zeros(len(rows.rows))
    place = pd.Series(series).groupby(series).cumcount().to_numpy()
    times = step.shift(origin, np.arange(place.max() + 1))
    cells: list[Cell] = [show_time(each, True) if dated else f"{each:.15g}" for each in times]
    codes = np.zeros(len(grid.codes), grid.codes.dtype)
    codes[rows.rows] = len(grid.cells) + place
    grid = replace(grid, cells=[*grid.cells, *cells], codes=np.column_stack([grid.codes, codes]))
    notes.add(f"no column holds times, so the rows are taken to follow each other from {cells[0]}")
    whole, rows = (replace(each, grid=grid, names=[*each.names, _NAME]) for each in (whole, rows))
    return whole, rows, _NAME, style if dated else DateStyle(date_format="number")


def _may_hold_times(sheet: Sheet, columns: list[int], style: DateStyle) -> bool:
    """Whether any of `columns` could: by its name, its dates, a label for each row, or numbers on a grid."""
    if lies_across(sheet, style) or (sheet.grid.headed and not sheet.grid.codes[0, 0]):
        return True
    for each in columns:
        cells = sheet.column(each).cells
        numbers = [plain_number(cell) for cell in cells]
        if is_timelike(sheet, each) or (style.date_format and is_time(cells[0], style)):
            return True
        if None in numbers:
            found = not sheet.share(each, is_count) > 0.5 and len(cells) == len(sheet.rows) > 1
        else:
            values = np.array(numbers, float)
            in_order = len(cells) > 2 and abs(np.sign(np.diff(values)).sum()) == len(cells) - 1
            found = in_order and infer_step(np.sort(values), False, gaps=True)
        if found:
            return True
    return False
