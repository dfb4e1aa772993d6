"""The profiles that a user's function calls, whose breaks are then the function's own."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array

from ..arrays import Numbers, as_float, numbers_for


class Feature(NamedTuple):
    """A part of a profile of time that a step may pass over unseen, unless steps end on its `points`."""

    points: Numbers
    length: Numbers | float  # steps between outputs that are no further apart than this see it
    period: Numbers | float | None = None  # with which the points repeat, before and after

    def repeated(self, first: Numbers | float, cycles: int) -> Numbers:
        """The points in so many cycles from each of `first` on, along a new first axis."""
        assert self.period is not None
        xp = numbers_for(self, first)
        axes = [1] * np.ndim(first)
        points = xp.asarray(self.points).reshape(-1, *axes)
        turns = xp.ceil((xp.asarray(first) - points) / self.period) + np.arange(cycles).reshape(-1, 1, *axes)
        return (points + turns * self.period).reshape(-1, *np.shape(first))


class Outline(Protocol):
    """Where a profile is not smooth on the scale of a step."""

    def break_points(self) -> list[Array]: ...

    def narrow_features(self) -> list[Feature]: ...

    def repeat_periods(self) -> list[Array]: ...


class Call(NamedTuple):
    given: Outline
    prepared: Outline  # without parameters or dates
    argument: Array
    direct: bool  # and not inside a loop or a `jax.jit` of the user's own


class Inner(NamedTuple):
    """A profile that a function of `x` calls at `offset + slope · x`."""

    profile: Outline
    offset: Numbers = np.zeros(1)
    slope: Numbers = np.ones(1)

    def points(self, own: Numbers) -> Array:
        """The values of `x` at which the profile is called at the points `own`."""
        xp = numbers_for(own, self.offset, self.slope)
        return ((xp.asarray(own).reshape(-1, 1) - self.offset) / self.slope).ravel()

    def length(self, own: Numbers | float) -> Array:
        """The least change of `x` that moves the profile's argument by one of the lengths `own`."""
        xp = numbers_for(own, self.slope)
        return xp.min(xp.asarray(own)) / xp.max(abs(self.slope))

    def features(self) -> list[Feature]:
        """The profile's, along `x`."""
        return [
            Feature(
                self.points(points),
                length if isinstance(length, float) and not length else self.length(length),  # a jump
                None if period is None else self.length(period),
            )
            for points, length, period in self.profile.narrow_features()
        ]


class CallLog(NamedTuple):
    calls: list[Call]
    trace: object  # JAX's, where the log was opened


call_log: ContextVar[CallLog | None] = ContextVar("call_log", default=None)


@contextlib.contextmanager
def logging_calls(calls: list[Call] | None) -> Iterator[None]:
    """Note each call of a profile in `calls`; a direct one is not worked out. `None` stops that."""
    token = call_log.set(None if calls is None else CallLog(calls, get_opaque_trace_state()))
    try:
        yield
    finally:
        call_log.reset(token)


def calls_of(fn: Callable[[Array], object]) -> list[Call]:
    """The calls of profiles in `fn`, which takes an age or a time. Nothing is computed."""
    calls: list[Call] = []

    def logged(x: Array) -> None:
        with logging_calls(calls):
            fn(x)

    jax.eval_shape(logged, 0.0)
    return calls


def inner_profiles(fn: Callable[[Array], object]) -> list[Inner]:
    """The profiles that `fn` calls. Their arguments are taken to be linear in its own, as in `t - lag`."""
    earlier = calls_of(fn)
    if not earlier:
        return []
    direct: list[Call] = []
    nested: list[Call] = []

    def arguments(x: Array) -> list[Array]:
        calls: list[Call] = []
        with logging_calls(calls):
            fn(x)
        for call in calls:
            if call.direct:
                direct.append(call)
            elif any(call.given is other.given for other in earlier):  # it outlives the user's own loop
                nested.append(call)
        return [call.argument.ravel() for call in direct]

    one = as_float(1.0, "time")
    with jax.ensure_compile_time_eval():
        values, slopes = jax.jvp(arguments, (one,), (one,))
    found = [Inner(call.prepared) for call in nested]
    for call, value, slope in zip(direct, values, slopes, strict=True):
        xp = numbers_for(value, slope)
        value = xp.asarray(value)
        slope = xp.asarray(slope)
        moves = (slope != 0) & xp.isfinite(value * slope)
        found.append(Inner(call.prepared, xp.where(moves, value - slope, 0), xp.where(moves, slope, 1)))
    return found
