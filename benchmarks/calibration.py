"""Do 95% intervals hold the truth 95% of the time?

    python benchmarks/calibration.py [--sets 200] [--noise poisson|negative-binomial] [--out FILE.json]
        [--truth hump|decay|rise] [--ends free|natural]

Each synthetic data set is a year of weekly onsets and relapses in four groups, from four outbreaks of one
SEIR model. Each is fitted by `je.fit` for all 16 transmission entries, a spline for the relapse rate and,
with negative binomial noise, the dispersion. No spline equals the true relapse rate.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from tqdm.auto import tqdm

import jaxepi as je

jax.config.update("jax_enable_x64", True)

GROUPS = ("child", "young", "adult", "senior")
PEOPLE = np.array([200_000.0, 300_000.0, 350_000.0, 150_000.0])
CONTACT = np.array(
    [[0.36, 0.12, 0.12, 0.04], [0.08, 0.28, 0.14, 0.04], [0.068, 0.12, 0.2, 0.06], [0.052, 0.08, 0.14, 0.12]]
)
TRANSMISSION, RECOVERY, DISPERSION = CONTACT / PEOPLE, 0.25, 20.0
KNOTS, AGES = np.linspace(0, 180, 10), np.arange(0.0, 181, 5)
TRUE_R0 = np.abs(np.linalg.eigvals(PEOPLE[:, None] * TRANSMISSION / RECOVERY)).max()
# Fixed, so that everything compiles once. The data are made far more finely than they are fitted.
EXACT, FITTING = je.Resolution(4, 16, 10), je.Resolution(3, {"E": 3, "R": 9}, 3)
WIDEST = 10  # the largest ratio of an interval's ends; every quantity here is positive
TARGETS = {"matrix": (0.92, 0.98), "r0": (0.91, 0.99), "relapse": (0.90, 1.0)}
WORST_AGE = 0.85  # the least coverage of the relapse band at any one age


def until_last_knot(rate: Callable[[Any], Any]) -> je.Function:
    """Flat from there on, as a spline is."""
    last = KNOTS[-1]
    return je.Function(lambda age: rate(jnp.minimum(age, last)), breaks=[last], flat_after=last)


TRUTHS = {
    "hump": je.Hump(base=0.002, height=0.01, centre=60, width=25),
    "decay": until_last_knot(lambda age: 0.002 + 0.015 * jnp.exp(-age / 40)),
    "rise": until_last_knot(lambda age: 0.002 + 0.008 * jax.nn.sigmoid((age - 70) / 18)),
}


def seir(transmission: Any, relapse: Any) -> je.SEIR:
    return je.SEIR(
        transmission=transmission,
        progression=je.Gamma(5, 4),
        recovery=RECOVERY,
        relapse=relapse,
        groups=GROUPS,
    )


def design(noise: Any) -> list[je.Surveillance]:
    blank = pd.DataFrame(index=np.arange(0.0, 364, 7), columns=list(GROUPS), dtype=float)
    seen = [je.Counts(flow, blank, noise=noise) for flow in ("onset", "relapse")]
    return [
        je.Surveillance(je.Initial(population=PEOPLE, I=500.0 * seed), *seen, name=group)
        for group, seed in zip(GROUPS, np.eye(4), strict=True)
    ]


def first_episode_r0(model: je.SEIR) -> Any:
    """Nobody dies here and everybody relapses, so over a lifetime R0 is infinite."""
    return je.r0(eqx.tree_at(lambda m: m.relapse, model, 0 * model.recovery), PEOPLE)


def holds(interval: Any, truth: Any) -> np.ndarray:
    """Whether each interval holds the truth. One that is too wide to tell anything counts as a miss."""
    lower, upper = np.asarray(interval.lower), np.asarray(interval.upper)
    return np.asarray((lower <= truth) & (truth <= upper) & (upper < WIDEST * lower))


def calibrate(
    noise: Any, true_relapse: Any, ends: Literal["natural", "free"], sets: int, first_key: int
) -> dict[str, Any]:
    truth = seir(TRANSMISSION, true_relapse)
    evidence = design(noise)

    def fitted(data: Any, transmission: Any, relapse: Any) -> je.FitResult:
        spline = je.Spline(knots=KNOTS, values=je.Free(relapse), roughness="auto", ends=ends)
        model = seir(je.Free(transmission), spline)
        return je.fit(model, *data, resolution=FITTING, progress=False)

    # One fit from far away, to data that are then put aside, gives the others a start.
    data = je.simulate_data(truth, *evidence, key=first_key + sets, resolution=EXACT)
    pilot = fitted(data, np.tile(0.13 / PEOPLE, (4, 1)), np.full(len(KNOTS), 0.005))
    rows = []
    for key in tqdm(range(first_key, first_key + sets), leave=False):
        data = je.simulate_data(truth, *evidence, key=key, resolution=EXACT)
        result = fitted(data, pilot.model.transmission, pilot.model.relapse.values)
        entries = result.summary().filter(like="transmission", axis=0)
        rows.append(
            {
                "matrix": holds(entries, TRANSMISSION.ravel()),
                "r0": holds(result.interval(first_episode_r0, lower=0), TRUE_R0),
                "relapse": holds(result.band("relapse", AGES), np.asarray(true_relapse(AGES))),
                "converged": result.converged,
                "flagged": any(each.startswith("The residuals") for each in result.warnings),
            }
        )
    held = {name: np.array([row[name] for row in rows], float).reshape(sets, -1) for name in rows[0]}
    return {
        name: {
            "share": values.mean(),
            "standard_error": values.mean(1).std() / np.sqrt(sets),
            "each": values.mean(0).tolist(),
        }
        for name, values in held.items()
    }


def main() -> int:
    noises = {"poisson": je.Poisson(), "negative-binomial": je.NegativeBinomial(je.Free(DISPERSION))}
    parser = argparse.ArgumentParser(description="The coverage of 95% intervals on synthetic data.")
    parser.add_argument("--sets", type=int, default=200, help="data sets for each kind of noise")
    parser.add_argument("--noise", choices=list(noises), help="only this kind")
    parser.add_argument("--truth", choices=list(TRUTHS), default="hump", help="the true relapse rate")
    parser.add_argument("--ends", choices=["free", "natural"], default="free", help="of the fitted spline")
    parser.add_argument("--out", type=Path, help="a JSON file for the figures, by entry and by age too")
    options, figures, met = parser.parse_args(), {}, True
    warnings.simplefilter("ignore", je.JaxepiWarning)  # they are counted instead
    for number, (name, noise) in enumerate(noises.items()):
        if options.noise not in (None, name):
            continue
        figures[name] = calibrate(
            noise, TRUTHS[options.truth], options.ends, options.sets, 1_000_000 * number
        )
        print(f"{name}, {options.sets} synthetic data sets")
        for what, found in figures[name].items():
            line = f"  {what:10} {found['share']:6.1%} ± {found['standard_error']:.1%}"
            if what in TARGETS:
                low, high = TARGETS[what]
                met &= low <= found["share"] <= high
                line += f"   target {low:.0%} to {high:.0%}, lowest single {min(found['each']):.1%}"
            if what == "relapse":
                met &= min(found["each"]) >= WORST_AGE
                line += f" at age {AGES[np.argmin(found['each'])]:g}, target {WORST_AGE:.0%}"
            print(line, flush=True)
        if options.out:
            options.out.write_text(json.dumps(figures, indent=1))
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
