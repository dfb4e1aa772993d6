"""Events as they are reported: shifted by a fixed delay, or spread by a waiting time."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Numbers, divide
from ..profiles.base import AbstractProfile

# The edges of the cells into which a waiting time is cut, as shares of the whole run.
_EDGES = np.concatenate([[0], np.geomspace(1e-6, 1e-3, 12, endpoint=False), np.geomspace(1e-3, 1, 68)])


# With a past, waits go on beyond the run. Its intervals begin half as long as the run's first, and grow
# slowly, since an earlier run may have begun abruptly within one.
_EDGES_WITH_PAST = np.concatenate([_EDGES[:13], np.geomspace(1e-3, 1000, 320)])
_PAST = np.cumsum(0.5 * 1.03 ** np.maximum(np.arange(420) - 32, 0))

# A run with a delay is solved at about so many times: more are more accurate, and slower.
_FINER_TIMES = 400
_FEWEST_PIECES = 2  # of a usual interval
MOST_PIECES = 8
_PIECE_SLACK = 0.01  # so that rounding adds no piece


def lags_into_past(times: Float[Array, " time"]) -> Float[Array, " lag"]:
    """How long before `times` the intervals end into which a start's past is cut, the earliest first."""
    return (times[1] - times[0]) * _PAST[::-1]


def finer_times(times: np.ndarray, most_pieces: int = MOST_PIECES) -> np.ndarray:
    """`times` with more between them, since a delay needs to know when in an interval events happen."""
    spans = np.diff(times)
    usual = np.median(spans)
    whole = np.ptp(times)
    usual_pieces = np.clip(np.ceil(_FINER_TIMES * usual / whole), _FEWEST_PIECES, most_pieces)
    # The second bounds the number of pieces where a long gap lies between short intervals.
    step = max(usual / usual_pieces, whole / (MOST_PIECES * len(times) + _FINER_TIMES))
    pieces = np.ceil(spans / step - _PIECE_SLACK).clip(1).astype(int)
    parts = [np.linspace(a, b, n, endpoint=False) for a, b, n in zip(times, times[1:], pieces, strict=False)]
    return np.concatenate([*parts, times[-1:]])


def _lags(
    delay: Array | AbstractProfile, horizon: Array, edges: np.ndarray
) -> tuple[Float[Array, "lag column"], Float[Array, "lag column"]]:
    """Lags and their weights. Two in each cell match the chance and the mean of the waiting time there."""
    if not isinstance(delay, AbstractProfile):
        return delay.reshape(1, -1), jnp.ones((1, 1))
    middles = (edges[1:] + edges[:-1]) / 2
    widths = np.diff(edges)
    ages = horizon * np.concatenate([edges[1:], middles])
    right, middle = jnp.split(delay.survival(ages).reshape(len(ages), -1), 2)
    left = jnp.concatenate([jnp.ones_like(right[:1]), right[:-1]])
    # The lags are the two Gauss-Legendre nodes, and the tilt gives the mean by Simpson's rule.
    half = (left - right) / 2
    tilt = 2 / 3**0.5 * (middle - (left + right) / 2)
    lags = np.concatenate([middles - widths / 12**0.5, middles + widths / 12**0.5])
    return horizon * lags[:, None], jnp.concatenate([half - tilt, half + tilt])


def reported(
    events: Float[Array, "interval ... column"],
    times: Float[Array, " time"],
    start: Numbers,
    end: Numbers,
    delay: Array | AbstractProfile,
    past: int = 0,
) -> Float[Array, "row ... column"]:
    """The events between `times` that are reported from each `start` to its `end`.

    Within an interval their rate is taken to be linear, with the slope that its neighbours suggest. The
    first `past` intervals lie before the run, and any at the end may be empty.
    """
    inner = [1] * (events.ndim - 2)
    spans = jnp.diff(times).reshape(-1, *inner, 1)
    last = jnp.sum(times < times[-1]) - 1  # of the intervals that are not empty
    rate_changes = 2 * divide(jnp.diff(divide(events, spans), axis=0), spans[1:] + spans[:-1])
    from_before = jnp.concatenate([rate_changes[:1], rate_changes])
    to_after = jnp.concatenate([rate_changes, rate_changes[-1:]])
    to_after = jnp.where(np.arange(len(events)).reshape(spans.shape) < last, to_after, from_before)
    quadratic_terms = (from_before + to_after) * spans**2 / 4  # of the running total within each interval
    # Totals count from the start of the run, so that a long past takes none of their digits.
    before = jnp.concatenate(
        [-jnp.cumsum(events[:past][::-1], 0)[::-1], jnp.cumsum(events[past:], 0) - events[past:]]
    )
    after = jnp.cumsum(events[::-1], 0)[::-1]
    lags, weights = _lags(delay, times[-1] - times[past], _EDGES_WITH_PAST if past else _EDGES)

    def at(edges: Numbers) -> tuple[Array, Array, Array]:
        """For each edge less each lag: the events so far in its interval, before that, and from it on."""
        moments = jnp.where(edges[:, None, None] - lags < times[0], times[0], edges[:, None, None] - lags)
        cell = jnp.clip(jnp.searchsorted(times, moments, side="right") - 1, 0, last)
        share = ((moments - times[cell]) / jnp.diff(times)[cell]).reshape(-1, *inner, lags.shape[1])
        cell = cell.reshape(share.shape)
        whole, quadratic, earlier, later = (
            jnp.take_along_axis(each, cell, 0) for each in (events, quadratic_terms, before, after)
        )
        return share * (whole + quadratic * (share - 1)), earlier, later

    low, low_before, low_after = at(start)
    high, high_before, high_after = at(end)
    # Of the totals so far and to come, the smaller loses less to rounding.
    between = jnp.where(high_before < low_after, high_before - low_before, low_after - high_after)
    shifted = (between + high - low).reshape(len(start), len(lags), *events.shape[1:])
    return jnp.sum(shifted * weights.reshape(len(lags), *inner, -1), 1)
