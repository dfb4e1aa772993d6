"""The link between dates and the model's clock."""

import abc
import contextlib
import dataclasses
import datetime
import operator
import re
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from ..arrays import as_float
from ..calls import traced_apart
from ..data.kinds import DateLike, TimeUnit
from ..errors import InputError

TimesLike: TypeAlias = ArrayLike | DateLike | Sequence[DateLike]  # numbers on a clock, or dates
_ISO_TIME = r"\d{4}-\d\d-\d\d[T ]([01]\d|2[0-3])(:[0-5]\d){1,2}"


def holds_dates(value: object) -> bool:
    """Whether `value` is a date, or a collection of them."""
    if isinstance(value, str | datetime.date | np.datetime64):
        return True
    if isinstance(value, list | tuple):
        return any(map(holds_dates, value))
    dtype = getattr(value, "dtype", None)
    return getattr(dtype, "kind", "f") in "MUO" and not isinstance(value, jax.Array)


def _has_time_of_day(value: object) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(_ISO_TIME, value))


def as_dates(value: object) -> np.ndarray:
    """One date or several, however they are spelled, as `datetime64`."""
    from ..data.calendar import parse_date

    given = np.asarray(value)
    shape = given.shape
    if given.dtype.kind != "M":
        given = np.array(
            [
                np.datetime64(each if _has_time_of_day(each) else parse_date(each))
                for each in given.ravel().tolist()
            ]
        )
    return given.astype("datetime64[s]").reshape(shape)


@dataclasses.dataclass(frozen=True)
class Clock:
    """Time 0 is the date `origin`, if it has one, and time runs in `unit`."""

    origin: np.datetime64 | None = None
    unit: TimeUnit = "day"

    @property
    def dated(self) -> bool:
        return self.origin is not None

    @property
    def days(self) -> float:
        """The length of the unit."""
        if isinstance(self.unit, str) and self.unit == "day":  # spares the import of pandas
            return 1.0
        from ..data.steps import parse_step

        return float(parse_step(self.unit, "time_unit").days)

    @property
    def plain(self) -> bool:
        """Whether it says nothing beyond the defaults."""
        return not self.dated and self.days == 1

    def times(self, dates: object) -> np.ndarray:
        from ..data.calendar import to_clock

        dates = as_dates(dates)
        return np.asarray(to_clock(dates.ravel(), self.origin, self.unit), float).reshape(dates.shape)

    def dates(self, times: ArrayLike) -> np.ndarray:
        from ..data.calendar import from_clock

        return np.asarray(from_clock(np.asarray(times, float), self.origin, self.unit))

    def shown(self, times: ArrayLike) -> np.ndarray:
        """`times` as dates, if there is an origin."""
        return self.dates(times) if self.dated else np.asarray(times)

    def written(self, time: float | np.ndarray | Array) -> str:
        """One time, for a message."""
        date = f" ({np.datetime_as_string(self.dates(time), 'auto')})" if self.dated else ""
        return f"time {float(time):g}{date}"


def make_clock(
    origin: DateLike | None, time_unit: TimeUnit | None, earlier: Clock | None = None, of: str = ""
) -> Clock:
    """The clock that the arguments state. What they leave out is that of `earlier`, which is `of` what."""
    earlier = earlier or Clock()
    clock = Clock(
        earlier.origin if origin is None else as_dates(origin).ravel()[0],
        earlier.unit if time_unit is None else time_unit,
    )
    if clock.days != earlier.days and not earlier.plain:
        raise InputError(
            f"time_unit is {clock.unit!r}, but the rates and ages of {of} are in the unit {earlier.unit!r}; "
            "leave time_unit out"
        )
    return clock


class NoOrigin(InputError):
    """A date was met on a clock that has none."""


def least_clock(clock: Clock, attempt: Callable[[Clock], object]) -> Clock:
    """`clock` without its origin if `attempt` needs none, so that a new origin need not compile anew."""
    undated = Clock(None, clock.unit)
    try:
        if clock.dated:
            attempt(undated)
    except NoOrigin:
        return clock
    return undated


class AbstractClocked(eqx.Module):
    """Something whose meaning may depend on the clock."""

    @abc.abstractmethod
    def _on_clock(self, clock: Clock) -> PyTree:
        """What it is on `clock`: itself, if the clock changes nothing."""


class Dates(AbstractClocked):
    """Breaks, knots or a peak given as dates, until a clock turns them into times."""

    seconds: tuple[int, ...] = eqx.field(static=True)  # since 1970
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, value: object) -> None:
        dates = as_dates(value)
        self.seconds = tuple(dates.astype(np.int64).ravel().tolist())
        self.shape = dates.shape

    @property
    def dates(self) -> np.ndarray:
        return np.array(self.seconds, "datetime64[s]").reshape(self.shape)

    def _on_clock(self, clock: Clock) -> Array:
        if not clock.dated:
            raise NoOrigin(
                f"the model holds the date {self.dates.ravel()[0].astype('datetime64[D]')}, but nothing "
                "says which date time 0 is; give origin=, or give the times as dates"
            )
        return as_float(clock.times(self.dates), "dates")


# For checks on order and shape, which hold on any clock.
ANY_CLOCK = Clock(np.datetime64("2000-01-01", "s"))
# The clock of a profile that a user's code calls.
current_clock: ContextVar[Clock] = ContextVar("clock", default=Clock())  # noqa: B039


def users_code() -> contextlib.AbstractContextManager:
    """Around a call of a user's function, so that JAX reuses no trace of it from another clock."""
    clock = current_clock.get()
    return traced_apart(None if clock.plain else clock)


class OnClock(eqx.Module):
    """A user's function, inside which profiles are on `clock`."""

    fn: Callable[..., Any]
    clock: Clock = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> PyTree:
        token = current_clock.set(self.clock)
        try:
            with users_code():
                return self.fn(*arguments)
        finally:
            current_clock.reset(token)


def on_clock(tree: PyTree, clock: Clock) -> PyTree:
    """`tree` with every date as its time on `clock`, and every year in its unit."""
    return tree._on_clock(clock) if isinstance(tree, AbstractClocked) else parts_on_clock(tree, clock)


def parts_on_clock(tree: PyTree, clock: Clock) -> PyTree:
    """`on_clock` for all that `tree` holds. It is `tree` itself if nothing changes."""
    old, structure = jax.tree.flatten(
        tree, lambda node: node is not tree and isinstance(node, AbstractClocked)
    )
    new = [each._on_clock(clock) if isinstance(each, AbstractClocked) else each for each in old]
    return tree if all(map(operator.is_, old, new)) else jax.tree.unflatten(structure, new)
