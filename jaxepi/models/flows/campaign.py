"""Flows that are told how many people to take, and take no more than there are."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...arrays import FINITE, NON_NEGATIVE, PROBABILITY, Check, Numbers, divide, numbers_for
from ...data.kinds import DateLike
from ...errors import InputError
from ...parameters import as_value
from ...profiles.clock import Dates, holds_dates
from ...profiles.rates import Rate, ResolvedRate, as_rate, in_time
from ..kinds import GivenValue
from .base import AbstractFlow, Argument, Flux, Moment, Structure
from .given_rate import require_groups_in_table

# Of everybody: in a steady state, a source with fewer people gives in proportion to them.
_FEW = {"float64": 1e-9, "float32": 1e-4}


def _require_two_ends(source: str | None, target: str | None, title: str) -> None:
    if source == target:
        raise InputError(f"the source and the target of {title} must differ, got {source!r} for both")


class Transfer(AbstractFlow):
    """`doses` people per unit of time move from `source`, whatever their age, to age 0 of `target`.

    `doses` is a number (for each group), one per group, a profile of time, or a `Table` of counts. Once
    `source` is empty only its newcomers move, and `run.shortfall` says how many doses were left over.
    Several transfers out of one compartment share its people in proportion to their doses.
    """

    source: str = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    doses: ResolvedRate

    def __init__(self, source: str, target: str | None, doses: Rate) -> None:
        if source is None:
            raise InputError("a Transfer needs a source; people who come from outside are a Birth")
        _require_two_ends(source, target, "Transfer")
        self.source = source
        self.target = target
        self.doses = in_time(as_rate(doses, "the doses of Transfer"))

    def arguments(self) -> list[Argument]:
        return [Argument(self.doses, (self.source,))]

    def wanted(self, moment: Moment) -> Float[Array, " group"]:
        """Not public: the present doses."""
        return moment.now(self.doses) * jnp.ones(moment.network.columns(self.source))

    def flux(self, name: str, moment: Moment, source: str | None) -> Flux:
        # This is for steady states. The solver knows what a step can take: see `solver/rationing.py`.
        there = moment.people(self.source)
        few = _FEW[there.dtype.name] * jax.lax.stop_gradient(sum(map(jnp.sum, moment.everybody().values())))
        per_person = divide(self.wanted(moment), jnp.where(there > few, there, few))
        return Flux(per_person * there, per_person)

    def checks(self, name: str, network: Structure) -> Iterator[Check]:
        title = network.name_of(self.doses, f"the doses of {name}")
        require_groups_in_table(self.doses, title, network.labels[self.source])
        yield from network.rate_checks(self.doses, title, (network.columns(self.source),))


class Pulse(AbstractFlow):
    """At an instant, people move from `source`, whatever their age, to age 0 of `target`.

    A run's output at that very time shows the state before it, and the events count in the interval that
    follows. Pulses at one time act in the order of the flows. Either end may be `None`, for the outside.

    Args:
        at: a time or a date, or several. One outside a run, or at its end, does nothing.
        share: of the people in `source`, from 0 to 1: a number, one per group, or of shape (time, group)
            or (time, 1).
        people: in place of `share`, how many in each group, shaped likewise. If there are fewer, all
            move, and `run.shortfall` says how many were lacking.
    """

    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    at: Any
    share: Array | None
    people: Array | None

    def __init__(
        self,
        source: str | None,
        target: str | None,
        at: GivenValue | DateLike | Sequence[DateLike],
        *,
        share: GivenValue | None = None,
        people: GivenValue | None = None,
    ) -> None:
        _require_two_ends(source, target, "Pulse")
        if (share is None) == (people is None):
            raise InputError("a Pulse takes either share= or people=")
        if source is None and people is None:
            raise InputError("a Pulse without a source has nothing to take a share of; give people=")
        self.source = source
        self.target = target
        self.at = at if isinstance(at, Dates) else Dates(at) if holds_dates(at) else as_value(at, "Pulse.at")
        self.share = None if share is None else as_value(share, "the share of Pulse")
        self.people = None if people is None else as_value(people, "the people of Pulse")

    @property
    def times(self) -> Float[Numbers, " pulse"]:
        """Not public: `at`, as a list."""
        return numbers_for(self.at).ravel(self.at)

    @property
    def amount(self) -> Array:
        """Not public: the share or the people."""
        return cast(Array, self.people if self.share is None else self.share)

    def arguments(self) -> list[Argument]:
        return [Argument(self.amount, self.ends[:1])] if self.amount.ndim < 2 else []

    def flux(self, name: str, moment: Moment, source: str | None) -> Flux:
        return Flux(jnp.zeros(moment.network.columns(self.ends[0])))

    def route(self) -> str:
        return f"{super().route()} at an instant"

    def checks(self, name: str, network: Structure) -> Iterator[Check]:
        when = network.name_of(self.at, f"the at of {name}")
        if self.at.ndim > 1 or not self.at.size:
            raise InputError(f"{when} is one time or a list of them, got shape {self.at.shape}")
        yield when, self.at, FINITE
        value = self.amount
        title = network.name_of(value, f"the {'people' if self.share is None else 'share'} of {name}")
        groups = network.columns(self.ends[0])
        if value.shape not in ((), (groups,), (self.at.size, groups), (self.at.size, 1)):
            raise InputError(
                f"{title} has shape {value.shape}, but must be a number, or have shape ({groups},) to differ "
                f"by group, or ({self.at.size}, {groups}) to differ by time too"
            )
        yield title, value, NON_NEGATIVE if self.share is None else PROBABILITY
