"""The cells that a resolution's chains need as grids, which they become once a shape is traced."""

import math

from ...errors import InputError
from ...models.prepared import Prepared
from ...modules import changed
from ..accuracy import Series, distance, rounding_floor, series_of
from ..default_resolution import allowed_error
from ..plan import WITHOUT_CHAIN
from ..resolution import Cells, Resolution, space_of
from .searcher import MOST_CELLS, SMALL_ERROR
from .trials import Trials

_SHARE = 0.5  # of the tolerance; the rest is for the step and the other grids
_GROWTH = (1.3, 2)  # of the cells in one move, at least and at most


def with_cells_for_chains(problem: Prepared, resolution: Resolution, tolerance: float) -> Resolution:
    """`resolution` with cells at which grids agree with its chains; or with none for them, if none do."""
    if not resolution.chains:
        return resolution
    others = {name: n for name, n in resolution.cells.items() if name not in resolution.chains}
    cells = _enough_cells(problem, resolution, tolerance)
    if cells is None:
        return changed(resolution, cells=Cells(others))
    return changed(resolution, cells=Cells({name: others.get(name, cells) for name in resolution.cells}))


def _enough_cells(problem: Prepared, resolution: Resolution, tolerance: float) -> int | None:
    network, chains, degree = problem.network, resolution.chains, resolution.degree

    def series(trials: Trials, count: int) -> Series:
        cells = Cells({**resolution.cells, **dict.fromkeys(chains, count)})
        sizes = changed(resolution, cells=cells, steps=WITHOUT_CHAIN * resolution.steps)
        return series_of(trials.solve(sizes), network, space_of(resolution, network))

    aim = max(_SHARE * tolerance, rounding_floor())
    cells = max(resolution.cells[name] for name in chains)
    tried: dict[int, float] = {}
    try:
        exact, on_grids = series(Trials(problem, degree, chains), cells), Trials(problem, degree, ())
        while (error := distance(series(on_grids, cells), exact)) > aim:
            stalled = any(
                2 * n <= cells and earlier / 2 < error < SMALL_ERROR for n, earlier in tried.items()
            )
            tried[cells] = error
            if stalled or cells >= MOST_CELLS:
                break
            growth = min(max((error / aim) ** (1 / (degree + 2)), _GROWTH[0]), _GROWTH[1])
            cells = min(math.ceil(growth * cells), MOST_CELLS)
        else:
            return cells
    except InputError:  # past the limit on memory
        pass
    return min(
        (n for n in tried if tried[n] <= allowed_error(tolerance)), key=tried.__getitem__, default=None
    )
