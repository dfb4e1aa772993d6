"""`Transfer` and `Pulse`, against closed forms and SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from plain import Given, gap, no_warning, warned_once
from scipy import stats
from scipy.integrate import quad, solve_ivp

import jaxepi as je

pytestmark = no_warning
DAYS = np.arange(21.0)
SIR = {"infection": je.Infection("S", "I", "I", 4e-4), "recovery": je.Transition("I", "R", 0.2)}
SEEDED = je.Initial(S=990, I=10)


def test_doses_that_outrun_their_source_leave_it_empty_and_are_reported():
    run = je.simulate(Given({"doses": je.Transfer("S", "V", [80, 10])}), je.Initial(S=1000), DAYS)
    np.testing.assert_allclose(run["S"], np.maximum(1000 - np.outer(DAYS, [80, 10]), 0), atol=1e-9)
    np.testing.assert_allclose(run.shortfall("doses").sum(0), [600, 0], atol=1e-9)
    np.testing.assert_allclose(run.shortfall("doses") + run.incidence("doses"), [[80, 10]] * 20)
    assert "doses found nobody for 600 of 1,800, from time 12 on" in repr(run)
    assert float(run.to_xarray()["doses_shortfall"].sum()) == pytest.approx(600)


def test_an_empty_source_passes_on_its_newcomers_and_fills_again():
    flows = {
        "birth": je.Birth("S", 20),
        "first": je.Transfer("S", "V", je.Piecewise([15], [100, 5])),
        "second": je.Transfer("V", "W", 500),
    }
    run = je.simulate(Given(flows), je.Initial(S=500), DAYS)
    left = np.maximum(500 - 80 * DAYS, 0) + 15 * np.maximum(DAYS - 15, 0)
    np.testing.assert_allclose(run["S"][:, 0], left, atol=1e-9)
    np.testing.assert_allclose(run["W"][:, 0], 500 + 20 * DAYS - left, atol=1e-9)


def test_a_transfer_takes_all_ages_alike():
    """With one cohort, the doses only thin it: N' = −σ(t) N − d."""
    wait = stats.gamma(3, scale=4)
    flows = {"waning": je.Transition("V", "S", je.Gamma(12, 3)), "booster": je.Transfer("V", "B", 50)}
    run = je.simulate(Given(flows), je.Initial(V=1000), DAYS)
    left = [wait.sf(t) * max(1000 - 50 * quad(lambda s: 1 / wait.sf(s), 0, t)[0], 0) for t in DAYS]
    assert gap(run["V"], left) < 2e-4
    assert abs(run["V"][-1, 0]) < 1e-6


def test_doses_come_from_a_table_by_date_and_label():
    weeks = pd.date_range("2024-01-01", periods=4, freq="7D").to_numpy()
    counts = np.array([[70.0, 0], [140, 7], [0, 14]])
    table = je.Table(weeks[:-1], weeks[1:], counts, counts, ("old", "young"))
    model = Given({"doses": je.Transfer("S", "V", table)}, groups=("young", "old"))
    run = je.simulate(model, je.Initial(S=1000), pd.date_range("2023-12-25", periods=6, freq="7D"))
    np.testing.assert_allclose(run.incidence("doses"), [[0, 0], *counts[:, ::-1], [0, 0]], atol=1e-9)
    totals = je.Table(weeks[:-1], weeks[1:], counts[:, 0], counts[:, 0])
    with pytest.raises(je.InputError, match="a table without groups, but the model has 2"):
        Given({"doses": je.Transfer("S", "V", totals)}, groups=("young", "old"))


@pytest.mark.parametrize(("doses", "susceptible"), [(4, 600), (30, 0)])
def test_the_steady_state_under_a_transfer(doses, susceptible):
    flows = {
        "birth": je.Birth("S", 10),
        "death": je.Death(("S", "I", "R", "V"), 0.01),
        "doses": je.Transfer("S", "V", doses),
    }
    state = je.disease_free_state(Given(SIR | flows))
    np.testing.assert_allclose([state["S"][0], state["V"][0]], [susceptible, 1000 - susceptible], atol=1e-4)
    assert je.r0(Given(SIR | flows)) == pytest.approx(4e-4 * susceptible / 0.21, abs=1e-7)


def pulsed_sir(at, share):
    """S, I, R and V on day 20, by SciPy."""

    def field(_, y):
        return [-4e-4 * y[0] * y[1], (4e-4 * y[0] - 0.2) * y[1], 0.2 * y[1], 0]

    y = solve_ivp(field, (0, at), [990, 10, 0, 0], rtol=1e-12, atol=1e-12).y[:, -1]
    y += share * y[0] * np.array([-1, 0, 0, 1])
    return solve_ivp(field, (at, 20), y, rtol=1e-12, atol=1e-12).y[:, -1]


@pytest.mark.parametrize("at", [7.0, 7.3])
def test_derivatives_by_the_date_and_the_share_of_a_pulse_agree_with_central_differences(at):
    def recovered(values):
        model = Given(SIR | {"campaign": je.Pulse("S", "V", values[0], share=values[1])})
        return je.simulate(model, SEEDED, DAYS, resolution=je.Resolution(steps=4))["R"][-1, 0]

    point = np.array([at, 0.3])
    central = [(pulsed_sir(*point + step) - pulsed_sir(*point - step))[2] / 2e-4 for step in 1e-4 * np.eye(2)]
    value, slopes = jax.value_and_grad(recovered)(jnp.asarray(point))
    assert value == pytest.approx(pulsed_sir(at, 0.3)[2], rel=1e-6)
    np.testing.assert_allclose(slopes, central, rtol=1e-5)


def test_a_pulse_counts_in_the_interval_that_it_starts_and_takes_no_more_than_there_are():
    flows = {
        "seeding": je.Pulse(None, "S", [-1, 0, 20], people=100),
        "campaign": je.Pulse("S", "V", [3, 5.5, 9], people=[[30], [50], [40]]),
    }
    run = je.simulate(Given(flows), je.Initial(), DAYS)
    assert np.flatnonzero(run.incidence("seeding")).tolist() == [0]
    np.testing.assert_allclose(run["S"][[0, 1, 3, 4, 6, 10], 0], [0, 100, 100, 70, 20, 0], atol=1e-12)
    np.testing.assert_allclose(run.incidence("campaign")[[3, 5, 9], 0], [30, 50, 20])
    np.testing.assert_allclose(run.shortfall("campaign")[:, 0], 20 * (DAYS[:-1] == 9), atol=1e-12)


def waning(at=(2.5, 8.0)):
    flows = {
        "campaign": je.Pulse("S", "V", at, share=0.5),
        "waning": je.Transition("V", "W", je.Gamma(6, 0.7)),
    }
    return Given(flows)


def protected(times, at=(2.5, 8.0)):
    wait = stats.gamma(0.7, scale=6 / 0.7)
    return sum(people * wait.sf(times - t) * (times > t) for people, t in zip((500, 250), at, strict=True))


@pytest.mark.slow
def test_those_whom_a_pulse_brings_start_at_age_zero_also_in_a_continued_run():
    first = je.simulate(waning(), je.Initial(S=1000), DAYS[:9])
    second = je.simulate(waning(), first, DAYS[8:])
    assert gap(np.append(first["V"], second["V"][1:]), protected(DAYS)) < 1e-6


@pytest.mark.slow
def test_the_derivative_by_the_date_of_a_pulse_into_a_compartment_with_an_age():
    def last(at):
        return je.simulate(waning(at), je.Initial(S=1000), DAYS, resolution=je.Resolution(3, 3, 2))["V"][
            -1, 0
        ]

    at = np.array([2.5, 8.0])
    central = [(protected(20, at + step) - protected(20, at - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(last))(jnp.asarray(at)), central, rtol=1e-5)


@pytest.mark.slow
def test_a_diffrax_solver_meets_pulses_and_transfers_too():
    model = Given(SIR | {"campaign": je.Pulse("S", "V", 7.3, share=0.3), "doses": je.Transfer("V", "W", 45)})
    run = je.simulate(model, SEEDED, DAYS, solver=diffrax.Tsit5())
    assert gap([run[name][-1, 0] for name in "SIRW"], pulsed_sir(7.3, 0.3)) < 1e-4


def test_the_analysis_says_that_it_leaves_out_pulses():
    model = Given(SIR | {"campaign": je.Pulse("S", "V", [10, 20], share=0.3)})
    assert warned_once("leaves out the pulses of campaign", je.r0, model, 1000) == pytest.approx(2)
    with pytest.raises(je.InputError, match="has pulses, and so no equilibrium"):
        je.equilibrium(model, 1000)
    with pytest.raises(je.InputError, match="campaign is a Pulse"):
        je.vector_field(model, SEEDED, DAYS)


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (lambda: je.Pulse("S", "V", 3, share=1.2), "the share of added must lie between 0 and 1, got 1.2"),
        (lambda: je.Pulse("S", "V", 3), "either share= or people="),
        (lambda: je.Pulse(None, "V", 3, share=0.1), "give people="),
        (lambda: je.Pulse("S", "V", [3, 4], share=[0.1, 0.2]), r"has shape \(2,\).*\(2, 1\)"),
        (lambda: je.Transfer("S", "V", -3), "the doses of added must be finite and not negative, got -3"),
        (lambda: je.Transfer(None, "V", 3), "needs a source"),
    ],
)
def test_a_bad_campaign_is_refused_by_name(flow, message):
    with pytest.raises(je.InputError, match=message):
        Given(SIR | {"added": flow()})


def test_a_date_keeps_its_time_of_day_and_is_never_a_group():
    model = Given({"campaign": je.Pulse("S", "V", "2024-01-01T18:00", share=1)})
    run = je.simulate(model, je.Initial(S=1), [0, 0.5, 1], origin="2024-01-01")
    assert run.incidence("campaign").ravel().tolist() == [0, 1]
    with pytest.raises(je.InputError, match="the doses of Transfer is indexed by dates"):
        je.Transfer("S", "V", pd.Series([1, 2], pd.date_range("2024-01-01", periods=2)))
