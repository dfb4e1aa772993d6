"""The flows whose rate is given, and does not depend on the state: transitions, deaths and births."""

from collections.abc import Iterator, Sequence

import equinox as eqx
import jax.numpy as jnp

from ...arrays import Check, is_zero
from ...errors import InputError
from ...profiles.rates import Rate, ResolvedRate, age_part, as_rate, in_time, rate_shape
from ...profiles.tabulated import tables_in
from .base import AbstractFlow, Argument, Flux, Moment, Structure, Weight


class AbstractGivenRate(AbstractFlow):
    """A flow with a `rate`, which has a value for each group in which the flow is counted."""

    rate: eqx.AbstractVar[ResolvedRate]

    def __check_init__(self) -> None:
        object.__setattr__(self, "rate", as_rate(self.rate, f"the rate of {type(self).__name__}"))

    @property
    def idle(self) -> bool:
        return is_zero(self.rate)

    def arguments(self) -> list[Argument]:
        return [Argument(self.rate, self.ends[:1])]

    def checks(self, name: str, network: Structure) -> Iterator[Check]:
        yield from network.rate_checks(self.rate, f"the rate of {name}", (network.columns(self.ends[0]),))


class AbstractPerPerson(AbstractGivenRate):
    """Each person leaves at `rate`."""

    @property
    def hazard(self) -> ResolvedRate:
        return self.rate

    def weights(self) -> list[Weight]:
        return [Weight(source, "rate", self.rate) for source in self.sources]

    def flux(self, name: str, moment: Moment, source: str | None) -> Flux:
        rate = moment.now(self.rate)
        people = moment.people(str(source), (name, "rate"))
        return Flux(rate * people, jnp.broadcast_to(rate, people.shape))


class Transition(AbstractPerPerson):
    """Each person in `source` moves to age 0 of `target` at `rate`, per unit of time.

    `rate` is a number, one per group, a profile of the time spent in `source`, `OverTime`, or a product of
    those two.
    """

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    rate: ResolvedRate

    def __init__(self, source: str, target: str, rate: Rate) -> None:
        self.source = source
        self.target = target
        self.rate = as_rate(rate, "the rate of Transition")


class Death(AbstractPerPerson):
    """Each person in `source` (one compartment or several) leaves the model at `rate`, per unit of time.

    `rate` is a number, one per group or `OverTime`. With one source it may be a profile of the time
    spent there.
    """

    source: tuple[str, ...] = eqx.field(static=True)
    rate: ResolvedRate

    def __init__(self, source: str | Sequence[str], rate: Rate) -> None:
        self.source = (source,) if isinstance(source, str) else tuple(source)
        self.rate = as_rate(rate, "the rate of Death")

    def checks(self, name: str, network: Structure) -> Iterator[Check]:
        yield from super().checks(name, network)
        if len(self.source) > 1 and age_part(self.rate) is not None:
            raise ageless_mortality(network.name_of(self.rate, f"the rate of {name}"))


class Birth(AbstractGivenRate):
    """`rate` people per unit of time enter `target`.

    It is a number, one per group, a profile of time or a `Table`.
    """

    target: str = eqx.field(static=True)
    rate: ResolvedRate

    def __init__(self, target: str, rate: Rate) -> None:
        self.target = target
        self.rate = in_time(as_rate(rate, "the rate of Birth"))

    @property
    def inflow(self) -> ResolvedRate:
        return self.rate

    def flux(self, name: str, moment: Moment, source: str | None) -> Flux:
        return Flux(moment.now(self.rate) * jnp.ones(moment.network.columns(self.target)))

    def checks(self, name: str, network: Structure) -> Iterator[Check]:
        title = network.name_of(self.rate, f"the rate of {name}")
        require_groups_in_table(self.rate, title, network.labels[self.target])
        yield from super().checks(name, network)


def require_groups_in_table(people: ResolvedRate, name: str, groups: tuple[str, ...]) -> None:
    """A table of people without groups holds totals, which each group must not get in full."""
    if len(groups) > 1 and not rate_shape(people) and tables_in(people):
        raise InputError(
            f"{name} is a table without groups, but the model has {len(groups)}; read it by group, or share "
            "it out with OverTime(table) * shares"
        )


def ageless_mortality(name: str) -> InputError:
    return InputError(
        f"{name} cannot be a profile of age, since age restarts in each compartment; give a number, one "
        "per group, or OverTime(profile)"
    )
