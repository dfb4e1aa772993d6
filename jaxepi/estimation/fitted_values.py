"""What a fitted model expects, beside the data, as labelled arrays.

A cohort's data are shown by the Kaplan-Meier estimate: Kaplan and Meier (1958), "Nonparametric estimation
from incomplete observations".
"""

import numpy as np
import xarray as xr
from jaxtyping import PyTree

from ..evidence.observations import AbstractObservation, Counts
from ..likelihood.cohort_term import CohortTerm, Hazards
from ..likelihood.matching import Match
from ..likelihood.observation_term import Prediction
from ..likelihood.problem import FitProblem
from .wald import quantile


def counts_dataset(
    observation: AbstractObservation, match: Match, prediction: Prediction, level: float
) -> xr.Dataset:
    """The band is that of the noise alone, at the estimates."""
    quantile(level)  # which checks it
    table = observation.table
    noise, mean = prediction.distribution(observation.noise)
    mean = np.asarray(mean)
    values = {
        "expected": mean,
        "lower": noise.quantile((1 - level) / 2, mean),
        "upper": noise.quantile((1 + level) / 2, mean),
        "observed": np.where(table.lower == table.upper, table.lower, np.nan)[:, match.columns],
        "observed_lower": table.lower[:, match.columns],
        "observed_upper": table.upper[:, match.columns],
    }
    counts = isinstance(observation, Counts)
    coords: dict[str, object] = {"time": table.start, "group": list(match.labels)}
    if counts:
        coords["interval_end"] = ("time", table.end)
    data = xr.Dataset(
        {name: (("time", "group"), each) for name, each in values.items()}, coords, {"level": level}
    )
    data["expected"].attrs["long_name"] = "Count" if counts else "People"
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
        each.title: counts_dataset(each.observation, each.match, prediction, level)
        for each, prediction in problem.observed_with(predictions)
    }
    for cohort in problem.cohorts():
        found[cohort.title] = cohort_dataset(cohort.term, cohort.labels, predictions[cohort.evidence_index])
    return found
