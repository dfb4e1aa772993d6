"""What a study says about its clock, and under `[fit]`, `[simulate]` and `[analyze]`."""

from typing import Any, NamedTuple

import numpy as np
import optax

from ..data.steps import parse_step
from ..errors import InputError, unknown
from ..inference.fit import fit
from ..models.base import AbstractModel
from ..models.network import network_of
from ..profiles.clock import as_dates, holds_dates
from ..profiles.shapes import as_period
from ..solver.prepare import check_settings
from ..solver.simulate import simulate
from .document import TomlTable, at, table, text, within
from .follow_ups import Asked, read_follow_ups
from .times import spaced
from .values import MAX_NUMBERS, Builder, call, parameters_of

CLOCK_KEYS = ("origin", "time_unit")
_OPTIMIZERS = {name: getattr(optax, name) for name in ("adam", "adabelief", "rmsprop", "sgd")}

Arguments = dict[str, Any]  # by keyword


class SimulateSettings(NamedTuple):
    arguments: Arguments  # of `simulate`
    ages: np.ndarray | None  # at which to write densities
    points: np.ndarray | None  # at which to write fields


class AnalyzeSettings(NamedTuple):
    population: object  # this and `at` are checked by the analysis
    at: object
    critical_values: list[str]
    period: float | None


class StudySettings(NamedTuple):
    clock: Arguments  # `origin` and `time_unit`, where they are given
    fit: Arguments
    simulate: SimulateSettings
    analyze: AnalyzeSettings
    follow_ups: Asked


def read_settings(build: Builder, document: TomlTable, model: AbstractModel) -> StudySettings:
    return StudySettings(
        clock=_clock(document),
        fit=_fit_settings(build, document.get("fit", {})),
        simulate=_simulate_settings(build, document.get("simulate", {}), model),
        analyze=_analyze_settings(build, document.get("analyze", {})),
        follow_ups=read_follow_ups(build, document),
    )


def _clock(document: TomlTable) -> Arguments:
    clock = {key: document[key] for key in CLOCK_KEYS if key in document}
    parse_step(clock.get("time_unit", "day"), "time_unit")
    if "origin" in clock:
        if isinstance(clock["origin"], list) or not holds_dates(clock["origin"]):
            raise InputError(f"origin: must be a date, such as 2024-01-31; got {clock['origin']!r:.80}")
        clock["origin"] = call(as_dates, "a date", "origin", clock["origin"])[()]
    return clock


def _check_tolerance(arguments: Arguments, place: str) -> None:
    if "tolerance" in arguments:
        with at(place):
            check_settings(arguments["tolerance"], None)


def _fit_settings(build: Builder, node: object) -> Arguments:
    node = dict(table(node, "fit"))
    optimizer = node.pop("optimizer", None)
    fixed = ("model", *CLOCK_KEYS, "progress", "checkpoint", "solver")
    arguments = build.arguments(node, "fit", fit, "[fit]", without=fixed)
    _check_tolerance(arguments, "fit")
    if optimizer is not None:
        arguments["optimizer"] = _optimizer(optimizer)
    return arguments


def _optimizer(node: object) -> optax.GradientTransformation:
    place = "fit.optimizer"
    node = table(node, place, ("kind", "learning_rate"), "an optimizer")
    kind = text(node.get("kind", ""), f"{place}.kind")
    if kind not in _OPTIMIZERS:
        raise InputError(f"{place}: {unknown('kind', kind, _OPTIMIZERS, 'an optimizer')}")
    rate = node.get("learning_rate")
    if isinstance(rate, bool) or not isinstance(rate, int | float) or not 0 < rate < np.inf:
        raise InputError(f"{place}: learning_rate must be a positive number, got {rate!r:.80}")
    return _OPTIMIZERS[kind](float(rate))


def _simulate_settings(build: Builder, node: object, model: AbstractModel) -> SimulateSettings:
    fixed = ("model", "start", "solver", *CLOCK_KEYS)
    axis_keys = ("times", "ages", "points")
    keys = [key for key in parameters_of(simulate) if key not in fixed]
    node = table(node, "simulate", [*keys, "ages", "points"])
    rest = {key: each for key, each in node.items() if key not in axis_keys}
    arguments = build.arguments(rest, "simulate", simulate, "[simulate]", without=fixed + axis_keys)
    _check_tolerance(arguments, "simulate")
    axes = {key: _axis(build, key, node[key]) for key in axis_keys if key in node}
    _check_size(axes, model)
    if "times" in axes:
        arguments["times"] = axes["times"]
    return SimulateSettings(arguments, axes.get("ages"), axes.get("points"))


def _axis(build: Builder, key: str, node: object) -> np.ndarray:
    """The `times`, `ages` or `points` of a simulation. On a rectangle the points are pairs."""
    place = within("simulate", key)
    given = build.value(node, place)
    with at(place):
        if key == "points" and isinstance(given, list) and any(isinstance(each, list) for each in given):
            values = call(np.array, key, "", [spaced(each) for each in given])
        else:
            values = spaced(given)
        if not values.size or (key != "times" and holds_dates(values)):
            raise InputError(f"must be one or more numbers, got {given!r:.80}")
    return values


def _check_size(axes: dict[str, np.ndarray], model: AbstractModel) -> None:
    network = network_of(model)
    per_compartment = 1 + len(axes.get("ages", ())) + len(axes.get("points", ()))
    columns = len(network.labels) * per_compartment + len(network.flows)
    size = len(axes.get("times", ())) * columns * network.most_groups
    if size > MAX_NUMBERS:
        raise InputError(
            f"simulate: its tables would hold {size:,} numbers, over the limit of {MAX_NUMBERS:,}; "
            "ask for fewer times, ages or points"
        )


def _analyze_settings(build: Builder, node: object) -> AnalyzeSettings:
    node = table(node, "analyze", AnalyzeSettings._fields)
    given = {key: build.value(each, within("analyze", key)) for key, each in node.items()}
    names = given.get("critical_values", [])
    if not isinstance(names, list):
        names = [names]
    names = [str(text(name, "analyze.critical_values")) for name in names]
    period = call(as_period, "a period", "analyze", given.get("period"), "analyze")
    return AnalyzeSettings(given.get("population"), given.get("at", 0), names, period)
