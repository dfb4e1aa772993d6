"""diffrax's `Tsit5`, with its usual step control and its default adjoint."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import outbreak
from jax.scipy.special import erf

from .grid import Grid

_BATCH = 16


class Tsit5:
    def __init__(self, degree: int, cells: tuple[int, int], effort: float) -> None:
        """`effort` is minus the logarithm of `rtol`; `atol` is a thousand times `rtol`."""
        self.grid, self.tolerance = Grid(degree, cells), 10.0**-effort
        self.solve = jax.jit(self._series)
        self.gradient = jax.jit(jax.grad(self._loss))
        self._batch = jax.jit(jax.vmap(lambda theta: self._series(theta)["onset"]))

    def _series(self, theta: Any) -> dict[str, Any]:
        fixed, varied, direction = self.grid.linear()
        matrix, beta = (fixed + varied @ self.grid.integral(theta, erf)).T, theta[:16].reshape(4, 4)

        def field(t: Any, x: Any, args: Any) -> Any:
            return x @ matrix + (x[:, 0] * (beta @ x[:, 1]))[:, None] * direction

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            outbreak.TIMES[0],
            outbreak.TIMES[-1],
            None,
            jnp.asarray(self.grid.initial),
            saveat=diffrax.SaveAt(ts=outbreak.TIMES),
            stepsize_controller=diffrax.PIDController(self.tolerance, 1e3 * self.tolerance),
        )
        return self.grid.series(solution.ys)

    def _loss(self, theta: Any) -> Any:
        series = self._series(theta)
        return outbreak.loss(series["onset"], series["relapse"]).sum()

    def ensemble(self, thetas: np.ndarray) -> np.ndarray:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            batches = thetas.reshape(-1, _BATCH, thetas.shape[1])
            return np.concatenate(list(pool.map(lambda batch: np.asarray(self._batch(batch)), batches)))
