"""Fisher scoring within a trust region, as an optax transformation and as a loop.

It is Newton's method on the Fisher matrix (Osborne 1992, "Fisher's method of scoring"), with the steps of
`trust_region.py`. Three things let it follow a ridge:

- A step that leaves a curved valley is not given up at once. Detours, each as short as will do, bring it
  back to the floor.
- The slope at the end of each step shows whether its path should have been bent more or less.
- The Fisher matrix lacks the curvature of the predictions, which is all there is where their Jacobian is
  singular. Entries there swing to and fro, and would keep the radius small for all. So each is trusted less
  whenever it turns back, as in Riedmiller and Braun (1993), "A direct adaptive method for faster
  backpropagation learning: the RPROP algorithm".

Each `update(gradient, state, position, value=, hessian=)` is given one evaluation, at the position that
it last proposed. If that is no better than its best so far, or is infinite, it falls back and proposes a
shorter step, so it needs no line search.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import PyTree

from ..arrays import Numbers, numbers_for
from ..free.space import Bounds
from .stopping import StoppingRule, rounding
from .trust_region import LONGEST_STEP, Model, expected_gain, repeat

_FIRST_RADIUS = 1 / 8  # of the longest step: a start may be far from where the quadratic model holds
_SHRINK = 3  # the factor by which a failed step is shortened
# Ratios of the actual to the predicted fall, past which the radius is doubled or the step is halved.
_GOOD_RATIO = 0.6
_POOR_RATIO = 0.1
_MOST_DETOURS = 3  # in a row; each costs an evaluation
_DETOUR_AIM = 0.75  # the ratio that a detour aims at
# Factors on the trust in an entry.
_ON_TURNING = 0.5
_ON_GOING_ON = 1.15
_LEAST_TRUST = 0.01
_LEAST_TURN = 0.1  # of the step's length
_BEND_RATE = 0.5  # the share of the way to its best value that the bend goes in one step
_LEAST_BENDING = 0.1  # of the predicted fall, that the bend must be able to change
_RETREAT = 4  # an unsolvable start moves by one part in this many of the way to its fallback

# Where the objective has ceased to fall, it counts as level if its slope is gentle over this short radius.
_NEAR = 0.01
_PER_NEAR = 25


class Scoring(NamedTuple):
    """The best point so far, the step that was last proposed from it, and what the steps have shown."""

    position: Numbers
    value: Numbers
    gradient: Numbers
    hessian: Numbers
    radius: Numbers  # the most that any entry may move, in sizes
    length: Numbers
    predicted_fall: Numbers
    detours: Numbers
    moves: Numbers
    bending: Numbers
    heading: Numbers  # the last change of the best position
    trust: Numbers
    bend: Numbers


def _chosen(condition: Numbers, one: PyTree, other: PyTree) -> PyTree:
    xp = numbers_for(condition, one, other)
    return jax.tree.map(lambda first, second: xp.where(condition, first, second), one, other)


def _bent(state: Scoring, gradient: Numbers, hessian: Numbers) -> Numbers:
    """The bend, given the derivatives at the end of a step."""
    xp = numbers_for(state, gradient, hessian)
    curvature = state.bending @ hessian @ state.bending
    telling = (state.detours == 0) & (curvature > _LEAST_BENDING * abs(state.predicted_fall))
    better_by = xp.clip(-(gradient @ state.bending) / xp.where(telling, curvature, 1), -1, 1)
    return xp.clip(state.bend + xp.where(telling, _BEND_RATE * better_by, 0), 0, 1)


def _trusted(state: Scoring, heading: Numbers) -> Numbers:
    xp = numbers_for(state, heading)
    agreement = xp.sign(heading) * xp.sign(state.heading)
    turned = (agreement < 0) & (abs(state.moves) > _LEAST_TURN * state.length)
    factor = xp.where(turned, _ON_TURNING, xp.where(agreement > 0, _ON_GOING_ON, 1))
    return xp.clip(state.trust * factor, _LEAST_TRUST, 1)


def fisher_scoring(bounds: Bounds, max_step: float = LONGEST_STEP) -> optax.GradientTransformationExtraArgs:
    """Newton's method on the Fisher matrix, for a position within `bounds`."""

    def init(position: Numbers) -> Scoring:
        xp = numbers_for(position)
        radius = xp.asarray(max_step * _FIRST_RADIUS)
        zero = xp.zeros(())
        zeros = xp.zeros(len(position))
        return Scoring(
            position=position,
            value=xp.asarray(np.inf),
            gradient=zeros,
            hessian=xp.eye(len(position)),
            radius=radius,
            length=radius,
            predicted_fall=zero,
            detours=zero,
            moves=zeros,
            bending=zeros,
            heading=zeros,
            trust=zeros + 1,
            bend=zero + 0.5,
        )

    def update(
        gradient: Numbers, state: Scoring, params: Numbers, *, value: Numbers, hessian: Numbers, **_: object
    ) -> tuple[Numbers, Scoring]:
        xp = numbers_for(gradient, state, params, value, hessian)
        solved = xp.isfinite(value)
        value, gradient, hessian = (xp.where(solved, each, 0) for each in (value, gradient, hessian))
        noise = rounding(value)
        fall = xp.where(solved, state.value - value, -np.inf)
        better = fall > -noise
        state = state._replace(bend=_bent(state, gradient, hessian))

        ratio = (fall + noise) / (state.predicted_fall + noise)
        grown = xp.where(ratio > _GOOD_RATIO, xp.minimum(2 * state.radius, max_step), state.radius)
        heading = params - state.position
        accepted = state._replace(
            position=params,
            value=value,
            gradient=gradient,
            hessian=hessian,
            radius=xp.where(ratio < _POOR_RATIO, state.length / 2, grown),
            heading=heading,
            trust=_trusted(state, heading),
        )
        best = _chosen(better, accepted, state._replace(radius=state.length / _SHRINK))
        model = Model(best.position, best.gradient, best.hessian, bounds, best.trust, best.bend)
        step = model.step(best.radius)
        best = best._replace(
            length=xp.max(abs(step.moves)),
            predicted_fall=step.predicted_fall,
            detours=xp.zeros(()),
            moves=step.moves,
            bending=model.bending(step),
        )
        onward = best.position - params + step.change, best
        may_detour = solved & ~better & (state.detours < _MOST_DETOURS)
        if xp is np and not may_detour:
            return onward
        here = Model(params, gradient, hessian, bounds, state.trust, state.bend)
        back = here.step(state.length / 2, enough=_DETOUR_AIM * state.predicted_fall - fall)
        detour = may_detour & (back.predicted_fall + fall > _POOR_RATIO * state.predicted_fall)
        return _chosen(detour, (back.change, state._replace(detours=state.detours + 1)), onward)

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def gain_when_idle(position: Numbers, gradient: Numbers, hessian: Numbers, bounds: Bounds) -> Numbers:
    """The gain by which to judge a point from which scoring gets no lower.

    On a ridge the Fisher matrix promises a fall that does not come, so there the slope alone is judged. At
    a kink, or at the edge of what the model allows, that is steep.
    """
    far, near = (expected_gain(position, gradient, hessian, bounds, each) for each in (LONGEST_STEP, _NEAR))
    return numbers_for(far).minimum(far, _PER_NEAR * near)


class Minimum(NamedTuple):
    position: Numbers
    value: Numbers  # infinite if the objective could be evaluated nowhere
    converged: Numbers


class _Iterate(NamedTuple):
    trial: Numbers
    best: Scoring
    iterations: Numbers
    milestone: Numbers  # the objective when it last made progress
    idle: Numbers  # iterations since then
    gain: Numbers


def minimise(
    objective: Callable[[Numbers], Sequence[PyTree]],
    start: Numbers,
    bounds: Bounds,
    rule: StoppingRule,
    fallback: Numbers | None = None,
) -> Minimum:
    """Fisher scoring until `rule` ends it: a plain loop for a NumPy start, and a compiled one for a traced.

    Args:
        objective: gives the value, the gradient and the Fisher matrix, and then anything else.
        fallback: a start at which the objective is infinite moves towards this until it is not.
    """
    xp = numbers_for(start)
    optimiser: Any = fisher_scoring(bounds)  # optax types every state as an arbitrary tree

    def going(now: _Iterate) -> Numbers:
        unfinished = ~rule.converged(now.gain, now.best.value)
        return unfinished & (now.iterations < rule.max_iterations) & (now.idle < rule.patience)

    def advance(now: _Iterate) -> _Iterate:
        value, gradient, hessian = objective(now.trial)[:3]
        step, best = optimiser.update(gradient, now.best, now.trial, value=value, hessian=hessian)
        lost = xp.isinf(best.value)
        best = _chosen(lost, now.best, best)
        fell = rule.fell(value, now.milestone)
        retreat = now.trial if fallback is None else now.trial + (fallback - now.trial) / _RETREAT
        return _Iterate(
            trial=xp.where(lost, retreat, now.trial + step),
            best=best,
            iterations=now.iterations + 1,
            milestone=xp.where(fell, value, now.milestone),
            idle=xp.where(lost, rule.patience if fallback is None else 0, xp.where(fell, 0, now.idle + 1)),
            gain=xp.where(lost, np.inf, expected_gain(best.position, best.gradient, best.hessian, bounds)),
        )

    never = xp.asarray(np.inf)
    first = _Iterate(start, optimiser.init(start), xp.asarray(0), never, xp.asarray(0), never)
    last = repeat(going, advance, first)
    best = last.best
    if_idle = gain_when_idle(best.position, best.gradient, best.hessian, bounds)
    gain = xp.where((last.idle >= rule.patience) & xp.isfinite(best.value), if_idle, last.gain)
    return Minimum(best.position, best.value, rule.near_enough(gain, best.value) & xp.isfinite(best.value))
