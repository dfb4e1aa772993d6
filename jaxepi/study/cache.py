"""What the command line keeps between its runs, beside JAX's compiled programs."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import jax

from ..errors import InputError
from ..inference.archive import atomic
from ..inference.saving import versions

_DIGEST = 32  # bytes of the checksum that opens each file


class Cache:
    """Files that hold only for this source of jaxepi, these libraries and these settings."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        settings = sorted(each for each in os.environ.items() if each[0].startswith(("JAX_", "EQX_")))
        context = repr((versions(), settings, jax.default_backend())).encode()
        self._context = hashlib.sha256(b"".join([context, *(path.read_bytes() for path in sources)])).digest()

    def get(self, kind: str, name: bytes, make: Callable[[], bytes]) -> bytes:
        """What was kept under this name, if it is whole; otherwise `make()`, which is then kept."""
        path = self._folder / f"{kind}-{hashlib.sha256(self._context + name).hexdigest()}-cache"
        with contextlib.suppress(OSError):
            data = path.read_bytes()
            if hashlib.sha256(data[_DIGEST:]).digest() == data[:_DIGEST]:
                return data[_DIGEST:]
        made = make()
        with contextlib.suppress(InputError), atomic(path) as file:
            file.write(hashlib.sha256(made).digest() + made)
        return made
