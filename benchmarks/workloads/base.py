"""What every workload has."""

import abc
from typing import Any

import numpy as np

import jaxepi as je

TARGET = 1e-4  # the error that every contender must keep to


class Workload(abc.ABC):
    """A map from parameters to the events of two flows, of shape (interval, flow, group).

    In the equations `xp` is NumPy, `jax.numpy` or CasADi.

    Attributes:
        times: evenly spaced, from 0.
        initial: the state, of shape (unknown, group). Its last two rows add up the events of `flows`.
    """

    name: str
    flows: tuple[str, str]
    times: np.ndarray
    theta: np.ndarray
    initial: np.ndarray

    @abc.abstractmethod
    def problem(self, theta: Any) -> tuple[je.AbstractModel, je.Initial]: ...

    @abc.abstractmethod
    def coefficients(self, theta: Any, xp: Any) -> Any:
        """A vector of all that the equations need of the parameters; it is worked out once in a solve."""

    @abc.abstractmethod
    def slope(self, time: Any, state: Any, coefficients: Any, xp: Any) -> Any:
        """The derivative of the state."""

    @abc.abstractmethod
    def loss(self, first: Any, second: Any) -> Any:
        """From the events of each flow, the terms of the sum that the gradient is of."""

    @abc.abstractmethod
    def error(self, events: Any) -> float:
        """That of a solve at `theta`, as a share of the peak. It is NaN if the solve failed."""


def is_symbolic(xp: Any) -> bool:
    return xp.__name__ == "casadi"
