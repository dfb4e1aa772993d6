"""Solving a run again, to keep what happened in every step."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...arrays import divide
from ...compiling import lazy_jit
from ...models.base import AbstractModel
from ...models.network import Network
from ...models.prepared import Times
from ...models.start import AbstractStart
from ...modules import changed
from ..blocks import from_group_axis
from ..inputs import Observed, Table
from ..krogstad import apply
from ..plan import Plan, make_plan, with_chains
from ..problem import Problem
from ..pulses import Jump, due, first_of
from ..resolution import Resolution
from ..schedule import time_margin
from ..stepping import every_step
from .characteristics import Past
from .curve import Curve
from .survival import Departures, Pulsed

_PANEL = 4  # steps under one polynomial
_POWERS = np.vander(np.linspace(0, 1, _PANEL + 1), increasing=True)  # at the ends of those steps
# A polynomial's coefficients from its values at those ends, and from its integrals over the steps.
_FROM_VALUES = np.linalg.inv(_POWERS)
_FROM_SUMS = np.linalg.inv(np.diff(_POWERS[:, 1:] / np.arange(1, _PANEL + 1), axis=0))


def retrace(model: AbstractModel, start: AbstractStart, times: Times, resolution: Resolution) -> Past:
    """Solve again, at half the step or less, and keep what happened in every step."""
    network = Network(model)
    finer = changed(resolution, steps=_PANEL * math.ceil(resolution.steps / 2))
    return _retrace(model, start, with_chains(make_plan(network, start, times, finer), network, start))


def _on_panels(first: Array, last: Array) -> Array:
    """Values at the ends of each panel's steps, from those at every step's start and end."""
    first, last = (each.reshape(-1, _PANEL, *each.shape[1:]) for each in (first, last))
    return jnp.concatenate([first, last[:, -1:]], 1)


def _table_on_panels(table: Table) -> Table:
    def on_panels(leaf: Float[Array, "segment step 3 ..."]) -> Array:
        first, last = (jax.lax.collapse(leaf, 0, 2)[:, at] for at in (0, 2))
        return _on_panels(first, last)

    return jax.tree.map(on_panels, table)


def _arrivals(problem: Problem, compartment: str, counts: Array) -> Float[Array, "step *space group"]:
    """The people who enter a compartment in every step."""
    groups = problem.network.columns(compartment)
    arrivals = jnp.zeros((len(counts), *problem.space.shape, groups))
    for name, flow in problem.network.flows.items():
        if flow.destination == compartment:
            events = problem.system.events(counts)[name][..., None]
            own = events[..., 0] if flow.shares is None else jnp.sum(events * flow.shares, -2)
            arrivals = arrivals + from_group_axis(own, groups, -1)
    return arrivals


def _pulses(problem: Problem, jumps: Jump | None) -> dict[str, Pulsed]:
    if jumps is None:
        return {}
    boundaries = jnp.asarray(problem.schedule.boundaries)
    events = problem.system.events(jumps.counts)
    found = {}
    for name, now in due(problem.network, problem.schedule).items():
        segment = jnp.argmax(now, 0)
        acted = jnp.any(first_of(now), 0)

        def own(values: Array, segment: Array = segment, acted: Array = acted) -> Array:
            return jax.vmap(jnp.multiply)(values[segment], acted)

        shares = own(jumps.shares[name]) if name in jumps.shares else None
        found[name] = Pulsed(jnp.where(acted, boundaries[segment], boundaries[-1]), own(events[name]), shares)
    return found


@lazy_jit
def _retrace(model: AbstractModel, start: AbstractStart, plan: Plan) -> Past:
    problem = Problem(model, start, plan)
    network = problem.network
    system = problem.system
    steps = plan.resolution.steps
    before, after, counts, jumps = every_step(problem.step_data(), problem.initial_state(), steps)
    starts, lengths = (each.reshape(-1, _PANEL) for each in problem.schedule.step_times(steps, steps))
    spans = jnp.sum(lengths, 1)

    def curve(matrix: np.ndarray, values: Array) -> Curve:
        return Curve(starts[:, 0], spans, jnp.einsum("ks,ps...->pk...", matrix, values, precision="highest"))

    def rate(totals: Array) -> Curve:
        """From the events in every step."""
        return curve(
            _FROM_SUMS.copy(), jax.vmap(divide)(totals.reshape(-1, _PANEL, *totals.shape[1:]), spans)
        )

    entries = {name: rate(_arrivals(problem, name, counts)) for name in network.labels}

    def observed(row: Table, state: Array) -> tuple[Observed, dict[str, Array]]:
        infectious = {name: problem.infectiousness(name, row, state) for name in network.infections()}
        if problem.space.shape:
            return Observed({}, {}, {}), infectious
        return problem.inputs.observed(row, apply(system.c, state)), infectious

    on_panels = jax.vmap(jax.vmap(observed))(_table_on_panels(problem.table), _on_panels(before, after))
    seen, infectious = jax.tree.map(lambda values: curve(_FROM_VALUES.copy(), values), on_panels)
    for name, diverted in seen.diverted.items():
        gross = jnp.pad(entries[name].coefficients, ((0, 0), (0, 1), (0, 0)))
        entries[name] = Curve(starts[:, 0], spans, gross - diverted.coefficients)
    margin = jax.lax.stop_gradient(time_margin(jnp.asarray(problem.schedule.boundaries)))
    final = system.people(system.summed(after[-1]))
    last = jnp.asarray(problem.schedule.boundaries)[-1]
    flows = {name: rate(each) for name, each in system.events(counts).items()}
    return Past(
        model=model,
        start=start,
        space=problem.space,
        first=problem.first,
        last=last,
        entries=entries,
        departures=Departures(seen.intensities, seen.movements, _pulses(problem, jumps), margin),
        infectiousness=infectious,
        final=final,
        events=flows,
        moved={},
    )
