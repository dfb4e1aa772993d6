"""One period of a model on its age grids: without infection, and linearised in a little of it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import divide
from ..modules import changed
from ..solver.inputs import Table
from ..solver.krogstad import Propagator, apply, exponentiate, stage_inputs
from ..solver.plan import Plan
from ..solver.problem import Problem
from ..solver.pulses import Due, due, jump
from .roots import with_closure_held
from .steady_state import SteadyState

_NEWTON_STEPS = 8  # towards the cycle without infection
_FEW = 1e-12  # of the largest unknown: a little infection, at which a function has the slope from above


class Cycle:
    """A problem over one period, as the system without infection and the linear one of a little infection."""

    def __init__(self, state: SteadyState, plan: Plan, changing: tuple[str, ...]) -> None:
        """`changing` are the compartments without infection that do not stay as they are in `state`."""
        roles = state.roles
        network = state.network()
        model = changed(state.model, importation=jnp.zeros(())) if network.infections() else state.model
        into = [name for name, flow in network.flows.items() if flow.destination in roles.infected]
        outside = [name for name in into if set(network.flows[name].sources).isdisjoint(roles.infected)]
        spillover = [
            name for name in outside if name not in roles.infections and name not in network.functions()
        ]
        self.problem = problem = Problem(model, state, plan, skipped=spillover, cyclic=True)
        system = problem.system
        self.start = problem.initial_state()
        self.healthy = system.unknowns_of(changing)
        self.infected = system.unknowns_of([*roles.infected, *network.delays()])
        for kind, name in system.states:
            if name in network.delays():
                self.infected[system.where[kind, name].stop - 1] = False  # nothing reads a line's last bin
        sizes = list(system.inputs.values())
        new = [key.flow in roles.infections and key.kind != "feed" for key in system.inputs]
        self.new_cases = np.repeat(new, sizes)
        self.without_infection = np.repeat([key.flow not in outside for key in system.inputs], sizes)
        self.pulses = due(network, problem.schedule)
        for name in set(self.pulses) & set(outside):
            self.pulses[name] = jnp.zeros_like(self.pulses[name])
        owners = [network.infections()[n].by[0] if n in network.delays() else n for _, n in system.states]
        columns = [network.columns(name) if name in network.labels else 0 for name in owners]
        self.columns = np.repeat(columns, list(system.states.values()))
        self.free = self._propagators(self.healthy)
        self.linear = self._propagators(self.infected)

    def _propagators(self, own: np.ndarray) -> Propagator:
        """Those of a system in which only the unknowns `own` change."""
        system = self.problem.system
        a, b = (each[:, : len(own)] * own[:, None] for each in (system.a, system.b))
        lengths = jnp.asarray(self.problem.schedule.lengths) / self.problem.steps
        return jax.lax.map(lambda h: exponentiate(a, b, system.c, h, held=system.held), lengths)

    def places(self, own: np.ndarray) -> tuple[np.ndarray, ...]:
        """Where in a state the unknowns `own` are, for each group that they have."""
        return np.nonzero(own & (np.arange(self.start.shape[0])[:, None] < self.columns))

    def gathered(self, state: Array, own: np.ndarray) -> Array:
        """Those unknowns as a vector. A compartment with one group is the sum along the axis."""
        return jnp.where(self.columns == 1, jnp.sum(state, -2, keepdims=True), state)[..., *self.places(own)]

    def around(
        self, start: Array, cases: Array | None = None, factor: Array | float = 1.0
    ) -> tuple[Array, Any, Array]:
        """After one period: the state without infection; and if given, each small infection in `cases`.

        Transmission is multiplied by `factor`. The infections are scaled down, and the last result is the
        logarithm of by how much.
        """
        problem = self.problem
        system = problem.system
        trace = _FEW * jax.lax.stop_gradient(jnp.max(start)) * self.infected
        raised = apply(system.c, jnp.broadcast_to(trace, start.shape))
        scale = jnp.where(self.new_cases, factor, 1)

        def advanced(
            matrices: Propagator, x: Array, inputs: Callable[[int, Array], Array]
        ) -> tuple[Array, list[Array]]:
            sums, reads = stage_inputs(matrices, apply(matrices.reads, x), inputs)
            return x + apply(matrices.change, jnp.concatenate([x, *sums], -1)), reads

        def segment(carry: tuple, now: tuple[Array, Table, Due]) -> tuple[tuple, None]:
            kind, table, pulses = now
            free, linear = jax.tree.map(lambda leaf: leaf[kind], (self.free, self.linear))

            def step(carry: tuple, table: Table) -> tuple[tuple, None]:
                x, cases, logarithm = carry

                def inputs(stage: int, reads: Array) -> Array:
                    return problem.inputs(jax.tree.map(lambda leaf: leaf[(stage + 1) // 2], table), reads)

                x, reads = advanced(free, x, lambda stage, z: inputs(stage, z) * self.without_infection)
                if cases is None:
                    return (x, None, logarithm), None

                def slope(stage: int, change: Array) -> Array:
                    return scale * jax.jvp(lambda z: inputs(stage, z), (reads[stage] + raised,), (change,))[1]

                cases = jax.vmap(lambda one: advanced(linear, one, slope)[0])(cases)
                size = jax.lax.stop_gradient(jnp.maximum(jnp.max(abs(cases)), jnp.finfo(x.dtype).tiny))
                return (x, cases / size, logarithm + jnp.log(size)), None

            x, cases, logarithm = carry
            if pulses:
                after, change = jax.linearize(lambda x: jump(system, pulses, x).state, x + trace)
                x = jnp.where(self.healthy, after, x)
                cases = None if cases is None else jax.vmap(change)(cases) * self.infected
            return jax.lax.scan(step, (x, cases, logarithm), table, problem.plan.resolution.steps)[0], None

        along = (jnp.asarray(problem.schedule.kinds), problem.table, self.pulses)
        return jax.lax.scan(segment, (start, cases, jnp.zeros(())), along)[0]

    def without_cases(self) -> tuple[Array, Array]:
        """The start of the cycle without infection, by Newton's method; and by what share it fails to close.

        A little damping leaves what is conserved as it is.
        """
        if not self.healthy.any():
            return self.start, jnp.zeros(())
        places = self.places(self.healthy)
        empty = self.start * ~self.healthy

        def gap(vector: Array) -> Array:
            return self.gathered(self.around(empty.at[places].set(vector))[0], self.healthy) - vector

        def with_matrix(vector: Array) -> tuple[Array, Array]:
            jacobian, missed = jax.jacfwd(lambda vector: (gap(vector),) * 2, has_aux=True)(vector)
            return jnp.finfo(vector.dtype).eps ** 0.5 * jnp.eye(len(vector)) - jacobian, missed

        first = self.gathered(self.start, self.healthy)
        linearised = with_closure_held(with_matrix, first)
        network = self.problem.network
        linear = not (network.functions() or network.transfers() or network.limited())

        def newton(vector: Array, _: None) -> tuple[Array, Array]:
            slopes, missed = linearised(vector)
            return vector + jnp.linalg.solve(slopes, missed), slopes

        def chord(vector: Array, _: None) -> tuple[Array, Array]:
            missed = gap(vector)
            return vector + jnp.linalg.solve(slopes[-1], missed), missed

        fixed = jax.lax.stop_gradient(first)
        found, slopes = jax.lax.scan(newton, fixed, length=1 if linear else _NEWTON_STEPS)
        # These last steps carry the derivatives.
        found, missed = jax.lax.scan(chord, found + (first - fixed), length=2)
        return empty.at[places].set(found), divide(jnp.sum(abs(missed[-1])), jnp.sum(abs(found)))
