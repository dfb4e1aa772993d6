"""One solve at a fixed plan: the function that is compiled, differentiated and mapped."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..arrays import extremes
from ..compiling import quick_jit
from ..models.base import AbstractModel
from ..models.start import AbstractStart
from .grid import Grid
from .plan import Plan
from .problem import Problem
from .stepping import take_steps

_UNDERSHOOT = 0.01  # of the largest compartment; a solve that falls further below zero has failed


class Solution(NamedTuple):
    """The series of a solve, as they came: a failed one has not been blanked."""

    people: dict[str, Float[Array, "time *space group"]]
    events: dict[str, Float[Array, "interval *space group"]]
    valid: Bool[Array, ""]  # the values put in were admissible
    ok: Bool[Array, ""]  # and the solve neither overflowed nor went negative
    grids: dict[str, Grid]


def solve_in_place(
    model: AbstractModel, start: AbstractStart, plan: Plan, first: Array | None = None
) -> Solution:
    """Solve a model and a start that hold no `Free` and no dates. `first` is for a plan with a lead.

    Called within a program, this sees which values are constants, and leaves out the work that they spare.
    """
    problem = Problem(model, start, plan, first)
    state = problem.initial_state()
    if plan.external is None:
        ends, counts = take_steps(problem.step_data(), state, problem.steps, problem.system.totals())
    else:
        from .external.stepping import take_external_steps

        ends, counts = take_external_steps(problem, state, plan.external)
    people, events = problem.series(state, ends, counts)
    means = jnp.concatenate([problem.space.mean(each, 1) for each in people.values()], -1)
    least, most = extremes(means)
    sound = jnp.isfinite(most) & (least >= -_UNDERSHOOT * most)
    valid = jnp.asarray(problem.valid)
    return Solution(people, events, valid, valid & sound, problem.grids)


@quick_jit
def solve(model: AbstractModel, start: AbstractStart, plan: Plan, first: Array | None = None) -> Solution:
    """`solve_in_place`, compiled once for all values."""
    return solve_in_place(model, start, plan, first)
