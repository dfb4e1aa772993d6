"""The members of an ensemble in a checkpoint: parts that each hold a stretch of them, at one resolution."""

import hashlib
import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from ..arrays import float_type
from ..checkpoint import Checkpoint
from ..free.priors import Values
from ..parallel import from_first
from ..solver.accuracy import rounding_floor
from ..solver.resolution import Resolution

Stretch = tuple[np.ndarray, np.ndarray]  # the outputs and the notes of consecutive members
PATTERN = "*-*"  # a part is named by a tag for its problem and resolution, and by its first member

# A part is written after so much time or output: less loses less work, and makes more files.
_SAVE_SECONDS = 2.0
_SAVE_BYTES = 2**26
# The members of a part from another writer that are solved again: evenly spread, and extreme in an output.
_EVEN_CHECKS = 8
_EXTREME_CHECKS = 56
_LEAST_SIZE = 1e-6  # of the largest output; differences in smaller outputs are measured against this
_OTHER_RESOLUTION = 0.01  # of an output's size; members that differ by more are of another problem
_LEAST_RESOLVED = 0.1  # as `_LEAST_SIZE`, for that verdict: a solver's error is a share of the peak


def begun_without_chains(store: Checkpoint) -> bool:
    """Whether it holds members from a release that solved every wait on a grid, as the rest must then be."""
    parts = (store.load(name)[0] for name in _foreign_firsts(store))
    return bool(from_first(np.array(any(part is not None and "knows_chains" not in part for part in parts))))


def _foreign_firsts(store: Checkpoint) -> list[str]:
    """The first part of each pass that another writer began."""
    return [name for name in store.names() if name.endswith("-0") and store.by_another_writer(name)]


class StoredMembers:
    """One pass over `values`. Under `jax.distributed` the first process alone reads and writes.

    Args:
        solve: gives the members with some rows of values.
        independent: the rows come from a table, so that one says nothing of another.
    """

    def __init__(
        self,
        store: Checkpoint,
        resolution: Resolution | None,
        values: Values,
        solve: Callable[[Values], Stretch],
        *,
        independent: bool,
    ) -> None:
        self.done = 0
        self._store = store
        self._values = values
        self._solve = solve
        self._independent = independent
        self._prefix = store.tag(str(resolution))
        self._pending: list[Stretch] = []
        self._saved_at = -math.inf

    def saved(self, widths: tuple[int, int]) -> Iterator[Stretch]:
        """The stretches from the first member on that need not be solved."""
        self._prefix = self._stored_prefix(widths)
        while (part := self._load(self._prefix, widths)) is not None:
            stretch, gap, _ = part
            if gap > rounding_floor() ** 0.5:
                raise self._store.refusal()
            self.done += len(stretch[0])
            yield stretch

    def add(self, stretch: Stretch) -> None:
        """The next members, which are saved when that is due."""
        if self._store.folder is None:
            return
        self._pending.append(stretch)
        late = time.monotonic() > self._saved_at + _SAVE_SECONDS
        if late or len(self._pending) * stretch[0].nbytes > _SAVE_BYTES:
            self.flush()

    def flush(self) -> None:
        if not self._pending:
            return
        outputs, notes = map(np.concatenate, zip(*self._pending, strict=True))
        part = {"outputs": outputs, "notes": notes, "values": self._digest(len(notes)), "knows_chains": True}
        self._store.save(f"{self._prefix}-{self.done}", part)
        self.done += len(notes)
        self._saved_at = time.monotonic()
        self._pending.clear()

    def _digest(self, count: int) -> str:
        values = np.ascontiguousarray(self._values[self.done : self.done + count])
        return hashlib.sha256(values.data).hexdigest()

    def _stored_prefix(self, widths: tuple[int, int]) -> str:
        """Under which this pass is stored. Another writer may have named its resolution otherwise."""
        foreign = [name.removesuffix("-0") for name in _foreign_firsts(self._store)]
        gaps = {}
        for index in range(int(from_first(np.array(len(foreign))))):
            prefix = foreign[index] if foreign else ""
            part = self._load(prefix, widths)
            _, gap, gaps[prefix] = part or (None, math.inf, math.inf)
            if gap <= rounding_floor() ** 0.5:
                return prefix
        if min(gaps.values(), default=0) > _OTHER_RESOLUTION:
            raise self._store.refusal()
        # What was solved otherwise stays as it is, and these members are solved again beside it.
        return self._prefix

    def _load(self, prefix: str, widths: tuple[int, int]) -> tuple[Stretch, float, float] | None:
        """The next part, and how far it is from this problem: in any output, and in the large ones."""
        part, checked = self._store.load(f"{prefix}-{self.done}")
        count = 0
        fits = True
        every = False  # whether to solve all its members again, and not only a few
        if part is not None:
            count = len(part["outputs"])
            fits = part["outputs"].shape[1] == widths[0] and part["outputs"].dtype == float_type()
            fits &= self.done + count <= len(self._values)
            every = part["values"] != self._digest(count) if "values" in part else self._independent
        count, fits, every, checked = from_first(np.array([count, fits, every, checked], np.int32)).tolist()
        if not fits:
            raise self._store.refusal()
        if not count:
            return None
        outputs, notes = (
            from_first(np.zeros((count, width), float_type()) if part is None else part[name])
            for name, width in zip(("outputs", "notes"), widths, strict=True)
        )
        if checked:
            return (outputs, notes), 0.0, 0.0
        rows = np.arange(count) if every else _spot_checks(outputs)
        solved_again, _ = self._solve(self._values[self.done + rows])
        gap, in_large = (_gap(solved_again, outputs[rows], least) for least in (_LEAST_SIZE, _LEAST_RESOLVED))
        return (outputs, notes), gap, in_large


def _spot_checks(outputs: np.ndarray) -> np.ndarray:
    """A change that reaches few members, such as a cap, is likeliest to reach the extreme ones."""
    even = np.linspace(0, len(outputs) - 1, _EVEN_CHECKS).round().astype(int)
    missing = np.isnan(outputs)
    least = np.where(missing, np.inf, outputs).argmin(0)
    greatest = np.where(missing, -np.inf, outputs).argmax(0)
    extreme, how_often = np.unique([least, greatest], return_counts=True)
    return np.union1d(even, extreme[np.argsort(-how_often, kind="stable")[:_EXTREME_CHECKS]])


def _gap(now: np.ndarray, stored: np.ndarray, least: float) -> float:
    """The largest difference over the size of its output, or over the share `least` of the largest."""
    same = (now == stored) | (np.isnan(now) & np.isnan(stored))
    sizes = np.max(np.abs(now), 0, where=np.isfinite(now), initial=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = np.abs(now - stored) / np.maximum(sizes, least * sizes.max())
    return float(np.max(np.where(same, 0, np.nan_to_num(gaps, nan=np.inf))))
