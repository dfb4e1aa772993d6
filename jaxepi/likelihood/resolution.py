"""The resolutions of a fit: chosen at its start, and checked and refined at its optimum."""

import dataclasses
import math
import warnings
from collections.abc import Sequence

import jax
import numpy as np

from ..errors import JaxepiWarning, SolveError
from ..models.prepared import Prepared
from ..modules import changed
from ..solver.diagnosis import explain, units_hint
from ..solver.resolution import MAX_CELLS, MAX_POINTS, Resolution
from ..solver.search import error_of, refine, with_cells_for_chains
from ..solver.simulate import choose
from ..solver.solve import Solution
from .objective import Likelihood
from .problem import Discretisation, FitProblem
from .surveillance_term import SurveillanceTerm

# A fit changes the epidemic, and a finer resolution would be compiled anew. So it starts with at least:
_STEPS_IN_ALL = 100
_CELLS = 6
_CELLS_IF_FREE = 12  # on a grid whose profiles the fit changes

_ABSURD_STEPS = 20_000  # in a whole solve; more suggest wrong units, or rates that have run off
_STEPS_ALWAYS_ALLOWED = 64  # in an interval, however long the data are
_MARGIN = 0.8  # of the tolerance, at which a refinement aims since the optimum will move again
_STEP_GROWTH = 1.5  # where a search finds nothing to refine
_EDGE_ROUNDING = 1e-6  # as a share of a grid's last edge


def _finest(resolutions: Sequence[Resolution]) -> Resolution:
    first = resolutions[0]
    cells = {name: max(each.cells[name] for each in resolutions) for name in first.cells}
    points = None if first.points is None else np.max([each.points for each in resolutions], 0).tolist()
    steps = max(each.steps for each in resolutions)
    graded = max(each.graded for each in resolutions)
    return Resolution(first.degree, cells, steps, points, graded, first.chains)


def _prepared(problem: FitProblem, index: int, position: np.ndarray) -> Prepared:
    return problem.surveillance_term(index).prepared(problem.space.constrain(position))


def _generous(problem: FitProblem, index: int, tolerance: float, chains: Sequence[str]) -> Resolution:
    prepared = _prepared(problem, index, problem.space.initial)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxepiWarning)
        found = choose(prepared, tolerance, chains)
    least = found.resolution
    if least.steps * len(prepared.times) > _ABSURD_STEPS:
        hint = units_hint(prepared.network, found.solution, np.ptp(prepared.times))
        if hint:
            raise SolveError(f"the epidemic is over in an instant. {hint}")
    changing = problem.moving[index].changing
    cells = {
        name: max(n + 1, _CELLS_IF_FREE if name in changing else _CELLS) for name, n in least.cells.items()
    }
    steps = max(least.steps, math.ceil(_STEPS_IN_ALL / (len(prepared.times) - 1)))
    return Resolution(least.degree, cells, steps, least.points, least.graded, least.chains)


def _common_chains(problem: FitProblem, members: Sequence[int]) -> list[str]:
    if problem.external is not None:  # as in `simulate`
        return []
    first, *others = (problem.moving[index].chains for index in members)
    return [name for name in first if all(name in each for each in others)]


def first_resolutions(
    problem: FitProblem, tolerance: float, *, every: bool = False
) -> list[Resolution | None]:
    """From a search on the first of each set of like outbreaks, or on `every` one. A failure raises."""
    resolutions: list[Resolution | None] = [None] * len(problem.terms)
    for members in problem.alike_outbreaks:
        searched = members if every else members[:1]
        chains = _common_chains(problem, members)
        shared = _finest([_generous(problem, index, tolerance, chains) for index in searched])
        for index in members:
            resolutions[index] = shared
    problem.searched = True
    return resolutions


def starting_discretisation(
    problem: FitProblem, resolution: Resolution | None, tolerance: float, *, every: bool
) -> Discretisation:
    """With the user's `resolution` for every outbreak, or else with `first_resolutions`."""
    if resolution is None:
        return problem.first_discretisation(first_resolutions(problem, tolerance, every=every))
    given = [resolution if index in problem.outbreaks else None for index in range(len(problem.terms))]
    return problem.first_discretisation(given)


def near_to(found: Resolution, earlier: Resolution) -> Resolution:
    """`found` with the cells of an `earlier` one if they will do, or else a round number more.

    Each number of cells is compiled anew, so solves of one model to many horizons should share a few.
    """
    if (found.chains, set(found.cells)) != (earlier.chains, set(earlier.cells)):
        return found
    cells = {
        name: old + _CELLS * math.ceil(max(found.cells[name] - old, 0) / _CELLS)
        for name, old in earlier.cells.items()
    }
    graded = max(found.graded, earlier.graded)
    return Resolution(found.degree, cells, found.steps, found.points, graded, found.chains)


def explain_failure(
    problem: FitProblem, discretisation: Discretisation, solutions: Sequence[Solution]
) -> None:
    """Raise the solver's own error for the first outbreak whose solve fails at the start of the fit."""
    for index in problem.outbreaks:
        resolution = discretisation.resolutions[index]
        if not solutions[index].ok and resolution is not None:
            prepared = _prepared(problem, index, problem.space.initial)
            explain(prepared, resolution, solutions[index], chosen=False)


def errors(
    problem: FitProblem,
    discretisation: Discretisation,
    position: np.ndarray,
    solutions: Sequence[Solution],
    tolerance: float,
) -> dict[int, float]:
    """The error of each outbreak's solution at `position`, as `simulate` measures it."""
    found = {}
    for index in problem.outbreaks:
        prepared = _prepared(problem, index, position)
        resolution = discretisation.resolutions[index]
        assert resolution is not None
        found[index] = error_of(prepared, resolution, solutions[index], tolerance)
    return found


def reusable(
    problem: FitProblem, discretisation: Discretisation, position: np.ndarray, tolerance: float
) -> tuple[Resolution | None, ...]:
    """The resolutions, with the cells that their chains would need as grids. The fit itself needs none."""
    return tuple(
        each and with_cells_for_chains(_prepared(problem, index, position), each, tolerance)
        for index, each in enumerate(discretisation.resolutions)
    )


def refined(
    problem: FitProblem,
    discretisation: Discretisation,
    position: np.ndarray,
    missed: dict[int, float],
    tolerance: float,
) -> Discretisation:
    """A discretisation at `position` that is finer where the outbreaks' errors, `missed`, are too large."""
    resolutions = list(discretisation.resolutions)
    for members in problem.alike_outbreaks:
        worst = max(members, key=lambda index: missed[index])
        old = resolutions[members[0]]
        if missed[worst] <= tolerance or old is None:
            continue
        points = None if old.points is None else MAX_POINTS
        prepared = _prepared(problem, worst, position)
        # An optimiser that runs off to absurd rates must not make each of its iterations take minutes.
        steps = max(old.steps, _STEPS_ALWAYS_ALLOWED, _ABSURD_STEPS // len(prepared.times))
        most = Resolution(old.degree, dict.fromkeys(old.cells, MAX_CELLS), steps, points, chains=old.chains)
        new = _finest([old, refine(prepared, _MARGIN * tolerance, old, most).resolution])
        if new == old:  # so the fault lies with how a free start or a moving break cuts up time
            new = changed(old, steps=math.ceil(_STEP_GROWTH * old.steps))
        for index in members:
            resolutions[index] = new
    return dataclasses.replace(
        discretisation, resolutions=tuple(resolutions), planned=position, anchor=position
    )


def grids_differ(first: Likelihood, second: Likelihood, share: float) -> bool:
    """Whether any edge of an age grid has moved by more than this share of the cell beside it."""

    def edges(likelihood: Likelihood) -> list[np.ndarray]:
        terms = [batch.terms for batch in likelihood.batches]
        plans = [term.plan for term in terms if isinstance(term, SurveillanceTerm) and term.plan is not None]
        return jax.tree.leaves([[grid.edges for grid in plan.grids.values()] for plan in plans])

    for old, new in zip(edges(first), edges(second), strict=True):
        widths = np.maximum(np.diff(old, axis=-2), np.diff(new, axis=-2))
        if np.any(np.abs(new - old)[..., 1:, :] > share * widths + _EDGE_ROUNDING * old[..., -1:, :]):
            return True
    return False
