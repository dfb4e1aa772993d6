"""A chain of stages, which is exact where the only profile of age is a Gamma wait of whole shape."""

from collections.abc import Collection

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..arrays import Numbers, is_traced
from ..models.network import Network
from ..models.start import AbstractStart
from ..profiles.base import AbstractProfile
from ..profiles.waiting import Gamma

_MOST_STAGES = 20  # past these a grid has fewer unknowns


def chains_in(network: Network, start: AbstractStart, among: Collection[str] | None = None) -> dict[str, int]:
    """The compartments that are chains, each with its most stages in any group. A traced shape is none."""
    found = {}
    for name in network.aged():
        if (among is not None and name not in among) or not start.all_new(name):
            continue
        ((flow, part), wait), *others = network.age_profiles(name).items()
        if others or part != "rate" or type(wait) is not Gamma or flow not in network.exits(name):
            continue
        if is_traced(wait.shape) or (network.movements(name) and wait.group_shape()):
            continue  # whoever moves keeps their age, which is not their stage in another chain
        shape = np.asarray(wait.shape)
        if np.all(shape == shape.round()) and shape.max() <= _MOST_STAGES:
            found[name] = int(shape.max())
    return found


class Chain(eqx.Module):
    """What a `Grid` is to the system. Stages past a group's shape stay empty."""

    wait: Gamma
    size: int = eqx.field(static=True)

    @property
    def _last(self) -> Float[Numbers, "group 1"]:
        shape = self.wait.shape if is_traced(self.wait.shape) else np.asarray(self.wait.shape)
        return shape.reshape(-1, 1) - 1

    @property
    def _rate(self) -> Float[Array, "group 1"]:
        return jnp.reshape(self.wait.shape / self.wait.mean, (-1, 1))

    @property
    def valid(self) -> Bool[Numbers, ""]:
        """Whether the shape is still one that the stages can hold."""
        return (self._last == np.arange(self.size)).any(1).all()

    @property
    def entry(self) -> np.ndarray:
        return np.eye(self.size)[0]

    @property
    def speeds(self) -> Float[Array, "group 1"]:
        return self._rate

    def ageing(self) -> Float[Array, "group size size"]:
        onward = (np.arange(self.size) < self._last)[:, None] * (np.eye(self.size, k=-1) - np.eye(self.size))
        return self._rate[..., None] * onward

    def project(self, profile: AbstractProfile) -> tuple[Float[Array, "group size size"], float]:
        """The wait's hazard as a matrix, and its least value."""
        assert profile is self.wait
        return self._rate[..., None] * (
            (np.arange(self.size) == self._last)[:, None] * np.eye(self.size)
        ), 0.0


def chain_of(network: Network, compartment: str, stages: int) -> Chain:
    (wait,) = network.age_profiles(compartment).values()
    assert isinstance(wait, Gamma)
    return Chain(wait, stages)
