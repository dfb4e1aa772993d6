"""Timing that survives a noisy machine: contenders take turns, and medians are compared."""

import importlib.metadata
import os
import platform
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np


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


def machine(*packages: str) -> dict[str, Any]:
    """What a figure was measured on."""
    versions = {name: importlib.metadata.version(name) for name in ("jaxepi", "jax", "diffrax", *packages)}
    return {
        "device": jax.devices()[0].device_kind,
        "machine": platform.machine(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    } | versions
