"""The log-likelihood of each observed value at each draw, from which models are compared."""

import numpy as np
import xarray as xr
from jaxtyping import Array, PyTree

from ..errors import InputError
from ..estimation.record import FitRecord
from ..evidence.cohort import Cohort
from ..likelihood.cohort_term import Hazards, in_time_units, person_columns
from ..likelihood.objective import Likelihood
from ..likelihood.observation_term import ObservationTerm
from ..likelihood.problem import FitProblem, MatchedCohort
from ..parallel import map_rows

MAX_NUMBERS = 500_000_000  # draws times values


def _at(position: Array, likelihood: Likelihood, terms: dict[int, list[ObservationTerm]]) -> list[PyTree]:
    found = likelihood.predict(position)
    for index, own in terms.items():
        found[index] = [term.log_probs(each) for term, each in zip(own, found[index], strict=True)]
    return found


def _of_people(problem: FitProblem, matched: MatchedCohort, hazards: Hazards) -> np.ndarray:
    cohort = problem.evidence[matched.evidence_index]
    assert isinstance(cohort, Cohort)
    columns = person_columns(cohort, matched.labels)
    first, last = (
        np.searchsorted(matched.term.ages, in_time_units(ages, problem.time_unit), side="right")
        for ages in (cohort.entry, cohort.durations)
    )
    totals = np.pad(np.cumsum(np.asarray(hazards.rise, float), 1), [(0, 0), (1, 0), (0, 0)])
    events = np.where(cohort.censored, 0, np.asarray(hazards.log_rate)[:, last - 1, columns])
    return events - totals[:, last, columns] + totals[:, first, columns]


def pointwise(fit: FitRecord, positions: np.ndarray) -> xr.DataArray:
    """For positions of shape (chain, draw, entry). All evidence is on one axis, a cohort's by person."""
    problem = fit.problem
    flat = positions.reshape(-1, positions.shape[-1])
    observed = problem.observed()
    people = sum(len(each.durations) for each in problem.evidence if isinstance(each, Cohort))
    size = len(flat) * (people + sum(each.match.term.seen.size for each in observed))
    if size > MAX_NUMBERS:
        raise InputError(
            f"the pointwise log-likelihood has {size:,} numbers, and the limit is {MAX_NUMBERS:,}; give "
            "log_likelihood=False"
        )
    terms = {
        index: [each.match.term.without_expectation() for each in observed if each.evidence_index == index]
        for index in problem.outbreaks
    }
    found = map_rows(_at, flat, fit.likelihood, terms)
    parts = []
    labels: list[tuple[str, str, int]] = []
    for each, values in zip(
        observed, (part for index in problem.outbreaks for part in found[index]), strict=True
    ):
        seen = each.match.term.seen
        parts.append(np.asarray(values, float)[:, seen])
        labels += [(each.title, each.match.labels[column], row) for row, column in np.argwhere(seen)]
    for cohort in problem.cohorts():
        parts.append(_of_people(problem, cohort, found[cohort.evidence_index]))
        columns = person_columns(problem.evidence[cohort.evidence_index], cohort.labels)  # pyright: ignore
        labels += [(cohort.title, cohort.labels[column], row) for row, column in enumerate(columns)]
    coords: dict[str, object] = {"value": np.arange(len(labels))}
    for name, own in zip(("title", "group", "row"), zip(*labels, strict=True), strict=True):
        coords[name] = "value", list(own)
    values = np.concatenate(parts, 1).reshape(*positions.shape[:2], -1)
    return xr.DataArray(values, coords, ("chain", "draw", "value"))
