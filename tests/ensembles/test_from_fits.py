import numpy as np
import pandas as pd
import pytest
from small_models import Leaving, uncertain

import jaxepi as je

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")]
DATES = pd.date_range("2024-01-01", periods=9, freq="7D")
COARSE = je.Resolution(steps=1)


def outbreak(people, seed, reporting=1.0, start=None):
    expected = -np.diff(people * np.exp(-0.3 * np.arange(9)))
    counts = pd.DataFrame({"0": np.random.default_rng(seed).poisson(expected)}, DATES[:-1])
    return je.Surveillance(
        je.Initial(A=start or je.Free(1000.0)), je.Counts("leaving", counts, reporting=reporting)
    )


def test_draws_from_a_fit_have_its_intervals_its_correlation_and_its_clock():
    model, evidence = Leaving(je.Free(0.2)), [outbreak(500, 0), outbreak(5000, 1)]
    fit = je.fit(model, *evidence, time_unit="week", resolution=COARSE)
    settings = {"source": fit, "draws": 4096, "method": "sobol", "keep": "A", "resolution": COARSE}
    result = je.ensemble(model, evidence[1].start, DATES, **settings)

    wanted = fit.summary().loc[["rate", "outbreak[1].start.A"], ["lower", "estimate", "upper"]]
    np.testing.assert_allclose(result.parameters.quantile([0.025, 0.5, 0.975]).T, wanted, rtol=1e-3)
    # Poisson counts with means m carry the information J' diag(m) J, where J is that of log m.
    rate, small, large = fit.summary()["estimate"]
    share = -np.diff(np.exp(-rate * np.arange(9)))
    slope = rate * np.diff(np.arange(9) * np.exp(-rate * np.arange(9))) / share
    jacobian = np.array([[each, own == 0, own == 1] for own in (0, 1) for each in slope], float)
    covariance = np.linalg.inv(jacobian.T * np.r_[small * share, large * share] @ jacobian)[::2, ::2]
    np.testing.assert_allclose(np.log(result.parameters).cov(), covariance, rtol=0.03)
    np.testing.assert_allclose(
        result["A"].sel(quantile=0.5)[:, 0], large * np.exp(-rate * np.arange(9)), rtol=0.01
    )

    same = je.ensemble(fit.model, fit.evidence[1].start, DATES, **settings)
    assert same.parameters.equals(result.parameters)
    with pytest.raises(je.InputError, match=r'no parameter "start\.B"'):
        je.ensemble(model, je.Initial(A=1.0, B=je.Free(1.0)), DATES, **settings)


def test_posterior_samples_are_the_members():
    model, evidence = Leaving(uncertain(0.2, 1)), outbreak(500, 0, start=uncertain(1000.0, 1))
    fit = je.fit(model, evidence, time_unit="week", resolution=COARSE)
    posterior = fit.sample(40, warmup=20, chains=2)
    result = je.ensemble(model, evidence.start, DATES, source=posterior, keep="A", resolution=COARSE)
    rate, people = posterior.to_pandas()[["rate", "start.A"]].to_numpy().T
    np.testing.assert_allclose(result.mean["A"][-1], np.mean(people * np.exp(-8 * rate)), rtol=1e-8)


def test_a_fit_that_sets_no_limit_is_refused():
    model, evidence = Leaving(je.Free(0.2)), outbreak(500, 0, reporting=je.Free(0.5))
    fit = je.fit(model, evidence, time_unit="week", resolution=COARSE)
    with pytest.raises(je.InputError, match=r"almost no limit on start\.A"):
        je.ensemble(model, evidence.start, DATES, source=fit)
