"""What a study asks for after its fit."""

import html
import os
import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from studies import command, free, read_json, write

import jaxepi as je

PRIOR = {"kind": "Gamma", "concentration": 2, "rate": 2e8}
COUNTS = [12, 8, 10]


def steady(prior=True, **more):
    """Infections imported at a steady rate into a vast population, so the counts are Poisson."""
    table = {"kind": "Table", "start": [0, 1, 2], "end": [1, 2, 3], "lower": [[each] for each in COUNTS]}
    rate = free(1e-9, **({"prior": PRIOR} if prior else {}))
    return {
        "model": {"kind": "SEIR", "transmission": 0, "progression": 1, "recovery": 1, "importation": rate},
        "start": {"population": 1e9},
        "surveillance": {"observations": {"flow": "infection", "table": table}},
        "fit": {"resolution": {"steps": 1}},
    } | more


def text_of(path):
    page = re.sub(r"<style.*?</style>|<[^>]*>", " ", path.read_text("utf-8"), flags=re.S)
    return " ".join(html.unescape(page).split())


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"multi_start": {"start": 4}}, 'multi_start: no key "start" (did you mean "starts"?)'),
        ({"multi_start": {"starts": 0}}, "multi_start: starts must be a whole number of at least 1"),
        ({"multi_start": {"spread": 1}}, "multi_start: spread is a factor above 1"),
        ({"multi_start": {"key": -1}}, "multi_start: key must be"),
        ({"multi_start": {"box": True}}, "multi_start: box=True draws between two bounds"),
        ({"multi_start": True}, "multi_start: must be a table"),
        ({"profile_likelihood": {"of": "importaton"}}, 'of: no parameter "importaton" (did you mean'),
        ({"profile_likelihood": {"of": [1]}}, "profile_likelihood: of must be the name"),
        ({"profile_likelihood": {"level": 95}}, "profile_likelihood: level must lie between 0 and 1"),
        ({"profile_likelihood": {"lower": 0}}, 'no key "lower"'),
        ({"profile_likelihood": {"within": 0}}, 'within chooses the evidence for "r0"'),
        ({"profile_likelihood": {"of": "r0", "within": "north"}}, 'within: no evidence "north"'),
        (
            {"sample": {}, "prior": False},
            "sample: sampling needs a prior on every parameter, and there is none on importation",
        ),
        ({"sample": {"draws": 2}}, "sample: draws must be a whole number of at least 8"),
        ({"sample": {"chains": "4"}}, "sample.chains: must be a whole number"),
        ({"sample": {"target_accept": 1}}, "sample: target_accept must lie between"),
        ({"sample": {"max_depth": 21}}, "sample: max_depth is 21, and the limit is 20"),
        ({"sample": {"batch": 0}}, "sample: batch must be a whole number of at least 1"),
        ({"sample": {"checkpoint": "here"}}, 'no key "checkpoint"'),
        ({"forecast": {"until": 2}}, "forecast: until=2 lies within the data"),
        ({"forecast": {"until": "2024-01-01"}}, "is a date, but the fit had none"),
        ({"forecast": {"overrides": {"recover": 1}}}, '"recover"'),
        ({"forecast": {"overrides": {"recovery": free(1)}}}, "forecast: overrides holds a Free"),
        ({"forecast": {"forcing": -1}}, "forecast: forcing: "),
        ({"forecast": {"source": "sample"}}, 'forecast.source: can only be "sample"'),
    ],
)
def test_a_mistake_is_refused_by_name_before_the_fit(tmp_path, capsys, monkeypatch, more, message):
    monkeypatch.setattr("jaxepi.study.reader.fit", lambda *_, **__: pytest.fail("the fit began"))
    done = command(capsys, "fit", write(tmp_path, steady(**more)))
    assert done.status == 1 and message in done.err and not (tmp_path / "results").exists()


def test_the_limit_on_depth_is_the_samplers():
    from jaxepi.study.follow_ups import MOST_DEPTH
    from jaxepi.uncertainty import nuts

    assert MOST_DEPTH == nuts._MOST_DEPTH


def two_peaks(**more):
    """Most relapses fall near day 30 and a few near day 10, where the fit of one hump starts."""
    durations = np.concatenate([np.linspace(9, 11, 8), np.linspace(28, 32, 40)])
    hump = {"kind": "Hump", "base": 0.01, "height": 0.1, "centre": free(11), "width": 2}
    model = {"kind": "SEIR", "transmission": 0, "progression": 1, "recovery": 1, "relapse": hump}
    return {"model": model, "cohort": {"flow": "relapse", "durations": durations.tolist()}} | more


def test_a_better_optimum_takes_over_and_a_failure_loses_nothing(tmp_path, capsys, monkeypatch):
    profiled = []

    def profile_likelihood(self, of=None, level=0.95, *, within=None):
        profiled.append(self.log_likelihood)
        raise MemoryError("no room")

    monkeypatch.setattr(je.FitResult, "profile_likelihood", profile_likelihood)
    study = two_peaks(multi_start={"starts": 8}, profile_likelihood={})
    out = tmp_path / "out"
    out.mkdir()
    (out / "forecast.csv").write_text("the user's own")
    done = command(capsys, "fit", write(tmp_path, study), "--out", out)
    assert done.status == 4 and "profile_likelihood failed" in done.err and ".best" not in done.err
    found, optima = read_json(out / "result.json"), pd.read_csv(out / "optima.csv")
    assert 27 < found["parameters"]["relapse.centre"]["estimate"] < 33
    assert found["profile_likelihood"] == {"error": "MemoryError: no room"}
    assert profiled == [found["log_likelihood"]] == [je.load(out / "result.jaxepi").log_likelihood]
    assert optima["log_likelihood"][0] == pytest.approx(found["log_likelihood"])
    assert optima["relapse.centre"].between(8, 12).any()
    text = text_of(out / "report.html")
    for each in text, done.out, found["notes"][0]:
        assert "Multi-start found a better optimum, and all results are for that one" in each
    assert "profile_likelihood failed" in text and "Behind" in text and ".best" not in text

    # Without those tables the fit stays where it was, and only the earlier result's files go.
    assert command(capsys, "fit", write(tmp_path, two_peaks()), "--out", out, "--overwrite").status == 0
    assert read_json(out / "result.json")["parameters"]["relapse.centre"]["estimate"] < 12
    assert "optima.csv" not in os.listdir(out) and (out / "forecast.csv").read_text() == "the user's own"


@pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
def test_a_report_from_python_takes_only_what_belongs_to_its_fit(tmp_path):
    first = je.read_study(write(tmp_path, two_peaks())).fit()
    optima = first.multi_start(8)
    profiles = first.profile_likelihood(level=0.9)
    text = text_of(je.write_report(first, tmp_path, optima=optima, profile_likelihood=profiles))
    assert "The first fit is not the best" in text and "all results are for" not in text
    assert "Quantity Estimate 90% interval" in text
    with pytest.raises(je.InputError, match=r"profile_likelihood must be what .* for this result"):
        je.write_report(optima.best, tmp_path / "best.html", profile_likelihood=profiles)
    with pytest.raises(je.InputError, match=r"posterior must be what sample\(\) returns"):
        je.write_report(first, tmp_path / "other.html", posterior=optima)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_all_four_agree_with_the_conjugate_posterior(tmp_path, capsys):
    """The mean count has the posterior Gamma(2 + 30, 0.2 + 3)."""
    study = steady(
        multi_start={"starts": 2},
        profile_likelihood={"level": 0.9},
        sample={"draws": 1500, "chains": 2},
        forecast={"until": 5, "source": "sample", "draws": 2000, "overrides": {"recovery": 2}},
    )
    done = command(capsys, "fit", write(tmp_path, study))
    out = tmp_path / "results"
    assert done.status == 0 and not done.err
    posterior = stats.gamma(32, scale=1 / 3.2)
    ends = pd.read_csv(out / "posterior.csv").loc[0, ["estimate", "lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(1e9 * ends, posterior.ppf([0.5, 0.025, 0.975]), rtol=0.05)
    assert len(pd.read_csv(out / "draws.csv")) == 3000

    def fall(mean):  # on the scale of its logarithm, with the mode at 10
        return 32 * np.log(10 / mean) - 3.2 * (10 - mean) - stats.chi2.ppf(0.9, 1) / 2

    ends = pd.read_csv(out / "likelihood_intervals.csv").loc[0, ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(
        1e9 * ends, [optimize.brentq(fall, 1, 10), optimize.brentq(fall, 10, 30)], rtol=5e-3
    )
    assert set(pd.read_csv(out / "likelihood_curves.csv")) == {"parameter", "value", "log_likelihood"}
    future = pd.read_csv(out / "forecast.csv").query("time >= 3")
    band = stats.nbinom(32, 3.2 / 4.2).ppf([0.025, 0.975])
    np.testing.assert_allclose(future[["lower", "upper"]], [band, band], atol=1)
    text = text_of(out / "report.html")
    for words in "what-if, with recovery = 2", "drawn from the posterior", "2 chains of 1,500", "time 4 to 5":
        assert words in text
    assert "could not be drawn" not in text and "better optimum" not in text
    assert {"multi_start", "profile_likelihood", "sample", "forecast"} < set(read_json(out / "result.json"))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_command_leads_with_the_reproduction_number_over_time(tmp_path, capsys):
    """Nobody is depleted from a vast population, so it is the forcing times 0.5."""
    study = steady(origin="2024-03-01")
    study["model"] |= {
        "transmission": 5e-10,
        "forcing": {"kind": "Piecewise", "breaks": [1.25], "values": [1, 3]},
    }
    done = command(capsys, "fit", write(tmp_path, study))
    assert done.status == 0 and not done.err and "R0" not in done.out
    assert "first    2024-03-01: 0.5 (" in done.out and "last     2024-03-04: 1.5 (" in done.out
    found = read_json(tmp_path / "results" / "result.json")
    assert found["r0"]["estimate"] == pytest.approx(0.5) and "effective_r" in found["r0"]["note"]
    highest = found["effective_r"]["outbreak"]["highest"]
    assert highest["time"] == "2024-03-02T06:00" and highest["estimate"] == pytest.approx(1.5)
    table = pd.read_csv(tmp_path / "results" / "effective_r.csv", parse_dates=["time"])
    exact = np.where(table["time"] < "2024-03-02 06:00", 0.5, 1.5)
    np.testing.assert_allclose(table[["estimate", "r0_estimate"]].T, [exact, exact], rtol=1e-6)


def test_a_run_that_is_stopped_after_the_fit_does_not_fit_again(tmp_path, capsys, monkeypatch):
    def interrupt(self, starts=16, *, spread=4.0, box=False):
        raise KeyboardInterrupt

    path = write(tmp_path, two_peaks(multi_start={}))
    with monkeypatch.context() as patch:
        patch.setattr(je.FitResult, "multi_start", interrupt)
        assert command(capsys, "fit", path, "--out", "out").status == 130
    done = command(capsys, "fit", path, "--out", "out")
    assert done.status == 0 and "Resuming the fit" in done.out
