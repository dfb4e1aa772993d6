"""A model, a start and a plan, put together and ready to step."""

import functools
import math
from collections.abc import Callable, Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import extremes
from ..errors import InputError
from ..models.base import AbstractModel
from ..models.network import Network
from ..models.start import AbstractStart, AlongAge, Spread
from ..profiles.rates import constant_part
from .blocks import Key, to_group_axis
from .chain import chain_of
from .inputs import Inputs, Table
from .krogstad import Propagator, apply, exponentiate
from .plan import Plan, full_schedule, make_grids, point_masses_of, stated_histories
from .pulses import due, jump
from .resolution import space_of
from .space import Space
from .stepping import StepData
from .system import System, line_of

MAX_MATRIX_BYTES = 8 * 2**30
_MAX_UNKNOWNS = 5000  # of one group
_WITH_MOVEMENT = 11  # times the entries, where every unknown is also an input and a read-out
_LINE_PIECES = 32  # for the quadrature of a history along a delay line
_CHUNK = 2**19  # matrix entries to exponentiate at once: within the cache, and little to keep for a gradient


@jax.custom_jvp
def _is_constant(values: Array) -> Array:
    """1, or 0 if a derivative in `values` is being taken."""
    return jnp.ones((), values.dtype)


@_is_constant.defjvp
def _is_constant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    zero = jnp.zeros((), primals[0].dtype)
    return zero, zero


def _map_unless_repeated(fn: Callable[[Array], Propagator], lengths: Array, slack: Array) -> Propagator:
    """`fn` of each length. One that repeats the last takes its result, unless it needs its own derivative."""
    same = (jnp.abs(jnp.diff(lengths, prepend=np.inf)) <= slack) & (_is_constant(lengths) > 0)

    def onward(last: Propagator, now: tuple[Array, Array]) -> tuple[Propagator, Propagator]:
        length, repeated = now
        result = jax.lax.cond(repeated, lambda _: last, jax.checkpoint(fn), length)
        return result, result

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, lengths[0]))
    return jax.lax.scan(onward, blank, (lengths, same))[1]


def check_size(network: Network, space: Space, kinds: int, unknowns: int) -> None:
    """Refuse a solve with so many kinds of segment, and unknowns on its grids, if it is too large."""
    unknowns += len(network.labels)
    copies = kinds * math.prod(space.shape) * (1 if network.shared() else network.most_groups)
    size = 8 * copies * unknowns**2 * (_WITH_MOVEMENT if network.movements() else 1)
    if size > MAX_MATRIX_BYTES or unknowns > _MAX_UNKNOWNS:
        raise InputError(
            f"this solve has {unknowns:,} unknowns per group and needs {size / 2**30:.1f} GiB "
            f"for {copies:,} matrices; the limits are {_MAX_UNKNOWNS:,} and "
            f"{MAX_MATRIX_BYTES / 2**30:.0f} GiB. Use fewer cells or points, or evenly spaced times"
        )


class Assembled:
    """All of a problem but its time steps. Built under tracing.

    Args:
        skipped: flows to leave out.
        cyclic: pulses put people on the grid, so that the state at the end could be the start.
    """

    def __init__(
        self,
        model: AbstractModel,
        start: AbstractStart,
        plan: Plan,
        first: Array | None = None,
        *,
        skipped: Collection[str] = (),
        cyclic: bool = False,
    ) -> None:
        network = Network(model)
        self.network = network
        self.start = start
        self.plan = plan
        self.space = space_of(plan.resolution, network)
        self.schedule = full_schedule(plan, network, start, first)
        self.stocks, admissible = start.stocks(network, self.space)
        self.first = jnp.asarray(self.schedule.boundaries)[0]
        last = jnp.asarray(self.schedule.boundaries)[-1]
        self.grids = make_grids(plan, network, self.stocks, self.first, last)
        self.chains = {name: chain_of(network, name, stages) for name, stages in plan.chains}
        grids = self.grids | self.chains
        ages = {} if cyclic else point_masses_of(network, start, self.first)
        point_masses = {name: jnp.asarray(each, float) for name, each in ages.items() if name in self.grids}
        self._check_size(sum(grid.size for grid in grids.values()))
        self.system = System(network, grids, point_masses, self.space, skipped)
        self.inputs = Inputs(self.system, stated_histories(network, start), cyclic=cyclic)
        self.valid = network.valid & admissible & self.system.valid
        for chain in self.chains.values():
            self.valid = self.valid & chain.valid

    def _check_size(self, unknowns: int) -> None:
        check_size(self.network, Space(), 1, unknowns)

    def initial_state(self) -> Float[Array, "*space group state"]:
        network = self.network
        system = self.system
        parts: dict[Key, Array] = {}
        for name, stock in self.stocks.items():
            if name not in system.grids:
                parts["people", name] = stock.total[..., None]
            elif name in self.chains:
                parts["people", name] = stock.total[..., None] * self.chains[name].entry
            elif stock.spread is not None:
                parts["people", name] = self.grids[name].masses(stock.spread)
            if name in system.point_masses:
                weights = jnp.moveaxis(stock.point_masses, 0, -1)
                to_come = len(system.point_masses[name]) - len(stock.point_masses)
                parts["weight", name] = jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, to_come)])
                parts["point_mass", name] = jnp.sum(stock.point_masses, 0)[..., None]
        for kind, name in system.states:
            if kind == "source":
                inflow = constant_part(network.flows[name].inflow) * jnp.ones(
                    network.columns(network.home(name))
                )
                parts[kind, name] = self.space.uniform(inflow)[..., None]
        for name in system.direct:
            parts |= self._lines(name, self._joined(parts))
        return self._joined(parts)

    def _joined(self, parts: dict[Key, Array]) -> Float[Array, "*space group state"]:
        """A state with these parts, and zero elsewhere."""
        groups = self.network.most_groups
        blocks = [
            to_group_axis(parts[key], groups)
            if key in parts
            else jnp.zeros((*self.space.shape, groups, size))
            for key, size in self.system.states.items()
        ]
        return jnp.concatenate(blocks, -1)

    def _lines(self, name: str, state: Array) -> dict[Key, Array]:
        """The masses of a flow's delay lines at the start. A stated history is read directly instead."""
        row = self.inputs.at_instant(self.first, self.first)
        history = self.start.infectiousness_before(self.network, self.space, name, self.first)
        if history is None or name in self.inputs.histories:
            now = self.infectiousness(name, row, state)
            history = jax.vmap(lambda lag: now)
        grid = self.grids[name]
        pieces = jnp.max(grid.edges) * np.linspace(0, 1, _LINE_PIECES + 1)

        def masses(along: AlongAge) -> Array:
            return grid.masses(Spread(along, pieces, jnp.zeros(()))).at[..., -1].set(0)

        # A compartment's own line starts level, and the rest of the history goes on the common one.
        lines: dict[Key, Array] = {("line", name): masses(history)}
        at = functools.partial(self.inputs.before_courses, name, row)
        levels = (jax.vmap(at) if self.space.shape else at)(apply(self.system.c, state))
        for compartment, course in self.network.delayed_courses(name).items():
            own = masses(jax.vmap(lambda lag, level=levels[compartment]: level))
            lines[line_of(compartment), name] = own
            lines["line", name] -= course(self.first)[..., None] * own
        return lines

    def infectiousness(self, name: str, row: Table, state: Array) -> Float[Array, "*space group"]:
        reads = apply(self.system.c, state)

        def at(reads: Array) -> Array:
            return self.inputs.infectiousness(name, row, reads)

        return (jax.vmap(at) if self.space.shape else at)(reads)


class Problem(Assembled):
    """With its time steps, once for each compiled solve."""

    def __init__(
        self,
        model: AbstractModel,
        start: AbstractStart,
        plan: Plan,
        first: Array | None = None,
        *,
        skipped: Collection[str] = (),
        cyclic: bool = False,
    ) -> None:
        super().__init__(model, start, plan, first, skipped=skipped, cyclic=cyclic)
        self.steps = plan.resolution.steps if plan.steps is None else plan.steps
        self.all_steps = self.schedule.steps(self.steps, plan.resolution.steps)
        self.table, _ = self.inputs.over_steps(self.all_steps, {})
        boundaries = jnp.asarray(self.schedule.boundaries)
        times = boundaries if self.schedule.regular else boundaries[self.schedule.outputs]
        ordered = extremes(-jnp.diff(times))[1] < 0  # the greatest, so that NaN fails
        self.valid_but_for_rates = self.valid & ordered
        self.valid = self.valid_but_for_rates & self.inputs.admissible(self.table)

    def _check_size(self, unknowns: int) -> None:
        check_size(self.network, self.space, len(self.schedule.lengths), unknowns)

    def linear(self, decay: Array | None = None) -> Float[Array, "*space group row state"]:
        """`A`, with diffusion for each mode."""
        if not self.space.shape:
            return self.system.a
        decay = jnp.asarray(self.space.decay()) if decay is None else decay
        rows, states = self.system.a.shape[-2:]
        diagonal = np.eye(rows, states) * self.system.diffusion()[:, None, :]
        return self.system.a - decay[..., None, None, None] * diagonal

    def propagators(self) -> Propagator:
        lengths = jnp.asarray(self.schedule.lengths) / self.steps
        if len(lengths) == 1 and not self.space.shape:
            return jax.tree.map(lambda leaf: leaf[None], self._propagator(lengths[0], jnp.zeros(())))
        if self.schedule.repeats and not self.space.shape:
            slack = 4 * jnp.finfo(lengths.dtype).eps * jnp.max(jnp.abs(self.schedule.boundaries)) / self.steps
            return _map_unless_repeated(
                lambda length: self._propagator(length, jnp.zeros(())), lengths, slack
            )
        # On a square most modes decay at the same rate as another.
        decays, mode = np.unique(
            self.space.decay().round(12) if self.space.shape else 0.0, return_inverse=True
        )
        flat = self._in_chunks(jnp.repeat(lengths, len(decays)), jnp.tile(jnp.asarray(decays), len(lengths)))
        index = np.arange(len(lengths)).reshape(-1, *[1] * len(self.space.shape)) * len(decays)
        return jax.tree.map(lambda leaf: leaf[index + mode.reshape(self.space.shape)], flat)

    def _propagator(self, length: Array, decay: Array) -> Propagator:
        reversible = self.plan.steps is None
        system = self.system
        return exponentiate(
            self.linear(decay), system.b, system.c, length, reversible=reversible, held=system.held
        )

    def _in_chunks(self, lengths: Array, decays: Array) -> Propagator:
        """The propagator for each pair of a length and a decay."""
        entries = self.linear(decays[0]).size
        each = jax.vmap(self._propagator)
        if len(lengths) * entries <= _CHUNK:
            return each(lengths, decays)
        chunks = math.ceil(len(lengths) / max(_CHUNK // entries, 1))
        shape = (chunks, math.ceil(len(lengths) / chunks))
        padded = (jnp.resize(lengths, shape), jnp.resize(decays, shape))
        chunked = jax.lax.map(jax.checkpoint(lambda chunk: each(*chunk)), padded)
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), chunked)

    def step_data(self) -> StepData:
        row = jax.tree.map(lambda leaf: leaf[0, 0, 0], self.table)
        reads = jnp.zeros((*self.space.shape, self.network.most_groups, sum(self.system.reads.values())))
        inputs = eqx.filter_closure_convert(lambda row, reads: self.inputs(row, reads), row, reads)
        data = StepData(self.propagators(), jnp.asarray(self.schedule.kinds), inputs, self.table)
        if not self.network.pulses():
            return data
        return data._replace(due=due(self.network, self.schedule), jump=functools.partial(jump, self.system))

    def series(self, start: Array, ends: Array, counts: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """People at each output and events between outputs, from the segments' sums and counts."""
        schedule = self.schedule
        states = jnp.concatenate([self.system.summed(start)[None], ends])
        return self.system.people(schedule.at_outputs(states)), self.system.events(
            schedule.between_outputs(counts)
        )
