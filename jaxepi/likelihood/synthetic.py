"""Synthetic data from a known model, in the form of any evidence."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..calls import one_call
from ..compiling import lazy_jit
from ..data.kinds import DateLike, TimeUnit
from ..errors import SolveError
from ..evidence.cohort import Cohort
from ..evidence.observations import AbstractObservation
from ..evidence.per_value import beside, is_table
from ..evidence.surveillance import Surveillance
from ..free.overrides import by_path
from ..free.priors import seed_of
from ..models.base import AbstractModel
from ..modules import changed
from ..parameters import resolve
from ..solver.prepare import check_settings
from ..solver.resolution import Resolution
from .cohort_term import CohortTerm, in_time_units, person_columns
from .matching import Match
from .objective import Likelihood
from .observation_term import Prediction
from .problem import Evidence, checked_problem
from .resolution import starting_discretisation

_AGES = 8192  # at which a cumulative hazard is tabulated, to be inverted


@one_call
def simulate_data(
    model: AbstractModel,
    *evidence: Surveillance | Cohort,
    key: int | Array = 0,
    tolerance: float = 1e-4,
    resolution: Resolution | None = None,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
) -> tuple[Surveillance | Cohort, ...]:
    """The evidence with synthetic data in place of its own, as a tuple that is ready for `fit`.

    Every `Free` counts as its value here, and is still free in what is returned.

    A table gives the times and the columns, and its counts are drawn anew with the observation's reporting,
    delay, background and noise. What it lacks stays missing, unless it is missing throughout: so
    `DataFrame(index=times, columns=groups, dtype=float)` is a design. The new table is
    `evidence[i].observations[j].table`. In a `Cohort` each censored person is followed as long as before,
    and the others as long as anybody.

    Args:
        key: a `jax.random.key` or a whole number.
        tolerance, resolution, origin, time_unit: as for `fit`.
    """
    check_settings(tolerance, resolution)
    generator = np.random.default_rng(seed_of(key))
    fixed = [_with_paths(each, model) for each in evidence]
    problem = checked_problem(resolve(model), resolve(fixed), origin, time_unit)
    discretisation = starting_discretisation(problem, resolution, tolerance, every=True)
    predictions = jax.device_get(_predict(problem.likelihood(discretisation), problem.space.initial))
    cohorts = {each.evidence_index: each for each in problem.cohorts()}
    matched = problem.observed()
    made = []
    for index, each in enumerate(evidence):
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(predictions[index])):
            raise SolveError(
                f"the model could not be solved for {problem.titles[index]}; check that no rate is negative, "
                "and give a finer resolution or none"
            )
        if isinstance(each, Cohort):
            own = cohorts[index]
            made.append(_cohort(each, own.term, own.labels, problem.time_unit, generator))
        else:
            matches = [one.match for one in matched if one.evidence_index == index]
            parts = zip(each.observations, matches, predictions[index], strict=True)
            made.append(changed(each, observations=tuple(_observation(*part, generator) for part in parts)))
    return tuple(made)


def _with_paths(evidence: Evidence, model: AbstractModel) -> Evidence:
    """With its overrides by path, since the name of a `Free` is gone once that is resolved."""
    overrides = getattr(evidence, "overrides", None)
    return changed(evidence, overrides=by_path(model, overrides)) if overrides else evidence


@lazy_jit
def _predict(likelihood: Likelihood, position: np.ndarray) -> list[PyTree]:
    return likelihood.predict(position)


def _observation(
    observation: AbstractObservation, match: Match, prediction: Prediction, generator: np.random.Generator
) -> AbstractObservation:
    table = observation.table
    noise, mean = match.term.distribution(jax.tree.map(np.float64, prediction))
    counts = np.empty(table.lower.shape)
    counts[:, match.columns] = noise.draw(generator, np.asarray(mean))
    for name, given in observation.noise.given().items():
        if is_table(given):
            counts[~(beside(given, table, name) > 0)] = np.nan
    missing = np.isnan(table.lower)
    if not missing.all():
        counts[missing] = np.nan
    note = f"The {'counts' if noise.of_counts else 'values'} are synthetic."
    measurements = table.measurements or not noise.of_counts
    table = dataclasses.replace(table, lower=counts, upper=counts, notes=(note,), measurements=measurements)
    return changed(observation, table=table)


@lazy_jit
def _rises(term: CohortTerm) -> Array:
    return term.predict(np.zeros(0))[0].rise


def _cohort(
    cohort: Cohort,
    term: CohortTerm,
    labels: tuple[str, ...],
    time_unit: TimeUnit,
    generator: np.random.Generator,
) -> Cohort:
    """Event times by inverting the cumulative hazard at exponential draws."""
    durations = in_time_units(cohort.durations, time_unit)
    entry = in_time_units(cohort.entry, time_unit)
    ends = np.where(cohort.censored, durations, durations.max())
    ages = durations.max() * np.linspace(0, 1, _AGES + 1) ** 3  # closer early on, where a hazard may be steep
    totals = np.cumsum(np.asarray(_rises(dataclasses.replace(term, ages=ages[1:])), float), 0)
    columns = person_columns(cohort, labels)
    events = np.empty(len(ends))
    for column, total in enumerate(np.pad(totals, [(1, 0), (0, 0)]).T):
        own = columns == column
        reached = np.interp(entry[own], ages, total) + generator.exponential(size=own.sum())
        events[own] = np.interp(reached, total, ages, right=np.inf)
    return changed(cohort, durations=np.minimum(events, ends), censored=events > ends, entry=entry)
