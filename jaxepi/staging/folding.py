"""Working out the constants of a program in NumPy, as it is traced.

XLA leaves most of them to run time: a table of cosines is made again in every call, and each of its small
parts is a kernel to compile.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.core import eval_jaxpr
from jax.extend import core
from jaxtyping import Array

from ..arrays import is_traced
from ..interpreting.program import Program
from .inlining import Flat, flattened
from .region import Result

_LARGEST = 2**18  # elements of a constant that goes into a program


def folded(fn: Callable[[], Result]) -> Callable[[], Result]:
    """`fn` with its constants worked out. It is traced now, and may close over traced values."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    rest = None if closed.effects else _without_constant_work(flattened(closed))
    rest = rest or functools.partial(eval_jaxpr, closed.jaxpr, closed.consts)
    return lambda: jax.tree.unflatten(jax.tree.structure(shapes), rest())


def _without_constant_work(flat: Flat) -> Callable[[], list[Array]] | None:
    concrete = {var: value for var, value in flat.constants.items() if not is_traced(value)}
    known = set(concrete)
    early, late = [], []
    for eqn in flat.whole.eqns:
        results: list[Any] = [each.aval for each in eqn.outvars]
        constant = all(isinstance(each, core.Literal) or each in known for each in eqn.invars)
        if constant and all(each.size <= _LARGEST for each in results):
            known.update(eqn.outvars)
            early.append(eqn)
        else:
            late.append(eqn)
    traced = {var: value for var, value in flat.constants.items() if var not in concrete}
    needed = [each for each in flat.read_by(late) if each not in traced]
    values = Program(core.ClosedJaxpr(flat.part(list(concrete), early, needed), ()))(list(concrete.values()))
    if values is None:
        return None
    rest = flat.part([*traced, *needed], late, flat.whole.outvars)
    types = [each.aval for each in needed]
    return lambda: eval_jaxpr(rest, (), *traced.values(), *map(_as_constant, values, types))


def _as_constant(value: np.ndarray, aval: Any) -> Array | np.ndarray:
    """One number all over stays a broadcast, which XLA sees through."""
    if not value.size or value.tobytes() != value.flat[0].tobytes() * value.size:
        return value
    number = value.flat[0].item() if aval.weak_type else value.flat[0]
    return jax.lax.full(value.shape, number, None if aval.weak_type else value.dtype)
