"""Where the derivatives say that the objective is flat, real steps show whether it is.

A bound's transformation hides a slope, a threshold has none, and where the predictions' Jacobian is singular
the Fisher matrix misses a curvature.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ..arrays import Numbers
from ..free.space import ParameterSpace
from ..likelihood.objective import Evaluation
from .fisher_scoring import minimise
from .identifiability import non_identifiable_directions, relative
from .stopping import StoppingRule, rounding
from .wald import OPEN, Wald, quantile

Objective = Callable[[np.ndarray], Evaluation]

_LEAST_GAIN = 1e-3  # of log-likelihood, for which a step is taken
_RESISTS = quantile(0.95) ** 2 / 2  # a rise that a likelihood-ratio test rejects
_STEPS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # in the logarithm of a value
_EDGE_WITHIN = 1e-3  # in the position
_OF_GAP = 0.999  # the most of the way to a bound that a step goes
# Curvatures in the logarithm of a value.
ALONE_FLAT = (quantile(0.95) / OPEN) ** 2
_NO_SLOPE = 1e-12

# The escape from near a bound.
_HIDDEN = 1e-2  # a diagonal entry of the Hessian
_ESCAPE_GAIN = 1e-2  # at which it aims
_LONGEST_ESCAPE = 100  # in the position

# Along a flat direction of several entries, the others are fitted again.
_MOST_DIRECTIONS = 8
_ALONG = 1.0  # in the logarithm of the entry that moves most
_LIMIT_WITHIN = 0.02  # in the position
_FAR_TOO_WIDE = 20  # a further rise that leaves no doubt
_HOPELESS = 0.05  # the share of what is left, that the second half of an unfinished fit may have taken off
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
    flat = _curvatures(here, position, space) < _NO_SLOPE
    flat &= (np.abs(position - space.inner) < 2 * _STEPS[-1]) | ~np.any(here.information, 0)
    for entry in _felt(objective, position, space, np.flatnonzero(flat)):
        ladders = [_ladder(space, position, entry, side) for side in (1, -1)]
        values = np.array([[objective(trial).value for trial in ladder] for ladder in ladders], float)
        if values.min() < to_beat:
            return [*ladders[0], *ladders[1]][int(values.argmin())]
        # Better fits may begin at the edge of a plateau, such as that where R0 is below 1.
        for ladder, worse in zip(ladders, values > here.value + _LEAST_GAIN, strict=True):
            first = int(np.argmax(worse))
            level, outside = [position, *ladder][first], ladder[first]
            while worse.any() and np.abs(outside - level).max() > _EDGE_WITHIN:
                middle = (level + outside) / 2
                value = objective(middle).value
                if value < to_beat:
                    return middle
                level, outside = (level, middle) if value > here.value + _LEAST_GAIN else (middle, outside)
    return None


def _rejected(
    objective: Objective, floor: float, space: ParameterSpace, trial: np.ndarray, entry: int
) -> bool:
    """Whether the best fit with `entry` as in `trial` is clearly worse than `floor`."""
    unit = 1.0 * (np.arange(space.size) == entry)
    values: list[float] = []

    def held(at: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        here = objective(np.asarray(at))
        miss = at[entry] - trial[entry]
        value = here.value + _HOLD * miss**2 / 2
        values.append(float(value))
        # Below the cut the question is settled, and a gradient of 0 ends the search.
        gradient = (here.gradient * (1 - unit) + _HOLD * miss * unit) * (value > floor + _RESISTS)
        return value, gradient, here.hessian * np.outer(1 - unit, 1 - unit) + _HOLD * np.diag(unit)

    found = minimise(held, trial, space.bounds, _REFIT)
    excess = float(found.value) - floor - _RESISTS
    hopeless = min(values[: len(values) // 2 + 1]) - float(found.value) < _HOPELESS * (excess - _FAR_TOO_WIDE)
    return bool(0 < excess < np.inf and (found.converged or hopeless))


def _limit(
    rejected: Callable[[np.ndarray], bool], inside: np.ndarray, trials: list[np.ndarray]
) -> np.ndarray | None:
    """Where on the way through `trials` the fit becomes clearly worse, if it does."""
    for outside in trials:
        if rejected(outside):
            while np.abs(outside - inside).max() > _LIMIT_WITHIN:
                middle = (inside + outside) / 2
                inside, outside = (inside, middle) if rejected(middle) else (middle, outside)
            return outside
        inside = outside
    return None


def real_limits(objective: Objective, position: np.ndarray, space: ParameterSpace) -> np.ndarray:
    """For each entry that seems flat, alone or with others, or is on a bound: where the data reject it.

    Positions below and above, of shape (2, entry), and NaN where none was found or looked for.
    """
    here = objective(position)
    wald = Wald(here.hessian, here.gradient, space, position)
    rejected = functools.partial(_rejected, objective, float(here.value), space)
    limits = np.full((2, space.size), np.nan)
    ran_off = (wald.at_bound != 0) & ~wald.on_bound
    flat = (_curvatures(here, position, space) < ALONE_FLAT) & (wald.at_bound == 0)
    for entry in [
        *_felt(objective, position, space, np.flatnonzero(flat)),
        *np.flatnonzero(ran_off).tolist(),
    ]:
        for row, side in enumerate((-1, 1)):
            if side == wald.at_bound[entry]:
                continue
            trials = _ladder(space, position, entry, side)[2:]
            if side * (space.inner - position)[entry] > 0:  # back the way it came, and beyond the start
                back = np.arange(
                    2 * _STEPS[-1], abs(space.inner - position)[entry] + 2 * _STEPS[-1], _STEPS[-1]
                )
                trials += [position + side * each * (np.arange(space.size) == entry) for each in back]
            found = _limit(functools.partial(rejected, entry=entry), position, trials)
            limits[row, entry] = np.nan if found is None else found[entry]
    # From a bound the objective is taken to rise as a parabola at most, but an epidemic grows much faster.
    ends = space.unconstrain(np.where(wald.at_bound < 0, *wald.intervals(position, 0.95)[::-1]))
    directions = non_identifiable_directions(space, position, np.asarray(here.hessian))
    on_a_ridge = np.isin(np.arange(space.size), [entry for each in directions for entry in each.entries])
    for entry in np.flatnonzero(wald.on_bound & ~on_a_ridge)[:_MOST_DIRECTIONS]:
        side = -wald.at_bound[entry]
        reach = min(side * (ends - position)[entry], side * (space.inner - position)[entry] + 2 * _STEPS[-1])
        inward = side * (np.arange(space.size) == entry)
        trial = position + reach * inward
        if reach > 0 and _rejected(objective, float(here.value) + _FAR_TOO_WIDE, space, trial, entry):
            inside = position + max(reach - 2 * _STEPS[-1], 0) * inward
            found = _limit(functools.partial(rejected, entry=entry), inside, [trial])
            limits[int(side > 0), entry] = np.nan if found is None else found[entry]
    for direction in directions[:_MOST_DIRECTIONS]:
        steps = np.zeros(space.size)
        steps[direction.entries] = _ALONG * direction.powers / np.abs(direction.powers).max()
        ends = np.array([_stepped(space, position, side * steps) for side in (-1, 1)])
        if all(rejected(end, int(np.argmax(np.abs(steps)))) for end in ends):
            limits[:, direction.entries] = np.sort(ends, 0)[:, direction.entries]
    return limits
