"""`simulate`: from a model, a start and times to a run."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..arrays import as_float, float_type, is_traced
from ..calls import one_call, warn
from ..compiling import in_program, in_transformation
from ..data.kinds import DateLike, TimeUnit
from ..models.base import AbstractModel
from ..models.network import Network
from ..models.prepared import Prepared
from ..models.sanity_checks import check_meaning
from ..models.start import AbstractStart
from ..modules import Frozen
from ..process import without_collection
from ..profiles.clock import Clock, TimesLike
from .accuracy import distance, rounding_floor, series_of
from .chain import chains_in
from .default_resolution import allowed_error, checked_error, default_resolution, scaled, without_derivatives
from .diagnosis import explain, overdrawn, units_hint, warn_if_negative, warn_if_underflow
from .external.choice import ExternalSolver
from .plan import make_plan, with_breaks_apart, with_chains
from .prepare import check_settings, check_start, clock_for, prepare, read_times
from .record import RunRecord
from .resolution import Resolution, quickest_degree, space_of
from .run import Run
from .search import Found, search, with_cells_for_chains
from .solve import Solution, solve, solve_in_place

if TYPE_CHECKING:
    import diffrax

_ATTEMPTS = 3  # at ever finer sizes, under a transformation that leaves values concrete
_REFINEMENT = 4  # times the steps, from one attempt to the next
_MANY_STEPS = 2000  # in all; a search that needs more hints at rates in the wrong unit
_EXTERNAL_TIGHTER = 100  # an external solver's tolerance is for one step, and ours for the whole run
_EXTERNAL_ATTEMPTS = 4


@one_call
def simulate(
    model: AbstractModel,
    start: AbstractStart | Run,
    times: TimesLike,
    *,
    tolerance: float = 1e-4,
    resolution: Resolution | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
) -> Run:
    """Solve a model from a start.

    Called plainly, it finds the cheapest resolution that meets the tolerance, and raises if a value
    is bad or the solve fails. With `resolution` it solves once and estimates no error. Inside `jax.jit`,
    `grad` or `vmap` a failure only sets `run.ok`; there, without `resolution`, it takes generous sizes,
    and fails if a finer solve shows that they fall short.

    Args:
        start: an `Initial`, an equilibrium, or a run to continue.
        times: two or more rising times or dates; the first is the start. Under `jax.jit`, a NumPy
            array that is closed over is much quicker than a traced one.
        tolerance: the largest error of any series, as a share of its peak, or of a thousandth of the
            largest compartment or flow if that is more.
        resolution: an earlier run's, or a `Resolution`.
        solver: a diffrax solver to use in place of the exponential method, with reverse derivatives only.
            An IMEX solver takes the linear part as its implicit term.
        origin: the date of time 0; by default that of the run to continue, or else the first of `times`,
            if those are dates.
        time_unit: the unit of the model's time, for dates and for the year of `Seasonal`: "day", "week",
            "month", "year" or a timedelta. By default that of the run to continue, or else a day.
    """
    times, clock = read_times(times, clock_for(model, start, origin, time_unit))
    problem = prepare(model, start, times, clock)
    check_settings(tolerance, resolution)
    external = checked_solver(solver, tolerance)
    network = problem.network
    check_meaning(network)
    check_start(start, times[0], clock, network, "begin times where it ends")
    transformed = in_transformation(problem.model, problem.start, times)

    if resolution is None and not transformed:
        if solver is None:
            chains = list(chains_in(network, problem.start))
            found = choose(problem, tolerance, chains, quickest_degree(problem, tolerance, chains))
            reusable = with_cells_for_chains(problem, found.resolution, max(tolerance, found.error))
            found = found._replace(resolution=reusable)
        else:
            found = _with_solver(choose(problem, tolerance), problem, tolerance, solver)
        if not warn_if_negative(network, times, found.solution, clock, tolerance):
            warn_if_inexact(network, found.error, found.resolution, tolerance)
        warn_if_underflow(network, times, found.solution, clock)
        return make_run(problem, found.resolution, found.solution, clock, found.error)

    problem = with_breaks_apart(problem)
    if resolution is None:
        resolution, solution = _at_default_resolution(problem, tolerance, external)
    else:
        solution = solve_at(problem, resolution, external)
    if not transformed and not solution.ok:
        explain(problem, resolution, solution, chosen=False)
    values = without_derivatives(solution)
    if is_traced((values, times)):
        solution = solution._replace(ok=solution.ok & ~overdrawn(network, values, tolerance))
    elif values.ok:
        warn_if_negative(network, times, values, clock, tolerance)
        warn_if_underflow(network, times, values, clock)
    return make_run(problem, resolution, solution, clock)


def solve_at(problem: Prepared, resolution: Resolution, external: ExternalSolver | None = None) -> Solution:
    """One solve, which inside a user's own program is traced in place."""
    plan = with_chains(make_plan(*problem, resolution), problem.network, problem.start)
    plan = plan.replace(external=external)
    if not in_program():
        return solve(problem.model, problem.start, plan)
    with without_collection():
        return solve_in_place(problem.model, problem.start, plan)


def _at_default_resolution(
    problem: Prepared, tolerance: float, external: ExternalSolver | None
) -> tuple[Resolution, Solution]:
    """Solve at the default sizes and check them. They can grow if values are concrete, as under `grad`."""
    model, start, times = without_derivatives((problem.model, problem.start, problem.times))
    fixed = Prepared(Network(model), start, times)
    resolution = default_resolution(*fixed, tolerance, list(chains_in(problem.network, problem.start)))
    reference = functools.partial(solve_at, fixed)
    left = _ATTEMPTS
    while True:
        solution = solve_at(problem, resolution, external)
        error = checked_error(reference, solution, problem.network, resolution)
        if is_traced(error):
            return resolution, solution._replace(ok=solution.ok & (error <= allowed_error(tolerance)))
        if error <= max(tolerance, rounding_floor()) or not solution.valid:
            return resolution, solution
        left -= 1
        if not left:
            if solution.ok:
                warn_if_inexact(problem.network, float(error), resolution, tolerance)
            return resolution, solution
        resolution = scaled(resolution, problem.network, _REFINEMENT)


def checked_solver(solver: "diffrax.AbstractSolver | None", tolerance: float) -> ExternalSolver | None:
    """A user's solver, for a solve that is to meet `tolerance`."""
    if solver is None:
        return None
    from .external.stepping import external_solver

    return external_solver(solver, tolerance / _EXTERNAL_TIGHTER)


def choose(
    problem: Prepared, tolerance: float, chains: Sequence[str] = (), degree: int | None = None
) -> Found:
    """A resolution, by a search. A failure raises; a missed tolerance does not."""
    network, _, times = problem
    found = search(problem, tolerance, chains, degree)
    if not found.solution.ok:
        explain(problem, found.resolution, found.solution, chosen=True)
    if found.resolution.steps * len(times) > _MANY_STEPS:
        hint = units_hint(network, found.solution, np.ptp(times))
        if hint:
            warn(hint)
    return found


def warn_if_inexact(network: Network, error: float, resolution: Resolution, tolerance: float) -> None:
    if error <= tolerance:
        return
    cure = (
        "Give every jump or kink of a Function, Flow or ByAge as one of its breaks, or loosen the tolerance."
    )
    if network.delays():
        cure += " A jump in infectiousness converges slowly along a delay; a steep ramp does better."
    if float_type() == np.float32:
        cure = 'JAX is set to float32; jax.config.update("jax_enable_x64", True) allows more.'
    message = f"the tolerance {tolerance:g} was not met: the error is about {error:.1e}"
    warn(f"{message} at {resolution}. {cure}")


def _with_solver(
    found: Found, problem: Prepared, tolerance: float, solver: "diffrax.AbstractSolver"
) -> Found:
    """Solve on the grid that was found with another solver, tightened until it agrees with ours."""
    import diffrax

    network = problem.network
    ours = found.resolution
    space = space_of(ours, network)
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)

    def at(steps: int, external: ExternalSolver | None) -> tuple[Resolution, Solution]:
        resolution = Resolution(ours.degree, ours.cells, steps, ours.points, ours.graded)
        return resolution, solve_at(problem, resolution, external)

    _, finer = at(_REFINEMENT * ours.steps, None)
    exact = series_of(finer, network, space)
    result = found
    for attempt in range(_EXTERNAL_ATTEMPTS):
        # To an adaptive solver, the steps say only how soon a transfer empties its source.
        steps = ours.steps * (1 if adaptive and not network.transfers() else _REFINEMENT ** (attempt + 1))
        tighter = as_float(tolerance / _EXTERNAL_TIGHTER / 10**attempt, "tolerance")
        resolution, solution = at(steps, ExternalSolver(solver, tighter))
        gap = distance(series_of(solution, network, space), exact) if solution.ok else math.inf
        result = Found(resolution, solution, found.error + gap)
        if gap <= tolerance / 4:  # what the search leaves spare
            break
    if not result.solution.ok:
        explain(problem, result.resolution, result.solution, chosen=False)
    return result


@jax.jit
def _blanked(series: PyTree[Array], ok: Array) -> PyTree[Array]:
    """NaN in place of a failed solve's numbers, and of their derivatives."""
    return jax.tree.map(lambda values: values * jnp.where(ok, 1, np.nan), series)


def make_run(
    problem: Prepared,
    resolution: Resolution,
    solution: Solution,
    clock: Clock,
    error: float | None = None,
    first: Array | None = None,
) -> Run:
    series = solution.people, solution.events
    people, events = _blanked(series, solution.ok) if is_traced(solution) else series
    network, start, times = problem
    record = RunRecord(
        times=as_float(times, "times"),
        ok=solution.ok,
        resolution=resolution,
        error=None if error is None else as_float(error, "error"),
        people=people,
        events=events,
        problem=Frozen((network.model, start)),
        title=network.title,
        compartment_labels=tuple(network.labels.items()),
        flow_labels=tuple((name, network.labels[network.home(name)]) for name in network.flows),
        space=space_of(resolution, network),
        clock=clock,
        first=first,
    )
    return Run(record)
