"""`simulate`: from a model, a start and times to a run."""

import math
import numbers
import warnings
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import FINITE, as_float, enforce, float_type, is_traced
from ..compiling import in_program, in_transformation, without_collection
from ..errors import InputError, JaxepiWarning
from ..models.base import AbstractModel
from ..models.network import Network
from ..models.start import AbstractStart
from ..parameters import resolve
from ..profiles.clock import Clock, as_dates, holds_dates, on_clock
from .accuracy import distance, series_of
from .diagnosis import explain, units_hint
from .plan import make_plan
from .resolution import Resolution, space_of
from .run import Frozen, Run
from .search import Found, default_resolution, search
from .solve import Foreign, Solution, solve, solve_in_place

if TYPE_CHECKING:
    import diffrax


def simulate(
    model: AbstractModel,
    start: Any,
    times: Any,
    *,
    tolerance: float = 1e-4,
    resolution: Resolution | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    origin: Any = None,
    time_unit: Any = "day",
) -> Run:
    """Solve a model from a start.

    Called plainly, it finds the cheapest resolution that meets the tolerance, and raises if a value
    is bad or the solve fails. With `resolution`, or inside `jax.jit`, `grad` or `vmap`, it solves once
    and estimates no error; inside those a failure only sets `run.ok`.

    Args:
        start: an `Initial`, an equilibrium, or a run to continue.
        times: two or more rising times or dates; the first is the start. Under `jax.jit`, a NumPy
            array that is closed over is much quicker than a traced one.
        tolerance: the largest error of any series, as a share of its peak, or of a thousandth of the
            largest compartment or flow if that is more.
        resolution: an earlier run's, or a `Resolution`. Inside a transformation the default is generous.
        solver: a diffrax solver to use in place of the exponential method, with reverse derivatives only.
        origin: the date of time 0; by default the first of `times`, if those are dates.
        time_unit: the unit of the model's time, for dates: "day", "week", "month", "year" or a timedelta.
    """
    times, clock = read_times(times, origin, time_unit)
    model, start = prepare(model, start, clock)
    check_settings(tolerance, resolution)
    if solver is not None:
        _check_solver(solver)
    network = Network(model)

    if resolution is None and not in_transformation(model, start, times):
        found = choose(model, start, times, tolerance)
        if solver is not None:
            found = _with_solver(found, network, start, times, tolerance, solver)
        _warn_if_inexact(found, tolerance, stacklevel=3)
        return make_run(network, start, times, found.resolution, found.solution, clock, found.error)

    resolution = resolution or default_resolution(network, start, len(times) - 1)
    foreign = None if solver is None else Foreign(solver, as_float(tolerance / 100, "tolerance"))
    plan = make_plan(network, start, times, resolution)
    if in_program():
        with without_collection():
            solution = solve_in_place(model, start, jax.tree.map(jnp.asarray, plan), None, foreign)
    else:
        solution = solve(model, start, plan, None, foreign)
    if not in_transformation(model, start, times) and not solution.ok:
        explain(network, start, times, resolution, solution, chosen=False)
    return make_run(network, start, times, resolution, solution, clock)


def read_times(times: Any, origin: Any = None, time_unit: Any = "day") -> tuple[Any, Clock | None]:
    """`times` on the model's clock, checked, and that clock if there are dates."""
    clock = None if origin is None else Clock(as_dates(origin).ravel()[0], time_unit)
    given = times
    if holds_dates(times):
        given = as_dates(times)
        clock = clock or Clock(given.ravel()[0], time_unit)
        times = clock.times(given)
    times = as_float(times, "times")
    if times.ndim != 1 or len(times) < 2:
        raise InputError(f"times must list the start and at least one later time, got {given!r:.200}")
    if is_traced(times):
        return times, clock
    times, given = np.asarray(times), np.asarray(given)
    enforce([("times", times, FINITE)])
    for index in np.flatnonzero(np.diff(times) <= 0):
        raise InputError(
            f"times must increase, but times[{index + 1}] = {given[index + 1]} follows {given[index]}"
        )
    # Times that were made in float32 are even only to its precision, which the schedule must know.
    return times.astype(np.float32) if given.dtype == np.float32 else times, clock


def check_settings(tolerance: Any, resolution: Any) -> None:
    if not isinstance(tolerance, numbers.Real) or not 0 < float(tolerance) < 1:
        raise InputError(f"tolerance must be a number between 0 and 1, got {tolerance!r}")
    if resolution is not None and not isinstance(resolution, Resolution):
        raise InputError(f"resolution must be a run's, or a Resolution, got {resolution!r:.200}")


def _check_solver(solver: Any) -> None:
    import diffrax

    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"solver must be a diffrax solver, such as diffrax.Tsit5(), got {solver!r}")


def prepare(model: Any, start: Any, clock: Clock | None) -> tuple[Any, AbstractStart]:
    """The model and the start as the solver takes them: no `Free`, no dates, and floats of one precision."""
    if not isinstance(model, AbstractModel):
        raise InputError(f"model must be SEIR or another AbstractModel, got {model!r:.200}")
    if isinstance(start, Run):
        start = start._past()
    if not isinstance(start, AbstractStart):
        raise InputError(f"start must be an Initial, an equilibrium or a run, got {start!r:.200}")

    def cast(leaf: Any) -> Any:
        floating = isinstance(leaf, float) or getattr(getattr(leaf, "dtype", None), "kind", "") == "f"
        return as_float(leaf, "a parameter") if floating else leaf

    return jax.tree.map(cast, on_clock(resolve((model, start)), clock))


def choose(model: Any, start: AbstractStart, times: np.ndarray, tolerance: float) -> Found:
    """A resolution for a prepared model and start. A failure raises; a missed tolerance does not."""
    found, network = search(model, start, times, tolerance), Network(model)
    if not found.solution.ok:
        explain(network, start, times, found.resolution, found.solution, chosen=True)
    if found.resolution.steps * len(times) > 2000 and (
        hint := units_hint(network, found.solution, np.ptp(times))
    ):
        warnings.warn(hint, JaxepiWarning, stacklevel=3)
    return found


def _warn_if_inexact(found: Found, tolerance: float, stacklevel: int) -> None:
    if found.error <= tolerance:
        return
    cure = (
        "Give every jump or kink of a Function, Flow or ByAge as one of its breaks, or loosen the tolerance."
    )
    if float_type() == np.float32:
        cure = 'JAX is set to float32; jax.config.update("jax_enable_x64", True) allows more.'
    message = f"the tolerance {tolerance:g} was not met: the error is about {found.error:.1e}"
    warnings.warn(f"{message} at {found.resolution}. {cure}", JaxepiWarning, stacklevel=stacklevel)


def _with_solver(
    found: Found, network: Network, start: AbstractStart, times: np.ndarray, tolerance: float, solver: Any
) -> Found:
    """Solve on the grid that was found with another solver, tightened until it agrees with ours."""
    import diffrax

    ours, space = found.resolution, space_of(found.resolution, network)
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)

    def at(steps: int, foreign: Foreign | None) -> tuple[Resolution, Solution]:
        resolution = Resolution(ours.degree, ours.cells, steps, ours.points, ours.graded)
        return resolution, solve(
            network.model, start, make_plan(network, start, times, resolution), None, foreign
        )

    exact = series_of(at(4 * ours.steps, None)[1], network, space)
    result = found
    for effort in range(4):
        steps = ours.steps * (1 if adaptive else 4 ** (effort + 1))
        resolution, solution = at(steps, Foreign(solver, as_float(tolerance / 100 / 10**effort, "tolerance")))
        gap = distance(series_of(solution, network, space), exact) if solution.ok else math.inf
        result = Found(resolution, solution, found.error + gap)
        if gap <= tolerance / 4:
            break
    if not result.solution.ok:
        explain(network, start, times, result.resolution, result.solution, chosen=False)
    return result


@jax.jit
def _blanked(series: Any, ok: jax.Array) -> Any:
    """NaN in place of a failed solve's numbers, and of their derivatives."""
    return jax.tree.map(lambda values: values * jnp.where(ok, 1, np.nan), series)


def make_run(
    network: Network,
    start: AbstractStart,
    times: Any,
    resolution: Resolution,
    solution: Solution,
    clock: Clock | None = None,
    error: float | None = None,
) -> Run:
    series = solution.people, solution.events
    people, events = _blanked(series, solution.ok) if is_traced(solution) else series
    return Run(
        as_float(times, "times"),
        solution.ok,
        resolution,
        None if error is None else as_float(error, "error"),
        people,
        events,
        Frozen((network.model, start)),
        network.title,
        tuple(network.labels.items()),
        tuple((name, network.labels[network.home(name)]) for name in network.flows),
        space_of(resolution, network),
        clock,
    )
