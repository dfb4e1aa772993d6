"""The link between dates and the model's clock."""

import dataclasses
import datetime
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..arrays import as_float
from ..errors import InputError


def holds_dates(value: Any) -> bool:
    """Whether `value` is a date, or a collection of them."""
    if isinstance(value, str | datetime.date | np.datetime64):
        return True
    if isinstance(value, list | tuple):
        return any(map(holds_dates, value))
    dtype = getattr(value, "dtype", None)
    return getattr(dtype, "kind", "f") in "MUO" and not isinstance(value, jax.Array)


def as_dates(value: Any) -> np.ndarray:
    """One date or several, however they are spelled, as `datetime64`."""
    from ..data.calendar import parse_date

    given = np.asarray(value)
    if given.dtype.kind != "M":
        given = np.array([np.datetime64(parse_date(each)) for each in given.ravel().tolist()])
    return given.astype("datetime64[s]").reshape(np.shape(value))


@dataclasses.dataclass(frozen=True)
class Clock:
    """Time 0 is `origin`, and time runs in `unit`."""

    origin: np.datetime64
    unit: Any = "day"

    def times(self, dates: Any) -> np.ndarray:
        from ..data.calendar import to_clock

        dates = as_dates(dates)
        return np.asarray(to_clock(dates.ravel(), self.origin, self.unit), float).reshape(dates.shape)

    def dates(self, times: Any) -> np.ndarray:
        from ..data.calendar import from_clock

        return np.asarray(from_clock(np.asarray(times, float), self.origin, self.unit))


class Dates(eqx.Module):
    """Breaks, knots or a peak given as dates, until a clock turns them into times."""

    seconds: tuple[int, ...] = eqx.field(static=True)  # since 1970
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, value: Any) -> None:
        dates = as_dates(value)
        self.seconds, self.shape = tuple(dates.astype(np.int64).ravel().tolist()), dates.shape

    @property
    def dates(self) -> np.ndarray:
        return np.array(self.seconds, "datetime64[s]").reshape(self.shape)


# For checks on order and shape, which hold on any clock.
ANY_CLOCK = Clock(np.datetime64("2000-01-01", "s"))


def on_clock(tree: Any, clock: Clock | None) -> Any:
    """`tree` with every date replaced by its time on `clock`."""

    def is_dates(node: Any) -> bool:
        return isinstance(node, Dates)

    def convert(node: Any) -> Any:
        if not is_dates(node):
            return node
        if clock is None:
            raise InputError(
                f"a profile holds the date {node.dates.ravel()[0].astype('datetime64[D]')}, but nothing "
                "says which date time 0 is; give origin=, or give the times as dates"
            )
        return as_float(clock.times(node.dates), "dates")

    if not any(map(is_dates, jax.tree.leaves(tree, is_leaf=is_dates))):
        return tree
    return jax.tree.map(convert, tree, is_leaf=is_dates)
