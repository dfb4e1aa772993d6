"""Timing that survives a noisy machine: contenders take turns, and medians are compared."""

import importlib.metadata
import os
import pickle
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

_SERVE = "--serve"


def once(work: Callable[[], Any]) -> float:
    begin = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - begin


def in_turn(works: Mapping[Any, Callable[[], Any]], rounds: int = 15, slot: float = 0.05) -> dict[Any, float]:
    """The median seconds of each piece of work, each run for `slot` seconds in each of `rounds` turns."""
    samples: dict[Any, list[float]] = {name: [] for name in works}
    repeats = {name: max(1, int(slot / min(once(work), once(work)))) for name, work in works.items()}
    for _ in range(rounds):
        for name, work in works.items():
            samples[name] += [once(work) for _ in range(repeats[name])]
    return {name: float(np.median(each)) for name, each in samples.items()}


def in_fresh_process(script: str, given: Any, first_on_path: Path | None = None) -> Any:
    """What the script's `serve` makes of `given`, in a new Python without JAX's cache on disk."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if first_on_path is not None:
        folders = str(first_on_path.resolve()), os.environ.get("PYTHONPATH")
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
    with tempfile.TemporaryDirectory() as folder:
        letter = Path(folder) / "letter"
        letter.write_bytes(pickle.dumps(given))
        subprocess.run([sys.executable, script, _SERVE, letter], env=environment, check=True)
        return pickle.loads(letter.read_bytes())


def serve(work: Callable[[Any], Any]) -> bool:
    """Whether `in_fresh_process` started this process. If so, `work` has been done and its answer sent."""
    if sys.argv[1:2] != [_SERVE]:
        return False
    letter = Path(sys.argv[2])
    letter.write_bytes(pickle.dumps(work(pickle.loads(letter.read_bytes()))))
    return True


def machine(*packages: str) -> dict[str, Any]:
    """What a figure was measured on."""
    versions = {name: importlib.metadata.version(name) for name in ("jaxepi", "jax", "diffrax", *packages)}
    return {
        "device": jax.devices()[0].device_kind,
        "machine": platform.machine(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    } | versions
