"""A plan: all that is settled before a solve, and that stays while parameter values change."""

import dataclasses
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import Numbers, float_type, is_traced, numbers_for
from ..errors import InputError
from ..models.base import AbstractModel
from ..models.network import Network
from ..models.prepared import Prepared, Times
from ..models.start import AbstractStart, Spread, Stock
from ..models.ties import may_tie, untied, with_ages_apart
from ..models.timing import Timing
from ..modules import changed
from ..profiles.inner import Feature, inner_profiles
from ..profiles.rates import OverAgeAndTime
from .chain import chains_in
from .equidistribution import Exit, count_groups, even, place, sliver_share
from .external.choice import ExternalSolver
from .grid import Grid
from .point_masses import shortest_share
from .resolution import MAX_STEPS, GridSize, Resolution, cells_of, grid_names
from .schedule import Schedule, insert, lead_in, make_schedule

_GRADING_RATIO = 4.0  # between the lengths of consecutive graded segments
_SHORTEST_LINE = 1e-4  # of the horizon; a delay line needs a length even if the delay is 0
WITHOUT_CHAIN = 2  # times the steps; at those of a chain, a grid may have a few times its error
_MAX_OUTPUT_BYTES = 8 * 2**30
_SAMPLES = 64  # of a rate of time, for its mean


class Plan(eqx.Module):
    """The sizes and the schedule of a solve.

    Attributes:
        resolution: the shapes.
        cuts: those of `cuts_in_time` that move, and each solve puts in; each with its number of cycles.
        early: the other breaks that lie before the schedule, where it has a lead.
        lead: the segments from the start of the run, which each solve is given, to the schedule's.
        grids: grids that stay as they are. The others are placed in each solve.
        cells, steps: the numbers in use, if they are traced and `resolution` only bounds them.
        external: a diffrax solver to step by.
        chains: the compartments that are chains in place of grids, each with its stages; see `with_chains`.
    """

    resolution: Resolution
    schedule: Schedule
    cuts: tuple[tuple[int, int], ...] = eqx.field(static=True, default=())
    lead: int = eqx.field(static=True, default=0)
    grids: dict[str, Grid] = eqx.field(default_factory=dict)
    cells: dict[str, Array] = eqx.field(default_factory=dict)
    steps: Array | None = None
    early: Numbers | None = None
    external: ExternalSolver | None = None
    chains: tuple[tuple[str, int], ...] = eqx.field(static=True, default=())

    def replace(self, **changes: Any) -> "Plan":
        return dataclasses.replace(self, **changes)


def with_chains(plan: Plan, network: Network, start: AbstractStart, varied: Collection[str] = ()) -> Plan:
    """`plan` with the chains that its resolution allows, but for those whose shape will be `varied`."""
    old = plan.resolution
    named = [name for name in network.aged() if name in old.chains]
    chains = chains_in(network, start, set(named) - set(varied))
    steps = old.steps if len(chains) == len(named) else WITHOUT_CHAIN * old.steps
    return plan.replace(resolution=changed(old, steps=steps), chains=tuple(chains.items()))


def point_masses_of(network: Network, start: AbstractStart, first: Numbers | float = 0.0) -> dict[str, Array]:
    """Their ages at the time `first`: those of the start, and then one for each time of each pulse."""
    aged = network.aged()
    found = {
        name: ages for name, ages in start.point_mass_ages(network).items() if name in aged and len(ages)
    }
    for flow in network.pulses().values():
        if flow.target in aged:
            earlier = found.get(flow.target, np.zeros(0))
            xp = numbers_for(earlier, first, flow.at)
            found[flow.target] = xp.concatenate([xp.asarray(earlier), xp.asarray(first) - flow.times])
    return found


def stated_histories(network: Network, start: AbstractStart) -> dict[str, Callable[[Array], Array]]:
    histories = {name: start.stated_history(network, name) for name in network.delays()}
    return {name: history for name, history in histories.items() if history}


def cuts_in_time(network: Network, start: AbstractStart, first: Numbers) -> list[Feature]:
    """Where steps may have to end: narrow features, and breaks in time, of a point mass or a delay ago."""
    timing = Timing(network)
    breaks = list(timing.breaks)
    for name, ages in point_masses_of(network, start, first).items():
        for profile in network.age_profiles(name).values():
            for each in profile.break_points():
                numbers = numbers_for(each, ages, first)
                breaks.append(numbers.asarray(first) + numbers.ravel(each)[:, None] - numbers.asarray(ages))
    for name, history in stated_histories(network, start).items():
        delay = network.delays()[name]
        inner = [each.points(own) for each in inner_profiles(history) for own in each.profile.break_points()]
        breaks += [_later(ends, delay) for ends in (first, *inner)]
    features = list(timing.features)
    for name, delay in network.delays().items():
        for course in network.delayed_courses(name).values():
            breaks += [_later(each, delay) for each in (first, *course.profile.break_points())]
            features += [f._replace(points=_later(f.points, delay)) for f in course.profile.narrow_features()]
    return [Feature(each, 0.0) for each in breaks] + features


def _later(times: Numbers, delay: Numbers) -> Numbers:
    numbers = numbers_for(times, delay)
    return numbers.ravel(numbers.ravel(times)[:, None] + numbers.ravel(delay))


def with_breaks_apart(problem: Prepared) -> Prepared:
    """The problem as derivatives need it, if some of its breaks are traced."""

    def breaks_of(tree: tuple[AbstractModel, AbstractStart, Times]) -> list[Numbers]:
        return _breaks(Network(tree[0]), tree[1], tree[2][0])

    if not is_traced((problem.model, problem.start)):
        return problem
    if float_type() == np.float64:  # in float32, ages that a grid can tell apart would differ too much
        problem = problem._replace(network=with_ages_apart(problem.network, 4 * sliver_share()))
    network, start, times = problem
    if not may_tie(_breaks(network, start, times[0])):
        return problem
    # A step must be able to tell the stretch between two breaks from its ends.
    eps = float(np.finfo(float_type()).eps)
    share = 2 * shortest_share() if point_masses_of(network, start) else 32 * eps
    return Prepared.of(*untied((problem.model, start, times), breaks_of, share * abs(times).max()))


def _breaks(network: Network, start: AbstractStart, first: Numbers) -> list[Numbers]:
    return [cut.points for cut in cuts_in_time(network, start, first) if isinstance(cut.length, float)]


def _grading(first: Numbers, length: Numbers, levels: int) -> Numbers:
    return first + length * _GRADING_RATIO ** -np.arange(1, levels + 1)


def _grading_of_pulses(network: Network, length: Numbers, levels: int) -> list[Numbers]:
    pulses = [flow for flow in network.pulses().values() if flow.target in network.aged()]
    return [_grading(flow.times[:, None], length, levels) for flow in pulses]


def _cycles(cut: Feature, span: Numbers) -> int:
    """How many of its cycles can touch so long a time; 0 if it does not repeat."""
    if cut.period is None:
        return 0
    if is_traced((span, cut.period)):
        raise InputError(
            "a profile with period= has as many breaks as the times span periods, so those cannot be traced; "
            "close over the times as a NumPy array"
        )
    return math.ceil(float(span) / float(cut.period)) + 1


def _unrolled(cut: Feature, first: Numbers, cycles: int) -> Numbers:
    return cut.repeated(first, cycles) if cycles else cut.points


def breaks_in_time(network: Network, start: AbstractStart, times: Times) -> Numbers:
    """The points of all `cuts_in_time`, in any order; some may lie outside `times`."""
    cuts = cuts_in_time(network, start, times[0])
    points = [_unrolled(cut, times[0], _cycles(cut, times[-1] - times[0])) for cut in cuts]
    xp = numbers_for(points)
    return xp.concatenate([np.zeros(0), *map(xp.ravel, points)])


def _check_steps(total: int) -> None:
    if total > MAX_STEPS:
        raise InputError(f"this solve needs at least {total:,} time steps, and the limit is {MAX_STEPS:,}")


def _check_outputs(network: Network, times: int) -> None:
    homes = [*network.labels, *map(network.home, network.flows)]
    series = sum(len(network.labels[name]) for name in homes)
    size = times * series * np.dtype(float_type()).itemsize
    if size > _MAX_OUTPUT_BYTES:
        raise InputError(
            f"{times:,} times of {series:,} series take {size / 2**30:.1f} GiB, and the limit is "
            f"{_MAX_OUTPUT_BYTES / 2**30:.0f} GiB; ask for fewer times"
        )


def make_plan(
    network: Network,
    start: AbstractStart,
    times: Times,
    resolution: Resolution,
    *,
    moving: Sequence[bool] = (),
    moving_start: bool = False,
) -> Plan:
    """The plan for `times`.

    Args:
        moving: for each of `cuts_in_time`, whether the plan will be used with other values of it.
        moving_start: it will be used with other values of `times[0]`, all before `times[1]`.
    """
    _check_steps((len(times) - 1) * resolution.steps)  # before the schedule takes its memory
    _check_outputs(network, len(times))
    times = times if is_traced(times) else np.asarray(times)
    cuts = cuts_in_time(network, start, times[0])
    moving = list(moving) or [False] * len(cuts)
    lead = 0
    earliest = times[0]
    if moving_start:
        # Enough segments for a lead of twice the present one.
        lead = int(np.ceil(2 * (times[1] - times[0]) * (len(times) - 1) / (times[-1] - times[0])))
        earliest = times[0] - max(times[1] - times[0], times[-1] - times[1])
        for index, other in enumerate(cuts_in_time(network, start, earliest)):
            moving[index] = moving[index] or not np.array_equal(other.points, cuts[index].points)
        times = times[1:]
    mean = (times[-1] - times[0]) / max(len(times) - 1, 1)
    later = []
    breaks = []
    for index, (cut, moves) in enumerate(zip(cuts, moving, strict=True)):
        if np.size(cut.points) and (moves or is_traced((cut.length, mean)) or not cut.length > mean):
            if (
                cut.period is not None
                and not moves
                and not isinstance(cut.length, float)
                and is_traced(times)
            ):
                continue  # it is smooth, and steps are checked against finer ones
            cycles = _cycles(cut, times[-1] - earliest)
            if moves:
                later.append((index, cycles))
            else:
                breaks.append(_unrolled(cut, earliest, cycles))
    early = None
    if moving_start:
        points = np.unique(np.concatenate([[], *map(np.ravel, breaks)]))
        early = points[points < times[0]].astype(float_type()) if (points < times[0]).any() else None
    else:
        breaks.append(_grading(times[0], mean, resolution.graded))
    if not (later or lead):
        breaks += _grading_of_pulses(network, mean, resolution.graded)
    schedule = make_schedule(times, breaks)
    _check_steps((schedule.segments + lead) * resolution.steps)
    return Plan(resolution, schedule, tuple(later), lead, early=early)


def full_schedule(plan: Plan, network: Network, start: AbstractStart, first: Array | None) -> Schedule:
    schedule = plan.schedule
    breaks: list[Numbers] = [] if plan.early is None else [plan.early]
    if plan.lead:
        first = jnp.asarray(first)
        schedule = lead_in(schedule, first, plan.lead)
        breaks.append(_grading(first, schedule.lengths[-1], plan.resolution.graded))
    if plan.cuts:
        cuts = cuts_in_time(network, start, schedule.boundaries[0])
        breaks += [_unrolled(cuts[index], schedule.boundaries[0], cycles) for index, cycles in plan.cuts]
    if plan.cuts or plan.lead:
        breaks += _grading_of_pulses(network, schedule.lengths.max(), plan.resolution.graded)
    return insert(schedule, breaks)


def make_grids(
    plan: Plan, network: Network, stocks: dict[str, Stock], first: Array, last: Array
) -> dict[str, Grid]:
    """The grid of each compartment with an age that is no chain, and of each delay line."""
    horizon = last - first
    grids = {}
    sizes = cells_of(plan.resolution, network)
    for name in grid_names(network):
        if name in dict(plan.chains):
            continue
        if name not in sizes:
            raise InputError(
                f"{plan.resolution} solves {name} only as a chain of stages, since no grid was found that "
                "is as exact. A chain needs a whole Gamma shape that is not traced: close over the shape, "
                "or take the resolution of a run whose shape is not whole"
            )
        size = sizes[name]
        spread = stocks[name].spread if name in stocks else None
        reach = horizon if spread is None else horizon + spread.pieces[-1]
        if name in plan.grids:
            grids[name] = plan.grids[name]
        elif name in network.flows:
            grids[name] = _delay_line(plan, network, name, size, horizon)
        else:
            exits = _exits(network, name, first, horizon)
            grids[name] = _age_grid(plan, network, name, size, exits, spread, reach)
    return grids


def _delay_line(plan: Plan, network: Network, name: str, size: GridSize, horizon: Array) -> Grid:
    if isinstance(size, tuple):
        raise InputError(f'Resolution.cells must be a number for the delayed flow "{name}"')
    delay = network.delays()[name]
    longest = jnp.max(delay, 0) if delay.ndim else delay[None]
    least = _SHORTEST_LINE * horizon
    length = jnp.where(longest > least, longest, least)
    return even(length, plan.resolution.degree, plan.cells.get(name, size), size)


def _exits(network: Network, name: str, first: Array, horizon: Array) -> list[Exit]:
    exits = [Exit(rate) for rate in network.exits(name).values()]
    for flow in network.flows.values():
        if name in flow.sources and isinstance(flow.hazard, OverAgeAndTime):
            course = flow.hazard.of_time(first + horizon * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
            exits.append(Exit(flow.hazard.of_age, jnp.maximum(jnp.mean(course, 0), 0)))
    return exits


def _age_grid(
    plan: Plan,
    network: Network,
    name: str,
    size: GridSize,
    exits: list[Exit],
    spread: Spread | None,
    reach: Array,
) -> Grid:
    degree = plan.resolution.degree
    profiles = list({id(profile): profile for profile in network.age_profiles(name).values()}.values())
    groups = 1 if network.movements(name) else count_groups(profiles)  # whoever moves keeps their cell
    if isinstance(size, tuple):
        edges = jnp.tile(jnp.array(size)[:, None], (1, groups))
        return Grid(edges, jnp.full(groups, len(size) - 1), jnp.asarray(np.inf), degree)
    density = None if spread is None else spread.density
    return place(profiles, exits, density, reach, groups, degree, plan.cells.get(name, size), size)
