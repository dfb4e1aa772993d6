"""The loop of a fit: Fisher scoring, L-BFGS or the user's optimiser, with reviews of the discretisation.

    descent = Descent(problem, settings)
    state = descent.run(descent.begin(), after=lambda state: ...)
    optimum = descent.optimum(state)

`State` is the loop's whole state: running on from any state that `after` was given ends in the same place.
Its leaves are arrays, and its structure stays the same but for the static `discretisation.resolutions`.

The fit has converged when the optimum of the local quadratic model is less than a hundredth of a standard
error away, or the objective has ceased to fall along a level ridge; and no real step in a flat entry
gains, the roughness has settled, and the
solver meets its tolerance or can do no better.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import PyTree

from ..compiling import quick_jit
from ..errors import SolveError
from ..free.space import entries_of
from ..likelihood.objective import Evaluation, Evaluator, Likelihood, value_and_gradient
from ..likelihood.penalty import chosen_weights
from ..likelihood.precision import in_full_precision
from ..likelihood.problem import Discretisation, FitProblem
from ..likelihood.resolution import errors, explain_failure, grids_differ, refined, starting_discretisation
from ..solver.resolution import Resolution
from ..solver.solve import Solution
from .fisher_scoring import fisher_scoring, gain_when_idle
from .lbfgs import bounded_lbfgs
from .real_steps import better_position, real_limits
from .small_samples import Scatter, scatters
from .stopping import StoppingRule, rounding
from .trust_region import expected_gain

RUNNING, CONVERGED, STALLED, EXHAUSTED = range(4)
_STATUS = {CONVERGED: "converged", STALLED: "stalled", EXHAUSTED: "out of iterations"}

MANY = 100  # entries in one piece of evidence, past which gradients alone are cheaper than Fisher matrices
# The gain if stalled is a tenth of a standard error: rounding or moving grids can make the objective rough.
_SCORING = StoppingRule(gain=2e-5, stalled_gain=5e-3, progress=1e-4, patience=30, max_iterations=500)
_GRADIENTS_ALONE = _SCORING._replace(progress=2e-8, patience=24, max_iterations=5000)
_USERS_OPTIMISER = _GRADIENTS_ALONE._replace(patience=500)
_ERROR_ON_THE_WAY = 0.02  # of the solver, which would lead the optimiser astray
_LBFGS = bounded_lbfgs()

# Iterations between reviews. L-BFGS pays for each with a Fisher matrix and its memory, so it has fewer.
_SCORING_REVIEW = 10
_GRADIENT_REVIEW = 30
_ENTRIES_PER_ITERATION = 4  # a Fisher matrix costs about one gradient for so many entries

# After a restart, scoring keeps half its radius, or at least this, unless it had been idle for so long.
_LEAST_RADIUS = 0.01
_IDLE_AT_RESTART = 3

_MOST_REFINEMENTS = 8  # each may compile anew
_ERROR_FALL = 0.8  # a refinement that leaves more than this share of the error is the last

# Grids are placed anew once an entry has moved this far, and an edge by this share of a cell.
_LEAST_MOVE = 0.05
_EDGE_MOVE_ON_THE_WAY = 0.5
_EDGE_MOVE_AT_THE_END = 0.02

# Changes in the logarithm of a spline's weight.
_MOST_WEIGHT_CHANGE = 7  # beyond it the quadratic model is not to be trusted
_SETTLED_WEIGHT_CHANGE = 0.1
_FULL_REWEIGHINGS = 8  # after these, ever shorter moves end a cycle between two weights
_REWEIGHING_DECAY = 0.8


class Settings(NamedTuple):
    """The arguments of `fit` that bear on the answer, beside those of `FitProblem`."""

    tolerance: float = 1e-4
    resolution: Resolution | None = None
    optimizer: optax.GradientTransformation | None = None
    max_iterations: int | None = None


class Point(NamedTuple):
    position: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray  # for an optimiser of gradients alone, from an earlier point


class State(NamedTuple):
    discretisation: Discretisation
    trial: np.ndarray  # the position to evaluate next
    best: Point  # its value is infinite until the discretisation has been evaluated
    optimiser: PyTree
    iterations: np.ndarray
    since_review: np.ndarray
    idle: np.ndarray  # iterations since the `milestone`
    reweighings: np.ndarray
    refinements: np.ndarray
    error: np.ndarray  # the solver's, when it was last checked; NaN before
    outcome: np.ndarray
    milestone: np.ndarray  # the objective when it last made progress


class Optimum(NamedTuple):
    """All that a result needs beside its `FitProblem`: arrays, numbers, text and a `Discretisation`."""

    discretisation: Discretisation | None  # `None` if the start could not be solved
    position: np.ndarray
    log_likelihood: float
    gradient: np.ndarray  # of the objective; this and the matrices are in the position
    hessian: np.ndarray
    information: np.ndarray
    predictions: list[PyTree]  # as from `Likelihood.predict`; empty if the start could not be solved
    status: str
    reason: str  # why the start could not be solved
    iterations: int
    error: float
    real_limits: np.ndarray | None  # from `real_steps.real_limits`; a saved result may lack them
    scatters: tuple[Scatter, ...]


def failed_start(problem: FitProblem, reason: str) -> Optimum:
    size = problem.space.size
    flat = np.zeros((size, size))
    return Optimum(
        discretisation=None,
        position=problem.space.initial,
        log_likelihood=-np.inf,
        gradient=np.zeros(size),
        hessian=flat,
        information=flat,
        predictions=[],
        status="bad start",
        reason=reason,
        iterations=0,
        error=np.nan,
        real_limits=np.full((2, size), np.nan),
        scatters=(),
    )


@quick_jit
@in_full_precision
def _update(
    optimizer: optax.GradientTransformation, state: PyTree, point: Point, likelihood: Likelihood
) -> tuple[PyTree, PyTree]:
    extra = {"value": point.value, "grad": point.gradient, "value_fn": lambda at: likelihood.objective(at)}
    if optimizer == _LBFGS:
        extra["hessian"] = point.hessian
    return optax.with_extra_args_support(optimizer).update(point.gradient, state, point.position, **extra)


class Descent:
    """The loop for one problem. It holds no state of the fit, only its last likelihoods and evaluations."""

    def __init__(self, problem: FitProblem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        self.users_optimiser = settings.optimizer is not None
        self.scoring = (
            not self.users_optimiser and max(len(entries_of(term)) for term in problem.terms) <= MANY
        )
        self.review_every = max(_GRADIENT_REVIEW, problem.space.size // _ENTRIES_PER_ITERATION)
        self.optimizer: Any  # optax types every state as an arbitrary tree
        if settings.optimizer is not None:
            self.optimizer = settings.optimizer
            rule = _USERS_OPTIMISER
        elif self.scoring:
            self.optimizer = fisher_scoring(problem.space.bounds)
            rule = _SCORING
            self.review_every = _SCORING_REVIEW
        else:
            self.optimizer = _LBFGS
            rule = _GRADIENTS_ALONE
        self.rule = rule._replace(max_iterations=settings.max_iterations or rule.max_iterations)
        self._built: list[tuple[Discretisation, Evaluator]] = []
        self._evaluated: list[tuple[Discretisation, np.ndarray, Evaluation]] = []

    def likelihood(self, discretisation: Discretisation) -> Likelihood:
        return self._evaluator(discretisation).likelihood

    def _evaluator(self, discretisation: Discretisation) -> Evaluator:
        found = next((each for each in self._built if each[0] is discretisation), None)
        if found is None:
            found = (discretisation, Evaluator(self.problem.likelihood(discretisation)))
        others = [each for each in self._built if each is not found]
        self._built = [*others[-1:], found]
        return found[1]

    def evaluation(self, discretisation: Discretisation, position: np.ndarray) -> Evaluation:
        for known_discretisation, known_position, evaluation in self._evaluated:
            if known_discretisation is discretisation and np.array_equal(known_position, position):
                return evaluation
        evaluation = self._evaluator(discretisation)(position)
        self._evaluated = [*self._evaluated[-2:], (discretisation, position, evaluation)]
        return evaluation

    def _objective(self, discretisation: Discretisation) -> Callable[[np.ndarray], Evaluation]:
        return functools.partial(self.evaluation, discretisation)

    def _solutions(self, discretisation: Discretisation, position: np.ndarray) -> list[Solution]:
        return self.likelihood(discretisation).unbatched(self.evaluation(discretisation, position).solutions)

    def blank(self, discretisation: Discretisation) -> State:
        """The state at the start of the fit, with nothing evaluated."""
        position = self.problem.space.initial
        zero = np.asarray(0)
        return State(
            discretisation=discretisation,
            trial=position,
            best=Point(position, np.asarray(np.inf), np.zeros(len(position)), np.eye(len(position))),
            optimiser=self.optimizer.init(position),
            iterations=zero,
            since_review=zero,
            idle=zero,
            reweighings=zero,
            refinements=zero,
            error=np.asarray(np.nan),
            outcome=np.asarray(RUNNING),
            milestone=np.asarray(np.inf),
        )

    def begin(self) -> State:
        """Choose the resolutions. If the start cannot be solved, this raises a `SolveError`."""
        problem = self.problem
        position = problem.space.initial
        resolution = self.settings.resolution
        for every in (False, True):
            discretisation = starting_discretisation(
                problem, resolution, self.settings.tolerance, every=every
            )
            if np.isfinite(self.evaluation(discretisation, position).value):
                return self.blank(discretisation)
            if resolution or every:
                explain_failure(problem, discretisation, self._solutions(discretisation, position))
                break
        raise SolveError(
            "the likelihood or its derivative is not finite. Check each Function and Derived at these values"
        )

    def begin_at(self, discretisation: Discretisation, position: np.ndarray) -> State:
        """The state from which to fit again from `position`, with the grids placed for it."""
        discretisation = dataclasses.replace(discretisation, anchor=position)
        return self._restarted(self.blank(discretisation), discretisation, position)

    def taken_over(self, state: State) -> State:
        """A state that was reached by other code or settings, with its conclusions drawn again."""
        ended = state.outcome != RUNNING
        state = state._replace(outcome=np.asarray(RUNNING), error=np.asarray(np.nan))
        value = self.evaluation(state.discretisation, state.best.position).value
        if not abs(value - state.best.value) <= _SCORING.gain + rounding(value):
            return self._restarted(state, state.discretisation)
        return self._reviewed(state, self._ending(state)) if ended else state

    def run(self, state: State, after: Callable[[State], object] = lambda state: None) -> State:
        while state.outcome == RUNNING:
            state = self.advance(state)
            after(state)
        return state

    def advance(self, state: State) -> State:
        """One iteration: evaluate the trial, and propose the next, revise the discretisation, or end."""
        discretisation = state.discretisation
        best = state.best
        point = self._trial_point(state)
        if np.isinf(best.value) and np.isinf(point.value):
            return state._replace(outcome=np.asarray(STALLED))
        noise = rounding(np.minimum(best.value, point.value))
        fell = self.rule.fell(point.value, state.milestone)
        state = state._replace(
            best=point if point.value < best.value + noise else best,
            iterations=state.iterations + 1,
            since_review=state.since_review + 1,
            idle=np.asarray(0) if fell else state.idle + 1,
            milestone=point.value if fell else state.milestone,
        )
        ending = self._ending(state)
        if ending != RUNNING or state.since_review >= self.review_every:
            if not self.scoring:
                hessian = np.asarray(self.evaluation(discretisation, state.best.position).hessian)
                state = state._replace(best=state.best._replace(hessian=hessian))
                ending = self._ending(state)
            state = self._reviewed(state._replace(since_review=np.asarray(0)), ending)
            if state.outcome != RUNNING or np.isinf(state.best.value):
                return state
            if self.optimizer is _LBFGS:
                point = state.best
                state = state._replace(optimiser=_LBFGS.init(point.position))
        return self._stepped(state, point)

    def _trial_point(self, state: State) -> Point:
        if self.scoring or np.isinf(state.best.value):
            here = self.evaluation(state.discretisation, state.trial)
            return Point(state.trial, *map(np.asarray, (here.value, here.gradient, here.hessian)))
        value, gradient = value_and_gradient(self.likelihood(state.discretisation), state.trial)
        return Point(state.trial, value, gradient, state.best.hessian)

    def _stepped(self, state: State, point: Point) -> State:
        if self.scoring:
            step, inner = self.optimizer.update(
                point.gradient, state.optimiser, point.position, value=point.value, hessian=point.hessian
            )
        elif self.users_optimiser and np.isinf(point.value):  # it knows no way back from a failed solve
            return state._replace(trial=(np.nan_to_num(point.position) + state.best.position) / 2)
        else:
            step, inner = jax.device_get(
                _update(self.optimizer, state.optimiser, point, self.likelihood(state.discretisation))
            )
        return state._replace(trial=point.position + np.asarray(step, float), optimiser=inner)

    def _ending(self, state: State) -> int:
        best = state.best
        around = best.position, best.gradient, best.hessian, self.problem.space.bounds
        gain = expected_gain(*around)
        if self.rule.converged(gain, best.value):
            return CONVERGED
        if state.idle >= self.rule.patience:
            gain = gain_when_idle(*around) if self.scoring else gain
            return CONVERGED if self.rule.near_enough(gain, best.value) else STALLED
        return EXHAUSTED if state.iterations >= self.rule.max_iterations else RUNNING

    def _restarted(
        self, state: State, discretisation: Discretisation, position: np.ndarray | None = None
    ) -> State:
        position = state.best.position if position is None else position
        best = state.best._replace(position=position, value=np.asarray(np.inf))
        inner = state.optimiser if self.users_optimiser else self.optimizer.init(position)
        if self.scoring and state.idle < _IDLE_AT_RESTART:
            old = state.optimiser
            radius = np.maximum(old.radius / 2, _LEAST_RADIUS)
            inner = inner._replace(radius=radius, trust=old.trust, bend=old.bend)
        return state._replace(
            discretisation=discretisation,
            trial=position,
            best=best,
            optimiser=inner,
            idle=np.asarray(0),
            milestone=np.asarray(np.inf),
        )

    def _reviewed(self, state: State, ending: int) -> State:
        """Restart at a better discretisation or position if there is one. Otherwise end, if that is due."""
        discretisation = state.discretisation
        if ending == EXHAUSTED:
            return state._replace(outcome=np.asarray(ending))
        weights = self._weights(state)
        if weights is not None:
            reweighed = dataclasses.replace(discretisation, roughness=weights)
            return self._restarted(state._replace(reweighings=state.reweighings + 1), reweighed)
        if ending == RUNNING:
            moved = self._with_new_grids(discretisation, state.best.position, _EDGE_MOVE_ON_THE_WAY)
            if moved is not None:
                return self._restarted(state, moved)
        else:
            escape = better_position(self._objective(discretisation), state.best.position, self.problem.space)
            if escape is not None:
                return self._restarted(state, discretisation, escape)
        return self._accuracy_reviewed(state, ending)

    def _accuracy_reviewed(self, state: State, ending: int) -> State:
        """Restart with new grids or a finer resolution if the solver's error calls for it."""
        discretisation = state.discretisation
        position = state.best.position
        tolerance = self.settings.tolerance
        found = {}
        if self.settings.resolution is None:
            solutions = self._solutions(discretisation, position)
            found = errors(self.problem, discretisation, position, solutions, tolerance)
        worst = max(found.values(), default=np.nan)  # NaN where nothing was measured
        again = state._replace(refinements=state.refinements + 1)

        # New grids shift the optimum a little, which could go on for ever, so at the end they get one try.
        known_accurate = worst <= tolerance
        if ending != RUNNING and not state.refinements and not known_accurate:
            moved = self._with_new_grids(discretisation, position, _EDGE_MOVE_AT_THE_END)
            if moved is not None:
                return self._restarted(again, moved)

        # Before the first check `state.error` is NaN, so this is false, and a refinement is tried.
        stopped_improving = np.isfinite(worst) and worst > _ERROR_FALL * state.error
        allowed = max(tolerance, _ERROR_ON_THE_WAY) if ending == RUNNING else tolerance
        error = state.error if ending == RUNNING else np.asarray(worst)
        if worst > allowed and not stopped_improving and state.refinements < _MOST_REFINEMENTS:
            finer = refined(self.problem, discretisation, position, found, tolerance)
            if np.isfinite(self.evaluation(finer, position).value):
                return self._restarted(again._replace(error=error), finer)
        return state._replace(outcome=np.asarray(ending), error=error)

    def _with_new_grids(
        self, discretisation: Discretisation, position: np.ndarray, share: float
    ) -> Discretisation | None:
        """The same with its grids placed for `position`, if an edge then moves by this share of a cell."""
        if np.abs(position - discretisation.anchor).max() < _LEAST_MOVE:
            return None
        moved = dataclasses.replace(discretisation, anchor=position)
        if not grids_differ(self.likelihood(discretisation), self.likelihood(moved), share):
            return None
        return moved if np.isfinite(self.evaluation(moved, position).value) else None

    def _weights(self, state: State) -> np.ndarray | None:
        """Better weights for the splines whose roughness the data choose, unless they have settled."""
        automatic = [spline.roughness == "auto" for spline in self.problem.splines]
        if not any(automatic):
            return None
        old = state.discretisation.roughness
        now = self.evaluation(state.discretisation, state.best.position)
        new = chosen_weights(
            old, automatic, np.asarray(now.gradient), np.asarray(now.hessian), now.penalty_residuals
        )
        decay = _REWEIGHING_DECAY ** max(int(state.reweighings) - _FULL_REWEIGHINGS, 0)
        change = np.clip(np.log(new / old), -_MOST_WEIGHT_CHANGE, _MOST_WEIGHT_CHANGE) * decay
        return old * np.exp(change) if np.abs(change).max() > _SETTLED_WEIGHT_CHANGE else None

    def optimum(self, state: State) -> Optimum:
        discretisation = state.discretisation
        final = self.evaluation(discretisation, state.best.position)
        if np.isinf(final.value):
            return failed_start(
                self.problem, "the fit reached values at which the model cannot be solved again"
            )
        position = state.best.position
        likelihood = self.likelihood(discretisation)
        objective = self._objective(discretisation)
        return Optimum(
            discretisation=discretisation,
            position=position,
            log_likelihood=float(final.log_likelihood),
            gradient=np.asarray(final.gradient),
            hessian=np.asarray(final.hessian),
            information=np.asarray(final.information),
            predictions=likelihood.unbatched(final.predictions),
            status=_STATUS[int(state.outcome)],
            reason="",
            iterations=int(state.iterations),
            error=float(state.error),
            real_limits=real_limits(objective, position, self.problem.space),
            scatters=tuple(scatters(self.problem, likelihood, objective, position)),
        )
