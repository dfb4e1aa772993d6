"""A saved result comes back as it was, needs no code but the user's own, and is refused if damaged."""

import datetime
import io
import os
import random
import zipfile
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.archive import read_archive, write_archive
from jaxepi.estimation.record import fit_record
from jaxepi.fingerprint import fingerprint
from jaxepi.likelihood.problem import FitProblem
from jaxepi.serialise.decode import Decoder
from jaxepi.serialise.encode import Encoder
from jaxepi.serialise.registry import CLASSES

pytestmark = pytest.mark.filterwarnings("error:per_day is not what:jaxepi.JaxepiWarning")
FORMAT_1 = Path(__file__).parents[1] / "released" / "format-1.jaxepi"
GROUPS = ["$a", "=b"]
PEOPLE = pd.Series([400.0, 600.0], GROUPS)
TABLE = pd.DataFrame([[1, 2], [np.nan, 4], [5, 6]], pd.date_range("2024-01-01", periods=3, freq="7D"), GROUPS)


class Leaving(je.AbstractModel):
    rate: je.Rate
    note: str = eqx.field(static=True, default="")

    def flows(self):
        return {"leaving": je.Transition("A", "B", self.rate)}


def falling(age, height):
    return height * jnp.exp(-age)


def everything():
    """Every public class that can stand in a fit, in every form that constructors turn arguments into."""
    shared, bounded = (
        je.Free(0.2, prior=dist.LogNormal(np.array(0.0), np.array(1.0))),
        je.Free([0.1, 1], upper=1, fixed=[False, True]),
    )
    contacts = je.Reciprocal(je.Free(np.ones((2, 2)), fixed=[[False, False], [True, False]]), PEOPLE)
    rates = {"progression": [je.Gamma(je.Free(3.0), 2), 0.3], "recovery": 1 / (shared + 1)}
    sveir = je.SVEIR(
        je.Contacts(contacts, PEOPLE, bounded),
        **rates,
        relapse=je.Partial(je.Spline([0, 5, 9], je.Free([1, 2, 1], name="v"), "auto"), shared),
        waning=[je.Weibull(2, 3), je.Weibull(3, 4)],
        leak=je.Function(falling, 0.5, breaks=[1], flat_after=9),
        vaccination=je.OverTime(je.Hump(0, 1, "2024-01-09", 2)),
        forcing=je.Piecewise(["2024-01-05"], [1, je.Free(0.5)]),
        importation=je.Seasonal(0.1, mean=je.Derived(lambda x: x**2, shared)),
    )
    start = je.Initial(
        PEOPLE, I={"=b": je.Free(2.0)}, E=je.Fraction(PEOPLE / 1e4), R=je.ByAge(falling, 4, 2.0, breaks=[1])
    )
    counts = je.Counts(
        ["onset", "relapse"],
        TABLE,
        {"$a": 0.5, "=b": shared},
        je.NegativeBinomial([3, 4]),
        delay=je.LogNormal(2, 1),
    )
    total = je.Prevalence(
        "I", TABLE[["$a"]], noise=je.Poisson(), groups={"$a": GROUPS}, background=je.Decay(1, 2, 3)
    )
    evidence = [
        je.Surveillance(
            start, counts, total, start_time=datetime.date(2023, 12, 1), overrides={"relapse.fraction": 0.4}
        ),
        je.Cohort("recovery", pd.to_timedelta([1, 2], "D"), [0, 1], GROUPS, name="followed"),
    ]
    return [
        [sveir, evidence],
        je.Prevalence("R", TABLE, per=("S", "R"), noise=je.Binomial(TABLE + 5, k=je.Free(9.0))),
        je.Counts("onset", TABLE, noise=je.Gaussian(TABLE + 1, log=False), cumulative=True, initial=2),
        je.Observed(falling, pd.concat([TABLE, -TABLE]), je.Gaussian([1, 2]), parameters=[shared]),
        je.SEIR(1e-3, 1, 1),
        je.SEIR(
            je.Contacts(np.eye(2), PEOPLE)
            + je.Contacts(np.ones((2, 2)), PEOPLE) * je.Piecewise([5], [1, 0], 7),
            progression=je.Weibull(2, 3) * je.OverTime(je.Seasonal(0.1) * je.Decay(1, 2, 3) + 0.1),
            recovery=shared * je.Gamma(1, 2),
            recruitment=je.read_counts(TABLE, gaps="zero"),
            movement=0.1,
        ),
        je.DelayedSEIR(
            1e-3, 1, 1, delay=2, susceptible_response=je.Saturating(0.1), infectious_response=jnp.tanh
        ),
        je.DiffusiveSEIR(1e-3, 1, 1, domain=je.Box((1, 2)), diffusion={"S": je.Free(1.0)}),
        je.DSDI(100, [0.5, 0.5], 1, np.eye(2), 1, 1, infective_groups=["x", "y"]),
        je.Initial(S=je.OverSpace(falling, 1.0), history=lambda time: time),
        je.AtEquilibrium(PEOPLE, "2024-01-01"),
        je.Resolution(2, {"E": [0, 1, 3], "R": 4}, 5, (4, 6), 1),
        Leaving([je.Gamma(1, 2), je.Free(1.0)], "mine", groups=GROUPS),
        datetime.timedelta(hours=6),
    ]


def through_a_file(value, folder):
    describe = Encoder()
    write_archive(folder / "file", {"value": describe(value)})
    return Decoder(describe.own)(read_archive(folder / "file", "test")["value"]), describe.own


def test_everything_that_a_fit_can_hold_comes_back_the_same(tmp_path):
    before = everything()
    after, own = through_a_file(before, tmp_path)
    for old, new in zip(before, after, strict=True):
        assert fingerprint(old) == fingerprint(new), old
    assert set(own) == {"falling", "<lambda>", "<lambda>#2", "tanh", "Leaving"}
    assert FitProblem(*after[0]).space.names == FitProblem(*before[0]).space.names  # what was shared still is

    text = zipfile.ZipFile(tmp_path / "file").read("content.json").decode()
    assert [name for name in CLASSES if f'"kind": "{name}"' not in text] == [] and "jaxepi." not in text


@pytest.mark.parametrize(
    "prior",
    [
        dist.Beta(2.0, 3.0),
        dist.Uniform(0.0, 2.0),
        dist.TruncatedNormal(1.0, 2.0, low=0.0),
        dist.Gamma(2.0, 1.0).expand((2,)),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_priors_are_stored_by_name(tmp_path, prior):
    after, own = through_a_file(prior, tmp_path)
    assert not own and np.array_equal(after.log_prob(0.3), prior.log_prob(0.3))


@pytest.mark.slow
def test_a_run_and_an_equilibrium_as_starts_are_computed_again(tmp_path):
    model = je.SEIR(1e-3, 1, 0.5, recruitment=10, mortality=0.01)
    run = je.simulate(model, je.Initial(1000, I=5), [0, 3], resolution=je.Resolution(steps=4))
    (again, state), own = through_a_file([run, je.equilibrium(model)], tmp_path)
    assert not own and np.array_equal(again["I"], run["I"])
    assert state["S"] == pytest.approx(0.51 * 1.01 / 1e-3)


def test_format_1_still_loads():
    """Three weeks of 20, 30 and 40 imported infections, and two recoveries in 10 days of follow-up."""
    result = je.load(FORMAT_1)
    table = result.summary()
    assert result.converged and result.origin == np.datetime64("2024-01-01")
    np.testing.assert_allclose(
        table.loc[["importation", "recovery"], "estimate"], [90 / 21e9, 0.2], rtol=2e-3
    )
    np.testing.assert_allclose(table.loc["recovery", "upper"], 0.2 * np.exp(1.96 / 2**0.5), rtol=5e-3)
    counts, cohort = result.fitted().values()
    np.testing.assert_allclose(counts["expected"], 30, rtol=2e-3)
    assert counts["observed"].values.ravel().tolist() == [20, 30, 40] and cohort["time"].values[-1] == 5
    assert float(result.model.progression.shape) == 2 and result.resolutions[0].steps == 2


def test_saving_again_changes_nothing_and_never_overwrites_unasked(tmp_path):
    first = je.load(FORMAT_1)
    path = first.save(tmp_path / "fit.jaxepi")
    second = je.load(path)
    pd.testing.assert_frame_equal(first.summary(), second.summary(), check_exact=True)
    before, after = fit_record(first), fit_record(second)
    assert fingerprint(before.optimum, before.settings) == fingerprint(after.optimum, after.settings)
    assert read_archive(path, "result")["versions"]["jaxepi"] == je.__version__
    with pytest.raises(je.InputError, match=r"fit\.jaxepi exists.*overwrite=True"):
        first.save(path)
    with pytest.raises(je.InputError, match="cannot write"):
        first.save(tmp_path / "absent" / "fit.jaxepi")


def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    (path := tmp_path / "fit.jaxepi").write_bytes(b"earlier")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(je.InputError, match="No space left"):
        je.load(FORMAT_1).save(path, overwrite=True)
    assert path.read_bytes() == b"earlier" and os.listdir(tmp_path) == ["fit.jaxepi"]


def test_cut_and_damaged_files_are_refused_by_name_or_read_right(tmp_path):
    whole, draw, path = FORMAT_1.read_bytes(), random.Random(0), tmp_path / "hurt.jaxepi"
    for size in range(0, len(whole), 97):
        path.write_bytes(whole[:size])
        with pytest.raises(je.InputError, match=r"hurt\.jaxepi is cut short"):
            je.load(path)
    expected, refused = fingerprint(read_archive(FORMAT_1, "result")), 0
    for _ in range(400):
        data = bytearray(whole)
        data[draw.randrange(len(data))] ^= 1 << draw.randrange(8)
        path.write_bytes(data)
        try:
            assert fingerprint(read_archive(path, "result")) == expected  # such as a flip in a time stamp
        except je.InputError as error:
            refused += "hurt.jaxepi" in str(error)
    assert refused > 250


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content.update(format=2), "format 2.*upgrade"),
        (lambda content: content.pop("content"), "not a saved jaxepi result"),
        (lambda content: content.pop("evidence"), "damaged"),
        (lambda content: content["model"].update(kind="os.system"), "damaged"),
        (lambda content: content.update(model={"kind": "function", "name": "eval"}), "damaged"),
        (lambda content: content.update(model={"kind": "prior", "name": "constraints"}), "damaged"),
        (lambda content: content["parameters"].update(estimates=[1, 2]), "do not agree"),
    ],
)
def test_a_file_of_other_content_is_refused(tmp_path, change, message):
    change(content := read_archive(FORMAT_1, "result"))
    write_archive(tmp_path / "other", content)
    with pytest.raises(je.InputError, match=f"other.*{message}"):
        je.load(tmp_path / "other")


def test_an_array_of_objects_is_never_unpickled(tmp_path):
    np.save(stream := io.BytesIO(), np.array([{}], object), allow_pickle=True)
    with zipfile.ZipFile(tmp_path / "objects", "w") as archive:
        archive.writestr("content.json", '{"a": {"$array": "a.npy"}}')
        archive.writestr("a.npy", stream.getvalue())
    with pytest.raises(je.InputError, match=r"(?i)damaged.*object"):
        je.load(tmp_path / "objects")


def test_own_code_is_handed_back_in_and_checked(tmp_path):
    def per_day(mean):
        return 1 / mean

    result = je.fit(Leaving(je.Derived(per_day, je.Free(1.0))), je.Cohort("leaving", [2, 3, 7]))
    path = result.save(tmp_path / "own.jaxepi")
    with pytest.raises(je.InputError, match=r"own\.jaxepi.*your own per_day, Leaving"):
        je.load(path)
    loaded = je.load(path, Leaving, per_day)
    assert type(loaded.model) is Leaving and loaded.model.rate == pytest.approx(3 / 12, 5e-3)
    assert je.load(path, Leaving, {"per_day": lambda mean: mean**-1}).log_likelihood == result.log_likelihood
    with pytest.warns(je.JaxepiWarning, match="per_day is not what"):
        je.load(path, Leaving, {"per_day": lambda mean: 2 / mean})
    with pytest.raises(je.InputError, match="had the fields"):
        je.load(path, per_day, {"Leaving": je.SEIR})
