"""Finding the cheapest resolution that meets a tolerance.

Each age grid, the time step and space is an axis. Refining one axis alone shows its share of the error,
and the shares add up to a better solution than any that was computed. Axes grow until the error is met,
and are then trimmed against that solution.

Trial solves run in arrays with room to spare, with the sizes in use as traced values, so that a whole
search compiles once. Only where spare room would cost more than compiling does each trial get its own shapes.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..models.flows import Flow
from ..models.network import Network
from ..models.start import AbstractStart
from .accuracy import Series, distance, series_of
from .plan import cohort_ages, make_plan
from .resolution import Resolution, grid_names, space_of
from .solve import Solution, solve

_STEPS, _POINTS = ("steps",), ("points",)  # the other axes are the names of grids
_MARGIN = 0.75  # the estimate may fall short of the error where convergence is slow
_ROOM = 20
_MOST_CELLS, _MOST_STEPS, _MOST_POINTS = 80, 2**18, {1: 512, 2: 86}
_CHEAP = 1e9  # matrices × unknowns³ up to which a solve is quicker than compiling one

Sizes = dict[Any, int]


class Found(NamedTuple):
    resolution: Resolution
    solution: Solution
    error: float  # infinite if no solve succeeded


def default_resolution(network: Network, start: AbstractStart, intervals: int) -> Resolution:
    """Generous sizes, for where no search is possible."""
    steps = max(4, math.ceil(1024 / intervals))
    return Resolution(3, 14, steps, graded=3 if cohort_ages(network, start) else 0)


def search(model: Any, start: AbstractStart, times: np.ndarray, tolerance: float) -> Found:
    """The result may miss the tolerance, or be a failed solve: its error tells."""
    return _Search(model, start, times, tolerance).run()


def refine(
    model: Any, start: AbstractStart, times: np.ndarray, tolerance: float, least: Resolution, most: Resolution
) -> Found:
    """`search` between two resolutions of its own form. If they are one, this estimates its error."""

    def sizes(resolution: Resolution) -> Sizes:
        points = {} if resolution.points is None else {_POINTS: int(np.max(resolution.points))}
        return dict(resolution.cells) | {_STEPS: resolution.steps} | points

    state = _Search(model, start, times, tolerance)
    state.degree, state.least, state.cohorts = least.degree, sizes(least), state.cohorts and least != most
    state.limits = {axis: min(size, state.limits[axis]) for axis, size in sizes(most).items()}
    state.regrade(least.graded)
    return state.run()


def _like(model: Any, start: AbstractStart, times: np.ndarray, resolution: Resolution) -> "_Search":
    state = _Search(model, start, times, 1.0)
    state.degree = resolution.degree
    state.regrade(resolution.graded)
    return state


def searched_grids(model: Any, start: AbstractStart, times: np.ndarray, resolution: Resolution) -> Any:
    """The grids at `resolution`, from the compilation of the search; `None` if that has no room for them."""
    state, sizes = _like(model, start, times, resolution), dict(resolution.cells) | {_STEPS: 1}
    if resolution.points is not None or max(sizes.values()) > _ROOM or not state.cheap(state.rooms[0]):
        return None
    grids = state.solve(sizes)[0].grids
    return {
        name: dataclasses.replace(grid, edges=np.asarray(grid.edges)[: grid.cells + 1 - _ROOM + sizes[name]])
        for name, grid in grids.items()
    }


def finer_series(model: Any, start: AbstractStart, times: np.ndarray, resolution: Resolution) -> Series:
    """A reference with under a tenth of the error of `resolution`, in the compilation of the search."""
    state = _like(model, start, times, resolution)
    sizes: Sizes = {name: math.ceil(1.65 * cells) for name, cells in resolution.cells.items()}
    if resolution.points is not None:
        sizes[_POINTS] = math.ceil(1.5 * np.max(resolution.points))
    return state.solve(sizes | {_STEPS: 2 * resolution.steps})[1]


class _Search:
    def __init__(self, model: Any, start: AbstractStart, times: np.ndarray, tolerance: float) -> None:
        self.model, self.start, self.times, self.target = model, start, times, _MARGIN * tolerance
        self.network = network = Network(model)
        self.grids = grid_names(network)
        self.degree = 3 if tolerance > 2e-5 else 4 if tolerance > 2e-8 else 5
        self.cohorts = bool(cohort_ages(network, start))
        functions = any(isinstance(flow, Flow) for flow in network.flows.values())
        self.tabulated = self.cohorts or functions or bool(network.time_profiles())
        self.limits: Sizes = dict.fromkeys(self.grids, _MOST_CELLS) | {
            _STEPS: max(_MOST_STEPS // len(times), 8)
        }
        if network.domain is not None:
            self.limits[_POINTS] = _MOST_POINTS[len(network.domain.sides)]
        first_steps = max(2048 // len(times), 16) if self.tabulated else 2 * _MOST_STEPS
        self.rooms: list[Sizes] = [dict.fromkeys(self.grids, _ROOM) | {_STEPS: first_steps}]
        self.least: Sizes = {}
        self.regrade(0)

    def regrade(self, graded: int) -> None:
        self.graded, self.tried = graded, {}
        self.plan = make_plan(self.network, self.start, self.times, Resolution(steps=1, graded=graded))

    def resolution(self, sizes: Sizes) -> Resolution:
        points = sizes.get(_POINTS)
        if points is not None and self.network.domain is not None and len(self.network.domain.sides) == 2:
            sides = self.network.domain.sides
            points = tuple(max(math.ceil(points * side / max(sides)), min(points, 8)) for side in sides)
        cells = {name: sizes[name] for name in self.grids}
        return Resolution(self.degree, cells, sizes[_STEPS], points, self.graded)

    def cheap(self, sizes: Sizes) -> bool:
        modes = math.prod(space_of(self.resolution(sizes), self.network).shape)
        matrices = (
            modes * len(self.plan.schedule.lengths) * (1 if self.network.shared() else self.network.lanes)
        )
        return matrices * ((self.degree + 1) * sum(sizes[name] + 1 for name in self.grids)) ** 3 <= _CHEAP

    def room_for(self, sizes: Sizes) -> Sizes:
        """The shapes for a trial: the smallest so far that hold it, since those are compiled."""
        if not any(all(sizes[axis] <= n for axis, n in room.items()) for room in self.rooms):
            room = dict(self.rooms[-1])
            for axis in room:
                while room[axis] < sizes[axis]:
                    room[axis] *= 4 if axis == _STEPS else 2
            self.rooms.append(room)
        room = next(room for room in self.rooms if all(sizes[axis] <= n for axis, n in room.items()))
        steps = {_STEPS: room[_STEPS] if self.tabulated else 1}
        return sizes | (room if self.cheap(sizes | room) else {}) | steps

    def solve(self, sizes: Sizes) -> tuple[Solution, Series]:
        key = tuple(sizes.items())
        if key not in self.tried:
            room = self.room_for(sizes)
            cells: Any = {name: np.asarray(sizes[name]) for name in self.grids}
            steps: Any = np.asarray(sizes[_STEPS])
            plan = self.plan.replace(resolution=self.resolution(room), cells=cells, steps=steps)
            solution = solve(self.model, self.start, plan)
            self.tried[key] = (
                solution,
                series_of(solution, self.network, space_of(plan.resolution, self.network)),
            )
        return self.tried[key]

    def found(self, sizes: Sizes, error: float) -> Found:
        return Found(self.resolution(sizes), self.solve(sizes)[0], error)

    def stable(self) -> Sizes:
        """The first sizes at which the solve succeeds, or the last that were tried."""
        sizes: Sizes = (
            dict.fromkeys(self.grids, 4) | {_STEPS: 1} | ({_POINTS: 8} if _POINTS in self.limits else {})
        ) | self.least
        while (
            (solution := self.solve(sizes)[0]).valid
            and not solution.ok
            and sizes[_STEPS] < self.limits[_STEPS]
        ):
            sizes = sizes | {_STEPS: min(4 * sizes[_STEPS], self.limits[_STEPS])}
            if sizes[_STEPS] * len(self.times) > 4096:  # so it may not be the step that fails
                sizes |= {
                    axis: max(min(2 * n, self.limits[axis], 32), n)
                    for axis, n in sizes.items()
                    if axis != _STEPS
                }
        return sizes

    def assess(self, sizes: Sizes) -> tuple[dict[Any, float], Series]:
        """Each axis's error, and the solution with all of them taken away."""
        base = best = self.solve(sizes)[1]
        errors = {}
        for axis, size in sizes.items():
            finer = self.solve(sizes | {axis: math.ceil(size * (1.5 if axis == _POINTS else 2))})[1]
            errors[axis] = distance(base, finer)
            if math.isfinite(errors[axis]):
                best = [b + (f - s) for b, f, s in zip(best, finer, base, strict=True)]
            elif axis != _STEPS:  # finer cells or modes can only fail by too long a step
                errors[axis], errors[_STEPS] = 0.0, math.inf
                return dict.fromkeys(sizes, 0.0) | errors, best
        return errors, best

    def grown(self, sizes: Sizes, errors: dict[Any, float], stalled: set) -> Sizes:
        share = self.target / max(sum(error > self.target / 20 for error in errors.values()), 1)
        worst = max((error for axis, error in errors.items() if axis not in stalled), default=0.0)
        larger = dict(sizes)
        for axis, error in errors.items():
            # An axis with a far smaller error waits: the worst one may be the cause of that too.
            if axis not in stalled and error > share and error >= worst / 30:
                order = 4 if axis == _STEPS else self.degree + 2
                factor = min(1.05 * (error / share) ** (1 / order), 4 if axis == _STEPS else 2)
                if axis == _POINTS:  # each size is compiled, so keep to those that `assess` has tried
                    factor = 1.5
                larger[axis] = min(math.ceil(sizes[axis] * factor), self.limits[axis])
        return larger

    def run(self) -> Found:
        sizes = self.stable()
        if not self.solve(sizes)[0].ok:
            return self.found(sizes, math.inf)
        record: dict[Any, tuple[int, float]] = {}  # each axis's size and error when it last made progress
        stalled, assessed = set(), None
        while True:
            try:
                errors, best = self.assess(sizes)
            except InputError:  # past the limit on memory
                if assessed is None:
                    raise
                return assessed
            error = distance(self.solve(sizes)[1], best) if math.isfinite(sum(errors.values())) else math.inf
            if error <= self.target and max(errors.values()) <= 1.5 * self.target:
                return self.trimmed(sizes, best, error)
            assessed = self.found(sizes, error)
            size, earlier = record.get(_STEPS, (math.inf, 0.0))
            slow = errors[_STEPS] > max(earlier * (size / sizes[_STEPS]) ** 2.8, self.target / 2)
            if self.cohorts and not self.graded and sizes[_STEPS] >= max(1.5 * size, 6) and slow:
                self.regrade(5)
                record.pop(_STEPS)
                continue
            for axis, value in errors.items():
                size, earlier = record.get(axis, (0, math.inf))
                if value < earlier / 2 or value > 0.02 or axis not in record:
                    record[axis] = sizes[axis], value
                elif sizes[axis] >= 6 * size:  # rounding error has taken over
                    stalled.add(axis)
            stalled |= {axis for axis in sizes if sizes[axis] >= self.limits[axis]}
            larger = self.grown(sizes, errors, stalled)
            if larger == sizes:
                return assessed
            sizes = larger

    def trimmed(self, sizes: Sizes, best: Series, error: float) -> Found:
        if self.cheap(sizes | self.rooms[0]):
            for axis in (_STEPS, *self.grids):
                while (fewer := min(sizes[axis] - 1, round(0.85 * sizes[axis]))) >= self.least.get(axis, 1):
                    solution, series = self.solve(sizes | {axis: fewer})
                    if not solution.ok or (larger := distance(series, best)) > self.target:
                        break
                    sizes, error = sizes | {axis: fewer}, larger
        return self.found(sizes, error)
