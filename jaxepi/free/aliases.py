"""Other spellings of a parameter's name. They are accepted from a user, but never shown or stored."""

import jax
from jaxtyping import PyTree

from ..models.base import AbstractModel
from ..profiles.base import AbstractProfile, Constant
from ..profiles.rates import OverTime
from .axes import Axes, axis_labels, indexed


def index_last(name: str) -> str:
    """`recovery[child].mean`, of a list of profiles, as `recovery.mean[child]`, of one for all groups."""
    head, bracket, tail = name.partition("[")
    index, joint, rest = tail.partition("].")
    return f"{head}.{rest}[{index}]" if bracket and joint and "[" not in rest else name


def field_path(
    model: AbstractModel, path: jax.tree_util.KeyPath, axes: Axes, ndim: int
) -> tuple[str, tuple[str, ...], Axes]:
    """A leaf by its path through the fields alone, such as `recovery.parameters[1]`.

    Returns:
        The name at the end of the path, the labels of the lists around the leaf, and those of its own axes.
    """
    name = ""
    index: tuple[str, ...] = ()
    node: PyTree = model
    field = ""
    for key in path:
        if isinstance(key, jax.tree_util.SequenceKey):
            if field == "entries":  # a list over groups
                labels = axis_labels(axes, 0, len(node))
                axes = axes[1:]
            else:
                labels = axis_labels((), 0, len(node))
            index = (*index, labels[key.idx])
            node = node[key.idx]
            continue
        is_attribute = isinstance(key, jax.tree_util.GetAttrKey)
        field = key.name if is_attribute else str(key.key)
        if isinstance(node, AbstractProfile) and field in node.list_arguments:
            axes = axes[: ndim - 1]
        if field != "entries" and not isinstance(node, OverTime | Constant):
            name = f"{indexed(name, index)}.{field}".removeprefix(".")
            index = ()
        if is_attribute:
            node = getattr(node, field)
        elif isinstance(node, dict):
            node = node[key.key]
        else:
            break
    return name, index, axes
