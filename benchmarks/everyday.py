"""jaxepi on three everyday models, beside Runge-Kutta written by hand in JAX and generated as C by CasADi.

    python benchmarks/everyday.py [--only NAME ...] [--without-casadi] [--rounds 21]

jaxepi runs under `jax.jit` at the resolution that it chooses itself, and the peers with the fewest steps that
keep the error within 1e-4. An ensemble is a `jax.vmap` over 128 draws; CasADi maps them over all cores.
"""

import argparse
import math
from functools import partial
from typing import Any

import jax
import numpy as np
import timing
from peers.on_workloads import InJax, ScanRk4, Simulate, least_effort, own_resolution
from workloads.base import TARGET, Workload
from workloads.everyday import EVERYDAY

TASKS = "solve", "gradient", "ensemble"
DRAWS = 128
SPREAD = 0.02  # the standard deviation of each parameter's logarithm in an ensemble
AGREEMENT = 5e-3  # of the largest number, in a gradient or an ensemble


def contenders(work: Workload, *, casadi: bool) -> dict[str, Any]:
    steps, resolution = least_effort(ScanRk4, work, range(1, 50)), own_resolution(work)
    print(f"\n{work.name}: jaxepi at {resolution}, the peers at steps={steps}", flush=True)
    solvers = {"jaxepi": Simulate(work, resolution), "RK4 in lax.scan": ScanRk4(work, steps)}
    if not casadi:
        return solvers
    from peers.with_casadi import CasadiRk4

    return solvers | {"CasADi": CasadiRk4(work, steps)}


def race(work: Workload, solvers: dict[str, Any], rounds: int) -> dict[str, dict[str, float]]:
    """For each solver its error, and the seconds of each task."""
    rows = {name: {"error": work.error(solver.solve(work.theta))} for name, solver in solvers.items()}
    for name, row in rows.items():
        if not row["error"] <= TARGET:
            raise SystemExit(f"{name} has an error of {row['error']:.1e}")
    draws = np.random.default_rng(1).normal(work.theta, SPREAD, (DRAWS, len(work.theta)))
    for task in TASKS:
        given = draws if task == "ensemble" else work.theta
        works = {
            name: partial(
                getattr(solver, task), jax.device_put(given) if isinstance(solver, InJax) else given
            )
            for name, solver in solvers.items()
        }
        ours = np.asarray(works["jaxepi"]())
        for name, each in works.items():
            if not np.abs(each() - ours).max() < AGREEMENT * np.abs(ours).max():
                raise SystemExit(f"{name} and jaxepi disagree on the {task}")
        turns = math.ceil(rounds / 3) if task == "ensemble" else rounds
        for name, seconds in timing.in_turn(works, turns).items():
            rows[name][task] = seconds
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=list(EVERYDAY), choices=list(EVERYDAY))
    parser.add_argument("--without-casadi", action="store_true", help="which takes longest to compile")
    parser.add_argument("--rounds", type=int, default=21)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(timing.machine(*([] if arguments.without_casadi else ["casadi"])))
    for work in map(EVERYDAY.get, arguments.only):
        rows = race(work, contenders(work, casadi=not arguments.without_casadi), arguments.rounds)
        print(f"{'':18}{'error':>8}" + "".join(f"{task:>22}" for task in TASKS))
        for name, row in rows.items():
            cells = (f"{1e3 * row[task]:.3f} ms {row[task] / rows['jaxepi'][task]:5.2f}×" for task in TASKS)
            print(f"{name:18}{row['error']:8.1e}" + "".join(f"{cell:>22}" for cell in cells), flush=True)
    print("\n× is the time over jaxepi's: below 1, jaxepi is slower.")


if __name__ == "__main__":
    main()
