"""One `Cohort` as a term of the likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Numbers
from ..calls import warn
from ..data.kinds import TimeUnit
from ..errors import InputError, unknown
from ..evidence.cohort import Cohort
from ..free.space import substitute
from ..models.base import AbstractModel
from ..models.network import Network, network_of
from ..modules import changed
from ..profiles.base import AbstractProfile
from ..profiles.clock import Clock, on_clock
from ..profiles.rates import OverAgeAndTime, OverTime, rate_shape
from .padding import ROWS, capacity, filled, repeated
from .small_means import negligible
from .term import AbstractTerm, Outcome

_TINY = 1e-30  # keeps the logarithm of a zero hazard finite
_ROUNDING_UNITS = 100  # of the cumulative hazard, below which a rise in it is only rounding
_EXTRA_AGES = 64  # so that a profile's shape between far-apart events counts in the information


class Hazards(NamedTuple):
    log_rate: Float[Array, "age column"]  # at each age
    rise: Float[Array, "age column"]  # the cumulative hazard since the age before


def _hazard(network: Network, flow: str) -> Array | AbstractProfile:
    """That of a flow among `network.exits`."""
    hazard = network.flows[flow].hazard
    assert hazard is not None and not isinstance(hazard, OverTime | OverAgeAndTime)
    return hazard


class CohortTerm(AbstractTerm[Hazards]):
    """The events at each of the rising `ages`, and the people at risk since the one before, by group."""

    model: AbstractModel
    flow: str = eqx.field(static=True)
    ages: Float[np.ndarray, " age"]
    events: Float[np.ndarray, "age column"]
    at_risk: Float[np.ndarray, "age column"]
    groups: np.ndarray  # each column's place among the model's groups
    size: np.ndarray  # of `events`, without spare rows

    def predict(self, values: Numbers) -> tuple[Hazards, Outcome]:
        network = Network(substitute(self.model, values))
        rate = _hazard(network, self.flow)
        ages = jnp.asarray(self.ages)
        if isinstance(rate, AbstractProfile):
            hazard = rate(ages)
            cumulative = rate.cumulative(ages)
        else:
            hazard = rate * jnp.ones_like(ages)[:, None]
            cumulative = rate * ages[:, None]

        def by_column(by_age: Array) -> Array:
            if rate_shape(rate):
                return by_age[:, self.groups]
            return by_age.reshape(-1, 1) * jnp.ones(len(self.groups))

        hazard = by_column(hazard)
        cumulative = by_column(cumulative)
        ok = network.valid & jnp.all(hazard >= 0)
        return Hazards(jnp.log(hazard + _TINY), jnp.diff(cumulative, axis=0, prepend=0)), (ok, None)

    def log_likelihood(self, hazards: Hazards) -> Array:
        return jnp.sum(self.events * hazards.log_rate - self.at_risk * hazards.rise)

    def information(self, hazards: Hazards) -> Callable[[Hazards], Hazards]:
        """The events between two ages are like a Poisson count with mean `at_risk · rise`."""
        total = jnp.cumsum(hazards.rise, 0)
        clear = hazards.rise > _ROUNDING_UNITS * jnp.finfo(total.dtype).eps * total + _TINY
        clear = clear & ~negligible(jnp.asarray(self.events), self.at_risk * hazards.rise, self.size)
        weights = jnp.where(clear, self.at_risk / hazards.rise, 0)
        return lambda change: Hazards(jnp.zeros_like(total), weights * change.rise)

    def padded(self) -> "CohortTerm":
        rows = capacity(self.ages.shape[-1], ROWS)
        events, at_risk = (filled(each, rows, 0, -2) for each in (self.events, self.at_risk))
        return changed(self, ages=repeated(self.ages, rows), events=events, at_risk=at_risk)

    def trimmed(self, hazards: Hazards) -> Hazards:
        return Hazards(*(each[:, : self.ages.shape[-1]] for each in hazards))


def in_time_units(ages: np.ndarray, time_unit: TimeUnit) -> np.ndarray:
    if ages.dtype.kind != "m":
        return ages
    zero = np.datetime64("2000-01-01", "s")
    return Clock(zero, time_unit).times(zero + ages)


def person_columns(cohort: Cohort, labels: tuple[str, ...]) -> np.ndarray:
    """For each person, the place of their group among `labels`."""
    if not cohort.group:
        return np.zeros(len(cohort.durations), int)
    return np.array([labels.index(label) for label in cohort.group])


def _check_follow_up(durations: np.ndarray, entry: np.ndarray, censored: np.ndarray) -> None:
    too_early = (durations < entry) | ((durations == entry) & ~censored)
    if too_early.any():
        person = np.argmax(too_early)
        raise InputError(
            f"durations[{person}] is {durations[person]:g}, but follow-up began at {entry[person]:g}; "
            "an event must come later than that, so give one on the first day as half a day"
        )
    if not durations.max() > 0:
        raise InputError("every one of the durations is 0, so nobody was followed")


def make_cohort_term(
    model: AbstractModel, cohort: Cohort, clock: Clock, time_unit: TimeUnit
) -> tuple[CohortTerm, tuple[str, ...]]:
    """The term, still with its `Free`s, and the labels of its columns."""
    network = network_of(model)
    if cohort.flow not in network.flows:
        raise unknown("flow", cohort.flow, network.flows, network.title)
    home = network.home(cohort.flow)
    if cohort.flow not in network.exits(home):
        raise InputError(
            "Cohort needs a Transition or Death whose rate is a number or a profile of age; "
            f'"{cohort.flow}" is not'
        )
    groups = network.labels[home]
    durations = in_time_units(cohort.durations, time_unit)
    if cohort.group is None and rate_shape(_hazard(network, cohort.flow)) not in ((), (1,)):
        raise InputError(
            f"the rate of {cohort.flow} differs between the groups {list(groups)}, so Cohort needs group="
        )
    present = set(cohort.group or ())
    if strange := present - set(groups):
        raise InputError(f"Cohort: {unknown('group', next(iter(strange)), groups, network.title)}")
    labels = tuple(label for label in groups if label in present) or ("total",)
    entry = in_time_units(cohort.entry, time_unit)
    _check_follow_up(durations, entry, cohort.censored)

    ages = np.unique([*durations, *entry, *np.linspace(0, durations.max(), _EXTRA_AGES + 1)])
    ages = ages[ages > 0]
    columns = person_columns(cohort, labels)
    starts = np.searchsorted(ages, entry, side="right")
    ends = np.searchsorted(ages, durations, side="right")
    events = np.zeros((len(ages) + 1, len(labels)))
    np.add.at(events, (ends, columns), ~cohort.censored)
    net_entries = np.zeros_like(events)
    np.add.at(net_entries, (starts, columns), 1)
    np.add.at(net_entries, (ends, columns), -1)
    term = CohortTerm(
        model=on_clock(model, clock),
        flow=cohort.flow,
        ages=ages,
        events=events[1:],
        at_risk=net_entries.cumsum(0)[:-1],
        groups=np.array([groups.index(label) for label in labels] if cohort.group else [0]),
        size=np.asarray(events[1:].size),
    )
    return term, labels


def warn_if_moved(network: Network, cohort: Cohort) -> None:
    """If the model moves the cohort's people between groups whose rates differ."""
    moving = list(network.movements(network.home(cohort.flow)))
    if moving and rate_shape(_hazard(network, cohort.flow)) and not np.any(cohort.entry):
        warn(
            f"a Cohort takes each person to stay in their group, but {moving[0]} moves people and the rate "
            f"of {cohort.flow} differs by group; censor each record where its person moves, and go on in a "
            "new one with entry="
        )
