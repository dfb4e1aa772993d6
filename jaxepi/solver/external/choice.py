"""A diffrax solver in place of ours."""

import dataclasses
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array

if TYPE_CHECKING:
    import diffrax

Tree = TypeVar("Tree")


class ExternalSolver(eqx.Module):
    """The solver, and its relative tolerance if it adapts its steps.

    A solve has either reverse derivatives or `forward` ones.
    """

    solver: "diffrax.AbstractSolver" = eqx.field(static=True)
    tolerance: Array
    forward: bool = eqx.field(static=True, default=False)


def in_forward_mode(tree: Tree) -> Tree:
    """`tree`, whose solves by another solver have forward derivatives."""

    def is_external(node: object) -> bool:
        return isinstance(node, ExternalSolver)

    if not any(map(is_external, jax.tree.leaves(tree, is_external))):
        return tree
    return jax.tree.map(
        lambda node: dataclasses.replace(node, forward=True) if is_external(node) else node,
        tree,
        is_leaf=is_external,
    )
