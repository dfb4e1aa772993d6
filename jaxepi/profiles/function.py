"""A profile given by any function."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..arrays import FINITE, NON_NEGATIVE, Check
from ..errors import InputError
from ..modules import changed
from ..parameters import as_arguments, as_value, resolve
from .base import AbstractByQuadrature
from .clock import AbstractClocked, Clock, OnClock, least_clock, parts_on_clock, users_code
from .inner import Call, Feature, calls_of, inner_profiles
from .quadrature import gauss_between


@contextlib.contextmanager
def _in_jax() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "the fn of Function must be written in jax.numpy, with jnp.where in place of `if`"
        ) from error


class Function(AbstractByQuadrature, AbstractClocked):
    """The profile `fn(age, *parameters)`.

    Args:
        fn: written in `jax.numpy`; maps one age or time to a number, or to one per group.
        parameters: numbers, arrays or `Free`, passed on to `fn`.
        breaks: the ages, times or dates at which `fn` jumps or has a kink. Accuracy needs them. Those of
            any profile that `fn` calls count too.
        flat_after: the age past which `fn` is constant, if there is one. It saves grid cells.
    """

    fn: Callable[..., Any] = eqx.field(static=True)
    parameters: tuple[Any, ...]
    breaks: Any
    flat_after: Any
    rules: ClassVar = {"breaks": FINITE}
    list_arguments: ClassVar = ("breaks",)
    dated_arguments: ClassVar = ("breaks",)
    stackable: ClassVar = False

    def __init__(
        self, fn: Callable[..., Any], *parameters: PyTree, breaks: Any = (), flat_after: Any = None
    ) -> None:
        if not callable(fn):
            raise InputError(f"Function takes a function first, got {fn!r}")
        self.fn = fn
        self.breaks = breaks
        self.parameters = as_arguments(parameters, "a parameter of Function")
        self.flat_after = None if flat_after is None else as_value(flat_after, "Function.flat_after")

    def checks(self, title: str) -> Iterator[Check]:
        yield from super().checks(title)
        if self.flat_after is not None:
            yield f"{title}.flat_after", self.flat_after, NON_NEGATIVE

    def _on_clock(self, clock: Clock) -> "Function":
        own = parts_on_clock(self, clock)
        if clock.plain or isinstance(self.fn, OnClock):
            return own

        def calls(clock: Clock) -> list[Call]:
            with _in_jax():
                return calls_of(changed(resolve(own), fn=OnClock(self.fn, clock))._at)

        least = least_clock(clock, calls)
        return own if least.plain or not calls(least) else changed(own, fn=OnClock(self.fn, least))

    def _at(self, age: Array) -> Array:
        with users_code():
            return jnp.asarray(self.fn(age, *self.parameters), age.dtype)

    def group_shape(self) -> tuple[int, ...]:
        with _in_jax():
            return jax.eval_shape(lambda age: self._at(age), 0.0).shape

    def evaluate(self, age: Array) -> Array:
        columns = self.group_shape()
        front = age.shape[: age.ndim - len(columns)]
        if age.size == np.prod(front):
            return jax.vmap(self._at)(age.ravel()).reshape(front + columns)
        # Each group has ages of its own.
        ages = jnp.broadcast_to(age, front + columns)
        own = jax.vmap(lambda a, column: self._at(a).ravel()[column])
        return own(ages.ravel(), jnp.arange(ages.size) % np.prod(columns)).reshape(ages.shape)

    def _rule(self, ages: Array, order: int) -> Array:
        return gauss_between(self.evaluate, ages, order)

    def break_points(self) -> list[Array]:
        own = [self.breaks] if self.flat_after is None else [self.breaks, self.flat_after[..., None]]
        inner = inner_profiles(self._at)
        return own + [each.points(breaks) for each in inner for breaks in each.profile.break_points()]

    def narrow_features(self) -> list[Feature]:
        return [feature for each in inner_profiles(self._at) for feature in each.features()]

    def repeat_periods(self) -> list[Array]:
        return [
            each.length(period)
            for each in inner_profiles(self._at)
            for period in each.profile.repeat_periods()
        ]

    def constant_after(self) -> Array | float:
        return np.inf if self.flat_after is None else self.flat_after
