import jax
import numpy as np
import outbreaks
import pandas as pd
import pytest
from outbreaks import GROUPS, PEOPLE, WEEKS, frame, seir
from scipy import stats

import jaxepi as je
from jaxepi.compiling import quick_jit
from jaxepi.likelihood.objective import Likelihood
from jaxepi.likelihood.problem import FitProblem

START = je.Initial(population=PEOPLE, I={"child": 20})
BLANK, TOTAL = frame(np.zeros((20, 2))), pd.Series(0.0, WEEKS[:-1])
UNEVEN = np.array([3.0, 10, 11.5, 40, 41, 70, 100])
GAUSSIAN = je.Gaussian(1.0)
CENSUS = np.array([0.0, 17, 50.5, 140])


def expected_counts(model, evidence, steps=4):
    problem = FitProblem(model, [evidence])
    likelihood = problem.likelihood(problem.first_discretisation([je.Resolution(steps=steps)]))
    predictions = quick_jit(Likelihood.predict)(likelihood, problem.space.initial)[0]
    pairs = zip(evidence.observations, jax.device_get(predictions), strict=True)
    return {o.name: o.noise.link.inverse(p.linked) for o, p in pairs}


def delayed(truth, law):
    """Weekly reports of onsets, by quadrature over the delay."""
    lags = law.ppf((np.arange(4000) + 0.5) / 4000)
    return np.diff(truth((WEEKS[:, None] - lags).ravel())[4].reshape(21, -1, 2).mean(1), axis=0)


@pytest.fixture(scope="module")
def means():
    uneven = frame(np.r_[np.zeros((6, 2)), [[np.nan] * 2]], UNEVEN)
    observations = [
        je.Counts("onset", BLANK[["adult", "child"]], [0.1, 0.5], name="swapped"),
        je.Counts("onset", BLANK[["adult"]], {"adult": 0.3}, name="one group"),
        je.Counts("onset", TOTAL, pd.Series({"adult": 0.5, "child": 0.1}), name="national"),
        je.Counts("onset", TOTAL.to_frame("all ages"), groups={"all ages": GROUPS}, name="mapped"),
        je.Counts(["onset", "recovery"], BLANK, name="two flows"),
        je.Counts("onset", uneven, background=[2, 3], interval="next", name="uneven"),
        je.Counts("onset", BLANK, je.Piecewise([35], [0.1, 0.4]), name="more testing"),
        je.Counts("onset", BLANK, delay=[2.3, 9], name="shifted"),
        je.Counts("onset", TOTAL, delay=je.Gamma(6, 2.5), name="spread"),
        je.Prevalence("I", frame(np.zeros((4, 2)), CENSUS), 0.5, background=7, name="census"),
        je.Prevalence(["I", "R"], pd.Series(0.0, CENSUS), name="running total"),
        je.Prevalence(
            "I", frame(np.zeros((4, 2)), CENSUS), per=("S", "I"), noise=je.Binomial(9), name="share"
        ),
        je.Prevalence("I", pd.Series(0.0, CENSUS), [1, 0.5], GAUSSIAN, per=("S", "I"), name="pooled share"),
        je.Counts(
            "onset", pd.Series(0.0, WEEKS[3::2]), 0.5, cumulative=True, initial=4, name="since the start"
        ),
        je.Counts(
            "onset", pd.Series(0.0, WEEKS), cumulative=True, delay=je.Gamma(6, 2.5), name="late totals"
        ),
        je.Counts("onset", pd.concat([TOTAL, TOTAL]), noise=GAUSSIAN, name="replicates"),
        je.Observed(
            lambda t, s: t - s["I"], frame(np.zeros((4, 2)), CENSUS)[["adult"]], GAUSSIAN, name="function"
        ),
    ]
    return expected_counts(seir(), je.Surveillance(START, *observations))


def assert_close(found, expected):
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, atol=2e-4 * expected.max())


def test_shares_running_totals_replicates_and_functions(means):
    susceptible, _, infectious = outbreaks.solution()(CENSUS)[:3]
    assert_close(means["share"], infectious / (susceptible + infectious))
    assert_close(means["pooled share"][:, 0], infectious @ [1, 0.5] / (susceptible + infectious).sum(1))
    assert_close(means["function"], CENSUS[:, None] - infectious[:, 1:])
    onsets = outbreaks.onsets().sum(1)
    assert_close(means["since the start"][:, 0], 4 + 0.5 * np.cumsum(onsets)[2::2])
    late = delayed(outbreaks.solution(), stats.gamma(2.5, scale=6 / 2.5)).sum(1)
    assert_close(means["late totals"][:, 0], np.append(0, np.cumsum(late)))
    assert_close(means["replicates"][:, 0], np.repeat(onsets, 2))


def test_columns_and_settings_meet_groups_by_label(means):
    onsets = outbreaks.onsets()
    assert_close(means["swapped"], onsets * [0.1, 0.5])
    assert_close(means["one group"], 0.3 * onsets[:, 1:])
    assert_close(means["national"], onsets @ [[0.1], [0.5]])
    assert_close(means["mapped"], onsets.sum(1, keepdims=True))


def test_flows_add_up_and_reporting_can_change_in_time(means):
    _, _, _, recovered, onsets = np.diff(outbreaks.solution()(WEEKS), axis=1)
    assert_close(means["two flows"], onsets + recovered)
    assert_close(means["more testing"], onsets * np.where(WEEKS[:-1, None] < 35, 0.1, 0.4))


def test_uneven_intervals_get_their_own_events_and_background(means):
    assert_close(means["uneven"], outbreaks.onsets(UNEVEN) + np.diff(UNEVEN)[:, None] * [2, 3])


def test_a_delay_shifts_or_spreads_the_reports(means):
    truth = outbreaks.solution()
    shifted = [np.diff(truth(WEEKS - lag)[4][:, group]) for group, lag in enumerate([2.3, 9])]
    assert_close(means["shifted"], np.transpose(shifted))
    assert_close(means["spread"], delayed(truth, stats.gamma(2.5, scale=6 / 2.5)).sum(1, keepdims=True))


def test_prevalence_is_read_at_the_index_and_a_running_total_holds_the_first_cases(means):
    _, _, infectious, _, onsets = outbreaks.solution()(CENSUS)
    assert_close(means["census"], 0.5 * infectious + 7)
    assert_close(means["running total"], 20 + onsets.sum(1, keepdims=True))


def test_events_between_a_free_start_and_the_data_are_reported_late():
    seen = je.Counts("onset", BLANK, delay=je.Weibull(2, 12))
    found = expected_counts(seir(), je.Surveillance(START, seen, start_time=je.Free(-45.5, lower=-np.inf)))
    assert_close(found["onset"], delayed(outbreaks.solution(first=-45.5), stats.weibull_min(2, scale=12)))


def watch(*observations, **settings):
    return je.Surveillance(START, *(observations or [je.Counts("onset", BLANK)]), **settings)


DATED = BLANK.set_axis(pd.date_range("2024-01-01", periods=20, freq="7D"))
MISTAKES = {
    'no flow "onsets".*"onset".*infection, onset': lambda: watch(je.Counts("onsets", BLANK)),
    '"I" is a compartment.*Prevalence': lambda: watch(je.Counts("I", BLANK)),
    '"onset" is a flow.*Counts': lambda: watch(je.Prevalence("onset", BLANK)),
    'no compartment "Q"': lambda: watch(je.Prevalence("Q", BLANK)),
    'onset: no group "childs".*child, adult': lambda: watch(je.Counts("onset", BLANK.add_suffix("s"))),
    'no group "0"': lambda: watch(je.Counts("onset", BLANK.set_axis([0, 1], axis=1))),
    'no column "old"': lambda: watch(je.Counts("onset", BLANK, groups={"old": "adult"})),
    "could be for the groups.*or for the series": lambda: watch(
        je.Counts("onset", BLANK.add_suffix("s"), [0.1, 0.2], groups={"childs": "child", "adults": GROUPS})
    ),
    r"reporting has shape \(3,\)": lambda: watch(je.Counts("onset", BLANK, [0.1, 0.2, 0.3])),
    r"reporting is for the groups \['child'\]": lambda: watch(je.Counts("onset", BLANK, {"child": 0.1})),
    "reporting must be finite and not negative, got -0.1": lambda: watch(je.Counts("onset", BLANK, -0.1)),
    "delay must be finite and not negative, got -2": lambda: watch(je.Counts("onset", BLANK, delay=-2)),
    "k must be finite and positive, got 0": lambda: je.NegativeBinomial(0),
    "noise must be Poisson.*'poisson'": lambda: je.Counts("onset", BLANK, noise="poisson"),
    "region needs a spatial model": lambda: watch(je.Counts("onset", BLANK, region=(0, 1))),
    "start_time is 3, but must lie before the data": lambda: watch(start_time=3),
    "start_time is a date.*origin=": lambda: watch(start_time="2023-12-01"),
    "some tables have dates.*origin=": lambda: watch(je.Counts("onset", BLANK), je.Counts("onset", DATED)),
    'no parameter "recover".*"recovery"': lambda: watch(overrides={"recover": 0.1}),
    "recovery must be finite and not negative": lambda: watch(overrides={"recovery": -1}),
    "takes a start first": lambda: je.Surveillance(je.Counts("onset", BLANK)),
    "evidence must be Surveillance.*got a Counts": lambda: je.Counts("onset", BLANK),
    "nothing to fit": watch,
}  # fmt: skip


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_before_anything_is_solved(message):
    with pytest.raises(je.InputError, match=message):
        je.fit(seir(), MISTAKES[message]())


def test_labelled_counts_never_meet_an_unlabelled_model_by_position():
    start = je.Initial(population=PEOPLE, I=5)
    with pytest.raises(je.InputError, match=r'no group "child".*give the model its labels'):
        je.fit(seir(je.Free(0.05), groups=None), je.Surveillance(start, je.Counts("onset", BLANK)))


def test_parameters_of_several_outbreaks_are_named_by_outbreak_unless_shared():
    noise = je.NegativeBinomial(je.Free(5.0))
    seasons = [
        watch(
            je.Counts("onset", BLANK, je.Free([0.1, 0.1]), noise),
            overrides={"transmission.susceptibility": je.Free(0.04)},
            name=name,
        )
        for name in ("spring", "autumn")
    ]
    own = ["transmission.susceptibility", "reporting[child]", "reporting[adult]"]
    expected = {"noise.k", *(f"{season}.{name}" for season in ("spring", "autumn") for name in own)}
    assert set(FitProblem(seir(je.Free(0.05)), seasons).space.names) == expected


def steps(**changes):
    return je.Piecewise([30, 60], je.Free(np.ones(3), **changes))


@pytest.mark.parametrize(
    ("susceptibility", "forcing", "held"),
    [
        (je.Free(0.05), steps(), ["forcing.values[0]"]),
        (je.Free([0.05, 0.05]), je.Spline([0, 30, 80, 140], je.Free(np.ones(4))), ["forcing.values[2]"]),
        (0.05, steps(), []),
        (je.Free([0.05, 0.05], fixed=[True, False]), steps(), []),
        (je.Free(0.05), steps(fixed=[False, False, True]), []),
        (je.Free(0.05), [steps(), steps()], ["forcing[adult].values[0]"]),
        (je.Free([0.05, 0.05]), [steps(), steps()], ["forcing[child].values[0]", "forcing[adult].values[0]"]),
    ],
)
def test_a_free_forcing_is_pinned_exactly_where_transmission_could_undo_its_level(
    susceptibility, forcing, held
):
    assert FitProblem(seir(susceptibility, forcing=forcing), [watch()]).pinned == held
