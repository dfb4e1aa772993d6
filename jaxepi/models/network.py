"""A model's flows, checked, with the compartments and groups that they imply."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar, Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Check, Rule, as_float, enforce
from ..errors import BadValue, InputError, unknown
from ..modules import changed
from ..parameters import resolve
from ..profiles.base import AbstractProfile
from ..profiles.clock import ANY_CLOCK, Clock, OnClock, parts_on_clock
from ..profiles.rates import (
    OverTime,
    Rate,
    ResolvedRate,
    age_part,
    as_rate,
    in_time,
    integral,
    rate_checks,
    rate_shape,
    time_part,
    without_time,
)
from ..profiles.shapes import repeats
from ..profiles.tabulated import tables_in_groups
from .domain import Box
from .flows.base import AbstractFlow, Role
from .flows.campaign import Pulse, Transfer
from .flows.function import AbstractFunctionFlow
from .flows.given_rate import AbstractGivenRate
from .flows.infection import Infection, transmission_shape
from .flows.movement import AbstractMovement, Move
from .labels import check_order

MAX_GROUPS = 2000  # a matrix over the groups then takes 32 MB


class ModelLike(Protocol):
    """What a network reads of an `AbstractModel`, which cannot be imported since it builds networks."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]
    _rules: ClassVar[dict[str, Rule]]
    _per_group: ClassVar[dict[str, str]]

    @property
    def groups(self) -> tuple[str, ...] | None: ...

    @property
    def forcing(self) -> Rate: ...

    @property
    def importation(self) -> Rate: ...

    def flows(self) -> Mapping[str, AbstractFlow]: ...

    def compartment_groups(self) -> Mapping[str, tuple[str, ...]]: ...

    def default_population(self) -> Float[Array, " group"] | None: ...


Model = TypeVar("Model", bound=ModelLike)


class Network(Generic[Model]):
    """What the solver and the analysis know of a model, whose parameters and dates have been resolved.

    Attributes:
        flows: each flow by its name.
        labels: each compartment's groups, in order of first mention.
        most_groups: the most groups that any compartment has.
        valid: whether the traced values are admissible. A concrete one that is not has raised.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.title = type(model).__name__
        self._fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
        self.valid = enforce(self._field_checks())
        try:
            self.flows = flows_of(model)
        except BadValue as error:
            raise InputError(f"{self.name_of(error.value, error.name)} {error.fault}") from None
        infects = bool(self.infections())  # else they are plain fields, which a `Flow` may read
        self.forcing = in_time(as_rate(model.forcing if infects else 1.0, "forcing"))
        self.importation = in_time(as_rate(model.importation if infects else 0.0, "importation"))
        self.labels = self._labels()
        check_order(self.flows, set(self.labels.values()))
        self._match_tables()
        self.most_groups = max(map(len, self.labels.values()))
        self.domain: Box | None = self._fields.get("domain")
        self.diffusion = self._diffusion()
        self.valid = self.valid & enforce(self._flow_checks())

    def _match_tables(self) -> None:
        for name, flow in self.flows.items():
            self.flows[name] = tables_in_groups(flow, self.labels[self.home(name)], name)
        for flow in list(self.infections().values())[:1]:
            self.forcing = tables_in_groups(self.forcing, self.labels[flow.source], "forcing")
            self.importation = tables_in_groups(self.importation, self.labels[flow.source], "importation")

    def columns(self, compartment: str) -> int:
        """The number of its groups."""
        return len(self.labels[compartment])

    def home(self, name: str) -> str:
        """The compartment in whose groups the flow `name` is counted."""
        return self.flows[name].ends[0]

    def target(self, name: str) -> str:
        """The `destination` of a flow that is known to have one."""
        return self.flows[name].ends[-1]

    def exits(self, compartment: str) -> dict[str, ResolvedRate]:
        """The hazards of leaving `compartment` that depend on nothing but age, by flow."""
        return {
            name: flow.hazard
            for name, flow in self.flows.items()
            if compartment in flow.sources and flow.hazard is not None and time_part(flow.hazard) is None
        }

    def cumulative_hazard(self, compartment: str, ages: Float[Array, "*at column"]) -> Array:
        """The integral of all `exits` from 0 to each age."""
        return sum((integral(rate, ages) for rate in self.exits(compartment).values()), jnp.zeros_like(ages))

    def infections(self) -> dict[str, Infection]:
        return {name: flow for name, flow in self.flows.items() if isinstance(flow, Infection)}

    def delays(self) -> dict[str, Array]:
        return {name: flow.delay for name, flow in self.infections().items() if flow.delay is not None}

    def delayed_courses(self, name: str) -> dict[str, OverTime]:
        """The factors of time in the infectivities of a delayed flow, by compartment."""
        flow = self.infections()[name]
        courses = dict(zip(flow.by, map(time_part, flow.infectivity), strict=True))
        return {compartment: course for compartment, course in courses.items() if course is not None}

    def functions(self) -> dict[str, AbstractFunctionFlow]:
        return function_flows(self.flows)

    def transfers(self) -> dict[str, Transfer]:
        return {name: flow for name, flow in self.flows.items() if isinstance(flow, Transfer)}

    def pulses(self) -> dict[str, Pulse]:
        return {name: flow for name, flow in self.flows.items() if isinstance(flow, Pulse)}

    def movements(self, compartment: str | None = None) -> dict[str, AbstractMovement]:
        """Those between the groups of `compartment`, or of any."""
        return {
            name: flow
            for name, flow in self.flows.items()
            if isinstance(flow, AbstractMovement) and compartment in (None, *flow.compartments)
        }

    def movement(self, compartment: str, now: Callable[[ResolvedRate], Array]) -> Array | None:
        """The rates (origin, destination) between its groups; `None` if there is no such flow."""
        rates = [
            flow.between(now, self.columns(compartment)) for flow in self.movements(compartment).values()
        ]
        return sum(rates[1:], rates[0]) if rates else None

    def limited(self) -> list[str]:
        """The flows that may find fewer people than they are told to take."""
        counted = [name for name, flow in self.pulses().items() if flow.sources and flow.share is None]
        return [name for name in self.flows if name in counted or name in self.transfers()]

    def of_time(self, name: str) -> Callable[[Array], Array]:
        """One of `functions`, with one person in each group of each compartment."""
        people = {c: as_float(np.ones(len(groups)), c) for c, groups in self.labels.items()}
        return lambda time: self.functions()[name].by_group(name, self, time, people)

    def age_profiles(self, compartment: str) -> dict[Role, AbstractProfile]:
        """The profiles that read age in `compartment`, by flow and role. With none, it has no age axis."""
        return {role: profile for home, role, profile in self._age_profiles if home == compartment}

    @functools.cached_property
    def _age_profiles(self) -> list[tuple[str, Role, AbstractProfile]]:
        found = [
            (weight.compartment, (name, weight.part), profile)
            for name, flow in self.flows.items()
            for weight in flow.weights()
            if (profile := age_part(weight.rate)) is not None
        ]
        return sorted(found, key=lambda each: each[1][1] != "rate")

    def aged(self) -> list[str]:
        return [compartment for compartment in self.labels if self.age_profiles(compartment)]

    def shared(self) -> bool:
        """Whether all groups age and leave every compartment alike, so that they share their matrices."""
        rates = [rate for c in self.labels for rate in self.exits(c).values()]
        rates += [profile for c in self.labels for profile in self.age_profiles(c).values()]
        rates += self.delays().values()
        return not any(rate_shape(rate) for rate in [*rates, *self.diffusion.values()])

    def time_profiles(self) -> list[OverTime]:
        """Every rate that reads time, each once."""
        nodes = jax.tree.leaves(
            (self.flows, self.forcing, self.importation), lambda n: isinstance(n, OverTime)
        )
        return list({id(node): node for node in nodes if isinstance(node, OverTime)}.values())

    def name_of(self, value: object, otherwise: str) -> str:
        """The model's field that holds `value`, which is the name that the user knows."""
        inner = without_time(value)
        return next(
            (name for name, held in self._fields.items() if held is value or held is inner), otherwise
        )

    def _field_checks(self) -> Iterator[Check]:
        for name, rule in self.model._rules.items():
            value = self._fields[name]
            if not isinstance(value, jax.Array | np.ndarray):
                raise InputError(f"{name} must be a number or an array of numbers, got {value!r:.200}")
            yield name, value, rule

    def _count_groups(self) -> int:
        """The number of groups of a model without labels: that of transmission, or else of any rate."""
        shapes = [transmission_shape(flow.transmission) for flow in self.infections().values()]
        shapes += [
            rate_shape(flow.rate) for flow in self.flows.values() if isinstance(flow, AbstractGivenRate)
        ]
        shapes += [rate_shape(self.forcing), rate_shape(self.importation)]
        shapes += [rate_shape(flow.rates) for flow in self.flows.values() if isinstance(flow, Move)]
        shapes += [rate_shape(flow.doses) for flow in self.transfers().values()]
        return next((shape[0] for shape in shapes if shape), 1)

    def _labels(self) -> dict[str, tuple[str, ...]]:
        names = [c for name, flow in self.flows.items() if name not in self.movements() for c in flow.ends]
        moved = [(name, c) for name, flow in self.movements().items() for c in flow.ends]
        for name, compartment in moved:
            if names and compartment not in names:
                raise InputError(f"{name}: {unknown('compartment', compartment, set(names), self.title)}")
        names += [compartment for _, compartment in moved]
        groups = self.model.groups or tuple(map(str, range(self._count_groups())))
        labels: dict[str, tuple[str, ...]] = dict.fromkeys(names, groups)
        for compartment, own in self.model.compartment_groups().items():
            if compartment not in labels:
                raise unknown("compartment", compartment, labels, self.title)
            labels[compartment] = tuple(map(str, own))
        most = max(map(len, labels.values()))
        if not 0 < most <= MAX_GROUPS:
            raise InputError(f"{self.title} has {most} groups; it can have 1 to {MAX_GROUPS}")
        clashes = [name for name in labels if name in self.flows]
        if clashes:
            raise InputError(f'{self.title} has a compartment and a flow both named "{clashes[0]}"')
        return labels

    def _diffusion(self) -> dict[str, Array]:
        given = self._fields.get("diffusion")
        if "domain" not in self._fields or (self.domain is None and not given):
            return {}
        if not isinstance(self.domain, Box):
            raise InputError(f"domain must be Box(length) or Box((width, height)), got {self.domain!r}")
        if not isinstance(given, Mapping):
            given = {} if given is None else dict.fromkeys(self.labels, given)
        for compartment in given:
            if compartment not in self.labels:
                raise InputError(f"diffusion: {unknown('compartment', compartment, self.labels, self.title)}")
        return {c: as_float(value, f"diffusion[{c!r}]") for c, value in given.items()}

    def rate_checks(self, rate: ResolvedRate, otherwise: str, *shapes: tuple[int, ...]) -> Iterator[Check]:
        """The checks on a rate, which must be one value or have one of `shapes`."""
        name = self.name_of(rate, otherwise)
        shape = rate_shape(rate)
        if shape and shape not in shapes:
            raise InputError(
                f"{name} has shape {shape}, but must be one value or have shape "
                f"{' or '.join(map(str, shapes))} to match the model's groups"
            )
        yield from rate_checks(rate, name)

    def _flow_checks(self) -> Iterator[Check]:
        for name, compartment in self.model._per_group.items():
            yield from self.rate_checks(self._fields[name], name, (self.columns(compartment),))
        for name, flow in self.flows.items():
            yield from flow.checks(name, self)
            for other in flow.sources[1:]:
                self.require_same_groups(name, self.home(name), other)
            if flow.destination is not None and flow.shares is None and self.columns(flow.destination) > 1:
                self.require_same_groups(name, self.home(name), flow.destination)
        for compartment in self.labels:
            for (name, part), profile in self.age_profiles(compartment).items():
                if repeats(profile):
                    raise InputError(
                        f"{self.name_of(profile, f'the {part} of {name}')} has a period, but as it stands it "
                        f"reads the time spent in {compartment}; wrap it in OverTime"
                    )
        for name in self.limited() if self.domain else ():
            raise InputError(
                f"{name} takes a number of people, which in a spatial model does not say where; use a "
                "Transition, or a Pulse with share="
            )
        for compartment, value in self.diffusion.items():
            yield from self.rate_checks(value, f"diffusion[{compartment!r}]", (self.columns(compartment),))

    def require_same_groups(self, name: str, first: str, second: str) -> None:
        if self.columns(first) != self.columns(second):
            raise InputError(
                f"{name} joins {first} ({self.columns(first)} groups) and {second} ({self.columns(second)} "
                "groups); only an Infection with an allocation, or a flow into one group, can do that"
            )
        ours = self.labels[first]
        theirs = self.labels[second]
        if ours != theirs and any(
            label in theirs and label != other for label, other in zip(ours, theirs, strict=True)
        ):
            raise InputError(
                f"{name} joins {first}, with the groups {list(ours)}, and {second}, with {list(theirs)}; "
                "a label that both have must stand at the same place in compartment_groups()"
            )


def network_of(model: Model) -> Network[Model]:
    """The flows and labels of a model that may hold parameters and dates, at its present values."""
    return Network(carrying_clock(parts_on_clock(resolve(model), ANY_CLOCK), ANY_CLOCK))


def carrying_clock(model: Model, clock: Clock) -> Model:
    """A copy of `model` that builds its flows on `clock`."""
    return changed(model, _clock=clock)


def clock_of_model(model: object) -> Clock | None:
    """The clock that a model carries if its flows need one."""
    return getattr(model, "_clock", None)


def function_flows(flows: Mapping[str, AbstractFlow]) -> dict[str, AbstractFunctionFlow]:
    return {name: flow for name, flow in flows.items() if isinstance(flow, AbstractFunctionFlow)}


def flows_of(model: ModelLike) -> dict[str, AbstractFlow]:
    """The flows of a resolved model, on its clock."""
    clock = clock_of_model(model) or Clock()
    title = type(model).__name__
    flows = OnClock(model.flows, clock)()
    if not isinstance(flows, Mapping) or not flows:
        raise InputError(f"{title}.flows must return a mapping from names to flows, got {flows!r}")
    found = {}
    for name, flow in flows.items():
        if not isinstance(name, str) or not isinstance(flow, AbstractFlow):
            raise InputError(
                f"{title}.flows maps {name!r} to {flow!r}; it must map a string to a flow, such as "
                "an Infection or a Transition"
            )
        found[name] = flow.with_clock(clock)
    return found
