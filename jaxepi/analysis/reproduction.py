"""R0, the next-generation matrix, the growth rate and the effective reproduction number.

R0 is the Perron root of the matrix from `next_generation`. The growth rate solves the Euler-Lotka equation in
its form for several groups; for one, see Wallinga and Lipsitch (2007), "How generation intervals shape the
relationship between growth rates and reproductive numbers".
"""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Numbers, divide
from ..calls import one_call
from ..compiling import lazy_jit
from ..data.kinds import DateLike, TimeUnit
from ..models.base import AbstractModel
from ..models.flows.base import PEOPLE, Role
from ..models.network import Network
from ..models.prepared import Tree
from ..models.roles import Roles, find_roles
from ..profiles.clock import Clock
from ..profiles.shapes import as_period
from ..solver.past.characteristics import Past
from ..solver.record import RunRecord
from ..solver.run import Run, run_record
from ..solver.space import Space
from .age_quadrature import age_quadrature
from .inputs import (
    AnalysisInputs,
    Population,
    When,
    checked_inputs,
    inputs_on_clock,
    model_of_run,
    nan_if_unsound,
    refuse,
)
from .kinetics import Kinetics, hazard_of
from .next_generation import Lifetime, NextGeneration
from .periodic import periodic_r0, warn_unless_periodic
from .perron import perron_root
from .r0_warnings import warn_if_drained, warn_if_frozen, warn_if_shifting, warn_of_pulses, warn_of_start
from .roots import bisect, implicit_root, with_closure_held
from .sojourn import is_endless
from .steady_equations import Problems

# The growth rate is sought as `_LEAST_RATE * sinh(place)`, which is logarithmic on both sides of 0 and so
# serves any unit of time.
_LEAST_RATE = 1e-13
_MOST_PLACE = 48  # a rate of 3e7
_ROOT_MISS = 1e-3  # of the Euler-Lotka equation; a greater one means that the search ended at a jump
_SAME_RATE = 1e-3  # relative; within it, that jump is at the rate at which a tail fades
_NO_RATE = 1e-6


@one_call
def r0(
    model: AbstractModel,
    population: Population | None = None,
    at: When | None = None,
    *,
    period: float | None = None,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
) -> Float[Array, ""]:
    """The basic reproduction number: the spectral radius of `next_generation_matrix`.

    It is infinite if a case stays infectious for ever, as when relapse is certain and nobody dies.
    Importation does not count. It works under `jax.jit`, `grad` and `vmap`; there, a model that has no
    R0 gives NaN in place of an error.

    Args:
        population: the people in each group, as for `Initial` (a density in a spatial model), or a start,
            whose people are counted. By default it is the size at which births and deaths balance.
        at: the time or date at which rates that vary in time are frozen; by default time 0, with a
            warning if R0 rises later or comes and goes. Pulses are left out.
        period: gives the R0 of a periodic model: the number by which transmission must be divided for one
            period, from `at` on, to leave a small infection as it was. The rates and pulses of that period
            are taken to repeat, and the people without infection to have settled into their cycle.
        origin, time_unit: the date of time 0 and the model's unit of time, for dates, as in `simulate`.
    """
    length = as_period(period, "r0")
    if length is None:
        return _solved(invasion, threshold_inputs(model, population, at, origin, time_unit))[0]
    inputs = checked_inputs(model, population, at, origin, time_unit)
    warn_if_drained(inputs, inputs.network)
    if at is None:
        warn_unless_periodic(inputs, length)
    return periodic_r0(inputs, length)


@one_call
def next_generation_matrix(
    model: AbstractModel,
    population: Population | None = None,
    at: When | None = None,
    *,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
) -> Float[Array, "group group"]:
    """The cases in the row's group that one case in the column's causes in a disease-free population.

    The groups are those of the compartment that new cases enter. If there are several such compartments,
    their groups follow each other; `components(model).links` has the labels. The arguments are those of `r0`.
    """
    return _solved(invasion, threshold_inputs(model, population, at, origin, time_unit))[1]


@one_call
def growth_rate(
    model: AbstractModel,
    population: Population | None = None,
    at: When | None = None,
    *,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
) -> Float[Array, ""]:
    """The exponential rate, per unit of time, at which a little infection grows. It has the sign of R0 − 1.

    It is the z at which the next-generation matrix, discounted by z, has radius 1. Where a heavy tail
    leaves no such z, it is the rate at which that tail fades: 0, or minus the mortality. The arguments
    are those of `r0`.
    """
    return _solved(_growth, threshold_inputs(model, population, at, origin, time_unit))


def effective_r(model: AbstractModel, run: Run) -> Float[Array, " time"]:
    """The effective reproduction number at each time of a run, of shape (time,).

    It is R0 with the susceptible people, their ages and all rates frozen as they are at that time, so it
    is 1 at an endemic equilibrium without importation. In space it takes the mean densities.
    """
    network = model_of_run(model, run)
    roles = find_roles(network, run.times)
    record = run_record(run)
    past = record.past() if reads_ages(network, roles) else None
    return _effective(network.model, roles, record, past)


def reads_ages(network: Network, roles: Roles) -> bool:
    """Whether the effective reproduction number needs the past of a run."""
    return bool(_weighted(network, roles))


def r0_along(inputs: AnalysisInputs, times: Array) -> Float[Array, " time"]:
    """R0 with the rates frozen at each of `times`, in place of the time of `inputs`."""
    return _solved(lambda inputs: _r0_along(inputs, times), inputs)


def threshold_inputs(
    model: AbstractModel,
    population: Population | None,
    at: When | None,
    origin: DateLike | None,
    time_unit: TimeUnit | None,
) -> AnalysisInputs:
    """`checked_inputs`, with a warning where R0 is unlikely to be what the user means."""
    inputs = checked_inputs(model, population, at, origin, time_unit)
    warn_if_misleading(inputs, chosen=at is not None)
    return inputs


def warn_if_misleading(inputs: AnalysisInputs, *, chosen: bool) -> None:
    """`chosen` says that the user gave the time."""

    def r0(inputs: AnalysisInputs) -> Array:
        return invasion(inputs)[0][0]

    network = inputs.network
    warn_if_drained(inputs, network)
    warn_of_pulses(inputs, network)
    warn_if_shifting(inputs, network)
    warn_of_start(inputs, network, r0)
    if not chosen:
        warn_if_frozen(inputs, network, r0)


def r0_without_checks(
    model: AbstractModel, population: Population | None, at: When | None
) -> Float[Array, ""]:
    """`r0` of a model that is on its clock, and whose warnings have been given."""
    return _solved(invasion, inputs_on_clock(Clock(), model, population, at))[0]


def _solved(compiled: Callable[[AnalysisInputs], tuple[Tree, Problems]], inputs: AnalysisInputs) -> Tree:
    value, problems = compiled(inputs)
    refuse(problems, inputs.model)
    return value


def _limit(value: Array) -> Array:
    """`value` with infinity in place of `endless`."""
    return jnp.where(is_endless(value), np.inf, value)


def _invading(inputs: AnalysisInputs) -> tuple[NextGeneration, Array, Problems]:
    kinetics, (state, problems) = inputs.disease_free()
    generations = NextGeneration(kinetics, state, invading=True)
    matrix = generations.matrix()
    slopes = jnp.array([jnp.all(jnp.isfinite(gain)) for gain in jax.tree.leaves(generations.gains)], bool)
    return generations, matrix, problems | {"not linear": ~generations.linear | ~jnp.all(slopes)}


@lazy_jit
def invasion(inputs: AnalysisInputs) -> tuple[tuple[Array, Array], Problems]:
    """R0 and its matrix, and the problems."""
    _, matrix, problems = _invading(inputs)
    return nan_if_unsound((_limit(perron_root(matrix)), _limit(matrix)), problems), problems


@lazy_jit
def _r0_along(inputs: AnalysisInputs, times: Array) -> tuple[Array, Problems]:
    def at(time: Array) -> tuple[Array, Problems]:
        (value, _), problems = invasion(dataclasses.replace(inputs, at=time))
        return value, problems

    values, problems = jax.lax.map(at, times)
    return values, {name: jnp.any(each) for name, each in problems.items()}


@lazy_jit
def _growth(inputs: AnalysisInputs) -> tuple[Array, Problems]:
    generations, matrix, problems = _invading(inputs)
    zero = jnp.zeros_like(inputs.at)
    spreads = perron_root(matrix) > 0

    @jax.jit  # so that it is traced once
    def too_low(rate: Array) -> tuple[Array, Array]:
        """With the excess in the Euler-Lotka equation."""
        lifetime = generations.lifetime(rate)
        excess = perron_root(generations.matrix(rate, lifetime)) - 1
        # With no chain of infection at all, what is left is the fading of the first cases.
        return jnp.where(spreads, excess > 0, _endlessly_infectious(generations, lifetime)), excess

    search = with_closure_held(lambda place: too_low(_LEAST_RATE * jnp.sinh(place)), zero)
    place = bisect(lambda place: ~search(place)[0], zero + _MOST_PLACE, zero - _MOST_PLACE)
    rate = _LEAST_RATE * jnp.sinh(place)
    is_root = jnp.abs(search(place)[1]) < _ROOT_MISS
    root = implicit_root(lambda z: jnp.where(is_root, too_low(z)[1], z), jnp.where(is_root, rate, 1))
    return nan_if_unsound(jnp.where(is_root, root, _tail_rate(generations, rate)), problems), problems


def _endlessly_infectious(generations: NextGeneration, lifetime: Lifetime) -> Array:
    """Whether the discounted time for which a case is infectious diverges."""
    keys = {key for gains in generations.gains.values() for key in gains}
    spans = [
        span for entry in generations.roles.entries for key, span in lifetime[entry].items() if key in keys
    ]
    return jnp.any(jnp.array([jnp.any(is_endless(span)) for span in spans], bool))


def _tail_rate(generations: NextGeneration, near: Array) -> Array:
    """The rate at which the oldest in some compartment fade, if one is close to `near`; or else `near`."""
    tails = [
        -generations.kinetics.sojourns[c].final_rate(*hazard_of(exits, generations.network.columns(c)))
        for c, exits in generations.exits.items()
    ]
    tail = jnp.concatenate(tails)[jnp.argmin(jnp.abs(jnp.concatenate(tails) - near))]
    close = jnp.abs(tail - near) < _SAME_RATE * jnp.abs(near) + _NO_RATE
    return jnp.where(close, tail + 0.0, near)  # adding 0 turns -0 into 0


def _weighted(network: Network, roles: Roles) -> list[tuple[str, Role]]:
    """The totals weighted by age on which the next generation depends."""
    infections = network.infections()
    reinfection = any(flow.source in roles.infected for flow in infections.values())
    return [
        (c, (name, role))
        for c in network.labels
        for name, role in network.age_profiles(c)
        if role == "susceptibility"
        or (role == "infectivity" and (reinfection or infections[name].infectious_response is not None))
    ]


@lazy_jit
def _effective(model: AbstractModel, roles: Roles, run: RunRecord, past: Past | None) -> Array:
    values = effective_along(model, roles, run.space, run.times, run.people, past)
    return values * jnp.where(run.ok, 1, np.nan)


@lazy_jit
def effective_along(
    model: AbstractModel,
    roles: Roles,
    space: Space,
    times: Array,
    series: Mapping[str, Numbers],
    past: Past | None,
) -> Float[Array, " time"]:
    """`effective_r` from each compartment's people at `times`."""
    network = Network(model)
    kinetics = Kinetics(network, roles, times[0], roles.infected)

    def at(moment: tuple[Array, dict[str, Array]]) -> Array:
        time, people = moment
        state = kinetics.empty() | {(c, PEOPLE): jnp.maximum(space.mean(x), 0) for c, x in people.items()}
        for c, role in _weighted(network, roles):
            assert past is not None
            sample = age_quadrature(past, c, time)
            profile = network.age_profiles(c)[role]
            masses = space.mean(sample.masses, 1)
            mean = divide(jnp.sum(masses * profile.evaluate(sample.ages[:, None]), 0), jnp.sum(masses, 0))
            state[c, role] = state[c, PEOPLE] * mean
        return _limit(perron_root(NextGeneration(kinetics.at(time), state, invading=False).matrix()))

    return jax.lax.map(at, (times, series))
