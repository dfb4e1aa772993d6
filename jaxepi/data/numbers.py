"""A column of numbers, read as a whole so that its entries settle the decimal mark."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .cells import Cell, key, normalised
from .files.grid import Grid
from .messages import check_choice, quoted

# Longer text is refused unmatched, which bounds the time that the patterns take on it.
_LONGEST_NUMBER = 400
_LONGEST_RANGE = 60
_LARGEST_COUNT = 1e15  # Not far above this, floats no longer tell whole numbers apart.
_MARK_SAMPLE = 20_000  # distinct cells of the whole file searched for a decimal mark, if a column shows none

_DIGITS = r"(?:\d[\d.,'’ ]*|[.,]\d+)(?:e[+-]?\d{1,3})?"
_NUMBER = re.compile(rf"[+-]?{_DIGITS}")
_RANGE = re.compile(rf"(<=|>=|=<|[<>≤≥]) ?({_DIGITS})|({_DIGITS})(\+)|({_DIGITS}) ?(?:-|to ) ?({_DIGITS})")
_DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GAP = re.compile(r"-*")
_MISSING = re.compile(
    r"#?n ?/? ?a|n\.a\.?|n\.?d\.?|nr|nan|<na>|null|none|missing|unknown|not (available|reported)|suppressed"
    r"|k\.a\.|x|[.:?*]+|#(value!|div/0!|ref!|num!|nv)"
)
_OTHER = {".": ",", ",": "."}


class Numbers(NamedTuple):
    """Bounds for each cell, NaN where it is missing. A `gap` is missing because it is blank or a dash."""

    lower: np.ndarray
    upper: np.ndarray
    gap: np.ndarray


def _without_footnote_marks(cell: str) -> str:
    # Footnote marks go first: the plain form of ¹ is a digit.
    unmarked = cell.rstrip("*†‡⁰¹²³⁴⁵⁶⁷⁸⁹⁽⁾ᵃᵇᶜ")
    if not unmarked:
        unmarked = cell[:1].translate(str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "*" * 10))
    return normalised(unmarked)


def is_number(cell: Cell) -> bool:
    """Whether `cell` is one number, in any convention."""
    if not isinstance(cell, str) or cell.isdecimal():
        return True
    text = _without_footnote_marks(cell)
    return (
        len(text) < _LONGEST_NUMBER
        and bool(_NUMBER.fullmatch(text))
        and any(_value(text, mark) is not None for mark in ".,")
    )


def is_count(cell: Cell) -> bool:
    """Whether `cell` is a number or a bound such as `<5`."""
    return is_number(cell) or (
        str(cell).startswith(tuple("<>≤≥")) and bool(_RANGE.fullmatch(_without_footnote_marks(str(cell))))
    )


def is_missing(cell: Cell) -> bool:
    """Whether `cell` is blank or a usual sign for a missing number."""
    if not isinstance(cell, str):
        return False
    text = _without_footnote_marks(cell)
    return bool(_GAP.fullmatch(text) or _MISSING.fullmatch(text))


def _mark_shown(text: str) -> str | None:
    """The decimal mark that one number proves, if any."""
    marks = re.findall("[.,]", text)
    if not marks or _DOUBTFUL.fullmatch(text):
        return None
    mark = marks[-1] if marks.count(marks[-1]) == 1 else _OTHER[marks[-1]]
    return mark if _value(text, mark) is not None else None


def _value(text: str, decimal: str) -> float | None:
    whole, _, fraction = text.partition(decimal)
    if re.search(r"[.,'’ ]", whole):
        # Groups of three, or of two before the last as in India.
        if not re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,'’ ])((\d{3}\1)*|(\d\d\1)*)\d{3}", whole):
            return None
        whole = re.sub(r"[.,'’ ]", "", whole)
    try:
        return float(f"{whole}.{fraction}" if fraction else whole)
    except ValueError:
        return None


def _decimal_mark(
    texts: dict[int, list[str]], grid: Grid, whole: bool, refuse: Callable[[int, str], InputError]
) -> str:
    # The first number that proves each mark, and under "?" the first that could have either, as 1,200 could.
    shown: dict[str | None, tuple[int, str]] = {}
    for index, parts in texts.items():
        for text in parts:
            if "." in text or "," in text:
                proved = _mark_shown(text) or ("?" if _DOUBTFUL.fullmatch(text) else None)
                shown.setdefault(proved, (index, text))
    if "." in shown and "," in shown:
        raise refuse(
            shown[","][0], f"has another decimal mark than {quoted(shown['.'][1])}; use one, as decimal="
        )
    if "," in shown:
        return ","
    if "." in shown or "?" not in shown:
        return "."
    index, text = shown["?"]
    mark = text[-4]
    elsewhere = {
        _mark_shown(cell) for cell in grid.cells[:_MARK_SAMPLE] if isinstance(cell, str) and is_number(cell)
    }
    elsewhere -= {None}
    if elsewhere == {_OTHER[mark]}:
        return _OTHER[mark]
    if whole and mark == "," and grid.delimiter == "," and not elsewhere:
        return "."
    if not whole and (elsewhere == {mark} or (mark == "." and grid.delimiter in (",", " "))):
        return mark
    raise refuse(index, f'may be a fraction or thousands; give decimal="{mark}" or decimal="{_OTHER[mark]}"')


def read_numbers(
    cells: Sequence[Cell],
    grid: Grid,
    place: Callable[[int], str],
    decimal: str | None,
    missing: Sequence[object] | None = None,
    whole: bool = True,
    continuous: bool = False,
) -> Numbers:
    """Read distinct `cells` of `grid`, where `place(i)` says where cell i is.

    `missing` are further signs for a missing number, if the user can give any. `whole` says that they are
    expected to count people. `continuous` says that they are measurements, of any size, for which
    `<5` reaches up to 5 itself.
    """

    def refuse(index: int, reason: str) -> InputError:
        return InputError(f"{place(index)}: {quoted(cells[index])} {reason}")

    check_choice("decimal", decimal, (None, ".", ","))
    signs = {key(each) for each in missing or ()}
    lower = np.full(len(cells), np.nan)
    gap = np.zeros(len(cells), bool)
    texts: dict[int, list[str]] = {}
    relations: dict[int, str] = {}
    for index, cell in enumerate(cells):
        if signs and key(cell) in signs:
            continue
        if not isinstance(cell, str) or cell.isdecimal():
            lower[index] = float(cell)
            continue
        text = _without_footnote_marks(cell)
        if continuous and re.search("10⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]", cell):
            raise refuse(index, "may be a power of ten or have a footnote; write a power as in 1e5")
        if _GAP.fullmatch(text):
            gap[index] = True
        elif len(text) < _LONGEST_NUMBER and _NUMBER.fullmatch(text):
            texts[index] = [text]
        elif len(text) < _LONGEST_RANGE and (match := _RANGE.fullmatch(text)):
            texts[index] = [each.strip() for each in match.group(2, 3, 5, 6) if each]
            relations[index] = match[1] or match[4] or "to"
        elif not _MISSING.fullmatch(text):
            cure = ", or list it in missing= if it stands for no value" * (missing is not None)
            raise refuse(index, f"is not a number; correct it{cure}")
    mark = decimal or _decimal_mark(texts, grid, whole, refuse)
    upper = lower.copy()
    for index, parts in texts.items():
        read = (_value(each, mark) for each in parts)
        values = [value for value in read if value is not None]
        if len(values) < len(parts):
            raise refuse(
                index, f'is not a number with the decimal mark "{mark}"; correct it, or give decimal='
            )
        lower[index], upper[index] = _bounds(relations.get(index), values[0], values[-1], continuous)
        if upper[index] < lower[index]:
            raise refuse(index, "is a range that holds no count")
    huge = (np.isinf(lower) & (lower == upper)) if continuous else np.abs(lower) > _LARGEST_COUNT
    if huge.any():
        raise refuse(int(huge.argmax()), "is too large to be true")
    return Numbers(lower, upper, gap)


def _bounds(relation: str | None, first: float, last: float, continuous: bool) -> tuple[float, float]:
    if continuous and relation not in (None, "to"):
        return (-np.inf, first) if relation in ("<", "<=", "=<", "≤") else (first, np.inf)
    if relation == "<":
        return 0, np.ceil(first) - 1
    if relation in ("<=", "=<", "≤"):
        return 0, first
    if relation == ">":
        return np.floor(first) + 1, np.inf
    if relation in (">=", "≥", "+"):
        return first, np.inf
    return first, last
