"""Point masses: people of one age, from the start or from a pulse, carried by the method of characteristics.

On the grid they would be a spike, on which it converges slowly. Their survival is known in closed
form, so what they do in a time step is a known function of time. It enters the step as the quadratic
with the same moments: whoever leaves in a step is counted exactly, however steep the hazard.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Legendre

from ..arrays import divide, float_type, gauss
from ..models.flows.base import PEOPLE, Role
from ..models.network import Network
from ..profiles.base import AbstractProfile
from ..profiles.rates import ResolvedRate, constant_part, integral, rate_shape
from .schedule import Steps

# Beside the parts of a `Role`: a profile or a rate per person who is left, and not per person at the start.
PER_SURVIVOR = "per_survivor"
_LEAST_ELAPSED = 1e-12  # a hazard may be infinite at age 0

_NODES, _WEIGHTS = gauss(5)
_LEGENDRE = [Legendre.basis(k, domain=[0, 1]) for k in range(3)]
# Row s is the polynomial whose integral against a function is that quadratic's value at stage s.
_KERNELS = [Legendre([(2 * k + 1) * p(at) for k, p in enumerate(_LEGENDRE)], [0, 1]) for at in (0, 0.5, 1)]
_FROM_VALUES = np.array([kernel(_NODES) * _WEIGHTS for kernel in _KERNELS])
_FROM_INTEGRAL = np.array([[*(-kernel.deriv()(_NODES) * _WEIGHTS), kernel(1)] for kernel in _KERNELS])


def shortest_share() -> float:
    """The share of a run over which differences of a cumulative hazard still give its rate."""
    return float(np.finfo(float_type()).eps) ** 0.6


def exact_exits(network: Network, compartment: str) -> dict[str, ResolvedRate]:
    """The exits that are in closed form. Where people move, those that differ between groups are stepped."""
    moved = bool(network.movements(compartment))
    return {name: r for name, r in network.exits(compartment).items() if not (moved and rate_shape(r))}


def _stepped_exits(network: Network, compartment: str) -> dict[str, ResolvedRate]:
    """The other exits whose rate is given, but for those of time alone; each without its factor of time."""
    profiles = network.age_profiles(compartment)
    rates = network.exits(compartment) | {name: p for (name, part), p in profiles.items() if part == "rate"}
    return {name: rate for name, rate in rates.items() if name not in exact_exits(network, compartment)}


def _stages(matrix: np.ndarray, values: Array) -> Array:
    return jnp.sum(matrix[:, :, None, None] * values[:, None], 2)


def _sampled_spans(steps: Steps) -> tuple[Array, Array, Array]:
    """The start and the length of the time over which each step takes its rates, and the least length.

    An empty step still needs rates, for the derivative in its length: those just before it, and if
    its segment is long enough, within that.
    """
    starts, lengths, lower, upper, (first, last) = steps
    ends = starts - first + lengths
    least = shortest_share() * (last - first)
    spans = jnp.maximum(lengths, least)
    earliest = jnp.minimum(lower - first, upper - first - least)
    begins = jnp.where((lengths < least) & (ends - spans < earliest), earliest, ends - spans)
    return begins.ravel(), spans.ravel(), jnp.asarray(least)


def _hazard_since_first(rate: ResolvedRate, at: Float[Array, "step node point_mass 1"]) -> Array:
    if isinstance(rate, AbstractProfile):
        total = rate.integrate_along(at.reshape(-1, at.shape[2], 1)).reshape(*at.shape[:3], -1)
    else:
        total = constant_part(rate) * at
    return total - total[0, 0]


def _rate_at(rate: ResolvedRate, ages: Array) -> Array:
    return rate.evaluate(ages) if isinstance(rate, AbstractProfile) else constant_part(rate)


def over_steps(
    network: Network,
    compartment: str,
    ages: Float[Array, " point_mass"],
    steps: Steps,
    before: Float[Array, "point_mass group"] | None = None,
) -> tuple[dict[Role, Float[Array, "step 3 point_mass group"]], Float[Array, "point_mass group"]]:
    """Per person at the start: who is left, their weight under each profile, and each flow out of them.

    Who is left has the key `PEOPLE`. Those whom a pulse is yet to bring have a negative age at the start.
    If `steps` begin after the run does, `before` is the cumulative hazard up to the first of them. The
    second result is that up to the last.
    """
    begins, spans, least = _sampled_spans(steps)
    since = begins[:, None] + spans[:, None] * np.concatenate([[0], _NODES, [1]])
    at = ages[:, None] + jnp.maximum(since, 0)[..., None, None]
    if network.pulses():
        at = jnp.where(at > 0, at, 0)
    spans = spans[:, None, None, None]

    rates = exact_exits(network, compartment)
    totals = {name: _hazard_since_first(rate, at) for name, rate in rates.items()}
    hazard = sum(totals.values(), jnp.zeros_like(at) if before is None else jnp.zeros_like(at) + before)
    alive = jnp.exp(-hazard[:, 1:-1])
    inner = jnp.maximum(at[:, 1:-1], least / 100)

    tables = {PEOPLE: _stages(_FROM_VALUES, alive)}
    for (name, part), profile in network.age_profiles(compartment).items():
        if part == "rate":
            continue
        values = profile.evaluate(inner)
        tables[name, part] = _stages(_FROM_VALUES, alive * values)
        if part == "susceptibility":
            tables[name, PER_SURVIVOR] = _stages(_FROM_VALUES, values)

    for name, rate in _stepped_exits(network, compartment).items():
        total = _hazard_since_first(rate, at)
        tables[name, PER_SURVIVOR] = _stages(_FROM_INTEGRAL, total[:, 1:] - total[:, :1]) / spans
        tables[name, "rate"] = tables[PEOPLE] * tables[name, PER_SURVIVOR]

    # All exits together are exact, by parts. What quadrature misses of that goes to the hazards of age.
    gone = -jnp.exp(-hazard[:, :1]) * jnp.expm1(-jnp.maximum(hazard[:, 1:] - hazard[:, :1], -1))
    missing = _stages(_FROM_INTEGRAL, gone) / spans
    aged = [name for name, rate in rates.items() if isinstance(rate, AbstractProfile)] or list(rates)
    for name, rate in rates.items():
        if aged != [name]:
            tables[name, "rate"] = _stages(_FROM_VALUES, alive * _rate_at(rate, inner))
            missing = missing - tables[name, "rate"]
    rises = {name: totals[name][:, -1:] - totals[name][:, :1] for name in aged}
    for name in aged:
        share = divide(rises[name], sum(rises.values())) if len(aged) > 1 else 1
        tables[name, "rate"] = tables.get((name, "rate"), 0) + share * missing
    return tables, hazard[-1, 0]


def at_instant(
    network: Network, compartment: str, ages: Float[Array, " point_mass"], elapsed: Array
) -> dict[Role, Float[Array, "point_mass group"]]:
    """What `over_steps` gives, at one time."""
    first = ages[:, None]
    now = ages[:, None] + jnp.maximum(elapsed, _LEAST_ELAPSED)
    values = {role: profile.evaluate(now) for role, profile in network.age_profiles(compartment).items()}
    for name, rate in network.exits(compartment).items():
        values.setdefault((name, "rate"), constant_part(rate))
    exits = exact_exits(network, compartment)
    hazard = sum((integral(rate, now) - integral(rate, first) for rate in exits.values()), 0 * now)
    table = {
        (name, PER_SURVIVOR): value * jnp.ones_like(now)
        for (name, part), value in values.items()
        if part != "infectivity" and name not in exits
    }
    for role, value in [*values.items(), (PEOPLE, 1)]:
        table[role] = jnp.exp(-hazard) * value
    return table
