"""Progress kept on disk, so that long work resumes after it was stopped.

A part names its problem by a digest, which only the installation that wrote it can check: another release or
another Python may digest the same problem differently, or solve it better. A part from any other writer is
therefore tested instead, by computing again something that it stores.
"""

import fnmatch
import functools
import hashlib
import os
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from . import __version__
from .archive import read_archive, write_archive
from .arrays import Numbers, float_type
from .calls import warn
from .errors import InputError, OtherProblem
from .fingerprint import fingerprint

Part = dict[str, Any]  # nested dictionaries and lists of arrays, numbers, text and `None`

_SUFFIX = ".checkpoint"
_MARK = "problem"  # the part that is written before any work
_WORK_PER_SAVE = 20  # as a ratio of times

# How far a log-likelihood may move when it is computed again: an amount, and a share for each precision.
_ABSOLUTE_SLACK = 0.01
_SLACK_IN_FLOAT64 = 1e-6
_SLACK_IN_FLOAT32 = 1e-4


@functools.cache
def _writer() -> str:
    """A digest of all that a fingerprint depends on beside the problem."""
    digest = hashlib.sha256(f"{__version__} {sys.version} {jax.__version__}".encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class Checkpoint:
    """A folder of named parts that belong to one problem. Each part is written whole or not at all.

    Args:
        folder: made if need be. With `None` nothing is kept, so that callers need no special case.
        pattern: that the names of this kind of work's parts match.
        problem: everything that the answer depends on: models, data, settings and seed. A folder that holds
            the progress of another problem is refused.
    """

    def __init__(self, folder: str | os.PathLike[str] | None, pattern: str = "", *problem: object) -> None:
        if not (folder is None or isinstance(folder, str | os.PathLike)):
            raise InputError(f"checkpoint must be the path of a folder, got {folder!r}")
        self.folder = None if folder is None else Path(folder).expanduser()
        self._ready = 0.0
        if self.folder is None:
            return
        self._problem, sure = fingerprint(float_type(), pattern, problem)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"checkpoint={self.folder} cannot be made a folder: {error.strerror}") from None
        if not all(fnmatch.fnmatch(name, pattern) for name in self.names()):
            raise self.refusal()
        # Written at once, so that a folder that is taken or cannot be written is known before the work.
        if self.load(_MARK)[0] is None:
            self.save(_MARK, {})
        elif not sure:
            warn(
                f"resuming from {self.folder}, though a function of this problem reads something that "
                "cannot be compared, such as a file; if that has changed, delete the folder"
            )

    def names(self) -> list[str]:
        """Those of the parts that hold progress."""
        paths = () if self.folder is None else self.folder.glob(f"*{_SUFFIX}")
        return sorted(path.stem for path in paths if path.stem != _MARK)

    def refusal(self) -> OtherProblem:
        return OtherProblem(
            f"{self.folder} holds the checkpoint of another problem: the model, data, settings or "
            "precision differ; delete it to start afresh, or name another folder"
        )

    def load(self, name: str) -> tuple[Part | None, bool]:
        """What was last saved under `name`, or `None`; and whether it is known to be of this problem.

        If it is not, the caller must test it, and raise `refusal()` if it fails.
        """
        content = self._read(name)
        if content is None:
            return None, True
        checked = content.get("writer") == _writer()
        if "state" not in content or (checked and content.get("problem") != self._problem):
            raise self.refusal()
        return content["state"], checked

    def by_another_writer(self, name: str) -> bool:
        content = self._read(name)
        return content is not None and content.get("writer") != _writer()

    def tag(self, text: str) -> str:
        """A short name for `text` that no other problem or writer would give it."""
        if self.folder is None:
            return ""
        return hashlib.sha256(f"{text} {self._problem} {_writer()}".encode()).hexdigest()[:8]

    def _read(self, name: str) -> Part | None:
        if self.folder is None:
            return None
        path = self.folder / f"{name}{_SUFFIX}"
        if not path.exists():
            return None
        try:
            return read_archive(path, "checkpoint")
        except InputError as error:
            raise InputError(f"{error}; delete {self.folder} to start afresh") from None

    def save(self, name: str, state: Part) -> None:
        if self.folder is None:
            return
        began = time.monotonic()
        content = {"problem": self._problem, "writer": _writer(), "state": state}
        write_archive(self.folder / f"{name}{_SUFFIX}", content)
        ended = time.monotonic()
        self._ready = ended + _WORK_PER_SAVE * (ended - began)

    def due(self) -> bool:
        """Whether saving now keeps the time spent on saving small."""
        return self.folder is not None and time.monotonic() >= self._ready


def same_log_likelihood(now: Numbers | float, stored: Numbers | float) -> bool:
    """Whether values that were computed again are the stored ones, but for the solver's error."""
    relative = _SLACK_IN_FLOAT64 if float_type() == np.float64 else _SLACK_IN_FLOAT32
    return bool(np.all(np.abs(np.subtract(now, stored)) <= _ABSOLUTE_SLACK + relative * np.abs(stored)))
