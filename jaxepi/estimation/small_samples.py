"""Intervals that allow for a standard deviation that was estimated from few values.

Its maximum likelihood estimate is too small by what the fit has taken from the residuals, and is itself in
doubt. So the information in its values is scaled down until an interval is Student's, with the residual
degrees of freedom. That is exact for a linear model with one standard deviation.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..evidence.noise.gaussian import Gaussian
from ..free.space import entries_of
from ..likelihood.objective import Evaluation, Likelihood
from ..likelihood.problem import FitProblem

_SHIFT = 0.1  # in the position
_NO_CHANGE = 1e-5  # relative; above the rounding of float32
_TINY = 1e-60  # keeps a quotient finite
_FEWEST_DEGREES = 0.25  # with which an interval is as good as open


class Scatter(NamedTuple):
    """An entry that sets the standard deviation of some Gaussian values, and nothing else."""

    entry: int
    power: float  # of its value, to which the standard deviation is proportional
    values: float  # how many; a prior adds its worth in them
    information: np.ndarray  # theirs, about the other entries

    def degrees(self, covariance: np.ndarray) -> float:
        return max(self.values - float(np.sum(covariance * self.information)), _FEWEST_DEGREES)

    def kept(self, degrees: float, level: float) -> float:
        """The share of `information` with which a normal interval is Student's."""
        share = (1 + level) / 2
        return degrees / self.values * float(special.ndtri(share) / special.stdtrit(degrees, share)) ** 2

    def factors(self, degrees: float, level: float) -> np.ndarray:
        """The ends of the entry's own chi-squared interval, over its estimate."""
        squares = special.chdtri(degrees, np.array([1 - level, 1 + level]) / 2)
        with np.errstate(divide="ignore", over="ignore"):
            return np.sort((self.values / squares) ** (0.5 / self.power))


def _marginal(hessian: np.ndarray, own: np.ndarray) -> float:
    """The curvature in one entry while the others follow. Ranges tie a standard deviation to the means."""
    scale = np.sqrt(np.abs(np.diag(hessian)[~own]) + _TINY)
    cross = hessian[own][0, ~own] / scale
    others = hessian[np.ix_(~own, ~own)] / scale / scale[:, None]
    return float(hessian[own, own][0] - cross @ np.linalg.pinv(others, _NO_CHANGE, hermitian=True) @ cross)


def scatters(
    problem: FitProblem,
    likelihood: Likelihood,
    objective: Callable[[np.ndarray], Evaluation],
    position: np.ndarray,
) -> Iterator[Scatter]:
    """Found by shifting each entry of a Gaussian noise, and seeing what changes."""
    templates = [
        term.noise for index in problem.outbreaks for term in problem.surveillance_term(index).observations
    ]
    gaussian = [isinstance(noise, Gaussian) and noise.sd is not None for noise in templates]
    here = objective(position)
    before = [each for _, each in problem.observed_with(likelihood.unbatched(here.predictions))]
    for entry in entries_of([noise for noise, chosen in zip(templates, gaussian, strict=True) if chosen]):
        own = np.arange(len(position)) == entry
        shifted = position + _SHIFT * own
        there = objective(shifted)
        after = [each for _, each in problem.observed_with(likelihood.unbatched(there.predictions))]
        pairs = list(zip(before, after, strict=True))
        changes = np.concatenate(
            [
                new.log_noise["sd"] - old.log_noise["sd"]
                for (old, new), used in zip(pairs, gaussian, strict=True)
                if used
            ]
        )
        change = changes[np.argmax(np.abs(changes))]
        old_value, new_value = (problem.space.constrain(each)[entry] for each in (position, shifted))
        alike = np.all((np.abs(changes) < _NO_CHANGE) | (np.abs(changes - change) < _NO_CHANGE))
        means_stay = all(np.allclose(old.linked, new.linked, _NO_CHANGE, 0) for old, new in pairs)
        if not (abs(change) > 100 * _NO_CHANGE and alike and means_stay and old_value * new_value > 0):
            continue
        power = change / np.log(new_value / old_value)
        slope = power * np.exp(problem.space.bounds.log_slopes(position)[entry]) / abs(old_value)
        information = np.asarray(here.information - there.information) / -np.expm1(-2 * change)
        count = float(_marginal(np.asarray(here.hessian), own) / 2 / slope**2)
        if count > 0:
            yield Scatter(int(entry), float(power), count, information * np.outer(~own, ~own))
