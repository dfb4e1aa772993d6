"""What an equilibrium holds, and how it starts a run. `Equilibrium` is its public face."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..errors import InputError
from ..models.base import AbstractModel
from ..models.flows.base import PEOPLE, Role
from ..models.network import Network
from ..models.roles import Roles, moves, reached
from ..models.start import AbstractStart, Basis, Spread, Stock, for_each_group
from ..modules import Frozen
from ..solver.past.survival import across
from ..solver.record import Labels
from .kinetics import State
from .mixing import after

# Shares of the oldest age that cut a density into pieces; geometric, for a hazard that is singular at 0.
_SHARES = np.append(0, 1.2 ** np.arange(-90, 1))
_PARTS = 2  # of each piece, for the matrix of survival where people move


class SteadyState(AbstractStart):
    """The totals of a steady state (densities, in space), with the rates from which its ages follow."""

    ok: Bool[Array, ""]
    totals: State
    fluxes: dict[str, Array]
    entering: dict[str, Array]  # people per unit of time, by compartment
    hazards: dict[str, tuple[Array, dict[Role, Array]]]  # as `hazard_of` gives them
    oldest: dict[str, Array]  # whoever is older goes into the last bin of a grid
    # Where people move: the rates, and a factor on each group, which is 1 unless a population holds it.
    mixing: dict[str, tuple[Array, Array]]
    frozen_model: Frozen
    at: Array
    roles: Roles = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)
    size: float = eqx.field(static=True)  # of the domain

    @property
    def model(self) -> AbstractModel:
        return self.frozen_model.thaw()

    def network(self) -> Network:
        return Network(self.model)

    @property
    def compartments(self) -> dict[str, tuple[str, ...]]:
        return dict(self.labels)

    def people(self, compartment: str) -> Float[Array, " group"]:
        return self.in_domain(self.totals[compartment, PEOPLE])

    def in_domain(self, density: Array) -> Array:
        return density if self.size == 1 else density * self.size

    def kind(self) -> str:
        network = self.network()
        roles = self.roles
        infected = []
        for entry in roles.entries:
            later = reached([entry], moves(network, roles.infections)) & set(roles.infectious)
            own = [c for c in {entry, *later} if network.labels[c] == network.labels[entry]]
            infected += list(sum(np.asarray(self.totals[c, PEOPLE]) for c in own) > np.zeros(1))
        if all(infected):
            return "endemic"
        return "mixed" if any(infected) else "disease-free"

    def require_single(self, name: str) -> None:
        if np.ndim(self.ok):
            raise InputError(f"this equilibrium is a batch from jax.vmap; {name} needs a single one")

    def density(self, own: Network, name: str, ages: Float[Array, "age column"]) -> Float[Array, "age group"]:
        """`own` is `network()`, which is too dear to make for each compartment."""
        if name in self.mixing:
            return for_each_group(functools.partial(self._mixed_density, own, name), ages)
        return self.entering[name] * jnp.exp(-self._hazard(own, name, ages))

    def _hazard(self, own: Network, name: str, ages: Array) -> Array:
        constant, weights = self.hazards[name]
        profiles = own.age_profiles(name)
        return constant * ages + sum(w * profiles[role].integrate(ages) for role, w in weights.items())

    def _mixed_density(
        self, own: Network, name: str, ages: Float[Array, "age 1"]
    ) -> Float[Array, "age group"]:
        moves, factor = self.mixing[name]
        pieces = self.pieces(own, name)
        inner = pieces[:-1, None] + jnp.diff(pieces)[:, None] * np.arange(_PARTS) / _PARTS
        mesh = jnp.concatenate([ages[:, 0], inner.ravel()])
        order = jnp.argsort(mesh)
        rising = mesh[order, None]
        ends = jnp.stack([rising[:-1], (rising[:-1] + rising[1:]) / 2, rising[1:]])
        steps = across(
            jnp.diff(ends, axis=0)[..., None] * moves, jnp.diff(self._hazard(own, name, ends), axis=0)
        )
        last, people = jax.lax.scan(lambda now, step: (after(now, step), now), self.entering[name], steps)
        return jnp.concatenate([people, last[None]])[jnp.argsort(order)[: len(ages)]] * factor

    def pieces(self, own: Network, name: str) -> Float[Array, " edge"]:
        profiles = own.age_profiles(name).values()
        oldest = self.oldest[name]
        breaks = [
            jnp.clip(each.ravel(), 0, oldest) for profile in profiles for each in profile.break_points()
        ]
        pieces = oldest * _SHARES.copy()
        return jnp.sort(jnp.concatenate([pieces, *breaks])) if breaks else pieces

    def point_mass_ages(self, network: Network) -> dict[str, Array]:
        self._require_fit(self.network(), network)
        return {}

    def _require_fit(self, own: Network, network: Network) -> None:
        self.require_single("a run")
        domain = own.domain
        if network.domain != domain or any(network.labels.get(c) != g for c, g in self.labels):
            raise InputError(
                f"the equilibrium to start from has the compartments and groups {self.compartments} on "
                f"{domain}, but the model has {network.labels} on {network.domain}"
            )

    def stocks(self, network: Network, space: Basis) -> tuple[dict[str, Stock], Array]:
        own = self.network()
        self._require_fit(own, network)
        stocks = {}
        for name in self.compartments:

            def density(ages: Array, name: str = name) -> Array:
                return jax.vmap(space.uniform)(self.density(own, name, ages))

            total = space.uniform(self.totals[name, PEOPLE])
            stocks[name] = Stock(jnp.zeros((0, *total.shape)), Spread(density, self.pieces(own, name), total))
        return stocks, self.ok

    def events_before(self, network: Network, space: Basis, flow: str, lags: Array) -> Array | None:
        if flow not in self.fluxes:
            return None
        return jax.vmap(lambda lag: space.uniform(lag * self.fluxes[flow]))(lags)
