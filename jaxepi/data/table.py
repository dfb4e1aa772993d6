"""The table of counts that observations are made of."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError, JaxepiWarning
from .cells import to_cell
from .kinds import FrameLike, TimeUnit
from .limits import check_limit
from .messages import check_choice, quoted_list
from .steps import infer_step, parse_step, show_time, to_dates, to_days
from .times.dates import DateStyle, read_times
from .times.intervals import interval_ends

# A printed table shows its first and last rows, so as to fit a screen.
_HEAD_ROWS = 4
_TAIL_ROWS = 3
_MOST_COLUMNS = 10

# The note of a table that was read for `Counts`. A prevalence takes any other at the starts of its rows.
KEPT_INTERVALS = "the rows are kept as intervals"


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Counts by interval and group, each known exactly, as a range, or not at all.

    Attributes:
        start, end: (n,) sorted intervals that do not overlap, holding their start but not their end. Both
            are datetime64, or both are floats on the model's clock. They are equal for values at instants.
        lower, upper: (n, columns) bounds of each count, in people. They are equal for an exact count, 0 and 4
            for `<5`, and both NaN where it is missing. `upper` may be infinite.
        groups: the label of each column, or None for one unlabelled series.
        notes: what the reader left out or noticed.
        measurements: the values need not be counts. They may be negative, `lower` may be minus infinity, and
            a row may have the same times as the one before, as a replicate.
        log: for standard deviations, whether they are those of logarithms; None if that is not known.
    """

    start: np.ndarray
    end: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    groups: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    measurements: bool = False
    log: bool | None = None

    def __post_init__(self) -> None:
        for name in ("start", "end", "lower", "upper"):
            try:
                array = np.asarray(getattr(self, name))
                dated = name in ("start", "end") and array.dtype.kind == "M"
                array = array.astype("datetime64[s]" if dated else float)
            except (TypeError, ValueError) as error:
                raise InputError(f"a table's {name} must be an array of numbers or dates: {error}") from None
            if name in ("lower", "upper") and array.ndim == 1:
                array = array[:, None]
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        if self.groups is not None:
            object.__setattr__(self, "groups", tuple(str(each) for each in self.groups))
        object.__setattr__(self, "notes", tuple(self.notes))
        self._check_times()
        self._check_counts()

    def _check_times(self) -> None:
        start = self.start
        end = self.end
        if start.ndim != 1 or not len(start) or start.shape != end.shape or start.dtype != end.dtype:
            raise InputError(
                "a table needs one or more starts and as many ends, all dates or all numbers; "
                f"got {start.shape} of {start.dtype} and {end.shape} of {end.dtype}"
            )
        if not (np.isfinite(start).all() and np.isfinite(end).all()):
            raise InputError("a table's times must all be known and finite")
        wrong = end < start
        replicate = (start[1:] == start[:-1]) & (end[1:] == end[:-1]) & self.measurements
        wrong[1:] |= ((start[1:] < end[:-1]) | (start[1:] == start[:-1])) & ~replicate
        if wrong.any():
            raise InputError(
                f"the interval from {self._show(start[wrong][0])} to {self._show(end[wrong][0])} "
                "is out of order or overlaps the one before it"
            )

    def _check_counts(self) -> None:
        shape = (len(self.start), 1 if self.groups is None else len(self.groups))
        if self.lower.shape != shape or self.upper.shape != shape or not shape[1]:
            raise InputError(
                f"a table of {shape[0]} intervals with groups={self.groups} needs counts of shape {shape}; "
                f"got {self.lower.shape} and {self.upper.shape}"
            )
        if self.groups is not None and len(set(self.groups)) < len(self.groups):
            raise InputError(f"a table's groups must differ; got {quoted_list(self.groups)}")
        missing = np.isnan(self.lower) & np.isnan(self.upper)
        if self.measurements:
            wrong = ~missing & ~(
                (self.lower < self.upper) | ((self.lower == self.upper) & np.isfinite(self.lower))
            )
            if wrong.any():
                raise InputError(
                    f"a value is a finite number, a rising range, or NaN if missing; got {self.cell(wrong)}"
                )
            return
        wrong = ~missing & ~((self.lower >= 0) & (self.lower <= self.upper) & np.isfinite(self.lower))
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            lower = self.lower[row, column]
            upper = self.upper[row, column]
            group = f' in "{self.groups[column]}"' if self.groups else ""
            count = f"{lower:g}" if lower == upper else f"{lower:g} to {upper:g}"
            raise InputError(
                f"the count at {self._show(self.start[row])}{group} is {count}; "
                "a count is a finite number or a rising range, not below 0, or NaN where missing"
                + ("; fit measurements with noise=Gaussian(sd)" if lower < 0 else "")
            )

    def cell(self, chosen: np.ndarray) -> str:
        """Not public: the first of the `chosen` values and its place, for a message."""
        row, column = np.argwhere(chosen)[0]
        group = f' in "{self.groups[column]}"' if self.groups else ""
        lower = self.lower[row, column]
        upper = self.upper[row, column]
        value = f"{lower:.10g}" if lower == upper else f"{lower:.10g} to {upper:.10g}"
        return f"{value} at {self._show(self.start[row])}{group}"

    def check_scale(self, log: bool) -> None:
        """Not public: refuse standard deviations that are of the other scale than that of `log`."""
        if self.log is not None and self.log != log:
            raise InputError(
                "these errors are those of logarithms; give log=True, or take sd in place of log_sd"
                if self.log
                else "these errors are in the values' own units; with log=True take log_sd in place of sd"
            )

    def _show(self, time: ArrayLike) -> str:
        dated = self.start.dtype.kind == "M"
        value = np.asarray(time)
        return show_time(float(to_days(value) if dated else value), dated)

    def __len__(self) -> int:
        return len(self.start)

    def __eq__(self, other: object) -> bool:
        """Tables are equal when their intervals, groups and counts are. Notes do not count."""
        if not isinstance(other, Table):
            return NotImplemented
        return (self.groups, self.start.dtype) == (other.groups, other.start.dtype) and all(
            np.array_equal(getattr(self, name), getattr(other, name), equal_nan=True)
            for name in ("start", "end", "lower", "upper")
        )

    def __hash__(self) -> int:
        return hash((self.groups, self.start.tobytes()))

    def to_pandas(self, bound: str | None = None) -> pd.DataFrame:
        """A DataFrame with the starts as index, a column per group and NaN where missing.

        One unlabelled series is the column `count`. A range such as `<5` gives its `bound`, "lower" or
        "upper"; without one it gives NaN and a warning.
        """
        check_choice("bound", bound, (None, "lower", "upper"))
        values = np.array(self.upper if bound == "upper" else self.lower)
        ranges = self.lower < self.upper
        if bound is None and ranges.any():
            values[ranges] = np.nan
            warnings.warn(
                f"{ranges.sum():,} counts known only as a range are NaN in the DataFrame; "
                'give bound="lower" or "upper", and fit to the table itself',
                JaxepiWarning,
                stacklevel=2,
            )
        index = pd.Index(np.array(self.start), name="time")
        return pd.DataFrame(values, index=index, columns=pd.Index(self.groups or ["count"]))

    def __repr__(self) -> str:
        kind = "instants" if np.array_equal(self.start, self.end) else "intervals"
        cut = len(self) > _HEAD_ROWS + _TAIL_ROWS + 1
        shown = [*range(_HEAD_ROWS), *range(-_TAIL_ROWS, 0)] if cut else range(len(self))
        cells = [
            [_show_count(*pair) for pair in zip(self.lower[i], self.upper[i], strict=True)] for i in shown
        ]
        times = [self._show(self.start[i]) for i in shown]
        columns = self.groups or ["value" if self.measurements else "count"]
        frame = pd.DataFrame(cells, index=pd.Index(times), columns=pd.Index(columns))
        lines = frame.to_string(max_cols=_MOST_COLUMNS).splitlines()
        if cut:
            lines.insert(-_TAIL_ROWS, "...")
        head = (
            f"Table of {len(self):,} {kind} from {self._show(self.start[0])} to {self._show(self.end[-1])}, "
            f"{self.lower.shape[1]:,} series, {np.isnan(self.lower).sum():,} missing"
        )
        return "\n".join([head, *lines, *(f"Note: {each}" for each in self.notes)])


def _show_count(lower: float, upper: float) -> str:
    if np.isnan(lower):
        return "missing"
    return f"{lower:.10g}" if lower == upper else f"{lower:.10g}..{upper:.10g}"


def as_table(
    data: Table | FrameLike,
    *,
    interval: TimeUnit | None = None,
    instants: bool = False,
    measurements: bool = False,
) -> Table:
    """A `Table` from a Table, or from a DataFrame or Series whose index holds the start of each interval.

    The index has dates, periods or numbers. If it is uneven, `interval` gives the length of each row: a word
    such as "week", a timedelta, a number, or "next" for rows that run until the next. With `instants`, values
    belong to the index itself and no interval is needed. A Series, or the single column `count`, is one
    unlabelled series. A Table comes back as it is. `measurements` is that of `Table`.
    """
    if isinstance(data, Table):
        if data.measurements and not instants and np.any(data.start == data.end):
            raise InputError(
                "the table holds values at instants, but Counts needs intervals; give read_measurements "
                "instants=False and interval=, or give Counts cumulative=True if these are running totals"
            )
        if instants and KEPT_INTERVALS in data.notes:
            raise InputError(
                "the table holds values in intervals, but a prevalence or a running total holds at an "
                "instant; read it with instants=True"
            )
        if not instants and np.any(data.start == data.end):
            raise InputError(
                "the table holds values at instants, but counts need intervals; "
                "read it without instants=True, or with cumulative=True if it holds running totals"
            )
        return data
    frame = data.to_frame("count") if isinstance(data, pd.Series) else data
    if type(data).__name__ == "Measurements":
        raise InputError("give one table of what read_measurements returned: its .positive or its .value")
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"counts must be a table from read_counts, or a DataFrame or Series indexed by time; "
            f"got {type(data).__name__}"
        )
    if frame.empty:
        raise InputError(f"the DataFrame of counts is empty: its shape is {frame.shape}")
    check_limit("groups", frame.shape[1], "the DataFrame")
    check_limit("intervals", len(frame), "the DataFrame")
    times, dated, unit = _index_times(frame.index)
    order = np.argsort(times, kind="stable")
    times = times[order]
    values = _values(frame)[order]
    if np.any(twice := np.diff(times) == 0) and not measurements:
        raise InputError(
            f"the index has {show_time(times[1:][twice][0], dated)} twice; read_counts reads long tables, "
            "and sums rows with duplicates=. For replicate counts, give a Table with measurements=True"
        )
    distinct, rows = np.unique(times, return_inverse=True)
    if instants:
        start = end = times
    elif interval is None and isinstance(frame.index, pd.PeriodIndex):
        start = times
        end = to_days((frame.index + 1).to_timestamp().to_numpy())[order]
    elif isinstance(interval, str) and interval == "next":
        last = rows == rows[-1]
        if last.all() or not np.isnan(values[last]).all():
            raise InputError('with interval="next" the last row only ends the one before it, and must be NaN')
        start = times[~last]
        end = distinct[rows[~last] + 1]
        values = values[~last]
    else:
        length = unit if interval is None else interval
        step = (
            infer_step(distinct, dated, gaps=False)
            if length is None
            else parse_step(length, "interval", dated)
        )
        if step is None:
            raise InputError(
                "the index is not evenly spaced, so it does not tell how long each row is; "
                'give interval=, such as "day", "week", a number, or "next"'
            )
        if interval is None and getattr(frame.index, "freqstr", None) == "W-SUN":
            warnings.warn(
                "the index holds Sundays, by which pandas labels the weeks that they end, but they are taken "
                'to start them; pass read_counts(counts, marks="end"), or accept this with interval="week"',
                JaxepiWarning,
                stacklevel=2,
            )
        start, end = (each[rows] for each in interval_ends(distinct, step, dated, at_end=False))
    if dated:
        start = to_dates(start)
        end = to_dates(end)
    groups = tuple(str(to_cell(each)) for each in frame.columns)
    return Table(start, end, values, values, None if groups == ("count",) else groups, (), measurements)


def _index_times(index: pd.Index) -> tuple[np.ndarray, bool, str | None]:
    if isinstance(index, pd.MultiIndex | pd.TimedeltaIndex | pd.IntervalIndex) or index.hasnans:
        raise InputError(
            "the index of counts must hold one known date, period or number for each row; "
            f"this {type(index).__name__} does not"
        )
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return to_days(index.tz_localize(None).to_numpy()), True, None
    if pd.api.types.is_numeric_dtype(index):
        if not np.isfinite(index.to_numpy(float)).all():
            raise InputError("the index of counts has an infinite time")
        return index.to_numpy(float), False, None
    try:
        times = read_times(
            [to_cell(each) for each in index], DateStyle(), str(index.name), lambda _: "the index"
        )
    except InputError as error:
        raise InputError(f"{error}; read_counts has the options for dates") from None
    for doubt in times.doubts:
        warnings.warn(f"the index: {doubt}, to read_counts", JaxepiWarning, stacklevel=2)
    return times.values, times.dated, times.unit


def _values(frame: pd.DataFrame) -> np.ndarray:
    for name, column in frame.items():
        kind = pd.api.types.infer_dtype(column)
        if kind not in ("integer", "floating", "mixed-integer-float", "integer-na", "decimal", "empty"):
            raise InputError(
                f'the column "{name}" does not hold numbers; put the times in the index, '
                "or let read_counts read the DataFrame"
            )
    return frame.astype("Float64").to_numpy(float, na_value=np.nan)
