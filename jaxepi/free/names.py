"""Naming each `Free` of a tree by its place: `transmission[child, adult]`, `relapse.values[3]`.

Every name that jaxepi shows or stores is made here: `places` finds the `Free`s, and `titled` names them.
"""

import dataclasses
import inspect
import itertools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..models.amounts import ByLabel, Fraction
from ..models.base import AbstractModel
from ..models.initial import Initial
from ..models.network import Network, network_of
from ..models.reciprocal import Reciprocal
from ..models.roles import susceptible_groups
from ..models.start import AbstractStart
from ..parameters import Derived, Free, Stacked, has_parameters, resolve
from ..profiles.base import AbstractProfile, Constant, Scaled
from ..profiles.clock import ANY_CLOCK, on_clock
from ..profiles.rates import OverTime, PerGroup
from .axes import Axes, axis_labels, entry_labels, field_axes, indexed

# What the arguments of arithmetic on parameters are called.
_OPERANDS = {
    operator.add: ("term", "term"),
    operator.sub: ("term", "term"),
    operator.neg: ("term",),
    operator.mul: ("factor", "factor"),
    operator.truediv: ("numerator", "denominator"),
    operator.pow: ("base", "exponent"),
}
# The field of each of these that adds nothing to a name.
_WRAPPERS = {
    OverTime: "profile",
    Fraction: "share",
    Constant: "value",
    Scaled: "profile",
    Reciprocal: "matrix",
}


@dataclasses.dataclass(frozen=True)
class Place:
    """Where a `Free` stands. `index` is its position in the lists that hold it."""

    free: Free
    path: tuple[str, ...]
    index: tuple[str, ...]
    axes: Axes

    def entries(self) -> list[tuple[str, ...]]:
        """The labels of each entry of the flattened value, without `index`."""
        return entry_labels(self.axes, self.free.value.shape)


class Titled(NamedTuple):
    """One parameter, wherever it stands."""

    title: str
    name: str  # with its position in the lists that hold it
    entries: list[str]
    places: list[Place]


def identity_of(free: Free) -> Hashable:
    """What is equal for the `Free`s that are one parameter."""
    # Mapping over a tree, as `equinox.tree_at` does, copies a `Free` but keeps its arrays.
    return free.name or (id(free.value), id(free.lower), id(free.upper))


def _title(found: list[Place]) -> tuple[str, tuple[str, ...]]:
    """A parameter's name and index. One that stands in several places is called what they have in common."""
    first = found[0]
    if first.free.name:
        return first.free.name, ()
    paths = {place.path for place in found}
    ends = (first.path[cut:] for cut in range(len(first.path)))
    shared = next((end for end in ends if all(path[-len(end) :] == end for path in paths)), first.path)
    return ".".join(shared) or "value", first.index


def titled(found: Iterable[Place]) -> dict[Hashable, Titled]:
    """The parameters at these places by their identities, with names that all differ."""
    groups: dict[Hashable, list[Place]] = {}
    for place in found:
        groups.setdefault(identity_of(place.free), []).append(place)
    parameters = {}
    taken: set[str] = set()
    for key, same in groups.items():
        stem, index = _title(same)
        for copy in itertools.count(1):
            title = stem if copy == 1 else f"{stem}#{copy}"
            entries = [indexed(title, index + labels) for labels in same[0].entries()]
            if taken.isdisjoint(entries):
                taken.update(entries)
                parameters[key] = Titled(title, name=indexed(title, index), entries=entries, places=same)
                break
    return parameters


def _argument_names(fn: Callable[..., object], count: int, skip: int) -> list[str]:
    """What the author of `fn` called its arguments."""
    try:
        given = list(inspect.signature(fn).parameters.values())[skip:]
    except (TypeError, ValueError):
        given = []
    names = [each.name for each in given if each.kind == each.POSITIONAL_OR_KEYWORD]
    names = next((list(words) for known, words in _OPERANDS.items() if known is fn), names)
    return names[:count] + [f"parameters[{position}]" for position in range(len(names), count)]


def places(
    node: PyTree, path: tuple[str, ...] = (), axes: Axes = (), index: tuple[str, ...] = ()
) -> Iterator[Place]:
    """Every `Free` in any pytree, in the order of its fields."""
    if not has_parameters(node):
        return
    if isinstance(node, Free):
        yield Place(node, path, index, axes)
    elif type(node) in _WRAPPERS:
        for field in dataclasses.fields(node):
            inner = () if field.name == _WRAPPERS[type(node)] else (field.name,)
            yield from places(getattr(node, field.name), path + inner, axes, index)
    elif isinstance(node, ByLabel):
        yield from places(node.values, path, (node.labels,), index)
    elif isinstance(node, Stacked | PerGroup):
        for label, entry in zip(axis_labels(axes, 0, len(node.entries)), node.entries, strict=True):
            yield from places(entry, path, axes[1:], (*index, label))
    elif isinstance(node, list | tuple):
        for position, entry in enumerate(node):
            yield from places(entry, path, axes, (*index, str(position)))
    else:
        if index:
            path = (*path[:-1], indexed("".join(path[-1:]), index))
        for name, child, child_axes in _children(node, axes):
            yield from places(child, (*path, name), child_axes)


def _children(node: PyTree, axes: Axes) -> Iterator[tuple[str, PyTree, Axes]]:
    if isinstance(node, Mapping):
        yield from ((str(key), child, axes) for key, child in node.items())
    elif dataclasses.is_dataclass(node):
        for field in dataclasses.fields(node):
            child = getattr(node, field.name)
            if field.name == "parameters" and hasattr(node, "fn"):
                yield from _arguments(node, axes)
            elif (
                isinstance(node, AbstractProfile)
                and field.name in node.list_arguments
                and has_parameters(child)
            ):
                yield field.name, child, axes[: np.ndim(resolve(child)) - 1]
            else:
                yield field.name, child, axes
    else:
        children = jax.tree.leaves(node, is_leaf=lambda child: child is not node)
        yield from ((str(position), child, axes) for position, child in enumerate(children))


def _arguments(node: PyTree, axes: Axes) -> Iterator[tuple[str, PyTree, Axes]]:
    """A function's argument is taken to be over groups only if it has the shape of the result."""
    parameters = node.parameters
    derived = isinstance(node, Derived)
    # By default an age, a time or a position comes first.
    names = _argument_names(node.fn, len(parameters), 0 if derived else getattr(node, "leading_arguments", 1))
    shape = resolve(node).shape if derived else None
    if isinstance(node, AbstractProfile):
        shape = on_clock(resolve(node), ANY_CLOCK).group_shape()
    for name, child in zip(names, parameters, strict=True):
        yield name, child, axes if getattr(resolve(child), "shape", ()) == shape else ()


def model_places(
    model: AbstractModel, start: AbstractStart | None = None, network: Network | None = None
) -> Iterator[Place]:
    """The `Free`s of a model and of a start, with the model's group labels on their axes."""
    network = network or network_of(model)
    for field in dataclasses.fields(model):
        yield from places(getattr(model, field.name), (field.name,), field_axes(network, field.name))
    yield from start_places(start, network)


def start_places(start: PyTree, network: Network, prefix: tuple[str, ...] = ()) -> Iterator[Place]:
    path = (*prefix, "start")
    usual = susceptible_groups(network)
    if not isinstance(start, Initial):
        yield from places(start, path, (usual,))
        return
    amounts = {"population": start.population, **start.compartments, "history": start.history}
    for name, size in (sizes := start.by_compartment(network) or {}).items():
        yield from places(size, (*path, "population", name), (network.labels[name],))
    if sizes:
        del amounts["population"]
    for name, value in amounts.items():
        yield from places(value, (*path, name), (network.labels.get(name, usual),))
