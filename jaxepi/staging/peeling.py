"""Cutting the last sums and products off a function of time.

A table of `1 + amplitude × cos(time)` differs between the members of an ensemble, and has a derivative.
One of `cos(time)` serves them all, and the rest is less work in the loop than reading it from memory.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend import core
from jaxtyping import Array

from .inlining import flattened

_CHEAP = frozenset({"add", "broadcast_in_dim", "mul", "neg", "reshape", "squeeze", "sub"})


def peeled(fn: Callable[[Array], Array], times: Array) -> tuple[Array, Callable[[Array], Array]] | None:
    """A table over `times`, and what turns one of its rows into `fn` of that time; or `None`."""
    closed = jax.make_jaxpr(fn)(jax.ShapeDtypeStruct((), times.dtype))
    if closed.effects:
        return None
    flat = flattened(closed)
    time = flat.whole.invars[-1]
    timed = {time}
    for eqn in flat.whole.eqns:
        if any(isinstance(each, core.Var) and each in timed for each in eqn.invars):
            timed.update(eqn.outvars)

    # Back from the result, for as long as a single value carries all that depends on time.
    cut: Any = flat.whole.outvars[0]
    last: list[core.JaxprEqn] = []
    for eqn in reversed(flat.whole.eqns):
        if cut in eqn.outvars and eqn.primitive.name in _CHEAP:
            sources = {each for each in eqn.invars if isinstance(each, core.Var) and each in timed}
            if len(sources) == 1:
                (cut,) = sources
                last.insert(0, eqn)
    if not last:
        return None

    others = [each for each in flat.read_by(last) if each is not cut]
    first = flat.part(flat.whole.invars, flat.whole.eqns, [cut, *others])
    axes = [0] + [None] * len(others)
    table, *values = jax.vmap(lambda t: eval_jaxpr(first, (), *flat.constants.values(), t), out_axes=axes)(
        jnp.ravel(times)
    )
    rest = flat.part([cut, *others], last, flat.whole.outvars)
    return table.reshape(*times.shape, *table.shape[1:]), lambda row: eval_jaxpr(rest, (), row, *values)[0]
