"""Arrays in and checks on them, in a form that works on concrete and on traced values."""

import weakref
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, PyTree

from .errors import BadValue, InputError
from .process import note_precision

Numbers = np.ndarray | Array  # NumPy on the host, and JAX under a transformation

_FEW_SUMS = 128  # past this many, a product does too much needless work and a scatter is quicker
_SUM_SLACK = 1e-5  # by which shares may miss 1, as they do in float32


def is_traced(tree: PyTree) -> bool:
    """Whether any value in `tree` belongs to a JAX transformation."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def numbers_for(*trees: PyTree) -> ModuleType:
    """`jax.numpy` under a transformation, and otherwise NumPy, which need not compile."""
    return jnp if is_traced(trees) else np


def is_zero(value: object) -> bool:
    """Whether `value` is an array that is known to be 0 throughout."""
    return (
        isinstance(value, jax.Array | np.ndarray) and not is_traced(value) and not np.any(np.asarray(value))
    )


def float_type() -> np.dtype:
    """The precision that JAX is set to."""
    now = np.dtype(jax.dtypes.canonicalize_dtype(float))
    note_precision(now)
    return now


# By an array's id: its name, and the labels that it had in pandas.
_origins: dict[int, tuple[str, list[tuple[str, ...]]]] = {}


def as_float(value: object, name: str) -> Array:
    """`value` as a JAX array of floats. Concrete input stays concrete, also inside `jax.jit`."""
    if isinstance(value, jax.Array) and value.dtype == float_type() and not value.weak_type:
        return value
    try:
        if is_traced(value):
            return jnp.asarray(value, float_type())
        if value is None or isinstance(value, str):
            raise TypeError
        with jax.ensure_compile_time_eval():
            array = jax.device_put(np.asarray(value, float_type()))
    except (TypeError, ValueError):
        raise BadValue(name, value, f"must be a number or an array of numbers, got {value!r:.200}") from None
    if axes := getattr(value, "axes", None):  # pandas
        _origins[id(array)] = name, [tuple(map(str, axis)) for axis in axes]
        weakref.finalize(array, _origins.pop, id(array))
    return array


def labels_behind(array: object) -> tuple[str, list[tuple[str, ...]]]:
    """The name of an array that `as_float` took from pandas by position, and the labels that it had."""
    return _origins.get(id(array), ("", []))


def divide(top: Numbers | float, bottom: Numbers | float) -> Array:
    """`top / bottom`, and 0 with finite derivatives where `bottom` is 0."""
    empty = bottom == 0
    return jnp.where(empty, 0, top / jnp.where(empty, 1, bottom))


def extremes(values: Array) -> tuple[Array, Array]:
    """The least and the greatest value, without derivatives; NaN counts as infinite.

    XLA makes one kernel of this, where `min` and `max` take four.
    """

    def both(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.lax.min(first[0], second[0]), jax.lax.max(first[1], second[1])

    values = jax.lax.stop_gradient(values)
    values = jax.lax.select(values == values, values, jax.lax.full_like(values, np.inf))
    ends = np.array(np.inf, values.dtype), np.array(-np.inf, values.dtype)
    return jax.lax.reduce((values, values), ends, both, range(values.ndim))


def sum_by(values: Array, index: Numbers, count: int) -> Array:
    """The sums of the rows of `values` with each `index` from 0 to `count − 1`; other rows are dropped.

    For few sums this is a product, which compiles and runs quicker than a scatter. A row that is not
    finite may then spoil them all.
    """
    if count > _FEW_SUMS:
        return jax.ops.segment_sum(values, index, count)
    chosen = jnp.asarray(np.arange(count)[:, None] == index, values.dtype)
    return jnp.tensordot(chosen, values, 1, precision="highest")


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the Gauss-Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


class Rule(NamedTuple):
    """A condition on values. `holds` uses operators alone, so it takes NumPy and JAX arrays."""

    holds: Callable[[Any], Any]
    demand: str


FINITE = Rule(lambda v: abs(v) < np.inf, "be finite")
NON_NEGATIVE = Rule(lambda v: (v >= 0) & (v < np.inf), "be finite and not negative")
POSITIVE = Rule(lambda v: (v > 0) & (v < np.inf), "be finite and positive")
PROBABILITY = Rule(lambda v: (v >= 0) & (v <= 1), "lie between 0 and 1")
INCREASING = Rule(lambda v: (v[..., 1:] > v[..., :-1]).all(-1), "increase")
SUMS_TO_ONE = Rule(lambda v: abs(v.sum(-1) - 1) < _SUM_SLACK, "sum to 1")

Check = tuple[str, PyTree, Rule]


def enforce(checks: Iterable[Check]) -> Bool[Array, ""] | bool:
    """Raise for a concrete value that breaks its rule; return whether the traced ones keep theirs."""
    ok = True
    for name, value, rule in checks:
        if isinstance(value, Tracer):
            ok = ok & jnp.all(rule.holds(value))
            continue
        value = np.asarray(value)
        good = np.asarray(rule.holds(value))
        if not good.all():
            index = tuple(int(i) for i in np.argwhere(~good)[0])
            place = f"{name}{list(index)}" if index else name
            shown = np.array2string(value[index], formatter={"all": "{:.10g}".format}, separator=", ")
            raise InputError(f"{place} must {rule.demand}, got {shown}")
    return ok


def as_ages(ages: object) -> Numbers:
    """The ages that a user asks about, checked and in one row."""
    given = as_float(ages, "ages")
    row = numbers_for(given).asarray(given).reshape(-1)
    enforce([("ages", row, NON_NEGATIVE)])
    return row
