"""What the observations expect at many positions: in NumPy where that is quick, or else compiled."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..compiling import lazy_jit
from ..likelihood.batching import Batch
from ..likelihood.objective import Likelihood
from ..likelihood.observation_term import Prediction
from ..likelihood.padding import repeated
from ..likelihood.surveillance_term import SurveillanceTerm
from ..parallel import accelerators, largest_batch, map_rows

Positions = Float[np.ndarray, "draw entry"]


# In NumPy.
_AT_ONCE = 512  # positions; always so many, so that one trace serves all calls
_MOST_POSITIONS = 4 * _AT_ONCE
_MOST_WORK = 100_000  # multiplications for one position; a forecast then takes less than compiling would
_STEPS_PER_ROW = 4  # that each row of an exponential costs


def _predict(position: Array, likelihood: Likelihood) -> list[PyTree]:
    return likelihood.predict(position)


@functools.partial(lazy_jit, patient=True, numpy=True)
def _predict_together(positions: Positions, likelihood: Likelihood) -> list[PyTree]:
    return jax.vmap(likelihood.predict)(positions)


def _work(batch: Batch) -> float:
    """Of its solves at one position; infinite if they are not all that counts."""
    term = batch.terms
    assert isinstance(term, SurveillanceTerm) and term.plan is not None and term.room is not None
    plan, room = term.plan, term.room
    if plan.external is not None or term.needs_timing:
        return np.inf
    added = plan.lead + sum(max(cycles, 1) for _, cycles in plan.cuts)
    steps = (plan.schedule.kinds.shape[-1] + added) * plan.resolution.steps
    steps += (plan.schedule.lengths.shape[-1] + added) * _STEPS_PER_ROW * room.unknowns
    return len(batch.members) * room.matrices * room.unknowns**2 * steps


def predictions_at(likelihood: Likelihood, positions: Positions, outbreaks: list[int]) -> list[Prediction]:
    """For each observation, with a first axis over positions.

    A program is of the outbreaks alone, and padded, so that a fit and all its forecasts share it.
    """
    batches = tuple(
        dataclasses.replace(each, members=tuple(map(outbreaks.index, each.members)))
        for each in likelihood.batches
        if each.members[0] in outbreaks
    )
    bare = Likelihood(likelihood.space, batches, (), np.zeros(0))
    count = len(positions)
    if count <= _MOST_POSITIONS and sum(map(_work, batches)) <= _MOST_WORK:
        rounds = (repeated(positions[first:], _AT_ONCE, 0) for first in range(0, count, _AT_ONCE))
        parts = [_predict_together(each, bare) for each in rounds]
        found = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
    else:
        padded = bare.padded()
        batch = min(largest_batch(_predict, positions, padded), count) if accelerators() else 1
        found = map_rows(_predict, positions, padded, batch=batch)
    trimmed = {member: each.terms.trimmed(found[member]) for each in batches for member in each.members}
    return [jax.tree.map(np.float64, each) for member in sorted(trimmed) for each in trimmed[member]]
