"""`jaxepi fit`."""

import contextlib
import shlex
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.export import write_csv
from ..errors import JaxepiError, OtherProblem, one_line
from ..estimation.record import fit_record
from ..fingerprint import fingerprint
from ..inference import figures
from ..inference.result import FitResult
from ..inference.save import versions
from ..study.reader import Study, read_study, study_settings
from ..text import ascii_number, table_lines
from .fit_warnings import INFINITE_R0, LEVEL, fit_quietly, give_warnings
from .output import Output, dispensable, write_json
from .session import say
from .tables import long_table, write_tables

_ENDS = ("estimate", "lower", "upper")
# The columns that come first, where a table has them.
_FITTED_COLUMNS = ("observation", "time", "interval_end", "duration")
_PROFILE_COLUMNS = ("name", "within", "age", "time", "group", "source", "destination")


def run_fit(path: Path, output: Output) -> bool:
    """Fit a study and write its results. Returns whether the fit converged."""
    study = read_study(path)
    result = _resumed_fit(study, output)
    r0 = _r0(result)
    with output.draft() as folder:
        result.save(folder / "result.jaxepi")
        write_json(_as_json(study, result, r0), folder / "result.json")
        write_csv(result.summary(LEVEL), folder / "parameters.csv")
        if np.isfinite(result.log_likelihood):
            write_tables(_fitted(result), folder / "fitted.csv", _FITTED_COLUMNS)
            write_tables(_parts(study, result, "matrix"), folder / "matrices.csv")
            write_tables(_parts(study, result, "profile"), folder / "profiles.csv", _PROFILE_COLUMNS)
        with dispensable(folder / "report.html") as report:
            from ..report.fit import write_report  # importing matplotlib can fail too

            write_report(
                result,
                report,
                title=study.title,
                description=study.description,
                credits=study.credits,
                command=f"jaxepi fit {shlex.quote(_shown(path))} --out results",
                truth=study.truth,
            )
        first = report.name if report.exists() else "parameters.csv"
    say(*_findings(study, result, r0), "", f"The results are in {output.folder}; start with {first}.")
    return give_warnings(result)


def _resumed_fit(study: Study, output: Output) -> FitResult:
    # A folder for each problem lets a study that was changed meanwhile start afresh.
    settings = study_settings(study)
    problem = fingerprint(study.model, study.evidence, settings.clock, settings.fit).digest
    folder = output.work / f"checkpoint-{problem[:16]}"
    if any(folder.glob("fit.*")):
        say("Resuming the fit that was stopped.")
    else:
        # Another release may have given this problem's folder another name.
        for stopped in sorted(output.work.glob("checkpoint-*/fit.checkpoint")):
            with contextlib.suppress(OtherProblem):
                result = fit_quietly(study, checkpoint=stopped.parent)
                say("Resumed the fit that was stopped.")
                return result
    try:
        return fit_quietly(study, checkpoint=folder)
    except JaxepiError:
        if not any(folder.glob("fit.*")):  # no progress, so a mistake leaves nothing behind
            shutil.rmtree(folder, ignore_errors=True)
        raise


def _shown(path: Path) -> str:
    """A report gets sent on, so it does not say where on this machine the study lies."""
    if path.is_absolute() and len(path.parts) > 2:
        path = Path(*path.parts[-2:])
    return path.as_posix()


def _r0(result: FitResult) -> dict[str, Any]:
    try:
        found: dict[str, Any] = dict(zip(_ENDS, result.r0(level=LEVEL), strict=True))
    except JaxepiError as error:
        return dict.fromkeys(_ENDS, np.nan) | {"note": f"R0 is not known: {error}"}
    if np.isinf(found["estimate"]):
        found["note"] = INFINITE_R0
    return found


def _as_json(study: Study, result: FitResult, r0: dict[str, Any]) -> dict[str, Any]:
    return {
        "format": 1,
        "title": study.title,
        "converged": result.converged,
        "status": result.status,
        "iterations": result.iterations,
        "log_likelihood": result.log_likelihood,
        "aic": result.aic,
        "level": LEVEL,
        "r0": r0,
        "parameters": result.summary(LEVEL).to_dict("index"),
        "warnings": result.warnings,
        "notes": [*result.notes, *_reading_notes(study)],
        "origin": None if result.origin is None else str(result.origin).removesuffix("T00:00:00"),
        "credits": study.credits,
        "versions": versions(),
    }


def _reading_notes(study: Study) -> list[str]:
    """What the readers left out or noticed."""
    tables = [each.table for piece in study.evidence for each in getattr(piece, "observations", ())]
    notes = [table.notes for table in tables]
    notes += [getattr(each, "attrs", {}).get("notes", ()) for each in study.data.values()]
    return list(dict.fromkeys(note for each in notes for note in each))


def _fitted(result: FitResult) -> Iterator[pd.DataFrame]:
    for title, data in result.fitted(LEVEL).items():
        # A cohort's axis is the time followed, which must not share a column with dates.
        times = {name: data[name].values for name in ("time", "interval_end") if name in data.coords}
        if "lower" not in data:
            times = {"duration": times["time"]}
        values = {str(name): each.transpose("time", "group").values for name, each in data.data_vars.items()}
        yield long_table(
            {"observation": [title], "time": times, "group": data["group"].values.tolist()}, **values
        )


def _parts(study: Study, result: FitResult, kind: str) -> Iterator[pd.DataFrame]:
    """Each matrix or each profile that was estimated."""
    fit = fit_record(result)
    for name, within in figures.parts(fit, kind):
        truth = study.truth if within is None else None
        if kind == "matrix":
            data = figures.matrix(fit, name, LEVEL, truth, within)
            data = data.rename(dict(zip(data["estimate"].dims, ("row", "column"), strict=True)))
        else:
            data = figures.profile(fit, name, at=None, level=LEVEL, chance=False, truth=truth, within=within)
        axes = {str(dim): data[dim].values for dim in data["estimate"].dims}
        values = {str(key): each.values for key, each in data.data_vars.items()}
        yield long_table({"name": [name], "within": [within or ""]} | axes, **values)


def _findings(study: Study, result: FitResult, r0: dict[str, Any]) -> list[str]:
    lines = [one_line(study.title), f"Status: {result.status} after {result.iterations:,} iterations"]
    if np.isfinite(result.log_likelihood):
        estimate, lower, upper = (ascii_number(r0[end]) for end in _ENDS)
        interval = f"R0: {estimate} ({LEVEL:.0%} interval {lower} to {upper})"
        lines += [
            f"Log-likelihood: {result.log_likelihood:.3f}, AIC {result.aic:.1f}",
            one_line(r0.get("note", interval)),
        ]
    summary = result.summary(LEVEL).reset_index()
    return [
        *lines,
        "",
        *table_lines(summary.columns, summary.itertuples(index=False)),
        *map(one_line, result.notes),
    ]
