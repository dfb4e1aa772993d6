"""The members of an ensemble: one model and start, solved for many values of their free entries."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from ..arrays import Numbers, is_traced, numbers_for
from ..calls import warn
from ..checkpoint import Checkpoint
from ..compiling import in_transformation
from ..data.kinds import DateLike
from ..errors import InputError, JaxepiError, SolveError
from ..free.names import model_places, places
from ..free.priors import Values
from ..free.space import collect, entries_of, substitute
from ..models.base import AbstractModel
from ..models.network import Network
from ..models.prepared import Prepared, Times
from ..models.sanity_checks import check_with_parameters
from ..models.start import AbstractStart
from ..parallel import largest_batch, map_chunks, map_rows
from ..parameters import AbstractParameter, resolve
from ..profiles.clock import Clock, on_clock
from ..solver.accuracy import undershoots
from ..solver.chain import chains_in
from ..solver.external.choice import ExternalSolver
from ..solver.plan import Plan, cuts_in_time, make_plan, with_chains
from ..solver.prepare import check_settings, check_start, prepare, read_times, require_model
from ..solver.resolution import Resolution
from ..solver.run import Run
from ..solver.simulate import checked_solver, make_run, simulate
from ..solver.solve import Solution, solve
from .batches import Batching
from .outputs import Evaluated, Keep, Layout, Wanted, evaluate, read_wanted
from .resuming import PATTERN, StoredMembers, Stretch, begun_without_chains
from .worst_case import DIVERGED, INVALID, OK, SCORES, STATES, ResolutionChecker

if TYPE_CHECKING:
    import diffrax
    from tqdm import tqdm

_TIGHTER = 10  # than in `simulate`, where the error of a diffrax solver is checked
_PASSES = 3  # over all members, each at a finer resolution
_START_TIME_DRAWS = 1000  # among which the earliest start is sought, to plan the steps before the times
_LEAST_PEAK = 1e-3  # of the highest peak; a smaller series is measured against this
_BELOW_ZERO = 1e4  # the weight that puts a member with people below zero first among those to check


class Tally(Protocol):
    """Takes one stretch of members after another, and keeps what it needs of them."""

    def add(self, outputs: np.ndarray, ok: np.ndarray, /) -> None: ...


SomeTally = TypeVar("SomeTally", bound=Tally)
StartTime = Numbers | AbstractParameter  # at which a start holds, if that is before the times


class Job(eqx.Module):
    """All that the members share. Without a plan nothing is solved, and functions take the model.

    The template holds the model, the start and, if that is before `times`, the time at which it holds.
    """

    template: PyTree
    plan: Plan | None
    times: Times | None
    wanted: Wanted = eqx.field(static=True)
    clock: Clock = eqx.field(static=True)

    def model_at(self, values: Numbers) -> AbstractModel:
        return substitute(self.template[0], values)

    def at(self, values: Numbers) -> Prepared:
        """A member's problem, if there are times."""
        assert self.times is not None
        model, start, *earlier = substitute(self.template, values)
        if not earlier:
            return Prepared.of(model, start, self.times)
        (first,) = earlier
        if not is_traced(first) and not first < self.times[0]:
            raise InputError(f"start_time is {float(first):g}, which is not before the first of times")
        return Prepared.of(model, start, numbers_for(first, self.times).append(first, self.times))

    def solved(self, values: Array) -> tuple[list[Evaluated], Array]:
        """A member's outputs, and notes on it: its state, then the scores of how hard it is to solve."""
        if self.plan is None or self.times is None:
            model = self.model_at(values)
            state = jnp.where(Network(model).valid, OK, INVALID)
            return evaluate(self.wanted, None, model), jnp.append(state, jnp.zeros(SCORES))
        problem = self.at(values)
        earlier = len(problem.times) - len(self.times)  # 1 if the start holds before the times
        first = problem.times[0] if earlier else None
        solution = solve(problem.model, problem.start, self.plan, first)
        people, events = jax.tree.map(lambda each: each[earlier:], (solution.people, solution.events))
        shown = solution._replace(people=people, events=events)
        run = make_run(
            problem._replace(times=self.times), self.plan.resolution, shown, self.clock, first=first
        )
        return evaluate(self.wanted, run, problem.model), _notes(solution, problem.network)


def _notes(solution: Solution, network: Network) -> Array:
    failure = jnp.where(solution.valid, DIVERGED, INVALID)
    people = jnp.concatenate([v[:, 0] if network.domain else v for v in solution.people.values()], -1)
    peaks = jnp.max(people, 0)
    rises = jnp.diff(people, axis=0) / jnp.maximum(peaks, _LEAST_PEAK * jnp.max(peaks) + 1e-30)
    sharp = jnp.max(jnp.abs(jnp.diff(rises, axis=0, prepend=0)))
    sharp += _BELOW_ZERO * jnp.max(jnp.array(list(undershoots(solution, network).values())))
    scores = sharp, jnp.max(rises[-1]), jnp.sum(jnp.abs(rises))
    return jnp.stack([jnp.where(solution.ok, OK, failure), *scores])


def _member(values: Array, job: Job) -> tuple[Array, Array]:
    found, notes = job.solved(values)
    return jnp.concatenate([jnp.ravel(each.values) for each in found]), notes


class Outcome(NamedTuple):
    """How a pass over all members went. `error` is the largest among the `checked` members."""

    states: np.ndarray  # places in `STATES`
    resolution: Resolution | None
    error: float | None
    checked: int

    def lines(self) -> dict[str, str]:
        """For a result's `repr`."""
        if self.resolution is None:
            return {}
        error = "not estimated"
        if self.error is not None:
            error = (
                f"about {self.error:.0e} of each series' peak, "
                f"in the worst of {self.checked} worst-case members"
            )
        return {"solved at": str(self.resolution), "error": error}


def _checked_solver(
    solver: "diffrax.AbstractSolver | None", tolerance: float, resolution: Resolution | None, *, solves: bool
) -> ExternalSolver | None:
    """The checks on a resolution solve by our own method, so another's steps must look after themselves."""
    external = checked_solver(solver, tolerance / _TIGHTER)
    if external is None:
        return None
    from ..solver.external.stepping import is_adaptive

    if not solves:
        raise InputError("solver= is given, but without start and times nothing is solved")
    if resolution is None and not is_adaptive(external.solver):
        raise InputError(
            f"solver={type(solver).__name__}() does not estimate its error, so an ensemble cannot choose its "
            "steps; use one that does, such as diffrax.Tsit5(), or give resolution="
        )
    return external


class Members:
    """Checks the arguments that ensembles and sensitivity indices share, and solves their members.

    Attributes:
        tree: the model, the start and, if that is before the times, the time at which it holds.
        space, template: the free entries of `tree`, as `collect` gives them.
        owned: the first words of all names that the model and the start could give a parameter.
        layout: what is kept of each member.
        shown: the outputs that a plot shows by default, if not all.
    """

    def __init__(
        self,
        model: AbstractModel,
        start: AbstractStart | Run | None,
        times: ArrayLike | Sequence[DateLike] | None,
        keep: Keep | None,
        argument: str,
        *,
        tolerance: float,
        resolution: Resolution | None,
        clock: Clock,
        batching: Batching,
        solver: "diffrax.AbstractSolver | None" = None,
        start_time: Callable[[np.ndarray, Clock], StartTime | None] = lambda times, clock: None,
    ) -> None:
        if in_transformation(model, start, times):
            raise InputError(
                "an ensemble cannot run inside jax.jit, grad or vmap; use jax.vmap over simulate"
            )
        if (start is None) != (times is None):
            raise InputError("give both start and times, or neither for a function of the model alone")
        check_settings(tolerance, resolution)
        self._external = _checked_solver(solver, tolerance, resolution, solves=times is not None)
        self._tolerance = tolerance
        self._resolution = resolution
        self._batching = batching.checked()
        first = clock_times = None
        if times is not None:
            clock_times, clock = read_times(times, clock)
            prepared = prepare(model, start, clock_times, clock)
            first = start_time(np.asarray(clock_times), clock)
            begins = clock_times[0] if first is None else resolve(first)
            check_start(start, begins, clock, prepared.network, "begin times where it ends")
            start = prepared.start if isinstance(start, Run) else start
        self._network = check_with_parameters(require_model(model))
        self.tree = (model, start) if first is None else (model, start, first)
        assert not isinstance(start, Run)
        found = [*model_places(model, start, self._network), *places(first, ("start_time",))]
        self.space, self.template = collect(self.tree, found)
        if not self.space.size:
            raise InputError(
                "nothing varies, since the model and the start hold no Free; write each uncertain number "
                "as Free(value, prior=...)"
            )
        self.owned = {field.name for field in dataclasses.fields(model)} | {"start"}
        self.title = type(model).__name__
        wanted = read_wanted(keep, self._network, argument, times is not None)
        self.shown = tuple(self._network.labels) if keep is None else ()
        template = self.template if times is None and clock.plain else on_clock(self.template, clock)
        self._job = Job(template, None, clock_times, wanted, clock)
        self._initial = self.space.constrain(self.space.initial)
        self._moving, self._chains = ([], []) if times is None else self._what_varies()
        self.layout = self._lay_out()

    @functools.cached_property
    def _at_initial(self) -> Prepared:
        return self._job.at(self._initial)

    def _what_varies(self) -> tuple[list[bool], list[str]]:
        """For each of `cuts_in_time`, whether it depends on a free entry; and the chains that do not."""
        network, start, times = self._at_initial
        moving = [bool(np.size(cut.points)) for cut in cuts_in_time(network, start, times[0])]
        chains = list(chains_in(network, start))

        def probe(values: Array) -> None:
            with jax.ensure_compile_time_eval():
                network, start, _ = self._job.at(values)
                cuts = cuts_in_time(network, start, times[0])
                chains[:] = chains_in(network, start, chains)
            moving[:] = [may and is_traced(cut) for may, cut in zip(moving, cuts, strict=True)]

        if any(moving) or chains:
            jax.eval_shape(probe, self._initial)
        return moving, chains

    def _planned(self, resolution: Resolution | None, values: Values | None = None) -> Job:
        if resolution is None or self._job.times is None:
            return self._job
        network, start, times = self._at_initial
        free_start = bool(entries_of(self.template[2:]).size)
        if free_start and values is not None:
            earliest = min(float(substitute(self.template[2], row)) for row in values[:_START_TIME_DRAWS])
            times = np.append(earliest, times[1:])
        plan = make_plan(network, start, times, resolution, moving=self._moving, moving_start=free_start)
        plan = with_chains(plan, network, start, varied=set(resolution.chains) - set(self._chains))
        return dataclasses.replace(self._job, plan=plan.replace(external=self._external))

    def _lay_out(self) -> Layout:
        job = self._job
        times = None if job.times is None else job.clock.shown(job.times)
        series = [(title, each) for title, each in job.wanted.pairs if isinstance(each, str)]
        if times is not None and len(series) == len(job.wanted.pairs):
            found = [Evaluated(title, name, self._blank(name, len(times))) for title, name in series]
        else:
            found = self._traced_outputs()
        return Layout(found, self._network, times)

    def _blank(self, series: str, times: int) -> np.ndarray:
        """An array with the shape of a compartment or a flow, which is known without tracing a solve."""
        network = self._network
        if series in network.flows:
            return np.empty((times - 1, len(network.labels[network.home(series)])), bool)
        return np.empty((times, len(network.labels[series])), bool)

    def _traced_outputs(self) -> list[Evaluated]:
        """Outputs of which only the shapes may be read."""
        planned = self._planned(self._resolution or Resolution(steps=1))
        found = []
        try:
            jax.eval_shape(lambda values: found.extend(planned.solved(values)[0]), self._initial)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "a function of the run or the model is compiled, so it must use jax.numpy in place of NumPy "
                f"and jnp.where in place of if: {str(error).splitlines()[0]}"
            ) from error
        return found

    def run(
        self,
        values: Values,
        new_tally: Callable[[], SomeTally],
        checkpoint: str | os.PathLike[str] | None,
        progress: bool | None,
        *,
        from_table: bool = False,
    ) -> tuple[SomeTally, Outcome]:
        """Solve every row of `values`, again if a check finds the resolution too coarse."""
        store = self._store(checkpoint, values)
        checker = None
        if self._resolution is None and self._job.times is not None:
            on_grids = self._external is not None or (checkpoint is not None and begun_without_chains(store))
            checker = ResolutionChecker(
                self._job.at, values, self._tolerance, None if on_grids else self._chains
            )
        resolution = self._resolution if checker is None else checker.choose(self._initial)
        for attempt in range(_PASSES):
            tally = new_tally()
            with _progress_bar(len(values), progress, again=attempt > 0) as bar:
                job = self._planned(resolution, values)
                stretches = self._chunks(job, values, store, checkpoint is not None, from_table)
                notes = _gather(stretches, len(values), tally, bar)
            finer = None if checker is None else checker.check(notes, may_refine=attempt < _PASSES - 1)
            if finer is None:
                states = notes[:, 0].astype(np.int8)
                self._report_failures(values, states, resolution)
                if checker is None:
                    return tally, Outcome(states, resolution, None, 0)
                return tally, Outcome(states, checker.reusable(), *checker.largest_error())
            resolution = finer
            del tally  # before the next one takes its memory
        raise AssertionError("the last pass does not refine")

    def _store(self, checkpoint: str | os.PathLike[str] | None, values: Values) -> Checkpoint:
        if checkpoint is None or jax.process_index() != 0:
            return Checkpoint(None)
        job = self._job
        problem = job.template, job.times, job.clock, job.wanted.pairs
        problem += (repr(self._external.solver),) if self._external else ()
        return Checkpoint(checkpoint, PATTERN, problem, values, self._tolerance, self._resolution)

    def _chunks(
        self, job: Job, values: Values, store: Checkpoint, resuming: bool, from_table: bool
    ) -> Iterator[Stretch]:
        """The members' outputs and notes in stretches: first those that were saved, and then the rest."""
        batch, chunk = self._batching.sizes(
            len(values),
            self.layout.size,
            self._network,
            job.plan,
            lambda: largest_batch(_member, values, job),
        )

        def solved(rows: Values) -> Stretch:
            return map_rows(_member, rows, job, batch=batch, chunk=chunk)

        stored = StoredMembers(
            store, job.plan and job.plan.resolution, values, solved, independent=from_table
        )
        if resuming:
            yield from stored.saved((self.layout.size, 1 + SCORES))
        if stored.done == len(values):
            return
        try:
            for stretch in map_chunks(_member, values[stored.done :], job, batch=batch, chunk=chunk):
                stored.add(stretch)
                yield stretch
        finally:  # also on Ctrl-C
            stored.flush()

    def _report_failures(self, values: Values, states: np.ndarray, resolution: Resolution | None) -> None:
        failed = np.flatnonzero(states != OK)
        if not failed.size:
            return
        reason = ""
        try:
            if self._job.times is None:
                Network(self._job.model_at(values[failed[0]]))
            else:
                problem = self._job.at(values[failed[0]])
                simulate(problem.model, problem.start, problem.times, resolution=resolution)
        except JaxepiError as error:
            reason = f" In draw {failed[0]}, {error}"
        if len(failed) == len(values):
            raise SolveError(f"all {len(values):,} members failed.{reason}")
        counts = np.bincount(states[failed])
        kinds = ", ".join(f"{count:,} {STATES[state]}" for state, count in enumerate(counts) if count)
        warn(f"{len(failed):,} of {len(values):,} members failed ({kinds}) and are left out.{reason}")


def _gather(stretches: Iterator[Stretch], count: int, tally: Tally, bar: "tqdm") -> np.ndarray:
    """Hand the outputs of `count` members to `tally`, and return their notes."""
    notes = np.empty((count, 1 + SCORES), np.float32)
    done = 0
    for outputs, own in stretches:
        notes[done : done + len(own)] = own
        done += len(own)
        tally.add(outputs, own[:, 0] == OK)
        bar.update(len(own))
    return notes


def _progress_bar(total: int, progress: bool | None, *, again: bool) -> "tqdm":
    from tqdm.auto import tqdm

    if jax.process_index() != 0:
        progress = False
    hidden = None if progress is None else not progress
    title = "Again, finer" if again else "Members"
    return tqdm(total=total, leave=False, desc=title, unit=" members", disable=hidden)
