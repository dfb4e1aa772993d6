"""`ensemble`: many runs of one model, reduced to labelled quantiles."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..calls import one_call, warn
from ..data.kinds import DateLike, TimeUnit
from ..errors import InputError, unknown
from ..estimation.record import AbstractFromFit, fit_record
from ..free import priors
from ..free.axes import indexed
from ..models.base import AbstractModel
from ..models.start import AbstractStart
from ..profiles.clock import Clock, make_clock
from ..solver.prepare import clock_for
from ..solver.resolution import Resolution
from ..solver.run import Run
from ..uncertainty.draws import Source, as_fitted, from_fit, from_table, renamed, table_columns
from .batches import Batching
from .outputs import Keep
from .quantiles import Columns, check_room
from .runner import Members, Outcome, StartTime
from .start_time import fitted_start_time, outbreak_of
from .worst_case import OK, STATES

if TYPE_CHECKING:
    import diffrax
    from matplotlib.figure import Figure

_DEFAULT_DRAWS = 1000
_MOST_NAMES = 3  # of parameters, in a `repr`


@one_call
def ensemble(
    model: AbstractModel,
    start: AbstractStart | Run | None = None,
    times: ArrayLike | Sequence[DateLike] | None = None,
    *,
    draws: int | None = None,
    key: int | Array = 0,
    source: Source | None = None,
    method: str = "random",
    keep: Keep | None = None,
    quantiles: ArrayLike = (0.025, 0.25, 0.5, 0.75, 0.975),
    members: bool = False,
    tolerance: float = 1e-4,
    resolution: Resolution | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
    batch: int | None = None,
    chunk: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> "Ensemble":
    """Solve a model for many values of its `Free`s, on every core and device, and give exact quantiles.

    A member that fails is flagged, counted in a warning and left out of the quantiles.

    Args:
        start, times, origin, time_unit: as for `simulate`. Without start and times nothing is solved,
            and `keep` holds functions of the model.
        draws: the number of members: 1,000 by default, or every row of a table.
        key: a `jax.random.key` or a whole number. It alone decides the draws.
        source: where the values come from. By default each `Free` is drawn from its prior, cut off at its
            bounds. The result of `fit` gives its Gaussian approximation, and that of `sample` its draws; both
            also give the default origin and time unit, and a start from the fit holds when it did there. A
            DataFrame, Dataset or mapping gives a member for each row,
            and has a column named after each free entry or an array for each `Free`.
        method: "random", or "sobol" for scrambled quasi-random draws, which cover the space more evenly.
        keep: the name of a compartment or flow, a function, a list of those, or a mapping from names of
            your own to those. A function takes the run, or the run and the model, uses `jax.numpy`, and
            returns an array or a mapping of arrays. By default every compartment and flow is kept.
        quantiles: levels from 0 to 1, of shape (quantile,).
        members: keep each member's outputs too, and not only their quantiles and moments.
        tolerance: as for `simulate`. One resolution serves all members, and is checked on worst-case ones.
        resolution: use this one, and estimate no error.
        solver: a diffrax solver, as for `simulate`. Unless it adapts its steps, it needs `resolution`.
        batch: the most members that a device solves side by side. By default a CPU takes up to 16, and a
            GPU as many as its memory holds. It changes speed and memory, and the result by rounding at most.
        chunk: the most members that a device takes at once, in one or more batches. It changes memory,
            and not the result.
        checkpoint: a folder in which to keep progress. The same call resumes from it.
        progress: whether to show a bar. By default there is one in a terminal and in a notebook.
    """
    levels = _levels(quantiles)
    count = None if draws is None else priors.whole(draws, "draws")
    seed = priors.seed_of(key)
    fit = fit_record(source) if isinstance(source, AbstractFromFit) else None
    clock = clock_for(model, start, origin, time_unit)
    outbreaks = [] if fit is None else outbreak_of(fit, start)
    if fit is not None:
        # The estimates hold on the fit's own clock.
        clock = make_clock(origin, time_unit, fit.problem.clock, "the fit")
        model, start = as_fitted(fit, model, start)

    def start_time(times: np.ndarray, clock: Clock) -> StartTime | None:
        return None if fit is None else fitted_start_time(fit, outbreaks, times, clock)

    runner = Members(
        model,
        start,
        times,
        keep,
        "keep",
        tolerance=tolerance,
        resolution=resolution,
        clock=clock,
        batching=Batching(batch, chunk),
        solver=solver,
        start_time=start_time,
    )
    space = runner.space
    size = runner.layout.size
    approximated = fit is not None and not hasattr(source, "posterior")
    columns = None if source is None or approximated else table_columns(source)
    if columns is not None and fit is not None:
        columns = renamed(space, runner.tree, runner.template, fit, columns)
    rows = _DEFAULT_DRAWS if columns is None else len(next(iter(columns.values())))
    count = count or rows
    priors.check_count(count, space.size, f"draws={count:,}")
    check_room(count, size, members)

    if columns is not None:
        values = from_table(space, columns, _picked_rows(rows, count, seed, method), runner.owned)
    elif fit is not None:
        points = priors.uniforms(count, space.size, seed, method)
        values = from_fit(space, runner.tree, runner.template, fit, points, runner.owned)
    else:
        priors.require_priors(space)
        values = priors.from_priors(space, priors.uniforms(count, space.size, seed, method), seed)

    tally, outcome = runner.run(
        values, lambda: Columns(count, size, members), checkpoint, progress, from_table=columns is not None
    )
    return Ensemble(runner, values, _source_in_words(source, method), tally, levels, members, outcome)


def _source_in_words(source: Source | None, method: str) -> str:
    if source is None:
        words = "the priors"
    elif isinstance(source, AbstractFromFit):
        words = "a fit"
    else:
        words = "a table"
    return f"{words}, quasi-random" if method == "sobol" else words


def _levels(quantiles: ArrayLike) -> np.ndarray:
    try:
        levels = np.unique(np.asarray(quantiles, float))
    except (TypeError, ValueError):
        levels = np.empty(0)
    if not levels.size or not np.all((levels >= 0) & (levels <= 1)):
        raise InputError(
            f"quantiles must be numbers from 0 to 1, such as (0.05, 0.5, 0.95), got {quantiles!r:.200}"
        )
    return levels


def _picked_rows(rows: int, count: int, seed: list[int], method: str) -> slice | np.ndarray:
    """Which rows of a table become members."""
    if method != "random":
        raise InputError(
            f"method={method!r} is for priors and fits; the rows of a table are taken as they are"
        )
    if count > rows:
        raise InputError(
            f"draws={count:,}, but source has only {rows:,} rows; leave out draws= to use them all"
        )
    return slice(None) if count == rows else np.sort(np.random.default_rng(seed).permutation(rows)[:count])


class Ensemble:
    """What `ensemble` returns. `result["onset"]` is the quantiles of one output.

    Outputs are labelled as in `Run.to_xarray`, and series are in people. Quantiles and moments are exact,
    over all members that did not fail.

    Attributes:
        quantiles: a Dataset with each output, of shape (quantile, ...).
        mean, std: Datasets with each output's mean and standard deviation.
        parameters: a DataFrame of the values drawn, with a row per member and a column per free entry.
        ok: false for each member that failed, of shape (draw,).
        resolution: the sizes that were used.
        error: the largest estimated error among the members that were checked, as a share of each series'
            peak; `None` if none was estimated.
    """

    def __init__(
        self,
        runner: Members,
        values: np.ndarray,
        source: str,
        tally: Columns,
        levels: np.ndarray,
        members: bool,
        outcome: Outcome,
    ) -> None:
        layout = runner.layout
        summary = tally.summary(levels)
        index = pd.RangeIndex(len(values), name="draw")
        self.quantiles: xr.Dataset = layout.dataset(summary.quantiles, quantile=levels)
        self.mean: xr.Dataset = layout.dataset(summary.mean)
        self.std: xr.Dataset = layout.dataset(summary.std)
        self.parameters: pd.DataFrame = pd.DataFrame(values, index, list(runner.space.names), copy=False)
        self.ok: np.ndarray = outcome.states == OK
        self.resolution: Resolution | None = outcome.resolution
        self.error: float | None = outcome.error
        self._members = None
        if members:
            self._members = layout.dataset(tally.rows, draw=index).assign_coords(ok=("draw", self.ok))
        self._title = runner.title
        self._shown = runner.shown
        self._source = source
        self._outcome = outcome
        undefined = [str(name) for name, each in self.quantiles.items() if np.isnan(each.values).any()]
        if undefined:
            warn(f"{', '.join(undefined)} is NaN in members that did not fail, and so are its quantiles")

    @property
    def members(self) -> xr.Dataset:
        """Each output of shape (draw, ...), with NaN for a member that failed. It needs `members=True`."""
        if self._members is None:
            raise InputError("the members were not kept; call ensemble with members=True")
        return self._members

    @property
    def failed(self) -> int:
        """The number of members that failed."""
        return int(np.sum(~self.ok))

    @property
    def failures(self) -> pd.DataFrame:
        """The rows of `parameters` that failed, and a `reason`: "invalid" values, or it "diverged"."""
        table = self.parameters.loc[~self.ok]
        table.insert(0, "reason", np.array(STATES)[self._outcome.states[~self.ok]], allow_duplicates=True)
        return table

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self.quantiles.data_vars:
            raise unknown("output", name, self.quantiles.data_vars, "this ensemble")
        return self.quantiles[name]

    def to_xarray(self) -> xr.Dataset:
        """The quantiles, with the model's name and the numbers of draws and of failures as attributes."""
        return self.quantiles.assign_attrs(model=self._title, draws=len(self.ok), failed=self.failed)

    def plot(self, *names: str, log: bool = False) -> "Figure":
        """A fan of quantiles for each named output and group; by default, for those that run over time.

        Without `keep=` the default is the compartments. Outputs that do not run over time are drawn as
        intervals, between the outermost quantiles.
        """
        from ..plots.estimates import intervals
        from ..plots.series import fan

        chosen = {str(name): self[str(name)] for name in names or self._shown or self.quantiles.data_vars}
        series = [name for name, values in chosen.items() if {"time", "interval"} & set(values.dims)]
        if series and names and len(series) < len(chosen):
            raise InputError(
                f"only {', '.join(series)} of {', '.join(chosen)} run over time; plot the others apart"
            )
        if series:
            return fan(self.quantiles[series], log=log)
        return intervals(self._intervals(chosen))

    def _intervals(self, chosen: dict[str, xr.DataArray]) -> pd.DataFrame:
        """For each number of these outputs: its median, or else its mean, and its outermost quantiles."""
        levels = self.quantiles["quantile"].values
        rows = {}
        for name, values in chosen.items():
            for index in np.ndindex(values.shape[1:]):
                labels = tuple(
                    str(values[dim].values[i]) for dim, i in zip(values.dims[1:], index, strict=True)
                )
                own = values.values[:, *index]
                middle = own[levels == 0.5][0] if 0.5 in levels else self.mean[name].values[index]
                rows[indexed(name, labels)] = middle, own[0], own[-1]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "lower", "upper"])
        table.attrs["level"] = levels[-1] - levels[0]
        return table

    def __repr__(self) -> str:
        names = list(self.parameters)
        lines = {
            "varied": ", ".join(names[:_MOST_NAMES]),
            "kept": ", ".join(map(str, self.quantiles.data_vars)),
            "quantiles": ", ".join(f"{level:g}" for level in self.quantiles["quantile"].values),
            "failed": "none",
        }
        if len(names) > _MOST_NAMES:
            lines["varied"] += f" and {len(names) - _MOST_NAMES:,} more"
        if self._members is not None:
            lines["kept"] += " (with members)"
        if self.failed:
            lines["failed"] = f"{self.failed:,} ({self.failed / len(self.ok):.2%}); see .failures"
        lines |= self._outcome.lines()
        for name, values in self.quantiles.items():
            if values.ndim == 1:
                lines[f"{name}:"] = ", ".join(f"{value:.4g}" for value in values.values)
        width = max(map(len, lines))
        head = f"Ensemble of {len(self.ok):,} members of {self._title}, drawn from {self._source}"
        return "\n".join([head, *(f"  {name:<{width}}  {text}" for name, text in lines.items())])
