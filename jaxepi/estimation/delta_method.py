"""Estimates of anything that follows from the parameters, with Wald intervals by the delta method.

A function with Jacobian `J` at the optimum is given the covariance `J C Jᵀ`, where `C` is that of the
estimates. See Oehlert (1992), "A note on the delta method".
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from ..analysis.reproduction import r0_without_checks
from ..arrays import NON_NEGATIVE, Numbers, enforce, float_type
from ..compiling import lazy_jit
from ..data.kinds import DateLike
from ..errors import InputError
from ..free.axes import field_axes
from ..free.overrides import part_of
from ..free.space import Bounds, ParameterSpace, entries_of, substitute
from ..models.base import AbstractModel
from ..models.flows.movement import Move
from ..models.network import Network
from ..models.start import AbstractStart
from ..models.timing import is_of_time
from ..profiles.base import AbstractProfile
from ..profiles.clock import Clock, as_dates, holds_dates
from ..profiles.rates import without_time
from ..solver.run import Run
from .identifiability import relative
from .wald import Wald, wald_interval

Points = ArrayLike | DateLike | Sequence[DateLike]  # ages, times or dates

# Steps of central differences, in the position: about the cube root of each precision's rounding.
_STEP_IN_FLOAT64 = 1e-4
_STEP_IN_FLOAT32 = 1e-2
_LIMIT_SLACK = 1e-6  # the share by which rounding may take an estimate past its limits
_NO_EFFECT = 1e-9  # a slope, as a share of the largest
_MOST_CORNERS = 16
_ON_THE_WAY = (0.2, 0.45, 0.75, 1.0)  # to a corner, where a function is tried


class Estimate(NamedTuple):
    """A value and its interval: three numbers, or three arrays of one shape."""

    estimate: Any
    lower: Any
    upper: Any

    def __repr__(self) -> str:
        parts = (
            f"{name}={np.array2string(np.asarray(value), separator=', ', formatter={'all': '{:.5g}'.format})}"
            for name, value in self._asdict().items()
        )
        return f"Estimate({', '.join(parts)})"


@lazy_jit
def _linearised(
    fn: Callable, template: PyTree, bounds: Bounds, position: Numbers, arguments: tuple
) -> tuple[Array, Array]:
    def value_twice(position: Array) -> tuple[Array, Array]:
        result = jnp.asarray(fn(substitute(template, bounds.constrain(position)), *arguments), float)
        return result, result

    jacobian, value = jax.jacfwd(value_twice, has_aux=True)(position)
    return value, jacobian


def differences(
    fn: Callable[[np.ndarray], ArrayLike], position: np.ndarray, entries: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`fn(position)` and its Jacobian by central differences, for a function that is not worth tracing."""
    value = np.asarray(fn(position), float)
    step = _STEP_IN_FLOAT64 if float_type() == np.float64 else _STEP_IN_FLOAT32
    jacobian = np.zeros((*value.shape, len(position)))
    for entry in entries:
        shift = step * (np.arange(len(position)) == entry)
        with np.errstate(invalid="ignore"):
            rise = np.asarray(fn(position + shift)) - np.asarray(fn(position - shift))
            jacobian[..., entry] = rise / (2 * step)
    return value, jacobian


@dataclasses.dataclass(frozen=True)
class DeltaMethod:
    """The delta method at an optimum."""

    space: ParameterSpace
    position: np.ndarray
    wald: Wald

    def linearised(self, fn: Callable, template: PyTree, arguments: tuple) -> tuple[np.ndarray, np.ndarray]:
        """The value of `fn`, as `of` takes it, and its Jacobian in the position."""
        try:
            value, jacobian = _linearised(fn, template, self.space.bounds, self.position, arguments)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, NotImplementedError):
            value, jacobian = differences(
                lambda at: fn(substitute(template, self.space.constrain(at)), *arguments),
                self.position,
                entries_of(template),
            )
        return np.asarray(value, float), np.asarray(jacobian, float)

    def of(
        self,
        fn: Callable,
        template: PyTree,
        arguments: tuple,
        level: float,
        lower: ArrayLike,
        upper: ArrayLike,
    ) -> Estimate:
        """For `fn(tree, *arguments)`, where `tree` is `template` at the estimates."""
        value, jacobian = self.linearised(fn, template, arguments)
        error = self.wald.standard_error(jacobian, level)
        if np.isnan(value).any():
            # Outside a trace, the function may itself raise an error that says more.
            fn(substitute(template, self.space.constrain(self.position)), *arguments)
            raise InputError("the function gives NaN for the fitted model")
        slack = _LIMIT_SLACK * np.abs(np.nan_to_num(value))
        if np.any(np.less(value + slack, lower) | np.greater(value - slack, upper)):
            raise InputError(f"the estimate {value} lies outside lower={lower} and upper={upper}")
        low, high = wald_interval(value, error, level, lower, upper)

        def at(values: np.ndarray) -> np.ndarray:
            moved = dataclasses.replace(self, position=self.space.bounds.just_inside(values))
            return moved.linearised(fn, template, arguments)[0]

        least, most = self._reach(at, value, jacobian, level)
        parts = value, np.fmax(low, least), np.fmin(high, most)
        return Estimate(*(each if each.ndim else float(each) for each in parts))

    def _reach(
        self, at: Callable[[np.ndarray], np.ndarray], value: np.ndarray, jacobian: np.ndarray, level: float
    ) -> np.ndarray:
        """The least and the most that a function can be with each entry in its interval; NaN if not known.

        A straight line knows nothing of bounds, so this is worked out where an interval reaches one. It is
        the value at a corner of the intervals, if the function changes one way only on the way there.
        """
        bounds = self.space.bounds
        estimates = self.space.constrain(self.position)
        low, high = self.wald.intervals(self.position, level)
        room = bounds.upper - bounds.lower
        cramped = self.wald.one_sided | (np.isfinite(room) & (high - low > room / 2))
        slopes = jacobian.reshape(value.size, -1) / relative(self.space, self.position)
        signs = np.sign(slopes) * (np.abs(slopes) > _NO_EFFECT * np.abs(slopes).max(1, keepdims=True))
        found = np.full((2, value.size), np.nan)
        affected = (signs != 0) @ cramped
        for pattern in np.unique(signs[affected], axis=0)[:_MOST_CORNERS]:
            own = np.all(signs == pattern, 1)
            for row, side in enumerate((-1, 1)):
                corner = np.select([side * pattern > 0, side * pattern < 0], [high, low], estimates)
                if not np.isfinite(corner).all():
                    continue
                try:
                    way = [
                        value,
                        *(
                            at(np.clip(estimates + share * (corner - estimates), low, high))
                            for share in _ON_THE_WAY
                        ),
                    ]
                except InputError:
                    continue
                way = np.reshape(way, (len(way), -1))
                one_way = np.all(side * np.diff(way, axis=0) >= -_LIMIT_SLACK * np.abs(way[1:]), 0)
                found[row] = np.where(own & one_way, side * np.max(side * way, 0), found[row])
        return found.reshape(2, *value.shape)


def reproduction_number(tree: tuple[AbstractModel, AbstractStart | Run | None], at: Numbers) -> Array:
    return r0_without_checks(*tree, at)


def _curve(profile: AbstractProfile | Array, at: Numbers, method: str) -> Array:
    if isinstance(profile, AbstractProfile):
        return getattr(profile, method)(at)
    return jnp.multiply.outer(at if method == "cumulative" else jnp.ones_like(at), profile)


def on_times(at: Points, clock: Clock) -> np.ndarray:
    if not holds_dates(at):
        return np.asarray(at, float)
    if not clock.dated:
        raise InputError("these are dates, but the fit had none; give times on the model's clock")
    return clock.times(at)


def band(
    delta: DeltaMethod,
    template: AbstractModel,
    name: str,
    at: Points,
    clock: Clock,
    level: float,
    chance: bool,
) -> xr.Dataset:
    """A rate of the model at ages or times, or the chance of having left by it."""
    profile = without_time(part_of(template, name, delta.space.name_of))
    points = np.atleast_1d(on_times(at, clock))
    estimates = delta.space.constrain(delta.position)
    network = Network(substitute(template, estimates))
    timed = holds_dates(at) or is_of_time(network, name)
    current = substitute(profile, estimates)
    if not isinstance(current, AbstractProfile | jax.Array) or points.ndim != 1:
        raise InputError(
            f"a band is of a rate or profile at a list of ages or times; got a {type(current).__name__} for "
            f'"{name}" and shape {points.shape}'
        )
    if not timed:
        enforce([("at", points, NON_NEGATIVE)])
    parts = delta.of(_curve, profile, (points, "cumulative" if chance else "__call__"), level, 0.0, np.inf)
    moves = [flow.rates for flow in network.movements().values() if isinstance(flow, Move)]
    # A row of movement is the group that people leave, and a row of transmission the one that is infected.
    columns = (
        "destination" if name.split(".")[0] in [network.name_of(each, "") for each in moves] else "source"
    )
    dims = ("time" if timed else "age", "group", columns)[: parts.estimate.ndim]
    axes = field_axes(network, name.split(".")[0])
    coords: dict[str, ArrayLike] = {dims[0]: np.atleast_1d(as_dates(at)) if holds_dates(at) else points}
    for dim, labels, size in zip(dims[1:], axes, parts.estimate.shape[1:], strict=False):
        if len(labels) == size:
            coords[dim] = list(labels)
    title = {"long_name": f"chance of {name}" if chance else name}
    values = {
        key: (dims, -np.expm1(-each) if chance else each, title) for key, each in parts._asdict().items()
    }
    return xr.Dataset(values, coords, {"level": level})
