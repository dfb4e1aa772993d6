"""Counts by the times that a file names, turned into counts by interval."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..calendar import parse_span
from ..cells import to_cell
from ..kinds import DateLike, TimeUnit
from ..ledger import Ledger
from ..limits import check_limit
from ..steps import Step, infer_step, parse_step, show_time
from ..tally import Tally
from .dates import Times, plain_number
from .intervals import filled_axis, interval_ends

# The first of each in 1970.
MONDAY = 4
SUNDAY = 3
_WINDOW_SLACK = 1e-9  # relative, so that rounding keeps a plain time that equals start= or end=
ENOUGH_DATES = 5  # for their spacing to be trusted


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
    ends: np.ndarray | None = None  # of the interval that each time starts, if the file has them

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


def by_interval(line: Timeline, tally: Tally, zero_gaps: bool, ledger: Ledger) -> IntervalCounts:
    """Counts of one interval each, with the absent intervals put in as gaps."""
    if line.until_next:
        return _until_next(line, tally, ledger)
    times = line.times
    at_end = bool(line.at_end)
    step = line.step()
    if line.ends is not None and (step is None or not np.allclose(step.shift(times, 1), line.ends, 0, 1e-9)):
        return line.window(IntervalCounts(times, line.ends, tally), by_end=False)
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
    cure = 'give gaps="zero" if the rows are the days with cases, or interval="next", or else ' * line.dated
    start, end = interval_ends(times[used], step, line.dated, at_end, cure)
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


def _until_next(line: Timeline, tally: Tally, ledger: Ledger) -> IntervalCounts:
    """Intervals from each time to the next, which leaves one row without an interval."""
    times = line.times
    at_end = bool(line.at_end)
    if len(times) < 2:
        raise InputError('interval="next" needs two times or more')
    dropped = 0 if at_end else len(times) - 1
    if line.wanted(times[dropped]):
        why = f"at {line.show(times[dropped])}, in an open interval"
        ledger.leave_out(tally.lower[dropped], tally.upper[dropped], why, warn=True)
    edges = times + 1 if at_end and line.dated else times
    rows = tally.rows(np.delete(np.arange(len(times)), dropped))
    return line.window(IntervalCounts(edges[:-1], edges[1:], rows), at_end)
