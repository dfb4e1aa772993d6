"""Two ways to take the steps of a chunk, whose programs serve any times and any number of steps.

A small system is padded to the shape of a compiled loop. For a large one the products outweigh Python, so
they are left to NumPy, at their own size, and only the inputs are compiled.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...arrays import Numbers, float_type
from ...compiling import compiler_options
from ..inputs import Table
from ..krogstad import STAGE_TIMES, apply
from ..space import Space
from .assembly import Assembly, Form, Kept
from .exponentials import StepMatrices

_LEAST_POINTS = 64  # for which the inputs are compiled; more go by powers of 4

# The loop that is compiled at once is as large as is still quick, if that holds a useful number of unknowns.
_QUICK_STEP = 2**18  # entries of its matrices
_USEFUL = 33  # of each grid
# For any other, in the time that a product takes for one entry.
_HOST_STEP = 5e5  # beside its products
_COMPILING = 1.5e9
_HEADROOM = 1.25


class Shape(NamedTuple):
    """Of a compiled loop."""

    states: int
    inputs: int
    reads: int
    space: Space


class Loop(Protocol):
    def __call__(
        self, kind: int, state: np.ndarray, table: Table, first: int, stop: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state after the steps `first:stop` of a chunk, and each one's compartments and counts."""
        ...


class Loops:
    """Picks the loop for each trial of a search."""

    def __init__(self) -> None:
        self._wasted = 0.0  # by Python, in steps that a compiled loop could have taken

    def best(self, system: Assembly, kept: Kept, matrices: StepMatrices, space: Space, steps: int) -> Loop:
        """For so many steps in all."""
        shape = self._shape(system, Shape(len(kept.states), len(kept.inputs), len(kept.reads), space), steps)
        if shape is None:
            return HostLoop(system, kept, matrices, space)
        return CompiledLoop(system, kept, matrices, shape)

    def _shape(self, system: Assembly, own: Shape, steps: int) -> Shape | None:
        form = system.form
        # Matrices that many groups share are read once, so each adds less.
        copies = math.prod(own.space.shape) * max(len(system.a), form.groups / 4)

        def holds(shape: Shape) -> bool:
            return shape.space == own.space and all(np.greater_equal(shape[:3], own[:3]))

        if not own.space.shape and (usual := _usual_shape(form, copies)) and holds(usual):
            return usual
        n, k, r, _ = own
        on_host = _HOST_STEP + copies * (n * (n + 3 * r + 3 * k) + 4 * k * r)
        compiled = [each for each in form.programs if isinstance(each, Shape) and holds(each)]
        if compiled and copies * _entries(best := min(compiled, key=_entries)) < on_host:
            return best
        n, k, r = np.minimum(np.ceil(_HEADROOM * np.array(own[:3])).astype(int), form.widths).tolist()
        new = Shape(n, k, r, own.space)
        self._wasted += steps * max(on_host - copies * _entries(new), 0)
        if self._wasted < _COMPILING:
            return None
        self._wasted = 0.0
        return new


def _entries(shape: Shape) -> int:
    """In the matrices of a compiled step."""
    n, k, r, _ = shape
    return n * (n + 4 * r + 4 * k) + 8 * k * r


def _usual_shape(form: Form, copies: float) -> Shape | None:
    """It follows from the structure alone, so that other values and times find it compiled."""
    most = max(form.sizes.values(), default=0)
    while True:
        states, inputs, reads = map(len, form.kept({name: min(n, most) for name, n in form.sizes.items()}))
        shape = Shape(states, inputs, reads, Space())
        if copies * _entries(shape) <= _QUICK_STEP:
            return shape
        if most <= _USEFUL:
            return None
        most = max(int(most / _HEADROOM), _USEFUL)


def _program(form: Form, key: object, fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    if key not in form.programs:
        form.programs[key] = jax.jit(fn, compiler_options=compiler_options())
    return form.programs[key]


def _padded(values: np.ndarray, *shape: int) -> np.ndarray:
    """With zeros along its last axes, in the precision of JAX."""
    padded = np.zeros((*values.shape[: -len(shape)], *shape), float_type())
    padded[(..., *map(slice, values.shape[-len(shape) :]))] = values
    return padded


class CompiledLoop:
    def __init__(self, system: Assembly, kept: Kept, matrices: StepMatrices, shape: Shape) -> None:
        form = system.form
        self.matrices = matrices
        self.shape = shape
        self.program = _program(form, shape, functools.partial(_chunk, form.inputs, shape.space, form.chunk))
        # An index past the end takes 0.
        reads = np.full(form.widths[2], shape.reads)
        reads[kept.reads] = np.arange(len(kept.reads))
        inputs = np.append(kept.inputs, np.full(shape.inputs - len(kept.inputs), form.widths[1]))
        totals = _padded(form.totals[:, kept.states], shape.states).T
        self.fixed = jax.device_put((system.values.inputs, reads, inputs, totals))
        self.padded = functools.lru_cache(4)(self._padded)

    def _padded(self, kind: int) -> tuple[Array, Array, Array]:
        """The matrices for `_chunk`."""
        n, k, r, _ = self.shape
        own = StepMatrices(*(each[kind] for each in self.matrices))
        states, inputs, reads = own.on_state.shape[-2], *own.on_second.shape[-2:]
        rows = own.on_sums.shape[-1]

        def results(matrix: np.ndarray, height: int) -> list[np.ndarray]:
            return [
                _padded(matrix[..., :states], height, n),
                _padded(matrix[..., states:rows], height, rows - states),
            ]

        free = [_padded(own.on_state[..., rows + i * reads :][..., :reads], n, r) for i in STAGE_TIMES]
        middle, end = (_padded(own.on_first[..., i * reads :][..., :reads], k, r) for i in range(2))
        second, third = _padded(own.on_second, k, r), _padded(own.on_third, k, r)
        none = np.zeros_like(second)
        stages = [(none, none), (middle, none), (middle - second, second), (end - third, third)]
        sums = [
            np.concatenate(results(own.on_sums[..., i * inputs :, :][..., :inputs, :], k), -1)
            for i in STAGE_TIMES
        ]
        on_state = np.concatenate([*results(own.on_state, n), *free], -1)
        on_stages = np.stack([np.concatenate(each, -2) for each in stages])
        return jax.device_put((on_state, on_stages, np.concatenate(sums, -2)))

    def __call__(
        self, kind: int, state: np.ndarray, table: Table, first: int, stop: int
    ) -> tuple[np.ndarray, np.ndarray]:
        start = _padded(state, self.shape.states)
        end, outputs = self.program(self.fixed, self.padded(kind), start, table, np.array([first, stop]))
        return np.asarray(end)[..., : state.shape[-1]], np.asarray(outputs)[first:stop]


def _chunk(
    at_point: Callable[..., Array],
    space: Space,
    chunk: int,
    fixed: tuple[list[Numbers], Array, Array, Array],
    matrices: tuple[Array, Array, Array],
    start: Array,
    table: Table,
    span: Array,
) -> tuple[Array, Array]:
    """The stages too are a loop, so that the inputs are compiled once and not four times."""
    values, reads, inputs, totals = fixed
    on_state, on_stages, on_sums = matrices
    n, k, r, rows = start.shape[-1], len(inputs), on_stages.shape[-1], on_sums.shape[-1]
    times = functools.partial(apply, transposed=True)
    part = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def chosen(vector: Array, index: Array) -> Array:
        zero = jnp.zeros((*vector.shape[:-1], 1), vector.dtype)
        return jnp.concatenate([vector, zero], -1).at[..., index].get(mode="clip")

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, outputs = carry
        free = times(on_state, x)

        def stage(number: Array, earlier: Array) -> Array:
            row = jax.tree.map(lambda leaf: part(part(leaf, index), (number + 1) >> 1), table)
            moving = jnp.concatenate([earlier[0], part(earlier, jax.lax.max(number - 1, 0 * number))], -1)
            z = jax.lax.dynamic_slice_in_dim(free, rows + number * r, r, -1) + times(
                part(on_stages, number), moving
            )

            def local(z: Array) -> Array:
                return chosen(at_point(values, row, chosen(z, reads)), inputs)

            u = space.to_modes(jax.vmap(local)(space.to_points(z))) if space.shape else local(z)
            return jax.lax.dynamic_update_index_in_dim(earlier, u, number, 0)

        results = free[..., :rows]
        if k:
            stages = jax.lax.fori_loop(0, 4, stage, jnp.zeros((4, *x.shape[:-1], k), x.dtype))
            results = results + times(on_sums, jnp.concatenate(list(stages), -1))
        x = x + results[..., :n]
        seen = jnp.concatenate([jnp.matmul(x, totals, precision="highest"), results[..., n:]], -1)
        return x, jax.lax.dynamic_update_index_in_dim(outputs, seen, index, 0)

    blank = jnp.zeros((chunk, *start.shape[:-1], totals.shape[1] + rows - n), start.dtype)
    return jax.lax.fori_loop(span[0], span[1], step, (start, blank))


def _times(vector: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    if matrix.shape[-3] == 1:
        return vector @ matrix[..., 0, :, :]
    return (vector[..., None, :] @ matrix)[..., 0, :]


def along_sides(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Each side's matrix applied to `values`, whose first axis is over all modes or points."""
    rest, done = values.shape[1:], 1
    for matrix in matrices:
        values = matrix @ values.reshape(done, matrix.shape[1], -1)
        done *= len(matrix)
    return values.reshape(done, *rest)


def _points_for(space: Space) -> int:
    return _LEAST_POINTS * 4 ** max(math.ceil(math.log(math.prod(space.shape) / _LEAST_POINTS, 4)), 0)


def _host_key(space: Space) -> tuple[int, ...]:
    """That of the program of a `HostLoop`, among those of its form."""
    return (_points_for(space),) if space.shape else ()


class HostLoop:
    def __init__(self, system: Assembly, kept: Kept, matrices: StepMatrices, space: Space) -> None:
        form = system.form
        self.matrices = matrices
        self.kept = kept
        self.totals = form.totals[:, kept.states].T
        self.to_points = space.cosines()
        self.to_modes = [np.linalg.inv(each) for each in self.to_points]
        self.values = jax.device_put(system.values.inputs)
        self.reads = np.zeros((*_host_key(space), form.groups, form.widths[2]), float_type())

        def inputs(values: list[Array], table: Table, index: Array, reads: Array) -> Array:
            row = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[index], table)
            local = functools.partial(form.inputs, values, row)
            return (jax.vmap(local) if reads.ndim > 2 else local)(reads)

        self.program = _program(form, _host_key(space), inputs)

    def _inputs(self, table: Table, step: int, stage: int, z: np.ndarray) -> np.ndarray:
        if not len(self.kept.inputs):
            return z[..., :0]
        spatial = bool(self.to_points)
        self.reads[: len(z), ..., self.kept.reads] = along_sides(self.to_points, z) if spatial else z
        u = self.program(self.values, table, np.int32(3 * step + STAGE_TIMES[stage]), self.reads)
        u = np.asarray(u)[: len(z)].take(self.kept.inputs, -1)
        return along_sides(self.to_modes, u) if spatial else u

    def __call__(
        self, kind: int, state: np.ndarray, table: Table, first: int, stop: int
    ) -> tuple[np.ndarray, np.ndarray]:
        own = StepMatrices(*(each[kind] for each in self.matrices))
        n, r, rows = state.shape[-1], len(self.kept.reads), own.on_sums.shape[-1]
        outputs = []
        for step in range(first, stop):
            inputs = functools.partial(self._inputs, table, step)
            free = _times(state, own.on_state)
            u1 = inputs(0, free[..., rows : rows + r])
            later = free[..., rows + r :] + _times(u1, own.on_first)
            u2 = inputs(1, later[..., :r])
            u3 = inputs(2, later[..., :r] + _times(u2 - u1, own.on_second))
            u4 = inputs(3, later[..., r:] + _times(u3 - u1, own.on_third))
            results = free[..., :rows] + _times(np.concatenate([u1, u2 + u3, u4], -1), own.on_sums)
            state = state + results[..., :n]
            outputs.append(np.concatenate([state @ self.totals, results[..., n:]], -1))
        return state, np.array(outputs)
