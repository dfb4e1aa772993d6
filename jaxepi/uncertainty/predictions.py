"""What the observations expect at many positions, on every core and device."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..likelihood.objective import Likelihood
from ..likelihood.observation_term import Prediction
from ..parallel import map_rows

Positions = Float[np.ndarray, "draw entry"]

_ACCELERATOR_BATCH = 64  # solves in one `jax.vmap`, which is of no gain on a CPU


def _predict(position: Array, likelihood: Likelihood) -> list[PyTree]:
    return likelihood.predict(position)


def predictions_at(likelihood: Likelihood, positions: Positions, outbreaks: list[int]) -> list[Prediction]:
    """For each observation, with a first axis over positions.

    Only the outbreaks go into the program, and padded, so that a fit and its forecasts share it.
    """
    batches = tuple(
        dataclasses.replace(each, members=tuple(map(outbreaks.index, each.members)))
        for each in likelihood.batches
        if each.members[0] in outbreaks
    )
    bare = Likelihood(likelihood.space, batches, (), np.zeros(0))
    import os
    batch = int(os.environ.get("B", 1)) if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH
    found = map_rows(_predict, positions, bare.padded(), batch=batch)
    trimmed = {member: each.terms.trimmed(found[member]) for each in batches for member in each.members}
    return [jax.tree.map(np.float64, each) for member in sorted(trimmed) for each in trimmed[member]]
