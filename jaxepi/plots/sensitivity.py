"""Sensitivity indices and elasticities, as bars."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .labelled import Labelled, as_array, both_bounds, labels_of, split
from .panels import Canvas, Panels
from .style import FAINT, GREY, INK, line_styles, number_ticks
from .text import SIZE, axis_label, inches, interval_name, plain, sentence_case

MOST_BARS = 25


def sensitivities(
    estimate: Labelled, lower: Any = None, upper: Any = None, *, into: Canvas | None = None
) -> Figure:
    """Bars of shape (parameter, index, output), largest first, with their intervals.

    The indices, such as first-order and total, stand side by side, and each output has a panel; either axis
    may be absent. Of more than 25 parameters the largest are shown, and the title says so.
    """
    values = as_array(estimate, "estimate", ("parameter", "index"))
    ends = dict(zip(("lower", "upper"), both_bounds(lower, upper, values), strict=False))
    data, dims = xr.Dataset(ends | {"estimate": values}), values.dims[:2]
    names = [plain(name, 44, 1) for name in labels_of(values, dims[0])]
    kinds = labels_of(values, dims[1]) if values.ndim > 1 else [""]
    count, styles = min(len(names), MOST_BARS), line_styles(kinds)
    parts = split({f"The {count} largest of {len(names):,}" * (count < len(names)): data}, *dims)
    size = inches(*names) + 3.2, 1.0 + count * (0.12 + 0.1 * len(kinds))
    panels, legend = Panels([title for title, _ in parts], into, size, columns=2 if size[0] > 4.5 else 3), {}
    for ax, (_, part) in zip(panels.axes, parts, strict=False):
        bars = {name: part[name].values.reshape(len(names), -1) for name in part}
        rows = np.argsort(-np.nan_to_num(np.abs(bars["estimate"])).max(1), kind="stable")[:count]
        thickness = 0.75 / len(kinds)
        for index, kind in enumerate(kinds):
            y = np.arange(count) + (index - (len(kinds) - 1) / 2) * thickness
            drawn = ax.barh(y, bars["estimate"][rows, index], thickness, color=styles[kind]["color"])
            if len(kinds) > 1:
                legend[sentence_case(kind)] = drawn
            if ends:
                ax.hlines(y, bars["lower"][rows, index], bars["upper"][rows, index], color=INK, linewidth=1)
        ax.axvline(0, color=GREY, linewidth=0.8)
        ax.set_yticks(range(count), [names[row] for row in rows])
        ax.set_ylim(count - 0.4, -0.6)
        ax.set_xlabel(plain(axis_label(values, "" if values.name else "Sensitivity"), 36), fontsize=SIZE)
        ax.grid(axis="x", color=FAINT, linewidth=0.6)
        number_ticks(ax.xaxis)
    if ends:
        legend[interval_name(values)] = Line2D([], [], color=INK, linewidth=1)
    return panels.finish(legend)
