"""R0 of a periodic model: by what transmission must be divided for a period to leave a little infection be.

Bacaër and Guernaoui (2006), "The epidemic threshold of vector-borne diseases with seasonality"; Wang and Zhao
(2008), "Threshold dynamics for compartmental epidemic models in periodic environments". The model is put on
its age grids and linearised along its cycle without infection. The spectral radius of that system's monodromy
matrix is convex and rising in the logarithms, so the secant method finds where it is 1.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import as_float, divide, float_type, is_traced
from ..calls import warn
from ..compiling import in_transformation, lazy_jit, quick_jit
from ..errors import InputError
from ..models.network import Network
from ..models.roles import Roles, population_of
from ..models.timing import varying_flows
from ..profiles.rates import OverTime
from ..solver.default_resolution import default_resolution, without_derivatives
from ..solver.plan import Plan, make_plan
from ..solver.resolution import Resolution, grid_names
from .cycle import Cycle
from .equilibrium import free_of_infection, steady_state_of
from .inputs import AnalysisInputs
from .perron import product
from .roots import with_closure_held
from .steady_state import SteadyState

_MOST_UNKNOWNS = 3000  # in all groups; the work grows with their square and cube
_SEGMENTS = 16  # of a period, so that a break does not take as many steps as the rest of it
_FEWEST_STEPS = 4  # in a segment, at the first try
_FIRST_CELLS = 5
_LEVELS = 4  # of refinement, each of which compiles
_STEP_GROWTH = 3
_CELL_GROWTH = 1.5
_AGREED = 1e-4  # between two levels; the finer is then several times as close
_DOUBTFUL = 1e-3
_LONGEST_MOVE = 1.5  # of the secant method, in the logarithm
_FIRST_MOVE = 0.005
_MOST_MOVES = 40
_SQUARINGS = 32
_SAMPLES = 512  # of a period
_RESIZED = 0.01  # a change of a population, or of a rate between periods, that is worth a word


def _dominant(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """The logarithm of the spectral radius, and a high power, by Gelfand's formula."""

    def square(state: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
        power, logarithm = state
        size = jnp.maximum(jnp.max(abs(power)), jnp.finfo(power.dtype).tiny)
        return (product(power / size, power / size), logarithm + weight * jnp.log(size)), None

    weights = jnp.asarray(0.5 ** np.arange(_SQUARINGS), matrix.dtype)
    (power, logarithm), _ = jax.lax.scan(square, (matrix, jnp.zeros(())), weights)
    return logarithm, power


class _Secant(NamedTuple):
    """Places are logarithms of the factor on transmission."""

    place: Array  # to try next
    last: Array  # the latest at which infection grows; NaN before there is one
    value: Array  # the logarithm of the radius there
    power: Array
    moves: Array


@quick_jit
def _threshold(
    state: SteadyState, plan: Plan, changing: tuple[str, ...], guess: Array
) -> tuple[Array, Array, dict[str, Array]]:
    """R0, or NaN; by what share the cycle without infection fails to close; and its people at the start."""
    guess = jnp.where((guess > 0) & (guess < np.inf), guess, 1)
    cycle = Cycle(state, plan, changing)
    start, missed = cycle.without_cases()
    places = cycle.places(cycle.infected)
    count = len(places[0])

    def onward(cases: Array, place: Array) -> tuple[Array, Array]:
        """Each row of `cases` after a period, scaled down by a logarithm."""
        states = jnp.zeros((len(cases), *start.shape)).at[:, *places].set(cases)
        _, after, logarithm = cycle.around(start, states, jnp.exp(place))
        return cycle.gathered(after, cycle.infected), logarithm

    monodromy = with_closure_held(lambda place: onward(jnp.eye(count), place), guess)
    eps = float(np.finfo(float_type()).eps)
    # People who stay infected for ever and infect nobody make the radius 1 all the way below the root. So it
    # is approached from above, where convexity keeps the secant, and only to within `aim`.
    aim = eps**0.45

    def move(now: _Secant) -> _Secant:
        matrix, logarithm = monodromy(now.place)
        value, power = _dominant(matrix)
        value = value + logarithm
        known = jnp.isfinite(now.last)
        slope = divide(value - now.value, now.place - now.last)
        step = jnp.clip(
            jnp.where(slope > 0, divide(aim - value, slope), -np.inf), -_LONGEST_MOVE, _LONGEST_MOVE
        )
        above = _Secant(
            now.place + jnp.where(known, step, _FIRST_MOVE), now.place, value, power, now.moves + 1
        )
        upward = jnp.minimum(_FIRST_MOVE * 8.0**now.moves, _LONGEST_MOVE)
        place = jnp.where(known, (now.place + now.last) / 2, now.place + upward)
        below = now._replace(place=place, moves=now.moves + 1)
        return jax.tree.map(functools.partial(jnp.where, value < aim / 2), below, above)

    def unsettled(now: _Secant) -> Array:
        return ~(abs(now.place - now.last) <= aim) & (now.moves < _MOST_MOVES) & jnp.isfinite(now.value)

    first = _FIRST_MOVE - jnp.log(jax.lax.stop_gradient(guess))
    begin = _Secant(first, first * np.nan, 0 * first, jnp.eye(count), jnp.array(0))
    found = jax.lax.while_loop(unsettled, move, begin)

    # The power is the product of the two dominant vectors. With them, one more period gives the derivatives.
    row, column = jnp.unravel_index(jnp.argmax(abs(found.power)), found.power.shape)

    def growth(place: Array) -> Array:
        after, logarithm = onward(found.power[row][None], place)
        return logarithm + jnp.log(abs(product(after[0], found.power[:, column])))

    value, slope = jax.jvp(growth, (found.last,), (jnp.ones_like(first),))
    value = found.value + (value - jax.lax.stop_gradient(value))
    place = found.last - divide(value, jax.lax.stop_gradient(slope))
    # Where no factor moves the radius to 1, infection never ends, or never spreads.
    stuck = jnp.where(jnp.isfinite(found.last), np.inf, 0)
    result = jnp.where(found.moves < _MOST_MOVES, jnp.exp(-place), stuck)
    system = cycle.problem.system
    result = result * jnp.where(cycle.problem.valid & jnp.isfinite(found.value), 1, np.nan)
    return result, missed, system.people(system.summed(start))


@lazy_jit
def _error(fine: Array, coarse: Array, missed: Array) -> Array:
    return jax.lax.stop_gradient(jnp.where(fine == coarse, 0, abs(fine - coarse) / fine) + missed)


def changing_compartments(network: Network, roles: Roles) -> tuple[str, ...]:
    """Those without infection whose people vary over the cycle."""
    varied = set()
    for name in [*varying_flows(network), *network.pulses()]:
        flow = network.flows[name]
        if name not in roles.infections and flow.destination not in roles.infected:
            varied.update(
                *(population_of(network, c) for c in flow.sources or flow.ends if c not in roles.infected)
            )
    if varied and network.functions():  # which may read any of them
        varied = set(network.labels)
    return tuple(name for name in network.labels if name in varied and name not in roles.infected)


def _most_fertile(network: Network, times: np.ndarray) -> Array:
    """A time at which to freeze the rates for a first guess, which needs births."""
    courses = [flow.inflow for flow in network.flows.values() if isinstance(flow.inflow, OverTime)]
    if not courses:
        return as_float(times[0], "times")
    fine = as_float(np.linspace(times[0], times[-1], _SAMPLES, endpoint=False), "times")
    births = [course(fine).reshape(len(fine), -1) for course in without_derivatives(courses)]
    shares = [divide(each, jnp.max(each, 0)) for each in births]
    return fine[jnp.argmax(jnp.sum(jnp.sqrt(jnp.concatenate(shares, 1)), 1))]


def _warn_if_resized(inputs: AnalysisInputs, state: SteadyState, people: dict[str, Array]) -> None:
    network = inputs.network
    for home in inputs.populations(network)[0]:
        own = population_of(network, home)
        given = sum(float(np.asarray(state.people(name)).sum()) for name in own)
        found = sum(float(np.asarray(people[name]).sum()) for name in own)
        if abs(found - given) > _RESIZED * given:
            warn(
                f"over the cycle, births and deaths fix the size of the population of {home}, at {found:.4g} "
                f"when it starts, and not the {given:.4g} that was given"
            )
            return


def _refuse_missed_pulses(network: Network, first: float, period: float) -> None:
    for name, flow in network.pulses().items():
        at = None if is_traced(flow.at) else np.asarray(flow.times)
        if flow.sources and at is not None and not np.any((first <= at) & (at < first + period)):
            raise InputError(
                f"{name} has no time from {first:g} up to, but not at, {first + period:g}, so that period "
                f"would leave it out; give at={at[0]:g}"
            )


def warn_unless_periodic(inputs: AnalysisInputs, period: float) -> None:
    """For a start of the period that the user did not choose."""
    network = inputs.network
    if in_transformation(inputs):
        return
    first = float(inputs.at)
    times = first + period * (np.arange(_SAMPLES) + 0.382) / _SAMPLES
    differing = []
    rates = [*network.time_profiles(), *(jax.vmap(network.of_time(name)) for name in network.functions())]
    for rate in rates:
        now, later = (np.asarray(rate(as_float(times + shift, "times"))) for shift in (0, period))
        if np.abs(later - now).sum() > _RESIZED * np.abs(now).sum():
            differing.append(network.name_of(rate, "a rate"))
    for name, flow in network.pulses().items():
        at = np.asarray(flow.times)
        gaps = (at[:, None] - at[(first <= at) & (at < first + period)]) / period
        if flow.sources and not np.isclose(gaps, gaps.round(), 0, _RESIZED).any(1).all():
            differing.append(name)
    if differing:
        warn(
            f"{differing[0]} does not repeat with the period {period:g}, so R0 is for times {first:g} to "
            f"{first + period:g} as if those repeated; give at= to choose where that period starts"
        )


def periodic_r0(inputs: AnalysisInputs, period: float) -> Array:
    """Over the period that starts at the time of `inputs`, refined until two resolutions agree."""
    network = inputs.network
    if network.domain is not None:
        raise InputError(f"period= is for models without space, and {network.title} has a domain")
    if is_traced(inputs.at):
        raise InputError("with period=, at is where the period starts, and cannot be traced")
    times = float(inputs.at) + period * np.linspace(0, 1, _SEGMENTS + 1)
    _refuse_missed_pulses(network, float(inputs.at), period)
    changing = changing_compartments(network, inputs.roles)
    state = steady_state_of(free_of_infection(dataclasses.replace(inputs, at=_most_fertile(network, times))))
    fixed = without_derivatives(state)
    generous = default_resolution(fixed.network(), fixed, times, _AGREED)

    def at(level: int, guess: Array) -> tuple[Array, Array, dict[str, Array]]:
        cells = round(_FIRST_CELLS * _CELL_GROWTH**level)
        unknowns = network.most_groups * (len(network.labels) + 4 * (cells + 1) * len(grid_names(network)))
        if unknowns > _MOST_UNKNOWNS:
            raise InputError(
                f"the periodic R0 of {network.title} needs {unknowns:,} unknowns, and the limit is "
                f"{_MOST_UNKNOWNS:,}; simulate a small infection over some periods instead"
            )
        steps = max(_FEWEST_STEPS, math.ceil(generous.steps / 3)) * _STEP_GROWTH**level
        plan = make_plan(network, state, times, Resolution(3, cells, steps))
        return _threshold(state, plan, changing, guess)

    level = 1 if is_traced(fixed) else 0
    value, _, _ = at(level, as_float(2.0, "guess"))
    while True:
        level += 1
        coarse = jax.lax.stop_gradient(value)
        value, missed, people = at(level, coarse)
        error = _error(value, coarse, missed)
        if is_traced(error):
            return value * jnp.where(error <= _DOUBTFUL, 1, np.nan)
        error, missed = float(error), float(missed)
        if error <= _AGREED or level == _LEVELS or missed > _DOUBTFUL or np.isnan(value):
            break
    if not np.isfinite(error) or missed > _DOUBTFUL:
        raise InputError(
            f"no periodic R0 of {network.title} was found: a rate may be negative at some time, or the "
            "people without infection may follow no cycle"
        )
    _warn_if_resized(inputs, state, people)
    if error > _AGREED:
        warn(f"the periodic R0 is uncertain by about {error:.0e} of itself; name every jump in breaks=")
    return value
