"""The system of a trial: traced once with spare cells, stages and modes, and then cut down in NumPy."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jaxtyping import Array, PyTree

from ...arrays import Numbers
from ...compiling import lazy_jit
from ...models.base import AbstractModel
from ...models.start import AbstractStart
from ..blocks import slices
from ..grid import Grid
from ..inputs import Table
from ..plan import Plan
from ..problem import Assembled
from ..pulses import jump
from ..schedule import Steps

_LONGEST_CHUNK = 256  # steps
_CHUNK_NUMBERS = 2**18  # in what the steps of a chunk put out
_SHORTEST_CHUNK = 8


class Closure:
    """A function that was traced within another. What it read there is now its first argument."""

    def __init__(self, fn: Callable[..., PyTree], *examples: PyTree) -> None:
        closed, self.result = jax.make_jaxpr(fn, return_shape=True)(*examples)
        self._jaxpr = closed.jaxpr
        self._read = closed.consts

    def take_values(self) -> list[Array]:
        """What it read. It keeps none of that, since those values die with the trace around it."""
        values, self._read = self._read, []
        return [jnp.asarray(each) for each in values]

    def __call__(self, values: Sequence[Numbers], *arguments: PyTree) -> PyTree:
        results = eval_jaxpr(self._jaxpr, values, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.result), results)


class Kept(NamedTuple):
    """The indices of the unknowns, inputs and read-outs that are in use."""

    states: np.ndarray
    inputs: np.ndarray
    reads: np.ndarray


class Form:
    """All that a trace knows of a system without its values.

    The programs that are made from it last as long as it does, so they are never staler than that trace.

    Attributes:
        sizes: the unknowns of each grid and chain, with the spare ones.
        widths: the numbers of unknowns, inputs and read-outs, likewise.
        chunk: the steps that are tabulated, and taken, at once.
        tabulate: `Inputs.over_steps` for a chunk and one step more, and whether the table is admissible.
        inputs: `u` at one point, from a row of the table and the read-outs.
        jump: the state after the pulses that are due, and their counts.
        programs: those of `loops.py`.
    """

    def __init__(self, problem: Assembled) -> None:
        system, network = problem.system, problem.network
        self.space = problem.space
        self.groups = network.most_groups
        self.sizes = {name: grid.size for name, grid in system.grids.items()}
        self.chains = set(problem.chains)
        self.steep = {source for _, source in system.steep}
        self.totals = system.totals()
        self.counters = [name for _, name in system.counts]
        self.held = system.held
        # Each block with the grid along which it lies, if any.
        self._blocks = [
            [
                (key[1] if key[0] == "people" or key[0].startswith("line") else "", span)
                for key, span in slices(system.states).items()
            ],
            [
                (key.compartment if key.kind == "removal" or key.part == "people" else "", span)
                for key, span in slices(system.inputs).items()
            ],
            [(key[1] if key[0] == "people" else "", span) for key, span in slices(system.reads).items()],
        ]
        self.widths = tuple(sum(each.values()) for each in (system.states, system.inputs, system.reads))
        outputs = self.groups * (len(self.totals) + len(self.counters)) * int(np.prod(self.space.shape))
        self.chunk = int(np.clip(_CHUNK_NUMBERS // outputs, _SHORTEST_CHUNK, _LONGEST_CHUNK))

        def floats(*shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, problem.first.dtype)

        def tabulated(steps: Steps, before: dict[str, Array]) -> tuple[Table, dict[str, Array], Array]:
            table, after = problem.inputs.over_steps(steps, before)
            after = {name: jnp.broadcast_to(after[name], each.shape) for name, each in before.items()}
            return jax.tree.map(lambda leaf: leaf[:, 0], table), after, problem.inputs.admissible(table)

        self.hazards = {
            name: floats(len(ages), network.columns(name)) for name, ages in system.point_masses.items()
        }
        column = floats(self.chunk + 1, 1)
        self._tabulate = Closure(tabulated, Steps(column, column, column, column, floats(2)), self.hazards)
        row = jax.tree.map(lambda leaf: floats(*leaf.shape[2:]), self._tabulate.result[0])
        self.inputs = Closure(problem.inputs.at_point, row, floats(self.groups, self.widths[2]))
        now = {name: jax.ShapeDtypeStruct(flow.times.shape, bool) for name, flow in network.pulses().items()}
        state = floats(*self.space.shape, self.groups, self.widths[0])
        self._jump = Closure(lambda now, state: jump(system, now, state)[:2] if now else (), now, state)
        self.tabulate, self.jump = (
            lazy_jit(each.__call__, patient=True, numpy=True) for each in (self._tabulate, self._jump)
        )
        self.programs: dict[object, Callable[..., PyTree]] = {}

    def take_values(self) -> "Values":
        return Values(*(each.take_values() for each in (self._tabulate, self.inputs, self._jump)))

    def kept(self, used: Mapping[str, int]) -> Kept:
        """With so many unknowns of each grid, among them its last bin, and so many stages of each chain."""

        def own(name: str, span: slice) -> np.ndarray:
            every = np.arange(span.start, span.stop)
            if name not in self.sizes:
                return every
            return (
                every[: used[name]] if name in self.chains else np.append(every[: used[name] - 1], every[-1])
            )

        return Kept(
            *(np.concatenate([np.zeros(0, int), *(own(*each) for each in part)]) for part in self._blocks)
        )


class Values(NamedTuple):
    """What the closures of a form read."""

    tabulate: Sequence[Numbers]
    inputs: Sequence[Numbers]
    jump: Sequence[Numbers]


class Assembly(NamedTuple):
    """`x' = A x + B u(t, C x)`, and all else that a trial takes from its model and its start."""

    form: Form
    values: Values
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    diffusion: np.ndarray | None
    state: np.ndarray
    grids: dict[str, Grid]
    valid: np.ndarray


@functools.partial(lazy_jit, patient=True, numpy=True)
def assemble(model: AbstractModel, start: AbstractStart, plan: Plan) -> Assembly:
    """With all that is spare. Of its schedule, `plan` need only have the two ends."""
    problem = Assembled(model, start, plan)
    system = problem.system
    form = Form(problem)
    diffusion = system.diffusion() if problem.space.shape else None
    arrays = system.a, system.b, system.c, diffusion, problem.initial_state(), problem.grids
    return Assembly(form, form.take_values(), *arrays, jnp.asarray(problem.valid))  # pyright: ignore


def lumped(values: np.ndarray, kept: np.ndarray, axis: int) -> np.ndarray:
    """The unknowns that are `kept`. Spare cells act as part of the last bin, so that takes their people."""
    return np.add.reduceat(values, np.append(0, kept[:-1] + 1), axis)


def without_spare(whole: Assembly, kept: Kept) -> Assembly:
    """In double precision."""
    states = whole.form.widths[0]
    rows = np.append(kept.states, states + np.arange(len(whole.form.counters)))

    def taken(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return matrix.take(columns, -1).astype(float, copy=False)

    return whole._replace(
        a=lumped(taken(whole.a, kept.states), rows, -2),
        b=lumped(taken(whole.b, kept.inputs), rows, -2),
        c=taken(whole.c[:, kept.reads], kept.states),
        diffusion=None if whole.diffusion is None else taken(whole.diffusion, kept.states),
        state=lumped(whole.state.astype(float), kept.states, -1),
    )
