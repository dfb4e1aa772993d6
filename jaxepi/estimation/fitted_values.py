"""What a fitted model expects, beside the data, as labelled arrays.

A cohort's data are shown by the Kaplan-Meier estimate: Kaplan and Meier (1958), "Nonparametric estimation
from incomplete observations".
"""

import numpy as np
import xarray as xr
from jaxtyping import PyTree

from ..evidence.noise.base import AbstractNoise
from ..evidence.observations import AbstractObservation, Counts, Prevalence
from ..likelihood.cohort_term import CohortTerm, Hazards
from ..likelihood.matching import Match
from ..likelihood.observation_term import Prediction
from ..likelihood.problem import FitProblem
from .wald import quantile


def as_shown(noise: AbstractNoise, values: np.ndarray) -> np.ndarray:
    """Values in the units of their means: positives become shares."""
    return values if noise.trials is None else values / noise.trials


def _long_name(observation: AbstractObservation) -> str:
    if observation.noise.trials is not None:
        return "Share positive"
    if not observation.noise.of_counts:
        return "Running total" if getattr(observation, "cumulative", False) else "Value"
    if isinstance(observation, Counts):
        return "Running total" if observation.cumulative else "Count"
    return "People" if isinstance(observation, Prevalence) else "Count"


def observation_dataset(
    observation: AbstractObservation, match: Match, prediction: Prediction, level: float
) -> xr.Dataset:
    """The band is that of the noise alone, at the estimates."""
    quantile(level)  # which checks it
    table = observation.table
    noise, mean = match.term.distribution(prediction)
    mean = np.asarray(mean)
    low, high = table.lower[:, match.columns], table.upper[:, match.columns]
    if noise.trials is not None:
        low, high = (
            np.where(match.term.seen, np.minimum(each, noise.trials), np.nan) for each in (low, high)
        )
    ends = {
        "lower": noise.quantile((1 - level) / 2, mean),
        "upper": noise.quantile((1 + level) / 2, mean),
        "observed": np.where(low == high, low, np.nan),
        "observed_lower": low,
        "observed_upper": high,
    }
    values = {"expected": mean} | {name: as_shown(noise, each) for name, each in ends.items()}
    if noise.trials is not None:
        values["tested"] = noise.trials
    coords: dict[str, object] = {"time": table.start, "group": list(match.labels)}
    if observation.in_intervals:
        coords["interval_end"] = ("time", table.end)
    data = xr.Dataset(
        {name: (("time", "group"), each) for name, each in values.items()}, coords, {"level": level}
    )
    data["expected"].attrs["long_name"] = _long_name(observation)
    if _long_name(observation) not in ("Count", "People"):
        data["expected"].attrs["units"] = ""
    return data


def cohort_dataset(term: CohortTerm, labels: tuple[str, ...], hazards: Hazards) -> xr.Dataset:
    """The chance of the event by each age: the model's, and the Kaplan-Meier estimate."""
    survival = np.cumprod(1 - term.events / np.maximum(term.at_risk, 1), 0)
    followed = np.cumsum(term.at_risk[::-1], 0)[::-1] > 0
    values = {
        "expected": -np.expm1(-np.cumsum(hazards.rise, 0)),
        "observed": np.where(followed, 1 - survival, np.nan),
    }
    data = xr.Dataset(
        {name: (("time", "group"), each) for name, each in values.items()},
        {"time": term.ages, "group": list(labels)},
    )
    data["expected"].attrs["long_name"] = f"Chance of {term.flow}"
    data["observed"].attrs["steps"] = "Kaplan-Meier estimate"
    data["time"].attrs["long_name"] = "Time followed"
    return data


def datasets(problem: FitProblem, predictions: list[PyTree], level: float) -> dict[str, xr.Dataset]:
    found = {
        each.title: observation_dataset(each.observation, each.match, prediction, level)
        for each, prediction in problem.observed_with(predictions)
    }
    for cohort in problem.cohorts():
        found[cohort.title] = cohort_dataset(cohort.term, cohort.labels, predictions[cohort.evidence_index])
    return found
