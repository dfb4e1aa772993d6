"""Cases, and rows that are shorter than `interval=`, summed into even intervals."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..ledger import Ledger
from ..limits import check_limit
from ..messages import Notes, amount
from ..steps import ROUNDING, Step, infer_step, parse_step
from ..tally import Tally
from .intervals import Axis, regular_axis
from .timeline import ENOUGH_DATES, MONDAY, SUNDAY, IntervalCounts, Timeline

_SHORTER = (
    0.75  # of `interval=`; uneven rows that are mostly further apart than this are meant to be that long
)
_JUST = 1e-4  # of an interval: the last moment of a row lies so far before its end


def case_bins(line: Timeline, weeks: str | None, notes: Notes) -> Axis:
    """The intervals of a line list: days, unless its dates are coarser or `interval=` says so."""
    if line.until_next:
        raise InputError('a line list needs an interval= of fixed length, such as "day" or "week"')
    times = line.times
    own = line.unit
    if own is None and line.dated and len(times) >= ENOUGH_DATES:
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
    if own is None and line.dated and step.days > 1 and axis.end[-1] > times[-1] + 1:
        notes.add(f"the last case is on {line.show(times[-1])}, so the last interval may be incomplete")
    return axis


def binned(axis: Axis, tally: Tally) -> IntervalCounts:
    """Cases counted into their `case_bins`."""
    check_limit("counts", len(axis.start) * len(tally.labels), "the table", "give start= and end=")
    counts = np.zeros((len(axis.start), len(tally.labels)))
    np.add.at(counts, axis.row[axis.row >= 0], np.nan_to_num(tally.lower[axis.row >= 0]))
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
        return SUNDAY if weeks == "mmwr" else MONDAY
    return line.times[0]


def shorter_rows(
    line: Timeline, running: bool, zero: bool, weeks: str | None, notes: Notes
) -> Timeline | None:
    """The timeline of the rows themselves, if `interval=` is longer than they are.

    With `zero`, absent rows have no cases, so uneven dates may be the days that have some.
    """
    if line.interval is None or line.until_next:
        return None
    step, own = line.step(), replace(line, interval=None)
    assert step is not None
    if line.ends is not None:
        return own
    if line.unit and step.days < line.unit.days and not running:
        notes.warn("interval= is shorter than the weeks, months or years that date the rows; leave it out")
    days = own if running else replace(line, interval=1) if line.dated else None
    wanted = line.times[line.wanted(line.times)]
    times = wanted if len(wanted) > 1 else line.times
    if np.any(step.shift(times[:-1], 1) > times[1:] + ROUNDING * step.days):
        if spacing := own.step():
            return own if spacing.days < step.days else None
        return days if zero or np.median(np.diff(times)) < _SHORTER * step.days else None
    if step == Step(7) and line.dated and not running and np.any(np.diff(times) % 7):
        if weeks is not None:
            return days
        if zero:
            notes.warn(
                "the dates fall on several days of the week, and each is taken to start a week of its own; "
                'give weeks="iso" or "mmwr" if the rows are days, to be summed'
            )
    return None


def summed_to(
    line: Timeline, own: Timeline, rows: IntervalCounts, weeks: str | None, ledger: Ledger
) -> IntervalCounts:
    """The `rows`, which were read by `own`, in the intervals that `line` asks for.

    An interval that lacks a part holds at least the rest. A row across an edge may be on either side of it.
    """
    step = line.step()
    assert step is not None
    weekly_rows = not step.months and np.all((rows.end - rows.start) % 7 == 0)
    if not line.dated or (weekly_rows and (weeks is None or own.unit)):
        origin = rows.start[0]
    else:
        origin = _bin_origin(replace(line, times=rows.start), step, None, weeks)
    last = rows.end - _JUST * np.minimum(step.days, rows.end - rows.start) - 2 * ROUNDING * step.days
    axis = regular_axis(rows.start, step, origin, rows.start[0], last[-1])
    reach = np.maximum(np.searchsorted(axis.start, last, side="right") - axis.row, 1)
    check_limit("counts", reach.sum() * len(rows.tally.labels), "the table", "give start= and end=")
    # Each row, once for every interval that it reaches into.
    row = np.repeat(np.arange(len(reach)), reach)
    place = axis.row[row] + np.arange(len(row)) - np.repeat(np.cumsum(reach) - reach, reach)
    spans = np.minimum(rows.end[row], axis.end[place]) - np.maximum(rows.start[row], axis.start[place])
    parts = rows.tally.rows(row)
    known, within = ~np.isnan(parts.lower), (reach == 1)[row, None]

    def added(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(axis.start), known.shape[1]))
        np.add.at(sums, place, np.where(known, values, 0))
        return sums

    lower = added(np.where(within, parts.lower, 0))
    upper = added(np.where(within, parts.upper, np.maximum(parts.upper, 0)))
    lacking = added(spans[:, None]) < (1 - _JUST) * (axis.end - axis.start)[:, None]
    missing = lacking & (lower == 0)
    across = rows.tally.rows(np.flatnonzero(reach > 1))
    ledger.leave_out(
        across.lower,
        across.upper,
        "from the lower bounds, since their rows reach across the edges of interval=; the counts on either "
        "side are ranges",
        warn=True,
    )
    if np.any(partial := lacking & ~missing):
        first = line.show(axis.start.item(int(partial.any(1).argmax())))
        ledger.notes.add(
            f"{amount(partial.sum(), 0, 'count')} with only a part of the interval, first from {first}; "
            "each is at least what it holds"
        )
    lower, upper = (np.where(missing, np.nan, each) for each in (lower, np.where(lacking, np.inf, upper)))
    return IntervalCounts(
        axis.start, axis.end, Tally(rows.tally.labels, lower, upper, np.zeros_like(missing))
    )
