"""Who is still in a compartment, and in which group, of those who were there some time before.

With movement that is a matrix, `dP/da = P (M − diag σ)`. Over each interval of a mesh it is the exponential
of the exact integrals, which errs only where `M` and `σ` change and do not commute: the first term of the
expansion of Magnus (1954), "On the exponential solution of differential equations for a linear operator".
Richardson extrapolation makes that of fourth order.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...arrays import divide, extremes
from ...models.flows.movement import generator
from ...models.network import Network
from ...profiles.rates import constant_part
from ..expm import expm1_twice, product
from .curve import Curve

_INTERVALS = 256  # of the rule that integrates a profile of age times a rate of time
_SHARES = np.linspace(0, 1, 33) ** 1.5  # of a sojourn: the mesh for a matrix, closest where people are young
_FEW_GROUPS = 4  # up to which many small products are quicker written as sums
_SPENT = 60  # a hazard within one interval, after which nobody is left


def _product(left: Array, right: Array) -> Array:
    if left.shape[-1] > _FEW_GROUPS:
        return product(left, right)
    first, *others = (left[..., :, k, None] * right[..., k, None, :] for k in range(left.shape[-1]))
    return sum(others, first)


def _mesh_back(sojourn: Float[Array, "age 1"], marks: list[Array]) -> Float[Array, "point age 1"]:
    """Falling times before the present, from `sojourn` to 0. Every second is a midpoint, and not a mark."""
    ends = [(1 - _SHARES[:, None, None]) * sojourn]
    ends += [jnp.clip(each, 0, sojourn) for each in marks]
    back = -jnp.sort(-jnp.concatenate(ends), axis=0)
    halved = jnp.stack([back[:-1], (back[:-1] + back[1:]) / 2], 1)
    return jnp.concatenate([jax.lax.collapse(halved, 0, 2), back[-1:]])


def across(
    moves: Float[Array, "2 ... origin destination"], hazards: Float[Array, "2 ... group"]
) -> Float[Array, "... origin destination"]:
    """The matrix of survival over an interval, from the integrals of the rates over its two halves."""
    identity = np.eye(moves.shape[-1])
    first, second = generator(moves) - identity * jnp.minimum(hazards, _SPENT)[..., None]
    three = jnp.stack([first, second, first + second])
    _, norm = extremes(jnp.sum(abs(three), -1))
    first, second, both = expm1_twice(three, norm, reversible=True, product=_product)[1] + identity
    return (4 * _product(first, second) - both) / 3


def _along(moves: Array, hazards: Array, kept: Float[Array, "pair age group"] | None) -> Array:
    """The product of `across` over a `_mesh_back`. `kept` is the share that pulses leave before each pair."""

    def onward(so_far: Array, pair: tuple[Array, Array, Array | None]) -> tuple[Array, None]:
        moves, hazards, left = pair
        return _product(so_far if left is None else so_far * left[:, None], across(moves, hazards)), None

    start = jnp.broadcast_to(np.eye(moves.shape[-1]), moves.shape[1:])
    moves, hazards = (each.reshape(-1, 2, *each.shape[1:]) for each in (moves, hazards))
    return jax.lax.scan(jax.checkpoint(onward), start, (moves, hazards, kept))[0]


class Pulsed(NamedTuple):
    """What one flow did at each of its times. Those outside the run moved nobody."""

    times: Float[Array, " pulse"]
    people: Float[Array, "pulse *space group"]
    shares: Float[Array, "pulse group"] | None  # of its source


class Departures(eqx.Module):
    """The ways of leaving a compartment or a group that were known only once a run was solved."""

    intensities: dict[tuple[str, str], Curve]  # per person, by flow and source; none in a spatial model
    movements: dict[str, Curve]  # those that vary in time
    pulses: dict[str, Pulsed]
    margin: Array  # times that differ by less are one

    def survival(
        self, network: Network, name: str, time: Array, ages: Array, sojourn: Array, born: str = ""
    ) -> Float[Array, "age group"]:
        """The share still there, at `ages` and `time`, of those who were there `sojourn` earlier.

        `born` names the pulse that brought them then, if one did.
        """
        hazard = network.cumulative_hazard(name, ages) - network.cumulative_hazard(name, ages - sojourn)
        hazard = jnp.broadcast_to(hazard, (len(ages), network.columns(name)))
        aged = any(role[0] == flow for role in network.age_profiles(name) for flow in self._leaving(name))
        back = sojourn * np.linspace(1, 0, _INTERVALS + 1 if aged else 2)[:, None, None]
        hazard = sum((jnp.sum(each, 0) for each in self._stepped(network, name, time, ages, back)), hazard)
        kept = self._kept(network, name, time - jnp.stack([sojourn, 0 * sojourn]), born)
        return jnp.exp(-hazard) * (1 if kept is None else kept[0])

    def matrix(
        self, network: Network, name: str, time: Array, ages: Array, sojourn: Array, born: str = ""
    ) -> Float[Array, "age origin destination"]:
        """`survival` where people move, for ages that all groups share."""
        profiles = network.age_profiles(name).values()
        marks = [ages - each.reshape(-1, 1, 1) for profile in profiles for each in profile.break_points()]
        marks += [time - each.times[:, None, None] for each in self._pulses_from(network, name).values()]
        back = _mesh_back(sojourn, marks)
        groups = network.columns(name)
        hazards = jnp.diff(network.cumulative_hazard(name, jnp.maximum(ages - back, 0)), axis=0)
        hazards = sum(self._stepped(network, name, time, ages, back), hazards * jnp.ones(groups))
        moves = jnp.zeros(())
        for flow, movement in network.movements(name).items():
            if flow in self.movements:
                moves = moves + jnp.diff(jax.vmap(self.movements[flow].integral)(time - back), axis=0)
            else:
                moves = moves - jnp.diff(back, axis=0)[..., None] * movement.between(constant_part, groups)
        return _along(moves, hazards, self._kept(network, name, time - back[::2], born))

    def _leaving(self, name: str) -> list[str]:
        return [flow for flow, source in self.intensities if source == name]

    def _stepped(self, network: Network, name: str, time: Array, ages: Array, back: Array) -> list[Array]:
        """The hazard of each stepped flow between consecutive times, which lie `back` before `time`."""
        found = []
        for flow in self._leaving(name):
            parts = jnp.diff(jax.vmap(self.intensities[flow, name].integral)(time - back), axis=0)
            profile = network.age_profiles(name).get(network.flows[flow].leaving_role(flow))
            if profile is not None:
                rises = jnp.diff(profile.integrate_along(jnp.maximum(ages - back, 0)), axis=0)
                parts = parts * divide(rises, -jnp.diff(back, axis=0))
            found.append(parts)
        return found

    def _pulses_from(self, network: Network, name: str) -> dict[str, Pulsed]:
        return {flow: self.pulses[flow] for flow, each in network.pulses().items() if each.source == name}

    def _kept(self, network: Network, name: str, times: Array, born: str) -> Array | None:
        """The share that pulses leave, from each of the rising `times` to just before the next."""
        order = list(network.flows)
        kept = None
        for flow, (at, _, shares) in self._pulses_from(network, name).items():
            assert shares is not None
            at = at[:, None, None, None]
            within = (times[:-1] - self.margin <= at) & (at < times[1:] - self.margin)
            if born and order.index(flow) < order.index(born):
                within &= at > times[0] + self.margin
            own = jnp.prod(jnp.where(within, 1 - shares[:, None, None], 1), 0)
            kept = own if kept is None else kept * own
        return kept
