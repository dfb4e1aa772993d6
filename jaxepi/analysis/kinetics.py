"""A model's flows with time frozen, as functions of the totals in its compartments."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..arrays import divide
from ..models.flows.base import PEOPLE, Moment, Role
from ..models.network import Network
from ..models.roles import Roles
from ..profiles.rates import ResolvedRate, constant_part, time_part
from .mixing import Passage, either, mixed_integrals, repeats, then
from .perron import product
from .sojourn import capped, endless, sojourn_in

# The people in each compartment, plain and weighted by each susceptibility or infectivity that reads age.
# Where people with an age move, the ages in a group depend on who enters which: that is under `ENTERING`.
ENTERING: Role = ("", "entering")
State = dict[tuple[str, Role], Float[Array, " group"]]
# The ways out of a compartment: each flow's profile of age (PEOPLE for none), and the factor on it.
Exits = dict[str, tuple[Role, Array]]

_UNSEEN_ELASTICITY = 1e-4  # of a flow in a compartment, as if that held everybody; less may be rounding
_CLOSED_LOOP = 32  # roundings, within which the chance of coming back counts as 1


def hazard_of(exits: Exits, groups: int) -> tuple[Array, dict[Role, Array]]:
    """The constant part of the rate of leaving, and the factor on each profile."""
    constant = sum((factor for role, factor in exits.values() if role == PEOPLE), jnp.zeros(groups))
    return constant, {role: factor * jnp.ones(groups) for role, factor in exits.values() if role != PEOPLE}


def _repeats(loop: Passage) -> Passage:
    if loop.ndim == 2:
        return repeats(loop)
    rest = 1 - loop
    return jnp.where(rest > _CLOSED_LOOP * jnp.finfo(rest.dtype).eps, divide(1, rest), endless())


class Kinetics:
    """The flows of a network at one time, and the sojourn in each of its compartments."""

    def __init__(
        self, network: Network, roles: Roles, time: Array, only: Iterable[str] | None = None
    ) -> None:
        """`only` names the compartments whose ages matter, if not all do."""
        self.network = network
        self.roles = roles
        self.time = time
        self.sojourns = {
            name: sojourn_in(network, name) for name in (network.labels if only is None else only)
        }
        self.healthy = [name for name in network.labels if name not in roles.infected]

    def at(self, time: Array) -> "Kinetics":
        other = copy.copy(self)
        other.time = time
        return other

    def admissible(self) -> Array:
        good = [sojourn.admissible() for sojourn in self.sojourns.values()]
        good += [jnp.all(self.now(rate) >= 0) for rate in self.network.time_profiles()]
        return jnp.all(jnp.array(good, bool)) & self.network.valid & jnp.isfinite(self.time)

    def now(self, rate: ResolvedRate | None) -> Array:
        """A rate's present value, without any factor of age, which weighs the state instead."""
        course = time_part(rate)
        return jnp.asarray(constant_part(rate)) if course is None else course(self.time)

    def movement(self, compartment: str) -> Float[Array, "origin destination"] | None:
        return self.network.movement(compartment, self.now)

    def moment(self, state: State) -> Moment:
        return _Totals(self, state)

    def key(self, compartment: str, role: Role) -> tuple[str, Role]:
        return compartment, role if role in self.network.age_profiles(compartment) else PEOPLE

    def keys(self, compartments: Iterable[str]) -> list[tuple[str, Role]]:
        """The keys of the totals in a `State`: people first."""
        weighted = [(c, role) for c in compartments for role in self.network.age_profiles(c)]
        return [(c, PEOPLE) for c in compartments] + [key for key in weighted if key[1][1] != "rate"]

    def unknowns(self, compartments: Collection[str]) -> list[tuple[str, Role]]:
        """`keys`, and then those of `ENTERING`."""
        mixed = [c for c in compartments if self.network.movements(c) and self.network.age_profiles(c)]
        return self.keys(compartments) + [(c, ENTERING) for c in mixed]

    def empty(self) -> State:
        return {key: jnp.zeros(self.network.columns(key[0])) for key in self.unknowns(self.network.labels)}

    def infectivities(self, name: str) -> dict[tuple[str, Role], Array]:
        """The weight of each part of the state in the infectiousness behind an `Infection`."""
        weights = [each for each in self.network.flows[name].weights() if each.part == "infectivity"]
        return {self.key(compartment, (name, part)): self.now(rate) for compartment, part, rate in weights}

    def function(self, name: str, people: Mapping[str, Array]) -> Array:
        return self.network.functions()[name].by_group(name, self.network, self.time, people)

    def people(self, state: State) -> dict[str, Array]:
        return {name: state[name, PEOPLE] for name in self.network.labels}

    def unseen(self, state: State) -> Array:
        """Whether a `Flow` grows here with a compartment that the roles take it to ignore."""
        people = jax.lax.stop_gradient(self.people(state))
        found = jnp.array(False)
        everybody = sum(map(jnp.sum, people.values()))
        for name, compartment in self.roles.unseen:

            def flux_with(own: Array, name: str = name, compartment: str = compartment) -> Array:
                return self.function(name, people | {compartment: own})

            flux, slope = jax.jvp(flux_with, (people[compartment],), (jnp.ones_like(people[compartment]),))
            found |= jnp.any(slope * everybody > _UNSEEN_ELASTICITY * jnp.abs(flux))
        return found

    def driven(self, state: State, flows: Iterable[str]) -> tuple[dict[str, Array], dict[str, Array]]:
        """People per unit of time in the flows without a `hazard`, and their rates per person."""
        fluxes = {}
        rates = {}
        for name in flows:
            flow = self.network.flows[name]
            if flow.hazard is not None:
                continue
            fluxes[name], rate = flow.flux(name, self.moment(state), next(iter(flow.sources), None))
            if rate is not None:
                rates[name] = rate
        return fluxes, rates

    def exits(
        self, compartment: str, rates: Mapping[str, Array], flows: Iterable[str] | None = None
    ) -> Exits:
        """The ways out among `flows`. One that depends on the state counts only if it is in `rates`."""
        found = {}
        for name in self.network.flows if flows is None else flows:
            flow = self.network.flows[name]
            if compartment in flow.sources and flow.hazard is not None:
                found[name] = self.key(compartment, (name, "rate"))[1], self.now(flow.hazard)
            elif compartment in flow.sources and name in rates:
                found[name] = self.key(compartment, (name, "susceptibility"))[1], rates[name]
        return found

    def integrals(self, compartment: str, exits: Exits, discount: Array | float = 0.0) -> dict[Role, Passage]:
        constant, weights = hazard_of(exits, self.network.columns(compartment))
        moves = self.movement(compartment)
        if moves is not None:
            return mixed_integrals(self.sojourns[compartment], moves, constant + discount, weights)
        return self.sojourns[compartment].integrals(constant + discount, weights)

    def arriving(self, name: str, flux: Array) -> Array:
        """A flow, with its source's groups on axis 0, in the groups of its target."""
        flow = self.network.flows[name]
        if flow.shares is not None:
            return product(flow.shares.T, flux)
        return (
            jnp.sum(flux, 0, keepdims=True) if self.network.columns(self.network.target(name)) == 1 else flux
        )

    def visits(
        self, exits: Mapping[str, Exits], sums: Mapping[str, Mapping[Role, Array]]
    ) -> Callable[[str, str], Array | None]:
        """How often one person who enters a compartment (columns) enters another (rows); `None` for never.

        It is Kleene's elimination, for all groups at once. A loop that nobody leaves is `endless`.
        """
        paths: dict[tuple[str, str], Passage] = {}

        def add(start: str, end: str, path: Passage) -> None:
            paths[start, end] = capped(either(paths[start, end], path) if (start, end) in paths else path)

        for source, own in exits.items():
            for name, (role, factor) in own.items():
                target = self.network.flows[name].destination
                if target is not None and target in exits:
                    add(source, target, sums[source][role] * factor)
        for middle in exits:
            loops = _repeats(paths[middle, middle]) if (middle, middle) in paths else jnp.ones(())
            before = {a: value for (a, b), value in paths.items() if b == middle != a}
            for (start, end), value in paths.items():
                if middle in (start, end):
                    paths[start, end] = capped(then(value, loops) if end == middle else then(loops, value))
            after = {b: value for (a, b), value in paths.items() if a == middle != b}
            for start, first in before.items():
                for end, second in after.items():
                    add(start, end, then(first, second))

        def between(entry: str, compartment: str) -> Array | None:
            if entry != compartment and (entry, compartment) not in paths:
                return None
            rows = self.network.columns(compartment)
            columns = self.network.columns(entry)
            often = either(
                paths.get((entry, compartment), jnp.zeros(())), jnp.array(float(entry == compartment))
            )
            if often.ndim == 2:
                return jnp.sum(often.T, 0, keepdims=True) if rows == 1 else often.T
            return often * (np.ones((1, columns)) if rows == 1 else np.eye(rows, columns))

        return between


class _Totals(Moment):
    """A `State` as the flows see it. It has always been so, and a delay changes nothing."""

    def __init__(self, kinetics: Kinetics, state: State) -> None:
        self.network = kinetics.network
        self._kinetics = kinetics
        self._state = state

    @property
    def time(self) -> Array:
        return self._kinetics.time

    def now(self, rate: ResolvedRate | None) -> Array:
        return self._kinetics.now(rate)

    def people(self, compartment: str, role: Role = PEOPLE) -> Array:
        return self._state[self._kinetics.key(compartment, role)]

    def delayed(self, name: str, present: Array) -> Array:
        return present

    def constants(self, name: str) -> PyTree[Array]:
        return self._kinetics.network.flows[name].constants(self.network)


def by_group(fn: Callable[[PyTree[Array]], PyTree[Array]], arguments: PyTree[Array]) -> PyTree[Array]:
    """`fn(arguments)` to first order, for arrays over groups that `fn` keeps apart.

    A Jacobian through it costs one derivative for each array, not one for each unknown.
    """
    leaves, structure = jax.tree.flatten(arguments)
    inputs = jnp.stack(leaves)
    fixed = jax.lax.stop_gradient(inputs)
    value, linear = jax.linearize(lambda rows: fn(jax.tree.unflatten(structure, list(rows))), fixed)
    slopes = jax.vmap(linear)(jnp.eye(len(leaves))[:, :, None] * jnp.ones_like(fixed))
    return jax.tree.map(lambda at, slope: at + jnp.sum(slope * (inputs - fixed), 0), value, slopes)
