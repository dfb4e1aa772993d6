"""`jaxepi analyze`."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..analysis.components import Components, components
from ..analysis.equilibrium import Equilibrium, disease_free_state, equilibrium
from ..analysis.reproduction import growth_rate
from ..analysis.reproduction import r0 as basic_r
from ..analysis.sensitivity import critical_value, elasticities
from ..analysis.steady_equations import births_size_everybody
from ..data.export import write_csv
from ..errors import InputError, JaxepiError, one_line
from ..free.lookup import find
from ..inference.save import versions
from ..models.network import network_of
from ..models.timing import reads_time
from ..study.document import at
from ..study.reader import Study, clock_arguments, read_study, study_settings
from ..study.settings import Arguments
from ..text import ascii_number, table_lines
from .fit_warnings import INFINITE_R0
from .output import Output, write_json
from .session import say
from .tables import long_table, write_tables

_MOST_ELASTICITIES = 12

Result = TypeVar("Result")


class Analysis(NamedTuple):
    """What does not exist for a model is `None`, and a note says why."""

    title: str
    r0: float
    periodic_r0: float | None
    components: Components
    critical_values: dict[str, np.ndarray | None]
    growth_rate: float | None
    disease_free_state: Equilibrium | None
    equilibrium: Equilibrium | None
    stable: bool | None
    elasticities: pd.Series | None
    notes: list[str]


def run_analysis(path: Path, output: Output | None) -> None:
    """Print what follows from a study's model at the values that it gives, and perhaps write it."""
    study = read_study(path)
    with at(str(path)):
        analysis = _analyse(study)
    ending = [one_line(note) for note in analysis.notes]
    if output is not None:
        with output.draft() as folder:
            _write(analysis, folder)
        ending.append(f"The results are in {output.folder}.")
    lines = _findings(analysis)
    if ending:
        lines += ["", *ending]
    say(*lines)


def _analyse(study: Study) -> Analysis:
    model = study.model
    arguments = _arguments(study)
    names = study_settings(study).analyze.critical_values
    period = study_settings(study).analyze.period
    notes = []

    def attempt(title: str, fn: Callable[[], Result]) -> Result | None:
        try:
            return fn()
        except JaxepiError as error:
            notes.append(f"No {title}: {error}")
            return None

    for name in names:  # a wrong name is a mistake, and no note
        with at("analyze.critical_values"):
            find(name, model)
    parts = components(model, **arguments)
    critical = {
        name: attempt(
            f"critical value of {name}",
            lambda name=name: np.asarray(critical_value(model, name, **arguments)),
        )
        for name in names
    }
    growth = attempt("growth rate", lambda: float(growth_rate(model, **arguments)))
    free = attempt("disease-free state", lambda: disease_free_state(model, **arguments))
    steady = attempt("equilibrium", lambda: equilibrium(model, **arguments))
    stable = None if steady is None else attempt("verdict on stability", lambda: steady.stable)
    shares = attempt("elasticities", lambda: elasticities(model, **arguments))
    r0 = float(np.max(parts.r0))
    if np.isinf(r0):
        notes.insert(0, INFINITE_R0)
    if reads_time(network_of(model)):
        notes.insert(
            0, f"Rates that vary in time are frozen at {arguments['at']}; at under [analyze] sets when."
        )
    if network_of(model).pulses():
        notes.append("Pulses are left out of all but the periodic R0, which period under [analyze] asks for.")
    return Analysis(
        title=study.title,
        r0=r0,
        periodic_r0=None if period is None else float(basic_r(model, period=period, **arguments)),
        components=parts,
        critical_values=critical,
        growth_rate=growth,
        disease_free_state=free,
        equilibrium=steady,
        stable=stable,
        elasticities=shares,
        notes=notes,
    )


def _arguments(study: Study) -> Arguments:
    """Where births and deaths do not fix the size of the population, the study's start does."""
    settings = study_settings(study).analyze
    network = network_of(study.model)
    population = settings.population
    if population is None and not births_size_everybody(network):
        population = study.start
        if population is None and study.model.default_population() is None:
            raise InputError(
                f"{network.title} has no births to fix its size; give population under [analyze] or [start]"
            )
    return {"population": population, "at": settings.at} | clock_arguments(study)


def _write(analysis: Analysis, folder: Path) -> None:
    links = analysis.components.links
    axes = {"infected": list(links.index), "infecting": list(links.columns)}
    write_tables([long_table(axes, cases=links.to_numpy())], folder / "next_generation_matrix.csv")
    write_tables(_state_tables(analysis), folder / "equilibria.csv")
    if analysis.elasticities is not None:
        table = analysis.elasticities.rename("elasticity").rename_axis("parameter")
        write_csv(table, folder / "elasticities.csv")
    write_json(_as_json(analysis), folder / "analysis.json")


def _state_tables(analysis: Analysis) -> Iterator[pd.DataFrame]:
    states = {"disease_free_state": analysis.disease_free_state, "equilibrium": analysis.equilibrium}
    for title, state in states.items():
        if state is None:
            continue
        for name, groups in state.compartments.items():
            axes = {"state": [title], "compartment": [name], "group": groups}
            yield long_table(axes, people=np.asarray(state[name]))


def _as_json(analysis: Analysis) -> dict[str, object]:
    parts = analysis.components
    free = analysis.disease_free_state
    steady = analysis.equilibrium
    return {
        "format": 1,
        "title": analysis.title,
        "r0": analysis.r0,
        "periodic_r0": analysis.periodic_r0,
        "growth_rate": analysis.growth_rate,
        "components": [
            {"groups": groups, "r0": own, "infected": infected}
            for groups, own, infected in zip(parts.members, parts.r0, parts.infected, strict=True)
        ],
        "disease_free_state": free and {"people": _people(free)},
        "equilibrium": steady and {"kind": steady.kind, "stable": analysis.stable, "people": _people(steady)},
        "elasticities": None if analysis.elasticities is None else analysis.elasticities.to_dict(),
        "critical_values": analysis.critical_values,
        "notes": analysis.notes,
        "versions": versions(),
    }


def _people(state: Equilibrium) -> dict[str, dict[str, float]]:
    return {
        name: dict(zip(groups, np.asarray(state[name]), strict=True))
        for name, groups in state.compartments.items()
    }


def _findings(analysis: Analysis) -> list[str]:
    lines = [one_line(analysis.title), f"R0: {analysis.r0:.6g}"]
    if analysis.periodic_r0 is not None:
        lines.append(f"Periodic R0: {analysis.periodic_r0:.6g}")
    if (growth := analysis.growth_rate) is not None:
        lines.append(f"Growth rate: {ascii_number(growth)} per unit of time{_doubling(growth)}")
    for name, value in analysis.critical_values.items():
        if value is not None:
            lines.append(f"R0 is 1 at {one_line(name)} = {_array_text(value)}")
    parts = analysis.components
    if len(parts) > 1:
        rows = [
            (", ".join(groups), own, "yes" if infected else "no")
            for groups, own, infected in zip(parts.members, parts.r0, parts.infected, strict=True)
        ]
        lines += ["", "Strongly connected components", *table_lines(("groups", "R0", "stays infected"), rows)]
    if analysis.equilibrium is not None:
        people = analysis.equilibrium.to_pandas().reset_index()
        title = f"Equilibrium: {analysis.equilibrium.kind}"
        if analysis.stable is not None:
            title += ", stable" if analysis.stable else ", unstable"
        lines += ["", title, *table_lines(people.columns, people.itertuples(index=False))]
    if analysis.elasticities is not None and len(analysis.elasticities):
        pairs = [(str(name), value) for name, value in analysis.elasticities.items()]
        pairs.sort(key=lambda pair: -abs(pair[1]))
        table = table_lines(("parameter", "elasticity"), pairs, _MOST_ELASTICITIES)
        lines += ["", "Elasticities of R0", *table]
    return lines


def _doubling(rate: float) -> str:
    if not rate:
        return ""
    return f" ({'doubling' if rate > 0 else 'halving'} time {ascii_number(np.log(2) / abs(rate))})"


def _array_text(value: np.ndarray) -> str:
    text = np.array2string(value, formatter={"float": "{:.6g}".format}, separator=", ", threshold=20)
    return one_line(text)
