"""What was observed, and how it relates to the people in a model."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
from jaxtyping import ArrayLike, PyTree

from ..arrays import enforce
from ..data.kinds import FrameLike, TimeUnit
from ..display import arguments
from ..errors import InputError
from ..models.amounts import as_amount
from ..models.kinds import GivenPerGroup
from ..models.labels import labels_of
from ..parameters import Entries, as_arguments, resolve
from ..profiles.base import AbstractProfile
from ..profiles.clock import ANY_CLOCK, on_clock
from ..profiles.rates import Rate, as_rate, in_time, rate_checks, time_part, without_time
from .noise.base import AbstractNoise
from .noise.binomial import Binomial
from .noise.poisson import Poisson
from .values import check_shares, check_values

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
    """A table, and the settings that all observations share."""

    table: "Table"
    reporting: PyTree
    background: PyTree
    noise: AbstractNoise
    groups: dict[str, tuple[str, ...]] | None
    region: Region | None
    name: str = eqx.field(static=True)

    def __repr__(self) -> str:
        # Of a table, only the first line, which says what it holds.
        lines = (f"  {name:<12} {text.splitlines()[0]}" for name, text in arguments(self).items())
        return "\n".join([type(self).__name__, *lines])

    @property
    def in_intervals(self) -> bool:
        """Not public: whether a value belongs to an interval of time, and not to an instant."""
        return False

    def _set_data(self, table: "Table | FrameLike", noise: object, interval: TimeUnit | None = None) -> None:
        from ..data.table import as_table

        if not isinstance(noise, AbstractNoise | None):
            raise InputError(
                "noise must be Poisson(), NegativeBinomial(k), Binomial(tested), Gaussian(sd) or an "
                f"AbstractNoise of your own, got {noise!r:.200}"
            )
        self.noise = Poisson() if noise is None else noise
        measurements = not self.noise.of_counts or self.noise.trials is not None
        self.table = as_table(
            table, interval=interval, instants=not self.in_intervals, measurements=measurements
        )
        check_values(self.table, self.noise, self.name)

    def _set(self, reporting: object, background: object, groups: object, region: Region | None) -> None:
        if not isinstance(groups, Mapping | None):
            raise InputError(
                "groups must map each column of the table to the model's groups that it sums, such as "
                f'{{"under 60": ["child", "adult"]}}; got {groups!r:.200}'
            )
        self.reporting = _as_setting(1.0 if reporting is None else reporting, "reporting")
        self.background = _as_setting(background, "background")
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
        noise: `Poisson()`, the default, or `NegativeBinomial(k)`; for measurements, `Gaussian(sd)`.
        delay: from event to report, in units of time: a number, one per group, or the hazard of the
            waiting time, such as `Gamma(mean, shape)`. Events before the start are reported too if it is
            an equilibrium or a run; an `Initial` has none.
        background: counts per unit of time from other causes: a number, one per series, or a profile of time.
        groups: maps a column to the model's groups that it sums, where its label is not a group's.
        region: in a spatial model, the part of the domain that is counted: `(low, high)` or
            `((left, right), (bottom, top))`, or a mapping from each column to its region.
        interval: the length of a DataFrame's rows, if its index is uneven: "week", a number, or "next".
        name: for plots and parameter names; by default the flow's.
        cumulative: the table holds running totals at the times of its index: of all that was reported from
            the start of the `Surveillance` on, each event with the `reporting` of its own time. Their
            errors are taken to be independent.
        initial: the running total at that start, by default 0: a number, or one per series.
    """

    flow: tuple[str, ...] = eqx.field(static=True)
    delay: PyTree
    cumulative: bool = eqx.field(static=True)
    initial: PyTree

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
        cumulative: bool = False,
        initial: GivenPerGroup | None = None,
    ) -> None:
        self.flow = _names(flow, "the flow of Counts")
        self.name = "+".join(self.flow) if name is None else str(name)
        if cumulative not in (True, False):
            raise InputError(f"cumulative must be True or False, got {cumulative!r:.100}")
        self.cumulative = bool(cumulative)
        if cumulative and interval is not None:
            raise InputError("running totals hold at instants, so with cumulative=True leave interval= out")
        if initial is not None and not cumulative:
            raise InputError("initial= is the first of some running totals, so it needs cumulative=True")
        self._set_data(table, noise, interval)
        if cumulative and (self.table.start != self.table.end).any():
            raise InputError(
                f"the table of {self.name} holds counts in intervals, and no running totals; leave "
                "cumulative=True out here, or read the totals as they are, with instants=True"
            )
        if time_part(delay) is not None:
            raise InputError("delay cannot be OverTime; give a number, or a waiting time such as Gamma(4, 2)")
        self.delay = _as_setting(delay, "delay")
        self.initial = None if initial is None else as_amount(initial, "initial")
        self._set(reporting, background, groups, region)

    @property
    def in_intervals(self) -> bool:
        return not self.cumulative


class Prevalence(AbstractObservation):
    """The people in a compartment, or in several, at the times that index a table; or their share.

    A running total is a prevalence too: of the compartments that hold everybody who has been counted,
    such as `("I", "R", "D")`, which includes the first case. The arguments are those of `Counts`, with
    `background` in people.

    Args:
        per: the compartments by whose people, in the same groups and region, to divide. The mean is then
            `reporting` times that share, plus `background`. So an imperfect test has
            `reporting=sensitivity + specificity - 1` and `background=1 - specificity`, and a percentage has
            `reporting=100`.
    """

    compartment: tuple[str, ...] = eqx.field(static=True)
    per: tuple[str, ...] | None = eqx.field(static=True)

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
        per: str | Sequence[str] | None = None,
    ) -> None:
        self.compartment = _names(compartment, "the compartment of Prevalence")
        self.per = None if per is None else _names(per, "per")
        self.name = "+".join(self.compartment) if name is None else str(name)
        if per is not None and noise is None:
            raise InputError(
                f"with per=, {self.name} is a share and no count, so say what was observed: positives with "
                "noise=Binomial(tested), or shares with noise=Gaussian(sd)"
            )
        if per is None and isinstance(noise, Binomial):
            raise InputError(
                f"Binomial needs a share, but {self.name} is a number of people; name the compartments from "
                'which the sample was drawn, as in per=("S", "I", "R")'
            )
        self._set_data(table, noise)
        self._set(reporting, background, groups, region)
        whole_share = set(self.compartment) <= set(self.per or ()) and background is None
        if whole_share and isinstance(reporting, int | float) and self.noise.trials is None:
            check_shares(self.table, reporting, self.name)


class Observed(AbstractObservation):
    """Any function of time and of the people in each compartment, at the times that index a table.

    Args:
        fn: `fn(time, state, *parameters)`, in `jax.numpy`. `state` maps each compartment to its people, of
            shape (group,); in a spatial model, to those in the whole domain. It gives a number for a table
            of one series. For several it gives one for each group, if the columns are labelled as groups,
            or else one for each column in the table's order.
        table, noise, name: as for `Prevalence`. The name is by default that of `fn`.
        parameters: numbers or `Free`s, among them any that the model has too.
    """

    fn: Callable[..., ArrayLike]
    parameters: tuple[PyTree, ...]
    leading_arguments: ClassVar = 2

    def __init__(
        self,
        fn: Callable[..., ArrayLike],
        table: "Table | FrameLike",
        noise: AbstractNoise | None = None,
        *,
        parameters: Sequence[object] = (),
        name: str | None = None,
    ) -> None:
        if not callable(fn):
            raise InputError(f"Observed takes a function of time and state first, got {fn!r:.200}")
        if not isinstance(parameters, list | tuple):
            raise InputError(
                f"the parameters of Observed are a list, such as [Free(1.0)]; got {parameters!r:.200}"
            )
        self.fn = fn
        self.parameters = as_arguments(tuple(parameters), "a parameter of Observed")
        own = getattr(fn, "__name__", "<")
        self.name = str(name) if name is not None else "observed" if "<" in own else own
        self._set_data(table, noise)
        self._set(None, None, None, None)
