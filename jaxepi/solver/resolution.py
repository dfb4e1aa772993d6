"""How finely a model is solved."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..arrays import FINITE, INCREASING, enforce
from ..errors import InputError, unknown
from ..models.network import Network
from ..models.prepared import Prepared
from ..reads import code_in
from .space import Space

MAX_DEGREE = 8
MAX_CELLS = 4000
MAX_STEPS = 10_000_000
MAX_POINTS = 1024
_MAX_GRADED = 12
_AMPLE_CELLS = 6  # at the default tolerance
_DEFAULT_POINTS = {1: 48, 2: 24}  # along a side, by the number of sides

GridSize = int | tuple[float, ...]  # a number of cells, or their edges
GridSizeLike = int | Sequence[float] | np.ndarray


class Cells(Mapping[str, GridSize]):
    """Cells for each grid by its name. Unlike a dict it is hashable."""

    def __init__(self, cells: Mapping[str, GridSize]) -> None:
        self._cells = dict(cells)

    def __getitem__(self, name: str) -> GridSize:
        return self._cells[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    def __hash__(self) -> int:
        return hash(frozenset(self._cells.items()))

    def __repr__(self) -> str:
        return repr(self._cells)


def _whole(value: object, name: str, least: int, most: int) -> int:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"Resolution.{name} must be a whole number from {least} to {most:,}, got {value!r}")
    return int(value)


def _cells(value: GridSizeLike, name: str) -> GridSize:
    if np.ndim(value) == 0:
        return _whole(value, name, 1, MAX_CELLS)
    edges = np.asarray(value, float)
    if edges.ndim != 1 or not 2 <= len(edges) <= MAX_CELLS + 1 or edges[0] != 0:
        raise InputError(
            f"as edges, Resolution.{name} are 2 to {MAX_CELLS + 1} ages from 0 on, got {value!r:.200}"
        )
    enforce([(f"Resolution.{name}", edges, rule) for rule in (FINITE, INCREASING)])
    return tuple(edges.tolist())


class Resolution(eqx.Module):
    """The sizes of a solve. `run.resolution` is one, and `simulate(..., resolution=)` takes one.

    Args:
        degree: of the polynomials in each age cell. 0 is first-order upwind.
        cells: the age cells of each compartment that has an age, and of each delayed flow: one number
            or a mapping from their names. Each break of a profile adds a cell. In place of a number,
            a list of ages from 0 on gives a compartment's edges themselves.
        steps: time steps for an interval between outputs of average length; longer ones get more.
        points: in a spatial model, the points along each side: one number, or one for each side.
        graded: extra stretches at the start, each a quarter of the next, for people of one age whose
            hazard is not smooth at age 0.
        chains: compartments to solve as chains of stages, which is exact and quick for a `Gamma` wait of
            whole shape. Where the shape is traced or not whole, another profile reads age there, or people
            start there with an age, the compartment has its `cells`, and the solve takes twice the steps.
    """

    degree: int = eqx.field(static=True)
    cells: Any = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    points: Any = eqx.field(static=True)
    graded: int = eqx.field(static=True)
    chains: tuple[str, ...] = eqx.field(static=True, metadata={"added": True})

    def __init__(
        self,
        degree: int = 3,
        cells: GridSizeLike | Mapping[str, GridSizeLike] = 12,
        steps: int = 16,
        points: int | Sequence[int] | None = None,
        graded: int = 0,
        chains: Sequence[str] = (),
    ) -> None:
        self.degree = _whole(degree, "degree", 0, MAX_DEGREE)
        if isinstance(cells, Mapping):
            self.cells = Cells({name: _cells(value, f"cells[{name!r}]") for name, value in cells.items()})
        else:
            self.cells = _cells(cells, "cells")
        self.steps = _whole(steps, "steps", 1, MAX_STEPS)
        if isinstance(points, list | tuple):
            self.points = tuple(_whole(each, "points", 1, MAX_POINTS) for each in points)
        else:
            self.points = None if points is None else _whole(points, "points", 1, MAX_POINTS)
        self.graded = _whole(graded, "graded", 0, _MAX_GRADED)
        if not isinstance(chains, list | tuple) or not all(isinstance(name, str) for name in chains):
            raise InputError(f"Resolution.chains must be a list of compartments' names, got {chains!r:.200}")
        self.chains = tuple(chains)

    def __repr__(self) -> str:
        extra = ""
        if self.points is not None:
            extra += f", points={self.points}"
        if self.graded:
            extra += f", graded={self.graded}"
        if self.chains:
            extra += f", chains={self.chains}"
        return f"Resolution(degree={self.degree}, cells={self.cells}, steps={self.steps}{extra})"


def degree_for(tolerance: float) -> int:
    """A higher degree has larger cells, but needs fewer of them for a tight tolerance."""
    if tolerance > 2e-5:
        return 3
    return 4 if tolerance > 2e-8 else 5


def quickest_degree(problem: Prepared, tolerance: float, chains: Sequence[str]) -> int:
    """Where all is smooth in age, the highest degree needs the fewest unknowns at any tolerance."""
    network, start, _ = problem
    names = [name for name in network.aged() if name not in chains]
    profiles = [profile for name in names for profile in network.age_profiles(name).values()]
    rough = network.delays() or code_in(profiles) or not all(map(start.all_new, names))
    if rough or not names or any(np.size(each) for profile in profiles for each in profile.break_points()):
        return degree_for(tolerance)
    return degree_for(0)


def ample_cells(tolerance: float, degree: int) -> int:
    """For a Gamma wait of whole shape, the cells to try first, which are usually enough."""
    usual = degree_for(tolerance)
    cells = math.ceil(_AMPLE_CELLS * max(1e-4 / tolerance, 1) ** (0.6 / (usual + 2)))
    return math.ceil(cells * (usual + 1) / (degree + 1))


def grid_names(network: Network) -> list[str]:
    """The compartments with an age, and the flows with a delay."""
    return network.aged() + list(network.delays())


def cells_of(resolution: Resolution, network: Network) -> dict[str, GridSize]:
    """The cells or edges of each grid. A chain may have none."""
    names = grid_names(network)
    for name in resolution.chains:
        if name not in network.labels:
            raise InputError(
                f"Resolution.chains: {unknown('compartment', name, network.labels, network.title)}"
            )
    if not isinstance(resolution.cells, Mapping):
        return {name: resolution.cells for name in names}
    for name in resolution.cells:
        if name not in network.labels and name not in network.flows:
            raise InputError(f"Resolution.cells: {unknown('age grid', name, names, network.title)}")
    for name in names:
        if name not in resolution.cells and name not in resolution.chains:
            raise InputError(
                f'Resolution.cells is {resolution.cells}, but this model needs cells for "{name}"'
            )
    return {name: resolution.cells[name] for name in names if name in resolution.cells}


def space_of(resolution: Resolution, network: Network) -> Space:
    if network.domain is None:
        return Space()
    sides = network.domain.sides
    points = resolution.points or _DEFAULT_POINTS[len(sides)]
    points = points if isinstance(points, tuple) else (points,) * len(sides)
    if len(points) != len(sides):
        raise InputError(f"Resolution.points is {points}, but the domain has the sides {sides}")
    return Space(sides, points)
