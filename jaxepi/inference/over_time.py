"""Which outbreaks of a fit no one R0 describes, and their reproduction numbers over time."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..arrays import as_float
from ..errors import JaxepiError, JaxepiWarning
from ..estimation.record import FitRecord, fit_record
from ..models.network import Network
from ..models.roles import find_roles
from ..models.timing import reads_time
from ..modules import changed
from ..text import TimeOrDate
from .result import FitResult

MOST_OUTBREAKS = 8  # whose reproduction numbers are worked out
_CONSTANT = 1e-5  # the share by which an R0 that does not vary may differ through rounding


class Course(NamedTuple):
    """The reproduction numbers of one outbreak, at the level 0.95."""

    evidence_index: int
    within: str  # the outbreak's title; empty if it is the only one
    effective: xr.Dataset
    basic: xr.Dataset | None  # without depletion, if the model has an R0


class Landmark(NamedTuple):
    time: TimeOrDate
    estimate: float
    lower: float
    upper: float


class Courses(NamedTuple):
    found: list[Course]
    warnings: list[str]

    @property
    def outbreaks(self) -> list[int]:
        return [each.evidence_index for each in self.found]


def courses(result: FitResult) -> Courses:
    """For each outbreak whose R0 changes while it is followed. A failure is among the warnings."""
    fit = fit_record(result)
    if result.status in ("bad start", "no cases"):
        return Courses([], [])
    found = []
    failures = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxepiWarning)
        for index in fit.problem.outbreaks[:MOST_OUTBREAKS]:
            try:
                found.append(_course(result, index))
            except Exception as error:  # the fit is worth more
                failures.append(
                    f"The reproduction number over time in {fit.problem.titles[index]} could not be worked "
                    f"out ({type(error).__name__}: {error})."
                )
    given = [str(each.message) for each in caught if each.category is JaxepiWarning]
    return Courses([each for each in found if each is not None], list(dict.fromkeys(given + failures)))


def _course(result: FitResult, index: int) -> Course | None:
    fit = fit_record(result)
    if not _may_vary(fit, index):
        return None
    try:
        basic = result.effective_r(depletion=False, within=index)
    except JaxepiError:
        basic = None
    if basic is not None and np.allclose(basic["estimate"], basic["estimate"][0], rtol=_CONSTANT, atol=0):
        return None
    within = fit.problem.titles[index] if len(fit.problem.outbreaks) > 1 else ""
    return Course(index, within, result.effective_r(within=index), basic)


def _may_vary(fit: FitRecord, index: int) -> bool:
    """Whether there is an infection, and a rate other than importation that reads time."""
    network, _, times = fit.problem.surveillance_term(index).prepared(fit.values)
    if network.infections():
        network = Network(changed(network.model, importation=as_float(0.0, "importation")))
    if not reads_time(network):
        return False
    try:
        find_roles(network, times)
    except JaxepiError:
        return False
    return True


def landmarks(course: Course) -> dict[str, Landmark]:
    """The effective reproduction number where it is `first`, `highest` and `last`."""
    columns = [course.effective[name].values for name in Landmark._fields]
    rows = {"first": 0, "highest": int(np.argmax(course.effective["estimate"].values)), "last": -1}
    return {name: Landmark(*(each[row] for each in columns)) for name, row in rows.items()}
