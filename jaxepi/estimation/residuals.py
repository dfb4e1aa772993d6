"""Randomised quantile residuals, and the checks on them that warn of misfit and overdispersion.

A residual is the normal quantile of a count's place in its fitted distribution. Within the step that a
whole number (or a range) takes in the distribution function the place is drawn at random, seeded by the data,
so under a true model residuals are standard normal however small the counts are. See Dunn and Smyth
(1996), "Randomized quantile residuals".
"""

import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import PyTree
from scipy import special

from ..evidence.noise.poisson import Poisson
from ..likelihood.observation_term import Prediction
from ..likelihood.problem import FitProblem, MatchedCohort, MatchedObservation
from ..text import TimeOrDate, listed
from .cures import cure_for_misfit, cure_for_scatter

if TYPE_CHECKING:
    import xarray as xr

_FALSE_ALARM = 0.002  # the chance that one kind of check warns of a true model, over all observations
# With many counts the least flaw is significant. These are the sizes at which one matters.
_LEAST_SCATTER = 1.25
_LEAST_CORRELATION = 0.15
_LEAST_BIAS = 0.3

_FEWEST = 6  # residuals, or pairs or rows of them, in which a pattern is looked for
_FEWEST_DEGREES = 3  # of freedom, from which a variance is judged
_LARGEST_SQUARE = 16  # that counts towards scatter: one wild count is an outlier, and is reported as such
_LARGEST_RESIDUAL = 1e3  # keeps products finite
_TINY_MEAN = 1e-30  # in place of a mean of zero
_TINY_VARIANCE = 1e-12  # likewise
_SEED = 1996  # any number would do

# A cohort's follow-up is cut into at most so many stretches, in which about so many events are expected.
_STRETCHES = 24
_EVENTS_EACH = 10


class Residuals(NamedTuple):
    """Those of one observation or cohort, of shape (time, series), with NaN where nothing was seen."""

    title: str
    kind: str  # "counts" in intervals, "instants" or "cohort"
    times: np.ndarray
    ends: np.ndarray
    labels: tuple[str, ...]
    values: np.ndarray
    counts: np.ndarray
    mean: np.ndarray
    observed: MatchedObservation | None


def _of_cohort(cohort: MatchedCohort, rise: np.ndarray, generator: np.random.Generator) -> Residuals:
    """The events in stretches of follow-up are like Poisson counts, given the people at risk."""
    term = cohort.term
    expected = term.at_risk * np.maximum(rise, 0)
    total = np.cumsum(expected.sum(1))
    count = int(np.clip(total[-1] / len(cohort.labels) / _EVENTS_EACH, 1, _STRETCHES))
    firsts = np.unique(np.searchsorted(total, total[-1] * np.arange(count) / count))
    events, mean, risk = (np.add.reduceat(each, firsts) for each in (term.events, expected, term.at_risk))
    values = Poisson().residuals(events, events, mean + _TINY_MEAN, generator)
    times = np.append(0, term.ages)[firsts]
    return Residuals(
        title=cohort.title,
        kind="cohort",
        times=times,
        ends=np.append(times[1:], term.ages[-1]),
        labels=cohort.labels,
        values=np.where(risk > 0, values, np.nan),
        counts=events,
        mean=mean,
        observed=None,
    )


def _of_observation(
    observed: MatchedObservation, prediction: Prediction, generator: np.random.Generator
) -> Residuals:
    observation = observed.observation
    term = observed.match.term
    noise, mean = term.distribution(prediction)
    values = noise.residuals(term.lower, term.upper, np.asarray(mean), generator)
    return Residuals(
        title=observed.title,
        kind="counts" if observation.in_intervals else "instants",
        times=observation.table.start,
        ends=observation.table.end,
        labels=observed.match.labels,
        values=np.where(term.seen, values, np.nan),
        counts=np.where(term.seen & (term.lower == term.upper), term.lower, np.nan),
        mean=np.asarray(term.expected(prediction)),
        observed=observed,
    )


def residuals_of(problem: FitProblem, predictions: list[PyTree]) -> list[Residuals]:
    observed = problem.observed_with(predictions)
    # One seed for all data would give every long run of zeros the same pattern, and so the same false alarm.
    seed = [zlib.crc32(np.nan_to_num(each.match.term.lower).tobytes()) for each, _ in observed]
    generator = np.random.default_rng([_SEED, *seed])
    found = [_of_observation(each, prediction, generator) for each, prediction in observed]
    for cohort in problem.cohorts():
        found.append(_of_cohort(cohort, predictions[cohort.evidence_index].rise, generator))
    return found


def labelled(residuals: list[Residuals]) -> "dict[str, xr.DataArray]":
    import xarray as xr

    found = {}
    for each in residuals:
        coords: dict[str, object] = {"time": each.times, "group": list(each.labels)}
        if each.kind == "counts":
            coords["interval_end"] = "time", each.ends
        found[each.title] = xr.DataArray(each.values, coords, ("time", "group"))
        if each.kind == "cohort":
            found[each.title]["time"].attrs["long_name"] = "Time followed"
    return found


def _when(time: TimeOrDate) -> str:
    return str(time.astype("M8[D]")) if isinstance(time, np.datetime64) else f"{time:g}"


def _scatter(each: Residuals, fitted_share: float, alarm: float) -> float | None:
    """How many times the variance exceeds the noise's, if it does so beyond doubt."""
    values = each.values[~np.isnan(each.values)]
    degrees = len(values) * (1 - fitted_share)
    squares = np.sum(np.minimum(values**2, _LARGEST_SQUARE))
    if degrees < _FEWEST_DEGREES or squares < _LEAST_SCATTER * degrees:
        return None
    if special.chdtrc(degrees, squares) > alarm:  # the chi-squared test
        return None
    return float(np.sum(values**2) / degrees)


def _serial_correlation(values: np.ndarray, alarm: float) -> float | None:
    """That of each residual with the next in its series, if it is positive beyond doubt."""
    series = [
        np.clip(column[~np.isnan(column)], -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL) for column in values.T
    ]
    products = np.concatenate([each[1:] * each[:-1] for each in series])
    squares = np.concatenate([(each[1:] ** 2 + each[:-1] ** 2) / 2 for each in series])
    if len(products) < _FEWEST or not squares.any():
        return None
    correlation = float(products.sum() / squares.sum())
    # Where the residuals differ in size, a few large ones carry all the weight.
    standard_error = max(np.sqrt(np.sum(products**2)) / squares.sum(), len(products) ** -0.5)
    normal_test = special.ndtr(-correlation / standard_error)
    sign_test = special.bdtrc(np.sum(products > 0) - 1, len(products), 0.5)
    significant = min(normal_test, sign_test) < alarm / 2
    # A pattern that is far smaller than the noise does no harm.
    matters = correlation * min(squares.mean(), 1) > _LEAST_CORRELATION
    return correlation if matters and significant else None


def _intraclass_correlation(values: np.ndarray, alarm: float) -> float | None:
    """The mean correlation between series at one time, if it is positive beyond doubt."""
    counts = np.sum(~np.isnan(values), 1)
    rows = values[counts > 1]
    counts = counts[counts > 1]
    if len(rows) < _FEWEST or not np.nansum(rows**2):
        return None
    means = np.nanmean(rows, 1)
    between = np.mean(counts * means**2)
    within = np.nansum((rows - means[:, None]) ** 2) / np.sum(counts - 1)
    correlation = float((between - within) / (between + (counts.mean() - 1) * within))
    f_test = special.fdtrc(len(rows), np.sum(counts - 1), between / max(within, _TINY_VARIANCE))
    return (
        correlation
        if correlation * min(np.nanmean(rows**2), 1) > _LEAST_CORRELATION and f_test < alarm
        else None
    )


def _biased(each: Residuals, alarm: float) -> Iterator[str]:
    for label, column in zip(each.labels, each.values.T, strict=True):
        values = column[~np.isnan(column)]
        if len(values) < _FEWEST:
            continue
        size = abs(values.mean()) / max(values.std(), 1)
        if size > _LEAST_BIAS and 2 * special.ndtr(-size * len(values) ** 0.5) < alarm / len(each.labels):
            side = "above" if values.mean() > 0 else "below"
            yield f"lie {side} the fit" + (f" for {label}" if len(each.labels) > 1 else "")


def _worst(each: Residuals) -> str:
    row, column = np.unravel_index(np.nanargmax(np.abs(each.values)), each.values.shape)
    count = each.counts[row, column]
    mean = each.mean[row, column]
    where = f"{_when(each.times[row])}" + (f" in {each.labels[column]}" if len(each.labels) > 1 else "")
    if each.observed is not None and not each.observed.observation.noise.of_counts:
        seen = "a range" if np.isnan(count) else f"{count:.4g}"
        return f"at {where}, with {seen} where {mean:.4g} was expected"
    seen = "a range" if np.isnan(count) else f"{count:,.0f}"
    return f"at {where}, with {seen} where {mean:,.{0 if mean >= 10 else 1}f} were expected"


def _pattern(each: Residuals, alarm: float) -> str | None:
    signs = list(_biased(each, alarm))
    serial = _serial_correlation(each.values, alarm)
    if serial is not None:
        signs.append(f"run above or below the fit for long stretches (serial correlation {serial:.2f})")
    shared = _intraclass_correlation(each.values, alarm)
    if shared is not None:
        signs.append(f"miss in the same direction in all groups at once (correlation {shared:.2f})")
    return listed(signs, 4) if signs else None


_MOST_TOLD = 3  # observations that get a sentence of their own, for each kind of flaw


def residual_warnings(problem: FitProblem, predictions: list[PyTree], degrees_of_freedom: float) -> list[str]:
    """A sentence for each way in which the residuals are not those of a true model."""
    residuals = [each for each in residuals_of(problem, predictions) if not np.isnan(each.values).all()]
    count = sum(np.sum(~np.isnan(each.values)) for each in residuals)
    if not count:
        return []
    alarm = _FALSE_ALARM / len(residuals)
    fitted_share = float(np.clip(degrees_of_freedom / count, 0, 1))
    found: dict[str, dict[str, str]] = {"misfit": {}, "overdispersion": {}, "an outlier": {}}
    for each in residuals:
        title = each.title
        if pattern := _pattern(each, alarm):
            found["misfit"][title] = (
                f"The residuals of {title} show misfit: the data {pattern}, so the intervals are too narrow. "
                f"The largest is {_worst(each)}. {cure_for_misfit(problem, each.observed)}"
            )
        # A cohort's fit rests on every event, and may have more parameters than there are stretches here.
        if ratio := _scatter(each, 0.0 if each.kind == "cohort" else fitted_share, alarm):
            found["overdispersion"][title] = (
                f"The residuals of {title} show overdispersion: their variance is {ratio:,.1f} times what "
                f"the noise allows, so the intervals are too narrow. {cure_for_scatter(each.observed)}"
            )
        elif not pattern and 2 * special.ndtr(-np.nanmax(np.abs(each.values))) < _FALSE_ALARM / count:
            found["an outlier"][title] = (
                f"The residuals of {title} show an outlier {_worst(each)}. Check it, and mark it as missing "
                "if it is a fault of reporting."
            )
    sentences = []
    for flaw, told in found.items():
        sentences += list(told.values())[:_MOST_TOLD]
        if rest := list(told)[_MOST_TOLD:]:
            sentences.append(f"The residuals of {listed(rest)} show {flaw} too.")
    return sentences
