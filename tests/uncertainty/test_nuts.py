import warnings

import jax
import numpy as np
import pytest
from devices import pretend_gpu
from outbreaks import onsets
from scipy import stats

import jaxepi as je
from jaxepi.estimation.record import fit_record
from jaxepi.uncertainty import nuts
from jaxepi.uncertainty.pointwise import pointwise
from jaxepi.uncertainty.posterior import diagnostics

EXACT = stats.gamma([5, 14], scale=[1 / 44, 1 / 34])


@pytest.fixture(scope="module")
def posterior(conjugate):
    return conjugate.sample(2000)


def test_the_log_density_is_the_posterior_of_the_logarithms(conjugate):
    density, positions = conjugate.log_density(), np.log([[0.05, 0.3], [0.2, 0.6], [0.01, 1.0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(density)))(positions)
    exact = np.sum(EXACT.logpdf(np.exp(positions)) + positions, 1)
    np.testing.assert_allclose(np.diff(values), np.diff(exact), rtol=1e-9)
    np.testing.assert_allclose(slopes, [5, 14] - [44, 34] * np.exp(positions), rtol=1e-9)
    first = positions[0]
    assert density.log_jacobian(first) == pytest.approx(first.sum())
    assert density.log_prior(first) == pytest.approx(stats.gamma(2, scale=0.25).logpdf([0.05, 0.3]).sum())
    assert density.log_likelihood(density.position) == pytest.approx(conjugate.log_likelihood)
    np.testing.assert_allclose(density.model(first).relapse, [0.05, 0.3])
    with pytest.raises(je.InputError, match="each of 2 names"):
        density(np.zeros(3))


def test_without_a_prior_the_density_is_flat_in_natural_units(rates):
    density, position = rates.log_density(), np.log([0.05, 0.3])
    assert density(position) == pytest.approx(4 * position[0] + 13 * position[1] - 40 * 0.05 - 30 * 0.3)


def test_nuts_draws_from_a_known_posterior(posterior):
    table = posterior.summary()
    shares = EXACT.cdf(table[["estimate", "lower", "upper"]].to_numpy().T)
    assert np.all(np.abs(shares - [[0.5], [0.025], [0.975]]) < [[0.03], [0.01], [0.01]])
    assert not posterior.warnings and table["r_hat"].max() < 1.01
    waits = posterior.interval(lambda model: 1 / model.relapse)
    np.testing.assert_allclose(waits.lower, 1 / table["upper"], rtol=1e-3)


@pytest.mark.slow
def test_arviz_reads_the_draws_and_agrees_on_the_diagnostics(posterior):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        arviz = pytest.importorskip("arviz")
    data, table = posterior.to_arviz(), posterior.summary()
    r_hat, size = arviz.rhat(data), arviz.ess(data)
    for name in table.index:
        assert float(r_hat[name]) == pytest.approx(table["r_hat"][name], abs=1e-4)
        assert float(size[name]) == pytest.approx(table["ess"][name], rel=0.1)
    assert data.sample_stats["diverging"].shape == (4, 2000)
    # Leaving a person out of a conjugate model has a closed form.
    times, events = np.repeat([4.0, 2.0], [10, 15]), np.repeat([1, 0, 1, 0], [3, 7, 12, 3])
    shape, rate = np.repeat([5, 14], [10, 15]) - events, np.repeat([44, 34], [10, 15]) - times
    left_out = stats.lomax(shape, scale=rate)
    found = arviz.loo(data)
    expected = np.where(events, left_out.logpdf(times), left_out.logsf(times)).sum()
    assert (found.elpd if hasattr(found, "elpd") else found.elpd_loo) == pytest.approx(expected, abs=0.15)


def test_r_hat_sees_chains_that_differ_in_place_in_spread_or_never_move():
    values = np.random.default_rng(0).normal(size=(4, 500, 4))
    values[0, :, 1] += 1
    values[0, :, 2] *= 3
    values[..., 3] = 1
    assert (diagnostics(values)[0] > 1.01).tolist() == [False, True, True, True]


def test_a_poor_run_warns_of_r_hat_and_divergences(conjugate):
    with pytest.warns(je.JaxepiWarning) as caught:
        conjugate.sample(100, warmup=100, target_accept=0.02)
    told = " ".join(str(each.message) for each in caught)
    assert "R-hat" in told and "diverged" in told and "effective draws" in told


def test_sampling_asks_for_every_prior(rates):
    with pytest.raises(je.InputError, match="none on relapse"):
        rates.sample()


@pytest.mark.parametrize("stop", [6, *(pytest.param(stop, marks=pytest.mark.slow) for stop in (12, 20))])
def test_a_stopped_run_resumes_to_the_same_draws(conjugate, posterior, stop, tmp_path, monkeypatch):
    advance, calls = nuts.map_rows, []

    def counted(*arguments, **settings):
        calls.append(None)
        if len(calls) == stop + 1:
            raise KeyboardInterrupt
        return advance(*arguments, **settings)

    monkeypatch.setattr(nuts, "map_rows", counted)
    monkeypatch.setattr(nuts.Checkpoint, "due", lambda self: True)
    with pytest.raises(KeyboardInterrupt):
        conjugate.sample(400, checkpoint=tmp_path)
    resumed = conjugate.sample(500, checkpoint=tmp_path)
    assert resumed.posterior.equals(posterior.posterior.isel(draw=slice(500)))
    assert len(calls) == (300 + 500) // 25 + 1
    with pytest.raises(je.InputError, match="another problem"):
        conjugate.sample(500, key=1, checkpoint=tmp_path)


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
def test_chains_are_batched_on_a_gpu_and_give_the_same_draws(conjugate, monkeypatch):
    advance, batches = nuts.map_rows, []

    def noted(*arguments, batch, chunk):
        batches.append(batch)
        return advance(*arguments, batch=batch, chunk=chunk)

    def drawn(**settings):
        return conjugate.sample(25, warmup=0, chains=3, **settings).posterior.to_dataarray().values

    monkeypatch.setattr(nuts, "map_rows", noted)
    alone, together = drawn(), drawn(batch=3)
    pretend_gpu(monkeypatch, bytes_limit=2**30)
    for found in (together, drawn(), drawn(batch=1)):
        np.testing.assert_allclose(found, alone, rtol=1e-8)
    pretend_gpu(monkeypatch, bytes_limit=100)
    drawn()
    assert batches == [1, 3, 3, 1, 1]
    assert len(np.unique(alone)) > 100
    with pytest.raises(je.InputError, match="batch must be a whole number"):
        drawn(batch=0)


def test_the_pointwise_log_likelihood_is_that_of_each_count_that_was_seen(fit_counts, counts):
    gappy = np.where(np.arange(40).reshape(20, 2) == 5, np.nan, counts)
    fit = fit_record(fit_counts(gappy))
    found = pointwise(fit, fit.optimum.position[None, None])
    susceptibility, reporting = fit.values
    expected = stats.poisson.logpmf(gappy, reporting * onsets(susceptibility=susceptibility))
    np.testing.assert_allclose(found[0, 0], np.delete(expected, 5), atol=1e-3)
    assert (int(found["row"][5]), str(found["group"][5].item())) == (3, "child")
