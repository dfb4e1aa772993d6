"""From running totals to the counts between them."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..messages import Notes
from ..steps import Step, is_month_end, to_dates
from ..tally import Tally
from .timeline import IntervalCounts, Timeline

_LARGE_FIRST_MARGIN = 10  # cases by which a first total must exceed twice the next three counts


def carried_forward(tally: Tally) -> Tally:
    """Running totals in which a gap means no new cases."""
    latest = np.maximum.accumulate(np.where(tally.gap, -1, np.arange(len(tally.gap))[:, None]), axis=0)
    lower, upper = (
        np.where(latest < 0, 0.0, np.take_along_axis(each, latest, axis=0))
        for each in (tally.lower, tally.upper)
    )
    return replace(tally, lower=lower, upper=upper)


def differenced(line: Timeline, tally: Tally, notes: Notes, *, yearly: bool) -> IntervalCounts:
    """New cases between running totals. A total takes in the whole of its day, week or month.

    With `yearly`, they begin again with each year.
    """
    times = line.times
    if yearly and not line.dated:
        raise InputError('cumulative="yearly" needs dates, but the times are plain numbers')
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
    if yearly:
        years = year_ending(ends, step)
        anew = np.diff(years, prepend=years[0]) > 0
        # Where the old year's last total is not in the file, the interval also holds some of its cases.
        since = year_ending((step or Step(1)).shift(starts, 1), step) == years
        lower[anew] = totals.lower[anew]
        upper[anew] = (
            totals.upper[anew] + np.where(since & (np.diff(years, prepend=0) == 1), 0, np.inf)[anew, None]
        )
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


def year_ending(ends: np.ndarray, step: Step | None) -> np.ndarray:
    """The year of the day, week or month before each of `ends`. That of a week is that of its middle."""
    return to_dates(ends - (step or Step(1)).days / 2).astype("datetime64[Y]").astype(int)
