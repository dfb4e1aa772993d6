"""The parts of the search: its trials against `solve`, what it compiles, and its thrift."""

import contextlib
import tracemalloc
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from plain import Given, no_warning
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxepi as je
from jaxepi.profiles.clock import Clock
from jaxepi.solver.accuracy import distance, series_of
from jaxepi.solver.prepare import prepare
from jaxepi.solver.resolution import space_of
from jaxepi.solver.search import loops, search, searcher, threads
from jaxepi.solver.search.exponentials import Memory, step_matrices
from jaxepi.solver.search.trials import Trials
from jaxepi.solver.simulate import solve_at

pytestmark = no_warning

PEOPLE = [4e5, 3e5]
WEEKS = np.arange(0, 300, 7.0)
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(1, 9, 40))


@contextlib.contextmanager
def programs():
    """The names of the functions that are traced or compiled meanwhile."""
    names = []

    def note(event, seconds, fun_name=None, **details):
        if "backend_compile" in event:
            names.append(fun_name)

    def traced(self, *arguments, original=je.SEIR.flows):
        if isinstance(self.recovery, jax.core.Tracer):
            names.append("flows")
        return original(self, *arguments)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(je.SEIR, "flows", traced)
            yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def test_edits_that_keep_the_structure_trace_and_compile_nothing():
    def simulate(times=WEEKS, latency=3.0, shape=3, days=(25, 50)):
        contacts, relapse = je.Contacts([[10, 3], [4, 8]], PEOPLE, 0.05), je.Hump(0.001, 0.012, 80, 30)
        forcing = je.Piecewise(days, [1, 0.6, 0.9])
        model = je.SEIR(contacts, je.Gamma(latency, shape), 0.3, relapse, mortality=1e-4, forcing=forcing)
        je.simulate(model, je.Initial(PEOPLE, I=20), times)

    with programs() as first:
        simulate()
    assert "flows" in first and len(first) > 1
    with programs() as later:
        simulate(latency=5.5, shape=7)
        simulate(np.arange(0, 3000, 7))
        simulate(np.arange(200))
        simulate(UNEVEN)
        simulate(days=(27.5, 28))
        simulate(days=(28, 900))
    assert later == []


def campaign():
    """Point masses, pulses, a delay, a rate of age and time, and a compartment with one group."""
    waning = je.Function(lambda age: 0.05 * age / (5 + age))
    flows = {
        "infection": je.Infection("S", "I", "I", [[6e-7, 2e-7], [1e-7, 7e-7]], delay=1.5),
        "recovery": je.Transition("I", "R", je.Weibull(2, [4.0, 5.0]) * je.OverTime(je.Seasonal(0.3, 50, 0))),
        "doses": je.Pulse("S", "V", [20.0, 33.3], share=0.2),
        "waning": je.Transition("V", "S", waning),
        "boosters": je.Transfer("R", "V", 300.0),
    }
    return (
        Given(flows),
        je.Initial(PEOPLE, I=500, V=1e4),
        je.Resolution(3, {"I": 5, "V": 3, "infection": 3}, 9, graded=2),
    )


def spatial():
    seed = je.OverSpace(lambda x: 0.1 + 0.1 * x[0] * x[1])
    model = je.DiffusiveSEIR(0.02, je.Gamma(3, 2), 0.2, domain=je.Box((2, 3)), diffusion=0.01)
    return model, je.Initial(S=20.0, I=seed), je.Resolution(3, {"E": 4}, 8, (3, 4), chains=["E"])


@pytest.mark.parametrize("case", [spatial, pytest.param(campaign, marks=pytest.mark.slow)])
def test_a_trial_is_a_solve_by_either_loop(case, monkeypatch):
    model, start, resolution = case()
    problem = prepare(model, start, UNEVEN, Clock())
    space = space_of(resolution, problem.network)
    expected = series_of(solve_at(problem, resolution), problem.network, space)
    monkeypatch.setattr(loops, "_QUICK_STEP", 0)
    monkeypatch.setattr(loops, "_HOST_STEP", 1e12)
    for compiling, compiled in ((np.inf, False), (0, True)):
        monkeypatch.setattr(loops, "_COMPILING", compiling)
        trials = Trials(problem, resolution.degree, resolution.chains)
        found = trials.solve(resolution)
        assert found.ok and distance(series_of(found, problem.network, space), expected) < 1e-9
        shapes = [key for key in trials.system(resolution)[0].form.programs if isinstance(key, loops.Shape)]
        assert bool(shapes) == compiled


def test_the_matrices_of_a_step_are_those_of_scipy_at_any_length():
    rng = np.random.default_rng(1)
    a = rng.uniform(0, 1, (2, 6, 6)) * np.geomspace(1e-3, 1e3, 6)
    a -= np.eye(6) * a.sum(1)[:, None]
    b, lengths = rng.normal(size=(1, 6, 1)), np.array([1e-9, 1e-3, 0.02, 5.0])
    found = step_matrices(a, b, np.eye(6)[None], None, lengths, Memory())
    for kind, group in np.ndindex(len(lengths), 2):
        augmented = np.eye(9, k=1)
        augmented[:6] = lengths[kind] * np.hstack([a[group], b[0], np.zeros((6, 2))])
        exact = expm(augmented)[:6]
        weights = exact[:, 6:] @ [[1, 0, 0], [-3, 2, -1], [4, -4, 4]]
        np.testing.assert_allclose(found.on_state[kind, group, :, :6].T + np.eye(6), exact[:, :6], atol=1e-10)
        np.testing.assert_allclose(found.on_sums[kind, group].T, weights, atol=1e-10 * lengths[kind])


@pytest.mark.parametrize("borne_out", [True, False])
def test_a_search_against_a_coarse_background_states_its_error(borne_out, monkeypatch):
    model = je.SEIR(6e-7, je.Weibull(3, 4.0), 0.25, je.Hump(0.002, 0.02, 50, 10))
    problem = prepare(model, je.Initial(1e6, I=50), WEEKS, Clock())
    checks = []

    def joint_error(self, sizes, original=searcher._Search.joint_error):
        checks.append(original(self, sizes) if borne_out else 1.0)
        return checks[-1]

    monkeypatch.setattr(searcher, "_QUICK", 0)
    monkeypatch.setattr(searcher._Search, "joint_error", joint_error)
    found = search(problem, 1e-4)
    fine = Trials(problem, 3, ()).solve(je.Resolution(3, {"E": 40, "R": 40}, 64))
    space = space_of(found.resolution, problem.network)
    true = distance(*(series_of(each, problem.network, space) for each in (found.solution, fine)))
    assert len(checks) == 1
    assert 0.8 * true < found.error < 1e-4


def test_trials_that_overlap_give_numpy_its_threads_back(monkeypatch):
    counts = [8]
    monkeypatch.setattr(threads, "controls", lambda: (lambda: counts[-1], counts.append))
    first, second = threads.one_thread(), threads.one_thread()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert counts[-1] == 1
    assert counts[-1] == 8


@pytest.mark.parametrize("resolution", [None, je.Resolution()])
@pytest.mark.parametrize("first", [np.float64(0), np.datetime64("2020-01-01")])
def test_too_many_times_are_refused_before_memory_is_taken(first, resolution):
    times = np.broadcast_to(first, 20_000_000)
    tracemalloc.start()
    try:
        for given in (times, range(len(times)), pd.RangeIndex(len(times))):
            with pytest.raises(je.InputError, match="20,000,000 times need"):
                je.simulate(je.SEIR(1e-6, 0.2, 0.2), je.Initial(1e6, I=1), given, resolution=resolution)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_outputs_that_are_too_large_are_refused():
    model = je.SEIR(np.full((200, 200), 1e-9), 0.2, 0.2)
    with pytest.raises(je.InputError, match=r"1,000,000 times of .* series take"):
        je.simulate(model, je.Initial(1e6, I=1), np.arange(1e6))


def test_where_rounding_spoils_short_steps_the_search_keeps_the_long_ones():
    times = np.linspace(0, 365, 8761)
    exact = solve_ivp(
        lambda _, y: [-3e-7 * y[0] * y[2], 3e-7 * y[0] * y[2] - 0.25 * y[1], 0.25 * y[1] - 0.2 * y[2]],
        times[[0, -1]],
        [1e6 - 10, 0, 10],
        t_eval=times,
        rtol=1e-10,
    ).y[2]
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("ignore", je.JaxepiWarning)  # whether rounding shows depends on the machine
        run = je.simulate(je.SEIR(3e-7, 0.25, 0.2), je.Initial(1e6, I=10), times)
    np.testing.assert_allclose(run["I"][:, 0], exact, atol=1e-3 * exact.max())
