"""Solving one problem at many resolutions, with what `solve` would give, to rounding."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from ...arrays import float_type
from ...models.network import Network
from ...models.prepared import Prepared
from ..chain import chains_in
from ..grid import Grid
from ..inputs import Table
from ..plan import Plan, make_plan
from ..problem import check_size
from ..pulses import Due, due
from ..resolution import Resolution, grid_names, space_of
from ..schedule import Schedule, Steps
from ..solve import UNDERSHOOT, Solution
from ..space import Space
from ..system import event_homes
from .assembly import Assembly, Kept, assemble, lumped, without_spare
from .exponentials import Memory, step_matrices
from .loops import Loop, Loops, along_sides
from .threads import one_thread

# Capacity: more saves tracing again, but slows every assembly.
_CELLS = (40, 20, 10)
_STAGES = (20, 8)
_POINTS = {1: 64, 2: 30}  # along a side, by the number of sides
_ROOMY = 1e7  # entries of the matrices, up to which their spare part goes unnoticed
_MOST_WITH_SPARE = 2e7  # within the limits of `check_size`, so that nothing is refused for its spare part

_CACHED = 2**28  # bytes of tables, and of systems


class Trials:
    """The resolutions must have the `degree` and the `chains` that are given here."""

    def __init__(self, problem: Prepared, degree: int, chains: tuple[str, ...]) -> None:
        self.problem = problem
        self.network = network = problem.network
        self.degree = degree
        self.stages = chains_in(network, problem.start, chains)
        self.names = [name for name in grid_names(network) if name not in self.stages]
        self.shared = network.shared()
        cells, self.spare_stages = next(
            (
                (cells, stages)
                for cells in _CELLS
                for stages in _STAGES
                if self.entries(dict.fromkeys(self.names, cells), stages) <= _ROOMY
            ),
            (_CELLS[-1], 1),
        )
        self.capacities = [dict.fromkeys(self.names, cells)]
        self.points = 0 if network.domain is None else _POINTS[len(network.domain.sides)]
        self.schedules: dict[int, Schedule] = {}
        self.systems: dict[tuple, tuple[Assembly, Kept]] = {}
        self.tables: dict[tuple[int, int, int], tuple[list[Table], bool]] = {}
        self.memory = Memory()
        self.loops = Loops()

    def schedule(self, graded: int) -> Schedule:
        if graded not in self.schedules:
            least = Resolution(steps=1, graded=graded)
            self.schedules[graded] = make_plan(*self.problem, least).schedule
        return self.schedules[graded]

    # The system.

    def entries(self, cells: Mapping[str, int], stages: int) -> float:
        """About how many `A`, `B` and `C` have."""
        network = self.network
        sizes = {name: (self.degree + 1) * (count + 1) for name, count in cells.items()}
        sizes |= {name: max(count, stages) for name, count in self.stages.items()}
        width = sum(size * (1 + stepped_out_of(network, name)) for name, size in sizes.items())
        return (1 if self.shared else network.most_groups) * sum(sizes.values()) * width

    def capacity_for(self, cells: dict[str, int]) -> dict[str, int]:
        """One that has been traced if that will do; and none to spare where that would be too dear."""
        for capacity in self.capacities:
            if all(cells[name] <= capacity[name] for name in cells):
                break
        else:
            last = self.capacities[-1]
            capacity = {
                name: n * 2 ** max(math.ceil(math.log2(cells[name] / n)), 0) for name, n in last.items()
            }
            self.capacities.append(capacity)
        return capacity if self.entries(capacity, self.spare_stages) <= _MOST_WITH_SPARE else cells

    def system(self, resolution: Resolution) -> tuple[Assembly, Kept]:
        cells = {name: resolution.cells[name] for name in self.names}
        while self.points < max(space_of(resolution, self.network).points, default=0):
            self.points *= 2
        key = (*cells.values(), self.points)
        if key not in self.systems:
            _make_room(self.systems)
            self.systems[key] = self._assembled(cells)
        return self.systems[key]

    def _assembled(self, cells: dict[str, int]) -> tuple[Assembly, Kept]:
        capacity = self.capacity_for(cells)
        ends = np.asarray(self.problem.times)[[0, -1]].astype(float_type())
        plan = Plan(
            Resolution(self.degree, capacity | dict.fromkeys(self.stages, 1), 1, self.points or None),
            Schedule(ends, np.zeros(1, int), np.diff(ends), np.arange(2)),
            cells={name: np.asarray(count) for name, count in cells.items()},  # pyright: ignore[reportArgumentType]
            chains=tuple((name, max(count, self.spare_stages)) for name, count in self.stages.items()),
        )
        whole = assemble(self.problem.model, self.problem.start, plan)
        grids = {
            name: dataclasses.replace(grid, edges=grid.edges[: grid.cells + 1 + cells[name] - capacity[name]])
            for name, grid in whole.grids.items()
        }
        # The damping of a steep rate tells an empty cell from the last bin.
        used = {
            name: grid.size if name in whole.form.steep else int(grid.count.max()) * (self.degree + 1) + 1
            for name, grid in grids.items()
        }
        kept = whole.form.kept({name: min(used[name], grids[name].size) for name in grids} | self.stages)
        return without_spare(whole, kept)._replace(grids=grids), kept

    def grids(self, resolution: Resolution) -> dict[str, Grid]:
        return self.system(resolution)[0].grids

    # The steps.

    def _tables(self, system: Assembly, graded: int, steps: int) -> tuple[list[Table], bool]:
        """The table of each chunk of steps, and whether all are admissible."""
        form = system.form
        key = (graded, steps, form.chunk)
        if key not in self.tables:
            _make_room(self.tables)
            boundaries = np.asarray(self.schedule(graded).boundaries)
            total = (len(boundaries) - 1) * steps
            before = {name: np.zeros(each.shape, each.dtype) for name, each in form.hazards.items()}
            tables, valid = [], True
            for first in range(0, total, form.chunk):
                if tables and not jax.tree.leaves(tables[0]):
                    tables.append(tables[0])
                    continue
                # One step more is the first of the next chunk, which goes on from its hazards.
                segment, within = np.divmod(np.minimum(first + np.arange(form.chunk + 1), total - 1), steps)
                lower, upper = boundaries[segment, None], boundaries[segment + 1, None]
                shares = ((within[:, None] + np.arange(2)) / steps).astype(boundaries.dtype)
                spans = upper - lower
                chunk = Steps(
                    lower + spans * shares[:, :1], spans * np.diff(shares), lower, upper, boundaries[[0, -1]]
                )
                table, before, admissible = form.tabulate(system.values.tabulate, chunk, before)
                tables.append(jax.device_put(table))
                valid = valid and bool(admissible)
            self.tables[key] = tables, valid
        return self.tables[key]

    def _loop(self, system: Assembly, kept: Kept, space: Space, schedule: Schedule, steps: int) -> Loop:
        a, held = system.a, system.form.held
        if system.diffusion is not None:
            diagonal = np.eye(*a.shape[-2:]) * system.diffusion[:, None, :]
            a = a - space.decay()[:, None, None, None] * diagonal
        lengths = np.asarray(schedule.lengths, float) / steps
        matrices = step_matrices(
            a, system.b, system.c, None if held is None else held[kept.reads], lengths, self.memory
        )
        return self.loops.best(system, kept, matrices, space, schedule.segments * steps)

    @one_thread()
    def solve(self, resolution: Resolution) -> Solution:
        """In NumPy arrays."""
        space = space_of(resolution, self.network)
        schedule, steps = self.schedule(resolution.graded), resolution.steps
        system, kept = self.system(resolution)
        unknowns = sum(grid.size for grid in system.grids.values()) + sum(self.stages.values())
        check_size(self.network, space, len(schedule.lengths), unknowns)
        tables, admissible = self._tables(system, resolution.graded, steps)
        valid = bool(system.valid) and admissible
        form = system.form
        pulses = due(self.network, schedule)
        pulsed = np.any([np.zeros(schedule.segments, bool), *(each.any(1) for each in pulses.values())], 0)
        state = _resized(system.state, form.space, space)
        compartments = len(form.totals)
        people = np.full((schedule.segments + 1, *state.shape[:-1], compartments), np.nan)
        counts = np.zeros((schedule.segments, *state.shape[:-1], len(form.counters)))
        people[0] = state @ form.totals[:, kept.states].T
        with np.errstate(all="ignore"):
            loop = self._loop(system, kept, space, schedule, steps)
            for first, stop in _stretches(schedule, pulsed, steps, form.chunk):
                segment, within = divmod(first, steps)
                if not np.isfinite(state).all():
                    people[segment + 1 :] = counts[segment:] = np.nan
                    break
                if pulsed[segment] and not within:
                    now = {name: each[segment] for name, each in pulses.items()}
                    state, counts[segment] = _jumped(system, kept, space, now, state)
                chunk, offset = divmod(first, form.chunk)
                kind = int(schedule.kinds[segment])
                state, outputs = loop(kind, state, tables[chunk], offset, offset + stop - first)
                # Where in `outputs` each segment begins. A later stretch may go on with the last of them.
                begins = np.maximum(np.arange(-within, stop - first, steps), 0)
                these = segment + np.arange(len(begins))
                people[these + 1] = outputs[np.append(begins[1:], 0) - 1, ..., :compartments]
                counts[these] += np.add.reduceat(outputs[..., compartments:], begins, dtype=float)
            outputs = np.asarray(schedule.outputs)
            return self._solution(system, people[outputs], np.add.reduceat(counts, outputs[:-1]), valid)

    def _solution(self, system: Assembly, sums: np.ndarray, counts: np.ndarray, valid: bool) -> Solution:
        network = self.network

        def own(values: np.ndarray, compartment: str) -> np.ndarray:
            groups = network.columns(compartment)
            return (values.sum(-1, keepdims=True) if groups == 1 else values[..., :groups]).astype(
                float_type()
            )

        people = {name: own(sums[..., index], name) for index, name in enumerate(network.labels)}
        counted = dict(zip(system.form.counters, np.moveaxis(counts, -1, 0), strict=True))
        nothing = np.zeros(counts.shape[:-1])
        events = {key: own(counted.get(key, nothing), home) for key, home in event_homes(network).items()}
        means = np.concatenate([each[:, 0] if network.domain else each for each in people.values()], -1)
        sound = np.isfinite(means).all() and means.min() >= -UNDERSHOOT * means.max()
        people, events = (dict(sorted(each.items())) for each in (people, events))  # as JAX returns them
        return Solution(people, events, np.bool_(valid), np.bool_(valid and sound), system.grids)  # pyright: ignore


def stepped_out_of(network: Network, name: str) -> int:
    """How often the unknowns of a grid are inputs: for each stepped flow out of it, and for movement."""
    flows = sum(name in flow.sources for flow in network.flows.values()) - len(network.exits(name))
    return flows + bool(network.movements(name))


def _make_room(cache: dict) -> None:
    """Drop the oldest entries."""
    while sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(list(cache.values()))) > _CACHED:
        del cache[next(iter(cache))]


def _stretches(schedule: Schedule, pulsed: np.ndarray, steps: int, chunk: int) -> Iterator[tuple[int, int]]:
    """Ranges of steps within one chunk, of one length, and with no pulse between them."""
    total = schedule.segments * steps
    changes = np.flatnonzero((np.diff(schedule.kinds, prepend=-1) != 0) | pulsed)
    ends = np.union1d(changes * steps, np.append(np.arange(0, total, chunk), total)).tolist()
    return itertools.pairwise(ends)


def _resized(coefficients: np.ndarray, old: Space, new: Space) -> np.ndarray:
    matrices = [np.eye(*pair) for pair in zip(new.points, old.points, strict=True)]
    return along_sides(matrices, coefficients) if matrices else coefficients


def _jumped(
    system: Assembly, kept: Kept, space: Space, now: Due, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The state after the pulses that are due, and their counts."""
    form = system.form
    whole = np.zeros((*form.space.shape, form.groups, form.widths[0]), float_type())
    whole[..., kept.states] = _resized(state, space, form.space)
    after, counts = form.jump(system.values.jump, now, whole)
    return _resized(lumped(after, kept.states, -1), form.space, space), _resized(counts, form.space, space)
