"""Sojourns in which people move between groups, so that each integral is a matrix (entered, present).

A quantity of a compartment without movement is a vector, which stands for a diagonal matrix.

The method is that of `sojourn.py`, with a matrix for each cell. Cells span thirty decades, so their
exponentials are polynomials in one resolvent, which is right at both extremes: Nørsett (1978), "Restricted
Padé approximations to the exponential function". Inverses are taken without a subtraction, so that a group
that nobody leaves is `endless` and not noise: Grassmann, Taksar and Heyman (1985), "Regenerative analysis and
steady state distributions for Markov chains".
"""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import divide
from ..models.flows.base import PEOPLE, Role
from .perron import product
from .sojourn import NO_SURVIVORS, ROMBERG_WEIGHTS, STRIDES, Sojourn, capped, endless, rises_of

Passage = Float[Array, "*origin destination"]

_POLE = 0.184  # the resolvent is that of 1 − _POLE z; near the best for the whole negative axis
_POWERS = 6
_SQUARINGS = 3  # after which the error is below 3e-7 for any rate of leaving
_TAYLOR = [[math.comb(k + j, j) * _POLE**j for k in range(_POWERS)] for j in range(_POWERS)]
_EXP = np.linalg.solve(_TAYLOR, [1 / math.factorial(j) for j in range(_POWERS)])  # on its powers from 1
_MEAN = _POLE * np.cumsum(_EXP[::-1])[::-1]  # (exp(z) − 1) / z, likewise
_LEAST_PIVOT = 0.3  # below it a discount makes people multiply too fast within one cell to be finite
_CLOSED_LOOP = 2000  # roundings, within which the chance of coming back counts as 1


def then(first: Passage, second: Passage) -> Passage:
    if first.ndim == 2 and second.ndim == 2:
        return product(first, second)
    return first.reshape(-1, 1) * second if second.ndim == 2 else first * second


def either(first: Passage, second: Passage) -> Passage:
    if (first.ndim == 2) == (second.ndim == 2):
        return first + second
    matrix, diagonal = (first, second) if first.ndim == 2 else (second, first)
    return matrix + diagonal * np.eye(len(matrix))


def after(people: Float[Array, " origin"], passage: Passage) -> Float[Array, " destination"]:
    return product(people, passage) if passage.ndim == 2 else people * passage


def in_any_group(passage: Passage) -> Float[Array, " origin"]:
    return jnp.sum(passage, 1) if passage.ndim == 2 else passage


def _inverse(rates: Float[Array, "... origin destination"], leaving: Array) -> tuple[Array, Array]:
    """The time in each group by that entered, and the least pivot. The diagonal of `rates` is not read."""
    groups = rates.shape[-1]
    index = jnp.arange(groups)

    def eliminate(state: tuple[Array, Array, Array], k: Array) -> tuple[tuple[Array, Array, Array], Array]:
        rates, leaving, found = state
        onward = jnp.where(index > k, rates[..., k, :], 0)
        own = leaving[..., k] + jnp.sum(onward, -1)
        finite = own > 0.5 / endless()
        pivot = jnp.where(finite, own, 1 / endless())[..., None]
        into = jnp.where(index == k, 0, rates[..., :, k])
        leaving = leaving + into * jnp.where(finite, leaving[..., k], 0)[..., None] / pivot
        rates = capped(rates + into[..., None] * capped(onward / pivot)[..., None, :])
        row = capped(found[..., k, :] / pivot)[..., None, :]
        found = jnp.where((index == k)[:, None], row, capped(found + into[..., None] * row))
        rates = jnp.where((index == k)[:, None], capped(onward / pivot)[..., None, :], rates)
        return (rates, leaving, found), own

    start = rates, jnp.broadcast_to(leaving, rates.shape[:-1]), jnp.broadcast_to(np.eye(groups), rates.shape)
    (_, _, found), pivots = jax.lax.scan(jax.checkpoint(eliminate), start, index)
    return found, jnp.min(pivots, 0)


def _stay(rates: Float[Array, "origin destination"], leaving: Array) -> Float[Array, "origin destination"]:
    """`_inverse`, where groups that nobody leaves share an `endless` time as they share their people."""
    return _inverse(rates, leaving + 1 / endless())[0]


def repeats(loop: Float[Array, "origin destination"]) -> Float[Array, "origin destination"]:
    """How often a person is at the start of a loop, counting the first time."""
    rest = 1 - jnp.sum(loop, 1)
    return _stay(loop, jnp.where(abs(rest) > _CLOSED_LOOP * jnp.finfo(rest.dtype).eps, rest, 0))


def _cells(moves: Array, fall: Array) -> tuple[Array, Array, Array]:
    """For each cell: who is left at its end, the mean of that over it, and whether they overflow."""
    resolvent, pivot = _inverse(_POLE / 2**_SQUARINGS * moves, 1 + _POLE / 2**_SQUARINGS * fall)
    wild = pivot < _LEAST_PIVOT
    resolvent = jnp.where(wild[:, None, None], 0, resolvent)
    power = resolvent
    left = _EXP[0] * power
    mean = _MEAN[0] * power
    for on_left, on_mean in zip(_EXP[1:], _MEAN[1:], strict=True):
        power = product(power, resolvent)
        left = left + on_left * power
        mean = mean + on_mean * power
    for _ in range(_SQUARINGS):
        mean = (mean + product(mean, left)) / 2
        left = product(left, left)
    # Rounding must not add up over the many cells in which hardly anybody leaves.
    total = jnp.sum(left, -1)
    missing = jnp.where(total > 0.5, 1 - jnp.sum(mean * fall[:, None], -1) - total, 0)
    return left + missing[..., None] * np.eye(moves.shape[-1]), mean, wild


def mixed_integrals(
    sojourn: Sojourn,
    moves: Float[Array, "origin destination"],
    constant: Array,
    weights: Mapping[Role, Array],
) -> dict[Role, Float[Array, "origin destination"]]:
    """`Sojourn.integrals`, where people also change their group at the rates `moves`."""
    if not sojourn.totals:
        return {PEOPLE: _stay(moves, constant)}
    cells = len(sojourn.totals[PEOPLE]) - 1
    rises = {role: rises_of(total) for role, total in sojourn.totals.items()}
    fall = constant * rises[PEOPLE] + sum(w * rises[r] for r, w in weights.items())
    left, mean, wild = _cells(rises[PEOPLE][..., None] * moves, fall)
    counts = [cells // step for step in STRIDES]
    firsts = np.isin(np.arange(len(fall)), np.cumsum([0, *counts]))
    most = endless() ** 0.5

    def onward(there: Array, cell: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        there = jnp.where(cell[1], np.eye(len(moves)), there)
        later = jnp.clip(product(there, cell[0]), -most, most)
        return later, (there, later)

    _, (there, later) = jax.lax.scan(onward, jnp.eye(len(moves)), (left, jnp.asarray(firsts)))
    size = jnp.max(abs(there), (1, 2))
    diverges = (size >= most) | (wild & (size > NO_SURVIVORS))
    within = product(there, mean) * np.repeat(ROMBERG_WEIGHTS, counts)[:, None, None]
    # Past the mesh the profiles keep their last means.
    width = rises[PEOPLE][cells - 1]
    last = later[cells - 1]
    beyond = product(jnp.where(last > NO_SURVIVORS, last, 0), _stay(moves, divide(fall[cells - 1], width)))
    found = {}
    for role, rise in rises.items():
        value = jnp.sum(within * rise[:, None], 0) + divide(rise[cells - 1], width) * beyond
        found[role] = jnp.where(jnp.any(diverges[:, None] & (rise > 0), 0), endless(), capped(value))
    return found
