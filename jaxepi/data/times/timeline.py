"""Counts by the times that a file names, turned into counts by interval."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..calendar import parse_span
from ..cells import to_cell
from ..kinds import DateLike, TimeUnit
from ..limits import check_limit
from ..messages import Notes
from ..steps import Step, infer_step, is_month_end, parse_step, show_time
from ..tally import Tally
from .dates import Times, plain_number
from .intervals import filled_axis, interval_ends, regular_axis

# The first of each in 1970.
_MONDAY = 4
_SUNDAY = 3
_SATURDAY_OF_WEEK = 5  # counted from Monday as 0
_WINDOW_SLACK = 1e-9  # relative, so that rounding keeps a plain time that equals start= or end=

# These decide guesses and warnings. Lower values act on less evidence, and are wrong more often.
_ENOUGH_DATES = 5  # for their spacing to be trusted
_COARSER_SPACING = 2.5  # steps between rows, three times running, that suggest a change of interval
_STRAY_DAYS = 300  # A mistyped year moves a date by nearly a year or more.
_LARGE_FIRST_MARGIN = 10  # cases by which a first total must exceed twice the next three counts
_LEAST_CHANGES = 4  # in a series, before it is judged to be a running total or not
_RISES_PER_FALL = 9  # in a running total, which corrections lower now and then
_FINAL_SHARE = 0.9  # of its peak, at which a running total still ends


class IntervalCounts(NamedTuple):
    """A tally with a row for each interval."""

    start: np.ndarray
    end: np.ndarray
    tally: Tally

    def take(self, keep: np.ndarray) -> "IntervalCounts":
        return IntervalCounts(self.start[keep], self.end[keep], self.tally.rows(np.flatnonzero(keep)))


@dataclass(frozen=True)
class Timeline:
    """A file's sorted distinct `times` and how to read them. Those from `low` up to `high` are wanted."""

    times: np.ndarray
    dated: bool
    unit: Step | None
    interval: TimeUnit | None
    at_end: bool | None
    low: float
    high: float

    def show(self, time: float) -> str:
        return show_time(time, self.dated)

    def wanted(self, times: np.ndarray) -> np.ndarray:
        slack = 0 if self.dated else _WINDOW_SLACK * np.abs(times)
        return (times >= self.low - slack) & (times < self.high + slack)

    @property
    def until_next(self) -> bool:
        return isinstance(self.interval, str) and self.interval == "next"

    def step(self) -> Step | None:
        """The time that a row covers: as given, as spelled, or as the rows are spaced."""
        if self.interval is not None:
            return None if self.until_next else parse_step(self.interval, "interval", self.dated)
        if self.unit is not None or len(self.times) == 1:
            return self.unit or Step(1)
        return infer_step(self.times, self.dated, gaps=True) or infer_step(
            self.times[self.wanted(self.times)], self.dated, gaps=True
        )

    def window(self, series: IntervalCounts, by_end: bool) -> IntervalCounts:
        """The intervals between `start=` and `end=`, going by the day that the file names for each."""
        keep = self.wanted(series.end - self.dated if by_end else series.start)
        if not keep.any():
            raise self.nothing_wanted()
        return series.take(keep)

    def nothing_wanted(self) -> InputError:
        first = self.show(self.times[0])
        last = self.show(self.times[-1])
        return InputError(f"nothing lies between start= and end=; the times run from {first} to {last}")


def make_timeline(
    times: Times,
    interval: TimeUnit | None,
    marks: str | None,
    start: DateLike | float | None,
    end: DateLike | float | None,
) -> Timeline:
    """The timeline of `times` under the options of `read_counts`."""

    def span(value: DateLike | float, option: str) -> tuple[float, float]:
        if times.paired and times.unit == "week" and re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", str(value)):
            raise InputError(
                f'{option}={value!r} may be a week or a month; write as in "2020-W03" or "Mar 2020"'
            )
        if times.dated:
            return parse_span(value, times.style, option)
        number = plain_number(to_cell(value))
        if number is None:
            raise InputError(f"{option}={value!r} must be a number, as the times in the file are")
        return number, np.nextafter(number, np.inf)

    low = -np.inf if start is None else span(start, "start")[0]
    high = np.inf if end is None else span(end, "end")[1]
    if low >= high:
        raise InputError(f"start={start!r} is after end={end!r}")
    unit = parse_step(times.unit, "interval") if times.unit else None
    at_end = None if marks is None else marks == "end"
    if unit:
        at_end = False  # A week or a month is its own interval, whichever end a date would mark.
    return Timeline(
        times=np.unique(times.values),
        dated=times.dated,
        unit=unit,
        interval=interval,
        at_end=at_end,
        low=low,
        high=high,
    )


def at_instants(line: Timeline, tally: Tally) -> IntervalCounts:
    """Values as they stand, each at its own time."""
    return line.window(IntervalCounts(line.times, line.times, tally), by_end=False)


def by_interval(line: Timeline, tally: Tally, zero_gaps: bool, notes: Notes) -> IntervalCounts:
    """Counts of one interval each, with the absent intervals put in as gaps."""
    if line.until_next:
        return _until_next(line, tally, notes)
    times = line.times
    at_end = bool(line.at_end)
    step = line.step()
    if step is None:
        spacing = np.diff(times)
        odd = int(np.argmax(spacing != spacing[0]))
        shown = ", ".join(line.show(each) for each in times[max(odd - 1, 0) : odd + 2])
        raise InputError(
            f"the times are uneven ({shown}), so "
            'they do not tell how long each row is; give interval=, such as "day", "week" or "next", '
            "or cumulative=True for running totals, or instants=True for values at those times"
        )
    if times[-1] < line.low or times[0] >= line.high:
        raise line.nothing_wanted()
    # The spacing may hold only of the part that is wanted.
    used = np.flatnonzero(line.wanted(times)) if line.wanted(times).any() else np.arange(len(times))
    start, end = interval_ends(times[used], step, line.dated, at_end)
    by_end = bool(np.any(start != times[used]))
    first = start[0]
    last = start[-1]
    if np.isfinite(line.low) and (zero_gaps or times[0] < line.low):
        first = line.low - step.days
    if np.isfinite(line.high) and (zero_gaps or times[-1] >= line.high):
        last = line.high
    axis = filled_axis(start, end, step, first, last)
    check_limit("counts", len(axis.start) * len(tally.labels), "the table", "give start= and end=")
    source = np.full(len(axis.start), -1)
    source[axis.row[axis.row >= 0]] = used[axis.row >= 0]
    return line.window(IntervalCounts(axis.start, axis.end, tally.rows(source)), by_end)


def _until_next(line: Timeline, tally: Tally, notes: Notes) -> IntervalCounts:
    """Intervals from each time to the next, which leaves one row without an interval."""
    times = line.times
    at_end = bool(line.at_end)
    if len(times) < 2:
        raise InputError('interval="next" needs two times or more')
    dropped = 0 if at_end else len(times) - 1
    if line.wanted(times[dropped]) and np.any(tally.upper[dropped] > 0):
        notes.warn(f"left out {tally.cases(dropped)} at {line.show(times[dropped])}, in an open interval")
    edges = times + 1 if at_end and line.dated else times
    rows = tally.rows(np.delete(np.arange(len(times)), dropped))
    return line.window(IntervalCounts(edges[:-1], edges[1:], rows), at_end)


def remark_on_spacing(line: Timeline, filtered: bool, notes: Notes) -> None:
    """Say so where the interval rests on little, or the weekday suggests that dates are ends."""
    step = line.step()
    if step is None or line.unit is not None or not line.dated:
        return
    few = len(line.times) == 1 or (
        filtered and len(line.times) < _ENOUGH_DATES and step.days not in (1, 7) and not step.months
    )
    if few and line.interval is None:
        notes.warn(f"there are too few dates to be sure that a row covers {step.days:g} days; give interval=")
    times = line.times[line.wanted(line.times)]
    spacing = np.diff(times)
    steady = (spacing[2:] == spacing[1:-1]) & (spacing[2:] == spacing[:-2])
    coarser = steady & (spacing[2:] > _COARSER_SPACING * step.days)
    if coarser.any() and line.interval is None:
        first = int(coarser.argmax())
        notes.warn(
            f"from {line.show(times[first])} the rows are {spacing[first]:g} days "
            "apart, but each is taken to "
            f'cover {step.days:g}; give interval="next" if each runs until the next, or else its length'
        )
    weekday = (line.times[0] - _MONDAY) % 7
    if line.at_end is None and step == Step(7) and weekday >= _SATURDAY_OF_WEEK:
        saturdays = bool(weekday == _SATURDAY_OF_WEEK)
        notes.report(
            f"the dates are {'Saturdays' if saturdays else 'Sundays'} and are taken to start their weeks; "
            'give marks="end" if they end them, or marks="start"',
            warn=saturdays,
        )


def warn_of_outlying_dates(line: Timeline, notes: Notes) -> None:
    """A mistyped year leaves one date far from all the others."""
    times = line.times[line.wanted(line.times)]
    if not line.dated or len(times) < _ENOUGH_DATES:
        return
    spacing = np.diff(times)
    for index in (0, -1):
        if spacing[index] > max(_STRAY_DAYS, 2 * (spacing.sum() - spacing[index])):
            notes.warn(
                f"{line.show(times[index])} is far from the other dates; correct it, or give start= and end="
            )


def binned(line: Timeline, tally: Tally, weeks: str | None, notes: Notes) -> IntervalCounts:
    """Cases counted into even intervals, of a day unless their dates are coarser or `interval=` says so."""
    if line.until_next:
        raise InputError('a line list needs an interval= of fixed length, such as "day" or "week"')
    times = line.times
    own = line.unit
    if own is None and line.dated and len(times) >= _ENOUGH_DATES:
        spacing = infer_step(times, True, gaps=True)
        own = spacing if spacing and (spacing.months or spacing.size == 7) else None
    step = (own or Step(1)) if line.interval is None else parse_step(line.interval, "interval", line.dated)
    if line.unit and (step.months != line.unit.months or step.size % line.unit.size):
        raise InputError(f"interval={line.interval!r} would split the weeks or months that date the cases")
    origin = _bin_origin(line, step, own, weeks)
    if times[-1] < line.low or times[0] >= line.high:
        raise line.nothing_wanted()
    first = line.low if np.isfinite(line.low) else times[0]
    last = line.high - line.dated if np.isfinite(line.high) else times[-1]
    axis = regular_axis(times, step, origin, first, last)
    check_limit("counts", len(axis.start) * len(tally.labels), "the table", "give start= and end=")
    counts = np.zeros((len(axis.start), len(tally.labels)))
    np.add.at(counts, axis.row[axis.row >= 0], np.nan_to_num(tally.lower[axis.row >= 0]))
    if own is None and line.dated and step.days > 1 and axis.end[-1] > times[-1] + 1:
        notes.add(f"the last case is on {line.show(times[-1])}, so the last interval may be incomplete")
    return IntervalCounts(
        axis.start, axis.end, Tally(tally.labels, counts, counts, np.zeros(counts.shape, bool))
    )


def _bin_origin(line: Timeline, step: Step, own: Step | None, weeks: str | None) -> float:
    """A time at which one bin starts. `own` is the week or month by which the cases are dated, if any."""
    if step.months or not line.dated:
        return line.low if np.isfinite(line.low) and not step.months else 0
    whole_weeks = step.size % 7 == 0
    if own and not own.months and whole_weeks:
        return line.times[0] + 1 if line.at_end else line.times[0]
    if np.isfinite(line.low) and weeks is None:
        return line.low
    if whole_weeks:
        return _SUNDAY if weeks == "mmwr" else _MONDAY
    return line.times[0]


def carried_forward(tally: Tally) -> Tally:
    """Running totals in which a gap means no new cases."""
    latest = np.maximum.accumulate(np.where(tally.gap, -1, np.arange(len(tally.gap))[:, None]), axis=0)
    lower, upper = (
        np.where(latest < 0, 0.0, np.take_along_axis(each, latest, axis=0))
        for each in (tally.lower, tally.upper)
    )
    return Tally(tally.labels, lower, upper, np.zeros_like(tally.gap))


def differenced(line: Timeline, tally: Tally, notes: Notes) -> IntervalCounts:
    """New cases between running totals. A total takes in the whole of its day, week or month."""
    times = line.times
    step = line.step()
    at_end = line.at_end is not False
    if step is None and not at_end:
        raise InputError('running totals on uneven dates with marks="start" need interval=')
    if line.at_end is None and step and line.dated and step.days > 1 and not is_month_end(times).all():
        notes.warn(
            "each running total is taken to end on its date; "
            'give marks="end" to accept this, or marks="start" if the date starts its last interval'
        )
    ends = times + line.dated if at_end or step is None else step.shift(times, 1)
    rows = _rows_with_totals(line, tally, notes)
    totals = tally.rows(rows)
    ends = ends[rows]
    opens = step is not None and rows[0] == 0
    before = np.full((1, len(tally.labels)), 0.0 if opens else np.nan)
    lower = totals.lower - np.vstack([before, totals.upper[:-1]])
    upper = totals.upper - np.vstack([before, totals.lower[:-1]])
    starts = np.append(step.shift(ends[0], -1) if step and opens else ends[0], ends[:-1])
    wanted = line.wanted(times[rows])[:, None]
    unplaced = np.isnan(lower) & (totals.upper > 0) & wanted
    if unplaced.any():
        notes.warn(f"left out {totals.cases(unplaced)} in first totals, with no earlier one to start from")
    if opens and wanted[0, 0] and len(rows) > 1 and np.any(lower[0] > 0):
        large = np.any(lower[0] > _LARGE_FIRST_MARGIN + 2 * np.nan_to_num(upper[1:4]).max(axis=0))
        notes.report(
            f"the first total ({totals.cases(0)}) is taken as the first interval's count; "
            "if it holds earlier cases, give a later start=",
            warn=bool(large),
        )
    series = IntervalCounts(
        starts, ends, replace(totals, lower=lower, upper=upper, gap=np.zeros_like(totals.gap))
    )
    keep = wanted[:, 0] & (ends > starts)
    if not keep.any():
        raise line.nothing_wanted() if len(rows) > 1 else InputError("one running total has no difference")
    return series.take(keep)


def _rows_with_totals(line: Timeline, tally: Tally, notes: Notes) -> np.ndarray:
    """The rows that have a total for every series that has begun and not yet ended."""
    known = ~np.isnan(tally.lower)
    running = np.maximum.accumulate(known, axis=0) & np.maximum.accumulate(known[::-1], axis=0)[::-1]
    # Joining intervals over a missing total keeps every case, which leaving them as missing would not.
    rows = np.flatnonzero(known.any(axis=1) & (known == running).all(axis=1))
    if not len(rows):
        raise InputError("the running totals have no date in common; read one series at a time")
    spanned = np.count_nonzero(line.wanted(line.times[rows[0] : rows[-1]]))
    skipped = spanned - np.count_nonzero(line.wanted(line.times[rows[:-1]]))
    if skipped:
        notes.add(f"{skipped:,} dates lack a total, so the intervals around them are joined")
    return rows


def looks_cumulative(tally: Tally) -> bool:
    """Whether most series that change at all hardly ever fall."""
    rising = moving = 0
    for column in tally.lower.T:
        known = column[~np.isnan(column)]
        changes = np.diff(known)
        rises = np.sum(changes > 0)
        falls = np.sum(changes < 0)
        if rises + falls >= _LEAST_CHANGES:
            moving += 1
            if falls * _RISES_PER_FALL <= rises and known[-1] >= _FINAL_SHARE * known.max():
                rising += 1
    return rising * 2 > moving
