"""The rules of primitives that act on each element alone, with XLA's results where NumPy's differ."""

import functools
import operator
from collections.abc import Callable

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import RoundingMethod

from .rules import Operation, Rule, given, require, wanted

# On single numbers, operators are much quicker than NumPy's functions.
_ALIKE: dict[str, Operation] = {
    "abs": operator.abs,
    "acos": np.arccos,
    "acosh": np.arccosh,
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "atanh": np.arctanh,
    "cbrt": np.cbrt,
    "ceil": np.ceil,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "cos": np.cos,
    "cosh": np.cosh,
    "eq": operator.eq,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": np.isfinite,
    "le": operator.le,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt": operator.lt,
    "max": np.maximum,
    "min": np.minimum,
    "ne": operator.ne,
    "neg": operator.neg,
    "nextafter": np.nextafter,
    "not": operator.invert,
    "or": operator.or_,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "sign": lambda x: np.where(x == 0, x, np.sign(x)),
    "sin": np.sin,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "square": lambda x: x * x,
    "sub": operator.sub,
    "tan": np.tan,
    "tanh": np.tanh,
    "xor": operator.xor,
}


def _alike(operation: Operation) -> Rule:
    return lambda eqn: operation


def _special(name: str, mend: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None) -> Rule:
    def rule(eqn: JaxprEqn) -> Operation:
        import scipy.special

        function = getattr(scipy.special, name)
        return function if mend is None else lambda x: mend(x, function(x))

    return rule


def _exp(eqn: JaxprEqn) -> Operation:
    """In float32 NumPy does not report every underflow, but it does that of a conversion."""
    dtype = wanted(eqn).dtype
    return np.exp if dtype == np.float64 else lambda x: np.exp(x, dtype=np.float64).astype(dtype)


def _multiply(eqn: JaxprEqn, out_dtype: np.dtype | None = None) -> Operation:
    require(given(eqn).dtype == given(eqn, 1).dtype == wanted(eqn).dtype)
    return operator.mul


def _divide(eqn: JaxprEqn) -> Operation:
    dtype = wanted(eqn).dtype
    if dtype.kind == "f":
        return operator.truediv
    return lambda x, y: np.where(y == 0, ~dtype.type(0), (x - np.fmod(x, y)) // y)


def _remainder(eqn: JaxprEqn) -> Operation:
    if wanted(eqn).dtype.kind == "f":
        return np.fmod
    return lambda x, y: np.where(y == 0, x, np.fmod(x, y))


def _power(eqn: JaxprEqn) -> Operation:
    """`np.power` may take a square root for a power of a half, which differs at minus infinity."""
    dtype = wanted(eqn).dtype
    return np.float_power if dtype == np.float64 else lambda x, y: np.float_power(x, y).astype(dtype)


def _integer_power(eqn: JaxprEqn, y: int) -> Operation:
    require(y >= 0 or wanted(eqn).dtype.kind == "f")

    def power(x: np.ndarray, n: int) -> np.ndarray:
        if n <= 1:
            return x if n else np.ones_like(x)
        even = power(x * x, n // 2)
        return even * x if n % 2 else even

    return lambda x: power(x, y) if y >= 0 else 1 / power(x, -y)


def _polynomial(eqn: JaxprEqn, unroll: int | None = None) -> Operation:
    require(len(eqn.invars) > 2)
    return lambda x, *terms: functools.reduce(lambda rest, term: rest * x + term, reversed(terms))


def _round(eqn: JaxprEqn, rounding_method: RoundingMethod) -> Operation:
    if rounding_method == RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return lambda x: np.where(abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


def _convert(eqn: JaxprEqn, new_dtype: np.dtype, weak_type: bool) -> Operation:
    dtype = wanted(eqn).dtype
    if given(eqn).dtype.kind != "f" or dtype.kind not in "iu":
        return lambda x: x.astype(dtype)
    low, high = dtype.type(np.iinfo(dtype).min), dtype.type(np.iinfo(dtype).max)

    def saturated(x: np.ndarray) -> np.ndarray:
        below, above = x <= float(low), x >= float(high)
        inside = np.where(below | above | (x != x), 0, x).astype(dtype)
        return np.where(below, low, np.where(above, high, inside))

    return saturated


def _bitcast(eqn: JaxprEqn, new_dtype: np.dtype) -> Operation:
    dtype = wanted(eqn).dtype
    require(dtype.itemsize == given(eqn).dtype.itemsize)
    return lambda x: x.view(dtype)


def _shift(shift: Operation, kind: str) -> Rule:
    def rule(eqn: JaxprEqn) -> Operation:
        dtype = wanted(eqn).dtype
        taken = np.dtype(f"{kind}{dtype.itemsize}")
        return lambda x, by: shift(x.view(taken), by.view(taken)).view(dtype)

    return rule


def _select(eqn: JaxprEqn) -> Operation:
    if given(eqn).dtype == bool and len(eqn.invars) == 3:
        return lambda which, no, yes: np.where(which, yes, no) if which.ndim else yes if which else no

    def select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
        chosen = cases[0]
        for place, case in enumerate(cases[1:], 1):
            chosen = np.where(which >= place, case, chosen)
        return chosen

    return select


def _in_total_order(compare: Operation) -> Rule:
    def rule(eqn: JaxprEqn) -> Operation:
        dtype = given(eqn).dtype
        if dtype.kind != "f":
            return compare
        whole = np.dtype(f"i{dtype.itemsize}")
        sign, rest = 8 * dtype.itemsize - 1, np.iinfo(whole).max

        def rank(x: np.ndarray) -> np.ndarray:
            bits = x.view(whole)
            return bits ^ ((bits >> sign) & rest)

        return lambda x, y: compare(rank(x), rank(y))

    return rule


RULES: dict[str, Rule] = {
    **{name: _alike(operation) for name, operation in _ALIKE.items()},
    "bitcast_convert_type": _bitcast,
    "convert_element_type": _convert,
    "digamma": _special("digamma", lambda x, value: np.where(x == 0, np.nan, value)),
    "div": _divide,
    "eq_to": _in_total_order(operator.eq),
    "erf": _special("erf"),
    "erf_inv": _special("erfinv"),
    "erfc": _special("erfc"),
    "exp": _exp,
    "integer_pow": _integer_power,
    "le_to": _in_total_order(operator.le),
    "lgamma": _special("gammaln", lambda x, value: np.where(x == -np.inf, np.inf, value)),
    "lt_to": _in_total_order(operator.lt),
    "mul": _multiply,
    "polynomial": _polynomial,
    "pow": _power,
    "rem": _remainder,
    "round": _round,
    "select_n": _select,
    "shift_left": _shift(np.left_shift, "u"),
    "shift_right_arithmetic": _shift(np.right_shift, "i"),
    "shift_right_logical": _shift(np.right_shift, "u"),
}
