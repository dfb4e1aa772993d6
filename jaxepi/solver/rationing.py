"""What a step can take from a compartment without emptying it past zero.

A stepped rate that is large for the step would overshoot. Both limits here change nothing while a step takes
a small part of those who are there, and so vanish as the steps shorten.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import divide
from ..models.flows.base import Flux
from ..models.network import Network

_MOST_IN_STEP = 1.5  # a rate times the step; the method is stable up to 2.78


def damping(in_step: Array) -> Array:
    """The factor on a rate that would take `in_step` times the people there; nearly 1 up to a half."""
    x = in_step / _MOST_IN_STEP
    scale = jax.lax.stop_gradient(jnp.maximum(abs(x), 1))  # so that the power does not overflow
    return 1 / (scale * jnp.sqrt(jnp.sqrt(jnp.sqrt(scale**-8 + (x / scale) ** 8))))


def rationed_sources(network: Network) -> dict[str, list[str]]:
    """The transfers out of each compartment. One that another fills comes after it, unless in a cycle."""
    left: dict[str, list[str]] = {}
    for name, flow in network.transfers().items():
        left.setdefault(flow.source, []).append(name)
    ordered = {}
    while left:
        filled = {network.flows[name].destination for names in left.values() for name in names}
        source = next((each for each in left if each not in filled), next(iter(left)))
        ordered[source] = left.pop(source)
    return ordered


def ration(
    wanted: Mapping[str, Float[Array, " group"]],
    there: Array,
    held: Array,
    net: Array,
    step: Array,
    *,
    mending: bool,
) -> dict[str, Flux]:
    """The transfers out of one compartment. At most, they leave it empty at the end of the step.

    Their rate per person is at most one over the step; the rest of their people are newcomers.

    Args:
        there, held: its people now, and at the start of the step.
        net: the people per unit of time whom all other flows add to it.
        mending: it can fall below zero only by the error of a step, which the transfers then give back.
    """
    demand = sum(wanted.values(), jnp.zeros(()))
    most = jnp.maximum(held / step + net, -demand if mending else 0)
    share = jnp.where(demand > most, divide(most, demand), 1)
    crowd = jnp.where(there > demand * step, there, demand * step)
    return {name: Flux(doses * share, divide(doses, crowd)) for name, doses in wanted.items()}
