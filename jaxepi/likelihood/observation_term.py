"""One observation as arrays: its prediction from a solve, and its likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..arrays import as_float, numbers_for, sum_by
from ..evidence.noise.base import AbstractNoise
from ..evidence.reporting_delay import lags_into_past, reported
from ..models.initial import ByLabel
from ..models.labels import order_of
from ..modules import changed
from ..parameters import AbstractParameter, has_parameters, resolve
from ..profiles.base import AbstractProfile
from ..solver.solve import Solution
from ..solver.space import Space
from .small_means import log_positive, negligible

# The events of a flow within some lags before the start, if that has a past.
EventsBefore = Callable[[str, Array], Array | None]


class Arranged(AbstractParameter):
    """Labelled values in the order of some groups. The order is an array, so that it can vary in a batch."""

    values: PyTree
    order: np.ndarray  # past the end of `values` for a group that gets 0

    def current_value(self) -> Array:
        return jnp.append(resolve(self.values), 0)[self.order]


def arranged(
    value: ByLabel, groups: tuple[str, ...], name: str, *, complete: bool = False
) -> Arranged | Array:
    rest = () if value.complete or complete else tuple(g for g in groups if g not in value.labels)
    order = np.minimum(order_of(value.labels + rest, groups, name), len(value.labels))
    if has_parameters(value):
        return Arranged(value.values, order)
    return as_float(np.append(np.asarray(value.values), 0)[order], name)


class Prediction(NamedTuple):
    """The logarithms of the means of a table's counts, and of the parameters of their noise."""

    log_mean: Float[Array, "row series"]
    log_noise: dict[str, Float[Array, " series"]]

    def distribution(self, noise: AbstractNoise) -> tuple[AbstractNoise, Float[Array, "row series"]]:
        """`noise` with the predicted parameters, and the means."""
        xp = numbers_for(self)
        parameters = {name: xp.exp(each) for name, each in self.log_noise.items()}
        return changed(noise, **parameters), xp.exp(self.log_mean)


class ObservationTerm(eqx.Module):
    """One observation. Its series stand in the order of the model's groups, and missing counts are 0."""

    sources: tuple[str, ...] = eqx.field(static=True)
    of_events: bool = eqx.field(static=True)
    pooled: bool = eqx.field(static=True)  # the sources differ in their groups, so only their total counts
    by_group: tuple[str, ...] = eqx.field(static=True)  # the settings that act before groups are summed
    range_terms: int = eqx.field(static=True)  # from `terms_for`
    settings: dict[str, PyTree]  # reporting and, where given, delay and background
    noise: AbstractNoise
    members: Float[np.ndarray, "series group"]
    regions: Float[np.ndarray, "series side 2"] | None
    start: Float[np.ndarray, " row"]
    end: Float[np.ndarray, " row"]
    index: np.ndarray  # for events, each interval's row; for people, each row's time
    lower: Float[np.ndarray, "row series"]
    upper: Float[np.ndarray, "row series"]
    seen: np.ndarray

    def _over_rows(self, value: Array | AbstractProfile) -> Array:
        if not isinstance(value, AbstractProfile):
            return value.reshape(1, -1)
        if not self.of_events:
            return value(self.start).reshape(len(self.start), -1)
        axes = [1] * len(value.group_shape())
        totals = value.integrate_between(*(jnp.reshape(each, (-1, *axes)) for each in (self.start, self.end)))
        return totals.reshape(len(self.start), -1) / (self.end - self.start)[:, None]

    def _with_past(
        self, parts: list[Array], times: Array, before: EventsBefore
    ) -> tuple[list[Array], Array, int]:
        """Each source's events and the times, led by the start's past; and how many intervals that adds."""
        lags = lags_into_past(times)
        totals = [before(name, jnp.append(lags, 0)) for name in self.sources]
        if all(total is None for total in totals):
            return parts, times, 0
        times = jnp.append(times[0] - lags, times)
        longer = []
        for total, part in zip(totals, parts, strict=True):
            earlier = jnp.zeros((len(lags), *part.shape[1:])) if total is None else -jnp.diff(total, axis=0)
            longer.append(jnp.concatenate([earlier, part]))
        return longer, times, len(lags)

    def _into_series(self, values: Array, space: Space) -> Array:
        """Summed over the groups and the region of each series."""
        if not space.shape:
            return jnp.sum(values[:, None] * self.members, -1)
        areas = space.over()[None] if self.regions is None else jax.vmap(space.over)(self.regions)
        weights = areas[:, :, None] * self.members[:, None]
        return jnp.einsum("tmg,smg->ts", values, weights, precision="highest")

    def predict(
        self, solution: Solution, times: Array, lead: int, space: Space, before: EventsBefore
    ) -> Prediction:
        """For a term without parameters. `index` leaves out the first `lead` of `times`."""
        series = solution.events if self.of_events else solution.people
        parts = [series[name] for name in self.sources]
        past = 0
        if "delay" in self.settings:
            parts, times, past = self._with_past(parts, times, before)
        values = jnp.asarray(sum(part.sum(-1, keepdims=True) if self.pooled else part for part in parts))
        if not self.by_group:
            values = self._into_series(values, space)

        if "delay" in self.settings:
            values = reported(values, times, self.start, self.end, self.settings["delay"], past)
        elif self.of_events:
            values = sum_by(values[lead:], self.index, len(self.start))
        else:
            values = values[lead:][self.index]
        share = self._over_rows(self.settings["reporting"])
        if "reporting" in self.by_group:
            is_spatial = values.ndim == 3
            mean = self._into_series(values * (share[:, None] if is_spatial else share), space)
        elif self.by_group:
            mean = share * self._into_series(values, space)
        else:
            mean = share * values
        if "background" in self.settings:
            span = (self.end - self.start)[:, None] if self.of_events else 1
            mean = mean + span * self._over_rows(self.settings["background"])
        logs = {
            name: jnp.log(each) + jnp.zeros_like(mean[0]) for name, each in self.noise.parameters().items()
        }
        return Prediction(log_positive(mean), logs)

    def admissible(self) -> Array | bool:
        """Whether no setting that is a number is negative."""
        ok = True
        for value in (*self.settings.values(), *self.noise.parameters().values()):
            if eqx.is_array(value):
                ok = ok & jnp.all(value >= 0)
        return ok

    def log_likelihood(self, prediction: Prediction) -> Array:
        noise, mean = prediction.distribution(self.noise)
        log_probs = noise.log_prob_between(self.lower, self.upper, mean, self.range_terms)
        return jnp.sum(jnp.where(self.seen, log_probs, 0))

    def information(self, prediction: Prediction) -> Prediction:
        noise, mean = prediction.distribution(self.noise)
        each = noise.information_between(self.lower, self.upper, mean, self.range_terms)
        used = self.seen & ~negligible(self.upper, mean)
        parameters = {name: jnp.where(used, values, 0).sum(0) for name, values in each.parameters.items()}
        return Prediction(jnp.where(used, each.mean, 0), parameters)
