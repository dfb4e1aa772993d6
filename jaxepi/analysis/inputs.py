"""The arguments that the analyses share, and what they say when there is no answer."""

from collections.abc import Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import FINITE, Numbers, as_float, divide, enforce, float_type, is_traced
from ..data.kinds import DateLike, TimeUnit
from ..errors import InputError
from ..models.base import AbstractModel
from ..models.initial import GivenPopulation, Initial
from ..models.network import Network
from ..models.prepared import Tree
from ..models.roles import Roles, find_roles, moves, reached
from ..models.sanity_checks import check_meaning
from ..models.start import AbstractStart
from ..models.ties import with_ages_apart
from ..profiles.clock import Clock, holds_dates
from ..solver.prepare import clock_for, prepare
from ..solver.run import Run, run_record
from ..solver.space import Space
from .kinetics import Kinetics
from .steady_equations import Populations, Problems, Steady, disease_free, has_births

Population: TypeAlias = GivenPopulation | AbstractStart | Run  # the people in each group, or a start
When: TypeAlias = float | Numbers | DateLike  # one time or date

_TIED_AGES = {"float64": 1e-10, "float32": 3e-5}  # apart, as a share of the oldest break: clear of rounding
# In the order in which they are reported, since one problem can cause those after it.
_PROBLEMS = {
    "inadmissible": "a rate of {title} is negative or not a number at some age, or at the time `at`",
    "unseen": "a Flow of {title} infects at these values and this time, but did not when it was tried for "
    "the structure of the model; name the ends of its window in breaks=, or write it as an Infection",
    "unsized": "births and deaths do not fix the size of {title} in every group; give population=, or "
    "if births come and go, an at= when there are some",
    "unbounded": "{title} has births but no deaths, so it grows without bound; give mortality or population=",
    "no free steady state": "{title} has no steady state without infection that could be found; give "
    "population=, and check that every Flow is defined when nobody is infected",
    "never free": "{title} has no disease-free state: people who were never infected enter a compartment "
    "from which they can become infectious; give them a compartment of their own",
    "not linear": "{title} has no threshold: near no infection, a Flow or a response has no finite slope, or "
    "a Flow or a Transfer takes people from a compartment that is empty",
    "dies out": "{title} has no equilibrium with people in it: the deaths outrun the births",
    "burns out": "{title} has no one equilibrium: nothing replaces the susceptible people, so where an "
    "epidemic ends depends on its start. Give births or waning immunity, or simulate it",
    "no equilibrium": "no equilibrium of {title} was found; a compartment may grow without bound, as when "
    "there are births but some people never die",
}


class AnalysisInputs(eqx.Module):
    """A model without `Free` or dates, a start that gives its population, and the time to freeze."""

    model: AbstractModel
    start: AbstractStart | None
    at: Array
    roles: Roles = eqx.field(static=True)

    @property
    def network(self) -> Network:
        return Network(self.model)

    def disease_free(self) -> tuple[Kinetics, Steady]:
        network = with_ages_apart(self.network, _TIED_AGES[float_type().name])
        kinetics = Kinetics(network, self.roles, self.at)
        populations, admissible = self.populations(network)
        state, problems = disease_free(kinetics, populations)
        problems |= {"inadmissible": ~(kinetics.admissible() & admissible), "unseen": kinetics.unseen(state)}
        return kinetics, Steady(state, problems)

    def populations(self, network: Network) -> tuple[Populations, Array | bool]:
        # A model's own sizes are those that its births keep, and movement shifts people between them.
        shifted = network.movements() and has_births(network)
        if self.start is None and (self.model.default_population() is None or shifted):
            return {}, True
        sides = () if network.domain is None else network.domain.sides
        space = Space(sides, (1,) * len(sides))
        stocks, admissible = (self.start or Initial()).stocks(network, space)
        totals = {name: space.mean(stock.total) for name, stock in stocks.items()}
        return _as_susceptible(network, self.roles, totals), admissible


def _as_susceptible(network: Network, roles: Roles, totals: Mapping[str, Array]) -> Populations:
    """The people of a start, each back in a susceptible compartment from which they may have come."""
    origins = [*roles.homes, *roles.strata]
    own = {c: totals.get(c, jnp.zeros(network.columns(c))) for c in origins}
    found = {c: totals[c] for c in origins if c in totals}
    elsewhere = []  # those whose groups are not their origins'
    for name, people in totals.items():
        if name in origins:
            continue
        possible = [c for c in origins if name in reached([c], moves(network))]
        possible = possible or [family[0] for family in roles.families if name in family][:1]
        alike = [c for c in possible if network.labels[c] == network.labels[name]]
        if not alike:
            elsewhere.append((possible, jnp.sum(people)))
        whole = sum(own[c] for c in alike)
        for c in alike:
            share = jnp.where(whole > 0, divide(own[c], whole), c == alike[0]) if len(alike) > 1 else 1
            found[c] = found.get(c, 0) + share * people
    for possible, count in elsewhere:
        present = [c for c in possible if c in found]
        whole = sum(jnp.sum(found[c]) for c in present)
        found |= {c: found[c] * (1 + divide(count, whole)) for c in present}
    return {family[0]: own[family[0]] for family in roles.families if set(family) & set(found)} | found


def checked_inputs(
    model: AbstractModel,
    population: Population | None,
    at: When | None,
    origin: DateLike | None,
    time_unit: TimeUnit | None,
    *,
    importing: bool = False,
) -> AnalysisInputs:
    """What a user gave, checked. Importation bears on the analysis only if `importing`."""
    inputs = inputs_on_clock(clock_for(model, population, origin, time_unit), model, population, at)
    network = inputs.network
    check_meaning(network, importing=importing)
    if isinstance(inputs.start, Initial):
        inputs.start.warn_if_pooled(network)
    return inputs


def _time(at: When | None, clock: Clock) -> Array:
    if at is None:
        at = 0
    if holds_dates(at):
        if not clock.dated:
            raise InputError(f"at={at!r} is a date, but nothing says which date time 0 is; give origin=")
        at = clock.times(at)
    time = as_float(at, "at")
    if time.ndim:
        raise InputError(f"at must be one time or date, got shape {time.shape}; jax.vmap maps over many")
    enforce([("at", time, FINITE)])
    return time


def inputs_on_clock(
    clock: Clock, model: AbstractModel, population: Population | None, at: When | None
) -> AnalysisInputs:
    time = _time(at, clock)
    given = population if isinstance(population, AbstractStart | Run) else Initial(population)
    if not isinstance(given, Initial) and hasattr(given, "population"):  # `AtEquilibrium`, which imports this
        population = given.population  # pyright: ignore[reportAttributeAccessIssue]
        given = eqx.tree_at(lambda each: each.population, Initial(), population, is_leaf=lambda n: n is None)
    prepared = prepare(model, given, time, clock)
    network = prepared.network
    roles = find_roles(network, time)
    if population is None and prepared.model.default_population() is None and not has_births(network):
        raise InputError(
            f"{network.title} has no births to fix its size; give population=, the people in each group"
        )
    start = None if population is None else prepared.start
    return AnalysisInputs(model=prepared.model, start=start, at=time, roles=roles)


def is_sound(problems: Problems) -> Array:
    return ~jnp.any(jnp.array(list(problems.values()), bool))


def nan_if_unsound(values: Tree, problems: Problems) -> Tree:
    """NaN in place of numbers that mean nothing, and of their derivatives."""
    return jax.tree.map(lambda value: value * jnp.where(is_sound(problems), 1, np.nan), values)


def refuse(problems: Problems, model: AbstractModel) -> None:
    """Raise for the first problem that is known to apply. Traced ones leave NaN instead."""
    for name, message in _PROBLEMS.items():
        if name in problems and not is_traced(problems[name]) and problems[name]:
            raise InputError(message.format(title=type(model).__name__))


def model_of_run(model: AbstractModel, run: object) -> Network:
    """The network of `model` on the clock of `run`, which must have its compartments."""
    if not isinstance(run, Run):
        raise InputError(f"run must be what simulate returns, got {run!r:.200}")
    if np.ndim(run.ok):
        raise InputError("this run is a batch from jax.vmap; analyse it inside the mapped function")
    record = run_record(run)
    network = prepare(model, Initial(), run.times, record.clock).network
    sides = () if network.domain is None else network.domain.sides
    if network.labels != run.compartments or sides != record.space.sides:
        raise InputError(
            f"the run has the compartments and groups {run.compartments} on the sides {record.space.sides}, "
            f"but the model has {network.labels} on {sides}"
        )
    return network
