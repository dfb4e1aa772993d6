"""Where a table lies among the titles above it and the footnotes below."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ..ages import age_band
from ..cells import Cell, is_unknown, key
from ..numbers import is_count, is_missing, is_number
from ..times.date_fields import split_date
from .grid import Grid

Header = int | Sequence[int] | None  # the lines of the column names

# Rows searched from each end of a file. More would allow longer titles and footnotes, and slow every reading.
MARGIN_ROWS = 100
_LONGEST_PREAMBLE = 10  # Further down, a second row of names starts another table.
_WIDEST_PERIOD_STEP = (
    10  # Years or weeks in a heading lie this close, while counts that look like them do not.
)
_HEADER_COVERAGE = (
    0.8  # The share of the used columns that a header names: a few may be blank, unlike in a title.
)
_LABEL_WORDS = 3  # A first cell with more words is a sentence.

_REMARK = re.compile(
    r"[*#†‡¹²³©]|//|```|[(\[]?\w[)\]] \w\w|[^\W\d][^:]*:( |$)"
    r"|(foot)?notes?\b|sources?\b|quelle\b|stand\b|generated|exported|downloaded|(last )?updated|data as of",
    re.IGNORECASE,
)


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or split_date(str(cell)) is not None


def dates_across(row: Sequence[Cell]) -> list[int]:
    """The columns of `row` that hold dates, if there are several. Numbers pass only as a run of periods."""
    columns = [index for index, cell in enumerate(row) if split_date(str(cell))]
    if len(columns) > 1 and all(str(row[index]).isdecimal() for index in columns):
        steps = np.diff(np.sort([int(row[index]) for index in columns]))
        if not 0 < np.median(steps) <= _WIDEST_PERIOD_STEP:
            return []
    return columns if len(columns) > 1 else []


def _counts_up(row: Sequence[Cell]) -> bool:
    """Whether a row names ages or days: 0, 1, 2, ..."""
    steps = np.diff([float(cell) for cell in row if isinstance(cell, str) and cell.isdecimal()])
    return len(steps) > 1 and bool(np.all(steps == steps[0]) and steps[0] > 0)


def find_header(grid: Grid, header: int | None, wanted: Sequence[object] = ()) -> tuple[int | None, int]:
    """The row of `grid` that holds the column names (None if none does), and the first row of data.

    `header` is the user's line number, or 0 for none. `wanted` are names known to be in that row.
    """
    if header is not None:
        if isinstance(header, int) and header == 0:
            return None, 0
        if isinstance(header, bool) or not isinstance(header, int) or header not in grid.lines:
            raise InputError(
                f"header={header!r} is not a filled line of {grid.name}; "
                "give the number of the line with the column names, from 1, or 0 for none"
            )
        row = int(np.searchsorted(grid.lines, header))
        return row, row + 1
    if grid.headed is not None:
        return (0, 1) if grid.headed else (None, 0)
    rows = [grid.row(index) for index in range(min(len(grid.codes), MARGIN_ROWS))]
    names = {key(each) for each in wanted}
    named = [index for index, row in enumerate(rows) if names and names <= {key(cell) for cell in row}]
    named = [index for index in named if not all(_is_value(each) for each in names)]
    if named:
        # A title may repeat a name; the header is the fullest of such rows.
        row = max(named, key=lambda index: np.count_nonzero(grid.codes[index]))
        return row, row + 1
    return _guess_header(grid, rows)


def joined_names(grid: Grid, rows: Sequence[int]) -> list[Cell]:
    """The names from several `rows`. An upper one holds for the blanks to its right, as in merged cells."""
    table = [[str(cell) for cell in grid.row(row)] for row in rows]
    for level, row in enumerate(table[:-1]):
        for column in range(1, len(row)):
            pair = [[each[column - 1 + side] for each in table[level + 1 :]] for side in (0, 1)]
            same_above = all(each[column] == each[column - 1] for each in table[:level])
            if (
                not row[column]
                and all(map(any, pair))
                and same_above
                and pair[0] != [row[column - 1]] * len(pair[0])
            ):
                row[column] = row[column - 1]
    return [" ".join(dict.fromkeys(filter(None, parts))) for parts in zip(*table, strict=True)]


def with_second_row(grid: Grid, top: int, end: int) -> tuple[list[Cell], int, int]:
    """The names of the header at `top`, and its first and last row. A second may tell its columns apart."""
    titles = grid.row(top)
    used = np.flatnonzero(grid.codes[top + 1 : end].any(axis=0)).tolist()
    names = Counter(key(titles[each]) for each in used)
    unclear = [each for each in used if titles[each] == "" or names[key(titles[each])] > 1]
    if not unclear:
        return titles, top, top

    def distinct(titles: list[Cell]) -> bool:
        return len({key(titles[each]) for each in used}) == len(used)

    if top + 2 < end and grid.lines[top + 1] == grid.lines[top] + 1:
        below = [cell for cell in grid.row(top + 1) if cell != ""]
        joined = joined_names(grid, [top, top + 1])
        years = not grid.codes[top + 1, used[0]] and all(re.fullmatch(r"(19|20)\d\d", str(c)) for c in below)
        text = years or not any(_is_value(cell) or is_missing(cell) for cell in below)
        text = text and not is_remark(below)
        if text and len(below) > 1 and grid.codes[top + 1, unclear].all() and distinct(joined):
            return joined, top, top + 1
    if top and grid.lines[top] == grid.lines[top - 1] + 1 and np.count_nonzero(grid.codes[top - 1]) > 1:
        joined = joined_names(grid, [top - 1, top])
        joined = [joined[each] if each in unclear else title for each, title in enumerate(titles)]
        if distinct(joined) and joined != titles and not is_remark(grid.row(top - 1)):
            return joined, top - 1, top
    return titles, top, top


def _guess_header(grid: Grid, rows: list[list[Cell]]) -> tuple[int | None, int]:
    """Go down to the first row of data. The header is the last row of names above it.

    A `strong` candidate is all text. A `weak` one could also be data, and is taken for want of a strong one.
    """
    filled = grid.codes[: len(rows)] != 0
    kinds = {code: _is_value(grid.cells[code]) for code in np.unique(grid.codes[: len(rows)]).tolist()}
    value = np.array([[kinds[code] for code in row] for row in grid.codes[: len(rows)].tolist()])
    body = value.any(axis=1)
    if not body.any():
        row = int(filled.sum(axis=1).argmax())
        return row, row + 1
    if np.sum(body & (filled.sum(axis=1) > 1)) * 2 >= body.sum():
        body &= filled.sum(axis=1) > 1
    used = np.flatnonzero(filled[body].mean(axis=0) >= min(0.5, filled[body].mean(axis=0).max()))
    numeric = value[body].mean(axis=0) > 0.5
    strong = weak = None
    for index, row in enumerate(rows):
        # The corner of a header is often blank.
        covers = filled[index, used[1:] if len(used) > 1 else used].mean() >= _HEADER_COVERAGE
        below = rows[index + 1] if index + 1 < len(rows) else row
        across = dates_across(row) if covers else []
        if across and not any(split_date(str(below[each])) and not is_number(below[each]) for each in across):
            if strong is None or not all(filled[strong, each] for each in across):
                return index, index + 1
            if len(across) > 2 and not any(is_number(row[each]) for each in across):
                return index, index + 1
        text = [
            not (value[index, each] or is_missing(cell) or is_unknown(cell) or is_count(cell))
            for each, cell in enumerate(row)
        ]
        remark = is_remark(row)
        is_data = value[index].any() and not np.any(numeric & text) and not remark
        if is_data and (covers or strong is not None):
            if strong is None and _counts_up(row) and not (numeric[used[0]] and value[index, used[0]]):
                return index, index + 1
            if strong is not None and _after_break(grid, index, value, filled[:, used].all(axis=1)):
                continue
            found = weak if strong is None else strong
            if found is None and index and filled[index - 1].sum() > 1 and not is_remark(rows[index - 1]):
                found = index - 1  # Names too few for the rows are an error to report, not a title to skip.
            return (None, index) if found is None else (found, found + 1)
        if covers and any(text):
            like_data = _resembles_data(row, used, numeric)
            after_title = strong is None or (
                filled[strong].sum() < filled[index].sum() or is_remark(rows[strong])
            )
            if not value[index].any() and (after_title or not like_data):
                strong = index
            elif not remark:
                weak = index
                if _counts_up(row):
                    return index, index + 1
    found = next((each for each in (strong, weak) if each is not None), 0)
    return found, found + 1


def _resembles_data(row: list[Cell], used: np.ndarray, numeric: np.ndarray) -> bool:
    """Whether a row of text is one of missing values, of units or of damaged numbers ("about 12")."""
    signs = any(cell != "" and (is_missing(cell) or is_unknown(cell)) for cell in row)
    units = str(row[used[-1]]).startswith(("(", "[", "#"))
    damaged = any(
        re.search(r"\d|^-?inf$", str(row[each]), re.IGNORECASE) and not age_band(row[each])
        for each in np.flatnonzero(numeric)
    )
    return signs or units or damaged or age_band(row[0]) is not None


def _after_break(grid: Grid, index: int, value: np.ndarray, full: np.ndarray) -> bool:
    """Whether row `index` ends a preamble: an empty line follows, then names, then data."""
    return bool(
        index + 2 < len(value)
        and index < _LONGEST_PREAMBLE
        and grid.lines[index + 1] > grid.lines[index] + 1
        and full[index + 1]
        and not value[index + 1].any()
        and value[index + 2].any()
        and not any(np.array_equal(grid.codes[index + 1], each) for each in grid.codes[: index + 1])
    )


def is_remark(row: Sequence[Cell]) -> bool:
    """Whether a row starts as notes do: `* provisional`, `Source: ...`."""
    first = next(str(cell) for cell in row if cell != "")
    return bool(_REMARK.match(first)) and not _is_value(first) and not is_missing(first)


def find_footnotes(grid: Grid, first: int) -> int:
    """The row of `grid` at which the footnotes begin, given the `first` row of data."""
    end = len(grid.codes)
    if first >= end:
        return end
    model = grid.row(first)
    lead = next(index for index, cell in enumerate(model) if cell != "")
    while end > max(first + 1, len(grid.codes) - MARGIN_ROWS):
        row = grid.row(end - 1)
        cells = [str(cell) for cell in row if cell != ""]
        if _is_value(cells[0]) or age_band(cells[0]) or not re.search(r"[^\W\d]|^[-=_*`]{3}", cells[0]):
            break
        numbers = any(is_count(cell) for cell in cells[1:])
        remark = is_remark(row) and not is_remark(model)
        sentence = len(cells[0].split()) > _LABEL_WORDS and len(str(model[lead]).split()) <= _LABEL_WORDS
        apart = grid.lines[end - 1] > grid.lines[end - 2] + 1 and grid.lines[end - 1] < 2 * (end - 1)
        short = grid.delimiter is not None and grid.widths[end - 1] < grid.widths[first]
        alone = len(cells) == 1 and np.count_nonzero(grid.codes[first]) > 1
        if numbers:
            # "Source: RKI, 2024" splits at its comma. A row of data has the shape of the others.
            unlike = short or _is_value(model[lead]) or ":" in cells[0]
            is_footnote = (remark and unlike) or (sentence and (short or _is_value(model[lead])))
        else:
            dated = any(_is_value(cell) for cell in cells[1:])
            is_footnote = remark or (sentence and not dated) or (alone and (apart or short))
        if not is_footnote:
            break
        end -= 1
    return end
