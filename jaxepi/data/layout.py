"""Which columns hold the times, the groups and the counts."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..errors import InputError
from .ages import age_band, age_bands
from .cells import Cell, is_total, is_unknown, key, words
from .files.header import dates_across
from .groups import Groups, bands_of, group_labels, overlap, usable
from .limits import LIMITS
from .messages import Notes, as_list, check_choice, quoted
from .numbers import is_count, is_number
from .sheet import Sheet
from .times.date_fields import split_date
from .times.dates import DateStyle, is_time, named_units

_TIME_NAME_WORDS = 2  # "report week" names a time, while "cases per week" names counts.

COUNT_NAMES = {"cases", "case count", "count", "counts", "n", "value", "new cases", "fallzahl", "anzahl"}
PERSONAL = {"id", "age", "alter", "no", "nr", "patient", "code", "zip", "postcode"}
START_WORDS = {"start", "starting", "beginning", "commencing"}
END_WORDS = {"end", "ending", "ended", "ends", "weekending", "weekendingdate", "weekend", "wochenende"}
_FROM = START_WORDS | {"from", "begin", "first", "von", "beginn", "debut", "inicio", "inizio", "van"}
_UNTIL = END_WORDS | {"to", "until", "stop", "last", "bis", "ende", "fin", "fim", "fine", "tot"}
_COMMENT = {"comment", "comments", "note", "notes", "remark", "remarks", "source"}


@dataclass(frozen=True)
class Layout:
    """`kind` is long, wide, across or line_list. In a table across, `values` are the columns of dates."""

    kind: str
    time: list[int]
    values: list[int]
    group: int | None
    until: int | None = None  # the column of ends, if `time` is one of starts

    @property
    def used_for_time(self) -> list[int]:
        return self.time if self.until is None else [*self.time, self.until]

    @property
    def used(self) -> list[int]:
        return [*self.used_for_time, *self.values, *([] if self.group is None else [self.group])]


def find_layout(
    sheet: Sheet,
    kind: str | None,
    time: str | Sequence[str] | None,
    value: str | Sequence[str] | None,
    group: str | None,
    groups: Groups | None,
    style: DateStyle,
    notes: Notes,
) -> Layout:
    """The layout that the options give, with what they leave out told from the table."""
    check_choice("layout", kind, (None, "long", "wide", "across", "line_list"))
    times = [sheet.find(each, "time") for each in as_list("time", time)]
    values = [sheet.find(each, "value") for each in as_list("value", value)]
    label = None if group is None else sheet.find(group, "group")
    given = [*times, *values]
    if label is not None:
        given.append(label)
    if len(set(given)) < len(given):
        raise InputError(f"time=, value= and group= must name different columns; got {sheet.titles(given)}")
    if kind == "across" or (kind is None and not times and not values and lies_across(sheet, style)):
        if times or values:
            raise InputError('with layout="across" the dates head the columns; leave out time= and value=')
        return _across(sheet, label, groups, style, notes)
    if not times:
        times = _time_columns(sheet, [each for each in sheet.columns if each not in given], style)
        notes.add(f"took the times from {sheet.titles(times)}")
    rest = [each for each in sheet.columns if each not in (*given, *times)]
    if kind == "line_list" and values:
        raise InputError('with layout="line_list" each row is one case; leave out value=')
    if values and (kind == "wide" or not isinstance(value, str | int)):
        kind = kind or ("wide" if label is None or len(values) > 1 else "long")
    elif not values and kind != "line_list":
        kind, values = _value_columns(sheet, kind, times, rest, label, groups, notes)
    kind = kind or "long"
    if kind == "wide" and label is not None:
        raise InputError(f"with group={group!r}, value= must name one column; got {sheet.titles(values)}")
    if kind == "wide" and len({key(sheet.names[each]) for each in values}) < len(values):
        raise InputError(
            f"{sheet.grid.name} has columns of the same name among {sheet.titles(values)}; rename them"
        )
    if kind == "long" and len(values) > 1:
        raise InputError(f'with layout="long", value= must name one column; got {sheet.titles(values)}')
    if kind != "wide" and label is None and groups is not None:
        label = _column_of(sheet, [each for each in rest if each not in values], groups)
    return with_ends(sheet, Layout(kind, times, values, label), style)


def with_ends(sheet: Sheet, layout: Layout, style: DateStyle) -> Layout:
    """Two columns of one kind of time are a start and an end, unlike a year and a week."""
    times = layout.time
    if len(times) != 2 or not all(
        sheet.share(each, lambda cell: is_time(cell, style)) > 0.5 for each in times
    ):
        return layout
    units = [named_units(sheet.names[each]) - {"time"} for each in times]
    dates = [sheet.share(each, _is_date) > 0.5 for each in times]
    alike = len(year_columns(sheet, times)) != 1 and not (all(units) and units[0] != units[1])
    if all(dates) or (alike and not any(dates)):
        return replace(layout, time=times[:1], until=times[1])
    return layout


def infer_group(sheet: Sheet, layout: Layout, notes: Notes) -> Layout:
    """For a long table whose times repeat, the one column of labels that tells its rows apart."""
    if layout.kind != "long" or layout.group is not None:
        return layout
    dated = ~sheet.column(layout.time[0]).test(lambda cell: is_unknown(cell) or is_total(cell))
    codes = sheet.grid.codes[sheet.rows[dated]]

    def repeats(columns: list[int]) -> int:
        return int(pd.DataFrame(codes[:, columns]).duplicated().sum())

    copies = repeats(sheet.columns)
    if repeats(layout.time) <= copies:
        return layout
    labels = [
        each
        for each in text_columns(sheet, [each for each in sheet.columns if each not in layout.values])
        if each not in layout.used_for_time and repeats([*layout.time, each]) <= copies
    ]
    if len(labels) != 1:
        return layout
    notes.add(f"took the groups from {sheet.titles(labels)}")
    return replace(layout, group=labels[0])


def _is_date(cell: Cell) -> bool:
    return not is_number(cell) and split_date(str(cell)) is not None


def _date_headings(sheet: Sheet, style: DateStyle) -> list[int]:
    if style.date_format:
        return [each for each in sheet.columns if is_time(sheet.names[each] or "", style)]
    return dates_across([heading(name or "") for name in sheet.names])


def heading(name: str) -> str:
    """R puts an X before a column name that starts with a digit."""
    return name[1:] if re.fullmatch(r"X\d+([./-]\d+){2}|X\d{4}", name) else name


def lies_across(sheet: Sheet, style: DateStyle) -> bool:
    dates = _date_headings(sheet, style)
    others = [each for each in sheet.columns if each not in dates]
    return len(dates) > 1 and not any(sheet.share(each, _is_date) > 0.5 for each in others)


def _across(sheet: Sheet, label: int | None, groups: Groups | None, style: DateStyle, notes: Notes) -> Layout:
    dates = _date_headings(sheet, style) or [
        each for each in sheet.columns if is_time(sheet.names[each] or "", style)
    ]
    # A column with no name goes by its number, which is no time.
    dates = [each for each in dates if each != label and (each or sheet.share(0, is_count) > 0.5)]
    if not dates:
        raise InputError(f"no column of {sheet.grid.name} is headed by a date; give header= or date_format=")
    others = [each for each in sheet.columns if each not in dates]
    for each in others:
        name = sheet.names[each] or ""
        among = dates[0] < each < dates[-1] or (each > dates[-1] and re.search(r"\d", name))
        if not among or each == label or is_total(name) or is_unknown(name):
            continue
        if sheet.share(each, is_count) > 0.5:
            if re.search(r"\d", name) and name != str(each + 1):
                raise InputError(
                    f"{sheet.grid.name}: the heading {quoted(name)} is not a date like the others"
                )
            notes.warn(f"left out the column {quoted(name)}, which has no date")
    if label is None and groups is not None:
        label = _column_of(sheet, others, groups)
    elif label is None and len(sheet.rows) > 1:
        labels = [each for each in text_columns(sheet, others) if len(sheet.column(each).cells) > 1]
        label = labels[0] if len(labels) == 1 else None
    undated = [each for each in others if each != label and is_unknown(sheet.names[each] or "")]
    return Layout("across", time=[], values=dates + undated, group=label)


def text_columns(sheet: Sheet, columns: list[int]) -> list[int]:
    return [
        each
        for each in columns
        if sheet.share(each, is_number) < 1
        and not sheet.share(each, is_count) > 0.5
        and not _COMMENT & set(words(sheet.names[each]))
    ]


def _time_columns(sheet: Sheet, columns: list[int], style: DateStyle) -> list[int]:
    formatted = bool(style.date_format and "%" in style.date_format)
    dates = [
        each
        for each in columns
        if sheet.share(each, (lambda cell: is_time(cell, style)) if formatted else _is_date) > 0.5
    ]
    named = {each: units for each in columns if (units := named_units(sheet.names[each]))}
    if len(dates) == 1 or (len(dates) == 2 and _start_and_end(sheet, dates)):
        return dates
    if not dates:
        parts = {
            unit: [each for each in named if named[each] == {unit}]
            for unit in ("year", "week", "month", "day")
        }
        # "Under 5 years" and "cases per week" are not times.
        dates = [
            each
            for each in named
            if sheet.share(each, lambda cell: is_time(cell, style)) > 0.5
            and age_band(sheet.names[each]) is None
            and not {"cases", "per", "age"} & set(words(sheet.names[each]))
        ]
        for units in (("year", "month", "day"), ("year", "week"), ("year", "month")):
            if all(len(parts[unit]) == 1 for unit in units) and parts["year"][0] in dates:
                return [parts[unit][0] for unit in units]
        if len(dates) == 1:
            return dates
        if not dates and sheet.grid.headed and not sheet.grid.codes[0, 0] and 0 in columns:
            return [0]  # The index of a Series.
    found = (
        f"several columns of times: {sheet.titles(dates)}" if dates else f"columns {sheet.titles(columns)}"
    )
    raise InputError(
        f'{sheet.grid.name} has {found}; name the one to use with time=, or give layout="across"'
        + ", or interval= if it holds only counts, whose rows follow each other" * (not dates)
    )


def _start_and_end(sheet: Sheet, columns: list[int]) -> bool:
    first, second = (set(words(sheet.names[each])) for each in columns)
    return bool(first & _FROM and second & _UNTIL)


def _value_columns(
    sheet: Sheet,
    kind: str | None,
    times: list[int],
    rest: list[int],
    label: int | None,
    groups: Groups | None,
    notes: Notes,
) -> tuple[str, list[int]]:
    """The kind of layout and the columns of counts, among the `rest` that no option names."""
    rest = [each for each in rest if not _is_row_number(sheet, each)]
    shares = {each: sheet.share(each, is_count) for each in rest}
    timelike = [each for each in rest if is_timelike(sheet, each)]
    least = {each: 0 if key(sheet.names[each]) in COUNT_NAMES else 0.5 for each in rest}
    # A column with every count missing has a share of NaN, and must pass.
    counts = [each for each in rest if not shares[each] <= least[each] and each not in timelike]
    counts = [each for each in counts if not _COMMENT & set(words(sheet.names[each]))]
    personal = [
        each
        for each in counts
        if PERSONAL & set(words(sheet.names[each])) and not age_band(sheet.names[each])
    ]
    named = [each for each in counts if key(sheet.names[each]) in COUNT_NAMES]
    varied = [
        each
        for each in text_columns(sheet, rest)
        if each not in timelike and len(sheet.column(each).cells) > 1
    ]
    dated = ~sheet.column(times[0]).test(lambda cell: is_unknown(cell) or is_total(cell))
    rows = pd.DataFrame(sheet.grid.codes[sheet.rows[dated]])
    repeated = rows.duplicated(times).sum() > (rows.duplicated().sum() if counts else 0)
    if label is None and kind != "long":
        if groups is not None and counts and not named:
            names = [sheet.names[each] or "" for each in counts]
            if _holds_groups(names, groups, among_others=True):
                return "wide", [counts[index] for index in _columns_for(names, groups, sheet.grid.name)]
        if counts and (kind == "wide" or (len(counts) > 1 and not (varied or personal or repeated))):
            return "wide", counts
    filled = [each for each in counts if not np.isnan(shares[each])]
    chosen = named if len(named) == 1 else filled or counts
    if len(chosen) == 1 and chosen[0] not in personal:
        notes.add(f"took the counts from {sheet.titles(chosen)}")
        return "long", chosen
    digits = any(
        sheet.share(each, lambda cell: str(cell)[0].isdigit() and not age_band(cell)) > 0 for each in rest
    )
    if not counts and kind is None and repeated and not digits:
        notes.warn('found no column of counts, so each row is taken as one case; layout="line_list" says so')
        return "line_list", []
    among = f", among {sheet.titles(counts or rest)}" if rest else ""
    raise InputError(
        f"cannot tell which column of {sheet.grid.name} holds the counts{among}; "
        'name it with value= (a list for a column per group), or give layout="line_list" for a row per case'
    )


def _columns_for(names: list[str], groups: Groups, owner: str) -> list[int]:
    """Those that `groups` may take, and those whose cases it would miss: of the same ages, or of none."""
    taken = usable(names, groups, owner)
    bands = bands_of(names)
    ages = [band for index in taken if (band := bands[index])]
    return [
        index
        for index, (name, band) in enumerate(zip(names, bands, strict=True))
        if index in taken
        or is_unknown(name)
        or is_unknown("".join(words(name)[-1:]) or name)
        or (band and not is_total(name) and any(overlap(band, each) for each in ages))
    ]


def is_timelike(sheet: Sheet, column: int) -> bool:
    """Whether a column has the name of a time, or holds dates."""
    name = sheet.names[column]
    if len(words(name)) <= _TIME_NAME_WORDS and named_units(name) and not age_band(name):
        return True
    return sheet.share(column, _is_date) > 0.5


def _is_row_number(sheet: Sheet, column: int) -> bool:
    """Whether a column is the nameless numbering that pandas and R write first."""
    name = sheet.names[column] or ""
    if not sheet.rows[0] and not sheet.grid.headed:  # With no header at all, only its numbers can tell.
        cells = sheet.column(column).cells
        return column == 0 and any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))
    return column == 0 and name.casefold() in ("1", "unnamed: 0", "x", "...1", "index", "#", "row")


def _holds_groups(labels: list[str], groups: Groups, *, among_others: bool = False) -> bool:
    wanted = group_labels(groups)
    if isinstance(groups, Mapping):
        wanted = [str(each) for name, part in groups.items() for each in as_list(f"groups[{name!r}]", part)]
    if {key(each) for each in wanted} & {key(each) for each in labels}:
        return True
    known = [each for each in labels if not is_unknown(each) and not is_total(each)]
    bands = sum(map(bool, age_bands(known)))
    return all(map(age_band, wanted)) and (bands * 2 > len(known) or (among_others and bands > 1))


def _column_of(sheet: Sheet, columns: list[int], groups: Groups) -> int:
    """The column that holds the labels which `groups` asks for."""
    found = [
        each
        for each in columns
        if _holds_groups([str(cell) for cell in sheet.column(each).cells[: LIMITS["groups"]]], groups)
        and (
            not sheet.share(each, is_number) > 0.5
            or {"age", "alter", "group"} & set(words(sheet.names[each]))
        )
    ]
    found = found or text_columns(sheet, columns)
    if len(found) != 1:
        raise InputError(f"cannot tell which column of {sheet.grid.name} holds groups=; name it with group=")
    return found[0]


def year_columns(sheet: Sheet, columns: list[int]) -> list[int]:
    return [
        each
        for each in columns
        if sheet.share(each, lambda cell: len(str(cell)) == 4 and is_number(cell)) > 0.5
    ]
