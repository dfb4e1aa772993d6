"""Keeping a kernel's short loops for the vector units.

LLVM unrolls a short loop with a small body before it looks for vectors, and XLA has turned off the pass that
would find them afterwards. So 16 groups are worked on one by one. Ballast makes the body too large for that.
It is a test of the loop's index that never holds, and so folds away once the loop has been made of vectors.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

_LENGTHS = range(8, 21)  # of the loops that gain


def with_ballast(values: Array) -> Array:
    """The same values, to the bit."""
    axes = [axis for axis, size in enumerate(np.shape(values)) if size > 1]
    if not axes or values.shape[axes[-1]] not in _LENGTHS or not jnp.issubdtype(values.dtype, np.floating):
        return values
    zero = (values > 0).astype(np.int32) >> 1  # which XLA does not see, or it would work out the test apart
    index = (jax.lax.broadcasted_iota(np.int32, values.shape, axes[-1]) + zero).astype(values.dtype)
    rounded = jax.lax.reduce_precision(jax.lax.reduce_precision(index, 7, 20), 6, 19)
    return jax.lax.select(rounded == 0.5, jnp.zeros_like(values), values)


def ballasted(body: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """A loop's body, with ballast in those results that it has yet to store."""
    stored = [eqn.outvars for eqn in body.eqns if eqn.primitive.name.startswith("optimization_barrier")]
    stored = {id(each) for some in (body.jaxpr.invars, *stored) for each in some}

    def heavier(*args: Array) -> list[Array]:
        results = zip(body.jaxpr.outvars, core.jaxpr_as_fun(body)(*args), strict=True)
        return [value if id(name) in stored else with_ballast(value) for name, value in results]

    return jax.make_jaxpr(heavier)(*body.in_avals)
