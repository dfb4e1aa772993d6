"""The base class of every model."""

import abc
import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from ..arrays import Rule
from ..display import arguments, written
from ..errors import InputError
from ..parameters import resolve
from ..profiles.clock import AbstractClocked, Clock, least_clock, parts_on_clock
from ..profiles.inner import calls_of
from ..profiles.rates import Rate, as_rate
from ..profiles.tabulated import is_table, refuse_dated
from .flows.base import AbstractFlow
from .labels import as_labels, check_order, in_order, labels_of
from .network import Network, carrying_clock, network_of

NEUTRAL = {"forcing": 1.0, "importation": 0.0}  # the values at which these fields do nothing


class AbstractModel(AbstractClocked):
    """A model: fields for its parameters, and a method `flows`. Everything else follows from the flows.

    Numbers and lists in the fields become arrays, and a list of profiles becomes one profile. A model
    with the fields `domain` (a `Box`) and `diffusion` (a mapping from compartments to coefficients)
    is spatial.

    Args:
        groups: the groups' labels. By default they come from labelled input, or are "0", "1", ...
        forcing: multiplies transmission: a profile of time for all groups, one for each infected
            group, or one for each entry.
        importation: a force of infection from outside, per person and unit of time: a number, one
            per group, or a profile of time.
    """

    groups: Any = eqx.field(static=True, default=None, kw_only=True)
    forcing: Rate = eqx.field(default=1.0, kw_only=True)
    importation: Rate = eqx.field(default=0.0, kw_only=True)
    # Set on the solver's own copy, where `flows` may build profiles that need it.
    _clock: Clock | None = eqx.field(
        static=True, default=None, kw_only=True, repr=False, metadata={"unstored": True}
    )
    _rules: ClassVar[dict[str, Rule]] = {}  # conditions on fields that the flows do not show
    # Fields with a value per group that no flow holds as it is, and whose groups those are.
    _per_group: ClassVar[dict[str, str]] = {}

    @abc.abstractmethod
    def flows(self) -> Mapping[str, AbstractFlow]:
        """Each flow by its name. Every `Free` among the fields has been replaced by its value."""

    def compartment_groups(self) -> Mapping[str, tuple[str, ...]]:
        """The labels of compartments whose groups differ from the model's. By default there are none."""
        return {}

    def default_population(self) -> Float[Array, " group"] | None:
        """The people in each susceptible group, if the model's parameters fix them."""
        return None

    def __check_init__(self) -> None:
        # Equinox calls this for every subclass, also for one with an `__init__` of its own.
        fields = [field.name for field in dataclasses.fields(self) if not field.metadata.get("static")]
        groups = as_labels(self.groups, "groups")
        for name in fields:
            value = getattr(self, name)
            groups = groups or labels_of(value) or getattr(value, "groups", None)
        object.__setattr__(self, "groups", groups)
        for name, neutral in NEUTRAL.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, neutral)
        for name in fields:
            object.__setattr__(self, name, converted_field(getattr(self, name), groups, name))
        check_order(self, set(network_of(self).labels.values()))

    def _on_clock(self, clock: Clock) -> "AbstractModel":
        own = parts_on_clock(self, clock)
        if clock.plain or (self._clock is not None and self._clock.dated):
            return own

        def attempt(clock: Clock) -> None:
            network = Network(carrying_clock(resolve(own), clock))
            for name in network.functions():
                calls_of(network.of_time(name))

        least = least_clock(clock, attempt)
        return own if least.plain else carrying_clock(own, least)

    def __repr__(self) -> str:
        try:
            network = network_of(self)
        except (InputError, AttributeError, TypeError):  # a gradient or a batch has a model's form only
            return written(self)
        rows = {name: flow.route() for name, flow in network.flows.items() if not flow.idle}
        given = {name: text for name, text in arguments(self).items() if name != "groups"}
        width = max(map(len, [*rows, *given]), default=0)
        heading = network.title
        if self.groups is not None:
            heading += f" in the groups {', '.join(self.groups)}"
        lines = [heading]
        for title, part in (("Flows", rows), ("Parameters", given)):
            lines += [f"  {title}", *(f"    {name:{width}}  {text}" for name, text in part.items())]
        return "\n".join(lines)


def converted_field(value: object, groups: tuple[str, ...] | None, name: str) -> PyTree:
    """A field as a model holds it: numbers as arrays in the order of `groups`, and profiles merged."""
    if isinstance(value, Mapping):
        return {key: converted_field(each, groups, f"{name}[{key!r}]") for key, each in value.items()}
    if isinstance(value, list | tuple):
        named = any(isinstance(each, str) for each in value)
        return value if named or not value else as_rate(value, name)
    refuse_dated(value, name)
    if is_table(value):
        return as_rate(value, name)
    if isinstance(value, bool):
        return value
    if isinstance(value, numbers.Real) or hasattr(value, "__array__") or isinstance(value, jax.Array):
        return as_rate(in_order(value, groups, name), name)
    if callable(value) and not isinstance(value, eqx.Module):
        return jax.tree_util.Partial(value)  # a plain function is no valid JAX leaf
    return value
