"""From the times that a file names to the intervals that they stand for."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..limits import check_limit
from ..steps import ROUNDING, Step, is_month_end, show_time

_GRID_TOLERANCE = 1e-5  # of a step; looser than `ROUNDING`, as errors add up along the grid


class Axis(NamedTuple):
    """Intervals, and the one that each of the file's times falls in (-1 for none)."""

    start: np.ndarray
    end: np.ndarray
    row: np.ndarray


def interval_ends(
    times: np.ndarray, step: Step, dated: bool, at_end: bool, cure: str = ""
) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of the interval that each of the sorted distinct `times` starts, or ends.

    A date that marks an end is the last day within its interval, as in "week ending Saturday". Months
    labelled by their last day are those months. `cure` is one more for rows that overlap.
    """
    if at_end or (step.months and is_month_end(times).all()):
        end = times + dated
        start = step.shift(end, -1)
        start[1:] = np.where(np.abs(start[1:] - end[:-1]) < ROUNDING * step.days, end[:-1], start[1:])
    else:
        start = times
        end = step.shift(times, 1)
        # Rounding must neither open a gap nor make an overlap.
        end[:-1] = np.where(np.abs(start[1:] - end[:-1]) < ROUNDING * step.days, start[1:], end[:-1])
    if np.any(overlap := start[1:] < end[:-1]):
        first = int(overlap.argmax())
        raise InputError(
            f"{show_time(times[first], dated)} and {show_time(times[first + 1], dated)} are closer than "
            f"interval=, which is the time that each row covers; {cure}give a shorter one"
        )
    return start, end


def regular_axis(times: np.ndarray, step: Step, origin: float, first: float, last: float) -> Axis:
    """Even intervals, one of which starts at `origin`, from that which holds `first` to that with `last`."""
    low, high = step.count(origin, [first, last])
    check_limit("intervals", high - low + 1, "the table", "look for a mistyped date, or give start= and end=")
    edges = step.shift(origin, np.arange(low, high + 2))
    row = step.count(origin, times) - low
    return Axis(edges[:-1], edges[1:], np.where((row >= 0) & (row <= high - low), row, -1).astype(int))


def filled_axis(start: np.ndarray, end: np.ndarray, step: Step, first: float, last: float) -> Axis:
    """The given intervals with the absent ones put in, if all lie on one even grid."""
    on_grid = np.abs(step.shift(start[0], step.count(start[0], start)) - start) < _GRID_TOLERANCE * step.days
    if not on_grid.all():
        return Axis(start, end, np.arange(len(start)))
    axis = regular_axis(start, step, start[0], first, last)
    # The file's own times are kept to the last digit.
    edges = np.append(axis.start, axis.end[-1:])
    inside = axis.row >= 0
    edges[axis.row[inside]] = start[inside]
    return Axis(edges[:-1], edges[1:], axis.row)
