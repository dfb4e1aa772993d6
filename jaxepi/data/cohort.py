"""Reading the follow-up of individuals: how long each was watched, and how that ended."""

import re
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from ..errors import InputError
from .ages import age_band
from .calendar import parse_span
from .cells import Values, is_total, is_unknown, key, to_cell, words
from .files.header import Header
from .files.source import Source, open_grid
from .groups import Groups, gather, in_order, signs_among
from .kinds import DateLike
from .limits import check_limit
from .messages import Notes, amount, as_list, quoted
from .numbers import is_missing, is_number
from .sheet import Column, Sheet, Where, open_sheet
from .tally import distinct_labels
from .times.dates import DateStyle, Times, is_time, plain_number, read_times

_ALIKE = 0.8  # Codes with so much in common may be two spellings of one.
_MOST_CODES = 8  # in a note
_UNKNOWN_DATE = {"unknown", "unk", "not known", "missing", "?", "unbekannt"}  # unlike a blank, which is none
_FLAGS = {
    **dict.fromkeys(("1", "1.0", "1,0", "true", "t", "yes", "y", "ja", "oui", "wahr", "vrai"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "false", "f", "no", "n", "nein", "non", "falsch", "faux"), False),
}


def read_cohort(
    source: Source,
    *,
    duration: str | Sequence[str] | None = None,
    censored: str | Mapping[str, Values] | bool | None = None,
    event: str | Mapping[str, Values] | None = None,
    end: DateLike | float | None = None,
    group: str | None = None,
    where: Where | None = None,
    groups: Groups | None = None,
    missing: Values | None = None,
    weeks: str | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    century: int | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header: Header = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> pd.DataFrame:
    """Read times to an event, from a table with a row per person or episode.

    Args:
        source: a path, an open file or a DataFrame.
        duration: the column of times followed, or two columns with the dates of entry and exit.
        censored: the column that is 1, true or yes where follow-up ended without the event; or
            `{column: values}` for other codes; or False if every row ends in the event.
        event: in place of `censored`, the column (or `{column: values}`) that marks the event; or that of
            its date, blank where there was none.
        end: a date, or a column of dates. Where the exit is blank, follow-up ended then without the event.
        group: the column of group labels.
        where, groups, missing, weeks, day_first, date_format, century, decimal, sheet, header, encoding,
            delimiter: as in `read_counts`.

    Returns:
        A DataFrame with a row per follow-up: `duration` (in the file's unit, or days between dates),
        `censored` (bool) and, with `group=`, `group`. Rows that lack one are left out with a warning.
    """
    if censored is not None and event is not None:
        raise InputError("give censored= or event=, not both")
    if groups is not None and group is None:
        raise InputError("groups= needs group=, the column that holds the labels")
    notes = Notes()
    grid = open_grid(source, sheet, encoding, delimiter)
    wanted = [
        *as_list("duration", duration),
        *(each for each in (censored, event, group) if isinstance(each, str)),
    ]
    rows = open_sheet(grid, header, decimal, wanted, notes).where(where)
    rows = _without_total(rows, notes)
    style = DateStyle(day_first, weeks, date_format, century)
    columns = _duration_columns(rows, duration)
    dated = _event_dates(rows, censored, event, style, two_dates=len(columns) == 2)
    durations, happened = _durations(rows, columns, dated, end, missing, style, notes)
    if dated is not None or (end is not None and censored in (None, False) and event is None):
        signs = {*_UNKNOWN_DATE, *(key(each) for each in as_list("missing", missing))}
        flags = ~happened
        has_flag = ~rows.column(columns[-1] if dated is None else dated).test(lambda cell: key(cell) in signs)
    else:
        flags, has_flag = _censoring(rows, censored, event, missing, notes)
        if end is not None and np.any(wrong := ~happened & ~flags & has_flag & ~np.isnan(durations)):
            raise InputError(f"{rows.place(int(wrong.argmax()))} has the event but not its date; correct it")
        if end is not None:
            flags, has_flag = flags | ~happened, has_flag | ~happened
    cohort = pd.DataFrame({"duration": durations, "censored": flags})
    lacks = {"duration": np.isnan(durations), "outcome": ~has_flag}
    keep = np.ones(len(cohort), bool)
    if group is not None:
        column = rows.column(rows.find(group, "group"))
        check_limit("groups", len(column.cells), grid.name, "check group=")
        labels, which = distinct_labels(column, rows, notes)
        signs = signs_among(labels, missing)
        labels = ["unknown" if index in signs else each for index, each in enumerate(labels)]
        parts = {labels[index]: [index] for index in in_order(labels) if not is_unknown(labels[index])}
        if groups is not None:
            parts = gather(labels, groups, grid.name, cases=True)
        codes = _group_codes(len(labels), parts)
        by_age = all(map(age_band, parts))
        cohort["group"] = pd.Categorical.from_codes(codes[which], pd.Index(list(parts)))
        unknown = np.array([is_unknown(each) or (by_age and not age_band(each)) for each in labels])
        lacks["group"] = (codes[which] < 0) & unknown[which]
        keep = (codes[which] >= 0) | lacks["group"]
        if not keep.all():
            notes.add(f"left out {amount(float(np.sum(~keep)), 0, 'row')}, which groups= does not ask for")
    for what, lacking in lacks.items():
        if count := np.sum(lacking & keep):
            first = grid.line(rows.rows[np.argmax(lacking & keep)])
            cure = "; if a blank exit means no event, give end=, the date or column at which follow-up ended"
            cure *= what == "duration" and len(columns) == 2 and end is None
            notes.warn(f"left out {amount(float(count), 0, 'row')} with no {what}, first {first}{cure}")
        keep &= ~lacking
    if not keep.any():
        raise InputError(f"no row of {grid.name} is complete: {'; '.join(notes.warned) or 'check groups='}")
    cohort = cohort.loc[keep].reset_index(drop=True)
    cohort.attrs["notes"] = notes.issue(grid.name)
    return cohort


def _without_total(sheet: Sheet, notes: Notes) -> Sheet:
    """The sheet without its last row, if that is the only one labelled as a total."""
    total = sheet.column(sheet.columns[0]).test(is_total)
    if total[-1] and total.sum() == 1:
        notes.add(f"left out the total on {sheet.grid.line(sheet.rows[-1])}")
        return sheet.take(~total)
    return sheet


def _group_codes(label_count: int, parts: dict[str, list[int]]) -> np.ndarray:
    """The position of each label's group among `parts`, or -1 if it is in none."""
    codes = np.full(label_count, -1)
    for code, (name, part) in enumerate(parts.items()):
        if np.any(codes[part] >= 0):
            raise InputError(f"the group {quoted(name)} overlaps another in groups=")
        codes[part] = code
    return codes


def _named(sheet: Sheet, names: set[str]) -> list[int]:
    return [each for each in sheet.columns if names & set(words(sheet.names[each]))]


def _duration_columns(sheet: Sheet, duration: str | Sequence[str] | None) -> list[int]:
    columns = [sheet.find(each, "duration") for each in as_list("duration", duration)]
    if duration is None:
        columns = _named(sheet, {"duration", "time", "days", "futime", "followup"})
    if len(columns) != 1 and (duration is None or len(columns) != 2):
        raise InputError(
            f"cannot tell which column of {sheet.grid.name} holds the durations, among "
            f"{sheet.titles(columns or sheet.columns)}; name it with duration=, or "
            "name the dates of entry and exit"
        )
    sheet.check_cells([], columns)
    return columns


def _event_dates(
    sheet: Sheet, censored: object, event: object, style: DateStyle, *, two_dates: bool
) -> int | None:
    """The column of `event`, if it holds dates in place of marks."""
    if censored is not None or event is None or isinstance(event, Mapping):
        return None
    column = sheet.find(event, "event")
    by_format = "%" in (style.date_format or "")
    dates = sheet.share(column, lambda cell: is_time(cell, style) and (by_format or not is_number(cell)))
    return column if dates > 0.5 or (two_dates and np.isnan(dates)) else None


def _times(
    sheet: Sheet, columns: list[int], missing: Values | None, style: DateStyle, notes: Notes
) -> tuple[np.ndarray, Times | None]:
    """Those in each row of `columns`, and NaN where there is none; and how they were read."""
    column = sheet.column(*columns)
    signs = {key(each) for each in as_list("missing", missing)}
    known = ~column.test(lambda cell: is_unknown(cell) or key(cell) in signs)
    times, read = np.full(len(known), np.nan), None
    if known.any():
        dated = column.take(known)
        read = read_times(dated.cells, style, sheet.names[columns[0]] or "", dated.place)
        times[known] = read.values[dated.entries]
        for doubt in read.doubts:
            notes.warn(doubt)
    return times.reshape(-1, len(columns)), read


def _durations(
    sheet: Sheet,
    columns: list[int],
    event: int | None,
    end: object,
    missing: Values | None,
    style: DateStyle,
    notes: Notes,
) -> tuple[np.ndarray, np.ndarray]:
    """The durations, and whether each has a date of the `event`, or without that column, of its exit."""
    if len(columns) == 1:
        if end is not None:
            raise InputError("end= needs the two columns of entry and exit in duration=")
        column = sheet.column(*columns)
        values, upper, _ = sheet.numbers(column, as_list("missing", missing), whole=False)
        if np.any(inexact := values < upper):
            cell = column.entries[inexact.argmax()]
            raise InputError(
                f"{column.place(cell)}: {quoted(column.cells[cell])} is not one duration; "
                "write the time, and mark censoring in a column of its own"
            )
        dates = values if event is None else _times(sheet, [event], missing, style, notes)[0][:, 0]
    else:
        last = sheet.matches(end)[:1] if isinstance(end, str) else []
        times, read = _times(
            sheet, [*columns, *last, columns[1] if event is None else event], missing, style, notes
        )
        dates = times[:, -1]
        exits = np.where(np.isnan(dates), times[:, 1], dates)
        if np.any(late := dates > times[:, 1]):
            raise InputError(f"{sheet.place(int(late.argmax()))}: the event is after the exit; correct it")
        if end is not None and read is not None:
            ends = times[:, 2] if last else _end_of_all(sheet, end, read)
            if np.any(late := exits > ends):
                notes.warn(
                    f"{amount(late.sum(), 0, 'row')}, first {sheet.grid.line(sheet.rows[late.argmax()])}, "
                    "ended after end=, when the others were no longer followed; correct the dates, or end="
                )
            exits = np.where(np.isnan(exits), ends, exits)
        values = exits - times[:, 0]
    if np.any(negative := values < 0):
        row = int(negative.argmax())
        raise InputError(
            f"{sheet.place(row)}: the duration is {values[row]:g}; correct it, or list its sign in missing="
        )
    return values, ~np.isnan(dates)


def _end_of_all(sheet: Sheet, end: object, read: Times) -> float:
    if not is_time(to_cell(end), DateStyle()):
        sheet.find(end, "end")
    if read.dated:
        return parse_span(end, read.style, "end")[1] - 1
    if (number := plain_number(to_cell(end))) is None:
        raise InputError(f"end={end!r} must be a number, as the times in the file are")
    return number


def _censoring(
    sheet: Sheet,
    censored: str | Mapping[str, Values] | bool | None,
    event: str | Mapping[str, Values] | None,
    missing: Values | None,
    notes: Notes,
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row is censored, and whether that is known."""
    if censored is False:
        return np.zeros(len(sheet.rows), bool), np.ones(len(sheet.rows), bool)
    if censored is None and event is None:
        # "status" and "cens" are coded both ways round in published data, so only the plain words will do.
        censored = "censored" if sheet.matches("censored") else None
        event = "event" if sheet.matches("event") else None
        if censored is None and event is None:
            raise InputError(
                f"cannot tell how follow-up ended in {sheet.grid.name}, from "
                f"{sheet.titles(sheet.columns)}; name "
                "the column with censored= or event=, or give censored=False if every row ends in the event"
            )
    option = "event" if censored is None else "censored"
    choice = event if censored is None else censored
    if isinstance(choice, Mapping) and len(choice) != 1:
        raise InputError(f"{option}={dict(choice)!r} must name one column and its values")
    name = next(iter(choice)) if isinstance(choice, Mapping) else choice
    column = sheet.column(sheet.find(name, option))
    signs = {key(each) for each in as_list("missing", missing)}
    known = ~column.test(
        lambda cell: (is_missing(cell) and key(cell) not in ("x", "none")) or key(cell) in signs
    )
    if isinstance(choice, Mapping):
        marked = sheet.among(column, next(iter(choice.values())), option, must_occur=True)
        if not np.any(known & ~marked):
            # Where a mark is all that the column holds, a blank is the other outcome.
            known = known | column.test(lambda cell: cell == "")
        known = known | marked
        _report_other_codes(column, marked, known, option, name, notes)
    else:
        marked = _read_flags(column, known, option, name)
    return (marked if option == "censored" else ~marked), known


def _report_other_codes(
    column: Column, marked: np.ndarray, known: np.ndarray, option: str, name: object, notes: Notes
) -> None:
    """Name the codes that were not listed, with a warning if one is spelled much like one that was."""
    others = pd.Series(column.entries[known & ~marked]).value_counts()
    if others.empty:
        return
    shown = [
        f"{quoted(column.cells[code])} ({count:,})"
        for code, count in zip(others.index[:_MOST_CODES].tolist(), others.tolist(), strict=False)
    ]
    meaning = "censored" if option == "event" else "events"
    notes.add(f"taken as {meaning}: {', '.join(shown)}{', ...' * (len(others) > _MOST_CODES)}")
    listed = [column.cells[code] for code in np.unique(column.entries[marked])]
    for cell in (column.cells[code] for code in others.index.tolist()):
        for twin in listed:
            if _spelled_alike(key(cell), key(twin)):
                codes = ", ".join(map(quoted, [*listed, cell]))
                notes.warn(
                    f"rows with {quoted(cell)} are taken as {meaning}, unlike those with {quoted(twin)}; "
                    f'give {option}={{"{name}": [{codes}]}} if both mean the same'
                )
                return


def _spelled_alike(one: str, other: str) -> bool:
    """Unlike `no relapse` or `type 2`, a slip keeps the first letter, the words and the numbers."""
    same = one[:1] == other[:1] and len(one.split()) == len(other.split()) and not is_number(one)
    return (
        same
        and re.findall(r"\d+", one) == re.findall(r"\d+", other)
        and SequenceMatcher(None, one, other).ratio() >= _ALIKE
    )


def _read_flags(column: Column, known: np.ndarray, option: str, name: object) -> np.ndarray:
    """Whether each entry says yes. One that is `known` must say yes or no."""
    flags = {**_FLAGS, "censored": option == "censored", "event": option == "event"}
    odd = known & column.test(lambda cell: key(cell) not in flags)
    if odd.any():
        cell = column.entries[odd.argmax()]
        raise InputError(
            f"{column.place(cell)}: {quoted(column.cells[cell])} is neither 1 nor 0; list the codes, as in "
            f'{option}={{"{name}": [code, ...]}}, or leave such rows out with where='
        )
    return column.test(lambda cell: flags.get(key(cell), False))
