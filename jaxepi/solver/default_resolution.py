"""Solving inside a transformation, where shapes cannot wait for a search.

The sizes follow the horizon, the tolerance and those of the model's time scales that are not traced. A
second, finer solve checks them.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import eval_context

from ..arrays import Numbers, is_traced
from ..errors import InputError
from ..models.flows.movement import Move
from ..models.network import Network
from ..models.prepared import Times
from ..models.start import AbstractStart
from ..models.timing import Timing
from ..profiles.base import AbstractProfile
from ..profiles.rates import OverAgeAndTime, OverTime, ResolvedRate, time_part
from ..reads import code_in, reads
from .accuracy import rounding_floor, series_of, traceable_distance
from .plan import point_masses_of
from .resolution import MAX_POINTS, Resolution, degree_for, grid_names, space_of
from .solve import Solution

Tree = TypeVar("Tree")

_TOLERANCE = 1e-4  # at which the next six hold
_CELLS = 14
_STEPS_IN_ALL = 1024
_STEPS_IN_INTERVAL = 4
_STEPS_IN_SOJOURN = 20  # of an infectious person; enough for an R0 of 20
_STEPS_IN_PERIOD = 16
_STEPS_IN_STAY = 4  # in a group that people move from
_UNKNOWN_RATE = 0.2  # stands in for a traced one: that of an acute infection, in days
_MOST_STEPS = 2**16  # in all
_MOST_NUMBERS = 2**26  # in the states that a gradient keeps
_GRADED_LEVELS = 3  # for a point mass, whose hazard may not be smooth at age 0
_TIGHTEST = 1e-5  # a tighter tolerance gets finer sizes, but fails no solve
_LENIENCE = 5  # times the tolerance; a solve that cannot be refined should not fail for a near miss
_SAMPLES = 256  # of a profile, for its typical value
# Cells and points converge faster than steps, so they grow by these powers of the steps' factor.
_CELL_POWER = 0.4
_POINT_POWER = 0.2
_COARSER = 0.7  # the factor of a check for which a finer solve is too large


def without_derivatives(tree: Tree) -> Tree:
    """`tree` without derivatives. Under `jax.grad` alone, its values are then concrete."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def allowed_error(tolerance: float) -> float:
    """The error past which a solve inside a transformation has failed."""
    return _LENIENCE * max(tolerance, _TIGHTEST, rounding_floor())


def _pace(rate: ResolvedRate, first: float, last: float) -> float:
    """A typical value of a rate of leaving."""
    if isinstance(rate, OverAgeAndTime):
        return _pace(rate.of_age, first, last) * (1 if is_traced(rate) else _pace(rate.of_time, first, last))
    if is_traced(rate) or not reads(code_in(rate)).sure:
        return _UNKNOWN_RATE
    with eval_context():
        if isinstance(rate, OverTime):
            return float(np.max(np.asarray(rate(np.linspace(first, last, _SAMPLES + 2)[1:-1]))))
        if not isinstance(rate, AbstractProfile):
            return float(np.max(np.asarray(rate)))
        ages = (last - first) * np.geomspace(1e-6, 1, _SAMPLES)
        totals = np.asarray(rate.cumulative(ages)).reshape(len(ages), -1).max(1)
    end = np.argmax(totals >= min(1, totals[-1]))
    return float(min(totals[end], 1) / ages[end])


def _steps_in_all(network: Network, first: float, last: float) -> float:
    infectious = {name for flow in network.infections().values() for name in flow.by}
    paces = [
        _pace(flow.hazard, first, last)
        for flow in network.flows.values()
        if flow.hazard is not None
        if network.functions() or time_part(flow.hazard) is not None or infectious & set(flow.sources)
    ]
    if not any(paces) and (infectious or network.functions()):
        paces.append(_UNKNOWN_RATE)
    steps = [_STEPS_IN_SOJOURN * pace for pace in paces]
    for flow in network.movements().values():
        if isinstance(flow, Move):
            rate = _pace(flow.rates, first, last)
            steps.append(
                _STEPS_IN_STAY * rate * (1 if is_traced(flow.rates) else network.columns(flow.ends[0]))
            )
    with jax.ensure_compile_time_eval():
        periods = Timing(network).periods
    steps += [_STEPS_IN_PERIOD / float(period) for period in periods if not is_traced(period)]
    return (last - first) * max(filter(math.isfinite, steps), default=0.0)


def default_resolution(
    network: Network, start: AbstractStart, times: Times, tolerance: float, chains: Sequence[str] = ()
) -> Resolution:
    """Generous sizes. `network` has as many concrete values as can be had."""
    tighter = max(_TOLERANCE / max(tolerance, rounding_floor()), 1)
    degree = degree_for(_TOLERANCE / tighter)
    intervals = len(times) - 1
    cells = math.ceil(_CELLS * tighter ** (0.5 / (degree + 2)))
    least = max(_STEPS_IN_INTERVAL, math.ceil(_STEPS_IN_ALL / intervals))
    wanted = 0 if is_traced(times) else _steps_in_all(network, float(times[0]), float(times[-1])) / intervals
    # Doubling keeps the sizes, and so the compiled program, while values move a little.
    steps = least * 2 ** math.ceil(math.log2(max(wanted / least, 1) * tighter**0.25))
    unknowns = len(grid_names(network)) * cells * (degree + 1) + len(network.labels)
    numbers = unknowns * network.most_groups * math.prod(space_of(Resolution(), network).shape)
    most = min(_MOST_STEPS, _MOST_NUMBERS // numbers) // intervals
    graded = _GRADED_LEVELS if point_masses_of(network, start).keys() - chains else 0
    return Resolution(degree, cells, max(min(steps, most), least), graded=graded, chains=chains)


def scaled(resolution: Resolution, network: Network, factor: float) -> Resolution:
    """`resolution` with `factor` times the steps, and as much better in age and space."""
    cells = math.ceil(resolution.cells * factor**_CELL_POWER)
    steps = math.ceil(resolution.steps * factor)
    points = [
        min(math.ceil(each * factor**_POINT_POWER), MAX_POINTS)
        for each in space_of(resolution, network).points
    ]
    return Resolution(resolution.degree, cells, steps, points or None, resolution.graded, resolution.chains)


def checked_error(
    solve: Callable[[Resolution], Solution], solution: Solution, network: Network, resolution: Resolution
) -> Numbers:
    """The distance of `solution` from a finer one, or where that is too large for memory, a coarser one."""
    # Steps in a simple ratio would sample a short period alike.
    other = scaled(resolution, network, 2 + 1 / resolution.steps)
    try:
        reference = solve(other)
    except InputError:
        other = scaled(resolution, network, _COARSER)
        reference = solve(other)
    ours, theirs = eqx.filter(without_derivatives((solution, reference)), eqx.is_array)
    return traceable_distance(
        series_of(ours, network, space_of(resolution, network)),
        series_of(theirs, network, space_of(other, network)),
    )
