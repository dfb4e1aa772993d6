"""The loop over time steps, and its derivative."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .exponential import Propagator, advance, apply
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


def _stepper(propagators: Propagator) -> Any:
    """A step for use in a loop, where each operation counts: state and read-outs come from one product."""
    change, reads = propagators.change, propagators.reads
    joined = None
    if change.shape[-3] == reads.shape[-3] and change.size < _SMALL:
        joined = jnp.concatenate([change, reads], -2)
    single = len(change) == 1
    fixed = _pick((propagators, joined), 0) if single else None

    def step(kind: Any, x: Array, inputs: Any) -> Array:
        propagator, matrix = fixed or _pick((propagators, joined), kind)
        both = None if matrix is None else apply(matrix, x)
        free = None if both is None else (both[..., : x.shape[-1]], both[..., x.shape[-1] :])
        return advance(propagator, x, inputs, free)[0]

    return step


def _step_kinds(course: Course, steps: int) -> Any:
    return None if len(course.propagators.change) == 1 else jnp.repeat(course.kinds, steps)


def every_step(course: Course, start: Array, steps: int) -> Float[Array, "segment step ..."]:
    """The state after every step, with the events of that step in its counters."""
    step = _stepper(course.propagators)

    def body(x: Array, now: Any) -> tuple[Array, Array]:
        kind, table = now
        x = step(kind, x, lambda stage, z: course.inputs(_stage(table, stage), z))
        return x, x

    segments = len(course.kinds)
    _, states = jax.lax.scan(body, start, (_step_kinds(course, steps), _flat(course.table)), segments * steps)
    return states.reshape(segments, steps, *start.shape)


def _segment_ends(course: Course, start: Array, steps: Array | int) -> Array:
    step = _stepper(course.propagators)
    counters = np.arange(start.shape[-1]) >= course.propagators.states

    def segment(x: Array, now: Any) -> tuple[Array, Array]:
        kind, table = now

        def body(index: Array, x: Array) -> Array:
            row = jax.tree.map(lambda leaf: leaf[index], table)
            after = step(kind, x, lambda stage, z: course.inputs(_stage(row, stage), z))
            return after + jnp.where(counters & (index > 0), x, 0)

        # Once it has overflowed, a solve with an open number of steps need not take them.
        count = steps if isinstance(steps, int) else jnp.where(jnp.isfinite(jnp.sum(x)), steps, 0)
        x = jax.lax.fori_loop(0, count, body, x)
        return x, x

    return jax.lax.scan(segment, start, (course.kinds, course.table))[1]


def _gathered(states: Array, totals: np.ndarray, count: int) -> Array:
    """`totals` at the end of each segment, with the counters summed over its steps."""
    series = jnp.matmul(states, totals, precision="highest")
    return jnp.where(totals[count:].any(0), jnp.sum(series, 1), series[:, -1])


@eqx.filter_custom_jvp
def _march(course: Course, start: Array, *, steps: int, totals: np.ndarray) -> Array:
    if len(course.kinds) * steps * start.size <= _SMALL:
        return _gathered(every_step(course, start, steps), totals, course.propagators.states)
    return jnp.matmul(_segment_ends(course, start, steps), totals, precision="highest")


@_march.def_jvp
def _march_jvp(primals: Any, tangents: Any, *, steps: int, totals: np.ndarray) -> tuple[Array, Array]:
    # What a change of the matrices and rates does to each single step is found for all steps at once,
    # and only its propagation is a loop. Transposed, the backward sweep is then as light as the forward
    # one, and the matrices' cotangents are one product at its end.
    (course, start), (course_dot, start_dot) = primals, tangents
    after = every_step(course, start, steps)
    before = jnp.concatenate([start[None], _flat(after)[:-1]]).reshape(after.shape)

    def all_steps(course: Course) -> tuple[Array, Any]:
        def one(propagator: Propagator, table: Table, x: Array) -> Any:
            return advance(propagator, x, lambda stage, z: course.inputs(_stage(table, stage), z))

        within = jax.vmap(one, (None, 0, 0))
        if len(course.propagators.change) == 1:
            return within(_pick(course.propagators, 0), _flat(course.table), _flat(before))
        return _flat(jax.vmap(within)(_pick(course.propagators, course.kinds), course.table, before))

    moving = jax.tree.map(lambda dot: dot is not None, course_dot, is_leaf=lambda dot: dot is None)
    varied, held = eqx.partition(course, moving, is_leaf=lambda leaf: leaf is None)
    _, pushes, reads = jax.jvp(
        lambda varied: all_steps(eqx.combine(varied, held)), (varied,), (course_dot,), has_aux=True
    )
    linearised, slopes = _linearised(course, reads)
    step = _stepper(course.propagators)

    def body(dx: Array, now: Any) -> tuple[Array, Array]:
        kind, push, slope = now
        dx = step(kind, dx, lambda stage, dz: linearised(slope, stage, dz)) + push
        return dx, dx

    first = jnp.zeros_like(start) if start_dot is None else start_dot
    _, changes = jax.lax.scan(body, first, (_step_kinds(course, steps), pushes, slopes))
    count = course.propagators.states
    return _gathered(after, totals, count), _gathered(changes.reshape(after.shape), totals, count)


def _linearised(course: Course, reads: tuple[Array, ...]) -> tuple[Any, Any]:
    """The inputs' derivative in the read-outs as `fn(slope, stage, dz)`, and `slope` for every step."""
    table, shape = _flat(course.table), reads[0].shape[1:]
    size = math.prod(shape[:-1]) * course.propagators.weights[0].shape[-1]
    if not 0 < size * math.prod(shape) <= _DENSE:

        def product(slope: Any, stage: int, dz: Array) -> Array:
            row, z = slope
            return jax.jvp(lambda z: course.inputs(_stage(row, stage), z), (z[stage],), (dz,))[1]

        return product, (table, reads)

    rows = jax.tree.map(lambda leaf: leaf[:, np.array(_STAGE_TIMES)], table)
    jacobian = jax.vmap(jax.vmap(jax.jacrev(course.inputs, 1)))(rows, jnp.stack(reads, 1))
    axes = tuple(range(-len(shape), 0))
    return lambda slope, stage, dz: jnp.sum(slope[stage] * dz, axes), jacobian


def march(course: Course, start: Array, steps: Array | int, totals: np.ndarray) -> Array:
    """The state at the end of each segment times `totals`, with the segment's events in its counters.

    `steps` may be traced, at most the table's room; there is then no reverse derivative.
    """
    if isinstance(steps, int):
        return _march(course, start, steps=steps, totals=totals)
    return jnp.matmul(_segment_ends(course, start, steps), totals, precision="highest")
