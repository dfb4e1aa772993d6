"""A traced program, which is run in NumPy for as long as that costs less than compiling it would."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from .block import Block, Budget, OverBudget, arithmetic
from .rules import Unsupported
from .translation import is_plain, translate

# What compiling costs, in the units of work of `block.py`.
_WORK_OF_COMPILING = 30_000
_WORK_PER_OPERATION = 1200
_LARGE = 100_000  # elements, from which an array is better left on an accelerator


class Program:
    """`patient` is for one that is not to be compiled merely because it is called often."""

    def __init__(self, jaxpr: ClosedJaxpr, patient: bool = False) -> None:
        avals: list[Any] = list(jaxpr.in_avals)
        self._dtypes = [aval.dtype if is_plain(aval) else None for aval in avals]
        self._patient = patient
        self._block = _translated(jaxpr)
        self._left = _WORK_OF_COMPILING + _WORK_PER_OPERATION * (self._block.size if self._block else 0)

    def __call__(self, arrays: Sequence[jax.typing.ArrayLike]) -> list[np.ndarray] | None:
        """The results, which share no memory with anything; or `None` if it is time to compile."""
        block, budget = self._block, Budget(self._left)
        if block is None or block.least_work > budget.left or len(arrays) != len(self._dtypes):
            self._block = None
            return None
        with np.errstate(all="ignore"):
            pairs = zip(arrays, self._dtypes, strict=True)
            arguments: list[Any] = [None if to is None else np.asarray(x, to)[()] for x, to in pairs]
        try:
            with arithmetic():
                results = block(budget, *arguments)
        except OverBudget:
            self._block = None
            return None
        if not self._patient:
            self._left = budget.left
        return [np.array(each, order="C") for each in results]


def _translated(jaxpr: ClosedJaxpr) -> Block | None:
    if jaxpr.effects:
        return None
    try:
        with arithmetic():
            block = translate(jaxpr)
    except Unsupported:
        return None
    return block if jax.default_backend() == "cpu" or block.largest < _LARGE else None
