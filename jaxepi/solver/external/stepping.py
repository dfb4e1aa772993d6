"""Stepping by a diffrax solver in place of ours."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array

from ...arrays import as_float
from ...errors import InputError
from ..problem import Problem
from ..pulses import Due, due, jump
from ..schedule import time_margin
from .choice import ExternalSolver
from .exponential import Krogstad
from .semilinear import Semilinear, patience_for_adaptive_steps, semilinear

_SMALL_SHARE = 1e-6  # of the largest unknown at the start; below it, an adaptive tolerance is absolute
_MOST_ADAPTIVE_STEPS = 2**15  # in a segment


def is_adaptive(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver, diffrax.AbstractAdaptiveSolver)


def solver_named(name: str) -> diffrax.AbstractSolver | None:
    """Ours or one of diffrax's, with its defaults."""
    kind = Krogstad if name == "Krogstad" else getattr(diffrax, name, None)
    if not (isinstance(kind, type) and issubclass(kind, diffrax.AbstractSolver)):
        return None
    try:
        return kind()
    except TypeError:  # it has arguments without a default
        return None


def _for_linear_term(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """An IMEX solver's default root finder is exact at once on a linear term, and takes the rounding that
    follows for divergence. The plain chord method does not."""
    if not isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau):
        return solver
    if not eqx.tree_equal(solver, solver_named(type(solver).__name__)):
        return solver
    return dataclasses.replace(solver, root_finder=diffrax.with_stepsize_controller_tols(optimistix.Chord)())


def _terms(solver: diffrax.AbstractSolver, field: Semilinear) -> diffrax.AbstractTerm:
    inner = solver
    while isinstance(inner, diffrax.AbstractWrappedSolver):
        inner = inner.solver
    if isinstance(getattr(inner, "tableau", None), diffrax.MultiButcherTableau):
        return diffrax.MultiTerm(diffrax.ODETerm(field.nonlinear), diffrax.ODETerm(field.linear))
    return diffrax.ODETerm(field)


def external_solver(solver: object, tolerance: float) -> ExternalSolver:
    """A user's solver, which is first tried on a small field."""
    if isinstance(solver, type) and issubclass(solver, diffrax.AbstractSolver):
        raise InputError(f"solver is a class; call it, as in {solver.__name__}()")
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"solver must be a diffrax solver, such as diffrax.Tsit5(), got {solver!r:.200}")
    external = ExternalSolver(solver, as_float(tolerance, "tolerance"))

    def attempt(one: Array) -> Array:
        field = Semilinear(one, one, one, lambda t, reads: reads)
        return _across(external, field, one[0], (0.0, 1.0), 1, 1, one[0, 0, 0])

    try:
        jax.eval_shape(attempt, np.ones((1, 1, 1), external.tolerance.dtype))
    except (ValueError, TypeError, RuntimeError, AttributeError, NotImplementedError) as error:
        raise InputError(
            f"solver={type(solver).__name__}() cannot solve an ordinary differential equation of first "
            "order. Use an explicit solver such as diffrax.Tsit5(), an implicit one such as Kvaerno5(), an "
            "IMEX one such as KenCarp4(), or jaxepi.Krogstad(). "
            f"diffrax says: {str(error).splitlines()[0]:.200}"
        ) from error
    return external


def _across(
    external: ExternalSolver,
    field: Semilinear,
    state: Array,
    ends: tuple[Array | float, Array | float],
    steps: Array | int,
    most_steps: int,
    floor: Array,
) -> Array:
    """The state at the end of a segment, or NaN."""
    low, high = ends
    adaptive = is_adaptive(external.solver)
    tolerance = external.tolerance
    solution = diffrax.diffeqsolve(
        _terms(external.solver, field),
        _for_linear_term(external.solver),
        low,
        high,
        jnp.where(high > low, high - low, 1) / steps,
        state,
        stepsize_controller=diffrax.PIDController(tolerance, tolerance * floor)
        if adaptive
        else diffrax.ConstantStepSize(),
        adjoint=diffrax.ForwardMode() if external.forward else diffrax.RecursiveCheckpointAdjoint(),
        max_steps=_MOST_ADAPTIVE_STEPS if adaptive else most_steps + 1,
        throw=False,
    )
    end = jnp.where(solution.result == diffrax.RESULTS.successful, jnp.asarray(solution.ys)[0], np.nan)
    # diffrax takes no step across a segment that is empty but for rounding, and so has no derivative there.
    empty = abs(high - low) <= 1e3 * jnp.finfo(state.dtype).eps * jnp.maximum(abs(low), abs(high))
    return jnp.where(empty, state + (high - low) * field(low, state), end)


def take_external_steps(problem: Problem, start: Array, external: ExternalSolver) -> tuple[Array, Array]:
    """What `take_steps` gives, by another solver."""
    boundaries = jnp.asarray(problem.schedule.boundaries)
    margin = jax.lax.stop_gradient(time_margin(boundaries))
    rows, n = problem.system.a.shape[-2:]
    floor = jax.lax.stop_gradient(_SMALL_SHARE * jnp.max(jnp.abs(start)) + 1e-20)
    patience = jnp.max(jnp.asarray(problem.schedule.lengths)) / problem.steps
    if is_adaptive(external.solver):
        patience = jnp.minimum(patience, patience_for_adaptive_steps(problem))

    def segment(x: Array, now: tuple[Array, Array, Due]) -> tuple[Array, Array]:
        low, high, pulses = now
        counts = jnp.zeros((*x.shape[:-1], rows - n))
        if pulses:
            x, counts, _ = jump(problem.system, pulses, x)
        field = semilinear(problem, patience, low + margin, high - margin)
        y = jnp.concatenate([x, counts], -1)
        y = _across(external, field, y, (low, high), problem.steps, problem.plan.resolution.steps, floor)
        return y[..., :n], y

    along = (boundaries[:-1], boundaries[1:], due(problem.network, problem.schedule))
    states = jax.lax.scan(segment, start, along)[1]
    return problem.system.summed(states[..., :n]), states[..., n:]
