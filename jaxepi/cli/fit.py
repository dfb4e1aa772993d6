"""`jaxepi fit`."""

import contextlib
import shlex
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.export import write_csv
from ..errors import JaxepiError, JaxepiWarning, OtherProblem, one_line
from ..estimation.record import fit_record
from ..fingerprint import fingerprint
from ..inference import figures
from ..inference.follow_ups import FollowUps
from ..inference.knots import knot_labels
from ..inference.over_time import Course, Courses, Landmark, courses, landmarks
from ..inference.result import FitResult
from ..inference.save import versions
from ..study.reader import Study, read_study, study_settings
from ..text import ascii_number, moment, table_lines
from .fit_warnings import INFINITE_R0, LEVEL, fit_quietly, give_warnings
from .follow_ups import (
    follow_up_lines,
    follow_ups_as_json,
    prepare_follow_ups,
    run_follow_ups,
    write_follow_ups,
)
from .output import Output, dispensable, write_json
from .session import say
from .tables import long_table, over_time_and_group, write_tables

_ENDS = ("estimate", "lower", "upper")
# The columns that come first, where a table has them.
_FITTED_COLUMNS = ("observation", "time", "interval_end", "duration")
_PROFILE_COLUMNS = ("name", "within", "age", "time", "group", "source", "destination")


def run_fit(path: Path, output: Output) -> tuple[bool, bool]:
    """Fit a study and write its results. Returns whether the fit converged, and all else was done."""
    study = read_study(path)
    prepare_follow_ups(study, output)
    result = _resumed_fit(study, output)
    result, done = run_follow_ups(result, study_settings(study).follow_ups, output.work)
    varying = courses(result)
    r0 = _r0(result, varying)
    later_warnings = [*done.all_warnings(result), *varying.warnings]
    with output.draft() as folder:
        result.save(folder / "result.jaxepi")
        content = _as_json(study, result, r0) | _over_time_as_json(result, varying) | follow_ups_as_json(done)
        content["warnings"] = [*result.warnings, *later_warnings]
        content["notes"] = [*done.notes(result), *content["notes"]]
        write_json(content, folder / "result.json")
        write_csv(result.summary(LEVEL), folder / "parameters.csv")
        if np.isfinite(result.log_likelihood):
            fitted = (over_time_and_group(*each) for each in result.fitted(LEVEL).items())
            write_tables(fitted, folder / "fitted.csv", _FITTED_COLUMNS)
            write_tables(_parts(study, result, "matrix"), folder / "matrices.csv")
            write_tables(_parts(study, result, "profile"), folder / "profiles.csv", _PROFILE_COLUMNS)
        write_tables(map(_course_table, varying.found), folder / "effective_r.csv")
        write_follow_ups(done, folder)
        with dispensable(folder / "report.html") as report:
            from ..report.fit import About, fit_report  # importing matplotlib can fail too
            from ..report.page import write_page

            command = f"jaxepi fit {shlex.quote(_shown(path))} --out results"
            about = About(study.title, study.description, study.credits, command)
            write_page(fit_report(result, about, study.truth, done, varying), report)
        first = report.name if report.exists() else "parameters.csv"
    say(*_findings(study, result, r0, varying, done), *follow_up_lines(done))
    say("", f"The results are in {output.folder}; start with {first}.")
    for message in later_warnings:
        warnings.warn(message, JaxepiWarning, stacklevel=1)
    return give_warnings(result), not done.failures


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


def _first_varies(result: FitResult, varying: Courses) -> bool:
    """Whether the outbreak to which `result.r0()` refers has no one R0."""
    return bool(varying.found) and varying.outbreaks[0] == fit_record(result).problem.outbreaks[0]


def _r0(result: FitResult, varying: Courses) -> dict[str, Any]:
    found: dict[str, Any] = {}
    start = None
    if _first_varies(result, varying):
        fit = fit_record(result)
        start = float(fit.problem.surveillance_term(varying.outbreaks[0]).prepared(fit.values).times[0])
        found["note"] = "Rates vary in time, and this is R0 at the start alone; see effective_r."
    try:
        found = dict(zip(_ENDS, result.r0(at=start, level=LEVEL), strict=True)) | found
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


def _over_time_as_json(result: FitResult, varying: Courses) -> dict[str, Any]:
    def point(mark: Landmark) -> dict[str, Any]:
        time = mark.time
        shown = str(np.datetime_as_string(time, "auto")) if isinstance(time, np.datetime64) else time
        return mark._asdict() | {"time": shown}

    titles = fit_record(result).problem.titles
    found = {
        titles[course.evidence_index]: {name: point(each) for name, each in landmarks(course).items()}
        for course in varying.found
    }
    return {"effective_r": found} if found else {}


def _course_table(course: Course) -> pd.DataFrame:
    values = {end: course.effective[end].values for end in _ENDS}
    if course.basic is not None:
        values |= {f"r0_{end}": course.basic[end].values for end in _ENDS}
    return long_table({"within": [course.within], "time": course.effective["time"].values}, **values)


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


def _findings(
    study: Study, result: FitResult, r0: dict[str, Any], varying: Courses, done: FollowUps
) -> list[str]:
    lines = [one_line(study.title), *done.notes(result)]
    lines.append(f"Status: {result.status} after {result.iterations:,} iterations")
    if np.isfinite(result.log_likelihood):
        lines.append(f"Log-likelihood: {result.log_likelihood:.3f}, AIC {result.aic:.1f}")
        lines += [line for course in varying.found for line in _course_lines(course)]
        if not _first_varies(result, varying):
            problem = fit_record(result).problem
            label = f"R0 in {problem.titles[problem.outbreaks[0]]}" if varying.found else "R0"
            lines.append(one_line(r0.get("note", f"{label}: {_with_interval(r0)}")))
    summary = result.summary(LEVEL)
    if labels := knot_labels(fit_record(result)):
        summary["at"] = [labels.get(name, "") for name in summary.index]
    summary = summary.reset_index()
    return [
        *lines,
        "",
        *table_lines(summary.columns, summary.itertuples(index=False)),
        *map(one_line, result.notes),
    ]


def _with_interval(value: dict[str, Any]) -> str:
    estimate, lower, upper = (ascii_number(float(value[end])) for end in _ENDS)
    return f"{estimate} ({LEVEL:.0%} interval {lower} to {upper})"


def _course_lines(course: Course) -> list[str]:
    where = f" in {course.within}" if course.within else ""
    return [
        one_line(f"Effective reproduction number{where}, with rates that vary in time:"),
        *(
            f"  {name:<7}  {moment(point.time)}: {_with_interval(point._asdict())}"
            for name, point in landmarks(course).items()
        ),
    ]
