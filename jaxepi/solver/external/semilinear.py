"""A problem as an ordinary differential equation."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..krogstad import apply
from ..problem import Problem

RealScalar = float | Float[np.ndarray, ""] | Float[Array, ""]

_PATIENCE = 5e-4  # of the whole time; less would be stiffer, and more would blur when a source runs dry


class AbstractSemilinear(eqx.Module):
    """The vector field `A x + B u(t, C x)`. Its rows past the states are counters."""

    a: eqx.AbstractVar[Float[Array, "*space group row state"]]
    b: eqx.AbstractVar[Float[Array, "group row input"]]
    c: eqx.AbstractVar[Float[Array, "group read state"]]
    inputs: eqx.AbstractVar[Callable[[RealScalar, Array], Array]]

    def __call__(self, t: RealScalar, y: Array, args: PyTree = None) -> Array:
        return self.linear(t, y, args) + self.nonlinear(t, y, args)

    def linear(self, t: RealScalar, y: Array, args: PyTree = None) -> Array:
        """The part with constant coefficients, which holds what is stiff: an IMEX solver's implicit term."""
        return apply(self.a, y[..., : self.a.shape[-1]])

    def nonlinear(self, t: RealScalar, y: Array, args: PyTree = None) -> Array:
        """The rest of the field: an IMEX solver's explicit term."""
        return apply(self.b, self.inputs(t, apply(self.c, y[..., : self.a.shape[-1]])))


class Semilinear(AbstractSemilinear):
    a: Array
    b: Array
    c: Array
    inputs: Callable[[RealScalar, Array], Array]


def patience_for_adaptive_steps(problem: Problem) -> Array:
    return _PATIENCE * (jnp.asarray(problem.schedule.boundaries)[-1] - problem.first)


def semilinear(
    problem: Problem, patience: Array, low: RealScalar = -np.inf, high: RealScalar = np.inf
) -> Semilinear:
    """The field, with its time held between `low` and `high`.

    Once a transfer's source is nearly empty, the last of its people leave within about `patience`.
    """

    def inputs(t: RealScalar, reads: Array) -> Array:
        row = problem.inputs.at_instant(jnp.clip(t, low, high), problem.first)
        return problem.inputs(row._replace(patience=patience), reads)

    return Semilinear(problem.linear(), problem.system.b, problem.system.c, inputs)
