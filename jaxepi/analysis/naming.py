"""A model's numbers by name: `transmission[child, adult]`, `relapse.values[3]`, or the name of a `Free`."""

import dataclasses
import itertools
from typing import Any

import equinox as eqx
import jax

from ..errors import InputError, unknown
from ..models.axes import Axes, axis_labels, field_axes, indexed
from ..models.network import Network
from ..parameters import Free
from ..profiles.base import AbstractProfile
from ..profiles.rates import OverTime
from ..profiles.shapes import Constant


@dataclasses.dataclass(frozen=True)
class Number:
    """An array of the model. One that is a named `Free` may stand at several `positions` among the leaves."""

    name: str
    entries: tuple[str, ...]  # the name of each entry of the flattened array
    positions: tuple[int, ...]

    def value(self, model: Any) -> Any:
        leaf = jax.tree.leaves(model, _is_free)[self.positions[0]]
        return leaf.value if _is_free(leaf) else leaf


def _is_free(node: Any) -> bool:
    return isinstance(node, Free)


def with_values(model: Any, values: dict[Number, Any]) -> Any:
    leaves, structure = jax.tree.flatten(model, _is_free)
    for number, value in values.items():
        for position in number.positions:
            leaves[position] = value
    return jax.tree.unflatten(structure, leaves)


def numbers(model: Any, network: Network) -> list[Number]:
    found: dict[str, Number] = {}
    for position, (path, leaf) in enumerate(jax.tree.flatten_with_path(model, _is_free)[0]):
        value = leaf.value if _is_free(leaf) else leaf
        if not eqx.is_inexact_array(value):
            continue
        name, index, axes = _place(model, path, network, value.ndim)
        if _is_free(leaf) and leaf.name is not None:
            name, index = leaf.name, ()
        labels = [axis_labels(axes, axis, size) for axis, size in enumerate(value.shape)]
        entries = tuple(indexed(name, (*index, *each)) for each in itertools.product(*labels))
        name = indexed(name, index)
        found[name] = Number(name, entries, (*(found[name].positions if name in found else ()), position))
    return list(found.values())


def find(name: Any, known: list[Number], title: str) -> tuple[Number, int | None]:
    """The array that `name` means, and the entry if it means only one."""
    if not isinstance(name, str):
        raise InputError(
            f'parameter must be a name, such as "coverage" or "recovery.mean", got {name!r:.200}'
        )
    for number in known:
        if name == number.name:
            return number, None
        if name in number.entries:
            return number, number.entries.index(name)
    inside = [entry for number in known if name.startswith(f"{number.name}[") for entry in number.entries]
    raise unknown("parameter", name, inside or [number.name for number in known if number.entries], title)


def _place(model: Any, path: tuple, network: Network, ndim: int) -> tuple[str, tuple[str, ...], Axes]:
    """The name at the end of a path, the labels of the lists around it, and those of its own axes."""
    name, index, node, axes, last = "", (), model, field_axes(network, path[0].name), ""
    for key in path:
        if isinstance(key, jax.tree_util.SequenceKey):
            over_groups = last == "entries"
            index = (*index, axis_labels(axes if over_groups else (), 0, len(node))[key.idx])
            node, axes = node[key.idx], axes[over_groups:]
            continue
        is_field = isinstance(key, jax.tree_util.GetAttrKey)
        last = key.name if is_field else str(key.key)
        if isinstance(node, AbstractProfile) and last in node._lists:
            axes = axes[: ndim - 1]
        if last != "entries" and not isinstance(node, OverTime | Constant):
            name, index = f"{indexed(name, index)}.{last}".removeprefix("."), ()
        node = getattr(node, last) if is_field else node[key.key] if isinstance(node, dict) else None
        if node is None:
            break
    return name, index, axes
