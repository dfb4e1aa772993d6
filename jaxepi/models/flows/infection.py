"""Infection, and the force of infection."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...arrays import NON_NEGATIVE, SUMS_TO_ONE, Check, divide
from ...errors import InputError, unknown
from ...parameters import as_value
from ...profiles.rates import OverTime, Rate, ResolvedRate, age_part, as_rate, constant_part, rate_shape
from ..contacts import AbstractContacts, Contacts
from ..kinds import GivenValue
from ..responses import Saturating
from .base import AbstractFlow, Argument, Flux, Moment, Structure, Weight

Response = Callable[[Array], Array]

_FEW_GROUPS = 8  # up to which the flux is quickest as a single sum, and past which as a matrix product


class Infection(AbstractFlow):
    """People in `source` are infected by those in `by`, and enter `target`.

    In group i of `source` the flow is `φ(S_i) s_i (forcing · Σ_j β_ij ψ(f_j I_j(t − τ_ij)) + importation)`.

    Args:
        by: the infectious compartment, several, or a mapping from each to its infectivity.
        transmission: β, per person and unit of time: a matrix (infected group, infecting group), one
            number for every entry, `Contacts` or a sum of them, or `OverTime` of a number or a matrix.
        susceptibility: s, a number, one per group, a profile of age in `source`, `OverTime`, or both.
        infectivity: f, likewise for `by`.
        allocation: of shape (source group, target group) with rows that sum to 1. By default people
            keep their group.
        delay: τ, in units of time, a number or shaped like `transmission`.
        susceptible_response, infectious_response: φ and ψ, functions of an array whose last axis is
            over groups, such as `Saturating`.
        frequency_dependent: divide each I_j by the current population of its group, or by the whole
            population if the compartments differ in their groups.
        per: divide each I_j by the people of group j in these compartments; or by all their people, if
            they do not have as many groups as `by`.
    """

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    by: tuple[str, ...] = eqx.field(static=True)
    transmission: ResolvedRate | AbstractContacts
    susceptibility: ResolvedRate | None
    infectivity: tuple[ResolvedRate | None, ...]  # one for each of `by`
    allocation: Array | None
    delay: Array | None
    susceptible_response: Response | None
    infectious_response: Response | None
    frequency_dependent: bool = eqx.field(static=True)
    per: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        source: str,
        target: str,
        by: str | Sequence[str] | Mapping[str, Rate],
        transmission: GivenValue | AbstractContacts | OverTime,
        *,
        susceptibility: Rate | None = None,
        infectivity: Rate | None = None,
        allocation: GivenValue | None = None,
        delay: GivenValue | None = None,
        susceptible_response: Response | None = None,
        infectious_response: Response | None = None,
        frequency_dependent: bool = False,
        per: str | Sequence[str] | None = None,
    ) -> None:
        self.per = None if per is None else (per,) if isinstance(per, str) else tuple(per)
        if self.per is not None and (not self.per or len(set(self.per)) < len(self.per)):
            raise InputError(f"per= names one compartment or several, each once, got {per!r}")
        if self.per and frequency_dependent:
            raise InputError("give Infection either per= or frequency_dependent=True, which is per everybody")
        if isinstance(by, Mapping) and infectivity is not None:
            raise InputError("give the infectivity of Infection either in `by` or as `infectivity`")
        if not isinstance(by, Mapping):
            by = dict.fromkeys([by] if isinstance(by, str) else by, infectivity)
        if not by:
            raise InputError("the `by` of Infection names no compartment")
        self.source = source
        self.target = target
        self.by = tuple(by)
        self.infectivity = tuple(None if f is None else as_rate(f, "infectivity") for f in by.values())
        if isinstance(transmission, AbstractContacts):
            self.transmission = transmission
        else:
            self.transmission = as_rate(transmission, "transmission")
        self.susceptibility = None if susceptibility is None else as_rate(susceptibility, "susceptibility")
        self.allocation = None if allocation is None else as_value(allocation, "allocation")
        self.delay = None if delay is None else as_value(delay, "delay")
        self.susceptible_response = susceptible_response
        self.infectious_response = infectious_response
        self.frequency_dependent = frequency_dependent

    @property
    def shares(self) -> Array | None:
        return self.allocation

    @property
    def per_head(self) -> bool:
        """Not public: whether the infectious people are divided by a population."""
        return self.frequency_dependent or self.per is not None

    @property
    def beta(self) -> Array | None:
        """Not public: β, however it was given; `None` if it varies in time."""
        if any(isinstance(factor, OverTime) for _, factors in self._terms() for factor in factors):
            return None
        first, *others = self._constant_terms()
        return sum(others, first)

    def _terms(self) -> Sequence[tuple[Contacts | None, tuple[ResolvedRate, ...]]]:
        """β as a sum of products."""
        if isinstance(self.transmission, AbstractContacts):
            return self.transmission.settings()
        return [(None, (self.transmission,))]

    def _constant_terms(self) -> list[Array]:
        found = []
        for contacts, factors in self._terms():
            parts = [_by_row(constant_part(factor)) for factor in factors]
            found.append(
                functools.reduce(operator.mul, [contacts.transmission, *parts] if contacts else parts)
            )
        return found

    def weights(self) -> list[Weight]:
        infectious = [Weight(c, "infectivity", f) for c, f in zip(self.by, self.infectivity, strict=True)]
        return [Weight(self.source, "susceptibility", self.susceptibility), *infectious]

    def reads_everybody(self) -> bool:
        return self.per_head

    def arguments(self) -> list[Argument]:
        return [
            Argument(self.susceptibility, (self.source,)),
            Argument(self.allocation, (self.source, self.target)),
            Argument(self.transmission, (self.source, self.by[0])),
            Argument(self.delay, (self.source, self.by[0])),
            *(Argument(each, self.by[:1]) for each in self.infectivity),
        ]

    def route(self) -> str:
        divisor = "everybody" if self.frequency_dependent else " + ".join(self.per or ())
        return f"{super().route()} by {', '.join(self.by)}{f', per {divisor}' if divisor else ''}"

    def constants(self, network: Structure) -> list[Array]:
        """Each term of β times the forcing, without the factors that vary in time."""
        return [term * _by_row(constant_part(network.forcing)) for term in self._constant_terms()]

    def flux(self, name: str, moment: Moment, source: str | None) -> Flux:
        exposed = moment.people(self.source, (name, "susceptibility"))
        matrix, by_row = self._transmission(name, moment)
        infectious = self._infectious(name, moment)
        imported = moment.now(moment.network.importation)
        if matrix.ndim == 2 and infectious.ndim == 1 and min(matrix.shape) > _FEW_GROUPS:
            force = moment.product(matrix, infectious)
        else:
            force = jnp.sum(matrix * infectious, -1)
        force = self._times_susceptibility(force * by_row + imported, moment)
        if self.susceptible_response is not None:
            people = force * self.susceptible_response(exposed)
            return Flux(people, divide(people, exposed))
        columns = np.broadcast_shapes(matrix.shape, infectious.shape)[-1]
        if columns <= _FEW_GROUPS:
            terms = matrix * infectious * _by_row(by_row) + _by_row(imported / columns)
            people = jnp.sum(terms * _by_row(self._times_susceptibility(exposed, moment)), -1)
        else:
            people = force * exposed
        return Flux(people, jnp.broadcast_to(force, exposed.shape))

    def infectiousness(self, name: str, moment: Moment) -> Float[Array, " by"]:
        """Not public: `f I`, summed over the infectious compartments, at present."""
        parts = []
        for compartment, infectivity in zip(self.by, self.infectivity, strict=True):
            people = moment.people(compartment, (name, "infectivity"))
            parts.append(people if infectivity is None else people * moment.now(infectivity))
        return sum(parts[1:], parts[0])

    def responding(self, name: str, moment: Moment) -> Float[Array, " source"]:
        """Not public: `φ(S)`."""
        exposed = moment.people(self.source, (name, "susceptibility"))
        return exposed if self.susceptible_response is None else self.susceptible_response(exposed)

    def contact(self, name: str, moment: Moment) -> Float[Array, "source by"]:
        """Not public: the force of infection for each unit of ψ."""
        matrix, by_row = self._transmission(name, moment)
        matrix = matrix * _by_row(self._times_susceptibility(by_row, moment))
        shape = (moment.network.columns(self.source), moment.network.columns(self.by[0]))
        return jnp.broadcast_to(self._per_head(matrix, moment), shape)

    def imported(self, moment: Moment) -> Array:
        """Not public: the force of infection from outside."""
        return self._times_susceptibility(moment.now(moment.network.importation), moment)

    def _infectious(self, name: str, moment: Moment) -> Float[Array, "*source by"]:
        """`ψ(f I(t − τ))`, divided by the population if the flow asks for that."""
        infectious = self.infectiousness(name, moment)
        if self.delay is not None:
            infectious = moment.delayed(name, infectious)
        if self.infectious_response is not None:
            infectious = self.infectious_response(infectious)
        return self._per_head(infectious, moment)

    def _per_head(self, values: Array, moment: Moment) -> Array:
        if not self.per_head:
            return values
        network = moment.network
        totals = [moment.people(compartment) for compartment in self.per or network.labels]
        if self.per:
            same_groups = {network.columns(each) for each in self.per} == {network.columns(self.by[0])}
        else:
            same_groups = len(set(network.labels.values())) == 1
        return divide(values, sum(totals) if same_groups else sum(map(jnp.sum, totals)))

    def _transmission(self, name: str, moment: Moment) -> tuple[Array, Array]:
        """β times the forcing, as a matrix and a factor on each of its rows."""
        terms = []
        for matrix, (_, factors) in zip(moment.constants(name), self._terms(), strict=True):
            for factor in factors:
                if isinstance(factor, OverTime):
                    matrix = matrix * _by_row(moment.now(factor))
            terms.append(matrix)
        matrix = sum(terms[1:], terms[0])
        if not isinstance(moment.network.forcing, OverTime):
            return matrix, moment.now(None)
        forcing = moment.now(moment.network.forcing)
        return (matrix * forcing, moment.now(None)) if forcing.ndim == 2 else (matrix, forcing)

    def _times_susceptibility(self, values: Array, moment: Moment) -> Array:
        return values if self.susceptibility is None else values * moment.now(self.susceptibility)

    def checks(self, name: str, network: Structure) -> Iterator[Check]:
        for compartment in self.by:
            if compartment not in network.labels:
                raise InputError(
                    f"{name}: {unknown('compartment', compartment, network.labels, network.title)}"
                )
            network.require_same_groups(name, self.by[0], compartment)
        for compartment in self.per or ():
            if compartment not in network.labels:
                raise InputError(
                    f"per= of {name}: {unknown('compartment', compartment, network.labels, network.title)}"
                )
            if network.columns(compartment) == network.columns(self.by[0]):
                network.require_same_groups(name, self.by[0], compartment)
        rows = network.columns(self.source)
        columns = network.columns(self.by[0])
        matrix = (rows, columns)
        yield from self._transmission_checks(name, network, matrix)
        yield from network.rate_checks(network.forcing, "forcing", (rows,), matrix)
        yield from network.rate_checks(network.importation, "importation", (rows,))
        for role, rate, shape in (
            ("susceptibility", self.susceptibility, (rows,)),
            ("delay", self.delay, matrix),
            *(("infectivity", each, (columns,)) for each in self.infectivity),
        ):
            if rate is not None:
                yield from network.rate_checks(rate, f"the {role} of {name}", shape)
        yield from self._allocation_checks(name, network)
        for role, size in (("susceptible_response", rows), ("infectious_response", columns)):
            response = getattr(self, role)
            if isinstance(response, Saturating):
                yield from network.rate_checks(response.k, f"{role}.k", (size,))
            elif response is not None and not callable(response):
                raise InputError(f"{role} must be a function, such as Saturating(k), got {response!r}")

    def _allocation_checks(self, name: str, network: Structure) -> Iterator[Check]:
        if self.allocation is None:
            return
        title = network.name_of(self.allocation, f"the allocation of {name}")
        wanted = (network.columns(self.source), network.columns(self.target))
        if self.allocation.shape != wanted:
            raise InputError(
                f"{title} has shape {self.allocation.shape}, but the groups of {self.source} and "
                f"{self.target} make it {wanted}; a model names other groups in compartment_groups()"
            )
        yield title, self.allocation, NON_NEGATIVE
        yield title, self.allocation, SUMS_TO_ONE

    def _transmission_checks(self, name: str, network: Structure, matrix: tuple[int, int]) -> Iterator[Check]:
        value = self.transmission
        title = network.name_of(value, f"the transmission of {name}")
        if age_part(value) is not None:
            raise InputError(
                f"{title} cannot be a profile of age; use forcing= or OverTime for time, and the "
                "infectivity or susceptibility of an Infection for age"
            )
        if not isinstance(value, AbstractContacts):
            shapes = [matrix, (1,)] if matrix == (1, 1) else [matrix]
            yield from network.rate_checks(value, title, *shapes)
            return
        for contacts, factors in value.settings():
            yield from self._contacts_checks(contacts, title, network, matrix)
            for factor in factors:
                yield from network.rate_checks(factor, f"a factor of {title}", matrix[:1], matrix)

    def _contacts_checks(
        self, value: Contacts, title: str, network: Structure, matrix: tuple[int, int]
    ) -> Iterator[Check]:
        groups = network.labels[self.source]
        if transmission_shape(value) != matrix:
            raise InputError(
                f"{title}.matrix has shape {value.matrix.shape}, but the model's groups make it {matrix}"
            )
        if value.groups not in (None, groups) and set(value.groups or ()) & set(groups):
            raise InputError(
                f"{title} is for the groups {list(value.groups or ())}, but the model has {list(groups)}; "
                "give groups= in that order, or put the matrix in the model's"
            )
        infecting = network.labels[self.by[0]]
        if value.groups not in (None, infecting) and set(value.groups or ()) == set(infecting):
            raise InputError(
                f"{title} is for the groups {list(value.groups or ())}, but {self.by[0]} "
                f"has {list(infecting)}"
            )
        yield from value.checks(title)


def transmission_shape(value: ResolvedRate | AbstractContacts) -> tuple[int, ...]:
    if isinstance(value, AbstractContacts):
        return value.settings()[0].contacts.matrix.shape or (1, 1)
    return rate_shape(value)


def _by_row(value: Array) -> Array:
    return value[:, None] if value.ndim == 1 else value
