"""`read_study`: a TOML file as a model, its evidence and its settings."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..evidence.cohort import Cohort
from ..evidence.surveillance import Surveillance
from ..free.overrides import overridden
from ..inference.fit import fit
from ..inference.result import FitResult
from ..models.base import AbstractModel
from ..models.network import network_of
from ..models.roles import susceptible_groups
from ..models.start import AbstractStart
from ..profiles.clock import holds_dates
from ..serialise.registry import MODELS, OBSERVATIONS, STARTS
from ..solver.run import Run
from ..solver.simulate import simulate
from .document import TomlTable, at, read_document, table, tables, text, within
from .files import Files
from .flows import read_flows
from .follow_ups import FOLLOW_UPS
from .settings import CLOCK_KEYS, Arguments, StudySettings, read_settings
from .values import Builder, call, kind_of, parameters_of

FORMAT = 1
_HEAD = ("format", "title", "description", "origin", "time_unit")
_SECTIONS = (
    "files",
    "data",
    "model",
    "start",
    "surveillance",
    "cohort",
    "truth",
    "fit",
    *FOLLOW_UPS,
    "simulate",
    "analyze",
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """What `read_study` returns.

    Attributes:
        path: the study file.
        title, description: as written; the title is by default the name of the file's folder.
        credits: a sentence for each data file that has one.
        data: the entries of `[data]` by name: tables, populations and contact matrices as they were read.
        model: with a `Free` wherever the study has one.
        start: that of `[start]`, or else of the first outbreak; `None` if there is neither.
        evidence: each `Surveillance`, then each `Cohort`.
        truth: for synthetic data, the model that made them; or `None`.
    """

    path: Path
    title: str
    description: str | None
    credits: tuple[str, ...]
    data: dict[str, Any]
    model: AbstractModel
    start: AbstractStart | Run | None
    evidence: tuple[Surveillance | Cohort, ...]
    truth: AbstractModel | None
    _settings: StudySettings

    def fit(self, **settings: object) -> FitResult:
        """Fit the model to the evidence. `settings` are arguments of `fit`, and replace those of `[fit]`."""
        with at(str(self.path)):
            if not self.evidence:
                raise InputError("there is nothing to fit to; add a [[surveillance]] or a [[cohort]]")
            arguments: Arguments = self._settings.clock | self._settings.fit | settings
            return fit(self.model, *self.evidence, **arguments)

    def simulate(self, **settings: object) -> Run:
        """Solve the model from the start. `settings` are arguments of `simulate`, and replace the study's."""
        arguments: Arguments = {"model": self.model, "start": self.start}
        arguments |= clock_arguments(self) | self._settings.simulate.arguments | settings
        with at(str(self.path)):
            if arguments["start"] is None:
                raise InputError("a simulation needs a [start], with population and the people infected")
            if "times" not in arguments:
                raise InputError(
                    "a simulation needs times = { start = 0, end = 100, step = 1 } under [simulate]"
                )
            return simulate(**arguments)

    def __repr__(self) -> str:
        outbreaks = sum(isinstance(each, Surveillance) for each in self.evidence)
        parts = [type(self.model).__name__]
        for noun, count in {"outbreak": outbreaks, "cohort": len(self.evidence) - outbreaks}.items():
            if count:
                parts.append(f"{count} {noun}s" if count > 1 else f"1 {noun}")
        return f'Study "{self.title}" ({self.path}): {", ".join(parts)}'


def study_settings(study: Study) -> StudySettings:
    return study._settings


def clock_arguments(study: Study) -> Arguments:
    """`origin` and `time_unit`. As in a fit, time 0 is by default the first date of the data."""
    settings = study_settings(study)
    observed = [each for piece in study.evidence for each in getattr(piece, "observations", ())]
    dates = [each.table.start[0] for each in observed if each.table.start.dtype.kind == "M"]
    times = settings.simulate.arguments.get("times")
    if not dates and holds_dates(times):
        dates = [np.asarray(times)[0]]
    default = {"origin": min(dates)} if dates else {}
    return default | settings.clock


def read_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file, and the data files that it names. It runs no code, and solves nothing."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be that of a study file, got {path!r:.200}")
    path = Path(os.path.expanduser(path))
    with at(str(path)):
        document = read_document(path)
        _check_head(document)
        files = Files(document.get("files", {}), path.parent)
        build = Builder(document.get("data", {}), files)
        model = _model(build, document["model"])
        start = _start(build, document["start"], "start", model) if "start" in document else None
        outbreaks = [
            _surveillance(build, node, place, model, start)
            for node, place in tables(document.get("surveillance", []), "surveillance")
        ]
        cohorts = [
            build.instance(node, place, {"Cohort": Cohort}, "Cohort")
            for node, place in tables(document.get("cohort", []), "cohort")
        ]
        return Study(
            path=path,
            title=text(document.get("title"), "title") or _default_title(path),
            description=text(document.get("description"), "description"),
            credits=files.credits,
            model=model,
            start=outbreaks[0].start if start is None and outbreaks else start,
            evidence=(*outbreaks, *cohorts),
            truth=true_model(build, document["truth"], model) if "truth" in document else None,
            _settings=read_settings(build, document, model),
            data=build.data(),
        )


def _default_title(path: Path) -> str:
    return path.absolute().parent.name if path.stem == "study" else path.stem


def _check_head(document: TomlTable) -> None:
    version = document.get("format", FORMAT)
    if version != FORMAT:
        raise InputError(f"format = {version!r:.80}, but this jaxepi reads format {FORMAT}; upgrade it")
    table(document, "", _HEAD + _SECTIONS, "a study")
    if "model" not in document:
        raise InputError('a study needs a [model], with a kind such as "SEIR" and its parameters')
    for section in ("model", "start", "fit", "simulate", "analyze", *FOLLOW_UPS):
        for key in CLOCK_KEYS:
            if isinstance(document.get(section), dict) and key in document[section]:
                raise InputError(
                    f"{section}.{key}: it holds for the whole study, so put it above the first heading"
                )


def _model(build: Builder, node: object) -> AbstractModel:
    node = build.followed(node, "model")
    if kind_of(node, "model", [*MODELS, "Flows"], None) == "Flows":
        return read_flows(build, node)
    return build.instance(node, "model", MODELS)


def _start(build: Builder, node: object, place: str, model: AbstractModel) -> AbstractStart:
    node = build.followed(node, place)
    if node.get("kind", "Initial") == "Initial":
        keys = ("kind", "population", "history", *network_of(model).labels)
        table(node, place, keys, f"the start of {type(model).__name__}")
    return build.instance(node, place, STARTS, "Initial")


def _surveillance(
    build: Builder, node: TomlTable, place: str, model: AbstractModel, start: AbstractStart | None
) -> Surveillance:
    table(node, place, parameters_of(Surveillance), "Surveillance")
    if "start" in node:
        start = _start(build, node["start"], within(place, "start"), model)
    if start is None:
        raise InputError(f"{place}: needs a start, of its own or the study's [start]")
    observations = [
        build.instance(each, where, OBSERVATIONS, "Prevalence" if "compartment" in each else "Counts")
        for each, where in tables(node.get("observations", []), within(place, "observations"))
    ]
    if not observations:
        raise InputError(f"{place}: needs one or more [[surveillance.observations]]")
    rest = {key: each for key, each in node.items() if key not in ("start", "observations")}
    arguments = build.arguments(rest, place, Surveillance, "Surveillance", without=("start",))
    return call(Surveillance, "Surveillance", place, start, *observations, **arguments)


def true_model(build: Builder, node: object, model: AbstractModel) -> AbstractModel:
    """`model` with the values under `[truth]`."""
    groups = susceptible_groups(network_of(model))
    values = build.overrides(node, "truth")
    truth = call(overridden, "the model", "truth", model, values, groups)
    call(network_of, "the model", "truth", truth)
    return truth
