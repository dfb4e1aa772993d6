"""What a run holds, and what is worked out from it. `Run` is its public face."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..arrays import Numbers, as_ages, is_traced, numbers_for
from ..calls import warn
from ..compiling import lazy_jit
from ..errors import InputError, unknown
from ..models.network import Network
from ..modules import Frozen
from ..profiles.clock import Clock
from ..reads import code_in
from .accuracy import distance
from .past.characteristics import Past
from .past.retrace import retrace
from .plan import make_plan, with_chains
from .resolution import Resolution
from .solve import solve
from .space import Positions, Space

Labels = tuple[tuple[str, tuple[str, ...]], ...]  # names, each with the labels of its groups

_LEAST_CHANGE = 1e-3  # of a series' peak: a second solve that ends nearer than this is taken to agree


class RunRecord(eqx.Module):
    """The series of a solve, which in space are coefficients of cosines, and the problem that gave them."""

    times: Float[Array, " time"]
    ok: Bool[Array, ""]
    resolution: Resolution
    error: Float[Array, ""] | None
    people: dict[str, Float[Array, "time *space group"]]
    events: dict[str, Float[Array, "interval *space group"]]
    problem: Frozen  # the model and the start
    title: str = eqx.field(static=True)
    compartment_labels: Labels = eqx.field(static=True)
    flow_labels: Labels = eqx.field(static=True)
    space: Space = eqx.field(static=True)
    clock: Clock = eqx.field(static=True)
    region: Array | None = None  # each mode's integral over the part of the domain that is counted
    first: Array | None = None  # the time of the start, if that is before `times`

    @property
    def compartments(self) -> dict[str, tuple[str, ...]]:
        return dict(self.compartment_labels)

    @property
    def dates(self) -> np.ndarray | None:
        return self.clock.dates(self.times) if self.clock.dated else None

    def compartment(self, name: str) -> Array:
        if name in self.events:
            raise InputError(f'"{name}" is a flow; its events are run.incidence("{name}")')
        if name not in self.people:
            raise unknown("compartment", name, self.compartments, self.title)
        return self.people[name]

    def in_people(self, values: Array) -> Array:
        return _over_space(values, self.space, self.region) if self.space.shape else values

    def density(self, compartment: str, ages: Float[ArrayLike, " age"]) -> Float[Array, "time group age"]:
        self.compartment(compartment)
        at = as_ages(ages)
        return _densities(self.past(), compartment, self.times, at, self.region, self.ok)

    def field(self, compartment: str, points: Positions) -> Float[Array, "time group point"]:
        modes = self.spatial("field").at(points)
        return _at_points(self.compartment(compartment), modes)

    def spatial(self, method: str) -> Space:
        if not self.space.shape:
            raise InputError(f"run.{method} needs a spatial model, and {self.title} has no domain")
        return self.space

    def past(self) -> Past:
        if np.ndim(self.ok):
            raise InputError("this run is a batch from jax.vmap; ask for ages inside the mapped function")
        model, start = self.problem.thaw()
        xp = numbers_for(self.first, self.times)
        times = self.times if self.first is None else xp.append(self.first, self.times)
        past = retrace(model, start, times, self.resolution)
        if code_in(self.problem) and not is_traced((self, past)) and self._differs(past.final):
            network = Network(model)
            plan = with_chains(make_plan(network, start, times, self.resolution), network, start)
            if self._differs({name: each[-1] for name, each in solve(model, start, plan).people.items()}):
                warn(
                    "the ages in a run are found by solving it again, and that now gives other numbers: a "
                    "function of its model reads a value that has changed since. Make that value a "
                    "parameter of the model, or simulate the run again"
                )
        return past

    def _differs(self, final: dict[str, Array]) -> bool:
        """Whether a run that did not fail clearly ends elsewhere."""
        ours = np.concatenate([np.reshape(self.people[name], (len(self.times), -1)) for name in final], 1)
        theirs = np.vstack([ours[:-1], np.concatenate([np.ravel(each) for each in final.values()])])
        return bool(self.ok) and distance([theirs], [ours]) > max(_LEAST_CHANGE, 3 * float(self.error or 0))


@lazy_jit
def _over_space(values: Array, space: Space, region: Array | None) -> Array:
    weights = space.over() if region is None else region
    return jnp.sum(values * weights[..., None, :, None], -2)


@lazy_jit
def _at_points(values: Array, modes: Array) -> Array:
    return jnp.einsum("...mg,pm->...gp", values, modes, precision="highest")


@lazy_jit
def _densities(past: Past, name: str, times: Array, ages: Numbers, region: Array | None, ok: Array) -> Array:
    began = past.beginning()
    values = jax.lax.map(lambda time: past.density(began, name, time, jnp.asarray(ages)[:, None]), times)
    values = _over_space(values, past.space, region) if past.space.shape else values
    return jnp.moveaxis(values, 1, -1) * jnp.where(ok, 1, np.nan)
