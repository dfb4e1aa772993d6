"""From a jaxpr to a `Block`: calls are inlined, constants worked out, and what no result needs is dropped."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from . import control, elementwise, indexing, layout, linear_algebra, reductions
from .block import Block, Step, flushed
from .rules import Rule, Unsupported, given, require, wanted

Made = TypeVar("Made")

RULES: dict[str, Rule] = {
    **elementwise.RULES,
    **indexing.RULES,
    **layout.RULES,
    **linear_algebra.RULES,
    **reductions.RULES,
    "platform_index": lambda eqn, platforms: lambda: np.int32(_index_of_cpu(platforms)),
}
# Primitives whose value is that of the program in one of their parameters, and those that change nothing.
_CALLS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
_IDENTITIES = frozenset({"copy", "device_put", "name", "optimization_barrier", "stop_gradient"})
_HINTS = frozenset(
    {"accuracy", "indices_are_sorted", "out_sharding", "precision", "sharding", "unique_indices"}
)
_DTYPES = frozenset(map(np.dtype, ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]))
_MOST_FOLDED = 10_000  # elements of a constant that is worked out beforehand, and kept

# The work of a call, and of each element, where they differ from those of a sum of two arrays.
_PLAIN_WORK = (1.0, 0.001)
_WORK = {
    **dict.fromkeys(["broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose"], (1.0, 0.0)),
    **dict.fromkeys(["cos", "erf", "erfc", "expm1", "log1p", "pow", "sin", "sinh", "tanh"], (1.0, 0.015)),
    **dict.fromkeys(["digamma", "erf_inv", "lgamma", "sort"], (5.0, 0.04)),
    **dict.fromkeys(["exp", "log", "select_n"], (1.5, 0.004)),
    **dict.fromkeys(reductions.RULES.keys() - {"sort"}, (3.0, 0.003)),
    **dict.fromkeys(linear_algebra.RULES, (5.0, 0.003)),
    **dict.fromkeys(indexing.RULES, (20.0, 0.01)),
    "dynamic_slice": (3.0, 0.0),
    "dynamic_update_slice": (4.0, 0.001),
    "reduce": (200.0, 0.003),
}


class _Node(NamedTuple):
    """An equation whose values are numbered. Value 0 is the budget, and the arguments follow."""

    eqn: JaxprEqn
    reads: tuple[int, ...]
    writes: range


class _Graph:
    def __init__(self, arguments: int) -> None:
        self.count = arguments + 1
        self.constants: dict[int, Any] = {}
        self.nodes: list[_Node] = []

    def new(self, count: int) -> range:
        self.count += count
        return range(self.count - count, self.count)

    def constant(self, value: object, aval: Any) -> int:
        (number,) = self.new(1)
        # Any operation that reads a value of another type is refused, and so is such a result.
        self.constants[number] = np.asarray(value).astype(aval.dtype)[()] if is_plain(aval) else None
        return number

    def inline(self, program: Any, arguments: Sequence[int]) -> list[int]:
        """Add a jaxpr, closed or not, and return the numbers of its results."""
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        require(len(jaxpr.invars) == len(arguments) and len(jaxpr.constvars) == len(constants))
        numbers = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, constants, strict=True):
            numbers[var] = self.constant(value, var.aval)

        def read(atoms: Sequence[Any]) -> list[int]:
            return [self.constant(a.val, a.aval) if isinstance(a, Literal) else numbers[a] for a in atoms]

        for eqn in jaxpr.eqns:
            numbers.update(zip(eqn.outvars, self.add(eqn, read(eqn.invars)), strict=True))
        return read(jaxpr.outvars)

    def add(self, eqn: JaxprEqn, reads: list[int]) -> Sequence[int]:
        name, params = eqn.primitive.name, eqn.params
        if name in _CALLS:
            return self.inline(params[_CALLS[name]], reads)
        if name in _IDENTITIES or (name == "convert_element_type" and given(eqn) == wanted(eqn)):
            return reads
        if name == "custom_linear_solve":
            counts = params["const_lengths"]
            first = counts.matvec + counts.vecmat
            arguments = reads[first : first + counts.solve] + reads[sum(counts) :]
            return self.inline(params["jaxprs"].solve, arguments)
        if name == "cond" and self.constants.get(reads[0]) in range(len(params["branches"])):
            return self.inline(params["branches"][self.constants[reads[0]]], reads[1:])
        writes = self.new(len(eqn.outvars))
        if not (all(map(self.constants.__contains__, reads)) and self.fold(eqn, reads, writes)):
            self.nodes.append(_Node(eqn, tuple(reads), writes))
        return writes

    def fold(self, eqn: JaxprEqn, reads: list[int], writes: range) -> bool:
        """Work out an equation of constants now, if that is little work."""
        try:
            if eqn.primitive.name not in RULES or _elements(eqn) > _MOST_FOLDED:
                return False
            operation = _made(RULES[eqn.primitive.name], eqn)
        except Unsupported:
            return False
        arguments = [self.constants[number] for number in reads]
        try:
            result = operation(*arguments)
        except FloatingPointError:
            result = flushed(operation, arguments)
        self.constants.update(
            zip(writes, result if eqn.primitive.multiple_results else [result], strict=True)
        )
        return True


def is_plain(aval: object) -> bool:
    """Whether the rules take arrays of this type: not complex numbers, short floats or random keys."""
    return getattr(aval, "dtype", None) in _DTYPES


def translate(program: ClosedJaxpr, used: Sequence[bool] | None = None) -> Block:
    """The block that gives those results of `program` that are `used`. Call it within `arithmetic`."""
    arguments = len(program.in_avals)
    graph = _Graph(arguments)
    results = graph.inline(program, range(1, arguments + 1))
    kept = [place for place in range(len(results)) if used is None or used[place]]
    require(all(is_plain(program.out_avals[place]) for place in kept))

    # Going backwards, a value gets a register where it is last read, and gives it up where it is written.
    # So a large array lives no longer than it must.
    rest: list[object] = []
    registers, spare = {number: number for number in range(arguments + 1)}, []

    def register(number: int) -> int:
        if number not in registers:
            if spare and number not in graph.constants:
                registers[number] = spare.pop()
            else:
                rest.append(graph.constants.get(number))
                registers[number] = arguments + len(rest)
        return registers[number]

    outputs = [register(results[place]) for place in kept]
    steps, work, inner_work, size, largest = [], 1.0, 0.0, 0, 0
    for eqn, reads, writes in reversed(graph.nodes):
        needed = [number in registers for number in writes]
        if not any(needed):
            continue
        name, elements = eqn.primitive.name, _elements(eqn)
        if name in control.RULES:
            operation, blocks, least = _made(control.RULES[name], eqn, translate, needed)
            reads, inner_work = (0, *reads), inner_work + least
            size += sum(block.size for block in blocks)
            largest = max(largest, *(block.largest for block in blocks))
        elif name in RULES:
            operation = _made(RULES[name], eqn)
        else:
            raise Unsupported(name)
        targets = tuple(map(register, writes))
        spare += targets
        written = targets if eqn.primitive.multiple_results else targets[0]
        steps.append(Step(operation, tuple(map(register, reads)), written))
        work, size, largest = work + _work(eqn, elements), size + 1, max(largest, elements)
    return Block(steps[::-1], rest, outputs, work, work + inner_work, size, largest)


def _elements(eqn: JaxprEqn) -> int:
    """The size of the largest array that an equation goes through. Refuses types that are not plain."""
    avals: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    require(all(map(is_plain, avals)))
    if eqn.primitive.name == "gather":
        del avals[0]
    return max(math.prod(aval.shape) for aval in avals)


def _work(eqn: JaxprEqn, elements: int) -> float:
    per_call, per_element = _WORK.get(eqn.primitive.name, _PLAIN_WORK)
    more = linear_algebra.work(eqn) if eqn.primitive.name in linear_algebra.RULES else 0
    return per_call + per_element * elements + more


def _made(rule: Callable[..., Made], eqn: JaxprEqn, *more: object) -> Made:
    try:
        return rule(eqn, *more, **{name: value for name, value in eqn.params.items() if name not in _HINTS})
    except TypeError as error:  # the rule was written for other parameters
        raise Unsupported(eqn.primitive.name) from error


def _index_of_cpu(platforms: Sequence[Sequence[str] | None]) -> int:
    named = [place for place, names in enumerate(platforms) if names and "cpu" in names]
    return named[0] if named else platforms.index(None)
