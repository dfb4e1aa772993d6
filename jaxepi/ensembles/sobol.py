"""Sobol indices: the shares of an output's variance that are due to each parameter.

Two independent sets of draws, A and B, are solved, and for each parameter A again with that parameter taken
from B. The first-order index is Saltelli's estimate and the total index Jansen's. The draws come in
independent replicates, and the jackknife over those gives intervals that also hold for quasi-random points.
Only sums over draws are kept.

Saltelli and others (2010), "Variance based sensitivity analysis of model output. Design and estimator for
the total sensitivity index". Jansen (1999), "Analysis of variance designs for model output".
"""

import numbers
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..arrays import float_type
from ..calls import one_call, warn
from ..data.kinds import DateLike, TimeUnit
from ..errors import InputError, SolveError
from ..free import priors
from ..free.space import ParameterSpace
from ..models.base import AbstractModel
from ..models.start import AbstractStart
from ..solver.prepare import clock_for
from ..solver.resolution import Resolution
from ..solver.run import Run
from .batches import Batching
from .outputs import Request
from .runner import Members, Outcome
from .worst_case import OK

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_REPLICATES = 16  # more give steadier intervals, but each then covers the space less evenly
_ROUNDING = 100  # in units of the last place: an output that varies by less is constant
_MOST_ROWS = 20  # in a `repr`
_INDICES = ["first", "total"]
MAX_INDICES = 5_000_000  # parameters × numbers in the output


@one_call
def sobol_indices(
    model: AbstractModel,
    start: AbstractStart | Run | None = None,
    times: ArrayLike | Sequence[DateLike] | None = None,
    *,
    of: Request,
    draws: int = 1024,
    key: int | Array = 0,
    method: str = "sobol",
    grouped: bool = False,
    level: float = 0.95,
    tolerance: float = 1e-4,
    resolution: Resolution | None = None,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
    batch: int | None = None,
    chunk: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> "SobolIndices":
    """The first-order and total Sobol index of each `Free`, drawn from its prior, with intervals.

    The first-order index is the share of the variance that a parameter causes alone; the total index adds
    its interactions with the others. Arguments that are not listed are those of `ensemble`.

    Args:
        of: the name of a compartment or flow, or a function of the run, or of the run and the model, that
            returns an array of any shape. Without start and times it is a function of the model.
        draws: the size of the base sample, best a power of 2. It takes `draws × (parameters + 2)` members.
        grouped: give one index to each whole `Free`, such as a matrix, and not one to each of its entries.
        level: the coverage of the intervals, which show the error from having only so many draws.
    """
    count = priors.whole(draws, "draws", 2 * _REPLICATES)
    seed = priors.seed_of(key)
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must be a number between 0 and 1, got {level!r}")
    if not isinstance(of, str) and not callable(of):
        raise InputError(f"of must be the name of a compartment or a flow, or a function, got {of!r:.200}")
    runner = Members(
        model,
        start,
        times,
        of,
        "of",
        tolerance=tolerance,
        resolution=resolution,
        clock=clock_for(model, start, origin, time_unit),
        batching=Batching(batch, chunk),
    )
    space = runner.space
    layout = runner.layout
    if len(layout.outputs) > 1:
        raise InputError("of must return one array; stack the values, or make a call for each")
    priors.require_priors(space)
    factors = _factors(space, grouped)
    priors.check_count(
        count * (len(factors) + 2), space.size, f"draws={count:,} with {len(factors):,} parameters"
    )
    if len(factors) * layout.size > MAX_INDICES:
        raise InputError(
            f"{len(factors):,} parameters and an output of {layout.size:,} numbers pass the limit of "
            f"{MAX_INDICES:,} indices; use grouped=True, or a smaller output"
        )

    replicate = np.arange(count) * _REPLICATES // count
    values = _design(space, factors, replicate, seed, method)
    sums, outcome = runner.run(
        values, lambda: _Sums(replicate, len(factors), layout.size), checkpoint, progress
    )
    return SobolIndices(runner, list(factors), sums, float(level), outcome)


def _design(
    space: ParameterSpace, factors: dict[str, list[int]], replicate: np.ndarray, seed: list[int], method: str
) -> priors.Values:
    """The members' values: for each draw A, B, and then A with each factor from B."""
    points = [
        priors.uniforms(size, 2 * space.size, [*seed, index], method)
        for index, size in enumerate(np.bincount(replicate))
    ]
    count = len(replicate)
    drawn = priors.from_priors(space, np.concatenate(points).reshape(2 * count, -1), seed)
    pairs = drawn.reshape(count, 2, -1)
    from_second = np.zeros((len(factors) + 2, space.size), bool)
    from_second[1] = True
    for row, entries in zip(from_second[2:], factors.values(), strict=True):
        row[entries] = True
    return np.where(from_second, pairs[:, 1:], pairs[:, :1]).reshape(-1, space.size)


def _factors(space: ParameterSpace, grouped: bool) -> dict[str, list[int]]:
    """The entries that each index stands for."""
    if grouped:
        entries = {each.name: priors.entries(each).tolist() for each in space.parameters}
        return {name: own for name, own in entries.items() if own}
    for each in space.parameters:
        if each.prior is not None and priors.plain(each.prior).event_shape:
            raise InputError(
                f"Sobol indices need independent parameters, but the prior of {each.name} ties its entries "
                "together; use grouped=True"
            )
    return {name: [entry] for entry, name in enumerate(space.names)}


class _Sums:
    """Sums over the draws of each replicate. A draw is the members A, B, and A with each factor from B."""

    def __init__(self, replicate: np.ndarray, factors: int, columns: int) -> None:
        self._replicate = replicate
        self._done = 0  # draws
        self._width = factors + 2  # members in a draw
        self._rest = np.empty((0, columns)), np.empty(0, bool)  # the members of a draw that is not yet whole
        self.centre: np.ndarray | None = None  # taken off every output, so that squares keep their digits
        self.counts = np.zeros(_REPLICATES)
        self.moments = np.zeros((_REPLICATES, 2, columns))  # of A and B together
        self.changes = np.zeros((_REPLICATES, 3, factors, columns))  # the change, times B, and its square

    def add(self, outputs: np.ndarray, ok: np.ndarray) -> None:
        outputs, ok = (np.concatenate(pair) for pair in zip(self._rest, (outputs, ok), strict=True))
        end = len(ok) - len(ok) % self._width
        self._rest = outputs[end:], ok[end:]
        whole = np.asarray(ok[:end].reshape(-1, self._width).all(1))
        replicate = self._replicate[self._done : self._done + len(whole)][whole]
        draws = outputs[:end].reshape(len(whole), self._width, outputs.shape[1])[whole]
        self._done += len(whole)
        if not len(draws):
            return
        if not np.isfinite(draws).all():
            raise InputError("of is NaN or infinite for some draws, so it has no variance to share out")
        self.centre = draws[0, 0] if self.centre is None else self.centre
        for index in np.unique(replicate):
            own = draws[replicate == index] - self.centre
            change = own[:, 2:] - own[:, :1]
            self.counts[index] += len(own)
            self.moments[index] += [np.mean(own[:, :2] ** power, 1).sum(0) for power in (1, 2)]
            self.changes[index] += [change.sum(0), np.sum(change * own[:, 1:2], 0), np.sum(change**2, 0)]

    def variances(self, without: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The variance due to each factor, of shape (factor, index, column), and the whole variance."""
        count, moments, changes = (
            each.sum(0) - (0 if without is None else each[without])
            for each in (self.counts, self.moments, self.changes)
        )
        mean, square = moments / count
        change, product, squared = changes / count
        variance = square - mean**2
        # What varies by rounding alone, as a conserved total does, is constant.
        varies = variance > (_ROUNDING * np.finfo(float_type()).eps * (mean + self.centre)) ** 2
        first = product - mean * change
        total = squared / 2
        return np.stack([first, total], 1) * varies, variance * varies


def _shares(parts: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """The indices of each column, and as a last column those of all together."""
    parts, whole = (np.concatenate([each, each.sum(-1, keepdims=True)], -1) for each in (parts, whole))
    return parts / np.where(whole > 0, whole, np.inf)


def _jackknife_margin(sums: _Sums, level: float) -> np.ndarray:
    """Half the width of each index's interval."""
    from scipy.special import stdtrit

    replicates = np.flatnonzero(sums.counts)
    count = len(replicates)
    if count < 2:
        raise SolveError("nearly every draw has a member that failed; narrow the priors")
    without_one = np.array([_shares(*sums.variances(without=int(index))) for index in replicates])
    return stdtrit(count - 1, (1 + level) / 2) * np.sqrt((count - 1) * without_one.var(0))


class SobolIndices:
    """What `sobol_indices` returns. Indices are shares of the variance, from 0 to 1 but for sampling error.

    Where the output does not vary, as at the start of a run, they are 0.

    Attributes:
        first, total: DataArrays of shape (parameter, *output).
        variance: the output's variance, a DataArray of its shape, in its unit squared.
        failed: the number of members that failed. The draws that they belong to are left out.
        resolution, error: as for an `Ensemble`.
    """

    def __init__(
        self, runner: Members, names: list[str], sums: _Sums, level: float, outcome: Outcome
    ) -> None:
        import pandas as pd
        import xarray as xr

        layout = runner.layout
        margin = _jackknife_margin(sums, level)
        parts, variance = sums.variances()
        estimate = _shares(parts, variance)
        ends = {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}
        title = layout.outputs[0].title
        self._indices = xr.Dataset(
            {
                end: layout.dataset(values[..., :-1], parameter=names, index=_INDICES)[title].assign_attrs(
                    long_name="Share of the variance", units="", level=level
                )
                for end, values in ends.items()
            }
        )
        self._overall = pd.DataFrame(
            {
                kind if end == "estimate" else f"{kind}_{end}": values[:, column, -1]
                for column, kind in enumerate(_INDICES)
                for end, values in ends.items()
            },
            pd.Index(names, name="parameter"),
        )
        self.first: xr.DataArray = self._indices["estimate"].sel(index="first", drop=True).rename("first")
        self.total: xr.DataArray = self._indices["estimate"].sel(index="total", drop=True).rename("total")
        self.variance: xr.DataArray = layout.dataset(variance)[title]
        self.failed: int = int(np.sum(outcome.states != OK))
        self.resolution: Resolution | None = outcome.resolution
        self.error: float | None = outcome.error
        self._title = title
        self._draws = int(sums.counts.sum())
        self._level = level
        self._outcome = outcome
        if not variance.any():
            warn(f"{title} is the same for all draws, so every index is 0")

    def summary(self) -> "pd.DataFrame":
        """A row per parameter: `first` and `total`, each with its `_lower` and `_upper` end.

        For an output of several numbers these are shares of the sum of their variances.
        """
        return self._overall.copy()

    def to_xarray(self) -> "xr.Dataset":
        """`estimate`, `lower` and `upper`, each of shape (parameter, index, *output)."""
        return self._indices.copy()

    def plot(self, **where: object) -> "Figure":
        """Bars for `summary()`, or for the part of the output that `where` labels, such as `time=70`."""
        import xarray as xr

        from ..plots.sensitivity import sensitivities

        if not where:
            like = self._indices["estimate"].isel(dict.fromkeys(self.variance.dims, 0), drop=True)
            columns = ([kind + end for kind in _INDICES] for end in ("", "_lower", "_upper"))
            return sensitivities(*(like.copy(data=self._overall[names].to_numpy()) for names in columns))
        try:
            part: xr.Dataset = self._indices.sel(where)
        except (KeyError, ValueError):
            raise InputError(
                f"no part of {self._title} has the labels {where}; its axes are {self.variance.dims}"
            ) from None
        return sensitivities(part["estimate"], part["lower"], part["upper"])

    def __repr__(self) -> str:
        table = self._overall.sort_values("total", ascending=False)
        width = max(map(len, [*table.index, "parameter"]))
        title = self._title
        if self.variance.size > 1:
            title += f", over all its {self.variance.size:,} numbers"
        lines = [
            f"Sobol indices of {title}, from {self._draws:,} draws, with {100 * self._level:g}% intervals",
            f"  {'parameter':<{width}}  {'first':>6}{'':10}{'total':>6}",
        ]
        for name, row in table.head(_MOST_ROWS).iterrows():
            cells = (f"{row[kind]:6.3f} ± {row[f'{kind}_upper'] - row[kind]:.3f}" for kind in _INDICES)
            lines.append("  ".join(["", str(name).ljust(width), *cells]))
        if len(table) > _MOST_ROWS:
            lines.append(f"  and {len(table) - _MOST_ROWS:,} smaller ones; see .summary()")
        if self.failed:
            lines.append(f"  failed: {self.failed:,} members")
        lines += [f"  {name}: {text}" for name, text in self._outcome.lines().items()]
        return "\n".join(lines)
