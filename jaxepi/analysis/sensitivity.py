"""How R0 depends on the parameters: elasticities, and the value of one at which R0 is 1."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import is_traced
from ..calls import one_call
from ..compiling import lazy_jit
from ..data.kinds import DateLike, TimeUnit
from ..errors import InputError
from ..free.lookup import NamedArray, find, named_arrays, with_values
from ..models.base import AbstractModel
from ..parameters import resolve
from ..profiles.clock import on_clock
from ..solver.prepare import clock_for
from .inputs import AnalysisInputs, Population, When, refuse
from .reproduction import invasion, threshold_inputs
from .roots import bisect, implicit_root, with_closure_held
from .steady_equations import Problems

if TYPE_CHECKING:
    import pandas as pd

# The logarithms of the factors on a parameter that are tried: close near its value, and out to 1e±13.
_TRIALS = 0.4 * np.sinh(np.linspace(-5, 5, 61))
_ROOT_DIGITS = 0.45  # the share of its digits in which R0 must be 1; fewer mean a jump or a bound


@one_call
def elasticities(
    model: AbstractModel,
    population: Population | None = None,
    at: When | None = None,
    *,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
) -> "pd.Series":
    """For each number p of the model, `∂ log R0 / ∂ log p`: the percent change in R0 for one percent in p.

    All other numbers, and a population that is given, are held. It needs values that are not traced. The
    arguments are those of `r0`.

    Returns:
        A Series by the names that a fit gives: `transmission[child, adult]`, `relapse.values[3]`, or that
        of a `Free`. Numbers that are zero, whose elasticity is 0, are among them. `plots.sensitivities`
        draws it.
    """
    import pandas as pd

    inputs = threshold_inputs(model, population, at, origin, time_unit)
    if is_traced(inputs):
        raise InputError("elasticities needs values that are not traced; inside jit, use jax.grad on r0")
    model = on_clock(model, clock_for(model, population, origin, time_unit))
    known = tuple(named_arrays(model))
    slopes, (value, problems) = _slopes(inputs, model, known)
    refuse(problems, model)
    if not 0 < float(value) < np.inf:
        raise InputError(f"R0 of {type(model).__name__} is {float(value):g}, so it has no elasticities")
    values = np.concatenate([np.ravel(array.value(model)) for array in known])
    slopes = np.where(values == 0, 0, np.concatenate([np.ravel(each) for each in slopes]))
    index = pd.Index([entry for array in known for entry in array.entries], name="parameter")
    return pd.Series(values * slopes / float(value) + 0.0, index, name="elasticity of R0")


@one_call
def critical_value(
    model: AbstractModel,
    parameter: str,
    population: Population | None = None,
    at: When | None = None,
    *,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
) -> Float[Array, "..."]:
    """The value of a parameter at which R0 is 1, in its shape and unit; of several, the nearest to its own.

    It works under `jax.jit`, `grad` and `vmap`; there it is NaN if no admissible value makes R0 1. The other
    arguments are those of `r0`.

    Args:
        parameter: a name as in `elasticities`: of one entry, `"coverage[adult]"`, or of an array,
            `"transmission"`. An array's entries keep their ratios, or are made equal if all are 0.
    """
    inputs = threshold_inputs(model, population, at, origin, time_unit)
    model = on_clock(model, clock_for(model, population, origin, time_unit))
    array, entry = find(parameter, model)
    value, found, tried = _critical(inputs, model, array, entry)
    if not is_traced((found, tried)) and not found:
        if np.isnan(tried).all():
            refuse(invasion(inputs)[1], model)
        raise InputError(
            f"no admissible value of {parameter} makes R0 1; it only moves R0 from "
            f"{np.nanmin(tried):.4g} to {np.nanmax(tried):.4g}"
            + ". Pulses count only in r0(..., period=)"
            * bool(inputs.network.pulses())
        )
    return value


def _r0(
    inputs: AnalysisInputs, model: AbstractModel, values: dict[NamedArray, Array]
) -> tuple[Array, Problems]:
    (value, _), problems = invasion(dataclasses.replace(inputs, model=resolve(with_values(model, values))))
    return value, problems


@lazy_jit
def _slopes(
    inputs: AnalysisInputs, model: AbstractModel, known: tuple[NamedArray, ...]
) -> tuple[list[Array], tuple[Array, Problems]]:
    def r0(values: list[Array]) -> tuple[Array, tuple[Array, Problems]]:
        answer = _r0(inputs, model, dict(zip(known, values, strict=True)))
        return answer[0], answer

    return jax.grad(r0, has_aux=True)([array.value(model) for array in known])


@lazy_jit
def _critical(
    inputs: AnalysisInputs, model: AbstractModel, array: NamedArray, entry: int | None
) -> tuple[Array, Array, Array]:
    """The critical value, whether there is one, and every R0 that was tried."""
    present = array.value(model)
    chosen = np.ones(present.shape, bool) if entry is None else np.arange(present.size) == entry
    chosen = chosen.reshape(present.shape)
    direction = jnp.where(jnp.any(chosen & (present != 0)), present, 1)

    def r0(log: Array) -> Array:
        return _r0(inputs, model, {array: jnp.where(chosen, jnp.exp(log) * direction, present)})[0]

    logs = jnp.asarray(_TRIALS.copy(), present.dtype)
    fixed = with_closure_held(r0, logs[0])
    tried = jax.lax.map(fixed, logs)
    # A root lies where R0 passes 1, or between the last admissible trial and the parameter's bound.
    known = ~jnp.isnan(tried)
    above = tried > 1
    crossing = known[1:] & known[:-1] & (above[1:] != above[:-1])
    distance = np.abs(_TRIALS[1:] + _TRIALS[:-1])
    nearest_crossing = jnp.argmin(jnp.where(crossing, distance, np.inf))
    last_admissible = jnp.argmax(known[:-1] & ~known[1:])
    first_admissible = jnp.argmax(~known[:-1] & known[1:]) + 1

    def refine(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        def same(log: Array) -> Array:
            value = fixed(log)
            return jnp.where(above[ends[0]], value > 1, value <= 1)

        log = bisect(same, logs[ends[0]], logs[ends[1]])
        return log, fixed(log)

    inside = jnp.array([nearest_crossing, last_admissible, first_admissible])
    roots, reached = jax.lax.map(refine, (inside, inside + np.array([1, 1, -1])))
    good = jnp.abs(reached - 1) < jnp.finfo(logs.dtype).eps ** _ROOT_DIGITS
    found = jnp.any(good)
    log = implicit_root(lambda log: r0(log) - 1, jnp.where(found, roots[jnp.argmax(good)], 0))
    value = jnp.exp(log) * direction * jnp.where(found, 1, np.nan)
    return value if entry is None else value.ravel()[entry], found, jnp.append(tried, reached)
