"""jaxepi's age grid for the benchmark problem as plain matrices, so that the peers solve the same equations.

The peers get the edges and the latency matrices for free; jaxepi places the hump's cells in every solve.
"""

import dataclasses
from typing import Any

import numpy as np
import outbreak

import jaxepi as je
from jaxepi.models.network import Network
from jaxepi.solver.grid import projection_rule
from jaxepi.solver.plan import make_plan
from jaxepi.solver.solve import solve


class Grid:
    """The state of a group is S, I, three counters, the latency masses and the recovery masses."""

    def __init__(self, degree: int, cells: tuple[Any, Any], model: je.SEIR | None = None) -> None:
        """`cells` are those of E and R: their edges, or how many to place for `model`."""
        model, start = model or outbreak.model(outbreak.THETA), outbreak.start()
        resolution = je.Resolution(degree, dict(zip("ER", cells, strict=True)), 1)
        grids = solve(
            model, start, make_plan(Network(model), start, outbreak.TIMES[[0, -1]], resolution)
        ).grids
        latent, recovered = (
            dataclasses.replace(grid, edges=grid.edges[: int(grid.count[0]) + 1])
            for grid in (grids["E"], grids["R"])
        )
        self.edges = {"E": latent.edges[:, 0].tolist(), "R": recovered.edges[:, 0].tolist()}
        hazard = np.asarray(latent.project(model.progression)[0][0])
        self.latency, self.onset = np.asarray(latent.ageing()[0]) - hazard, hazard.sum(0)
        self.ageing, self.entries = np.asarray(recovered.ageing()[0]), (latent.entry, recovered.entry)
        self.latent, self.recovered = (
            slice(5, 5 + latent.size),
            slice(5 + latent.size, 5 + latent.size + recovered.size),
        )

        # The relapse matrix is linear in the hazard's integral at `ages`: it is `weights @ integral`.
        edges, (shares, table) = np.asarray(recovered.edges[:, 0]), projection_rule(degree, recovered.cells)
        inside = edges[:-1, None] + shares * np.diff(edges)[:, None]
        self.ages = np.concatenate([[0], inside.ravel(), [1.5 * edges[-1]]])
        self.weights = np.zeros((recovered.size, recovered.size, len(self.ages)))
        for cell, width in enumerate(np.diff(edges)):
            nodes, first = slice(cell * (degree + 1), (cell + 1) * (degree + 1)), cell * shares.shape[1]
            own = np.moveaxis(table[cell], 0, -1) / width
            self.weights[nodes, nodes, first + 1 : first + 1 + shares.shape[1]] = own
            self.weights[nodes, nodes, first] = -own.sum(-1)
        self.weights[-1, -1, -2:] = np.array([-2, 2]) / edges[-1]

        self.initial = np.zeros((4, self.recovered.stop))
        self.initial[:, 0], self.initial[:, 1] = outbreak.CASE["initial"]["S"], outbreak.CASE["initial"]["I"]

    def integral(self, theta: Any, erf: Any) -> Any:
        """The integral of the hump at `ages`, up to a constant."""
        base, height, centre, width = (theta[index] for index in range(16, 20))
        return base * self.ages + height * width * (np.pi / 2) ** 0.5 * erf(
            (self.ages - centre) / (2**0.5 * width)
        )

    def linear(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The linear part as `fixed + varied @ integral`, and how infection moves a state."""
        size, recovery = self.recovered.stop, outbreak.GIVEN["recovery"]
        fixed, varied = np.zeros((size, size)), np.zeros((size, size, len(self.ages)))
        fixed[self.latent, self.latent], fixed[self.recovered, self.recovered] = self.latency, self.ageing
        fixed[[1, 3], self.latent] = self.onset
        fixed[1, 1], fixed[self.recovered, 1] = -recovery, recovery * self.entries[1]
        varied[self.recovered, self.recovered] = -self.weights
        varied[[1, 4], self.recovered] = self.weights.sum(0)
        direction = np.zeros(size)
        direction[[0, 2]], direction[self.latent] = (-1, 1), self.entries[0]
        return fixed, varied, direction

    def series(self, states: Any) -> dict[str, Any]:
        """The series of states of shape (time, group, unknown), whose counters are running totals."""
        people = (
            states[..., 0],
            states[..., self.latent].sum(-1),
            states[..., 1],
            states[..., self.recovered].sum(-1),
        )
        events = (states[1:, :, index] - states[:-1, :, index] for index in (2, 3, 4))
        return dict(zip(outbreak.COMPARTMENTS + outbreak.FLOWS, (*people, *events), strict=True))
