"""The date, time or age at which each fitted value of a `Spline` or a `Piecewise` holds."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PyTree

from ..estimation.record import FitRecord
from ..free.space import is_slot, substitute
from ..models.base import AbstractModel
from ..models.network import Network
from ..models.timing import is_of_time
from ..parameters import Derived, Stacked, resolve
from ..profiles.clock import Clock, on_clock
from ..profiles.function import Function
from ..profiles.rates import OverAgeAndTime, OverTime
from ..profiles.shapes import Piecewise
from ..profiles.spline import Spline
from ..text import listed, moment, number, period
from .figures import fields

# What a profile is read by. A user's function may read it by anything.
_TIME, _AGE, _UNKNOWN = "time", "age", ""
_OF_TIME = ("reporting", "background")  # an observation's arguments


def knot_labels(fit: FitRecord) -> dict[str, str]:
    """By parameter: `2024-01-08` or `age 30` for a knot, `from age 30` or the like for a step."""
    found: dict[str, dict[str, None]] = {}
    for profile, axis in _profiles(fit):
        current = substitute(profile, fit.values)
        entries = _entries(profile.values)
        marks = np.asarray(current.knots if isinstance(current, Spline) else current.breaks, float)
        rows = np.broadcast_shapes(entries.shape[:-1], marks.shape[:-1])
        entries, marks = (np.broadcast_to(each, (*rows, each.shape[-1])) for each in (entries, marks))
        for row in np.ndindex(rows):
            labels = _labels(current, marks[row], axis, fit.problem.clock)
            for entry, label in zip(entries[row], labels, strict=True):
                if entry >= 0:
                    found.setdefault(fit.problem.space.names[entry], {})[label] = None
    return {name: listed(labels, 3) for name, labels in found.items()}


def _profiles(fit: FitRecord) -> Iterator[tuple[Spline | Piecewise, str]]:
    problem = fit.problem
    for term in problem.terms:
        yield from _in_model(term.model, fit.values)
    for index in problem.outbreaks:
        for observation in problem.evidence_template[index].observations:
            for field in dataclasses.fields(observation):
                outer = _TIME if field.name in _OF_TIME else _UNKNOWN
                for profile, axis in _within(getattr(observation, field.name), outer):
                    yield on_clock(profile, problem.clock), axis


def _in_model(template: AbstractModel, values: np.ndarray) -> Iterator[tuple[Spline | Piecewise, str]]:
    network = Network(substitute(template, values))
    for name, node in fields(template):
        if any(_within(node, _UNKNOWN)):
            yield from _within(node, _TIME if is_of_time(network, name) else _AGE)


def _within(tree: PyTree, axis: str) -> Iterator[tuple[Spline | Piecewise, str]]:
    """The profiles in a part of a template that is read by `axis`, each with what it is read by."""
    kinds = Spline | Piecewise | OverTime | OverAgeAndTime | Function | Derived
    for node in jax.tree.leaves(tree, lambda node: isinstance(node, kinds)):
        if isinstance(node, Spline | Piecewise):
            yield node, axis
        elif isinstance(node, OverTime):
            yield from _within(node.profile, _TIME)
        elif isinstance(node, OverAgeAndTime):
            yield from _within(node.of_age, _AGE)
            yield from _within(node.of_time, _TIME)
        elif isinstance(node, Function | Derived):
            yield from _within(node.parameters, _UNKNOWN)


def _entries(values: PyTree) -> np.ndarray:
    """Which parameter each value is; -1 for one that is fixed, or only follows from parameters."""
    if is_slot(values):
        return np.asarray(values.index)
    if isinstance(values, Stacked):
        return np.stack([_entries(each) for each in values.entries])
    return np.full(np.shape(resolve(values)), -1)


def _labels(profile: Spline | Piecewise, marks: np.ndarray, axis: str, clock: Clock) -> list[str]:
    dated = axis == _TIME and clock.dated
    dates = clock.dates(marks) if dated else marks

    def point(index: int) -> str:
        return moment(dates[index]) if dated else f"{axis} {number(marks[index], 4)}".strip()

    def stretch(start: int, end: int) -> str:
        return period(dates[start], dates[end]) if dated else f"{point(start)} to {number(marks[end], 4)}"

    count = len(marks)
    if isinstance(profile, Spline):
        labels = [point(index) for index in range(count)]
    elif not count:
        return ["throughout"]
    else:
        first, last = f"before {point(0)}", f"from {point(-1)}"
        between = [stretch(index, index + 1) for index in range(count - 1)]
        wraps = profile.values.shape[-1] == count
        labels = [f"{first} and {last}", *between] if wraps else [first, *between, last]
    return labels if profile.period is None else [f"{each}, in each cycle" for each in labels]
