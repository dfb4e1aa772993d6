"""The rules of primitives that hold programs of their own: loops, branches and general reductions.

Each is told which of its results are used, and its operation takes the budget first.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from . import elementwise
from .block import Block, Budget
from .rules import Operation, Shape, given, require, wanted

Translate = Callable[[ClosedJaxpr, Sequence[bool] | None], Block]


class Control(NamedTuple):
    operation: Operation  # returns `None` for a result that is not used
    blocks: list[Block]
    least_work: float


def _scan(
    eqn: JaxprEqn,
    translate: Translate,
    used: Sequence[bool],
    jaxpr: ClosedJaxpr,
    length: int,
    reverse: bool,
    unroll: int,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: Any = None,
    ft_out: object = None,
) -> Control:
    if ft_in is not None:  # how later versions of JAX count them
        num_consts, num_carry, _ = (len(list(part)) for part in ft_in.unpack())
    require(len(eqn.invars) == len(jaxpr.in_avals) and len(used) == len(jaxpr.out_avals))
    body = translate(jaxpr, [True] * num_carry + list(used[num_carry:]))
    avals: list[Any] = [var.aval for var in eqn.outvars]
    stacked = [place for place in range(num_carry, len(used)) if used[place]]

    def scan(budget: Budget, *arguments: np.ndarray) -> list[np.ndarray | None]:
        constants, rows = arguments[:num_consts], arguments[num_consts + num_carry :]
        carry = arguments[num_consts : num_consts + num_carry]
        stacks = {place: np.empty(avals[place].shape, avals[place].dtype) for place in stacked}
        for turn in reversed(range(length)) if reverse else range(length):
            results = body(budget, *constants, *carry, *[each[turn] for each in rows])
            carry = results[:num_carry]
            for stack, row in zip(stacks.values(), results[num_carry:], strict=True):
                stack[turn] = row
        return [*carry, *map(stacks.get, range(num_carry, len(used)))]

    return Control(scan, [body], length * body.least_work)


def _while(
    eqn: JaxprEqn,
    translate: Translate,
    used: Sequence[bool],
    cond_jaxpr: ClosedJaxpr,
    body_jaxpr: ClosedJaxpr,
    cond_nconsts: int,
    body_nconsts: int,
) -> Control:
    test, body = translate(cond_jaxpr, None), translate(body_jaxpr, None)

    def loop(budget: Budget, *arguments: np.ndarray) -> list[np.ndarray]:
        for_test, for_body = arguments[:cond_nconsts], arguments[cond_nconsts : cond_nconsts + body_nconsts]
        carry = list(arguments[cond_nconsts + body_nconsts :])
        while (going := test(budget, *for_test, *carry)[0]).any():
            new = body(budget, *for_body, *carry)
            if going.ndim:  # under `vmap`, those that have finished keep their values
                new = [np.where(going.T, a.T, b.T).T for a, b in zip(new, carry, strict=True)]
            carry = new
        return carry

    return Control(loop, [test, body], test.least_work)


def _cond(
    eqn: JaxprEqn,
    translate: Translate,
    used: Sequence[bool],
    branches: Sequence[ClosedJaxpr],
    branches_platforms: object = None,
) -> Control:
    blocks = [translate(branch, used) for branch in branches]

    def branch(budget: Budget, index: np.ndarray, *arguments: np.ndarray) -> list[np.ndarray | None]:
        results = iter(blocks[int(index) if 0 <= index < len(blocks) else -1](budget, *arguments))
        return [next(results) if each else None for each in used]

    return Control(branch, blocks, min(block.least_work for block in blocks))


def _reduce(
    eqn: JaxprEqn,
    translate: Translate,
    used: Sequence[bool],
    jaxpr: ClosedJaxpr,
    dimensions: Shape,
    computation: object,
) -> Control:
    """The program for a pair of numbers combines the two halves of the arrays, again and again."""
    require(all(inner.primitive.name in elementwise.RULES for inner in jaxpr.eqns))
    combine, shape = translate(jaxpr, None), wanted(eqn).shape
    count = math.prod(given(eqn).shape[axis] for axis in dimensions)

    def reduce(budget: Budget, *arguments: np.ndarray) -> list[np.ndarray]:
        def combined(first: list[np.ndarray], second: list[np.ndarray]) -> list[np.ndarray]:
            return [np.broadcast_to(x, first[0].shape) for x in combine(budget, *first, *second)]

        arrays, starts = arguments[: len(used)], arguments[len(used) :]
        rows = [np.moveaxis(x, dimensions, range(len(dimensions))).reshape(count, *shape) for x in arrays]
        results = [np.broadcast_to(start, shape) for start in starts]
        while len(rows[0]):
            if len(rows[0]) % 2:
                results, rows = combined(results, [x[0] for x in rows]), [x[1:] for x in rows]
            rows = combined([x[::2] for x in rows], [x[1::2] for x in rows])
        return results

    return Control(reduce, [combine], combine.least_work)


RULES: dict[str, Callable[..., Control]] = {"cond": _cond, "reduce": _reduce, "scan": _scan, "while": _while}
