"""A fitted problem with longer tables or other parameters, over the same vector of free entries."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Array

from ..data.kinds import DateLike
from ..data.table import Table
from ..errors import InputError
from ..estimation.record import FitRecord
from ..evidence.surveillance import Surveillance
from ..free.overrides import NameOf, as_overrides, overridden, part_of, refuse_unread
from ..free.space import substitute
from ..likelihood.objective import Likelihood
from ..likelihood.problem import FitProblem, warn_if_shared
from ..likelihood.resolution import near_to, starting_discretisation
from ..likelihood.surveillance_term import make_surveillance_term
from ..models.base import AbstractModel
from ..models.kinds import GivenValue
from ..models.network import network_of
from ..models.roles import susceptible_groups
from ..models.sanity_checks import check_meaning, refuse_if_unread
from ..modules import changed
from ..parameters import AbstractOperand, Derived, resolve
from ..profiles.base import AbstractProfile
from ..profiles.clock import Clock, as_dates, holds_dates, on_clock
from ..profiles.function import Function
from ..profiles.rates import OverTime, as_profile, without_time

MAX_ROWS = 100_000  # that a forecast adds to a table
_SHORTEST_MONTH = np.timedelta64(28, "D")
_MEAN_MONTH = np.timedelta64(730, "h")
_ROUNDING = 1e-9  # of a step, by which `until` may pass the end of a row without adding another

Forcing: TypeAlias = GivenValue | AbstractProfile | OverTime


def _limit(until: DateLike | float, table: Table, clock: Clock) -> np.ndarray:
    """`until` as a date or a time, whichever the table has."""
    dated = holds_dates(until)
    if dated and not clock.dated:
        raise InputError(f"until={until!r} is a date, but the fit had none; give a time on the model's clock")
    try:
        limit = as_dates(until) if dated else np.asarray(until, float)
    except TypeError:
        limit = np.empty(0)
    if limit.shape or not np.isfinite(limit) or np.asarray(until).dtype.kind == "m":
        raise InputError(f"until must be one date, or one time on the model's clock, got {until!r:.100}")
    if clock.dated and dated != (table.start.dtype.kind == "M"):
        limit = clock.times(limit) if dated else clock.dates(limit)
    return np.asarray(limit)


def _of_instants(table: Table) -> bool:
    return np.array_equal(table.start, table.end)


def _further(table: Table, limit: np.ndarray) -> np.ndarray:
    """The table's last time, and those that follow at its usual step until one reaches `limit`."""
    last = table.end[-1]
    if _of_instants(table):
        marks = np.unique(table.start)
        lengths = np.diff(marks)
    else:
        marks = np.append(table.start, last)
        lengths = table.end - table.start
    if not len(lengths):  # one survey
        return np.unique([last, max(last, limit.astype(last.dtype))])
    step = np.sort(lengths)[(len(lengths) - 1) // 2]
    count = max(int(np.ceil((limit - last) / step - _ROUNDING)), 0)
    if count > MAX_ROWS:
        raise InputError(f"until={limit} adds {count:,} rows to a table, and the limit is {MAX_ROWS:,}")
    month = _calendar_month(marks) if marks.dtype.kind == "M" and step >= _SHORTEST_MONTH else None
    if month is None:
        return last + step * np.arange(count + 1)
    months = round(step / _MEAN_MONTH)
    # Months differ in length, so more are made than `count`, and the rest are dropped.
    dates = pd.date_range(last, periods=months * (2 * count + 2), freq=month)[::months]
    found = dates.to_numpy().astype(marks.dtype)
    return found[: np.searchsorted(found, limit) + 1]


def _calendar_month(marks: np.ndarray) -> pd.offsets.BaseOffset | None:
    """The step of one month, if these dates all fall on the same day of theirs, or all on its last."""
    dates = pd.Series(marks).dt
    if dates.is_month_end.all():
        return pd.offsets.MonthEnd()
    return pd.DateOffset(months=1) if dates.day.nunique() == 1 else None


def continued(table: Table, until: DateLike | float, clock: Clock) -> Table:
    """`table` with further rows, all missing."""
    marks = _further(table, _limit(until, table, clock))
    ends = marks[1:]
    starts = ends if _of_instants(table) else marks[:-1]
    blank = np.full((len(starts), table.lower.shape[1]), np.nan)
    return Table(
        np.concatenate([table.start, starts]),
        np.concatenate([table.end, ends]),
        np.concatenate([table.lower, blank]),
        np.concatenate([table.upper, blank]),
        table.groups,
        measurements=table.measurements,
    )


def _product(time: Array, first: AbstractProfile, second: AbstractProfile) -> Array:
    one = first(time)
    other = second(time)
    # A forcing for each group is one for each row of a forcing for each entry.
    return (one.T * other.T).T


def _what_if(
    model: AbstractModel,
    forcing: Forcing | None,
    overrides: Mapping[str, object],
    clock: Clock,
    name_of: NameOf,
) -> AbstractModel:
    network = network_of(model)
    changes = {}
    refuse_unread(model, overrides, name_of)
    for path, value in overrides.items():
        if callable(value) and not isinstance(value, AbstractProfile | OverTime):
            current = part_of(model, path, name_of)
            if isinstance(current, AbstractOperand):
                changes[path] = value(current)
                continue
            if not hasattr(resolve(current), "shape"):
                kind = type(current).__name__
                raise InputError(
                    f'overrides["{path}"] is a function, but {path} is a {kind} and no array; '
                    f'name a part of it, as in "relapse.values", or give a new {kind}'
                )
            value = Derived(value, current)
        changes[path] = value
    model = on_clock(overridden(model, changes, susceptible_groups(network), name_of), clock)
    if forcing is None:
        return model
    refuse_if_unread(network, "forcing")
    factors = [
        on_clock(as_profile(without_time(each), "forcing"), clock) for each in (model.forcing, forcing)
    ]
    network_of(changed(model, forcing=factors[1]))  # checks its shape
    return changed(model, forcing=Function(_product, *factors))


def scenario(
    fit: FitRecord,
    until: DateLike | float | None,
    forcing: Forcing | None,
    overrides: Mapping[str, object] | None,
) -> tuple[FitProblem, Likelihood]:
    """The fit's outbreaks as a problem of their own, which starts at the estimates, and its likelihood."""
    fitted = fit.problem
    overrides = as_overrides(overrides)
    if not fitted.outbreaks:
        raise InputError("a forecast needs a Surveillance, and this fit has only cohorts; see result.band")
    forcing, changes = resolve((forcing, overrides))
    problem = _without_evidence(fit)
    for index in fitted.outbreaks:
        evidence = fitted.evidence_template[index]
        if until is not None:
            evidence = _with_longer_tables(evidence, until, fitted.clock)
        model = _what_if(fitted.terms[index].model, forcing, changes, fitted.clock, fitted.space.name_of)
        warn_if_shared(fitted.terms[index].model, evidence, changes, fitted.space)
        check_meaning(network_of(substitute(model, fit.values)), importing="importation" in changes)
        _add_outbreak(problem, fitted.titles[index], evidence, model)
    if until is not None and _rows(problem) == _rows(fitted):
        last = max(each.observation.table.end[-1] for each in fitted.observed())
        raise InputError(
            f"until={until!r} lies within the data, which end at {last}; it is a date or a time on the "
            "model's clock, not a length of time"
        )
    discretisation = starting_discretisation(
        problem, fit.settings.resolution, fit.settings.tolerance, every=True
    )
    if fit.settings.resolution is None:
        earlier = filter(None, fit.discretisation.resolutions)
        resolutions = tuple(map(near_to, filter(None, discretisation.resolutions), earlier))
        discretisation = dataclasses.replace(discretisation, resolutions=resolutions)
    return problem, problem.likelihood(discretisation)


def _without_evidence(fit: FitRecord) -> FitProblem:
    """The fit's problem with its clock and its free entries, but with no evidence and no penalties.

    It is a copy, because a new `FitProblem` would number the free entries anew, and the fit's positions
    would not suit it.
    """
    problem = copy.copy(fit.problem)
    cached = [name for name in vars(problem) if hasattr(FitProblem, name)]
    for name in cached:  # they were worked out from the fit's own terms
        delattr(problem, name)
    problem.space = dataclasses.replace(problem.space, initial=fit.optimum.position)
    problem.evidence = ()
    problem.titles = []
    problem.outbreaks = []
    problem.terms = []
    problem.matches = []
    problem.splines = ()
    return problem


def _add_outbreak(problem: FitProblem, title: str, evidence: Surveillance, model: AbstractModel) -> None:
    """`evidence` and `model` are templates over the free entries that `problem` already has."""
    term, matches, *_ = make_surveillance_term(model, evidence, problem.clock, ())
    problem.outbreaks.append(len(problem.evidence))
    problem.evidence += (evidence,)
    problem.titles.append(title)
    problem.terms.append(term)
    problem.matches.append(matches)


def _with_longer_tables(evidence: Surveillance, until: DateLike | float, clock: Clock) -> Surveillance:
    longer = [changed(each, table=continued(each.table, until, clock)) for each in evidence.observations]
    return changed(evidence, observations=tuple(longer))


def _rows(problem: FitProblem) -> int:
    return sum(len(each.observation.table) for each in problem.observed())
