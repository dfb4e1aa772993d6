"""Which compartments hold infection and which flows make it, read from the graph of flows."""

import contextlib
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import float_type, is_traced
from ..errors import InputError
from ..models.flows import Flow, Infection
from ..models.network import Network

Edges = set[tuple[str, str]]


@dataclasses.dataclass(frozen=True)
class Roles:
    """The parts that a model's compartments and flows play.

    Attributes:
        infections: the flows that are new infections.
        entries: the compartments that they lead into.
        infectious: the compartments that cause them.
        infected: those two kinds, and every compartment on a way from the one to the other.
        families: for each population (hosts, say, or vectors), its susceptible compartment and then the rest.
    """

    infections: tuple[str, ...]
    entries: tuple[str, ...]
    infectious: tuple[str, ...]
    infected: tuple[str, ...]
    families: tuple[tuple[str, ...], ...]


def reached(starts: Iterable[str], edges: Edges, barred: Iterable[str] = ()) -> set[str]:
    found = set(starts)
    while new := {end for start, end in edges if start in found} - found - set(barred):
        found |= new
    return found


def functions(network: Network) -> dict[str, Flow]:
    return {name: flow for name, flow in network.flows.items() if isinstance(flow, Flow)}


def moves(network: Network, skip: Iterable[str] = ()) -> Edges:
    flows = [flow for name, flow in network.flows.items() if name not in skip and flow._target is not None]
    return {(source, flow._target) for flow in flows for source in flow._sources}


def find_roles(network: Network) -> Roles:
    home, drivers = network.susceptible, _drivers(network)
    edges = moves(network, network.infections())
    for name, flow in functions(network).items():
        if flow.source is None:
            edges |= {(driver, str(flow.target)) for driver in drivers[name]}
    causes = {name: set(flow.by) for name, flow in network.infections().items()}
    for name, flow in functions(network).items():
        if flow.source is not None and flow.target is not None:
            # A function infects if it grows with a compartment that its own target leads to.
            causes[name] = (drivers[name] - {home}) & reached([flow.target], edges, [flow.source, home])
    causes = {name: by for name, by in causes.items() if by}
    if not causes:
        raise InputError(
            f"{network.title} has no infection to analyse: it needs an Infection, or a Flow from one "
            "compartment into another that grows with the people whom it has infected"
        )
    if home not in (sources := [network.flows[name].source for name in causes]):
        home = sources[0]
    edges -= {(network.flows[n].source, network.flows[n].target) for n in causes if n in drivers}
    edges = {edge for edge in edges if home not in edge}
    infectious = set().union(*causes.values())
    leading = reached(infectious, {(end, start) for start, end in edges})
    # An Infection that leads to nothing infectious, such as the boosting of immunity, makes no case.
    infections = [name for name in causes if network.flows[name].target in leading] or list(causes)
    entries = {network.flows[name].target for name in infections}
    infected = (reached(entries | infectious, edges) & leading) | entries

    def ordered(names: set[str]) -> tuple[str, ...]:
        return tuple(name for name in network.labels if name in names)

    links = moves(network) | {(end, start) for start, end in moves(network)}
    families: list[tuple[str, ...]] = []
    for source in [home, *sources]:
        if source not in infected and not any(source in family for family in families):
            families.append((source, *ordered(reached([source], links) - {source})))
    return Roles(tuple(infections), ordered(entries), ordered(infectious), ordered(infected), tuple(families))


class People(dict):
    """What the function of a `Flow` sees."""

    def __missing__(self, name: str) -> Any:
        raise InputError(f'the fn of a Flow asks for "{name}"; the compartments are {", ".join(self)}')


def _drivers(network: Network) -> dict[str, set[str]]:
    """For each `Flow`, the compartments besides its source with which it grows.

    Shapes depend on the answer, so it cannot wait for traced values: stand-ins are tried for all of them.
    """
    drivers: dict[str, set[str]] = {name: set() for name in functions(network)}
    if not drivers:
        return drivers

    def stand_in(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or leaf.dtype.kind != "f":
            return leaf
        return jax.device_put(np.linspace(0.3, 0.4, leaf.size, dtype=leaf.dtype).reshape(leaf.shape))

    with jax.ensure_compile_time_eval():
        versions = [] if is_traced(network.model) else [network.model.flows()]
        with contextlib.suppress(InputError):
            versions.append(jax.tree.map(stand_in, network.model).flows())
        for flows in versions:
            for name in drivers:
                drivers[name] |= _growing_with(flows[name], network.labels)
    return drivers


def _growing_with(flow: Any, labels: Mapping[str, tuple[str, ...]]) -> set[str]:
    # Axis 0 doubles no compartment and then each in turn; axis 1 tries sizes and times.
    times, sizes = (each.ravel() for each in np.meshgrid([0, 0.35, 7, 60, 400, 1e4], [1e-3, 1, 1e3]))
    doubled = 1 + np.eye(len(labels) + 1)[:, 1:]
    people = {
        name: (doubled[:, index, None, None] * sizes[:, None] * np.linspace(1, 1.5, len(groups)))
        for index, (name, groups) in enumerate(labels.items())
    }

    def flux(time: Any, people: Any) -> Any:
        return jnp.ravel(jnp.asarray(flow.fn(time, People((name, people[name]) for name in labels)), float))

    arguments = jax.tree.map(lambda each: jax.device_put(each.astype(float_type())), (times, people))
    values = jax.vmap(jax.vmap(flux), (None, 0))(*arguments)
    if is_traced(values):
        raise InputError("the fn of a Flow uses a traced value from outside its model; make that a field")
    values = np.asarray(values)
    grows = (values[1:] - values[0] > 1e-5 * np.abs(values[0])).any((1, 2))
    return {name for name, rises in zip(labels, grows, strict=True) if rises and name != flow.source}


def reads_time(network: Network) -> bool:
    """Whether any rate varies in time."""
    people = {name: np.ones(len(groups)) for name, groups in network.labels.items()}
    for flow in functions(network).values():
        program = jax.make_jaxpr(lambda time, people, fn=flow.fn: fn(time, People(people)))(0.0, people).jaxpr
        used = [*program.outvars, *(value for equation in program.eqns for value in equation.invars)]
        if any(value is program.invars[0] for value in used):
            return True
    return bool(network.time_profiles())


def is_stepped(flow: Any) -> bool:
    """Whether a flow's rate per person depends on the state."""
    return isinstance(flow, Infection | Flow)
