"""Pulses, as jumps of the state between two segments."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..arrays import divide
from ..models.flows.campaign import Pulse
from ..models.network import Network
from .blocks import from_group_axis, to_group_axis
from .schedule import Schedule, time_margin
from .system import System, shortfall_key

Due = dict[str, Bool[Array, "*segment pulse"]]  # by flow, which of its times are at a segment's start


class Jump(NamedTuple):
    state: Float[Array, "*space group state"]
    counts: Float[Array, "*space group counter"]
    shares: dict[str, Float[Array, " group"]]  # that each flow took of its source


def due(network: Network, schedule: Schedule) -> Due:
    boundaries = schedule.boundaries
    found = {}
    for name, flow in network.pulses().items():
        times = flow.times + time_margin(boundaries)
        found[name] = (boundaries[:-1, None] <= times) & (times < boundaries[1:, None])
    return found


def first_of(now: Bool[Array, "... pulse"]) -> Bool[Array, "... pulse"]:
    """Times of one flow that coincide act as one, under the first of them."""
    return now & (jnp.cumsum(now, -1) == 1)


def jump(system: System, now: Due, state: Array) -> Jump:
    """All pulses that are due, in the order of the flows."""
    network = system.network
    counts = {name: jnp.zeros(state.shape[:-1]) for _, name in system.counts}
    shares = {}
    for name, flow in network.pulses().items():
        groups = network.columns(network.home(name))
        amounts = jnp.where(now[name][:, None], flow.amount, 0) * jnp.ones(groups)
        if flow.source is None:
            moved = system.space.uniform(_on_group_axis(system, jnp.sum(amounts, 0)))
        else:
            there = system.summed(state)[..., list(network.labels).index(flow.source)]
            if flow.share is None:
                wanted = jnp.sum(amounts, 0)
                present = jnp.maximum(from_group_axis(there, groups, -1), 0)
                taken = jnp.where(wanted <= present, wanted, present)
                counts[shortfall_key(name)] = _on_group_axis(system, wanted - taken)
                shares[name] = divide(taken, present)
            else:
                shares[name] = 1 - jnp.prod(1 - amounts, 0)
            share = shares[name] if groups == 1 else _on_group_axis(system, shares[name])
            moved = share * there
            state = state - state * share[:, None] * system.unknowns_of([flow.source])
        if flow.target is not None:
            state = state + moved[..., None] * _entry(system, name, flow, now[name])
        counts[name] = moved
    return Jump(state, jnp.stack(list(counts.values()), -1), shares)


def _on_group_axis(system: System, values: Float[Array, " group"]) -> Array:
    return to_group_axis(values[:, None], system.network.most_groups)[:, 0]


def _entry(system: System, name: str, flow: Pulse, now: Bool[Array, " pulse"]) -> Float[Array, " state"]:
    """Where one person goes. In a compartment with an age, each time has a point mass, after the start's."""
    target = str(flow.target)
    entry = np.zeros(sum(system.states.values()))
    if target not in system.point_masses:
        entry[system.where["people", target]] = system.grids[target].entry if target in system.grids else 1
        return jnp.asarray(entry)
    entry[system.where["point_mass", target]] = 1
    sizes = {other: each.at.size for other, each in system.network.pulses().items() if each.target == target}
    first = system.where["weight", target].stop - sum(list(sizes.values())[list(sizes).index(name) :])
    return jnp.asarray(entry).at[first : first + len(now)].set(first_of(now).astype(float))
