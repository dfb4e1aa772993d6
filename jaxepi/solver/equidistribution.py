"""Where the cells of an age grid go, worked out from the profiles that act on it.

The profiles are probed on a fine mesh. The grid ends where what is left of their variation, weighted by
the share of people who get that far, is below the error that its cells can reach. Every break is an
edge. The other edges share out a measure with two parts: how much the profiles bend at an age, and how
much of their variation lies beyond it, since people must arrive there on time.

All of it is traced, so one compiled solve follows the profiles as their values change.

The principle is equidistribution: de Boor (1973), "Good approximation by splines with variable knots";
Huang and Russell (2011), "Adaptive Moving Mesh Methods".
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import divide, float_type
from ..models.start import AlongAge
from ..profiles.base import AbstractProfile
from ..profiles.rates import ResolvedRate, constant_part
from .grid import Grid

# The first stretch is probed over seven decades, most closely near its end; later ones geometrically.
_TO_END = np.linspace(1, 0, 80)
_FIRST_PROBES = np.exp(-5 * _TO_END - 11 * _TO_END**4)[:, None]
_LATER_PROBES = np.linspace(0, 1, 33)[1:, None]

# The measure. These were tuned together, for the least error at a given number of cells over many profiles.
_BENDING_SHARE = 0.4  # the rest is for timing
_BENDING_POWER = 0.4  # a higher power crowds the cells more closely
_TIMING_POWER = 0.2
_LEAST_BENDING = 0.1  # profiles that bend less than this in all get less than the full share for it
_LEAST_TIMING = 0.02  # keeps some cells where little variation lies beyond

# Where the grid ends. A later end loses less of the profiles' variation, but makes every cell wider.
_ERROR_CONSTANT = 0.025  # the error that n cells can reach is about this over (n + 1)^(degree + 2)
_LEAST_LOG_ERROR = -25.0
_ASSUMED_VARIATION = 0.1  # of a profile that is flat for now
_NEARLY_FLAT = 0.02  # the variation of such a profile

# Guards against overflow, and against dividing by zero or taking its root or logarithm.
_LARGEST_RISE = 1e6
_LEAST_SCALE = 1e-15
_LEAST_FALL = 1e-9
_TINY = 1e-30

_ROUNDING_OFFSET = 0.47  # and not a half, so that breaks in simple ratios do not sit on a tie
_UNEVEN_POWER = 1.03  # moves the edges of a delay line off simple ratios


class Exit(NamedTuple):
    """A rate at which people leave, and if it has a factor of time, the mean of that."""

    rate: ResolvedRate
    course: Array | None = None


class _Probes(NamedTuple):
    """The fine mesh. A probe is the interval between two of its ages."""

    ages: Float[Array, "probe+1 group"]
    spans: Float[Array, "probe group"]  # 0 where a probe is no wider than rounding
    ends: np.ndarray  # where in `ages` each stretch between breaks ends
    after_break: np.ndarray  # whether a probe is the first after a break


def count_groups(profiles: Iterable[AbstractProfile]) -> int:
    """The length of the group axis of a grid for `profiles`: 1 if all groups share them."""
    return max(int(np.prod(profile.group_shape())) for profile in profiles)


def sliver_share() -> float:
    """Breaks that differ by less than this share of their age get one edge."""
    return float(np.finfo(float_type()).eps) ** 0.4


def _distinct(breaks: Float[Array, "break group"], top: Array) -> Array:
    """The rising breaks between 0 and `top`, each once, and then `top` in place of the others.

    An empty stretch between two would hide the jump there, and a sliver would be too stiff a cell. What
    happens in so short a stretch is not lost, since rates are projected from their integrals.
    """
    eps = jnp.finfo(breaks.dtype).eps
    same = 1 - sliver_share()
    earlier = np.tri(len(breaks), k=-1, dtype=bool)[..., None]
    before = (breaks < breaks[:, None]) | (earlier & (breaks == breaks[:, None]))
    repeated = jnp.any(before & (breaks >= same * breaks[:, None]), 1)
    inside = (breaks > eps**0.75 * top) & (breaks < same * top)
    return jnp.sort(jnp.where(inside & ~repeated, breaks, top), axis=0)


def _bounds(profiles: Sequence[AbstractProfile], reach: Array, groups: int) -> tuple[Array, Array]:
    """0, the breaks and the end of the probed ages, and the age from which all profiles are flat."""
    flat = jnp.zeros(groups)
    for profile in profiles:
        own = profile.constant_after()
        flat = jnp.maximum(flat, own if groups > 1 else jnp.max(own))
    top = jnp.where((flat > 0) & (2 * flat < reach), 2 * flat, reach)  # past `flat`, to see a last jump
    breaks = [
        jnp.broadcast_to(each.reshape(-1, each.shape[-1]).T, (each.shape[-1], groups))
        if groups > 1
        else each.reshape(-1, 1)
        for profile in profiles
        for each in profile.break_points()
        if each.size
    ]
    rows = [jnp.zeros((1, groups)), top[None]]
    if breaks:
        rows.insert(1, _distinct(jnp.concatenate(breaks), top))
    return jnp.concatenate(rows), jnp.where(flat > 0, flat, np.inf)


def _running_sum(values: Array, *, reverse: bool = False) -> Array:
    """`cumsum` along axis 0 as one product, which is quicker for so few rows."""
    ones = np.tri(len(values), dtype=values.dtype)
    return jnp.matmul(ones.T if reverse else ones, values, precision="highest")


def _probes(bounds: Float[Array, "bound group"]) -> _Probes:
    later = bounds[1:-1, None] * (bounds[2:, None] / bounds[1:-1, None]) ** _LATER_PROBES.copy()
    ages = jnp.concatenate([bounds[:1], bounds[1] * _FIRST_PROBES.copy(), later.reshape(-1, bounds.shape[1])])
    ends = len(_FIRST_PROBES) + len(_LATER_PROBES) * np.arange(len(bounds) - 1)
    after_break = np.isin(np.arange(len(ages) - 1), ends)[:, None]
    spans = jnp.diff(ages, axis=0)
    spans = jnp.where(spans > 16 * jnp.finfo(spans.dtype).eps * ages[1:], spans, 0)
    return _Probes(ages, spans, ends, after_break)


def _cumulative_hazard(ages: Array, exits: Sequence[Exit], integrals: dict[int, Array]) -> Array:
    """`integrals` are those of the profiles, by their `id`. A grid for all groups follows the slowest."""

    def own(factor: Array) -> Array:
        return factor if ages.shape[1] > 1 else jnp.min(factor)

    hazard = jnp.zeros_like(ages)
    for rate, course in exits:
        if course is not None:  # some meet the rate only while that factor is low, and so grow far older
            hazard = hazard + 2 * jnp.log1p(own(course) * integrals[id(rate)])
        elif isinstance(rate, AbstractProfile):
            hazard = hazard + integrals[id(rate)]
        else:
            hazard = hazard + ages * own(constant_part(rate))
    return hazard


def _occupancy(ages: Array, hazard: Array, density: AlongAge | None) -> Array:
    """About the share of newcomers, plus that of those there at the start, who pass each age."""
    if density is None:
        return jnp.exp(-hazard[:-1])
    people = jnp.abs(density((ages[:-1] + ages[1:]) / 2))
    people = people.reshape(len(people), -1, people.shape[-1])[:, 0]
    if ages.shape[1] == 1:
        people = jnp.sum(people, 1, keepdims=True)
    people = people * jnp.diff(ages, axis=0)
    rises = jnp.maximum(jnp.diff(hazard, axis=0), 0)
    joining = divide(people, jnp.sum(people, 0)) / (1 + rises)  # the part that outlasts its own probe

    def onward(passing: Array, probe: tuple[Array, Array]) -> tuple[Array, Array]:
        surviving, joined = probe
        return passing * surviving + joined, passing

    return jax.lax.scan(onward, jnp.ones(ages.shape[1]), (jnp.exp(-rises), joining))[1]


def _squared_changes(probes: _Probes, integrals: Iterable[Array], occupancy: Array) -> Array:
    """The change of each profile from one probe to the next, relative to all that it contributes."""
    squares = jnp.zeros_like(probes.spans)
    for integral in integrals:
        rises = jnp.diff(integral, axis=0)
        means = divide(rises, probes.spans)
        scale = jnp.sum(occupancy * jnp.minimum(rises, _LARGEST_RISE), 0) + _LEAST_SCALE
        squares = squares + (jnp.diff(means, axis=0, prepend=means[:1]) * occupancy / scale) ** 2
    return jnp.where(probes.spans > 0, squares, 0)  # a break at 0 or out of reach leaves an empty stretch


def _log_variation_beyond(probes: _Probes, squares: Array, flat: Array, reaching: Array) -> Array:
    """For each probe. `flat` is the age from which all profiles are flat, and `reaching` who gets so far."""
    starts = probes.ages[:-1]
    variation = _running_sum(jnp.sqrt(squares * starts**2 + _TINY), reverse=True)
    # A profile that is flat for now, as at the start of a fit, needs cells for its derivatives.
    may_vary = jnp.where(flat < np.inf, starts < flat * (1 - 1e-5), jnp.exp(-variation[0] / _NEARLY_FLAT))
    return jnp.log(variation + _ASSUMED_VARIATION * may_vary * reaching)


def _kept_shares(probes: _Probes, log_beyond: Array, degree: int, cells: Array | int) -> Array:
    """The share of each probe that lies before the end of the grid."""
    log_cells = jnp.log(jnp.asarray(cells + 1, probes.spans.dtype))
    log_error = jnp.maximum(np.log(_ERROR_CONSTANT) - (degree + 2) * log_cells, _LEAST_LOG_ERROR)
    fall = jnp.maximum(-jnp.diff(log_beyond, axis=0, append=log_beyond[-1:]), _LEAST_FALL)
    kept = jnp.clip((log_beyond - log_error) / fall, 0, 1)
    return jnp.where(probes.after_break, jnp.floor(kept), kept)  # no sliver of a cell after a break


def _bending(probes: _Probes, squares: Array, kept: Array) -> Array:
    """How much the profiles bend in each probe, smoothed over its neighbours. A jump is no bend."""
    ages, spans, _, after_break = probes
    bends = jnp.where(after_break, 0, squares * spans**2)
    padded = jnp.pad(bends, ((1, 2), (0, 0)))
    smooth = padded[:-3] + 2 * padded[1:-2] + 2 * padded[2:-1] + padded[3:] + _TINY
    relative = jnp.where(spans > 0, spans, ages[1:]) / ages[1:]
    bending = jnp.exp(_BENDING_POWER / 2 * jnp.log(smooth) + (1 - 2 * _BENDING_POWER) * jnp.log(relative))
    return jnp.where(spans > 0, kept * bending, 0)


def _measure(bending: Array, log_beyond: Array, kept_spans: Array) -> Array:
    """Each probe's share of what the cells divide equally."""
    timing = kept_spans * (jnp.exp(jnp.minimum(log_beyond, 0) * _TIMING_POWER) + _LEAST_TIMING)
    measure = (1 - _BENDING_SHARE) * timing / jnp.sum(timing, 0)
    measure = measure + _BENDING_SHARE * bending / (jnp.sum(bending, 0) + _LEAST_BENDING)
    return measure / jnp.sum(measure, 0)


def place(
    profiles: Sequence[AbstractProfile],
    exits: Sequence[Exit],
    density: AlongAge | None,
    reach: Array,
    groups: int,
    degree: int,
    cells: Array | int,
    capacity: int,
) -> Grid:
    """A grid of `cells` cells and one more for each break, in arrays that could hold `capacity` cells.

    Args:
        profiles: all that read age in the compartment.
        exits: the rates at which people leave it; those that are profiles are among `profiles`.
        density: the people who are spread over age at the start.
        reach: the greatest age that anybody can have.
        groups: `count_groups`, or 1 for one grid though the profiles differ.
    """
    bounds, flat = _bounds(profiles, reach, groups)
    probes = _probes(bounds)
    integrals = {id(profile): profile.integrate_along(probes.ages) for profile in profiles}
    columns = count_groups(profiles)
    ages = jnp.broadcast_to(probes.ages, (len(probes.ages), columns))
    hazard = _cumulative_hazard(ages, exits, integrals)
    occupancy = _occupancy(ages, hazard, density)
    if groups < columns:
        # People grow old in the slowest group, and then move to the others.
        occupancy = occupancy + jnp.max(occupancy, 1, keepdims=True) / (1 + hazard[:-1]) ** 2
    squares = _squared_changes(probes, integrals.values(), occupancy)
    if groups < columns:
        squares = jnp.mean(squares, 1, keepdims=True)
        occupancy = jnp.max(occupancy, 1, keepdims=True)
    reaching = occupancy if density is None else jax.lax.cummax(occupancy, axis=0, reverse=True)
    log_beyond = _log_variation_beyond(probes, squares, flat, reaching)

    kept = _kept_shares(probes, log_beyond, degree, cells)
    kept_spans = kept * probes.spans
    measure = _measure(_bending(probes, squares, kept), log_beyond, kept_spans)
    edges, count = _equidistribute(measure, kept_spans, probes.ends, cells, capacity)
    return Grid(edges, count, reach, degree)


def _equidistribute(
    measure: Float[Array, "probe group"],
    spans: Float[Array, "probe group"],
    ends: np.ndarray,
    cells: Array | int,
    capacity: int,
) -> tuple[Float[Array, "edge group"], Array]:
    """Give each stretch between breaks a whole number of cells, which hold equal parts of its measure.

    The result is the edges, and the number of cells in use.
    """
    above = _running_sum(measure)
    index = np.arange(capacity + len(ends))[:, None, None]
    if len(ends) == 1:
        count = jnp.full(measure.shape[1], cells)
        targets = index[:, 0] / count
        first = 0
        last = count
    else:
        tops = above[ends - 1]
        parts = jnp.diff(tops, axis=0, prepend=0)
        inside = np.diff(np.arange(len(spans)) < np.append(0, ends)[:, None], axis=0)
        filled = jnp.any(inside[..., None] & (spans > 0), 1)
        last = jnp.cumsum(filled, 0) + jnp.floor(tops * (cells - 1) + _ROUNDING_OFFSET).astype(int)
        own = jnp.diff(last, axis=0, prepend=0)
        count = last[-1]
        targets = jnp.sum(parts * jnp.clip((index - last + own) / jnp.maximum(own, 1), 0, 1), 1)
        first, last = (jnp.repeat(each, np.diff(ends, prepend=0), axis=0) for each in (last - own, last))
    passed = jnp.clip(divide(targets[:, None] - above, measure) + 1, 0, 1)
    # `first` and `last` are the edges at the ends of each probe's stretch. They are whole sums, free of
    # the rounding in `targets`.
    passed = jnp.where(index >= last, 1, jnp.where(index <= first, 0, passed))
    return jnp.sum(passed * spans, 1), count


def even(length: Float[Array, " group"], degree: int, cells: Array | int, capacity: int) -> Grid:
    """`cells` nearly equal cells from 0 to `length`.

    A delay on an edge has a slight kink there, so the edges avoid simple ratios of the longest delay.
    """
    shares = jnp.minimum(np.arange(capacity + 1)[:, None] / cells, 1) ** _UNEVEN_POWER
    return Grid(shares * length, jnp.full(len(length), cells), jnp.max(length), degree)
