"""Transmission from a contact matrix."""

import abc
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from ..arrays import NON_NEGATIVE, Check, divide, enforce
from ..errors import InputError
from ..parameters import AbstractOperand, as_value, resolve
from ..profiles.rates import Rate, ResolvedRate, as_rate, in_time
from .kinds import GivenValue
from .labels import in_order, labels_of


class Setting(NamedTuple):
    contacts: "Contacts"
    factors: tuple[ResolvedRate, ...]


class AbstractContacts(AbstractOperand):
    """Contacts in one setting or several. They can be added, and multiplied by a number or a course."""

    @abc.abstractmethod
    def settings(self) -> list[Setting]:
        """Not public: the terms of the sum."""

    def __add__(self, other: object) -> "AbstractContacts":
        if isinstance(other, int) and other == 0:  # with which `sum` starts
            return self
        if not isinstance(other, AbstractContacts):
            raise InputError(f"only Contacts can be added to Contacts, got {other!r:.200}")
        return SummedContacts((self, other))

    def __mul__(self, other: object) -> "AbstractContacts":
        if isinstance(other, AbstractContacts):
            raise InputError("Contacts can be added to each other, but not multiplied")
        return ScaledContacts(self, other)


class SummedContacts(AbstractContacts):
    """The contacts of several settings together."""

    terms: tuple[AbstractContacts, ...] = eqx.field(converter=tuple)

    @property
    def groups(self) -> tuple[str, ...] | None:
        return next(filter(None, (each.contacts.groups for each in self.settings())), None)

    def settings(self) -> list[Setting]:
        return [each for term in self.terms for each in term.settings()]


class ScaledContacts(AbstractContacts):
    """Contacts times a number or a profile of time: for all, for each infected group or for each entry."""

    contacts: AbstractContacts
    factor: Rate

    def __init__(self, contacts: AbstractContacts, factor: Rate) -> None:
        self.contacts = contacts
        self.factor = in_time(as_rate(factor, "a factor of Contacts"))

    @property
    def groups(self) -> tuple[str, ...] | None:
        return getattr(self.contacts, "groups", None)

    def settings(self) -> list[Setting]:
        return [Setting(own, (*factors, self.factor)) for own, factors in self.contacts.settings()]


class Contacts(AbstractContacts):
    """The transmission `β_ij = s_i C_ij f_j / N_j`. Labelled pandas input is matched by label.

    Settings add up, each with its own course in time: `Contacts(home, N) + Contacts(school, N) * closure`.

    Args:
        matrix: C, of shape (group, group): the contacts per unit of time that one member of the row's
            group has with the column's group.
        population: N, people, a number or one per group. An empty group infects nobody.
        susceptibility, infectivity: s and f, a number or one per group. Their product is the chance
            that a contact infects.
    """

    matrix: Array
    population: Array
    susceptibility: Array
    infectivity: Array
    groups: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        matrix: GivenValue,
        population: GivenValue,
        susceptibility: GivenValue = 1.0,
        infectivity: GivenValue = 1.0,
    ) -> None:
        self.groups = labels_of(matrix) or labels_of(population)

        def ordered(given: GivenValue, name: str) -> Array:
            return as_value(in_order(given, self.groups, f"Contacts.{name}"), f"Contacts.{name}")

        self.matrix = ordered(matrix, "matrix")
        self.population = ordered(population, "population")
        self.susceptibility = ordered(susceptibility, "susceptibility")
        self.infectivity = ordered(infectivity, "infectivity")

    def __check_init__(self) -> None:
        enforce(resolve(self).checks("Contacts"))

    def settings(self) -> list[Setting]:
        """Not public: the terms of the sum."""
        return [Setting(self, ())]

    def checks(self, title: str) -> Iterator[Check]:
        """Not public: raise if a shape is wrong, and give the conditions on the values."""
        shape = self.matrix.shape
        if shape and (len(shape) != 2 or shape[0] != shape[1]):
            raise InputError(f"{title}.matrix must be square, got shape {shape}")
        yield f"{title}.matrix", self.matrix, NON_NEGATIVE
        for name in ("population", "susceptibility", "infectivity"):
            value = getattr(self, name)
            if value.shape not in ((), shape[:1] or (1,)):
                raise InputError(f"{title}.{name} has shape {value.shape}, but the matrix has shape {shape}")
            yield f"{title}.{name}", value, NON_NEGATIVE

    @property
    def transmission(self) -> Float[Array, "group group"]:
        """β, per person and unit of time."""
        own = resolve(self)
        return own.susceptibility.reshape(-1, 1) * own.matrix * divide(own.infectivity, own.population)
