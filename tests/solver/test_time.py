"""Uneven times, jumps, dates, and rates that vary in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from odes import BETA, INFECTIOUS, SUSCEPTIBLE, TIMES, gap, integrate
from plain import Given

import jaxepi as je

START = je.Initial(S=SUSCEPTIBLE, I=INFECTIOUS)
UNEVEN = np.array([3.0, 3.1, 4.0, 9.0, 10.0, 47.0, 60.0])
STEP = je.Piecewise([17.3], [1.0, 0.4])


def expected(times, forcing=lambda t: 1, outside=lambda t: 0, recovery=lambda t: 0.25, births=lambda t: 0):
    def field(t, y):
        s, e, i, _ = y
        infection = s * ((forcing(t) * BETA) @ i + outside(t))
        return [births(t) - infection, infection - 0.3 * e, 0.3 * e - recovery(t) * i, recovery(t) * i]

    y = integrate(field, [SUSCEPTIBLE, 0 * SUSCEPTIBLE, INFECTIOUS, 0 * SUSCEPTIBLE], times)
    return dict(zip("SEIR", np.moveaxis(y, 1, 0), strict=True))


def test_uneven_times_and_a_jump_between_them():
    run = je.simulate(je.SEIR(BETA, 0.3, 0.25, forcing=STEP), START, UNEVEN, tolerance=1e-7)
    wanted = expected(UNEVEN, lambda t: 1 if t < 17.3 else 0.4)
    assert gap(run, wanted) < 1e-6
    np.testing.assert_allclose(run.incidence("infection"), -np.diff(wanted["S"], axis=0), rtol=1e-5)


def test_traced_times_and_breaks_give_the_same_run():
    fine = je.Resolution(steps=32)
    traced = jax.jit(
        lambda step, times: je.simulate(je.SEIR(BETA, 0.3, 0.25, forcing=step), START, times, resolution=fine)
    )
    for at in (17.3, 10.0, -5.0, 3.0, 60.0, 99.0):
        run = traced(je.Piecewise([at], [1.0, 0.4]), UNEVEN)
        assert gap(run, expected(UNEVEN, lambda t, at=at: 1 if t < at else 0.4)) < 1e-5
    assert not traced(STEP, UNEVEN[::-1]).ok


def test_importation_births_recovery_and_each_entry_of_transmission_can_vary_in_time():
    model = je.SEIR(
        BETA,
        0.3,
        je.OverTime([je.Decay(0.1, 0.4, 20), 0.25]),
        recruitment=je.Seasonal(1, 30, mean=2),
        forcing=[[je.Decay(1, 0.5, 30), 1], [0.5, je.Seasonal(0.5, 40)]],
        importation=je.Hump(0, [1e-3, 0], 20, 5),
    )
    wanted = expected(
        TIMES,
        lambda t: np.array([[0.5 + 0.5 * np.exp(-t / 30), 1], [0.5, 1 + 0.5 * np.cos(2 * np.pi * t / 40)]]),
        lambda t: np.array([1e-3, 0]) * np.exp(-0.5 * ((t - 20) / 5) ** 2),
        lambda t: np.array([0.4 - 0.3 * np.exp(-t / 20), 0.25]),
        lambda t: 2 + 2 * np.cos(2 * np.pi * t / 30),
    )
    assert gap(je.simulate(model, START, TIMES, tolerance=1e-7), wanted) < 1e-6


def test_forcing_per_group_acts_on_the_group_that_is_infected():
    model = je.SEIR(BETA, 0.3, 0.25, forcing=je.Decay([1, 0.2], [0.5, 0.2], 30))
    run = je.simulate(model, START, TIMES)
    wanted = expected(TIMES, lambda t: np.array([[0.5 + 0.5 * np.exp(-t / 30)], [0.2]]))
    assert gap(run, wanted) < 1e-4
    assert gap(je.simulate(model, START, TIMES, resolution=je.Resolution(steps=4)), wanted) < 1e-4


def test_a_rate_of_time_takes_from_every_age_and_from_point_masses():
    model = je.SEIR(0.0, je.Weibull(2, 20), 0.0, latent_mortality=je.OverTime(je.Decay(0.1, 0, 10)))
    run = je.simulate(model, je.Initial(S=0, E=100), TIMES, tolerance=1e-6)
    np.testing.assert_allclose(
        run["E"][:, 0], 100 * np.exp(-((TIMES / 20) ** 2) + np.expm1(-TIMES / 10)), atol=2e-4
    )


def test_times_and_breaks_can_be_dates():
    dates = pd.date_range("2024-01-04", periods=9, freq="7D")
    model = je.SEIR(BETA, 0.3, 0.25, forcing=je.Piecewise(["2024-01-20"], [1.0, 0.4]))
    run = je.simulate(model, START, dates, origin="2024-01-01")
    np.testing.assert_allclose(run.times, 3 + 7 * np.arange(9))
    assert gap(run, expected(3.0 + 7 * np.arange(9), lambda t: 1 if t < 19 else 0.4)) < 1e-4
    assert (run.to_xarray().time.values == dates.values).all()
    np.testing.assert_allclose(je.simulate(model, START, dates, time_unit="week").times, np.arange(9))
    with pytest.raises(je.InputError, match=r"2024-01-20.*origin="):
        je.simulate(model, START, TIMES)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 5, 3, 9], r"times must increase, but times\[2\] = 3 follows 5"),
        ([0, 5, 5], r"times\[2\] = 5 follows 5"),
        ([0, np.nan], r"times\[1\] must be finite, got nan"),
        ([4], r"times must list the start and at least one later time, got \[4\]"),
        (["2024-02-01", "2024-01-01"], r"times\[1\] = 2024-01-01"),
    ],
)
def test_bad_times_are_named(times, message):
    with pytest.raises(je.InputError, match=message):
        je.simulate(je.SEIR(BETA, 0.3, 0.25), START, times)


def test_a_function_that_goes_negative_is_named():
    dips = je.Function(lambda x: 0.1 + 0.2 * jnp.cos(x / 5))
    with pytest.raises(
        je.InputError, match=r"forcing must be finite and not negative, got -.* at time 10\.\d"
    ):
        je.simulate(je.SEIR(BETA, 0.3, 0.25, forcing=dips), START, TIMES)
    with pytest.raises(
        je.InputError, match=r"relapse must be finite and not negative, got -.* at age 10\.\d"
    ):
        je.simulate(je.SEIR(BETA, 0.3, 0.25, dips), START, TIMES)


def test_transmission_in_the_wrong_unit_gets_a_hint():
    with pytest.raises(je.SolveError, match="multiplies S × I in people"):
        je.simulate(je.SEIR(0.5, 0.3, 0.25), je.Initial(population=8e7, I=10), TIMES)


def test_a_value_that_a_function_reads_from_outside_is_not_stale():
    def left():
        model = je.SEIR(0.0, 0.3, je.OverTime(je.Function(recovery)))
        return je.simulate(model, je.Initial(S=0, I=1), [0, 1], resolution=je.Resolution())["I"][1, 0]

    def recovery(t):
        return rate

    for rate in (0.2, 0.7):
        assert left() == pytest.approx(np.exp(-rate), rel=1e-6)


def test_even_times_each_have_a_derivative_of_their_own():
    def left(times):
        model = je.SEIR(0.0, 0.3, 0.25)
        return je.simulate(model, je.Initial(S=0, I=1), times, resolution=je.Resolution(steps=1))["I"][:, 0]

    times = jnp.arange(4.0)
    compiled = jax.jit(left)
    exact = np.exp(-0.25 * np.arange(4))
    np.testing.assert_allclose(compiled(times), exact, rtol=1e-10)
    wanted = -0.25 * exact[:, None] * (np.eye(4) - np.eye(4)[0])
    np.testing.assert_allclose(jax.jit(jax.jacrev(compiled))(times), wanted, atol=1e-10)


def test_an_infectivity_that_jumps_is_exact_at_the_far_end_of_a_delay():
    infectivity = je.OverTime(je.Piecewise([3.3], [1, 4]))
    infection = je.Infection("S", "E", {"I": infectivity, "A": 0.5}, 1e-3, delay=2.5)
    flows = {"infection": infection, "idle": je.Transition("I", "A", 0.0)}
    times = np.arange(11.0)
    run = je.simulate(Given(flows), je.Initial(S=1000, I=10, A=20), times, tolerance=1e-7)
    exposure = 1e-3 * (20 * times + 30 * np.maximum(times - 5.8, 0))
    np.testing.assert_allclose(run["S"][:, 0], 1000 * np.exp(-exposure), rtol=1e-7)
