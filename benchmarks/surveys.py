"""How often 95% intervals hold the truth, for a serosurvey by age and for counts beside a Gaussian survey.

python benchmarks/surveys.py [--sets 1000]

The data are synthetic. Their means come from SciPy, and their noise from NumPy. It fails if any interval of
`summary()` covers less than 92% or more than 98%, which over as few as 200 sets one may do by chance.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import integrate, optimize

import jaxepi as je

BANDS = ("0-4", "5-9", "10-19", "20-39", "40+")
WIDTHS = np.array([5.0, 5, 10, 20])  # years
BIRTHS, DEATH, RECOVERY = 1e4, 1 / 70, 26.0
MIXING = (np.eye(5) * 6 + 1) * 2e-4
TESTED = 400  # in each band
SENSITIVITY, SPECIFICITY = 0.93, 0.98


class Design(NamedTuple):
    truth: dict[str, float]
    fit: Callable[[np.random.Generator], je.FitResult]


class Endemic(je.AbstractModel):
    young: Any
    old: Any

    def flows(self) -> dict[str, Any]:
        susceptibility = self.young * (np.arange(5) < 2) + self.old * (np.arange(5) >= 2)
        return {
            "birth": je.Birth("S", BIRTHS * np.eye(5)[0]),
            "infection": je.Infection("S", "I", "I", MIXING, susceptibility=susceptibility),
            "recovery": je.Transition("I", "R", RECOVERY),
            "ageing": je.Ageing(("S", "I", "R"), WIDTHS),
        } | {f"death_{name}": je.Death(name, DEATH) for name in "SIR"}


def serosurvey() -> Design:
    """One survey of five age bands with an imperfect test, at the endemic equilibrium."""
    young, old = 0.6, 0.3
    onward = np.diag(1 / WIDTHS, -1) - np.diag(np.append(1 / WIDTHS, 0) + DEATH)

    def steady(force: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        susceptible = np.linalg.solve(np.diag(force) - onward, BIRTHS * np.eye(5)[0])
        return susceptible, np.linalg.solve(RECOVERY * np.eye(5) - onward, force * susceptible)

    factors = np.where(np.arange(5) < 2, young, old)
    force = optimize.fixed_point(
        lambda each: factors * (MIXING @ steady(each)[1]), np.ones(5), method="iteration"
    )
    immune = 1 - sum(steady(force)) / steady(0 * force)[0]
    share = SENSITIVITY * immune + (1 - SPECIFICITY) * (1 - immune)

    def fit(generator: np.random.Generator) -> je.FitResult:
        positive = pd.DataFrame([generator.binomial(TESTED, share)], [0.0], list(BANDS))
        test = {"reporting": SENSITIVITY + SPECIFICITY - 1, "background": 1 - SPECIFICITY}
        seen = je.Prevalence("R", positive, per=("S", "I", "R"), noise=je.Binomial(TESTED), **test)
        return je.fit(
            Endemic(je.Free(0.8), je.Free(0.5), groups=BANDS), je.Surveillance(je.AtEquilibrium(), seen)
        )

    return Design({"young": young, "old": old}, fit)


def counts_and_survey() -> Design:
    """Thirty weeks of onsets, and twice a week a percentage infectious with an unknown error."""
    people, transmission, first, reporting, k, sd = 1e5, 4e-6, 20.0, 0.2, 15.0, 0.15

    def change(y: np.ndarray, _: float) -> list[float]:
        new, onsets = transmission * y[0] * y[2], 0.4 * y[1]
        return [-new, new - onsets, onsets - 0.25 * y[2], onsets]

    times = 3.5 * np.arange(61)
    solved = integrate.odeint(change, [people - first, 0, first, 0], times, rtol=1e-10, atol=1e-10)
    mean = reporting * np.diff(solved[::2, 3])

    def fit(generator: np.random.Generator) -> je.FitResult:
        cases = pd.Series(generator.negative_binomial(k, k / (k + mean)), times[:-1:2])
        percent = pd.Series(generator.normal(100 * solved[:, 2] / people, sd), times)
        seen = (
            je.Counts("onset", cases, je.Free(0.1, upper=1), je.NegativeBinomial(k)),
            je.Prevalence("I", percent, 100, je.Gaussian(je.Free(0.3)), per=tuple("SEIR"), name="survey"),
        )
        start = je.Initial(population=people, I=je.Free(10.0))
        return je.fit(je.SEIR(je.Free(4.5e-6), 0.4, je.Free(0.27)), je.Surveillance(start, *seen))

    truth = {"transmission": transmission, "recovery": 0.25, "start.I": first}
    return Design(truth | {"onset.reporting": reporting, "survey.noise.sd": sd}, fit)


def coverage(design: Design, sets: int) -> pd.Series:
    truth = pd.Series(design.truth)
    held = []
    converged = warned = 0
    for seed in range(sets):
        result = design.fit(np.random.default_rng(seed))
        table = result.summary().loc[truth.index]
        held.append((table["lower"] < truth) & (truth < table["upper"]) & result.converged)
        converged += result.converged
        warned += bool(result.warnings)
    print(f"{converged} of {sets} fits converged, and {warned} warned")
    return pd.DataFrame(held).mean()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sets", type=int, default=1000)
    sets = parser.parse_args().sets
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", je.JaxepiWarning)  # they are counted
    good = True
    for design in (serosurvey, counts_and_survey):
        print(design.__doc__)
        shares = coverage(design(), sets)
        print(shares.map("{:.1%}".format).to_string(), end="\n\n")
        good &= bool(shares.between(0.92, 0.98).all())
    return int(not good)


if __name__ == "__main__":
    sys.exit(main())
