"""Reading the follow-up of individuals: how long each was watched, and how that ended."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..errors import InputError
from .cells import Values, is_total, is_unknown, key, words
from .files.source import Source, open_grid
from .groups import Groups, age_band, gather, in_order
from .limits import check_limit
from .messages import Notes, amount, as_list, quoted
from .numbers import is_missing
from .sheet import Column, Sheet, Where, open_sheet
from .tally import distinct_labels
from .times.dates import DateStyle, read_times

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
    group: str | None = None,
    where: Where | None = None,
    groups: Groups | None = None,
    missing: Values | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> pd.DataFrame:
    """Read times to an event, from a table with a row per person or episode.

    Args:
        source: a path, an open file or a DataFrame.
        duration: the column of times followed, or two columns with the dates of entry and exit.
        censored: the column that is 1, true or yes where follow-up ended without the event; or
            `{column: values}` for other codes; or False if every row ends in the event.
        event: in place of `censored`, the column (or `{column: values}`) that marks the event.
        group: the column of group labels.
        where, groups, missing, day_first, date_format, decimal, sheet, header, encoding, delimiter: as in
            `read_counts`.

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
    durations = _durations(rows, duration, missing, DateStyle(day_first=day_first, date_format=date_format))
    flags, has_flag = _censoring(rows, censored, event, missing)
    cohort = pd.DataFrame({"duration": durations, "censored": flags})
    lacks = {"duration": np.isnan(durations), "outcome": ~has_flag}
    keep = np.ones(len(cohort), bool)
    if group is not None:
        column = rows.column(rows.find(group, "group"))
        check_limit("groups", len(column.cells), grid.name, "check group=")
        labels, which = distinct_labels(column, rows, notes)
        parts = {labels[index]: [index] for index in in_order(labels) if not is_unknown(labels[index])}
        if groups is not None:
            parts = gather(labels, groups, grid.name, cases=True)
        codes = _group_codes(len(labels), parts)
        by_age = all(map(age_band, parts))
        cohort["group"] = pd.Categorical.from_codes(codes[which], pd.Index(list(parts)))
        lacks["group"] = (codes[which] < 0) & column.test(
            lambda cell: is_unknown(cell) or (by_age and not age_band(cell))
        )
        keep = (codes[which] >= 0) | lacks["group"]
    for what, lacking in lacks.items():
        if count := np.sum(lacking & keep):
            first = grid.line(rows.rows[np.argmax(lacking & keep)])
            notes.warn(f"left out {amount(float(count), 0, 'row')} with no {what}, first {first}")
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


def _durations(
    sheet: Sheet, duration: str | Sequence[str] | None, missing: Values | None, style: DateStyle
) -> np.ndarray:
    columns = [sheet.find(each, "duration") for each in as_list("duration", duration)]
    if duration is None:
        columns = _named(sheet, {"duration", "time", "days", "futime", "followup"})
    if len(columns) != 1 and (duration is None or len(columns) != 2):
        raise InputError(
            f"cannot tell which column of {sheet.grid.name} holds the durations, among "
            f"{sheet.titles(columns or sheet.columns)}; name it with duration=, or "
            "name the dates of entry and exit"
        )
    column = sheet.column(*columns)
    if len(columns) == 1:
        values, upper, _ = sheet.numbers(column, missing, whole=False)
        if np.any(inexact := values < upper):
            cell = column.entries[inexact.argmax()]
            raise InputError(
                f"{column.place(cell)}: {quoted(column.cells[cell])} is not one duration; "
                "write the time, and mark censoring in a column of its own"
            )
    else:
        signs = {key(each) for each in as_list("missing", missing)}
        known = ~column.test(lambda cell: is_unknown(cell) or key(cell) in signs)
        times = np.full(len(known), np.nan)
        if known.any():
            dated = column.take(known)
            name = sheet.names[columns[0]] or ""
            times[known] = read_times(dated.cells, style, name, dated.place).values[dated.entries]
        values = times[1::2] - times[::2]
    if np.any(negative := values < 0):
        row = int(negative.argmax())
        raise InputError(
            f"{sheet.place(row)}: the duration is {values[row]:g}; correct it, or list its sign in missing="
        )
    return values


def _censoring(
    sheet: Sheet,
    censored: str | Mapping[str, Values] | bool | None,
    event: str | Mapping[str, Values] | None,
    missing: Values | None,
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
    else:
        marked = _read_flags(column, known, option, name)
    return (marked if option == "censored" else ~marked), known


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
