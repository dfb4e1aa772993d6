"""What a fit and its follow-ups compile: how often, with which solver, and in which precision."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpyro.distributions import MultivariateNormal
from outbreaks import quiet_fit
from scipy import stats
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.estimation import loop
from jaxepi.estimation.record import fit_record
from jaxepi.likelihood.objective import Likelihood, evaluate
from jaxepi.likelihood.problem import FitProblem
from jaxepi.likelihood.resolution import near_to
from jaxepi.likelihood.surveillance_term import plan_for
from jaxepi.uncertainty import multi_start

CASES = pd.Series([3, 9, 21, 58, 139, 305, 520, 571, 377, 168, 66, 21, 8, 2.0], 7.0 * np.arange(14))
CHAIN = je.Resolution(steps=8, chains=["E"])
OURS = {"_evaluate", "_placed", "_precision", "_predict_together", "on_device"}


@contextlib.contextmanager
def programs(stage="backend_compile"):
    """Those of the fit's own programs that reach this stage."""
    found = []

    def note(event, _, fun_name="", **__):
        name = fun_name.removeprefix("jit(").removesuffix(")")
        found.extend([name] * (stage in event and name in OURS))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def problem(cases=CASES, shape=4):
    seen = je.Counts("onset", cases, reporting=je.Free(0.05, upper=1))
    model = je.SEIR(je.Free(5e-6), je.Gamma(3, shape), 0.25)
    return model, je.Surveillance(je.Initial(1e5, I=je.Free(10.0)), seen)


def reported(values, weeks):
    """By SciPy, with four latent stages."""
    transmission, seeds, reporting = values

    def slope(_, state):
        flows = np.r_[transmission * state[0] * state[5], 4 / 3 * state[1:5], 0.25 * state[5]]
        return np.r_[np.r_[0, flows[:-1]] - flows, flows[4]]

    start, days = [1e5 - seeds, 0, 0, 0, 0, seeds, 0], 7.0 * np.arange(weeks + 1)
    return reporting * np.diff(solve_ivp(slope, days[[0, -1]], start, t_eval=days, rtol=1e-10).y[-1])


@pytest.fixture(scope="module")
def first():
    with programs() as compiled:
        result = quiet_fit(*problem(CASES.iloc[:13]))
    assert compiled == ["_evaluate"]
    return result


def test_other_rows_and_values_are_fitted_by_the_same_program(first):
    assert first.resolutions[0].chains == ("E",)
    for cases in (CASES, CASES.iloc[:9].where(CASES != 58) + 1):
        with programs("jaxpr_trace") as traced:
            result = quiet_fit(*problem(cases))
        assert traced == [] and result.converged
        means = reported(result.summary().estimate, len(cases))
        np.testing.assert_allclose(result.fitted()["onset"]["expected"][:, 0], means, 2e-3)
        assert result.log_likelihood == pytest.approx(np.nansum(stats.poisson(means).logpmf(cases)), abs=0.01)


def test_a_few_starts_compile_nothing(first):
    with programs() as compiled:
        optima = first.multi_start(8)
    assert compiled == []
    assert optima.best is first and optima.summary()["starts"][0] > 4


def test_forecasts_share_one_program(first):
    with programs() as compiled:
        forecasts = {weeks: first.forecast(7 * weeks, draws=5 * weeks)["onset"] for weeks in (16, 20)}
    assert compiled == ["on_device"]
    for weeks, found in forecasts.items():
        np.testing.assert_allclose(found["expected"][:, 0], reported(first.summary().estimate, weeks), 2e-3)


@pytest.mark.slow
def test_many_starts_run_in_a_compiled_loop_to_the_same_optima(first, monkeypatch):
    usual = first.multi_start(8).summary()
    monkeypatch.setattr(multi_start, "_MOST_FROM_HOST", 0)
    with programs() as compiled:
        pd.testing.assert_frame_equal(first.multi_start(8).summary(), usual)
    assert compiled == ["on_device"]


def test_a_saved_result_keeps_its_chain(first, tmp_path):
    first.save(tmp_path / "fit.jaxepi")
    loaded = fit_record(je.load(tmp_path / "fit.jaxepi"))
    assert loaded.discretisation.resolutions == first.resolutions
    found = evaluate(loaded.likelihood, loaded.optimum.position).log_likelihood
    assert found == pytest.approx(first.log_likelihood, abs=1e-9)


def likelihood_of(model, evidence, resolution=CHAIN):
    matched = FitProblem(model, [evidence])
    return matched.likelihood(matched.first_discretisation([resolution]))


@pytest.mark.parametrize(
    ("shape", "chains"),
    [
        (4, {"E": 4}),
        (je.Free(4.0, fixed=True), {"E": 4}),
        (je.Derived(jnp.square, 2.0), {"E": 4}),
        (3.5, {}),
        (je.Free(4.0), {}),
        (je.Derived(lambda least: jnp.maximum(least, 4), je.Free(2.0)), {}),
    ],
)
def test_a_wait_is_a_chain_only_if_its_shape_is_whole_whatever_the_parameters(shape, chains):
    model, evidence = problem(shape=shape)
    matched = FitProblem(model, [evidence])
    plan = plan_for(
        matched.terms[0], matched.space.constrain(matched.space.initial), CHAIN, matched.moving[0]
    )
    assert dict(plan.chains) == chains


@pytest.mark.slow
def test_a_free_shape_that_starts_whole_has_its_derivative_at_the_resolution_of_a_chain():
    likelihood = likelihood_of(*problem(shape=je.Free(4.0)))
    entry = likelihood.space.names.index("progression.shape")

    def log_likelihood(shape):
        model, evidence = problem(shape=shape)
        run = je.simulate(model, evidence.start, 7.0 * np.arange(15), resolution=je.Resolution(4, 16, 16))
        return stats.poisson(0.05 * run.incidence("onset")[:, 0]).logpmf(CASES).sum()

    expected = (log_likelihood(4 * np.exp(-0.01)) - log_likelihood(4 * np.exp(0.01))) / 0.02
    assert abs(expected) > 1
    assert evaluate(likelihood, likelihood.space.initial).gradient[entry] == pytest.approx(expected, 5e-3)


def test_no_product_of_the_likelihood_or_an_optimiser_is_in_lower_precision():
    prior = MultivariateNormal(np.ones(3), np.eye(3) + 0.5)
    forcing = je.Spline([0, 40, 98], je.Free(np.ones(3), prior=prior), roughness=1.0)
    model = je.SEIR(5e-6, 0.3, 0.25, forcing=forcing)
    likelihood = likelihood_of(model, problem()[1], je.Resolution(steps=5))
    position = likelihood.space.initial
    point = loop.Point(position, np.zeros(()), position, np.eye(len(position)))

    def step(optimiser):
        return lambda at: loop._update(optimiser, optimiser.init(at), point._replace(position=at), likelihood)

    for fn in (
        lambda at: multi_start._descend(at, likelihood.padded(), at),
        jax.grad(lambda at: Likelihood.objective(likelihood, at)),
        step(loop._LBFGS),
        step(optax.chain(optax.scale_by_lbfgs(), optax.scale(-1))),
    ):
        text = jax.jit(fn).trace(position).lower(lowering_platforms=("cuda",)).as_text()
        products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
        assert products and [each for each in products if "[HIGHEST, HIGHEST]" not in each] == []


def test_forecasts_that_need_more_cells_than_the_fit_share_a_round_number():
    fitted = je.Resolution(cells={"E": 8, "R": 7}, steps=8)
    for needed, cells in [(6, 7), (7, 7), (8, 13), (13, 13), (14, 19)]:
        found = near_to(je.Resolution(cells={"E": 6, "R": needed}, steps=3), fitted)
        assert found == je.Resolution(cells={"E": 8, "R": cells}, steps=3)
