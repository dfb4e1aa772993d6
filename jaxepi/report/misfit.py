"""Where a fit misses its data most, in words. Whether it misses them at all is for the residual checks."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..text import listed, moment, number, period

MOST_STRETCHES = 3
MOST_PEAKS = 4
FAR_ABOVE = 3  # a ratio past which a percentage is hard to read
LEAST_SCORE = 2.0  # of a stretch: the sum of its residuals, in standard deviations
LEAST_GAP = 0.2  # between two peaks, as a share of the observed one


class Stretch(NamedTuple):
    """Consecutive times at which the residuals of some series lie, together, on one side."""

    score: float
    title: str
    rows: range
    columns: list[int]


def departures(fitted: Mapping[str, xr.Dataset], residuals: Mapping[str, xr.DataArray]) -> list[str]:
    """Sentences on the worst stretches and on missed peaks. Arrays have shape (time, group)."""
    # Only exact values can be compared. A cohort has none, and no band.
    scores = {
        title: np.where(np.isnan(data["observed"].values), np.nan, residuals[title].values)
        for title, data in fitted.items()
        if "lower" in data
    }
    sentences = [_in_words(each, fitted[each.title], scores[each.title]) for each in _worst_stretches(scores)]
    counted = [title for title in scores if _are_counts(fitted[title])]
    peaks = [peak for title in counted for peak in _peaks(title, fitted[title], scores[title])]
    if peaks:
        texts = [text for _, text in sorted(peaks, reverse=True)]
        sentences.append(f"The model's peak is {listed(texts, MOST_PEAKS)}.")
    return sentences


def _are_counts(data: xr.Dataset) -> bool:
    """Only counts have sums and ratios that mean something."""
    seen = np.nan_to_num(data["observed"].values)
    named = data["expected"].attrs.get("long_name", "Count") in ("Count", "People")
    return named and bool(np.all((seen >= 0) & (seen == np.round(seen))))


def _worst_stretches(scores: Mapping[str, np.ndarray]) -> list[Stretch]:
    """Those that do not overlap, in the order of the data."""
    candidates = [stretch for title, values in scores.items() for stretch in _stretches(title, values)]
    chosen: list[Stretch] = []
    for each in sorted(candidates, key=lambda each: -each.score):
        if each.score < LEAST_SCORE or len(chosen) == MOST_STRETCHES:
            break
        if not any(_overlap(each, other) for other in chosen):
            chosen.append(each)
    return sorted(chosen, key=lambda each: (each.title, each.rows.start))


def _stretches(title: str, values: np.ndarray) -> Iterator[Stretch]:
    every = list(range(values.shape[1]))
    choices = [every]
    if len(every) > 1:
        choices += [[column] for column in every]
    for columns in choices:
        part = values[:, columns]
        sums = np.nansum(part, 1)
        counts = np.sum(~np.isnan(part), 1)
        seen = np.flatnonzero(counts)
        for run in np.split(seen, np.flatnonzero(np.diff(sums[seen] > 0)) + 1):
            if len(run) > 1:  # A lone count is an outlier, of which the residual checks tell.
                score = abs(sums[run].sum()) / np.sqrt(counts[run].sum())
                yield Stretch(float(score), title, range(run[0], run[-1] + 1), columns)


def _overlap(one: Stretch, other: Stretch) -> bool:
    shared = set(one.rows) & set(other.rows) and set(one.columns) & set(other.columns)
    return one.title == other.title and bool(shared)


def _series(title: str, data: xr.Dataset, columns: list[int]) -> str:
    if data.sizes["group"] == 1:
        return title
    return f"{title} in {'all groups' if len(columns) > 1 else data['group'].values[columns[0]]}"


def _in_words(stretch: Stretch, data: xr.Dataset, scores: np.ndarray) -> str:
    place = np.ix_(stretch.rows, stretch.columns)
    known = ~np.isnan(scores[place])
    observed, expected = (data[name].values[place][known].sum() for name in ("observed", "expected"))
    first, last = data["time"].values[[stretch.rows[0], stretch.rows[-1]]]
    when = f"{moment(first)} to {moment(last)}"  # of instants, the last is part of the stretch
    if "interval_end" in data.coords:
        when = period(first, data["interval_end"].values[stretch.rows[-1]])
    if not _are_counts(data):
        return (
            f"From {when}, the values of {_series(stretch.title, data, stretch.columns)} lie "
            f"{'above' if scores[place][known].sum() > 0 else 'below'} the model (on average "
            f"{number(observed / known.sum())} against {number(expected / known.sum())})."
        )
    return (
        f"From {when}, the counts of {_series(stretch.title, data, stretch.columns)} lie "
        f"{_gap(observed, expected)} the model ({observed:,.0f} against {number(expected)})."
    )


def _gap(value: float, base: float) -> str:
    if value > FAR_ABOVE * base:
        return "far above"
    return f"{abs(value / base - 1):.0%} {'above' if value > base else 'below'}"


def _peaks(title: str, data: xr.Dataset, scores: np.ndarray) -> Iterator[tuple[float, str]]:
    for column, (observed, expected) in enumerate(
        zip(data["observed"].values.T, data["expected"].values.T, strict=True)
    ):
        top = int(np.nan_to_num(observed).argmax())
        if not 0 < top < len(observed) - 1:
            continue
        highest = observed[top]
        own = expected.max()
        # The highest of noisy counts is always too high, so its neighbours must agree.
        agreed = (np.sign(scores[top - 1 : top + 2, column]) == np.sign(highest - own)).all()
        if not agreed:
            continue
        gap = abs(own / highest - 1)
        if gap > LEAST_GAP:
            series = _series(title, data, [column])
            yield (
                gap,
                f"{_gap(own, highest)} the highest count of {series} ({number(own)} against {highest:,.0f})",
            )
