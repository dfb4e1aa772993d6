"""The next-generation matrix: the infected compartments as a linear system, with everything else frozen.

Its rows and columns are the states at infection, as in Diekmann, Heesterbeek and Roberts (2010), "The
construction of next-generation matrices for compartmental epidemic models". Since rates may depend on age,
integrals over each sojourn take the place of the inverse of their matrix of transitions.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..arrays import Numbers, divide
from ..models.flows.base import PEOPLE, Role
from .kinetics import Kinetics, State
from .mixing import then
from .perron import product
from .sojourn import capped, endless

Gains = dict[tuple[str, Role], Float[Array, "group group"]]  # people per unit of time, per part of the state
Lifetime = dict[str, dict[tuple[str, Role], Array]]  # by the compartment entered, and the part of the state

_NOBODY = 1e-15
# A little infection, in people or at most as a share of everybody: above a guard such as `maximum(I, 1e-9)`,
# and below any saturation.
_FEW_PEOPLE = 1e-6
_FEW_SHARE = 1e-8
_SAME_SLOPE = 1e-3  # relative
_CROSS_SLOPE = 1e-5  # of a way out in other compartments, relative to its own; less may be rounding
_MOST_EXPONENT = 40  # of the discount over a delay, so that float32 does not overflow


def _from_above(
    slopes_at: Callable[[PyTree[Array]], PyTree[Array]], at: PyTree[Array], state: State
) -> PyTree:
    """Derivatives whose argument, where that is zero, comes down to it. A guard against undershoot has a
    kink there, and JAX's derivative on a kink is neither side's."""
    everybody = sum(jnp.sum(people) for (_, role), people in state.items() if role == PEOPLE)
    few = jax.lax.stop_gradient(jnp.minimum(_FEW_PEOPLE, _FEW_SHARE * everybody))

    def raised(multiple: Numbers) -> PyTree[Array]:
        return slopes_at(jax.tree.map(lambda x: x + jnp.where(x > _NOBODY, 0, multiple * few), at))

    def limit(slopes: Array) -> Array:
        at_zero, near, further = slopes
        converged = jnp.abs(near - further) <= _SAME_SLOPE * jnp.abs(near)
        smooth = jnp.abs(near - at_zero) <= _SAME_SLOPE * jnp.abs(near)
        unbounded = ~converged & (at_zero == 0) & (near > further) & (further > _NOBODY)  # a guarded root
        return jnp.where(converged & ~smooth, near, jnp.where(unbounded, np.inf, at_zero))

    return jax.tree.map(limit, jax.vmap(raised)(np.array([0.0, 1, 4])))


class NextGeneration:
    """Infection around `state`. A flow that is not linear has the slope of its chord from no infection.

    Args:
        invading: `state` has no infection, and none comes from outside.

    Attributes:
        gains: of each flow of new infections, in its source's groups.
        offspring: of each `Flow` that adds infected people from outside, such as shedding or migration.
        exits: the ways out of each infected compartment.
        linear: false if a `Flow` has no slope, or it or a `Transfer` takes from an empty compartment.
    """

    def __init__(self, kinetics: Kinetics, state: State, *, invading: bool) -> None:
        self.kinetics = kinetics
        self.network = kinetics.network
        self.roles = kinetics.roles
        infected = self.roles.infected
        infections = self.network.infections()
        self.gains: dict[str, Gains] = {}
        self.offspring: dict[str, Gains] = {}
        self.linear = jnp.array(True)
        self._leaving = dict.fromkeys(infected, jnp.zeros(()))
        reinfections = [name for name, flow in infections.items() if flow.source in infected and not invading]
        rationed = {name: flow for name, flow in self.network.transfers().items() if flow.source in infected}
        self._rates = kinetics.driven(state, [*reinfections, *rationed])[1]
        moment = kinetics.moment(state)
        for flow in rationed.values():
            self.linear &= jnp.all(flow.wanted(moment) == 0)
        for name, flow in infections.items():
            if name in self.roles.infections:
                rate = flow.responding(name, moment)[:, None] * flow.contact(name, moment)
                rate = rate * self.slope(state, name)
                self.gains[name] = {
                    key: rate * weight for key, weight in kinetics.infectivities(name).items()
                }
        for name, flow in self.network.functions().items():
            if flow.source in infected or flow.target in infected:
                self._add_function(name, state, invading)
        self.exits = {c: kinetics.exits(c, self._rates) for c in infected}

    def slope(self, state: State, name: str) -> Array:
        """ψ(I) / I, which at 0 is the derivative."""
        flow = self.network.infections()[name]
        response = flow.infectious_response
        at = flow.infectiousness(name, self.kinetics.moment(state))
        if response is None:
            return jnp.ones(())
        slope = _from_above(lambda x: jax.jvp(response, (x,), (jnp.ones_like(x),))[1], at, state)
        return jnp.where(at > _NOBODY, divide(response(at), at), slope)

    def _add_function(self, name: str, state: State, invading: bool) -> None:
        kinetics = self.kinetics
        source = self.network.functions()[name].source
        people = kinetics.people(state)
        own = {c: people[c] for c in self.roles.infected}
        flux = kinetics.function(name, people)
        slopes = _from_above(jax.jacfwd(lambda x: kinetics.function(name, people | x)), own, state)
        self.linear &= jnp.all(jnp.array([jnp.all(jnp.isfinite(each)) for each in slopes.values()]))
        if source in own:
            diagonal = jnp.diagonal(slopes[source])
            self._rates[name] = jnp.where(own[source] > _NOBODY, divide(flux, own[source]), diagonal)
            if invading:
                rest = sum(jnp.sum(jnp.abs(each), 1) for each in slopes.values()) - jnp.abs(diagonal)
                self.linear &= jnp.all(rest <= _CROSS_SLOPE * jnp.abs(diagonal))
        if source is None:
            self._add_offspring(name, slopes)
        elif name in self.roles.infections:
            slopes = {c: jnp.where(slopes[c] < 0, 0, slopes[c]) for c in self.roles.infectious if c != source}
            tangent = sum(product(each, own[c]) for c, each in slopes.items())
            chord = jnp.where(tangent > _NOBODY, divide(flux, tangent), 1)
            self.gains[name] = {(c, PEOPLE): each * chord.reshape(-1, 1) for c, each in slopes.items()}

    def _add_offspring(self, name: str, slopes: dict[str, Array]) -> None:
        target = self.network.target(name)
        if not self.kinetics.sojourns[target].totals:
            # Migration may be written as one net flow, whose negative diagonal is a way out.
            out = jnp.maximum(-jnp.diagonal(slopes[target]), 0)
            slopes[target] += jnp.diag(out)
            self._leaving[target] += out
        self.offspring[name] = {(c, PEOPLE): jnp.where(each < 0, 0, each) for c, each in slopes.items()}

    def sums(self, discount: Array | float = 0.0) -> dict[str, dict[Role, Array]]:
        return {
            c: self.kinetics.integrals(c, own, discount + self._leaving[c]) for c, own in self.exits.items()
        }

    def lifetime(self, discount: Array | None = None) -> Lifetime:
        """For one person who enters a compartment (columns), the time integral of each part of the state."""
        sums = self.sums(0.0 if discount is None else discount)
        # Those who are infected again are new cases.
        onward = {
            c: {name: way for name, way in own.items() if name not in self.roles.infections}
            for c, own in self.exits.items()
        }
        visits = self.kinetics.visits(onward, sums)
        found = {entry: {} for entry in self.roles.infected}
        for entry, spans in found.items():
            for c, role in self.kinetics.keys(self.roles.infected):
                often = visits(entry, c)
                if often is not None:
                    spans[c, role] = capped(then(sums[c][role].T, often))
        return found

    def matrix(
        self, discount: Array | None = None, lifetime: Lifetime | None = None
    ) -> Float[Array, "case case"]:
        """The next-generation matrix, with infections at time t counted `exp(−discount · t)` times.

        `lifetime` is that at this discount, if it is at hand.
        """
        lifetime = self.lifetime(discount) if lifetime is None else lifetime
        columns = self.network.columns

        def block(gains: dict[str, Gains], targets: tuple[str, ...], entries: tuple[str, ...]) -> Array:
            parts = {(a, b): jnp.zeros((columns(a), columns(b))) for a in targets for b in entries}
            for name, own in gains.items():
                delay = self.network.delays().get(name)
                late = 1
                if discount is not None and delay is not None:
                    late = jnp.exp(jnp.minimum(-discount * delay, _MOST_EXPONENT))
                for key, gain in own.items():
                    for entry in (each for each in entries if key in lifetime[each]):
                        arriving = self.kinetics.arriving(name, gain * late)
                        parts[self.network.target(name), entry] += product(arriving, lifetime[entry][key])
            return capped(jnp.block([[parts[a, b] for b in entries] for a in targets]))

        entries = self.roles.entries
        direct = block(self.gains, entries, entries)
        if not self.offspring:
            return direct
        relays = tuple(dict.fromkeys(self.network.target(name) for name in self.offspring))
        again = block(self.offspring, relays, relays)
        given = jnp.concatenate([block(self.offspring, relays, entries), jnp.ones((len(again), 1))], 1)
        added = jnp.linalg.solve(jnp.eye(len(again)) - again, given)
        # The series of offspring converges exactly if this solution is positive.
        added = jnp.where(jnp.all(added[:, -1] > 0), capped(added[:, :-1]), endless())
        return capped(direct + product(block(self.gains, entries, relays), added))
