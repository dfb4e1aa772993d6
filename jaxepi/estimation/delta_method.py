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
from ..compiling import quick_jit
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
from .wald import Wald, wald_interval

Points = ArrayLike | DateLike | Sequence[DateLike]  # ages, times or dates

# Steps of central differences, in the position: about the cube root of each precision's rounding.
_STEP_IN_FLOAT64 = 1e-4
_STEP_IN_FLOAT32 = 1e-2
_LIMIT_SLACK = 1e-6  # the share by which rounding may take an estimate past its limits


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


@quick_jit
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
        error = self.wald.standard_error(jacobian)
        if np.isnan(value).any():
            # Outside a trace, the function may itself raise an error that says more.
            fn(substitute(template, self.space.constrain(self.position)), *arguments)
            raise InputError("the function gives NaN for the fitted model")
        slack = _LIMIT_SLACK * np.abs(np.nan_to_num(value))
        if np.any(np.less(value + slack, lower) | np.greater(value - slack, upper)):
            raise InputError(f"the estimate {value} lies outside lower={lower} and upper={upper}")
        parts = value, *wald_interval(value, error, level, lower, upper)
        return Estimate(*(each if each.ndim else float(each) for each in parts))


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
