"""Reading surveys and measurements: positives among those tested, and values with or without their errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError
from .cells import Values, is_unknown
from .duplicates import settle_duplicates, warn_of_summed_totals
from .estimates import as_shares, estimates, in_pairs, numbers_of, positives
from .files.header import Header
from .files.source import Source, open_grid
from .grouping import choose_groups, summed
from .groups import Groups, gather, in_order, usable
from .kinds import DateLike, TimeUnit
from .layout import Layout, with_ends
from .ledger import Ledger
from .limits import check_limit
from .messages import Notes, amount, as_list, check_choice, quoted, quoted_list
from .numbers import is_missing
from .records import Records, dated_records, named_marks, timeline_of, to_records
from .sheet import Sheet, Where, open_sheet
from .steps import parse_step, to_dates
from .table import KEPT_INTERVALS, Table
from .tally import Tally, add_up, distinct_labels
from .times import doubts
from .times.dates import DateStyle, named_units
from .times.intervals import interval_ends
from .times.timeline import Timeline

Names = str | Sequence[str] | None
_FORMS = ("positive tested", "value tested", "value sd", "value lower upper", "value")


class Measurements:
    """What `read_measurements` returns: tables with the same rows and columns.

    Asking for one that was not read is an error, which names those that were.

    Attributes:
        notes: what the reader left out or noticed.
    """

    def __init__(self, tables: Mapping[str, Table], lacking: Mapping[str, str]) -> None:
        self._tables = dict(tables)
        self._lacking = dict(lacking)
        self.notes = next(iter(tables.values())).notes

    def names(self) -> list[str]:
        """Not public: those of the tables that were read, the observed one first."""
        return list(self._tables)

    def table(self, name: str) -> Table:
        """Not public: the table of that name."""
        if name not in self._tables:
            reason = self._lacking.get(name, f"the reading has {quoted_list(self._tables)}")
            raise InputError(f"there is no {quoted(name)}: {reason}")
        return self._tables[name]

    @property
    def positive(self) -> Table:
        """The positives, for `Prevalence` with `per=` and `Binomial` noise."""
        return self.table("positive")

    @property
    def tested(self) -> Table:
        """The numbers tested, for `Binomial(tested)`."""
        return self.table("tested")

    @property
    def value(self) -> Table:
        """The values, for `Gaussian` noise. Percentages have become shares."""
        return self.table("value")

    @property
    def sd(self) -> Table:
        """The standard error of each value, for `Gaussian(sd)`."""
        return self.table("sd")

    @property
    def log_sd(self) -> Table:
        """That of its natural logarithm, for `Gaussian(log_sd, log=True)`."""
        return self.table("log_sd")

    def __repr__(self) -> str:
        return f"Measurements with {', '.join(self._tables)}\n{next(iter(self._tables.values()))!r}"


def read_measurements(
    source: Source,
    *,
    time: str | Sequence[str] | None = None,
    at: DateLike | float | None = None,
    value: str | Sequence[str] | None = None,
    positive: str | Sequence[str] | None = None,
    tested: str | Sequence[str] | None = None,
    sd: str | Sequence[str] | None = None,
    lower: str | Sequence[str] | None = None,
    upper: str | Sequence[str] | None = None,
    level: float | None = None,
    percent: bool | None = None,
    below: Mapping[str, float] | None = None,
    group: str | None = None,
    where: Where | None = None,
    groups: Groups | None = None,
    start: DateLike | float | None = None,
    end: DateLike | float | None = None,
    interval: TimeUnit | None = None,
    marks: str | None = None,
    instants: bool = True,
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
) -> Measurements:
    """Read positives with the numbers tested, estimates with their errors, or plain measurements.

    Name the columns `positive` and `tested`, or `value`: alone, with `tested`, with `sd`, or with `lower` and
    `upper`. For a column per group, give lists in the same order. Other options are those of `read_counts`.

    Args:
        time: the column of times, or several.
        at: in place of `time`, the one time of all rows.
        value: the column of measurements or estimates. `<50` is anything up to 50. With `tested`, it is the
            share that was positive, from which the positives follow by rounding.
        positive, tested: the columns of counts of people. Only these are summed when groups are merged.
        sd: the column of standard errors, in the units of `value`.
        lower, upper: the columns of the ends of an interval, or both the one column that holds `0.8-1.4`.
        level: that of the interval, by default 0.95.
        percent: True divides values and errors by 100, and False takes them as they stand. Cells such as
            `12%` need neither.
        below: the limit of detection for each sign of a value below it, as in `{"ND": 50}`.
        interval, marks: the time that a row covers, and whether its date starts or ends that. Without them a
            row covers the week, month or year that is spelled, or else it is one instant.
        instants: True puts each row at the middle day of what it covers, for `Prevalence` and running
            totals. False keeps the intervals, for `Counts`.
        duplicates: what to do with rows of the same time and group: "replicates" keeps each, "first" and
            "last" keep one, and "sum" adds positives and tested.
    """
    given = {"positive": positive, "value": value, "tested": tested, "sd": sd, "lower": lower, "upper": upper}
    names = {option: as_list(option, each) for option, each in given.items() if each is not None}
    _check_columns(names, time, at, level, percent, below)
    check_choice("marks", marks, (None, "start", "end"))
    check_choice("instants", instants, (True, False))
    check_choice("duplicates", duplicates, (None, "replicates", "first", "last", "sum"))
    if duplicates == "sum" and tested is None:
        raise InputError('values are never summed; give duplicates="replicates", or choose rows with where=')
    style = DateStyle(day_first, weeks, date_format, century)
    notes = Notes()
    grid = open_grid(source, sheet, encoding, delimiter, percent_signs=True)
    wanted = [*as_list("time", time), *as_list("group", group), *(n for each in names.values() for n in each)]
    whole = open_sheet(grid, header, decimal, wanted, notes)
    rows = whole.where(where)
    columns = {option: [rows.find(name, option) for name in each] for option, each in names.items()}
    layout = _layout(rows, columns, time, group, groups, wide=not isinstance(positive or value, str | int))

    layout = with_ends(rows, layout, style)
    rows.check_cells([each for part in columns.values() for each in part], [])
    records = _records(rows, layout, at, style, missing, notes)
    line, moments = timeline_of(
        whole,
        rows,
        layout,
        records,
        style,
        notes,
        interval=interval,
        marks=marks,
        start=start,
        end=end,
        may_overlap=instants,
    )
    records, moments = records.take(line.wanted(moments)), moments[line.wanted(moments)]
    if not len(moments):
        raise line.nothing_wanted()
    labels, which = [""], np.zeros(len(moments), int)
    if records.label is not None:
        check_limit("groups", len(records.label.cells), grid.name, "check group=, or choose with where=")
        labels, which = distinct_labels(records.label, rows, notes)
    taken = np.ones(len(which), bool)
    if groups is not None:
        fewest = [index for part in gather(labels, groups, grid.name).values() for index in part]
        taken = np.isin(which, usable(labels, groups, grid.name) if tested else fewest)
    distinct, when = np.unique(moments, return_inverse=True)
    cell = when * len(labels) + which
    used = [*layout.used_for_time, *(each for part in columns.values() for each in part)]
    used += [] if layout.group is None else [layout.group]

    def describe(index: int) -> str:
        label = labels[which[index]]
        return line.show(moments[index]) + (f" and {quoted(label)}" if label else "")

    def check(wrong: np.ndarray, option: str, reason: str) -> None:
        if np.any(wrong := wrong & taken):
            index = int(wrong.argmax())
            column = columns[option][position[index]]
            text = grid.cells[grid.codes[rows.rows[records.row[index]], column]]
            raise InputError(f"{rows.place(records.row[index], column)}: {quoted(text)} {reason}")

    # A row's records follow each other, in the order of its columns.
    position = np.arange(len(cell)) % len(layout.values)
    cells = {
        option: rows.column(*each).take(records.row * len(each) + position)
        for option, each in columns.items()
    }
    keep = np.ones(len(cell), bool)
    if duplicates in ("first", "last"):
        keep = settle_duplicates(rows, records.row, cell, duplicates, used, describe, notes)
        taken &= keep
    elif duplicates is None:
        cure = 'duplicates="sum"' if tested else 'duplicates="replicates"'
        _refuse_repeats(rows, records.row, np.where(taken, cell, -1), used, describe, cure)
    read = numbers_of(rows, cells, missing, below or {})
    read = as_shares(read, cells, names, percent, notes)
    read = positives(read, check, notes) if tested else estimates(read, level or 0.95, check)
    read = in_pairs(read, taken, lambda index: grid.line(rows.rows[records.row[index]]), notes)
    if duplicates == "sum":
        warn_of_summed_totals(rows, records.row, cell, read["tested"].lower, used, notes)

    # Replicates get rows of their own, one after another.
    copy = pd.Series(cell).groupby(cell).cumcount().to_numpy() * (taken & (duplicates == "replicates"))
    places, row = np.unique(when * (copy.max() + 1) + copy, return_inverse=True)
    order = range(len(labels)) if layout.kind == "wide" else in_order(labels)
    tallies = {}
    for name, numbers in read.items():
        known = keep & ~np.isnan(numbers.lower)
        low, high, place = (each[known] for each in (*numbers[:2], row * len(labels) + which))
        tallies[name] = add_up(labels, len(places), place, low, high, ~known[known]).columns(order)
    if records.label is not None:
        tallies = _grouped(tallies, groups, rows, layout, columns, notes)
    first = next(iter(tallies.values()))
    if np.isnan(first.lower).all():
        raise InputError(f"{grid.name} has no value to read; check {', '.join(f'{n}=' for n in names)}")
    line = replace(
        line, times=distinct, ends=None if line.ends is None else line.ends[line.wanted(line.times)]
    )
    doubts.warn_of_outlying_dates(line, notes)
    edges = [
        each[places // (copy.max() + 1)] for each in _periods(line, rows, layout, marks, instants, notes)
    ]
    begins, ends = (to_dates(each) if line.dated else each for each in edges)
    found = None if records.label is None else tuple(first.labels)
    said = notes.issue(grid.name)
    scales = {"sd": False, "log_sd": True}
    tables = {
        name: Table(begins, ends, each.lower, each.upper, found, said, True, scales.get(name))
        for name, each in tallies.items()
    }
    lacking = {}
    if "log_sd" in tables and np.any(wrong := np.isinf(tables["log_sd"].upper)):
        del tables["log_sd"]
        lacking["log_sd"] = (
            f"the value {tables['value'].cell(wrong)} is a range, or it or its interval reaches 0, "
            "which has no logarithm; use sd, in Gaussian without log"
        )
    return Measurements(tables, lacking)


def _check_columns(
    names: Mapping[str, list[object]], time: Names, at: object, level: object, percent: object, below: object
) -> None:
    if " ".join(names) not in _FORMS:
        raise InputError(
            "name the columns positive= and tested=, or value=: alone, with tested=, with sd=, or with "
            f"lower= and upper=; got {', '.join(f'{each}=' for each in names) or 'none'}"
        )
    if len({len(each) for each in names.values()}) > 1:
        raise InputError(f"{' and '.join(f'{each}=' for each in names)} must each name one column per group")
    if (time is None) == (at is None):
        raise InputError(
            'give either time=, the column of times, or the one time of all rows, as at="2024-03-01"'
        )
    if level is not None and not ("lower" in names and isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level={level!r} must be a share such as 0.9, and goes with lower= and upper=")
    check_choice("percent", percent, (None, True, False))
    if "value" not in names and (percent is not None or below is not None):
        raise InputError("percent= and below= are about value=; positive= is a number of people")
    if below is not None and not (
        isinstance(below, Mapping)
        and all(isinstance(each, int | float) and np.isfinite(each) for each in below.values())
    ):
        raise InputError(f'below={below!r} is not understood; give each sign its limit, as in {{"ND": 50}}')


def _layout(
    sheet: Sheet,
    columns: Mapping[str, list[int]],
    time: Names,
    group: str | None,
    groups: Groups | None,
    *,
    wide: bool,
) -> Layout:
    values = next(iter(columns.values()))
    times = [sheet.find(each, "time") for each in as_list("time", time)]
    label = None if group is None else sheet.find(group, "group")
    others = {each for part in list(columns.values())[1:] for each in part}
    named = [*times, *values, *others, *([] if label is None else [label])]
    if len(set(named)) < len(named):
        raise InputError(f"each option must name a column of its own; got {sheet.titles(named)}")
    if label is not None and len(values) > 1:
        raise InputError(f"with group={group!r}, name one column of values; got {sheet.titles(values)}")
    if label is None and not wide and groups is not None:
        raise InputError("groups= needs group=, the column that holds the labels")
    return Layout("wide" if wide and label is None else "long", times, values, label)


def _records(
    sheet: Sheet, layout: Layout, at: object, style: DateStyle, missing: Values | None, notes: Notes
) -> Records:
    records = to_records(sheet, layout, at)
    if at is not None or records.value is None:
        return records
    # Whatever is not blank is a value, so that a bad date beside it is refused.
    filled = records.value._replace(cells=["" if is_missing(each) else "1" for each in records.value.cells])
    kept = dated_records(sheet, records._replace(value=filled), style, missing, notes, "value")
    return records.take(np.isin(records.row, kept.row))


def _refuse_repeats(
    sheet: Sheet,
    row: np.ndarray,
    cell: np.ndarray,
    used: list[int],
    describe: Callable[[int], str],
    cure: str,
) -> None:
    if np.any(twice := pd.Series(cell).duplicated().to_numpy() & (cell >= 0)):
        second = int(twice.argmax())
        lines = sheet.rows[row[[np.argmax(cell == cell[second]), second]]]
        others = [
            each for each in sheet.columns if each not in used and np.ptp(sheet.grid.codes[lines, each])
        ]
        apart = f", with another {sheet.titles(others)}; choose with where= or group=, or" if others else ";"
        raise InputError(
            f"{sheet.place(row[second])} repeats {describe(second)} from {sheet.grid.line(lines[0])}{apart} "
            f'give {cure} if each row is a sample of its own, and else "first" or "last"'
        )


def _grouped(
    tallies: Mapping[str, Tally],
    groups: Groups | None,
    sheet: Sheet,
    layout: Layout,
    columns: Mapping[str, list[int]],
    notes: Notes,
) -> dict[str, Tally]:
    sizes = tallies.get("tested")
    if sizes is None:
        ones = np.where(tallies["value"].gap, np.nan, 1.0)
        sizes = replace(tallies["value"], lower=ones, upper=ones)
    named, counted = layout.kind == "wide", "tested" in tallies
    ledger = Ledger(notes, np.ones(len(sizes.lower), bool), noun="positive" if counted else "value")
    # Samples are often of round sizes that add up by chance, so only the positives can betray a total.
    tally = tallies.get("positive", sizes).zero_gaps()
    covers = choose_groups(tally, groups, sheet.grid.name, ledger, named=named, shared=counted)
    unplaced = [index for index, label in enumerate(sizes.labels) if is_unknown(label)]
    lost = sizes.columns(
        [each for each in unplaced if not any(each in own.columns for own in covers.values())]
    )
    if counted and np.any(lost.upper > 0):
        tests = amount(np.nansum(lost.lower), 0, "test")
        notes.warn(f"left out {tests} with no known group ({quoted_list(lost.labels)})")
    for name, own in covers.items():
        part = own.columns
        merged = f"the group {quoted(name)} would merge {quoted_list(sizes.labels[each] for each in part)}"
        if len(part) > 1 and not counted:
            raise InputError(
                f"{merged}, but estimates and concentrations cannot be summed; leave out groups=, or read "
                "positive= and tested=, which can"
            )
        if named and len(part) > len({columns.get("tested", layout.values)[each] for each in part}):
            raise InputError(f"{merged}, which share their number tested; leave out groups=")
        gaps = sizes.gap[:, part]
        filled = np.any(own.takes & ~gaps, axis=1)
        if partial := int(np.sum(np.any(own.takes & gaps, axis=1) & filled)):
            notes.add(f"{quoted(name)} lacks a part {amount(partial, 0, 'time')}, and then sums the others")
        covers[name] = own._replace(whole=own.whole & filled)
    return {name: summed(each.zero_gaps(), covers) for name, each in tallies.items()}


def _periods(
    line: Timeline, sheet: Sheet, layout: Layout, marks: str | None, instants: bool, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of the row at each of the times."""
    step = line.unit if line.interval is None else parse_step(line.interval, "interval", line.dated)
    if step is None and line.dated and any("week" in named_units(sheet.names[each]) for each in layout.time):
        step = parse_step("week", "interval")
    if line.ends is not None:
        if line.interval is not None:
            raise InputError("the columns of start and end tell what each row covers; leave out interval=")
        start, end = line.times, line.ends
    elif step is None:
        if marks is not None or not instants:
            option = "instants=False" if marks is None else f"marks={marks!r}"
            raise InputError(f'{option} needs interval=, the time that a row covers, such as "week" or 7')
        return line.times, line.times
    else:
        if line.at_end is None and (said := named_marks(sheet, layout, notes)):
            line = replace(line, at_end=said == "end")
        doubts.remark_on_spacing(replace(line, interval=step.days), False, notes)
        start, end = interval_ends(line.times, step, line.dated, bool(line.at_end))
    if not instants:
        notes.add(KEPT_INTERVALS)
        return start, end
    middle = start + ((end - start) // 2 if line.dated else (end - start) / 2)
    if np.any(middle != line.times):
        notes.add(
            f"each row is put at the middle of the time that it covers, the first at {line.show(middle[0])}"
        )
    return middle, middle
