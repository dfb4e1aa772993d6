"""What a solve leads one to expect in an observation's table."""

import abc
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..arrays import Numbers, divide, sum_by
from ..errors import InputError
from ..evidence.reporting_delay import lags_into_past, reported
from ..models.flows.function import NamedPeople
from ..modules import changed
from ..parameters import has_parameters
from ..profiles.base import AbstractProfile
from ..solver.solve import Solution
from ..solver.space import Space
from .padding import filled, repeated


class Solved(NamedTuple):
    """A solve as the observations see it."""

    solution: Solution
    times: Array
    lead: int  # of the times, those before the data, which an `index` leaves out
    space: Space
    before: Callable[[str, Array], Array | None]  # a flow's events within some lags before the start, if any


class AbstractExpectation(eqx.Module):
    """The means of a table's distinct rows, with its series in the order of the model's groups."""

    settings: dict[str, PyTree]  # those that are given of reporting, delay, background and initial

    @abc.abstractmethod
    def mean(self, solved: Solved) -> Float[Array, "row series"]:
        """For an expectation without parameters."""

    @abc.abstractmethod
    def padded(self, rows: int, intervals: int) -> "AbstractExpectation":
        """With so many rows, for a solve with so many intervals. The spare rows' means are not to be read."""

    @property
    def needs_timing(self) -> bool:
        """Whether it matters when, between the times of the table, the events happen."""
        return False


class AbstractSum(AbstractExpectation):
    """A share of some events or people, summed over groups, on top of a background."""

    sources: tuple[str, ...] = eqx.field(static=True)
    pooled: bool = eqx.field(static=True)  # the sources differ in their groups, so only their total counts
    by_group: tuple[str, ...] = eqx.field(static=True)  # the settings that act before groups are summed
    members: Float[np.ndarray, "series group"]
    regions: Float[np.ndarray, "series side 2"] | None
    start: Float[np.ndarray, " row"]
    index: np.ndarray  # for events, each interval's row; for people, each row's time

    def _total(self, parts: list[Array], space: Space) -> Array:
        values = jnp.asarray(sum(part.sum(-1, keepdims=True) if self.pooled else part for part in parts))
        return values if self.by_group else self._into_series(values, space)

    def _into_series(self, values: Array, space: Space) -> Array:
        """Summed over the groups and the region of each series."""
        if not space.shape:
            return jnp.sum(values[:, None] * self.members, -1)
        areas = space.over()[None] if self.regions is None else jax.vmap(space.over)(self.regions)
        weights = areas[:, :, None] * self.members[:, None]
        return jnp.einsum("tmg,smg->ts", values, weights, precision="highest")

    def _seen(self, values: Array, share: Array, space: Space) -> Array:
        """The reported `share` of the rows of `_total`, by series."""
        if "reporting" in self.by_group:
            is_spatial = values.ndim == 3
            return self._into_series(values * (share[:, None] if is_spatial else share), space)
        return share * (self._into_series(values, space) if self.by_group else values)


class OfPeople(AbstractSum):
    per: tuple[str, ...] = eqx.field(static=True)

    def padded(self, rows: int, intervals: int) -> "OfPeople":
        return changed(self, start=repeated(self.start, rows), index=repeated(self.index, rows))

    def _setting(self, name: str) -> Array:
        value = self.settings.get(name, jnp.zeros(()))
        if isinstance(value, AbstractProfile):
            return value(self.start).reshape(len(self.start), -1)
        return value.reshape(1, -1)

    def mean(self, solved: Solved) -> Array:
        def seen(names: tuple[str, ...], share: Array) -> Array:
            total = self._total([solved.solution.people[name] for name in names], solved.space)
            return self._seen(total[solved.lead :][self.index], share, solved.space)

        mean = seen(self.sources, self._setting("reporting"))
        if self.per:
            mean = divide(mean, seen(self.per, jnp.ones((1, 1))))
        return mean + self._setting("background") if "background" in self.settings else mean


class OfEvents(AbstractSum):
    """With `cumulative`, the rows are times, and each interval of the solve has its own reporting."""

    end: Float[np.ndarray, " row"]
    cumulative: bool = eqx.field(static=True)

    def padded(self, rows: int, intervals: int) -> "OfEvents":
        index = repeated(self.index, rows) if self.cumulative else filled(self.index, intervals, rows)
        return changed(self, start=repeated(self.start, rows), end=repeated(self.end, rows), index=index)

    def _averaged(self, name: str, start: Numbers, end: Numbers) -> Array:
        value = self.settings[name]
        if not isinstance(value, AbstractProfile):
            return value.reshape(1, -1)
        axes = [1] * len(value.group_shape())
        totals = value.integrate_between(*(jnp.reshape(each, (-1, *axes)) for each in (start, end)))
        return divide(totals.reshape(len(start), -1), (end - start)[:, None])

    def _with_past(self, parts: list[Array], solved: Solved) -> tuple[list[Array], Array, int]:
        """Each source's events and the times, led by the start's past; and how many intervals that adds."""
        times = solved.times
        lags = lags_into_past(times)
        totals = [solved.before(name, jnp.append(lags, 0)) for name in self.sources]
        if all(total is None for total in totals):
            return parts, times, 0
        times = jnp.append(times[0] - lags, times)
        longer = []
        for total, part in zip(totals, parts, strict=True):
            earlier = jnp.zeros((len(lags), *part.shape[1:])) if total is None else -jnp.diff(total, axis=0)
            longer.append(jnp.concatenate([earlier, part]))
        return longer, times, len(lags)

    def mean(self, solved: Solved) -> Array:
        parts = [solved.solution.events[name] for name in self.sources]
        start, end = (solved.times[:-1], solved.times[1:]) if self.cumulative else (self.start, self.end)
        if "delay" in self.settings:
            parts, times, past = self._with_past(parts, solved)
            values = reported(
                self._total(parts, solved.space), times, start, end, self.settings["delay"], past
            )
        elif self.cumulative:
            values = self._total(parts, solved.space)
        else:
            values = sum_by(self._total(parts, solved.space)[solved.lead :], self.index, len(start))
        mean = self._seen(values, self._averaged("reporting", start, end), solved.space)
        if "background" in self.settings:
            mean = mean + (end - start)[:, None] * self._averaged("background", start, end)
        if not self.cumulative:
            return mean
        totals = jnp.cumsum(jnp.pad(mean, [(1, 0), (0, 0)]), 0)
        return totals[solved.lead :][self.index] + self.settings.get("initial", 0)

    @property
    def needs_timing(self) -> bool:
        varying = self.cumulative and isinstance(self.settings["reporting"], AbstractProfile)
        return varying or "delay" in self.settings


class OfFunction(AbstractExpectation):
    fn: Callable[..., ArrayLike]
    parameters: tuple[PyTree, ...]
    title: str = eqx.field(static=True)
    times: Float[np.ndarray, " row"]
    index: np.ndarray  # each row's time
    chosen: np.ndarray  # each series' place among the values of `fn`

    def padded(self, rows: int, intervals: int) -> "OfFunction":
        return changed(self, times=repeated(self.times, rows), index=repeated(self.index, rows))

    def value(self, time: Numbers, people: Mapping[str, Array]) -> Array:
        found = self.fn(time, NamedPeople(people, self.title), *self.parameters)
        if has_parameters(found):
            raise InputError(f"the fn of {self.title} holds a Free; give it with parameters=, as an argument")
        return jnp.atleast_1d(jnp.asarray(found, float))

    def mean(self, solved: Solved) -> Array:
        people = {name: each[solved.lead :][self.index] for name, each in solved.solution.people.items()}
        if solved.space.shape:
            area = solved.space.over()[:, None]
            people = {name: jnp.sum(each * area, 1) for name, each in people.items()}
        return jax.vmap(self.value)(self.times, people)[:, self.chosen]
