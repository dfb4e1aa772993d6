"""Profile likelihoods of parameters, and of anything that follows from them.

A quantity is held near a target by a quadratic penalty while everything is fitted again. Whatever value it
then settles at, the fit is the best one with that value, so each point lies exactly on the profile.
Parameters and derived quantities differ only in what is penalised. The fit's compiled likelihood does all
the work.

For the intervals see Venzon and Moolgavkar (1988), "A method for computing profile-likelihood-based
confidence intervals". For what an open one means see Raue and others (2009), "Structural and practical
identifiability analysis of partially observed dynamical models by exploiting the profile likelihood".
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from ..arrays import Numbers
from ..calls import one_call, warn
from ..errors import InputError, unknown
from ..estimation.delta_method import reproduction_number
from ..estimation.fisher_scoring import minimise
from ..estimation.record import FitRecord, Within
from ..estimation.stopping import StoppingRule, rounding
from ..estimation.wald import OPEN, quantile
from ..free.space import Bounds
from ..likelihood.objective import Evaluator
from ..likelihood.resolution import grids_differ
from ..text import listed, summary_text
from .accuracy import accuracy_warnings, progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_STRIDE = 0.55  # between points, in standard deviations
_PENALTY = 20.0  # over the squared step: a point misses its target by a small part of a step
_MOST_POINTS = 40  # on each side
_BETTER = 0.05  # of log-likelihood, by which a point must beat the fit to be worth a warning
_RULE = StoppingRule(gain=1e-3, stalled_gain=2e-2, progress=1e-3, patience=16, max_iterations=100)
_CHECKED_ENDS = 2  # of the intervals' ends, the farthest ones, at which the solver's error is estimated

# Placing the age grids costs a solve, and new ones make a small jump in the objective.
_PLACE_AFTER = 0.3  # of movement in the position
_GRID_SHIFT = 0.5  # of a cell, by which an edge must move for the new grids to be taken

# The steps of a walk, on the quantity's unconstrained scale.
_FIRST_STEP = 0.5  # at most, where the scale is a logarithm
_WIDEST_ERROR = 10  # that sets the first step, where the quantity has no bounds
_UNBOUNDED_REACH = 1e6  # past which the interval of such a quantity is open
_FEWEST_STEPS = 8  # over the whole reach
_LEAP = 3 * _STRIDE  # a rise in one step, in standard deviations, that is not trusted
_SHORTEST_LEAP = 1e-3  # of a standard error; over a shorter step, such a rise is the profile's own
_BACK_OFF = 3  # the factor by which a step that failed is shortened
_RIDGE = 1e-4  # lets the first guess be solved for where the Hessian is singular
_LONGEST_GUESS = 2  # in any entry of the position, unless the step itself is longer

# The search for the end of an interval, between a point inside and one outside.
_CROSSING_ROUNDS = 5
_NEAR_THE_CUT = 0.03  # in standard deviations: near enough to interpolate
_MOST_OVERSHOOT = 0.5  # of a step

# A parameter's name, "r0", a list of those, or a function of the model; `None` for every parameter.
Profiled = str | Sequence[str] | Callable[[Any], ArrayLike] | None


class ProfileLikelihood:
    """The profiles of some quantities.

    Attributes:
        curves: for each name, a Series of log-likelihoods indexed by the quantity's value. Where the fit has
            priors or roughness, their change from the optimum is included.
        warnings: every reason to doubt the intervals, as sentences.
    """

    def __init__(
        self, curves: dict[str, pd.Series], table: pd.DataFrame, level: float, top: float, warnings: list[str]
    ) -> None:
        self.curves = curves
        self.warnings = warnings
        self._table = table
        self._level = level
        self._top = top

    def summary(self) -> pd.DataFrame:
        """Each quantity's `estimate`, `lower` and `upper`. An end that the data do not set is the bound."""
        return self._table.copy()

    def plot(self) -> "Figure":
        """A panel for each curve, with the line that cuts out the interval."""
        from ..plots.likelihood import profile_likelihood

        return profile_likelihood(self.curves, level=self._level, maximum=self._top)

    def __repr__(self) -> str:
        return summary_text(
            f"Profile likelihood intervals of level {self._level:g}", self._table, self.warnings
        )


class Quantity(NamedTuple):
    """`at(position)` gives the quantity on the unconstrained scale of `bounds`, and its gradient."""

    name: str
    bounds: Bounds
    at: Callable[[np.ndarray], tuple[float, np.ndarray]]


class Point(NamedTuple):
    position: np.ndarray
    scaled: float  # the quantity, on its unconstrained scale
    gradient: np.ndarray  # of `scaled`
    rise: float  # of the objective above the optimum
    hessian: Numbers
    settled: bool

    @property
    def root(self) -> float:
        """The distance from the optimum in standard deviations, in which a regular profile is straight."""
        return float(np.sqrt(2 * max(self.rise, 0)))


def _parameter(fit: FitRecord, entry: int) -> Quantity:
    space = fit.problem.space
    unit = 1.0 * (np.arange(space.size) == entry)
    bounds = jax.tree.map(lambda leaf: leaf[entry], space.bounds)
    return Quantity(space.names[entry], bounds, lambda position: (float(position[entry]), unit))


def _derived(
    fit: FitRecord, name: str, fn: Callable, tree: PyTree, arguments: tuple, limits: tuple[float, float]
) -> Quantity:
    delta = fit.delta_method
    estimate = delta.of(fn, tree, arguments, 0.95, *limits).estimate
    if np.ndim(estimate) or not limits[0] < estimate < limits[1]:
        raise InputError(
            f"a profile is of one number strictly between {limits[0]:g} and {limits[1]:g}, but {name} is "
            f"{estimate}"
        )
    bounds = Bounds(np.array(limits[0], float), np.array(limits[1], float), np.array(abs(estimate) or 1.0))

    def at(position: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            value, gradient = dataclasses.replace(delta, position=position).linearised(fn, tree, arguments)
        except InputError:
            return np.nan, np.zeros(len(position))
        with np.errstate(all="ignore"):
            scaled = bounds.unconstrain(value)
            return float(scaled), gradient / np.exp(bounds.log_slopes(scaled))

    return Quantity(name, bounds, at)


def _quantities(fit: FitRecord, of: Profiled, limits: tuple[float, float], within: Within) -> list[Quantity]:
    names = fit.problem.space.names
    if callable(of):
        name = getattr(of, "__name__", "<")
        return [_derived(fit, "value" if "<" in name else name, of, fit.template(within), (), limits)]
    wanted = names if of is None else of
    if isinstance(wanted, str):
        wanted = [wanted]
    if not isinstance(wanted, Sequence | pd.Index) or not len(wanted):
        raise InputError(f"of must be a name, a list of names or a function of the model, got {of!r:.200}")
    found = []
    for name in wanted:
        entries = [
            i for i, each in enumerate(names) if each == name or each.startswith((f"{name}[", f"{name}."))
        ]
        if not entries and str(name).lower() == "r0":
            tree, time = fit.r0_arguments(None, None, within)
            found.append(_derived(fit, "r0", reproduction_number, tree, (time,), (0.0, np.inf)))
        elif not entries:
            raise unknown("parameter", name, [*names, "r0"], "the fit")
        found += [_parameter(fit, entry) for entry in entries]
    return list({each.name: each for each in found}.values())


class Walk:
    """One side of one profile.

    Attributes:
        points: from the optimum outwards.
        edge: the last position inside the interval, if that has an end.
    """

    def __init__(self, fit: FitRecord, quantity: Quantity, side: int) -> None:
        position = fit.optimum.position
        self._fit = fit
        self._quantity = quantity
        self._side = side
        self._evaluate = Evaluator(fit.likelihood)
        self._anchor = position
        self._floor = float(self._evaluate(position).value)
        scaled, gradient = quantity.at(position)
        self.points = [Point(position, scaled, gradient, rise=0.0, hessian=fit.optimum.hessian, settled=True)]
        self.edge: np.ndarray | None = None

    def _evaluator_near(self, position: np.ndarray) -> Evaluator:
        if np.abs(position - self._anchor).max() > _PLACE_AFTER:
            self._anchor = position
            discretisation = dataclasses.replace(self._fit.discretisation, anchor=position)
            placed = self._fit.problem.likelihood(discretisation)
            if grids_differ(self._evaluate.likelihood, placed, _GRID_SHIFT):
                self._evaluate = Evaluator(placed)
        return self._evaluate

    def _fitted(self, near: Point, step: float) -> Point | None:
        """The point about `step` further than `near`; `None` if the model cannot be solved there."""
        target = near.scaled + step
        weight = _PENALTY / step**2
        evaluate = self._evaluator_near(near.position)
        tried: dict[float, Point] = {}  # by the penalised objective

        def penalised(position: Numbers) -> tuple[Numbers, Numbers, Numbers]:
            position = np.asarray(position)
            here = evaluate(position)
            scaled, gradient = self._quantity.at(position)
            value = here.value + weight * (scaled - target) ** 2 / 2
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return np.asarray(np.inf), here.gradient, here.hessian
            rise = float(here.value) - self._floor
            tried[float(value)] = Point(position, scaled, gradient, rise, here.hessian, settled=False)
            return (
                value,
                here.gradient + weight * (scaled - target) * gradient,
                here.hessian + weight * np.outer(gradient, gradient),
            )

        found = minimise(penalised, _first_guess(near, step), self._fit.problem.space.bounds, _RULE)
        if not tried:
            return None
        return tried[float(found.value)]._replace(settled=bool(found.converged))

    def _first_step_and_reach(self, error: float) -> tuple[float, float]:
        """The reach is the distance past which the interval is open."""
        bounds = self._quantity.bounds
        if np.isinf([bounds.lower, bounds.upper]).all():
            return _STRIDE * min(error, _WIDEST_ERROR), _UNBOUNDED_REACH
        reach = OPEN
        estimate = self.points[0].scaled
        if self._side * estimate < 0:  # it may have to come all the way back from a bound
            reach += abs(estimate)
        return min(_STRIDE * error, _FIRST_STEP), reach

    def end(self, cut: float) -> float:
        """Walk out until the root passes `cut`, and return where it does: infinite if it never does."""
        first = last = self.points[0]
        error = float(self._fit.wald.standard_error(first.gradient))
        if not error > 0:  # so the quantity does not depend on the parameters
            return first.scaled
        step, reach = self._first_step_and_reach(error)
        for _ in range(_MOST_POINTS):
            point = self._fitted(last, self._side * step)
            if point is None:
                step /= _BACK_OFF
                continue
            gone = self._side * (point.scaled - last.scaled)
            # A leap may land in another valley, whose floor is higher than the profile.
            leapt = point.root > last.root + _LEAP and step > _SHORTEST_LEAP * min(error, 1)
            if gone <= 0 or leapt:
                step /= _BACK_OFF
                continue
            self.points.append(point)
            if point.root > cut:
                return self._crossing(last, point, cut)
            if abs(point.scaled - first.scaled) > reach:
                return self._side * np.inf
            one_stride = _STRIDE * gone / max(point.root - last.root, 1e-9)
            step = min(one_stride, 2 * step, reach / _FEWEST_STEPS)
            last = point
        self.points[-1] = last._replace(settled=False)
        return self._side * np.inf

    def _crossing(self, inside: Point, outside: Point, cut: float) -> float:
        def between() -> float:
            share = (cut - inside.root) / (outside.root - inside.root)
            return inside.scaled + share * (outside.scaled - inside.scaled)

        for _ in range(_CROSSING_ROUNDS):
            if min(cut - inside.root, outside.root - cut) < _NEAR_THE_CUT:
                break
            step = between() - inside.scaled
            # A point falls short by the profile's slope over the penalty's weight, so aim that much further.
            overshoot = min(cut * (cut - inside.root) / _PENALTY, _MOST_OVERSHOOT)
            point = self._fitted(inside, step * (1 + overshoot))
            if point is None or not 0 < (point.scaled - inside.scaled) / (outside.scaled - inside.scaled) < 1:
                break
            self.points.insert(-1, point)
            if point.root > cut:
                outside = point
            else:
                inside = point
        self.edge = inside.position
        return between()

    def reliable(self, cut: float) -> bool:
        """A point that has not settled is too high, which matters only if it ends the interval."""
        return self.points[-1].settled and all(point.settled for point in self.points if point.root > cut)


def _first_guess(near: Point, step: float) -> np.ndarray:
    """Where the quadratic model at `near` has its best position with the quantity `step` further."""
    along = np.linalg.solve(near.hessian + _RIDGE * np.eye(len(near.gradient)), near.gradient)
    move = along * step / (along @ near.gradient)
    too_long = np.abs(move).max() / max(_LONGEST_GUESS, abs(step))
    return near.position + move / max(1, too_long)


class Curve(NamedTuple):
    """Both sides of one profile, in natural units."""

    name: str
    values: np.ndarray
    rises: np.ndarray
    interval: np.ndarray  # the estimate and the two ends
    reliable: bool
    edges: list[np.ndarray]  # positions near the ends


def _curve(fit: FitRecord, quantity: Quantity, cut: float) -> Curve:
    down = Walk(fit, quantity, -1)
    up = Walk(fit, quantity, 1)
    interval = np.array([down.points[0].scaled, down.end(cut), up.end(cut)])
    points = sorted([*down.points, *up.points[1:]], key=lambda point: point.scaled)
    scaled = np.array([point.scaled for point in points])
    return Curve(
        name=quantity.name,
        values=np.asarray(quantity.bounds.constrain(scaled)),
        rises=np.array([point.rise for point in points]),
        interval=np.asarray(quantity.bounds.constrain(interval)),
        reliable=down.reliable(cut) and up.reliable(cut),
        edges=[walk.edge for walk in (down, up) if walk.edge is not None],
    )


def _warnings(fit: FitRecord, curves: list[Curve]) -> list[str]:
    warnings = []
    rise, name, value = min(
        (each.rises.min(), each.name, each.values[each.rises.argmin()]) for each in curves
    )
    if rise < -max(_BETTER, rounding(fit.optimum.log_likelihood)):
        warnings.append(
            f"The fit is not the best one: with {name} at {value:.4g} it is better by "
            f"{-rise:.2f}. Fit again from there, or use result.multi_start()."
        )
    unreliable = [curve.name for curve in curves if not curve.reliable]
    if unreliable:
        warnings.append(
            f"The profile of {listed(unreliable)} could not be followed to its end, so that interval is not "
            "reliable: where it is open, the model could not be solved further out, and elsewhere it may be "
            "too narrow."
        )
    edges = [edge for curve in curves for edge in curve.edges]
    edges.sort(key=lambda position: -np.abs(position - fit.optimum.position).max())
    return warnings + accuracy_warnings(fit, edges[:_CHECKED_ENDS], "at the end of an interval", placed=True)


@one_call
def profile_likelihood(
    fit: FitRecord,
    of: Profiled,
    level: float,
    limits: tuple[float, float],
    within: Within,
    progress: bool | None,
) -> ProfileLikelihood:
    cut = quantile(level)
    if not (fit.converged or (fit.status, fit.optimum.status) == ("no cases", "converged")):
        raise InputError(f"a profile likelihood needs a fit that has converged. {fit.advice}")
    quantities = _quantities(fit, of, limits, within)
    curves = []
    with progress_bar("Profiling", len(quantities), " quantities", progress) as bar:
        for quantity in quantities:
            curves.append(_curve(fit, quantity, cut))
            bar.update()
    warnings = _warnings(fit, curves)
    for message in warnings:
        warn(message)
    top = fit.optimum.log_likelihood
    series = {
        each.name: pd.Series(top - each.rises, pd.Index(each.values, name=each.name), name="log_likelihood")
        for each in curves
    }
    rows = {each.name: each.interval for each in curves}
    table = pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper"])
    return ProfileLikelihood(series, table.rename_axis("parameter"), level, top, warnings)
