"""The stepped part of a system: its inputs `u` as a function of time and of the read-outs."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..models.flows.base import PEOPLE, Flux, Moment, Role
from ..models.flows.movement import generator
from ..models.network import Network
from ..profiles.rates import ResolvedRate, constant_part, time_part
from . import point_masses
from .blocks import Key, from_group_axis, slices, to_group_axis
from .krogstad import apply
from .rationing import damping, ration, rationed_sources
from .schedule import Steps
from .system import InputKey, System, line_of, total_key

Removals = dict[tuple[str, str], Flux]  # each stepped flow out of each compartment


class Table(NamedTuple):
    """What is known of time before the solve. Every array has the same first axes, which run over times."""

    point_masses: dict[str, dict[Role, Array]]  # by compartment, as `point_masses.over_steps` gives them
    early: dict[str, Array]  # by flow: 1 where its delay reaches before the start
    history: dict[str, Array]  # by flow: its stated history there
    courses: dict[tuple[str, str], Array]  # by flow and compartment: `delayed_courses`, a delay ago
    rates: list[Array]  # those that vary in time, in the order of `Network.time_profiles`
    time: Array | None  # only if a function reads it
    length: Array | None = None  # of the step; only if that limits what a flow takes
    patience: Array | None = None  # at an instant, stands in for that length in a transfer


class Observed(NamedTuple):
    """What the people in a compartment meet with, beside their own age."""

    intensities: dict[tuple[str, str], Any]  # of each stepped flow out of it, before any weight by age
    diverted: dict[str, Any]  # its newcomers per unit of time whom transfers take at once
    movements: dict[str, Any]  # by flow, the rates that vary in time


class Inputs:
    def __init__(
        self, system: System, histories: Mapping[str, Callable[[Array], Array]], *, cyclic: bool = False
    ) -> None:
        """Before the start, infectiousness was as it is then, unless the problem is `cyclic`."""
        self.system = system
        self.cyclic = cyclic
        self.network = system.network
        self.histories = histories
        self._timed = self.network.time_profiles()
        self.rate_index = {id(rate): index for index, rate in enumerate(self._timed)}
        # Products of constants are taken here, once, and not in every step.
        self.constants = {name: flow.constants(self.network) for name, flow in self.network.flows.items()}
        # The flows out of each compartment's point masses whose given rate may be too large for a step.
        self.steep: dict[str, list[str]] = {}
        for kind, name, source, _ in system.inputs:
            if kind == "thinning" and ((name, source) in system.steep or name in self.network.exits(source)):
                self.steep.setdefault(source, []).append(name)

    def _in_time(self, times: Array, start: Array) -> Table:
        """The table, with its point masses still to be filled in."""
        rates = [rate(times) for rate in self._timed]
        time = times if self.network.functions() else None
        table = Table(point_masses={}, early={}, history={}, courses={}, rates=rates, time=time)
        for name, delay in self.network.delays().items():
            for compartment, course in self.network.delayed_courses(name).items():
                then = times[..., None, None] - jnp.atleast_2d(delay)
                then = then if self.cyclic else jnp.where(then < start, start, then)
                table.courses[name, compartment] = course.profile.evaluate(then)
        # A history that does not join the present would be a jump on the delay line, and converge slowly.
        for name, history in self.histories.items():
            then = times[..., None, None] - jnp.atleast_2d(self.network.delays()[name])
            values = jax.vmap(history)(jnp.where(then < start, then, start).ravel()).reshape(*then.shape, -1)
            table.early[name] = jnp.asarray(then < start, times.dtype)
            table.history[name] = (
                values[..., 0, :] if then.shape[-1] == 1 else jnp.diagonal(values, 0, -2, -1)
            )
        return table

    def over_steps(self, steps: Steps, before: Mapping[str, Array]) -> tuple[Table, dict[str, Array]]:
        """The table at the start, middle and end of every step: shape (segment, step, 3, ...).

        `before` and the second result are, by compartment, those of `point_masses.over_steps`.
        """
        starts, lengths, _, _, (first, last) = map(jnp.asarray, steps)
        table = self._in_time(steps.stage_times(), first)
        after = {}
        for name, ages in self.system.point_masses.items():
            own, after[name] = point_masses.over_steps(self.network, name, ages, steps, before.get(name))
            table.point_masses[name] = {
                role: values.reshape(*starts.shape, *values.shape[1:]) for role, values in own.items()
            }
        if self.steep or self.system.steep or self.system.net:
            least = point_masses.shortest_share() * (last - first)
            table = table._replace(length=jnp.maximum(lengths, least)[..., None] * np.ones(3))
        return table, after

    def at_instant(self, time: Array, start: Array) -> Table:
        table = self._in_time(time, start)
        for name, ages in self.system.point_masses.items():
            table.point_masses[name] = point_masses.at_instant(self.network, name, ages, time - start)
        return table

    def admissible(self, table: Table) -> Bool[Array, ""]:
        """Whether no rate is negative at any time in `table`."""
        return jnp.all(jnp.array([~jnp.any(rate < 0) for rate in table.rates], bool))

    def __call__(
        self, table: Table, reads: Float[Array, "*space group read"]
    ) -> Float[Array, "*space group input"]:
        space = self.system.space
        if not space.shape:
            return self.at_point(table, reads)
        return space.to_modes(jax.vmap(lambda z: self.at_point(table, z))(space.to_points(reads)))

    def at_point(self, table: Table, reads: Float[Array, "group read"]) -> Float[Array, "group input"]:
        return ReadMoment(self, table, reads).inputs()

    def observed(self, table: Table, reads: Float[Array, "group read"]) -> Observed:
        moment = ReadMoment(self, table, reads)
        removals = moment.removals()
        network = self.network
        return Observed(
            intensities={key: flux.per_person for key, flux in removals.items()},
            diverted={
                source: sum(moment.diverted(name, source, removals) for name in names)
                for source, names in rationed_sources(network).items()
            },
            movements={
                name: flow.between(moment.now, network.columns(network.home(name)))
                for name, flow in network.movements().items()
                if flow.course is not None
            },
        )

    def before_courses(self, name: str, table: Table, reads: Float[Array, "group read"]) -> dict[str, Array]:
        """The infectiousness of each compartment with a line of its own, without its factor of time."""
        moment = ReadMoment(self, table, reads)
        return {c: moment.people(c, (name, "infectivity")) for c in self.network.delayed_courses(name)}

    def infectiousness(self, name: str, table: Table, reads: Float[Array, "group read"]) -> Array:
        """What the infectious compartments of a flow feed into its delay line now."""
        return self.network.infections()[name].infectiousness(name, ReadMoment(self, table, reads))


class ReadMoment(Moment):
    """The state at one time and place, as the read-outs and the table give it."""

    network: Network

    def __init__(self, inputs: Inputs, table: Table, reads: Array) -> None:
        self.owner = inputs
        self.system = inputs.system
        self.network = inputs.network  # pyright: ignore[reportIncompatibleVariableOverride]
        self.table = table
        self.reads = reads
        self.where = slices(inputs.system.reads)

    def read(self, key: Key, compartment: str) -> Float[Array, "group size"]:
        return from_group_axis(self.reads[:, self.where[key]], self.network.columns(compartment))

    @property
    def time(self) -> Array:
        assert self.table.time is not None
        return self.table.time

    def now(self, rate: ResolvedRate | None) -> Array:
        course = time_part(rate)
        return constant_part(rate) if course is None else self.table.rates[self.owner.rate_index[id(course)]]

    def constants(self, name: str) -> PyTree[Array]:
        return self.owner.constants[name]

    def weights(self, compartment: str) -> Float[Array, "group point_mass"]:
        return self.read(("weight", compartment), compartment)

    def _profile_role(self, compartment: str, role: Role) -> Role:
        """`role` if a profile of age has it, and else that of no profile."""
        return role if role in self.network.age_profiles(compartment) else PEOPLE

    def over_point_masses(self, compartment: str, role: Role) -> Array:
        """The sum over a compartment's point masses of the table's entry for `role`."""
        return jnp.sum(self.weights(compartment) * self.table.point_masses[compartment][role].T, -1)

    def in_point_masses(self, compartment: str, role: Role) -> Array:
        """The part of `people` that is not on the grid."""
        return self.over_point_masses(compartment, self._profile_role(compartment, role))

    def people(self, compartment: str, role: Role = PEOPLE) -> Array:
        on_grid = self.read(total_key(compartment, self._profile_role(compartment, role)), compartment)[:, 0]
        if compartment not in self.system.point_masses:
            return on_grid
        return on_grid + self.in_point_masses(compartment, role)

    def delayed(self, name: str, present: Array) -> Array:
        def along(line: str, now: Array) -> Array:
            lagged = self.read(("lagged", line, name), self.network.infections()[name].by[0])
            return (lagged + self.system.direct[name] * now[:, None]).T

        timed = []
        for compartment, course in self.network.delayed_courses(name).items():
            own = self.people(compartment, (name, "infectivity"))
            present = present - self.now(course) * own
            timed.append(self.table.courses[name, compartment] * along(line_of(compartment), own))
        earlier = sum(timed, along("line", present))
        if name not in self.owner.histories:
            return earlier
        return jnp.where(self.table.early[name] > 0, self.table.history[name], earlier)

    def removals(self) -> Removals:
        transfers = self.network.transfers()
        found: Removals = {}
        for kind, name, source, _ in self.system.inputs:
            if kind == "removal" and name in transfers:
                found[name, source] = Flux(*jnp.zeros((2, self.network.columns(source))))
            elif kind == "removal":
                found[name, source] = self.network.flows[name].flux(name, self, source)
        for source, names in rationed_sources(self.network).items():
            stepped = apply(self.system.net[source], self._joined(found))
            net = self.read(("net", source), source) + from_group_axis(stepped, self.network.columns(source))
            step = self.table.patience if self.table.length is None else self.table.length
            assert step is not None
            fluxes = ration(
                {name: transfers[name].wanted(self) for name in names},
                there=self.people(source),
                held=self.read(("held", source), source)[:, 0],
                net=net[:, 0],
                step=step,
                mending=all(source not in flow.ends for flow in self.network.functions().values()),
            )
            found |= {(name, source): flux for name, flux in fluxes.items()}
        return found

    def inputs(self) -> Float[Array, "group input"]:
        return self._joined(self.removals())

    def _joined(self, removals: Removals) -> Float[Array, "group input"]:
        values = [self._input(key, removals) for key in self.system.inputs]
        groups = self.network.most_groups
        values = [to_group_axis(value if value.ndim == 2 else value[:, None], groups) for value in values]
        return jnp.concatenate(values, -1) if values else jnp.zeros((groups, 0))

    def _input(self, key: InputKey, removals: Removals) -> Array:
        kind, name, compartment, part = key
        match kind:
            case "arrival":
                return self._arrival(name, removals)
            case "feed":
                return self._feed(name, compartment)
            case "moved":
                return self._moved(compartment, part)
            case "removal":
                return self._removal(name, compartment, removals)
            case "diverted":
                return self.diverted(name, compartment, removals)
            case "shortfall":
                return self.network.transfers()[name].wanted(self) - removals[name, compartment].people
        return self._from_point_masses(key, removals)

    def _unknowns(self, compartment: str) -> Float[Array, "group size"]:
        key = ("people", compartment) if compartment in self.system.grids else total_key(compartment)
        return self.read(key, compartment)

    def _removal(self, name: str, source: str, removals: Removals) -> Array:
        people, per_person = removals[name, source]
        if source not in self.system.grids:
            return people
        assert per_person is not None
        taken = per_person[:, None] * self._unknowns(source)
        step = self.table.length
        if step is None or (name, source) not in self.system.steep:
            return taken
        rates = [
            self.now(self.network.flows[flow].hazard).reshape(-1, 1) * of_age
            for (flow, compartment), of_age in self.system.steep.items()
            if compartment == source
        ]
        # Whoever passes through a cell within the step meets its rate only for that time.
        return taken * damping(sum(rates) * step / (1 + step * self.system.grids[source].speeds))

    def diverted(self, name: str, source: str, removals: Removals) -> Array:
        people, per_person = removals[name, source]
        assert per_person is not None
        return people - per_person * self.people(source)

    def _from_point_masses(self, key: InputKey, removals: Removals) -> Array:
        kind, name, source, _ = key
        if name in point_masses.exact_exits(self.network, source):
            return self.over_point_masses(source, (name, "rate"))
        table = self.table.point_masses[source]

        def factor(name: str) -> Array:
            """On the flow's entries in the table."""
            given = removals[name, source].per_person if (name, source) in removals else None
            return jnp.ones((1, 1)) if given is None else given[:, None]

        taken = factor(name) * self.weights(source)
        steep = self.owner.steep.get(source, [])
        if name in steep and self.table.length is not None:
            rates = [factor(each) * table[each, point_masses.PER_SURVIVOR].T for each in steep]
            taken = taken * damping(sum(rates) * self.table.length)
        if (name, point_masses.PER_SURVIVOR) not in table:
            return taken if kind == "thinning" else jnp.sum(taken * table[PEOPLE].T, -1)
        if kind == "thinning":
            return taken * table[name, point_masses.PER_SURVIVOR].T
        return jnp.sum(taken * table[self.network.flows[name].leaving_role(name)].T, -1)

    def _moved(self, compartment: str, part: str) -> Array:
        rates = self.network.movement(compartment, self.now)
        assert rates is not None
        if part == "point_mass":
            people = self.in_point_masses(compartment, PEOPLE)[:, None]
        else:
            people = self.weights(compartment) if part == "weight" else self._unknowns(compartment)
        return jnp.matmul(generator(rates).T, people, precision="highest")

    def _arrival(self, name: str, removals: Removals) -> Array:
        flow = self.network.flows[name]
        if flow.shares is None:
            return flow.flux(name, self, None).people
        return jnp.sum(removals[name, flow.sources[0]].people[:, None] * flow.shares, 0)

    def _feed(self, name: str, compartment: str) -> Array:
        weight = self.network.flows[name].weight(compartment, "infectivity")
        return constant_part(weight) * self.in_point_masses(compartment, (name, "infectivity"))
