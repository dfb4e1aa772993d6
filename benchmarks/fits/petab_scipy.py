"""The four PEtab problems as differential equations, fitted by SciPy's reflective trust region.

`least_squares` works on the logarithms of the parameters, within their bounds, with differences of `odeint`
for its Jacobian. It cannot estimate a standard deviation, so each is set to the root mean square of its
residuals, and where two series share parameters the fit is repeated until those settle. Pieces of a problem
that share no parameter are fitted apart.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats

from .petab_files import ZHAO_STAGES, Problem

Values = Mapping[str, float]
_MOST_ROUNDS = 20
_SETTLED = 1e-4  # of the log-likelihood


class Piece(NamedTuple):
    names: list[str]  # without the standard deviations
    residuals: Callable[[Values], dict[str, np.ndarray]]  # by the name of their standard deviation


class Fitted(NamedTuple):
    value: float
    iterations: int


def _solve(change: Callable[[np.ndarray, float], list], first: list[float], rows: pd.DataFrame) -> np.ndarray:
    times = np.append(0, rows["time"])
    return integrate.odeint(change, first, times, rtol=1e-11, atol=1e-9, mxstep=20_000)[1:].T


def _state(problem: Problem, state: str, people: float) -> Piece:
    rows = problem.measurements.query(f"simulationConditionId == 'u_{state}'")
    names = [f"{name}_{state}" for name in ("R0", "gamma", "I0")]

    def residuals(p: Values) -> dict[str, np.ndarray]:
        r0, gamma, first = (p[name] for name in names)

        def change(y: np.ndarray, _: float) -> list:
            new = r0 * gamma * y[0] * y[1] / people
            return [-new, new - gamma * y[1]]

        return {f"sd_I_{state}": _solve(change, [people - first, first], rows)[1] - rows["measurement"]}

    return Piece(names, residuals)


def _bertozzi(problem: Problem) -> Iterator[Piece]:
    yield _state(problem, "NY", 19.54e6)
    yield _state(problem, "CA", 39.56e6)


def _rahman(problem: Problem) -> Iterator[Piece]:
    rows = problem.measurements
    names = list(problem.parameters.index)
    deaths = np.array([0.0288, 0.0888, 0.1368, 0.3108, 0.0408, 0.0528, 0.1752])

    def residuals(p: Values) -> dict[str, np.ndarray]:
        early, beta, late, treat, worsen, weaken, improve, strengthen, care = (p[name] for name in names)

        def change(y: np.ndarray, _: float) -> list:
            s, i1, i2, i3, t1, t2, t3 = y
            new = beta * (early * i1 + i2 + late * i3 + 0.04 * (t1 + t2 + t3)) * s / y.sum()
            new *= np.exp(-care * (y.sum() - s))
            flows = [1_032_672, new, worsen * i1, weaken * i2, treat * i3, strengthen * t3, improve * t2, 0]
            return list(-np.diff(flows)[[0, 1, 2, 3, 6, 5, 4]] - deaths * y)

        people = _solve(change, [17_940_000, 16_300, 9_000, 11_000, 0, 0, 0], rows)
        return {"": 100 * (1 - people[0] / people.sum(0)) - rows["measurement"]}

    yield Piece(names, residuals)


def _stage(problem: Problem, place: str, stage: str) -> Piece:
    rows = problem.measurements.query(f"simulationConditionId == 'model1_{place}_Stage_{stage}'")
    names = [f"{name}_Stage_{stage}_{place}" for name in ("R", "gamma_1", "gamma_2")]
    first = list(ZHAO_STAGES[place, stage])

    def residuals(p: Values) -> dict[str, np.ndarray]:
        r, quarantine, confirmation = (p[name] for name in names)

        def change(y: np.ndarray, _: float) -> list:
            new, isolated, found = (
                r * quarantine * y[0] * y[1] / first[0],
                quarantine * y[1],
                confirmation * y[2],
            )
            return [-new, new - isolated, isolated - found, found]

        return {rows["noiseParameters"].iloc[0]: _solve(change, first, rows)[3] - rows["measurement"]}

    return Piece(names, residuals)


def _zhao(problem: Problem) -> Iterator[Piece]:
    return (_stage(problem, *each) for each in ZHAO_STAGES)


def _okuonghae(problem: Problem) -> Iterator[Piece]:
    rows = dict(iter(problem.measurements.groupby("noiseParameters")))

    def residuals(p: Values) -> dict[str, np.ndarray]:
        def change(y: np.ndarray, _: float) -> list:
            s, e, a, i, d, r, _ = y
            new = p["transmission_rate_effective"] * (p["alpha"] * a + i) * s / (s + e + a + i + r)
            found = p["theta"] * a + p["psi"] * i
            return [
                -new,
                new - p["sigma"] * e,
                p["sigma"] * p["nu"] * e - (p["theta"] + p["gamma_a"]) * a,
                p["sigma"] * (1 - p["nu"]) * e - (p["psi"] + p["gamma_0"] + p["d_0"]) * i,
                found - (p["gamma_i"] + p["d_D"]) * d,
                p["gamma_a"] * a + p["gamma_0"] * i + p["gamma_i"] * d,
                found,
            ]

        first = [14_367_982, p["exposed_start"], p["asymptomatic_start"], p["symptomatic_start"], 1, 0, 1]
        people = _solve(change, first, rows["sd_Cumulative"])
        series = {"sd_ActiveCases": people[4], "sd_Cumulative": people[6]}
        return {name: each - rows[name]["measurement"].to_numpy() for name, each in series.items()}

    yield Piece([name for name in problem.parameters.index if not name.startswith("sd_")], residuals)


_PIECES = {"Bertozzi": _bertozzi, "Rahman": _rahman, "Zhao": _zhao, "Okuonghae": _okuonghae}


def _value(piece: Piece, p: Values) -> float:
    return -sum(stats.norm.logpdf(each, 0, p.get(sd, 1.0)).sum() for sd, each in piece.residuals(p).items())


def value(name: str, problem: Problem, p: Values | pd.Series) -> float:
    """Minus the log-likelihood at these values of all parameters."""
    return float(sum(_value(piece, dict(p)) for piece in _PIECES[name](problem)))


def _fit_piece(piece: Piece, table: pd.DataFrame) -> Fitted:
    p = table["nominalValue"].to_dict()
    bounds = np.log(table.loc[piece.names, ["lowerBound", "upperBound"]].to_numpy(float).T)

    def weighted(logs: np.ndarray) -> np.ndarray:
        found = piece.residuals(p | dict(zip(piece.names, np.exp(logs), strict=True)))
        return np.concatenate([each / p.get(sd, 1.0) for sd, each in found.items()])

    last = np.inf
    iterations = 0
    for _ in range(_MOST_ROUNDS):
        first = np.clip(np.log([p[name] for name in piece.names]), *bounds)
        found = optimize.least_squares(weighted, first, bounds=bounds, diff_step=1e-6)
        iterations += found.njev
        p |= dict(zip(piece.names, np.exp(found.x), strict=True))
        residuals = piece.residuals(p)
        for sd in filter(None, residuals):
            p[sd] = np.clip(
                np.sqrt(np.mean(residuals[sd] ** 2)), *table.loc[sd, ["lowerBound", "upperBound"]]
            )
        now = _value(piece, p)
        if len(residuals) == 1 or last - now < _SETTLED:
            break
        last = now
    return Fitted(now, iterations)


def fit(name: str, problem: Problem) -> Fitted:
    """From the nominal values."""
    pieces = [_fit_piece(piece, problem.parameters) for piece in _PIECES[name](problem)]
    return Fitted(float(sum(each.value for each in pieces)), sum(each.iterations for each in pieces))
