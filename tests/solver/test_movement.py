"""`Move` and `Ageing`, against chains of stages that SciPy solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import Given, gap, warned_once
from scipy import stats
from scipy.integrate import solve_ivp
from stages import Chain

import jaxepi as je

TIMES = np.linspace(0, 60, 13)
CHAIN = Chain()
START = je.Initial(S=CHAIN.susceptible, E=[30, 0], I=[5, 0])
FINE = je.Resolution(3, 8, 8)


def test_people_who_travel_keep_their_clock():
    flows = {"onset": je.Transition("E", "I", je.Gamma(8, 8)), "travel": je.Move(("E", "I"), 0.1)}
    run = je.simulate(Given(flows, groups=("a", "b")), je.Initial(E=[1000, 0]), [0, 10])
    assert run.incidence("onset").sum() == pytest.approx(1000 * stats.gamma(8).cdf(10), rel=1e-4)
    assert run.incidence("onset").sum() == pytest.approx(779.8, abs=0.05)
    here = (1 + np.exp(-2)) / 2
    np.testing.assert_allclose(run["E"][-1], 1000 * stats.gamma(8).sf(10) * np.array([here, 1 - here]), 1e-4)


def test_groups_that_differ_follow_the_chain_of_stages():
    run = je.simulate(CHAIN.model(), START, TIMES)
    exact = CHAIN.series(TIMES, latent=[30, 0], infectious=[5, 0])
    assert max(gap(run[name], exact[name]) for name in "SEIR") < 2e-4
    alive = sum(run[name] for name in "SEIR").sum(1)
    net = (run.incidence("birth") - run.incidence("death")).sum(1)
    np.testing.assert_allclose(np.diff(alive), net, atol=1e-13 * alive[0])


@pytest.mark.slow
def test_the_thresholds_are_those_of_the_chain_of_stages():
    assert je.r0(CHAIN.model()) == pytest.approx(CHAIN.r0(), rel=1e-6)
    assert je.growth_rate(CHAIN.model()) == pytest.approx(CHAIN.growth_rate(), rel=1e-6)


@pytest.mark.slow
def test_the_equilibrium_is_that_of_the_chain_and_a_run_stays_there():
    state, exact = je.equilibrium(CHAIN.model()), CHAIN.series([0, 20_000], infectious=[5, 0])
    run = je.simulate(CHAIN.model(), state, TIMES)
    for name in "SEIR":
        np.testing.assert_allclose(state[name], exact[name][-1], rtol=1e-6)
        np.testing.assert_allclose(run[name], np.tile(exact[name][-1], (len(TIMES), 1)), rtol=2e-4)
    assert state.stable
    np.testing.assert_allclose(je.effective_r(CHAIN.model(), run), 1, rtol=2e-4)
    ages = np.linspace(0, 80, 801)
    np.testing.assert_allclose(np.trapezoid(state.density("E", ages), ages), state["E"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_continued_run_and_its_densities_keep_the_clocks():
    first = je.simulate(CHAIN.model(), START, TIMES[:3], tolerance=1e-5)
    second = je.simulate(CHAIN.model(), first, TIMES[2:])
    exact = CHAIN.series(TIMES, latent=[30, 0], infectious=[5, 0])
    assert max(gap(second[name], exact[name][2:]) for name in "SEIR") < 2e-4
    ages = np.linspace(0, 10 - 1e-9, 101)
    np.testing.assert_allclose(np.trapezoid(first.density("R", ages)[-1], ages), first["R"][-1], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_derivatives_by_a_rate_of_movement_agree_with_central_differences():
    def outcomes(rate):
        model = Chain().model(movement=jnp.asarray(CHAIN.movement).at[0, 1].set(rate))
        run = je.simulate(model, START, TIMES, resolution=FINE)
        return jnp.array([run["R"][-1, 1], je.r0(model), je.equilibrium(model)["I"][0]])

    central = (outcomes(0.1 + 1e-5) - outcomes(0.1 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacrev(outcomes)(0.1), central, rtol=1e-5)


def test_r0_where_the_groups_differ_in_their_profiles():
    moves, waits = np.array([[-0.1, 0.1], [0.3, -0.3]]), stats.gamma([2, 6], scale=[3, 0.5])

    def along_age(age, y):
        there = y[:4].reshape(2, 2)
        hazard = np.exp(waits.logpdf(age) - waits.logsf(age))
        return np.append(there @ (moves - np.diag(hazard)), there * (1 + (age > 2)))

    infectious = solve_ivp(along_age, (0, 150), np.append(np.eye(2), np.zeros(4)), rtol=1e-11, atol=1e-13).y
    expected = np.abs(np.linalg.eigvals(np.diag([0.4, 0.2]) @ infectious[4:, -1].reshape(2, 2).T)).max()
    flows = {
        "infection": je.Infection(
            "S", "I", "I", np.diag([0.4, 0.2]) / [3000, 1000], infectivity=je.Piecewise([2], [1, 2])
        ),
        "recovery": je.Transition("I", "R", je.Gamma([6, 3], [2, 6])),
        "travel": je.Move(("S", "I", "R"), [[0, 0.1], [0.3, 0]]),
    }
    assert je.r0(Given(flows), [3000, 1000]) == pytest.approx(expected, rel=1e-7)


def test_a_given_population_is_held_in_each_group():
    flows = {
        "infection": je.Infection("S", "I", "I", np.diag([4e-4, 1e-4])),
        "recovery": je.Transition("I", "R", 0.2),
        "travel": je.Move(("S", "I", "R"), [[0, 0.1], [0.3, 0]]),
    }
    stay = np.linalg.inv([[0.3, -0.3], [-0.1, 0.5]])
    expected = np.abs(np.linalg.eigvals(np.diag([0.4, 0.2]) @ stay)).max()
    r0 = warned_once(r"takes that of S to \[2250, 750\]", je.r0, Given(flows), [1000, 2000])
    assert r0 == pytest.approx(expected, rel=1e-9)


def test_ageing_fills_each_band_by_its_width():
    flows = {
        "infection": je.Infection("S", "I", "I", 1e-6),
        "birth": je.Birth("S", [10, 0, 0]),
        "death": je.Death(("S", "I"), [0, 0, 0.05]),
        "ageing": je.Ageing(("S", "I"), [5, 15]),
    }
    np.testing.assert_allclose(je.disease_free_state(Given(flows))["S"], [50, 150, 200], rtol=1e-12)


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (lambda: je.Move("S", [[0, -0.1], [0, 0]]), r"the rates of added\[0, 1\] must .* got -0.1"),
        (lambda: je.Move("S", [0.1, 0.2]), r"the rates of added has shape \(2,\)"),
        (lambda: je.Move("S", je.Gamma(3, 2)), "cannot be a profile of age"),
        (lambda: je.Move(("S", "X"), 0.1), 'added: no compartment "X"'),
        (lambda: je.Ageing("S", [5, 10]), "the widths of added must be one fewer .* got 2 for 2 groups"),
        (lambda: je.Ageing("S", [0]), r"the widths of added\[0\] must be finite and positive, got 0"),
    ],
)
def test_bad_movement_is_refused_by_name(flow, message):
    with pytest.raises(je.InputError, match=message):
        Given({"recovery": je.Transition("S", "R", 0.1), "added": flow()}, groups=("a", "b"))


def test_movement_shifts_the_sizes_that_a_model_gives_itself():
    model = je.DSDI(1000, [0.5, 0.5], [0.1, 0.4], [[1], [1]], [1], 0.2, 0.01, movement=[[0, 0.1], [0, 0]])
    assert je.r0(model) == pytest.approx((0.1 * 5 / 110 + 0.4 * 105 / 110) / 0.21, rel=1e-9)
