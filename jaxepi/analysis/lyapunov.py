"""The Lyapunov functional along a run.

It is of Volterra type, built from `G(x) = x − 1 − log x`, as in Magal, McCluskey and Webb (2010), "Lyapunov
functional and global asymptotic stability for an infection-age model". With `g(x, x*) = x* G(x / x*)`, which
is x where x* is 0, the endemic and the disease-free functional are one formula: g of every density and of
past infectiousness, weighted by its reproductive value.
"""

import dataclasses
import operator
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Numbers, as_float, divide, gauss, is_traced
from ..calls import one_call, warn
from ..compiling import lazy_jit
from ..errors import InputError
from ..models.base import AbstractModel
from ..models.flows.base import PEOPLE, Role
from ..models.flows.infection import Response
from ..models.network import Network
from ..models.roles import find_roles
from ..models.timing import reads_time
from ..solver.past.characteristics import Past
from ..solver.record import RunRecord
from ..solver.run import Run, run_record
from .age_quadrature import age_quadrature
from .components import strong_components
from .equilibrium import equilibrium, steady_state_of
from .inputs import model_of_run
from .kinetics import Kinetics
from .lyapunov_conditions import susceptible, unmet_condition
from .next_generation import NextGeneration
from .sojourn import is_endless, sojourn_in
from .steady_equations import has_births
from .steady_state import SteadyState

_EVERYONE: Role = ("", "everyone")  # a weight of 1 at every age, where any other role's is what lies ahead
_NEGLIGIBLE = 1e-6  # the share of the equilibrium's value that may lie at ages where the run has nobody
_SAME_SIZE = 1e-5  # the relative change in a population that may be the solver's error
_CELLS = 16  # to a panel of the mesh; finer than for R0, since `Sojourn.ahead` is only of second order
_RESPONSE_ORDER = 32  # of the Gauss rule between S* and S, which may lie decades apart
_DELAY_ORDER = 24  # of the Gauss rule over a delay

Key = tuple[str, Role]  # a compartment, and a weight by age


class _Weights(NamedTuple):
    """For each component, the factors on the parts of the functional."""

    people: dict[Key, Float[np.ndarray, "group component"]]
    delayed: dict[str, Float[np.ndarray, "source by component"]]


class _Subsystem(NamedTuple):
    """The infected compartments, with the susceptible people held at the equilibrium."""

    matrix: Numbers  # of the next generation; it and the next two are as `NextGeneration` gives them
    lifetime: Mapping[str, Mapping[Key, Numbers]]
    gains: Mapping[str, Mapping[Key, Numbers]]
    arriving: Mapping[str, Numbers]  # by infection, from the groups of its source to those of its target
    exposure: Mapping[str, Numbers]  # by infection, the cases for each unit of infectiousness
    rates: Mapping[str, Mapping[str, Numbers]]  # by compartment, the factor on each way out


@one_call
def lyapunov(model: AbstractModel, run: Run) -> Float[Array, "time *component"]:
    """The Lyapunov functional of `equilibrium(model)` at each time of a run, in people. It never rises.

    It is the endemic functional if R0 > 1, and otherwise the disease-free one, scaled so that the most
    valuable new infection counts 1. The endemic one is infinite for as long as the run has nobody at ages
    at which the equilibrium has. A model for which it need not fall is refused, with the reason.

    Returns:
        Of shape (time,). If the model has several `components`, of shape (time, component): each
        falls once the components that infect it have settled.
    """
    network = model_of_run(model, run)
    if is_traced((network.model, run)):
        raise InputError("lyapunov needs values that are not traced; call it outside jit, grad and vmap")
    if not run.ok:
        raise InputError("this run failed, so it has no Lyapunov functional")
    record = run_record(run)
    solved, start = record.problem.thaw()
    if not eqx.tree_equal(solved, network.model):
        warn("this run is of a model with other values, so the functional need not fall along it")
    reason = unmet_condition(network, find_roles(network))
    if reason is not None:
        raise _inapplicable(network, reason)
    if reads_time(network):
        raise _inapplicable(network, "it has rates that vary in time")
    state = steady_state_of(equilibrium(network.model, None if has_births(network) else start))
    divides = any(flow.per_head for flow in network.infections().values())
    if divides and not _keeps_size(run, state):
        raise _inapplicable(network, "it divides by a population that changes")

    values = np.asarray(_functional(state, _weights(network, state), record.past(), record))
    if np.isinf(values).all(0).any():
        warn(
            "the endemic functional is infinite throughout, since the run has nobody at ages at which the "
            "equilibrium has; run for longer, or start with people of all ages (ByAge) in every compartment"
        )
    return as_float(values[:, 0] if values.shape[1] == 1 else values, "values")


def _inapplicable(network: Network, reason: str) -> InputError:
    return InputError(f"the Lyapunov functional does not apply to {network.title}: {reason}")


def _keeps_size(run: Run, state: SteadyState) -> bool:
    axes = () if len(set(run.compartments.values())) == 1 else -1
    now = sum(np.sum(np.asarray(run[c]), axes) for c in run.compartments)
    then = sum(np.sum(np.asarray(state.people(c)), axes) for c in run.compartments)
    return not run_record(run).space.shape and np.allclose(now, then, rtol=_SAME_SIZE, atol=0)


@lazy_jit
def _subsystem(state: SteadyState) -> _Subsystem:
    network = state.network()
    roles = state.roles
    kinetics = Kinetics(network, roles, state.at, roles.infected)
    generations = NextGeneration(kinetics, state.totals, invading=False)
    moment = kinetics.moment(state.totals)
    return _Subsystem(
        matrix=generations.matrix(),
        lifetime=generations.lifetime(),
        gains=generations.gains,
        arriving={
            name: kinetics.arriving(name, jnp.eye(network.columns(network.home(name))))
            for name in roles.infections
        },
        exposure={
            name: flow.responding(name, moment)[:, None] * flow.contact(name, moment)
            for name, flow in network.infections().items()
            if name in roles.infections
        },
        rates={c: {name: way[1] for name, way in own.items()} for c, own in generations.exits.items()},
    )


def _left_perron_vectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With a last axis over components: their members, the worth of a case in the next generation, and R0."""
    roots, _, indices = strong_components(matrix)
    member = np.array([np.isin(np.arange(len(matrix)), each) for each in indices]).T
    worth = np.zeros(member.shape)
    for column, each in enumerate(indices):
        if roots[each[0]] > 0:
            values, vectors = np.linalg.eig(matrix[np.ix_(each, each)].T)
            worth[each, column] = np.abs(vectors[:, np.argmax(np.real(values))]) / roots[each[0]]
    return member, worth, roots[[each[0] for each in indices]]


def _weights(network: Network, state: SteadyState) -> _Weights:
    roles = state.roles
    system = jax.tree.map(lambda leaf: np.asarray(leaf, float), _subsystem(state))
    lifetime = system.lifetime
    if is_endless(system.matrix).any():
        raise _inapplicable(network, "its cases stay infectious for ever")
    all_members, all_worth, r0 = _left_perron_vectors(system.matrix)
    ends = np.cumsum([network.columns(c) for c in roles.entries])[:-1]
    member = dict(zip(roles.entries, np.split(all_members, ends), strict=True))
    worth = dict(zip(roles.entries, np.split(all_worth, ends), strict=True))

    def zeros(compartment: str) -> np.ndarray:
        return np.zeros((network.columns(compartment), len(r0)))

    def owned(compartment: str) -> np.ndarray:
        """Whether the cases of each component come to each of its groups."""
        spans = [(lifetime[c].get((compartment, PEOPLE)), member[c]) for c in roles.entries]
        return sum((span @ cases for span, cases in spans if span is not None), zeros(compartment)) > 0

    # An infected person is worth the cases that they cause,
    people: dict[Key, np.ndarray] = {}
    for name, gains in system.gains.items():
        caused = system.arriving[name].T @ worth[network.target(name)]
        for key, gain in gains.items():
            people[key] = people.get(key, 0) + gain.T @ caused * owned(key[0])
    value = {
        c: sum((lifetime[c][key].T @ gain for key, gain in people.items() if key in lifetime[c]), zeros(c))
        for c in roles.infected
    }
    # and the reproductive value of the compartments that they go on to.
    barren = r0 == 0  # they infect none of their own, so all count alike
    for c in roles.infected:
        people[c, _EVERYONE] = (owned(c) & barren).astype(float)
        for name, rate in system.rates[c].items():
            target = network.flows[name].destination
            if target in value:
                key = c, (name, "rate") if (name, "rate") in network.age_profiles(c) else PEOPLE
                people[key] = people.get(key, zeros(c)) + rate.reshape(-1, 1) * value[target]

    # A susceptible person is worth the new case that they would be.
    delayed = {}
    largest = np.zeros(len(r0))
    for name, flow in network.infections().items():
        new = system.arriving[name].T @ (value[flow.target] + people[flow.target, _EVERYONE])
        largest = np.maximum(largest, new.max(0))
        family = next(family for family in roles.families if flow.source in family)
        people |= {(c, _EVERYONE): new for c in susceptible(network, family)}
        if flow.delay is not None:
            mine = np.any([owned(c) for c in flow.by], 0)
            delayed[name] = new[:, None] * system.exposure[name][..., None] * mine
    return jax.tree.map(lambda factor: factor / np.where(largest > 0, largest, 1), _Weights(people, delayed))


def _volterra(people: Array, steady: Array) -> Array:
    """g, what it leaves out because it is infinite, and the equilibrium, stacked on a last axis."""
    people, steady = jnp.broadcast_arrays(jnp.abs(people), steady)  # a run may undershoot 0 by its error
    both = (people > 0) & (steady > 0)
    logs = jnp.log(jnp.where(both, people, 1)) - jnp.log(jnp.where(both, steady, 1))
    near = jnp.abs(logs) < 1
    gap = jnp.where(near, steady * (jnp.expm1(jnp.where(near, logs, 0)) - logs), people - steady * (1 + logs))
    return jnp.stack([jnp.where(both, gap, people), jnp.where(people > 0, 0, steady), steady], -1)


def _volterra_with_response(response: Response, people: Array, steady: Array) -> Array:
    """`_volterra` with `∫ (1 − φ(S*) / φ(z)) dz` from S* to S for g."""
    plain = _volterra(people, steady)
    both = (people > 0) & (steady > 0)
    low = jnp.where(both, steady, 1)
    span = jnp.log(jnp.where(both, people, 1) / low)
    nodes, weights = (each.reshape(-1, *[1] * span.ndim) for each in gauss(_RESPONSE_ORDER))
    between = low * jnp.exp(span * nodes)
    gap = span * jnp.sum(weights * between * (1 - divide(response(low), response(between))), 0)
    return plain.at[..., 0].set(jnp.where(both, gap, plain[..., 0]))


@lazy_jit
def _functional(
    state: SteadyState, weights: _Weights, past: Past, run: RunRecord
) -> Float[Array, "time component"]:
    network = state.network()
    space = run.space
    kinetics = Kinetics(network, state.roles, state.at, ())
    responses = {flow.source: flow.susceptible_response for flow in network.infections().values()}
    sojourns = {c: sojourn_in(network, c, _CELLS) for c in state.roles.infected}
    ahead = {c: (s.ahead if s.totals else s.integrals)(*state.hazards[c]) for c, s in sojourns.items()}

    def points(values: Array) -> Float[Array, "at point group"]:
        return jax.vmap(space.to_points)(values) if space.shape else values[:, None]

    def compartment(c: str, time: Array, total: Array) -> Float[Array, "component 3"]:
        factors = {role: factor for (name, role), factor in weights.people.items() if name == c}
        if network.age_profiles(c):
            ages, widths, masses = age_quadrature(past, c, time, state.pieces(network, c))
            steady = state.density(network, c, ages[:, None]) * widths[:, None]
            gaps = _volterra(points(masses), steady[:, None])
            mesh = sojourns[c].totals[PEOPLE][:, 0] if c in sojourns else ages
            read = jax.vmap(lambda table: jnp.interp(ages, mesh, table), 1, 1)
        else:
            pair = points(total[None]), state.totals[c, PEOPLE]
            response = responses.get(c)
            gaps = _volterra(*pair) if response is None else _volterra_with_response(response, *pair)
            read = operator.itemgetter(np.newaxis)
        gaps = jnp.mean(gaps, 1)
        parts = []
        for role, factor in factors.items():
            weighted = gaps if role == _EVERYONE else gaps * read(ahead[c][role])[..., None]
            parts.append(jnp.sum(factor[..., None] * jnp.sum(weighted, 0)[:, None], 0))
        return sum(parts[1:], parts[0])

    def delay(name: str, time: Array) -> Float[Array, "component 3"]:
        flow = network.infections()[name]
        factor = weights.delayed[name]
        response = flow.infectious_response or (lambda x: x)
        longest = jnp.broadcast_to(network.delays()[name], factor.shape[:2])
        history = dataclasses.replace(past, last=time).infectiousness_before(network, space, name, time)
        assert history is not None  # a run always has a past
        nodes, shares = (each[:, None, None] for each in gauss(_DELAY_ORDER))
        # The history before the start may not join the run smoothly.
        recent = jnp.minimum(longest, time - past.first)
        lags = jnp.concatenate([recent * nodes, recent + (longest - recent) * nodes])
        widths = jnp.concatenate([recent * shares, (longest - recent) * shares])
        before = response(points(history(lags.reshape(-1, lags.shape[-1]))))
        gaps = jnp.mean(
            _volterra(before, response(flow.infectiousness(name, kinetics.moment(state.totals)))), 1
        )
        gaps = jnp.sum(gaps.reshape(*lags.shape, 3) * widths[..., None], 0)
        return jnp.sum(factor[..., None] * gaps[:, :, None], (0, 1))

    def at(moment: tuple[Array, dict[str, Array]]) -> Array:
        time, people = moment
        parts = [compartment(c, time, people[c]) for c in dict.fromkeys(c for c, _ in weights.people)]
        parts += [delay(name, time) for name in weights.delayed]
        gap, missing, whole = sum(parts[1:], parts[0]).T
        return jnp.where(missing > _NEGLIGIBLE * whole, np.inf, gap * state.size)

    return jax.lax.map(at, (run.times, run.people))
