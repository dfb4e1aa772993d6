"""Krogstad's fourth-order exponential Runge-Kutta method for `x' = A x + B u(t, C x)`.

The linear part is solved exactly, so stiff hazards, fine cells and diffusion do not limit the step.
`A` and `B` may have more rows than `A` has columns: those are counters, on which nothing depends.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Float

# The Taylor polynomial is good for a norm of 2. Six squarings serve most models; a stiff one pays for more.
_TAYLOR_NORM = 2.0
_SQUARINGS, _MORE_SQUARINGS = 6, (6, 24)


def apply(
    matrix: Float[Array, "... lane a b"], vector: Float[Array, "... group b"], *, transposed: bool = False
) -> Array:
    """Each group's matrix, or the one that all share, times its vector."""
    if not transposed and 0 < matrix.shape[-1] <= 3:  # written out, this fuses with its neighbours
        first, *others = (matrix[..., j] * vector[..., j : j + 1] for j in range(matrix.shape[-1]))
        return sum(others, first)
    axes = "ba" if transposed else "ab"
    if matrix.shape[-3] == 1:
        return jnp.einsum(f"...gb,...{axes}->...ga", vector, matrix[..., 0, :, :], precision="highest")
    return jnp.einsum(f"...gb,...g{axes}->...ga", vector, matrix, precision="highest")


def _times(left: Array, right: Array) -> Array:
    """The product of two matrices whose last columns, those of the counters, are zero and left out."""
    return jnp.matmul(left, right[..., : left.shape[-1], :], precision="highest")


def _double(change: Array) -> Array:
    return 2 * change + _times(change, change)


def _expm1_twice(matrix: Array, norm: Array) -> tuple[Array, Array]:
    """`exp(matrix / 2) − I` and `exp(matrix) − I`. Without the identity, small rates keep their digits."""
    scale, limit, needs = 2.0**-_SQUARINGS, _TAYLOR_NORM * 2**_SQUARINGS, []
    for extra in _MORE_SQUARINGS:
        needs.append(unvmap_any(norm > limit))
        scale, limit = jnp.where(needs[-1], scale / 2**extra, scale), limit * 2**extra
    z = matrix * jnp.where(norm > limit, np.nan, scale)
    z2 = _times(z, z)
    z3 = _times(z2, z)
    inner = z / 24 + z2 / 120 + z3 / 720 + _times(z3, z / 5040 + z2 / 40320 + z3 / 362880)
    change = z + z2 / 2 + z3 / 6 + _times(z3, inner)
    for extra, need in zip(_MORE_SQUARINGS, needs, strict=True):
        more = jax.checkpoint(lambda x, n=extra: jax.lax.fori_loop(0, n, lambda _, y: _double(y), x))
        change = jax.lax.cond(need, more, lambda x: x, change)
    for _ in range(_SQUARINGS - 1):
        change = _double(change)
    return change, _double(change)


class Propagator(NamedTuple):
    """The matrices of one step, or of a few in a row.

    A step is linear in the state and in three sums of inputs: the first stage's, the two middle stages'
    and the last stage's. `change` and `counts` act on the state joined with each step's sums in turn.
    """

    change: Float[Array, "... lane state joined"]
    counts: Float[Array, "... lane counter joined"]
    reads: Float[Array, "... lane reads state"]  # at each step's start, middle and end, without inputs
    stages: tuple[Array, ...]  # how inputs move the read-outs of a step's later stages
    links: tuple[tuple[Array, ...], ...] = ((),)  # for each step, how each earlier sum moves its read-outs


def exponentiate(a: Array, b: Array, c: Array, h: Array) -> Propagator:
    (rows, n), k = a.shape[-2:], b.shape[-1]
    front = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = jnp.broadcast_to(h * a, (*front, rows, n)), jnp.broadcast_to(h * b, (*front, rows, k))
    # One augmented exponential holds hφ1(hA)B, hφ2(hA)B and hφ3(hA)B beside exp(hA).
    top = jnp.concatenate([a, b, jnp.zeros((*front, rows, 2 * k))], -1)
    shift = jnp.broadcast_to(np.eye(3 * k, n + 3 * k, n + k), (*front, 3 * k, n + 3 * k))
    matrix = jnp.concatenate([top[..., :n, :], shift, top[..., n:, :]], -2)
    norm = jax.lax.stop_gradient(jnp.max(jnp.sum(jnp.abs(a[..., :n, :]), -2)))
    half, full = _expm1_twice(matrix, norm)

    def split(values: Array) -> list[Array]:
        return jnp.split(values, [n, n + k, n + 2 * k], -1)

    middle, end = split(_times(c, half)), split(_times(c, full))
    reads = jnp.concatenate(jnp.broadcast_arrays(c, c + middle[0], c + end[0]), -2)
    stages = (middle[1], 4 * middle[2], end[1], 2 * end[2])
    change, phi1, phi2, phi3 = split(full)
    weights = phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2
    joined = jnp.concatenate([change, *weights], -1)
    return Propagator(joined[..., :n, :], joined[..., n + 3 * k :, :], reads, stages)


def in_a_row(one: Propagator, count: int) -> Propagator:
    """`count` steps as one. The state is then multiplied once, and only the few read-outs go step by step."""
    (n, width), counters = one.change.shape[-2:], one.counts.shape[-2]
    inputs = width - n

    def widened(matrix: Array, step: int) -> Array:
        gaps = (jnp.zeros((*matrix.shape[:-1], inputs * steps)) for steps in (step, count - 1 - step))
        return jnp.concatenate([matrix[..., :n], next(gaps), matrix[..., n:], next(gaps)], -1)

    reads = jnp.broadcast_to(one.reads, (*one.change.shape[:-2], *one.reads.shape[-2:]))
    reads = jnp.concatenate([reads, jnp.zeros((*reads.shape[:-1], inputs))], -1)
    rows = jnp.concatenate([one.change, one.counts, reads], -2)
    total, reads = widened(rows[..., : n + counters, :], 0), [reads[..., :n]]
    links: list[tuple[Array, ...]] = [()]
    for step in range(1, count):
        own = widened(rows, step) + _times(rows[..., :n], total)
        total, later = total + own[..., : n + counters, :], own[..., n + counters :, :]
        reads.append(later[..., :n])
        links.append(tuple(jnp.split(later[..., n : n + step * inputs], 3 * step, -1)))
    return Propagator(
        total[..., :n, :], total[..., n:, :], jnp.concatenate(reads, -2), one.stages, tuple(links)
    )


def stage_inputs(
    propagator: Propagator, reads: Array, inputs: Callable[[int, Array], Array]
) -> tuple[list[Array], list[Array]]:
    """The three sums of inputs of each step, and the read-outs of its four stages.

    Args:
        reads: `propagator.reads` times the state.
        inputs: `u` from a stage's number and its read-outs. A step's stages are at 0, ½, ½ and 1.
    """
    (a21, a32, a41, a43), sums, seen = propagator.stages, [], []
    for links, free in zip(propagator.links, jnp.split(reads, len(propagator.links), -1), strict=True):
        z1, middle, end = jnp.split(sum(map(apply, links, sums), free), 3, -1)
        u1 = inputs(len(seen), z1)
        z2 = middle + apply(a21, u1)
        u2 = inputs(len(seen) + 1, z2)
        z3 = z2 + apply(a32, u2 - u1)
        u3 = inputs(len(seen) + 2, z3)
        z4 = end + apply(a41, u1) + apply(a43, u3 - u1)
        sums += [u1, u2 + u3, inputs(len(seen) + 3, z4)]
        seen += [z1, z2, z3, z4]
    return sums, seen


class Semilinear(eqx.Module):
    """The vector field `A x + B u(t, C x)`, for a `diffrax.ODETerm`. Any diffrax solver can integrate it."""

    a: Float[Array, "*space lane row state"]
    b: Float[Array, "lane row input"]
    c: Float[Array, "lane read state"]
    inputs: Callable[[Array, Array], Array]

    def __call__(self, t: Any, x: Array, args: Any) -> Array:
        state = x[..., : self.a.shape[-1]]
        return apply(self.a, state) + apply(self.b, self.inputs(t, apply(self.c, state)))


class Krogstad(diffrax.AbstractSolver):
    """The method as a diffrax solver, for an `ODETerm` of a `Semilinear`, forward in time.

    It keeps its matrices for as long as the step length stays the same. `march` takes the same steps
    in a bare loop, which is several times quicker than `diffeqsolve` for steps this small.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> tuple[Array, Propagator]:
        field, h = getattr(terms, "term", terms).vector_field, jnp.asarray(t1 - t0)
        return h, exponentiate(field.a, field.b, field.c, h)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        field, h = getattr(terms, "term", terms).vector_field, t1 - t0
        same = jnp.abs(h - solver_state[0]) <= 8 * jnp.finfo(y0.dtype).eps * jnp.maximum(abs(t0), abs(t1))
        state = jax.lax.cond(same, lambda: solver_state, lambda: self.init(terms, t0, t1, y0, args))
        propagator, x = state[1], y0[..., : field.a.shape[-1]]

        def inputs(stage: int, reads: Array) -> Array:
            return field.inputs(t0 + h * (0, 0.5, 0.5, 1)[stage], reads)

        sums, _ = stage_inputs(propagator, apply(propagator.reads, x), inputs)
        matrix = jnp.concatenate([propagator.change, propagator.counts], -2)
        y1 = y0 + apply(matrix, jnp.concatenate([x, *sums], -1))
        return y1, None, {"y0": y0, "y1": y1}, state, diffrax.RESULTS.successful
