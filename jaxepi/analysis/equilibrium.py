"""Equilibria: the one that infection settles at, the disease-free one, and both as starts."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..arrays import Numbers, as_ages, divide, is_traced
from ..calls import warn
from ..compiling import lazy_jit
from ..data.kinds import DateLike, TimeUnit
from ..errors import InputError, unknown
from ..models.base import AbstractModel
from ..models.flows.base import PEOPLE
from ..models.initial import GivenPopulation, Initial, Size
from ..models.network import Network
from ..models.start import AbstractStart, Basis, Stock
from ..models.timing import reads_time
from ..modules import Frozen
from ..parameters import AbstractParameter, as_value
from ..profiles.clock import Clock, Dates, holds_dates
from ..text import table_html, table_lines
from .inputs import (
    AnalysisInputs,
    Population,
    When,
    checked_inputs,
    inputs_on_clock,
    is_sound,
    nan_if_unsound,
    refuse,
)
from .kinetics import Exits, Kinetics, State, hazard_of
from .mixing import after, in_any_group
from .next_generation import NextGeneration
from .perron import perron_root
from .sojourn import is_endless
from .stability import leading_mode
from .steady_equations import Problems, SteadyEquations, entrants, healthy_flows, with_infection
from .steady_state import SteadyState

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_OLDEST = 25  # mean ages; whoever is older goes into the last bin of a grid
_ENDLESS_MEAN_AGE = 400  # taken where nobody leaves, so that a grid has an end
_DISCOUNT = 0.01  # over a mean sojourn: the step of the difference quotient that gives the mean age
_IMBALANCE = 1e-3  # as a share of the gross flow, up to which a state counts as steady
_ROUNDING = 1e-12  # the same, as a share of the greatest flow that there could be
_NEXT_TO_NOBODY = 1e-6  # as a share of the population
_CRITICAL = 1e-6  # the distance of R0 from 1, within which infection fades too slowly to vanish


class Equilibrium(AbstractStart):
    """A steady state, from `equilibrium` or `disease_free_state`. It can be the start of a run.

    `equilibrium["I"]` is the people in a compartment, of shape (group,). In a spatial model it is uniform,
    and that is the people in the whole domain.
    """

    _steady: SteadyState

    @property
    def ok(self) -> Bool[Array, ""]:
        """False where none was found inside a transformation. The numbers are then NaN."""
        return self._steady.ok

    @property
    def compartments(self) -> dict[str, tuple[str, ...]]:
        """Each compartment's name, and the labels of its groups."""
        return dict(self._steady.labels)

    def _known(self, compartment: str) -> str:
        if compartment in self._steady.fluxes:
            raise InputError(f'"{compartment}" is a flow; its rate is equilibrium.incidence("{compartment}")')
        if compartment not in self.compartments:
            raise unknown("compartment", compartment, self.compartments, self._title)
        return compartment

    @property
    def _title(self) -> str:
        return type(self._steady.model).__name__

    def __getitem__(self, compartment: str) -> Float[Array, " group"]:
        return self._steady.people(self._known(compartment))

    def incidence(self, flow: str) -> Float[Array, " group"]:
        """The events of a flow, in people per unit of time, of shape (group,)."""
        if flow not in self._steady.fluxes:
            raise unknown("flow", flow, self._steady.fluxes, self._title)
        return self._steady.in_domain(self._steady.fluxes[flow])

    def density(self, compartment: str, ages: Float[ArrayLike, " age"]) -> Float[Array, "group age"]:
        """People per unit of age, by the time that they have spent in the compartment."""
        self._steady.require_single("density")
        at = as_ages(ages)
        return _density(self._steady, self._known(compartment), at)

    def plot_density(self, compartment: str, max_age: float | None = None) -> "Figure":
        """`density` for each group; by default up to the age that few people pass."""
        from ..solver.pictures import plot_steady_density

        self._concrete("plot_density")
        return plot_steady_density(self, compartment, max_age)

    @property
    def kind(self) -> str:
        """One of "endemic", "disease-free" and "mixed", where only some groups are infected."""
        self._concrete("kind")
        return self._steady.kind()

    @property
    def stable(self) -> bool:
        """Whether no small disturbance grows. It is worked out when asked for, outside transformations."""
        self._concrete("stable")
        return leading_mode(self._steady) is None

    def _concrete(self, name: str) -> None:
        self._steady.require_single(name)
        if is_traced(self):
            raise InputError(
                f"equilibrium.{name} needs values that are not traced; ask outside jit, grad and vmap"
            )
        if not self.ok:
            raise InputError(f"no equilibrium was found, so it has no {name}; call it outside jit to see why")

    def to_pandas(self) -> "pd.DataFrame":
        """People, with a row for each group and a column for each compartment (NaN if it lacks the group)."""
        import pandas as pd

        self._concrete("to_pandas")
        columns = {c: pd.Series(np.asarray(self[c]), list(groups)) for c, groups in self._steady.labels}
        return pd.concat(columns, axis=1, sort=False).rename_axis("group")

    def _summary(self) -> tuple[str, list[str], list[list[str | float]]]:
        title = f"{self.kind.capitalize()} equilibrium of {self._title}"
        mode = leading_mode(self._steady, only_if_quick=True)
        if mode is None:
            title += ", stable"
        elif np.isfinite(mode):
            title += ", unstable"
            if mode.imag:
                title += f" (oscillates with period {2 * np.pi / abs(mode.imag):.3g})"
        people = {c: dict(zip(groups, np.asarray(self[c]), strict=True)) for c, groups in self._steady.labels}
        groups = dict.fromkeys(group for each in people.values() for group in each)
        rows = [[group, *(each.get(group, "") for each in people.values())] for group in groups]
        return title, ["group", *people], rows

    def _has_table(self) -> bool:
        return not is_traced(self) and not np.ndim(self.ok) and bool(self.ok)

    def __repr__(self) -> str:
        if not self._has_table():
            return f"Equilibrium of {self._title} (traced, batched or not found)"
        title, header, rows = self._summary()
        return "\n".join([title, *table_lines(header, rows, digits=5)])

    def _repr_html_(self) -> str | None:
        return table_html(*self._summary(), digits=5) if self._has_table() else None

    def point_mass_ages(self, network: Network) -> dict[str, Array]:
        return self._steady.point_mass_ages(network)

    def stocks(self, network: Network, space: Basis) -> tuple[dict[str, Stock], Array | bool]:
        return self._steady.stocks(network, space)

    def events_before(self, network: Network, space: Basis, flow: str, lags: Array) -> Array | None:
        return self._steady.events_before(network, space, flow, lags)


def steady_state_of(equilibrium: Equilibrium) -> SteadyState:
    return equilibrium._steady


@lazy_jit
def _density(steady: SteadyState, compartment: str, ages: Numbers) -> Array:
    return steady.in_domain(steady.density(steady.network(), compartment, jnp.asarray(ages)[:, None]).T)


class AtEquilibrium(AbstractStart):
    """The start at the equilibrium of whichever model is solved. In a fit it moves with the parameters.

    Args:
        population: the people in each group, as for `Initial`, for a model without births.
        at: the time or date at which rates that vary in time are frozen.
    """

    population: Size | dict[str, Size] | None
    at: Any  # `Dates` or a parameter, until it is resolved and on a clock

    def __init__(self, population: GivenPopulation | None = None, at: When | AbstractParameter = 0) -> None:
        self.population = None if population is None else Initial(population).population
        self.at = Dates(at) if holds_dates(at) else as_value(at, "AtEquilibrium.at")

    def point_mass_ages(self, network: Network) -> dict[str, Array]:
        return {}

    def stocks(self, network: Network, space: Basis) -> tuple[dict[str, Stock], Array | bool]:
        return self._of(network).stocks(network, space)

    def events_before(self, network: Network, space: Basis, flow: str, lags: Array) -> Array | None:
        return self._of(network).events_before(network, space, flow, lags)

    def _of(self, network: Network) -> Equilibrium:
        return _solved(inputs_on_clock(Clock(), network.model, self, self.at))


def equilibrium(
    model: AbstractModel,
    population: Population | None = None,
    at: When | None = None,
    *,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
) -> Equilibrium:
    """The steady state in which infection is everywhere that it can last: endemic, mixed or disease-free.

    For the five systems it is the attractor. A model of your own may leave it (see `.stable`), or have
    others. It works under `jax.jit`, `grad` and `vmap`.

    Args:
        population: for a model whose size is not fixed by births and deaths, as for `r0`.
        at: the time or date at which to freeze rates that vary in time. Without it they are refused.
            Pulses are left out.
        origin, time_unit: as for `r0`.
    """
    inputs = checked_inputs(model, population, at, origin, time_unit, importing=True)
    if at is None and any(flow.sources for flow in inputs.network.pulses().values()):
        raise InputError(
            f"{type(model).__name__} has pulses, and so no equilibrium; give at= for the one without them"
        )
    if at is None and reads_time(inputs.network):
        raise InputError(
            f"{type(model).__name__} has rates that vary in time, and so no equilibrium; "
            "give at= to freeze them at one time"
        )
    return _solved(inputs)


def disease_free_state(
    model: AbstractModel,
    population: Population | None = None,
    at: When | None = 0,
    *,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
) -> Equilibrium:
    """The state without infection or importation that R0 refers to. The arguments are those of `r0`."""
    return free_of_infection(checked_inputs(model, population, at, origin, time_unit))


def free_of_infection(inputs: AnalysisInputs) -> Equilibrium:
    state, problems = _disease_free(inputs)
    refuse(problems, inputs.model)
    return state


def _solved(inputs: AnalysisInputs) -> Equilibrium:
    state, problems, resized = _equilibrium(inputs)
    refuse(problems, inputs.model)
    if inputs.start is not None and not is_traced(resized) and resized:
        cause = "births and deaths fix the size"
        if inputs.network.movements():
            cause = "movement, with any births and deaths, fixes the size of each group"
        warn(f"{cause} of this equilibrium, and not the population that was given")
    return state


@lazy_jit
def _disease_free(inputs: AnalysisInputs) -> tuple[Equilibrium, Problems]:
    kinetics, (state, problems) = inputs.disease_free()
    return _described(kinetics, state, healthy_flows(kinetics), problems), problems


@lazy_jit
def _equilibrium(inputs: AnalysisInputs) -> tuple[Equilibrium, Problems, Array]:
    """With its problems, and whether births and deaths have changed the population that was given."""
    kinetics, (free, problems) = inputs.disease_free()
    network = kinetics.network
    roles = inputs.roles
    equations = SteadyEquations(kinetics, list(network.labels), list(network.flows))
    found, arbitrary = with_infection(equations, free)
    state = equations.unpack(found.state)
    before = equations.pack(free)

    # Where the search itself used people up, an infection that cannot spread would have left them alone.
    change, gross = SteadyEquations(kinetics, list(network.labels), healthy_flows(kinetics)).field(before)
    lasting = jnp.all(jnp.abs(change) <= _IMBALANCE * gross + _ROUNDING * jnp.max(before) * equations.pace)
    cases = sum(jnp.sum(state[c, PEOPLE]) for c in dict.fromkeys(roles.entries + roles.infectious))
    threshold = perron_root(jax.lax.stop_gradient(NextGeneration(kinetics, free, invading=True).matrix()))
    critical = (threshold > 1 - _CRITICAL) & (cases < _NEXT_TO_NOBODY * jnp.max(before))
    imported = jnp.any(kinetics.now(network.importation) > 0)
    untouched = ((cases == 0) | critical) & lasting & (threshold <= 1) & ~imported
    empty = jnp.sum(found.state) < _NEXT_TO_NOBODY * jnp.sum(before)
    problems = problems | {
        "dies out": empty & ~untouched,
        "burns out": arbitrary & ~untouched,
        "no equilibrium": ~found.converged & ~untouched,
    }
    state = equations.unpack(jnp.where(untouched, before, found.state))
    return _described(kinetics, state, list(network.flows), problems), problems, ~lasting


def _described(kinetics: Kinetics, state: State, flows: list[str], problems: Problems) -> Equilibrium:
    network = kinetics.network
    _, rates = kinetics.driven(state, flows)
    by_source, all_sums = SteadyEquations(kinetics, list(network.labels), flows).terms(state)
    fluxes = {name: jnp.zeros(network.columns(network.home(name))) for name in network.flows}
    for (name, _), flux in by_source.items():
        fluxes[name] += flux
    entering = {}
    hazards = {}
    oldest = {}
    mixing = {}
    for c in network.labels:
        exits = kinetics.exits(c, rates, flows)
        stay = all_sums[c][PEOPLE] if network.age_profiles(c) else kinetics.integrals(c, exits)[PEOPLE]
        hazards[c] = hazard_of(exits, network.columns(c))
        oldest[c] = _OLDEST * jnp.max(_mean_age(kinetics, c, exits, in_any_group(stay)))
        moves = kinetics.movement(c)
        if moves is None:
            entering[c] = divide(state[c, PEOPLE], stay)
            continue
        into = [name for name in flows if network.flows[name].destination == c]
        arriving = sum((kinetics.arriving(name, fluxes[name]) for name in into), jnp.zeros(()))
        entering[c] = entrants(jnp.maximum(arriving, 0), state[c, PEOPLE], stay)
        mixing[c] = moves, divide(state[c, PEOPLE], after(entering[c], stay))
    state, fluxes, entering = nan_if_unsound((state, fluxes, entering), problems)
    steady = SteadyState(
        ok=is_sound(problems),
        totals=state,
        fluxes=fluxes,
        entering=entering,
        hazards=hazards,
        oldest=oldest,
        mixing=mixing,
        frozen_model=Frozen(network.model),
        at=kinetics.time,
        roles=kinetics.roles,
        labels=tuple(network.labels.items()),
        size=1.0 if network.domain is None else network.domain.size,
    )
    return Equilibrium(steady)


def _mean_age(kinetics: Kinetics, compartment: str, exits: Exits, mean_sojourn: Array) -> Array:
    """It is how quickly a discount shortens the sojourn."""
    forever = is_endless(mean_sojourn)
    sojourn = jnp.where(forever, 1, mean_sojourn)
    discount = _DISCOUNT / (jnp.max(sojourn) if kinetics.network.movements(compartment) else sojourn)
    discounted = in_any_group(kinetics.integrals(compartment, exits, discount)[PEOPLE])
    age = (divide(sojourn, discounted) - 1) / discount
    return jnp.where(forever, _ENDLESS_MEAN_AGE, age)
