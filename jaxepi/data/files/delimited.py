"""Delimited text: its encoding, its delimiter and its cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from ...errors import InputError
from ..limits import check_limit
from ..messages import quoted
from .grid import Grid, grid_of_rows

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
BLOCK = 1 << 20  # bytes or characters held at a time; the first block is the sample for every guess
_LONGEST_LINE = 8 * BLOCK
_LONG_LINE = 20_000  # Only a longer line can have too many columns, so shorter ones are spared the count.
_UTF16_SAMPLE = 4000  # bytes searched for the zeros of UTF-16 that has no byte-order mark
_UTF16_LEAST_ZEROS = 1 / 8  # their share of the sample, which is a half for Latin letters
_UTF16_IMBALANCE = 10  # how many times more of them lie on one side, even or odd, than on the other
_SNIFF_LINES = 300  # enough to get past a long title
_LONGEST_VALUE = 60  # characters in a number or a date
_NEARLY_ALL = 0.8  # of the lines, leaving room for titles and footnotes
_VALUE = re.compile(r"[^\t;|]*\d[^\t;|]*")


def read_text(name: str, data: bytes, encoding: str | None, delimiter: str | None) -> Grid:
    """The cells of a CSV or TSV file."""
    encoding, guessed = _encoding(name, data, encoding)
    try:
        with io.TextIOWrapper(io.BytesIO(data), encoding) as text:
            sample = text.read(BLOCK)
            if re.search(r"[\x00-\x08]", sample.rstrip("\x00")):
                raise InputError(
                    f"{name} holds NUL or other control bytes, so is not text; save it as CSV or xlsx"
                )
            if re.match(r"\s*(<!doctype|<html|<\?xml|[\[{]\s*[\[{\"])", sample, re.IGNORECASE):
                raise InputError(f"{name} holds a web page, XML or JSON, not a table; save it as CSV or xlsx")
            declared = re.match(r'\ufeff?"?sep=(.)"?[,;\t]*\n', sample, re.IGNORECASE)
            delimiter = _checked(delimiter) or (declared[1] if declared else _sniff(sample))
            text.seek(0)
            grid = grid_of_rows(name, _rows(name, text, str(delimiter), skip_first=bool(declared)))
    except UnicodeError:
        raise InputError(
            f"{name} is not valid {encoding} text; give its encoding=, or fetch it again"
        ) from None
    grid.delimiter = delimiter
    if guessed:
        grid.guessed_encoding = encoding
        grid.notes.append(
            f"the text is not UTF-8 and was read as {encoding}; give encoding= if that is wrong"
        )
    return grid


def check_lines(name: str, blocks: Iterator[bytes]) -> None:
    """Refuse a file with too many lines, by a count that holds one block at a time."""
    feeds = returns = 0
    for block in blocks:
        feeds += block.count(b"\n")
        returns += block.count(b"\r")
    check_limit("rows", max(feeds, returns), name)


def _encoding(name: str, data: bytes, given: str | None) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. A byte-order mark outranks what the user says."""
    if given is not None:
        try:
            "".encode(given)
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f'encoding={given!r} is not known; give one such as "utf-8" or "cp1250"'
            ) from None
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding, False
    if given is not None:
        return given, False
    head = data[:_UTF16_SAMPLE]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > max(len(head) * _UTF16_LEAST_ZEROS, _UTF16_IMBALANCE * min(even, odd)):
        return ("utf-16-be" if even > odd else "utf-16-le"), False
    for encoding in ("utf-8", "cp1252"):
        decoder = codecs.getincrementaldecoder(encoding)()
        try:
            for start in range(0, len(data), BLOCK):
                decoder.decode(data[start : start + BLOCK], final=start + BLOCK >= len(data))
        except UnicodeDecodeError:
            if encoding == "utf-8":
                _check_not_damaged(name, data[:BLOCK])
            continue
        return encoding, encoding != "utf-8"
    return "latin-1", True


def _check_not_damaged(name: str, sample: bytes) -> None:
    """Refuse UTF-8 with a few bad bytes, all of whose accents a code page would garble."""
    text = sample.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    if 0 < bad <= len(re.findall("[\xa0-\u017f\u2010-\u2030]", text)):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(
            f"{name}, line {line}: a byte is not UTF-8 as the rest is; retype it, or give encoding="
        )


def _checked(delimiter: str | None) -> str | None:
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and (
        not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'
    ):
        raise InputError(
            f'delimiter={delimiter!r} is not understood; give one character, such as ";", or "tab"'
        )
    return delimiter


def _sniff(sample: str) -> str:
    """The delimiter that sets the most numbers and dates free. Commas lose ties, as they may be decimal."""
    lines = [line + "\n" for line in sample.split("\n", _SNIFF_LINES)[:_SNIFF_LINES] if line.strip()]

    def score(delimiter: str) -> tuple[int, int]:
        try:
            rows = [
                row for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if len(row) > 1
            ]
        except csv.Error:
            return 0, 0
        if not rows:
            return 0, 0
        values = sum(
            len(cell) < _LONGEST_VALUE and bool(_VALUE.fullmatch(cell)) for row in rows for cell in row
        )
        return values, Counter(map(len, rows)).most_common(1)[0][1]

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=lambda each: scores[each])
    if best == ",":
        # Decimal commas can outnumber the true delimiter, but then it is in nearly every line as well.
        for other in "\t;":
            if scores[other][1] >= max(scores[","][1], _NEARLY_ALL * len(lines)) and scores[other][0]:
                return other
    spaced = [line.split() for line in lines if not line.startswith("#")]
    if (
        len({len(row) for row in spaced}) == 1
        and len(spaced[-1]) > 1
        and all(re.fullmatch(r"[\d.eE+-]+", cell) for row in spaced[1:] for cell in row)
        and scores["\t"][1] < len(spaced)
        and not any("," in line or ";" in line for line in lines if not line.startswith("#"))
    ):
        return " "
    return best if any(scores[best]) else ","


def _rows(
    name: str, text: io.TextIOWrapper, delimiter: str, skip_first: bool
) -> Iterator[tuple[int, list[str]]]:
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        while line := text.readline(_LONGEST_LINE):
            if len(line) > _LONG_LINE:
                if len(line) == _LONGEST_LINE:
                    raise InputError(f"{name} has a line of over {len(line):,} characters; it is not a table")
                check_limit("columns", line.count(delimiter) // 2, name)
            yield line.strip() + "\n" if delimiter == " " else line.rstrip("\x00")
        ended = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    last = 0
    try:
        for row in reader:
            # A quote that is never closed, or closed by the next stray one, would swallow rows unseen.
            if ended or (reader.line_num > last + 1 and _swallows_rows(row, delimiter)):
                cell = next((each for each in row if "\n" in each), row[-1])
                raise InputError(f"{name}, line {last + 1}: a quotation mark is not closed in {quoted(cell)}")
            if last or not skip_first:
                yield last + 1, row
            last = reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, line {last + 1}: {error}; look for a quotation mark left open") from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    return any(
        line[:1].isdigit() and line.count(delimiter) >= max(len(row) - 1, 1)
        for cell in row
        for line in cell.split("\n")[1:]
    )
