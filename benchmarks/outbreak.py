"""The benchmark problem, `seir_outbreak`, as a function of 20 numbers: 16 of transmission, 4 of the hump."""

import json
from pathlib import Path
from typing import Any

import numpy as np

import jaxepi as je

CASE = json.loads((Path(__file__).parents[1] / "tests" / "reference" / "seir_outbreak.json").read_text())
GIVEN, TIMES = CASE["parameters"], np.array(CASE["times"])
THETA = np.append(
    GIVEN["transmission"], [GIVEN["relapse"][key] for key in ("base", "height", "centre", "width")]
)
COMPARTMENTS, FLOWS = ("S", "E", "I", "R"), ("infection", "onset", "relapse")
SPREAD = 0.2  # an ensemble varies each number by this share either way


def model(theta: Any) -> je.SEIR:
    latency = je.Gamma(GIVEN["progression"]["mean"], GIVEN["progression"]["shape"])
    rows = (
        [theta[i : i + 4] for i in range(0, 16, 4)] if isinstance(theta, list) else theta[:16].reshape(4, 4)
    )
    return je.SEIR(rows, latency, GIVEN["recovery"], je.Hump(*theta[16:]))


def start() -> je.Initial:
    return je.Initial(**CASE["initial"])


def loss(onsets: Any, relapses: Any) -> Any:
    """What the gradient is of."""
    return onsets * onsets / 1e8 + relapses * relapses / 1e7


def draws(count: int) -> np.ndarray:
    return THETA * np.random.default_rng(0).uniform(1 - SPREAD, 1 + SPREAD, (count, len(THETA)))


def series_of(run: je.Run) -> dict[str, Any]:
    return {name: run[name] for name in COMPARTMENTS} | {name: run.incidence(name) for name in FLOWS}


def error(series: dict[str, Any], reference: dict[str, Any] = CASE["series"]) -> float:
    """The largest error of any series in any group, over its peak."""
    wanted = {name: np.array(values) for name, values in reference.items()}
    worst = max(
        np.max(np.abs(np.asarray(series[name]) - values) / values.max(0)) for name, values in wanted.items()
    )
    return float(worst) if all(np.isfinite(values).all() for values in series.values()) else np.inf
