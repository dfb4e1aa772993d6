"""The analyses that a study asks for after its fit: running them, and what `jaxepi fit` writes of them."""

import contextlib
import dataclasses
import json
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..data.export import write_csv
from ..display import written
from ..errors import JaxepiError, JaxepiWarning, OtherProblem
from ..estimation.record import fit_record
from ..inference.follow_ups import FollowUps, asks_for_the_best, level_of
from ..inference.result import FitResult
from ..likelihood.objective import evaluate
from ..likelihood.problem import FitProblem
from ..study.document import at
from ..study.follow_ups import FROM_SAMPLE, Asked, check_against
from ..study.reader import Study, study_settings
from ..text import listed, percent, table_lines
from .fit_warnings import LEVEL
from .output import Output
from .session import say
from .tables import long_table, over_time_and_group, write_tables

FILES = {
    "multi_start": ("optima.csv",),
    "profile_likelihood": ("likelihood_intervals.csv", "likelihood_curves.csv"),
    "sample": ("posterior.csv", "draws.csv"),
    "forecast": ("forecast.csv",),
}
_AS_GOOD = 0.05  # of the objective: within it, only having converged makes one fit better than another


def prepare_follow_ups(study: Study, output: Output) -> None:
    """Before the fit: refuse what cannot be done, and reserve the files."""
    settings = study_settings(study)
    # Those of an earlier result must go with it. Any other file of such a name is the user's own.
    names = [*settings.follow_ups, *_earlier(output.folder / "result.json")]
    output.reserve([file for name, files in FILES.items() if name in names for file in files])
    if settings.follow_ups and study.evidence:
        with at(str(study.path)), warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxepiWarning)  # they are about the starting values
            check_against(FitProblem(study.model, study.evidence, **settings.clock), settings.follow_ups)


def _earlier(path: Path) -> list[str]:
    try:
        return list(json.loads(path.read_text("utf-8"))) if path.is_file() else []
    except (OSError, ValueError, TypeError):
        return []


def run_follow_ups(result: FitResult, asked: Asked, work: Path) -> tuple[FitResult, FollowUps]:
    """The best fit, and what was asked of it. One that fails costs neither the fit nor the others."""
    done = FollowUps()
    if "multi_start" in asked:
        with _attempt("multi_start", "Fitting again from many starts", done):
            optima = result.multi_start(**asked["multi_start"])
            result = _better(result, optima.best)
            done.optima = optima
    if "profile_likelihood" in asked:
        with _attempt("profile_likelihood", "Profiling the likelihood", done):
            done.profile_likelihood = result.profile_likelihood(**asked["profile_likelihood"])
    if "sample" in asked:
        with _attempt("sample", "Sampling the posterior", done):
            try:
                done.posterior = result.sample(**asked["sample"], checkpoint=work / "chains")
            except OtherProblem:  # the study has changed since a run was stopped
                shutil.rmtree(work / "chains")
                done.posterior = result.sample(**asked["sample"], checkpoint=work / "chains")
    if "forecast" in asked:
        with _attempt("forecast", "Forecasting", done):
            arguments = dict(asked["forecast"])
            if arguments.get("source") == FROM_SAMPLE:
                if done.posterior is None:
                    raise JaxepiError("its source is the posterior, which is missing")
                arguments["source"] = done.posterior
            done.forecast = result.forecast(**arguments)
            done.forecast_basis = _basis(arguments)
    return result, done


@contextlib.contextmanager
def _attempt(name: str, doing: str, done: FollowUps) -> Iterator[None]:
    say(f"{doing} ...")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxepiWarning)
        try:
            yield
        except Exception as error:
            known = isinstance(error, JaxepiError)
            done.failures[name] = str(error) if known else f"{type(error).__name__}: {error}"
    for each in caught:
        if each.category is not JaxepiWarning:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        elif not asks_for_the_best(str(each.message)):  # `optima` holds that one, if it still applies
            done.warnings.append(str(each.message))


def _better(first: FitResult, best: FitResult) -> FitResult:
    """The best of the optima may be worse than a first fit that reached none."""
    if best is first or not np.isfinite(best.log_likelihood):
        return first
    one, other = fit_record(first), fit_record(best)
    alike = dataclasses.replace(other.likelihood, roughness=one.likelihood.roughness)
    gain = (
        evaluate(one.likelihood, one.optimum.position).value - evaluate(alike, other.optimum.position).value
    )
    return best if gain > (-_AS_GOOD if best.converged and not first.converged else _AS_GOOD) else first


def _basis(arguments: dict[str, Any]) -> str:
    source = "the posterior" if "source" in arguments else "the curvature at the optimum"
    changes = [f"{name} = {written(value)}" for name, value in arguments.get("overrides", {}).items()]
    if "forcing" in arguments:
        changes.insert(0, f"transmission multiplied by {written(arguments['forcing'])}")
    what_if = f"This is a what-if, with {listed(changes, 12)}. " if changes else ""
    return f"{what_if}The parameters are drawn from {source}."


def write_follow_ups(done: FollowUps, folder: Path) -> None:
    if done.optima is not None:
        write_csv(done.optima.summary(), folder / "optima.csv")
    if (profiles := done.profile_likelihood) is not None:
        write_csv(profiles.summary().assign(level=level_of(profiles)), folder / "likelihood_intervals.csv")
        curves = (
            long_table({"parameter": [name], "value": each.index.to_numpy()}, log_likelihood=each.to_numpy())
            for name, each in profiles.curves.items()
        )
        write_tables(curves, folder / "likelihood_curves.csv")
    if done.posterior is not None:
        write_csv(done.posterior.summary(LEVEL), folder / "posterior.csv")
        write_csv(done.posterior.to_pandas(), folder / "draws.csv")
    if done.forecast is not None:
        tables = (
            over_time_and_group(title, data.drop_vars("members")) for title, data in done.forecast.items()
        )
        write_tables(tables, folder / "forecast.csv", ("observation", "time", "interval_end"))


def follow_ups_as_json(done: FollowUps) -> dict[str, Any]:
    """An entry for each that was asked for."""
    found: dict[str, Any] = {name: {"error": why} for name, why in done.failures.items()}
    if (optima := done.optima) is not None:
        table = optima.summary().iloc[:, :3]
        found["multi_start"] = {"optima": table.to_dict("records"), "unfinished": optima.unfinished}
    if (profiles := done.profile_likelihood) is not None:
        intervals = profiles.summary().to_dict("index")
        found["profile_likelihood"] = {"level": level_of(profiles), "parameters": intervals}
    if (posterior := done.posterior) is not None:
        intervals = posterior.summary(LEVEL).to_dict("index")
        found["sample"] = {"divergences": posterior.divergences, "parameters": intervals}
    if done.forecast is not None:
        level = next(iter(done.forecast.values())).attrs["level"]
        found["forecast"] = {"level": level, "note": done.forecast_basis}
    return found


def follow_up_lines(done: FollowUps) -> list[str]:
    """For the terminal."""
    tables = {}
    if (optima := done.optima) is not None:
        tables["Optima from many starts"] = optima.summary().iloc[:, :3]
    if (profiles := done.profile_likelihood) is not None:
        tables[f"Profile likelihood, with {percent(level_of(profiles))} intervals"] = profiles.summary()
    if done.posterior is not None:
        tables[f"Posterior medians, with {percent(LEVEL)} intervals"] = done.posterior.summary(LEVEL)
    lines = []
    for title, table in tables.items():
        rows = table.reset_index()
        digits = 6 if "log_likelihood" in rows else 4
        lines += ["", title, *table_lines(rows.columns, rows.itertuples(index=False), digits=digits)]
    return lines
