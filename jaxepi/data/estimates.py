"""The numbers of surveys and measurements: shares, positives among those tested, and errors."""

import re
from collections.abc import Callable, Mapping
from statistics import NormalDist

import numpy as np

from ..errors import InputError
from .cells import Values, key, words
from .messages import Notes, amount, as_list, quoted, quoted_list
from .numbers import Numbers, read_numbers
from .sheet import Column, Sheet

Read = dict[str, Numbers]  # a number for each record, by the option that names its column
Check = Callable[[np.ndarray, str, str], None]

_SHARES = ("value", "sd", "lower", "upper")
_PERCENT = {"percent", "percentage", "pct", "perc", "prozent", "pourcentage", "porcentaje", "percentuale"}
_LEVEL_IN_NAME = re.compile(r"(?<![\d.,])(95|90|99|80|2[.,]5|97[.,]5) ?(%|percent|pct)", re.IGNORECASE)
_UNDETECTED = re.compile(r"n\.?d\.?|b[dq]l|not? ?detect\w*|(< ?|below )?(lo[dq]|dl)")
_FOR_ZERO = (
    "fit the positives with noise=Binomial(tested), or leave the errors out and use Gaussian(Free(1.0))"
)


def numbers_of(
    sheet: Sheet, cells: Mapping[str, Column], missing: Values | None, below: Mapping[str, float]
) -> Read:
    signs = as_list("missing", missing)
    limits = {key(sign): limit for sign, limit in below.items()}
    read = {}
    for option, column in cells.items():
        share = option in _SHARES
        own = limits if option == "value" else {}
        for index, cell in enumerate(column.cells if option == "value" else ()):
            if _UNDETECTED.fullmatch(key(cell)) and key(cell) not in {*own, *map(key, signs)}:
                raise InputError(
                    f"{column.place(index)}: {quoted(cell)} may be below a limit of detection; give "
                    f"the limit, as in below={{{quoted(cell)}: 50}}, or missing=[{quoted(cell)}] if it is not"
                )
        bare = [
            each.replace("%", "").strip()
            if share and isinstance(each, str) and key(each) not in own
            else each
            for each in column.cells
        ]
        low, high, gap = read_numbers(
            bare, sheet.grid, column.place, sheet.decimal, [*signs, *own], not share, continuous=share
        )
        limit = np.array([own.get(key(each), np.nan) for each in column.cells], float)
        low, high = np.where(np.isnan(limit), low, -np.inf), np.where(np.isnan(limit), high, limit)
        read[option] = Numbers(low[column.entries], high[column.entries], gap[column.entries])
    return read


def as_shares(
    read: Read,
    cells: Mapping[str, Column],
    names: Mapping[str, list[object]],
    percent: bool | None,
    notes: Notes,
) -> Read:
    """Percentages divided by 100. Unless every cell has the sign, only the user can say that they are."""
    if "value" not in read:
        return read
    options = [each for each in read if each in _SHARES]
    signed = {each: cells[each].test(lambda cell: "%" in str(cell)) for each in options}
    if marked := [each for each in options if signed[each].any()]:
        column = cells[marked[0]]
        place = column.place(int(column.entries[signed[marked[0]].argmax()]))
        if marked[0] != "value":
            raise InputError(f"{place} is a percentage and value= is not; give errors in the values' units")
        if percent is False:
            raise InputError(f"{place} is a percentage; leave out percent=False")
        bare = any(np.any(~signed[each] & (np.abs(read[each].upper) > 0)) for each in options)
        if bare and not percent:
            raise InputError(
                f"{place} has a % and other cells lack it; give percent=True if all are percentages"
            )
        percent = True
    titles = [title for each in options for title in names[each]]
    headings = [_LEVEL_IN_NAME.sub("", str(each)) for each in titles]
    hinted = any("%" in each or _PERCENT & set(words(each)) for each in headings)
    if percent is None and (hinted or "tested" in read):
        raise InputError(
            f"{quoted_list(titles)} may hold percentages; give percent=True if 12 means a share of "
            "0.12, or percent=False to take the numbers as they stand"
            + (". Name a column of people with positive=" if "tested" in read else "")
            + (". Errors must be in the values' units, and not relative" if "sd" in read else "")
        )
    if not percent:
        return read
    notes.add(f"the percentages in {quoted_list(names['value'])} are read as shares")
    return read | {
        each: Numbers(read[each].lower / 100, read[each].upper / 100, read[each].gap) for each in options
    }


def positives(read: Read, check: Check, notes: Notes) -> Read:
    for option in read.keys() & {"positive", "tested"}:
        count = read[option].lower
        check(count < 0, option, "is below 0; list it in missing= if it stands for no value")
        cure = "; name a share with value=, in place of positive=" if option == "positive" else ""
        check(
            np.abs(count - np.round(count)) > 0,
            option,
            f"is no whole number of people, as Binomial needs{cure}",
        )
    size = np.where(read["tested"].lower == read["tested"].upper, read["tested"].lower, np.nan)
    if "positive" in read:
        low, high, gap = read["positive"]
        check(
            low > read["tested"].upper,
            "positive",
            "is more positives than were tested; check that positive= and tested= are not swapped. "
            "Counts that are not out of those tested need read_counts, and noise=Poisson() or "
            "NegativeBinomial(k)",
        )
    else:
        low, high, gap = read["value"]
        check(high < 0, "value", "is below 0, so no share of positives; leave out tested=, and use Gaussian")
        check(
            low > 1,
            "value",
            "is over 100%, so more positives than were tested; check percent=. Values that are no share of "
            "those tested are read without tested=, for noise=Gaussian(sd)",
        )
        low, high = (np.round(np.clip(each, 0, 1) * size) for each in (low, high))
        notes.add("the positives are the shares times the numbers tested, rounded")
    return {"positive": Numbers(low, np.fmin(high, size), gap), "tested": Numbers(size, size, gap)}


def estimates(read: Read, level: float, check: Check) -> Read:
    """The values, and their errors on both scales. That of a logarithm is infinite where there is none."""
    value = read["value"]
    if len(read) == 1:
        return read
    with np.errstate(all="ignore"):
        if "sd" in read:
            sd = read["sd"].lower
            check(sd < read["sd"].upper, "sd", "is a range; give a number, or name it as lower= and upper=")
            check(sd <= 0, "sd", f"is no error above 0, and no fit can meet a value exactly; {_FOR_ZERO}")
            log_sd = np.where(value.lower > 0, sd / value.lower, np.inf)
        else:
            low, high = read["lower"].lower, read["upper"].upper
            check(np.isinf(low), "lower", "leaves the interval open; give a number")
            check(np.isinf(high), "upper", "leaves the interval open; give a number")
            check(low == high, "upper", f"equals the lower end, which makes an error of 0; {_FOR_ZERO}")
            outside = (low > high) | (value.upper < low) | (value.lower > high)
            check(outside, "value", "lies outside its interval; check lower= and upper=, and their units")
            width = 2 * NormalDist().inv_cdf((1 + level) / 2)
            sd = (high - low) / width
            log_sd = np.where(low > 0, np.log(high / low) / width, np.inf)
    most = np.where(np.isnan(sd), np.nan, log_sd)
    least = np.where(np.isinf(most), 0, most)
    return {"value": value, "sd": Numbers(sd, sd, value.gap), "log_sd": Numbers(least, most, value.gap)}


def in_pairs(read: Read, taken: np.ndarray, line: Callable[[int], str], notes: Notes) -> Read:
    """A record that lacks one of its numbers has none."""
    lacking = np.asarray(np.isnan([each.lower for each in read.values()]).any(axis=0))
    first = next(iter(read.values()))
    if np.any(lost := lacking & taken & ~np.isnan(first.lower)):
        what = "exact number tested" if "tested" in read else "error"
        notes.warn(
            f"left out {amount(lost.sum(), 0, 'value')} with no {what}, first on {line(int(lost.argmax()))}"
        )
    if np.any(blank := taken & np.isnan(first.lower)):
        notes.add(f"{amount(blank.sum(), 0, 'value')} missing, first on {line(int(blank.argmax()))}")
    return {
        name: Numbers(np.where(lacking, np.nan, low), np.where(lacking, np.nan, high), lacking)
        for name, (low, high, _) in read.items()
    }
