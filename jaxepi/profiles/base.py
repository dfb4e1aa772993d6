"""What every profile can do, and the profiles that arithmetic makes of others."""

import abc
import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike, Float

from ..arrays import NON_NEGATIVE, Check, Numbers, Rule, as_float, enforce, is_traced, numbers_for
from ..compiling import lazy_jit
from ..errors import InputError
from ..parameters import AbstractOperand, as_value, is_parameter, resolve
from .clock import ANY_CLOCK, Dates, current_clock, holds_dates, on_clock
from .inner import Call, Feature, call_log, logging_calls
from .quadrature import CYCLES, gauss_between, integral_along, integral_between

_MOST_CYCLES = 100_000  # that `cumulative` follows one by one
_LEAST_INTEGRAL = 1e-15  # by which another is divided


def around(centre: Numbers | float, width: Numbers, multiples: tuple[float, ...] = (-6, -2, 2, 6)) -> Feature:
    """The feature that lies within some `multiples` of `width` from `centre`."""
    xp = numbers_for(centre, width)
    points = xp.asarray(centre)[..., None] + xp.asarray(width)[..., None] * np.array(multiples)
    return Feature(points.ravel(), 4 * xp.min(xp.asarray(width)))


class AbstractProfile(AbstractOperand):
    """A function of age or of time that is never negative: one for all groups, or one for each.

    Users call it, or `cumulative` or `survival`, and multiply it by, or add it to, numbers and other
    profiles. The solver uses `evaluate` and `integrate`, whose argument
    ends in the profile's own axes (`group_shape`), so that each group can be asked about ages of its own.
    """

    rules: ClassVar[dict[str, Rule]] = {}  # each numeric argument, and what it must satisfy
    list_arguments: ClassVar[tuple[str, ...]] = ()  # those whose last axis runs along age, not over groups
    dated_arguments: ClassVar[tuple[str, ...]] = ()  # arguments that may be dates
    stackable: ClassVar[bool] = True  # whether like profiles merge by stacking their arguments

    def __check_init__(self) -> None:
        title = type(self).__name__
        for name in self.rules:
            value = getattr(self, name)
            if not isinstance(value, Dates):
                dated = name in self.dated_arguments and holds_dates(value)
                value = Dates(value) if dated else as_value(value, f"{title}.{name}")
                object.__setattr__(self, name, value)
        enforce(on_clock(resolve(self), ANY_CLOCK).checks(title))

    def __call__(self, age: Float[ArrayLike, "*at"]) -> Float[Array, "..."]:
        """The value at each age or time, with a last axis over groups if they differ."""
        return self._called("evaluate", age)

    def cumulative(self, age: Float[ArrayLike, "*at"]) -> Float[Array, "..."]:
        """The integral from 0 to each age, shaped like a call."""
        return self._called("integrate", age)

    def survival(self, age: Float[ArrayLike, "*at"]) -> Float[Array, "..."]:
        """The chance of not having left by each age if this is the only way out, shaped like a call."""
        return _surviving(self.cumulative(age))

    def __mul__(self, other: object) -> "AbstractProfile":
        if isinstance(other, AbstractProfile):
            return Product((*_parts(self, Product), *_parts(other, Product)))
        return NotImplemented if _is_foreign(other) else Scaled(self, other)

    def __add__(self, other: object) -> "AbstractProfile":
        if _is_foreign(other) and not isinstance(other, AbstractProfile):
            return NotImplemented
        return Sum((*_parts(self, Sum), *_parts(_as_profile(other), Sum)))

    def _called(self, method: str, age: ArrayLike) -> Array:
        age = as_float(age, "age")
        log = call_log.get()
        with logging_calls(None):
            profile = on_clock(resolve(self), current_clock.get())
            columns = profile.group_shape()
            if log is not None:
                direct = log.trace == get_opaque_trace_state()
                log.calls.append(Call(self, profile, age, direct))
                if direct:  # JAX keeps the trace of any other, which must therefore be the true one
                    return jnp.ones(age.shape + columns, age.dtype)
            return _evaluate(profile, method, age)

    @abc.abstractmethod
    def evaluate(self, age: Array) -> Array: ...

    @abc.abstractmethod
    def integrate(self, age: Array) -> Array: ...

    def integrate_along(self, ages: Array) -> Array:
        """`integrate` at ages that rise along axis 0, lie close together and include the breaks.

        Unless the first age is 0, it may be off by a constant.
        """
        return self.integrate(ages)

    def integrate_between(self, first: Array, last: Array) -> Array:
        """The integral from each of `first` to each of `last`."""
        return self.integrate(last) - self.integrate(first)

    def break_points(self) -> list[Array]:
        """Where the profile jumps or has a kink: arrays of shape (breaks,) or (*columns, breaks)."""
        return []

    def narrow_features(self) -> list[Feature]:
        """Where the profile is smooth but may be narrow, and its breaks if those repeat."""
        return []

    def repeat_periods(self) -> list[Array]:
        """Those with which the profile repeats."""
        return []

    def may_be_singular(self) -> bool:
        """Whether it may start as a power of age."""
        return False

    def constant_after(self) -> Array | float:
        """The age past which the profile is constant."""
        return np.inf

    def group_shape(self) -> tuple[int, ...]:
        """`()` if all groups share the profile, else the axes over groups."""
        shapes = {
            name: getattr(self, name).shape[: -1 if name in self.list_arguments else None]
            for name in self.rules
        }
        try:
            return np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise InputError(
                f"the arguments of {type(self).__name__} are for different numbers of groups: {shapes}"
            ) from None

    def checks(self, title: str) -> Iterator[Check]:
        for name in self.list_arguments:
            if getattr(self, name).ndim == 0:
                raise InputError(f"{title}.{name} must be a list, got {getattr(self, name)}")
        self.group_shape()
        for name, rule in self.rules.items():
            yield f"{title}.{name}", getattr(self, name), rule


def _is_foreign(other: object) -> bool:
    """Whether it is no number, and so must say itself what it makes with a profile."""
    return isinstance(other, eqx.Module) and not is_parameter(other)


def _parts(profile: AbstractProfile, kind: type) -> tuple[AbstractProfile, ...]:
    return profile.parts() if isinstance(profile, AbstractCombined) and type(profile) is kind else (profile,)


class Constant(AbstractProfile):
    """A number among profiles."""

    value: Any
    rules: ClassVar = {"value": NON_NEGATIVE}

    def evaluate(self, age: Array) -> Array:
        return self.value * jnp.ones_like(age)

    def integrate(self, age: Array) -> Array:
        return self.value * age

    def constant_after(self) -> float:
        return 0.0


def _as_profile(value: object) -> AbstractProfile:
    if isinstance(value, AbstractProfile):
        return value
    term = as_value(value, "a term of a sum")
    enforce([("a term of a sum", resolve(term), NON_NEGATIVE)])
    return Constant(term)


class AbstractByQuadrature(AbstractProfile):
    """A profile whose integral has no formula."""

    @abc.abstractmethod
    def _rule(self, ages: Array, order: int) -> Array:
        """The integrals between consecutive ages along axis 0."""

    def cumulative(self, age: Float[ArrayLike, "*at"]) -> Float[Array, "..."]:
        """The integral from 0 to each age, shaped like a call."""
        ages = as_float(age, "age")
        if call_log.get() is not None:
            return self._called("integrate", ages)
        profile = on_clock(resolve(self), current_clock.get())
        periods = profile.repeat_periods()
        if not periods or is_traced((ages, periods)) or not np.isfinite(np.asarray(ages)).all():
            return self._called("integrate", ages)
        # One rule follows only a few cycles.
        wanted = np.append(np.asarray(ages), 0)
        cycles = min(np.ptp(wanted) / min(np.min(np.asarray(each)) for each in periods), _MOST_CYCLES)
        mesh = np.union1d(wanted, np.linspace(wanted.min(), wanted.max(), int(cycles) + 2))
        places = np.searchsorted(mesh, np.asarray(ages)), np.searchsorted(mesh, 0)
        return _running(profile, as_float(mesh, "age"), *places)

    def integrate(self, age: Array) -> Array:
        total = self.integrate_between(jnp.zeros_like(age), age)
        for each in self.narrow_features():
            if each.period is not None:  # past the breaks that the rule tells apart, it would be rough
                total = jnp.where(abs(age) > CYCLES * each.period, np.nan, total)
        return total

    def integrate_between(self, first: Array, last: Array) -> Array:
        return integral_between(self._rule, self, first, last)

    def integrate_along(self, ages: Array) -> Array:
        return integral_along(self._rule, ages)


class AbstractCombined(AbstractProfile):
    """A profile that has the breaks of all its parts."""

    @abc.abstractmethod
    def parts(self) -> tuple[AbstractProfile, ...]: ...

    def group_shape(self) -> tuple[int, ...]:
        shapes = {super().group_shape(), *(each.group_shape() for each in self.parts())} - {()}
        if len(shapes) > 1:
            raise InputError(
                f"the factors or terms of a profile are for different numbers of groups: {sorted(shapes)}"
            )
        return shapes.pop() if shapes else ()

    def checks(self, title: str) -> Iterator[Check]:
        yield from super().checks(title)
        for each in self.parts():
            yield from each.checks(title)

    def break_points(self) -> list[Array]:
        return [points for each in self.parts() for points in each.break_points()]

    def narrow_features(self) -> list[Feature]:
        return [feature for each in self.parts() for feature in each.narrow_features()]

    def repeat_periods(self) -> list[Array]:
        return [period for each in self.parts() for period in each.repeat_periods()]

    def may_be_singular(self) -> bool:
        return any(each.may_be_singular() for each in self.parts())

    def constant_after(self) -> Array | float:
        return functools.reduce(jnp.maximum, [each.constant_after() for each in self.parts()])


class Scaled(AbstractCombined):
    """A profile times a number, or one per group."""

    profile: AbstractProfile
    factor: Any
    rules: ClassVar = {"factor": NON_NEGATIVE}
    stackable: ClassVar = False

    def parts(self) -> tuple[AbstractProfile, ...]:
        return (self.profile,)

    def evaluate(self, age: Array) -> Array:
        return self.factor * self.profile.evaluate(age)

    def integrate(self, age: Array) -> Array:
        return self.factor * self.profile.integrate(age)

    def cumulative(self, age: Float[ArrayLike, "*at"]) -> Float[Array, "..."]:
        factor = resolve(self.factor)
        return factor * _over_groups(self.profile.cumulative(age), age, factor.ndim)

    def integrate_between(self, first: Array, last: Array) -> Array:
        return self.factor * self.profile.integrate_between(first, last)

    def integrate_along(self, ages: Array) -> Array:
        return self.factor * self.profile.integrate_along(ages)


class Sum(AbstractCombined):
    """The sum of profiles."""

    terms: tuple[AbstractProfile, ...] = eqx.field(converter=lambda given: tuple(map(_as_profile, given)))
    stackable: ClassVar = False

    def parts(self) -> tuple[AbstractProfile, ...]:
        return self.terms

    def _total(self, method: str, *ages: Array) -> Array:
        return functools.reduce(jnp.add, [getattr(each, method)(*ages) for each in self.terms])

    def evaluate(self, age: Array) -> Array:
        return self._total("evaluate", age)

    def integrate(self, age: Array) -> Array:
        return self._total("integrate", age)

    def cumulative(self, age: Float[ArrayLike, "*at"]) -> Float[Array, "..."]:
        totals = [each.cumulative(age) for each in self.terms]
        axes = max(each.ndim for each in totals) - np.ndim(age)
        return functools.reduce(jnp.add, [_over_groups(each, age, axes) for each in totals])

    def integrate_between(self, first: Array, last: Array) -> Array:
        return self._total("integrate_between", first, last)

    def integrate_along(self, ages: Array) -> Array:
        return self._total("integrate_along", ages)


class Product(AbstractCombined, AbstractByQuadrature):
    """The product of profiles."""

    factors: tuple[AbstractProfile, ...]
    stackable: ClassVar = False

    def parts(self) -> tuple[AbstractProfile, ...]:
        return self.factors

    def evaluate(self, age: Array) -> Array:
        return functools.reduce(jnp.multiply, [each.evaluate(age) for each in self.factors])

    def _rule(self, ages: Array, order: int) -> Array:
        """Where the rule is rough on a factor, it is corrected by the share of that factor that it misses."""
        parts = gauss_between(self.evaluate, ages, order)
        widths = jnp.diff(ages, axis=0)
        for each in self.factors:
            rough = (abs(ages[:-1]) < widths) & each.may_be_singular()
            for period in each.repeat_periods():
                rough = rough | (widths > period / 2)
            if each.may_be_singular() or each.repeat_periods():
                seen = gauss_between(each.evaluate, ages, order)
                rough = rough & (seen > _LEAST_INTEGRAL)
                exact = jnp.diff(each.integrate_along(ages), axis=0)
                parts = parts * jnp.where(rough, exact / jnp.where(rough, seen, 1), 1)
        return parts


def _over_groups(values: Array, age: ArrayLike, axes: int) -> Array:
    """The result of a call, with so many axes over groups if it has none."""
    return values.reshape(values.shape + (1,) * axes) if values.ndim == np.ndim(age) else values


@lazy_jit
def _running(profile: AbstractProfile, mesh: Array, ends: np.ndarray, start: np.integer) -> Array:
    """The integral from the place `start` in `mesh` to each of the places `ends`."""
    mesh = mesh.reshape(-1, *[1] * len(profile.group_shape()))
    parts = jax.lax.map(lambda ends: profile.integrate_between(*ends), (mesh[:-1], mesh[1:]))
    totals = jnp.concatenate([jnp.zeros_like(parts[:1]), jnp.cumsum(parts, 0)])
    return totals[ends] - totals[start]


@lazy_jit
def _evaluate(profile: AbstractProfile, method: str, age: Array) -> Array:
    return getattr(profile, method)(age.reshape(age.shape + (1,) * len(profile.group_shape())))


@lazy_jit
def _surviving(hazard: Array) -> Array:
    return jnp.exp(-hazard)
