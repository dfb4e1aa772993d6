"""One solve at a fixed plan: the function that is compiled, differentiated and mapped."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..compiling import quick_jit
from ..models.start import AbstractStart
from .exponential import Semilinear
from .grid import Grid
from .march import march
from .plan import Plan
from .problem import Problem

_UNDERSHOOT = 0.01  # of the largest compartment; a solve that falls further below zero has failed


class Solution(NamedTuple):
    """The series of a solve, as they came: a failed one has not been blanked."""

    people: dict[str, Float[Array, "time *space group"]]
    events: dict[str, Float[Array, "interval *space group"]]
    valid: Bool[Array, ""]  # the values put in were admissible
    ok: Bool[Array, ""]  # and the solve neither overflowed nor went negative
    grids: dict[str, Grid]


class Foreign(NamedTuple):
    """A diffrax solver in place of ours, and its relative tolerance if it adapts its steps."""

    solver: diffrax.AbstractSolver
    tolerance: Array


def vector_field(problem: Problem, low: Any = -np.inf, high: Any = np.inf) -> Semilinear:
    """The problem as an ordinary differential equation, with its time held between `low` and `high`."""

    def inputs(t: Array, reads: Array) -> Array:
        return problem.inputs(problem.inputs.at_instant(jnp.clip(t, low, high), problem.first), reads)

    return Semilinear(problem.linear(), problem.system.b, problem.system.c, inputs)


def _foreign_march(problem: Problem, start: Array, foreign: Foreign) -> tuple[Array, Array]:
    knots = jnp.asarray(problem.schedule.knots)
    margin = 8 * jnp.finfo(knots.dtype).eps * jnp.max(jnp.abs(knots))
    rows, n = problem.system.a.shape[-2:]
    adaptive = isinstance(foreign.solver, diffrax.AbstractAdaptiveSolver)
    floor = jax.lax.stop_gradient(1e-6 * jnp.max(jnp.abs(start)) + 1e-20)
    controller = diffrax.PIDController(foreign.tolerance, foreign.tolerance * floor)

    def segment(x: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(vector_field(problem, low + margin, high - margin)),
            foreign.solver,
            low,
            high,
            jnp.where(high > low, high - low, 1) / problem.steps,
            jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, rows - n)]),
            stepsize_controller=controller if adaptive else diffrax.ConstantStepSize(),
            max_steps=2**15 if adaptive else problem.plan.resolution.steps + 1,
            throw=False,
        )
        x = jnp.where(solution.result == diffrax.RESULTS.successful, jnp.asarray(solution.ys)[0], np.nan)
        return x[..., :n], x

    states = jax.lax.scan(segment, start, (knots[:-1], knots[1:]))[1]
    return problem.system.summed(states[..., :n]), states[..., n:]


@quick_jit
def solve(
    model: Any, start: AbstractStart, plan: Plan, first: Array | None = None, foreign: Foreign | None = None
) -> Solution:
    """Solve a model and a start that hold no `Free` and no dates. `first` is for a plan with a lead."""
    problem = Problem(model, start, plan, first)
    state = problem.initial_state()
    if foreign is None:
        ends, counts = march(problem.course(), state, problem.steps, problem.system.totals())
    else:
        ends, counts = _foreign_march(problem, state, foreign)
    people, events = problem.series(state, ends, counts)
    means = jnp.concatenate([problem.space.mean(each, 1) for each in people.values()], -1)
    sound = jnp.isfinite(jnp.sum(means)) & (jnp.min(means) >= -_UNDERSHOOT * jnp.max(means))
    valid = jnp.asarray(problem.valid)
    return Solution(people, events, valid, valid & sound, dict(problem.system.grids))
