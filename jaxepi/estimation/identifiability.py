"""Practical identifiability: the flat directions of the Fisher matrix."""

from typing import NamedTuple

import numpy as np

from ..arrays import float_type
from ..free.space import ParameterSpace

FACTOR = 2.0  # "determined" is known to within this factor either way, at 95%
FLAT = 1.2  # the standard error, in logarithms, of what is not known to within a factor of 10
Z = 1.96  # standard errors in half a 95% interval
_ROUNDING_UNITS = 30  # of the largest eigenvalue, below which another is only rounding
_LEAST_POWER = 0.2  # as a share of the largest: an entry with less is left out of a direction
_TINY = 1e-100  # keeps a quotient finite


class NonIdentifiableDirection(NamedTuple):
    """Entries that can change together, in these proportions on a logarithmic scale, at little cost."""

    entries: list[int]
    powers: np.ndarray


def relative(space: ParameterSpace, position: np.ndarray) -> np.ndarray:
    """The relative change of each entry for a unit of its position.

    It is that of the value, or of its distance from a lower bound that is not above 0, or from a sole bound.
    """
    bounds = space.bounds
    values = space.constrain(position)
    between = np.isfinite(bounds.lower) & np.isfinite(bounds.upper)
    unbounded = np.isinf(bounds.lower) & np.isinf(bounds.upper)
    with np.errstate(all="ignore"):
        of_value = np.exp(bounds.log_slopes(position)) / values
    cases = [bounds.lower > 0, between, unbounded]
    shares = [
        of_value,
        np.exp(-np.logaddexp(0, position)),
        bounds.scale / np.maximum(abs(values), bounds.scale),
    ]
    return np.maximum(np.select(cases, shares, 1.0), _TINY)


def _eliminated(directions: np.ndarray) -> np.ndarray:
    """The same span after Gauss-Jordan elimination, which leaves each row with few entries."""
    directions = directions.copy()
    for row in range(len(directions)):
        pivot = np.argmax(np.abs(directions[row]))
        directions[row] /= directions[row, pivot]
        others = np.arange(len(directions)) != row
        directions[others] -= np.outer(directions[others, pivot], directions[row])
    return directions


def non_identifiable_directions(
    space: ParameterSpace, position: np.ndarray, information: np.ndarray
) -> list[NonIdentifiableDirection]:
    """The directions in which the data are flat, though each entry alone would matter."""
    units = relative(space, position)
    matrix = information / units / units[:, None]
    influential = np.flatnonzero(np.diag(matrix) > (Z / np.log(FACTOR)) ** 2)
    if len(influential) < 2:
        return []
    eigenvalues, axes = np.linalg.eigh(matrix[np.ix_(influential, influential)])
    rounding = _ROUNDING_UNITS * np.finfo(float_type()).eps * eigenvalues.max()
    flat = axes[:, eigenvalues < max(FLAT**-2, rounding)].T
    found = []
    for direction in _eliminated(flat):
        sizes = np.abs(direction)
        count = max(2, np.sum(sizes > _LEAST_POWER * sizes.max()))
        kept = np.sort(np.argsort(-sizes, kind="stable")[:count])
        powers = direction[kept] * np.sign(direction[kept[0]])
        found.append(NonIdentifiableDirection(influential[kept].tolist(), powers))
    return found
