"""The folder that a command writes to: checked before the work, and filled only when all is written."""

import contextlib
import itertools
import json
import math
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

from ..errors import InputError, JaxepiWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 130  # sharp on a screen, in a file small enough to send

# Each command's files. The last is put in place last, so its presence marks a finished result.
FILES = {
    "fit": (
        "parameters.csv",
        "matrices.csv",
        "profiles.csv",
        "fitted.csv",
        "effective_r.csv",
        "report.html",
        "result.jaxepi",
        "result.json",
    ),
    "simulate": (
        "compartments.csv",
        "flows.csv",
        "shortfalls.csv",
        "densities.csv",
        "fields.csv",
        "simulation.png",
        "simulation.json",
    ),
    "analyze": ("next_generation_matrix.csv", "equilibria.csv", "elasticities.csv", "analysis.json"),
    "demo": ("counts.csv", "study.toml", "estimates.csv", "demo.png"),
}


class Output:
    """The results of one `command` in `folder`, or by default in the first free folder of its usual name.

    Work in progress lies in a hidden folder inside, which goes when the result is in place.
    """

    def __init__(self, command: str, folder: Path | None, overwrite: bool) -> None:
        self._command = command
        self._names = FILES[command]
        self._overwrite = overwrite
        self.folder = self._first_free() if folder is None else Path(os.path.expanduser(folder))
        self.work = self._work(self.folder)
        self._made: list[Path] = []

    def _first_free(self) -> Path:
        stem = "jaxepi-demo" if self._command == "demo" else "results"
        folder = Path(stem)
        numbers = itertools.count(2)
        while os.path.isfile(folder) or self._taken(folder):
            folder = Path(f"{stem}-{next(numbers)}")
        return folder

    def _work(self, folder: Path) -> Path:
        return folder / f".jaxepi-{self._command}"

    def _taken(self, folder: Path) -> list[str]:
        """The files in `folder` that would be replaced unasked."""
        present = [name for name in self._names if os.path.lexists(folder / name)]
        cut_short = self._names[-1] not in present and os.path.isdir(self._work(folder) / "earlier")
        return [] if self._overwrite or cut_short else present

    def _check(self) -> None:
        if taken := self._taken(self.folder):
            raise InputError(
                f"{self.folder} already holds {taken[-1]}; give another --out, or --overwrite to replace it"
            )
        for name in self._names:
            if os.path.isdir(self.folder / name):
                raise InputError(
                    f"{self.folder / name} is a folder, where a file must go; give another --out"
                )

    def reserve(self, names: Sequence[str]) -> None:
        """Further files that belong to this result, or to the one that it replaces."""
        self._names = (*names, *self._names)
        self._check()

    def __enter__(self) -> Self:
        self._check()
        if os.path.isfile(self.folder):
            raise InputError(f"--out {self.folder} is a file; name a folder")
        self._made = [each for each in (self.work, *self.work.parents) if not os.path.lexists(each)]
        with self._writing():
            self.work.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):  # a folder that holds a result or a checkpoint is not empty
            for each in self._made:
                each.rmdir()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot write to {self.folder}: {error.strerror or error}") from None

    @contextlib.contextmanager
    def draft(self) -> Iterator[Path]:
        """A folder to write to. Its files take the place of the earlier result once all are written."""
        with self._writing():
            self.work.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self.work, ignore_cleanup_errors=True) as made:
                yield Path(made)
                self._check()  # another run may have finished meanwhile
                self._publish(Path(made))
            shutil.rmtree(self.work, ignore_errors=True)

    def _publish(self, draft: Path) -> None:
        for path in draft.iterdir():
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        # Files can only be replaced one by one, so the earlier ones stay together until that is done.
        if not (self.work / "earlier").exists():
            copies = draft / "earlier"
            copies.mkdir()
            for name in self._names:
                if (self.folder / name).exists():
                    shutil.copy2(self.folder / name, copies)
            os.replace(copies, self.work / "earlier")
        for name in self._names:
            if (draft / name).exists():
                os.replace(draft / name, self.folder / name)
            else:
                (self.folder / name).unlink(missing_ok=True)


@contextlib.contextmanager
def dispensable(path: Path) -> Iterator[Path]:
    """For a picture or a report, whose failure must not cost the numbers: it leaves a warning and no file."""
    try:
        yield path
    except Exception as error:
        path.unlink(missing_ok=True)
        warnings.warn(
            f"{path.name} could not be drawn ({type(error).__name__}: {error}); the other results are kept",
            JaxepiWarning,
            stacklevel=1,
        )


def save_picture(figure: "Figure", path: Path) -> None:
    import matplotlib.pyplot as plt

    figure.savefig(path, dpi=_DOTS_PER_INCH)
    plt.close(figure)


def write_json(content: Mapping[str, object], path: Path) -> None:
    """Write strict JSON, in which a number that is infinite or not known is `null`."""
    path.write_text(
        json.dumps(_plain(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n", "utf-8"
    )


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if tolist := getattr(value, "tolist", None):
        return _plain(tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
