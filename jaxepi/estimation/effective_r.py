"""The reproduction number along a fitted outbreak, with a band by the delta method.

The Jacobian comes from central differences of whole solves, on the age grids of the fit. That compiles
no derivative, and serves every model that `effective_r` does.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from ..analysis.inputs import inputs_on_clock
from ..analysis.reproduction import effective_along, r0_along, reads_ages
from ..arrays import as_float
from ..calls import one_call
from ..errors import InputError, SolveError
from ..free.space import entries_of, substitute
from ..likelihood.surveillance_term import SurveillanceTerm, frozen_grids, plan_for
from ..models.roles import find_roles
from ..profiles.clock import Clock, as_dates, holds_dates
from ..solver.past.retrace import retrace
from ..solver.resolution import space_of
from ..solver.simulate import choose
from ..solver.solve import solve
from .delta_method import Points, differences, on_times
from .record import FitRecord, Within
from .wald import quantile, wald_interval

_MOST_TIMES = 400  # by default
_FEWEST_DAYS = 40  # in a shorter outbreak, the default times are less than a day apart
_SAME_TIME = 1e-6  # as a share of the outbreak's length; allows for single precision

Course = Callable[[np.ndarray], np.ndarray]  # from the parameters' values to a number at each time


@one_call
def effective_r(
    fit: FitRecord, at: Points | None, level: float, depletion: bool, within: Within
) -> xr.Dataset:
    quantile(level)  # refuses a bad level
    if not isinstance(depletion, bool | np.bool_):
        raise InputError(f"depletion must be True or False, got {depletion!r:.100}")
    index = _outbreak(fit, within)
    clock = fit.problem.clock
    term = fit.problem.surveillance_term(index)
    times = _usual_times(term.times, clock) if at is None else _given_times(at, term, clock)
    course = (_with_depletion if depletion else _without_depletion)(fit, index, times)
    value, jacobian = differences(
        lambda position: course(fit.problem.space.constrain(position)),
        fit.optimum.position,
        entries_of((term.model, term.start, term.free_start_time)),
    )
    if np.isnan(value).any():
        when = clock.written(times[np.isnan(value)][0])
        raise SolveError(f"the fitted model has no reproduction number at {when}")
    lower, upper = wald_interval(value, fit.wald.standard_error(jacobian, level), level, 0.0, np.inf)
    if at is None:
        shown = clock.shown(times)
    else:
        shown = np.atleast_1d(as_dates(at) if holds_dates(at) else np.asarray(at, float))
    title = {"long_name": "effective reproduction number" if depletion else "R0", "level": level}
    parts = {"estimate": value, "lower": lower, "upper": upper}
    return xr.Dataset(
        {key: ("time", each, title) for key, each in parts.items()}, {"time": shown}, {"level": level}
    )


def _outbreak(fit: FitRecord, within: Within) -> int:
    problem = fit.problem
    if not problem.outbreaks:
        raise InputError("effective_r follows a Surveillance, and this fit has only cohorts; see result.r0")
    if within is None:
        return problem.outbreaks[0]
    fit.template(within)  # refuses an unknown one
    index = problem.titles.index(within) if isinstance(within, str) else within % len(problem.titles)
    if index not in problem.outbreaks:
        raise InputError(f'effective_r follows a Surveillance, and "{problem.titles[index]}" is a Cohort')
    return index


def _usual_times(fitted: np.ndarray, clock: Clock) -> np.ndarray:
    """Round times from the first to the last: every day, unless that gives too few or too many."""
    first, last = float(fitted[0]), float(fitted[-1])
    day = 1 / clock.days if clock.dated else 1.0
    days = (last - first) / day
    step = math.ceil(days / _MOST_TIMES)
    if days < _FEWEST_DAYS:
        step = 2.0 ** math.floor(math.log2(days / _FEWEST_DAYS))
    count = math.ceil(days * (1 - _SAME_TIME) / step)
    return np.append(first + day * step * np.arange(count), last)


def _given_times(at: Points, term: SurveillanceTerm, clock: Clock) -> np.ndarray:
    times = np.atleast_1d(on_times(at, clock))
    if times.ndim != 1 or not times.size or not np.isfinite(times).all():
        raise InputError(f"at must be one or more times or dates, got {at!r:.100}")
    first, last = float(term.times[0]), float(term.times[-1])
    slack = _SAME_TIME * (last - first)
    outside = (times < first - slack) | (times > last + slack)
    if outside.any():
        start = "its start" if term.free_start_time is None else "its first data"
        raise InputError(
            f"at holds {clock.written(times[outside][0])}, but the outbreak is followed from {start} at "
            f"{clock.written(first)} to its last data at {clock.written(last)}; for other times, use "
            "je.effective_r on a run of result.model"
        )
    return np.clip(times, first, last)


def _joined(fitted: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fit's times with `times` among them, so that no step is longer; and where each of `times` is."""
    slack = _SAME_TIME * np.ptp(fitted)
    joined = np.union1d(fitted, times)
    joined = joined[np.diff(joined, prepend=-np.inf) > slack]
    return joined, np.searchsorted(joined, times, side="right") - 1


def _with_depletion(fit: FitRecord, index: int, times: np.ndarray) -> Course:
    problem = fit.problem
    fitted = problem.surveillance_term(index)
    joined, rows = _joined(fitted.times, times)
    term = fitted.replace(times=joined)
    rows = rows + (term.free_start_time is not None)
    prepared = term.prepared(fit.values)
    roles = find_roles(prepared.network, prepared.times)
    resolution = fit.discretisation.resolutions[index]
    if problem.external is not None:  # its adaptive steps would be noise in the differences
        resolution = choose(prepared, fit.settings.tolerance).resolution
    assert resolution is not None
    moving = problem.moving[index]
    plan = plan_for(term, fit.values, resolution, moving)
    searched = problem.searched and problem.external is None
    plan = plan.replace(grids=frozen_grids(fitted, fit.values, plan, moving, searched))
    space = space_of(resolution, prepared.network)
    at = as_float(times, "times")

    def course(values: np.ndarray) -> np.ndarray:
        network, start, solved = term.prepared(values)
        solution = solve(network.model, start, plan, substitute(term.free_start_time, values))
        if not solution.ok:
            return np.full(len(times), np.nan)
        past = retrace(network.model, start, solved, resolution) if reads_ages(network, roles) else None
        people = {name: np.asarray(each)[rows] for name, each in solution.people.items()}
        return np.asarray(effective_along(network.model, roles, space, at, people, past))

    return course


def _without_depletion(fit: FitRecord, index: int, times: np.ndarray) -> Course:
    tree, first = fit.r0_arguments(None, times[0], index)
    at = as_float(times, "times")
    roles = find_roles(fit.problem.surveillance_term(index).prepared(fit.values).network, at)

    def course(values: np.ndarray) -> np.ndarray:
        model, start = substitute(tree, values)
        inputs = dataclasses.replace(inputs_on_clock(Clock(), model, start, first), roles=roles)
        return np.asarray(r0_along(inputs, at))

    return course
