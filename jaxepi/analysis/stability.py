"""Whether an equilibrium is stable: by the Lyapunov conditions, or else by eigenvalues on an age grid."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import float_type
from ..calls import warn
from ..compiling import lazy_jit
from ..errors import InputError
from ..models.network import Network
from ..solver.external.semilinear import semilinear
from ..solver.plan import Plan, make_plan
from ..solver.problem import Problem
from ..solver.resolution import Resolution, grid_names
from .kinetics import Kinetics
from .lyapunov_conditions import unmet_condition
from .next_generation import NextGeneration
from .perron import perron_root
from .steady_state import SteadyState

MAX_UNKNOWNS = 6000  # the time for the eigenvalues grows with its cube
_QUICK_UNKNOWNS = 600  # few enough for printing an equilibrium
_DEGREE = 4
_CELLS = (20, 12)  # of an age grid: the first that is cheap enough
_LEAST_CELLS = 6
_PATIENCE = 1e-5  # of the oldest age: the time in which a transfer empties its source
_NEAR_HOPF = 1e-4  # the real part of an eigenvalue over its imaginary part, that the grid cannot tell from 0
_ROUNDING = {"float64": 1e-11, "float32": 1e-6}  # of an eigenvalue, as a share of the greatest entry
_WAVES = np.unique(np.append(np.arange(1, 8), np.geomspace(8, 1000, 16).round()))  # half waves along a side


def leading_mode(state: SteadyState, *, only_if_quick: bool = False) -> complex | None:
    """`None` if stable; else the eigenvalue that grows fastest, or 1 where infection invades.

    With `only_if_quick`, NaN if that would take a large eigenvalue problem.
    """
    network = state.network()
    if state.kind() == "disease-free":
        if _invaded(state):
            return 1 + 0j
        if not network.functions():
            return None
    elif unmet_condition(network, state.roles) is None and not any(
        flow.per_head for flow in network.infections().values()
    ):
        return None

    def unknowns(cells: int) -> int:
        return network.most_groups * (len(network.labels) + len(grid_names(network)) * cells * (_DEGREE + 1))

    cells = next((count for count in _CELLS if unknowns(count) <= 2 * _QUICK_UNKNOWNS), _LEAST_CELLS)
    if only_if_quick and unknowns(cells) > _QUICK_UNKNOWNS:
        return complex(np.nan)
    if unknowns(cells) > MAX_UNKNOWNS:
        raise InputError(
            f"the stability of {network.title} needs the eigenvalues of {unknowns(cells):,} unknowns, and "
            f"the limit is {MAX_UNKNOWNS:,}; simulate it from near the equilibrium instead"
        )
    mode = _eigenvalue(network, state, cells)
    if mode is not None and mode.imag and abs(mode.real) < _NEAR_HOPF * abs(mode.imag):
        warn("this equilibrium is so near the onset of oscillation that its stability is in doubt")
    return mode if mode is not None and mode.real > 0 else None


@lazy_jit
def _invaded(state: SteadyState) -> Array:
    kinetics = Kinetics(state.network(), state.roles, state.at, state.roles.infected)
    return perron_root(NextGeneration(kinetics, state.totals, invading=True).matrix()) > 1


def _eigenvalue(network: Network, state: SteadyState, cells: int) -> complex | None:
    """The one with the greatest real part, but for the zeros of what is conserved."""
    times = float(state.at) + np.array([0, min(map(float, state.oldest.values()))])
    resolution = Resolution(_DEGREE, cells, 1, None if network.domain is None else 1)
    plan = make_plan(network, state, times, resolution)
    jacobian, diffusion = (np.asarray(each, float) for each in _linearised(state, plan))
    moving = jacobian.any(1) | (diffusion > 0)
    jacobian = jacobian[np.ix_(moving, moving)]
    diffusion = diffusion[moving]
    decays = [0.0]
    if network.domain is not None:
        # Unequal diffusion can let a pattern grow where the uniform state is stable (Turing).
        decays += list(np.unique(np.pi * np.outer(_WAVES, 1 / np.array(network.domain.sides))) ** 2)
    values = np.concatenate([np.linalg.eigvals(jacobian - np.diag(decay * diffusion)) for decay in decays])
    rounding = _ROUNDING[float_type().name] * np.abs(jacobian).max(initial=0)
    values = values[np.abs(values) > rounding]
    if not len(values):
        return None
    leading = values[np.argmax(values.real)]
    return complex(leading.real - rounding, leading.imag)


@lazy_jit
def _linearised(state: SteadyState, plan: Plan) -> tuple[Array, Array]:
    problem = Problem(state.model, state, plan)
    field = semilinear(problem, _PATIENCE * jnp.ptp(jnp.asarray(problem.schedule.boundaries)))
    size = problem.system.a.shape[-1]
    at = problem.initial_state()[..., :size]
    # A function's rate per person has no slope in a compartment that is exactly empty.
    at = jnp.where(at == 0, jnp.finfo(at.dtype).eps * jnp.max(at), at)
    jacobian = jax.jacfwd(lambda x: field(state.at, x, None)[..., :size])(at)
    return jacobian.reshape(at.size, at.size), jnp.broadcast_to(problem.system.diffusion(), at.shape).ravel()
