"""Forecasts and what-if runs: the fitted observations, solved again for draws of the parameters."""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array

from ..calls import one_call, warn
from ..data.kinds import DateLike
from ..errors import InputError, SolveError
from ..estimation.fitted_values import as_shown, observation_dataset
from ..estimation.record import FitRecord
from ..estimation.wald import quantile
from ..fingerprint import fingerprint
from ..free.priors import seed_of, uniforms, whole
from ..likelihood.observation_term import ObservationTerm, Prediction
from ..likelihood.problem import MatchedObservation
from ..profiles.clock import as_dates, holds_dates
from .draws import Source, from_fit, from_table, table_columns
from .predictions import Positions, predictions_at
from .randomise_then_optimise import randomise_then_optimise
from .scenario import Forcing, scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MAX_NUMBERS = 200_000_000  # draws times counts
_NOISE_DRAWS = 8000  # behind each band, shared out among the members
_ON_A_BOUND = 80  # the position of a value that lies on its bound; its exponential is finite in float32


class Forecast(Mapping[str, xr.Dataset]):
    """A Dataset for each observation, by the titles of `result.fitted()`, and in its units.

    Its variables have shape (time, group): `expected` at the estimates, with `expected_lower` and
    `expected_upper` for the parameters' uncertainty alone; the prediction band `lower` and `upper`, which
    adds the noise; and `observed`, which is NaN past the data. `members`, of shape (draw, time, group),
    has the expected counts of each draw, and is NaN where its solve failed.
    """

    def __init__(self, datasets: dict[str, xr.Dataset], level: float) -> None:
        self._datasets = datasets
        self._level = level

    def __getitem__(self, title: str) -> xr.Dataset:
        return self._datasets[title]

    def __iter__(self) -> Iterator[str]:
        return iter(self._datasets)

    def __len__(self) -> int:
        return len(self._datasets)

    def totals(
        self, since: DateLike | float | None = None, *, minus: "Forecast | None" = None
    ) -> pd.DataFrame:
        """The `estimate`, `lower` and `upper` of each series' expected counts, summed over time.

        Args:
            since: sum only the rows that start at this time or date, or later.
            minus: subtract this forecast, member by member. `usual.totals(minus=what_if)` is the cases
                that the change averts. Both need the same rows, `draws`, `source` and `key`.
        """
        rows = {}
        for title, data in self.items():
            if "interval_end" not in data.coords or "tested" in data:
                continue
            values = data[["expected", "members"]].drop_duplicates("time")
            if minus is not None:
                values = values - _paired(minus, title, data)[["expected", "members"]].drop_duplicates("time")
            if since is not None:
                values = _rows_since(values, since)
            values = values.sum("time", skipna=False)
            parts = {label: values.sel(group=label) for label in data["group"].values.tolist()}
            if len(parts) > 1:
                parts["all"] = values.sum("group", skipna=False)
            for label, part in parts.items():
                rows[title, label] = [float(part["expected"]), *_ends(part["members"].values, self._level)]
        if not rows:
            raise InputError("only Counts in intervals can be summed over time, and this forecast has none")
        index = pd.MultiIndex.from_tuples(rows, names=["observation", "group"])
        return pd.DataFrame(list(rows.values()), index, pd.Index(["estimate", "lower", "upper"]))

    def to_pandas(self) -> pd.DataFrame:
        """All but the members, with a row for each observation, time and group."""
        frames = {title: data.to_dataframe() for title, data in self._without_members().items()}
        return pd.concat(frames, names=["observation"])

    def plot(self, *, log: bool = False) -> "Figure":
        """The forecast with its prediction band, beside the data."""
        from ..plots.observed import fit_to_data

        return fit_to_data(self._without_members(), log=log)

    def _without_members(self) -> dict[str, xr.Dataset]:
        return {title: data.drop_vars("members") for title, data in self.items()}

    def __repr__(self) -> str:
        shown = self.to_pandas().reindex(columns=["expected", "lower", "upper", "observed"])
        table = shown.to_string(max_rows=12, float_format="{:.1f}".format)
        return f"Forecast with {self._level:.0%} prediction bands\n{table}"


def _paired(minus: object, title: str, data: xr.Dataset) -> xr.Dataset:
    """The part of another forecast that has the rows and the draws of `data`."""
    other = minus.get(title) if isinstance(minus, Forecast) else None
    if other is None or other.attrs["draws"] != data.attrs["draws"] or not other["time"].equals(data["time"]):
        raise InputError("minus must be a forecast of the same fit with the same until, draws and key")
    return other


def _rows_since(data: xr.Dataset, since: DateLike | float) -> xr.Dataset:
    dated = holds_dates(since)
    if dated != (data["time"].dtype.kind == "M"):
        raise InputError(f"since={since!r} must be of the tables' kind: a date, or a number")
    first: Any = as_dates(since) if dated else since
    return data.isel(time=data["time"].values >= first)


def _ends(members: np.ndarray, level: float) -> np.ndarray:
    sound = members[np.isfinite(members.reshape(len(members), -1)).all(1)]
    return np.quantile(sound, [(1 - level) / 2, (1 + level) / 2], axis=0)


def _normal_positions(fit: FitRecord, draws: int, seed: list[int], level: float) -> Positions:
    fit = copy.copy(fit)
    fit.wald = fit.wald.for_draws(level)
    problem = fit.problem
    space = problem.space
    tree = problem.model, problem.evidence
    template = problem.template, problem.evidence_template
    values = from_fit(space, tree, template, fit, uniforms(draws, space.size, seed, "sobol"), owned=())
    held = fit.wald.at_bound != 0
    return np.where(held, fit.optimum.position, space.unconstrain(values))


def _table_positions(fit: FitRecord, source: Source, draws: int, seed: list[int]) -> Positions:
    space = fit.problem.space
    columns = table_columns(source)
    length = len(next(iter(columns.values())))
    rows = np.random.default_rng(seed).permutation(length)[:draws]
    values = from_table(space, columns, np.sort(rows), owned=())
    inside = (space.bounds.lower <= values) & (values <= space.bounds.upper)
    if not inside.all():
        row, entry = np.argwhere(~inside)[0]
        raise InputError(
            f"source gives {space.names[entry]} the value {values[row, entry]:g}, outside its bounds"
        )
    return np.nan_to_num(space.unconstrain(values), posinf=_ON_A_BOUND, neginf=-_ON_A_BOUND)


def _band(
    term: ObservationTerm, sound: Prediction, level: float, generator: np.random.Generator
) -> np.ndarray:
    """The ends of the values' distribution, of shape (2, time, series), from members that all were solved."""
    count = len(sound.linked)
    members = np.tile(np.arange(count), math.ceil(_NOISE_DRAWS / count))
    shares = [(1 - level) / 2, (1 + level) / 2]
    repeated = sound._replace(log_noise={name: each[members] for name, each in sound.log_noise.items()})
    ends = []
    for row in range(len(term.lower)):
        noise, mean = term.distribution(repeated, row)
        values = as_shown(noise, noise.draw(generator, np.asarray(mean)[members]))
        ends.append(np.quantile(values, shares, axis=0, method="inverted_cdf"))
    return np.stack(ends, 1)


def _solved(predictions: list[Prediction]) -> np.ndarray:
    """Which draws could be solved. The first row of each prediction is at the estimates, and no draw."""
    finite = np.all([np.isfinite(each.linked).all((1, 2)) for each in predictions], 0)
    solved = finite[1:]
    if not finite[0] or solved.mean() < 0.5:
        raise SolveError(
            f"the forecast could not be solved {'for most draws' if finite[0] else 'at the estimates'}; "
            "check the what-if values, or fit at a finer resolution or tolerance"
        )
    if not solved.all():
        warn(
            f"{np.sum(~solved):,} of {len(solved):,} draws could not be solved and are left out, so the "
            "bands may be too narrow"
        )
    return solved


def _dataset(
    observed: MatchedObservation,
    prediction: Prediction,
    solved: np.ndarray,
    level: float,
    generator: np.random.Generator,
) -> xr.Dataset:
    at_estimates = jax.tree.map(lambda leaf: leaf[0], prediction)
    sound = jax.tree.map(lambda leaf: leaf[1:][solved], prediction)
    term = observed.match.term
    data = observation_dataset(observed.observation, observed.match, at_estimates, level)
    members = np.where(solved[:, None, None], term.noise.link.inverse(prediction.linked[1:]), np.nan)
    lower, upper = _band(term, sound, level, generator)
    expected_lower, expected_upper = _ends(members, level)
    axes = ("time", "group")
    return data.assign(
        lower=(axes, lower),
        upper=(axes, upper),
        expected_lower=(axes, expected_lower),
        expected_upper=(axes, expected_upper),
        members=(("draw", *axes), members),
    )


@one_call
def forecast(
    fit: FitRecord,
    *,
    until: DateLike | float | None,
    forcing: Forcing | None,
    overrides: Mapping[str, object] | None,
    source: Source | None,
    draws: int,
    level: float,
    key: int | Array,
) -> Forecast:
    quantile(level)  # refuses a bad level
    draws = whole(draws, "draws", 2)
    seed = seed_of(key)
    problem, likelihood = scenario(fit, until, forcing, overrides)
    observed = problem.observed()
    size = draws * sum(each.observation.table.lower.size for each in observed)
    if size > MAX_NUMBERS:
        raise InputError(
            f"this forecast has {size:,} numbers, and the limit is {MAX_NUMBERS:,}; use fewer draws"
        )
    if source is None:
        positions = randomise_then_optimise(fit, _normal_positions(fit, draws, seed, level))
        for entry, position in fit.wald.for_prediction(fit.optimum.position, level).items():
            positions[:, entry] = position
    else:
        positions = _table_positions(fit, source, draws, seed)
    predictions = predictions_at(likelihood, np.vstack([fit.optimum.position, positions]), problem.outbreaks)
    solved = _solved(predictions)
    generator = np.random.default_rng([*seed, 1])
    # The members of two forecasts are pairs exactly if they come from the same positions.
    digest = fingerprint(positions).digest[:16]
    datasets = {
        each.title: _dataset(each, prediction, solved, level, generator).assign_attrs(draws=digest)
        for each, prediction in zip(observed, predictions, strict=True)
    }
    return Forecast(datasets, level)
