"""The conditions under which the Lyapunov functional falls, checked on a model's flows."""

import equinox as eqx
import numpy as np

from ..arrays import as_float
from ..models.flows.base import AbstractFlow
from ..models.flows.infection import Response
from ..models.network import Network
from ..models.responses import Saturating
from ..models.roles import Edges, Roles, reached

_PEOPLE = np.geomspace(1e-6, 1e10, 161)  # at which a response is tried
_ROUNDING = 1e-5  # relative


def _used(network: Network) -> dict[str, AbstractFlow]:
    """The transitions and births whose rate is not a plain zero."""
    return {
        name: flow
        for name, flow in network.flows.items()
        if flow.hazard is not None or flow.inflow is not None
        if flow.destination is not None and not flow.idle
    }


def _edges(network: Network) -> Edges:
    return {
        (source, network.target(name)) for name, flow in _used(network).items() for source in flow.sources
    }


def susceptible(network: Network, family: tuple[str, ...]) -> set[str]:
    """The compartments of a family whose people can be infected, now or later."""
    sources = {flow.source for flow in network.infections().values()} & set(family)
    return reached(sources, {(end, start) for start, end in _edges(network)})


def unmet_condition(network: Network, roles: Roles) -> str | None:
    """Why the functional need not fall, given frozen rates, and a constant population to divide by."""
    if network.functions():
        return f"its flow {next(iter(network.functions()))} is given by a function"
    for name in [*network.movements(), *network.transfers(), *network.pulses()]:
        return f"its flow {name} is a {type(network.flows[name]).__name__}"
    infections = network.infections()
    after = reached([flow.target for flow in infections.values()], _edges(network))
    for name, flow in infections.items():
        if flow.source in after:
            return f"people who were infected can be infected again, in {flow.source}"
        if fault := _fault(flow.susceptible_response, network.columns(flow.source), concave=False):
            return f"the susceptible_response of {name} {fault}"
        if fault := _fault(flow.infectious_response, network.columns(flow.by[0]), concave=True):
            return f"the infectious_response of {name} {fault}"
    for name, flow in _used(network).items():
        if flow.destination in roles.infected and not set(flow.sources) & set(roles.infected):
            return f"its flow {name} brings people into {flow.destination} without infection"
    for family in roles.families:
        first, *others = (flow for flow in infections.values() if flow.source in family)
        members = susceptible(network, family)
        if any(
            flow.target != first.target or not eqx.tree_equal(flow.allocation, first.allocation)
            for flow in others
        ):
            return "its infections send the same people into different compartments or groups"
        if len({network.labels[c] for c in members}) > 1:
            return "its susceptible compartments differ in their groups"
        responding = any(flow.susceptible_response is not None for flow in (first, *others))
        if responding and (others or len(members) > 1 or network.age_profiles(first.source)):
            return "a susceptible_response acts where there is more than one kind of susceptible person"
    return None


def _fault(response: Response | None, groups: int, *, concave: bool) -> str | None:
    if response is None or isinstance(response, Saturating):
        return None
    people = _PEOPLE[:, None] * np.ones(groups)
    values = np.asarray(response(as_float(np.concatenate([0 * people[:1], people]), "people")), float)
    if np.any(values[0] != 0) or not np.all(values[1:] > 0):
        return "is not zero at 0 and positive beyond"
    if np.any(values[2:] < values[1:-1] * (1 - _ROUNDING)):
        return "falls somewhere"
    chords = values[1:] / people
    if concave and np.any(chords[1:] > chords[:-1] * (1 + _ROUNDING)):
        return "rises faster than in proportion"
    return None
