"""`Free` and `Derived`: stand-ins for the numbers that a fit or an ensemble may vary."""

import abc
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias, Union

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from .arrays import Numbers, as_float, is_traced
from .display import AbstractWritten
from .errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Older NumPy has `bool` in `ArrayLike`, which would let a study say `true` for a number.
Entries: TypeAlias = Union[float, Numbers, Sequence["Entries"], "pd.Series", "pd.DataFrame"]


class AbstractOperand(AbstractWritten):
    """Something that is no number, but has products and sums of its own kind with numbers and parameters."""

    # These make NumPy and pandas leave `array * operand` to us.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @abc.abstractmethod
    def __mul__(self, other: Any) -> Any: ...

    @abc.abstractmethod
    def __add__(self, other: Any) -> Any: ...

    def __rmul__(self, other: Any) -> Any:
        return self.__mul__(other)

    def __radd__(self, other: Any) -> Any:
        return self if type(other) is int and not other else self.__add__(other)  # `sum` starts from 0

    def __sub__(self, other: Any) -> NoReturn:
        raise InputError(
            "profiles and Contacts have sums and products but no differences, which could be negative; "
            "subtract inside, as in Piecewise(breaks, 1 - values)"
        )

    __rsub__ = __sub__

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, AbstractOperand):
            return NotImplemented
        return self.__mul__(1 / as_value(other, "a divisor"))


def _operation(
    function: Callable, *, reflected: bool = False
) -> Callable[["AbstractParameter", object], Any]:
    def method(self: "AbstractParameter", other: object) -> Any:
        if isinstance(other, AbstractOperand):
            return NotImplemented
        return Derived(function, other, self) if reflected else Derived(function, self, other)

    return method


class AbstractParameter(AbstractWritten):
    """Something that stands for an array. Arithmetic on it gives a `Derived`."""

    __array_ufunc__ = None  # makes NumPy leave `array * parameter` to us

    @abc.abstractmethod
    def current_value(self) -> Array: ...

    __add__ = _operation(operator.add)
    __radd__ = _operation(operator.add, reflected=True)
    __sub__ = _operation(operator.sub)
    __rsub__ = _operation(operator.sub, reflected=True)
    __mul__ = _operation(operator.mul)
    __rmul__ = _operation(operator.mul, reflected=True)
    __truediv__ = _operation(operator.truediv)
    __rtruediv__ = _operation(operator.truediv, reflected=True)
    __pow__ = _operation(operator.pow)
    __rpow__ = _operation(operator.pow, reflected=True)

    def __neg__(self) -> "Derived":
        return Derived(operator.neg, self)


class Free(AbstractParameter):
    """A number or an array to estimate. It can stand wherever a number can; outside a fit it is its value.

    Args:
        value: where the fit starts, in the shape and unit of what it stands for.
        lower, upper: bounds, one for all entries or one each. `value` may lie on one.
        prior: a NumPyro distribution, for all entries alike or with the shape of `value`.
        name: `Free`s of one name are one parameter. By default it is named by its place.
        fixed: true for each entry that is held at its value.
    """

    value: Array
    lower: Array
    upper: Array
    prior: PyTree  # a NumPyro distribution, or `None`
    name: str | None = eqx.field(static=True)
    fixed: tuple[bool, ...] = eqx.field(static=True)  # one for each entry of the flattened value

    def __init__(
        self,
        value: Entries,
        lower: Entries = 0.0,
        upper: Entries = np.inf,
        prior: object = None,
        name: str | None = None,
        *,
        fixed: ArrayLike = False,
    ) -> None:
        title = f'Free "{name}"' if name else "Free"
        self.value = as_float(value, f"the value of {title}")
        self.lower = as_float(lower, f"the lower bound of {title}")
        self.upper = as_float(upper, f"the upper bound of {title}")
        self.prior = prior
        self.name = name
        shape = self.value.shape
        for argument, given in (("lower", self.lower), ("upper", self.upper), ("fixed", fixed)):
            try:
                np.broadcast_to(np.empty(np.shape(given)), shape)
            except ValueError:
                raise InputError(
                    f"{title}: {argument} has shape {np.shape(given)}, but the value has shape {shape}"
                ) from None
        held = np.broadcast_to(np.asarray(fixed, bool), shape)
        self.fixed = tuple(held.ravel().tolist())
        if prior is not None and not hasattr(prior, "log_prob"):
            raise InputError(f"{title}: prior must be a NumPyro distribution, got {prior!r}")
        if not is_traced((self.value, self.lower, self.upper)):
            _check_inside(title, np.asarray(self.value), np.asarray(self.lower), np.asarray(self.upper), held)

    def current_value(self) -> Array:
        return self.value


def _check_inside(
    title: str, value: np.ndarray, lower: np.ndarray, upper: np.ndarray, held: np.ndarray
) -> None:
    value, lower, upper = np.broadcast_arrays(value, lower, upper)
    outside = ~(held | ((lower <= value) & (value <= upper) & (lower < upper) & np.isfinite(value)))
    if outside.any():
        index = np.argwhere(outside)[0].tolist()
        at = tuple(index)
        where = f" at {index}" if index else ""
        raise InputError(
            f"{title}: the value {value[at]:g}{where} must lie between lower={lower[at]:g} and "
            f"upper={upper[at]:g}; start inside the bounds, move a bound, or hold the entry with fixed="
        )


class Derived(AbstractParameter):
    """The value `fn(*parameters)`, in any shape. The parameters are numbers, arrays, `Free` or `Derived`."""

    fn: Callable[..., Any] = eqx.field(static=True)
    parameters: tuple[PyTree, ...]

    def __init__(self, fn: Callable[..., Any], *parameters: object) -> None:
        if not callable(fn):
            raise InputError(f"Derived takes a function first, got {fn!r}")
        self.fn = fn
        self.parameters = as_arguments(parameters, "a parameter of Derived")

    def current_value(self) -> Array:
        return as_float(self.fn(*resolve(self.parameters)), "the result of Derived")


class Stacked(AbstractParameter):
    """A list in which some entries are parameters."""

    entries: tuple[PyTree, ...]

    def current_value(self) -> Array:
        entries = resolve(self.entries)
        if len({entry.shape for entry in entries}) > 1:
            raise InputError(f"the entries of a list differ in shape: {[entry.shape for entry in entries]}")
        return as_float(list(entries), "a list of parameters")


def is_parameter(node: object) -> bool:
    return isinstance(node, AbstractParameter)


def has_parameters(tree: PyTree) -> bool:
    return any(map(is_parameter, jax.tree.leaves(tree, is_leaf=is_parameter)))


def as_value(value: object, name: str) -> PyTree:
    """An array, or a parameter that stands for one."""
    if is_parameter(value):
        return value
    if isinstance(value, list | tuple) and has_parameters(value):
        return Stacked(tuple(as_value(entry, name) for entry in value))
    return as_float(value, name)


def as_arguments(values: tuple[object, ...], name: str) -> tuple[PyTree, ...]:
    """The arguments of a user's function: numbers become arrays, modules and mappings stay."""
    return tuple(v if isinstance(v, eqx.Module | dict) else as_value(v, name) for v in values)


def resolve(tree: PyTree) -> PyTree:
    """`tree` with every `Free` and `Derived` replaced by its value."""
    if not has_parameters(tree):
        return tree
    return jax.tree.map(lambda n: n.current_value() if is_parameter(n) else n, tree, is_leaf=is_parameter)
