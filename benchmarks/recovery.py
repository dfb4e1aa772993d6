"""The whole fit of `recovery.csv`, from process start, against `solve_ivp` inside `least_squares`.

Both estimate 16 transmission entries and a relapse spline with 10 knots, from the same far start, by Poisson
likelihood. `jaxepi fit` is then timed with an empty cache and with the one that it left.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
TRUTH = json.loads((ROOT / "tests/reference/recovery-truth.json").read_text())
GROUPS, PEOPLE = TRUTH["groups"], np.array(TRUTH["population"])
KNOTS, TIMES = np.linspace(0, 180, 10), np.arange(0, 365, 7.0)
FIRST_MATRIX, FIRST_RELAPSE = np.tile(0.13 / PEOPLE, (4, 1)), np.full(10, 0.005)


def counts(outbreak: str, flow: str) -> pd.DataFrame:
    table = pd.read_csv(ROOT / "tests/reference/recovery.csv").query("outbreak == @outbreak")
    return table.pivot(index="day", columns="group", values=flow)[GROUPS]


def with_jaxepi() -> tuple[Any, float]:
    import jax

    import jaxepi as je

    jax.config.update("jax_enable_x64", True)
    relapse = je.Spline(KNOTS, je.Free(FIRST_RELAPSE))
    model = je.SEIR(je.Free(FIRST_MATRIX), je.Gamma(5, 4), 0.25, relapse, groups=GROUPS)
    outbreaks = [
        je.Surveillance(
            je.Initial(PEOPLE, I={group: TRUTH["seeded"]}),
            *(je.Counts(flow, counts(group, flow)) for flow in ("onset", "relapse")),
        )
        for group in GROUPS
    ]
    result = je.fit(model, *outbreaks)
    return result.model.transmission, result.log_likelihood


def with_scipy(saved_grid: str) -> tuple[Any, float]:
    """On jaxepi's age grid, which it is handed ready made, at the tolerance that gives an error of 1e-4."""
    from scipy.integrate import solve_ivp
    from scipy.interpolate import CubicSpline
    from scipy.optimize import least_squares
    from scipy.special import xlogy
    from scipy.stats import poisson

    grid = dict(np.load(saved_grid))
    seen = np.array([[counts(group, flow) for flow in ("onset", "relapse")] for group in GROUPS])
    fine = np.linspace(0, grid["ages"][-1], 4001)

    def expected(logs: np.ndarray) -> np.ndarray:
        rate = np.exp(CubicSpline(KNOTS, logs[16:], bc_type="natural")(np.minimum(fine, KNOTS[-1])))
        integral = CubicSpline(fine, rate).antiderivative()(grid["ages"])
        matrix, beta = (grid["fixed"] + grid["varied"] @ integral).T.copy(), np.exp(logs[:16]).reshape(4, 4)

        # All four outbreaks are one system, which spares three quarters of the Python calls.
        def field(t: float, flat: np.ndarray) -> np.ndarray:
            x = flat.reshape(16, -1)
            infection = x[:, 0] * (x[:, 1].reshape(4, 4) @ beta.T).ravel()
            return (x @ matrix + infection[:, None] * grid["direction"]).ravel()

        first = np.zeros((4, 4, len(matrix)))
        first[..., 1] = TRUTH["seeded"] * np.eye(4)
        first[..., 0] = PEOPLE - first[..., 1]
        tolerance = float(grid["tolerance"])
        states = solve_ivp(
            field, TIMES[[0, -1]], first.ravel(), t_eval=TIMES, rtol=tolerance, atol=1e3 * tolerance
        ).y
        return np.maximum(
            np.diff(states.reshape(4, 4, -1, len(TIMES))[:, :, 3:5]).transpose(0, 2, 3, 1), 1e-9
        )

    def deviances(logs: np.ndarray) -> np.ndarray:
        mean = expected(logs)
        return (np.sign(seen - mean) * np.sqrt(2 * np.abs(xlogy(seen, seen / mean) - seen + mean))).ravel()

    best = least_squares(deviances, np.log(np.append(FIRST_MATRIX, FIRST_RELAPSE))).x
    return np.exp(best[:16]).reshape(4, 4), float(poisson.logpmf(seen, expected(best)).sum())


def save_grid(path: Path) -> None:
    import jax
    import tune
    from peers.grid import Grid

    jax.config.update("jax_enable_x64", True)
    degree, cells, effort = json.loads(tune.FILE.read_text())["solve_ivp"]
    grid = Grid(degree, tuple(cells))
    fixed, varied, direction = grid.linear()
    np.savez(path, fixed=fixed, varied=varied, direction=direction, ages=grid.ages, tolerance=10.0**-effort)


def timed(*arguments: Any, cache: Path | None = None) -> tuple[float, str]:
    settings = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    settings |= {} if cache is None else {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    begin = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], env=settings, capture_output=True, text=True, check=True
    )
    return time.perf_counter() - begin, done.stdout.strip()


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_grid(folder / "grid.npz")
        ours, theirs = timed(__file__, "jaxepi"), timed(__file__, "scipy", folder / "grid.npz")
        for title, (seconds, outcome) in (("jaxepi", ours), ("solve_ivp in least_squares", theirs)):
            print(f"{title:28}{seconds:6.1f} s {seconds / ours[0]:5.1f}×   {outcome}", flush=True)
        study = ROOT / "fitting/relapse_recovery/study.toml"
        first, second = (
            timed("-m", "jaxepi", "fit", study, "--out", folder / run, cache=folder / "cache")[0]
            for run in "ab"
        )
        print(f"jaxepi fit: {first:.1f} s, then {second:.1f} s ({second / first:.2f} of the first)")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        matrix, log_likelihood = with_jaxepi() if sys.argv[1] == "jaxepi" else with_scipy(sys.argv[2])
        worst = np.max(np.abs(np.asarray(matrix) / TRUTH["parameters"]["transmission"] - 1))
        print(f"log-likelihood {log_likelihood:.2f}, every entry within {worst:.1%} of the truth")
