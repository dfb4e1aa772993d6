"""Randomise-then-optimise: normal draws, moved so that they fit as well as the approximation says they do.

Good fits often lie along a curved ridge, which straight draws leave, so their bands are far too wide. Each
draw is moved until the part of its predictions that is not linear in it has been made up for. Every step
uses the Jacobian of the optimum, and the draws are not reweighted.

Bardsley, Solonen, Haario and Laine (2014), "Randomize-then-optimize: a method for sampling from posterior
distributions in nonlinear inverse problems".
"""

import functools

import numpy as np
from jaxtyping import Array

from ..arrays import float_type
from ..calls import warn
from ..compiling import lazy_jit
from ..estimation.record import FitRecord
from ..evidence.noise.base import MEAN
from ..likelihood.observation_term import ObservationTerm, Prediction
from .predictions import Positions, predictions_at

_ROUNDS = 4  # each solves every draw that is still moving
_NEAR_ENOUGH = 0.05  # of the squared distance that a draw has still to go, in standard errors
_POOR_SHARE = 0.1  # of the draws, that may stay far off without a warning
# Steps of central differences, between the errors of rounding and of truncation.
_STEP_FLOAT64 = 1e-5
_STEP_FLOAT32 = 3e-3


def randomise_then_optimise(fit: FitRecord, draws: Positions) -> Positions:
    """`draws` from the normal approximation, moved onto the ridge. Entries at a bound stay."""
    centre = fit.optimum.position
    varied = fit.wald.at_bound == 0
    at_centre, jacobian = _linearised(fit, varied)
    hessian = fit.optimum.hessian[np.ix_(varied, varied)]
    gain = np.linalg.pinv(hessian, hermitian=True) @ (jacobian * _weights(fit))

    trial = draws.copy()
    best = draws.copy()
    least_miss = np.full(len(draws), np.inf)
    active = np.arange(len(draws))
    for _ in range(_ROUNDS):
        linear = (trial[active] - centre)[:, varied] @ jacobian
        nonlinear = _linked_means(fit, trial[active]) - at_centre - linear
        move = (draws - trial)[active][:, varied] - nonlinear @ gain.T
        miss = np.sum(move @ hessian * move, 1)
        better = miss < least_miss[active]
        best[active[better]] = trial[active[better]]
        least_miss[active[better]] = miss[better]
        trial[np.ix_(active, varied)] += np.nan_to_num(move)
        active = active[better & (miss > _NEAR_ENOUGH)]
        if not active.size:
            break
    if np.mean(least_miss > len(hessian)) > _POOR_SHARE:
        warn(
            "the likelihood is far from quadratic, so draws from its curvature fit the data poorly and the "
            "bands may be too wide; give priors, and pass source=result.sample()"
        )
    return best


def _linked_means(fit: FitRecord, positions: Positions) -> np.ndarray:
    """All means on the scales of their links, of shape (position, value)."""
    found = predictions_at(fit.likelihood, positions, fit.problem.outbreaks)
    return np.concatenate([each.linked.reshape(len(positions), -1) for each in found], 1)


def _linearised(fit: FitRecord, varied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`_linked_means` at the optimum, and its Jacobian of shape (varied entry, value)."""
    centre = fit.optimum.position
    step = _STEP_FLOAT64 if float_type() == np.float64 else _STEP_FLOAT32
    shifts = step * np.eye(len(centre))[varied]
    values = _linked_means(fit, np.vstack([centre, centre + shifts, centre - shifts]))
    above, below = np.split(values[1:], 2)
    return values[0], np.nan_to_num((above - below) / (2 * step))


@functools.partial(lazy_jit, patient=True, numpy=True)
def _precision(term: ObservationTerm, prediction: Prediction) -> Array:
    return term.weights(prediction)[MEAN, MEAN]


def _weights(fit: FitRecord) -> np.ndarray:
    """The precision of each value on the scale of its link; 0 where it was not observed."""
    observed = fit.problem.observed_with(fit.optimum.predictions)
    weights = [_precision(each.match.term.without_expectation(), own) for each, own in observed]
    return np.concatenate([np.ravel(np.asarray(each)) for each in weights]).clip(0)
