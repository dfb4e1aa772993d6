"""The measure of error that `tolerance` bounds."""

import math

import numpy as np

from .solve import Solution
from .space import Space

Series = list[np.ndarray]  # one array (time, series) for each kind: people, events and, in space, densities


def series_of(solution: Solution, space: Space) -> Series:
    kinds = [
        np.concatenate([np.asarray(v) for v in part.values()], -1)
        for part in (solution.people, solution.events)
    ]
    if not space.shape:
        return kinds
    samples = np.ones((1, 1))
    for count in space.points:
        positions = np.linspace(0, 1, 33 if len(space.points) == 1 else 13)
        samples = np.kron(samples, np.cos(np.pi * np.outer(positions, np.arange(count))))
    # The start is left out of the densities: it is the user's own input, and need not be smooth.
    densities = np.matmul(samples, kinds[0][1:])
    return [kinds[0][:, 0], kinds[1][:, 0], densities.reshape(-1, densities.shape[-1])]


def distance(first: Series, second: Series) -> float:
    """The largest difference in any series over its peak, or a thousandth of its kind's peak if that is more."""
    worst = 0.0
    for one, other in zip(first, second, strict=True):
        if not (np.isfinite(one).all() and np.isfinite(other).all()):
            return math.inf
        peaks = np.abs(other).max(0)
        scale = np.maximum(peaks, max(1e-3 * peaks.max(), float(np.finfo(peaks.dtype).tiny)))
        worst = max(worst, float(np.max(np.abs(one - other).max(0) / scale.astype(float))))
    return worst
