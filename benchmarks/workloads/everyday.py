"""Models without a need for an age grid. Their equations write a Gamma wait as a chain of stages.

The parameters are the logarithms of the rates.
"""

import abc
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxepi as je

from .base import Workload, is_symbolic

YEAR = 365


class _Everyday(Workload):
    @abc.abstractmethod
    def changes(self, season: Any, rows: list[Any], rates: Any) -> list[Any]:
        """The derivative of each row of the state. `season` multiplies transmission."""

    def coefficients(self, theta: Any, xp: Any) -> Any:
        return xp.exp(theta)

    def slope(self, time: Any, state: Any, coefficients: Any, xp: Any) -> Any:
        season = 1 + coefficients[-1] * xp.cos(2 * np.pi / YEAR * time)
        if is_symbolic(xp):
            return xp.horzcat(*self.changes(season, xp.horzsplit(state.T), coefficients)).T
        return xp.stack(self.changes(season, list(state), coefficients))

    def loss(self, first: Any, second: Any) -> Any:
        return (1 + first) ** 0.5 + (1 + second) ** 0.5

    @functools.cached_property
    def _reference(self) -> np.ndarray:
        shape, rates = self.initial.shape, np.exp(self.theta)
        solution = solve_ivp(
            lambda time, flat: self.slope(time, flat.reshape(shape), rates, np).ravel(),
            (0, self.times[-1]),
            self.initial.ravel(),
            method="DOP853",
            t_eval=self.times,
            rtol=1e-11,
            atol=1e-8,
        )
        return np.diff(solution.y.reshape(*shape, -1)[-2:]).transpose(2, 0, 1)

    def error(self, events: Any) -> float:
        """As jaxepi measures it: over each series' peak, or a thousandth of the highest if that is more."""
        peaks = self._reference.max(0)
        return float(np.max(np.abs(np.asarray(events) - self._reference) / peaks.clip(peaks.max() / 1000)))


_BANDS = 16
_POPULATION = np.random.default_rng(0).uniform(2e6, 5e6, _BANDS)
_MIXING = 0.3 + 4 * np.exp(-np.abs(np.subtract.outer(range(_BANDS), range(_BANDS))))
_SYMPTOMATIC = np.linspace(0.3, 0.8, _BANDS)
_SEVERE = np.geomspace(0.002, 0.3, _BANDS)
_SEEDED = 10  # in each band


class _WithHospital(je.AbstractModel):
    contacts: je.Contacts
    latency: je.Rate
    moving_on: Any  # the rate out of A, and out of I
    discharge: Any

    def flows(self) -> dict[str, Any]:
        transitions = {
            "onset": ("E", "A", self.latency),
            "illness": ("A", "I", _SYMPTOMATIC * self.moving_on),
            "clearance": ("A", "R", (1 - _SYMPTOMATIC) * self.moving_on),
            "recovery": ("I", "R", (1 - _SEVERE) * self.moving_on),
            "admission": ("I", "H", _SEVERE * self.moving_on),
            "discharge": ("H", "R", self.discharge),
        }
        infection = je.Infection("S", "E", by={"I": 1, "A": 0.5}, transmission=self.contacts)
        return {"infection": infection} | {name: je.Transition(*each) for name, each in transitions.items()}


class Respiratory(_Everyday):
    """A seasonal infection with admissions, in 16 age bands, over a year of days."""

    flows = "infection", "admission"
    times = np.arange(YEAR + 1.0)
    # Each band's susceptibility; the rates of onset, of moving on and of discharge; the seasons' amplitude.
    theta = np.log(np.append(np.full(_BANDS, 0.035), [0.3, 0.2, 0.1, 0.25]))

    def __init__(self, stages: int) -> None:
        self.stages = stages
        self.name = f"respiratory, {'exponential' if stages == 1 else 'Gamma'} latency"
        self.initial = np.zeros((4 + stages + 2, _BANDS))  # S, A, I, H, the stages of E, the counters
        self.initial[0], self.initial[2] = _POPULATION - _SEEDED, _SEEDED

    def problem(self, theta: Any) -> tuple[je.AbstractModel, je.Initial]:
        rates = jnp.exp(theta)
        onset, moving_on, discharge, amplitude = (rates[_BANDS + index] for index in range(4))
        model = _WithHospital(
            contacts=je.Contacts(_MIXING, _POPULATION, rates[:_BANDS]),
            latency=je.Gamma(1 / onset, self.stages) if self.stages > 1 else onset,
            moving_on=moving_on,
            discharge=discharge,
            forcing=je.Seasonal(amplitude, YEAR, 0),
        )
        return model, je.Initial(population=_POPULATION, I=_SEEDED)

    def changes(self, season: Any, rows: list[Any], rates: Any) -> list[Any]:
        susceptible, silent, ill, in_hospital = rows[:4]
        onset, moving_on, discharge = (rates[_BANDS + index] for index in range(3))
        force = season * rates[:_BANDS] * ((_MIXING / _POPULATION) @ (ill + silent / 2))
        arriving = infections = force * susceptible
        stages = []
        for waiting in rows[4:-2]:
            leaving = self.stages * onset * waiting
            stages.append(arriving - leaving)
            arriving = leaving
        admissions = moving_on * _SEVERE * ill
        return [
            -infections,
            arriving - moving_on * silent,
            moving_on * (_SYMPTOMATIC * silent - ill),
            admissions - discharge * in_hospital,
            *stages,
            infections,
            admissions,
        ]


class Measles(_Everyday):
    """Seasonal SEIR with births and deaths, in one group, over twenty years of fortnights."""

    name = "measles"
    flows = "infection", "onset"
    times = np.arange(0.0, 20 * YEAR + 1, 14)
    # The rates of transmission (R0 is 17), onset and recovery; the seasons' amplitude.
    theta = np.log([3.4, 0.125, 0.2, 0.08])
    people, mortality = 3e6, 1 / (50 * YEAR)
    initial = np.array([people / 17, 1200, 750, 0, 0])[:, None]  # S, E, I, the counters

    def problem(self, theta: Any) -> tuple[je.AbstractModel, je.Initial]:
        transmission, onset, recovery, amplitude = jnp.exp(theta)
        model = je.SEIR(
            transmission / self.people,
            onset,
            recovery,
            recruitment=self.mortality * self.people,
            mortality=self.mortality,
            forcing=je.Seasonal(amplitude, YEAR, 0),
        )
        start = dict(zip("SEI", self.initial[:3, 0].tolist(), strict=True))
        return model, je.Initial(**start, R=self.people - sum(start.values()))

    def changes(self, season: Any, rows: list[Any], rates: Any) -> list[Any]:
        susceptible, exposed, infectious = rows[:3]
        infections = season * rates[0] / self.people * susceptible * infectious
        onsets = rates[1] * exposed
        return [
            self.mortality * (self.people - susceptible) - infections,
            infections - onsets - self.mortality * exposed,
            onsets - (rates[2] + self.mortality) * infectious,
            infections,
            onsets,
        ]


EVERYDAY = {"respiratory": Respiratory(1), "gamma": Respiratory(4), "measles": Measles()}
