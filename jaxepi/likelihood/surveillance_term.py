"""One `Surveillance` as a term of the likelihood: a solve, and the observation terms that read it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..analysis.equilibrium import AtEquilibrium, Equilibrium
from ..arrays import Numbers, as_float
from ..compiling import lazy_jit
from ..errors import InputError
from ..evidence.reporting_delay import MOST_PIECES, finer_times
from ..evidence.surveillance import Surveillance
from ..free.names import Place, places, start_places
from ..free.space import entries_of, substitute
from ..models.amounts import ByLabel
from ..models.base import AbstractModel
from ..models.initial import Initial
from ..models.network import Network, network_of
from ..models.prepared import Prepared
from ..models.roles import susceptible_groups
from ..models.start import AbstractStart
from ..modules import changed
from ..parameters import AbstractParameter, Free, has_parameters, resolve
from ..profiles.base import AbstractProfile
from ..profiles.clock import Clock, on_clock
from ..solver.chain import chains_in
from ..solver.grid import Grid
from ..solver.plan import Plan, cuts_in_time, make_grids, make_plan, with_breaks_apart, with_chains
from ..solver.prepare import as_start
from ..solver.resolution import Resolution, grid_names, space_of
from ..solver.run import Run
from ..solver.schedule import lead_in
from ..solver.search import searched_grids
from ..solver.solve import Solution, solve
from .arranged import arranged
from .expectation import Solved
from .matching import Match, match, table_times
from .observation_term import ObservationTerm, Prediction
from .padding import ROWS, Room, capacity, padded_schedule, repeated, with_open_steps
from .term import AbstractTerm, Outcome

_SAME_TIME = 1e-9  # as a share of the whole span: times this close differ only by rounding
_AFTER_ONE_TIME = 1e-3  # relative: a solve needs an end, also where only its first time is read
_PIECES_OF_TOTALS = 400  # at most, between two running totals whose reporting varies

Predictions = tuple[Prediction, ...]


class SurveillanceTerm(AbstractTerm[Predictions]):
    """Templates and arrays. The solve runs through `times`, from `free_start_time` if there is one."""

    model: AbstractModel
    start: AbstractStart
    free_start_time: PyTree  # a parameter, its value, or `None`
    times: np.ndarray
    observations: tuple[ObservationTerm, ...]
    plan: Plan | None = None
    room: Room | None = eqx.field(static=True, default=None)  # comes with the plan

    def replace(self, **changes: object) -> "SurveillanceTerm":
        return dataclasses.replace(self, **changes)

    @property
    def needs_timing(self) -> bool:
        return any(term.expectation.needs_timing for term in self.observations)

    def padded(self) -> "SurveillanceTerm":
        plan, room = self.plan, self.room
        assert plan is not None and room is not None
        term = self
        if room.segments:
            grain = min(room.segments, ROWS * (MOST_PIECES if self.needs_timing else 1))
            intervals = capacity(self.times.shape[-1] - 1, grain)
            if (schedule := padded_schedule(plan.schedule, intervals)) is not None:
                plan = plan.replace(schedule=schedule)
                observations = tuple(each.padded(intervals) for each in self.observations)
                term = self.replace(times=repeated(self.times, intervals + 1), observations=observations)
        return term.replace(plan=with_open_steps(plan, room), room=None)

    def trimmed(self, predictions: Predictions) -> Predictions:
        pairs = zip(self.observations, predictions, strict=True)
        return tuple(each._replace(linked=each.linked[:, : term.lower.shape[-2]]) for term, each in pairs)

    def trimmed_solution(self, solution: Solution | None) -> Solution | None:
        assert solution is not None
        count = self.times.shape[-1] + (self.free_start_time is not None)
        people = {name: each[:, :count] for name, each in solution.people.items()}
        events = {name: each[:, : count - 1] for name, each in solution.events.items()}
        return solution._replace(people=people, events=events)

    def prepared(self, values: np.ndarray) -> Prepared:
        """At concrete values."""
        model, start, first = substitute((self.model, self.start, self.free_start_time), values)
        times = self.times if first is None else np.append(np.asarray(first), self.times)
        return Prepared.of(model, start, np.asarray(as_float(times, "times")))

    def predict(self, values: Numbers) -> tuple[Predictions, Outcome]:
        """A prediction for each observation term."""
        own: SurveillanceTerm = substitute(self, values)
        assert own.plan is not None
        prepared = Prepared.of(own.model, own.start, own.times)
        breaks_move = own.plan.cuts or set(prepared.network.aged()) - {
            *own.plan.grids,
            *dict(own.plan.chains),
        }
        network, start, _ = with_breaks_apart(prepared) if breaks_move else prepared
        plan, times, lead = own._with_lead_in(own.plan)
        solution = solve(network.model, start, plan, own.free_start_time)
        space = space_of(plan.resolution, network)
        before = functools.partial(start.events_before, network, space)
        solved = Solved(solution, times, lead, space, before)
        predictions = tuple(term.predict(solved) for term in own.observations)
        if lead > 1:
            solution = _lead_in_merged(solution, lead)
        ok = solution.ok
        for term in own.observations:
            ok = ok & term.admissible()
        return predictions, (ok, solution._replace(grids={}))

    def _with_lead_in(self, plan: Plan) -> tuple[Plan, Array, int]:
        """The plan to solve by, the times of its outputs, and how many of those lie before the data."""
        times = jnp.asarray(self.times)
        if self.free_start_time is None:
            return plan, times, 0
        if not self.needs_timing:
            return plan, jnp.append(self.free_start_time, times), 1
        # They need to know when, before the data begin, the events happened.
        lead = plan.lead
        schedule = lead_in(plan.schedule, self.free_start_time, lead)
        outputs = jnp.concatenate([jnp.arange(lead), schedule.outputs[1:]])
        plan = plan.replace(lead=0, schedule=dataclasses.replace(schedule, outputs=outputs))
        return plan, jnp.concatenate([schedule.boundaries[:lead], times]), lead

    def log_likelihood(self, predictions: Predictions) -> Array:
        pairs = zip(self.observations, predictions, strict=True)
        return jnp.asarray(sum(term.log_likelihood(each) for term, each in pairs))

    def information(self, predictions: Predictions) -> Callable[[Predictions], Predictions]:
        products = [term.information(each) for term, each in zip(self.observations, predictions, strict=True)]
        return lambda changes: tuple(product(each) for product, each in zip(products, changes, strict=True))


def _lead_in_merged(solution: Solution, lead: int) -> Solution:
    """With its first `lead` intervals as one."""
    people = {name: jnp.concatenate([each[:1], each[lead:]]) for name, each in solution.people.items()}
    events = {
        name: jnp.concatenate([each[:lead].sum(0)[None], each[lead:]])
        for name, each in solution.events.items()
    }
    return solution._replace(people=people, events=events)


class Moving(NamedTuple):
    """What depends on the parameters, and so cannot be settled before a solve."""

    cuts: tuple[bool, ...]  # for each of `cuts_in_time`
    grids: tuple[str, ...]  # whose edges move
    changing: tuple[str, ...]  # the grids whose edges or profiles do
    chains: tuple[str, ...]  # the compartments that are chains whatever the parameters are


def _differ(first: PyTree, second: PyTree) -> bool:
    return not all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def _lasting_chains(outbreak: SurveillanceTerm, values: np.ndarray) -> tuple[str, ...]:
    """Those whose shape reads no free number. A nudge would not show it, since a `Derived` may be flat."""
    found = chains_in(*outbreak.prepared(values)[:2])
    if not found:
        return ()
    templates = jax.tree.map(
        lambda node: node if len(entries_of(node)) else resolve(node),
        (outbreak.model, outbreak.start),
        is_leaf=lambda node: isinstance(node, AbstractParameter),
    )
    lasting: list[str] = []

    def look(values: Array) -> None:
        model, start = substitute(templates, values)
        lasting.extend(chains_in(Network(model), start, found))

    jax.eval_shape(look, values)
    return tuple(lasting)


def moving_parts(outbreak: SurveillanceTerm, values: np.ndarray, nearby: np.ndarray) -> Moving:
    """What moves between two vectors that differ in every entry."""

    def parts(values: np.ndarray) -> tuple[PyTree, dict[str, PyTree], dict[str, PyTree]]:
        network, start, times = outbreak.prepared(values)
        profiles = {name: list(network.age_profiles(name).values()) for name in network.aged()}
        edges = {}
        for name in grid_names(network):
            if name in profiles:
                edges[name] = [each.break_points() for each in profiles[name]]
            else:
                edges[name] = network.delays()[name]
        return cuts_in_time(network, start, times[0]), edges, profiles

    breaks, edges, profiles = parts(values)
    try:
        other_breaks, other_edges, other_profiles = parts(nearby)
    except InputError as error:
        raise InputError(
            f"the smallest change of the Free values makes the model invalid: {error}; start further from "
            "that limit, or build the condition in with Derived"
        ) from None
    grids = tuple(name for name in edges if _differ(edges[name], other_edges[name]))
    changing = [name for name in profiles if _differ(profiles[name], other_profiles[name])]
    cuts = tuple(map(_differ, breaks, other_breaks))
    return Moving(cuts, grids, (*grids, *changing), _lasting_chains(outbreak, values))


def plan_for(outbreak: SurveillanceTerm, values: np.ndarray, resolution: Resolution, moving: Moving) -> Plan:
    free_start = outbreak.free_start_time is not None
    network, start, times = outbreak.prepared(values)
    plan = make_plan(network, start, times, resolution, moving=moving.cuts, moving_start=free_start)
    return with_chains(plan, network, start, varied=set(resolution.chains) - set(moving.chains))


@functools.partial(lazy_jit, patient=True, numpy=True)
def _placed(
    model: AbstractModel, start: AbstractStart, plan: Plan, ends: Array, names: tuple[str, ...]
) -> dict[str, Grid]:
    network = Network(model)
    stocks, _ = start.stocks(network, space_of(plan.resolution, network))
    grids = make_grids(plan, network, stocks, ends[0], ends[1])
    return {name: grids[name] for name in names}


def frozen_grids(
    outbreak: SurveillanceTerm, values: np.ndarray, plan: Plan, moving: Moving, searched: bool
) -> dict[str, Grid]:
    """The grids that need not move with the parameters, placed for `values`."""
    prepared = outbreak.prepared(values)
    others = {*moving.grids, *dict(plan.chains)}
    names = tuple(name for name in grid_names(prepared.network) if name not in others)
    if not names:
        return {}
    grids = searched_grids(prepared, plan.resolution) if searched else None
    if grids is not None:
        return jax.device_get({name: grids[name] for name in names})
    # Any times and steps share the program.
    bare = Plan(changed(plan.resolution, steps=1), None, chains=plan.chains)  # pyright: ignore[reportArgumentType]
    ends = as_float([prepared.times[0], prepared.times[-1]], "times")
    return _placed(prepared.model, prepared.start, bare, ends, names)


def _in_order(start: AbstractStart | Run, network: Network) -> AbstractStart:
    """`start` without labels, which would make like outbreaks differ in structure."""
    if not isinstance(start, Initial):
        return as_start(start)
    usual = susceptible_groups(network)
    start.point_mass_ages(network)  # which checks its names

    def plain(tree: PyTree, groups: tuple[str, ...], name: str) -> PyTree:
        def one(node: object) -> object:
            return arranged(node, groups, name) if isinstance(node, ByLabel) else node

        return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, ByLabel))

    amounts = {
        name: plain(amount, network.labels[name], f"initial {name}")
        for name, amount in start.compartments.items()
    }
    sizes = {
        c: plain(n, network.labels[c], "population") for c, n in (start.by_compartment(network) or {}).items()
    }
    parts = amounts, sizes or plain(start.population, usual, "population")
    return eqx.tree_at(lambda s: (s.compartments, s.population), start, parts, is_leaf=lambda n: n is None)


def _solve_times(evidence: Surveillance, clock: Clock) -> tuple[PyTree, np.ndarray]:
    """The free start, if there is one, and the other times of the solve."""
    times = np.unique(np.concatenate([np.ravel(table_times(each, clock)) for each in evidence.observations]))
    times = times[np.diff(times, prepend=-np.inf) > _SAME_TIME * np.ptp(times)]
    first = on_clock(evidence.start_time, clock)
    free = has_parameters(first)
    if first is not None:
        now = float(resolve(first))
        if not (now < times[0] or (now == times[0] and not free)):
            dates = f" ({clock.dates(times[0]).astype('M8[D]')})" if clock.dated else ""
            raise InputError(
                f"start_time is {now:g}, but must lie before the data begin at time {times[0]:g}{dates}; "
                "start earlier, as with Free(-30, lower=-inf), or leave out the first rows"
            )
        times = times if free else np.union1d(times, [now])
    if len(times) < 2:
        if first is None and not isinstance(evidence.start, Equilibrium | AtEquilibrium):
            raise InputError(
                f"the data hold only the time {times[0]:g}, at which the start is then taken to hold; give "
                "an earlier start_time, or start from AtEquilibrium()"
            )
        times = np.append(times, times[0] + _AFTER_ONE_TIME * max(abs(times[0]), 1))
    totals = [each for each in evidence.observations if getattr(each, "cumulative", False)]
    shares = [on_clock(resolve(each.reporting), clock) for each in totals]
    if varying := [each for each in shares if isinstance(each, AbstractProfile)]:
        breaks = np.concatenate(
            [np.empty(0), *(np.ravel(own) for each in varying for own in each.break_points())]
        )
        apart = np.abs(breaks[:, None] - times).min(1) > _SAME_TIME * np.ptp(times)
        times = np.union1d(times, breaks[apart & (times[0] < breaks) & (breaks < times[-1])])
        times = finer_times(times, _PIECES_OF_TOTALS)
    elif any(getattr(each, "delay", None) is not None for each in evidence.observations):
        times = finer_times(times)
    return first if free else None, times


def make_surveillance_term(
    model: AbstractModel, evidence: Surveillance, clock: Clock, prefix: tuple[str, ...]
) -> tuple[SurveillanceTerm, list[Match], list[Place], list[tuple[Free, float]]]:
    """The term, still with its `Free`s; its matches; the places of its own `Free`s; and limits on them."""
    network = network_of(model)
    first, times = _solve_times(evidence, clock)
    several = len(evidence.observations) > 1
    matches = [
        match(each, network, clock, times, (*prefix, each.name) if several else prefix)
        for each in evidence.observations
    ]
    found = [*start_places(evidence.start, network, prefix), *places(first, (*prefix, "start_time"))]
    found += [place for each in matches for place in each.places]
    term = SurveillanceTerm(
        model=model,
        start=_in_order(evidence.start, network),
        free_start_time=first,
        times=times,
        observations=tuple(each.term for each in matches),
    )
    ceilings = [(first, times[0])] if isinstance(first, Free) else []
    return on_clock(term, clock), matches, found, ceilings
