"""The R0 of a periodic model, against Floquet multipliers from SciPy."""

import jax
import numpy as np
import pytest
from plain import Given, no_warning, warned_once
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi as je

pytestmark = no_warning


def floquet_r0(new_cases, transitions, period):
    """The divisor of `new_cases(t)` at which the monodromy matrix has radius 1."""

    def log_radius(divisor):
        def field(t, y):
            return ((new_cases(t) / divisor + transitions) @ y.reshape(transitions.shape)).ravel()

        end = solve_ivp(
            field, (0, period), np.eye(len(transitions)).ravel(), "DOP853", rtol=1e-10, atol=1e-30
        )
        return np.log(np.abs(np.linalg.eigvals(end.y[:, -1].reshape(transitions.shape))).max())

    return brentq(log_radius, 0.8, 4, xtol=1e-9)


def staged(stages, latency, recovery):
    """The transitions of latent stages and then I, and the entry by which I infects."""
    rates = np.append(np.full(stages, stages / latency), recovery)
    return np.diag(rates[:-1], -1) - np.diag(rates), np.eye(stages + 1, k=stages)


def season(t, period, amplitude=0.8):
    return 1 + amplitude * np.cos(2 * np.pi * t / period)


def test_it_is_the_mean_for_sir():
    flows = {"infection": je.Infection("S", "I", "I", 5e-4), "recovery": je.Transition("I", "R", 0.2)}
    terms = je.Piecewise([100, 265], [1.5, 0.2], period=365)
    assert je.r0(Given(flows, forcing=terms), 1000, period=365) == pytest.approx(
        2.5 * (200 * 1.5 + 165 * 0.2) / 365, rel=2e-5
    )


@pytest.mark.parametrize(
    ("stages", "period"), [(1, 365.25), pytest.param(4, 365.25, marks=pytest.mark.slow), (4, 20.0)]
)
def test_with_a_latency_it_is_where_the_floquet_multiplier_is_one(stages, period):
    latency = je.Gamma(8, stages) if stages > 1 else 1 / 8
    model = je.SEIR(5e-4, latency, 0.2, forcing=je.Seasonal(0.8, period))
    transitions, entry = staged(stages, 8, 0.2)
    expected = floquet_r0(lambda t: 0.5 * season(t, period) * entry, transitions, period)
    assert abs(expected - 2.5) > 0.01
    assert je.r0(model, 1000, period=period) == pytest.approx(expected, rel=5e-5)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_its_derivative_agrees_with_central_differences():
    def ours(amplitude):
        return je.r0(je.SEIR(5e-4, 1 / 8, 0.2, forcing=je.Seasonal(amplitude, 100)), 1000, period=100)

    transitions, entry = staged(1, 8, 0.2)
    low, high = (
        floquet_r0(lambda t, a=a: 0.5 * season(t, 100, a) * entry, transitions, 100) for a in (0.499, 0.501)
    )
    assert jax.jit(jax.grad(ours))(0.5) == pytest.approx((high - low) / 0.002, rel=1e-3)


@pytest.mark.slow
def test_pulses_of_vaccine_hold_the_susceptible_people_in_a_cycle():
    """Shulgin, Stone and Agur (1998): R0 is that of the mean of S over the cycle."""
    mortality, share, period = 0.02, 0.4, 30
    flows = {
        "infection": je.Infection("S", "I", "I", 5e-4),
        "recovery": je.Transition("I", "R", 0.2),
        "birth": je.Birth("S", 1000 * mortality),
        "death": je.Death(("S", "I", "R"), mortality),
        "campaign": je.Pulse("S", "R", [10, 40, 70], share=share),
    }
    decay = np.exp(-mortality * period)
    mean = 1 - share * (1 - decay) / (mortality * period * (1 - (1 - share) * decay))
    assert je.r0(Given(flows), period=period) == pytest.approx(0.5 * mean / 0.22, rel=2e-5)


@pytest.mark.slow
def test_vectors_follow_their_seasonal_births():
    flows = {
        "infection": je.Infection("S", "I", "Iv", 0.1, per=("S", "I")),
        "bite": je.Infection("Sv", "Iv", "I", 0.1, per=("S", "I")),
        "recovery": je.Transition("I", "S", 0.05),
        "emergence": je.Birth("Sv", je.Seasonal(1.0, 100, peak=50, mean=200)),
        "vector_death": je.Death(("Sv", "Iv"), 0.1),
    }

    def new_cases(t):
        vectors = 200 * (1 / 0.1 - (np.exp(2j * np.pi * t / 100) / (0.1 + 2j * np.pi / 100)).real)
        return np.array([[0, 0.1], [0.1 * vectors / 1000, 0]])

    expected = floquet_r0(new_cases, np.diag([-0.05, -0.1]), 100)
    assert je.r0(Given(flows), {"S": 1000}, period=100) == pytest.approx(expected, rel=5e-5)


def test_a_rate_with_another_period_is_a_warning():
    model = je.SEIR(5e-4, 1 / 8, 0.2, forcing=je.Seasonal(0.8, 365.25))
    warned_once("forcing does not repeat with the period 100", je.r0, model, 1000, period=100)
