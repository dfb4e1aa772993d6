"""`vector_field`: a model in the hands of a user of diffrax."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...arrays import as_float, is_traced
from ...calls import one_call
from ...compiling import in_transformation, quick_jit
from ...data.kinds import DateLike, TimeUnit
from ...errors import InputError
from ...models.base import AbstractModel
from ...models.network import Network
from ...models.prepared import Prepared
from ...models.sanity_checks import check_meaning
from ...models.start import AbstractStart
from ...profiles.clock import TimesLike
from ..blocks import from_group_axis
from ..default_resolution import default_resolution, without_derivatives
from ..diagnosis import explain
from ..plan import Plan, breaks_in_time, make_plan
from ..prepare import check_settings, check_start, clock_for, prepare, read_times
from ..problem import Problem
from ..resolution import Resolution
from ..run import Run
from ..simulate import choose, solve_at, warn_if_inexact
from ..space import Space
from .semilinear import AbstractSemilinear, RealScalar, patience_for_adaptive_steps, semilinear

Parts = tuple[tuple[str, tuple[int, ...], int], ...]  # each name, the unknowns that it sums, and its groups


class VectorField(AbstractSemilinear):
    """What `vector_field` returns: `field(t, y, args)` is the rate of change of `y`. It ignores `args`.

    `y` holds the people in each age cell, and the events since the start. Ages are counted from the first
    of `times`, so a solve starts there, or from a `y` that a solve of this field reached.

    Attributes:
        y0: the state at the first of `times`.
        times: as given, on the model's clock.
        breaks: the rising times at which the field jumps or changes quickly: a controller's `jump_ts`. That
            cannot be empty, so a field without any has one, long after the last of `times`.
        resolution: the age grid's. Its steps have no meaning here.
    """

    y0: Float[Array, "..."]
    times: Float[Array, " time"]
    breaks: Float[Array, " break"]
    resolution: Resolution
    a: Array
    b: Array
    c: Array
    inputs: Callable[[RealScalar, Array], Array]
    _compartments: Parts = eqx.field(static=True)
    _flows: Parts = eqx.field(static=True)
    _space: Space = eqx.field(static=True)

    def people(self, ys: Float[ArrayLike, "..."]) -> dict[str, Float[Array, "*time group"]]:
        """The people in each compartment, for one state or for `solution.ys`."""
        return self._sums(ys, self._compartments)

    def events(self, ys: Float[ArrayLike, "..."]) -> dict[str, Float[Array, "*time group"]]:
        """The events of each flow since the start, likewise."""
        return self._sums(ys, self._flows)

    def _sums(self, ys: ArrayLike, parts: Parts) -> dict[str, Array]:
        ys = as_float(ys, "ys")
        if ys.shape[-self.y0.ndim :] != self.y0.shape:
            raise InputError(f"ys has shape {ys.shape}, but this field's states have shape {self.y0.shape}")
        if self._space.shape:
            ys = ys[..., 0, :, :] * np.prod(self._space.sides)
        return {
            name: from_group_axis(jnp.sum(ys[..., np.array(own, int)], -1), groups, -1)
            for name, own, groups in parts
        }

    def __repr__(self) -> str:
        names = ", ".join(name for name, _, _ in self._compartments)
        return f"VectorField of {names}, with states of shape {self.y0.shape}"


@one_call
def vector_field(
    model: AbstractModel,
    start: AbstractStart | Run,
    times: TimesLike,
    resolution: Resolution | None = None,
    *,
    tolerance: float = 1e-4,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
) -> VectorField:
    """A model on its age grids, as the right-hand side for `diffrax.ODETerm`, with its starting state.

    The arguments are those of `simulate`, and `times` says over which span the field will be solved. Called
    plainly, it finds the grids that meet the tolerance. Inside `jax.jit`, `grad` or `vmap` it takes generous
    ones, and checks nothing; a bad value then gives NaN. A model with a `Pulse` has no field.
    """
    times, clock = read_times(times, clock_for(model, start, origin, time_unit))
    problem = prepare(model, start, times, clock)
    check_settings(tolerance, resolution)
    network = problem.network
    check_meaning(network)
    check_start(start, times[0], clock, network, "begin times where it ends")
    for name in network.pulses():
        raise InputError(
            f"{name} is a Pulse, which makes the state jump, and a vector field cannot; use "
            "simulate(..., solver=), or a Transition at a rate that is high for a short time"
        )
    if resolution is None and in_transformation(problem.model, problem.start, times):
        fixed = without_derivatives((problem.model, problem.start, times))
        resolution = default_resolution(*Prepared.of(*fixed), tolerance)
    elif resolution is None:
        found = choose(problem, tolerance)
        resolution = found.resolution
        warn_if_inexact(network, found.error, resolution, tolerance)
    breaks = breaks_in_time(*problem)
    beyond = 2 * times[-1:] - times[0]
    if is_traced((breaks, times)):
        breaks = jnp.sort(jnp.where((breaks > times[0]) & (breaks < times[-1]), breaks, beyond))
    else:
        breaks = np.unique(breaks[(breaks > times[0]) & (breaks < times[-1])])
    breaks = breaks if len(breaks) else beyond
    plan = make_plan(network, problem.start, times, resolution)
    field = _field(problem.model, problem.start, plan, as_float(times, "times"), as_float(breaks, "breaks"))
    if not is_traced(field) and not np.isfinite(field.y0).all():
        explain(problem, resolution, solve_at(problem, resolution), chosen=False)
    return field


@quick_jit
def _field(
    model: AbstractModel, start: AbstractStart, plan: Plan, times: Array, breaks: Array
) -> VectorField:
    problem = Problem(model, start, plan)
    system = problem.system
    network: Network = problem.network
    bare = semilinear(problem, patience_for_adaptive_steps(problem))
    state = problem.initial_state()
    y0 = jnp.concatenate([state, jnp.zeros((*state.shape[:-1], len(system.counts)))], -1)
    reads = jnp.zeros((*state.shape[:-1], system.c.shape[-2]))
    totals = dict(zip(network.labels, system.totals(), strict=True))
    counters = {name: (system.where[kind, name].start,) for kind, name in system.counts}
    return VectorField(
        y0=y0 * jnp.where(problem.valid, 1, np.nan),
        times=times,
        breaks=breaks,
        resolution=plan.resolution,
        a=bare.a,
        b=bare.b,
        c=bare.c,
        inputs=_Timed(eqx.filter_closure_convert(bare.inputs, times[0], reads)),
        _compartments=tuple(
            (name, tuple(np.flatnonzero(row).tolist()), network.columns(name)) for name, row in totals.items()
        ),
        _flows=tuple(
            (name, counters.get(name, ()), network.columns(network.home(name))) for name in network.flows
        ),
        _space=problem.space,
    )


class _Timed(eqx.Module):
    """A traced function, which must get its time in the type for which it was traced."""

    traced: Callable[[Array, Array], Array]

    def __call__(self, t: RealScalar, reads: Array) -> Array:
        return self.traced(jnp.asarray(t, reads.dtype), reads)
