"""The matrices and profiles that a fit estimated, found in its model and labelled for drawing."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from ..arrays import Numbers
from ..compiling import lazy_jit
from ..data.kinds import DateLike
from ..errors import InputError
from ..estimation import delta_method
from ..estimation.record import FitRecord, Within
from ..free.axes import field_axes
from ..free.overrides import part_of
from ..free.space import entries_of, is_slot, substitute
from ..models.base import AbstractModel
from ..models.contacts import Contacts
from ..models.network import Network
from ..models.timing import is_of_time
from ..parameters import resolve
from ..profiles.base import AbstractProfile
from ..profiles.clock import on_clock
from ..profiles.rates import OverTime, ResolvedRate, without_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure


POINTS = 200
_LEFT = 0.01  # the share still in a compartment, past which its rate of leaving is of no interest
_BEYOND = 1.1  # times the age of a profile's last change, so that its flat end shows
_YOUNGEST = 1e-4  # of the oldest age, from which to look for the age by which nearly all have left


class Part(NamedTuple):
    """A matrix or a profile: its name, and the evidence that has its own version of it, if any."""

    name: str
    within: str | None


def parts(fit: FitRecord, kind: str) -> list[Part]:
    """Every "matrix", or every "profile", that depends on a free parameter."""
    problem = fit.problem
    found = [Part(name, None) for name in _estimated(fit, None, kind)]
    for title, evidence in zip(problem.titles, problem.evidence, strict=True):
        for name in _estimated(fit, title, kind):
            if any(f"{path}.".startswith(f"{name}.") for path in evidence.overrides):
                found.append(Part(name, title))
    return found


def _estimated(fit: FitRecord, within: Within, kind: str) -> Iterator[str]:
    for name, node in fields(fit.template(within)):
        if entries_of(node).size and _kind(substitute(node, fit.values)) == kind:
            yield name


def fields(model: AbstractModel) -> Iterator[tuple[str, PyTree]]:
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if isinstance(value, Mapping):
            yield from ((f"{field.name}.{key}", each) for key, each in value.items())
        else:
            yield field.name, value


def _kind(value: object) -> str | None:
    if isinstance(value, AbstractProfile | OverTime):
        return "profile"
    return "matrix" if isinstance(value, Contacts) or getattr(value, "ndim", 0) == 2 else None


def _chosen(fit: FitRecord, kind: str, name: str | None, within: Within) -> tuple[str, Within]:
    """`name`, or without one the only estimated part of its kind."""
    if name is not None:
        return name, within
    found = parts(fit, kind)
    if within is None and len(found) == 1:
        return found[0].name, found[0].within
    names = list(dict.fromkeys(part.name for part in found))
    if len(names) != 1:
        raise InputError(f"name the {kind} to draw; the fit estimated {', '.join(names) or 'none'}")
    if within is None and found[0].within is not None:
        raise InputError(f"{names[0]} differs between {[part.within for part in found]}; choose with within=")
    return names[0], within


def _as_matrix(value: Contacts | Numbers) -> Numbers:
    return value.transmission if isinstance(value, Contacts) else value


def _true_part(fit: FitRecord, truth: object, name: str) -> PyTree:
    if not isinstance(truth, AbstractModel):
        raise InputError(f"truth must be the model that made the data, got {truth!r:.200}")
    return part_of(on_clock(resolve(truth), fit.problem.clock), name)


def _unit(fit: FitRecord) -> str:
    """The unit of time, which only dates can tell."""
    clock = fit.problem.clock
    if clock.dated and isinstance(clock.unit, str) and clock.unit.isalpha():
        return clock.unit.removesuffix("s")
    return "unit of time"


def matrix(
    fit: FitRecord, name: str, level: float, truth: AbstractModel | None, within: Within
) -> xr.Dataset:
    """`estimate`, `lower`, `upper` and perhaps `truth`, of shape (row, column)."""
    template = fit.template(within)
    node = part_of(template, name)
    network = Network(substitute(template, fit.values))
    estimate, lower, upper = _matrix_interval(fit, node, name, level)
    values = {"estimate": estimate, "lower": lower, "upper": upper}
    shape = estimate.shape
    field = name.split(".")[0]
    dims = ("row", "column")
    attrs = {"long_name": name, "level": level}
    if (units := _infection_units(fit, network, field)) is not None:
        dims = ("infected group", "infecting group")
        if name == field:
            attrs["units"] = units
    axes = zip(dims, field_axes(network, field), shape, strict=False)
    coords = {dim: list(labels) for dim, labels, size in axes if len(labels) == size}
    if truth is not None:
        values["truth"] = _like(_as_matrix(_true_part(fit, truth, name)), shape, name)
    return xr.Dataset({key: (dims, each, attrs) for key, each in values.items()}, coords)


def _matrix_interval(fit: FitRecord, node: PyTree, name: str, level: float) -> list[np.ndarray]:
    """The estimate of a matrix in a template, and the two ends of each entry's interval."""
    current = substitute(node, fit.values)
    if _kind(current) != "matrix":
        others = ", ".join(dict.fromkeys(part.name for part in parts(fit, "matrix")))
        raise InputError(f'"{name}" is not a matrix; of those, the fit estimated {others or "none"}')
    if is_slot(node):
        table = fit.summary(level)
        return [np.asarray(node.take(table[end].to_numpy())) for end in ("estimate", "lower", "upper")]
    lower_bounds = np.asarray(fit.problem.space.bounds.lower)[entries_of(node)]
    signed = not isinstance(current, Contacts) and (lower_bounds < 0).any()
    signed = signed or (np.asarray(_as_matrix(current)) < 0).any()
    return list(fit.delta_method.of(_as_matrix, node, (), level, -np.inf if signed else 0.0, np.inf))


def _infection_units(fit: FitRecord, network: Network, field: str) -> str | None:
    """The units of a field of the model, if it is the transmission or the delay of an infection."""
    found = None
    for flow in network.infections().values():
        if network.name_of(flow.transmission, "") == field:
            found = f"per person per {_unit(fit)}"
        if flow.delay is not None and network.name_of(flow.delay, "") == field:
            found = _units(fit)
    return found


def _units(fit: FitRecord) -> str:
    unit = _unit(fit)
    return "units of time" if unit == "unit of time" else f"{unit}s"


def _like(values: object, shape: tuple[int, ...], name: str) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(values, float), shape)
    except (TypeError, ValueError):
        raise InputError(f"the truth's {name} does not have the fitted shape {shape}") from None


def profile(
    fit: FitRecord,
    name: str,
    at: ArrayLike | Sequence[DateLike] | None,
    level: float,
    chance: bool,
    truth: AbstractModel | None,
    within: Within,
) -> xr.Dataset:
    """`result.band` with units, and perhaps `truth`; by default wherever the data bear on it."""
    clock = fit.problem.clock
    template = fit.template(within)
    model = substitute(template, fit.values)
    network = Network(model)
    curve = without_time(part_of(model, name))
    # The flows whose hazard this profile is.
    flows = [
        flow
        for flow in network.flows.values()
        if flow.hazard is not None and network.name_of(flow.hazard, "") == name
    ]
    if at is None:
        first, last, longest = _extent(fit)
        if is_of_time(network, name):
            at = clock.shown(np.linspace(first, last, POINTS))
        else:
            at = np.linspace(0, _oldest(curve, longest, is_hazard=bool(flows)), POINTS)
    band = delta_method.band(fit.delta_method, template, name, at, clock, level, chance)
    dim = band["estimate"].dims[0]
    if truth is not None:
        band = _with_truth(band, fit, truth, network, name, chance)
    band["estimate"].attrs["level"] = level
    if flows and not chance:
        band["estimate"].attrs["units"] = f"per {_unit(fit)}"
    if band[dim].dtype.kind != "M" and clock.dated:
        band[dim].attrs["units"] = _units(fit)
    homes = {flow.sources[0] for flow in flows}
    if dim == "age" and len(homes) == 1:
        band[dim].attrs["long_name"] = f"Time in {homes.pop()}"
    return band


def _with_truth(
    band: xr.Dataset, fit: FitRecord, truth: AbstractModel, network: Network, name: str, chance: bool
) -> xr.Dataset:
    points = band[band["estimate"].dims[0]].values
    if points.dtype.kind == "M":
        points = fit.problem.clock.times(points)
    values = _values(_true_part(fit, truth, name), points, chance)
    if values.ndim > band["estimate"].ndim:  # one fitted profile, beside a true one for each group
        labels = list(field_axes(network, name.split(".")[0])[0])
        band = band.expand_dims(group=labels, axis=1)
    estimate = band["estimate"]
    values = values.reshape(values.shape + (1,) * (estimate.ndim - values.ndim))
    band["truth"] = estimate.dims, _like(values, estimate.shape, name)
    return band


def _values(rate: ResolvedRate, points: np.ndarray, chance: bool) -> np.ndarray:
    rate = without_time(rate)
    if isinstance(rate, AbstractProfile):
        values = np.asarray(_called(rate, points, chance))
    else:
        values = np.multiply.outer(points if chance else np.ones(len(points)), np.asarray(rate))
    return -np.expm1(-values) if chance else values


@lazy_jit
def _called(rate: AbstractProfile, points: Numbers, cumulative: bool) -> Array:
    return rate.cumulative(points) if cumulative else rate(points)


def _extent(fit: FitRecord) -> tuple[float, float, float]:
    """The first and last time of the outbreaks, and the longest that any evidence follows people."""
    problem = fit.problem
    times = [problem.surveillance_term(index).prepared(fit.values).times for index in problem.outbreaks]
    spans = np.array([np.asarray(each)[[0, -1]] for each in times])
    followed = [cohort.term.ages[-1] for cohort in problem.cohorts()]
    longest = max([*np.diff(spans).ravel(), *followed])
    return (spans.min(), spans.max(), longest) if spans.size else (0.0, longest, longest)


def _oldest(curve: object, longest: float, is_hazard: bool) -> float:
    """The age past which a profile is flat or out of the data's reach, or hardly anybody is left."""
    if not isinstance(curve, AbstractProfile):
        return longest
    breaks = np.concatenate([np.zeros(1), *(np.ravel(each) for each in curve.break_points())])
    flat = float(np.max(curve.constant_after())) or np.inf
    oldest = max(min(longest, _BEYOND * flat), _BEYOND * breaks[np.isfinite(breaks)].max())
    if not is_hazard:
        return oldest
    ages = np.geomspace(_YOUNGEST * oldest, oldest, POINTS)
    gone = _values(curve, ages, True).reshape(POINTS, -1).min(1) > 1 - _LEFT
    return float(ages[gone][0]) if gone.any() else oldest


def true_values(fit: FitRecord, truth: AbstractModel) -> pd.Series:
    """The truth's value of each parameter of the model that has the same meaning in it."""
    names = fit.problem.space.names
    found = {}
    for name, node in fields(fit.template(None)):
        if not entries_of(node).size:
            continue
        own, structure = jax.tree.flatten(node, is_slot)
        true, true_structure = jax.tree.flatten(_true_part(fit, truth, name))
        # The values of a spline with other knots, say, are other parameters.
        if structure != true_structure or not all(map(_agrees, own, true)):
            continue
        for leaf, values in zip(own, true, strict=True):
            if is_slot(leaf):
                free = leaf.index >= 0
                for entry, value in zip(leaf.index[free], np.asarray(values)[free], strict=True):
                    found[names[entry]] = value
    return pd.Series(found, dtype=float)


def _agrees(leaf: PyTree, true: ArrayLike) -> bool:
    """Whether the truth has the shape of a free leaf, or the value of a fixed one."""
    return leaf.index.shape == np.shape(true) if is_slot(leaf) else np.array_equal(leaf, true)


def plot_parameters(fit: FitRecord, level: float, truth: AbstractModel | None) -> "Figure":
    from ..plots import estimates

    table = fit.summary(level)
    known = None if truth is None else true_values(fit, truth)
    table.attrs["level"] = level
    return estimates.intervals(table, truth=known if known is not None and len(known) else None)


def plot_matrix(
    fit: FitRecord, name: str | None, level: float, truth: AbstractModel | None, within: Within
) -> "Figure":
    from ..plots import estimates

    name, within = _chosen(fit, "matrix", name, within)
    data = matrix(fit, name, level, truth, within)
    return estimates.matrix(data["estimate"], data["lower"], data["upper"], truth=data.get("truth"))


def plot_profile(
    fit: FitRecord,
    name: str | None,
    at: ArrayLike | Sequence[DateLike] | None,
    level: float,
    chance: bool,
    truth: AbstractModel | None,
    within: Within,
) -> "Figure":
    from ..plots import estimates

    name, within = _chosen(fit, "profile", name, within)
    data = profile(fit, name, at, level, chance, truth, within)
    return estimates.profile(data["estimate"], data["lower"], data["upper"], truth=data.get("truth"))
