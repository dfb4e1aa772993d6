"""Fits to data that are not plain counts, in models whose answers have a closed form."""

import inspect

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from own_noises import StudentT
from scipy import optimize, stats

import jaxepi as je
from jaxepi.compiling import quick_jit
from jaxepi.likelihood.objective import Likelihood
from jaxepi.likelihood.problem import FitProblem, checked_problem

pytestmark = pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning")
STEPS = je.Resolution(steps=2)
Z = stats.norm.ppf(0.975)


class Arriving(je.AbstractModel):
    rate: float

    def flows(self):
        return {"arrival": je.Birth("A", self.rate)}


class Catalytic(je.AbstractModel):
    force: float

    def flows(self):
        return {"infection": je.Transition("S", "R", self.force)}


def line(time, state, slope, offset):
    return slope * time + offset


def fit_line(seen):
    return je.fit(Arriving(je.Free(1.0)), je.Surveillance(je.Initial(), seen, start_time=0), resolution=STEPS)


def by_scipy(minus_log_likelihood, first):
    """The estimates and their intervals on the scale of logarithms, by the observed information."""
    found = optimize.minimize(minus_log_likelihood, np.log(first), method="Nelder-Mead", tol=1e-10)
    hessian = optimize.approx_fprime(
        found.x, lambda x: optimize.approx_fprime(x, minus_log_likelihood, 1e-5), 1e-5
    )
    half = Z * np.sqrt(np.diag(np.linalg.inv(np.atleast_2d(hessian))))
    return np.exp(found.x[:, None] + half[:, None] * [0, -1, 1]), -found.fun


def table_of(result):
    return result.summary()[["estimate", "lower", "upper"]].to_numpy()


def test_replicates_with_their_own_errors_give_weighted_least_squares(tmp_path):
    times = np.array([4.0, 0.1, 0.1, 2, 4, 4, 7])
    values, sd = (
        np.array([9.1, -0.6, 0.9, 3.5, 7.7, np.nan, 15.2]),
        np.array([1, 0.5, 0.7, 0.4, 2, np.nan, 1.5]),
    )
    result = fit_line(je.Prevalence("A", pd.Series(values, times), noise=je.Gaussian(pd.Series(sd, times))))
    precision = np.nansum(times**2 / sd**2)
    slope = np.nansum(times * values / sd**2) / precision
    expected = slope * np.exp(Z / slope / precision**0.5 * np.array([0, -1, 1]))
    np.testing.assert_allclose(table_of(result)[0], expected, 3e-4)
    assert result.log_likelihood == pytest.approx(
        np.nansum(stats.norm.logpdf(values, slope * times, sd)), abs=1e-4
    )
    order = np.argsort(times, kind="stable")
    loaded = je.load(result.save(tmp_path / "fit.jaxepi"), Arriving)
    np.testing.assert_allclose(
        loaded.residuals()["A"][:, 0], ((values - slope * times) / sd)[order], atol=5e-3
    )
    np.testing.assert_allclose(loaded.fitted()["A"]["lower"][0, 0], 0.1 * slope - Z * 0.5, 1e-3)


def test_a_users_student_t_fits_with_intervals_residuals_a_forecast_and_saving(tmp_path):
    assert len(inspect.getsource(StudentT).splitlines()) <= 20
    times = np.arange(1.0, 201)
    design = je.Prevalence("A", pd.Series(np.nan, times), noise=StudentT(je.Free(3.0)))
    (made,) = je.simulate_data(
        Arriving(2.0), je.Surveillance(je.Initial(), design, start_time=0), resolution=STEPS
    )
    values = made.observations[0].table.lower[:, 0]
    result = fit_line(made.observations[0])
    best, top = by_scipy(
        lambda x: -stats.t.logpdf(values, 4, np.exp(x[0]) * times, np.exp(x[1])).sum(), [2, 3]
    )
    slope, scale = best[:, 0]
    errors = np.array([scale / slope / np.sqrt(5 / 7 * times @ times), 1 / np.sqrt(8 / 7 * 200)])
    np.testing.assert_allclose(np.log(table_of(result)[:, 2] / table_of(result)[:, 0]), Z * errors, 2e-3)
    assert np.all(np.abs(np.log(table_of(result)[:, 0] / best[:, 0])) < 0.02 * errors)
    assert result.log_likelihood == pytest.approx(top, abs=1e-4)
    loaded = je.load(result.save(tmp_path / "fit.jaxepi"), Arriving, StudentT)
    expected = stats.norm.ppf(stats.t.cdf(values, 4, slope * times, scale))
    np.testing.assert_allclose(loaded.residuals()["A"][:, 0], expected, atol=0.01)
    upper = loaded.forecast(203, draws=100)["A"]["upper"][-1, 0]
    assert float(upper - 203 * slope) == pytest.approx(stats.t.ppf(0.975, 4) * scale, 0.1)


def test_values_below_a_limit_of_detection_give_the_intervals_of_tobit_regression():
    times = np.arange(1.0, 61)
    values = 0.002 * times * np.exp(0.8 * np.random.default_rng(0).standard_normal(60))
    below = values < 0.05
    table = je.Table(times, times, np.where(below, 0, values), np.where(below, 0.05, values))
    result = fit_line(je.Prevalence("A", table, 1e-3, je.Gaussian(je.Free(1.0), log=True)))

    def misfit(logs):
        law = stats.lognorm(np.exp(logs[1]), scale=1e-3 * np.exp(logs[0]) * times)
        return -np.where(below, law.logcdf(0.05), law.logpdf(values)).sum()

    expected, top = by_scipy(misfit, [2, 1])
    assert 20 < below.sum() < 40 and result.log_likelihood == pytest.approx(top, abs=1e-4)
    np.testing.assert_allclose(table_of(result)[:, 0], expected[:, 0], 3e-3)
    # The allowance for an estimated standard deviation widens them a little.
    widths = np.diff(np.log(table_of(result)[:, 1:])) / np.diff(np.log(expected[:, 1:]))
    assert np.all((widths > 1) & (widths < 1.09))


@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
def test_an_estimated_standard_deviation_gives_students_intervals(level, tmp_path):
    times, values = np.array([1.0, 2, 3, 5, 6, 9]), np.array([-2.6, -0.1, 2.9, 4.7, 9.5, 13.1])
    own = [je.Free(1.0, -np.inf), je.Free(1.0, -np.inf)]
    seen = je.Observed(line, pd.Series(values, times), je.Gaussian(je.Free(3.0, 0.1, 50)), parameters=own)
    result = je.fit(Arriving(1.0), je.Surveillance(je.Initial(), seen), resolution=STEPS)
    table = je.load(result.save(tmp_path / "fit.jaxepi"), Arriving, line).summary(level)
    known = stats.linregress(times, values)
    ends = np.array(
        [
            stats.t.interval(level, 4, known.slope, known.stderr),
            stats.t.interval(level, 4, known.intercept, known.intercept_stderr),
        ]
    )
    spread = np.sqrt(np.sum((values - known.slope * times - known.intercept) ** 2) / 4)
    error = spread * np.sqrt(1 + 1 / 6 + (9 - times.mean()) ** 2 / (6 * times.var()))
    band = result.forecast(level=level)["line"].isel(time=-1, group=0)
    assert float(band["upper"] - band["lower"]) == pytest.approx(
        np.ptp(stats.t.interval(level, 4, 0, error)), 0.06
    )
    squares = np.sum((values - known.slope * times - known.intercept) ** 2)
    np.testing.assert_allclose(table[["lower", "upper"]][:2], ends, atol=0.02)
    np.testing.assert_allclose(
        table.loc["noise.sd"][["upper", "lower"]].astype(float),
        np.sqrt(squares / stats.chi2.interval(level, 4)),
        5e-3,
    )


def test_one_survey_with_an_imperfect_test_gives_the_corrected_share(tmp_path):
    positive, tested = (pd.DataFrame({"old": [n], "young": [m]}, [10]) for n, m in ((150, 22), (400, 300)))
    seen = je.Prevalence(
        "R", positive, 0.88, je.Binomial(tested[["young", "old"]]), per=("S", "R"), background=0.02
    )
    model = Catalytic(je.Free([0.1, 0.1]), groups=("young", "old"))
    result = je.fit(model, je.Surveillance(je.Initial(S=[5e4, 2e4]), seen, start_time=0), resolution=STEPS)
    shares, n = np.array([22 / 300, 150 / 400]), np.array([300, 400])
    left = 1 - (shares - 0.02) / 0.88
    force = -np.log(left) / 10
    error = np.sqrt(shares * (1 - shares) / n) / 0.88 / left / 10 / force
    np.testing.assert_allclose(
        table_of(result), force[:, None] * np.exp(Z * np.outer(error, [0, -1, 1])), 4e-3
    )
    assert result.log_likelihood == pytest.approx(stats.binom.logpmf([22, 150], n, shares).sum(), abs=1e-4)
    shown = je.load(result.save(tmp_path / "fit.jaxepi"), Catalytic).fitted()["R"].isel(time=0)
    np.testing.assert_allclose(shown["observed"], shares)
    np.testing.assert_allclose(shown["upper"], stats.binom.ppf(0.975, n, shares) / n)
    later = result.forecast(25, draws=50)["R"].isel(time=-1)
    np.testing.assert_allclose(later["expected"], 0.02 + 0.88 * (1 - np.exp(-25 * force)), 3e-3)


def test_a_function_of_the_state_has_parameters_of_its_own(tmp_path):
    def signal(time, state, level):
        return level + jnp.log(state["A"].sum()) * time

    times, values = np.array([1.0, 2, 3, 5]), np.array([-2.6, -0.1, 2.9, 9.7])
    level = je.Free(0.0, lower=-np.inf)
    result = fit_line(je.Observed(signal, pd.Series(values, times), je.Gaussian(0.3), parameters=[level]))
    slope, offset = np.polyfit(times, values - times * np.log(times), 1)
    estimates = je.load(result.save(tmp_path / "fit.jaxepi"), Arriving, signal).summary()["estimate"]
    assert estimates.to_dict() == pytest.approx({"rate": np.exp(slope), "level": offset}, abs=3e-3)


@pytest.mark.parametrize("first", [0.0, je.Free(0.0, -np.inf)], ids=["fixed", "free"])
def test_a_running_total_counts_each_event_with_the_reporting_of_its_time(first):
    share = je.Piecewise([4.2], [0.1, 0.5])
    seen = je.Counts("infection", pd.Series(np.nan, [10.0, 20]), share, je.Gaussian(1e-6), cumulative=True)
    problem = FitProblem(Catalytic(0.3), [je.Surveillance(je.Initial(S=1e3), seen, start_time=first)])
    likelihood = problem.likelihood(problem.first_discretisation([je.Resolution(steps=2)]))
    found = quick_jit(Likelihood.predict)(likelihood, problem.space.initial)[0][0].linked[:, 0]
    left = 1e3 * np.exp(-0.3 * np.array([4.2, 10, 20]))
    np.testing.assert_allclose(found, 0.1 * (1e3 - left[0]) + 0.5 * (left[0] - left[1:]), 1e-3)


class Endemic(je.AbstractModel):
    r0: float

    def flows(self):
        return {
            "infection": je.Infection("S", "I", "I", self.r0, frequency_dependent=True),
            "recovery": je.Transition("I", "S", 1.0),
        }


@pytest.mark.slow
def test_a_fit_comes_back_from_the_plateau_on_which_the_infection_dies_out():
    seen = je.Prevalence("I", pd.Series([20], [0]), 0.9, je.Binomial(200), per=("S", "I"), background=0.02)
    result = je.fit(Endemic(je.Free(0.73)), je.Surveillance(je.AtEquilibrium(1e4), seen), resolution=STEPS)
    assert result.model.r0 == pytest.approx(1 / (1 - 0.08 / 0.9), 1e-3)


def test_an_override_that_leaves_a_shared_parameter_in_an_observation_warns():
    rate = je.Free(1.0)
    seen = je.Observed(line, pd.Series([1.0, 2], DAYS), je.Gaussian(1.0), parameters=[rate, 0.0])
    with pytest.warns(je.JaxepiWarning, match="changes the model alone"):
        checked_problem(
            Arriving(rate), [je.Surveillance(je.Initial(), seen, overrides={"rate": 2.0})], None, None
        )


DAYS = [10, 20]
TESTED = je.Binomial(pd.Series([50, 40], DAYS))


def survey(values, noise=TESTED, **more):
    seen = je.Prevalence("R", pd.Series(values, DAYS), noise=noise, **{"per": ("S", "R")} | more)
    return je.fit(
        Catalytic(je.Free(0.1)), je.Surveillance(je.Initial(S=1e3), seen, start_time=0), resolution=STEPS
    )


def observed(fn, **more):
    seen = je.Observed(fn, pd.Series([1.0, 2.0], DAYS), je.Gaussian(1.0), **more)
    return je.fit(Catalytic(je.Free(0.1), groups=("a", "b", "c")), je.Surveillance(je.Initial(S=1e3), seen))


FAULTS = {
    "more positives than tested: 41 at 20, of 40.*Poisson": lambda: survey([3, 41]),
    r"sd must be finite and above 0.*Gaussian\(Free.*Binomial.*got 0": lambda: je.Gaussian(0),
    "sd is 0 at 20, but must.*Binomial": lambda: je.Gaussian(pd.Series([1.0, 0], DAYS)),
    "has 0 at 10.*logarithm.*range.*without log": lambda: survey([0, 0.4], je.Gaussian(1, log=True)),
    "has 0.3 at 10.*whole number of positives.*Gaussian": lambda: survey([0.3, 0.4]),
    "is a share and no count.*Binomial.*Gaussian": lambda: survey([0.3, 0.4], None),
    "at most 1.*reporting=100": lambda: survey([3.1, 12.5], je.Gaussian(1.0)),
    "errors are in the values' own units": lambda: je.Gaussian(
        je.Table([1], [1], [2], [2], log=False), log=True
    ),
    "Binomial needs a share.*per=": lambda: survey([3, 4], per=None),
    "not below 0.*Gaussian": lambda: survey([-3, 4], None, per=None),
    'per: no compartment "Q"': lambda: survey([3, 4], per="Q"),
    "tested has nothing for the observed 4 at 20": lambda: survey([3, 4], je.Binomial(pd.Series([9], [10]))),
    "tested has shape.*Series with the table's index": lambda: survey([3, 4], je.Binomial([50, 40])),
    "tested must be a whole number": lambda: je.Binomial(0.5),
    "tested is data": lambda: je.Binomial(je.Free(100.0)),
    "needs cumulative=True": lambda: je.Counts("infection", pd.Series([3, 4], DAYS), initial=2),
    "no running totals": lambda: je.Counts("infection", je.Table([0], [7], [1], [1]), cumulative=True),
    r"gives shape \(3,\).*sum over the groups": lambda: observed(lambda time, state: state["R"]),
    'asks for "Q"': lambda: observed(lambda time, state: state["Q"].sum()),
    "holds a Free.*parameters=": lambda: observed(lambda time, state, f=je.Free(1.0): f * state["R"].sum()),  # noqa: B008
    "must take time, state and 1 param": lambda: observed(lambda time, state: time, parameters=[1.0]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_data_that_a_noise_cannot_give_are_refused_with_the_cause_and_the_cure(message):
    with pytest.raises(je.InputError, match=message):
        FAULTS[message]()


def test_fractions_given_as_counts_are_pointed_to_their_noise():
    with pytest.warns(je.JaxepiWarning, match="not whole numbers.*Gaussian.*Binomial"):
        survey([0.3, 0.4], None, per=None)
