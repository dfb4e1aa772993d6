"""`solve_ivp` inside `least_squares`, on Poisson deviances and on matrices that it is handed ready made.

Its arguments are the file of those, and how many outbreaks to solve as one system.
"""

import sys
from collections.abc import Mapping

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares
from scipy.special import gammaln, xlogy

from .problem import FIRST, KNOTS, PEOPLE, TIMES, TRUTH, counts, report


def states(numbers: np.ndarray, grid: Mapping[str, np.ndarray], together: int) -> np.ndarray:
    """Of shape (outbreak, time, group, unknown)."""
    fine = np.linspace(0, grid["ages"][-1], 1001)
    rate = np.exp(CubicSpline(KNOTS, np.log(numbers[16:]), bc_type="not-a-knot")(np.minimum(fine, KNOTS[-1])))
    integral = CubicSpline(fine, rate).antiderivative()(grid["ages"])
    matrix, beta = (grid["fixed"] + grid["varied"] @ integral).T.copy(), numbers[:16].reshape(4, 4).T.copy()
    direction, tolerance = grid["direction"], float(grid["tolerance"])

    def field(t: float, flat: np.ndarray) -> np.ndarray:
        x = flat.reshape(4 * together, -1)
        infection = x[:, 0] * (x[:, 1].reshape(together, 4) @ beta).ravel()
        return (x @ matrix + infection[:, None] * direction).ravel()

    first = np.zeros((4, 4, len(matrix)))
    first[..., 1] = TRUTH["seeded"] * np.eye(4)
    first[..., 0] = PEOPLE - first[..., 1]
    solved = [
        solve_ivp(field, TIMES[[0, -1]], each, t_eval=TIMES, rtol=tolerance, atol=1e3 * tolerance).y
        for each in first.reshape(4 // together, -1)
    ]
    return np.moveaxis(np.reshape(solved, (4, 4, -1, len(TIMES))), -1, 1)


def fit(grid: Mapping[str, np.ndarray], together: int) -> tuple[np.ndarray, float]:
    seen = np.moveaxis(np.array(counts()), 1, -1)

    def expected(logs: np.ndarray) -> np.ndarray:
        return np.maximum(np.diff(states(np.exp(logs), grid, together)[..., 3:5], axis=1), 1e-9)

    def deviances(logs: np.ndarray) -> np.ndarray:
        mean = expected(logs)
        return (np.sign(seen - mean) * np.sqrt(2 * np.abs(xlogy(seen, seen / mean) - seen + mean))).ravel()

    best = least_squares(deviances, np.log(FIRST)).x
    mean = expected(best)
    return np.exp(best), float(np.sum(xlogy(seen, mean) - mean - gammaln(seen + 1)))


if __name__ == "__main__":
    report(*fit(dict(np.load(sys.argv[1])), int(sys.argv[2])))
