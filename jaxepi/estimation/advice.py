"""A fit's status, what to do about it, and the warnings that remain."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Numbers, is_zero
from ..evidence.noise.links import FLOOR
from ..evidence.observations import AbstractObservation, Counts, Observed
from ..evidence.values import WHOLE
from ..likelihood.observation_term import ObservationTerm
from ..likelihood.problem import FitProblem
from ..likelihood.small_means import NO_CASES
from ..models.base import AbstractModel
from ..text import listed
from .loop import Optimum

_ABOVE_ONE = np.log(1e-3 / FLOOR**2)  # the linked mean of a share of 1.001
_NEXT_TO_NOTHING = 1e-6  # times a measurement


class _Fitted(NamedTuple):
    title: str
    labels: tuple[str, ...]
    observation: AbstractObservation
    term: ObservationTerm
    linked: Numbers
    mean: np.ndarray  # in the units of the table


def _fitted(problem: FitProblem, optimum: Optimum) -> list[_Fitted]:
    return [
        _Fitted(
            title, match.labels, observation, match.term, own.linked, np.asarray(match.term.expected(own))
        )
        for (title, _, observation, match), own in problem.observed_with(optimum.predictions)
    ]


def status_of(problem: FitProblem, optimum: Optimum) -> tuple[str, str]:
    """The status, and advice unless it is "converged"."""
    if optimum.discretisation is None:
        reason = optimum.reason.rstrip(".")
        return (
            optimum.status,
            f"Nothing was fitted, since at the starting values {reason}. Start from other values.",
        )
    fitted = _fitted(problem, optimum)
    tables = [each for each in fitted if each.term.noise.of_counts]
    measured = sum(each.term.seen.sum() for each in fitted if not each.term.noise.of_counts)
    counted = sum(each.term.lower.sum() for each in tables)
    unexplained = sum(each.term.lower[each.mean < NO_CASES].sum() for each in tables)
    events = sum(cohort.term.events.sum() for cohort in problem.cohorts())
    if counted + events + measured == 0:
        return "no cases", (
            "The data hold no count that is known to be above zero, so they give at most upper limits and no "
            "estimates. Check that the table was read as you meant."
        )
    if unexplained > counted / 2:
        return "bad start", (
            "The model gives no cases where most were counted, so the fit has no slope to follow. Check "
            "that the start has infected people, and start from values whose epidemic overlaps the data."
        )
    advice = {
        "converged": "",
        "out of iterations": (
            f"The fit had not converged after {optimum.iterations:,} iterations, so its estimates are not "
            "final. Raise max_iterations, start nearer the answer, or free fewer parameters."
        ),
        "stalled": (
            "The fit stalled short of an optimum, so its estimates are not final. It may have met a kink or "
            "values that the model does not allow: give each Free the bounds that keep the model valid, or "
            "start from other values."
        ),
    }
    return optimum.status, advice[optimum.status]


def _cure_for_no_cases(observation: AbstractObservation, model: AbstractModel) -> str:
    if isinstance(observation, Counts) and observation.cumulative and observation.initial is None:
        return "Give the total at the start with initial=, or start earlier."
    cures = ["background="] * (observation.background is None and not isinstance(observation, Observed))
    cures += ["importation="] * is_zero(model.importation)
    return f"Allow for them with {', '.join(cures)}{' or ' * bool(cures)}an earlier start."


def _of_counts(each: _Fitted, model: AbstractModel) -> Iterator[str]:
    title, labels, observation, term, linked, mean = each
    is_share = observation.noise.trials is not None
    blank = term.seen if is_share else term.upper  # no positives in a survey is a finding
    if empty := [label for label, column in zip(labels, blank.T, strict=True) if not column.any()]:
        yield (
            f"Every count of {title} is zero or missing for {listed(empty)}. If the zeros stand for no "
            "report, mark them as missing."
        )
    if np.any(lost := (mean < NO_CASES) & (term.lower > 0)):
        yield (
            f"The model gives no cases for {lost.sum():,} of the counts of {title} that are above zero, "
            f"which distorts the fit. {_cure_for_no_cases(observation, model)}"
        )
    if is_share and np.any(above := term.seen & (linked > _ABOVE_ONE)):
        yield (
            f"The model gives a share above 1 for {above.sum():,} of the values of {title}, where Binomial "
            "needs a chance. Divide by the people from whom the sample was drawn, and keep reporting and "
            "background within 1 together."
        )
    if np.any(np.abs(term.lower - np.round(term.lower)) > WHOLE):
        yield (
            f"Some counts of {title} are not whole numbers, so the intervals are wrong. Fit the counts "
            "themselves; or rates, shares and smoothed values with noise=Gaussian(Free(1.0)); or the "
            "positives behind a share with noise=Binomial(tested)."
        )


def _of_measurements(each: _Fitted, model: AbstractModel) -> Iterator[str]:
    title, labels, observation, term, _, mean = each
    if empty := [label for label, column in zip(labels, term.seen.T, strict=True) if not column.any()]:
        yield f"Every value of {title} is missing for {listed(empty)}."
    if getattr(term.noise, "support", None) == "positive":
        lost = term.seen & (mean < _NEXT_TO_NOTHING * term.lower)
        if lost.any():
            yield (
                f"The model gives next to nothing for {lost.sum():,} of the values of {title}, which on the "
                f"scale of logarithms distorts the fit. {_cure_for_no_cases(observation, model)}"
            )


def data_warnings(problem: FitProblem, optimum: Optimum) -> list[str]:
    """About the data, and about the model's reach to them."""
    if optimum.discretisation is None:
        return []
    return [
        warning
        for each in _fitted(problem, optimum)
        for warning in (_of_counts if each.term.noise.of_counts else _of_measurements)(each, problem.model)
    ]
