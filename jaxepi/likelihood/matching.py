"""Matching an observation to a model, by label and by time."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..arrays import float_type
from ..errors import InputError, unknown
from ..evidence.noise.base import AbstractNoise
from ..evidence.observations import AbstractObservation, Counts, Observed, Prevalence
from ..free.names import Place, places
from ..models.amounts import ByLabel
from ..models.network import Network
from ..modules import changed
from ..parameters import resolve
from ..profiles.clock import ANY_CLOCK, Clock, OnClock, on_clock
from ..profiles.rates import rate_shape
from ..solver.space import Space
from .arranged import arranged
from .expectation import AbstractExpectation, OfEvents, OfFunction, OfPeople
from .observation_term import ObservationTerm
from .values import values_of


class Match(NamedTuple):
    """A term with what only the host needs: `columns` are the table's, in the order of `labels`."""

    term: ObservationTerm
    labels: tuple[str, ...]
    columns: list[int]
    places: list[Place]


def table_times(observation: AbstractObservation, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of each row on the model's clock. People are read at the start."""
    table = observation.table

    def on_the_clock(times: np.ndarray) -> np.ndarray:
        return clock.times(times) if times.dtype.kind == "M" else times

    end = table.end if observation.in_intervals else table.start
    return on_the_clock(table.start), on_the_clock(end)


def _sources(observation: AbstractObservation) -> tuple[str, ...]:
    if isinstance(observation, Counts):
        return observation.flow
    assert isinstance(observation, Prevalence)
    return observation.compartment


def _groups(observation: AbstractObservation, network: Network) -> tuple[tuple[str, ...], bool]:
    """The groups in which the observed flows or compartments are counted, and whether they differ."""
    counts = isinstance(observation, Counts)
    own, other = (network.flows, network.labels) if counts else (network.labels, network.flows)
    sources = _sources(observation)
    for name in sources:
        if name in other:
            kind, wanted = ("compartment", "Prevalence") if counts else ("flow", "Counts")
            raise InputError(f'"{name}" is a {kind}, so observe it with {wanted}("{name}", ...)')
        if name not in own:
            raise unknown("flow" if counts else "compartment", name, own, network.title)
        if name in network.pulses() and getattr(observation, "delay", None) is not None:
            raise InputError(f"a reporting delay takes events to be spread in time, but {name} is a Pulse")
    per = getattr(observation, "per", None) or ()
    for name in per:
        if name not in own:
            raise InputError(f"per: {unknown('compartment', name, own, network.title)}")
    sources = tuple(dict.fromkeys((*sources, *per)))
    labels = {network.labels[network.home(name) if counts else name] for name in sources}
    if len(labels) > 1 and (observation.table.groups is not None or observation.groups):
        raise InputError(
            f"{' and '.join(sources)} differ in their groups, so their sum must be one unlabelled series"
        )
    return (("total",), True) if len(labels) > 1 else (labels.pop(), False)


def _members(
    observation: AbstractObservation, groups: tuple[str, ...], network: Network
) -> tuple[list[str], np.ndarray]:
    """The label of each of the table's columns, and which groups it sums."""
    given = observation.groups or {}
    regions = observation.region
    columns: list[str] = list(observation.table.groups or (given if len(given) == 1 else ()))
    for key in [*given, *(regions if isinstance(regions, Mapping) else ())]:
        if key not in columns:
            raise InputError(f"{observation.name}: {unknown('column', key, columns, 'the table')}")
    if not columns:
        label = groups[0] if len(groups) == 1 and network.model.groups else "total"
        return [label], np.ones((1, len(groups)))
    members = np.zeros((len(columns), len(groups)))
    anonymous = network.model.groups is None and len(groups) == len(columns) == 1
    for row, column in enumerate(columns):
        whole = anonymous or (isinstance(regions, Mapping) and column not in groups)
        for label in given.get(column, groups if whole else (column,)):
            if label not in groups:
                cure = f'say which groups a column sums with groups={{"{column}": [...]}}'
                if network.model.groups is None:
                    cure = "give the model its labels with groups="
                raise InputError(
                    f"the table of {observation.name}: "
                    f"{unknown('group', label, groups, network.title)}; {cure}"
                )
            members[row, groups.index(label)] = 1
    return columns, members


def _regions(
    observation: AbstractObservation, labels: tuple[str, ...], network: Network
) -> np.ndarray | None:
    given = observation.region
    if given is None:
        return None
    if network.domain is None:
        raise InputError(f"region needs a spatial model, and {network.title} has no domain")
    sides = network.domain.sides
    regions = []
    for label in labels:
        if isinstance(given, Mapping) and label not in given:
            raise InputError(f'region has no entry for the column "{label}"')
        region: PyTree = given[label] if isinstance(given, Mapping) else given
        Space(sides, (1,) * len(sides)).over(region)  # which checks it
        regions.append(np.reshape(np.asarray(region, float), (len(sides), 2)))
    return np.array(regions)


def _column_order(observation: AbstractObservation, names: list[str], members: np.ndarray) -> list[int]:
    """The table's columns by their first group, and then as `region` and `groups` list them."""
    regions = list(observation.region) if isinstance(observation.region, Mapping) else []
    listed = regions + [name for name in observation.groups or () if name not in regions]

    def rank(column: int) -> tuple[int, int]:
        first_group = int(members[column].argmax())
        return first_group, listed.index(names[column]) if names[column] in listed else -1

    return sorted(range(len(names)), key=rank)


def _settings(
    observation: AbstractObservation, labels: tuple[str, ...], groups: tuple[str, ...], path: tuple[str, ...]
) -> tuple[dict[str, PyTree], tuple[str, ...], list[Place]]:
    """The `settings` and `by_group` of an `AbstractSum`, and the places of their `Free`s."""
    settings = {}
    by_group = []
    found: list[Place] = []
    for name in ("reporting", "delay", "background", "initial"):
        value = getattr(observation, name, None)
        if value is None:
            continue
        axis = _axis(value, name, labels, groups if name in ("reporting", "delay") else None)
        if axis is groups:
            if not isinstance(value, ByLabel) and 1 < len(groups) == len(labels) and labels != groups:
                raise InputError(
                    f"{name} could be for the groups {list(groups)} or for the series {list(labels)}; "
                    "give it as a mapping from their labels"
                )
            by_group.append(name)
        found += places(value, (*path, name), (axis,))
        settings[name] = arranged(value, axis, name, complete=True) if isinstance(value, ByLabel) else value
    return settings, tuple(by_group), found


def _by_series(value: PyTree, name: str, labels: tuple[str, ...]) -> PyTree:
    _axis(value, name, labels, None)  # which checks its shape
    return arranged(value, labels, name, complete=True) if isinstance(value, ByLabel) else value


def _noise(
    noise: AbstractNoise, labels: tuple[str, ...], path: tuple[str, ...]
) -> tuple[AbstractNoise, list[Place]]:
    """With its parameters in the order of `labels`, and without its data; and the places of its `Free`s."""
    fields: dict[str, PyTree] = dict.fromkeys(noise.given())
    found: list[Place] = []
    for name, value in noise.parameters().items():
        fields[name] = _by_series(value, name, labels)
        found += places(value, (*path, "noise", name), (labels,))
    return changed(noise, **fields), found


class _Rows(NamedTuple):
    """The distinct rows of a table, and the times of the solve."""

    start: np.ndarray
    end: np.ndarray
    times: np.ndarray

    def places(self, of_events: bool) -> np.ndarray:
        """The `index` of an `AbstractSum`. An interval that lies in no row gets one past the last."""
        middles = (self.times[1:] + self.times[:-1]) / 2
        if not of_events:
            return np.searchsorted(middles, self.start)
        row = np.searchsorted(self.start, middles) - 1
        return np.where((row >= 0) & (middles < self.end[row]), row, len(self.start))


class _Matched(NamedTuple):
    expectation: AbstractExpectation
    labels: tuple[str, ...]
    columns: list[int]
    places: list[Place]


def _sum(observation: AbstractObservation, network: Network, rows: _Rows, path: tuple[str, ...]) -> _Matched:
    groups, pooled = _groups(observation, network)
    names, members = _members(observation, groups, network)
    columns = _column_order(observation, names, members)
    labels = tuple(names[column] for column in columns)
    settings, by_group, found = _settings(observation, labels, groups, path)
    if "reporting" in by_group and "delay" not in by_group and _shape(settings.get("delay", np.zeros(()))):
        raise InputError("reporting is given by the model's groups, so delay must be too, or be one for all")
    regions = _regions(observation, labels, network)
    shared = settings, _sources(observation), pooled, by_group, members[columns], regions
    if isinstance(observation, Counts):
        index = rows.places(observation.in_intervals)
        expectation = OfEvents(*shared, rows.start, index, rows.end, observation.cumulative)
    else:
        expectation = OfPeople(
            *shared, rows.start, rows.places(False), getattr(observation, "per", None) or ()
        )
    return _Matched(expectation, labels, columns, found)


def _function(
    observation: Observed, network: Network, clock: Clock, rows: _Rows, path: tuple[str, ...]
) -> _Matched:
    fn = OnClock(observation.fn, clock)
    title = observation.name
    expectation = OfFunction(
        {}, fn, observation.parameters, title, rows.start, rows.places(False), np.zeros(1, int)
    )
    people = {name: np.ones(len(labels), float_type()) for name, labels in network.labels.items()}
    current = on_clock(resolve(expectation), clock)
    try:
        shape = jax.eval_shape(lambda *state: current.value(*state), np.zeros((), float_type()), people).shape
    except TypeError as error:
        raise InputError(
            f"the fn of {title} must take time, state and {len(observation.parameters)} parameters, and be "
            f"written in jax.numpy without if on them. It says: {str(error).partition(chr(10))[0]:.200}"
        ) from error
    names = list(observation.table.groups or ("total",))
    fitting = (own for own in network.labels.values() if set(names) <= set(own) and shape == (len(own),))
    groups = next(fitting, None)
    if groups is None and shape != (len(names),):
        cure = "sum over the groups in it, as in state['I'].sum()" if len(names) == 1 else "give one for each"
        raise InputError(
            f"the fn of {title} gives shape {shape}, but the table has the series {names}; {cure}"
        )
    own = [(groups or names).index(name) for name in names]
    columns = np.argsort(own).tolist()
    found = list(places(changed(observation, noise=None), path))
    labels = tuple(names[column] for column in columns)
    return _Matched(changed(expectation, chosen=np.sort(own)), labels, columns, found)


def match(
    observation: AbstractObservation, network: Network, clock: Clock, times: np.ndarray, path: tuple[str, ...]
) -> Match:
    """Match an observation to a model that is solved at `times`. `path` leads its parameters' names."""
    start, end = table_times(observation, clock)
    _, first, replicated = np.unique(start, return_index=True, return_inverse=True)
    rows = _Rows(start[first], end[first], times)
    if isinstance(observation, Observed):
        expectation, labels, columns, found = _function(observation, network, clock, rows, path)
    else:
        expectation, labels, columns, found = _sum(observation, network, rows, path)
    noise, noise_places = _noise(observation.noise, labels, path)
    values = values_of(observation, columns, lambda value, name: _by_series(value, name, labels))
    term = ObservationTerm(
        expectation=expectation,
        rows=replicated if len(first) < len(start) else None,
        noise=noise,
        size=np.asarray(values.seen.size),
        **values._asdict(),
    )
    return Match(term, labels, columns, found + noise_places)


def _shape(value: PyTree) -> tuple[int, ...]:
    return rate_shape(on_clock(resolve(value), ANY_CLOCK))


def _axis(
    value: PyTree, name: str, series: tuple[str, ...], groups: tuple[str, ...] | None
) -> tuple[str, ...]:
    """What a setting has a value for: the model's groups, if it may, or else the series."""
    if isinstance(value, ByLabel):
        return groups if groups is not None and set(value.labels) != set(series) else series
    shape = _shape(value)
    if groups is not None and shape == (len(groups),):
        return groups
    if shape not in ((), (len(series),)):
        also = f", or group of {list(groups)}" if groups not in (None, series) else ""
        raise InputError(
            f"{name} has shape {shape}, but must be one value or one for each series of {list(series)}{also}"
            + (
                "; for one with each value, give a Series with the table's index, and no Free in it"
                if name in ("sd", "tested")
                else ""
            )
        )
    return series
