"""The measure of error that `tolerance` bounds."""

import math

import numpy as np

from ..models.network import Network
from .solve import Solution
from .space import Space

Series = list[np.ndarray]  # one array (time, series) for each kind of series


def series_of(solution: Solution, network: Network, space: Space) -> Series:
    """People; flows between compartments; births and deaths, which can dwarf them; densities in space."""
    events = {name: np.asarray(values) for name, values in solution.events.items()}
    inner = [name for name, flow in network.flows.items() if flow._sources and flow._target]
    people = np.concatenate([np.asarray(values) for values in solution.people.values()], -1)
    kinds = [people, np.concatenate(list(events.values()), -1)]
    if inner:
        kinds.append(np.concatenate([events[name] for name in inner], -1))
    if not space.shape:
        return kinds
    samples = np.ones((1, 1))
    for count in space.points:
        positions = np.linspace(0, 1, 33 if len(space.points) == 1 else 13)
        samples = np.kron(samples, np.cos(np.pi * np.outer(positions, np.arange(count))))
    # The start is left out of the densities: it is the user's own input, and need not be smooth.
    densities = np.matmul(samples, people[1:])
    return [*(kind[:, 0] for kind in kinds), densities.reshape(-1, densities.shape[-1])]


def distance(first: Series, second: Series) -> float:
    """The largest difference in any series over its peak, which is at least a thousandth of its kind's."""
    worst = 0.0
    for one, other in zip(first, second, strict=True):
        if not (np.isfinite(one).all() and np.isfinite(other).all()):
            return math.inf
        peaks = np.abs(other).max(0)
        scale = np.maximum(peaks, max(1e-3 * peaks.max(), float(np.finfo(peaks.dtype).tiny)))
        worst = max(worst, float(np.max(np.abs(one - other).max(0) / scale.astype(float))))
    return worst
