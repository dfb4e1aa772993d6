"""The sections of a report on multi-start, profile likelihoods, the posterior and a forecast."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..inference.follow_ups import FollowUps, level_of
from ..inference.optima import Optima
from ..inference.result import FitResult
from ..text import moment, number, percent, period, span
from .content import Block, Paragraph, Picture, Rows, Section

if TYPE_CHECKING:
    from ..uncertainty.forecast import Forecast
    from ..uncertainty.posterior import Posterior
    from ..uncertainty.profile_likelihood import ProfileLikelihood

MOST_OPTIMA = 20
MOST_COLUMNS = 4  # parameters beside the optima
MOST_HISTOGRAMS = 24


def forecast_section(result: FitResult, done: FollowUps) -> Section:
    return Section("Forecast", [] if done.forecast is None else _forecast(result, done.forecast, done))


def uncertainty_sections(result: FitResult, done: FollowUps, names: Mapping[str, str]) -> list[Section]:
    """`names` holds what to call a parameter, where that is more than its name."""
    profiles, posterior = done.profile_likelihood, done.posterior
    return [
        Section("Optima", [] if done.optima is None else _optima(done.optima)),
        Section("Profile likelihood", [] if profiles is None else _profiles(result, profiles, names)),
        Section("Posterior", [] if posterior is None else _posterior(posterior, names)),
    ]


def _optima(optima: Optima[FitResult]) -> list[Block]:
    table = optima.summary()
    head, values = table.iloc[:MOST_OPTIMA, :3], table.iloc[:MOST_OPTIMA, 3:]
    starts = int(table.iloc[:, 2].sum()) + optima.unfinished
    text = f"{starts:,} starts led to {len(table):,} distinct {'optimum' if len(table) == 1 else 'optima'}"
    text += f"; {optima.unfinished:,} reached none." if optima.unfinished else "."
    if len(table) > MOST_OPTIMA:
        text += f" These are the best {MOST_OPTIMA}."
    if len(table) == 1:
        values = values.iloc[:, :0]
    else:
        text += " How far one is behind the best counts priors and roughness too."
    if values.shape[1] > MOST_COLUMNS:
        spread = np.ptp(values.to_numpy(), axis=0) / np.maximum(np.abs(values.to_numpy()).max(0), 1e-300)
        values = values.iloc[:, np.sort(np.argsort(-spread)[:MOST_COLUMNS])]
        text += " The parameters shown are those that differ most."
    rows = [
        [str(rank), f"{fit:,.2f}".replace("-", "−"), f"{behind:,.2f}", f"{count:,.0f}"]
        + [number(each, 4) for each in own]
        for rank, ((fit, behind, count), own) in enumerate(
            zip(head.to_numpy(), values.to_numpy(), strict=True)
        )
    ]
    return [Paragraph(text), Rows(["Optimum", "Log-likelihood", "Behind", "Starts", *values.columns], rows)]


def _profiles(result: FitResult, profiles: "ProfileLikelihood", names: Mapping[str, str]) -> list[Block]:
    level = level_of(profiles)
    curvature = {name: span(*ends) for name, *ends in result.summary(level)[["lower", "upper"]].itertuples()}
    rows = [
        [names.get(name, name), number(value, 4), span(lower, upper), curvature.get(name, "")]
        for name, value, lower, upper in profiles.summary()[["estimate", "lower", "upper"]].itertuples()
    ]
    columns = ["Quantity", "Estimate", f"{percent(level)} interval", "From the curvature"]
    caption = (
        "The best fit at each value of a quantity. Where its interval differs from that of the curvature, "
        "the likelihood is not quadratic, and the profile's is the better one."
    )
    return [Rows(columns, rows), Picture(profiles.plot, caption)]


def _posterior(posterior: "Posterior", names: Mapping[str, str]) -> list[Block]:
    table = posterior.summary()
    sizes = posterior.posterior.sizes
    chains = f"{sizes['chain']:,} chains" if sizes["chain"] > 1 else "1 chain"
    text = (
        f"NUTS ran {chains} of {sizes['draw']:,} draws; {posterior.divergences:,} diverged. R-hat is near 1 "
        "where the chains agree."
    )
    rows = [
        [names.get(name, name), number(value, 4), span(lower, upper), f"{r_hat:.3f}", f"{size:,.0f}"]
        for name, value, lower, upper, r_hat, size in table[
            ["estimate", "lower", "upper", "r_hat", "ess"]
        ].itertuples()
    ]
    caption = "The draws of each chain, which should agree."
    drawn = table.index
    if len(table) > MOST_HISTOGRAMS:
        drawn = table.index[np.sort(np.argsort(-table["r_hat"].to_numpy())[:MOST_HISTOGRAMS])]
        caption += f" These are the {MOST_HISTOGRAMS} parameters with the highest R-hat."
    return [
        Paragraph(text),
        Rows(["Parameter", "Median", "95% interval", "R-hat", "Effective draws"], rows),
        Picture(functools.partial(posterior.plot, *drawn), caption),
    ]


def _forecast(result: FitResult, forecast: "Forecast", done: FollowUps) -> list[Block]:
    level = percent(next(iter(forecast.values())).attrs["level"])
    basis = done.forecast_basis or "If this forecast was made with what-if changes, they are not listed here."
    caption = (
        f"The band is a {level} prediction: it holds the uncertainty of the parameters and the noise, but "
        "not that of the model. Past the data, a spline or a step stays at its last value, unless it repeats."
    )
    fitted = result.fitted()
    rows = []
    for title, data in forecast.items():
        expected, lower, upper = (data[name].values for name in ("expected", "lower", "upper"))
        for column, group in enumerate(data["group"].values):
            for row in range(fitted[title].sizes["time"], data.sizes["time"]):
                band = span(lower[row, column], upper[row, column])
                rows.append([title, str(group), _when(data, row), number(expected[row, column]), band])
    blocks: list[Block] = [Paragraph(basis), Picture(forecast.plot, caption)]
    if rows:
        blocks.append(Rows(["Observation", "Group", "When", "Expected", f"{level} prediction"], rows))
    return blocks


def _when(data: xr.Dataset, row: int) -> str:
    start = data["time"].values[row]
    return period(start, data["interval_end"].values[row]) if "interval_end" in data.coords else moment(start)
