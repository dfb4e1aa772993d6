"""Kernels, tiles, folded constants and linear maps change no value and no derivative."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi.staging import emitting
from jaxepi.staging.folding import folded
from jaxepi.staging.kernel import one_kernel
from jaxepi.staging.peeling import peeled
from jaxepi.staging.tiling import tiled

MIXING = np.random.default_rng(0).uniform(0, 0.1, (12, 12))
RATES = np.linspace(0.5, 1.5, 3)
MEMBERS = np.random.default_rng(1).uniform(0.5, 1.5, (7, 3))


def loop(rates, inside=lambda x: x):
    """Has a product of two matrices, a barrier, a table of constants and a result that may go unread."""

    def step(x, season):
        flow = jax.lax.optimization_barrier(inside(x) @ MIXING * rates[:, None] * season)
        return x + flow * (1 - x), jnp.sum(flow, 1)

    last, flows = jax.lax.scan(step, jnp.full((3, 12), 0.01), 1 + 0.3 * jnp.cos(jnp.arange(6.0)))
    return {"last": last, "flows": flows}


WRAPPERS = {
    "kernel": one_kernel,
    "tiles": lambda fn: tiled(lambda: (fn(), 0), 2),
    "folded": lambda fn: folded(fn)(),
}
TRANSFORMS = {
    "value": lambda f: f(RATES),
    "forward": lambda f: jax.jacfwd(f)(RATES),
    "reverse": lambda f: jax.grad(lambda r: f(r)["flows"].sum())(RATES),
    "members": lambda f: jax.vmap(f, 1)(MEMBERS.T),
    "reverse of members": lambda f: jax.grad(lambda m: jax.vmap(f)(m)["last"].sum())(MEMBERS),
    "second": lambda f: jax.jacrev(jax.grad(lambda r: f(r)["last"].sum()))(RATES),
}


def compiled_text(fn):
    return jax.jit(fn).lower(RATES).compile().as_text()


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_all_three_together_give_what_plain_jax_does(transform):
    def wrapped(rates):
        return tiled(lambda: (one_kernel(folded(lambda: one_kernel(lambda: loop(rates)))), rates), 2)

    found, wanted = (jax.jit(lambda fn=fn: transform(fn))() for fn in (wrapped, loop))
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12)


@pytest.mark.xfail(not emitting.KNOWN, reason="this JAX is newer than any that kernels were tried on")
def test_a_cpu_gets_one_kernel_for_a_loop_and_for_its_transpose_but_a_gpu_a_plain_call():
    gradient = jax.jit(jax.grad(lambda r: one_kernel(lambda: loop(r))["last"].sum()))
    assert gradient.lower(RATES).as_text().count("xla_cpu_small_call") == 2
    assert "small_call" not in jax.export.export(gradient, platforms=["cuda"])(RATES).mlir_module()


def test_what_a_kernel_cannot_hold_is_run_plainly():
    def sorting(rates):
        return loop(rates, lambda x: jnp.sort(x * np.arange(12, 0, -1)).at[0, jnp.argmax(x[0])].add(0.1))

    found = jax.jit(lambda rates: one_kernel(lambda: sorting(rates)))(RATES)
    np.testing.assert_allclose(found["last"], sorting(RATES)["last"], rtol=1e-12)


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_effects_stay_and_unread_results_go(wrap):
    heard = []

    def talking(rates):
        jax.debug.callback(heard.append, rates[0])
        return rates

    jax.block_until_ready(jax.jit(lambda rates: wrap(lambda: talking(rates)))(RATES))
    jax.effects_barrier()
    assert heard == [0.5]
    assert "tanh" not in compiled_text(lambda rates: wrap(lambda: (2 * rates, jnp.tanh(rates)))[0])


def test_constants_are_folded_also_within_a_call_that_has_traced_arguments():
    season = jax.jit(lambda amplitude, time: 1 + amplitude * jnp.cos(time))

    def table(rates):
        return folded(lambda: season(rates[0], 0.1 * jnp.arange(50)))()

    assert " cos " not in str(jax.make_jaxpr(table)(RATES))
    np.testing.assert_allclose(jax.jit(table)(RATES), 1 + 0.5 * np.cos(0.1 * np.arange(50)), rtol=1e-14)


def test_only_a_cpu_takes_members_in_tiles_and_only_if_they_differ():
    members = jax.jit(jax.vmap(lambda rates: tiled(lambda: (jnp.sin(rates), rates), 2)))
    sharing = jax.jit(jax.vmap(lambda rates: tiled(lambda: (jnp.sin(rates), jnp.ones(2)), 2)))
    assert "while" not in sharing.lower(MEMBERS).as_text()
    assert "while" in members.lower(MEMBERS).as_text()
    assert "while" not in jax.export.export(members, platforms=["cuda"])(MEMBERS).mlir_module()


def test_peeling_leaves_a_table_that_no_parameter_changes():
    times = np.linspace(0, 5, 6).reshape(2, 3)

    def both(rates):
        table, finish = peeled(lambda time: rates[0] * (1 + rates * jnp.cos(time)), jnp.asarray(times))
        return table, finish(table[1, 2])

    table, last = jax.jit(both)(RATES)
    np.testing.assert_allclose(table, np.cos(times))
    np.testing.assert_allclose(last, 0.5 * (1 + RATES * np.cos(5)))
    assert peeled(lambda time: jnp.sin(time) * time, jnp.asarray(times)) is None
    assert peeled(lambda time: 2 * jnp.asarray(RATES), jnp.asarray(times)) is None


def test_an_argument_that_xla_finds_it_need_not_read_does_not_abort():
    def first(rates, others, empty):
        return one_kernel(lambda: jnp.sin(jnp.concatenate([rates, others, empty])[:3]))

    np.testing.assert_allclose(jax.jit(first)(RATES, RATES, np.zeros(0)), np.sin(RATES))


SHARDED = """
import jax, jax.numpy as jnp, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxepi.staging.kernel import one_kernel

jax.config.update("jax_num_cpu_devices", 2)
halves = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
print(jax.jit(lambda x: one_kernel(lambda: jnp.sum(x * x)))(jax.device_put(np.arange(4.0), halves)))
"""


def test_a_sum_over_devices_is_kept_out_of_a_kernel():
    assert float(subprocess.check_output([sys.executable, "-c", SHARDED], text=True)) == 14
