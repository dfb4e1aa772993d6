"""The steps of a small system, written out unknown by unknown.

The method is that of `stepping.py`. But each unknown is an array over groups, and a product has only the
terms that the flows can make. A step is then a little arithmetic on whole vectors, and a series that nobody
reads is never computed.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from ..staging.kernel import one_kernel
from ..staging.peeling import peeled
from ..staging.region import kept_whole
from .blocks import Key, from_group_axis
from .inputs import Inputs, ReadMoment, Table
from .krogstad import Propagator
from .problem import Problem
from .system import System

Rows = list[Array]  # each of shape (group,)
Pattern = tuple[tuple[bool, ...], ...]  # which entries of a matrix can be other than 0

# Past any of these, products of whole matrices are quicker.
_MOST_TERMS = 400
_MOST_GROUPS = 64
_MOST_NUMBERS = 2**22  # in the matrices of all segments, if those differ

_LANES = 32  # groups of all members that a `jax.vmap` takes at a time


class _Matrices(NamedTuple):
    """Those of a step. The first four give the read-outs of its stages."""

    first: Array  # times the state
    second: Array  # times the state and the first stage's inputs
    third: Array  # times the change of inputs from the first stage to the second; it adds to the second
    fourth: Array  # times the state, and the inputs of the first and third stages
    change: Array  # times the step input
    counts: Array


class Unrolled(NamedTuple):
    """The result of all steps."""

    people: dict[str, Float[Array, "time group"]]
    events: dict[str, Float[Array, "interval group"]]
    least: Float[Array, ""]  # of any compartment at any boundary
    most: Float[Array, ""]  # or NaN
    admissible: Bool[Array, ""]  # no rate of time was negative


def suits(problem: Problem) -> bool:
    system, schedule = problem.system, problem.schedule
    groups = problem.network.most_groups
    if not isinstance(problem.steps, int) or problem.plan.external is not None:
        return False
    if problem.space.shape or problem.network.pulses():
        return False
    if groups > _MOST_GROUPS or sum(system.states.values()) ** 2 > 2 * _MOST_TERMS:
        return False
    patterns = _patterns(system)
    numbers = 0 if len(schedule.lengths) == 1 else schedule.segments * groups * sum(map(np.size, patterns))
    return sum(map(np.sum, patterns)) <= _MOST_TERMS and numbers <= _MOST_NUMBERS


def members_at_a_time(groups: int) -> int:
    return 1 if groups > _LANES // 4 else _LANES // groups


def _patterns(system: System) -> list[np.ndarray]:
    """Those of the `_Matrices`."""
    a, b, c = system.patterns()
    n = a.shape[1]
    reach = a  # of exp(A) − I
    for _ in range(n):
        reach = reach | (a @ reach[:n])
    fed = b | (reach @ b[:n])
    later, moved = c | (c @ reach[:n]), c @ fed[:n]
    whole = np.hstack([reach, fed, fed, fed])
    return [c, np.hstack([later, moved]), moved, np.hstack([later, moved, moved]), whole[:n], whole[n:]]


def _laid_out(propagators: Propagator, groups: int) -> _Matrices:
    """With the axes (kind, row, column, group)."""

    def joined(*parts: Array) -> Array:
        parts = tuple(jnp.broadcast_to(each, (len(each), groups, *each.shape[2:])) for each in parts)
        return jnp.moveaxis(jnp.concatenate(parts, -1), 1, -1)

    a21, a32, a41, a43 = propagators.stages
    now, middle, end = jnp.split(propagators.reads, 3, -2)
    stages = joined(now), joined(middle, a21), joined(a32), joined(end, a41 - a43, a43)
    return _Matrices(*stages, joined(propagators.change), joined(propagators.counts))


def _total(terms: Sequence[Array], like: Array) -> Array:
    return functools.reduce(operator.add, terms) if len(terms) else jnp.zeros_like(like)


def _terms_summed(pattern: Pattern, matrix: Float[Array, "row column group"], vector: Rows) -> Rows:
    def entry(row: int, column: int) -> Array:
        corner = jax.lax.slice(matrix, (row, column, 0), (row + 1, column + 1, matrix.shape[2]))
        return jax.lax.reshape(corner, matrix.shape[2:])

    return [
        _total([jax.lax.mul(entry(row, j), vector[j]) for j in np.flatnonzero(used).tolist()], vector[0])
        for row, used in enumerate(pattern)
    ]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _product(pattern: Pattern, matrix: Float[Array, "row column group"], vector: Rows) -> Rows:
    return kept_whole(lambda: _terms_summed(pattern, matrix, vector))


@functools.partial(_product.defjvp, symbolic_zeros=True)
def _product_jvp(
    pattern: Pattern, primals: tuple[Array, Rows], tangents: tuple[Array, Rows]
) -> tuple[Rows, Rows]:
    # Transposed, the change of the matrix is one outer product, and not a sum for each entry.
    (matrix, vector), (matrix_dot, vector_dot) = primals, tangents
    moving = [not isinstance(each, SymbolicZero) for each in vector_dot]
    stand_ins = [dot if moves else each for dot, moves, each in zip(vector_dot, moving, vector, strict=True)]
    changes = _terms_summed(_hashable(np.array(pattern) & moving), matrix, stand_ins)
    if not isinstance(matrix_dot, SymbolicZero):
        pushes = _apart(jnp.sum(matrix_dot * _apart(jnp.stack(vector)), 1))
        changes = list(map(operator.add, changes, jnp.unstack(pushes)))
    return kept_whole(lambda: _product(pattern, matrix, vector)), changes


def _hashable(pattern: np.ndarray) -> Pattern:
    return tuple(map(tuple, pattern.tolist()))


# XLA would compute a value again within each of its uses.
_apart: Callable = jax.lax.optimization_barrier


class _FromRows(ReadMoment):
    def __init__(
        self, inputs: Inputs, table: Table, rows: Rows, transposed: dict[str, PyTree[Array]]
    ) -> None:
        super().__init__(inputs, table, jnp.zeros(0))
        self.rows = rows
        self.transposed = transposed

    def constants(self, name: str) -> PyTree[Array]:
        return jax.tree.map(jnp.transpose, self.transposed[name])

    def product(self, matrix: Array, vector: Array) -> Array:
        return jnp.matmul(vector, matrix.T, precision="highest")

    def read(self, key: Key, compartment: str) -> Float[Array, "group size"]:
        return from_group_axis(jnp.stack(self.rows[self.where[key]], -1), self.network.columns(compartment))


def _shared_table(problem: Problem) -> tuple[Table, Callable[[Table], Table]]:
    """The table with its rates `peeled`, and what completes its row for one time."""
    table, times = problem.table, problem.all_steps.stage_times()
    parts = [peeled(rate, times) for rate in problem.network.time_profiles()]
    rates = [part[0] if part else whole for part, whole in zip(parts, table.rates, strict=True)]

    def completed(row: Table) -> Table:
        return row._replace(
            rates=[part[1](x) if part else x for part, x in zip(parts, row.rates, strict=True)]
        )

    return table._replace(rates=rates), completed


def _stepper(
    problem: Problem, completed: Callable[[Table], Table]
) -> Callable[[_Matrices, Table, Rows], tuple[Rows, Rows, Rows]]:
    """The state after a step, its events, and the least value that it met of each rate of time."""
    patterns = list(map(_hashable, _patterns(problem.system)))

    # A matrix that is stored by columns multiplies a vector without sums across lanes.
    transposed = _apart(jax.tree.map(jnp.transpose, problem.inputs.constants))

    @jax.jit  # so that it is traced once
    def inputs(row: Table, reads: Rows) -> Rows:
        return list(jnp.unstack(_FromRows(problem.inputs, row, reads, transposed).inputs(), axis=-1))

    def step(matrices: _Matrices, table: Table, x: Rows) -> tuple[Rows, Rows, Rows]:
        def times(index: int, vector: Rows) -> Rows:
            return _product(patterns[index], matrices[index], vector) if len(patterns[index]) else []

        rows = [completed(jax.tree.map(operator.itemgetter(time), table)) for time in range(3)]
        u1 = _apart(inputs(rows[0], times(0, x)))
        z2 = _apart(times(1, x + u1))
        u2 = _apart(inputs(rows[1], z2))
        u3 = _apart(inputs(rows[1], _sums(z2, times(2, list(map(operator.sub, u2, u1)))))) if u1 else []
        u4 = _apart(inputs(rows[2], times(3, x + u1 + u3)))
        step_input = x + u1 + _apart(_sums(u2, u3)) + u4
        rates = jax.lax.stop_gradient([row.rates for row in rows])
        return _apart(_sums(x, times(4, step_input))), times(5, step_input), functools.reduce(_lesser, rates)

    # A gradient keeps only the states, which is quicker than storing every stage.
    return jax.checkpoint(step, prevent_cse=False)


def _sums(first: Rows, second: Rows) -> Rows:
    return list(map(operator.add, first, second))


def _lesser(least: Rows, others: Rows) -> Rows:
    """Quicker than `minimum`, as it passes over NaN."""
    return [jnp.where(new < old, new, old) for old, new in zip(least, others, strict=True)]


class _Carry(NamedTuple):
    state: Rows
    counts: Rows  # since the start of the segment
    rates: Rows  # the least so far, or 0
    bounds: Rows  # the least people so far in any compartment, and minus the most


def take_unrolled_steps(problem: Problem, start: Float[Array, "group state"]) -> Unrolled:
    system, network, schedule = problem.system, problem.network, problem.schedule
    table, completed = _shared_table(problem)
    step = _stepper(problem, completed)
    matrices = _laid_out(problem.propagators(), len(start))
    alike = len(matrices.change) == 1
    matrices = jax.tree.map(lambda leaf: leaf[0] if alike else leaf[schedule.kinds], matrices)
    nothing = jnp.zeros(len(start))

    def people_in(x: Rows) -> dict[str, Array]:
        return {
            name: from_group_axis(_total([x[j] for j in np.flatnonzero(row)], nothing), len(labels), -1)
            for (name, labels), row in zip(network.labels.items(), system.totals(), strict=True)
        }

    def widened(bounds: Rows, people: dict[str, Array]) -> Rows:
        for each in jax.lax.stop_gradient(list(people.values())):
            each = each if len(each) == 1 else jnp.pad(each, (0, len(start) - len(each)))
            bounds = _lesser(bounds, [each, -each])
        return bounds

    def segment(carry: _Carry, now: tuple[_Matrices | None, Table]) -> tuple[_Carry, tuple[dict, Rows]]:
        own, table = now

        def onward(carry: _Carry, row: Table) -> tuple[_Carry, None]:
            x, counts, rates = step(own or matrices, row, carry.state)
            return _Carry(x, _sums(carry.counts, counts), _lesser(carry.rates, rates), carry.bounds), None

        carry = carry._replace(counts=[nothing] * len(system.counts))
        if problem.steps == 1:
            carry, _ = onward(carry, jax.tree.map(operator.itemgetter(0), table))
        else:
            carry, _ = jax.lax.scan(onward, carry, table, problem.plan.resolution.steps)
        people = people_in(carry.state)
        return carry._replace(counts=[], bounds=widened(carry.bounds, people)), (people, carry.counts)

    rates = [jnp.zeros(each.shape[3:]) for each in problem.table.rates]
    state = list(jnp.unstack(start, axis=-1))
    at_first = people_in(state)
    first = _Carry(state, [], rates, widened([nothing, nothing], at_first))
    along = (None if alike else matrices, table)
    last, (people, counts) = one_kernel(lambda: jax.lax.scan(segment, first, along, schedule.segments))
    people = {name: jnp.concatenate([each[None], people[name]]) for name, each in at_first.items()}
    # What is not finite stays so to the end, and makes this NaN.
    spoilt = jax.lax.stop_gradient(_total(last.state, nothing)) * 0
    return Unrolled(
        people=jax.tree.map(schedule.at_outputs, people),
        events=jax.tree.map(schedule.between_outputs, system.events(counts)),
        least=jnp.min(last.bounds[0]),
        most=jnp.max(spoilt - last.bounds[1]),
        admissible=problem.inputs.admissible(table._replace(rates=last.rates)),
    )
