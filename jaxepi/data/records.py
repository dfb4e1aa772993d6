"""A table's records and their times, for every reader of a series."""

import contextlib
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from .cells import Cell, Values, is_total, is_unknown, to_cell, words
from .kinds import DateLike, TimeUnit
from .layout import END_WORDS, START_WORDS, Layout, heading, year_columns
from .messages import Notes, amount, as_list, quoted
from .numbers import Numbers, is_count, is_number
from .sheet import Column, Sheet
from .steps import ROUNDING, Step, parse_step
from .times.dates import DateStyle, Times, is_time, named_units, plain_number, read_times
from .times.doubts import warn_of_misplaced_weeks
from .times.timeline import Timeline, make_timeline

_SENTENCE_WORDS = 4  # A lone cell of so many words is a remark, and a shorter one a case with a bad date.


class Records(NamedTuple):
    """One entry per count, or per case: its time, its label and its value, and its `row` of the sheet."""

    time: Column
    label: Column | None
    value: Column | None
    row: np.ndarray

    def take(self, keep: np.ndarray) -> "Records":
        label, value = (None if each is None else each.take(keep) for each in (self.label, self.value))
        return Records(self.time.take(keep), label, value, self.row[keep])


def time_column(sheet: Sheet, columns: list[int]) -> Column:
    """The times, with a year, a week or month and a day in several columns joined into one spelling."""
    if len(columns) == 1:
        return sheet.column(columns[0])
    years = year_columns(sheet, columns)
    parts = sorted(
        (each for each in columns if each not in years),
        key=lambda each: "day" in named_units(sheet.names[each]),
    )
    units = [named_units(sheet.names[each]) for each in parts]
    if len(years) != 1 or len(parts) > 2 or (len(parts) == 2 and any("week" in each for each in units)):
        raise InputError(
            f"time= names {sheet.titles(columns)}; several columns must be a year (of "
            "four digits) and a week, "
            "a year and a month, a year, a month and a day, or a start and an end"
        )
    pieces = [sheet.column(each) for each in (*years, *parts)]
    index = np.zeros(len(sheet.rows), np.int64)
    for piece in pieces:
        index = pd.factorize(index * len(piece.cells) + piece.entries)[0]
    first = np.unique(index, return_index=True)[1]
    quarter = len(parts) == 1 and bool({"quarter", "quartal", "q"} & set(words(sheet.names[parts[0]])))
    if len(parts) == 1 and not quarter and not units[0] & {"week", "month"} and "day" in units[0]:
        raise InputError(f"time= names {sheet.titles(columns)}, which lack a month")

    def joined(row: int) -> str:
        cells = [piece.cells[piece.entries[row]] for piece in pieces]
        if any(map(is_total, cells)):
            return "total"
        if any(map(is_unknown, cells)):
            return ""
        texts = [
            f"{plain_number(cell):g}" if is_number(cell) and plain_number(cell) else str(cell)
            for cell in cells
        ]
        return f"{texts[0]} Q{texts[1].lstrip('Qq')}" if quarter else " ".join(texts)

    return Column([joined(row) for row in first], index, lambda k: sheet.place(first[k]))


def to_records(sheet: Sheet, layout: Layout, at: object = None) -> Records:
    """The table as one record per count. `at` is the time of all rows, if no column has theirs."""
    repeat = max(len(layout.values), 1)
    row = np.repeat(np.arange(len(sheet.rows), dtype=np.int32), repeat)

    def by_row(column: Column) -> Column:
        return column._replace(entries=column.entries[row])

    def by_column(cells: list[Cell]) -> Column:
        return Column(
            cells, np.tile(np.arange(repeat), len(sheet.rows)), lambda _: f"{sheet.grid.name}, heading"
        )

    names = [sheet.names[each] or "" for each in layout.values]
    label = None if layout.group is None else by_row(sheet.column(layout.group))
    value = sheet.column(*layout.values) if layout.values else None
    if layout.kind == "across":
        return Records(by_column([heading(each) for each in names]), label, value, row)
    if at is None:
        time = by_row(time_column(sheet, layout.time))
    else:
        time = Column([to_cell(at)], np.zeros(len(row), int), lambda _: "at=")
    return Records(time, by_column(list(names)) if layout.kind == "wide" else label, value, row)


def values_of(sheet: Sheet, records: Records, missing: Values | None) -> Numbers:
    if records.value is None:
        ones = np.ones(len(records.row))
        return Numbers(ones, ones, np.zeros(len(ones), bool))
    return sheet.numbers(records.value, as_list("missing", missing))


def dated_records(
    sheet: Sheet, records: Records, style: DateStyle, missing: Values | None, notes: Notes, noun: str = "case"
) -> Records:
    """The records that have a time. The others are totals, remarks, or cases that must be reported."""
    # 999 may stand for a missing count and still be a day.
    signs = {str(each).casefold() for each in as_list("missing", missing) if not str(each).isdecimal()}
    other = ~records.time.test(lambda cell: is_time(cell, style) and str(cell).casefold() not in signs)
    if not other.any():
        return records
    rest = records.take(other)
    total = rest.time.test(is_total)
    undated = rest.time.test(lambda cell: is_unknown(cell) or str(cell).casefold() in signs)
    first = sheet.column(sheet.columns[0]).take(rest.row)
    total |= undated & first.test(is_total)
    if rest.value is None:
        counted = np.count_nonzero(sheet.grid.codes[sheet.rows[rest.row]], axis=1) > 1
        counted |= undated | rest.time.test(lambda cell: len(str(cell).split()) < _SENTENCE_WORDS)
    else:
        counted = rest.value.test(is_count)
    if total.any():
        held = ""
        if rest.value is not None and noun == "case" and np.any(total & counted):
            with contextlib.suppress(InputError):
                values = values_of(sheet, rest.take(total & counted), missing)
                held = f" ({amount(np.nansum(values.lower), np.nansum(values.upper))})"
        notes.add(f"left out the total on {sheet.grid.line(sheet.rows[rest.row[total][0]])}{held}")
    lost = undated & counted & ~total
    if lost.any():
        values = values_of(sheet, rest.take(lost), missing)
        notes.warn(
            f"left out {amount(np.nansum(values.lower), np.nansum(values.upper), noun)} with no date, "
            f"first on {sheet.grid.line(sheet.rows[rest.row[lost][0]])}"
        )
    # A count under something that is no date stays, to be refused by name when the dates are read.
    wrong = counted & ~undated & ~total
    remark = ~counted & ~undated & ~total & ~np.isin(rest.row, rest.row[wrong])
    if remark.any():
        text = rest.time.cells[rest.time.entries[remark][0]]
        notes.add(f"skipped rows with neither date nor count, such as {quoted(text)}")
    keep = ~other
    keep[other] = wrong
    if not keep.any():
        raise InputError(f"no row of {sheet.grid.name} has a date and a count; check time= and value=")
    return records.take(keep)


def timeline_of(
    whole: Sheet,
    rows: Sheet,
    columns: Layout,
    records: Records,
    style: DateStyle,
    notes: Notes,
    *,
    interval: TimeUnit | None,
    marks: str | None,
    start: DateLike | float | None,
    end: DateLike | float | None,
    may_overlap: bool = False,
) -> tuple[Timeline, np.ndarray]:
    """The timeline of the `records` from some `rows` of the `whole` sheet, and the time of each record."""
    times = _record_times(whole, columns, records, style)
    for doubt in (*times.doubts, *_doubt_of_months(whole, columns, times, style)):
        notes.warn(doubt)
    line = make_timeline(times, interval, marks, start, end)
    moments = times.values[records.time.entries]
    warn_of_misplaced_weeks(line, moments, notes)
    if columns.until is not None:
        if marks is not None or line.until_next:
            raise InputError('with columns of start and end, leave out marks= and interval="next"')
        line = replace(
            line, ends=_ends(rows, columns.until, records, times, style, line, notes), at_end=False
        )
        _check_order(rows, records, moments, line, may_overlap)
    return line, moments


def _doubt_of_months(sheet: Sheet, columns: Layout, times: Times, style: DateStyle) -> list[str]:
    """Numbers up to 12 beside a year are taken for months, though nothing may say so."""
    names = [sheet.names[each] or "" for each in columns.time]
    if len(names) != 2 or not times.paired or times.unit != "month" or style.date_format:
        return []
    if any(
        "month" in named_units(each) or {"m", "mm", "mo", "mon", "mth"} & set(words(each)) for each in names
    ):
        return []
    months = np.unique(np.round(times.values / parse_step("month", "").days))
    if np.any((months[:-1] % 12 == 11) & (np.diff(months) == 1)):
        return []  # January follows December.
    return [
        f'{sheet.titles(columns.time)} are taken as years and months; give weeks="iso" or "mmwr" if they are '
        'weeks, or date_format="%Y %m" to accept this'
    ]


def _ends(
    sheet: Sheet, column: int, records: Records, times: Times, style: DateStyle, line: Timeline, notes: Notes
) -> np.ndarray:
    """The end of each distinct time's interval. The next start tells whether the file's end is part of it."""
    cells = sheet.column(column).take(records.row)
    style = replace(times.style, date_format=style.date_format if times.dated else "number")
    read = read_times(cells.cells, style, sheet.names[column] or "", cells.place)
    if (read.dated, read.unit) != (times.dated, times.unit):
        raise InputError(f"{cells.place(0)}: {quoted(cells.cells[0])} is another kind of time than its start")
    last = read.values[cells.entries]
    place = np.searchsorted(line.times, times.values[records.time.entries])
    ends = np.empty(len(line.times))
    ends[place] = last
    beyond = (line.unit or Step(1)).shift(ends, 1)
    slack = ROUNDING * np.max(np.abs(ends - line.times))
    meets = np.abs(ends[:-1] - line.times[1:]) <= slack
    follows = np.any(beyond[:-1] == line.times[1:]) or np.any(ends == line.times)
    if not meets.any() and (follows or line.dated):
        notes.add(f"each {quoted(sheet.names[column])} is taken as the last of its interval")
    else:
        beyond = np.where(np.append(meets, False), np.append(line.times[1:], 0), ends)
    if np.any(wrong := last != ends[place]):
        raise _overlap(sheet, records, wrong)
    return beyond


def _check_order(
    sheet: Sheet, records: Records, moments: np.ndarray, line: Timeline, may_overlap: bool
) -> None:
    """Intervals that `may_overlap` must still have rising middles."""
    assert line.ends is not None
    early = np.diff(line.times + line.ends) <= line.dated if may_overlap else line.times[1:] < line.ends[:-1]
    if np.any(wrong := (line.ends <= line.times) | np.append(False, early)):
        raise _overlap(sheet, records, wrong[np.searchsorted(line.times, moments)])


def _overlap(sheet: Sheet, records: Records, wrong: np.ndarray) -> InputError:
    return InputError(
        f"{sheet.place(records.row[wrong.argmax()])}: the interval is empty, or overlaps another; "
        "correct it, or choose rows with where="
    )


def _record_times(sheet: Sheet, columns: Layout, records: Records, style: DateStyle) -> Times:
    name = " ".join(sheet.names[each] or "" for each in columns.time)
    others = sheet.column(*columns.used_for_time).cells if len(columns.time) == 1 else ()
    if len(columns.time) > 1 and re.search(r"bi.?week|fortnight", name, re.IGNORECASE):
        raise InputError(
            f"{sheet.titles(columns.time)} in {sheet.grid.name} number fortnights, which no calendar dates; "
            "give time= one column of dates or of plain times"
        )
    times = read_times(records.time.cells, style, name, records.time.place, others)
    units = named_units(name) & {"week", "month"}
    if units and not times.dated and style.date_format is None:
        # Weeks 40 to 52 and then 1 to 20 are a winter, which sorting the numbers would turn inside out.
        years = [each for each in sheet.columns if named_units(sheet.names[each]) == {"year"}]
        years = [each for each in years if each not in columns.values and each != columns.group]
        last = 52 if "week" in units else 12
        wraps = np.any((times.values[:-1] >= last) & (times.values[1:] == 1)) and times.values[0] > 1
        if years or (wraps and times.values.max() <= last + 1 and np.sum(np.diff(times.values) < 0) == 1):
            year = sheet.names[years[0]] if years else "year"
            raise InputError(
                f"{quoted(name)} in {sheet.grid.name} numbers the {units.pop()}s within a year; "
                f'give time=["{year}", "{name}"], or date_format="number" to take the numbers as they are'
            )
    return times


def named_marks(sheet: Sheet, columns: Layout, notes: Notes) -> str | None:
    """The end of its interval that the name of the time column says a date is."""
    name = sheet.names[columns.time[0]] if len(columns.used_for_time) == 1 else ""
    said = set(words(name))
    if said & END_WORDS:
        notes.add(f"the dates in {quoted(name)} are taken as the last day of each interval")
        return "end"
    return "start" if said & START_WORDS else None
