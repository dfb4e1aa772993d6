"""The report of a fit."""

import contextlib
import functools
import os
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import float_type
from ..errors import InputError, JaxepiError, JaxepiWarning
from ..estimation import residuals
from ..estimation.delta_method import Estimate
from ..estimation.record import FitRecord, fit_record
from ..inference import figures
from ..inference.follow_ups import FollowUps, check_follow_ups
from ..inference.knots import knot_labels
from ..inference.optima import Optima
from ..inference.over_time import MOST_OUTBREAKS, Courses, courses
from ..inference.result import FitResult
from ..inference.save import versions
from ..models.base import AbstractModel
from ..plots.estimates import intervals
from ..text import listed, number, span
from . import assumptions, follow_ups, over_time
from .content import Block, Bullets, Code, Facts, Headline, Paragraph, Picture, Report, Rows, Section
from .misfit import departures
from .page import destination, write_page

if TYPE_CHECKING:
    from ..uncertainty.forecast import Forecast
    from ..uncertainty.posterior import Posterior
    from ..uncertainty.profile_likelihood import ProfileLikelihood

MOST_DRAWN = 80  # parameters in the picture of their intervals
VERDICTS = {
    "determined": "known to within a factor of 2",
    "weak": "only weakly determined",
    "prior only": "set by the prior alone",
    "at bound": "at a bound",
    "one-sided": "limited on one side only",
    "irregular": "without a usable slope",
    "inseparable": "not separable from others",
    "undetermined": "not determined at all",
}


class About(NamedTuple):
    """What only the author can say of a fit."""

    title: str | None
    description: str | None
    credits: Sequence[str]
    command: str | None


def write_report(
    result: FitResult,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    description: str | None = None,
    credits: str | Sequence[str] = (),
    command: str | None = None,
    truth: AbstractModel | None = None,
    optima: "Optima[FitResult] | None" = None,
    profile_likelihood: "ProfileLikelihood | None" = None,
    posterior: "Posterior | None" = None,
    forecast: "Forecast | None" = None,
    overwrite: bool = False,
) -> Path:
    """Write a fit as one HTML page that needs no network, with its findings and warnings first.

    Where transmission varies in time, it leads with `result.effective_r()` in place of R0.

    Args:
        path: a file, or a folder in which to write `report.html`. The file's path is returned.
        title, description: plain text. An empty line in the description starts a paragraph.
        credits: a sentence for each source of data.
        command: what to run to reproduce the fit.
        truth: for synthetic data, the model that made them, to be shown beside the estimates.
        optima, profile_likelihood, posterior, forecast: what this result's `multi_start`,
            `profile_likelihood`, `sample` and `forecast` returned; each gets a section. For a report of
            the best optimum, give `optima.best` as the result.
        overwrite: whether to replace an earlier file.
    """
    if not isinstance(result, FitResult):
        raise InputError(f"result must be what fit or load returns, got {result!r:.200}")
    done = FollowUps(optima, profile_likelihood, posterior, forecast)
    check_follow_ups(result, done)
    target = destination(path, overwrite)
    about = About(title, description, [credits] if isinstance(credits, str) else list(credits), command)
    return write_page(fit_report(result, about, truth, done, courses(result)), target)


def fit_report(
    result: FitResult, about: About, truth: AbstractModel | None, done: FollowUps, varying: Courses
) -> Report:
    # Without cases or a start that explains them, the parameters are not estimates of anything.
    usable = result.status not in ("bad start", "no cases")
    fit = fit_record(result)
    solved = fit.optimum.discretisation is not None
    with warnings.catch_warnings(record=True) as caught:  # the reader should see them, so they go on the page
        warnings.simplefilter("always", JaxepiWarning)
        r0 = _reproduction_numbers(result, varying) if usable else {}
    doubts = [each for each in result.warnings if each != result.advice]
    doubts += [*done.all_warnings(result), *varying.warnings]
    doubts += [str(each.message) for each in caught if each.category is JaxepiWarning]
    table = _with_truth(result, truth)
    knots = knot_labels(fit) if usable else {}
    names = {name: f"{name} ({label})" for name, label in knots.items()}
    return Report(
        about.title or f"Fit of {type(result.model).__name__}",
        about.description or "",
        alarm="" if result.converged else f"This fit did not converge ({result.status}). {result.advice}",
        headlines=_headlines(result, r0, varying) if usable else [],
        lead=over_time.picture(varying.found),
        findings=[*done.notes(result), *(_findings(result, r0, varying, table) if usable else [])],
        warnings=list(dict.fromkeys(doubts)),
        sections=[
            Section("Fit", _fit_to_data(result) if solved else []),
            follow_ups.forecast_section(result, done),
            Section("Residuals", _residuals(result) if usable else []),
            Section("Parameters", _parameters(table, knots) if usable else []),
            Section("Matrices", _pictures(result, truth, "matrix") if usable else []),
            Section("Profiles", _pictures(result, truth, "profile") if usable else []),
            *follow_ups.uncertainty_sections(result, done, names),
            Section("Diagnostics", _diagnostics(result)),
            Section("Model", assumptions.model_blocks(fit)),
            Section("Data and credits", _data(fit, about.credits)),
            Section("How to reproduce it", _reproduction(about.command)),
        ],
    )


def _reproduction_numbers(result: FitResult, varying: Courses) -> dict[str, Estimate]:
    """R0 by its label: one for each outbreak if they differ, and none if it varies or the model has none."""
    problem = fit_record(result).problem
    found = {}
    for index in problem.outbreaks[:MOST_OUTBREAKS]:
        if index not in varying.outbreaks:
            with contextlib.suppress(JaxepiError):
                found[f"R0 in {problem.titles[index]}"] = result.r0(within=index)
    values = list(found.values())
    if values and len(values) == len(problem.outbreaks) and np.allclose(values, values[0], rtol=1e-6):
        return {"R0": values[0]}
    return found


def _with_truth(result: FitResult, truth: AbstractModel | None) -> pd.DataFrame:
    known = pd.Series(dtype=float) if truth is None else figures.true_values(fit_record(result), truth)
    return result.summary().assign(truth=known)


def _headlines(result: FitResult, r0: dict[str, Estimate], varying: Courses) -> list[Headline]:
    size = len(fit_record(result).values)
    parameters = f"{size:,} parameters" if size > 1 else f"{size} parameter"
    return [
        *(each for course in varying.found for each in over_time.headlines(course)),
        *(
            Headline(label, number(each.estimate, 4), f"95% interval {span(each.lower, each.upper, 4)}")
            for label, each in r0.items()
            if np.isfinite(each.estimate)
        ),
        Headline("Log-likelihood", f"{result.log_likelihood:,.2f}".replace("-", "−")),
        Headline("AIC", f"{result.aic:,.1f}".replace("-", "−"), parameters),
        Headline("Status", result.status.capitalize(), f"after {result.iterations:,} iterations"),
    ]


def _findings(result: FitResult, r0: dict[str, Estimate], varying: Courses, table: pd.DataFrame) -> list[str]:
    found = [each for course in varying.found for each in over_time.findings(course)]
    found += [_r0_in_words(label, each) for label, each in r0.items()]
    outbreaks = len(fit_record(result).problem.outbreaks)
    if found and outbreaks > MOST_OUTBREAKS:
        found.append(
            f"Reproduction numbers are given for the first {MOST_OUTBREAKS} of {outbreaks:,} outbreaks."
        )
    found.append(_verdicts_in_words(table))
    known = table.dropna(subset="truth")
    if len(known):
        held = known["truth"].between(known["lower"], known["upper"]).sum()
        found.append(f"The 95% intervals hold {held:,} of the {len(known):,} true values that are known.")
    fit = fit_record(result)
    if residuals.residual_warnings(fit.problem, fit.optimum.predictions, result.degrees_of_freedom):
        found += departures(result.fitted(), result.residuals())
    return found


def _r0_in_words(label: str, r0: Estimate) -> str:
    value, lower, upper = r0
    if np.isinf(value):
        return f"{label} is infinite, as when relapse is certain and nobody dies."
    if lower > 1:
        side = "above 1"
    elif upper < 1:
        side = "below 1"
    else:
        side = "which does not rule out 1"
    return f"{label} is {number(value, 4)} at the start (95% interval {span(lower, upper, 4)}), {side}."


def _verdicts_in_words(table: pd.DataFrame) -> str:
    counts = Counter(table["verdict"])
    if len(counts) == 1:
        return f"Every parameter is {VERDICTS[table['verdict'].iloc[0]]}."
    shares = [
        f"{counts[verdict]:,} {'is' if counts[verdict] == 1 else 'are'} {words}"
        for verdict, words in VERDICTS.items()
        if counts[verdict]
    ]
    return f"Of {len(table):,} parameters, {listed(shares)}."


def _fit_to_data(result: FitResult) -> list[Block]:
    caption = "What the fitted model expects, beside the data."
    if fit_record(result).problem.outbreaks:
        caption += " A band holds 95% of the noise; it leaves out the uncertainty of the estimates."
    return [Picture(result.plot, caption)]


def _residuals(result: FitResult) -> list[Block]:
    caption = (
        "How far each observation lies above or below the fit, on the standard normal scale. If the model is "
        "right, they scatter around 0 with no pattern; a run on one side is something that it misses."
    )
    return [Picture(result.plot_residuals, caption)]


def _parameters(table: pd.DataFrame, knots: Mapping[str, str]) -> list[Block]:
    columns = {
        "Parameter": list(table.index),
        "Date or age": [knots.get(name, "") for name in table.index],
        "Estimate": [number(each, 4) for each in table["estimate"]],
        "95% interval": list(map(span, table["lower"], table["upper"])),
        "Verdict": list(table["verdict"]),
        "Truth": ["" if np.isnan(each) else number(each, 4) for each in table["truth"]],
    }
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    flagged = frozenset(np.flatnonzero(table["verdict"] != "determined").tolist())
    blocks: list[Block] = [Rows(list(columns), list(zip(*columns.values(), strict=True)), flagged)]
    if 1 < len(table) <= MOST_DRAWN:
        caption = "How well each parameter is known. The intervals come from the curvature at the optimum."
        blocks.append(Picture(functools.partial(_plot_parameters, table, knots), caption))
    return blocks


def _plot_parameters(table: pd.DataFrame, knots: Mapping[str, str]) -> None:
    """`plot_parameters`, with each knot's date or age in place of its index."""
    names = [_by_knot(name, knots[name]) if name in knots else name for name in table.index]
    if len(set(names)) == len(names):
        table = table.set_axis(names)
    table.attrs["level"] = 0.95
    known = pd.Series(table["truth"]).dropna()
    intervals(table, truth=known if len(known) else None)


def _by_knot(name: str, label: str) -> str:
    """`relapse[adult], age 30` for `relapse.values[adult, 3]`."""
    stem = re.sub(r", \d+\]$", "]", re.sub(r"\[\d+\]$", "", name))
    return f"{stem.replace('.values', '')}, {label}"


def _where(part: figures.Part) -> str:
    return f"{part.name} in {part.within}" if part.within else part.name


def _pictures(result: FitResult, truth: AbstractModel | None, kind: str) -> list[Block]:
    """Of each estimated "matrix" or "profile"."""
    plot, intervals = {
        "matrix": (result.plot_matrix, "the 95% interval of each entry"),
        "profile": (result.plot_profile, "a 95% interval at each point"),
    }[kind]
    blocks: list[Block] = []
    for part in figures.parts(fit_record(result), kind):
        draw = functools.partial(plot, part.name, truth=None if part.within else truth, within=part.within)
        blocks.append(Picture(draw, f"The {kind} of {_where(part)}, with {intervals}."))
    return blocks


def _diagnostics(result: FitResult) -> list[Block]:
    fit = fit_record(result)
    error = "not checked" if result.error is None else f"about {number(result.error, 1)} of each series' peak"
    resolutions = dict.fromkeys(str(each) for each in result.resolutions if each is not None)
    pairs = [("Optimiser", f"{result.status} after {result.iterations:,} iterations")]
    if fit.optimum.discretisation is not None:
        pairs.append(("Effective parameters", number(result.degrees_of_freedom)))
    if resolutions:
        pairs.append(("Solver's error", f"{error}; the tolerance is {fit.settings.tolerance:g}"))
        pairs.append(("Resolution", "; ".join(resolutions)))
    pairs.append(("Precision", str(float_type())))
    blocks: list[Block] = [Facts(pairs)]
    if notes := result.notes:
        blocks.append(Bullets(notes))
    return blocks


def _data(fit: FitRecord, credits: Sequence[str]) -> list[Block]:
    tables = [each.observation.table for each in fit.problem.observed()]
    blocks: list[Block] = [assumptions.data_table(fit)]
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    if notes:
        blocks += [Paragraph("On reading the data:"), Bullets(notes)]
    if credits:
        blocks += [Paragraph("Sources:"), Bullets(credits)]
    return blocks


def _reproduction(command: str | None) -> list[Block]:
    made = ", ".join(f"{name} {version}" for name, version in versions().items())
    steps: list[Block] = [Code(command)] if command else []
    return [*steps, Paragraph(f"This page was made with {made}.")]
