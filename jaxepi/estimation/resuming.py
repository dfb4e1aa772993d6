"""The state of a fit in a checkpoint."""

import os
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from ..arrays import Numbers
from ..checkpoint import Checkpoint, same_log_likelihood
from ..errors import InputError
from ..fingerprint import is_key
from ..serialise.decode import Decoder
from ..serialise.encode import Encoder
from .loop import Descent, State

_PART = "fit"
_LATER = ("moves", "bending", "heading", "trust", "bend")  # of `Scoring`
_ROUGHLY = 0.2  # the share by which a change of discretisation may move the Fisher matrix
_SAME_START = 1e-5  # absolute and relative: wide enough for a start that went through float32


def fit_checkpoint(folder: str | os.PathLike[str] | None, descent: Descent) -> Checkpoint:
    problem = descent.problem
    given = [problem.model, problem.evidence, problem.clock, problem.space.names, descent.settings]
    return Checkpoint(folder, _PART, *given, *([repr(problem.external.solver)] if problem.external else []))


def _storable(leaves: list[Numbers]) -> list[Numbers]:
    return [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves]


def keep(store: Checkpoint, state: State) -> None:
    """Save `state` if that is due, or if it is the last."""
    if store.due() or (store.folder and state.outcome):
        leaves = _storable(jax.tree.leaves(state))
        store.save(_PART, {"resolutions": Encoder()(state.discretisation.resolutions), "leaves": leaves})


def _completed(leaves: list[PyTree], blank: State, scoring: bool) -> list[PyTree]:
    """With the fields that the first release did not have, as they are at the start of a fit."""
    present = jax.tree.map(lambda _: True, blank)._replace(milestone=np.False_)
    if scoring:
        present = present._replace(optimiser=present.optimiser._replace(**dict.fromkeys(_LATER, False)))
    flags = jax.tree.leaves(present)
    if len(leaves) != sum(flags):
        return leaves
    stored = iter(leaves)
    return [next(stored) if flag else each for flag, each in zip(flags, jax.tree.leaves(blank), strict=True)]


def resumed(store: Checkpoint, descent: Descent) -> State | None:
    """The state that was last kept, if any was."""
    kept, checked = store.load(_PART)
    if kept is None:
        return None
    resolutions = Decoder({})(kept["resolutions"])
    first = descent.blank(descent.problem.first_discretisation(resolutions))
    blank, structure = jax.tree.flatten(first)
    kept["leaves"] = _completed(kept["leaves"], first, descent.scoring)
    if list(map(np.shape, _storable(blank))) != list(map(np.shape, kept["leaves"])):
        raise store.refusal()
    leaves = [
        jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like)) if is_key(like) else np.asarray(leaf)
        for like, leaf in zip(blank, kept["leaves"], strict=True)
    ]
    state = jax.tree.unflatten(structure, leaves)
    if checked:
        return state
    if not (_could_lead_to(descent, state) and _has_objective_of(descent, state)):
        raise store.refusal()
    return descent.taken_over(state)


def _could_lead_to(descent: Descent, state: State) -> bool:
    """Whether the state has this fit's start and kind of resolution, as far as it shows them."""
    problem = descent.problem
    given = descent.settings.resolution
    solved = [index for index, each in enumerate(state.discretisation.resolutions) if each is not None]
    if len(state.discretisation.resolutions) != len(problem.terms) or solved != problem.outbreaks:
        return False
    for resolution in filter(None, state.discretisation.resolutions):
        # A resolution that a search chose names each grid.
        if not (isinstance(resolution.cells, Mapping) if given is None else resolution == given):
            return False
    if state.refinements:  # which plan anew, and so hide the start
        return True
    return np.allclose(state.discretisation.planned, problem.space.initial, _SAME_START, _SAME_START)


def _has_objective_of(descent: Descent, state: State) -> bool:
    try:
        now = descent.evaluation(state.discretisation, state.best.position)
    except InputError:  # the grids are those of another model
        return False
    if np.isfinite(state.best.value):
        return same_log_likelihood(now.value, state.best.value)
    # The discretisation had just changed, so all that is stored is from the one before.
    return bool(np.linalg.norm(now.hessian - state.best.hessian) <= _ROUGHLY * np.linalg.norm(now.hessian))
