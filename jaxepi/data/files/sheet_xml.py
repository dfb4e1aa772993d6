"""What openpyxl does not tell of a sheet that it streams: merged cells, and formulas with no value."""

import io
import re
import zipfile
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from ..limits import check_limit
from ..numbers import is_count
from .grid import Flaw

_WORTH_A_LOOK = re.compile(rb"<(\w+:)?(f|mergeCell)[ />]")
# A writer that cannot calculate asks for that to be done on opening, and may store 0 meanwhile.
_TO_CALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")

Row = tuple[int, list[Hashable]]


class Merge(NamedTuple):
    """Its first and last line, from 1, and column, from 0."""

    top: int
    bottom: int
    left: int
    right: int
    name: str


def look_into(archive: zipfile.ZipFile, path: str) -> tuple[list[Merge], list[Flaw]]:
    """The merged ranges of the sheet at `path`, and its formulas that were never calculated."""
    from openpyxl.utils.cell import coordinate_to_tuple, get_column_letter, range_boundaries

    xml = archive.read(path)
    if not _WORTH_A_LOOK.search(xml):
        return [], []
    merges: list[Merge] = []
    formulas: list[tuple[int, int, str | None]] = []
    line = column = 0
    for event, element in ElementTree.iterparse(io.BytesIO(xml), ("start", "end")):
        tag = element.tag.rpartition("}")[2]
        if (event, tag) == ("start", "row"):
            line, column = int(float(element.get("r", line + 1))), 0
        elif (event, tag) == ("end", "row"):
            element.clear()
        elif (event, tag) == ("end", "c"):
            column = coordinate_to_tuple(element.attrib["r"])[1] if "r" in element.attrib else column + 1
            if element.find("{*}f") is not None:
                value = element.findtext("{*}v") or ("" if element.get("t") in ("str", "inlineStr") else None)
                formulas.append((line, column, value))
        elif (event, tag) == ("end", "mergeCell"):
            left, top, right, bottom = (each or 1 for each in range_boundaries(element.attrib["ref"]))
            merges.append(Merge(top, bottom, left - 1, right - 1, element.attrib["ref"]))
    book = next(each for each in archive.namelist() if each.endswith("workbook.xml"))
    stand_ins = all(value == "0" for _, _, value in formulas) and _TO_CALCULATE.search(archive.read(book))
    reason = "is a formula that was never calculated; open the workbook in a spreadsheet and save it again"
    return merges, [
        Flaw(line, column - 1, f"{get_column_letter(column)}{line} {reason}")
        for line, column, value in formulas
        if value is None or stand_ins
    ]


def unmerged(name: str, rows: Iterable[Row], merges: list[Merge], flaws: list[Flaw]) -> Iterator[Row]:
    """The rows with each merged cell repeated downwards. A merged number joins the `flaws`."""
    check_limit("cells", sum(each.bottom - each.top + 1 for each in merges), f"{name}, where it is merged,")
    waiting = sorted(merges, reverse=True)
    reaching: list[tuple[Merge, Hashable]] = []
    for line, cells in rows:
        reaching = [each for each in reaching if each[0].bottom >= line]
        while waiting and waiting[-1].top <= line:
            merge = waiting.pop()
            if merge.top == line and merge.left < len(cells) and cells[merge.left] != "":
                reaching.append((merge, cells[merge.left]))
        for merge, value in reaching:
            cells += [""] * (merge.left + 1 - len(cells))
            cells[merge.left] = value
            if is_count(str(value)) and (merge.top, merge.left) != (merge.bottom, merge.right):
                reason = f"{merge.name} is one number in merged cells; give each cell its own"
                flaws += [Flaw(line, each, reason, as_label=True) for each in {merge.left, merge.right}]
        yield line, cells
