"""What the data say of each entry, and the sentences that go with that.

The sentences are made from the verdicts, so the two cannot disagree.
"""

from typing import NamedTuple

import jax
import numpy as np

from ..arrays import Numbers
from ..compiling import lazy_jit
from ..free.priors import prior_intervals
from ..free.space import ParameterSpace, entries_of
from ..likelihood.problem import FitProblem
from ..text import listed
from .identifiability import FACTOR, FLAT, NonIdentifiableDirection, Z, non_identifiable_directions, relative
from .loop import Optimum
from .real_steps import ALONE_FLAT
from .wald import Wald

_PRIOR_SHARE = 0.8  # of an estimate's variance, or its prior's width, above which it rests on the prior
_EQUAL_POWERS = 0.1  # how far two powers may differ, and still be called a product or a ratio
_MOST_TOLD = 3  # directions that get a sentence each


class Verdicts(NamedTuple):
    words: list[str]  # one for each entry
    directions: list[NonIdentifiableDirection]
    warnings: list[str]
    notes: list[str]


@lazy_jit
def _prior_curvature(space: ParameterSpace, position: Numbers) -> Numbers:
    return -jax.hessian(space.log_prior_in_position)(position)


def _without_priors(problem: FitProblem, optimum: Optimum) -> np.ndarray:
    """The curvature that the data and the splines' roughness give."""
    if not problem.space.has_prior.any():
        return optimum.hessian
    if not problem.splines or optimum.discretisation is None:
        return optimum.information
    return optimum.hessian - np.asarray(_prior_curvature(problem.space, optimum.position), float)


def _tight(space: ParameterSpace, position: np.ndarray, wald: Wald) -> np.ndarray:
    lower, upper = wald.intervals(position, 0.95)
    bounds = space.bounds
    with np.errstate(all="ignore"):
        spans = np.where(bounds.lower > 0, upper / lower, (upper - bounds.lower) / (lower - bounds.lower))
        narrow = (spans < FACTOR**2) & (upper - lower < (bounds.upper - bounds.lower) / 2)
    between = np.isfinite(bounds.lower) & np.isfinite(bounds.upper)
    return np.where(between, narrow, Z * wald.errors * relative(space, position) < np.log(FACTOR))


def _nearly_the_priors(
    space: ParameterSpace, lower: np.ndarray, upper: np.ndarray, tight: np.ndarray
) -> np.ndarray:
    """Whether each interval is nearly as wide as its prior's: on both scales, or if tight, on either."""
    low, high = prior_intervals(space, 0.95)
    with np.errstate(all="ignore"):
        natural = (upper - lower) / (high - low)
        scaled = (space.unconstrain(upper) - space.unconstrain(lower)) / (
            space.unconstrain(high) - space.unconstrain(low)
        )
    return np.where(tight, np.fmax(natural, scaled), np.fmin(natural, scaled)) > _PRIOR_SHARE


def judge(problem: FitProblem, optimum: Optimum, wald: Wald) -> Verdicts:
    space = problem.space
    position = optimum.position
    bounds = space.bounds
    lower, upper = wald.intervals(position, 0.95)
    matrix = _without_priors(problem, optimum)
    alone = Wald(matrix, optimum.gradient * ~space.has_prior, space, position, None, optimum.scatters)
    tight = _tight(space, position, wald)
    tight_alone = _tight(space, position, alone)
    covariance = wald.covariance
    from_priors = np.sum(covariance @ (optimum.hessian - optimum.information) * covariance, 1) / np.diag(
        covariance
    )
    borrowed = np.isfinite(wald.errors) & (from_priors > _PRIOR_SHARE)
    own_prior = space.has_prior | np.isin(
        np.arange(space.size), entries_of([s.values for s in problem.splines])
    )
    limits = optimum.real_limits
    sides = np.abs(wald.at_bound) if limits is None else np.sum(~np.isnan(limits), 0)
    irregular = sides == 2

    directions = []
    for each in non_identifiable_directions(space, position, matrix):
        kept = ~(tight_alone | irregular)[each.entries]
        if kept.sum() > 1:
            powers = each.powers[kept]
            directions.append(
                NonIdentifiableDirection(np.array(each.entries)[kept].tolist(), powers * np.sign(powers[0]))
            )
    in_a_set = np.isin(np.arange(space.size), [entry for each in directions for entry in each.entries])
    unlimited = (lower == bounds.lower) & (upper == bounds.upper)
    matters_alone = np.diag(optimum.hessian) >= ALONE_FLAT * relative(space, position) ** 2
    cases = {
        "at bound": wald.on_bound,
        "irregular": irregular,
        "prior only": (own_prior & borrowed) | _nearly_the_priors(space, lower, upper, tight),
        "inseparable": in_a_set | (unlimited & matters_alone),
        "one-sided": sides == 1,
        "determined": tight & (tight_alone | ~borrowed) & (wald.at_bound == 0),
        "undetermined": (unlimited | (wald.at_bound != 0)) & (sides == 0),
    }
    words = np.select(list(cases.values()), list(cases), "weak").tolist()

    ridges = [each for each in directions if not _closed(space, position, wald, each)]
    warnings = [_ridge(space, each) for each in ridges[:_MOST_TOLD]]
    if len(ridges) > _MOST_TOLD:
        warnings.append(
            f"The data cannot separate {len(ridges) - _MOST_TOLD} more sets; see result.inseparable."
        )
    settled = [each for each in directions if _closed(space, position, wald, each)]
    return Verdicts(
        words, directions, warnings + _of_entries(space, words, in_a_set), _resting(space, settled)
    )


def _closed(
    space: ParameterSpace, position: np.ndarray, wald: Wald, direction: NonIdentifiableDirection
) -> bool:
    """Whether priors set the limits that the data do not."""
    entries = direction.entries
    if not space.has_prior.any():
        return False
    return bool(
        space.has_prior[entries].all() or np.all((wald.errors * relative(space, position))[entries] < FLAT)
    )


def _resting(space: ParameterSpace, directions: list[NonIdentifiableDirection]) -> list[str]:
    entries = sorted({entry for each in directions for entry in each.entries})
    if not entries:
        return []
    names = listed([space.names[entry] for entry in entries])
    return [f"The data alone cannot separate {names}, so those estimates rest on the priors."]


def _ridge(space: ParameterSpace, direction: NonIdentifiableDirection) -> str:
    names = [space.names[entry] for entry in direction.entries]
    powers = direction.powers
    up = [name for name, power in zip(names, powers, strict=True) if power > 0]
    down = [name for name, power in zip(names, powers, strict=True) if power < 0]
    change = f"raising {listed(up)} " + (f"while lowering {listed(down)}" if down else "together")
    equal_pair = len(names) == 2 and abs(abs(powers[0] / powers[1]) - 1) < _EQUAL_POWERS
    if equal_pair and not space.bounds.lower[direction.entries].any():
        change = f"only their {'product' if down else 'ratio'} is determined, and {change}"
    prior = "narrow its prior" if space.has_prior[direction.entries].any() else "give it a prior"
    return (
        f"The data cannot separate {listed(names)}: {change} fits about as well, so the estimates are one "
        f"point of a ridge. Fix one of them, {prior}, or add data of another kind."
    )


def _of_entries(space: ParameterSpace, words: list[str], in_a_set: np.ndarray) -> list[str]:
    texts = {
        "irregular": "The derivatives say that the likelihood is flat in {}, but a real step changes it, so "
        "those estimates are rough and their intervals mean nothing. If a function has a threshold or a jump "
        "there, make it smooth; if not, use result.profile_likelihood().",
        "undetermined": "The data say nothing about {}; fix, or give a prior to, what they cannot tell.",
        "one-sided": "The data limit {} on one side only; on the other, any value fits as well.",
        "inseparable": "The data cannot separate {} from the other parameters; fix, or give a prior to, "
        "what they cannot tell.",
        "at bound": "The best fit lies on a bound for {}, so intervals that depend on it are rough.",
    }
    words = [
        "" if told and word == "inseparable" else word for word, told in zip(words, in_a_set, strict=True)
    ]
    warnings = []
    for kind, text in texts.items():
        affected = [name for name, word in zip(space.names, words, strict=True) if word == kind]
        if affected:
            warnings.append(text.format(listed(affected)))
    return warnings
