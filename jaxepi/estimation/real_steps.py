"""Where the derivatives say that the objective is flat, real steps show whether it is.

A bound's transformation hides a slope, a threshold has none, and where the predictions' Jacobian is singular
the Fisher matrix misses a curvature.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..arrays import Numbers
from ..free.space import ParameterSpace
from ..likelihood.objective import Evaluation
from .fisher_scoring import minimise
from .identifiability import NonIdentifiableDirection, non_identifiable_directions, relative
from .stopping import StoppingRule, rounding
from .wald import OPEN, Wald, quantile

Objective = Callable[[np.ndarray], Evaluation]

_LEAST_GAIN = 1e-3  # of log-likelihood, for which a step is taken
_RESISTS = quantile(0.95) ** 2 / 2  # a rise that a likelihood-ratio test rejects
_STEPS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # in the logarithm of a value
_OF_GAP = 0.999  # the most of the way to a bound that a step goes
# Curvatures in the logarithm of a value.
ALONE_FLAT = (quantile(0.95) / OPEN) ** 2
NO_SLOPE = 1e-12

# The escape from near a bound.
_HIDDEN = 1e-2  # a diagonal entry of the Hessian
_ESCAPE_GAIN = 1e-2  # at which it aims
_LONGEST_ESCAPE = 100  # in the position

# Along a flat direction of several entries, the others are fitted again.
_MOST_DIRECTIONS = 8
_ALONG = 1.0  # in the logarithm of the entry that moves most
_HOLD = 1e4  # the weight of the penalty that keeps it there
_REFIT = StoppingRule(gain=0.02, stalled_gain=0.1, progress=0.02, patience=8, max_iterations=30)


def _stepped(space: ParameterSpace, position: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """With each value's size changed by these logarithms, upwards where they are positive."""
    bounds = space.bounds
    values = space.constrain(position)
    signed = (bounds.lower < 0) & (bounds.upper > 0)
    size = np.maximum(np.abs(values), np.where(signed | (space.inner != space.initial), bounds.scale, 0))
    inwards = (steps * values < 0) & ~signed
    change = np.sign(steps) * size * np.where(inwards, -np.expm1(-np.abs(steps)), np.expm1(np.abs(steps)))
    change = np.clip(change, _OF_GAP * (bounds.lower - values), _OF_GAP * (bounds.upper - values))
    moved = space.unconstrain(values + change)
    return np.where((steps != 0) & np.isfinite(moved), moved, position)


def _curvatures(here: Evaluation, position: np.ndarray, space: ParameterSpace) -> np.ndarray:
    return np.abs(np.diag(here.hessian)) / relative(space, position) ** 2


def _felt(
    objective: Objective, position: np.ndarray, space: ParameterSpace, entries: np.ndarray
) -> list[int]:
    """Those of `entries` that may matter. If steps in all at once change nothing, none does."""
    if len(entries) < 2:
        return entries.tolist()
    value = objective(position).value
    signs = np.zeros(space.size)
    signs[entries] = np.random.default_rng(0).choice([-1, 1], len(entries))
    for step in (_STEPS[-1], -_STEPS[-1], _STEPS[-3], -_STEPS[-3]):
        if not abs(objective(_stepped(space, position, step * signs)).value - value) < _LEAST_GAIN:
            return entries.tolist()
    return []


def _ladder(space: ParameterSpace, position: np.ndarray, entry: int, side: int) -> list[np.ndarray]:
    return [_stepped(space, position, side * step * (np.arange(space.size) == entry)) for step in _STEPS]


def _escapes(here: Evaluation, position: np.ndarray, space: ParameterSpace) -> Iterator[np.ndarray]:
    gradient = np.asarray(here.gradient)
    diagonal = np.diag(here.hessian)
    downhill = -np.sign(gradient)
    below = np.isfinite(space.bounds.lower)
    above = np.isfinite(space.bounds.upper)
    inward = np.where(below & above, -np.sign(position), 1.0 * below - 1.0 * above)
    hidden = (downhill == inward) & (diagonal < _HIDDEN) & (gradient**2 > _ESCAPE_GAIN * diagonal)
    for entry in np.flatnonzero(hidden):
        # Near a bound the gradient grows with the distance, so this is about how far that gain lies.
        distance = np.clip(np.log(_ESCAPE_GAIN / abs(gradient[entry])), 1, _LONGEST_ESCAPE)
        yield position + downhill * distance * (np.arange(space.size) == entry)


def better_position(objective: Objective, position: np.ndarray, space: ParameterSpace) -> np.ndarray | None:
    """One that the derivatives at `position` do not lead to."""
    here = objective(position)
    to_beat = here.value - _LEAST_GAIN - rounding(here.value)
    for trial in _escapes(here, position, space):
        if objective(trial).value < to_beat:
            return trial
    flat = _curvatures(here, position, space) < NO_SLOPE
    flat &= (np.abs(position - space.inner) < 2 * _STEPS[-1]) | ~np.any(here.information, 0)
    for entry in _felt(objective, position, space, np.flatnonzero(flat)):
        trials = [*_ladder(space, position, entry, 1), *_ladder(space, position, entry, -1)]
        values = [float(objective(trial).value) for trial in trials]
        if min(values) < to_beat:
            return trials[int(np.argmin(values))]
    return None


def _resists_along(
    objective: Objective,
    position: np.ndarray,
    space: ParameterSpace,
    direction: NonIdentifiableDirection,
    side: int,
) -> bool:
    """Whether the best fit with the direction's leading entry moved is clearly worse."""
    steps = np.zeros(space.size)
    steps[direction.entries] = side * _ALONG * direction.powers / np.abs(direction.powers).max()
    lead = int(np.argmax(np.abs(steps)))
    first = _stepped(space, position, steps)
    unit = 1.0 * (np.arange(space.size) == lead)
    floor = objective(position).value

    def held(at: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        here = objective(np.asarray(at))
        miss = at[lead] - first[lead]
        value = here.value + _HOLD * miss**2 / 2
        # Below the cut the question is settled, and a gradient of 0 ends the search.
        gradient = (here.gradient + _HOLD * miss * unit) * (value > floor + _RESISTS)
        return value, gradient, here.hessian + _HOLD * np.diag(unit)

    found = minimise(held, first, space.bounds, _REFIT)
    return bool(found.converged and found.value > floor + _RESISTS)


def resisting_sides(objective: Objective, position: np.ndarray, space: ParameterSpace) -> np.ndarray:
    """For each entry that seems flat, alone or with others: on how many sides a real step shows otherwise."""
    here = objective(position)
    wald = Wald(here.hessian, here.gradient, space, position)
    sides = np.zeros(space.size, int)

    def changes(trial: np.ndarray) -> bool:
        return bool(_RESISTS < abs(objective(trial).value - here.value) < np.inf)

    flat = (_curvatures(here, position, space) < ALONE_FLAT) & ~wald.on_bound
    for entry in _felt(objective, position, space, np.flatnonzero(flat & (wald.at_bound == 0))):
        sides[entry] = sum(any(map(changes, _ladder(space, position, entry, side)[::-1])) for side in (1, -1))
    for entry in np.flatnonzero((wald.at_bound != 0) & ~wald.on_bound):
        back = -wald.at_bound[entry] * (np.arange(space.size) == entry)
        limit = min(wald.inward(0.95)[entry], _LONGEST_ESCAPE)
        trials = (position + back * each for each in (limit + 1, limit + 3, limit - 3, *_STEPS[-2:]))
        sides[entry] = any(map(changes, trials))
    directions = non_identifiable_directions(space, position, np.asarray(here.hessian))
    for direction in directions[:_MOST_DIRECTIONS]:
        if all(_resists_along(objective, position, space, direction, side) for side in (1, -1)):
            sides[direction.entries] = 2
    return sides
