"""Reading counts of cases over time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError
from .cells import Values, is_total, is_unknown, words
from .files.source import Source, open_grid
from .groups import Groups, gather, in_order
from .kinds import DateLike, TimeUnit
from .layout import Layout, Records, find_layout, infer_group, to_records
from .limits import check_limit
from .messages import Notes, amount, as_list, check_choice, quoted, quoted_list
from .numbers import Numbers, is_count
from .sheet import Sheet, Where, open_sheet
from .steps import show_time, to_dates
from .table import Table
from .tally import (
    Tally,
    add_up,
    choose_groups,
    distinct_labels,
    settle_duplicates,
    warn_of_summed_totals,
    without_negatives,
)
from .times import timeline
from .times.dates import DateStyle, Times, is_time, named_units, read_times

_SENTENCE_WORDS = 4  # A lone cell of so many words is a remark, and a shorter one a case with a bad date.


def read_counts(
    source: Source,
    *,
    time: str | Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    group: str | None = None,
    where: Where | None = None,
    groups: Groups | None = None,
    start: DateLike | float | None = None,
    end: DateLike | float | None = None,
    layout: str | None = None,
    interval: TimeUnit | None = None,
    marks: str | None = None,
    cumulative: bool | None = None,
    instants: bool = False,
    fractional: bool = False,
    gaps: str = "missing",
    missing: Values | None = None,
    duplicates: str | None = None,
    weeks: str | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Table:
    """Read counts of people by interval and group from a CSV, TSV or xlsx file, or a DataFrame.

    What is left out is told from the file where that is safe. Otherwise the error names the option to give.

    Args:
        source: a path, an open file, a DataFrame or a Series.
        time: the column of times, or several: a year and a week, or a year, a month and perhaps a day.
        value: the column of counts, or a list of columns, one per group.
        group: the column of group labels.
        where: the rows to read, as `{column: value}`, `{column: [values]}` or
            `{column: {"min": a, "max": b, "not": values}}`.
        groups: the groups to return, in order: labels, age bands into which finer ages are summed, the first
            ages of such bands (`[0, 15, 60]`), or `{group: [labels to sum]}`.
        start, end: the first and last day, week, month or year to return, both included.
        layout: "long", "wide" (a column per group), "across" (a column per date) or "line_list" (a row
            per case).
        interval: the time that a row covers, or into which a line list is counted: "day", "week", "2 weeks",
            "month", "year" or a number; "next" for uneven rows that run until the next.
        marks: "start" or "end": whether a date is the first or the last day of its interval.
        cumulative: True for running totals, which are differenced. False says that rising counts are not.
        instants: True for values that belong to their date and to no interval, such as prevalence, or running
            totals as they stand.
        fractional: True for values that need not be whole, such as an index of mosquitoes.
        gaps: "missing" or "zero": what a blank cell, a dash or an absent row means.
        missing: signs for a missing count besides `NA`, `X` and the like, such as `[-99]`.
        duplicates: "sum", "first" or "last": what to do with rows of the same time and group.
        weeks: "iso" (from Monday) or "mmwr" (from Sunday).
        day_first: whether `01/02/2024` is in February.
        date_format: a `strptime` pattern, "number" for plain times, or "excel" for serial days.
        decimal: "." or ",". The other is then a thousands separator.
        sheet: the name of a workbook's sheet, or its number from 1.
        header: the line that holds the column names, from 1; 0 if there is none and columns go by number.
        encoding, delimiter: those of a text file.

    Returns:
        A `Table` with bounds of shape (intervals, groups). Its `notes` say what was left out or noticed.
    """
    check_choice("marks", marks, (None, "start", "end"))
    check_choice("cumulative", cumulative, (None, True, False))
    check_choice("instants", instants, (True, False))
    check_choice("fractional", fractional, (True, False))
    check_choice("gaps", gaps, ("missing", "zero"))
    check_choice("duplicates", duplicates, (None, "sum", "first", "last"))
    style = DateStyle(day_first, weeks, date_format)
    notes = Notes()
    grid = open_grid(source, sheet, encoding, delimiter)
    wanted = [*as_list("time", time), *as_list("value", value), *as_list("group", group)]
    whole = open_sheet(grid, header, decimal, wanted, notes)
    rows = whole.where(where)
    columns = find_layout(rows, layout, time, value, group, groups, style, notes)
    if duplicates is None:
        columns = infer_group(rows, columns, notes)
    by_case = columns.kind == "line_list"
    if by_case and (cumulative or instants):
        raise InputError("a line list has a row per case; leave out cumulative= and instants=")

    records = dated_records(rows, to_records(rows, columns), style, missing, notes)
    times = record_times(whole, columns, records, style)
    line = timeline.make_timeline(times, interval, marks or named_marks(rows, columns, notes), start, end)
    tally = _tally(
        rows, columns, records, times, notes, groups=groups, missing=missing, gaps=gaps, duplicates=duplicates
    )
    if cumulative is None and not instants and not by_case and timeline.looks_cumulative(tally):
        notes.warn(
            "the counts hardly ever fall; give cumulative=True if they are running totals, or else False"
        )
    if gaps == "zero" or by_case:
        tally = timeline.carried_forward(tally) if cumulative else tally.zero_gaps()
    if records.label is not None:
        named = columns.kind == "wide" and value is not None
        parts, unplaced = choose_groups(
            tally, groups, grid.name, notes, sparse=gaps == "zero", cases=by_case, named=named
        )
        _report_unplaced(tally.columns(unplaced), line, bool(cumulative), notes)
        tally = tally.summed(parts)

    if instants:
        series = timeline.at_instants(line, tally)
    elif by_case:
        series = timeline.binned(line, tally, style.weeks, notes)
    elif cumulative:
        series = timeline.differenced(line, tally, notes)
    else:
        series = timeline.by_interval(line, tally, gaps == "zero", notes)
        timeline.remark_on_spacing(line, len(rows.rows) < len(whole.rows) and bool(columns.time), notes)
    tally = _checked(series, line, gaps, bool(cumulative) and not instants, fractional, notes)
    return Table(
        start=to_dates(series.start) if line.dated else series.start,
        end=to_dates(series.end) if line.dated else series.end,
        lower=tally.lower,
        upper=tally.upper,
        groups=None if records.label is None else tuple(tally.labels),
        notes=notes.issue(grid.name),
    )


def _values(sheet: Sheet, records: Records, missing: Values | None) -> Numbers:
    if records.value is None:
        ones = np.ones(len(records.row))
        return Numbers(ones, ones, np.zeros(len(ones), bool))
    return sheet.numbers(records.value, missing)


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
        notes.add(f"left out the total on {sheet.grid.line(sheet.rows[rest.row[total][0]])}")
    lost = undated & counted & ~total
    if lost.any():
        values = _values(sheet, rest.take(lost), missing)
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


def record_times(sheet: Sheet, columns: Layout, records: Records, style: DateStyle) -> Times:
    name = " ".join(sheet.names[each] or "" for each in columns.time)
    others = sheet.column(columns.time[0]).cells if len(columns.time) == 1 else ()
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
    name = sheet.names[columns.time[0]] if len(columns.time) == 1 else ""
    said = set(words(name))
    if said & {"end", "ending", "ended", "ends", "weekending", "weekendingdate", "weekend", "wochenende"}:
        notes.add(f"the dates in {quoted(name)} are taken as the last day of each interval")
        return "end"
    return "start" if said & {"start", "starting", "beginning", "commencing"} else None


def _tally(
    sheet: Sheet,
    columns: Layout,
    records: Records,
    times: Times,
    notes: Notes,
    *,
    groups: Groups | None,
    missing: Values | None,
    gaps: str,
    duplicates: str | None,
) -> Tally:
    """The records by distinct time and label, in order of each."""
    distinct, when = np.unique(times.values, return_inverse=True)
    when = when[records.time.entries]
    labels = [""]
    which = np.zeros(len(when), int)
    if records.label is not None:
        check_limit(
            "groups", len(records.label.cells), sheet.grid.name, "check group=, or choose with where="
        )
        labels, which = distinct_labels(records.label, sheet, notes)
    cell = when * len(labels) + which
    values = _values(sheet, records, missing)
    used = [*columns.time, *columns.values]
    if columns.group is not None:
        used.append(columns.group)
    if columns.kind == "line_list":
        keep = _distinct_cases(sheet, records, duplicates, notes)
    else:

        def describe(index: int) -> str:
            label = f" and {quoted(labels[which[index]])}" if labels[which[index]] else ""
            return show_time(distinct.item(when[index]), times.dated) + label

        # Rows that no group takes are only reported, so they may repeat.
        spare = np.array([records.label is not None and is_unknown(each) for each in labels])
        if groups is not None and records.label is not None:
            parts = gather(labels, groups, sheet.grid.name, gaps == "zero").values()
            spare = ~np.isin(np.arange(len(labels)), [index for part in parts for index in part])
        keep = spare[which]
        rest = np.flatnonzero(~keep)
        keep[rest] = settle_duplicates(
            sheet, records.row[rest], cell[rest], duplicates, used, describe, notes
        )
        if duplicates == "sum":
            warn_of_summed_totals(sheet, records.row[rest], cell[rest], values.lower[rest], used, notes)
    lower, upper = (np.where(values.gap & (gaps == "zero"), 0, each)[keep] for each in values[:2])
    tally = add_up(labels, len(distinct), cell[keep], lower, upper, values.gap[keep])
    return tally if columns.kind == "wide" else tally.columns(in_order(labels))


def _distinct_cases(sheet: Sheet, records: Records, duplicates: str | None, notes: Notes) -> np.ndarray:
    """Equal rows of a line list are different people, unless the user says otherwise."""
    named = any({"id", "patient", "name"} & set(words(sheet.names[each])) for each in sheet.columns)
    if duplicates in ("first", "last") or (named and duplicates is None):
        copy = pd.DataFrame(sheet.grid.codes[sheet.rows[records.row]]).duplicated().to_numpy()
        if copy.any() and duplicates:
            notes.add(f"left out {copy.sum():,} rows that copy earlier ones")
            return ~copy
        if copy.any():
            notes.warn(
                f"{copy.sum():,} rows copy earlier ones, identifier and all, and were counted; "
                'give duplicates="first" to leave them out, or "sum" to accept this'
            )
    return np.ones(len(records.row), bool)


def _report_unplaced(lost: Tally, line: timeline.Timeline, cumulative: bool, notes: Notes) -> None:
    lost = lost.rows(np.flatnonzero(line.wanted(line.times)))
    if np.any(lost.upper > 0):
        if cumulative:
            lost = replace(lost, lower=np.fmax.reduce(lost.lower), upper=np.fmax.reduce(lost.upper))
        notes.warn(f"left out {lost.cases()} with no known group ({quoted_list(lost.labels)})")


def _checked(
    series: timeline.IntervalCounts,
    line: timeline.Timeline,
    gaps: str,
    differenced: bool,
    fractional: bool,
    notes: Notes,
) -> Tally:
    """The final counts, with a note of whatever is missing, inexact or odd in them."""
    tally = series.tally.zero_gaps() if gaps == "zero" else series.tally
    dates = series.end - line.dated if differenced and line.at_end is not False else series.start
    what = "the running total decreases" if differenced else "counts fall below zero"
    tally = without_negatives(tally, what, lambda row: line.show(dates[row]), notes)
    absent = np.isnan(tally.lower)
    if absent.all():
        notes.warn('every count is missing; check value=, or give gaps="zero" if a blank means none')
    elif tally.gap.any():
        notes.add(f'{amount(tally.gap.sum(), 0, "count")} blank or absent, so missing; gaps="zero" reads 0')
    ranges = np.sum(tally.lower < tally.upper)
    if ranges:
        notes.add(f"{amount(float(ranges), 0, 'count')} known only as a range")
    fractions = tally.lower[~absent & (tally.lower != np.round(tally.lower))]
    if len(fractions) and not fractional and np.any(series.end > series.start):
        notes.warn(
            f"counts such as {fractions[0]:g} are not whole; check that value= is no rate, and decimal=, "
            "or give fractional=True"
        )
    timeline.warn_of_outlying_dates(line, notes)
    return tally
