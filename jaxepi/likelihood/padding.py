"""Arrays with room for more rows than are in use, so that a longer table needs no new program.

Spare times repeat the last, so nothing is solved or read past the data. Spare rows repeat the last row, and
count as not seen.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Numbers
from ..models.prepared import Prepared
from ..modules import changed
from ..solver.plan import Plan, point_masses_of
from ..solver.resolution import cells_of, space_of
from ..solver.schedule import Schedule

ROWS = 64  # by which a capacity grows, where spare rows are cheap
_SPARE_SHARE = 0.25  # of the rows of a long table, by which its capacity grows at least

# Work, in multiplications.
_SPARE_WORK = 2**25  # of the spare steps in one evaluation: some hundreds of times less than compiling
_STEP_WORK = 5000  # that any step costs

_FEWEST_SEGMENTS = 8  # a solve that cannot afford so many spends more on running than on compiling
_SPARE_BREAKS = 8
_MOST_SHIFT = 1e-3  # of the last segment, that the spare ones may take from its end

# Capacities for the steps in a segment. A larger growth compiles less often, and tabulates more than is used.
_STEPS = 64
_TABULATED_STEPS = 1024  # in a whole solve
_STEP_GROWTH = 4


def repeated(values: Numbers, length: int, axis: int = -1) -> np.ndarray:
    """`values` with its last entry repeated up to `length`."""
    return np.take(np.asarray(values), np.arange(length), axis, mode="clip")


def filled(values: Numbers, length: int, value: float, axis: int = -1) -> np.ndarray:
    """`values`, followed by `value` up to `length`."""
    widths = [(0, 0)] * values.ndim
    widths[axis] = 0, length - values.shape[axis]
    return np.pad(np.asarray(values), widths, constant_values=value)


def _grown(needed: float, least: int, growth: int) -> int:
    while least < needed:
        least *= growth
    return least


def capacity(rows: int, grain: int) -> int:
    """A multiple of `grain`, or for many rows of a larger power of 2."""
    grain = _grown(_SPARE_SHARE * rows, grain, 2)
    return grain * math.ceil(rows / grain)


class Room(NamedTuple):
    """What spare capacity costs a solve. None of it goes by the rows in use."""

    segments: int  # the spare ones that it can afford, a power of 2; or 0
    tabulated: bool  # whether spare steps take memory and time


def room_for(plan: Plan, prepared: Prepared, copies: int) -> Room:
    """For so many solves and derivatives."""
    network, start, _ = prepared
    chains = dict(plan.chains)
    timed = network.time_profiles() or network.functions() or network.delays() or network.transfers()
    tabulated = bool(timed or point_masses_of(network, start).keys() - chains.keys())
    unknowns = len(network.labels) + len(network.flows) + sum(chains.values())
    for name, size in cells_of(plan.resolution, network).items():
        cells = len(size) if isinstance(size, tuple) else size + 1
        unknowns += 0 if name in chains else cells * (plan.resolution.degree + 1)
    matrices = network.most_groups * math.prod(space_of(plan.resolution, network).shape)
    steps = _grown(plan.resolution.steps, _STEPS // _STEP_GROWTH, _STEP_GROWTH)
    affordable = _SPARE_WORK / (steps * (_STEP_WORK + copies * matrices * unknowns**2))
    # Another solver steps from boundary to boundary, however near they are.
    if affordable < _FEWEST_SEGMENTS or plan.external is not None:
        return Room(0, tabulated)
    return Room(2 ** int(math.log2(affordable)), tabulated)


def padded_schedule(schedule: Schedule, intervals: int) -> Schedule | None:
    """With so many intervals between outputs; `None` if its times have too few digits for that.

    The spare segments are of a kind whose length is 0. Outputs must rise, so their boundaries are a rounding
    apart, and lead up to the end.
    """
    boundaries = np.asarray(schedule.boundaries)
    used = boundaries.shape[-1] - 1
    spare_outputs = intervals + 1 - schedule.outputs.shape[-1]
    breaks = used + 1 - schedule.outputs.shape[-1]
    segments = intervals + (breaks and _grown(breaks, _SPARE_BREAKS, 2))
    rounding = 2 * np.spacing(np.abs(boundaries).max(-1, keepdims=True))
    shifts = rounding * np.arange(segments - used, -1, -1, dtype=boundaries.dtype)
    if np.any(shifts[..., 0] > _MOST_SHIFT * (boundaries[..., -1] - boundaries[..., -2])):
        return None
    kinds = schedule.lengths.shape[-1]
    outputs = filled(schedule.outputs, intervals + 1, 0)
    outputs[..., intervals + 1 - spare_outputs :] = segments - np.arange(spare_outputs)[::-1]
    return Schedule(
        boundaries=np.concatenate([boundaries[..., :-1], boundaries[..., -1:] - shifts], -1),
        kinds=filled(schedule.kinds, segments, kinds),
        lengths=filled(schedule.lengths, _grown(kinds + 1, 2, 2), 0),
        outputs=outputs,
    )


def with_open_steps(plan: Plan, room: Room) -> Plan:
    """`plan` with its number of steps as an array, which leaves it forward derivatives only.

    Those are then quicker, keep no state of every step, and need no new compilation for other steps.
    """
    *members, segments = plan.schedule.kinds.shape
    steps = plan.resolution.steps
    least = math.ceil(_TABULATED_STEPS / (segments + plan.lead)) if room.tabulated else _STEPS
    resolution = changed(plan.resolution, steps=_grown(steps, least, _STEP_GROWTH))
    return plan.replace(resolution=resolution, steps=np.full(members, steps))
