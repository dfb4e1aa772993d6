"""SciPy's `solve_ivp`, with forward differences for the gradient."""

import functools
import multiprocessing
from typing import Any

import numpy as np
import outbreak
from scipy.integrate import solve_ivp
from scipy.special import erf

from .grid import Grid


class SolveIvp:
    def __init__(self, degree: int, cells: tuple[int, int], effort: float) -> None:
        """`effort` is minus the logarithm of `rtol`; `atol` is a thousand times `rtol`."""
        self.grid, self.tolerance = Grid(degree, cells), 10.0**-effort
        self.parts = self.grid.linear()

    def solve(self, theta: np.ndarray) -> dict[str, Any]:
        fixed, varied, direction = self.parts
        matrix, beta = (fixed + varied @ self.grid.integral(theta, erf)).T.copy(), theta[:16].reshape(4, 4)

        def field(t: float, flat: np.ndarray) -> np.ndarray:
            x = flat.reshape(4, -1)
            return (x @ matrix + (x[:, 0] * (beta @ x[:, 1]))[:, None] * direction).ravel()

        span, initial = outbreak.TIMES[[0, -1]], self.grid.initial.ravel()
        solution = solve_ivp(
            field, span, initial, t_eval=outbreak.TIMES, rtol=self.tolerance, atol=1e3 * self.tolerance
        )
        return self.grid.series(solution.y.T.reshape(len(outbreak.TIMES), 4, -1))

    def _loss(self, theta: np.ndarray) -> float:
        series = self.solve(theta)
        return outbreak.loss(series["onset"], series["relapse"]).sum()

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        steps = 1e-7 * theta
        return (np.array([self._loss(theta + step) for step in np.diag(steps)]) - self._loss(theta)) / steps

    def _onsets(self, theta: np.ndarray) -> np.ndarray:
        return self.solve(theta)["onset"]

    def ensemble(self, thetas: np.ndarray) -> np.ndarray:
        return np.array(_pool().map(self._onsets, thetas))


@functools.cache
def _pool() -> Any:
    return multiprocessing.get_context("spawn").Pool()
