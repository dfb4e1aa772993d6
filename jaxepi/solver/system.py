"""A model on its age grids, as `x' = A x + B u(t, C x)`.

`A` holds all that is linear with constant coefficients: ageing, transitions, deaths, births, delay lines
and a counter for every flow that is not idle. The inputs `u` are the rest (infection, rates that vary in
time, functions, point masses, movement, transfers), and see the state through the read-outs `C`. Along the
group axis each group has matrices of its own, and groups meet only in `u`.

The parts of the state are named by keys:
    ("people", compartment)       the masses on its grid, or its one number
    ("weight", compartment)       its point masses, as they would be if nobody left by a rate of age
    ("point_mass", compartment)   the people in those point masses
    ("line", flow)                past infectiousness, ageing along a delay line
    (line_of(compartment), flow)  the same for one compartment, without its factor of time
    ("source", flow)              a constant rate of birth
    ("count", flow)               events, and by `shortfall_key` those that could not be; these come last,
                                  and nothing depends on them

So are the read-outs:
    ("people", compartment), ("weight", compartment)   those parts of the state
    total_key(compartment, role)                       the sum of the masses, weighted by a profile of age
    ("lagged", *its key)                               a delay line, read at the flow's delays
    ("held", compartment), ("net", compartment)        for the source of a transfer: its people at the start
                                                       of the step, and their rate of change by `A`

The parts of `u` are named by an `InputKey`.
"""

from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..arrays import Numbers
from ..models.flows.base import PEOPLE, AbstractFlow, Role
from ..models.flows.campaign import Pulse, Transfer
from ..models.flows.infection import Infection
from ..models.network import Network
from ..profiles.base import AbstractProfile
from ..profiles.rates import OverAgeAndTime, OverTime, ResolvedRate, age_part, constant_part
from .blocks import Blocks, Key, from_group_axis, slices
from .chain import Chain
from .grid import Grid
from .point_masses import exact_exits
from .rationing import rationed_sources
from .space import Space

_ONE = np.ones((1, 1))
_NEGATIVE_SLACK = 1e-3  # of a profile's largest mean over a cell: so far below zero may be rounding


class InputKey(NamedTuple):
    """A part of `u`. Its kind is one of:

    "arrival"      people who come from outside, or who are shared out among other groups
    "removal"      a stepped flow out of each unknown of `compartment`
    "point_mass"   a flow out of the point masses of `compartment`
    "thinning"     what a stepped flow takes from the weights of those point masses
    "feed"         infectiousness that `compartment` puts on the flow's delay line, beside that in `A`
    "diverted"     what a transfer takes of the newcomers to `compartment`
    "shortfall"    what it finds nobody for
    "moved"        all movement, of each unknown of `compartment` with the name `part`
    """

    kind: Literal["arrival", "removal", "point_mass", "thinning", "feed", "diverted", "shortfall", "moved"]
    flow: str
    compartment: str = ""
    part: str = ""


def line_of(compartment: str) -> str:
    """A factor of time may jump, which converges slowly along a line; so it is applied at the far end."""
    return f"line of {compartment}"


def shortfall_key(flow: str) -> str:
    """Among the events of a solve, the people whom a flow was told to take and did not find."""
    return f"{flow} shortfall"


def event_homes(network: Network) -> dict[str, str]:
    """For each series of events, the compartment in whose groups it is counted."""
    flows = {name: name for name in network.flows} | {shortfall_key(name): name for name in network.limited()}
    return {key: network.home(name) for key, name in flows.items()}


def total_key(compartment: str, role: Role = PEOPLE) -> Key:
    return ("total", compartment, *role)


def _per_group(rate: Array) -> Array:
    return rate.reshape(-1, 1, 1)


class System:
    """The matrices of a model.

    Args:
        grids: one for each compartment with an age and each flow with a delay.
        point_masses: the ages of the point masses in compartments with an age.
        skipped: flows to leave out.

    Attributes:
        states, counts, inputs, reads: the size of each named part.
        held: which read-outs keep their value through a step, if any do.
        net: for the source of each transfer, the rate of change of its people by each input.
        steep: by flow and source, the factor of age of a rate of age and time, on each unknown.
        valid: false if a profile is negative somewhere on its grid.
    """

    def __init__(
        self,
        network: Network,
        grids: Mapping[str, Grid | Chain],
        point_masses: Mapping[str, Array],
        space: Space,
        skipped: Collection[str] = (),
    ) -> None:
        self.network = network
        self.grids = grids
        self.point_masses = point_masses
        self.space = space
        self.states: dict[Key, int] = {}
        active = {name: flow for name, flow in network.flows.items() if not flow.idle} or network.flows
        active = {name: flow for name, flow in active.items() if name not in skipped}
        counted = [*active, *map(shortfall_key, network.limited())]
        self.counts: dict[Key, int] = {("count", name): 1 for name in counted}
        self.steep: dict[tuple[str, str], Array] = {}
        self.inputs: dict[InputKey, int] = {}
        self.reads: dict[Key, int] = {}
        self.direct: dict[str, Array] = {}  # how much of a delayed value is the present one
        self.valid: Bool[Array, ""] | bool = True
        self._a, self._b, self._c = (Blocks(network.most_groups) for _ in range(3))
        self._projections: dict[tuple[str, int], Array] = {}

        for compartment in network.labels:
            self._add_compartment(compartment)
        for name, flow in active.items():
            self._add_flow(name, flow)

        self.rows = self.states | self.counts
        self.where = slices(self.rows)
        self.a = self._a.assemble(self.rows, self.states)
        self.b = self._b.assemble(self.rows, self.inputs)
        self.c = self._c.assemble(self.reads, self.states)
        self.held: np.ndarray | None = None
        self.net: dict[str, Float[Array, "group 1 input"]] = {}
        for source in rationed_sources(network):
            self._read_supply(source)

    def _read_supply(self, source: str) -> None:
        total = self.totals()[[list(self.network.labels).index(source)]]
        change, self.net[source] = (
            jnp.matmul(total, each[:, : total.shape[1]], precision="highest") for each in (self.a, self.b)
        )
        groups = max(len(self.c), len(change))
        rows = [jnp.broadcast_to(each, (groups, *each.shape[-2:])) for each in (self.c, total, change)]
        self.c = jnp.concatenate(rows, 1)
        self.reads |= {("held", source): 1, ("net", source): 1}
        self.held = np.repeat([key[0] == "held" for key in self.reads], list(self.reads.values()))

    def patterns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which entries of `A`, `B` and `C` can be other than 0."""
        a = self._a.pattern(self.rows, self.states)
        for name, grid in self.grids.items():
            if isinstance(grid, Chain):  # nobody goes back a stage
                own = self.where["people", name]
                a[own, own] = np.tril(a[own, own])
        c = self._c.pattern(self.reads, self.states)
        c[len(c) - 2 * len(self.net) :] = True
        return a, self._b.pattern(self.rows, self.inputs), c

    def size(self, compartment: str) -> int:
        return self.grids[compartment].size if compartment in self.grids else 1

    def _multiplier(self, compartment: str, rate: ResolvedRate | None) -> Numbers:
        """Multiplication by a rate's factor of age as a matrix; without one, the identity."""
        profile = age_part(rate)
        if profile is None:
            return np.eye(self.size(compartment))[None]
        key = (compartment, id(profile))
        if key not in self._projections:
            self._projections[key], least = self.grids[compartment].project(profile)
            self.valid = self.valid & jnp.logical_not(least < -_NEGATIVE_SLACK)
        return self._projections[key]

    def _arrive(self, blocks: Blocks, name: str, column: Key, flux: Numbers, *, enter: bool = True) -> None:
        """Count `flux`, a row for each group, and put it at age 0 of the flow's target."""
        blocks.add(("count", name), column, flux)
        if enter:
            self._enter(blocks, self.network.flows[name].destination, column, flux)

    def _enter(self, blocks: Blocks, target: str | None, column: Key, flux: Numbers) -> None:
        if target is not None:
            entry = self.grids[target].entry[:, None] if target in self.grids else 1
            blocks.add(("people", target), column, entry * flux)

    def _input(self, key: InputKey, size: int = 1) -> InputKey:
        self.inputs[key] = size
        return key

    def _read(self, compartment: str, rate: ResolvedRate | None = None, role: Role = PEOPLE) -> Numbers:
        """Add the read-out of a compartment's people, weighted if `rate` has a factor of age."""
        key = total_key(compartment, PEOPLE if age_part(rate) is None else role)
        row = self._multiplier(compartment, rate).sum(-2, keepdims=True)
        if key not in self.reads:
            self.reads[key] = 1
            self._c.add(key, ("people", compartment), row)
        return row

    def _add_compartment(self, compartment: str) -> None:
        people = ("people", compartment)
        self.states[people] = self.size(compartment)
        if compartment in self.grids:
            self._a.add(people, people, self.grids[compartment].ageing())
        if compartment in self.point_masses:
            weights = ("weight", compartment)
            count = len(self.point_masses[compartment])
            self.states[weights] = count
            self.states["point_mass", compartment] = 1
            self.reads[weights] = count
            self._c.add(weights, weights, np.eye(count))
        if self.network.movements(compartment):
            self._read(compartment)
            self._read_unknowns(compartment)
            for part in ("people", "weight", "point_mass"):
                if size := self.states.get((part, compartment)):
                    column = self._input(InputKey("moved", "", compartment, part), size)
                    self._b.add((part, compartment), column, np.eye(size))

    def _read_unknowns(self, compartment: str) -> None:
        people = ("people", compartment)
        if self.size(compartment) > 1 and people not in self.reads:
            self.reads[people] = self.size(compartment)
            self._c.add(people, people, np.eye(self.size(compartment)))

    def _add_flow(self, name: str, flow: AbstractFlow) -> None:
        if isinstance(flow, Pulse):
            return
        if flow.inflow is not None and not isinstance(flow.inflow, OverTime):
            self.states["source", name] = 1
            self._arrive(self._a, name, ("source", name), _ONE)
        elif not flow.sources:
            self._arrive(self._b, name, self._input(InputKey("arrival", name)), _ONE)
        for source in flow.sources:
            exits = self.network.exits(source)
            if name in exits:
                self._add_exit(name, source, exits[name])
            else:
                self._add_removal(name, source, flow)
        if isinstance(flow, Transfer):
            self._add_transfer(name, flow)
        for compartment, part, rate in flow.weights():
            if part != "rate":
                self._read(compartment, rate, (name, part))
        if flow.reads_everybody():
            for compartment in self.network.labels:
                self._read(compartment)
        if name in self.network.delays():
            self._add_delay_line(name, self.network.infections()[name])

    def _add_exit(self, name: str, source: str, rate: ResolvedRate) -> None:
        matrix = self._multiplier(source, rate)
        if not isinstance(rate, AbstractProfile):
            matrix = matrix * _per_group(constant_part(rate))
        self._a.add(("people", source), ("people", source), -matrix)
        self._arrive(self._a, name, ("people", source), matrix.sum(-2, keepdims=True))
        if source in self.point_masses:
            self._leave_point_masses(name, source, enter=True)

    def _leave_point_masses(self, name: str, source: str, *, enter: bool) -> None:
        if name not in exact_exits(self.network, source):
            count = len(self.point_masses[source])
            thinning = self._input(InputKey("thinning", name, source), count)
            self._b.add(("weight", source), thinning, -np.eye(count))
        column = self._input(InputKey("point_mass", name, source))
        self._b.add(("point_mass", source), column, -_ONE)
        self._arrive(self._b, name, column, _ONE, enter=enter)

    def _add_removal(self, name: str, source: str, flow: AbstractFlow) -> None:
        """A stepped flow out of `source`. Its input is the rate per person times each mass."""
        role = flow.leaving_role(name)
        weight = flow.weight(source, role[1])
        enter = flow.shares is None
        matrix = self._multiplier(source, weight)
        size = self.size(source)
        self._read(source, weight, role)
        self._read_unknowns(source)
        if isinstance(flow.hazard, OverAgeAndTime):
            self.steep[name, source] = jnp.diagonal(matrix, 0, 1, 2)
        column = self._input(InputKey("removal", name, source), size)
        self._b.add(("people", source), column, -matrix)
        self._arrive(self._b, name, column, matrix.sum(-2, keepdims=True), enter=enter)
        if source in self.point_masses:
            self._leave_point_masses(name, source, enter=enter)
        if not enter:
            self._enter(self._b, flow.destination, self._input(InputKey("arrival", name)), _ONE)

    def _add_transfer(self, name: str, flow: Transfer) -> None:
        self._b.add(
            ("count", shortfall_key(name)), self._input(InputKey("shortfall", name, flow.source)), _ONE
        )
        if flow.source in self.grids:
            column = self._input(InputKey("diverted", name, flow.source))
            self._enter(self._b, flow.source, column, -_ONE)
            self._arrive(self._b, name, column, _ONE)

    def _add_delay_line(self, name: str, flow: Infection) -> None:
        rows = [
            self._read(compartment, weight, (name, "infectivity"))
            for compartment, weight in zip(flow.by, flow.infectivity, strict=True)
        ]
        # Read between its nodes, the line is the present value less the rate of change of all that is
        # younger: continuous in the delay, exact at 0, and an order more accurate than the density.
        grid = self.grids[name]
        assert isinstance(grid, Grid)
        ageing = grid.ageing()
        entry = grid.entry[:, None]
        delay = jnp.broadcast_to(
            self.network.delays()[name], (self.network.columns(flow.source), grid.edges.shape[1])
        )
        below = grid.below(delay)
        self.direct[name] = 1 - jnp.sum(below * grid.entry, -1)
        own = {
            compartment: (line_of(compartment), name) for compartment in self.network.delayed_courses(name)
        }
        for line in (("line", name), *own.values()):
            self.states[line] = grid.size
            self._a.add(line, line, ageing * (np.arange(grid.size) < grid.size - 1)[:, None])
            self.reads["lagged", *line] = len(delay)
            self._c.add(("lagged", *line), line, -jnp.matmul(below, ageing, precision="highest"))
        for compartment, weight, row in zip(flow.by, flow.infectivity, rows, strict=True):
            line = own.get(compartment, ("line", name))
            self._a.add(line, ("people", compartment), entry * row * _per_group(constant_part(weight)))
            if compartment in self.point_masses:
                self._b.add(line, self._input(InputKey("feed", name, compartment)), entry)

    def diffusion(self) -> Float[Array, "group state"]:
        """The diffusion coefficient of each unknown."""
        blocks = Blocks(self.network.most_groups)
        row = ("diffusion",)
        for key, size in self.states.items():
            kind, name = key
            if kind in ("people", "weight", "point_mass") and name in self.network.diffusion:
                blocks.add(row, key, _per_group(self.network.diffusion[name]) * np.ones((1, size)))
        return blocks.assemble({row: 1}, self.states)[:, 0]

    def totals(self) -> np.ndarray:
        """The matrix (compartment, state) that sums a state into compartments."""
        matrix = np.zeros((len(self.network.labels), sum(self.states.values())))
        for index, name in enumerate(self.network.labels):
            for key in (("people", name), ("point_mass", name)):
                matrix[index, self.where.get(key, slice(0))] = 1
        return matrix

    def unknowns_of(self, names: Collection[str]) -> np.ndarray:
        """Which unknowns belong to these compartments, or to the lines or sources of these flows."""
        return np.repeat([name in names for _, name in self.states], list(self.states.values()))

    def summed(self, state: Float[Array, "... group state"]) -> Float[Array, "... group compartment"]:
        return jnp.matmul(state, self.totals().T, precision="highest")

    def people(self, sums: Float[Array, "... group compartment"]) -> dict[str, Float[Array, "... group"]]:
        """The sums by compartment."""
        return {
            name: from_group_axis(sums[..., index], len(labels), -1)
            for index, (name, labels) in enumerate(self.network.labels.items())
        }

    def events(self, counters: Float[Array, "... group counter"] | list[Array]) -> dict[str, Array]:
        """The counters by flow."""
        apart = (
            counters if isinstance(counters, list) else [counters[..., i] for i in range(len(self.counts))]
        )
        found = {name: each for (_, name), each in zip(self.counts, apart, strict=True)}
        nothing = jnp.zeros_like(apart[0])
        return {
            key: from_group_axis(found.get(key, nothing), self.network.columns(home), -1)
            for key, home in event_homes(self.network).items()
        }
