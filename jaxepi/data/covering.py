"""Covering a band of ages, row by row, with bands that are filled and do not overlap."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .ages import OLDEST_AGE, Band
from .groups import Part
from .tally import Tally

# Of two ways to cover, the better has more ages with cases, then more that are filled, then fewer bands.
_FILLED = 1e-3
_EACH_BAND = 1e-7


class Cover(NamedTuple):
    """Which of the tally's `columns` a group `takes` in each row, and the rows in which that is `whole`."""

    columns: list[int]
    takes: np.ndarray
    whole: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        """NaN where a part is lacking."""
        return np.where(self.whole, np.where(self.takes, values[:, self.columns], 0).sum(1), np.nan)


def all_of(tally: Tally, columns: list[int]) -> Cover:
    known = ~np.isnan(tally.lower[:, columns])
    return Cover(columns, known, np.asarray(known.all(1)))


def joined(covers: Sequence[Cover]) -> Cover:
    columns = [each for cover in covers for each in cover.columns]
    return Cover(
        columns, np.hstack([each.takes for each in covers]), np.all([each.whole for each in covers], 0)
    )


def cover(tally: Tally, bands: Sequence[Band | None], part: Part, sparse: bool) -> tuple[Cover, np.ndarray]:
    """The cover of `part`, and the rows in which another cover gives another count.

    A gap counts only if it has been given a value. With `sparse`, ages that no band holds have no cases.
    """
    own = [band for index in part.inside if (band := bands[index])]
    distinct = sorted(set(own))
    if part.band is None or (len(distinct) == len(own) and all(a[1] <= b[0] for a, b in pairwise(distinct))):
        return all_of(tally, part.labels), np.zeros(len(tally.lower), bool)
    inside = tally.columns(part.inside)
    place = np.array([distinct.index(each) for each in own])

    def by_band(cells: np.ndarray) -> np.ndarray:
        """A band may be spelled in two ways, as 0-4 and 00-04."""
        return np.stack([cells[:, place == index].any(1) for index in range(len(distinct))], 1)

    known = ~np.isnan(inside.lower)
    filled, positive = by_band(inside.filled), by_band(inside.filled & (inside.upper != 0))
    unknown = by_band(~known & ~inside.gap) & ~filled
    widths = np.array([min(high, OLDEST_AGE + 1) - low for low, high in distinct])
    scores = np.where(by_band(known) & ~unknown, widths * (positive + _FILLED * filled) - _EACH_BAND, -np.inf)
    best, whole = _Ways(part, distinct, unknown if sparse else None).best(scores)
    rival = np.where(filled, np.where(best, _FILLED, 1) * scores, -np.inf)
    other, other_whole = _Ways(part, distinct, None).best(rival)

    def spelled(chosen: np.ndarray) -> np.ndarray:
        return chosen[:, place] & known & (inside.filled | ~filled[:, place])

    first = Cover(list(part.inside), np.where(whole[:, None], spelled(best), inside.filled), whole)
    second = Cover(list(part.inside), spelled(other), other_whole & (other & ~best & positive).any(1))
    more = second.total(tally.lower) > first.total(tally.upper)
    less = second.total(tally.upper) < first.total(tally.lower)
    # The band of all ages may hold those of unknown age too.
    everybody = best[:, distinct.index((0, np.inf))] if (0, np.inf) in distinct else False
    return first, more | (less & ~np.asarray(everybody))


class _Ways:
    """The ways from the first age of a part to its end, along bands that meet end to end."""

    def __init__(self, part: Part, bands: list[Band], unknown: np.ndarray | None) -> None:
        """With `unknown`, a way may pass over any ages but those of a band that is unknown in its row."""
        assert part.band is not None
        edges = np.unique([part.band[0], *np.ravel(bands)])
        self.low, self.high = np.searchsorted(edges, np.transpose(bands))
        self.ends = [len(edges) - 1] if unknown is not None else np.flatnonzero(np.isin(edges, part.ends))
        self.ends = self.ends if len(self.ends) else [len(edges) - 1]
        self.count = len(edges)
        self.unknown = unknown

    def best(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the bands of the way with the highest score, and whether there is a way."""
        rows = np.arange(len(scores))
        best = np.full((self.count, len(scores)), -np.inf)
        best[0] = 0
        last = np.full(best.shape, -1)
        for edge in range(1, self.count):
            if self.unknown is not None:
                barred = self.unknown[:, (self.low < edge) & (edge <= self.high)].any(1)
                best[edge] = np.where(barred, -np.inf, best[edge - 1] - 2 * _EACH_BAND)
            for band in np.flatnonzero(self.high == edge):
                score = best[self.low[band]] + scores[:, band]
                last[edge, score > best[edge]] = band
                best[edge] = np.maximum(best[edge], score)
        at = np.asarray(self.ends)[best[self.ends].argmax(0)]
        whole = np.isfinite(best[at, rows])
        chosen = np.zeros(scores.shape, bool)
        for edge in range(self.count - 1, 0, -1):
            here = whole & (at == edge)
            band = last[edge]
            chosen[here & (band >= 0), band[here & (band >= 0)]] = True
            at = np.where(here, np.where(band >= 0, self.low[band], edge - 1), at)
        return chosen, whole
