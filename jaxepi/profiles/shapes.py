"""Profiles given by a short formula."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array

from ..arrays import (
    FINITE,
    INCREASING,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Check,
    Numbers,
    Rule,
    as_float,
    enforce,
    is_traced,
    numbers_for,
)
from ..errors import InputError
from ..modules import changed
from ..parameters import has_parameters
from .base import AbstractProfile, around
from .clock import ANY_CLOCK, AbstractClocked, Clock, Dates, parts_on_clock
from .inner import Feature


def as_period(period: object, title: str) -> float | None:
    """It fixes how many breaks a run has, and so is a plain number."""
    if period is None:
        return None
    if is_traced(period) or has_parameters(period) or np.ndim(as_float(period, f"{title}.period")):
        raise InputError(f"{title}.period must be one fixed number, got {period!r:.200}")
    enforce([(f"{title}.period", period, POSITIVE)])
    return float(np.asarray(period))


class AbstractRepeating(AbstractProfile, AbstractClocked):
    """A profile that may have a period, within which its first `dated_arguments` lie."""

    period: eqx.AbstractVar[float | None]

    def _on_clock(self, clock: Clock) -> Self:
        own = parts_on_clock(self, clock)
        points = getattr(self, self.dated_arguments[0])
        if clock is not ANY_CLOCK or self.period is None or not isinstance(points, Dates):
            return own
        # The unit of the period is not known yet, so any that holds the dates will do.
        return changed(own, period=float(np.ptp(clock.times(points.dates))) + self.period)

    def repeat_periods(self) -> list[Array]:
        return [] if self.period is None else [cast(Array, np.asarray(self.period))]


def repeats(profile: AbstractProfile) -> bool:
    """Whether it, or a part of it, was given `period=`."""

    def may(node: object) -> bool:
        return isinstance(node, AbstractRepeating)

    return any(may(node) and node.period is not None for node in jax.tree.leaves(profile, may))


class Piecewise(AbstractRepeating):
    """Steps: `values[k]` from `breaks[k - 1]` up to `breaks[k]`.

    Args:
        breaks: rising ages, times or dates, of shape (n,) or (group, n).
        values: of shape (n + 1,) or (group, n + 1); per unit of time where the profile is a rate.
        period: makes a profile of time repeat. Then the last value may be left out, and the first holds in
            its place. If it differs from the first, the breaks lie from 0 to `period`, where it starts anew.
    """

    breaks: Any
    values: Any
    period: float | None = eqx.field(
        static=True, default=None, converter=lambda given: as_period(given, "Piecewise")
    )
    rules: ClassVar = {"breaks": FINITE, "values": NON_NEGATIVE}
    list_arguments: ClassVar = ("breaks", "values")
    dated_arguments: ClassVar = ("breaks",)

    def checks(self, title: str) -> Iterator[Check]:
        yield from super().checks(title)
        breaks = self.breaks.shape[-1]
        values = self.values.shape[-1]
        if values != breaks + 1 and not (self.period and values == breaks > 0):
            raise InputError(f"{title}.values needs {breaks + 1} values for {breaks} breaks, got {values}")
        yield f"{title}.breaks", self.breaks, INCREASING
        if self.period is None or not breaks:
            return
        period = self.period
        yield f"{title}.breaks", self.breaks, Rule(lambda v: _span(v) <= period, f"span at most {period:g}")
        if values > breaks:
            xp = numbers_for(self)
            ends = xp.asarray(self.values)
            jump = xp.where(self._from_zero(), 0, ends[..., -1] - ends[..., 0])
            demand = "be 0, since the breaks are dates or lie outside 0 to period; leave the last value out"
            yield f"the last of {title}.values less the first", jump, Rule(lambda v: v == 0, demand)

    def _from_zero(self) -> Numbers:
        breaks = numbers_for(self.breaks).asarray(self.breaks)
        return ((breaks >= 0) & (breaks <= (self.period or 0))).all(-1)

    def _steps(self) -> tuple[Array, Array, Array]:
        """The start, the end and the value of each."""
        far = jnp.full((*self.breaks.shape[:-1], 1), np.inf)
        values = self.values
        if values.shape[-1] == self.breaks.shape[-1]:
            values = jnp.concatenate([values, values[..., :1]], -1)
        return jnp.concatenate([-far, self.breaks], -1), jnp.concatenate([self.breaks, far], -1), values

    def _cycle(self, age: Array) -> tuple[Array, Array, Array]:
        """Where the cycle with the breaks starts, how many cycles later `age` is, and its like there."""
        assert self.period is not None
        start = jax.lax.stop_gradient(
            jnp.where(self._from_zero(), 0, jnp.min(self.breaks, -1, initial=np.inf))
        )
        turns = jnp.floor((age - start) / self.period)
        return start, turns, age - turns * self.period

    def evaluate(self, age: Array) -> Array:
        age = age if self.period is None else self._cycle(age)[2]
        low, high, values = self._steps()
        return jnp.sum(jnp.where((low <= age[..., None]) & (age[..., None] < high), values, 0), -1)

    def _integrate_once(self, age: Array) -> Array:
        low, high, values = self._steps()
        return jnp.sum(values * (jnp.clip(age[..., None], low, high) - jnp.clip(0, low, high)), -1)

    def integrate(self, age: Array) -> Array:
        if self.period is None:
            return self._integrate_once(age)
        start, turns, phase = self._cycle(age)
        _, turns_to_zero, zero = self._cycle(jnp.zeros(()))
        low, high, values = self._steps()
        whole = self.period * values[..., 0] + jnp.sum(
            (values - values[..., :1])[..., 1:]
            * (jnp.where(high < np.inf, high, (start + self.period)[..., None])[..., 1:] - low[..., 1:]),
            -1,
        )
        return (turns - turns_to_zero) * whole + self._integrate_once(phase) - self._integrate_once(zero)

    def break_points(self) -> list[Array]:
        return [self.breaks] if self.period is None else []

    def narrow_features(self) -> list[Feature]:
        if self.period is None:
            return []
        anew = [Feature(np.zeros(1), 0.0, self.period)] * (self.values.shape[-1] > self.breaks.shape[-1])
        return [Feature(self.breaks, 0.0, self.period), *anew]

    def constant_after(self) -> Array | float:
        if self.period is not None:
            return np.inf
        return self.breaks[..., -1] if self.breaks.size else 0.0


def _span(points: Numbers) -> Numbers:
    return points[..., -1] - points[..., 0]


class Hump(AbstractProfile):
    """`base + height · exp(−½ ((a − centre) / width)²)`. Each argument is a number or one per group.

    Args:
        base, height: per unit of time where the profile is a rate. A negative height makes a dip.
        centre, width: in units of time. `centre` may be a date.
    """

    base: Any
    height: Any
    centre: Any
    width: Any
    rules: ClassVar = {"base": NON_NEGATIVE, "height": FINITE, "centre": FINITE, "width": POSITIVE}
    dated_arguments: ClassVar = ("centre",)

    def checks(self, title: str) -> Iterator[Check]:
        yield from super().checks(title)
        yield f"{title}.base + height", self.base + self.height, NON_NEGATIVE

    def evaluate(self, age: Array) -> Array:
        return self.base + self.height * jnp.exp(-0.5 * ((age - self.centre) / self.width) ** 2)

    def integrate(self, age: Array) -> Array:
        scale = 2**0.5 * self.width
        area = erf((age - self.centre) / scale) + erf(self.centre / scale)
        return self.base * age + self.height * self.width * (np.pi / 2) ** 0.5 * area

    def narrow_features(self) -> list[Feature]:
        return [around(self.centre, self.width)]


class Decay(AbstractProfile):
    """`end + (start − end) · exp(−a / scale)`, falling or rising. Each argument is a number or one per group.

    Args:
        start, end: the values at 0 and in the long run; per unit of time where the profile is a rate.
        scale: in units of time.
    """

    start: Any
    end: Any
    scale: Any
    rules: ClassVar = {"start": NON_NEGATIVE, "end": NON_NEGATIVE, "scale": POSITIVE}

    def evaluate(self, age: Array) -> Array:
        return self.end + (self.start - self.end) * jnp.exp(-age / self.scale)

    def integrate(self, age: Array) -> Array:
        return self.end * age - (self.start - self.end) * self.scale * jnp.expm1(-age / self.scale)

    def narrow_features(self) -> list[Feature]:
        return [around(0.0, self.scale, (0, 2, 6, 18))]


class _Days(float):
    """A default in days, which a caller's equal number is not."""


_YEAR = _Days(365.25)


class Seasonal(AbstractProfile, AbstractClocked):
    """`mean · (1 + amplitude · cos(2π (t − peak) / period))`. Each argument is a number or one per group.

    Args:
        amplitude: the swing as a share of the mean, from 0 to 1.
        period: in units of time; by default a year, in whatever `time_unit` the model is given.
        peak: a time or date at which the profile is highest.
        mean: 1 for a forcing, so that transmission alone sets the level.
    """

    amplitude: Any
    period: Any = _YEAR
    peak: Any = 0.0
    mean: Any = 1.0
    _yearly: bool = eqx.field(
        static=True, default=False, kw_only=True, repr=False, metadata={"unstored": True}
    )
    rules: ClassVar = {"amplitude": PROBABILITY, "period": POSITIVE, "peak": FINITE, "mean": NON_NEGATIVE}
    dated_arguments: ClassVar = ("peak",)

    def __post_init__(self) -> None:
        self._yearly = self._yearly or self.period is _YEAR

    def is_yearly(self) -> bool:
        """Not public: whether the period is the default, and so follows the unit of time."""
        return self._yearly and eqx.is_array(self.period) and bool(np.all(np.asarray(self.period) == _YEAR))

    def _on_clock(self, clock: Clock) -> "Seasonal":
        own = parts_on_clock(self, clock)
        if not self._yearly or clock.days == 1 or not eqx.is_array(self.period):
            return own
        # A period that was replaced since, as by `equinox.tree_at`, is in the model's unit already.
        xp = numbers_for(self.period)
        period = xp.where(xp.asarray(self.period) == _YEAR, _YEAR / clock.days, self.period)
        return changed(own, period=as_float(period, "period"), _yearly=False)

    def repeat_periods(self) -> list[Array]:
        return [self.period]

    def evaluate(self, age: Array) -> Array:
        return self.mean * (1 + self.amplitude * jnp.cos(2 * np.pi * (age - self.peak) / self.period))

    def integrate(self, age: Array) -> Array:
        speed = 2 * np.pi / self.period
        swing = jnp.sin(speed * (age - self.peak)) + jnp.sin(speed * self.peak)
        return self.mean * (age + self.amplitude * swing / speed)
