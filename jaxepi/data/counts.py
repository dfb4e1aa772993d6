"""Reading counts of cases over time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError
from .cells import Values, is_unknown, key, words
from .duplicates import incomplete_sums, settle_duplicates, warn_of_summed_totals
from .files.header import Header
from .files.source import Source, open_grid
from .grouping import choose_groups, summed
from .groups import Groups, in_order, signs_among, usable
from .kinds import DateLike, TimeUnit
from .layout import COUNT_NAMES, PERSONAL, Layout, find_layout, infer_group, is_timelike
from .ledger import Ledger
from .limits import check_limit
from .messages import Notes, amount, as_list, check_choice, quoted
from .numbers import is_count
from .records import Records, dated_records, named_marks, timeline_of, to_records, values_of
from .sheet import Sheet, Where, open_sheet
from .steps import infer_step, to_dates
from .table import Table
from .tally import Tally, add_up, distinct_labels, without_negatives
from .times import doubts, running, summing
from .times.dates import DateStyle
from .times.timeline import ENOUGH_DATES, IntervalCounts, Timeline, at_instants, by_interval
from .untimed import with_times

_CASES = {"cases", "fall", "falle", "faelle", "casos", "casi", "gevallen"}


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
    cumulative: bool | str | None = None,
    instants: bool = False,
    fractional: bool = False,
    gaps: str = "missing",
    missing: Values | None = None,
    duplicates: str | None = None,
    weeks: str | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    century: int | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header: Header = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Table:
    """Read counts of people by interval and group from a CSV, TSV, xlsx or Parquet file, or a DataFrame.

    What is left out is told from the file where that is safe. Otherwise the error names the option to give.

    Args:
        source: a path, an open file, a DataFrame or a Series.
        time: the column of times, or several: a year and a week; a year, a month and perhaps a day; or a
            start and an end. A table without times needs `interval`.
        value: the column of counts, or a list of columns, one per group.
        group: the column of group labels.
        where: the rows to read, as `{column: value}`, `{column: [values]}` or
            `{column: {"min": a, "max": b, "not": values}}`.
        groups: the groups to return, in order: labels, age bands into which finer ages are summed, the first
            ages of such bands (`[0, 15, 60]`), or `{group: [labels to sum]}`.
        start, end: the first and last day, week, month or year to return, both included.
        layout: "long", "wide" (a column per group), "across" (a column per date) or "line_list" (a row
            per case).
        interval: the time that a row covers, or into which shorter rows and line lists are summed: "day",
            "week", "2 weeks", "month", "year" or a number; "next" for uneven rows that run until the next.
        marks: "start" or "end": whether a date is the first or the last day of its interval.
        cumulative: True for running totals, which are differenced, or "yearly" if they begin again each
            year. False says that rising counts are not.
        instants: True for values that belong to their date and to no interval, such as prevalence, or running
            totals as they stand.
        fractional: True for values that need not be whole, such as an index of mosquitoes.
        gaps: "missing" or "zero": what a blank cell, a dash or an absent row means.
        missing: signs for a missing count or group besides `NA`, `X` and the like, such as `[-99]`.
        duplicates: "sum", "first" or "last": what to do with rows of the same time and group.
        weeks: "iso" (from Monday) or "mmwr" (from Sunday).
        day_first: whether `01/02/2024` is in February.
        date_format: a `strptime` pattern, "number" for plain times, or "excel" for serial days.
        century: the first year that two digits may stand for: with 1900, `12/16/50` is in 1950.
        decimal: "." or ",". The other is then a thousands separator.
        sheet: the name of a workbook's sheet or of a file in a zip archive, or its number from 1.
        header: the line that holds the column names, from 1, or a list of two; 0 if there is none and
            columns go by number.
        encoding, delimiter: those of a text file.

    Returns:
        A `Table` with bounds of shape (intervals, groups). Its `notes` say what was left out or noticed.
    """
    check_choice("marks", marks, (None, "start", "end"))
    check_choice("cumulative", cumulative, (None, True, False, "yearly"))
    check_choice("instants", instants, (True, False))
    check_choice("fractional", fractional, (True, False))
    check_choice("gaps", gaps, ("missing", "zero"))
    check_choice("duplicates", duplicates, (None, "sum", "first", "last"))
    style = DateStyle(day_first, weeks, date_format, century)
    notes = Notes()
    grid = open_grid(source, sheet, encoding, delimiter)
    wanted = [*as_list("time", time), *as_list("value", value), *as_list("group", group)]
    whole = open_sheet(grid, header, decimal, wanted, notes)
    rows = whole.where(where)
    timed = None
    if time is None and interval is not None and layout not in ("across", "line_list"):
        timed = with_times(whole, rows, value, group, interval, start, marks, style, notes)
        whole, rows, time, style = timed or (whole, rows, time, style)
    columns = find_layout(rows, layout, time, value, group, groups, style, notes)
    if duplicates is None:
        columns = infer_group(rows, columns, notes)
    by_case = columns.kind == "line_list"
    if by_case and (cumulative or instants):
        raise InputError("a line list has a row per case; leave out cumulative= and instants=")
    if columns.until is not None and (by_case or cumulative or instants):
        raise InputError(
            "a case, a running total or a value at an instant has one time; name one column with time="
        )

    rows.check_cells(columns.values, columns.used)
    records = dated_records(rows, to_records(rows, columns), style, missing, notes)
    marks = marks or named_marks(rows, columns, notes)
    line, moments = timeline_of(
        whole, rows, columns, records, style, notes, interval=interval, marks=marks, start=start, end=end
    )
    if by_case:
        _warn_of_counts(rows, columns, line, len(moments), notes)
    if instants and interval is not None and timed is None:
        notes.warn("values at instants have no interval; leave out interval=")
    bins = summing.case_bins(line, style.weeks, notes) if by_case else None
    ledger = Ledger(
        notes,
        line.wanted(line.times) if bins is None else bins.row >= 0,
        lambda row: f", first at {line.show(line.times[row])}",
        additive=not cumulative,
    )
    zero = gaps == "zero"
    tally, unknown = _tally(
        rows,
        columns,
        records,
        line,
        moments,
        ledger,
        groups,
        missing=missing,
        zero=zero,
        duplicates=duplicates,
    )
    if cumulative is None and not instants and not by_case:
        doubts.warn_of_running_totals(line, tally, [rows.names[each] or "" for each in columns.values], notes)
    if cumulative is True and doubts.restart_yearly(line, tally):
        notes.warn('the running totals seem to begin again each year; give cumulative="yearly" if they do')
    if zero or by_case:
        tally = running.carried_forward(tally) if cumulative else tally.zero_gaps()
    if records.label is not None:
        named = columns.kind == "wide" and value is not None
        covers = choose_groups(
            tally, groups, grid.name, ledger, sparse=zero, cases=by_case, named=named, unknown=unknown
        )
        tally = summed(tally, covers)

    own = (
        None
        if by_case or instants
        else summing.shorter_rows(line, bool(cumulative), zero, style.weeks, notes)
    )
    if bins is not None:
        series = summing.binned(bins, tally)
    elif instants:
        series = at_instants(line, tally)
    elif cumulative:
        series = running.differenced(own or line, tally, notes, yearly=cumulative == "yearly")
        ledger.additive = True
        ledger.take_in(series.tally.lower)
    else:
        series = by_interval(own or line, tally, zero, ledger)
        filtered = len(rows.rows) < len(whole.rows) and bool(columns.time)
        from_pandas = isinstance(source, pd.Series | pd.DataFrame) and style.weeks is None
        doubts.remark_on_spacing(own or line, filtered, notes, from_pandas=from_pandas)
    if zero:
        series = series._replace(tally=series.tally.zero_gaps())
        if not by_case and series.start[-1] > line.times[-1]:
            notes.add(
                f'the rows end at {line.show(line.times[-1])}, and gaps="zero" puts 0 from there to end='
            )
    if not by_case and not instants:
        doubts.warn_of_weekly_counts(line, series, notes)
    if np.any(blank := series.tally.gap & np.isnan(series.tally.lower)) and not blank.all():
        notes.add(f'{amount(blank.sum(), 0, "count")} blank or absent, so missing; gaps="zero" reads 0')
    if own is not None:
        _report_corrections(series, line, bool(cumulative), notes)
        series = summing.summed_to(line, own, series, style.weeks, ledger)
    ledger.close(series.tally.lower)
    tally = _checked(series, line, bool(cumulative) and not instants, fractional, notes)
    return Table(
        start=to_dates(series.start) if line.dated else series.start,
        end=to_dates(series.end) if line.dated else series.end,
        lower=tally.lower,
        upper=tally.upper,
        groups=None if records.label is None else tuple(tally.labels),
        notes=notes.issue(grid.name),
    )


def _tally(
    sheet: Sheet,
    columns: Layout,
    records: Records,
    line: Timeline,
    moments: np.ndarray,
    ledger: Ledger,
    groups: Groups | None,
    *,
    missing: Values | None,
    zero: bool,
    duplicates: str | None,
) -> tuple[Tally, list[int]]:
    """The records by distinct time and label, in order of each; and the labels that `missing` names."""
    notes, by_case = ledger.notes, columns.kind == "line_list"
    when = np.searchsorted(line.times, moments)
    labels = [""]
    which = np.zeros(len(when), int)
    if records.label is not None:
        check_limit(
            "groups", len(records.label.cells), sheet.grid.name, "check group=, or choose with where="
        )
        labels, which = distinct_labels(records.label, sheet, notes)
    signs = [] if columns.kind == "wide" else signs_among(labels, missing, surely=by_case)
    cell = when * len(labels) + which
    values = values_of(sheet, records, missing)
    lower, upper = (np.where(values.gap & zero, 0, each) for each in values[:2])
    wanted = ledger.wanted[when]
    ledger.take_in(lower[wanted])

    def leave_out(index: np.ndarray, why: str, warn: bool) -> None:
        index = index[wanted[index]]
        ledger.leave_out(lower[index], upper[index], why, warn=warn)

    def describe(index: int) -> str:
        label = f" and {quoted(labels[which[index]])}" if labels[which[index]] else ""
        return line.show(moments[index]) + label

    keep = np.ones(len(cell), bool)
    lacking = np.zeros(len(cell), bool)
    if by_case:
        keep = _distinct_cases(sheet, records, duplicates, notes)
        leave_out(np.flatnonzero(~keep), "in rows that copy earlier ones", False)
    else:
        # Rows that no group takes are only reported, so they may repeat.
        taken = [index for index, each in enumerate(labels) if records.label is None or not is_unknown(each)]
        if groups is not None and records.label is not None:
            masked = ["unknown" if index in signs else each for index, each in enumerate(labels)]
            taken = usable(masked, groups, sheet.grid.name, zero)
        rest = np.flatnonzero(np.isin(which, taken))
        keep[rest] = settle_duplicates(
            sheet,
            records.row[rest],
            cell[rest],
            duplicates,
            columns.used,
            lambda index: describe(rest[index]),
            notes,
            lambda twice, why, warn: leave_out(rest[twice], why, warn),
        )
        if duplicates == "sum":
            warn_of_summed_totals(sheet, records.row[rest], cell[rest], lower[rest], columns.used, notes)
        if duplicates == "sum" and not (zero and ledger.additive):
            rest = rest[wanted[rest] | (not ledger.additive)]
            lacking[rest], apart = incomplete_sums(
                sheet, records.row[rest], cell[rest], which[rest], columns.used, notes
            )
            if lacking.any():
                cure = '; give gaps="zero" if that means none' * ledger.additive
                why = f"in sums that lack a row of {apart}, first at {describe(int(lacking.argmax()))}{cure}"
                leave_out(np.flatnonzero(lacking), why, True)
    low, high = np.where(lacking, np.nan, [lower, upper])[:, keep]
    tally = add_up(labels, len(line.times), cell[keep], low, high, (values.gap & ~lacking)[keep])
    if np.any(lost := keep & ~lacking & np.isnan(tally.lower.ravel()[cell]) & (np.abs(upper) > 0) & wanted):
        why = f"in sums with a missing part, first at {describe(int(lost.argmax()))}"
        leave_out(np.flatnonzero(lost), why, True)
    order = list(range(len(labels))) if columns.kind == "wide" else in_order(labels)
    return tally.columns(order), [order.index(each) for each in signs]


def _warn_of_counts(sheet: Sheet, columns: Layout, line: Timeline, cases: int, notes: Notes) -> None:
    """Where the rows of a line list seem to hold a number of cases each: by its name, or by one row a day."""
    even = cases == len(line.times) >= ENOUGH_DATES and infer_step(line.times, line.dated, gaps=False)
    for each in (each for each in sheet.columns if each not in columns.used):
        name = sheet.names[each]
        named = key(name) in COUNT_NAMES - {"value"} or (_CASES & set(words(name)) and len(words(name)) < 3)
        if not named and (not even or PERSONAL & set(words(name)) or is_timelike(sheet, each)):
            continue
        if sheet.share(each, is_count) > 0.5 and sheet.share(each, lambda cell: cell == "1") < 1:
            notes.warn(
                f"each row is taken as one case, but {quoted(name)} looks like a number of cases; to add "
                f'those up, give value="{name}" and duplicates="sum" in place of layout='
            )
            return


def _distinct_cases(sheet: Sheet, records: Records, duplicates: str | None, notes: Notes) -> np.ndarray:
    """Equal rows of a line list are different people, unless the user says otherwise."""
    named = any({"id", "patient", "name"} & set(words(sheet.names[each])) for each in sheet.columns)
    if duplicates in ("first", "last") or (named and duplicates is None):
        copy = pd.DataFrame(sheet.grid.codes[sheet.rows[records.row]]).duplicated().to_numpy()
        if copy.any() and duplicates:
            return ~copy
        if copy.any():
            notes.warn(
                f"{copy.sum():,} rows copy earlier ones, identifier and all, and were counted; "
                'give duplicates="first" to leave them out, or "sum" to accept this'
            )
    return np.ones(len(records.row), bool)


def _report_corrections(series: IntervalCounts, line: Timeline, running: bool, notes: Notes) -> None:
    """Counts below zero, which a sum over a longer interval would hide."""
    if np.any(falls := series.tally.upper < 0):
        first = line.show(series.end.item(int(falls.any(1).argmax())) - line.dated)
        notes.report(
            f"{'the running total decreases' if running else 'counts fall below zero'} "
            f"{amount(falls.sum(), 0, 'time')}, first at {first} and by "
            f"{-series.tally.upper[falls].sum():,.10g} in all; that lowers the sums, perhaps too far",
            warn=running,
        )


def _checked(
    series: IntervalCounts,
    line: Timeline,
    differenced: bool,
    fractional: bool,
    notes: Notes,
) -> Tally:
    """The final counts, with a note of whatever is missing, inexact or odd in them."""
    tally = series.tally
    dates = series.end - line.dated if differenced and line.at_end is not False else series.start
    what = "the running total decreases" if differenced else "counts fall below zero"
    tally = without_negatives(tally, what, lambda row: line.show(dates[row]), notes)
    absent = np.isnan(tally.lower)
    if absent.all():
        notes.warn('every count is missing; check value=, or give gaps="zero" if a blank means none')
    ranges = np.sum(tally.lower < tally.upper)
    if ranges:
        notes.add(f"{amount(float(ranges), 0, 'count')} known only as a range")
    fractions = tally.lower[~absent & (tally.lower != np.round(tally.lower))]
    if len(fractions) and not fractional and np.any(series.end > series.start):
        notes.warn(
            f"counts such as {fractions[0]:g} are not whole; check that value= is no rate, and decimal=, "
            "or give fractional=True"
        )
    doubts.warn_of_outlying_dates(line, notes)
    return tally
