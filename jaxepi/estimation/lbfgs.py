"""L-BFGS with a bounded step, for problems too large for a Fisher matrix in every iteration.

The method is that of Liu and Nocedal (1989), "On the limited memory BFGS method for large scale
optimization", here preconditioned by one Fisher matrix. Its `update` is used like that of `fisher_scoring`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from ..arrays import Numbers, float_type
from .stopping import rounding
from .trust_region import RIDGE

_MEMORY_SIZE = 30  # steps; each is cheap beside a solve
_DAMPING = 1e-3  # times the gradient's norm: keeps the preconditioner from stretching flat directions
_SUFFICIENT_FALL = 1e-4  # the share of the predicted fall that a step must reach (Armijo's condition)
_SHRINK = 3  # the factor by which a failed step is shortened
_TINY = 1e-30  # keeps a quotient finite


def _quadratic_model(gradient: Numbers, hessian: Numbers) -> tuple[Numbers, Numbers]:
    """The eigenvalues and eigenvectors of the preconditioner.

    Where an entry runs off to a bound, the objective flattens like an exponential, whose second derivative
    equals its first. The Fisher matrix lacks that part, which vanishes at an optimum inside the bounds.
    """
    steepness = jnp.abs(gradient)
    flattening = steepness * (steepness / (steepness + jnp.abs(jnp.diagonal(hessian)) + _TINY))
    eigenvalues, axes = jnp.linalg.eigh(hessian + jnp.diag(flattening))
    return jnp.abs(eigenvalues) + RIDGE + jnp.finfo(float_type()).eps * jnp.max(eigenvalues) / 4, axes


class Memory(NamedTuple):
    """The best point so far, and the step that was last proposed from it."""

    position: Numbers
    value: Numbers
    basis: Numbers  # in which the first Hessian is the identity
    inverse: Numbers  # of the basis
    lbfgs: PyTree
    step: Numbers
    predicted_fall: Numbers


def bounded_lbfgs(max_step: float = 1.0) -> optax.GradientTransformationExtraArgs:
    """L-BFGS that starts from the `hessian` of its first update, and needs only gradients after that."""
    lbfgs = optax.scale_by_lbfgs(memory_size=_MEMORY_SIZE)

    def init(position: Numbers) -> Memory:
        identity = np.eye(len(position))
        return Memory(
            position=position,
            value=np.asarray(np.inf),
            basis=identity,
            inverse=identity,
            lbfgs=lbfgs.init(position),
            step=np.zeros(len(position)),
            predicted_fall=np.zeros(()),
        )

    def update(
        gradient: Numbers, state: Memory, params: Numbers, *, value: Numbers, hessian: Numbers, **_: object
    ) -> tuple[Numbers, Memory]:
        eigenvalues, axes = _quadratic_model(gradient, hessian)
        eigenvalues = eigenvalues + _DAMPING * jnp.linalg.norm(gradient)
        first = jnp.isinf(state.value)
        basis = jnp.where(first, axes / jnp.sqrt(eigenvalues), state.basis)
        inverse = jnp.where(first, (axes * jnp.sqrt(eigenvalues)).T, state.inverse)
        preconditioned = gradient @ basis
        direction, memory = lbfgs.update(preconditioned, state.lbfgs, inverse @ params)
        # Without a line search the memory may hold negative curvature, and point uphill.
        downhill = ~first & (jnp.vdot(direction, preconditioned) > 0)  # pyright: ignore[reportArgumentType]
        fresh = lbfgs.update(preconditioned, lbfgs.init(params), inverse @ params)[1]
        direction, memory = jax.tree.map(
            lambda kept, new: jnp.where(downhill, kept, new), (direction, memory), (preconditioned, fresh)
        )
        step = -basis @ direction
        step = step / jnp.maximum(jnp.max(jnp.abs(step)) / max_step, 1)
        onward = Memory(
            position=params,
            value=value,
            basis=basis,
            inverse=inverse,
            lbfgs=memory,
            step=step,
            predicted_fall=-gradient @ step,
        )
        back = state._replace(step=state.step / _SHRINK, predicted_fall=state.predicted_fall / _SHRINK)
        enough = state.value - _SUFFICIENT_FALL * state.predicted_fall + rounding(value)
        better = jnp.isfinite(value) & (value < enough)
        state = jax.tree.map(lambda a, b: jnp.where(better, a, b), onward, back)
        return state.position + state.step - params, state

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]
