"""The loop over time steps, and its derivative."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .exponential import Propagator, apply, stage_inputs
from .inputs import Table

_STAGE_TIMES = (0, 1, 1, 2)  # which of a step's three times each stage is at
_SMALL = 2**22  # up to this many numbers, keeping every step's state is quicker than nesting two loops
_DENSE = 256  # up to this many entries, the inputs' Jacobian is quicker as a matrix than as a function


class Course(NamedTuple):
    """All that the steps need. `inputs(table, reads)` must hold no traced value outside its leaves."""

    propagators: Propagator  # with a first axis over kinds of segment
    kinds: Int[Array, " segment"]
    inputs: Any
    table: Table  # of shape (segment, step, 3, ...)


def _pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf[index], tree)


def _stage(table: Table, stage: int) -> Table:
    return jax.tree.map(lambda leaf: leaf[_STAGE_TIMES[stage]], table)


def _flat(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]), tree)


def _stepper(course: Course) -> Callable[[Any, Table, Array], Array]:
    """A step from and to a state joined with the sums of inputs that led to it.

    In the loop every operation counts, so the new state and its read-outs come from one product.
    """
    change, reads = course.propagators.change, course.propagators.reads
    n = reads.shape[-1]
    fused = change.shape[-3] == reads.shape[-3] and change.size < _SMALL
    matrix = None
    if fused:
        matrix = jnp.concatenate([change[..., :n], reads], -2)
        matrix = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(0, change.shape[-1] - n)])
        matrix = jnp.swapaxes(matrix, -1, -2)  # so that it need not be repacked in every step
    parts = (course.propagators, matrix, jnp.split(change[..., n:], 3, -1))
    single = _pick(parts, 0) if len(change) == 1 else None

    def step(kind: Any, table: Table, joined: Array) -> Array:
        propagator, matrix, weights = single or _pick(parts, kind)
        x = joined[..., :n]
        free = None if matrix is None else apply(matrix, joined, transposed=True)
        reads = apply(propagator.reads, x) if free is None else free[..., n:]
        sums, _ = stage_inputs(propagator.stages, reads, lambda i, z: course.inputs(_stage(table, i), z))
        if free is None:
            gain = apply(propagator.change, jnp.concatenate([x, *sums], -1))
        else:
            gain = sum(map(apply, weights, sums), free[..., :n])
        return jnp.concatenate([x + gain, *sums], -1)

    return step


def _step_kinds(course: Course, steps: int) -> Any:
    return None if len(course.propagators.change) == 1 else jnp.repeat(course.kinds, steps)


def _padded(course: Course, state: Array) -> Array:
    missing = course.propagators.change.shape[-1] - state.shape[-1]
    return jnp.pad(state, [(0, 0)] * (state.ndim - 1) + [(0, missing)])


def _every_step(course: Course, start: Array, steps: int) -> Float[Array, "step ... joined"]:
    step = _stepper(course)

    def body(joined: Array, now: Any) -> tuple[Array, Array]:
        return (step(*now, joined),) * 2

    along = _step_kinds(course, steps), _flat(course.table)
    return jax.lax.scan(body, _padded(course, start), along, len(course.kinds) * steps)[1]


def _causes(start: Array, after: Array) -> Float[Array, "step ... joined"]:
    """What each step's matrices act on: the state before it, and its sums of inputs."""
    n = start.shape[-1]
    return jnp.concatenate([jnp.concatenate([start[None], after[:-1, ..., :n]]), after[..., n:]], -1)


def _by_segment(start: Array, after: Array, steps: int) -> tuple[Array, Array]:
    n, after = start.shape[-1], after.reshape(-1, steps, *after.shape[1:])
    ends = after[:, -1, ..., :n]
    gained = jnp.concatenate([start[None], ends[:-1]]) + jnp.sum(after[:, :-1, ..., :n], 1)
    return ends, jnp.concatenate([gained, jnp.sum(after[..., n:], 1)], -1)


def _segments(course: Course, start: Array, steps: Array | int) -> tuple[Array, Array]:
    """The state at the end of each segment, and its steps' causes summed."""
    step, n = _stepper(course), start.shape[-1]

    def segment(joined: Array, now: Any) -> tuple[Array, tuple[Array, Array]]:
        kind, table = now

        def body(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            before, total = carry
            after = step(kind, jax.tree.map(lambda leaf: leaf[index], table), before)
            return after, total + jnp.where(np.arange(after.shape[-1]) < n, before, after)

        # Once it has overflowed, a solve with an open number of steps need not take them.
        count = steps if isinstance(steps, int) else jnp.where(jnp.isfinite(jnp.sum(joined)), steps, 0)
        joined, total = jax.lax.fori_loop(0, count, body, (joined, jnp.zeros_like(joined)))
        return joined, (joined[..., :n], total)

    return jax.lax.scan(segment, _padded(course, start), (course.kinds, course.table))[1]


def _per_step(course: Course, fn: Callable, matrices: Any, *along: Any) -> Any:
    """`fn(matrices, *along)` for many steps at once, each with the matrices of its segment."""
    if len(course.propagators.change) == 1:
        return jax.vmap(functools.partial(fn, _pick(matrices, 0)))(*along)
    grouped = jax.tree.map(lambda leaf: leaf.reshape(len(course.kinds), -1, *leaf.shape[1:]), along)
    within = jax.vmap(lambda own, *rest: jax.vmap(functools.partial(fn, own))(*rest))
    return _flat(within(_pick(matrices, course.kinds), *grouped))


@eqx.filter_custom_jvp
def _march(course: Course, start: Array, *, steps: int) -> tuple[Array, Array]:
    if len(course.kinds) * steps * start.size <= _SMALL:
        return _by_segment(start, _every_step(course, start, steps), steps)
    return _segments(course, start, steps)


@_march.def_jvp
def _march_jvp(primals: Any, tangents: Any, *, steps: int) -> tuple[Any, Any]:
    # What a change of the matrices and rates does to each single step is found for all steps at once,
    # and only its propagation is a loop. Transposed, the backward sweep is then as light as the forward
    # one, and the matrices' cotangents are one product at its end.
    (course, start), (course_dot, start_dot) = primals, tangents
    after, n = _every_step(course, start, steps), start.shape[-1]
    causes = _causes(start, after)

    def each_alone(course: Course) -> tuple[Array, Any]:
        def one(propagator: Propagator, table: Table, cause: Array) -> Any:
            reads = apply(propagator.reads, cause[..., :n])
            sums, reads = stage_inputs(propagator.stages, reads, lambda i, z: course.inputs(_stage(table, i), z))
            return jnp.concatenate([apply(propagator.change, cause), *sums], -1), reads

        return _per_step(course, one, course.propagators, _flat(course.table), causes)

    moving = jax.tree.map(lambda dot: dot is not None, course_dot, is_leaf=lambda dot: dot is None)
    varied, held = eqx.partition(course, moving, is_leaf=lambda leaf: leaf is None)
    _, pushes, reads = jax.jvp(lambda v: each_alone(eqx.combine(v, held)), (varied,), (course_dot,), True)
    linearised, slopes = _linearised(course, reads)

    # This step is laid out for its transpose to be one product and a few small sums.
    change = course.propagators.change
    parts = course.propagators, change + np.eye(*change.shape[-2:])
    single = _pick(parts, 0) if len(change) == 1 else None

    def body(dx: Array, now: Any) -> tuple[Array, Array]:
        kind, push, slope = now
        propagator, matrix = single or _pick(parts, kind)
        few = propagator.reads.shape[-2] <= 8
        reads = jnp.sum(propagator.reads * dx[..., None, :], -1) if few else apply(propagator.reads, dx)
        sums, _ = stage_inputs(propagator.stages, reads, functools.partial(linearised, slope))
        du = jnp.concatenate(sums, -1) + push[..., n:]
        dx = apply(matrix, jnp.concatenate([dx, du], -1)) + push[..., :n]
        return dx, jnp.concatenate([dx, du], -1)

    first = jnp.zeros_like(start) if start_dot is None else start_dot
    _, changes = jax.lax.scan(body, first, (_step_kinds(course, steps), pushes, slopes))
    return _by_segment(start, after, steps), _by_segment(first, changes, steps)


def _linearised(course: Course, reads: tuple[Array, ...]) -> tuple[Any, Any]:
    """The inputs' derivative in the read-outs as `fn(slope, stage, dz)`, and `slope` for every step."""
    table, shape = _flat(course.table), reads[0].shape[1:]
    size = math.prod(shape[:-1]) * course.propagators.stages[0].shape[-1]
    if not 0 < size * math.prod(shape) <= _DENSE:

        def product(slope: Any, stage: int, dz: Array) -> Array:
            row, z = slope
            return jax.jvp(lambda z: course.inputs(_stage(row, stage), z), (z[stage],), (dz,))[1]

        return product, (table, reads)

    rows = jax.tree.map(lambda leaf: leaf[:, np.array(_STAGE_TIMES)], table)
    jacobian = jax.vmap(jax.vmap(jax.jacrev(course.inputs, 1)))(rows, jnp.stack(reads, 1))
    axes = tuple(range(-len(shape), 0))
    return lambda slope, stage, dz: jnp.sum(slope[stage] * dz, axes), jacobian


def every_step(course: Course, start: Array, steps: int) -> tuple[Array, Array]:
    """The state after every step, and the events in it."""
    after = _every_step(course, start, steps)
    return after[..., : start.shape[-1]], _per_step(course, apply, course.propagators.counts, _causes(start, after))


def march(course: Course, start: Array, steps: Array | int) -> tuple[Array, Array]:
    """The state at the end of each segment, and the events in it.

    `steps` may be traced, at most the table's room; there is then no reverse derivative.
    """
    ends, causes = _march(course, start, steps=steps) if isinstance(steps, int) else _segments(course, start, steps)
    return ends, _per_step(course, apply, course.propagators.counts, causes)
