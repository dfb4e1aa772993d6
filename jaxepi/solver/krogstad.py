"""Krogstad's fourth-order exponential Runge-Kutta method for `x' = A x + B u(t, C x)`.

The linear part is solved exactly, so stiff hazards, fine cells and diffusion do not limit the step.
`A` and `B` may have more rows than `A` has columns: those are counters, on which nothing depends.

Krogstad (2005), "Generalized integrating factor methods for stiff PDEs". The φ-functions come from one
augmented matrix, as in Al-Mohy and Higham (2011), "Computing the action of the matrix exponential, with an
application to exponential integrators".
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import extremes
from .expm import expm1_twice, product

STAGE_TIMES = (0, 1, 1, 2)  # which of a step's three times each stage is at
NARROW = 3  # a product with so few terms is written out, and then fuses with its neighbours
_LANES = 4  # from so many groups, matrices of up to `_SMALL` columns are multiplied side by side
_SMALL = 16
_WIDE = 8  # past so many inputs, it pays to use the form of the augmented matrix


def apply(
    matrix: Float[Array, "... group a b"], vector: Float[Array, "... group b"], *, transposed: bool = False
) -> Array:
    """Each group's matrix, or the one that all share, times its vector."""
    width = vector.shape[-1]
    if 0 < width <= NARROW:
        axis = matrix.ndim - (2 if transposed else 1)
        columns = (jax.lax.index_in_dim(matrix, j, axis, keepdims=False) for j in range(width))
        first, *others = (column * vector[..., j : j + 1] for j, column in enumerate(columns))
        return sum(others, first)
    axes = "ba" if transposed else "ab"
    if matrix.shape[-3] == 1:
        return jnp.einsum(f"...gb,...{axes}->...ga", vector, matrix[..., 0, :, :], precision="highest")
    return jnp.einsum(f"...gb,...g{axes}->...ga", vector, matrix, precision="highest")


class Propagator(NamedTuple):
    """The matrices of one step.

    A step is linear in the state and in three sums of inputs: the first stage's, the two middle stages'
    and the last stage's. `change` and `counts` act on the state joined with those sums.
    """

    change: Float[Array, "... group state joined"]
    counts: Float[Array, "... group counter joined"]
    reads: Float[Array, "... group reads state"]  # at the step's start, middle and end, without inputs
    stages: tuple[Array, ...]  # how inputs move the read-outs of the later stages


def _product_of_wide(n: int, left: Array, right: Array) -> Array:
    """`product` for augmented matrices whose rows past the states are one row of numbers, and the counters.

    Those rows would be multiples of the identity, one block or two above the diagonal.
    """
    _, first, second = jnp.split(right[..., n : n + 1, n:], 3, -1)
    state, one, two, _ = jnp.split(left, n + first.shape[-1] * np.arange(3), -1)
    shifted = jnp.concatenate([one * first, one * second + two * first], -1)
    return product(state, right) + jnp.pad(shifted, [(0, 0)] * (left.ndim - 1) + [(n + first.shape[-1], 0)])


def _product_by_lanes(left: Float[Array, "row column group"], right: Array) -> Array:
    """`product` with the groups last, where small matrices would not fill a CPU's vectors."""
    left, right = jax.lax.optimization_barrier((left, right))  # or they are computed again for each term
    return jnp.sum(left[:, :, None] * right[: left.shape[1]], 1)


def exponentiate(
    a: Array, b: Array, c: Array, h: Array, *, reversible: bool = True, held: np.ndarray | None = None
) -> Propagator:
    """The step of length `h`. It has a reverse derivative only if it is `reversible`.

    The read-outs that are `held` keep their value at the step's start in all its stages.
    """
    rows, n = a.shape[-2:]
    k = b.shape[-1]
    front = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a = jnp.broadcast_to(h * a, (*front, rows, n))
    b = jnp.broadcast_to(h * b, (*front, rows, k))
    # One augmented exponential holds hφ1(hA)B, hφ2(hA)B and hφ3(hA)B beside exp(hA).
    top = jnp.concatenate([a, b, jnp.zeros((*front, rows, 2 * k))], -1)
    shift = np.eye(3 * k, n + 3 * k, n + k)
    shift = shift[:k].sum(0, keepdims=True) if k > _WIDE else shift
    shift = jnp.broadcast_to(shift, (*front, *shift.shape))
    matrix = jnp.concatenate([top[..., :n, :], shift, top[..., n:, :]], -2)
    column_sums = jnp.matmul((np.arange(rows) < n).astype(float), jnp.abs(jax.lax.stop_gradient(a)))
    _, norm = extremes(column_sums)
    if len(front) == 1 and front[0] >= _LANES and k <= _WIDE and matrix.shape[-1] <= _SMALL and reversible:
        both = expm1_twice(jnp.moveaxis(matrix, 0, -1), norm, reversible=True, product=_product_by_lanes)
        half, full = (jnp.moveaxis(each, -1, 0) for each in both)
    else:
        times = functools.partial(_product_of_wide, n) if k > _WIDE else product
        half, full = expm1_twice(matrix, norm, reversible=reversible, product=times)

    def split(values: Array) -> list[Array]:
        return jnp.split(values, [n, n + k, n + 2 * k], -1)

    following = c if held is None else c * ~held[:, None]
    middle = split(product(following, half))
    end = split(product(following, full))
    reads = jnp.concatenate(jnp.broadcast_arrays(c, c + middle[0], c + end[0]), -2)
    stages = (middle[1], 4 * middle[2], end[1], 2 * end[2])
    change, phi1, phi2, phi3 = split(full)
    weights = phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2
    joined = jnp.concatenate([change, *weights], -1)
    return Propagator(joined[..., :n, :], joined[..., n + shift.shape[-2] :, :], reads, stages)


def stage_inputs(
    propagator: Propagator, reads: Array, inputs: Callable[[int, Array], Array]
) -> tuple[list[Array], list[Array]]:
    """The three sums of a step's inputs, and the read-outs of its four stages.

    Args:
        reads: `propagator.reads` times the state.
        inputs: `u` from a stage's number and its read-outs. The stages are at 0, ½, ½ and 1.
    """
    a21, a32, a41, a43 = propagator.stages
    z1, middle, end = jnp.split(reads, 3, -1)
    u1 = inputs(0, z1)
    z2 = middle + apply(a21, u1)
    u2 = inputs(1, z2)
    z3 = z2 + apply(a32, u2 - u1)
    u3 = inputs(2, z3)
    z4 = end + apply(a41, u1) + apply(a43, u3 - u1)
    return [u1, u2 + u3, inputs(3, z4)], [z1, z2, z3, z4]
