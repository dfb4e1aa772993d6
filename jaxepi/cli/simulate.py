"""`jaxepi simulate`."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError, one_line
from ..inference.save import versions
from ..models.network import network_of
from ..solver.run import Run, shortfall_lines
from ..study.document import at
from ..study.reader import read_study, study_settings
from ..text import TimeOrDate, ascii_number, table_lines
from .output import Output, dispensable, save_picture, write_json
from .session import say
from .tables import Axis, long_table, write_tables


def run_simulation(path: Path, output: Output) -> None:
    """Solve a study's model at the values that it gives, and write the run."""
    study = read_study(path)
    network = network_of(study.model)
    settings = study_settings(study).simulate
    if settings.points is not None and network.domain is None:
        raise InputError(
            f"{path}: simulate.points: {network.title} has no domain; only a spatial model has points"
        )
    if settings.ages is not None and not network.aged():
        raise InputError(
            f"{path}: simulate.ages: no compartment has an age, since no rate is a profile of age"
        )
    run = study.simulate()
    people = {name: np.asarray(run[name]) for name in run.compartments}
    events = {name: np.asarray(run.incidence(name)) for name in run.flows}
    with output.draft() as folder, at(str(path)):
        compartments = (long_table(_axes(run, name), people=each) for name, each in people.items())
        write_tables(compartments, folder / "compartments.csv")
        write_tables(_flows(run, events), folder / "flows.csv")
        if network.limited():
            missed = {name: np.asarray(run.shortfall(name)) for name in network.limited()}
            write_tables(_flows(run, missed), folder / "shortfalls.csv")
        if settings.ages is not None:
            densities = (_density(run, name, settings.ages) for name in network.aged())
            write_tables(densities, folder / "densities.csv")
        if settings.points is not None:
            write_tables((_field(run, name, settings.points) for name in people), folder / "fields.csv")
        with dispensable(folder / "simulation.png") as picture:
            save_picture(run.plot(), picture)
        write_json(_as_json(study.title, run, events), folder / "simulation.json")
    findings = _findings(network.title, run, people, events)
    say(one_line(study.title), *findings, "", f"The results are in {output.folder}.")


def _times(run: Run) -> np.ndarray:
    dates = run.dates
    return np.asarray(run.times) if dates is None else dates


def _axes(run: Run, compartment: str, **more: Axis) -> dict[str, Axis]:
    return {"compartment": [compartment], "time": _times(run), "group": run.compartments[compartment], **more}


def _flows(run: Run, events: dict[str, np.ndarray]) -> Iterator[pd.DataFrame]:
    times = _times(run)
    intervals = {"time": times[:-1], "interval_end": times[1:]}
    for name, each in events.items():
        yield long_table({"flow": [name], "time": intervals, "group": run.flows[name]}, events=each)


def _density(run: Run, compartment: str, ages: np.ndarray) -> pd.DataFrame:
    return long_table(_axes(run, compartment, age=ages), density=np.asarray(run.density(compartment, ages)))


def _field(run: Run, compartment: str, points: np.ndarray) -> pd.DataFrame:
    place = {"x": points} if points.ndim == 1 else dict(zip("xy", points.T, strict=False))
    return long_table(_axes(run, compartment, x=place), density=np.asarray(run.field(compartment, points)))


def _findings(
    model: str, run: Run, people: dict[str, np.ndarray], events: dict[str, np.ndarray]
) -> list[str]:
    times = _times(run)
    head = f"{model} from {_moment(times[0])} to {_moment(times[-1])}"
    if run.error is not None:
        head += f", with an error of about {float(run.error):.0e} of each series' peak"
    totals = {name: each.sum(1) for name, each in people.items()}
    compartments = [
        (name, each[0], each.max(), _moment(times[int(each.argmax())]), each[-1])
        for name, each in totals.items()
    ]
    flows = [(name, each.sum()) for name, each in events.items() if each.any()]
    return [
        head,
        "",
        *table_lines(("compartment", "at the start", "at most", "reached at", "at the end"), compartments),
        "",
        *table_lines(("flow", "events"), flows or [("all", 0)]),
        *(f"\n{one_line(line)}." for line in shortfall_lines(run)),
    ]


def _moment(time: TimeOrDate) -> str:
    return str(time).removesuffix("T00:00:00") if isinstance(time, np.datetime64) else ascii_number(time)


def _as_json(title: str, run: Run, events: dict[str, np.ndarray]) -> dict[str, object]:
    sizes = {field.name: getattr(run.resolution, field.name) for field in dataclasses.fields(run.resolution)}
    return {
        "format": 1,
        "title": title,
        "error": run.error,
        "resolution": sizes,
        "events": {
            name: dict(zip(run.flows[name], each.sum(0), strict=True)) for name, each in events.items()
        },
        "versions": versions(),
    }
