"""What every term of the likelihood provides."""

import abc
from collections.abc import Callable
from typing import Generic, TypeVar

import equinox as eqx
from jaxtyping import Array, Bool, Float

from ..arrays import Numbers
from ..models.base import AbstractModel
from ..solver.solve import Solution

Predicted = TypeVar("Predicted")  # a pytree of arrays

Outcome = tuple[Bool[Array, ""], Solution | None]  # whether a prediction succeeded, and its solve if any


class AbstractTerm(eqx.Module, Generic[Predicted]):
    """One piece of evidence as a term of the log-likelihood.

    The parameters act on it only through its predictions. So its gradient and its Fisher matrix both
    follow from the Jacobian of `predict`.
    """

    model: eqx.AbstractVar[AbstractModel]  # a template, on the clock and with the evidence's overrides

    @abc.abstractmethod
    def predict(self, values: Numbers, /) -> tuple[Predicted, Outcome]:
        """For the free entries in natural units."""

    @abc.abstractmethod
    def log_likelihood(self, predicted: Predicted, /) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def information(self, predicted: Predicted, /) -> Callable[[Predicted], Predicted]:
        """The product of the Fisher matrix of the predictions with a change in them."""

    @abc.abstractmethod
    def padded(self) -> "AbstractTerm[Predicted]":
        """The same term in shapes that other data share; see `padding.py`. It has no reverse derivative.

        It may be a batch of terms, whose arrays have a further first axis.
        """

    @abc.abstractmethod
    def trimmed(self, predicted: Predicted, /) -> Predicted:
        """This term's predictions, from those of `padded()`. Both have a further first axis."""

    def trimmed_solution(self, solution: Solution | None, /) -> Solution | None:
        """Likewise."""
        return solution
