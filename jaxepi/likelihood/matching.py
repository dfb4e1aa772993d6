"""Matching an observation to a model, by label and by time."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..errors import InputError, unknown
from ..evidence.noise.base import AbstractNoise, terms_for
from ..evidence.observations import AbstractObservation, Counts, Prevalence
from ..free.names import Place, places
from ..models.initial import ByLabel
from ..models.network import Network
from ..modules import changed
from ..parameters import resolve
from ..profiles.clock import ANY_CLOCK, Clock, on_clock
from ..profiles.rates import rate_shape
from ..solver.space import Space
from .observation_term import ObservationTerm, arranged

MAX_RANGE_TERMS = 20_000_000  # probabilities summed for the ranges of one table, which bounds the memory


class Match(NamedTuple):
    """A term with what only the host needs: `columns` are the table's, in the order of `labels`."""

    term: ObservationTerm
    labels: tuple[str, ...]
    columns: list[int]
    places: list[Place]


def table_times(observation: AbstractObservation, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of each row on the model's clock. Prevalence is read at the start."""
    table = observation.table

    def on_the_clock(times: np.ndarray) -> np.ndarray:
        return clock.times(times) if times.dtype.kind == "M" else times

    end = table.end if isinstance(observation, Counts) else table.start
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


def _counts(
    observation: AbstractObservation, columns: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The `lower`, `upper`, `seen` and `range_terms` of an `ObservationTerm`."""
    lower = observation.table.lower[:, columns]
    upper = observation.table.upper[:, columns]
    is_range = (lower < upper) & (np.ceil(lower) <= np.floor(upper))  # and holds a whole number
    upper = np.where(is_range, np.floor(upper), lower)
    lower = np.where(is_range, np.ceil(lower), lower)
    seen = ~np.isnan(lower) & ~((lower == 0) & np.isinf(upper))
    lower = np.where(seen, lower, 0)
    upper = np.where(seen, upper, 0)
    terms = terms_for(lower, upper)
    if terms * lower.size > MAX_RANGE_TERMS:
        raise InputError(
            f"the table of {observation.name} has {lower.size:,} counts and a range that spans about "
            f"{terms:,} values, and their product may be {MAX_RANGE_TERMS:,}; mark the widest as missing"
        )
    return lower, upper, seen, terms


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
    """The `settings` and `by_group` of an `ObservationTerm`, and the places of their `Free`s."""
    settings = {}
    by_group = []
    found: list[Place] = []
    for name in ("reporting", "delay", "background"):
        value = getattr(observation, name, None)
        if value is None:
            continue
        axis = _axis(value, name, labels, None if name == "background" else groups)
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


def _noise(
    noise: AbstractNoise, labels: tuple[str, ...], path: tuple[str, ...]
) -> tuple[AbstractNoise, list[Place]]:
    """With its parameters in the order of `labels`; and the places of their `Free`s."""
    parameters = {}
    found: list[Place] = []
    for name, value in noise.parameters().items():
        found += places(value, (*path, "noise", name), (_axis(value, name, labels, None),))
        parameters[name] = (
            arranged(value, labels, name, complete=True) if isinstance(value, ByLabel) else value
        )
    return changed(noise, **parameters), found


def _index(times: np.ndarray, start: np.ndarray, end: np.ndarray, of_events: bool) -> np.ndarray:
    """The `index` of an `ObservationTerm`. An interval that lies in no row gets one past the last."""
    middles = (times[1:] + times[:-1]) / 2
    if not of_events:
        return np.searchsorted(middles, start)
    row = np.searchsorted(start, middles) - 1
    return np.where((row >= 0) & (middles < end[row]), row, len(start))


def match(
    observation: AbstractObservation, network: Network, clock: Clock, times: np.ndarray, path: tuple[str, ...]
) -> Match:
    """Match an observation to a model that is solved at `times`. `path` leads its parameters' names."""
    groups, pooled = _groups(observation, network)
    names, members = _members(observation, groups, network)
    columns = _column_order(observation, names, members)
    labels = tuple(names[column] for column in columns)
    settings, by_group, setting_places = _settings(observation, labels, groups, path)
    noise, noise_places = _noise(observation.noise, labels, path)
    if "reporting" in by_group and "delay" not in by_group and _shape(settings.get("delay", np.zeros(()))):
        raise InputError("reporting is given by the model's groups, so delay must be too, or be one for all")

    of_events = isinstance(observation, Counts)
    start, end = table_times(observation, clock)
    lower, upper, seen, range_terms = _counts(observation, columns)
    term = ObservationTerm(
        sources=_sources(observation),
        of_events=of_events,
        pooled=pooled,
        by_group=by_group,
        range_terms=range_terms,
        settings=settings,
        noise=noise,
        members=members[columns],
        regions=_regions(observation, labels, network),
        start=start,
        end=end,
        index=_index(times, start, end, of_events),
        lower=lower,
        upper=upper,
        seen=seen,
    )
    return Match(term, labels, columns, setting_places + noise_places)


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
        )
    return series
