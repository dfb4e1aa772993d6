"""What the observations expect at many positions."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..likelihood.objective import Likelihood
from ..likelihood.observation_term import Prediction
from ..parallel import accelerators, largest_batch, map_rows

Positions = Float[np.ndarray, "draw entry"]


def _predict(position: Array, likelihood: Likelihood) -> list[PyTree]:
    return likelihood.predict(position)


def predictions_at(likelihood: Likelihood, positions: Positions, outbreaks: list[int]) -> list[Prediction]:
    """For each observation, with a first axis over positions.

    A program is of the outbreaks alone, and padded, so that a fit and all its forecasts share it.
    """
    batches = tuple(
        dataclasses.replace(each, members=tuple(map(outbreaks.index, each.members)))
        for each in likelihood.batches
        if each.members[0] in outbreaks
    )
    padded = Likelihood(likelihood.space, batches, (), np.zeros(0)).padded()
    batch = min(largest_batch(_predict, positions, padded), len(positions)) if accelerators() else 1
    found = map_rows(_predict, positions, padded, batch=batch)
    trimmed = {member: each.terms.trimmed(found[member]) for each in batches for member in each.members}
    return [jax.tree.map(np.float64, each) for member in sorted(trimmed) for each in trimmed[member]]
