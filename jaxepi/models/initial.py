"""The state at the start of a run."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from ..arrays import FINITE, NON_NEGATIVE, POSITIVE, PROBABILITY, Check, Rule, divide, enforce, gauss
from ..calls import warn
from ..compiling import in_transformation, quick_jit
from ..display import AbstractWritten, written
from ..errors import InputError, unknown
from ..parameters import as_arguments, as_value, resolve
from ..profiles.rates import age_part, time_part
from .kinds import GivenPerGroup, GivenValue
from .labels import labels_of, order_of
from .network import Network
from .roles import population_of, susceptible_of
from .start import AbstractStart, AlongAge, Basis, Spread, Stock

# Shares of `max_age` that cut an age density into pieces: geometric, for one that dies away early.
_SHARES = np.unique(np.concatenate([np.linspace(0, 1, 65), 2.0 ** np.arange(-16, -4, 0.5)]))
_ORDER = 6  # of the Gauss rule on each piece
_CHECKING_ORDER = 9  # of a second rule, which disagrees with the first only if the density jumps
_ROUGH = 1e-5  # the disagreement, as a share of the total, that is worth a warning
_ROUNDING = 1e-6  # the share of a population by which the compartments may miss it


class ByLabel(eqx.Module):
    """Values for named groups. In a mapping the other groups get 0; a Series must name them all."""

    values: Array
    labels: tuple[str, ...] = eqx.field(static=True)
    complete: bool = eqx.field(static=True)
    matched_by_label: ClassVar = True  # so `check_order` leaves it alone

    def ordered(self, groups: tuple[str, ...], name: str) -> Array:
        rest = () if self.complete else tuple(group for group in groups if group not in self.labels)
        return jnp.pad(self.values, (0, len(rest)))[np.array(order_of(self.labels + rest, groups, name))]


def as_amount(value: object, name: str, rule: Rule = NON_NEGATIVE) -> Array | ByLabel:
    """A number, one per group, or values by label, which keep `rule`."""
    labels = labels_of(value)
    if isinstance(value, Mapping):
        amount = ByLabel(as_value(list(value.values()), name), tuple(map(str, value)), complete=False)
    elif labels is not None:
        amount = ByLabel(as_value(value, name), labels, complete=True)
    elif callable(value):
        raise InputError(f"{name} is a bare function; wrap it as ByAge(fn, max_age) or OverSpace(fn)")
    else:
        amount = as_value(value, name)
    enforce([(name, resolve(amount.values if isinstance(amount, ByLabel) else amount), rule)])
    return amount


class Fraction(AbstractWritten):
    """A share of the `population` of an `Initial`, from 0 to 1: a number or one per group."""

    share: Array | ByLabel

    def __init__(self, share: GivenPerGroup) -> None:
        self.share = as_amount(share, "Fraction", PROBABILITY)


class ByAge(AbstractWritten):
    """People per unit of age: `fn(age, *parameters)` below `max_age`, and nobody older.

    `fn` is written in `jax.numpy` and maps one age to a number, or to one per group. `breaks` are the
    ages at which it jumps or has a kink.
    """

    fn: Callable[..., ArrayLike] = eqx.field(static=True)
    max_age: Array
    parameters: tuple[PyTree, ...]
    breaks: Array

    def __init__(
        self, fn: Callable[..., ArrayLike], max_age: GivenValue, *parameters: PyTree, breaks: GivenValue = ()
    ) -> None:
        if not callable(fn):
            raise InputError(f"ByAge takes a function first, got {fn!r}")
        self.fn = fn
        self.parameters = as_arguments(parameters, "a parameter of ByAge")
        self.max_age = as_value(max_age, "ByAge.max_age")
        self.breaks = as_value(breaks, "ByAge.breaks")
        if resolve(self.max_age).ndim:
            raise InputError(f"ByAge.max_age is one number, got {max_age!r}")
        enforce([("ByAge.max_age", resolve(self.max_age), POSITIVE)])
        enforce([("ByAge.breaks", resolve(self.breaks), FINITE)])
        if not in_transformation(self):
            gap, age = map(float, _roughest(resolve(self)))
            if gap > _ROUGH:
                warn(
                    f"the fn of ByAge seems to jump near age {age:.3g}, so its total is uncertain "
                    f"by {gap:.0e}; name each jump in breaks="
                )


class OverSpace(AbstractWritten):
    """People per unit of length or area, at age 0: `fn(position, *parameters)`.

    `fn` is written in `jax.numpy` and maps one position (a number on an interval, an array of two on
    a rectangle) to a number, or to one per group.
    """

    fn: Callable[..., ArrayLike] = eqx.field(static=True)
    parameters: tuple[PyTree, ...]

    def __init__(self, fn: Callable[..., ArrayLike], *parameters: PyTree) -> None:
        if not callable(fn):
            raise InputError(f"OverSpace takes a function first, got {fn!r}")
        self.fn = fn
        self.parameters = as_arguments(parameters, "a parameter of OverSpace")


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


def _quadrature(value: ByAge, order: int) -> tuple[Array, Array, Array]:
    """The ages that cut a density into pieces, and the nodes and weights of each piece."""
    breaks = jnp.clip(value.breaks.ravel(), 0, value.max_age)
    pieces = jnp.sort(jnp.concatenate([value.max_age * _SHARES.copy(), breaks]))
    nodes, weights = gauss(order)
    widths = jnp.diff(pieces)[:, None]
    ages = jnp.where(widths > 0, pieces[:-1, None] + widths * nodes, value.max_age / 2)
    return pieces, ages, widths * weights


@quick_jit
def _roughest(value: ByAge) -> tuple[Array, Array]:
    """How far two rules disagree on a density's total, as a share of it, and where most."""
    density = jax.vmap(jax.vmap(lambda age: jnp.sum(jnp.asarray(value.fn(age, *value.parameters)))))
    _, ages, weights = _quadrature(value, _ORDER)
    _, other_ages, other_weights = _quadrature(value, _CHECKING_ORDER)
    masses = jnp.sum(weights * density(ages), 1)
    gaps = jnp.abs(masses - jnp.sum(other_weights * density(other_ages), 1))
    return divide(jnp.sum(gaps), jnp.sum(masses)), jnp.mean(ages[jnp.argmax(gaps)])


def _spread(value: ByAge, columns: int, space: Basis, name: str, checks: list[Check]) -> Spread:
    def density(age: Array) -> Array:
        young = age < value.max_age
        people = value.fn(jnp.where(young, age, value.max_age / 2), *value.parameters)
        return jnp.where(young, _per_group(people, ("",) * columns, name), 0)

    pieces, ages, weights = _quadrature(value, _ORDER)
    values = jax.vmap(density)(ages.ravel())
    checks.append((f"the least density of {name}", jnp.min(values), NON_NEGATIVE))
    total = jnp.sum(weights.reshape(-1, 1) * values, 0)
    return Spread(_along_age(density, columns, space), pieces, space.uniform(total))
