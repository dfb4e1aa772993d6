"""The state at the start of a run."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from ..arrays import NON_NEGATIVE, PROBABILITY, Check, Rule, divide, enforce
from ..calls import warn
from ..display import written
from ..errors import InputError, unknown
from ..parameters import resolve
from ..profiles.rates import age_part, time_part
from .amounts import ByAge, ByLabel, Fraction, OverSpace, as_amount, quadrature
from .kinds import GivenPerGroup
from .network import Network
from .roles import population_of, susceptible_of
from .start import AbstractStart, AlongAge, Basis, Spread, Stock

_ROUNDING = 1e-6  # the share of a population by which the compartments may miss it


Size: TypeAlias = Array | ByLabel | OverSpace
GivenPopulation: TypeAlias = GivenPerGroup | OverSpace | Mapping[str, GivenPerGroup | OverSpace]
History: TypeAlias = Callable[[Array], ArrayLike]


class Initial(AbstractStart):
    """The people in each compartment at the start. One that is not named is empty.

    Each amount is a number (for every group), one per group, a mapping from group labels,
    `Fraction`, `ByAge` or `OverSpace`. People given as numbers are at age 0. In a spatial model every
    amount is a density.

    Args:
        population: the people in each group. The susceptible compartment takes those who are not
            named elsewhere. For several populations, such as hosts and vectors, it maps the susceptible
            compartment of each to its people: `{"S": 1e4, "Sv": 5e4}`.
        history: for a model with delays, the infectious people before the start: an amount per group,
            or a function from the model's time to one. By default they were as at the start.
        compartments: such as `I=[5, 10]`.
    """

    population: Size | dict[str, Size] | None
    history: Array | ByLabel | History | None
    compartments: dict[str, Array | ByLabel | Fraction | ByAge | OverSpace]

    def __init__(
        self,
        population: GivenPopulation | None = None,
        history: GivenPerGroup | History | None = None,
        **compartments: GivenPerGroup | Fraction | ByAge | OverSpace,
    ) -> None:
        if isinstance(population, Mapping) and not all(map(_is_one_number, population.values())):
            self.population = {c: _as_size(each, f"population[{c!r}]") for c, each in population.items()}
        else:
            self.population = None if population is None else _as_size(population, "population")
        if callable(history):
            self.history = _as_pytree(history)
        else:
            self.history = None if history is None else as_amount(history, "history")
        self.compartments = {
            name: value
            if isinstance(value, Fraction | ByAge | OverSpace)
            else as_amount(value, f"initial {name}")
            for name, value in compartments.items()
        }

    def __repr__(self) -> str:
        given = {"population": self.population, **self.compartments, "history": self.history}
        return f"Initial({', '.join(f'{k}={written(v)}' for k, v in given.items() if v is not None)})"

    def by_compartment(self, network: Network) -> dict[str, Size] | None:
        """Not public: `population`, if it says for which compartments it is."""
        given = self.population
        if isinstance(given, ByLabel) and not given.complete:
            groups = set(network.labels[susceptible_of(network)])
            if groups.isdisjoint(given.labels) and not set(network.labels).isdisjoint(given.labels):
                values = getattr(given.values, "entries", given.values)
                given = {name: values[index] for index, name in enumerate(given.labels)}
        if not isinstance(given, dict):
            return None
        for name in given:
            if name not in network.labels:
                raise InputError(f"population: {unknown('compartment', name, network.labels, network.title)}")
            others = [other for other in given if other != name and other in population_of(network, name)]
            if others:
                raise InputError(
                    f"population names {name} and {others[0]}, which are of one population; name one of "
                    "them, and give the other as a compartment"
                )
        return given

    def _homes(self, network: Network) -> dict[str, list[str]]:
        """The compartment for which each population is given, and those given that are part of it."""
        for name in self.compartments:
            if name not in network.labels:
                raise InputError(f"Initial: {unknown('compartment', name, network.labels, network.title)}")
        name = susceptible_of(network)
        homes: dict[str, list[str]] = {}
        for home in self.by_compartment(network) or ():
            members = population_of(network, home).difference(*homes.values())
            homes[home] = [each for each in self.compartments if each in members]
        if not homes and (self.population is not None or network.model.default_population() is not None):
            homes[name] = list(self.compartments)
        sized = name in self.compartments or any(name in population_of(network, home) for home in homes)
        if network.infections() and not sized:
            where = f'"{name}" in population=' if homes else "population="
            raise InputError(f"Initial needs {where} or {name}=, to know how many are susceptible")
        return homes

    def warn_if_pooled(self, network: Network) -> None:
        """Not public: if `population` takes in people who are of another."""
        if self.population is None or self.by_compartment(network):
            return
        home = susceptible_of(network)
        others = [flow.source for flow in network.infections().values() if flow.source != home]
        others = [name for name in others if name not in population_of(network, home)]
        theirs = set().union(*(population_of(network, name) for name in others)) - population_of(
            network, home
        )
        counted = [name for name in self.compartments if name in theirs]
        if counted and home not in self.compartments:
            warn(
                f"population= counts every compartment, so {home} is less by those in {', '.join(counted)}, "
                f'who are of another population. Say which one it is for: population={{"{home}": ...}}'
            )

    def point_mass_ages(self, network: Network) -> dict[str, Any]:
        names = [name for name, value in self.compartments.items() if not isinstance(value, ByAge)]
        names += [home for home in self._homes(network) if home not in self.compartments]
        return {name: np.zeros(1) for name in names}

    def all_new(self, compartment: str) -> bool:
        return not isinstance(self.compartments.get(compartment), ByAge)

    def stocks(self, network: Network, space: Basis) -> tuple[dict[str, Stock], Bool[Array, ""] | bool]:
        checks: list[Check] = []
        homes = self._homes(network)
        sizes = {home: self._population(home, network, space, checks) for home in homes}
        stocks = {}
        for name in self.compartments:
            within = next(((home, sizes[home]) for home in homes if name in homes[home]), None)
            stocks[name] = self._stock(name, within, network, space, checks)
        for home, population in sizes.items():
            if home in self.compartments and self.population is None:
                continue
            left = _left_over(home, population, {name: stocks[name] for name in homes[home]}, network, space)
            slack = _ROUNDING * space.mean(population)
            beyond_rounding = jnp.where(abs(space.mean(left)) > slack, space.mean(left), 0)
            if home in self.compartments:
                rule = Rule(lambda v: v == 0, f"be 0, since {home} is given too")
            else:
                rule = NON_NEGATIVE
                stocks[home] = Stock(left[None])
            whose = f" of {home}" if len(homes) > 1 else ""
            checks.append((f"the population{whose} left over by Initial", beyond_rounding, rule))
        return stocks, enforce(checks)

    def _stock(
        self, name: str, within: tuple[str, Array] | None, network: Network, space: Basis, checks: list[Check]
    ) -> Stock:
        """`within` is the population of which it is a part, with the compartment for which that is given."""
        value = self.compartments[name]
        groups = network.labels[name]
        title = f"initial {name}"
        if isinstance(value, ByAge):
            spread = _spread(value, len(groups), space, title, checks)
            return Stock(jnp.zeros((0, *spread.total.shape)), spread)
        if not isinstance(value, Fraction):
            return Stock(_amount(value, groups, space, title, checks)[None])
        if within is None:
            raise InputError(f"{title} is a Fraction, so Initial needs population= for it")
        home, population = within
        share = _per_group(value.share, groups, title)
        checks.append((title, share, PROBABILITY))
        whole = population if groups == network.labels[home] else population.sum(-1, keepdims=True)
        return Stock((share * whole)[None])

    def _population(self, home: str, network: Network, space: Basis, checks: list[Check]) -> Array:
        default = network.model.default_population() if home == susceptible_of(network) else None
        given: Any = (self.by_compartment(network) or {}).get(home, self.population)
        if default is not None and given is None:
            return space.uniform(default)
        if default is not None and isinstance(given, jax.Array) and given.shape == ():
            checks.append(("population", given, NON_NEGATIVE))
            return space.uniform(given * divide(default, jnp.sum(default)))
        return _amount(given, network.labels[home], space, "population", checks)

    def infectiousness_before(self, network: Network, space: Basis, flow: str, now: Array) -> AlongAge | None:
        history = self.stated_history(network, flow)
        if history is None:
            return None
        columns = network.columns(network.infections()[flow].by[0])
        return _along_age(lambda lag: history(now - lag), columns, space)

    def stated_history(self, network: Network, flow: str) -> Callable[[Array], Array] | None:
        history = self.history
        if history is None:
            return None
        infection = network.infections()[flow]
        groups = network.labels[infection.by[0]]
        weight, *others = infection.infectivity
        if others or age_part(weight) is not None or time_part(weight) is not None:
            raise InputError(
                f"history cannot say how infectious people were, since {flow} has several infectious "
                "compartments or an infectivity that varies; start from an earlier run instead"
            )

        def before(time: Array) -> Array:
            value = history(time) if callable(history) else history
            return _per_group(value, groups, "history") * (1 if weight is None else weight)

        return before


def _is_one_number(value: object) -> bool:
    return not isinstance(value, Mapping | OverSpace | list | tuple) and not np.ndim(resolve(value))


def _as_size(value: object, name: str) -> Size:
    if isinstance(value, Fraction | ByAge):
        raise InputError(f"{name} must be numbers or OverSpace, got {type(value).__name__}")
    return value if isinstance(value, OverSpace) else as_amount(value, name)


def _as_pytree(fn: History) -> PyTree:
    """A plain function is no valid JAX leaf."""
    return fn if isinstance(fn, eqx.Module) else jax.tree_util.Partial(fn)


def _left_over(
    home: str, population: Array, stocks: Mapping[str, Stock], network: Network, space: Basis
) -> Array:
    """Those in no stock. A stock with groups of its own is taken from every group in proportion."""
    shares = divide(space.mean(population), jnp.sum(space.mean(population)))
    left = population
    for name, stock in stocks.items():
        alike = network.labels[name] == network.labels[home]
        left = left - (stock.total if alike else shares * stock.total.sum(-1, keepdims=True))
    return left


def _per_group(value: ArrayLike | ByLabel, groups: tuple[str, ...], name: str) -> Array:
    value = value.ordered(groups, name) if isinstance(value, ByLabel) else jnp.asarray(value, float)
    if value.shape not in ((), (len(groups),)):
        raise InputError(
            f"{name} has shape {value.shape}, but must be a number or have one for each of the "
            f"{len(groups)} groups"
        )
    return jnp.broadcast_to(value, (len(groups),))


def _amount(
    value: Array | ByLabel | OverSpace, groups: tuple[str, ...], space: Basis, name: str, checks: list[Check]
) -> Array:
    if not isinstance(value, OverSpace):
        amount = _per_group(value, groups, name)
        checks.append((name, amount, NON_NEGATIVE))
        return space.uniform(amount)
    if not space.shape:
        raise InputError(f"{name} is OverSpace, but the model has no domain")
    coefficients, least = space.project(lambda x: _per_group(value.fn(x, *value.parameters), groups, name))
    checks.append((f"the least density of {name}", least, NON_NEGATIVE))
    return coefficients


def _along_age(fn: Callable[[Array], Array], columns: int, space: Basis) -> AlongAge:
    """`fn`, which maps one age to a value per group, for many ages that may differ between groups."""

    def along(ages: Array) -> Array:
        values = jax.vmap(jax.vmap(fn))(ages)
        own = values[:, 0] if ages.shape[1] == 1 else values[:, np.arange(columns), np.arange(columns)]
        return jax.vmap(space.uniform)(own)

    return along


def _spread(value: ByAge, columns: int, space: Basis, name: str, checks: list[Check]) -> Spread:
    def density(age: Array) -> Array:
        young = age < value.max_age
        people = value.fn(jnp.where(young, age, value.max_age / 2), *value.parameters)
        return jnp.where(young, _per_group(people, ("",) * columns, name), 0)

    pieces, ages, weights = quadrature(value)
    values = jax.vmap(density)(ages.ravel())
    checks.append((f"the least density of {name}", jnp.min(values), NON_NEGATIVE))
    total = jnp.sum(weights.reshape(-1, 1) * values, 0)
    return Spread(_along_age(density, columns, space), pieces, space.uniform(total))
