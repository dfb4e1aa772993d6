"""Files that are compressed, in an archive, or in Parquet's columns."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from ...errors import InputError, unknown
from ..cells import key
from ..limits import LIMITS, check_limit
from ..messages import quoted_list
from .delimited import BLOCK

ZIP = b"PK\x03\x04"
PARQUET = b"PAR1"
_COMPRESSED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_TABLES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".parquet"}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def is_packed(data: bytes) -> bool:
    return data.startswith((ZIP, PARQUET, *_COMPRESSED))


def is_workbook(data: bytes) -> bool:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return any(each.endswith("workbook.xml") for each in archive.namelist())
    except _DAMAGE:
        return False


def unpacked(name: str, data: bytes, sheet: str | int | None) -> tuple[str, bytes, str | int | None]:
    """The name and bytes of the file within, and `sheet` unless it chose that. A workbook stays as it is."""
    try:
        for mark, opened in _COMPRESSED.items():
            if data.startswith(mark):
                return name, _within_limit(name, lambda opened=opened: opened(io.BytesIO(data))), sheet
        if not data.startswith(ZIP):
            return name, data, sheet
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if is_workbook(data):
                return name, data, sheet
            member, sheet = _member(name, archive.namelist(), sheet)
            name = f"{name} ({member})"
            return name, _within_limit(name, lambda: archive.open(member)), sheet
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{name} is a damaged xlsx workbook or archive, or a locked one ({type(error).__name__}); "
            "fetch or save it again"
        ) from error


def _within_limit(name: str, opened: Callable[[], Any]) -> bytes:
    """What an archive says of its size may be wrong. So it is unpacked twice: first only to be measured."""
    size = 0
    with opened() as file:
        while size <= LIMITS["bytes"] and (block := file.read(BLOCK)):
            size += len(block)
    check_limit("bytes", size, f"{name}, unpacked in part,")
    with opened() as file:
        return file.read()


def _member(name: str, members: list[str], sheet: str | int | None) -> tuple[str, str | int | None]:
    paths = {each: PurePosixPath(each) for each in members if not each.endswith("/")}
    files = [each for each, path in paths.items() if not path.name.startswith(".")]
    if "mimetype" in files or "[Content_Types].xml" in files or not files:
        raise InputError(f"{name} is an archive but no xlsx workbook; save the table as xlsx or CSV")
    tables = [
        each
        for each in files
        if paths[each].suffix.lower() in _TABLES and not key(paths[each].stem).startswith(("readme", "licen"))
    ] or files
    for named in (
        [each for each in files if key(each) == key(sheet)],
        [each for each in files if key(paths[each].name) == key(sheet)],
    ):
        if len(named) == 1:
            return named[0], None
    if len(tables) == 1 and (sheet is None or tables[0].lower().endswith(".xlsx")):
        return tables[0], sheet
    if sheet is None:
        raise InputError(f"{name} holds the files {quoted_list(tables)}; choose one with sheet=")
    if isinstance(sheet, int) and 1 <= sheet <= len(tables):
        return tables[sheet - 1], None
    raise unknown("file", sheet, files, name)


def read_parquet(name: str, data: bytes) -> pd.DataFrame:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise InputError(f'{name} is a Parquet file, which needs: pip install "jaxepi[parquet]"') from None
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        check_limit("rows", about.num_rows, name)
        check_limit("columns", about.num_columns, name)
        check_limit("cells", about.num_rows * about.num_columns, name)
        size = sum(about.row_group(each).total_byte_size for each in range(about.num_row_groups))
        check_limit("bytes", size, f"{name}, unpacked,")
        # Text stays in its dictionary, where a long label is held once.
        text = [each.name for each in file.schema_arrow if str(each.type).endswith("string")]
        return parquet.ParquetFile(io.BytesIO(data), read_dictionary=text).read().to_pandas()
    except InputError:
        raise
    except (ArrowException, OSError, ValueError) as error:
        raise InputError(
            f"{name} is a damaged Parquet file ({type(error).__name__}); fetch it again"
        ) from error
