"""The steady-state equations, in the totals of the compartments.

In a steady state the ages in a compartment follow from the rates at which people leave it. Giving every
compartment those ages at all times leaves a small ordinary differential equation with the same steady states.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import divide
from ..models.flows.base import PEOPLE, Role
from ..models.network import Network
from ..models.roles import moves, reached
from ..models.roles import populations as populations_of
from .continuation import Continuation, continue_to_steady_state
from .kinetics import ENTERING, Kinetics, State, by_group, hazard_of
from .mixing import Passage, after, in_any_group
from .perron import product
from .sojourn import is_endless

Populations = Mapping[str, Array]  # by the first compartment of a family, or by one of the `strata`
Problems = dict[str, Array]  # true where the message of that name in `inputs` applies
Fluxes = dict[tuple[str, str | None], Array]  # people per unit of time, by flow and source

_NO_RATE = 1e-15  # below which nobody leaves, and any unit of time will do
_REMEMBERED = 0.01  # the share of a start that may last, if the steady state is not to depend on it
_DEPLETED = 1e-3  # the relative change in the susceptible people that shows an epidemic


class Steady(NamedTuple):
    state: State
    problems: Problems


class SteadyEquations:
    """The equation for `compartments` under `flows`. The others stay empty.

    Args:
        replenished: the families whose gains and losses are made good by births, each with the shares in
            which its compartments get those if it has none of its own.
    """

    def __init__(
        self,
        kinetics: Kinetics,
        compartments: Sequence[str],
        flows: Sequence[str],
        replenished: Mapping[str, Mapping[str, Array]] | None = None,
    ) -> None:
        self.kinetics = kinetics
        self.network = kinetics.network
        self.compartments = compartments
        self.flows = flows
        self.replenished = replenished or {}
        self.keys = kinetics.unknowns(compartments)
        self.sizes = [self.network.columns(name) for name, _ in self.keys]
        # The integrals of a compartment that nobody leaves by a driven flow are taken once.
        self.plain = {c: kinetics.integrals(c, kinetics.exits(c, {}, flows)) for c in compartments}
        pace = jnp.max(jnp.concatenate([1 / in_any_group(sums[PEOPLE]) for sums in self.plain.values()]))
        self.pace = jax.lax.stop_gradient(jnp.where(pace > _NO_RATE, pace, 1))
        self.people_entries = sum(self.sizes[: len(compartments)])  # the rest are weighted by age

    def pack(self, state: State) -> Array:
        return jnp.concatenate([state[key] for key in self.keys])

    def unpack(self, vector: Array) -> State:
        parts = jnp.split(vector, np.cumsum(self.sizes)[:-1])
        return self.kinetics.empty() | dict(zip(self.keys, parts, strict=True))

    def weighted(self, people: Mapping[str, Array]) -> State:
        """A first guess at the state with these people."""
        state = {(c, PEOPLE): people[c] for c in self.compartments}
        for c in self.compartments:
            if (c, ENTERING) in self.keys:
                state[c, ENTERING] = divide(people[c], in_any_group(self.plain[c][PEOPLE]))
        missing = [key for key in self.keys if key not in state]
        return state | {(c, r): people[c] * _mean(state, c, self.plain[c], r) for c, r in missing}

    def terms(self, state: State, *, linear: bool = False) -> tuple[Fluxes, dict[str, dict[Role, Array]]]:
        """People per unit of time by flow and source, and each compartment's integrals."""
        kinetics = self.kinetics
        driven, rates = kinetics.driven(state, self.flows)
        fluxes = {(n, next(iter(self.network.flows[n].sources), None)): flux for n, flux in driven.items()}
        sums = dict(self.plain)
        for c in self.compartments:
            exits = kinetics.exits(c, rates, self.flows)
            sojourn = kinetics.sojourns[c]
            if sojourn.totals and any(name in rates for name in exits):
                hazard = hazard_of(exits, self.network.columns(c))
                if self.network.movements(c):
                    sums[c] = kinetics.integrals(c, exits)
                elif linear:
                    sums[c] = by_group(lambda h, sojourn=sojourn: sojourn.integrals(*h), hazard)
                else:
                    sums[c] = sojourn.integrals(*hazard)
            for name, (role, factor) in exits.items():
                if name not in driven:
                    mean = 1 if role == PEOPLE else _mean(state, c, sums[c], role)
                    fluxes[name, c] = factor * mean * state[c, PEOPLE]
        return fluxes, sums

    def field(self, vector: Array, *, linear: bool = False) -> tuple[Array, Array]:
        """The rate of change of each entry, and the gross flow through it."""
        state = self.unpack(vector)
        fluxes, sums = self.terms(state, linear=linear)
        terms: dict[tuple[str, Role], list[Array]] = {key: [jnp.zeros_like(state[key])] for key in self.keys}
        born = {c: jnp.zeros(self.network.columns(c)) for c in self.compartments}
        entering = dict(born)
        for c in self.compartments:
            moves = self.kinetics.movement(c)
            if moves is not None:
                terms[c, PEOPLE] += [after(state[c, PEOPLE], moves), -state[c, PEOPLE] * jnp.sum(moves, 1)]
        for (name, source), flux in fluxes.items():
            if source is not None:
                terms[source, PEOPLE].append(-flux)
            target = self.network.flows[name].destination
            if target is not None:
                terms[target, PEOPLE].append(self.kinetics.arriving(name, flux))
                entering[target] += terms[target, PEOPLE][-1]
                born[target] += jnp.maximum(flux, 0) if source is None else 0
        for home, shares in self.replenished.items():
            members = _members(self.kinetics, home)
            gain = sum(sum(terms[c, PEOPLE]) for c in members)
            births = sum(born[c] for c in members)
            for c in members:
                terms[c, PEOPLE].append(
                    -gain * jnp.where(births > 0, divide(born[c], births), shares.get(c, 0))
                )
                entering[c] += terms[c, PEOPLE][-1]
        for c, role in self.keys[len(self.compartments) :]:
            if role == ENTERING:
                wanted = jnp.maximum(entering[c], 0)
            else:
                wanted = state[c, PEOPLE] * _mean(state, c, sums[c], role)
            terms[c, role] += [self.pace * wanted, -self.pace * state[c, role]]
        change = jnp.concatenate([sum(each[1:], each[0]) for each in terms.values()])
        return change, jnp.concatenate([sum(map(jnp.abs, each[1:]), each[0]) for each in terms.values()])

    def continue_to_steady_state(self, start: State) -> Continuation:
        return continue_to_steady_state(
            self.field, lambda x: self.field(x, linear=True), self.pack(start), self.people_entries
        )


def entrants(entering: Array, people: Array, stay: Passage) -> Array:
    """Who enters each group, with a trace more, so that people whom nobody follows have ages too."""
    return entering + jnp.finfo(people.dtype).eps * divide(people, in_any_group(stay))


def _mean(state: State, compartment: str, sums: Mapping[Role, Passage], role: Role) -> Array:
    """The mean of a profile over the people in each group."""
    if (compartment, ENTERING) not in state:
        return divide(sums[role], sums[PEOPLE])
    entering = entrants(state[compartment, ENTERING], state[compartment, PEOPLE], sums[PEOPLE])
    return divide(after(entering, sums[role]), after(entering, sums[PEOPLE]))


def _members(kinetics: Kinetics, home: str) -> list[str]:
    """The uninfected compartments among which a population is shared."""
    family = next(family for family in kinetics.roles.families if family[0] == home)
    labels = kinetics.network.labels
    return [c for c in family if c in kinetics.healthy and labels[c] == labels[home]]


def healthy_flows(kinetics: Kinetics) -> list[str]:
    """The flows that go on when there is no infection, and none comes from outside."""
    return [
        name
        for name, flow in kinetics.network.flows.items()
        if name not in kinetics.network.infections()
        and name not in kinetics.network.pulses()
        and flow.destination not in kinetics.roles.infected
        and (flow.hazard is not None or set(flow.sources).isdisjoint(kinetics.roles.infected))
    ]


def disease_free(kinetics: Kinetics, populations: Populations) -> Steady:
    """The steady state without infection. Where a population is given, births are scaled to keep it."""
    network = kinetics.network
    roles = kinetics.roles
    flows = healthy_flows(kinetics)
    linear = set(flows).isdisjoint([*network.functions(), *network.transfers()])
    solve = _by_elimination if linear else _by_continuation
    state, problems = solve(kinetics, populations, flows)
    # Spillover is ignored like importation. A way into the later stages of infection cannot be.
    later = set(roles.infected) - set(roles.entries) - set(roles.infectious)
    leaks = [
        jnp.any((factor > 0) & (state[c, PEOPLE] > 0))
        for c in kinetics.healthy
        for name, (_, factor) in kinetics.exits(c, {}).items()
        if network.flows[name].destination in later
    ]
    return Steady(state, problems | {"never free": jnp.any(jnp.array(leaks, bool))})


def _by_elimination(kinetics: Kinetics, populations: Populations, flows: list[str]) -> Steady:
    """For flows that are all linear."""
    network = kinetics.network
    healthy = kinetics.healthy
    born = {c: jnp.zeros(network.columns(c)) for c in healthy}
    fed = {*kinetics.roles.homes, *populations}
    births = [name for name in flows if network.flows[name].inflow is not None]
    for name, flux in kinetics.driven({}, births)[0].items():
        born[network.target(name)] += flux
        fed.add(network.target(name))
    exits = {c: kinetics.exits(c, {}, flows) for c in healthy}
    sums = {c: kinetics.integrals(c, exits[c]) for c in healthy}
    visits = kinetics.visits(exits, sums)

    def filled(born: Mapping[str, Array]) -> State:
        state = kinetics.empty()
        for c, role in kinetics.unknowns(healthy):
            for entry in (each for each in healthy if each in fed):
                often = visits(entry, c)
                if often is not None:
                    entering = product(often, born[entry])
                    state[c, role] += entering if role == ENTERING else after(entering, sums[c][role])
        return state

    held: State = {}

    def scaled(own: Mapping[str, Array], people: Array, members: list[str]) -> dict[str, Array]:
        """The births, like `own`, that keep `people` in each group. Where people move no births can."""
        state = filled({c: own.get(c, 0 * born[c]) for c in born})
        total = sum(state[c, PEOPLE] for c in members)
        if not any(map(network.movements, members)):
            return {c: each * divide(people, total) for c, each in own.items()}
        for key in kinetics.unknowns(members):
            held[key] = held.get(key, 0) + state[key] * divide(people, total)
        return {c: each * divide(jnp.sum(people), jnp.sum(total)) for c, each in own.items()}

    def joined(first: str, second: str) -> Array:
        ways = [way for way in (visits(first, second), visits(second, first)) if way is not None]
        return sum((jnp.diagonal(way) for way in ways), jnp.zeros(())) > 0

    unsized = unbounded = jnp.array(False)
    for home in kinetics.roles.homes:
        members = _members(kinetics, home)
        barren = sum((born[c] for c in members), jnp.zeros(())) == 0
        if any(map(network.movements, members)):  # a group without births may be filled from another
            state = filled(born)
            barren &= sum(state[c, PEOPLE] for c in members) == 0
        trial = born | {home: jnp.where(barren, 1, born[home])}
        if home in populations:
            # A stratum keeps its people, unless births or flows decide who is in it.
            strata = [c for c in members if c in kinetics.roles.strata and c in populations]
            kept = {c: jnp.where(barren & ~joined(home, c), populations[c], 0) for c in strata}
            shared = populations[home] + sum(populations[c] - kept[c] for c in strata)
            born |= scaled({c: trial[c] for c in members}, shared, members)
            for stratum in strata:
                born[stratum] += scaled({stratum: jnp.ones_like(born[stratum])}, kept[stratum], members)[
                    stratum
                ]
        else:
            state = filled(trial)
            births = sum(trial[c] for c in members)
            total = sum(state[c, PEOPLE] for c in members)
            forever = is_endless(divide(total, jnp.where(births > 0, births, jnp.sum(births))))
            unsized |= jnp.all(barren) | jnp.any(barren & forever)
            unbounded |= jnp.any(forever)
    return Steady(filled(born) | held, {"unsized": unsized, "unbounded": unbounded})


def _by_continuation(kinetics: Kinetics, populations: Populations, flows: list[str]) -> Steady:
    """For flows among which is a function or a transfer."""
    network = kinetics.network
    homes = kinetics.roles.homes
    populations = dict(populations)
    replenished = {}
    edges = moves(network, set(network.flows) - set(flows))
    for home in (home for home in homes if home in populations):
        members = _members(kinetics, home)
        strata = [c for c in members if c in kinetics.roles.strata and c in populations]
        for c in strata:
            if c in reached([home], edges) or home in reached([c], edges):
                populations[home] += populations.pop(c)
        own = {c: populations[c] for c in (home, *strata) if c in populations}
        whole = sum(own.values())
        replenished[home] = {
            c: jnp.where(whole > 0, divide(each, whole), c == home) for c, each in own.items()
        }
    equations = SteadyEquations(kinetics, kinetics.healthy, flows, replenished)
    people = {c: jnp.full(network.columns(c), float(c in homes)) for c in kinetics.healthy}
    found = equations.continue_to_steady_state(equations.weighted(people | dict(populations)))
    state = equations.unpack(found.state)
    unsized = jnp.array(False)
    kept = equations.unpack(found.kept(jax.lax.stop_gradient(found.state)))
    for home in (home for home in homes if home not in populations):
        members = _members(kinetics, home)
        total = sum(state[c, PEOPLE] for c in members)
        remembered = sum(kept[c, PEOPLE] for c in members)
        unsized |= jnp.all(total == 0) | jnp.any(remembered > _REMEMBERED * total)
    return Steady(state, {"unsized": unsized, "no free steady state": ~found.converged})


def has_births(network: Network) -> bool:
    """False if nobody is ever born, as far as values that are not traced can tell."""
    return bool(_born_into(network))


def _born_into(network: Network) -> set[str | None]:
    flows = [flow for name, flow in network.flows.items() if name not in network.pulses()]
    return {flow.destination for flow in flows if not (flow.sources or flow.idle)} - {None}


def births_size_everybody(network: Network) -> bool:
    """Whether there are births into each population that can be infected."""
    born = _born_into(network)
    exposed = [flow.source for flow in network.infections().values()]
    own = [each for each in populations_of(network) if not set(each).isdisjoint(exposed)]
    return bool(born) and all(born & set(each) for each in own)


def with_infection(equations: SteadyEquations, free: State) -> tuple[Continuation, Array]:
    """The steady state that is reached from `free` with half of it infected, and whether the half matters."""
    kinetics = equations.kinetics
    network = equations.network
    people = kinetics.people(free)
    sources = [network.home(name) for name in kinetics.roles.infections]
    for name, source in zip(kinetics.roles.infections, sources, strict=True):
        moved = free[source, PEOPLE] / (2 * sources.count(source))
        people[source] -= moved
        people[network.target(name)] += kinetics.arriving(name, moved)
    start = equations.weighted(people)
    found = equations.continue_to_steady_state(start)
    before = equations.pack(free)
    seed = jax.lax.stop_gradient(equations.pack(start) - before)
    susceptible = (seed < 0) & (np.arange(len(seed)) < equations.people_entries)
    # At R0 = 1 the seed fades too slowly to tell, but there it leaves the susceptible people as they were.
    depleted = jnp.abs(found.state - before) > _DEPLETED * before
    return found, jnp.any(susceptible & depleted & (jnp.abs(found.kept(seed)) > -_REMEMBERED * seed))
