"""Reproduction numbers over time."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .labels import interval_name
from .panels import Legend, Panels
from .style import GREY, VERMILION, band, curve, set_x_axis, set_y_axis

_WIDE = (5.6, 3.0)  # inches, of a panel that stands alone
_BAND_REACH = 2  # times the highest estimate, past which a band runs off the panel


def reproduction_numbers(effective: Mapping[str, xr.Dataset], basic: Mapping[str, xr.Dataset]) -> Figure:
    """A panel for each titled `estimate`, `lower` and `upper` over time, with the line at 1.

    `basic` holds R0 at the same times, for any of the titles.
    """
    panels = Panels(list(effective), None, _WIDE if len(effective) == 1 else None)
    legend: Legend = {}
    for ax, (title, data) in zip(panels.axes, effective.items(), strict=False):
        times = data["time"].values
        estimate, lower, upper = (data[end].values for end in ("estimate", "lower", "upper"))
        reach = _BAND_REACH * estimate[np.isfinite(estimate)].max(initial=1)
        without = basic[title]["estimate"].values if title in basic else estimate
        set_y_axis(ax, "Reproduction number", [1], estimate, np.minimum([upper, without], reach))
        ax.axhline(1, color=GREY, linewidth=1)
        legend["Effective"] = curve(ax, times, estimate)
        legend[interval_name(data["estimate"])] = band(ax, times, lower, upper)
        if title in basic:
            legend["Without depletion (R0)"] = curve(
                ax, times, without, color=VERMILION, linestyle="--", linewidth=1.1
            )
        set_x_axis(ax, times, "Date" if times.dtype.kind == "M" else "Time")
    return panels.finish(legend)
