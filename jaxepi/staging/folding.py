"""Working out the constants of a program in NumPy, as it is traced.

XLA leaves most of them to run time: a table of cosines is made again in every call, and each of its small
parts is a kernel to compile.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import eval_jaxpr
from jax.extend import core
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

from ..arrays import is_traced
from ..interpreting.program import Program
from .region import Result, opened

Atom = core.Var | core.Literal

_LARGEST = 2**18  # elements of a constant that goes into a program


def folded(fn: Callable[[], Result]) -> Result:
    """`fn()`, which may close over traced values."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    results = None if closed.effects else _with_constants_folded(closed)
    results = eval_jaxpr(closed.jaxpr, closed.consts) if results is None else results
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _with_constants_folded(closed: core.ClosedJaxpr) -> list[Array] | None:
    given = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    jaxpr, _ = pe.dce_jaxpr(opened(closed.jaxpr, list(given)), True, instantiate=True)
    concrete = {var: value for var, value in given.items() if not is_traced(value)}
    parts = _Parts(concrete)
    results = parts.add(jaxpr, list(given))
    given |= concrete
    read = [*(each for eqn in parts.late for each in eqn.invars), *results]
    worked_out = parts.known - given.keys()
    needed = list(dict.fromkeys(each for each in read if isinstance(each, core.Var) and each in worked_out))
    early = core.ClosedJaxpr(opened(jaxpr, list(concrete), parts.early, needed), ())
    values = Program(early)(list(concrete.values()))
    if values is None:
        return None
    constants = [_as_constant(value, var.aval) for var, value in zip(needed, values, strict=True)]
    return eval_jaxpr(opened(jaxpr, [*given, *needed], parts.late, results), (), *given.values(), *constants)


class _Parts:
    """The equations of a program, with its calls inlined: those of constants alone, and the others."""

    def __init__(self, concrete: dict[core.Var, Any]) -> None:
        self.concrete = concrete
        self.known = set(concrete)
        self.early: list[core.JaxprEqn] = []
        self.late: list[core.JaxprEqn] = []

    def add(self, jaxpr: core.Jaxpr, arguments: Sequence[Atom]) -> list[Atom]:
        """Its results, given its constants and then its arguments."""
        names: dict[Atom, Atom] = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

        def read(atoms: Sequence[Atom]) -> list[Atom]:
            return [each if isinstance(each, core.Literal) else names[each] for each in atoms]

        for eqn in jaxpr.eqns:
            names.update(zip(eqn.outvars, self._results(eqn, read(eqn.invars)), strict=True))
        return read(jaxpr.outvars)

    def _results(self, eqn: core.JaxprEqn, operands: list[Atom]) -> Sequence[Atom]:
        if eqn.primitive.name == "jit" and not is_traced(eqn.params["jaxpr"].consts):
            closed = eqn.params["jaxpr"]
            constants = [core.Var(each.aval) for each in closed.jaxpr.constvars]
            self.concrete.update(zip(constants, closed.consts, strict=True))
            self.known.update(constants)
            return self.add(closed.jaxpr, [*constants, *operands])
        results: list[Any] = [core.Var(each.aval) for each in eqn.outvars]
        constant = all(isinstance(each, core.Literal) or each in self.known for each in operands)
        if constant and all(each.aval.size <= _LARGEST for each in results):
            self.known.update(results)
            self.early.append(eqn.replace(invars=operands, outvars=results))
        else:
            self.late.append(eqn.replace(invars=operands, outvars=results))
        return results


def _as_constant(value: np.ndarray, aval: Any) -> Array | np.ndarray:
    """One number all over stays a broadcast, which XLA sees through."""
    if not value.size or value.tobytes() != value.flat[0].tobytes() * value.size:
        return value
    number = value.flat[0].item() if aval.weak_type else value.flat[0]
    return jax.lax.full(value.shape, number, None if aval.weak_type else value.dtype)
