"""Thresholds that are right by their definition, but unlikely to be the ones that were meant."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import as_float, is_traced, is_zero
from ..calls import warn
from ..compiling import in_transformation, lazy_jit
from ..models.flows.base import PEOPLE
from ..models.flows.movement import Move, generator
from ..models.initial import Initial
from ..models.network import Network
from ..models.roles import moves, reached
from ..models.timing import Timing, probe_times, reads_time
from ..modules import changed
from ..profiles.rates import OverTime, ResolvedRate, constant_part
from ..text import listed
from .inputs import AnalysisInputs
from .steady_equations import has_births

_CHANGE = 0.01  # of R0 over time, that is worth a word
_SHIFTED = 0.1  # of a group's size, likewise
_HALVINGS = 24  # squarings of a step of movement, after which it has settled
_DRAINED = 1e-6  # the people left susceptible, for each one in the compartment that nobody leaves


def warn_if_frozen(inputs: AnalysisInputs, network: Network, r0: Callable[[AnalysisInputs], Array]) -> None:
    """For a time that the user did not choose. A control that only lowers R0, once, leaves it its meaning."""
    if network.infections() and not is_zero(network.importation):
        network = Network(changed(inputs.model, importation=as_float(0.0, "importation")))
    if not reads_time(network):
        return
    if in_transformation(inputs):
        varies = "the model has a season" if Timing(network).periods else ""
    else:
        varies = _variation(inputs, probe_times(network), r0)
    if varies:
        warn(
            f"R0 takes rates that vary in time as frozen at the start, but {varies}. Give at= to "
            "choose the time, or follow a run with effective_r; whether a seasonal infection persists "
            "depends on the whole season, for which give period="
        )


def warn_if_shifting(inputs: AnalysisInputs, network: Network) -> None:
    """If nobody is born, and a `Move` would take the population that R0 refers to far from where it is."""
    if not network.movements() or has_births(network) or in_transformation(inputs):
        return
    for home, people in inputs.populations(network)[0].items():
        flows = [flow for flow in network.movements(home).values() if isinstance(flow, Move)]
        if not flows:
            continue
        rates = sum(flow.between(lambda rate: _at(rate, inputs.at), len(people)) for flow in flows)
        change = np.asarray(generator(jnp.asarray(rates)), float)
        step = np.eye(len(people)) + change / (2 * np.abs(change).max() or 1)
        settled = np.asarray(people) @ np.linalg.matrix_power(step, 2**_HALVINGS)
        if np.any(np.abs(settled - people) > _SHIFTED * np.maximum(settled, people)):
            sizes = np.array2string(settled, separator=", ", formatter={"all": "{:.4g}".format}, threshold=8)
            warn(
                f"R0 is for the population as it was given, but movement takes that of {home} to {sizes}; "
                "whether infection lasts depends on those sizes, so give them as population="
            )


def _at(rate: ResolvedRate, time: Array) -> Array:
    return rate(time) if isinstance(rate, OverTime) else constant_part(rate)


def warn_of_pulses(inputs: AnalysisInputs, network: Network) -> None:
    """Seeding, or one campaign that is still to come, leaves R0 its meaning."""
    for name, flow in network.pulses().items():
        past = not is_traced((flow.at, inputs.at)) and np.any(np.asarray(flow.times) < float(inputs.at))
        if flow.source is not None and (past or flow.at.size > 1):
            warn(
                f"R0 leaves out the pulses of {name}. If they repeat, give period=; for the state that "
                "they leave, use effective_r on a run"
            )


def _variation(inputs: AnalysisInputs, times: np.ndarray, r0: Callable[[AnalysisInputs], Array]) -> str:
    """How R0 changes after the time of `inputs`, in words; none if it only falls, or falls and recovers."""
    first = last = float(r0(inputs))
    direction = 0.0
    turns = 0
    for time in np.union1d(times[times > float(inputs.at)], float(inputs.at) + times[times > 0]):
        now = float(r0(dataclasses.replace(inputs, at=as_float(time, "at"))))
        if abs(now - last) > _CHANGE * max(now, last):
            if direction * (now - last) < 0:
                turns += 1
            direction = now - last
            last = now
        if now > (1 + _CHANGE) * first:
            return f"it is {first:.3g} there and rises later"
        if turns > 1:
            return f"it is {first:.3g} there and keeps falling and rising"
    return ""


def warn_if_drained(inputs: AnalysisInputs, network: Network) -> None:
    """If everybody ends up in a compartment that nobody leaves before infection is let in."""
    roles = inputs.roles
    active = {name: flow for name, flow in network.flows.items() if not flow.idle}
    ends = set(network.labels) - {source for flow in active.values() for source in flow.sources}
    traced = in_transformation(inputs)
    edges = {
        (source, flow.destination)
        for name, flow in active.items()
        if flow.destination and flow.destination not in roles.infected and name not in network.infections()
        for source in flow.sources
        if not traced or name in network.exits(source)
    }
    for home in roles.homes:
        for end in sorted(reached([home], edges) & ends):
            if inputs.start is not None and (traced or float(_share_left(inputs, home, end)) < _DRAINED):
                warn(
                    f"R0 refers to the steady state without infection, in which everybody has left {home} "
                    f"for {end}. If {end} holds the dead, write those flows as Death, which a run "
                    "counts too; for a state on the way, use effective_r"
                )
                return


def warn_of_start(inputs: AnalysisInputs, network: Network, r0: Callable[[AnalysisInputs], Array]) -> None:
    """If a start leaves empty a stratum that infection needs, or has people who are counted elsewhere."""
    if not isinstance(inputs.start, Initial):
        return
    roles = inputs.roles
    empty = [name for name in roles.strata if name not in inputs.start.compartments]
    if empty and not in_transformation(inputs) and float(r0(inputs)) == 0:
        warn(f"R0 is 0, and population= puts nobody in {listed(empty)}; give an Initial that names each")
    origins = {*roles.homes, *roles.strata}
    healthy = moves(
        network, [name for name, flow in network.flows.items() if flow.hazard is None or flow.idle]
    )
    healthy = {edge for edge in healthy if set(edge).isdisjoint(roles.infected)}
    for name in dict.fromkeys(network.home(flow) for flow in roles.infections):
        linked = any(name in reached([c], healthy) or c in reached([name], healthy) for c in origins)
        given = inputs.start.compartments.get(name)
        if given is None or linked or name in roles.infected or is_zero(given) or has_births(network):
            continue
        warn(
            f"R0 refers to a population that infection has never reached, so the people who start in {name} "
            "count as they were before it. To take them as they are, use effective_r on a run"
        )


@lazy_jit
def _share_left(inputs: AnalysisInputs, home: str, end: str) -> Array:
    state = inputs.disease_free()[1].state
    return jnp.min(jnp.where(state[end, PEOPLE] > 0, state[home, PEOPLE] / state[end, PEOPLE], 1))
