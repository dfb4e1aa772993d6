"""The memory that a traced program needs, estimated without compiling it."""

import math

from jax.extend.core import Jaxpr, Var, jaxprs_in_params


def peak_bytes(jaxpr: Jaxpr) -> int:
    """The most bytes that its own values hold at once, if each is dropped after its last use.

    XLA needs less where it fuses operations, and more where it reorders or copies them.
    """
    live = {each for each in jaxpr.outvars if isinstance(each, Var)}
    given = {*jaxpr.invars, *jaxpr.constvars}
    live -= given
    peak = held = sum(map(_bytes, live))
    for equation in reversed(jaxpr.eqns):
        read = {each for each in equation.invars if isinstance(each, Var)} - live - given
        held += sum(map(_bytes, read))
        peak = max(peak, held + max(map(peak_bytes, jaxprs_in_params(equation.params)), default=0))
        made = live.intersection(equation.outvars)
        held -= sum(map(_bytes, made))
        live -= made
        live |= read
    return peak


def _bytes(value: Var) -> int:
    dtype = getattr(value.aval, "dtype", None)  # a token has none
    return math.prod(getattr(value.aval, "shape", ())) * getattr(dtype, "itemsize", 0)
