"""Saying in words why a solve failed, or went below zero."""

from typing import NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..arrays import NON_NEGATIVE, as_float, float_type
from ..calls import warn
from ..errors import InputError, SolveError
from ..models.flows.infection import Infection
from ..models.network import Network
from ..models.prepared import Prepared, Times
from ..profiles.base import AbstractProfile
from ..profiles.clock import Clock
from ..profiles.rates import OverAgeAndTime, OverTime
from .accuracy import rounding_floor, undershoots
from .resolution import Resolution, space_of
from .solve import Solution

_ABSURD_R0 = 1000
_REPLENISHED = 0.1  # of the most susceptibles: a rise that could bring another wave
_SAMPLES = 4001  # of a profile, in the search for a negative value
_UNITS_HINT = (
    "`transmission` multiplies S × I in people, so it is usually a rate divided by the population; "
    "`Contacts` does that division"
)


def _is_plain_mass_action(flow: Infection) -> bool:
    if (
        flow.per_head
        or flow.beta is None
        or flow.susceptible_response is not None
        or flow.infectious_response is not None
    ):
        return False
    rates = (flow.susceptibility, *flow.infectivity)
    return not any(isinstance(rate, AbstractProfile | OverTime | OverAgeAndTime) for rate in rates)


def _secondary_cases(network: Network, flow: Infection, solution: Solution, horizon: float) -> float:
    """About the most people whom one case infects at the start."""
    first = np.asarray(solution.people[flow.source])[0]
    susceptibility = np.asarray(1 if flow.susceptibility is None else flow.susceptibility)
    exposed = (first[0] if network.domain else first) * susceptibility
    infectivity = np.asarray(1 if flow.infectivity[0] is None else flow.infectivity[0])
    ages = np.geomspace(1e-6, 1, 200)[:, None] * horizon
    hazard = np.asarray(network.cumulative_hazard(flow.by[0], as_float(ages, "ages")))
    period = np.trapezoid(np.exp(-hazard), ages, axis=0)
    return float(np.max(np.sum(exposed[:, None] * np.asarray(flow.beta), 0) * infectivity * period))


def units_hint(network: Network, solution: Solution, horizon: float) -> str:
    """A remark on units if one case would infect absurdly many, else nothing."""
    for flow in filter(_is_plain_mass_action, network.infections().values()):
        cases = _secondary_cases(network, flow, solution, horizon)
        if cases > _ABSURD_R0:
            return f"One case would infect about {cases:.2g} people. {_UNITS_HINT}."
    return ""


def _drained(network: Network) -> list[str]:
    """The compartments that can truly go below zero, since a function takes from them."""
    return [c for flow in network.functions().values() for c in (flow.source, flow.target) if c is not None]


def overdrawn(network: Network, solution: Solution, tolerance: float) -> Bool[Array, ""] | np.bool_:
    """Whether a `Flow` took clearly more people than there were."""
    if not network.functions():
        return np.False_
    depths = list(undershoots(solution, network, _drained(network)).values())
    return jnp.max(jnp.array(depths)) > 2 * max(tolerance, rounding_floor())


def warn_if_negative(
    network: Network, times: Times, solution: Solution, clock: Clock, tolerance: float
) -> bool:
    """Whether a compartment is below zero by more than the tolerance, which is then said."""
    name, depth = max(undershoots(solution, network).items(), key=lambda item: item[1])
    if not depth > max(tolerance, rounding_floor()):
        return False
    people = np.asarray(solution.people[name])
    least = (people[:, 0] if network.domain else people).min(1)
    cure = "Use a finer resolution, or leave it out."
    if name in _drained(network):
        cure = "A Flow may take more people than there are: make its fn fall to 0 with its source."
    warn(
        f"{name} falls to {least.min():.4g} at {clock.written(times[least.argmin()])}, below zero by "
        f"{depth:.1e} of its peak, so the tolerance {tolerance:g} was not met. {cure}"
    )
    return True


def warn_if_underflow(network: Network, times: Times, solution: Solution, clock: Clock) -> None:
    """Warn of an infection that dwindles past what a float holds, and might have come back."""
    floats = np.finfo(float_type())

    def total(name: str) -> np.ndarray:
        people = np.asarray(solution.people[name], float)
        return (people[:, 0] if network.domain else people).sum(1)

    for flow in network.infections().values():
        infectious, susceptible = abs(sum(map(total, flow.by))), total(flow.source)
        dwindled = np.logical_or.accumulate((infectious > 0) & (infectious < np.sqrt(floats.tiny)))
        lost = dwindled & (infectious < floats.tiny / floats.eps)
        at = lost.argmax()
        if lost[-1] and susceptible[at:].max() - susceptible.min() > _REPLENISHED * susceptible.max():
            cure = "A small importation keeps it going"
            if floats.bits < 64:
                cure += ', and jax.config.update("jax_enable_x64", True) holds far smaller numbers'
            warn(
                f"by {clock.written(times[at])} the people in {' and '.join(flow.by)} are too few for "
                f"{floats.dtype}, while {flow.source} fills again, so a later wave may be lost. {cure}."
            )


def _refuse_negative_profile(network: Network, times: Times, solution: Solution) -> None:
    sampled: list[tuple[AbstractProfile | OverTime, str, np.ndarray]] = [
        (rate, "time", np.linspace(times[0], times[-1], _SAMPLES)) for rate in network.time_profiles()
    ]
    for name in filter(solution.grids.__contains__, network.aged()):
        oldest = 1.5 * float(np.max(np.asarray(solution.grids[name].edges)))
        sampled += [
            (p, "age", np.linspace(0, oldest, _SAMPLES)[1:]) for p in network.age_profiles(name).values()
        ]
    for profile, axis, where in sampled:
        values = np.asarray(profile(where)).reshape(len(where), -1)
        bad = np.argwhere(~NON_NEGATIVE.holds(values))
        if len(bad):
            index, column = bad[0]
            name = network.name_of(profile, "a profile")
            raise InputError(
                f"{name} must {NON_NEGATIVE.demand}, got {values[index, column]:g} at {axis} {where[index]:g}"
            )


def explain(problem: Prepared, resolution: Resolution, solution: Solution, chosen: bool) -> NoReturn:
    """Raise the error for a failed solve. `chosen` says that the search picked the resolution."""
    network, start, times = problem
    # With concrete values, the checks that were traced now raise by name.
    start.stocks(network, space_of(resolution, network))
    _refuse_negative_profile(network, times, solution)
    if not solution.valid:
        raise InputError("a profile is negative somewhere; check every Function in the model")
    means = {
        name: np.asarray(v)[:, 0] if network.domain else np.asarray(v) for name, v in solution.people.items()
    }
    broken = np.any([~np.isfinite(values).all(1) for values in means.values()], 0)
    if broken.any():
        what = f"overflowed before time {times[np.argmax(broken)]:g}"
    else:
        name = min(means, key=lambda name: means[name].min())
        what = f"took {name} down to {means[name].min():.4g} at time {times[np.argmin(means[name].min(1))]:g}"
    cure = "Check the size and sign of the rates, and that no Flow takes more people than there are."
    if not chosen:
        cure = "Use more steps, or leave out resolution= to have one chosen."
    hint = units_hint(network, solution, float(times[-1] - times[0]))
    raise SolveError(f"the solve {what}, at {resolution}. {hint or cure}")
