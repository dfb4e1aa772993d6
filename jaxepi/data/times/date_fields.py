"""The fields of one date, week, month or year as it is written, before its column settles any ambiguity."""

import re
from typing import NamedTuple

from ..cells import normalised, unaccented

# A wider range of years would take more counts and codes for dates.
FIRST_YEAR = 1500
LAST_YEAR = 2200
_CENTURY_PIVOT = 69  # As in `strptime`, 68 is 2068 and 69 is 1969.
_LONGEST_DATE = 60  # characters; longer text is not worth matching

# English, German, French, Spanish, Italian, Portuguese and Dutch. Any start of three letters or more will do.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTH = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_FILLER = re.compile(
    r"st|nd|rd|th|er|of|de|del|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|mo|di|mi|do|fr|sa|so"
    r"|(mon|diens|donners|frei|sams|sonn)tag|mittwoch|(lun|mar|mercre|jeu|vendre|same)di|dimanche"
)
_TIME_OF_DAY = re.compile(
    r"(?:(?<=\d)t|,? (?:at )?)\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|utc|gmt|[a-z]{1,3}t|uhr)?"
    r" ?([+-]\d\d(:?\d\d)?)?$"
)
WEEK_WORDS = {"w", "wk", "week", "epi", "epiweek", "epiwk", "ew", "se", "s", "sem", "semaine", "semana", "cw"}
_WEEK_SYSTEMS = {"kw": "iso", "woche": "iso", "iso": "iso", "isoweek": "iso", "mmwr": "mmwr", "cdc": "mmwr"}


class DateFields(NamedTuple):
    """The fields of a date. `kind` is day, week, month, quarter or year, or one of two doubtful forms:

    `either` has the day and month in an unknown order, and `pair` is a year with a week or a month.
    """

    kind: str
    year: int
    first: int = 1
    second: int = 1
    weeks: str | None = None
    short_year: bool = False


def _full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) == 4 else year + (2000 if year < _CENTURY_PIVOT else 1900)


def split_date(text: str) -> DateFields | None:
    """The fields of `text`, or None if it is no date. A time of day is dropped."""
    if len(text) > _LONGEST_DATE:
        return None
    text = _TIME_OF_DAY.sub("", unaccented(normalised(text.rstrip("*†‡¹²³ "))))
    text = re.sub("[年月日년월일]", "-", text).rstrip("-")
    if not re.fullmatch(r"[a-z0-9][a-z0-9 ,./_'-]*", text):
        return None
    numbers = re.findall(r"[0-9]+", text)
    names = [each for each in re.findall(r"[a-z]+", text) if not _FILLER.fullmatch(each)]
    if not names:
        return _from_digits(text, numbers)
    lengths = [len(each) for each in numbers]
    if len(names) == 1 and names[0] in _MONTH:
        month = _MONTH[names[0]]
        if lengths == [4]:
            return DateFields("month", int(numbers[0]), month)
        if lengths == [2] and text[0].isalpha():
            return DateFields("month", _full_year(numbers[0]), month, short_year=True)
        if len(numbers) == 2 and lengths[0] <= 2 and lengths[1] in (2, 4):
            return DateFields(
                "day", _full_year(numbers[1]), month, int(numbers[0]), short_year=lengths[1] == 2
            )
        if len(numbers) == 2 and lengths[0] == 4 and lengths[1] <= 2:
            return DateFields("day", int(numbers[0]), month, int(numbers[1]))
        return None
    if match := re.fullmatch(r"(\d{4})-?w(\d\d)-([1-7])", text):
        return DateFields("weekday", int(match[1]), int(match[2]), int(match[3]), "iso")
    if sorted(lengths) not in ([1, 4], [2, 4]):
        return None
    year, part = (int(each) for each in sorted(numbers, key=len, reverse=True))
    if names in (["q"], ["m"]):
        return DateFields("quarter" if names == ["q"] else "month", year, part)
    if all(each in WEEK_WORDS or each in _WEEK_SYSTEMS for each in names):
        told = [_WEEK_SYSTEMS[each] for each in names if each in _WEEK_SYSTEMS]
        standard = "iso" if re.fullmatch(r"\d{4}-?w\d\d?", text) else None
        return DateFields("week", year, part, weeks=told[0] if told else standard)
    return None


def _from_digits(text: str, numbers: list[str]) -> DateFields | None:
    lengths = [len(each) for each in numbers]
    if len(numbers) == 1 and text.isdigit() and len(text) >= 4 and FIRST_YEAR <= int(text[:4]) <= LAST_YEAR:
        year = int(text[:4])
        if lengths == [4]:
            return DateFields("year", year)
        if lengths == [6] and 1 <= int(text[4:]) <= 53:
            return DateFields("pair", year, int(text[4:]))
        if lengths == [8] and 1 <= int(text[4:6]) <= 12:
            return DateFields("day", year, int(text[4:6]), int(text[6:]))
    if sorted(lengths) in ([1, 4], [2, 4]):
        year, part = (int(each) for each in sorted(numbers, key=len, reverse=True))
        # 2020.5 and 0.2020 are numbers.
        if FIRST_YEAR <= year <= LAST_YEAR and not re.fullmatch(r"\d{4}[.,]\d+|\d[.,]\d{4}", text):
            return DateFields("pair", year, part)
    if len(numbers) == 3 and lengths[1] <= 2:
        if lengths[0] == 4 and lengths[2] <= 2:
            year, month, day = map(int, numbers)
            return DateFields("day", year, month, day)
        if lengths[0] <= 2 and lengths[2] in (2, 4):
            first, second = map(int, numbers[:2])
            return DateFields("either", _full_year(numbers[2]), first, second, short_year=lengths[2] == 2)
    return None
