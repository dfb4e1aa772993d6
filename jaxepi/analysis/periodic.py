"""R0 of a periodic model: by what transmission must be divided for a period to leave a little infection be.

Bacaër and Guernaoui (2006), "The epidemic threshold of vector-borne diseases with seasonality"; Wang and Zhao
(2008), "Threshold dynamics for compartmental epidemic models in periodic environments". The model is put on
its age grids and linearised along its cycle without infection. The spectral radius of that system's monodromy
matrix is convex and rising in the logarithms, so the secant method finds where it is 1.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import as_float, divide, float_type, is_traced
from ..calls import warn
from ..compiling import in_transformation, quick_jit
from ..errors import InputError
from ..models.network import Network
from ..models.roles import Roles, population_of
from ..models.timing import varying_flows
from ..modules import changed
from ..profiles.rates import OverTime
from ..solver.default_resolution import default_resolution, without_derivatives
from ..solver.inputs import Table
from ..solver.krogstad import Propagator, apply, exponentiate, stage_inputs
from ..solver.plan import Plan, make_plan
from ..solver.problem import Problem
from ..solver.pulses import Due, due, jump
from ..solver.resolution import Resolution, grid_names
from .equilibrium import free_of_infection, steady_state_of
from .inputs import AnalysisInputs
from .perron import product
from .roots import with_closure_held
from .steady_state import SteadyState

_MOST_UNKNOWNS = 3000  # in all groups; the work grows with their square and cube
_SEGMENTS = 16  # of a period, so that a break does not take as many steps as the rest of it
_FEWEST_STEPS = 4  # in a segment, at the first try
_FIRST_CELLS = 5
_LEVELS = 6  # of refinement, each with twice the steps and more cells
_CELL_GROWTH = 1.4
_AGREED = 1e-4  # between two levels; the finer is then several times as close
_DOUBTFUL = 1e-3
_LONGEST_MOVE = 1.5  # of the secant method, in the logarithm
_FIRST_MOVE = 0.005
_MOST_MOVES = 40
_SQUARINGS = 32
_SAMPLES = 512  # of a period
_RESIZED = 0.01  # a change of a population, or of a rate between periods, that is worth a word
_NEWTON_STEPS = 8  # towards the cycle without infection
_FEW = 1e-12  # of the largest unknown: a little infection, at which a function has the slope from above


class _Cycle:
    """A problem over one period, as the system without infection and the linear one of a little infection."""

    def __init__(self, state: SteadyState, plan: Plan, changing: tuple[str, ...]) -> None:
        """`changing` are the compartments without infection that do not stay as they are in `state`."""
        roles = state.roles
        network = state.network()
        model = changed(state.model, importation=jnp.zeros(())) if network.infections() else state.model
        into = [name for name, flow in network.flows.items() if flow.destination in roles.infected]
        outside = [name for name in into if set(network.flows[name].sources).isdisjoint(roles.infected)]
        spillover = [
            name for name in outside if name not in roles.infections and name not in network.functions()
        ]
        self.problem = problem = Problem(model, state, plan, skipped=spillover, cyclic=True)
        system = problem.system
        self.start = problem.initial_state()
        self.healthy = system.unknowns_of(changing)
        self.infected = system.unknowns_of([*roles.infected, *network.delays()])
        for name in network.delays():
            self.infected[system.where["line", name].stop - 1] = False  # nothing reads its last bin
        sizes = list(system.inputs.values())
        new = [key.flow in roles.infections and key.kind != "feed" for key in system.inputs]
        self.new_cases = np.repeat(new, sizes)
        self.without_infection = np.repeat([key.flow not in outside for key in system.inputs], sizes)
        self.pulses = due(network, problem.schedule)
        for name in set(self.pulses) & set(outside):
            self.pulses[name] = jnp.zeros_like(self.pulses[name])
        owners = [network.infections()[n].by[0] if n in network.delays() else n for _, n in system.states]
        columns = [network.columns(name) if name in network.labels else 0 for name in owners]
        self.columns = np.repeat(columns, list(system.states.values()))
        self.free = self._propagators(self.healthy)
        self.linear = self._propagators(self.infected)

    def _propagators(self, own: np.ndarray) -> Propagator:
        """Those of a system in which only the unknowns `own` change."""
        system = self.problem.system
        a, b = (each[:, : len(own)] * own[:, None] for each in (system.a, system.b))
        lengths = jnp.asarray(self.problem.schedule.lengths) / self.problem.steps
        return jax.lax.map(lambda h: exponentiate(a, b, system.c, h, held=system.held), lengths)

    def places(self, own: np.ndarray) -> tuple[np.ndarray, ...]:
        """Where in a state the unknowns `own` are, for each group that they have."""
        return np.nonzero(own & (np.arange(self.start.shape[0])[:, None] < self.columns))

    def gathered(self, state: Array, own: np.ndarray) -> Array:
        """Those unknowns as a vector. A compartment with one group is the sum along the axis."""
        return jnp.where(self.columns == 1, jnp.sum(state, -2, keepdims=True), state)[..., *self.places(own)]

    def around(
        self, start: Array, cases: Array | None = None, factor: Array | float = 1.0
    ) -> tuple[Array, Any, Array]:
        """After one period: the state without infection; and if given, each small infection in `cases`.

        Transmission is multiplied by `factor`. The infections are scaled down, and the last result is the
        logarithm of by how much.
        """
        problem = self.problem
        system = problem.system
        trace = _FEW * jax.lax.stop_gradient(jnp.max(start)) * self.infected
        raised = apply(system.c, jnp.broadcast_to(trace, start.shape))
        scale = jnp.where(self.new_cases, factor, 1)

        def advanced(
            matrices: Propagator, x: Array, inputs: Callable[[int, Array], Array]
        ) -> tuple[Array, list[Array]]:
            sums, reads = stage_inputs(matrices, apply(matrices.reads, x), inputs)
            return x + apply(matrices.change, jnp.concatenate([x, *sums], -1)), reads

        def segment(carry: tuple, now: tuple[Array, Table, Due]) -> tuple[tuple, None]:
            kind, table, pulses = now
            free, linear = jax.tree.map(lambda leaf: leaf[kind], (self.free, self.linear))

            def step(carry: tuple, table: Table) -> tuple[tuple, None]:
                x, cases, logarithm = carry

                def inputs(stage: int, reads: Array) -> Array:
                    return problem.inputs(jax.tree.map(lambda leaf: leaf[(stage + 1) // 2], table), reads)

                x, reads = advanced(free, x, lambda stage, z: inputs(stage, z) * self.without_infection)
                if cases is None:
                    return (x, None, logarithm), None

                def slope(stage: int, change: Array) -> Array:
                    return scale * jax.jvp(lambda z: inputs(stage, z), (reads[stage] + raised,), (change,))[1]

                cases = jax.vmap(lambda one: advanced(linear, one, slope)[0])(cases)
                size = jax.lax.stop_gradient(jnp.maximum(jnp.max(abs(cases)), jnp.finfo(x.dtype).tiny))
                return (x, cases / size, logarithm + jnp.log(size)), None

            x, cases, logarithm = carry
            if pulses:
                after, change = jax.linearize(lambda x: jump(system, pulses, x).state, x + trace)
                x = jnp.where(self.healthy, after, x)
                cases = None if cases is None else jax.vmap(change)(cases) * self.infected
            return jax.lax.scan(step, (x, cases, logarithm), table, problem.plan.resolution.steps)[0], None

        along = (jnp.asarray(problem.schedule.kinds), problem.table, self.pulses)
        return jax.lax.scan(segment, (start, cases, jnp.zeros(())), along)[0]

    def without_cases(self) -> tuple[Array, Array]:
        """The start of the cycle without infection, by Newton's method; and by what share it fails to close.

        A little damping leaves what is conserved as it is.
        """
        if not self.healthy.any():
            return self.start, jnp.zeros(())
        places = self.places(self.healthy)
        empty = self.start * ~self.healthy

        def gap(vector: Array) -> Array:
            return self.gathered(self.around(empty.at[places].set(vector))[0], self.healthy) - vector

        def matrix(vector: Array) -> Array:
            damping = jnp.finfo(vector.dtype).eps ** 0.5
            return damping * jnp.eye(len(vector)) - jax.jacfwd(gap)(vector)

        first = self.gathered(self.start, self.healthy)
        linearised = with_closure_held(lambda vector: (matrix(vector), gap(vector)), first)
        network = self.problem.network
        linear = not (network.functions() or network.transfers() or network.limited())

        def newton(vector: Array, _: None) -> tuple[Array, Array]:
            slopes, missed = linearised(vector)
            return vector + jnp.linalg.solve(slopes, missed), slopes

        fixed = jax.lax.stop_gradient(first)
        found, slopes = jax.lax.scan(newton, fixed, length=1 if linear else _NEWTON_STEPS)
        # These last steps carry the derivatives.
        found = found + (first - fixed)
        found = found + jnp.linalg.solve(slopes[-1], gap(found))
        missed = gap(found)
        found = found + jnp.linalg.solve(slopes[-1], missed)
        return empty.at[places].set(found), divide(jnp.sum(abs(missed)), jnp.sum(abs(found)))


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
    cycle = _Cycle(state, plan, changing)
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
    fine = as_float(np.linspace(times[0], times[-1], _SAMPLES, endpoint=False), "times")
    courses = [flow.inflow for flow in network.flows.values() if isinstance(flow.inflow, OverTime)]
    births = [course(fine).reshape(len(fine), -1) for course in without_derivatives(courses)]
    shares = [divide(each, jnp.max(each, 0)) for each in births]
    return fine[jnp.argmax(jnp.sum(jnp.sqrt(jnp.concatenate(shares, 1)), 1))] if shares else fine[0]


def _warn_if_resized(inputs: AnalysisInputs, state: SteadyState, people: dict[str, Array]) -> None:
    network = inputs.network
    for home in inputs.populations(network)[0]:
        own = population_of(network, home)
        given = sum(float(jnp.sum(state.people(name))) for name in own)
        found = sum(float(jnp.sum(people[name])) for name in own)
        if abs(found - given) > _RESIZED * given:
            warn(
                f"over the cycle, births and deaths fix the size of the population of {home}, at {found:.4g} "
                f"when it starts, and not the {given:.4g} that was given"
            )
            return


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
        steps = max(_FEWEST_STEPS, math.ceil(generous.steps / 8)) * 2**level
        plan = make_plan(network, state, times, Resolution(3, cells, steps))
        return _threshold(state, plan, changing, jnp.where((guess > 0) & (guess < np.inf), guess, 1))

    level = 2 if is_traced(fixed) else 0
    value, _, _ = at(level, as_float(2.0, "guess"))
    while True:
        level += 1
        coarse = jax.lax.stop_gradient(value)
        value, missed, people = at(level, coarse)
        fine = jax.lax.stop_gradient(value)
        error = jnp.where(fine == coarse, 0, abs(fine - coarse) / fine) + jax.lax.stop_gradient(missed)
        if is_traced(error):
            return value * jnp.where(error <= _DOUBTFUL, 1, np.nan)
        if error <= _AGREED or level == _LEVELS:
            break
    if not np.isfinite(error) or missed > _DOUBTFUL:
        raise InputError(
            f"no periodic R0 of {network.title} was found: a rate may be negative at some time, or the "
            "people without infection may follow no cycle"
        )
    _warn_if_resized(inputs, state, people)
    if error > _AGREED:
        warn(
            f"the periodic R0 is uncertain by about {float(error):.0e} of itself; name every jump in breaks="
        )
    return value
