"""The people of a run at one time, as masses at ages: a quadrature rule for any function of age."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import gauss
from ..models.network import Network
from ..solver.past.characteristics import Past

# The most stretches of the past that are told apart. A density is far dearer where susceptibility reads age.
_STRETCHES = 600
_DEAR_STRETCHES = 60
_DEFAULT_CUTS = 2.0 ** np.arange(-8, 0, 0.25)  # as shares of the oldest age; geometric, for the young
_ORDER = 3  # of the Gauss rule on each piece


class AgeQuadrature(NamedTuple):
    """The nodes of the density come first, and then the point masses, which have no width."""

    ages: Float[Array, " age"]
    widths: Float[Array, " age"]
    masses: Float[Array, "age *space group"]


def age_quadrature(past: Past, name: str, time: Array, cuts: Array | None = None) -> AgeQuadrature:
    """`cuts` are more ages at which to end a piece of the rule. They may reach past the oldest person."""
    dear = any(role == "susceptibility" for _, role in Network(past.model).age_profiles(name))
    starts = past.entries[name].starts
    stride = math.ceil(len(starts) / (_DEAR_STRETCHES if dear else _STRETCHES))
    began = past.beginning()
    edges = eqx.tree_at(lambda p: p.entries[name].starts, past, starts[::stride]).pieces(began, name, time)
    more = edges[-1] * _DEFAULT_CUTS.copy() if cuts is None else cuts
    edges = jnp.sort(jnp.concatenate([edges, more]))
    nodes, weights = gauss(_ORDER)
    spans = jnp.diff(edges)[:, None]
    # An empty piece may sit on a singularity.
    ages = jnp.where(spans > 0, edges[:-1, None] + spans * nodes, 1).ravel()
    widths = (spans * weights).ravel()
    density = past.density(began, name, time, ages[:, None])
    masses = density * widths.reshape(-1, *[1] * (density.ndim - 1))
    point_ages, point_masses = past.point_masses(began, name, time)
    return AgeQuadrature(
        ages=jnp.concatenate([ages, point_ages]),
        widths=jnp.concatenate([widths, 0 * point_ages]),
        masses=jnp.concatenate([masses, point_masses]),
    )
