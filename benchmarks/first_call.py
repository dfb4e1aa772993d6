"""The first call of `jit(grad(simulate))` beside that of plain diffrax, each in a fresh process.

    python benchmarks/first_call.py [--only NAME ...] [--rounds 5]

The time is that of tracing, compiling and running once, without imports and with no cache on disk. diffrax
gets the workload's equations and the loosest tolerance that keeps the error within 1e-4. jaxepi is timed with
the `resolution=` that it chose beforehand, and with none.
"""

import argparse
import time
from typing import Any

import jax
import numpy as np
import timing
from peers.on_workloads import PlainDiffrax, Simulate, least_effort, own_resolution
from workloads.base import TARGET, Workload
from workloads.everyday import EVERYDAY
from workloads.lean import LeanOutbreak

import jaxepi as je

WORKLOADS = {"seir_outbreak": LeanOutbreak(), **EVERYDAY}
OURS = "jaxepi, with resolution=", "jaxepi, without"
AGREEMENT = 5e-3  # of the largest entry of the gradient in the parameters' logarithms


def first_call(key: str, solver: type, setting: Any) -> dict[str, Any]:
    work = WORKLOADS[key]
    gradient = solver(work, setting).gradient
    _ = je.simulate, je.SEIR  # these are imported on first use
    theta = jax.device_put(work.theta)
    began, began_cpu = time.perf_counter(), time.process_time()
    found = np.asarray(gradient(theta))
    return {"seconds": time.perf_counter() - began, "cpu": time.process_time() - began_cpu, "gradient": found}


def contenders(work: Workload) -> dict[str, tuple[type, Any]]:
    digits = least_effort(PlainDiffrax, work, np.arange(4, 10, 0.5).tolist())
    settings = zip(OURS, (own_resolution(work), None), strict=True)
    return {"diffrax": (PlainDiffrax, digits)} | {name: (Simulate, each) for name, each in settings}


def race(key: str, rounds: int) -> None:
    work = WORKLOADS[key]
    solvers = contenders(work)
    errors = {name: work.error(kind(work, each).solve(work.theta)) for name, (kind, each) in solvers.items()}
    for name, error in errors.items():
        if not error <= TARGET:
            raise SystemExit(f"{name} has an error of {error:.1e} on {work.name}")
    calls: dict[str, list[dict[str, Any]]] = {name: [] for name in solvers}
    for _ in range(rounds):
        for name, solver in solvers.items():
            calls[name].append(timing.in_fresh_process(__file__, (key, *solver)))

    print(f"\n{work.name:34}{'error':>8}{'first call':>12}{'CPU':>10}{'diffrax over it':>18}")
    scale = work.theta if isinstance(work, LeanOutbreak) else 1  # the others are in logarithms already
    theirs = scale * calls["diffrax"][0]["gradient"]
    medians = {
        name: np.median([(call["seconds"], call["cpu"]) for call in own], 0) for name, own in calls.items()
    }
    for name, (seconds, cpu) in medians.items():
        if not np.abs(scale * calls[name][0]["gradient"] - theirs).max() < AGREEMENT * np.abs(theirs).max():
            raise SystemExit(f"{name} and diffrax disagree on the gradient")
        ratio = medians["diffrax"][0] / seconds
        print(f"{name:34}{errors[name]:8.1e}{seconds:10.2f} s{cpu:8.2f} s{ratio:17.2f}×", flush=True)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if timing.serve(lambda given: first_call(*given)):
        return
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=["seir_outbreak", "gamma"], choices=list(WORKLOADS))
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    print(timing.machine())
    for key in arguments.only:
        race(key, arguments.rounds)
    print("\nBelow 1×, jaxepi is slower.")


if __name__ == "__main__":
    main()
