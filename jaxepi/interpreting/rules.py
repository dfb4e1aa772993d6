"""What a rule is: it takes an equation and its parameters, and gives a function of NumPy arrays.

That function never writes to its arguments, and returns exactly the shape and type that the equation has.
A rule names every parameter that it understands, so one that a later JAX adds leads to compiling.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

Operation = Callable[..., Any]
Rule = Callable[..., Operation]
Shape = tuple[int, ...]


class Unsupported(Exception):
    """The program holds something that only XLA can run."""


class Type(NamedTuple):
    shape: Shape
    dtype: np.dtype


def given(eqn: JaxprEqn, place: int = 0) -> Type:
    """The type of one of an equation's arguments."""
    aval: Any = eqn.invars[place].aval
    return Type(aval.shape, aval.dtype)


def wanted(eqn: JaxprEqn) -> Type:
    """The type of an equation's first result."""
    aval: Any = eqn.outvars[0].aval
    return Type(aval.shape, aval.dtype)


def require(condition: object) -> None:
    """For the cases of a primitive that its rule leaves to XLA."""
    if not condition:
        raise Unsupported
