"""Wald intervals from the Hessian at an optimum, which may be singular or lie on a bound.

An interval is the estimate plus and minus a multiple of its standard error, on a scale without bounds. See
Pawitan (2001), "In all likelihood: statistical modelling and inference using likelihood".
"""

import copy
import numbers
import statistics
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Numbers, float_type
from ..errors import InputError
from ..free.space import Bounds, ParameterSpace
from .small_samples import Scatter

OPEN = 25.0  # a half-width, in logarithms, past which an interval reaches its bound

# An entry lies on a bound if its gradient, though more than rounding, leaves little to gain on the way there;
_LEAST_GRADIENT = 1e-14
_MOST_GRADIENT = 1e-2
# or if it has travelled this far, in logarithms, to where the objective is this flat.
_FAR = 5
_FLAT = 1e-3
_ON_BOUND = 0.01  # the distance at which it has arrived, as a share of the bound, or for 0 of the start

# With a unit diagonal, an eigenvalue below either of these is lost in rounding.
_ROUNDING_UNITS = 30
_LEAST_EIGENVALUE = 1e-11
_TINY = 1e-60  # keeps the scale of an entry without information above zero


def quantile(level: object) -> float:
    """The half-width of a central interval, in standard deviations."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, got {level!r}")
    return statistics.NormalDist().inv_cdf((1 + float(level)) / 2)


def _at_bound(diagonal: np.ndarray, gradient: np.ndarray, bounds: Bounds, travel: np.ndarray) -> np.ndarray:
    steepness = np.abs(gradient)
    # In natural units, Newton's step would cross the bound.
    crossing = (steepness > diagonal) & (steepness > _LEAST_GRADIENT) & (steepness < _MOST_GRADIENT)
    ran_off = (np.abs(travel) > _FAR) & (diagonal < _FLAT)
    bounded = np.isfinite(bounds.lower) | np.isfinite(bounds.upper)
    return np.select([bounded & ran_off, bounded & crossing], [np.sign(travel), -np.sign(gradient)], 0)


def _root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A square root of its inverse, and which of that root's axes are lost in rounding."""
    scale = np.sqrt(np.maximum(np.diag(matrix), _TINY))
    eigenvalues, axes = np.linalg.eigh(matrix / scale / scale[:, None])
    least = max(_ROUNDING_UNITS * float(np.finfo(float_type()).eps), _LEAST_EIGENVALUE)
    return axes / np.sqrt(np.maximum(eigenvalues, least)) / scale[:, None], eigenvalues < least


class Wald:
    """The normal approximation in the position.

    The matrix is scaled to a unit diagonal, so that what counts as singular does not depend on units. A
    direction whose eigenvalue is lost in rounding has no bound at all, and neither has anything that moves
    along it.

    Attributes:
        root: of shape (entry, axis), with `covariance = root @ root.T`; finite, but vast where singular.
        errors: each entry's standard error, which may be infinite.
        at_bound: -1 or 1 where the optimum of an entry lies at its lower or upper bound, and otherwise 0.
            That bound may be infinite, or far off where the objective is flat all the way to it.
        on_bound: whether the estimate has reached that bound.
    """

    def __init__(
        self,
        hessian: Numbers,
        gradient: Numbers,
        space: ParameterSpace,
        position: np.ndarray,
        real_limits: np.ndarray | None = None,
        scatters: Sequence[Scatter] = (),
    ) -> None:
        """Where `real_limits` has one side only, that ends the intervals of level 95% or less."""
        limits = np.full((2, space.size), np.nan) if real_limits is None else real_limits
        self._one_sided = np.where(np.isnan(limits[::-1]), limits, np.nan)
        bounds = self._bounds = space.bounds
        self.at_bound = _at_bound(np.diag(hessian), np.asarray(gradient), bounds, position - space.inner)
        end = np.where(self.at_bound < 0, bounds.lower, bounds.upper)
        size = np.minimum(np.where(end == 0, bounds.scale, np.abs(end)), bounds.upper - bounds.lower)
        self.on_bound = (self.at_bound != 0) & (np.abs(space.constrain(position) - end) < _ON_BOUND * size)
        # The gradient that holds an entry on its bound limits it about as much as its square would here.
        self._outward_gradient = np.maximum(-self.at_bound * gradient, 0)
        self._matrix = np.asarray(hessian) + np.diag(self._outward_gradient**2)
        self._has_prior = space.has_prior
        plain = _root(self._matrix)[0]
        self._scatters = [(each, each.degrees(plain @ plain.T)) for each in scatters]
        self._roots: dict[float, tuple[np.ndarray, np.ndarray]] = {}
        self.root = self._root_for(0.95)[0]
        self.errors = self.standard_error(np.eye(space.size))

    def _root_for(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        key = level if self._scatters else 0.95
        if key not in self._roots:
            doubted = sum(
                (1 - each.kept(degrees, level)) * each.information for each, degrees in self._scatters
            )
            self._roots[key] = _root(self._matrix - doubted)
        return self._roots[key]

    @property
    def one_sided(self) -> np.ndarray:
        """Whether each entry's interval runs from a bound, or from a limit that real steps found."""
        return self.on_bound | ~np.isnan(self._one_sided).all(0)

    def for_draws(self, level: float) -> "Wald":
        """The same, with the `root` whose normal draws have the intervals of this level."""
        other = copy.copy(self)
        other.root = self._root_for(level)[0]
        return other

    def for_prediction(self, position: np.ndarray, level: float) -> dict[int, float]:
        """For each estimated standard deviation, the position with which a normal band is Student's."""
        values = self._bounds.constrain(position)
        for each, degrees in self._scatters:
            values[each.entry] *= each.kept(degrees, level) ** (-0.5 / each.power)
        moved = self._bounds.just_inside(np.clip(values, self._bounds.lower, self._bounds.upper))
        return {each.entry: moved[each.entry] for each, _ in self._scatters}

    @property
    def covariance(self) -> np.ndarray:
        return self.root @ self.root.T

    def standard_error(self, jacobian: np.ndarray, level: float = 0.95) -> np.ndarray:
        """The standard error of whatever has this Jacobian, of shape (..., entry), in the position.

        It depends on the `level` of its interval only where a standard deviation is estimated.
        """
        quantile(level)  # which checks it
        root, is_lost = self._root_for(level)
        parts = (jacobian @ root) ** 2
        lost = parts[..., is_lost].sum(-1)
        known = parts[..., ~is_lost].sum(-1)
        return np.where((lost > known) | np.isnan(lost + known), np.inf, np.sqrt(lost + known))

    def intervals(self, position: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's interval in natural units."""
        z = quantile(level)
        half = z * self.standard_error(np.eye(len(position)), level)
        # From a bound the objective rises, linearly or quadratically, with the distance itself.
        with np.errstate(divide="ignore"):
            inward = np.log1p(np.minimum(z**2 / 2 / self._outward_gradient, half))
        width = _opened(half, self._bounds)
        below = np.select([self.at_bound < 0, self.at_bound > 0], [np.inf, inward], width)
        above = np.select([self.at_bound > 0, self.at_bound < 0], [np.inf, inward], width)
        lower, upper = self._bounds.constrain(position - below), self._bounds.constrain(position + above)
        # Between two bounds that distance is a share of the room, which it may use up.
        room = self._bounds.upper - self._bounds.lower
        with np.errstate(all="ignore"):
            reach = np.minimum(room * np.exp(inward - np.logaddexp(0, self.at_bound * position)), room)
            across = np.isfinite(room) & self.on_bound
            lower = np.where(across & (self.at_bound > 0), self._bounds.upper - reach, lower)
            upper = np.where(across & (self.at_bound < 0), self._bounds.lower + reach, upper)
        values = self._bounds.constrain(position)
        for each, degrees in self._scatters:
            entry = each.entry
            if not (self._has_prior[entry] or self.at_bound[entry]):
                ends = np.sort(values[entry] * each.factors(degrees, level))
                lower[entry], upper[entry] = np.clip(
                    ends, self._bounds.lower[entry], self._bounds.upper[entry]
                )
        if level <= 0.95:
            low, high = self._bounds.constrain(self._one_sided)
            lower = np.where(np.isnan(low), lower, low)
            upper = np.where(np.isnan(high), upper, high)
        return lower, upper


def _opened(width: np.ndarray, bounds: Bounds) -> np.ndarray:
    logarithmic = np.isfinite(bounds.lower) | np.isfinite(bounds.upper)
    return np.where(logarithmic & (width > OPEN), np.inf, width)


def wald_interval(
    value: np.ndarray, error: np.ndarray, level: float, lower: ArrayLike, upper: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The interval for a `value` with this standard error, on the scale that keeps it within its limits."""
    lower, upper = (np.broadcast_to(np.asarray(end, float), value.shape) for end in (lower, upper))
    bounds = Bounds(lower, upper, np.ones(value.shape))
    half = quantile(level) * error
    inside = (lower < value) & (value < upper)
    with np.errstate(all="ignore"):
        centre = bounds.unconstrain(value)
        width = _opened(half / np.exp(bounds.log_slopes(centre)), bounds)
        low = np.where(inside, bounds.constrain(centre - width), np.maximum(value - half, lower))
        high = np.where(inside, bounds.constrain(centre + width), np.minimum(value + half, upper))
    return np.where(np.isfinite(value), low, value), np.where(np.isfinite(value), high, value)
