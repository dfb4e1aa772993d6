"""The report of a fit."""

import functools
import os
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import float_type
from ..errors import InputError, JaxepiError, JaxepiWarning
from ..estimation import residuals
from ..estimation.delta_method import Estimate
from ..estimation.record import FitRecord, fit_record
from ..inference import figures
from ..inference.result import FitResult
from ..inference.save import versions
from ..models.base import AbstractModel
from ..text import listed, number, span
from . import assumptions
from .content import Block, Bullets, Code, Facts, Headline, Paragraph, Picture, Report, Rows, Section
from .misfit import departures
from .page import destination, write_page

MOST_R0 = 8  # outbreaks whose R0 is worked out
MOST_DRAWN = 80  # parameters in the picture of their intervals
VERDICTS = {
    "determined": "known to within a factor of 2",
    "weak": "only weakly determined",
    "prior only": "set by the prior alone",
    "at bound": "at a bound",
    "inseparable": "not separable from others",
    "undetermined": "not determined at all",
}


def write_report(
    result: FitResult,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    description: str | None = None,
    credits: str | Sequence[str] = (),
    command: str | None = None,
    truth: AbstractModel | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a fit as one HTML page that needs no network, with its findings and warnings first.

    Args:
        path: a file, or a folder in which to write `report.html`. The file's path is returned.
        title, description: plain text. An empty line in the description starts a paragraph.
        credits: a sentence for each source of data.
        command: what to run to reproduce the fit.
        truth: for synthetic data, the model that made them, to be shown beside the estimates.
        overwrite: whether to replace an earlier file.
    """
    if not isinstance(result, FitResult):
        raise InputError(f"result must be what fit or load returns, got {result!r:.200}")
    target = destination(path, overwrite)
    # Without cases or a start that explains them, the parameters are not estimates of anything.
    usable = result.status not in ("bad start", "no cases")
    fit = fit_record(result)
    solved = fit.optimum.discretisation is not None
    with warnings.catch_warnings(record=True) as caught:  # the reader should see them, so they go on the page
        warnings.simplefilter("always", JaxepiWarning)
        r0 = _reproduction_numbers(result) if usable else {}
    r0_warnings = list(dict.fromkeys(str(each.message) for each in caught if each.category is JaxepiWarning))
    table = _with_truth(result, truth)
    sources = [credits] if isinstance(credits, str) else list(credits)
    report = Report(
        title or f"Fit of {type(result.model).__name__}",
        description or "",
        alarm="" if result.converged else f"This fit did not converge ({result.status}). {result.advice}",
        headlines=_headlines(result, r0) if usable else [],
        findings=_findings(result, r0, table) if usable else [],
        warnings=[each for each in result.warnings if each != result.advice] + r0_warnings,
        sections=[
            Section("Fit", _fit_to_data(result) if solved else []),
            Section("Residuals", _residuals(result) if usable else []),
            Section("Parameters", _parameters(result, table, truth) if usable else []),
            Section("Matrices", _pictures(result, truth, "matrix") if usable else []),
            Section("Profiles", _pictures(result, truth, "profile") if usable else []),
            Section("Diagnostics", _diagnostics(result)),
            Section("Model", assumptions.model_blocks(fit)),
            Section("Data and credits", _data(fit, sources)),
            Section("How to reproduce it", _reproduction(command)),
        ],
    )
    return write_page(report, target)


def _reproduction_numbers(result: FitResult) -> dict[str, Estimate]:
    """R0 by its label: one for each outbreak if they differ, and none if the model has none."""
    problem = fit_record(result).problem
    found = {}
    for index in problem.outbreaks[:MOST_R0]:
        try:
            found[f"R0 in {problem.titles[index]}"] = result.r0(within=index)
        except JaxepiError:
            continue
    values = list(found.values())
    if values and len(values) == len(problem.outbreaks) and np.allclose(values, values[0], rtol=1e-6):
        return {"R0": values[0]}
    return found


def _with_truth(result: FitResult, truth: AbstractModel | None) -> pd.DataFrame:
    known = pd.Series(dtype=float) if truth is None else figures.true_values(fit_record(result), truth)
    return result.summary().assign(truth=known)


def _headlines(result: FitResult, r0: dict[str, Estimate]) -> list[Headline]:
    size = len(fit_record(result).values)
    parameters = f"{size:,} parameters" if size > 1 else f"{size} parameter"
    return [
        *(
            Headline(label, number(each.estimate, 4), f"95% interval {span(each.lower, each.upper, 4)}")
            for label, each in r0.items()
            if np.isfinite(each.estimate)
        ),
        Headline("Log-likelihood", f"{result.log_likelihood:,.2f}".replace("-", "−")),
        Headline("AIC", f"{result.aic:,.1f}".replace("-", "−"), parameters),
        Headline("Status", result.status.capitalize(), f"after {result.iterations:,} iterations"),
    ]


def _findings(result: FitResult, r0: dict[str, Estimate], table: pd.DataFrame) -> list[str]:
    found = [_r0_in_words(label, each) for label, each in r0.items()]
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
        "How far each count lies above or below the fit, on the standard normal scale. If the model is "
        "right, they scatter around 0 with no pattern; a run on one side is something that it misses."
    )
    return [Picture(result.plot_residuals, caption)]


def _parameters(result: FitResult, table: pd.DataFrame, truth: AbstractModel | None) -> list[Block]:
    columns = ["Parameter", "Estimate", "95% interval", "Verdict"]
    if table["truth"].notna().to_numpy().any():
        columns.append("Truth")
    rows = [
        [name, number(value, 4), span(lower, upper), verdict, "" if np.isnan(true) else number(true, 4)]
        for name, value, lower, upper, verdict, true in table[
            ["estimate", "lower", "upper", "verdict", "truth"]
        ].itertuples()
    ]
    flagged = frozenset(np.flatnonzero(table["verdict"] != "determined").tolist())
    blocks: list[Block] = [Rows(columns, [row[: len(columns)] for row in rows], flagged)]
    if 1 < len(table) <= MOST_DRAWN:
        caption = "How well each parameter is known. The intervals come from the curvature at the optimum."
        blocks.append(Picture(functools.partial(result.plot_parameters, truth=truth), caption))
    return blocks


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


def _data(fit: FitRecord, credits: list[str]) -> list[Block]:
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
