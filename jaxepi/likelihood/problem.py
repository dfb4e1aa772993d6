"""A model and its evidence, checked and matched: all of a fit that does not depend on the optimiser.

`FitProblem(model, evidence, origin, time_unit)` neither solves nor compiles. A `Discretisation` holds all the
numerical choices, so `problem.likelihood(discretisation)` gives equal likelihoods for equal ones.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from ..calls import warn
from ..data.kinds import DateLike, TimeUnit
from ..errors import InputError
from ..evidence.cohort import Cohort
from ..evidence.observations import AbstractObservation
from ..evidence.surveillance import Surveillance
from ..free.axes import field_axes
from ..free.names import Place, model_places, places
from ..free.overrides import as_override, overridden, part_of, refuse_unread
from ..free.space import ParameterSpace, collect, entries_of
from ..models.base import AbstractModel
from ..models.labels import check_order
from ..models.network import Network, network_of
from ..models.roles import susceptible_groups
from ..models.sanity_checks import check_with_parameters
from ..parameters import Free
from ..profiles.clock import Clock, Dates, make_clock
from ..solver.external.choice import ExternalSolver
from ..solver.prepare import check_start, clock_for, require_model
from ..solver.resolution import Resolution
from ..solver.run import Run
from .batching import alike, batched
from .cohort_term import CohortTerm, make_cohort_term, warn_if_moved
from .forcing_level import pinned
from .matching import Match
from .objective import Likelihood
from .observation_term import Prediction
from .padding import room_for
from .penalty import FIRST_GUESS, penalised_splines
from .surveillance_term import (
    Moving,
    SurveillanceTerm,
    frozen_grids,
    make_surveillance_term,
    moving_parts,
    plan_for,
)
from .term import AbstractTerm

Evidence = Surveillance | Cohort

_NUDGE = 1e-3  # in the position: enough to show what moves in float32, and seldom enough to leave the model


class Discretisation(eqx.Module):
    """The numerical choices behind a likelihood.

    Attributes:
        resolutions: one for each piece of evidence; `None` for a `Cohort`.
        planned: the position for which the schedules of steps were made.
        anchor: the position for which the age grids were placed.
        roughness: the weight of each of `FitProblem.splines`.
    """

    resolutions: tuple[Resolution | None, ...] = eqx.field(static=True)
    planned: np.ndarray
    anchor: np.ndarray
    roughness: np.ndarray


class MatchedObservation(NamedTuple):
    title: str  # unique in its problem
    evidence_index: int
    observation: AbstractObservation
    match: Match


class MatchedCohort(NamedTuple):
    title: str
    evidence_index: int
    term: CohortTerm
    labels: tuple[str, ...]  # of the term's columns


def _clock_of(evidence: Sequence[Evidence], origin: DateLike | None, time_unit: TimeUnit | None) -> Clock:
    outbreaks = [each for each in evidence if isinstance(each, Surveillance)]
    starts = [observation.table.start[0] for each in outbreaks for observation in each.observations]
    dates = [start for start in starts if isinstance(start, np.datetime64)]
    if origin is not None:
        return make_clock(origin, time_unit)
    if dates and len(dates) < len(starts):
        raise InputError("some tables have dates and others plain numbers; give origin=, the date of time 0")
    for each in outbreaks:
        if isinstance(each.start_time, Dates) and not dates:
            raise InputError(
                "start_time is a date, but the tables have numbers; give origin=, the date of time 0"
            )
    return make_clock(min(dates, default=None), time_unit)


def _titles(evidence: Sequence[Evidence]) -> list[str]:
    titles = []
    for each in evidence:
        kind = "outbreak" if isinstance(each, Surveillance) else "cohort"
        same = [other for other in evidence if type(other) is type(each)]
        number = sum(type(other) is type(each) for other in evidence[: len(titles)])
        titles.append(each.name or (f"{kind}[{number}]" if len(same) > 1 else kind))
    for title in titles:
        if titles.count(title) > 1:
            raise InputError(f'two pieces of evidence have the name "{title}"; give each its own')
    return titles


class FitProblem:
    """A fitting problem.

    Attributes:
        model, evidence: as given.
        external: a diffrax solver to solve by.
        clock: links dates to times.
        space: the free entries.
        template, evidence_template: the model and the evidence as templates for `substitute`, with dates.
        terms: for each piece of evidence a `SurveillanceTerm` without a plan, or a `CohortTerm`.
        outbreaks: the indices of the pieces of evidence that are a `Surveillance`.
        titles: a name for each piece of evidence.
        matches: for each `Surveillance` a `Match` per observation; for a `Cohort`, its columns' labels.
        splines: the templates of the splines that have a roughness.
        pinned: the entries that are held to fix the level of a forcing.
        searched: whether a search for a resolution has been compiled, and so can place the grids too.
    """

    def __init__(
        self,
        model: AbstractModel,
        evidence: Sequence[Evidence],
        origin: DateLike | None = None,
        time_unit: TimeUnit = "day",
        external: ExternalSolver | None = None,
    ) -> None:
        self.external = external
        require_model(model)
        if not evidence:
            raise InputError("there is no evidence; give one or more Surveillance or Cohort after the model")
        for each in evidence:
            if not isinstance(each, Surveillance | Cohort):
                raise InputError(
                    f"evidence must be Surveillance(start, ...) or Cohort, got a {type(each).__name__}"
                )
        self.model = model
        self.evidence = tuple(evidence)
        self.time_unit = time_unit
        self.clock = _clock_of(evidence, origin, time_unit)
        self.titles = _titles(evidence)
        self.outbreaks = [index for index, each in enumerate(evidence) if isinstance(each, Surveillance)]
        self.matches: list[list[Match] | tuple[str, ...]] = []
        self.searched = False

        network = network_of(model)
        named = list(model_places(model))
        ceilings: list[tuple[Free, float]] = []
        terms: list[AbstractTerm] = []
        for each, title in zip(evidence, self.titles, strict=True):
            own_model, override_places = _with_overrides(model, network, each, title)
            named += override_places
            if isinstance(each, Cohort):
                term, matched = make_cohort_term(own_model, each, self.clock, time_unit)
            else:
                prefix = (title,) if len(self.outbreaks) > 1 else ()
                term, matched, own_places, own_ceilings = make_surveillance_term(
                    own_model, each, self.clock, prefix
                )
                named += own_places
                ceilings += own_ceilings
            terms.append(term)
            self.matches.append(matched)

        # A first pass with every entry free shows which of them must be held.
        tree = (model, self.evidence, terms)
        space, (_, _, templates) = collect(tree, named, ceilings=ceilings)
        self.pinned = pinned(space, [term for term in templates if isinstance(term, SurveillanceTerm)])
        # A parameter that every piece of evidence overrides has no part in the fit.
        unused = np.setdiff1d(np.arange(space.size), entries_of(templates))
        hold = {*self.pinned, *(space.names[entry] for entry in unused)}
        self.terms: list[AbstractTerm]
        self.space, (self.template, self.evidence_template, self.terms) = collect(tree, named, hold, ceilings)
        self.splines = tuple(penalised_splines(self.terms))

    def surveillance(self, index: int) -> Surveillance:
        """The evidence at one of the indices in `outbreaks`."""
        evidence = self.evidence[index]
        assert isinstance(evidence, Surveillance)
        return evidence

    def surveillance_term(self, index: int) -> SurveillanceTerm:
        """The term at one of the indices in `outbreaks`."""
        term = self.terms[index]
        assert isinstance(term, SurveillanceTerm)
        return term

    def observed(self) -> list[MatchedObservation]:
        """Every observation of every `Surveillance`."""
        found: list[MatchedObservation] = []
        for index in self.outbreaks:
            observations = self.surveillance(index).observations
            matches = self.matches[index]
            assert isinstance(matches, list)
            for observation, match in zip(observations, matches, strict=True):
                stem = observation.name
                if len(self.outbreaks) > 1:
                    stem = f"{self.titles[index]}: {stem}"
                title = _unique(stem, [each.title for each in found])
                found.append(MatchedObservation(title, index, observation, match))
        return found

    def observed_with(self, predictions: Sequence[PyTree]) -> list[tuple[MatchedObservation, Prediction]]:
        """Each of `observed()` with its own part of what `Likelihood.predict` gives."""
        flat = [prediction for index in self.outbreaks for prediction in predictions[index]]
        return list(zip(self.observed(), flat, strict=True))

    def cohorts(self) -> list[MatchedCohort]:
        found = []
        for index, (term, labels) in enumerate(zip(self.terms, self.matches, strict=True)):
            if isinstance(term, CohortTerm):
                assert isinstance(labels, tuple)
                found.append(MatchedCohort(f"{self.titles[index]}: {term.flow}", index, term, labels))
        return found

    def spline_names(self) -> list[str]:
        first = (self.space.names[entries_of(spline.values)[0]] for spline in self.splines)
        return [name.rpartition("[")[0].removesuffix(".values") or name for name in first]

    @functools.cached_property
    def alike_outbreaks(self) -> list[list[int]]:
        """The outbreaks, in sets that are alike and so share a resolution."""
        return [members for members in alike(self.terms) if members[0] in self.outbreaks]

    @functools.cached_property
    def moving(self) -> dict[int, Moving]:
        """For each outbreak, what depends on the parameters."""
        space = self.space
        # Unequal nudges, so that a difference or a ratio of two entries moves too.
        nudge = _NUDGE * (1 + np.random.default_rng(0).random(space.size))
        here = space.constrain(space.initial)
        nearby = space.constrain(space.initial + nudge)
        return {index: moving_parts(self.surveillance_term(index), here, nearby) for index in self.outbreaks}

    def first_discretisation(self, resolutions: Sequence[Resolution | None]) -> Discretisation:
        weights = [FIRST_GUESS if spline.roughness == "auto" else spline.roughness for spline in self.splines]
        return Discretisation(
            resolutions=tuple(resolutions),
            planned=self.space.initial,
            anchor=self.space.initial,
            roughness=np.array(weights, float),
        )

    def likelihood(self, discretisation: Discretisation) -> Likelihood:
        terms = list(self.terms)
        planned = self.space.constrain(discretisation.planned)
        anchor = self.space.constrain(discretisation.anchor)
        for members in self.alike_outbreaks:
            plans = {}
            for index in members:
                resolution = discretisation.resolutions[index]
                assert resolution is not None
                plans[index] = plan_for(
                    self.surveillance_term(index), planned, resolution, self.moving[index]
                )
            lead = max(plan.lead for plan in plans.values())  # one for all, so that they stay alike
            room = None  # likewise
            for index, plan in plans.items():
                term = self.surveillance_term(index)
                grids = frozen_grids(term, anchor, plan, self.moving[index], self.searched)
                plan = plan.replace(lead=lead, grids=grids, external=self.external)
                room = room or room_for(
                    plan, term.prepared(planned), len(members) * (1 + len(entries_of(term)))
                )
                terms[index] = term.replace(plan=plan, room=room)
        return Likelihood(self.space, batched(terms), self.splines, discretisation.roughness)


def checked_problem(
    model: AbstractModel,
    evidence: Sequence[Evidence],
    origin: DateLike | None,
    time_unit: TimeUnit | None,
    external: ExternalSolver | None = None,
) -> FitProblem:
    """The problem that a user states, with all its refusals and warnings. A saved one gets neither."""
    outbreaks = [each for each in evidence if isinstance(each, Surveillance)]
    runs = [each.start for each in outbreaks if isinstance(each.start, Run)]
    for run in runs:
        clock = clock_for(model, run, origin, time_unit)
        origin = clock.origin
        time_unit = None if clock.plain else clock.unit
    problem = FitProblem(model, evidence, origin, "day" if time_unit is None else time_unit, external)
    network = network_of(model)
    check_order(evidence, set(network.labels.values()))
    for cohort in (each for each in evidence if isinstance(each, Cohort)):
        warn_if_moved(network, cohort)
    for index in problem.outbreaks:
        own = problem.surveillance(index)
        check_with_parameters(overridden(model, own.overrides, susceptible_groups(network)))
        if runs or getattr(own.start, "history", None) is not None:
            prepared = problem.surveillance_term(index).prepared(
                problem.space.constrain(problem.space.initial)
            )
            check_start(
                own.start, prepared.times[0], problem.clock, prepared.network, "give its end as start_time="
            )
    for each in evidence:
        if each.overrides:
            refuse_unread(model, each.overrides)
    for index in problem.outbreaks:
        own = problem.evidence_template[index]
        warn_if_shared(problem.template, own, own.overrides, problem.space)
    return problem


def warn_if_shared(
    model: AbstractModel, evidence: Surveillance, paths: Iterable[str], space: ParameterSpace
) -> None:
    """If overrides of a model's template leave the same parameter as it was in the evidence."""
    kept = entries_of((evidence.start, evidence.observations))
    for path in paths:
        shared = np.intersect1d(entries_of(part_of(model, path, space.name_of)), kept)
        if shared.size:
            warn(
                f'overrides["{path}"] changes the model alone, but {space.names[shared[0]]} also stands in '
                "the start or an observation, where it stays as it was"
            )


def _unique(stem: str, taken: list[str]) -> str:
    """`stem`, or `stem (2)` and so on."""
    title = stem
    while title in taken:
        title = f"{stem} ({sum(each.startswith(stem) for each in taken) + 1})"
    return title


def _with_overrides(
    model: AbstractModel, network: Network, evidence: Evidence, title: str
) -> tuple[AbstractModel, list[Place]]:
    """The model as one piece of evidence has it, and the places of the `Free`s in its overrides."""
    groups = susceptible_groups(network)
    overrides = {path: as_override(value, groups, path) for path, value in evidence.overrides.items()}
    own_model = overridden(model, overrides, groups)
    found: list[Place] = []
    for path, value in overrides.items():
        steps = path.split(".")
        axes = field_axes(network, steps[0])
        is_list = steps[-1] in getattr(_holder(own_model, path), "list_arguments", ())
        found += places(value, (title, *steps), () if is_list else axes)
    return own_model, found


def _holder(model: AbstractModel, path: str) -> object:
    """The part of the model that has the last name in `path` as an argument."""
    try:
        holder = part_of(model, path.rpartition(".")[0]) if "." in path else model
    except InputError:  # a name in a summary need not be a path
        return None
    return getattr(holder, "profile", holder)
