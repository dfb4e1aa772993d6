"""Data files named by address and checksum."""

import hashlib
import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO
from urllib.parse import unquote, urlsplit

from ..errors import InputError
from .limits import check_limit

_TIMEOUT = 60  # seconds of silence: patient with a slow server, without hanging on a dead one
_PAUSES = (0.5, 2.0, 6.0)  # seconds before each further try
_BUSY = {408, 425, 429, 500, 502, 503, 504}  # answers that may be others a moment later
_CHUNK_BYTES = 1 << 16  # written between checks of the size limit
_FOLDER_DIGITS = 16  # of the checksum: enough to keep versions apart, in a path that stays short


def download(url: str, sha256: str) -> Path:
    """The path of the file at `url`, whose SHA-256 checksum (64 hexadecimal digits) must be `sha256`.

    The folder in the environment variable `JAXEPI_DATA` is searched by file name first. Otherwise the file is
    fetched once into the user's cache folder, or that in `JAXEPI_CACHE`. A file with another checksum is
    refused wherever it is found. A busy server or a broken connection is tried three more times.
    """
    name = _file_name(url)
    expected = str(sha256).strip().lower().removeprefix("sha256:")
    if not re.fullmatch(r"[0-9a-f]{64}", expected):
        raise InputError(f"sha256={sha256!r} for {name} is not a SHA-256 checksum of 64 hexadecimal digits")
    folder = os.environ.get("JAXEPI_DATA")
    if folder:
        local = Path(folder).expanduser() / name
        if os.path.isfile(local):
            verify_checksum(local, expected, f"{local} (found through JAXEPI_DATA)")
            return local

    import pooch

    def fetch(
        fname: str, action: str | os.PathLike[str] | None, pooch: object, *, check_only: bool | None = None
    ) -> None:
        assert action is not None  # pooch gives no path only to ask whether a file exists.
        for pause in (*_PAUSES, None):
            try:
                with open(action, "w+b") as file:
                    over_http(fname, _Limited(file, name), pooch)
                break
            except OSError as error:
                if pause is None or not _may_pass(error):
                    raise
                time.sleep(pause)
        verify_checksum(Path(action), expected, f"{name}, downloaded from {url},")

    over_http: Callable[..., object] = pooch.HTTPDownloader(timeout=_TIMEOUT, chunk_size=_CHUNK_BYTES)
    # A folder per checksum lets two versions of a file keep the same name.
    root = Path(os.environ.get("JAXEPI_CACHE") or pooch.os_cache("jaxepi")).expanduser()
    cache = root / expected[:_FOLDER_DIGITS]
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        return Path(pooch.retrieve(url, f"sha256:{expected}", fname=name, path=cache, downloader=fetch))
    except InputError:
        raise
    except (OSError, ValueError) as error:
        status = getattr(getattr(error, "response", None), "status_code", None)
        reason = f"the server answered {status}" if status else type(error).__name__
        raise InputError(
            f"could not download {name} from {url} into {cache} ({reason}); "
            "to work offline, put the file in a folder and name that folder in JAXEPI_DATA"
        ) from error
    finally:
        logger.setLevel(level)


def _may_pass(error: OSError) -> bool:
    from requests import exceptions

    if isinstance(error, exceptions.HTTPError):
        return error.response is not None and error.response.status_code in _BUSY
    broken = exceptions.ConnectionError, exceptions.Timeout, exceptions.ChunkedEncodingError
    return isinstance(error, broken) and not isinstance(error, exceptions.SSLError)


class _Limited:
    """A file that refuses to grow past what the readers take."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self.file = file
        self.name = name

    def write(self, chunk: bytes) -> None:
        check_limit("bytes", self.file.tell() + len(chunk), f"the download of {self.name}")
        self.file.write(chunk)

    def flush(self) -> None:
        self.file.flush()


def _file_name(url: str) -> str:
    try:
        parts = urlsplit(str(url))
        name = re.split(r"[/\\]", unquote(parts.path))[-1]
        if parts.scheme in ("http", "https") and parts.hostname and name.strip(".") and name.isprintable():
            return name.replace(":", "_")
    except ValueError:
        pass
    raise InputError(f"url={url!r} is not an http or https address that ends in a file name")


def verify_checksum(path: Path, expected: str, owner: str) -> None:
    try:
        with path.open("rb") as file:
            found = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if found != expected:
        raise InputError(
            f"{owner} has the SHA-256 checksum {found}, not {expected}; "
            "it is damaged or another version, so replace it or correct sha256="
        )
