"""Pinning the level of a free forcing, where transmission could make up for any change of it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..free.space import ParameterSpace, Slot, entries_of, substitute
from ..models.base import AbstractModel
from ..models.network import Network
from ..parameters import resolve
from ..profiles.base import Product, Scaled
from ..profiles.rates import PerGroup, without_time
from ..profiles.shapes import Piecewise
from ..profiles.spline import Spline
from .surveillance_term import SurveillanceTerm

_STEP = 1e-2  # in the position, for differences: small enough to be linear, and clear of float32's rounding
_RANK_CUTOFF = 1e-4  # of singular values, below which a direction is an error of those differences
_MISMATCH = 0.02  # the share of a change of level that may be left, and still count as undone


class _Curve(NamedTuple):
    """A curve of the forcing that is free to scale."""

    place: tuple[int, ...]  # among the groups
    entries: np.ndarray  # for each of its values; -1 where that is fixed
    profile: Spline | Piecewise


def _scalable_curves(forcing: object) -> Iterator[_Curve]:
    forcing = without_time(forcing)
    if isinstance(forcing, PerGroup):
        for group, entry in enumerate(forcing.entries):
            for curve in _scalable_curves(entry):
                yield curve._replace(place=(group, *curve.place))
    elif isinstance(forcing, Product | Scaled):
        for factor in forcing.parts():
            yield from _scalable_curves(factor)
    elif isinstance(forcing, Spline | Piecewise):
        values: PyTree = forcing.values
        parts = getattr(values, "entries", ())
        if isinstance(values, Slot):
            index = np.asarray(values.index)
            value = np.asarray(values.value)
        elif parts and all(isinstance(part, Slot) for part in parts):
            index = np.array([part.index for part in parts])
            value = np.array([part.value for part in parts])
        else:
            return
        for place in np.ndindex(index.shape[:-1]):
            free = index[place] >= 0
            if free.any() and not value[place][~free].any():
                yield _Curve(place, index[place], forcing)


def _log_transmission(template: AbstractModel, values: np.ndarray) -> list[np.ndarray]:
    """For each infection, the logarithm of its matrix without the profiles; NaN where an entry is 0."""
    network = Network(substitute(template, values))
    logs = []
    for flow in network.infections().values():
        matrix = np.ones((network.columns(flow.source), network.columns(flow.by[0])))
        factors = [(flow.beta, False), (flow.susceptibility, True)]
        if len(flow.by) == 1:
            factors.append((flow.infectivity[0], False))
        for factor, by_row in factors:
            if isinstance(factor, jax.Array):
                matrix = matrix * (np.asarray(factor).reshape(-1, 1) if by_row else np.asarray(factor))
        logs.append(np.log(np.where(matrix > 0, matrix, np.nan)))
    return logs


def _reference(profile: Spline | Piecewise, row: np.ndarray, times: np.ndarray) -> int:
    """The entry that the others are relative to, which must be one that the data know well.

    Of steps it is the first in force, and of a spline the one at the knot nearest the middle of the data.
    """
    if isinstance(profile, Spline):
        knots = np.asarray(profile.knots).reshape(-1, len(row)).mean(0)
        distance = np.abs(knots - (times[0] + times[-1]) / 2)
    else:
        distance = np.abs(np.arange(len(row)) - np.sum(np.atleast_2d(profile.breaks)[0] <= times[0]))
    return int(row[np.argmin(np.where(row >= 0, distance, np.inf))])


def _flat(logs: list[list[np.ndarray]]) -> np.ndarray:
    """The matrices of every infection of every outbreak, as one vector."""
    return np.nan_to_num(np.concatenate([[], *(each.ravel() for own in logs for each in own)]))


def _other_directions(
    space: ParameterSpace, models: list[AbstractModel], here: list[list[np.ndarray]]
) -> list[np.ndarray]:
    """How each entry outside the forcing moves the logarithms of transmission from `here`."""
    uses = [set(entries_of(model)) - set(entries_of(model.forcing)) for model in models]
    directions = [np.zeros_like(_flat(here))]  # so that there is a basis without any such entry
    for entry in sorted(set().union(*uses)):
        moved = space.constrain(space.initial + _STEP * (np.arange(space.size) == entry))
        there = [
            _log_transmission(model, moved) if entry in used else unmoved
            for model, used, unmoved in zip(models, uses, here, strict=True)
        ]
        directions.append((_flat(there) - _flat(here)) / _STEP)
    return directions


def _in_span(target: np.ndarray, directions: list[np.ndarray]) -> bool:
    basis = np.column_stack(directions)
    nearest = basis @ np.linalg.lstsq(basis, target, rcond=_RANK_CUTOFF)[0]
    return np.abs(nearest - target).max(initial=0) < _MISMATCH


def pinned(space: ParameterSpace, outbreaks: Sequence[SurveillanceTerm]) -> list[str]:
    """The entries to hold: one value of each forcing curve whose level other parameters can undo.

    A curve with a prior or a fixed value has a level already, and so has one beside a known transmission.
    """
    # Both are by a curve's entries, since outbreaks may share one.
    references: dict[tuple[int, ...], int] = {}
    curves: dict[tuple[int, ...], list[tuple[int, tuple[int, ...]]]] = {}
    for which, outbreak in enumerate(outbreaks):
        for place, row, profile in _scalable_curves(outbreak.model.forcing):
            if not space.has_prior[row[row >= 0]].any():
                curves.setdefault(tuple(row), []).append((which, place))
                references.setdefault(tuple(row), _reference(resolve(profile), row, outbreak.times))
    if not curves:
        return []

    models = [outbreak.model for outbreak in outbreaks]
    here = [_log_transmission(model, space.constrain(space.initial)) for model in models]
    directions = _other_directions(space, models, here)
    held = []
    for row, where in curves.items():
        level = [[0 * each for each in own] for own in here]  # the product keeps each NaN
        for which, place in where:
            for each in level[which]:
                each[place] += 1
        change = _flat(level)
        if _in_span(change, directions):
            held.append(space.names[references[row]])
        else:
            directions.append(change)
    return held
