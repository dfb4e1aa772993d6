"""Flows that are any function of time and of the people in each compartment.

Nothing is known of them but their values. The analysis finds by trial whether one infects (`probing`), and
takes its derivatives.
"""

import abc
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...arrays import FINITE, Check, divide
from ...data.kinds import DateLike
from ...errors import InputError
from ...modules import changed
from ...parameters import as_value
from ...profiles.clock import Clock, Dates, OnClock, holds_dates
from ..kinds import GivenValue
from .base import AbstractFlow, Flux, Moment, Structure

People = Mapping[str, Float[Array, " group"]]


class AbstractFunctionFlow(AbstractFlow):
    """People leave `source` whatever their age. Either end may be `None`, for the outside."""

    source: eqx.AbstractVar[str | None]
    target: eqx.AbstractVar[str | None]

    @abc.abstractmethod
    def people_per_time(self, time: Array, people: People) -> ArrayLike:
        """A number, or one for each group."""

    def break_times(self) -> ArrayLike:
        """When `people_per_time` jumps, beside the breaks of the profiles that it calls."""
        return np.empty(0)

    def reads_everybody(self) -> bool:
        return True

    def checks(self, name: str, network: Structure) -> Iterator[Check]:
        yield f"the breaks of {name}", self.break_times(), FINITE

    def flux(self, name: str, moment: Moment, source: str | None) -> Flux:
        people = self.by_group(name, moment.network, moment.time, moment.everybody())
        return Flux(people, None if source is None else divide(people, moment.people(source)))

    def value(self, name: str, time: Array, people: People) -> Array:
        """`people_per_time`, with a clear error for a wrong name."""
        return jnp.asarray(self.people_per_time(time, NamedPeople(people, name)), float)

    def by_group(self, name: str, network: Structure, time: Array, people: People) -> Float[Array, " group"]:
        value = self.value(name, time, people)
        columns = network.columns(self.ends[0])
        if value.shape not in ((), (1,), (columns,)):
            raise InputError(
                f"the fn of {name} returns shape {value.shape}; it needs a number or {columns} of them"
            )
        return jnp.broadcast_to(value, (columns,))


class NamedPeople(dict[str, Array]):
    """A state that names the function which asks for a compartment that it lacks."""

    def __init__(self, people: People, flow: str) -> None:
        super().__init__(people)
        self._flow = flow

    def __missing__(self, name: str) -> Array:
        raise InputError(f'the fn of {self._flow} asks for "{name}"; the compartments are {", ".join(self)}')


class Flow(AbstractFunctionFlow):
    """`fn(time, state)` people per unit of time move from `source` to `target`.

    `state` maps each compartment to its people, of shape (group,), and `fn` returns a number or one
    per group. In a spatial model both are densities at one point. `source` or `target` may be `None`,
    for the outside. People leave `source` whatever their age. `breaks` are the times or dates at
    which `fn` jumps; those of any profile that it calls count too.
    """

    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    fn: Callable[[Array, People], ArrayLike]
    breaks: Any

    def __init__(
        self,
        source: str | None,
        target: str | None,
        fn: Callable[[Array, People], ArrayLike],
        *,
        breaks: GivenValue | DateLike | Sequence[DateLike] = (),
    ) -> None:
        if not callable(fn):
            raise InputError(f"the fn of Flow must be a function of time and state, got {fn!r}")
        if source is None and target is None:
            raise InputError("a Flow needs a source, a target or both")
        self.source = source
        self.target = target
        self.fn = fn
        self.breaks = Dates(breaks) if holds_dates(breaks) else as_value(breaks, "the breaks of Flow")

    def people_per_time(self, time: Array, people: People) -> ArrayLike:
        return self.fn(time, people)

    def break_times(self) -> ArrayLike:
        return self.breaks

    def with_clock(self, clock: Clock) -> Self:
        dated = super().with_clock(clock)
        return changed(dated, fn=OnClock(dated.fn, clock))
