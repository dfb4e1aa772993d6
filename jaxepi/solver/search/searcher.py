"""Which sizes to try, and when they meet a tolerance.

Each age grid, the time step and space is an axis. Refining one axis alone shows its share of the error,
and the shares add up to a better solution than any that was computed. Axes grow until the error is met,
and are then trimmed against that solution. Before an error is stated, a coarser trial of each axis shows the
order at which it really converges, and so how much error the finer trial has itself: Richardson's error
estimate, for which see `accuracy.py`.

Where trials are dear, an axis is varied against a background in which the others stay coarse. The sum of such
shares is believed only if a trial that is finer on all axes at once bears it out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ...errors import InputError
from ...models.prepared import Prepared
from ...models.timing import Timing
from ..accuracy import Series, distance, richardson_error, series_of, undershoots
from ..grid import Grid
from ..plan import point_masses_of, stated_histories
from ..resolution import Resolution, ample_cells, degree_for, grid_names, space_of
from ..solve import Solution
from .trials import Trials, stepped_out_of

Axis = str | tuple[str]  # the name of a grid, or one of these two, with which no name can clash
_STEPS: Axis = ("steps",)
_POINTS: Axis = ("points",)
Sizes = dict[Axis, int]
Errors = dict[Axis, float]

# Where a search starts, and where it gives up.
_FIRST_UNKNOWNS = 16  # of a grid
_FEWEST_POINTS = 8
MOST_CELLS = 80
_MOST_STEPS = 2**18  # in all
_LOWEST_STEP_LIMIT = 8  # in an interval, however many there are
_MOST_POINTS = {1: 512, 2: 86}  # along a side, by the number of sides

_PROBE_STEPS = 2048  # in all, at which a model that reads time is tried for what longer steps pass over

# Work, in matrices × unknowns³.
_QUICK = 5e7  # a trial that goes unnoticed
_CHEAP = 2e8  # one worth making to save a cell
_PROBE_WORK = 1e9

# The background.
_NEAR = 30  # times the target: an axis with no larger error is fine enough for it
_JOINT_RATIO = 1.5  # of the sizes of the trial that is finer on all axes
_BORNE_OUT = 1.25  # times the sum of the shares: the most that this trial may show

# While solves fail.
_MANY_STEPS = 4096  # in all; past these it may not be the step that fails, so the other axes double too
_MOST_WHILE_FAILING = 32  # cells or points

# Judging errors.
_MARGIN = 0.75  # of the tolerance; the estimate may fall short of the error where convergence is slow
_HARMLESS = 20  # an axis's error this many times below the target is harmless at any order
_MOST_CANCELLED = 1.5  # times the target: a larger error of one axis is not trusted to cancel another's
_ERRATIC_SHARES = (0.77, 0.88)  # of the finer steps: further trials, in no simple ratio to them

# Growing and trimming. Larger moves take fewer trials, but overshoot further.
_TIME_ORDER = 4
_SAFETY = 1.05  # on the growth that the order predicts
_STEP_GROWTH = 4  # at most, in one move
_CELL_GROWTH = 2
_POINT_GROWTH = 1.5  # always: each size is compiled, so growth keeps to those that were tried
_WAITING = 30  # an axis whose error is this many times below the worst waits: the worst may be its cause
_TRIM = 0.85

# An axis has stalled, as when rounding error takes over, if it grows so much without halving a small error.
_STALLED_GROWTH = 6
SMALL_ERROR = 0.02

# Steps that converge below this order, over enough growth to tell, hint at a point mass with a hazard that is
# not smooth at age 0. The first steps are then graded.
_SLOW_ORDER = 2.8
_GROWTH_TO_TELL = 1.5
_STEPS_TO_TELL = 6
_GRADED_LEVELS = 5

# For `error_of`.
_CHECK_RATIO = 1.65  # between its trials; the usual cells then stay within the capacity
_LEAST_UNSEEN = 0.1  # of the error that is seen


class Found(NamedTuple):
    resolution: Resolution
    solution: Solution
    error: float  # infinite if no solve succeeded


class _Trial(NamedTuple):
    solution: Solution
    series: Series


class _Assessment(NamedTuple):
    sizes: Sizes
    errors: Errors  # of each axis alone
    change: Series  # that takes all of those away
    error: float  # the size of that change


class _Progress(NamedTuple):
    """An axis when it last made progress."""

    size: int
    error: float


def search(
    problem: Prepared, tolerance: float, chains: Sequence[str] = (), degree: int | None = None
) -> Found:
    """The result may miss the tolerance, or be a failed solve: its error tells."""
    degree = degree or degree_for(tolerance)
    return _Search(problem, tolerance, degree, dict.fromkeys(chains, ample_cells(tolerance, degree))).run()


def refine(problem: Prepared, tolerance: float, least: Resolution, most: Resolution) -> Found:
    """`search` between two resolutions of its own form. If they are one, this estimates its error."""
    state = _search_like(problem, least, tolerance)
    state.least = _sizes(least)
    state.limits = {axis: min(size, state.limits[axis]) for axis, size in _sizes(most).items()}
    state.may_grade = state.may_grade and least != most
    return state.run()


def searched_grids(problem: Prepared, resolution: Resolution) -> dict[str, Grid]:
    """The grids at `resolution`, from what the search has traced."""
    return _search_like(problem, resolution).solver.grids(resolution)


def error_of(problem: Prepared, resolution: Resolution, solution: Solution, tolerance: float) -> float:
    """The error of a solution at `resolution`, from trials that change all axes at once."""
    state = _search_like(problem, resolution)
    network = problem.network
    sizes = _sizes(resolution)
    ratios = dict.fromkeys(sizes, _CHECK_RATIO) | {_POINTS: _POINT_GROWTH}
    finer = {axis: math.ceil(size * ratios[axis]) for axis, size in sizes.items()}
    finer[_STEPS] = max(state.finer(sizes, _STEPS), state.probe_steps(sizes))
    reference = state.trial(finer).series
    error = distance(series_of(solution, network, space_of(resolution, network)), reference)
    unseen = _LEAST_UNSEEN * error
    if tolerance / 10 < error < math.inf:  # large enough for the order to matter
        coarser = {axis: max(round(size / ratios[axis]), 1) for axis, size in sizes.items()}
        if all(coarser[axis] < size for axis, size in sizes.items()):
            gap = distance(state.trial(coarser).series, reference)
            unseen = max(unseen, richardson_error((1 / _CHECK_RATIO, 1, _CHECK_RATIO), gap, error))
    return max(error + unseen, *map(float, undershoots(solution, network).values()))


def _sizes(resolution: Resolution) -> Sizes:
    sizes: Sizes = {name: n for name, n in resolution.cells.items() if name not in resolution.chains}
    sizes[_STEPS] = resolution.steps
    if resolution.points is not None:
        sizes[_POINTS] = int(np.max(resolution.points))
    return sizes


def _plus(series: Series, change: Series) -> Series:
    return [each + more for each, more in zip(series, change, strict=True)]


def _search_like(problem: Prepared, resolution: Resolution, tolerance: float = 1.0) -> "_Search":
    """A search with the degree, the grading and the chains of `resolution`."""
    chains = {name: resolution.cells[name] for name in resolution.chains}
    state = _Search(problem, tolerance, resolution.degree, chains)
    state.regrade(resolution.graded)
    return state


class _Search:
    def __init__(self, problem: Prepared, tolerance: float, degree: int, chains: dict[str, int]) -> None:
        """Each of `chains` comes with the cells that it would have as a grid."""
        self.chains = chains
        network, start, times = problem
        self.network = network
        self.start = start
        self.times = times
        self.target = _MARGIN * tolerance
        self.grids = [name for name in grid_names(network) if name not in chains]
        self.degree = degree
        self.solver = Trials(problem, degree, tuple(chains))
        has_point_masses = bool(point_masses_of(network, start).keys() - chains)
        self.may_grade = has_point_masses
        self.timed = bool(network.functions() or network.time_profiles() or stated_histories(network, start))
        self.timed |= bool(network.transfers())  # a source runs dry at a time that no break names

        self.first: Sizes = {}  # at which a solve first succeeded
        self.background: Sizes = {}  # the axes that stay as they are while another is varied
        self.least: Sizes = {}
        self.limits = self.for_grids(MOST_CELLS)
        self.limits[_STEPS] = max(_MOST_STEPS // len(times), _LOWEST_STEP_LIMIT)
        if network.domain is not None:
            self.limits[_POINTS] = _MOST_POINTS[len(network.domain.sides)]
        self.regrade(0)

    def for_grids(self, cells: int) -> Sizes:
        return dict.fromkeys(self.grids, cells)

    def regrade(self, graded: int) -> None:
        self.graded = graded
        self.trials: dict[tuple[tuple[Axis, int], ...], _Trial] = {}
        self.schedule = self.solver.schedule(graded)

    def run(self) -> Found:
        self.first = self.first_stable()
        if not self.trial(self.first).solution.ok:
            return self.found(self.first, math.inf)
        try:
            return self.from_first(thrifty=True)
        except InputError:  # past the limit on memory, which trials against a background meet too late
            self.background = {}
            return self.from_first(thrifty=False)

    def from_first(self, *, thrifty: bool) -> Found:
        """Only if `thrifty` may axes stay in the background."""
        sizes = self.first
        progress: dict[Axis, _Progress] = {}
        stalled: set[Axis] = set()
        latest: _Assessment | None = None
        best: _Assessment | None = None  # with no background; rounding can make finer sizes worse
        while True:
            try:
                latest = self.assess(sizes)
            except InputError:  # past the limit on memory
                if latest is None or self.background:
                    raise
                return self.short_of_target(latest)
            errors = latest.errors
            direct = sizes | self.background == sizes
            if not self.background and (best is None or latest.error < best.error):
                best = latest
            if latest.error <= self.target and max(errors.values()) <= _MOST_CANCELLED * self.target:
                unseen = self.unseen(sizes, errors)
                if latest.error + sum(unseen.values()) <= self.target:
                    joint = 0.0 if direct else self.joint_error(sizes)
                    if joint <= _BORNE_OUT * latest.error + self.target / _HARMLESS:
                        return self.trimmed(
                            latest._replace(error=max(latest.error, joint)), sum(unseen.values())
                        )
                    thrifty, self.background = False, {}
                    continue
                errors = {axis: errors[axis] + unseen[axis] for axis in sizes}
            if self.needs_grading(sizes[_STEPS], errors[_STEPS], progress.get(_STEPS)):
                self.regrade(_GRADED_LEVELS)
                latest = best = None
                del progress[_STEPS]
                continue
            stalled |= self.note_progress(progress, sizes, errors)
            larger = self.grown(sizes, errors, stalled)
            if larger == sizes:
                if direct:
                    ends = [latest] if best is None or self.background else [latest, best]
                    return min(map(self.short_of_target, ends), key=lambda found: found.error)
                thrifty, self.background, stalled = False, {}, set()
            if not math.isfinite(latest.error):
                self.background = {}
            elif thrifty and not self.quick(larger):
                near = {axis: sizes[axis] for axis in sizes if errors[axis] <= _NEAR * self.target}
                self.background = near | self.background
            sizes = larger

    # Trials, and what they cost.

    def resolution(self, sizes: Sizes) -> Resolution:
        points = sizes.get(_POINTS)
        if points is not None and self.network.domain is not None and len(self.network.domain.sides) == 2:
            sides = self.network.domain.sides
            fewest = min(points, _FEWEST_POINTS)
            points = tuple(max(math.ceil(points * side / max(sides)), fewest) for side in sides)
        cells = {name: self.chains.get(name) or sizes[name] for name in grid_names(self.network)}
        return Resolution(self.degree, cells, sizes[_STEPS], points, self.graded, list(self.chains))

    def modes(self, sizes: Sizes) -> int:
        return math.prod(space_of(self.resolution(sizes), self.network).shape)

    def matrix(self, sizes: Sizes) -> tuple[int, int]:
        """About the rows and the columns of the matrix of a step."""
        rows = {name: (self.degree + 1) * (sizes[name] + 1) for name in self.grids}
        columns = sum(n * (1 + 3 * stepped_out_of(self.network, name)) for name, n in rows.items())
        return sum(rows.values()), columns

    def work(self, sizes: Sizes) -> float:
        """What the exponentials of a trial cost."""
        groups = 1 if self.solver.shared else self.network.most_groups
        rows, columns = self.matrix(sizes)
        return self.modes(sizes) * len(self.schedule.lengths) * groups * rows**2 * columns

    def quick(self, sizes: Sizes) -> bool:
        products = self.schedule.segments * sizes[_STEPS] * self.modes(sizes) * self.network.most_groups
        return self.work(sizes) + products * math.prod(self.matrix(sizes)) <= _QUICK

    def trial(self, sizes: Sizes) -> _Trial:
        key = tuple(sizes.items())
        if key not in self.trials:
            resolution = self.resolution(sizes)
            solution = self.solver.solve(resolution)
            series = series_of(solution, self.network, space_of(resolution, self.network))
            self.trials[key] = _Trial(solution, series)
        return self.trials[key]

    # Where to start.

    def steps_for_periods(self) -> int:
        """Longer steps could meet a profile that repeats at the same phase each time."""
        period = min(map(float, Timing(self.network).periods), default=math.inf)
        steps = 2 * float(np.max(np.asarray(self.schedule.lengths))) / period
        return int(np.clip(math.ceil(steps), 1, self.limits[_STEPS]))

    def first_stable(self) -> Sizes:
        """The first sizes at which the solve succeeds, or the last that were tried."""
        sizes = self.for_grids(math.ceil(_FIRST_UNKNOWNS / (self.degree + 1)))
        sizes[_STEPS] = self.least[_STEPS] if _STEPS in self.least else self.steps_for_periods()
        if _POINTS in self.limits:
            sizes[_POINTS] = _FEWEST_POINTS
        sizes |= self.least
        while True:
            solution = self.trial(sizes).solution
            if not solution.valid or solution.ok or sizes[_STEPS] >= self.limits[_STEPS]:
                return sizes
            sizes[_STEPS] = min(_STEP_GROWTH * sizes[_STEPS], self.limits[_STEPS])
            if sizes[_STEPS] * len(self.times) > _MANY_STEPS:
                for axis in sizes.keys() - {_STEPS}:
                    doubled = min(2 * sizes[axis], self.limits[axis], _MOST_WHILE_FAILING)
                    sizes[axis] = max(doubled, sizes[axis])

    # Estimating errors.

    def finer(self, sizes: Sizes, axis: Axis) -> int:
        """The size beside which the error of an axis shows."""
        size = sizes[axis]
        if axis == _POINTS:
            return math.ceil(size * _POINT_GROWTH)
        # Steps in a simple ratio would meet a jump or a period alike.
        return 2 * size + (axis == _STEPS and self.timed)

    def probe_steps(self, sizes: Sizes) -> int:
        """`_PROBE_STEPS` for one segment, or 1 if the model reads no time or so many would not be cheap."""
        groups = self.network.most_groups
        work_of_step = self.modes(sizes) * groups * (self.matrix(sizes)[0] ** 2 + groups)
        if not self.timed or _PROBE_STEPS * work_of_step > _PROBE_WORK:
            return 1
        probe = _PROBE_STEPS // self.schedule.segments
        return max(probe - (probe % sizes[_STEPS] == 0), 1)

    def baseline(self, sizes: Sizes, axis: Axis) -> Sizes:
        """The sizes at which an axis is varied.

        A finer delay line passes on sharper changes, which long steps then miss. That error is the steps'.
        """
        baseline = sizes | self.background
        if axis in self.network.delays():
            probe = self.probe_steps(sizes)
            probe = probe if self.quick(sizes | {_STEPS: probe}) else 1
            baseline[_STEPS] = max(self.finer(baseline, _STEPS), sizes[_STEPS], probe)
        return baseline

    def varied(self, sizes: Sizes, axis: Axis, size: int) -> Series:
        return self.trial(self.baseline(sizes, axis) | {axis: size}).series

    def gap(self, sizes: Sizes, axis: Axis, one: int, other: int) -> float:
        return distance(self.varied(sizes, axis, one), self.varied(sizes, axis, other))

    def assess(self, sizes: Sizes) -> _Assessment:
        series = self.trial(sizes | self.background).series
        change: Series = [np.zeros_like(each) for each in series]
        errors = dict.fromkeys(sizes, 0.0)
        for axis, size in sizes.items():
            usual = self.varied(sizes, axis, size)
            finer = self.varied(sizes, axis, self.finer(sizes, axis))
            error = distance(usual, finer)
            if math.isfinite(error):
                errors[axis] = error
                change = [each + (new - old) for each, new, old in zip(change, finer, usual, strict=True)]
                continue
            errors[_STEPS] = math.inf  # finer cells or modes too can only fail by too long a step
            if axis != _STEPS:
                break
        error = distance(series, _plus(series, change)) if math.isfinite(sum(errors.values())) else math.inf
        return _Assessment(sizes, errors, change, error)

    def joint_error(self, sizes: Sizes) -> float:
        finer = {axis: math.ceil(_JOINT_RATIO * size) for axis, size in sizes.items()}
        return distance(self.trial(sizes).series, self.trial(finer).series)

    def unseen(self, sizes: Sizes, errors: Errors) -> Errors:
        """For each axis, the error that `assess` cannot see, since its finer trial has it too."""
        unseen = dict.fromkeys(sizes, 0.0)
        for axis in sizes:
            if not math.isfinite(errors[axis]):
                continue
            finer = self.finer(sizes, axis)
            if axis == _STEPS and self.timed:
                unseen[axis] = self.unseen_in_time(sizes, finer)
            if errors[axis] > self.target / _HARMLESS:
                unseen[axis] = max(unseen[axis], self.unseen_by_order(sizes, axis, finer, errors[axis]))
        return unseen

    def unseen_in_time(self, sizes: Sizes, finer: int) -> float:
        """What `finer` steps pass over, or get wrong across a jump that no break names.

        There the error is erratic, and two trials may agree by chance. Far shorter steps tell, or others do.
        """
        probe = self.probe_steps(self.first)
        coarse = finer < probe and not self.quick(sizes | {_STEPS: probe})
        sizes = (self.first if coarse else sizes | self.background) | {_STEPS: sizes[_STEPS]}
        probe = self.probe_steps(sizes)
        others = [math.ceil(share * finer) for share in _ERRATIC_SHARES]
        if probe > finer:
            others = [probe] if probe >= 2 * finer else [probe, others[0]]
        reference = self.trial(sizes | {_STEPS: finer}).series
        return max(distance(self.trial(sizes | {_STEPS: steps}).series, reference) for steps in others)

    def unseen_by_order(self, sizes: Sizes, axis: Axis, finer: int, seen: float) -> float:
        """The error of the trial at `finer`, which lies `seen` from that at `sizes`, by a third trial."""
        size = sizes[axis]
        coarser = round(size / (_POINT_GROWTH if axis == _POINTS else 2))
        three = (coarser, size, finer) if coarser else (size, finer, 2 * finer)
        coarse_gap = self.gap(sizes, axis, three[0], three[2])
        middle_gap = self.gap(sizes, axis, three[1], three[2])
        beyond = max(middle_gap - seen, 0) if coarser else middle_gap
        return beyond + richardson_error(three, coarse_gap, middle_gap)

    # Growing.

    def needs_grading(self, steps: int, error: float, earlier: _Progress | None) -> bool:
        if not self.may_grade or self.graded or earlier is None:
            return False
        if steps < max(_GROWTH_TO_TELL * earlier.size, _STEPS_TO_TELL):
            return False
        expected = earlier.error * (earlier.size / steps) ** _SLOW_ORDER
        return error > max(expected, self.target / 2)

    def note_progress(self, progress: dict[Axis, _Progress], sizes: Sizes, errors: Errors) -> set[Axis]:
        """Bring `progress` up to date, and give the axes that have stalled or reached their limit."""
        stalled = {axis for axis in sizes if sizes[axis] >= self.limits[axis]}
        for axis, error in errors.items():
            earlier = progress.get(axis)
            if earlier is None or error < earlier.error / 2 or error > SMALL_ERROR:
                progress[axis] = _Progress(sizes[axis], error)
            elif sizes[axis] >= _STALLED_GROWTH * earlier.size:
                stalled.add(axis)
        return stalled

    def grown(self, sizes: Sizes, errors: Errors, stalled: set[Axis]) -> Sizes:
        sharing = sum(error > self.target / _HARMLESS for error in errors.values())
        # Small errors too can add up to too much, so the largest is always above what is allowed.
        allowed = min(self.target / max(sharing, 1), 0.99 * max(errors.values()))
        growing = {axis: error for axis, error in errors.items() if axis not in stalled}
        worst = max(growing.values(), default=0.0)
        larger = dict(sizes)
        for axis, error in growing.items():
            if error > allowed and error >= worst / _WAITING:
                factor = self.growth(axis, error / allowed)
                larger[axis] = min(math.ceil(sizes[axis] * factor), self.limits[axis])
        return larger

    def growth(self, axis: Axis, excess: float) -> float:
        """The factor on the size of an axis whose error is `excess` times too large."""
        if axis == _POINTS:
            return _POINT_GROWTH
        if axis == _STEPS:
            return min(_SAFETY * excess ** (1 / _TIME_ORDER), _STEP_GROWTH)
        return min(_SAFETY * excess ** (1 / (self.degree + 2)), _CELL_GROWTH)

    # The ends of a search.

    def trimmed(self, assessment: _Assessment, unseen: float) -> Found:
        """Shrink each axis for as long as the target is met. `unseen` is the error of the best solution."""
        sizes, _, change, error = assessment
        if self.work(sizes) > _CHEAP:
            return self.found(sizes, error + unseen)
        best = _plus(self.trial(sizes).series, change)
        for axis in (_STEPS, *self.grids):
            while True:
                fewer = min(sizes[axis] - 1, round(_TRIM * sizes[axis]))
                if fewer < self.least.get(axis, 1):
                    break
                smaller = sizes | {axis: fewer}
                trial = self.trial(smaller)
                if not trial.solution.ok:
                    break
                gap = distance(trial.series, best)
                if gap + unseen > self.target:
                    break
                sizes = smaller
                error = gap
        return self.found(sizes, error + unseen)

    def short_of_target(self, assessment: _Assessment) -> Found:
        sizes, errors, _, error = assessment
        return self.found(sizes, max(error, *errors.values()) + sum(self.unseen(sizes, errors).values()))

    def found(self, sizes: Sizes, error: float) -> Found:
        solution = self.trial(sizes).solution
        below = max(undershoots(solution, self.network).values())
        return Found(self.resolution(sizes), jax.device_put(solution), max(error, float(below)))
