"""What the solver needs to know of a starting state, whatever it came from."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .network import Network

# Maps ages of shape (age, 1) or (age, group) to values of shape (age, *space, group).
AlongAge = Callable[[Array], Array]


def for_each_group(fn: AlongAge, ages: Float[Array, "age group"]) -> Float[Array, "age group"]:
    """`fn`, which takes only ages that all groups share, at ages that may differ between them."""
    if ages.shape[1] == 1:
        return fn(ages)
    return jnp.diagonal(fn(ages.reshape(-1, 1)).reshape(*ages.shape, -1), 0, 1, 2)


class Basis(Protocol):
    """How a function of position is stored. Without a domain `shape` is `()` and it is one value."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def uniform(self, value: Array) -> Array: ...

    def project(self, fn: Callable[[Array], Array]) -> tuple[Array, Array]: ...

    def mean(self, coefficients: Array, axis: int = 0) -> Array: ...


class Spread(NamedTuple):
    """People spread over age."""

    density: AlongAge
    pieces: Float[Array, " edge"]  # rising ages from 0 to the oldest, between which `density` is smooth
    total: Float[Array, "*space group"]


class Stock(NamedTuple):
    """The people in one compartment: point masses, each of one age, and those spread over age."""

    point_masses: Float[Array, "mass *space group"]
    spread: Spread | None = None

    @property
    def total(self) -> Float[Array, "*space group"]:
        return jnp.sum(self.point_masses, 0) + (0 if self.spread is None else self.spread.total)


class AbstractStart(eqx.Module):
    """A state from which a run can start: an `Initial`, an equilibrium, or the end of a run."""

    @abc.abstractmethod
    def stocks(self, network: Network, space: Basis) -> tuple[dict[str, Stock], Bool[Array, ""] | bool]:
        """The compartments that are not empty, and whether the traced values are admissible."""

    @abc.abstractmethod
    def point_mass_ages(self, network: Network) -> dict[str, Float[Array, " mass"]]:
        """The ages of the point masses of `stocks`, at least for the compartments that have an age axis."""

    def all_new(self, compartment: str) -> bool:
        """Whether all its people are sure to be of age 0."""
        return False

    def infectiousness_before(self, network: Network, space: Basis, flow: str, now: Array) -> AlongAge | None:
        """The infectiousness behind a delayed flow, by time before `now`; `None` if it was constant."""
        return None

    def stated_history(self, network: Network, flow: str) -> Callable[[Array], Array] | None:
        """Past infectiousness as a function of time, if the user stated it. It need not join the present."""
        return None

    def events_before(
        self, network: Network, space: Basis, flow: str, lags: Float[Array, " lag"]
    ) -> Float[Array, "lag *space group"] | None:
        """The events of a flow within each of `lags` before the start; `None` if it has no past."""
        return None
