"""A list of NumPy operations on registers, and the count of the work that running it takes.

Work is counted, never timed, so the same calls take the same path on every machine. Its unit is one
operation on a small array, which takes about a microsecond.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .rules import Operation


class OverBudget(Exception):
    """Compiling would have been quicker."""


class Budget:
    """The work that one call may still do."""

    def __init__(self, left: float) -> None:
        self.left = left


class Step(NamedTuple):
    operation: Operation
    reads: tuple[int, ...]
    writes: int | tuple[int, ...]


class Block(NamedTuple):
    """The registers start as the budget, the arguments and `rest`, which holds the constants."""

    steps: list[Step]
    rest: list[object]
    results: list[int]
    work: float  # of one run, without the blocks inside it
    least_work: float  # with them, where each loop of unknown length stops at once
    size: int  # the operations that XLA would have to compile
    largest: int  # the most elements in an array

    def __call__(self, budget: Budget, *arguments: np.ndarray) -> list[np.ndarray]:
        budget.left -= self.work
        if budget.left < 0:
            raise OverBudget
        held: list[Any] = [budget, *arguments, *self.rest]
        for operation, reads, writes in self.steps:
            try:
                if len(reads) == 2:
                    result = operation(held[reads[0]], held[reads[1]])
                elif len(reads) == 1:
                    result = operation(held[reads[0]])
                else:
                    result = operation(*[held[place] for place in reads])
            except FloatingPointError:
                result = flushed(operation, [held[place] for place in reads])
            if isinstance(writes, int):
                held[writes] = result
            else:
                for place, each in zip(writes, result, strict=True):
                    held[place] = each
        return [held[place] for place in self.results]


def arithmetic() -> np.errstate:
    """Around all operations: no warnings, and an underflow raises so that its result can be `flushed`."""
    return np.errstate(all="ignore", under="raise")


def flushed(operation: Operation, arguments: Sequence[object]) -> Any:
    """The result with 0 for subnormal numbers, as XLA has it. Guards against dividing by 0 rely on that."""

    def flush(x: np.ndarray) -> np.ndarray:
        return np.where(abs(x) < np.finfo(x.dtype).tiny, x * 0, x) if x.dtype.kind == "f" else x

    with np.errstate(under="ignore"):
        result = operation(*arguments)
        return [flush(each) for each in result] if isinstance(result, list) else flush(result)
