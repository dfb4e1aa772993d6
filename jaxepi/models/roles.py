"""Which compartments hold infection and which flows make it, read from the graph of flows."""

import contextlib
import dataclasses
import weakref
from collections.abc import Collection, Iterable, Mapping

from ..arrays import Numbers
from ..errors import InputError
from .network import Network
from .probing import Dependence, dependences

Edges = set[tuple[str, str]]  # from a compartment to a compartment
Causes = dict[str, set[str]]  # each flow that infects, and the compartments that cause it


@dataclasses.dataclass(frozen=True)
class Roles:
    """The parts that a model's compartments and flows play.

    Attributes:
        infections: the flows that are new infections.
        entries: the compartments that they lead into.
        infectious: the compartments that cause them.
        infected: those two kinds, and every compartment on a way from the one to the other.
        families: for each population (hosts, say, or vectors), its susceptible compartment and then the rest.
        strata: further susceptible compartments, such as a second risk class, that are not what infection
            leaves behind. Without births, those who start in one stay in it unless a flow takes them.
        unseen: each `Flow` and compartment that would change all this if the one grew with the other.
    """

    infections: tuple[str, ...]
    entries: tuple[str, ...]
    infectious: tuple[str, ...]
    infected: tuple[str, ...]
    families: tuple[tuple[str, ...], ...]
    strata: tuple[str, ...]
    unseen: tuple[tuple[str, str], ...]

    @property
    def homes(self) -> list[str]:
        """The susceptible compartment of each family."""
        return [family[0] for family in self.families]


def reached(starts: Iterable[str], edges: Edges, barred: Iterable[str | None] = ()) -> set[str]:
    """`starts`, and wherever `edges` lead from them without entering what is `barred`."""
    found = set(starts)
    while new := {end for start, end in edges if start in found} - found - set(barred):
        found |= new
    return found


def _reversed(edges: Edges) -> Edges:
    return {(end, start) for start, end in edges}


def moves(network: Network, skip: Collection[str] = ()) -> Edges:
    """The ways between compartments, but for the flows in `skip`."""
    return {
        (source, flow.destination)
        for name, flow in network.flows.items()
        if name not in skip and flow.destination is not None
        for source in flow.sources
    }


def populations(network: Network, apart: Collection[str] = ()) -> list[tuple[str, ...]]:
    """The sets of compartments between which nobody moves, leaving out those `apart`."""
    links = moves(network) | _reversed(moves(network))
    found = []
    for name in network.labels:
        if name not in apart:
            members = reached([name], links, apart)
            found.append(tuple(each for each in network.labels if each in members))
    return list(dict.fromkeys(found))


def living_populations(network: Network) -> list[tuple[str, ...]]:
    """Hosts and vectors are no one population for ending in one compartment of the dead."""
    active = {c for flow in network.flows.values() for c in flow.sources}
    active |= {c for flow in network.infections().values() for c in flow.by}
    return populations(network, set(network.labels) - active)


def population_of(network: Network, compartment: str) -> set[str]:
    """The compartments of its population, with the ends to which that leads."""
    own = next((each for each in living_populations(network) if compartment in each), (compartment,))
    return reached(own, moves(network))


def _onward(network: Network, causes: Causes, found: Mapping[str, Dependence]) -> Edges:
    """The ways on which a case goes on without a new infection: by moving, or by shedding."""
    edges = moves(network, causes)
    for name, flow in network.functions().items():
        if flow.source is None:
            edges |= {(driver, network.target(name)) for driver in found[name].drivers}
    return edges


def _consequences(
    network: Network, name: str, causes: Causes, found: Mapping[str, Dependence], home: str | None
) -> set[str]:
    """The compartments that a flow fills, at once or by the infections that its people go on to cause."""
    edges = _onward(network, causes, found)
    edges |= {(cause, network.target(other)) for other, by in causes.items() for cause in by}
    return reached([network.target(name)], edges, [*network.flows[name].sources, home])


def _before_infectious(
    network: Network, causes: Causes, found: Mapping[str, Dependence], home: str | None
) -> set[str]:
    """The compartments that new cases pass through until they cause infection."""
    entries = [network.target(name) for name in causes]
    infectious = set().union(*causes.values())
    return reached(entries, _onward(network, causes, found), [home, *infectious]) - infectious


def infections_of(network: Network, found: Mapping[str, Dependence], home: str | None) -> Causes:
    """Each flow that infects, and the compartments that cause it.

    A `Flow` infects if it grows with a compartment that it fills itself, along any cycle.
    """
    causes = {name: set(flow.by) for name, flow in network.infections().items()}
    between = [name for name, flow in network.functions().items() if flow.sources and flow.destination]
    causes |= {name: set(found[name].drivers) - {home} for name in between}
    while True:
        causes = {name: by for name, by in causes.items() if by}
        fewer = {
            name: by & _consequences(network, name, causes, found, home) if name in between else by
            for name, by in causes.items()
        }
        # A flow that goes on by itself and carries new cases onward is their progression, hastened.
        early = _before_infectious(network, causes, found, home)
        for name in set(between) & set(causes):
            if found[name].spontaneous and network.home(name) in early:
                fewer[name] = set()
        if fewer == causes:
            return {name: causes[name] for name in network.flows if name in causes}
        causes = fewer


_susceptible: weakref.WeakKeyDictionary[Network, str] = weakref.WeakKeyDictionary()  # probing is slow


def susceptible_of(network: Network) -> str:
    """The compartment that holds a population before anybody is infected."""
    if "S" in network.labels:
        return "S"
    if network not in _susceptible:
        infecting = list(network.infections())
        if not infecting:
            with contextlib.suppress(InputError):
                infecting = list(infections_of(network, dependences(network), None))
        _susceptible[network] = network.home(infecting[0]) if infecting else next(iter(network.labels))
    return _susceptible[network]


def susceptible_groups(network: Network) -> tuple[str, ...]:
    """The groups that an argument is taken to be for, where nothing says otherwise."""
    return network.labels[susceptible_of(network)]


def find_roles(network: Network, times: Numbers | tuple[()] = ()) -> Roles:
    """`times` are some at which the functions will be used."""
    home = susceptible_of(network)
    found = dependences(network, times)
    causes = infections_of(network, found, home)
    if not causes:
        raise InputError(
            f"{network.title} has no infection to analyse: it needs an Infection, or a Flow from one "
            "compartment into another that grows with the people whom it has infected"
        )
    sources = [network.home(name) for name in causes]
    if home not in sources:
        home = sources[0]
    edges = {edge for edge in _onward(network, causes, found) if home not in edge}
    infectious = set().union(*causes.values())
    leading = reached(infectious, _reversed(edges))
    # An Infection that leads to nothing infectious, such as the boosting of immunity, makes no case.
    infections = [name for name in causes if network.target(name) in leading] or list(causes)
    entries = {network.target(name) for name in infections}
    infected = (reached(entries | infectious, edges) & leading) | entries

    exposed = [source for source in dict.fromkeys([home, *sources]) if source not in infected]
    strata = _strata(network, exposed)
    families = _families(network, exposed, strata)
    unseen = [
        (name, compartment)
        for name, flow in network.functions().items()
        if flow.target is not None and flow.source not in infected
        for compartment in _ordered(network, _consequences(network, name, causes, found, home))
        if compartment not in found[name].drivers and compartment != flow.source
    ]
    return Roles(
        infections=tuple(infections),
        entries=_ordered(network, entries),
        infectious=_ordered(network, infectious),
        infected=_ordered(network, infected),
        families=tuple(families),
        strata=_ordered(network, set(strata) - {family[0] for family in families}),
        unseen=tuple(unseen),
    )


def _ordered(network: Network, compartments: Collection[str]) -> tuple[str, ...]:
    return tuple(name for name in network.labels if name in compartments)


def _strata(network: Network, exposed: list[str]) -> list[str]:
    """Those of the `exposed` compartments that are not merely downstream of another."""
    later = {source: reached([source], moves(network)) for source in exposed}
    return [
        source
        for source in exposed
        if source == "S" or all(other in later[source] for other in exposed if source in later[other])
    ]


def _families(network: Network, exposed: list[str], strata: list[str]) -> list[tuple[str, ...]]:
    """Each population, led by its susceptible compartment. A stratum with other groups leads its own."""
    families: list[tuple[str, ...]] = []
    for source in [*strata, *exposed]:
        alike = [each for each in families if network.labels[each[0]] == network.labels[source]]
        candidates = alike if source in strata else families
        if not any(source in family for family in candidates):
            members = next(each for each in populations(network) if source in each)
            families.append((source, *_ordered(network, set(members) - {source})))
    return families
