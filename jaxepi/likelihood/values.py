"""An observation's values and its noise, in the order of its series."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..errors import InputError
from ..evidence.noise.base import terms_for
from ..evidence.noise.binomial import MAX_TESTED_WITH_K, Binomial
from ..evidence.observations import AbstractObservation
from ..evidence.per_value import beside, filled, is_table
from ..parameters import resolve

MAX_RANGE_TERMS = 20_000_000  # probabilities summed for the ranges of one table, which bounds the memory


class Values(NamedTuple):
    """These fields of an `ObservationTerm`."""

    lower: np.ndarray
    upper: np.ndarray
    seen: np.ndarray
    range_terms: int
    given: dict[str, np.ndarray]


def values_of(
    observation: AbstractObservation, columns: Sequence[int], by_series: Callable[[PyTree, str], PyTree]
) -> Values:
    """`by_series(value, name)` puts a setting in the order of `columns`."""
    table = observation.table
    noise = observation.noise
    lower = table.lower[:, columns]
    upper = table.upper[:, columns]
    given = {}
    for name, value in noise.given().items():
        if is_table(value):
            given[name] = beside(value, table, f"{type(noise).__name__}.{name}")[:, columns]
        else:
            given[name] = np.asarray(resolve(by_series(value, name)), float) + np.zeros(lower.shape)
    least = -np.inf if getattr(noise, "support", None) == "real" else 0
    lower = np.maximum(lower, least)
    seen = ~np.isnan(lower) & ~((lower == least) & np.isinf(upper))
    for each in given.values():
        seen &= each > 0  # where nobody was tested, nothing was seen
    tested = given.get("tested")
    given = {name: filled(each) for name, each in given.items()}
    if not noise.of_counts:
        usual = np.median(lower[exact]) if np.any(exact := lower == upper) else 1.0
        ranges = int(np.any(seen & (lower < upper)))
        return Values(np.where(seen, lower, usual), np.where(seen, upper, usual), seen, ranges, given)

    is_range = (lower < upper) & (np.ceil(lower) <= np.floor(upper))  # and holds a whole number
    upper = np.where(is_range, np.floor(upper), lower)
    lower = np.where(is_range, np.ceil(lower), lower)
    if isinstance(noise, Binomial):
        assert tested is not None
        _check_tested(observation, noise, lower, tested, columns)
        upper = np.where(np.isinf(upper), upper, np.minimum(np.round(upper), tested))
        lower = np.round(lower)
    lower = np.where(seen, lower, 0)
    upper = np.where(seen, upper, 0)
    terms = terms_for(lower, upper)
    if terms * lower.size > MAX_RANGE_TERMS:
        raise InputError(
            f"the table of {observation.name} has {lower.size:,} counts and a range that spans about "
            f"{terms:,} values, and their product may be {MAX_RANGE_TERMS:,}; mark the widest as missing"
        )
    return Values(lower, upper, seen, terms, given)


def _check_tested(
    observation: AbstractObservation,
    noise: Binomial,
    positives: np.ndarray,
    tested: np.ndarray,
    columns: Sequence[int],
) -> None:
    back = np.argsort(columns)
    too_many = (np.round(positives) > tested)[:, back]
    if too_many.any():
        raise InputError(
            f"{observation.name} has more positives than tested: {observation.table.cell(too_many)}, of "
            f"{tested[:, back][too_many][0]:,.0f}. Check that the two are not swapped. Counts that are "
            "not out of those tested need noise=Poisson() or NegativeBinomial(k)"
        )
    if noise.k is not None and np.nanmax(tested) > MAX_TESTED_WITH_K:
        raise InputError(
            f"{observation.name} has {np.nanmax(tested):,.0f} tested at once, and with k the limit is "
            f"{MAX_TESTED_WITH_K:,}; fit the shares with noise=Gaussian(Free(0.1), log=True)"
        )
