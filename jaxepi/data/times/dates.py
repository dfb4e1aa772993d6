"""A column of times, read as a whole so that its entries settle each other's ambiguities.

Weeks are those of ISO 8601, from Monday, or the US CDC's MMWR weeks, from Sunday.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import epiweeks
import numpy as np

from ...errors import InputError
from ..cells import Cell, words
from ..messages import check_choice, quoted
from .date_fields import FIRST_YEAR, LAST_YEAR, WEEK_WORDS, DateFields, split_date

# The error for the cell at an index, given what is wrong with it.
_Refuse = Callable[[int, str], InputError]

_LONGEST_NUMBER = 40  # characters; longer text is not worth matching
_LARGEST_TIME = 1e15  # Not far above this, floats no longer tell whole numbers apart.
_WIDEST_MONTH_STEP = 3  # "Mar-21" is a month if some neighbour is within a quarter, and else may be 21 March.
# Spreadsheets number the days. Before March 1900 they disagree, and the last is about the year 2200.
_FIRST_SERIAL = 61
_LAST_SERIAL = 110_000
# From 1954 to 2064: plain times in this range are more likely to be such numbers than days of an outbreak.
_FIRST_LIKELY_SERIAL = 20_000
_LAST_LIKELY_SERIAL = 60_000
_FIRST_YEAR_AND_WEEK = 100 * FIRST_YEAR  # From here a number looks like 202003, so is no plain time.

_DAYS_AHEAD = 366  # to which a table of planned doses or empty weeks may reach

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30).toordinal()
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|\.\d+)(e[+-]?\d{1,2})?", re.IGNORECASE)
_COUNTED = re.compile(r"(?:day|week|wk|month|d|w|t)[ _]?(\d{1,4})", re.IGNORECASE)
_UNIT_NAMES = {
    "week": r".*(week|woche).*|wk|kw|semaine|semana|settimana",
    "month": r".*(month|monat).*|mois|mes|mese|maand",
    "year": r".*(year|jahr).*|yr|annee|ano|anno|jaar",
    "day": r"days?|tage?|jour|dia|giorno|dag",
    "date": r".*(date|datum)|date.*|fecha",
    "time": r"time|t|zeit|period",
}


@dataclass(frozen=True)
class DateStyle:
    """The options that settle how dates are read; see `read_counts`."""

    day_first: bool | None = None
    weeks: str | None = None
    date_format: str | None = None
    century: int | None = None

    def __post_init__(self) -> None:
        if self.century is not None and self.century not in range(FIRST_YEAR, LAST_YEAR):
            raise InputError(
                f"century={self.century!r} must be the first year that two digits may stand for, such as 1900"
            )
        if isinstance(self.weeks, str):
            object.__setattr__(self, "weeks", self.weeks.lower())
        check_choice("day_first", self.day_first, (None, True, False))
        check_choice("weeks", self.weeks, (None, "iso", "mmwr"))
        if not (isinstance(self.date_format, str) and "%" in self.date_format):
            check_choice("date_format", self.date_format, (None, "number", "excel", "%d/%m/%Y"))


class Times(NamedTuple):
    """Times as floats: days since 1970 if `dated`. `unit` is the span that the spelling names, if any."""

    values: np.ndarray
    dated: bool
    unit: str | None
    style: DateStyle
    paired: bool = False  # DateFields as 2020-03, which alone could be a week or a month.
    doubts: tuple[str, ...] = ()  # each of them worth a warning


def named_units(name: object) -> set[str]:
    """The kinds of time that a column's name speaks of: week, month, year, day, date or time."""
    return {unit for unit, form in _UNIT_NAMES.items() for word in words(name) if re.fullmatch(form, word)}


def plain_number(cell: Cell) -> float | None:
    """The value of a time such as `12`, `0,5` or `day 3`."""
    if not isinstance(cell, str):
        return cell if np.isfinite(cell) else None
    if len(cell) < _LONGEST_NUMBER and _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    match = _COUNTED.fullmatch(cell)
    return float(match[1]) if match else None


def is_time(cell: Cell, style: DateStyle) -> bool:
    """Whether `cell` has the look of a date or of a plain time."""
    if style.date_format and "%" in style.date_format:
        return _by_format(str(cell), style) is not None
    return plain_number(cell) is not None or split_date(str(cell)) is not None


def read_times(
    cells: Sequence[Cell],
    style: DateStyle,
    name: str,
    place: Callable[[int], str],
    others: Sequence[Cell] = (),
) -> Times:
    """Read the distinct `cells` of the column `name`.

    `place(i)` says where cell i is. `others` are cells of the same column in rows that are not wanted,
    which still tell whether the day comes first.
    """

    def refuse(index: int, reason: str) -> InputError:
        return InputError(f"{place(index)}: {quoted(cells[index])} {reason}")

    if style.date_format and "%" in style.date_format:
        return _formatted(cells, style, style.date_format, refuse)
    units = named_units(name)
    spelled: list[DateFields | None] = [split_date(cell) if isinstance(cell, str) else None for cell in cells]
    numbers = [plain_number(cell) for cell in cells]
    dotted = [re.fullmatch(r"((?:19|20)\d\d)[.,](\d\d?)", str(cell)) for cell in cells]
    if not style.date_format and (style.weeks or units & {"week", "month"}) and all(dotted):
        spelled = [each and DateFields("pair", int(each[1]), int(each[2])) for each in dotted]
        # Once a spreadsheet has taken 2020.10 for a number, it cannot be told from 2020.1.
        if short := [index for index, each in enumerate(dotted) if each and len(each[2]) == 1]:
            raise refuse(
                short[0], "may have lost a final 0; write it as text, with two digits after the year"
            )
    if None not in numbers:
        counted = units & {"day", "week", "month"} and all(each and each.kind == "year" for each in spelled)
        if style.date_format or None in spelled or (counted and "year" not in units):
            return _numbers(np.array(numbers, float), style, units, refuse)
    if style.date_format:
        raise refuse(numbers.index(None), f"is not a number, as date_format={style.date_format!r} requires")
    if None in spelled:
        # Among numbers the odd one out is the text; among dates it is whatever is no date.
        odd = numbers.index(None) if numbers.count(None) < spelled.count(None) else spelled.index(None)
        raise refuse(odd, 'is not a date or time; correct it, or give its form, as in date_format="%d %b %y"')
    found = [each for each in spelled if each]
    by_week = units | ({"week"} if WEEK_WORDS.intersection(words(name)) - {"s", "sem"} else set())
    found = _settle_pairs(found, cells, style, by_week, refuse)
    if style.century is not None:
        found = [
            each._replace(year=_in_century(each.year, style)) if each.short_year else each for each in found
        ]
    if any(each.kind == "month" and each.short_year for each in found) and "month" not in units:
        months = np.unique([12 * each.year + each.first for each in found])
        if len(months) < 2 or np.diff(months).min() > _WIDEST_MONTH_STEP:
            raise refuse(0, 'may be a month or a day with no year; for a month, give date_format="%b-%y"')
    day_first = _day_first(found, others, style, refuse)
    weeks = _week_system(found, name, style, refuse)
    values, unit = _first_days(found, cells, day_first, weeks, refuse)
    paired = any(each and each.kind == "pair" for each in spelled)
    doubts = _future_years(values, [each.short_year for each in found], style, cells)
    return Times(values, True, unit, DateStyle(day_first, weeks, None, style.century), paired, doubts)


def _in_century(year: int, style: DateStyle) -> int:
    return year if style.century is None else int(style.century + (year - style.century) % 100)


def _future_years(
    days: np.ndarray, short: Sequence[bool], style: DateStyle, cells: Sequence[Cell]
) -> tuple[str, ...]:
    if style.century is not None and not any(short):
        raise InputError(
            f"century={style.century} is for years of two digits, and {quoted(cells[0])} has none"
        )
    ahead = np.array(short) & (days > datetime.date.today().toordinal() - _EPOCH + _DAYS_AHEAD)
    if style.century is not None or not ahead.any():
        return ()
    index = int(ahead.argmax())
    year = datetime.date.fromordinal(int(days[index]) + _EPOCH).year
    return (
        f"{quoted(cells[index])} is taken to be in {year}; "
        f"give century=1900 if it is in {year - 100}, or else 2000",
    )


def _first_days(
    found: list[DateFields], cells: Sequence[Cell], day_first: bool | None, weeks: str | None, refuse: _Refuse
) -> tuple[np.ndarray, str | None]:
    """The day on which each date starts, and the span that all of them name if that is longer than a day."""
    kinds = ["day" if each.kind in ("either", "weekday") else each.kind for each in found]
    values = np.empty(len(found))
    for index, each in enumerate(found):
        if kinds[index] != kinds[0]:
            raise refuse(index, f"is a {kinds[index]}, but {quoted(cells[0])} is a {kinds[0]}; use one kind")
        day = _first_day(each, day_first, weeks)
        if day is None and each.kind == "week":
            raise refuse(index, f"is not a week of that year in the {weeks} calendar; check weeks=")
        if day is None:
            order = f" with day_first={day_first}" if each.kind == "either" else ""
            raise refuse(index, f"is not a date of the calendar{order}")
        values[index] = day
    unit = kinds[0] if kinds and kinds[0] != "day" else None
    return values, unit


def _by_format(text: str, style: DateStyle) -> int | None:
    form = style.date_format or ""
    try:
        date = datetime.datetime.strptime(text, form)
        return (
            date.replace(year=_in_century(date.year, style) if "%y" in form else date.year).toordinal()
            - _EPOCH
        )
    except (ValueError, re.error):
        return None


def _formatted(cells: Sequence[Cell], style: DateStyle, form: str, refuse: _Refuse) -> Times:
    if re.search("%[UWV]", form) and not re.search("%[aAuw]", form):
        raise InputError(f"date_format={form!r} names a week but no day in it; leave it out and give weeks=")
    if not re.search("%[YyGcx]", form):
        raise InputError(f"date_format={form!r} has no year; the dates need one")
    days = [_by_format(str(cell), style) for cell in cells]
    if None in days:
        raise refuse(days.index(None), f"does not match date_format={form!r}")
    if re.search("%[djaAuwcx]", form):
        unit = None
    elif re.search("%[mbB]", form):
        unit = "month"
    else:
        unit = "year"
    values = np.array(days, float)
    doubts = _future_years(values, ["%y" in form] * len(days), style, cells)
    return Times(
        values, True, unit, DateStyle(style.day_first, style.weeks, None, style.century), False, doubts
    )


def _numbers(values: np.ndarray, style: DateStyle, units: set[str], refuse: _Refuse) -> Times:
    serial = (values >= _FIRST_SERIAL) & (values < _LAST_SERIAL)
    if style.date_format == "excel":
        if not serial.all():
            raise refuse(int(serial.argmin()), "is not a spreadsheet's number for a date")
        return Times(np.floor(values) + _SPREADSHEET_EPOCH - _EPOCH, dated=True, unit=None, style=DateStyle())
    if style.date_format is None:
        recent = np.all(serial & (values > _FIRST_LIKELY_SERIAL))
        if recent and ("date" in units or values.max() < _LAST_LIKELY_SERIAL):
            raise refuse(0, 'may be a spreadsheet\'s date; give date_format="excel" or date_format="number"')
        if values.max() >= _FIRST_YEAR_AND_WEEK:
            raise refuse(
                int(np.argmax([split_date(f"{each:.0f}") is None for each in values])),
                'is not a date or week; correct it, or give date_format=, which may be "number"',
            )
    if np.abs(values).max() > _LARGEST_TIME:
        raise refuse(int(np.abs(values).argmax()), "is too large for a time")
    return Times(values, dated=False, unit=None, style=style)


def _settle_pairs(
    found: list[DateFields], cells: Sequence[Cell], style: DateStyle, units: set[str], refuse: _Refuse
) -> list[DateFields]:
    """Decide whether `2020-03` and `202003` are months or weeks."""
    pairs = [index for index, each in enumerate(found) if each.kind == "pair"]
    if not pairs:
        return found
    seasons = {found[index].year for index in pairs if found[index].first == (found[index].year + 1) % 100}
    if len(seasons) == len(pairs) > 1 and not units & {"week", "month"}:
        raise refuse(pairs[0], "looks like a season; give time= a column of dates, or the years alone")
    if "month" in units and "week" not in units:
        kind = "month"
    elif style.weeks or "week" in units or any(found[index].first > 12 for index in pairs):
        kind = "week"
    elif str(cells[pairs[0]]).isdigit() and len({found[index].year for index in pairs}) == 1:
        raise refuse(pairs[0], 'may be a week or a month; give weeks="iso" or "mmwr", or date_format="%Y%m"')
    else:
        kind = "month"
    return [each._replace(kind=kind) if each.kind == "pair" else each for each in found]


def _day_first(
    found: list[DateFields], others: Sequence[Cell], style: DateStyle, refuse: _Refuse
) -> bool | None:
    doubtful = [index for index, each in enumerate(found) if each.kind == "either"]
    if not doubtful or style.day_first is not None:
        return style.day_first
    own = [found[index] for index in doubtful]
    if all(each.short_year for each in own):
        # 21-03-05, 21-03-06, ... is as valid with the day first, but then the years run faster than the days.
        reverse = [_ordinal(2000 + each.first, each.second, each.year % 100) for each in own]
        if None not in reverse and len({each.first for each in own}) < len({each.year for each in own}):
            raise refuse(doubtful[0], 'may have the year first; give date_format="%y-%m-%d", or day_first=')
    seen = own
    if all(max(each.first, each.second) <= 12 for each in own):
        elsewhere = (split_date(str(cell)) for cell in others)
        seen = [each for each in elsewhere if each and each.kind == "either"]
    days = sum(each.first > 12 for each in seen)
    months = sum(each.second > 12 for each in seen)
    if days or months:
        return days >= months
    unequal = [index for index in doubtful if found[index].first != found[index].second]
    if unequal:
        raise refuse(
            unequal[0], "may have the day or the month first; give day_first=True or day_first=False"
        )
    return None


def _week_system(found: list[DateFields], name: str, style: DateStyle, refuse: _Refuse) -> str | None:
    weeks = [index for index, each in enumerate(found) if each.kind == "week"]
    if not weeks or style.weeks:
        return style.weeks
    heading = words(name)
    if any(each.startswith("mmwr") for each in heading):
        return "mmwr"
    if {"iso", "isoweek", "isoyear", "kw", "kalenderwoche"} & set(heading):
        return "iso"
    told = {found[index].weeks for index in weeks} - {None}
    if len(told) == 1:
        return told.pop()
    possible = [
        system
        for system in ("iso", "mmwr")
        if all(_first_day(found[index], None, system) is not None for index in weeks)
    ]
    hint = f' (only "{possible[0]}" has every week 53 found here)' if len(possible) == 1 else ""
    raise refuse(
        weeks[0],
        f'is a week, but of which calendar? Give weeks="iso" (from Monday) or "mmwr" (from Sunday){hint}',
    )


def _ordinal(year: int, month: int, day: int) -> int | None:
    try:
        return (
            datetime.date(year, month, day).toordinal() - _EPOCH if FIRST_YEAR <= year <= LAST_YEAR else None
        )
    except ValueError:
        return None


def _first_day(date: DateFields, day_first: bool | None, weeks: str | None) -> int | None:
    if date.kind in ("week", "weekday"):
        try:
            week = epiweeks.Week(date.year, date.first, "cdc" if weeks == "mmwr" else "iso")
            day = week.startdate() + datetime.timedelta(days=date.second - 1)
        except (ValueError, OverflowError):
            return None
        return _ordinal(day.year, day.month, day.day)
    if date.kind == "quarter":
        return _ordinal(date.year, 3 * date.first - 2, 1)
    if date.kind == "either" and day_first:
        return _ordinal(date.year, date.second, date.first)
    return _ordinal(date.year, date.first, date.second)
