"""One solve at a fixed plan: the function that is compiled, differentiated and mapped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..arrays import extremes
from ..compiling import quick_jit
from ..models.base import AbstractModel
from ..models.start import AbstractStart
from ..staging.folding import folded
from ..staging.kernel import one_kernel
from ..staging.tiling import tiled
from .grid import Grid
from .plan import Plan
from .problem import Problem
from .stepping import take_steps
from .unrolled import members_at_a_time, suits, take_unrolled_steps

UNDERSHOOT = 0.01  # of the largest compartment; a solve that falls further below zero has failed


class Solution(NamedTuple):
    """The series of a solve, as they came: a failed one has not been blanked."""

    people: dict[str, Float[Array, "time *space group"]]
    events: dict[str, Float[Array, "interval *space group"]]
    valid: Bool[Array, ""]  # the values put in were admissible
    ok: Bool[Array, ""]  # and the solve neither overflowed nor went negative
    grids: dict[str, Grid]


def _by_matrices(problem: Problem, state: Array) -> tuple[Array, Array]:
    plan, steps = problem.plan, problem.steps
    if plan.external is not None:
        from .external.stepping import take_external_steps

        return take_external_steps(problem, state, plan.external)
    if plan.steps is not None:  # one step crosses a segment that only pads the plan
        spare = jnp.asarray(plan.schedule.lengths) == 0
        spare = jnp.pad(spare, (0, len(problem.schedule.lengths) - len(spare)))
        steps = jnp.where(spare[problem.schedule.kinds], 1, steps)
    return take_steps(problem.step_data(), state, steps, problem.system.totals())


def _solved(problem: Problem, *, unrolled: bool) -> Solution:
    state = problem.initial_state()
    if unrolled:
        people, events, least, most, admissible = take_unrolled_steps(problem, state)
        valid = admissible & problem.valid_but_for_rates
    else:
        people, events = problem.series(state, *_by_matrices(problem, state))
        least, most = extremes(jnp.concatenate([problem.space.mean(each, 1) for each in people.values()], -1))
        valid = jnp.asarray(problem.valid)
    sound = jnp.isfinite(most) & (least >= -UNDERSHOOT * most)
    return Solution(people, events, valid, valid & sound, problem.grids)


def solve_in_place(
    model: AbstractModel, start: AbstractStart, plan: Plan, first: Array | None = None
) -> Solution:
    """Solve a model and a start that hold no `Free` and no dates. `first` is for a plan with a lead.

    Called within a program, this sees which values are constants, and leaves out the work that they spare.
    """
    lanes = []

    def traced() -> tuple[Solution, Array]:
        problem = Problem(model, start, jax.tree.map(jnp.asarray, plan), first)
        if not suits(problem):  # members that share their matrices are quickest all together
            return _solved(problem, unrolled=False), problem.system.a[0, 0, 0]
        lanes.append(members_at_a_time(problem.network.most_groups))
        solution = _solved(problem, unrolled=True)
        return solution, solution.ok

    program = folded(traced)
    if lanes:
        return tiled(lambda: one_kernel(program), *lanes)
    return tiled(program, 1) if plan.steps is None and plan.external is None else program()[0]


@quick_jit
def solve(model: AbstractModel, start: AbstractStart, plan: Plan, first: Array | None = None) -> Solution:
    """`solve_in_place`, compiled once for all values."""
    return solve_in_place(model, start, plan, first)
