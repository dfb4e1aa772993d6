"""Age densities of a solved model, from who entered each compartment when and how many of them are left.

This is the method of characteristics for the equation of McKendrick (1926), "Applications of mathematics to
medical problems". It is as accurate as the flows are, at any age and across jumps, which the polynomials on
the grid are not: they are placed to get the totals right. It also makes the end of a run a start.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...arrays import divide, gauss, is_traced
from ...calls import warn
from ...compiling import lazy_jit
from ...errors import InputError
from ...models.base import AbstractModel
from ...models.network import Network
from ...models.start import AbstractStart, AlongAge, Basis, Spread, Stock, for_each_group
from ..blocks import from_group_axis
from ..space import Space
from .curve import Curve
from .survival import Departures

_HALVINGS = 20  # of the pieces of a density towards age 0, where a hazard may be singular
_NODES, _ = gauss(5)  # of a panel, at which a matrix of survival is worked out
_FROM_NODES = np.linalg.inv(np.vander(_NODES, increasing=True))
_PANELS = np.concatenate([2 ** np.arange(-_HALVINGS, -3, 0.5), np.linspace(0.125, 1, 29)])  # of all ages
_MISPLACED = 1e-3  # the share of a compartment that is worth a warning
_FEW = 1e-3  # of everybody; a smaller compartment is judged as if it held so many


class Beginning(NamedTuple):
    """The network of a run and its first people, which are too dear to work out for each compartment."""

    network: Network
    stocks: dict[str, Stock]
    point_mass_ages: dict[str, Array]


class Past(AbstractStart):
    """What happened in a run. As a start, it is the state at the run's end."""

    model: AbstractModel
    start: AbstractStart
    space: Space = eqx.field(static=True)
    first: Array
    last: Array
    entries: dict[str, Curve]  # people per unit of time into each compartment
    departures: Departures
    infectiousness: dict[str, Curve]
    final: dict[str, Array]
    events: dict[str, Curve]  # per unit of time, by flow
    moved: dict[str, Curve]  # `matrices` of the compartments with movement, once it is a start

    def traceable(self, network: Network, compartment: str) -> bool:
        """In space, a removal that varies from place to place leaves no formula for who is left."""
        leaving = {name for name, flow in network.flows.items() if compartment in flow.sources}
        stepped = leaving.difference(network.exits(compartment), network.pulses())
        return not self.space.shape or not (stepped or network.movements(compartment))

    def beginning(self) -> Beginning:
        network = Network(self.model)
        return Beginning(
            network, self.start.stocks(network, self.space)[0], self.start.point_mass_ages(network)
        )

    def _resized(self, values: Array, space: Basis) -> Array:
        """Each row of `values`, in the modes of `space`."""
        assert isinstance(space, Space)
        return jax.vmap(lambda row: space.resized(row, self.space))(values)

    def _left(
        self,
        network: Network,
        name: str,
        people: Array,
        time: Array,
        ages: Array,
        sojourn: Array,
        born: str = "",
    ) -> Array:
        """Those still there, at `ages` and `time`, of the `people` who were there `sojourn` earlier."""
        if network.movements(name):
            matrix = self.departures.matrix(network, name, time, ages, sojourn, born)
            return jnp.sum(people[..., None] * matrix, -2)
        survival = self.departures.survival(network, name, time, ages, sojourn, born)
        if self.space.shape:
            spreading = self.space.decay()[:, None] * network.diffusion.get(name, 0.0)
            survival = survival[:, None] * jnp.exp(-spreading * sojourn[:, None])
        return people * survival

    def _at_first(self, began: Beginning, name: str, time: Array, ages: Array) -> Array:
        """The density of those who have `ages` at `time`, when they came or the run began."""
        if not self.traceable(began.network, name):
            raise InputError(
                f"a spatial model keeps no ages for {name}, which people leave by infection, a Flow or a "
                "rate that varies in time, or in which they change their group"
            )
        elapsed = time - self.first
        stock = began.stocks.get(name)
        newcomer = (ages < elapsed).reshape(len(ages), *[1] * len(self.space.shape), -1)
        there = 0
        if stock is not None and stock.spread is not None:
            there = stock.spread.density(jnp.maximum(ages - elapsed, 0))
        return jnp.where(newcomer, self.entries[name](time - ages), there)

    def density(
        self, began: Beginning, name: str, time: Array, ages: Float[Array, "age 1"]
    ) -> Float[Array, "age *space group"]:
        """People per unit of age, without the point masses."""
        people = self._at_first(began, name, time, ages)
        return self._left(began.network, name, people, time, ages, jnp.minimum(ages, time - self.first))

    def _final_density(self, began: Beginning, name: str, ages: Float[Array, "age group"]) -> Array:
        if name not in self.moved:
            return self.density(began, name, self.last, ages)

        def for_all_groups(ages: Array) -> Array:
            people = self._at_first(began, name, self.last, ages)
            return jnp.sum(people[..., None] * self.moved[name](ages), -2)

        return for_each_group(for_all_groups, ages)

    def matrices(self, began: Beginning, name: str) -> Curve:
        """The matrix of survival to the end of the run, by the age then."""
        network = began.network
        elapsed = self.last - self.first
        oldest = self.pieces(began, name, self.last)[-1]
        edges = [jnp.zeros(1), elapsed * _PANELS.copy(), *self._jumps(network, name, elapsed)]
        edges += [self.last - each.times for each in self.departures.pulses.values()]
        stock = began.stocks.get(name)
        if stock is not None and stock.spread is not None:
            edges.append(elapsed + (oldest - elapsed) * _PANELS.copy())
        edges = jnp.sort(jnp.clip(jnp.concatenate(edges), 0, oldest))
        ages = (edges[:-1, None] + jnp.diff(edges)[:, None] * _NODES).reshape(-1, 1)
        values = self.departures.matrix(network, name, self.last, ages, jnp.minimum(ages, elapsed))
        values = values.reshape(-1, len(_NODES), *values.shape[1:])
        coefficients = jnp.einsum("ks,ps...->pk...", _FROM_NODES.copy(), values, precision="highest")
        return Curve(edges[:-1], jnp.diff(edges), coefficients)

    def _pulses_into(self, network: Network, name: str) -> list[str]:
        return [flow for flow, each in network.pulses().items() if each.target == name]

    def point_masses(
        self, began: Beginning, name: str, time: Array
    ) -> tuple[Float[Array, " point_mass"], Float[Array, "point_mass *space group"]]:
        """The ages of those of one age at the start or from one pulse, and how many of them are left."""
        network = began.network
        stock = began.stocks.get(name)
        all_ages = [jnp.zeros(0)]
        left = [jnp.zeros((0, *self.final[name].shape))]
        if stock is not None and len(stock.point_masses):
            ages = (began.point_mass_ages[name] + time - self.first)[:, None]
            sojourn = jnp.full_like(ages, time - self.first)
            all_ages.append(ages[:, 0])
            left.append(self._left(network, name, stock.point_masses, time, ages, sojourn))
        for flow in self._pulses_into(network, name):
            times, people, _ = self.departures.pulses[flow]
            people = jax.vmap(jnp.multiply)(people, times < time - self.departures.margin)
            ages = jnp.maximum(time - times, 0)[:, None]
            all_ages.append(ages[:, 0])
            people = from_group_axis(people, network.columns(name), -1)
            left.append(self._left(network, name, people, time, ages, ages, flow))
        return jnp.concatenate(all_ages), jnp.concatenate(left)

    def _jumps(self, network: Network, name: str, elapsed: Array) -> list[Array]:
        """The ages of those who are at a break of a profile now, or were at the start."""
        breaks = [each for profile in network.age_profiles(name).values() for each in profile.break_points()]
        return [each.ravel() + shift for each in breaks for shift in (0, elapsed)]

    def pieces(self, began: Beginning, name: str, time: Array) -> Float[Array, " edge"]:
        """The rising ages, from 0 to the oldest, between which the density at `time` is smooth."""
        elapsed = time - self.first
        stock = began.stocks.get(name)
        parts = [
            jnp.zeros(1),
            jnp.maximum(time - self.entries[name].starts, 0),
            elapsed * 2.0 ** np.arange(-_HALVINGS, 0),
        ]
        oldest = elapsed
        if stock is not None and stock.spread is not None:
            parts.append(stock.spread.pieces + elapsed)
            oldest = parts[-1][-1]
        parts += self._jumps(began.network, name, elapsed)
        return jnp.sort(jnp.clip(jnp.concatenate(parts), 0, oldest))

    def point_mass_ages(self, network: Network) -> dict[str, Array]:
        old = Network(self.model)
        if network.domain != old.domain or any(network.labels.get(c) != old.labels[c] for c in old.labels):
            raise InputError(
                f"the run to start from has the compartments and groups {old.labels} on {old.domain}, but "
                f"the model has {network.labels} on {network.domain}"
            )
        ages = {
            name: each + (self.last - self.first) for name, each in self.start.point_mass_ages(old).items()
        }
        for name in old.labels:
            for flow in self._pulses_into(old, name):
                since = self.last - self.departures.pulses[flow].times
                ages[name] = jnp.concatenate([ages[name], since]) if name in ages else since
        newborn: Any = np.zeros(1)  # not JAX's own, which would be traced
        return ages | {name: newborn for name in old.labels if not self.traceable(old, name)}

    def stocks(self, network: Network, space: Basis) -> tuple[dict[str, Stock], bool]:
        assert isinstance(space, Space)
        began = self.beginning()
        stocks = {}
        for name, final in self.final.items():
            if not self.traceable(began.network, name) and name not in network.aged():
                stocks[name] = Stock(self._resized(final[None], space))
                continue

            def density(ages: Array, name: str = name) -> Array:
                return self._resized(self._final_density(began, name, ages), space)

            point_masses = self._resized(self.point_masses(began, name, self.last)[1], space)
            total = space.resized(final, self.space) - jnp.sum(point_masses, 0)
            stocks[name] = Stock(point_masses, Spread(density, self.pieces(began, name, self.last), total))
        return stocks, True

    def infectiousness_before(self, network: Network, space: Basis, flow: str, now: Array) -> AlongAge | None:
        if flow not in self.infectiousness:
            return None
        earlier = self.start.infectiousness_before(Network(self.model), self.space, flow, self.first)

        def history(lags: Array) -> Array:
            values = self.infectiousness[flow](self.last - lags)
            beyond = lags - (self.last - self.first)
            if earlier is not None:
                before = (beyond > 0).reshape(len(lags), *[1] * len(self.space.shape), -1)
                values = jnp.where(before, earlier(jnp.maximum(beyond, 0)), values)
            return self._resized(values, space)

        return history

    def events_before(self, network: Network, space: Basis, flow: str, lags: Array) -> Array | None:
        if flow not in self.events:
            return None
        totals = self.events[flow].integral(jnp.append(self.last, self.last - lags)[:, None])
        events = totals[0] - totals[1:]
        if flow in self.departures.pulses:
            times, people, _ = self.departures.pulses[flow]
            events = events + jnp.tensordot((self.last - times <= lags[:, None]).astype(float), people, 1)
        beyond = jnp.maximum(lags - (self.last - self.first), 0)
        earlier = self.start.events_before(Network(self.model), self.space, flow, beyond)
        return self._resized(events + (0 if earlier is None else earlier), space)


@lazy_jit
def _with_matrices(past: Past) -> tuple[Past, dict[str, Array]]:
    """With `moved`; and for each compartment with an age, the share of its people whom that misplaces."""
    began = past.beginning()
    network = began.network
    names = [name for name in network.labels if network.movements(name) and past.traceable(network, name)]
    past = dataclasses.replace(past, moved={name: past.matrices(began, name) for name in names})
    stocks, _ = past.stocks(network, past.space)
    least = _FEW * sum(map(jnp.sum, past.final.values()))
    nodes, weights = gauss(3)
    errors = {}
    for name in set(names) & set(network.aged()):
        spread = stocks[name].spread
        assert spread is not None
        spans = jnp.diff(spread.pieces)[:, None]
        density = spread.density((spread.pieces[:-1, None] + spans * nodes).reshape(-1, 1))
        gaps = jnp.sum((spans * weights).reshape(-1, 1) * density, 0) - spread.total
        errors[name] = divide(jnp.sum(abs(gaps)), jnp.maximum(jnp.sum(past.final[name]), least))
    return past, errors


def as_start(past: Past) -> Past:
    """`past`, with what a solve would otherwise work out anew each time."""
    if not Network(past.model).movements():
        return past
    ready, errors = _with_matrices(past)
    for name, error in errors.items():
        if not is_traced(error) and float(error) > _MISPLACED:
            warn(
                f"of the people in {name} at the end of the run to start from, {float(error):.0e} could not "
                "be given their time in it, and count as the oldest; one run over the whole time avoids that"
            )
    return dataclasses.replace(past, moved=ready.moved)
