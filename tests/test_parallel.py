import os
import runpy
import socket
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi import parallel

WORKER = Path(__file__).parent / "support" / "worker.py"


def scaled(row, factor, name):
    return {name: row["x"] * factor, "sum": row["x"].sum() + row["n"]}


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize("count", [0, 1, 37, 1001])
def test_any_number_of_rows_comes_back_in_order(count, batch):
    x, n = np.random.default_rng(0).normal(size=(count, 3)), np.arange(count)
    results = parallel.map_rows(scaled, {"x": x, "n": n}, np.array(2.0), "twice", batch=batch)
    np.testing.assert_array_equal(results["twice"], 2 * x)
    np.testing.assert_allclose(results["sum"], x.sum(1) + n, atol=1e-12)


def test_chunks_run_side_by_side_on_one_device(monkeypatch):
    monkeypatch.setattr(parallel, "cores", lambda: 3)
    together, caller = threading.Barrier(3, timeout=60), parallel._caller

    def meeting(*arguments):
        call = caller(*arguments)
        return lambda rows: (len(rows) and together.wait(), call(rows))[1]

    monkeypatch.setattr(parallel, "_caller", meeting)
    assert parallel.map_rows(jnp.negative, np.arange(3.0)).tolist() == [0, -1, -2]


def test_precision_set_by_a_context_reaches_the_threads():
    with jax.enable_x64(False):
        assert parallel.map_rows(jnp.sqrt, np.arange(40.0)).dtype == np.float32


@pytest.fixture(scope="module")
def on_one_device():
    assert jax.device_count() == 1
    return runpy.run_path(str(WORKER))["work"]()


def finished(commands, **settings):
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu"} | settings
    workers = [subprocess.Popen([sys.executable, WORKER, *each], env=environment) for each in commands]
    try:
        assert [worker.wait(600) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()
    return [np.load(each[0]) for each in commands]


def assert_same(result, wanted, sizes):
    assert result["sizes"].tolist() == sizes
    for name, values in (wanted | {"resumed": wanted["members"]}).items():
        np.testing.assert_allclose(result[name], values, rtol=1e-12)


@pytest.mark.slow
def test_four_devices_give_the_same_ensemble(on_one_device, tmp_path):
    (result,) = finished([[tmp_path / "four.npz"]], JAX_NUM_CPU_DEVICES="4")
    assert_same(result, on_one_device, [4, 1])


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_two_processes_give_the_same_ensemble(on_one_device, tmp_path, devices):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    commands = [[tmp_path / f"{process}.npz", port, process] for process in "01"]
    for result in finished(commands, JAX_NUM_CPU_DEVICES=str(devices)):
        assert_same(result, on_one_device, [2 * devices, 2])
