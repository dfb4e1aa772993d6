"""One solve at a fixed plan: the function that is compiled, differentiated and mapped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..arrays import extremes, sum_by
from ..compiling import quick_jit
from ..models.base import AbstractModel
from ..models.start import AbstractStart
from ..process import without_collection
from ..staging.folding import folded
from ..staging.tiling import tiled
from .grid import Grid
from .plan import Plan
from .problem import Problem
from .stepping import take_steps
from .unrolled import members_at_a_time, suits, take_unrolled_steps

_UNDERSHOOT = 0.01  # of the largest compartment; a solve that falls further below zero has failed


class Solution(NamedTuple):
    """The series of a solve, as they came: a failed one has not been blanked."""

    people: dict[str, Float[Array, "time *space group"]]
    events: dict[str, Float[Array, "interval *space group"]]
    valid: Bool[Array, ""]  # the values put in were admissible
    ok: Bool[Array, ""]  # and the solve neither overflowed nor went negative
    grids: dict[str, Grid]


def _at_outputs(schedule, values):
    return values if schedule.regular else values[jnp.asarray(schedule.outputs)]


def _between_outputs(schedule, values):
    if schedule.regular:
        return values
    outputs = jnp.asarray(schedule.outputs)
    interval = jnp.searchsorted(outputs[1:-1], jnp.arange(schedule.segments), side="right")
    return sum_by(values, interval, len(outputs) - 1)


def _by_matrices(problem: Problem, state: Array) -> tuple[Array, Array]:
    if problem.plan.external is None:
        return take_steps(problem.step_data(), state, problem.steps, problem.system.totals())
    from .external.stepping import take_external_steps

    return take_external_steps(problem, state, problem.plan.external)


def solve_in_place(
    model: AbstractModel, start: AbstractStart, plan: Plan, first: Array | None = None
) -> Solution:
    """Solve a model and a start that hold no `Free` and no dates. `first` is for a plan with a lead.

    Called within a program, this sees which values are constants, and leaves out the work that they spare.
    """
    problem = Problem(model, start, plan, first)
    state = problem.initial_state()
    if plan.external is None and suits(problem) and __import__("os").environ.get("U", "1") == "1":
        people, events, least, most = take_unrolled_steps(problem, state)
        people = {name: _at_outputs(problem.schedule, each) for name, each in people.items()}
        events = {name: _between_outputs(problem.schedule, each) for name, each in events.items()}
    else:
        people, events = problem.series(state, *_by_matrices(problem, state))
        least, most = extremes(jnp.concatenate([problem.space.mean(each, 1) for each in people.values()], -1))
    sound = jnp.isfinite(most) & (least >= -_UNDERSHOOT * most)
    valid = jnp.asarray(problem.valid)
    return Solution(people, events, valid, valid & sound, problem.grids)


def solve_in_program(model: AbstractModel, start: AbstractStart, plan: Plan, groups: int) -> Solution:
    """`solve_in_place` for a user's own program, whose constants and whose `jax.vmap` are not ours to choose."""

    def once() -> Solution:
        return folded(lambda: solve_in_place(model, start, jax.tree.map(jnp.asarray, plan)))

    with without_collection():
        return tiled(once, int(__import__("os").environ.get("T", members_at_a_time(groups))))


@quick_jit
def solve(model: AbstractModel, start: AbstractStart, plan: Plan, first: Array | None = None) -> Solution:
    """`solve_in_place`, compiled once for all values."""
    return solve_in_place(model, start, plan, first)
