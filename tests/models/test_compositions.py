"""Divisors, several populations, settings, and rates that are made of others."""

import numpy as np
import pytest
from plain import Given, gap, no_warning, warned_once
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import jaxepi as je

pytestmark = no_warning


def test_the_dead_are_not_in_the_divisor():
    flows = {
        "infection": je.Infection("S", "I", "I", 0.15, per=("S", "I", "R")),
        "recovery": je.Transition("I", "R", 0.03),
        "death": je.Transition("I", "D", 0.07),
    }
    model = Given(flows)
    run = je.simulate(model, je.Initial(1e6, I=10), np.linspace(0, 3000, 31), tolerance=1e-7)
    # dS / dN = (β / δ) S / N among the living, until S, R and D make up everybody.
    dead = brentq(lambda d: (1e6 - 10) * (1 - d / 1e6) ** (0.15 / 0.07) + d * 10 / 7 - 1e6, 1e3, 7e5)
    assert run["D"][-1, 0] == pytest.approx(dead, abs=0.2)
    assert round(dead) == 603_658
    assert "S → I by I, per S + I + R" in repr(model)
    with pytest.raises(je.InputError, match='per= of infection: no compartment "Q"'):
        Given(flows | {"infection": je.Infection("S", "I", "I", 0.15, per=("S", "Q"))})


ROSS = {
    "infection": je.Infection("S", "I", "Iv", 0.3 * 0.5, per=("S", "I")),
    "recovery": je.Transition("I", "S", 0.02),
    "uptake": je.Infection("Sv", "Iv", "I", 0.3 * 0.2, per=("S", "I")),
    "emergence": je.Birth("Sv", 500),
    "death": je.Death(("Sv", "Iv"), 0.1),
}


def test_ross_and_macdonald():
    start = je.Initial({"S": 1000, "Sv": 5000}, I=10, Iv=je.Fraction(0.01))
    squared = 5 * 0.3**2 * 0.5 * 0.2 / (0.02 * 0.1)
    infected = 1000 * (squared - 1) / (squared + 0.3 * 0.2 / 0.1)
    run = je.simulate(Given(ROSS), start, [0, 500, 1000])
    assert [run[name][0, 0] for name in ("S", "Sv")] == [990, 4950]
    assert run["I"][-1, 0] == pytest.approx(infected, rel=1e-4)
    assert je.equilibrium(Given(ROSS), start)["I"][0] == pytest.approx(infected, rel=1e-8)
    assert je.r0(Given(ROSS), {"S": 1000}) ** 2 == pytest.approx(squared, rel=1e-10)


def test_one_population_for_hosts_and_vectors_keeps_its_meaning_and_names_the_cure():
    start = je.Initial(6000, Sv=5000, I=10)
    run = warned_once(r'population=\{"S"', je.simulate, Given(ROSS), start, [0, 1])
    assert run["S"][0, 0] == 990
    with pytest.raises(je.InputError, match="population names S and I, which are of one population"):
        je.simulate(Given(ROSS), je.Initial({"S": 1000, "I": 10}), [0, 1])


def test_two_shares_of_one_wait_are_an_exact_split():
    wait, times = je.Gamma(5, 3), np.array([0, 4, 200])
    flows = {"recovery": je.Transition("I", "R", 0.7 * wait), "death": je.Transition("I", "D", 0.3 * wait)}
    run = je.simulate(Given(flows), je.Initial(I=1000), times)
    left = 1000 * stats.gamma(3, scale=5 / 3).cdf(times)
    np.testing.assert_allclose(np.hstack([run["R"], run["D"]]), np.outer(left, [0.7, 0.3]), rtol=1e-9)


def test_a_rate_of_age_and_time():
    course, times = je.Piecewise([10], [0.2, 1.5]), np.linspace(0, 40, 9)
    flows = {
        "birth": je.Birth("I", 10),
        "cure": je.Transition("I", "R", je.Weibull(2, 9) * je.OverTime(course)),
    }
    run = je.simulate(Given(flows), je.Initial(I=100), times)

    def left(born, now):
        switch = np.clip(10, born, now) - born
        return np.exp(-(0.2 * switch**2 + 1.5 * ((now - born) ** 2 - switch**2)) / 81)

    exact = [100 * left(0, now) + 10 * quad(left, 0, now, (now,), points=[10])[0] for now in times]
    assert gap(run["I"], exact) < 2e-4


def test_settings_have_their_own_courses_and_terms_repeat():
    people, times = np.array([400.0, 600]), np.arange(0, 60.1, 5)
    home, school = np.array([[0.1, 0.1], [0.07, 0.15]]), np.diag([0.5, 0])
    weekdays = je.Piecewise([5], [1, 0], period=7)
    contacts = je.Contacts(home, people) + je.Contacts(school, people) * weekdays * 0.8
    flows = {"infection": je.Infection("S", "I", "I", contacts), "recovery": je.Transition("I", "R", 0.2)}
    run = je.simulate(Given(flows), je.Initial(people, I=1), times)

    def field(t, y):
        cases = y[:2] * ((home + 0.8 * school * (t % 7 < 5)) @ (y[2:] / people))
        return np.append(-cases, cases - 0.2 * y[2:])

    exact = solve_ivp(field, (0, 60), [*people - 1, 1, 1], t_eval=times, rtol=1e-10, atol=1e-10, max_step=0.5)
    assert gap(run["I"], exact.y[2:].T) < 2e-4
    with pytest.raises(je.InputError, match=r"has a period, but .* wrap it in OverTime"):
        Given(flows | {"recovery": je.Transition("I", "R", weekdays)})


@pytest.mark.parametrize(
    "profile",
    [
        je.Weibull(0.7, 5) * je.Hump(1, 2, 4, 1.5),
        je.Seasonal(0.2, 7) * je.Piecewise([3, 12], [1, 0.4, 2]) + 0.1,
        je.Piecewise([1, 3], [1, 0.4], period=7) * je.Decay(2, 1, 5),
        je.Spline([0, 2, 5], [1, 3, 0.5], period=7) / 4,
    ],
    ids=["singular", "sum", "steps that repeat", "a spline that repeats"],
)
def test_the_cumulative_of_a_composed_profile_is_its_integral(profile):
    edges = np.arange(21.0)
    parts = [quad(lambda age: float(profile(age)), low, low + 1, epsabs=1e-9)[0] for low in edges[:-1]]
    np.testing.assert_allclose(profile.cumulative(edges[1:]), np.cumsum(parts), rtol=2e-5)
