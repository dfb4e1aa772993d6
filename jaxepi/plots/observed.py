"""A model's expectation beside the data, and what is left over."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..errors import InputError
from ..text import percent
from .arrays import Labelled, as_array, per_interval, split_panels, times_of
from .labels import axis_label
from .panels import Canvas, Legend, Panels
from .style import FAINT, GREY, INK, VERMILION, band, curve, set_x_axis, set_y_axis

NORMAL_95 = 1.959964
_BAND_REACH = 4  # times the largest count, past which a band that is all but open would flatten the data


def fit_to_data(
    data: xr.Dataset | Mapping[str, xr.Dataset], *, log: bool = False, into: Canvas | None = None
) -> Figure:
    """Expected and observed counts, with a panel for each group of each titled Dataset.

    Variables have shape (time, group) or (time,):

    - `expected`, and optionally `lower` and `upper`, a prediction band of level `attrs["level"]`.
    - `observed`, or its bounds `observed_lower` and `observed_upper`, which differ for a count known only as
      a range. NaN is missing, and is marked as such if it lies before the last observation. If `observed` has
      the attribute `steps`, it is a step curve of that name, such as "Kaplan-Meier estimate".
    """
    named = {"": data} if isinstance(data, xr.Dataset) else data
    for values in named.values():
        if not isinstance(values, xr.Dataset) or "expected" not in values:
            raise InputError('a fit is drawn from a Dataset with the variable "expected"')
    parts = split_panels(named, "time", "interval")
    panels = Panels([title for title, _ in parts], into)
    legend: Legend = {}
    for ax, (_, part) in zip(panels.axes, parts, strict=False):
        times, time_label = times_of(part)
        expected = part["expected"]
        bounds = [part[end].values for end in ("lower", "upper") if end in part]
        low, high = (
            np.asarray(part.get(name, part.get("observed", expected * np.nan)), float)
            for name in ("observed_lower", "observed_upper")
        )
        label = axis_label(expected, "Count")
        if "units" not in expected.attrs and " per " not in label:
            label += per_interval(part)
        reach = np.abs([*expected.values, *low])
        reach = _BAND_REACH * max(
            reach[np.isfinite(reach)].max(initial=0), 0 if "units" in expected.attrs else 1
        )
        set_y_axis(
            ax, label, expected.values, low, high, *(np.clip(end, -reach, reach) for end in bounds), log=log
        )
        legend["Expected"] = curve(ax, times, expected.values)
        outside = np.zeros(len(times), bool)
        if len(bounds) == 2:
            level = f"{percent(part.attrs['level'])} prediction" if "level" in part.attrs else "Prediction"
            legend[f"{level} band"] = band(ax, times, bounds[0], bounds[1])
            outside = (high < bounds[0]) | (low > bounds[1])
        steps = part["observed"].attrs.get("steps") if "observed" in part else None
        if steps:
            legend[steps] = curve(ax, times, low, color=INK, linewidth=1, drawstyle="steps-post")
        else:
            legend |= _observations(ax, times, low, high, outside)
        set_x_axis(ax, times, time_label)
    return panels.finish(legend)


def _observations(
    ax: Axes, times: np.ndarray, low: np.ndarray, high: np.ndarray, outside: np.ndarray
) -> Legend:
    legend: Legend = {}
    size = _mark_size(len(times))
    bottom, top = ax.get_ylim()
    exact = low == high
    hidden = low < bottom  # A logarithmic axis has no zero, so zeros sit on its lower edge.
    for label, chosen, marker, colour in (
        ("Observed", exact & ~hidden & ~outside, "o", INK),
        ("Outside the band", exact & ~hidden & outside, "D", VERMILION),
        ("Zero", exact & hidden, "v", INK),
    ):
        if chosen.any():
            heights = np.maximum(low[chosen], bottom)
            legend[label] = ax.plot(times[chosen], heights, marker, color=colour, ms=size, clip_on=False)[0]
    ranged = low < high
    if ranged.any():
        ends = np.clip([low[ranged], high[ranged]], bottom, top)
        ax.vlines(times[ranged], *ends, color=INK, linewidth=1)
        ax.plot(np.tile(times[ranged], 2), [*low[ranged], *high[ranged]], "_", color=INK, ms=size + 1)
        legend["Known as a range"] = Line2D([], [], color=INK, marker="|", ms=9, linestyle="")
    before_last = np.logical_or.accumulate(~np.isnan(low[::-1]))[::-1]
    missing = np.isnan(low) & before_last
    if missing.any():
        edge = {"transform": ax.get_xaxis_transform(), "clip_on": False, "zorder": 3}
        marks = ax.plot(times[missing], np.zeros(missing.sum()), "x", color=GREY, ms=5.5, **edge)
        legend["Missing"] = marks[0]
    return legend


def residuals(values: Labelled | Mapping[str, xr.DataArray], *, into: Canvas | None = None) -> Figure:
    """Residuals of shape (time, group), on the standard normal scale, with a panel for each group."""
    named = values if isinstance(values, Mapping) else {"": values}
    parts = split_panels(
        {name: as_array(each, "residuals") for name, each in named.items()}, "time", "interval"
    )
    panels = Panels([title for title, _ in parts], into)
    legend: Legend = {}
    sizes = np.abs(np.concatenate([part.values for _, part in parts]))
    reach = sizes[np.isfinite(sizes)].max(initial=3)
    for ax, (_, part) in zip(panels.axes, parts, strict=False):
        times, time_label = times_of(part)
        set_y_axis(ax, axis_label(part, "Residual (standard deviations)"), [-1.05 * reach, reach])
        ax.grid(False)
        legend["Where 95% should lie"] = ax.axhspan(-NORMAL_95, NORMAL_95, color=FAINT, linewidth=0)
        ax.axhline(0, color=GREY, linewidth=0.8)
        heights = np.clip(part.values, -reach, reach)
        ax.vlines(times, 0, np.nan_to_num(heights), color=GREY, linewidth=0.7)
        far = np.abs(heights) > NORMAL_95
        size = _mark_size(len(times))
        ax.plot(times[~far], heights[~far], "o", color=INK, ms=size)
        if far.any():
            legend["Outside it"] = ax.plot(times[far], heights[far], "D", color=VERMILION, ms=size)[0]
        set_x_axis(ax, times, time_label)
    return panels.finish(legend)


def _mark_size(count: int) -> float:
    """A size in points, which shrinks as the marks crowd but stays visible."""
    return float(np.clip(24 / np.sqrt(count), 1.3, 3.6))
