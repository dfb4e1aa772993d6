"""What was counted, and how it relates to the people in a model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import PyTree

from ..arrays import enforce
from ..data.kinds import FrameLike, TimeUnit
from ..display import arguments
from ..errors import InputError
from ..models.initial import as_amount
from ..models.labels import labels_of
from ..parameters import Entries, resolve
from ..profiles.base import AbstractProfile
from ..profiles.clock import ANY_CLOCK, on_clock
from ..profiles.rates import Rate, as_rate, in_time, rate_checks, time_part, without_time
from .noise.base import AbstractNoise
from .noise.poisson import Poisson

if TYPE_CHECKING:
    from ..data.table import Table

Region = Entries | Mapping[str, Entries]  # the ends along each side, or those for each column


def _names(given: object, argument: str) -> tuple[str, ...]:
    names = ()
    if isinstance(given, str):
        names = (given,)
    elif isinstance(given, Sequence):
        names = tuple(given)
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{argument} must be a name or a list of different names, got {given!r:.200}")
    return names


def _as_setting(value: object, name: str) -> PyTree:
    """A number, one for each group (by position or by label), or a profile."""
    if value is None:
        return None
    if isinstance(value, Mapping) or labels_of(value) is not None:
        return as_amount(value, name)
    rate = value if hasattr(value, "ordered") else as_rate(value, name)
    rate = without_time(in_time(rate))
    current = on_clock(resolve(rate), ANY_CLOCK)
    if not isinstance(rate, AbstractProfile):
        current = getattr(current, "values", current)
    enforce(rate_checks(current, name))
    return rate


class AbstractObservation(eqx.Module):
    """A table of counts, and the settings that `Counts` and `Prevalence` share."""

    table: "Table"
    reporting: PyTree
    background: PyTree
    noise: AbstractNoise
    groups: dict[str, tuple[str, ...]] | None
    region: Region | None
    name: str = eqx.field(static=True)

    def __repr__(self) -> str:
        # Of the table, only the first line, which says what it holds.
        lines = (f"  {name:<12} {text.splitlines()[0]}" for name, text in arguments(self).items())
        return "\n".join([type(self).__name__, *lines])

    def _set(
        self, reporting: object, background: object, noise: object, groups: object, region: Region | None
    ) -> None:
        if not isinstance(noise, AbstractNoise | None):
            raise InputError(f"noise must be Poisson() or NegativeBinomial(k), got {noise!r:.200}")
        if not isinstance(groups, Mapping | None):
            raise InputError(
                "groups must map each column of the table to the model's groups that it sums, such as "
                f'{{"under 60": ["child", "adult"]}}; got {groups!r:.200}'
            )
        self.reporting = _as_setting(1.0 if reporting is None else reporting, "reporting")
        self.background = _as_setting(background, "background")
        self.noise = Poisson() if noise is None else noise
        self.groups = None
        if groups:
            self.groups = {str(column): _names(own, f"groups[{column!r}]") for column, own in groups.items()}
        self.region = (
            {str(key): each for key, each in region.items()} if isinstance(region, Mapping) else region
        )


class Counts(AbstractObservation):
    """Counts of the events of a flow, or of the sum of several flows, in intervals of time.

    A count's mean is `reporting` times the events that reach its interval after `delay`, plus `background`.
    Columns are matched to the model's groups by label, and a single series without a label is the sum of
    all groups. A missing count is left out, and a range such as `<5` counts as that range. Any number
    below may be `Free`; a list is in the order of the model's groups, and a mapping goes by label.

    Args:
        flow: a flow's name, or several.
        table: from `read_counts`, or a DataFrame or Series whose index holds each interval's start.
        reporting: the share of events that is counted: a number, one per group or per series, or a
            profile of time, which is averaged over each interval.
        noise: `Poisson()`, the default, or `NegativeBinomial(k)`.
        delay: from event to report, in units of time: a number, one per group, or the hazard of the
            waiting time, such as `Gamma(mean, shape)`. Events before the start are reported too if it is
            an equilibrium or a run; an `Initial` has none.
        background: counts per unit of time from other causes: a number, one per series, or a profile of time.
        groups: maps a column to the model's groups that it sums, where its label is not a group's.
        region: in a spatial model, the part of the domain that is counted: `(low, high)` or
            `((left, right), (bottom, top))`, or a mapping from each column to its region.
        interval: the length of a DataFrame's rows, if its index is uneven: "week", a number, or "next".
        name: for plots and parameter names; by default the flow's.
    """

    flow: tuple[str, ...] = eqx.field(static=True)
    delay: PyTree

    def __init__(
        self,
        flow: str | Sequence[str],
        table: "Table | FrameLike",
        reporting: Rate = 1.0,
        noise: AbstractNoise | None = None,
        *,
        delay: Rate = None,
        background: Rate = None,
        groups: Mapping[str, str | Sequence[str]] | None = None,
        region: Region | None = None,
        interval: TimeUnit | None = None,
        name: str | None = None,
    ) -> None:
        from ..data.table import as_table

        self.flow = _names(flow, "the flow of Counts")
        self.table = as_table(table, interval=interval)
        if time_part(delay) is not None:
            raise InputError("delay cannot be OverTime; give a number, or a waiting time such as Gamma(4, 2)")
        self.delay = _as_setting(delay, "delay")
        self.name = "+".join(self.flow) if name is None else str(name)
        self._set(reporting, background, noise, groups, region)


class Prevalence(AbstractObservation):
    """Counts of the people in a compartment, or in several, at the times that index a table.

    A running total is a prevalence too: of the compartments that hold everybody who has been counted,
    such as `("I", "R", "D")`, which includes the first case. The arguments are those of `Counts`, with
    `background` in people.
    """

    compartment: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        compartment: str | Sequence[str],
        table: "Table | FrameLike",
        reporting: Rate = 1.0,
        noise: AbstractNoise | None = None,
        *,
        background: Rate = None,
        groups: Mapping[str, str | Sequence[str]] | None = None,
        region: Region | None = None,
        name: str | None = None,
    ) -> None:
        from ..data.table import as_table

        self.compartment = _names(compartment, "the compartment of Prevalence")
        self.table = as_table(table, instants=True)
        self.name = "+".join(self.compartment) if name is None else str(name)
        self._set(reporting, background, noise, groups, region)
