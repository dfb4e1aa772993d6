"""Labels and numbers as pictures show them."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

SIZE = 9  # points
LINE = 0.16  # inches from one line of text to the next


def plain(label: Any, width: int = 40, lines: int = 3) -> str:
    """`label` wrapped at `width` characters, and never read as mathematics."""
    text = " ".join(str(label).split())
    if len(text) > (room := width * lines):
        # Labels that share a long beginning usually differ at the end.
        text = text[: room // 2] + "…" + text[len(text) - (room - 1) // 2 :]
    name, bracket, unit = text.rpartition(" (")
    parts = [name, "(" + unit] if bracket and len(text) > width and lines > 1 else [text]
    wrapped = [line for part in parts for line in textwrap.wrap(part, width, break_on_hyphens=False)]
    return "\n".join(wrapped).replace("$", r"\$")


def inches(*labels: str) -> float:
    """The width of the widest line in `labels`."""
    font = FontProperties(size=SIZE)
    lines = {line for label in labels for line in label.split("\n")}
    widths = [text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines if line]
    return max(widths, default=0) / 72


def number(value: float, digits: int = 3) -> str:
    """`value` to `digits` significant digits, with an exponent only where it is very large or small."""
    if math.isnan(value):
        return "n/a"
    if math.isinf(value):
        text = "∞" if value > 0 else "-∞"
    elif value == 0 or 1e-4 <= abs(value) < 1e9:
        rounded = float(f"{value:.{digits}g}") + 0.0
        text = f"{value:,.0f}" if abs(rounded) >= 10**digits else f"{rounded:,.{digits}g}"
    else:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        text = f"{float(mantissa):.{digits}g}e{int(exponent)}"
    return text.replace("-", "−")


def span(lower: float, upper: float, digits: int = 3) -> str:
    """An interval in words, with more digits if its ends would look the same."""
    while digits < 7 and lower != upper and number(lower, digits) == number(upper, digits):
        digits += 1
    return f"{number(lower, digits)} to {number(upper, digits)}"


def percent(level: Any) -> str:
    return f"{100 * level:.4g}%"


def interval_name(values: Any) -> str:
    """What to call the intervals of an array or a table, whose `attrs` may hold their level."""
    return f"{percent(values.attrs['level'])} interval" if "level" in values.attrs else "Interval"


def sentence_case(name: Any) -> str:
    """A name such as `relapse_age` as the start of a label. Single letters are symbols, and stay."""
    text = str(name).replace("_", " ")
    return text[:1].upper() + text[1:] if len(text) > 1 else text


def axis_label(array: Any, default: str = "") -> str:
    """The name and unit of a DataArray or of one of its coordinates."""
    name = sentence_case(array.attrs.get("long_name") or default or array.name or "value")
    return f"{name} ({array.attrs['units']})" if array.attrs.get("units") else str(name)


def moment(time: Any) -> str:
    """One date or time, as a title."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time.astype("M8[m]"), "auto")).replace("T", " ")
    return f"time {number(float(time), 4)}"


def period(start: Any, end: Any) -> str:
    """From `start` until `end`. Whole days are named by the first and the last that they hold."""
    if not isinstance(start, np.datetime64):
        return moment(start) + (f" to {number(float(end), 4)}" if end > start else "")
    if end > start and end == end.astype("M8[D]") and start == start.astype("M8[D]"):
        end = end - np.timedelta64(1, "D")
    return moment(start) + (f" to {moment(end)}" if end > start else "")
