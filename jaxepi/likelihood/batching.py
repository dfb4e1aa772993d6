"""Batches of like terms of a likelihood, so that their number does not add to the compilation."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..arrays import Numbers
from ..free.space import entries_of
from ..models.network import network_of
from .surveillance_term import SurveillanceTerm
from .term import AbstractTerm

Result = TypeVar("Result")

_MOST_AT_ONCE = 8  # outbreaks in one `vmap`: more share more work, and take more memory


class Batch(eqx.Module):
    """Like terms along a first axis, with the entries of the vector that each of them `uses`.

    Outbreaks that are `shared` differ only in their starts and observation terms, and only those have that
    axis. They are solved side by side, with one set of matrix exponentials.
    """

    terms: AbstractTerm
    uses: np.ndarray
    members: tuple[int, ...] = eqx.field(static=True)  # their places among the evidence
    shared: bool = eqx.field(static=True)

    def map(self, fn: Callable[[AbstractTerm, Numbers], Result]) -> Result:
        """`fn(term, uses)` for each term, along a first axis."""
        terms = self.terms
        shared = terms if self.shared and isinstance(terms, SurveillanceTerm) else None
        varying = (terms, self.uses) if shared is None else (shared.start, shared.observations)
        arrays, rest = eqx.partition(varying, eqx.is_array)

        def one(arrays: PyTree) -> Result:
            own = eqx.combine(arrays, rest)
            if shared is None:
                return fn(*own)
            start, observations = own
            return fn(shared.replace(start=start, observations=observations), self.uses)

        if len(self.members) == 1:
            result = one(jax.tree.map(lambda leaf: leaf[0], arrays))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)
        if shared is None:
            return jax.lax.map(one, arrays)
        return _vmap_in_rounds(one, arrays, len(self.members))


def _vmap_in_rounds(fn: Callable[[PyTree], Result], rows: PyTree, count: int) -> Result:
    """`jax.vmap(fn)(rows)`, a few at a time. Unlike `lax.map`, it compiles no remainder."""
    if count <= _MOST_AT_ONCE:
        return jax.vmap(fn)(rows)
    rounds = math.ceil(count / _MOST_AT_ONCE)
    index = np.resize(np.arange(count), (rounds, math.ceil(count / rounds)))
    results = jax.lax.map(jax.vmap(fn), jax.tree.map(lambda leaf: leaf[index], rows))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], results)


def alike(terms: Sequence[AbstractTerm]) -> list[list[int]]:
    """The indices of `terms`, in sets that differ only in the numbers in their arrays."""
    sets: dict[Hashable, list[int]] = {}
    for index, term in enumerate(terms):
        leaves, structure = jax.tree.flatten(term)
        kinds = tuple((leaf.shape, leaf.dtype.kind) if eqx.is_array(leaf) else leaf for leaf in leaves)
        sets.setdefault((structure, kinds, len(entries_of(term))), []).append(index)
    return list(sets.values())


def _batch(terms: list[AbstractTerm], members: tuple[int, ...]) -> Batch:
    def join(*leaves: PyTree) -> PyTree:
        return np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    first = terms[0]
    uses = np.stack([entries_of(term) for term in terms])
    joined = jax.tree.map(join, *terms)
    # In space one outbreak alone may fill the memory.
    if len(terms) > 1 and isinstance(first, SurveillanceTerm) and network_of(first.model).domain is None:
        common = jax.tree.leaves((joined.replace(start=None, observations=()), uses))
        if all(np.all(leaf == leaf[0]) for leaf in common if eqx.is_array(leaf)):
            shared = first.replace(start=joined.start, observations=joined.observations)
            return Batch(shared, uses[0], members, shared=True)
    return Batch(joined, uses, members, shared=False)


def batched(terms: Sequence[AbstractTerm]) -> tuple[Batch, ...]:
    return tuple(_batch([terms[index] for index in members], tuple(members)) for members in alike(terms))
