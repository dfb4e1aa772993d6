"""One resolution for all members: chosen on a typical one, and checked on the worst-case members.

Those are the ones most likely to need more: with extreme values, or with series that are hard to follow.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..calls import warn
from ..errors import InputError, JaxepiError, SolveError
from ..free.priors import Values
from ..models.prepared import Prepared
from ..modules import changed
from ..parallel import from_first
from ..solver.resolution import MAX_CELLS, MAX_POINTS, MAX_STEPS, Cells, Resolution, quickest_degree
from ..solver.search import Found, refine, with_cells_for_chains
from ..solver.simulate import choose

STATES = ("ok", "invalid", "diverged")
OK, INVALID, DIVERGED = range(len(STATES))
SCORES = 3  # how sharply a member's series bend, how fast they still rise at the end, and how far they travel

# A check costs as much as tens of members, so only about one member in a hundred gets one.
_MEMBERS_PER_CHECK = 100
_FEWEST_CHECKS = 6
_MOST_CHECKS = 32
_TYPICAL = 3  # of the draws nearest the middle, those to try until one can be solved
_LOOSEST_AIM = 0.5  # of the error, where even the typical member misses the tolerance
_QUANTILE_DRAWS = 4096  # enough to find a column's middle and spread, and quick to sort
_FARTHEST = 1e6  # in spreads from the middle, so that squares do not overflow
# What an unusual member may ask for, as a multiple of the typical one's sizes; all members then pay for it.
_MORE_CELLS = 3
_MORE_STEPS = 16
_MORE_POINTS = 2.25
# It may always ask for this much.
_CELLS_ALLOWED = 20
_STEPS_ALLOWED = 64
_FAILURES = 4  # of the members that diverged, those to try at a finer resolution


class ResolutionChecker:
    """Holds the resolution, and the errors that were found at it.

    Args:
        member: the problem for one row of `values`.
        chains: the compartments that are the same chain of stages in every member; `None` for grids alone,
            of the usual degree.
    """

    def __init__(
        self,
        member: Callable[[np.ndarray], Prepared],
        values: Values,
        tolerance: float,
        chains: Sequence[str] | None,
    ) -> None:
        self._chains = chains
        self._member = member
        self._values = values
        self._tolerance = tolerance
        self._count = int(np.clip(len(values) // _MEMBERS_PER_CHECK, _FEWEST_CHECKS, _MOST_CHECKS))
        self._errors: dict[int, float] = {}
        self._given_up: set[int] = set()

    def choose(self, otherwise: np.ndarray) -> Resolution:
        """The resolution to begin with. `otherwise` stands in if the most typical draws fail."""
        distances, self._extremes = _outliers(self._values, self._count)
        typical = np.argsort(distances, kind="stable")[:_TYPICAL]
        found = self._first_to_solve([*self._values[typical], otherwise])
        self._resolution = found.resolution
        self._most = _finest_allowed(found.resolution)
        # Where the typical member cannot reach the tolerance, more effort on others is wasted.
        self._aim = self._tolerance if found.error <= self._tolerance else min(2 * found.error, _LOOSEST_AIM)
        self._refine_for(self._extremes)
        return self._resolution

    def _first_to_solve(self, rows: list[np.ndarray]) -> Found:
        errors: list[JaxepiError] = []
        for row in rows:
            try:
                problem, tolerance, chains = self._member(row), self._tolerance, self._chains
                if chains is None:
                    return choose(problem, tolerance)
                return choose(problem, tolerance, chains, quickest_degree(problem, tolerance, chains))
            except (InputError, SolveError) as error:
                errors.append(error)
        raise errors[0]

    def check(self, notes: np.ndarray, may_refine: bool) -> Resolution | None:
        """Estimate the worst-case members' errors; return a finer resolution if they need and can use one."""
        self._errors = {draw: self._error(draw, self._resolution) for draw in self._worst_cases(notes)}
        if not may_refine:
            return None
        inexact = [draw for draw, error in self._errors.items() if error > self._aim]
        inexact.sort(key=lambda draw: -self._errors[draw])
        before = self._resolution
        self._refine_for([*inexact, *self._mildest_failures(notes)])
        return None if self._resolution == before else self._resolution

    def _worst_cases(self, notes: np.ndarray) -> list[int]:
        """Of the members that were solved, those that lead in some score or have extreme values."""
        good = np.flatnonzero(notes[:, 0] == OK)
        if len(good) <= 2 * self._count:
            return good.tolist()
        ranked = good[np.argsort(-notes[good, 1:], axis=0, kind="stable")]
        hardest = ranked[: math.ceil(self._count / SCORES)].ravel()
        extreme = np.intersect1d(self._extremes, good)
        return list(dict.fromkeys(map(int, [*hardest, *extreme])))

    def _mildest_failures(self, notes: np.ndarray) -> list[int]:
        """Those with the mildest values are the likeliest to have failed for too long a step alone."""
        diverged = np.flatnonzero(notes[:, 0] == DIVERGED)
        diverged = diverged[~np.isin(diverged, list(self._given_up))]
        if not diverged.size:
            return []
        distances, _ = _outliers(self._values, 0)
        return diverged[np.argsort(distances[diverged])][:_FAILURES].tolist()

    def largest_error(self) -> tuple[float, int]:
        """The largest error that the last check found, and the members it took. Warns if it is too large."""
        draw, error = max(self._errors.items(), key=lambda item: item[1])
        if error > self._tolerance:
            missed = sum(each > self._tolerance for each in self._errors.values())
            warn(
                f"the tolerance {self._tolerance:g} was not met by {missed} of the {len(self._errors)} "
                f"members that were checked: in draw {draw} the error is about {error:.1e} at "
                f"{self._resolution}. Narrow the draws, loosen the tolerance, or give a finer resolution=; "
                "and let no Flow take more people than there are"
            )
        return error, len(self._errors)

    def reusable(self) -> Resolution:
        """The resolution, with the cells that its chains would need as grids in the worst member."""
        draw = max(self._errors, key=self._errors.__getitem__)
        tolerance = max(self._tolerance, self._errors[draw])
        return with_cells_for_chains(self._member(self._values[draw]), self._resolution, tolerance)

    def _error(self, draw: int, most: Resolution) -> float:
        found = self._refined(draw, most)
        return math.inf if found is None else found.error

    def _refined(self, draw: int, most: Resolution) -> Found | None:
        try:
            return refine(self._member(self._values[draw]), self._aim, self._resolution, most)
        except InputError:  # a value that is not admissible, or a solve past the limit on memory
            return None

    def _refine_for(self, draws: Iterable[int]) -> None:
        for draw in draws:
            if draw in self._given_up:
                continue
            found = self._refined(draw, self._most)
            if found is not None and found.error <= self._aim:
                if found.resolution == self._resolution and draw in self._errors:
                    self._errors[draw] = found.error  # against finer trials than the check had
                self._resolution = found.resolution
            else:  # one wild member must not make all the others slow
                self._given_up.add(draw)
        self._resolution = _agreed(self._resolution)


def _outliers(values: Values, count: int) -> tuple[np.ndarray, list[int]]:
    """Each draw's distance from the middle, and up to `count` draws that are extreme in some way."""
    distances = np.zeros(len(values))
    overall = np.zeros(len(values))
    ends = []
    for column in values.T:
        finite = np.isfinite(column)
        distances[~finite] = np.inf
        if not finite.any():
            continue
        column = np.where(finite, column, column[np.argmax(finite)])
        column = np.log(column) if column.min() > 0 else column
        low, middle, high = np.quantile(column[:_QUANTILE_DRAWS], [0.1, 0.5, 0.9])
        spread = high - low or np.ptp(column)
        if spread:
            offsets = np.clip((column - middle) / spread, -_FARTHEST, _FARTHEST)
            distances += offsets**2
            overall += offsets
            ends += [(spread, int(pick(column))) for pick in (np.argmax, np.argmin)]
    widest = [draw for _, draw in sorted(ends, key=lambda end: -end[0])]
    extremes = dict.fromkeys([int(np.argmax(overall)), int(np.argmin(overall)), *widest])
    return distances, list(extremes)[:count]


def _finest_allowed(typical: Resolution) -> Resolution:
    """The most that unusual members may ask for."""
    cells = {
        name: min(max(_MORE_CELLS * count, _CELLS_ALLOWED), MAX_CELLS)
        for name, count in typical.cells.items()
    }
    points = typical.points and min(math.ceil(_MORE_POINTS * np.max(typical.points)), MAX_POINTS)
    steps = min(max(_MORE_STEPS * typical.steps, _STEPS_ALLOWED), MAX_STEPS)
    return changed(typical, cells=Cells(cells), steps=steps, points=points)


def _agreed(own: Resolution) -> Resolution:
    """The first process's resolution: machines that round differently could each choose their own."""
    sizes = [own.steps, own.graded, *own.cells.values(), *np.ravel(own.points or ())]
    steps, graded, *rest = from_first(np.array(sizes, np.int32)).tolist()
    cells = dict(zip(own.cells, rest, strict=False))
    points = tuple(rest[len(own.cells) :])
    points = points[0] if len(points) == 1 else points or None
    return changed(own, cells=Cells(cells), steps=steps, points=points, graded=graded)
