"""Single dates as users spell them, and the way between dates and a model's clock."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError
from .cells import to_cell
from .kinds import DateLike, TimeUnit
from .steps import SECONDS_PER_DAY, Step, parse_step, to_dates, to_days
from .times.dates import DateStyle, read_times


def parse_span(value: object, style: DateStyle, option: str) -> tuple[float, float]:
    """The start and end, in days since 1970, of the day, week, month or year that `value` names."""
    cell = to_cell(value)
    if isinstance(cell, str) and len(cell) == 7 and cell[4] == "-" and "01" <= cell[5:] <= "12":
        style = DateStyle()  # 2020-03 on its own is a month, whatever the file holds.
    if not re.fullmatch(r"\D*(\d\d?\D+){1,2}\d\d", str(cell)):
        style = replace(style, century=None)
    times = read_times([cell], style, "", lambda _: option)
    if not times.dated:
        raise InputError(f'{option}: {value!r} is not a date; give one such as "2024-01-31" or "2024-W05"')
    step = parse_step(times.unit, option) if times.unit else Step(1)
    return float(times.values[0]), float(step.shift(times.values[0], 1))


def parse_date(
    text: DateLike | int, *, day_first: bool | None = None, weeks: str | None = None, option: str = "date"
) -> np.datetime64:
    """The first moment of a day, week, month or year: `"2 Dec 2013"`, `"2023-W45"`, `"2020-03"`, `"1980"`.

    Date objects pass through, with their time of day. `day_first` and `weeks` ("iso" or "mmwr") settle
    spellings that cannot tell, and `option` is the name that an error gives to the value.
    """
    if isinstance(text, pd.Period):
        text = text.start_time
    if isinstance(text, datetime.datetime | np.datetime64) and not pd.isna(text):
        if isinstance(text, datetime.datetime):
            text = text.replace(tzinfo=None).isoformat()
        return np.datetime64(text).astype("datetime64[s]")
    start, _ = parse_span(text, DateStyle(day_first, weeks), option)
    return np.datetime64(round(start) * SECONDS_PER_DAY, "s")


def to_clock(
    dates: DateLike | Sequence[DateLike | float] | ArrayLike,
    origin: DateLike | None,
    time_unit: TimeUnit = "day",
) -> np.ndarray:
    """Floats of the shape of `dates`: the time since `origin`, in `time_unit`.

    `time_unit` is "day", "week", "month", "year" or a timedelta. A year is 365.25 days and a month a twelfth
    of that, so that the clock runs evenly. Plain numbers are already on the clock and come back as they are.
    """
    unit = parse_step(time_unit, "time_unit").days
    values = np.asarray(dates, dtype=object if isinstance(dates, list | tuple) else None)
    if values.dtype.kind in "iuf":
        return values.astype(float)
    if values.dtype.kind == "M":
        return np.asarray((to_days(values) - _origin(origin)) / unit)
    clock = [
        float(each)
        if isinstance(each, int | float | np.number)
        else (to_days(np.asarray(parse_date(each))) - _origin(origin)) / unit
        for each in values.flat
    ]
    return np.array(clock, float).reshape(values.shape)


def from_clock(times: ArrayLike, origin: DateLike | None, time_unit: TimeUnit = "day") -> np.ndarray:
    """The dates (datetime64, to the second) at `times` on the clock: the inverse of `to_clock`."""
    return to_dates(_origin(origin) + np.asarray(times, float) * parse_step(time_unit, "time_unit").days)


def _origin(origin: DateLike | None) -> float:
    if origin is None:
        raise InputError('dates need origin=, the date at time zero, such as origin="2024-01-01"')
    return float(to_days(np.asarray(parse_date(origin, option="origin"))))
