"""`vector_field` and `Krogstad` in the hands of a user of diffrax, and diffrax's solvers in ours."""

import cases
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from plain import N, gap, no_warning, onsets, seir

import jaxepi as je

pytestmark = no_warning
TIMES = np.linspace(0, 140, 21)
FIRST = (N - 100, 0, 100)
START = je.Initial(S=N - 100, I=100)
CLOSURE = je.Piecewise([45.5], [1, 0.6])


def closure(t):
    return 1 if t < 45.5 else 0.6


def solved(field, solver, terms=None, rtol=1e-7):
    controller = diffrax.ClipStepSizeController(diffrax.PIDController(rtol, rtol), jump_ts=field.breaks)
    return diffrax.diffeqsolve(
        terms or diffrax.ODETerm(field),
        solver,
        field.times[0],
        field.times[-1],
        None,
        field.y0,
        saveat=diffrax.SaveAt(ts=field.times),
        stepsize_controller=controller,
        max_steps=10**6,
    )


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), je.Krogstad()], ids=["Tsit5", "Krogstad"])
def test_the_field_gives_what_scipy_does(solver):
    field = je.vector_field(seir(forcing=CLOSURE), START, TIMES)
    assert field.breaks.tolist() == [45.5]
    events = field.events(solved(field, solver).ys)
    assert gap(np.diff(events["onset"][:, 0]), onsets(FIRST, TIMES, closure)) < 1e-5
    assert not events["relapse"].any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["seir_outbreak", "sveir", "delayed", "dsdi", "diffusive_endemic"])
def test_diffeqsolve_reproduces_simulate_for_each_system(name):
    model, start, times = cases.build(name)
    times = times[:6]
    resolution = je.Resolution(3, 4, 64, 8 if name == "diffusive_endemic" else None)
    run, field = (fn(model, start, times, resolution=resolution) for fn in (je.simulate, je.vector_field))
    for solver in (diffrax.Tsit5(), je.Krogstad()):
        ys = solved(field, solver).ys
        assert max(gap(field.people(ys)[each], run[each]) for each in run.compartments) < 1e-4
        assert gap(np.diff(field.events(ys)["infection"], axis=0), run.incidence("infection")) < 1e-4


def test_krogstad_takes_long_steps_through_what_is_stiff():
    field = je.vector_field(je.SEIR(0.5 / N, 1000.0, 0.25), START, TIMES, je.Resolution())
    explicit, ours = (solved(field, solver, rtol=1e-5) for solver in (diffrax.Tsit5(), je.Krogstad()))
    assert ours.stats["num_steps"] < explicit.stats["num_steps"] / 20
    assert gap(field.people(ours.ys)["I"], field.people(explicit.ys)["I"]) < 1e-4


@pytest.mark.slow
def test_a_gradient_through_the_field_and_krogstad():
    def last(factor):
        field = je.vector_field(seir(forcing=factor), START, TIMES)
        return field.events(solved(field, je.Krogstad()).ys)["onset"][-1, 0]

    low, high = (onsets(FIRST, TIMES, lambda t, f=f: f).sum() for f in (0.999, 1.001))
    assert jax.jit(jax.grad(last))(1.0) == pytest.approx((high - low) / 0.002, rel=1e-4)


@pytest.mark.slow
def test_an_imex_solver_takes_the_linear_part_implicitly():
    run = je.simulate(seir(forcing=CLOSURE), START, TIMES, solver=diffrax.KenCarp4())
    assert gap(run.incidence("onset"), onsets(FIRST, TIMES, closure)) < 1e-4


def weekly_onsets():
    counts = onsets(FIRST, TIMES).round()
    return je.Surveillance(START, je.Counts("onset", je.Table(TIMES[:-1], TIMES[1:], counts, counts)))


@pytest.mark.slow
def test_a_fit_and_an_ensemble_by_a_diffrax_solver(tmp_path):
    model = seir(je.Free(0.45 / N))
    result = je.fit(model, weekly_onsets(), solver=diffrax.Tsit5())
    assert result.status == "converged"
    assert result.model.transmission * N == pytest.approx(0.5, rel=1e-4)
    assert je.load(result.save(tmp_path / "fit.jaxepi")).log_likelihood == result.log_likelihood
    members = je.ensemble(model, START, TIMES, source={"transmission": [0.5 / N]}, solver=diffrax.Tsit5())
    assert gap(members.mean["onset"], onsets(FIRST, TIMES)) < 1e-6


def test_a_solver_or_an_optimiser_that_cannot_serve_is_refused():
    with pytest.raises(je.InputError, match=r"solver=SemiImplicitEuler\(\) cannot solve"):
        je.simulate(seir(), START, TIMES, solver=diffrax.SemiImplicitEuler())
    model = seir(je.Free(0.45 / N))
    with pytest.raises(je.InputError, match="does not estimate its error"):
        je.ensemble(model, START, TIMES, source={"transmission": [0.5 / N]}, solver=diffrax.Euler())
    with pytest.raises(je.InputError, match="this optimizer cannot serve"):
        je.fit(model, weekly_onsets(), optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5))
    with pytest.raises(je.InputError, match="away from the optimum"):
        je.fit(model, weekly_onsets(), optimizer=optax.scale_by_adam())
    with pytest.raises(je.InputError, match="Krogstad needs the linear part"):
        diffrax.diffeqsolve(diffrax.ODETerm(lambda t, y, args: -y), je.Krogstad(), 0, 1, 0.1, jnp.ones(1))
