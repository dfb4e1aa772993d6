"""One way in for every reader: a path, an open file or a pandas object becomes a grid of cells."""

import os
import stat
from pathlib import Path
from typing import IO

import pandas as pd

from ...errors import InputError
from ..limits import LIMITS, check_limit
from .delimited import BLOCK, check_lines, read_text
from .grid import Grid, grid_of_frame
from .packed import PARQUET, ZIP, is_packed, is_workbook, read_parquet, unpacked
from .workbook import read_workbook

Source = str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame | pd.Series

_LONGEST_PATH_SHOWN = 300  # A "path" may be a whole table, given as text by mistake.
_MARK_BYTES = 8  # by which a format is known
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook; save it as plain xlsx or CSV",
    **dict.fromkeys(
        (b"RDX2\n", b"RDX3\n", b"X\n\x00"), "an R data file; load it yourself and pass the DataFrame"
    ),
    b"%PDF": "a PDF document; export the table as CSV or xlsx",
}


def open_grid(
    source: Source,
    sheet: str | int | None,
    encoding: str | None,
    delimiter: str | None,
    with_index: bool = False,
    percent_signs: bool = False,
) -> Grid:
    """The cells of `source`. Its format is told by its content, never by its name."""
    if isinstance(source, pd.Series):
        return grid_of_frame(source.to_frame("count" if source.name is None else source.name), True)
    if isinstance(source, pd.DataFrame):
        return grid_of_frame(source, with_index)
    if isinstance(source, str | os.PathLike):
        name, data = _read_path(source)
    elif hasattr(source, "read"):
        name = Path(str(getattr(source, "name", "the file"))).name
        try:
            data = source.read(LIMITS["bytes"] + 1)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {name}: {error}; pass its path instead") from None
        check_limit("bytes", len(data), name)
        if isinstance(data, str):
            data = data.encode(errors="replace")
            encoding = "utf-8"
    else:
        raise InputError(
            f"the source must be a path, an open file or a DataFrame; got {type(source).__name__}"
        )
    if is_packed(data):
        name, data, sheet = unpacked(name, data, sheet)
        if not is_packed(data):
            check_lines(name, (data[first : first + BLOCK] for first in range(0, len(data), BLOCK)))
    if data.startswith(ZIP) and is_workbook(data):
        return read_workbook(name, data, sheet, percent_signs)
    if data.startswith(PARQUET):
        if (sheet, encoding, delimiter) != (None, None, None):
            raise InputError(f"{name} is a Parquet file; leave out sheet=, encoding= and delimiter=")
        return grid_of_frame(read_parquet(name, data), with_index, name)
    if is_packed(data):
        raise InputError(f"{name} is an archive within an archive; unpack the outer one")
    for mark, description in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"{name} is {description}")
    if sheet is not None:
        raise InputError(f"sheet={sheet!r} was given, but {name} is not an xlsx workbook")
    return read_text(name, data, encoding, delimiter)


def _read_path(source: str | os.PathLike[str]) -> tuple[str, bytes]:
    if str(source).startswith(("http://", "https://")):
        raise InputError(f"{source} is an address; read download(url, sha256) to pin the file's version")
    try:
        path = Path(source).expanduser()
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a file")
        check_limit("bytes", status.st_size, path.name)
        with path.open("rb") as file:
            if not is_packed(file.read(_MARK_BYTES)):
                file.seek(0)
                check_lines(path.name, iter(lambda: file.read(BLOCK), b""))
        return path.name, path.read_bytes()
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot read {str(source)[:_LONGEST_PATH_SHOWN]}: {getattr(error, 'strerror', error)}"
        ) from None
