"""Four epidemic problems of the PEtab benchmark collection, fitted by jaxepi and by SciPy.

python benchmarks/petab.py [NAME ...] [--starts 64] [--data FOLDER]

The measurements, bounds and nominal values are read from the collection (BSD 3-Clause, and each paper's
terms), which is downloaded unless `--data` names its folder `Benchmark-Models`. Every standard deviation that
the collection estimates is free.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from fits import petab_scipy
from fits.petab_files import BEST_KNOWN, ZHAO_STAGES, Problem, read

import jaxepi as je

Stated = tuple[je.AbstractModel, list[je.Surveillance]]


def frees(problem: Problem) -> dict[str, je.Free]:
    rows = problem.parameters.iterrows()
    return {
        str(n): je.Free(p["nominalValue"], p["lowerBound"], p["upperBound"], name=str(n)) for n, p in rows
    }


def series(rows: pd.DataFrame) -> pd.Series:
    return pd.Series(rows["measurement"].to_numpy(float), rows["time"].to_numpy(float))


class SIR(je.AbstractModel):
    r0: Any
    recovery: Any

    def flows(self) -> dict[str, Any]:
        return {
            "infection": je.Infection("S", "I", "I", self.r0 * self.recovery, frequency_dependent=True),
            "recovery": je.Transition("I", "R", self.recovery),
        }


def bertozzi(problem: Problem) -> Stated:
    free = frees(problem)
    evidence = []
    for state, people in {"NY": 19.54e6, "CA": 39.56e6}.items():
        rows = problem.measurements.query(f"simulationConditionId == 'u_{state}'")
        seen = je.Prevalence("I", series(rows), noise=je.Gaussian(free[f"sd_I_{state}"]))
        own = {"r0": free[f"R0_{state}"], "recovery": free[f"gamma_{state}"]}
        start = je.Initial(population=people, I=free[f"I0_{state}"])
        evidence.append(je.Surveillance(start, seen, overrides=own, name=state))
    return SIR(2.0, 0.1), evidence


class HIV(je.AbstractModel):
    """Infected (I) and treated (T) people in three states of health. People grow careful as cases mount."""

    p: dict[str, Any]

    def flows(self) -> dict[str, Any]:
        p = self.p

        def infections(time: Any, state: Any) -> Any:
            everybody = sum(state.values())
            infectious = (
                p["infected_normal_transmission_rate_relative"] * state["I1"]
                + state["I2"]
                + p["infected_weak_transmission_rate_relative"] * state["I3"]
                + 0.04 * (state["T1"] + state["T2"] + state["T3"])
            )
            care = jnp.exp(-p["behavioural_change_rate"] * (everybody - state["S"]))
            return p["infected_moderate_transmission_rate"] * care * infectious * state["S"] / everybody

        deaths = {
            "S": 0.0288,
            "I1": 0.0888,
            "I2": 0.1368,
            "I3": 0.3108,
            "T1": 0.0408,
            "T2": 0.0528,
            "T3": 0.1752,
        }
        return {
            "recruitment": je.Birth("S", 1_032_672),
            "infection": je.Flow("S", "I1", infections),
            "worsening": je.Transition("I1", "I2", p["infected_normal_worsen_rate"]),
            "weakening": je.Transition("I2", "I3", p["infected_moderate_worsen_rate"]),
            "treatment": je.Transition("I3", "T3", p["infected_weak_treatment_rate"]),
            "strengthening": je.Transition("T3", "T2", p["treated_weak_improve_rate"]),
            "improving": je.Transition("T2", "T1", p["treated_moderate_improve_rate"]),
        } | {f"death_{name}": je.Death(name, rate) for name, rate in deaths.items()}


def rahman(problem: Problem) -> Stated:
    infected = ("I1", "I2", "I3", "T1", "T2", "T3")
    percent = series(problem.measurements)
    seen = je.Prevalence(infected, percent, 100, je.Gaussian(1.0), per=("S", *infected), name="prevalence")
    start = je.Initial(S=17_940_000, I1=16_300, I2=9_000, I3=11_000)
    return HIV(frees(problem)), [je.Surveillance(start, seen)]


class SUQC(je.AbstractModel):
    """The infected are unquarantined, then quarantined, then confirmed."""

    r: Any
    quarantine: Any
    confirmation: Any
    people: Any

    def flows(self) -> dict[str, Any]:
        return {
            "infection": je.Infection("S", "U", "U", self.r * self.quarantine / self.people),
            "quarantine": je.Transition("U", "Q", self.quarantine),
            "confirmation": je.Transition("Q", "C", self.confirmation),
        }


def zhao(problem: Problem) -> Stated:
    free = frees(problem)
    evidence = []
    for (place, stage), (people, *first) in ZHAO_STAGES.items():
        rows = problem.measurements.query(f"simulationConditionId == 'model1_{place}_Stage_{stage}'")
        noise = je.Gaussian(free[f"sd_confirmed_infected_{place}_Stage_{stage}"])
        names = {"r": "R", "quarantine": "gamma_1", "confirmation": "gamma_2"}
        own = {field: free[f"{name}_Stage_{stage}_{place}"] for field, name in names.items()}
        evidence.append(
            je.Surveillance(
                je.Initial(S=people, **dict(zip("UQC", first, strict=True))),
                je.Prevalence("C", series(rows), noise=noise),
                start_time=0,
                overrides=own | {"people": people},
                name=f"{place} {stage}",
            )
        )
    return SUQC(1.0, 0.1, 0.1, 1e6), evidence


class Lagos(je.AbstractModel):
    """The exposed become asymptomatic (A) or symptomatic (I), and some of those are detected (D)."""

    p: dict[str, Any]

    def flows(self) -> dict[str, Any]:
        p = self.p
        by = {"A": p["alpha"], "I": 1.0}
        return {
            "infection": je.Infection("S", "E", by, p["transmission_rate_effective"], per=tuple("SEAIR")),
            "silent_onset": je.Transition("E", "A", p["sigma"] * p["nu"]),
            "onset": je.Transition("E", "I", p["sigma"] * (1 - p["nu"])),
            "found_by_testing": je.Transition("A", "D", p["theta"]),
            "found_ill": je.Transition("I", "D", p["psi"]),
            "recovery_A": je.Transition("A", "R", p["gamma_a"]),
            "recovery_I": je.Transition("I", "R", p["gamma_0"]),
            "recovery_D": je.Transition("D", "R", p["gamma_i"]),
            "death_I": je.Death("I", p["d_0"]),
            "death_D": je.Death("D", p["d_D"]),
        }


def okuonghae(problem: Problem) -> Stated:
    free = frees(problem)
    rows = dict(iter(problem.measurements.groupby("observableId")))
    active, total = (series(rows[f"observable_{name}"]) for name in ("ActiveCases", "Cumulative"))
    detections = ("found_by_testing", "found_ill")
    noise = je.Gaussian(free.pop("sd_Cumulative"))
    observations = (
        je.Prevalence("D", active, noise=je.Gaussian(free.pop("sd_ActiveCases")), name="active"),
        je.Counts(detections, total, noise=noise, cumulative=True, initial=1, name="detected"),
    )
    first = {"E": "exposed_start", "A": "asymptomatic_start", "I": "symptomatic_start"}
    start = je.Initial(S=14_367_982, D=1, **{name: free.pop(own) for name, own in first.items()})
    return Lagos(free), [je.Surveillance(start, *observations)]


PROBLEMS: dict[str, Callable[[Problem], Stated]] = {
    "Bertozzi": bertozzi,
    "Rahman": rahman,
    "Zhao": zhao,
    "Okuonghae": okuonghae,
}


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def compare(name: str, folder: Path | None, starts: int) -> dict[str, object]:
    """Values are minus the log-likelihood."""
    problem = read(name, folder)
    model, evidence = PROBLEMS[name](problem)
    result, first = timed(lambda: je.fit(model, *evidence))
    _, again = timed(lambda: je.fit(model, *evidence))
    peer, peer_seconds = timed(lambda: petab_scipy.fit(name, problem))
    row: dict[str, object] = {
        "best known": BEST_KNOWN[name],
        "SciPy": peer.value,
        "SciPy's Jacobians": peer.iterations,
        "SciPy's seconds": peer_seconds,
        "jaxepi": -result.log_likelihood,
        "the same, solved by SciPy": petab_scipy.value(name, problem, result.summary()["estimate"]),
        "status": result.status,
        "iterations": result.iterations,
        "seconds": first,
        "seconds, compiled": again,
    }
    if starts:
        optima, seconds = timed(lambda: result.multi_start(starts, box=True))
        row |= {
            "multi-start": -optima.best.log_likelihood,
            "that, solved by SciPy": petab_scipy.value(name, problem, optima.best.summary()["estimate"]),
            "starts that reached it": int(optima.summary()["starts"].iloc[0]),
            "starts that reached none": optima.unfinished,
            "multi-start's seconds": seconds,
        }
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(PROBLEMS)}; by default all")
    parser.add_argument("--starts", type=int, default=64, help="for multi_start; 0 leaves it out")
    parser.add_argument("--data", type=Path, help="a local copy of Benchmark-Models")
    options = parser.parse_args()
    if strange := set(options.names) - set(PROBLEMS):
        parser.error(f"no problem {', '.join(strange)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", je.JaxepiWarning)  # each problem has parameters that its data cannot tell
    rows = {name: compare(name, options.data, options.starts) for name in options.names or PROBLEMS}
    print(pd.DataFrame(rows).map(lambda cell: f"{cell:.4f}" if isinstance(cell, float) else cell).to_string())


if __name__ == "__main__":
    main()
