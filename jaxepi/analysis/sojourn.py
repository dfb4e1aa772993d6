"""Integrals over a sojourn in one compartment, straight from the profiles' cumulatives.

Within a cell every profile is taken as constant at its exact mean. That is exact for constants and steps,
keeps the chances of leaving summing to 1, and misses no narrow or singular hazard. Its error is even in
the width, so Romberg quadrature on cells, pairs and fours makes it of sixth order; see Romberg (1955),
"Vereinfachte numerische Integration".

A sojourn, or any other sum, is *endless* if it diverges. A huge finite number stands for it.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import divide, float_type
from ..models.flows.base import PEOPLE, Role
from ..models.network import Network
from ..profiles.base import AbstractByQuadrature, AbstractProfile
from ..profiles.rates import integral

Values = TypeVar("Values", np.ndarray, Array)

STRIDES = (1, 2, 4)  # cells, pairs and fours
ROMBERG_WEIGHTS = np.array([64, -20, 1]) / 45  # on the sums with each stride
_SERIES_BELOW = 1e-3  # where four terms of a series suffice, and the derivative of a quotient cancels
NO_SURVIVORS = 1e-25  # a share above that at which `Partial` stops its survival
_SPENT_HAZARD = 200  # a cumulative hazard after which nobody is left
_HEAVY_TAIL = 1e3  # the oldest age times its hazard, below which the hazard is taken to fall to 0
_FALL_SHARE = 1e-4  # by which the error of its quadrature may make a cumulative fall
_FALL_AMOUNT = 1e-6
_LAST_WIDTH = 0.02  # of the last panel of a mesh that was stopped, as a share of its age


def endless() -> float:
    """The stand-in for an infinite sojourn. Unlike infinity, it leaves a product with zero at zero."""
    return 1e60 if float_type() == np.float64 else 1e18


def is_endless(value: Values) -> Values:
    """Whether it is `endless`, even after a product with a small rate."""
    return value > (1e30 if float_type() == np.float64 else 1e10)


def capped(value: Array) -> Array:
    """`value` kept so far from overflow that it can be multiplied again."""
    return jnp.minimum(value, 1e4 * endless())


def _panels() -> np.ndarray:
    """Ages in nearly constant ratio, closest over the decades that any unit of time makes likely."""
    # All of these are logarithms of ages, or their differences.
    youngest = -25.0
    oldest = 35 if float_type() == np.float64 else 20
    likeliest = 2
    likely_range = 9
    narrowest = 0.08
    widest = 0.5
    logs = [youngest]
    while logs[-1] < oldest:
        width = narrowest * (1 + ((logs[-1] - likeliest) / likely_range) ** 4)
        logs.append(logs[-1] + min(width, widest))
    return np.append(0, np.exp(logs))


def _mesh(profiles: list[AbstractProfile], cells: int) -> Float[Array, " age"]:
    """Rising ages from 0, with equal `cells` in each panel and a panel's edge on every break."""
    edges = _panels()
    breaks = [each.ravel() for profile in profiles for each in profile.break_points() if each.size]
    if breaks:
        edges = jnp.sort(jnp.concatenate([edges, jnp.clip(jnp.concatenate(breaks), 0, edges[-2])]))
    xp = jnp if breaks else np
    inner = edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * np.arange(cells) / cells
    return jnp.asarray(xp.append(inner, edges[-1]))


def _mean_decay(x: Array) -> Array:
    """`(1 − exp(−x)) / x` for `x ≥ 0`."""
    small = x < _SERIES_BELOW
    near = jnp.where(small, x, 0)
    far = jnp.where(small, 1, x)
    return jnp.where(small, 1 - near / 2 * (1 - near / 3 * (1 - near / 4)), -jnp.expm1(-far) / far)


class Sojourn(NamedTuple):
    """The profiles of a compartment on a mesh. Without profiles there is no mesh."""

    totals: dict[Role, Float[Array, "age group"]]  # cumulatives; that of PEOPLE is the age

    @jax.jit  # so that it is traced once for all analyses
    def integrals(self, constant: Array, weights: Mapping[Role, Array]) -> dict[Role, Float[Array, " group"]]:
        """The integral of each profile times the share still there, which is `endless` if it diverges.

        People leave at `constant` plus the profiles in `weights`, each times its weight.
        """
        if not self.totals:
            return {PEOPLE: _tail(constant)}
        cells = len(self.totals[PEOPLE]) - 1
        rises = {role: rises_of(total) for role, total in self.totals.items()}
        exponent = constant * self.totals[PEOPLE] + sum(w * self.totals[r] for r, w in weights.items())
        fall = constant * rises[PEOPLE] + sum(w * rises[r] for r, w in weights.items())
        first = jnp.concatenate([exponent[:-1:step] for step in STRIDES])
        falling = fall >= 0
        cap = np.log(endless())
        peak = jnp.where(falling, -first, -first - fall)
        mean = jnp.exp(jnp.minimum(peak, cap / 2)) * _mean_decay(jnp.where(falling, fall, -fall))
        rule = np.repeat(ROMBERG_WEIGHTS, [cells // step for step in STRIDES])[:, None]
        # Past the mesh the profiles keep their last means.
        width = rises[PEOPLE][cells - 1]
        left = jnp.exp(jnp.minimum(-exponent[-1], cap / 2))
        beyond = jnp.where(left > NO_SURVIVORS, left, 0) * _tail(divide(fall[cells - 1], width))
        found = {}
        for role, rise in rises.items():
            value = jnp.sum(rule * rise * mean, 0) + divide(rise[cells - 1], width) * beyond
            found[role] = jnp.where(jnp.any((peak > cap / 2) & (rise > 0), 0), endless(), capped(value))
        return found

    def ahead(self, constant: Array, weights: Mapping[Role, Array]) -> dict[Role, Float[Array, "age group"]]:
        """`integrals` over the rest of the sojourn, for a person of each age of the mesh. Of second order."""
        cells = len(self.totals[PEOPLE]) - 1
        rises = {role: rises_of(total)[:cells] for role, total in self.totals.items()}
        fall = jnp.maximum(constant * rises[PEOPLE] + sum(w * rises[r] for r, w in weights.items()), 0)
        stacked = jnp.stack([jnp.broadcast_to(rise, fall.shape) for rise in rises.values()], 1)
        last = stacked[-1] / rises[PEOPLE][-1] * _tail(fall[-1] / rises[PEOPLE][-1])

        def earlier(later: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
            return cell[0] * _mean_decay(cell[1]) + jnp.exp(-cell[1]) * later, later

        first, rest = jax.lax.scan(earlier, last, (stacked, fall), reverse=True)
        return dict(zip(rises, jnp.moveaxis(jnp.concatenate([first[None], rest]), 1, 0), strict=True))

    def final_rate(self, constant: Array, weights: Mapping[Role, Array]) -> Float[Array, " group"]:
        """The rate at which the very oldest leave; `constant` under a heavy tail."""
        last = {role: total[-1] - total[-2] for role, total in self.totals.items()}
        rate = sum(w * last[r] / last[PEOPLE] for r, w in weights.items())
        return constant + jnp.where(rate > _HEAVY_TAIL / _panels()[-1], rate, 0)

    def admissible(self) -> Array:
        """Whether no profile is negative or undefined at an age that matters."""
        good = [
            jnp.all(jnp.diff(total, axis=0) >= -_FALL_SHARE * jnp.abs(total[1:]) - _FALL_AMOUNT)
            for total in self.totals.values()
        ]
        return jnp.all(jnp.array(good, bool))


def _tail(rate: Array) -> Array:
    leaves = rate > 1 / endless()
    return jnp.where(leaves, 1 / jnp.where(leaves, rate, 1), endless())


def rises_of(total: Array) -> Array:
    """The rise of a cumulative over each cell, pair and four; none where it is only rounding."""
    low = jnp.concatenate([total[:-1:step] for step in STRIDES])
    rise = jnp.concatenate([total[step::step] for step in STRIDES]) - low
    noise = jnp.abs(rise) < 4 * jnp.finfo(rise.dtype).eps * low
    return rise - jax.lax.stop_gradient(jnp.where(noise, rise, 0))


def sojourn_in(network: Network, compartment: str, cells: int = 4) -> Sojourn:
    """The sojourn in a compartment, with a multiple of four `cells` to a panel."""
    profiles = network.age_profiles(compartment)
    if not profiles:
        return Sojourn({})
    ages = _mesh(list(profiles.values()), cells)
    nodes = jax.tree.leaves(profiles, lambda node: isinstance(node, AbstractByQuadrature))
    if any(isinstance(node, AbstractByQuadrature) for node in nodes):
        ages = _within_reach(ages, network, compartment, cells)
    return Sojourn({PEOPLE: ages[:, None]} | _cumulatives(profiles, ages))


def _cumulatives(profiles: Mapping[Role, AbstractProfile], ages: Array) -> dict[Role, Array]:
    return {role: profile.integrate_along(ages[:, None]) for role, profile in profiles.items()}


def _within_reach(ages: Array, network: Network, compartment: str, cells: int) -> Array:
    """`ages`, stopped where nobody is left or a user's function overflows, as few are written for 1e15."""
    profiles, probes = jax.lax.stop_gradient((network.age_profiles(compartment), ages))
    totals = _cumulatives(profiles, probes)
    hazard = jnp.zeros((len(ages), 1))
    for name, rate in jax.lax.stop_gradient(network.exits(compartment)).items():
        hazard += totals[name, "rate"] if (name, "rate") in totals else integral(rate, probes[:, None])
    good = (jnp.min(hazard, 1) < _SPENT_HAZARD) & (probes < probes[-1 - cells])
    for total in totals.values():
        good &= jnp.all(total < endless(), 1)
    good_cells = jnp.sum(jnp.cumsum(~good) == 0) - 1
    good_panels = jnp.maximum(good_cells // cells, 2)
    last = probes[(good_panels - 1) * cells]
    # The last panel keeps a width, since it gives the means that hold from there on.
    into_last_panel = np.maximum((np.arange(len(ages)) + 1 - len(ages)) / cells + 1, 0)
    end = last * (1 + _LAST_WIDTH * into_last_panel)
    return jnp.where(probes < last, ages, end)
