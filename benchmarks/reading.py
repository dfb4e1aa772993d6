"""How the time to read a file grows with its rows: `python benchmarks/reading.py`."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxepi as je

OPTIONS: dict[str, dict[str, Any]] = {
    "long table": {"time": "date", "value": "cases", "group": "district"},
    "line list": {"time": "date", "layout": "line_list", "group": "age", "groups": [0, 15, 60]},
}


def write(path: Path, kind: str, rows: int) -> int:
    """Write a file of that many rows, in random order, and return the cases in it."""
    rng = np.random.default_rng(0)
    row = rng.permutation(rows)
    dates = pd.date_range("2015-01-01", periods=rows // 400).strftime("%d/%m/%Y")[row // 400]
    if kind == "line list":
        pd.DataFrame({"id": row, "date": dates, "age": rng.integers(0, 100, rows)}).to_csv(path, index=False)
        return rows
    cases = rng.poisson(30, rows)
    pd.DataFrame({"date": dates, "district": row % 400, "cases": cases}).to_csv(path, index=False)
    return int(cases.sum())


def seconds(path: Path, kind: str, rows: int) -> float:
    """The best of three readings."""
    cases, times = write(path, kind, rows), []
    for _ in range(3):
        start = time.perf_counter()
        table = je.read_counts(path, **OPTIONS[kind])
        times.append(time.perf_counter() - start)
        assert table.lower.sum() == cases
    return min(times)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for kind in OPTIONS:
            small, large = (seconds(Path(folder) / "cases.csv", kind, rows) for rows in (100_000, 1_000_000))
            print(
                f"{kind}: 100,000 rows {small:.2f} s, 1,000,000 rows {large:.2f} s, ratio {large / small:.1f}"
            )
