"""What in a model varies with time, and where."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..arrays import is_traced
from ..profiles.base import AbstractProfile
from ..profiles.inner import Inner, Outline, inner_profiles
from ..profiles.rates import OverTime
from .network import Network

_ANY_UNIT = np.geomspace(0.01, 1e4, 40)  # times for what varies without breaks, whatever the unit
_PHASES = np.arange(1, 13) / 6  # of a cycle, over two periods


def _is_profile(node: object) -> bool:
    return isinstance(node, AbstractProfile)


def _profiles(tree: PyTree) -> list[AbstractProfile]:
    return list(filter(_is_profile, jax.tree.leaves(tree, _is_profile)))


def _parts(profiles: Iterable[Outline]) -> set[int]:
    """The ids of profiles, and of those that they are made of."""
    found: set[int] = set()

    def note(node: object) -> bool:
        if _is_profile(node):
            found.add(id(node))
        return False

    jax.tree.leaves(list(profiles), is_leaf=note)
    return found


class Timing:
    """The profiles that read time: as rates, or inside the function of a `Flow`.

    Attributes:
        breaks: the times of pulses, and those at which a rate jumps or has a kink, as arrays of any shape.
        features: where one is smooth but may be narrow.
        periods: of those that repeat.
    """

    def __init__(self, network: Network) -> None:
        read = [Inner(rate.profile) for rate in network.time_profiles()]
        for name in network.functions():
            read += inner_profiles(network.of_time(name))
        if network.functions():
            # A call inside the user's own `jax.jit` goes unheard, so any other profile may be read too.
            fields = [getattr(network.model, field.name) for field in dataclasses.fields(network.model)]
            known = _parts([*_profiles(network.flows), *(each.profile for each in read)])
            read += [Inner(profile) for profile in _profiles(fields) if id(profile) not in known]
        self.breaks: list[Any] = [each.points(own) for each in read for own in each.profile.break_points()]
        self.breaks += [flow.break_times() for flow in network.functions().values()]
        self.breaks += [flow.times for flow in network.pulses().values()]
        self.features = [feature for each in read for feature in each.features()]
        self.periods: list[Array] = [
            each.length(own) for each in read for own in each.profile.repeat_periods()
        ]


def _function_reads_time(network: Network, name: str) -> bool:
    program = jax.make_jaxpr(network.of_time(name))(0.0).jaxpr
    used = [*program.outvars, *(value for equation in program.eqns for value in equation.invars)]
    return any(value is program.invars[0] for value in used)


def varying_flows(network: Network) -> list[str]:
    """The flows whose own rates vary in time."""

    def is_course(node: object) -> bool:
        return isinstance(node, OverTime)

    return [
        name
        for name, flow in network.flows.items()
        if (
            _function_reads_time(network, name)
            if name in network.functions()
            else any(map(is_course, jax.tree.leaves(flow, is_course)))
        )
    ]


def reads_time(network: Network) -> bool:
    """Whether any rate varies in time. Pulses are no rates."""
    return bool(network.time_profiles() or varying_flows(network))


def is_of_time(network: Network, path: str) -> bool:
    """Whether the part of the model at a dotted path is read by time, and not by age."""
    value = network.model
    nodes = []
    for name in path.split("."):
        value = value.get(name) if isinstance(value, Mapping) else getattr(value, name, None)
        nodes.append(value)
    if any(isinstance(node, OverTime) for node in nodes) or path.split(".")[0] in ("forcing", "importation"):
        return True
    own = _parts(_profiles(value))
    if own & _parts(profile for name in network.labels for profile in network.age_profiles(name).values()):
        return False
    births = [flow.inflow for flow in network.flows.values() if flow.inflow is not None]
    births += [flow.doses for flow in network.transfers().values()]
    in_rates = own & _parts(_profiles(network.time_profiles()))
    return bool(in_rates or (own and network.functions())) or any(value is rate for rate in births)


def probe_times(network: Network) -> np.ndarray:
    """Rising times among which every state of the model's rates is likely to show, by its concrete values."""
    timing = Timing(network)

    def known(values: Iterable[ArrayLike]) -> np.ndarray:
        return np.concatenate([[], *(np.ravel(each) for each in values if not is_traced(each))])

    marks = np.unique(known([*timing.breaks, *(each.points for each in timing.features)]))
    gaps = np.diff(marks, prepend=marks[:1] - 1, append=marks[-1:] + 1)
    between = np.concatenate([marks - gaps[:-1] / 2, marks[-1:] + 0.5])
    cycles = np.outer(known(timing.periods), _PHASES)
    return np.unique(np.concatenate([[0], between, cycles.ravel(), _ANY_UNIT]))
