"""What every fit is given: four synthetic outbreaks, the knots of the relapse spline, and a far start."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[2]
TRUTH = json.loads((ROOT / "tests/reference/recovery-truth.json").read_text())
GROUPS, PEOPLE, FLOWS = TRUTH["groups"], np.array(TRUTH["population"]), ("onset", "relapse")
KNOTS, TIMES = np.linspace(0, 180, 10), np.arange(0, 365, 7.0)
FIRST = np.append(np.tile(0.13 / PEOPLE, 4), np.full(10, 0.005))  # 16 of transmission, 10 of relapse


def counts() -> list[list[pd.DataFrame]]:
    """For each outbreak, a table for each flow."""
    table = pd.read_csv(ROOT / "tests/reference/recovery.csv").set_index(["outbreak", "day", "group"])
    return [[table[flow][seeded].unstack()[GROUPS] for flow in FLOWS] for seeded in GROUPS]


def report(estimates: np.ndarray, log_likelihood: float) -> None:
    print(json.dumps({"estimates": np.asarray(estimates).tolist(), "log_likelihood": log_likelihood}))
