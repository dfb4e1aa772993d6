"""Labels as intervals of age, in years."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from .cells import normalised, unaccented

Band = tuple[float, float]  # the first age in it and the first beyond it

OLDEST_AGE = 130  # A larger number is a code or a year.
_LONGEST_LABEL = 80  # characters; longer text is not worth matching
_DAYS_OFF_A_MONTH = 3  # 28 days are a month, and 52 weeks a year

# The languages are those whose months are read, without their accents.
_YEAR, _MONTH, _WEEK, _DAY = 1.0, 1 / 12, 7 / 365, 1 / 365
_UNITS = {
    _YEAR: r"years?|yrs?|yo?|jahren?|jahrigen?|ans?|anos?|ann[io]|jaar|jaren|jarigen",
    _MONTH: r"months?|mths?|mos?|monate?n?|mois|mes(?:es|[ei])?|maand(?:en)?|(?<=\d)m",
    _WEEK: r"weeks?|wks?|wochen?|semaines?|semanas?|settiman[ae]|weken",
    _DAY: r"days?|tage?n?|jours?|dias?|giorn[io]|dag(?:en)?|(?<=\d)d",
}
_UNIT = re.compile(rf"(?<![a-z])(?:{'|'.join(f'({each})' for each in _UNITS.values())})(?![a-z])")
_FILLER = re.compile(
    r"(?<![a-z])(age ?groups?|(of )?aged?s?|old|alter(sgruppe)?|edad|idade|eta|leeftijd"
    r"|a(?=\d\d[-+.])|(?<=[-.])a|^(de|da|von|van|from)(?= \d))(?![a-z])"
)
_N = r"(\d{1,3})"
_AND = r"(?:(?:and|or|&|und|oder|et|ou|o|e|en|of|to|u\.) ?)?"
_BELOW = (
    r"<|under|below|lt|(?:less|younger) than|unter|junger als|moins d[e']|men(?:os|or|ores)(?: de)?"
    r"|meno di|sotto(?: i)?|jonger dan|onder(?: de)?|tot"
)
_ABOVE = (
    r">|over|above|gt|(?:more|older) than|uber|alter als|plus de|(?:mas|mais|mayor(?:es)?|maior(?:es)?) de"
    r"|acima de|oltre(?: i)?|piu di|ouder dan|boven(?: de)?"
)
_OLDER = (
    r"over|older|above|more|up(?:wards?)?|mehr|daruber|plus|m[a]i?s|mayores|oltre|piu|ouder|meer|hoger|inf"
)
# Each gives the first number, the last, and whether these two are part of the band.
_Ends = tuple[int, bool, float, bool]
_FORMS: list[tuple[str, Callable[..., _Ends]]] = [
    (rf"{_N}(?:[.,]\d+)?", lambda a: (a, True, a, True)),
    (
        rf"\[{_N} ?[,;-] ?{_N} ?[)\[]|{_N} ?(?:(?:-|to|bis|a|tot) ?(?:{_BELOW})|tot) ?{_N}",
        lambda a, b: (a, True, b, False),
    ),
    (
        rf"\[?{_N} ?(?:-+|to|bis|a|t/m|tot en met|\.\.|,| ) ?{_N}\]?|\({_N} ?- ?{_N}\)",
        lambda a, b: (a, True, b, True),
    ),
    (rf"\({_N} ?, ?{_N}\]", lambda a, b: (a, False, b, True)),
    (rf"(?:{_BELOW}) ?{_N}", lambda b: (0, True, b, False)),
    (
        rf"(?:<=|≤|le|up to|bis|hasta|ate|fino a|t/m) ?{_N}|{_N} (?:and|or) (?:under|younger|less)",
        lambda b: (0, True, b, True),
    ),
    (rf"(?:{_ABOVE}) ?{_N}|\({_N} ?, ?inf ?[)\]]", lambda a: (a, False, math.inf, False)),
    (
        rf"(?:>=|=>|≥|ge|ab|vanaf|a partir de) ?{_N}|\[{_N} ?, ?inf ?[)\]]|\({_N} ?\+\)"
        rf"|{_N} ?(?:{_AND}\+|-|p|-?{_AND}(?:{_OLDER})|(?:und|oder) _)",
        lambda a: (a, True, math.inf, False),
    ),
]


class _Parsed(NamedTuple):
    band: Band
    last: float  # where the band would end if its last number were not part of it
    first: float  # and where it would start if its first number were
    unit: float  # of its last number
    lone: bool  # whether it is one number
    stem: str = ""  # the other words of the label


def _years(number: float, unit: float) -> float:
    months = 12 * number * unit
    if (
        math.isfinite(months)
        and months > 0.5
        and abs(months - round(months)) * _MONTH <= _DAYS_OFF_A_MONTH * _DAY
    ):
        return round(months) / 12
    return number * unit


def _whole(text: str) -> _Parsed | None:
    units = []
    for number in re.finditer(r"\d+", text):
        # In "6 months to 4 years" each has its own; in "6-11 months" the first takes that of the second.
        word = _UNIT.search(text, number.end())
        units.append(list(_UNITS)[(word.lastindex or 1) - 1] if word else _YEAR)
    if _YEAR in units and (word := _UNIT.match(text)) and word.lastindex != 1:
        return None  # "week 3" is a time
    text = " ".join(_FILLER.sub(" ", _UNIT.sub(" ", re.sub(r"(und|oder) alter\b", r"\1 _", text))).split())
    if re.fullmatch(r"\d([.,]\d+)?e[+-]?0?[0-2]", text):
        text = f"{float(text.replace(',', '.')):f}"
    for index, (form, ends) in enumerate(_FORMS):
        if match := re.fullmatch(form, text):
            low, has_low, high, has_high = ends(*(int(each) for each in match.groups() if each is not None))
            band = _years(low + (not has_low), units[0]), _years(high + has_high, units[-1])
            if band[0] < band[1] and band[0] <= OLDEST_AGE:
                return _Parsed(band, _years(high, units[-1]), _years(low, units[0]), units[-1], not index)
            return None
    return None


@lru_cache(maxsize=2**14)
def _parsed(label: str) -> _Parsed | None:
    """The longest part of a label that is a band, with the words around it."""
    text = " ".join(unaccented(normalised(label)).replace("_", " ").split())
    if len(text) > _LONGEST_LABEL or not re.search(r"\d", text):
        return None
    cuts = [each.end() for each in re.finditer(r"[ :.]|(?<=[a-z])(?=[\d<>])|(?<=[a-z])-", text)]
    last_digit = max(each.end() for each in re.finditer(r"\d", text))
    stops = [each.start() for each in re.finditer(r"[ ,:]", text) if each.start() >= last_digit]
    for start in (0, *cuts):
        for stop in (len(text), *reversed(stops)):
            if start < stop and (found := _whole(text[start:stop].strip())):
                return found._replace(stem=f"{text[:start]} {text[stop:]}".strip())
    return None


def age_band(label: object) -> Band | None:
    """The ages in a label such as `7`, `00-14`, `6-11 months`, `[5,10)`, `<1` or `60 y más`, taken alone."""
    found = _parsed(str(label))
    return found.band if found and not found.stem else None


def is_one_age(label: str) -> bool:
    found = _parsed(label)
    return bool(found and found.lone)


def sets_of_bands(labels: Sequence[str]) -> list[dict[int, _Parsed]]:
    """The labels that are bands, by position and set: `cases_0-14` and `deaths_0-14` are in two sets.

    Numbers after a word, as in `region 1` and `region 2`, are ages only if they go up in fives from 0.
    """
    sets: dict[str, dict[int, _Parsed]] = defaultdict(dict)
    for index, label in enumerate(labels):
        if found := _parsed(label):
            sets[found.stem][index] = found
    bare = sets.pop("", {})
    named = [
        each
        for each in sets.values()
        if (len(each) > 1 and not all(one.lone for one in each.values())) or _in_fives(each, start=0)
    ]
    return [bare] if bare and not (named and all(each.lone for each in bare.values())) else named


def _in_fives(found: dict[int, _Parsed], start: float | None = None) -> bool:
    ages = {each.band[0] for each in found.values()}
    return len(ages) > 2 and start in (None, min(ages)) and all(age % 5 == 0 or age == 1 for age in ages)


def age_bands(labels: Sequence[str], *, first_ages: bool = False, sparse: bool = False) -> list[Band | None]:
    """The band of each label, as its neighbours tell it. Labels of several sets are none.

    With `first_ages`, 0, 5 and 10 may start bands, of which the last is open. With `sparse` most ages may be
    absent, so only multiples of 5 do.
    """
    sets = sets_of_bands(labels)
    found = sets[0] if len(sets) == 1 else {}
    bands = {each: each.band for each in found.values()}
    known = sorted(each for each in bands if each.band != (0, math.inf))
    for unit in {each.unit for each in known}:
        bands |= _without_shared_ends(known, unit)
    ends = {high for _, high in bands.values()}
    # After 50-64, "over 65" leaves nobody out.
    bands |= {
        each: (each.first, math.inf)
        for each in known
        if _is_over(each) and each.first in ends - {each.band[0]} and each.band[0] not in ends
    }
    if first_ages and known:
        bands |= _from_first_ages(known, bands, _in_fives(found), sparse)
    return [bands[found[index]] if index in found else None for index in range(len(labels))]


def _is_over(found: _Parsed) -> bool:
    return found.band[1] == math.inf and found.first < found.band[0]


def _without_shared_ends(known: list[_Parsed], unit: float) -> dict[_Parsed, Band]:
    """Among `0-5`, `5-10` and `10+`, each age that is shared is the start of the next band."""
    ranges = [each for each in known if each.unit == unit and each.band[0] < each.last < each.band[1]]
    starts = {each.band[0] for each in known}
    distinct = sorted({each.band for each in known})
    following = {a: b[0] for a, b in pairwise(distinct)}
    sharing = [each for each in ranges if following.get(each.band) == each.last]
    if any(following.get(each.band) == each.band[1] and each.band[0] for each in ranges):
        sharing = [each for each in ranges if each.band == (0, 2) and 1 in starts and 2 not in starts]
    elif sharing:
        sharing += [each for each in ranges if each.band == distinct[-1]]
    return {each: (each.band[0], each.last) for each in sharing}


def _from_first_ages(
    known: list[_Parsed], bands: dict[_Parsed, Band], in_fives: bool, sparse: bool
) -> dict[_Parsed, Band]:
    closed = [each for each in known if bands[each][1] < math.inf]
    ages = sorted({bands[each][0] for each in known})
    steps = [b - a for a, b in pairwise(ages)]
    if all(each.lone and each.unit == _YEAR for each in closed):
        if in_fives or (not sparse and not ages[0] and 2 * steps.count(1) < len(steps)):
            ends = dict(zip(ages, [*ages[1:], math.inf], strict=True))
            return {each: (bands[each][0], ends[bands[each][0]]) for each in closed}
        return {}
    # A lone age after wider bands, as in `50-64` and `65`, has lost its plus.
    top = known[-1]
    before = [each for each in known if bands[each][1] == top.band[0]]
    lost = top.lone and before and not any(each.lone for each in before)
    return {top: (top.band[0], math.inf)} if lost and top.band[1] == max(b[1] for b in bands.values()) else {}
