"""Signs that the rows do not mean what they are taken to."""

import re
from collections.abc import Sequence

import numpy as np

from ..cells import words
from ..messages import Notes, quoted
from ..steps import Step
from ..tally import Tally
from .running import year_ending
from .timeline import ENOUGH_DATES, MONDAY, IntervalCounts, Timeline

_SATURDAY_OF_WEEK = 5  # counted from Monday as 0
_RUNNING = re.compile(r"[ck]um|cumsum|a?c?[ck]umm?ul\w*|ytd")

# Lower values act on less evidence, and are wrong more often.
_COARSER_SPACING = 2.5  # steps between rows, three times running, that suggest a change of interval
_STRAY_DAYS = 300  # A mistyped year moves a date by nearly a year or more.
_LEAST_CHANGES = 4  # in a series, before it is judged to be a running total or not
_RISES_PER_FALL = 9  # in a running total, which corrections lower now and then
_FINAL_SHARE = 0.9  # of its peak, at which a running total still ends
_WEEKLY_RUNS = ((3, 10), (5, 1))  # so many counts in a row, a week apart and each of so many cases


def remark_on_spacing(line: Timeline, filtered: bool, notes: Notes, *, from_pandas: bool = False) -> None:
    """Say so where the interval rests on little, or the weekday suggests that dates are ends.

    Sundays start MMWR weeks, but pandas labels a week by the Sunday that ends it.
    """
    step = line.step()
    if step is None or line.unit is not None or line.ends is not None or not line.dated:
        return
    few = len(line.times) == 1 or (
        filtered and len(line.times) < ENOUGH_DATES and step.days not in (1, 7) and not step.months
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
    weekday = (line.times[0] - MONDAY) % 7
    if line.at_end is None and step == Step(7) and weekday >= _SATURDAY_OF_WEEK:
        saturdays = bool(weekday == _SATURDAY_OF_WEEK)
        notes.report(
            f"the dates are {'Saturdays' if saturdays else 'Sundays'} and are taken to start their weeks; "
            'give marks="end" if they end them, or marks="start"',
            warn=saturdays or from_pandas,
        )


def warn_of_outlying_dates(line: Timeline, notes: Notes) -> None:
    """A mistyped year leaves one date far from all the others."""
    times = line.times[line.wanted(line.times)]
    if not line.dated or len(times) < ENOUGH_DATES:
        return
    spacing = np.diff(times)
    for index in (0, -1):
        if spacing[index] > max(_STRAY_DAYS, 2 * (spacing.sum() - spacing[index])):
            notes.warn(
                f"{line.show(times[index])} is far from the other dates; correct it, or give start= and end="
            )


def warn_of_running_totals(line: Timeline, tally: Tally, names: Sequence[str], notes: Notes) -> None:
    """Where counts look like running totals, or their columns have such `names`."""
    named = [name for name in names if any(map(_RUNNING.fullmatch, words(name)))]
    total = any("total" in words(name) and len(words(name)) > 1 for name in names)  # as in total_cases
    if restart_yearly(line, tally):
        notes.warn(
            'the counts rise through each year and then begin again; give cumulative="yearly" if they are '
            "running totals, or else False"
        )
    elif named or _hardly_fall(
        tally.lower, rises_per_fall=_RISES_PER_FALL // 2 if total else _RISES_PER_FALL
    ):
        sign = (
            f"{quoted(named[0])} has the name of a running total" if named else "the counts hardly ever fall"
        )
        notes.warn(f"{sign}; give cumulative=True if they are running totals, or else False")


def restart_yearly(line: Timeline, tally: Tally) -> bool:
    """Whether values rise through each year, and fall back at its end."""
    if not line.dated:
        return False
    step = line.unit or Step(1)
    years = np.flatnonzero(np.diff(year_ending(step.shift(line.times, 1), step))) + 1
    if not len(years) or 2 * len(years) >= len(line.times):
        return False
    anew = np.isin(np.arange(1, len(line.times)), years)
    changes = np.diff(tally.lower, axis=0)
    if not np.any(tally.lower[years] < tally.lower[years - 1] / 2):
        return False
    # The totals as they would be without the new beginnings.
    steps = np.where(anew[:, None], tally.lower[1:], changes)
    return _hardly_fall(np.nancumsum(np.vstack([tally.lower[:1], steps]), 0), 2 * _LEAST_CHANGES)


def _hardly_fall(
    counts: np.ndarray, least: int = _LEAST_CHANGES, rises_per_fall: int = _RISES_PER_FALL
) -> bool:
    """Whether most series that change at all hardly ever fall."""
    rising = moving = 0
    for column in counts.T:
        known = column[~np.isnan(column)]
        changes = np.diff(known)
        rises = np.sum(changes > 0)
        falls = np.sum(changes < 0)
        if rises + falls >= least:
            moving += 1
            if falls * rises_per_fall <= rises and known[-1] >= _FINAL_SHARE * known.max():
                rising += 1
    return rising * 2 > moving


def warn_of_weekly_counts(line: Timeline, series: IntervalCounts, notes: Notes) -> None:
    """Where daily rows hold a week's count: on one of its days with none on the others, or on all seven."""
    if not line.dated or np.any(series.end - series.start != 1):
        return
    if line.interval is not None and line.step() == Step(1):
        return
    for counts in series.tally.lower.T:
        filled = np.flatnonzero(counts > 0)
        changes = np.flatnonzero(np.diff(counts, prepend=np.nan, append=np.nan) != 0)
        if line.interval is None and (row := _weekly_run(filled, counts[filled])) is not None:
            blanks = ' and gaps="zero"' * bool(np.isnan(counts[row : row + 7]).any())
            notes.warn(
                f"from {line.show(series.start[row])} only every seventh of the daily rows has cases; "
                f'give interval="week"{blanks} with start= on the first day of a week, '
                'or interval="day" to accept this'
            )
            return
        if (row := _weekly_run(changes, np.append(counts, np.inf)[changes], more=1)) is not None:
            notes.warn(
                f"from {line.show(series.start[row])} each count stands for seven days, as a week's total "
                'or mean would; keep one row a week if it is a total, or give interval="day" to accept this'
            )
            return


def _weekly_run(rows: np.ndarray, counts: np.ndarray, more: int = 0) -> int | None:
    """The first of several `rows` that follow each other by seven."""
    for length, least in _WEEKLY_RUNS:
        good = (np.diff(rows) == 7) & (counts[:-1] >= least) & (counts[1:] >= least)
        gaps = length + more - 1
        if len(good) >= gaps and np.any(runs := np.convolve(good, np.ones(gaps), "valid") == gaps):
            return int(rows[runs.argmax()])
    return None


def warn_of_misplaced_weeks(line: Timeline, in_order: np.ndarray, notes: Notes) -> None:
    """A week at the turn of a year may be filed under the year of some of its days, and so lie a year off.

    `in_order` are the times of the records, as the file has them.
    """
    if line.unit != Step(7):
        return
    times = line.times
    order = in_order[np.append(True, np.diff(in_order) != 0)]
    before, here, after = order[:-2], order[1:-1], order[2:]
    astray = (np.abs(after - before) == 14) & np.isin(np.abs(here - (before + after) / 2), (364, 371))
    # In a sorted file it stands alone, a year from a week that is absent.
    alone = times[~np.isin(times - 7, times) & ~np.isin(times + 7, times)]
    homes = alone[:, None] + np.array([-371, -364, 364, 371])
    absent = ~np.isin(homes, times) & np.isin(homes - 7, times) & np.isin(homes - 14, times)
    absent &= np.isin(homes + 7, times) | (homes == times[-1] + 7)
    for week in (*here[astray], *alone[absent.any(1)]):
        if len(set(year_ending(np.array([week + 1, week + 7]), None))) > 1 and line.wanted(times).any():
            notes.warn(
                f"the week from {line.show(week)} lies a year from its neighbours; a week belongs to the "
                "year of its middle day, so correct its year in the file"
            )
            return
