"""A new flow, one class as `docs/architecture.md` says, works everywhere."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from plain import Given
from scipy import integrate, optimize

import jaxepi as je
from jaxepi.models.flows.function import AbstractFunctionFlow
from jaxepi.models.flows.given_rate import AbstractPerPerson


class Treatment(AbstractFunctionFlow):
    """`rate · x / (1 + x / beds)` people per unit of time."""

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    rate: jax.Array
    beds: float

    def people_per_time(self, time, people):
        return self.rate * people[self.source] / (1 + people[self.source] / self.beds)


class Treated(je.AbstractModel):
    rate: float

    def flows(self):
        return {
            "infection": je.Infection("S", "I", "I", 6e-4),
            "treatment": Treatment("I", "R", self.rate, 200.0),
            "recovery": je.Transition("I", "R", 0.1),
            "waning": je.Transition("R", "S", 0.05),
        }


def treated(time, state, rate=0.15):
    S, I, R = state
    leaving = 0.1 * I + rate * I / (1 + I / 200)
    return [0.05 * R - 6e-4 * S * I, 6e-4 * S * I - leaving, leaving - 0.05 * R]


def test_a_new_flow_is_solved_analysed_and_fitted():
    times, start = np.arange(0, 41.0, 4), je.Initial(1000, I=5)
    exact = integrate.solve_ivp(treated, (0, 40), [995, 5, 0], t_eval=times, rtol=1e-10, atol=1e-10).y
    np.testing.assert_allclose(je.simulate(Treated(0.15), start, times)["I"][:, 0], exact[1], atol=0.08)
    assert je.r0(Treated(0.15), 1000) == pytest.approx(0.6 / 0.25)
    steady = optimize.fsolve(lambda x: treated(0, [*x, 1000 - sum(x)])[:2], [300, 150])
    assert je.equilibrium(Treated(0.15), 1000)["I"][0] == pytest.approx(steady[1])
    seen = je.Prevalence("I", pd.Series(exact[1], times))
    with pytest.warns(je.JaxepiWarning, match="not whole"):
        result = je.fit(Treated(je.Free(0.3)), je.Surveillance(start, seen))
    assert result.model.rate == pytest.approx(0.15, 2e-3)


class Leaving(AbstractPerPerson):
    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    rate: je.Rate


def test_a_new_rate_per_person_takes_plain_numbers():
    model = Given({"infection": je.Infection("S", "I", "I", 1e-3), "leaving": Leaving("I", "R", 0.25)})
    assert je.r0(model, 1000) == pytest.approx(4)
