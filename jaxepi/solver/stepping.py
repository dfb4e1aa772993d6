"""The loop over time steps, and its derivative.

A step is linear in its step input: the state before it, joined with the sums of its stages' inputs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Int, PyTree

from ..arrays import extremes
from ..staging.kernel import one_kernel
from .inputs import Table
from .krogstad import NARROW, STAGE_TIMES, Propagator, apply, stage_inputs
from .pulses import Due, Jump

_FEW_READS = 24  # up to this many read-outs, a product written as a sum has the quicker transpose
_VECTOR = 4  # numbers; a product whose rows fill whole vectors is a seventh quicker
_SMALL = 2**22  # up to this many numbers, keeping every step's outputs is quicker than nesting two loops

Step = Callable[[Table, Array], tuple[Array, Array]]
Tree = TypeVar("Tree")
Result = TypeVar("Result")


class StepData(NamedTuple):
    """All that the steps need. `inputs(table, reads)` must hold no traced value outside its leaves."""

    propagators: Propagator  # with a first axis over kinds of segment
    kinds: Int[Array, " segment"]
    inputs: Callable[[Table, Array], Array]
    table: Table  # of shape (segment, step, 3, ...)
    due: Due | None = None  # the pulses, if there are any
    jump: Callable[[Due, Array], Jump] | None = None


class _StepMatrices(NamedTuple):
    """What `_stepper` multiplies by, laid out for its loop."""

    on_state: Array
    propagator: Propagator
    on_sums: Array | list[Array]  # one matrix, or its part for each sum of inputs


def _unchanged(change: Array) -> np.ndarray:
    """The matrix that takes a step input to the state before its step."""
    return np.eye(change.shape[-2], change.shape[-1])


def _pick(tree: Tree, index: Array | int | None) -> Tree:
    """The matrices of a kind of segment. With a single kind, `index` is not read."""
    return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf[index], tree)


def _step_input(data: StepData, kept: Array) -> Array:
    return kept[..., : data.propagators.change.shape[-1]]


def _flat(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]), tree)


def _step_kinds(data: StepData, steps: int) -> Array | None:
    return None if len(data.propagators.change) == 1 else jnp.repeat(data.kinds, steps)


def _stepper(
    data: StepData, outputs: Array | None, *, forward: bool = False
) -> Callable[[Array | None], Step]:
    """For a kind of segment, its step, which gives the new state and `outputs` times the step input.

    Without `outputs`, it gives the step input joined with the third stage's inputs. In the loop every
    operation counts, so all that is linear in the state comes from one product. If `forward`, that product
    is laid out for many forward derivatives at once.
    """
    change = data.propagators.change
    reads = data.propagators.reads
    n = reads.shape[-1]
    # Single precision must add the change to the state, or slow rates would lose their digits.
    with_identity = change.dtype == np.float64
    identity = _unchanged(change)
    rows = change + (identity if with_identity else np.zeros_like(identity))
    rows = rows if outputs is None else jnp.concatenate([rows, outputs], -2)
    size = rows.shape[-2]
    fused = change.shape[-3] == reads.shape[-3]
    matrix = jnp.concatenate([rows[..., :n], reads], -2) if fused else rows[..., :n]
    # XLA would copy the matrix in every step unless it is transposed here, and its derivatives unless it
    # is the left factor.
    on_left = forward and matrix.shape[1:-2] == (1,)
    width = matrix.shape[-2]
    if not on_left:
        matrix = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, -width % _VECTOR), (0, 0)])
    matrix = matrix[:, 0] if on_left else jnp.swapaxes(matrix, -1, -2)
    weights = jnp.swapaxes(rows[..., n:], -1, -2)
    narrow = weights.shape[-2] <= NARROW * 3  # those are cut up for free as they are used
    parts = _StepMatrices(matrix, data.propagators, weights if narrow else jnp.split(weights, 3, -2))
    single = _pick(parts, 0) if len(change) == 1 else None

    def step(own: _StepMatrices, table: Table, x: Array) -> tuple[Array, Array]:
        matrix, propagator, weights = own
        free = jnp.inner(matrix, x, precision="highest").T if on_left else apply(matrix, x, transposed=True)
        reads = free[..., size:width] if fused else apply(propagator.reads, x)
        found = []

        def inputs_at(stage: int, reads: Array) -> Array:
            found.append(data.inputs(jax.tree.map(lambda leaf: leaf[STAGE_TIMES[stage]], table), reads))
            return found[-1]

        sums, _ = stage_inputs(propagator, reads, inputs_at)
        after = free[..., :size]
        weights = weights if isinstance(weights, list) else jnp.split(weights, 3, -2)
        for weight, inputs in zip(weights, sums, strict=True):
            after = after + apply(weight, inputs, transposed=True)
        seen = jnp.concatenate([x, *sums, found[2]], -1) if outputs is None else after[..., n:]
        return after[..., :n] if with_identity else x + after[..., :n], seen

    return lambda kind: functools.partial(step, single or _pick(parts, kind))


def _every_step(data: StepData, start: Array, steps: int, outputs: Array | None = None) -> Array:
    """What every step of `_stepper` gives beside the state."""
    step_of = _stepper(data, outputs)

    def body(x: Array, now: tuple[Array | None, Table]) -> tuple[Array, Array]:
        kind, table = now
        return step_of(kind)(table, x)

    along = (_step_kinds(data, steps), _flat(data.table))
    return one_kernel(lambda: jax.lax.scan(body, start, along, len(data.kinds) * steps)[1])


def _segments(data: StepData, start: Array, steps: Array | int, outputs: Array) -> tuple[Array, Array]:
    """The outputs of each segment's last step, and the sum over its steps."""
    step_of = _stepper(data, outputs, forward=not isinstance(steps, int))

    def segment(x: Array, now: tuple[Array, Table, Due, Array]) -> tuple[Array, tuple[Array, Array]]:
        kind, table, due, own = now
        step = step_of(kind)
        blank = events = jnp.zeros((*x.shape[:-1], outputs.shape[-2]))
        if data.jump is not None:
            x, counts, _ = data.jump(due, x)
            events = blank.at[..., -counts.shape[-1] :].set(counts)

        def body(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, total = carry
            x, seen = step(jax.tree.map(lambda leaf: leaf[index], table), x)
            return x, seen, total + seen

        # Once it has overflowed, a solve with an open number of steps need not take them.
        count = steps if isinstance(steps, int) else own * unvmap_any(extremes(x)[1] < np.inf)
        x, last, total = jax.lax.fori_loop(0, count, body, (x, blank + np.nan, events))
        return x, (last, total)

    along = data.kinds, data.table, data.due or {}, jnp.broadcast_to(steps, data.kinds.shape)
    return one_kernel(lambda: jax.lax.scan(segment, start, along)[1], reversible=isinstance(steps, int))


def _per_step(
    data: StepData, fn: Callable[..., Result], matrices: Propagator | Array, *along: Table | Array
) -> Result:
    """`fn(matrices, *along)` for many steps at once, each with the matrices of its segment."""
    if len(data.propagators.change) == 1:
        return jax.vmap(functools.partial(fn, _pick(matrices, 0)))(*along)
    grouped = jax.tree.map(lambda leaf: _grouped(data, leaf), along)
    within = jax.vmap(lambda own, *rest: jax.vmap(functools.partial(fn, own))(*rest))
    return _flat(within(_pick(matrices, data.kinds), *grouped))


def _grouped(data: StepData, values: Array) -> Array:
    return values.reshape(len(data.kinds), len(values) // len(data.kinds), *values.shape[1:])


def _by_segment(data: StepData, seen: Array) -> tuple[Array, Array]:
    grouped = _grouped(data, seen)
    return grouped[:, -1], jnp.sum(grouped, 1)


@eqx.filter_custom_jvp
def _fixed_steps(data: StepData, start: Array, outputs: Array, *, steps: int) -> tuple[Array, Array]:
    kept = len(data.kinds) * steps * start[..., 0].size * outputs.shape[-2]
    if steps == 1 or (len(outputs) == 1 and kept <= _SMALL):
        return _by_segment(data, _every_step(data, start, steps, outputs))
    return _segments(data, start, steps, outputs)


def _local_tangents(
    data: StepData, data_dot: PyTree[Array | None], kept: Array
) -> tuple[tuple[Array, Array], tuple[Table, Array]]:
    """How `data_dot` moves the state and each stage's inputs, were all else to stay; and what the stages saw.

    `kept` is what `_every_step` gives.
    """
    n = data.propagators.reads.shape[-1]
    moving = jax.tree.map(lambda dot: dot is not None, data_dot, is_leaf=lambda dot: dot is None)
    varied, fixed = eqx.partition(data, moving, is_leaf=lambda leaf: leaf is None)

    def each_alone(varied: StepData) -> tuple[tuple[Array, Array], tuple[Table, Array]]:
        data = eqx.combine(varied, fixed)

        def one(propagator: Propagator, table: Table, kept: Array) -> tuple[tuple[Array, Array], tuple]:
            first, middle, last, third = jnp.split(kept[..., n:], 4, -1)
            inputs = first, middle - third, third, last
            _, reads = stage_inputs(
                propagator, apply(propagator.reads, kept[..., :n]), lambda at, _: inputs[at]
            )
            seen = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:2], leaf[1:]]), table), jnp.stack(reads)
            return (apply(propagator.change, _step_input(data, kept)), jax.vmap(data.inputs)(*seen)), seen

        return _per_step(data, one, data.propagators, _flat(data.table), kept)

    _, pushes, seen = jax.jvp(each_alone, (varied,), (data_dot,), has_aux=True)
    return pushes, seen


@_fixed_steps.def_jvp
def _fixed_steps_jvp(
    primals: tuple[StepData, Array, Array],
    tangents: tuple[PyTree[Array | None], Array | None, Array | None],
    *,
    steps: int,
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # What a change of the matrices and rates does to each single step is found for all steps at once,
    # and only its propagation is a loop. Transposed, the backward sweep is then as light as the forward
    # one, and the matrices' cotangents are one product at its end.
    data, start, outputs = primals
    data_dot, start_dot, outputs_dot = tangents
    kept = _every_step(data, start, steps)
    step_inputs = _step_input(data, kept)
    pushes, stages = _local_tangents(data, data_dot, kept)

    # This step is laid out for its transpose to be one product and a few small sums.
    change = data.propagators.change
    parts = data.propagators, change + _unchanged(change)
    single = _pick(parts, 0) if len(change) == 1 else None

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def body(
        dx: Array, now: tuple[Array | None, tuple[Array, Array], tuple[Table, Array]]
    ) -> tuple[Array, Array]:
        kind, (state_push, inputs_push), stages = now
        inputs_push = jnp.unstack(inputs_push)

        def linearised(stage: int, dz: Array) -> Array:
            row, at = jax.tree.map(lambda leaf: leaf[stage], stages)
            return jax.jvp(functools.partial(data.inputs, row), (at,), (dz,))[1] + inputs_push[stage]

        propagator, matrix = single or _pick(parts, kind)
        few = propagator.reads.shape[-2] <= _FEW_READS
        reads = jnp.sum(propagator.reads * dx[..., None, :], -1) if few else apply(propagator.reads, dx)
        sums, _ = stage_inputs(propagator, reads, linearised)
        step_input = jnp.concatenate([dx, *sums], -1)
        return apply(matrix, step_input) + state_push, step_input

    def seen(outputs: Array, step_inputs: Array) -> Array:
        return _per_step(data, apply, outputs, step_inputs)

    first = jnp.zeros_like(start) if start_dot is None else start_dot
    changes = one_kernel(lambda: jax.lax.scan(body, first, (_step_kinds(data, steps), pushes, stages))[1])
    moved = seen(outputs, changes) + (0 if outputs_dot is None else seen(outputs_dot, step_inputs))
    return _by_segment(data, seen(outputs, step_inputs)), _by_segment(data, moved)


def _every_step_with_pulses(data: StepData, start: Array) -> tuple[Array, Jump]:
    step_of = _stepper(data, None)

    def segment(x: Array, now: tuple[Array, Table, Due]) -> tuple[Array, tuple[Array, Jump]]:
        kind, table, due = now
        assert data.jump is not None
        jumped = data.jump(due, x)
        x, step_inputs = jax.lax.scan(lambda x, row: step_of(kind)(row, x), jumped.state, table)
        return x, (step_inputs, jumped)

    step_inputs, jumps = jax.lax.scan(segment, start, (data.kinds, data.table, data.due or {}))[1]
    return _flat(step_inputs), jumps


def every_step(data: StepData, start: Array, steps: int) -> tuple[Array, Array, Array, Jump | None]:
    """The state before and after every step, the events in it, and the pulses before every segment."""
    if data.jump is None:
        step_inputs, jumps = _every_step(data, start, steps), None
    else:
        step_inputs, jumps = _every_step_with_pulses(data, start)
    matrices = data.propagators
    step_inputs = _step_input(data, step_inputs)
    before = step_inputs[..., : start.shape[-1]]
    after = before + _per_step(data, apply, matrices.change, step_inputs)
    return before, after, _per_step(data, apply, matrices.counts, step_inputs), jumps


def take_steps(data: StepData, start: Array, steps: Array | int, totals: np.ndarray) -> tuple[Array, Array]:
    """`totals` times the state at the end of each segment, and the events in the segment.

    `steps` may be an array, by segment, of at most the table's capacity; there is then no reverse derivative.
    """
    change = data.propagators.change
    counts = data.propagators.counts
    people = jnp.matmul(totals, change, precision="highest") + totals @ _unchanged(change)
    outputs = jnp.concatenate([people, counts], -2)
    if isinstance(steps, int) and data.jump is None:
        last, total = _fixed_steps(data, start, outputs, steps=steps)
    else:
        last, total = _segments(data, start, steps, outputs)
    return last[..., : len(totals)], total[..., len(totals) :]
