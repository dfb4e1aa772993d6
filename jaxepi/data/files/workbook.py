"""The cells of one sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Hashable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Protocol, cast

from ...errors import InputError, unknown
from ..cells import key
from ..limits import check_limit
from ..messages import quoted_list
from .grid import Grid, grid_of_rows
from .sheet_xml import look_into, unmerged

_COVER_SAMPLE = 100  # rows searched for data before a sheet is taken for a cover note
_LONGEST_VALUE = 30  # characters; a longer cell that starts with a digit is a numbered remark


class _Worksheet(Protocol):
    """What is used of openpyxl's read-only worksheet."""

    title: str
    _worksheet_path: str

    def reset_dimensions(self) -> None: ...

    def iter_rows(self, *, values_only: bool) -> Iterable[Iterable[Hashable]]: ...


def read_workbook(name: str, data: bytes, sheet: str | int | None, percent_signs: bool = False) -> Grid:
    """The values, as last calculated, of the sheet with that name or number, or of the only one with data.

    With `percent_signs`, a cell that holds 0.12 and shows `12%` is read as it shows.
    """
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_limit("bytes", sum(each.file_size for each in archive.infolist()), f"{name}, unpacked,")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            # openpyxl's own types do not say that a read-only book has read-only sheets.
            sheets = cast(list[_Worksheet], book.worksheets)
            chosen = _choose(name, {each.title: each for each in sheets}, sheet)
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                merges, flaws = look_into(archive, chosen._worksheet_path)
            name = f'{name} (sheet "{chosen.title}")'
            grid = grid_of_rows(name, unmerged(name, _rows(chosen, percent_signs), merges, flaws))
            grid.flaws = flaws
            return grid
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook can fail anywhere in zipfile, XML or openpyxl.
        raise InputError(
            f"{name} is a damaged xlsx workbook ({type(error).__name__}); save it again"
        ) from error


def _choose(name: str, sheets: Mapping[str, _Worksheet], sheet: str | int | None) -> _Worksheet:
    if sheet is None:
        candidates = (
            list(sheets) if len(sheets) == 1 else [each for each in sheets if _has_data(sheets[each])]
        )
        if len(candidates) != 1:
            raise InputError(f"{name} has the sheets {quoted_list(sheets)}; choose one with sheet=")
        return sheets[candidates[0]]
    for title in sheets:
        if key(title) == key(sheet):
            return sheets[title]
    if isinstance(sheet, int) and 1 <= sheet <= len(sheets):
        return list(sheets.values())[sheet - 1]
    raise unknown("sheet", sheet, sheets, name)


def _has_data(sheet: _Worksheet) -> bool:
    """Whether a sheet holds more than a cover note: two rows with a short cell that has a digit."""
    rows = (row for _, row in islice(_rows(sheet), _COVER_SAMPLE))
    return (
        sum(any(len(str(cell)) < _LONGEST_VALUE and str(cell)[:1].isdigit() for cell in row) for row in rows)
        > 1
    )


def _as_shown(cell: object) -> Hashable:
    value = getattr(cell, "value", None)
    # A sign in quotes or after a backslash is only text, and does not scale the number.
    form = re.sub(r'"[^"]*"|[\\_].', "", getattr(cell, "number_format", None) or "")
    if "%" not in form or isinstance(value, bool) or not isinstance(value, int | float):
        return value
    # A fourth decimal keeps the point from passing for a thousands separator.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", f"{100 * value:.15g}") + "%"


def _rows(sheet: _Worksheet, percent_signs: bool = False) -> Iterator[tuple[int, list[Hashable]]]:
    sheet.reset_dimensions()  # Some writers declare a wrong size, which would cut the table short.
    for number, row in enumerate(sheet.iter_rows(values_only=not percent_signs), 1):
        row = map(_as_shown, row) if percent_signs else row
        check_limit("rows", number, f'the sheet "{sheet.title}"')
        # True equals 1 as a dictionary key, so it goes in as text.
        cells = ["" if each is None else str(each) if isinstance(each, bool) else each for each in row]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield number, cells
