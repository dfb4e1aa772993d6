"""Find each peer's quickest settings for an error of 1e-4, and write them to `tuned.json`.

Every peer chooses among the same age grids, each the smallest of its degree that can reach that error.
"""

import json
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import outbreak
import timing
from peers.with_casadi import Casadi
from peers.with_diffrax import Tsit5
from peers.with_scipy import SolveIvp
from workloads.base import TARGET

FILE = Path(__file__).with_name("tuned.json")
GRIDS = [(2, (5, 10)), (3, (3, 8)), (4, (2, 6)), (5, (2, 4)), (6, (2, 3))]  # degree, and cells in E and in R
_TOLERANCES = np.arange(1, 8, 0.25).tolist()
SOLVERS: dict[str, tuple[Any, list]] = {
    "CasADi": (Casadi, list(range(4, 20))),
    "Tsit5": (Tsit5, _TOLERANCES),
    "solve_ivp": (SolveIvp, _TOLERANCES),
}


def least_effort(name: str, degree: int, cells: tuple[int, int]) -> float | None:
    solver, efforts = SOLVERS[name]
    options = {"compile": False} if solver is Casadi else {}
    errors = (
        outbreak.error(solver(degree, cells, each, **options).solve(outbreak.THETA)) for each in efforts
    )
    return next((effort for effort, error in zip(efforts, errors, strict=True) if error <= TARGET), None)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    tuned = {}
    for name, (solver, _) in SOLVERS.items():
        settings = [(*grid, effort) for grid in GRIDS if (effort := least_effort(name, *grid)) is not None]
        seconds = timing.in_turn({each: partial(solver(*each).solve, outbreak.THETA) for each in settings})
        tuned[name] = min(seconds, key=seconds.__getitem__)
        print(name, {each: f"{1e3 * value:.2f} ms" for each, value in seconds.items()}, flush=True)
    FILE.write_text(json.dumps(tuned) + "\n")


if __name__ == "__main__":
    main()
