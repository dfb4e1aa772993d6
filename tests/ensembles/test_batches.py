"""The sizes of batches, on a CPU and on a stand-in for a GPU."""

import re

import cases
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from devices import pretend_gpu
from small_models import Leaving, Numbers, uncertain, x_of

import jaxepi as je
from jaxepi import parallel
from jaxepi.ensembles import runner
from jaxepi.footprint import peak_bytes

GIB = 2**30
NUMBERS = Numbers(uncertain(np.ones(3)))


class Reached(Exception):
    """Holds the program of a call, traced for the arguments that it was given."""


def traced_ensemble(monkeypatch, *arguments, **settings):
    """The program that `ensemble` would run on a device."""
    real = parallel._program

    class Stopping:
        def __init__(self, *key):
            self.trace = real(*key).trace

        def __call__(self, *given):
            raise Reached(self.trace(*given))

    monkeypatch.setattr(parallel, "_program", Stopping)
    with pytest.raises(Reached) as reached:
        je.ensemble(*arguments, **settings)
    monkeypatch.setattr(parallel, "_program", real)
    return reached.value.args[0]


def outbreak():
    model, start, times = cases.build("seir_outbreak")
    frees = tuple(uncertain(np.asarray(each)) for each in (model.transmission, model.relapse.centre))
    return eqx.tree_at(lambda m: (m.transmission, m.relapse.centre), model, frees), start, times


OUTBREAK = {"draws": 100_000, "keep": "onset", "resolution": je.Resolution(3, {"E": 4, "R": 8}, 4)}


def test_an_ensemble_lowers_for_cuda_with_over_a_thousand_members_in_a_batch(monkeypatch):
    pretend_gpu(monkeypatch, bytes_limit=12 * GIB, bytes_in_use=GIB)  # JAX takes 3/4 of a card of 16 GiB
    traced = traced_ensemble(monkeypatch, *outbreak(), **OUTBREAK)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    batches, members, _ = traced.jaxpr.in_avals[0].shape
    assert batches == 1 and members >= 1024
    assert re.search(rf"stablehlo\.while.*tensor<{members}x", text)  # they take each step together
    assert not re.findall(r"custom_call @[\w.]+|stablehlo\.(?:send|recv|infeed|outfeed)", text)


@pytest.mark.slow
def test_the_batch_fits_the_memory_by_the_compilers_own_count(monkeypatch):
    pretend_gpu(monkeypatch, bytes_limit=GIB, bytes_in_use=0)
    monkeypatch.setattr(jax, "device_count", lambda: 2)  # so that the CPU too takes all members together
    jax.clear_caches()
    needs = traced_ensemble(monkeypatch, *outbreak(), **OUTBREAK).lower().compile().memory_analysis()
    assert GIB / 50 < needs.temp_size_in_bytes + needs.output_size_in_bytes < GIB / 2


def test_the_peak_counts_what_is_alive_at_once_and_looks_into_loops():
    def peak(fn):
        return peak_bytes(jax.make_jaxpr(fn)(np.ones(1000)).jaxpr) / 8000

    assert peak(lambda x: jnp.sin(jnp.sin(jnp.sin(jnp.sin(x))))) == 2
    assert peak(lambda x: jnp.sin(x) + jnp.cos(x)) == 3
    assert 1000 < peak(lambda x: jax.lax.fori_loop(0, 5, lambda _, y: jnp.outer(y, y).sum(0), x)) < 1010


def sorted_products(model):
    """A small output that takes a million numbers to find."""
    return jnp.sort(jnp.outer(model.x[0] * np.arange(1000), np.arange(1000)).ravel())[7]


def shape_of_chunk(monkeypatch, keep=x_of, **settings):
    rows = traced_ensemble(monkeypatch, NUMBERS, keep=keep, **{"draws": 5000} | settings).jaxpr.in_avals[0]
    return rows.shape[:2]


def test_the_batch_follows_the_free_memory_and_the_users_own_functions(monkeypatch):
    def batch(**stats):
        pretend_gpu(monkeypatch, **stats)
        return shape_of_chunk(monkeypatch, sorted_products)[1]

    large = batch(bytes_limit=32 * GIB, bytes_in_use=0)
    assert 2 * GIB < large * 16e6 < 16 * GIB  # sorting holds the products twice
    assert batch(bytes_limit=32 * GIB, bytes_in_use=24 * GIB) == large / 4
    assert batch() == large / 8  # a device that does not tell
    assert batch(bytes_limit=GIB, bytes_in_use=GIB) == 1


@pytest.mark.parametrize(
    ("settings", "on_cpu", "on_gpu"),
    [
        ({}, (16, 16), (1, 8192)),
        ({"draws": 100}, (16, 16), (1, 128)),
        ({"batch": 300}, (16, 300), (1, 300)),
        ({"batch": 300, "draws": 100}, (16, 100), (1, 100)),
        ({"chunk": 40}, (2, 16), (1, 40)),
        ({"batch": 5, "chunk": 40}, (8, 5), (1, 5)),
    ],
)
def test_the_user_sets_the_batch(monkeypatch, settings, on_cpu, on_gpu):
    assert shape_of_chunk(monkeypatch, **settings) == on_cpu
    pretend_gpu(monkeypatch, bytes_limit=GIB)
    assert shape_of_chunk(monkeypatch, **settings) == on_gpu


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"batch": 0}, "batch must be a whole number"),
        ({"batch": 2.5}, "batch must be a whole number"),
        ({"batch": 8, "chunk": 4}, "more than chunk=4"),
    ],
)
def test_a_bad_batch_is_refused(settings, message):
    with pytest.raises(je.InputError, match=message):
        je.ensemble(NUMBERS, keep=x_of, **settings)
    with pytest.raises(je.InputError, match=message):
        je.sobol_indices(NUMBERS, of=lambda model: model.x, **settings)


def test_a_checkpoint_goes_on_with_another_batch_on_another_device(monkeypatch, tmp_path):
    whole, times, asked = runner.map_chunks, np.arange(4.0), []

    def stopping(fn, rows, *shared, **sizes):
        asked.append((len(rows), sizes["batch"]))
        for part in whole(fn, rows, *shared, **sizes):
            yield part
            if len(asked) == 1:
                raise KeyboardInterrupt

    def work(**settings):
        settings |= {"draws": 50, "keep": "A", "members": True, "resolution": je.Resolution(steps=50)}
        return je.ensemble(Leaving(uncertain(0.5)), je.Initial(A=1), times, checkpoint=tmp_path, **settings)

    monkeypatch.setattr(runner, "map_chunks", stopping)
    with pytest.raises(KeyboardInterrupt):
        work(batch=3, chunk=3)
    pretend_gpu(monkeypatch, bytes_limit=GIB)
    result = work()
    assert asked == [(50, 3), (47, 64)]
    exact = np.exp(-result.parameters.to_numpy() * times)
    np.testing.assert_allclose(result.members["A"][..., 0], exact, rtol=1e-7)
