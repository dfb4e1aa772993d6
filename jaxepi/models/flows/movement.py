"""Flows between the groups of a compartment, in which people keep their time in it."""

import abc
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...arrays import POSITIVE, Check
from ...errors import InputError
from ...parameters import as_value
from ...profiles.rates import OverTime, Rate, ResolvedRate, age_part, as_rate
from ..kinds import GivenValue
from .base import AbstractFlow, Argument, Flux, Moment, Structure

Now = Callable[[ResolvedRate], Array]  # a rate's present value


def _names(compartments: str | Sequence[str], title: str) -> tuple[str, ...]:
    names = (compartments,) if isinstance(compartments, str) else compartments
    if not isinstance(names, Sequence) or not names or len(set(map(str, names))) < len(names):
        raise InputError(f"the compartments of {title} are one name or several, each once, got {names!r}")
    return tuple(names)


class AbstractMovement(AbstractFlow):
    """Nobody leaves a compartment or enters one. Its events are the people who leave each group."""

    compartments: eqx.AbstractVar[tuple[str, ...]]

    @abc.abstractmethod
    def between(self, now: Now, groups: int) -> Float[Array, "origin destination"]:
        """Not public: the rates per person, with 0 on the diagonal."""

    @property
    def ends(self) -> tuple[str, ...]:
        return self.compartments

    @property
    def course(self) -> OverTime | None:
        """Not public: the rates, if they vary in time."""
        return None

    def flux(self, name: str, moment: Moment, source: str | None) -> Flux:
        people = sum(moment.people(compartment) for compartment in self.compartments)
        groups = moment.network.columns(self.compartments[0])
        return Flux(people * jnp.sum(self.between(moment.now, groups), 1))

    def route(self) -> str:
        return f"{', '.join(self.compartments)} between groups"

    def checks(self, name: str, network: Structure) -> Iterator[Check]:
        first, *others = self.compartments
        for other in others:
            network.require_same_groups(name, first, other)
        yield from ()


class Move(AbstractMovement):
    """People in `compartments` change their group, and keep their time in the compartment.

    `rates[i, j]` is per person and unit of time, from group i to group j: a matrix, one number for every
    pair, or `OverTime` of either. The diagonal moves nobody. The flow counts those who leave each group.
    """

    compartments: tuple[str, ...] = eqx.field(static=True)
    rates: ResolvedRate

    def __init__(self, compartments: str | Sequence[str], rates: Rate) -> None:
        self.compartments = _names(compartments, "Move")
        self.rates = as_rate(rates, "the rates of Move")

    @property
    def course(self) -> OverTime | None:
        return self.rates if isinstance(self.rates, OverTime) else None

    def between(self, now: Now, groups: int) -> Array:
        return now(self.rates) * jnp.asarray(1 - np.eye(groups))

    def arguments(self) -> list[Argument]:
        return [Argument(self.rates, self.compartments[:1] * 2)]

    def checks(self, name: str, network: Structure) -> Iterator[Check]:
        yield from super().checks(name, network)
        title = network.name_of(self.rates, f"the rates of {name}")
        if age_part(self.rates) is not None:
            raise InputError(f"{title} cannot be a profile of age; if it is one of time, wrap it in OverTime")
        groups = network.columns(self.compartments[0])
        if groups == 1:
            raise InputError(f"{name} moves people between groups, but {network.title} has one; give groups=")
        yield from network.rate_checks(self.rates, title, (groups, groups))


class Ageing(AbstractMovement):
    """People in `compartments` pass to the next group at 1 / width, and keep their time in the compartment.

    `widths` are in units of time: one for each group but the last, or one number for all. The time in a
    group is exponential, with its width as the mean. The flow counts those who leave each group.
    """

    compartments: tuple[str, ...] = eqx.field(static=True)
    widths: Array

    def __init__(self, compartments: str | Sequence[str], widths: GivenValue) -> None:
        self.compartments = _names(compartments, "Ageing")
        self.widths = as_value(widths, "the widths of Ageing")

    def between(self, now: Now, groups: int) -> Array:
        return jnp.diag(jnp.broadcast_to(1 / self.widths, (groups - 1,)), 1)

    def route(self) -> str:
        return f"{', '.join(self.compartments)} to the next group"

    def checks(self, name: str, network: Structure) -> Iterator[Check]:
        yield from super().checks(name, network)
        title = network.name_of(self.widths, f"the widths of {name}")
        groups = network.columns(self.compartments[0])
        if groups == 1 or self.widths.shape not in ((), (groups - 1,)):
            given = self.widths.shape[0] if self.widths.ndim == 1 else f"shape {self.widths.shape}"
            raise InputError(
                f"{title} must be one fewer than the groups, since nobody ages out of the last: got {given} "
                f"for {groups} group{'s' * (groups > 1)}"
            )
        yield title, self.widths, POSITIVE


def generator(rates: Float[Array, "... origin destination"]) -> Float[Array, "... origin destination"]:
    """The rates, with all who leave a group on the diagonal, so that the rows sum to 0."""
    return rates - np.eye(rates.shape[-1]) * jnp.sum(rates, -1, keepdims=True)
