"""Rates: numbers, profiles of age and profiles of time, for all groups or for each."""

from collections.abc import Iterator
from typing import Any, ClassVar, NoReturn, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..arrays import NON_NEGATIVE, PROBABILITY, Check, as_float
from ..errors import BadValue, InputError
from ..parameters import AbstractOperand, AbstractParameter, as_value, has_parameters
from .base import AbstractProfile, Constant
from .inner import Feature
from .tabulated import is_table, refuse_dated, tabulated

Held = TypeVar("Held")


class PerGroup(AbstractProfile):
    """A list of profiles that cannot be merged into one, with an entry for each group."""

    entries: tuple[AbstractProfile, ...]
    stackable: ClassVar = False

    def group_shape(self) -> tuple[int, ...]:
        shapes = {entry.group_shape() for entry in self.entries}
        if len(shapes) > 1:
            raise InputError(f"the profiles in a list must each be for one group, got shapes {shapes}")
        return (len(self.entries), *shapes.pop())

    def checks(self, title: str) -> Iterator[Check]:
        self.group_shape()
        for index, entry in enumerate(self.entries):
            yield from entry.checks(f"{title}[{index}]")

    def _each(self, method: str, *ages: Array) -> Array:
        axis = -len(self.group_shape())
        moved = [jnp.moveaxis(age, axis, 0) for age in ages]
        moved = [jnp.broadcast_to(age, (len(self.entries), *age.shape[1:])) for age in moved]

        def of(entry: AbstractProfile, *own: Array) -> Array:
            return getattr(entry, method)(*own)

        if _alike(self.entries):  # then the work to compile does not grow with the groups
            return jax.vmap(of, 0, axis)(_stacked(self.entries), *moved)
        return jnp.stack(list(map(of, self.entries, *moved)), axis)

    def evaluate(self, age: Array) -> Array:
        return self._each("evaluate", age)

    def integrate(self, age: Array) -> Array:
        return self._each("integrate", age)

    def integrate_along(self, ages: Array) -> Array:
        return self._each("integrate_along", ages)

    def integrate_between(self, first: Array, last: Array) -> Array:
        return self._each("integrate_between", first, last)

    def may_be_singular(self) -> bool:
        return any(entry.may_be_singular() for entry in self.entries)

    def break_points(self) -> list[Array]:
        breaks = [entry.break_points() for entry in self.entries]
        if _alike(self.entries):
            return [as_float(list(each), "breaks") for each in zip(*breaks, strict=True)]
        return [each.reshape(-1) for own in breaks for each in own]

    def narrow_features(self) -> list[Feature]:
        return [feature for entry in self.entries for feature in entry.narrow_features()]

    def repeat_periods(self) -> list[Array]:
        return [period for entry in self.entries for period in entry.repeat_periods()]

    def constant_after(self) -> Array:
        return jnp.stack([jnp.max(jnp.asarray(entry.constant_after())) for entry in self.entries])


class Partial(AbstractProfile):
    """The hazard when only a fraction ever leaves, and those who do leave at `rate`.

    Args:
        rate: a number, one per group, or a profile of age; per unit of time.
        fraction: from 0 to 1, a number or one per group.
    """

    rate: AbstractProfile
    fraction: Any
    rules: ClassVar = {"fraction": PROBABILITY}
    stackable: ClassVar = False

    def __init__(self, rate: "Rate", fraction: Any) -> None:
        self.rate = as_profile(rate, "Partial.rate")
        self.fraction = fraction

    def group_shape(self) -> tuple[int, ...]:
        own = self.fraction.shape
        inner = self.rate.group_shape()
        if own and inner and own != inner:
            raise InputError(f"Partial.fraction has shape {own}, but its rate has shape {inner}")
        return own or inner

    def checks(self, title: str) -> Iterator[Check]:
        yield from super().checks(title)
        yield from self.rate.checks(f"{title}.rate")

    def _staying(self, cumulative: Array) -> tuple[Array, Array]:
        """The share that has yet to leave, and minus the logarithm of all who are still there."""
        leaving = self.fraction * jnp.exp(-cumulative)
        gone = -self.fraction * jnp.expm1(-cumulative)
        early = gone < 0.5
        late = -jnp.log(1 - self.fraction + leaving + 1e-30)
        return leaving, jnp.where(early, -jnp.log1p(-jnp.where(early, gone, 0)), late)

    def evaluate(self, age: Array) -> Array:
        leaving, cumulative = self._staying(self.rate.integrate(age))
        return self.rate.evaluate(age) * leaving * jnp.exp(cumulative)

    def integrate(self, age: Array) -> Array:
        return self._staying(self.rate.integrate(age))[1]

    def integrate_along(self, ages: Array) -> Array:
        totals = self.rate.integrate_along(ages)
        return self._staying(totals - totals[0] + self.rate.integrate(ages[0]))[1]

    def break_points(self) -> list[Array]:
        return self.rate.break_points()

    def narrow_features(self) -> list[Feature]:
        return self.rate.narrow_features()

    def repeat_periods(self) -> list[Array]:
        return self.rate.repeat_periods()

    def may_be_singular(self) -> bool:
        return self.rate.may_be_singular()


class OverTime(AbstractOperand):
    """Makes a profile read the model's time. As a rate, a bare profile reads age.

    It has products and sums with numbers and with its like. Times a bare profile, it is a rate of age and
    of time. A `Table` stands for the rate at which its counts happen.
    """

    profile: AbstractProfile

    def __init__(self, profile: "Rate") -> None:
        name = "the profile of OverTime"
        self.profile = tabulated(profile, "OverTime") if is_table(profile) else as_profile(profile, name)

    def __mul__(self, other: object) -> "OverTime | OverAgeAndTime":
        if isinstance(other, AbstractProfile):
            return OverAgeAndTime(other, self)
        product = self.profile.__mul__(without_time(other))
        return NotImplemented if product is NotImplemented else OverTime(product)

    def __add__(self, other: object) -> "OverTime":
        if isinstance(other, AbstractProfile | OverAgeAndTime):
            raise _mixed_sum()
        total = self.profile.__add__(without_time(other))
        return NotImplemented if total is NotImplemented else OverTime(total)

    def __call__(self, time: Float[ArrayLike, "*at"]) -> Float[Array, "..."]:
        """The value at each time, with a last axis over groups if they differ."""
        return self.profile(time)


class OverAgeAndTime(AbstractOperand):
    """A profile of age times one of time."""

    of_age: AbstractProfile
    of_time: OverTime

    def __mul__(self, other: object) -> "OverAgeAndTime":
        if isinstance(other, OverAgeAndTime):
            return self * other.of_age * other.of_time
        if isinstance(other, AbstractProfile):
            return OverAgeAndTime(self.of_age * other, self.of_time)
        of_time = self.of_time.__mul__(other)
        return OverAgeAndTime(self.of_age, of_time) if isinstance(of_time, OverTime) else NotImplemented

    def __add__(self, other: object) -> NoReturn:
        raise _mixed_sum()


def _mixed_sum() -> InputError:
    return InputError(
        "a sum cannot mix profiles of age and of time; give each term its own flow, or if both are of time, "
        "wrap each in OverTime"
    )


ResolvedRate: TypeAlias = Array | AbstractProfile | OverTime | OverAgeAndTime  # without parameters or lists
Rate: TypeAlias = Any
"""A rate per person and unit of time: a number, one per group, a profile of age, one profile per
group, `OverTime(profile)`, a product of the last two, or a `Free` or `Derived` in place of any number."""


def _alike(entries: tuple[AbstractProfile, ...]) -> bool:
    """Whether profiles differ in nothing but the values of their arrays."""
    flat = [jax.tree.flatten(entry) for entry in entries]
    layouts = {(structure, tuple(map(np.shape, leaves))) for leaves, structure in flat}
    return len(layouts) == 1 and all(map(eqx.is_array, flat[0][0])) and not has_parameters(entries)


def _stacked(entries: tuple[AbstractProfile, ...]) -> AbstractProfile:
    return jax.tree.map(lambda *leaves: as_float(list(leaves), "a profile's argument"), *entries)


def _merged(entries: tuple[AbstractProfile, ...]) -> AbstractProfile:
    """One profile for a list of them: where they allow it, one of their kind with arguments per group."""
    first = entries[0]
    plain = first.stackable and all(eqx.is_array(getattr(first, name)) for name in first.rules)
    return _stacked(entries) if plain and _alike(entries) and not first.group_shape() else PerGroup(entries)


def _is_profile(node: object) -> bool:
    return isinstance(node, AbstractProfile | OverTime | OverAgeAndTime)


def as_profile(value: object, name: str) -> AbstractProfile:
    rate = as_rate(value, name)
    if time_part(rate) is not None:
        raise InputError(f"{name} cannot be OverTime")
    return rate if isinstance(rate, AbstractProfile) else Constant(rate)


def as_rate(value: object, name: str) -> Rate:
    """`value` as an array, a parameter, a profile or an `OverTime`."""
    if _is_profile(value) or isinstance(value, AbstractParameter):
        return value
    if is_table(value):
        return OverTime(tabulated(value, name))
    refuse_dated(value, name)
    if callable(value):
        raise BadValue(name, value, "is a bare function; wrap it as Function(fn), or OverTime(Function(fn))")
    if not isinstance(value, list | tuple) or not any(map(_is_profile, jax.tree.leaves(value, _is_profile))):
        return as_value(value, name)
    rates = [as_rate(entry, name) for entry in value]
    if any(isinstance(rate, OverAgeAndTime) for rate in rates):
        of_age = [age_part(rate) or 1.0 for rate in rates]
        of_time = [time_part(rate) or (1.0 if age_part(rate) else rate) for rate in rates]
        return OverAgeAndTime(as_rate(of_age, name), as_rate(of_time, name))
    timed = any(isinstance(rate, OverTime) for rate in rates)
    if timed and any(isinstance(rate, AbstractProfile) for rate in rates):
        raise InputError(f"{name} mixes profiles of age and of time; give each its own flow")
    entries = tuple(as_profile(without_time(rate), name) for rate in rates)
    profile = _merged(entries)
    return OverTime(profile) if timed else profile


def age_part(rate: object) -> AbstractProfile | None:
    """The factor of a rate that reads age."""
    if isinstance(rate, OverAgeAndTime):
        return rate.of_age
    return rate if isinstance(rate, AbstractProfile) else None


def time_part(rate: object) -> OverTime | None:
    """The factor of a rate that reads time."""
    if isinstance(rate, OverAgeAndTime):
        return rate.of_time
    return rate if isinstance(rate, OverTime) else None


def in_time(rate: Held | AbstractProfile) -> Held | OverTime:
    """`rate` for a place where there is no age, so that a profile reads time."""
    if isinstance(rate, OverAgeAndTime):
        return rate.of_time * OverTime(rate.of_age)  # pyright: ignore[reportReturnType]
    return OverTime(rate) if isinstance(rate, AbstractProfile) else rate


def without_time(rate: Held | OverTime) -> Held | AbstractProfile:
    """The profile inside an `OverTime`; anything else as it is."""
    return rate.profile if isinstance(rate, OverTime) else rate


def constant_part(rate: ResolvedRate | None) -> Array:
    """A rate that is an array; 1 for a profile or for none."""
    if rate is None or isinstance(rate, OverTime | AbstractProfile | OverAgeAndTime):
        return cast(Array, np.ones(()))  # not JAX's own, which a program would have to compute
    return rate


def integral(rate: ResolvedRate, ages: Float[Array, "*at column"]) -> Array:
    """The integral of a rate of age from 0 to each age."""
    return rate.integrate(ages) if isinstance(rate, AbstractProfile) else constant_part(rate) * ages


def rate_shape(rate: ResolvedRate) -> tuple[int, ...]:
    """The axes over groups."""
    if isinstance(rate, OverAgeAndTime):
        shapes = {rate_shape(rate.of_age), rate_shape(rate.of_time)} - {()}
        if len(shapes) > 1:
            raise InputError(f"the factors of a rate are for different numbers of groups: {sorted(shapes)}")
        return shapes.pop() if shapes else ()
    rate = without_time(rate)
    return rate.group_shape() if isinstance(rate, AbstractProfile) else rate.shape


def rate_checks(rate: ResolvedRate, name: str) -> Iterator[Check]:
    rate = without_time(rate)
    if isinstance(rate, OverAgeAndTime):
        yield from rate.of_age.checks(name)
        yield from rate_checks(rate.of_time, name)
    elif isinstance(rate, AbstractProfile):
        yield from rate.checks(name)
    else:
        yield name, rate, NON_NEGATIVE
