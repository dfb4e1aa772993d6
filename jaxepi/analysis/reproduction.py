"""R0 and the next-generation matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import as_float, divide, is_traced
from ..compiling import quick_jit
from ..errors import InputError
from ..models.contacts import Contacts
from ..models.flows import Birth, Death, Flow, Transition
from ..models.initial import Initial
from ..models.network import Network
from ..profiles.base import AbstractProfile
from ..profiles.clock import Clock, as_dates, holds_dates
from ..profiles.rates import OverTime
from ..solver.simulate import prepare
from .perron import radius
from .stay import PEOPLE, endless, is_endless, stay_in


class _Point:
    shape = ()

    def uniform(self, value: Array) -> Array:
        return value


def _matrix(model: Any, start: Initial, at: Array) -> tuple[Array, Array]:
    network = Network(model)
    infections = network.infections()

    def now(rate: Any) -> Any:
        if rate is None or isinstance(rate, AbstractProfile):
            return jnp.ones(())
        return rate(at) if isinstance(rate, OverTime) else rate

    moves = {n: f for n, f in network.flows.items() if isinstance(f, Transition | Death)}
    sums, paths = {}, {}
    for c in network.labels:
        own = {n: f for n, f in moves.items() if c in f._sources}
        aged = {(n, "rate"): 1 for n, f in own.items() if isinstance(f.rate, AbstractProfile)}
        constant = sum(now(f.rate) for n, f in own.items() if (n, "rate") not in aged)
        sums[c] = stay_in(network, c).integrals(constant + jnp.zeros(network.columns(c)), aged)
        for n, f in own.items():
            if f._target is not None:
                chance = sums[c].get((n, "rate"), sums[c][PEOPLE]) * now(f.rate)
                paths[c, f.target] = paths.get((c, f.target), 0) + chance
    for k in network.labels:
        rest = 1 - paths.get((k, k), jnp.zeros(()))
        loops = jnp.where(rest > 64 * jnp.finfo(rest.dtype).eps, divide(1, rest), endless())
        for (a, b), first in list(paths.items()):
            for (c, d), second in list(paths.items()):
                if b == k == c and a != k != d:
                    paths[a, d] = paths.get((a, d), 0) + first * loops * second
        paths = {key: jnp.minimum(v * loops, endless()) if k in key else v for key, v in paths.items()}

    def visits(entry: str, c: str) -> Array:
        value = (paths.get((entry, c), 0) + (entry == c)) * jnp.ones(network.columns(entry))
        rows = network.columns(c)
        return value * (jnp.ones((1, 1)) if rows == 1 else jnp.eye(rows, len(value)))

    home = network.susceptible
    births = [(f.target, now(f.rate)) for f in network.flows.values() if isinstance(f, Birth)]
    population = start._population(network, _Point(), [])  # pyright: ignore
    born = sum(rate for _, rate in births) + jnp.zeros(network.columns(home))
    if population is not None:
        births.append((home, jnp.where(born > 0, 0.0, 1.0)))
    entries = {
        c: sum(jnp.sum(visits(e, c) * rate, 1) for e, rate in births) + jnp.zeros(network.columns(c))
        for c in network.labels
    }
    alike = [c for c in network.labels if network.columns(c) == network.columns(home)]
    total = sum(entries[c] * sums[c][PEOPLE] for c in alike)
    ok = jnp.any(born > 0) & ~jnp.any(is_endless(total))
    if population is not None:
        entries |= {c: entries[c] * divide(population, total) for c in alike}
        total, ok = population, jnp.array(True)
    targets = list(dict.fromkeys(f.target for f in infections.values()))
    blocks = {(a, b): jnp.zeros((network.columns(a), network.columns(b))) for a in targets for b in targets}
    for name, f in infections.items():
        exposed = entries[f.source] * sums[f.source].get((name, "susceptibility"), sums[f.source][PEOPLE])
        exposed = f.susceptible_response(exposed) if f.susceptible_response else exposed
        beta = f.transmission.transmission if isinstance(f.transmission, Contacts) else now(f.transmission)
        forcing, zero = now(network.forcing), jnp.zeros(network.columns(f.by[0]))
        slope = jax.jvp(f.infectious_response or (lambda x: x), (zero,), (zero + 1,))[1]
        if f.frequency_dependent:
            slope = divide(slope, total if len(set(network.labels.values())) == 1 else jnp.sum(total))
        forcing = forcing[:, None] if forcing.ndim == 1 else forcing
        rate = (exposed * now(f.susceptibility))[:, None] * beta * forcing * slope
        rate = rate if f.allocation is None else f.allocation.T @ rate
        rate = rate.sum(0, keepdims=True) if network.columns(f.target) == 1 else rate
        for c, weight in zip(f.by, f.infectivity, strict=True):
            each = sums[c].get((name, "infectivity"), sums[c][PEOPLE]) * now(weight)
            for entry in targets:
                blocks[f.target, entry] += (rate * each) @ visits(entry, c)
    return jnp.block([[blocks[a, b] for b in targets] for a in targets]), ok & network.valid


@quick_jit
def _both(model: Any, start: Initial, at: Array) -> tuple[Array, Array, Array]:
    matrix, ok = _matrix(model, start, at)
    value, matrix = (jnp.where(is_endless(x), np.inf, x) for x in (radius(matrix), matrix))
    return jnp.where(ok, value, np.nan), jnp.where(ok, matrix, np.nan), ok


def _compute(model: Any, population: Any, at: Any, origin: Any, time_unit: Any) -> tuple[Array, Array]:
    clock = None if origin is None else Clock(as_dates(origin)[()], time_unit)
    at = as_float(clock.times(at) if clock and holds_dates(at) else at, "at")
    model, start = prepare(model, Initial(population), clock)
    network = Network(model)
    if not network.infections() or any(isinstance(flow, Flow) for flow in network.flows.values()):
        raise InputError(f"R0 needs an Infection and no Flow, which {network.title} does not meet")
    value, matrix, ok = _both(model, start, at)
    if not is_traced(ok) and not ok:
        raise InputError(f"births and deaths do not fix the size of {network.title}; give population=")
    return value, matrix


def r0(
    model: Any, population: Any = None, at: Any = 0, *, origin: Any = None, time_unit: Any = "day"
) -> Float[Array, ""]:
    """The basic reproduction number, with rates frozen at `at`. A model without births needs `population`."""
    return _compute(model, population, at, origin, time_unit)[0]


def next_generation_matrix(
    model: Any, population: Any = None, at: Any = 0, *, origin: Any = None, time_unit: Any = "day"
) -> Float[Array, "group group"]:
    """The infections in the row's group that one case in the column's causes. Arguments as for `r0`."""
    return _compute(model, population, at, origin, time_unit)[1]
