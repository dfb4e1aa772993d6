"""Cutting time into segments that end on every output and every break.

Each segment gets the same number of equal steps. Segments of one length are of one kind and share
their matrix exponentials, so even outputs need a single set.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..arrays import Numbers, float_type, is_traced, sum_by
from ..models.prepared import Times

# Of the mean interval: a longer one is cut up. Months and the like are a little longer than their mean.
_LONGEST_SEGMENT = 1.05
# Segments are of one kind if their lengths differ by rounding and this share of the mean interval,
_SAME_LENGTH = 1e-10
_MOST_SLACK = 1e-3  # but never by more than this share of the shortest


class Steps(NamedTuple):
    """Consecutive time steps of a run."""

    starts: Float[Numbers, "segment step"]
    lengths: Float[Numbers, "segment step"]
    lower: Float[Numbers, "segment 1"]  # the boundaries of each one's segment
    upper: Float[Numbers, "segment 1"]
    ends: Float[Numbers, "2"]  # of the run

    def stage_times(self) -> Float[Array, "segment step 3"]:
        """The start, middle and end of each. At a jump, a step must see the value on its own side."""
        starts, lengths, lower, upper, ends = map(jnp.asarray, self)
        times = starts[..., None] + lengths[..., None] * np.array([0, 0.5, 1])
        margin = jax.lax.stop_gradient(time_margin(ends))
        inside = jnp.minimum(jnp.maximum(times, lower[..., None] + margin), upper[..., None] - margin)
        return times + jax.lax.stop_gradient(inside - times)


class Schedule(eqx.Module):
    boundaries: Float[Numbers, " boundary"]  # the ends of the segments
    kinds: Int[Numbers, " segment"]
    lengths: Float[Numbers, " kind"]
    outputs: Int[Numbers, " time"]  # which boundaries are output times
    repeats: bool = eqx.field(static=True, default=False)  # whether kinds may be of one length after all

    @property
    def segments(self) -> int:
        return len(self.kinds)

    @property
    def regular(self) -> bool:
        """Whether the segments are the intervals between outputs."""
        return len(self.boundaries) == len(self.outputs)

    def at_outputs(self, values: Float[Array, "boundary ..."]) -> Float[Array, "time ..."]:
        return values if self.regular else values[jnp.asarray(self.outputs)]

    def between_outputs(self, values: Float[Array, "segment ..."]) -> Float[Array, "interval ..."]:
        """The sums over the segments of each interval."""
        if self.regular:
            return values
        outputs = jnp.asarray(self.outputs)
        interval = jnp.searchsorted(outputs[1:-1], np.arange(self.segments), side="right")
        return sum_by(values, interval, len(outputs) - 1)

    def step_times(self, steps: Array | int, capacity: int) -> tuple[Array, Array]:
        """The start and the length of every step, with steps past `steps` in a segment made empty."""
        shares = jnp.minimum(np.arange(capacity + 1) / steps, 1)
        spans = jnp.diff(self.boundaries)[:, None]
        starts = jnp.asarray(self.boundaries[:-1, None] + spans * shares[:-1])
        return starts, spans * jnp.diff(shares)

    def steps(self, steps: Array | int, capacity: int) -> Steps:
        """All steps, as `step_times` has them."""
        boundaries = jnp.asarray(self.boundaries)
        ends = jnp.concatenate([boundaries[:1], boundaries[-1:]])
        return Steps(*self.step_times(steps, capacity), boundaries[:-1, None], boundaries[1:, None], ends)


def time_margin(boundaries: Numbers) -> Array:
    """How far a step keeps from the boundaries, so that at a jump it sees the value on its own side."""
    xp = np if isinstance(boundaries, np.ndarray) else jnp
    return 8 * jnp.finfo(boundaries.dtype).eps * xp.max(xp.abs(boundaries))  # pyright: ignore[reportReturnType]


def make_schedule(times: Times, breaks: Sequence[Numbers] = ()) -> Schedule:
    """The schedule for rising `times`, with boundaries on those of `breaks` that lie among them."""
    fixed = [np.ravel(each) for each in breaks if not is_traced(each)]
    if is_traced(times):
        return insert(_traced(jnp.asarray(times)), breaks)
    schedule = _concrete(np.asarray(times), np.concatenate([[], *fixed]))
    return insert(schedule, [each for each in breaks if is_traced(each)])


def _concrete(times: np.ndarray, breaks: np.ndarray) -> Schedule:
    precision = np.finfo(times.dtype if times.dtype.kind == "f" else float).eps
    times = times.astype(float)
    mean = (times[-1] - times[0]) / (len(times) - 1)
    slack = min(4 * precision * np.abs(times).max() + _SAME_LENGTH * mean, _MOST_SLACK * np.diff(times).min())
    pieces = np.ceil(np.diff(times) / (_LONGEST_SEGMENT * mean)).astype(int)
    interval = np.repeat(np.arange(len(pieces)), pieces)
    within = np.arange(len(interval)) - (np.cumsum(pieces) - pieces)[interval]
    boundaries = np.append(times[interval] + within * (np.diff(times) / pieces)[interval], times[-1])

    breaks = np.unique(breaks[(breaks > times[0]) & (breaks < times[-1])])
    after = np.searchsorted(boundaries, breaks)
    gaps = np.minimum(boundaries[after] - breaks, breaks - boundaries[after - 1])
    near = 4 * np.finfo(float_type()).eps * np.abs(times).max()  # a break left out is within `time_margin`
    boundaries = np.union1d(boundaries, breaks[gaps > near])

    spans = np.diff(boundaries)
    order = np.argsort(spans, kind="stable")
    kinds = np.empty(len(spans), int)
    kinds[order] = np.cumsum(np.diff(spans[order], prepend=spans[order[0]]) > slack)
    lengths = np.bincount(kinds, spans) / np.bincount(kinds)
    return Schedule(
        boundaries=boundaries.astype(float_type()),
        kinds=kinds,
        lengths=lengths.astype(float_type()),
        outputs=np.searchsorted(boundaries, times),
    )


def _traced(times: Array) -> Schedule:
    """Any interval may be long, so there are twice as many segments; the spare ones are empty."""
    count = len(times) - 1
    spans = jnp.diff(times)
    pieces = jnp.maximum(jnp.ceil(spans * count / (_LONGEST_SEGMENT * (times[-1] - times[0]))).astype(int), 1)
    outputs = jnp.concatenate([jnp.zeros(1, int), jnp.cumsum(pieces)])
    lengths = jnp.append(spans / pieces, 0)
    index = np.arange(2 * count)
    kinds = jnp.minimum(jnp.searchsorted(outputs, index, side="right") - 1, count)
    boundaries = times[kinds] + (index - outputs[kinds]) * lengths[kinds]
    return Schedule(boundaries, kinds[:-1], lengths, outputs, repeats=True)


def insert(schedule: Schedule, breaks: Sequence[Numbers]) -> Schedule:
    """`schedule` with a boundary on each of `breaks`, which may be traced. Each adds two kinds of segment."""
    if not sum(np.size(each) for each in breaks):
        return schedule
    old = jnp.asarray(schedule.boundaries)
    kinds = jnp.asarray(schedule.kinds)
    extra = jnp.concatenate([jnp.ravel(each) for each in breaks])
    # One that is a rounding before a boundary comes after it, as it would if it were concrete.
    ahead = old[jnp.minimum(jnp.searchsorted(old, extra), len(old) - 1)]
    near = (extra < ahead) & (ahead - extra <= time_margin(old))
    extra = jnp.where(near, jax.lax.stop_gradient(ahead) + (extra - jax.lax.stop_gradient(extra)), extra)
    extra = jnp.where(extra < old[0], old[0], jnp.where(extra >= old[-1], old[-1], extra))
    segments = len(kinds)
    added = len(extra)
    known = len(schedule.lengths)
    merged = jnp.concatenate([old[:-1], extra, old[-1:]])
    order = jnp.argsort(merged, stable=True)
    place = jnp.argsort(order)
    boundaries = merged[order]
    spans = jnp.diff(boundaries)
    at = place[segments:-1]  # of each break among the boundaries

    def is_break(source: Array) -> Array:
        return (source >= segments) & (source < segments + added)

    # A segment that touches a break is of a new kind: that which follows the break, or else precedes it.
    left = order[:-1]
    right = order[1:]
    kinds = jnp.where(
        is_break(right), known + added + right - segments, kinds[jnp.minimum(left, segments - 1)]
    )
    kinds = jnp.where(is_break(left), known + left - segments, kinds)
    lengths = jnp.concatenate([schedule.lengths, spans[at], spans[at - 1]])
    outputs = jnp.append(place[:segments], place[-1])[schedule.outputs]
    return Schedule(boundaries, kinds, lengths, outputs, schedule.repeats)


def lead_in(schedule: Schedule, start: Array, segments: int) -> Schedule:
    """`schedule` with an earlier first output, `start`, which may be traced, and so many segments from it."""
    length = (schedule.boundaries[0] - start) / segments
    return Schedule(
        boundaries=jnp.concatenate([start + length * np.arange(segments), schedule.boundaries]),
        kinds=jnp.concatenate([jnp.full(segments, len(schedule.lengths)), schedule.kinds]),
        lengths=jnp.append(schedule.lengths, length),
        outputs=jnp.concatenate([jnp.zeros(1, int), schedule.outputs + segments]),
    )
