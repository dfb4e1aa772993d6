"""jaxepi beside its peers on `seir_outbreak`, all at an error of 1e-4: a solve, a gradient and an ensemble.

    python benchmarks/speed.py [--quick] [--out DIR] [--without NAME ...] [--rounds 21]

JAX uses whatever device it finds. jaxepi runs at the resolution that it chooses itself. Two peers solve the
equations of `workloads/lean.py`, and the others have the settings that `tune.py` chose beforehand.
"""

import argparse
import json
import math
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import outbreak
import timing
import tune
from peers.on_workloads import ScanRk4
from peers.with_casadi import CasadiRk4
from peers.with_diffrax import Tsit5
from peers.with_jaxepi import Jaxepi, chosen
from workloads import lean
from workloads.base import TARGET

import jaxepi as je

LEAN = lean.LeanOutbreak()
ON_LEAN_GRID = {
    "CasADi, lean": partial(CasadiRk4, LEAN, lean.STEPS),
    "RK4 in lax.scan": partial(ScanRk4, LEAN, lean.STEPS, batch=16),
}
SLOW = "Tsit5", "solve_ivp"
DRAWS, FEWER_DRAWS = 2048, {"RK4 in lax.scan": 512, "Tsit5": 128, "solve_ivp": 32}  # compared per draw


def contenders(without: list[str]) -> dict[str, Any]:
    tuned = {
        name: partial(tune.SOLVERS[name][0], degree, tuple(cells), effort)
        for name, (degree, cells, effort) in json.loads(tune.FILE.read_text()).items()
    }
    peers = {name: make() for name, make in (ON_LEAN_GRID | tuned).items() if name not in without}
    return {"jaxepi": Jaxepi(chosen(TARGET))} | peers


def race(solvers: dict[str, Any], rounds: int) -> dict[str, dict[str, float]]:
    """For each solver its error, and the seconds of each kind of work and of getting ready for it."""
    rows: dict[str, dict[str, float]] = {name: {} for name in solvers}
    draws = outbreak.draws(DRAWS)
    for task in ("solve", "gradient", "ensemble"):
        works, answers = {}, {}
        for name, solver in solvers.items():
            given = draws[: FEWER_DRAWS.get(name)] if task == "ensemble" else outbreak.THETA
            if isinstance(solver, Jaxepi | Tsit5 | ScanRk4) and task != "ensemble":
                given = jax.device_put(given)
            works[name] = lambda solver=solver, given=given, task=task: getattr(solver, task)(given)
            rows[name][f"first {task}"] = timing.once(works[name])
            answers[name] = jax.tree.map(np.array, works[name]())
        turns = math.ceil(rounds / 3) if task == "ensemble" else rounds
        for name, seconds in timing.in_turn(works, turns).items():
            rows[name][task] = seconds / (len(answers[name]) if task == "ensemble" else 1)
        for name, answer in answers.items():
            if task == "solve":
                rows[name]["error"] = (LEAN.error if name in ON_LEAN_GRID else outbreak.error)(answer)
                continue
            if task == "ensemble" and name in ON_LEAN_GRID:
                answer = answer[:, :, LEAN.flows.index("onset")]
            ours = answers["jaxepi"][: len(answer)] * (outbreak.THETA if task == "gradient" else 1)
            theirs = answer * (outbreak.THETA if task == "gradient" else 1)
            if not np.abs(theirs - ours).max() < 5e-3 * np.abs(ours).max():
                raise SystemExit(f"{name} and jaxepi disagree on the {task}")
    for name, row in rows.items():
        if not row["error"] <= TARGET:
            raise SystemExit(
                f"{name} has an error of {row['error']:.1e}" + "; run tune.py again" * (name in tune.SOLVERS)
            )
    return rows


def curves(solvers: dict[str, Any]) -> dict[str, list[tuple[float, float]]]:
    """Seconds and error of a solve, from rough settings to fine ones."""
    grids = [(3, (1, 2)), (3, (2, 4)), (5, (2, 4)), (6, (3, 5))]
    efforts = {
        "CasADi": [4, 5, 7, 20],
        "Tsit5": [2, 3, 4.5, 6.5],
        "solve_ivp": [2, 3, 5, 7],
    }
    runs = {("jaxepi", each): Jaxepi(chosen(each)) for each in (1e-2, 1e-3, 1e-4, 1e-6)}
    runs |= {
        (name, index): tune.SOLVERS[name][0](*grid, efforts[name][index])
        for name in efforts
        if name in solvers
        for index, grid in enumerate(grids)
    }
    runs |= {("first-order upwind", n): Jaxepi(je.Resolution(0, n, 3)) for n in (10, 30, 100)}
    errors = {key: outbreak.error(run.solve(outbreak.THETA)) for key, run in runs.items()}
    seconds = timing.in_turn({key: partial(run.solve, outbreak.THETA) for key, run in runs.items()}, rounds=7)
    return {name: [(seconds[key], errors[key]) for key in runs if key[0] == name] for name, _ in runs}


def draw(points: dict[str, list[tuple[float, float]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    colours = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#555555"
    for (name, pairs), colour, marker in zip(points.items(), colours, "os^Dv", strict=False):
        seconds, errors = np.array(pairs).T
        axes.loglog(1e3 * seconds, errors, marker=marker, color=colour, label=name)
    axes.axhline(TARGET, color="0.7", linestyle=":")
    axes.set(xlabel="time for one solve (ms)", ylabel="largest error, as a share of the peak")
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize=8)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("results/speed"))
    parser.add_argument("--without", nargs="*", default=[], choices=[*ON_LEAN_GRID, *tune.SOLVERS])
    parser.add_argument("--no-picture", action="store_true")
    parser.add_argument("--quick", action="store_true", help=f"no picture, and without {' and '.join(SLOW)}")
    parser.add_argument("--rounds", type=int, default=21)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    arguments.out.mkdir(parents=True, exist_ok=True)

    solvers = contenders([*arguments.without, *(SLOW if arguments.quick else ())])
    rows, machine = race(solvers, arguments.rounds), timing.machine("casadi", "scipy")
    print(machine)
    print(f"jaxepi at {solvers['jaxepi'].resolution}")
    print(
        f"{'':18}{'error':>8}"
        + "".join(f"{task:>28}" for task in ("solve", "gradient", "ensemble, per draw"))
    )
    for name, row in rows.items():
        cells = []
        for task in ("solve", "gradient", "ensemble"):
            ratio, first = row[task] / rows["jaxepi"][task], row[f"first {task}"]
            cells.append(f"{1e3 * row[task]:.2f} ms {ratio:5.2f}× [{first:4.1f} s]")
        print(f"{name:18}{row['error']:8.1e}" + "".join(f"{cell:>28}" for cell in cells), flush=True)
    print("× is the time over jaxepi's. [ ] is the first call, which compiles.")
    print(f"The error of {' and of '.join(ON_LEAN_GRID)} is that of onsets and relapses alone.")
    points = {} if arguments.no_picture or arguments.quick else curves(solvers)
    if points:
        draw(points, arguments.out / "error_against_time.png")
    record = {"machine": machine, "seconds": rows, "curves": points}
    (arguments.out / "speed.json").write_text(json.dumps(record, indent=1))


if __name__ == "__main__":
    main()
