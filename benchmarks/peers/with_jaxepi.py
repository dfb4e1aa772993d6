"""jaxepi, through its public interface."""

from typing import Any

import jax
import numpy as np
import outbreak

import jaxepi as je

_NAMES = [f"theta{index}" for index in range(20)]


def chosen(tolerance: float) -> je.Resolution:
    """The resolution that jaxepi chooses by itself."""
    model = outbreak.model(outbreak.THETA)
    return je.simulate(model, outbreak.start(), outbreak.TIMES, tolerance=tolerance).resolution


class Jaxepi:
    def __init__(self, resolution: je.Resolution) -> None:
        self.resolution = resolution
        self._free = outbreak.model(
            [je.Free(value, name=name) for value, name in zip(outbreak.THETA, _NAMES, strict=True)]
        )
        self.solve = jax.jit(self._series)
        self.gradient = jax.jit(jax.grad(self._loss))

    def _series(self, theta: Any) -> dict[str, Any]:
        run = je.simulate(outbreak.model(theta), outbreak.start(), outbreak.TIMES, resolution=self.resolution)
        return outbreak.series_of(run)

    def _loss(self, theta: Any) -> Any:
        series = self._series(theta)
        return outbreak.loss(series["onset"], series["relapse"]).sum()

    def ensemble(self, thetas: np.ndarray) -> Any:
        source = dict(zip(_NAMES, thetas.T, strict=True))
        options = {"keep": "onset", "members": True, "resolution": self.resolution, "progress": False}
        result = je.ensemble(self._free, outbreak.start(), outbreak.TIMES, source=source, **options)
        return result.members["onset"].values
