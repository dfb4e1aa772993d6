"""The model and the evidence of a fit, in words: what was assumed and what was observed."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from ..display import AbstractPrinter, equals_default
from ..estimation.record import FitRecord
from ..evidence.cohort import Cohort
from ..evidence.noise.base import AbstractNoise
from ..free.space import Slot, entries_of
from ..models.network import Network
from ..models.roles import susceptible_groups
from ..modules import stored_fields
from ..profiles.clock import Dates, on_clock
from ..profiles.rates import OverTime
from ..text import moment, number, period
from .content import Block, Facts, Paragraph, Rows

MOST_NUMBERS = 9  # of a list or an array: a matrix of three groups is still shown whole


class _ProsePrinter(AbstractPrinter):
    """A template for a reader who does not program, with "estimated" for what was free."""

    def special(self, value: object) -> str | None:
        if isinstance(value, Slot):
            if (value.index >= 0).all():
                return "estimated"
            return "partly estimated" if entries_of(value).size else self.text(value.value)
        if isinstance(value, Dates):
            return ", ".join(map(moment, value.dates.ravel()))
        if isinstance(value, OverTime):
            return f"{self.text(value.profile)} over time"
        if not hasattr(value, "__array__"):
            return None
        array = np.asarray(value)
        if array.size > MOST_NUMBERS:
            return " × ".join(map(str, array.shape)) + " given numbers"
        return self.sequence(list(array)) if array.ndim else number(float(array), 4)

    def sequence(self, values: Sequence[object]) -> str:
        texts = [self.text(each) for each in values[:MOST_NUMBERS]]
        if len(values) > MOST_NUMBERS:
            texts.append(f"and {len(values) - MOST_NUMBERS} more")
        return f"[{'; '.join(texts)}]"

    def mapping(self, texts: Mapping[object, str]) -> str:
        return ", ".join(f"{key}: {text}" for key, text in texts.items())

    def constructor(self, name: str, texts: Mapping[str, str]) -> str:
        inner = ", ".join(f"{key} = {text}" for key, text in texts.items())
        return f"{name}({inner})" if inner else name

    def other(self, value: object) -> str:
        return "a function" if callable(value) else str(value)

    def has_fields(self, value: object) -> bool:
        return dataclasses.is_dataclass(value)

    def defaults(self, module: object) -> Mapping[str, object]:
        return {field.name: field.default for field in stored_fields(module)}

    def leaves_out(self, name: str, value: object, default: object) -> bool:
        if name in ("groups", "mirrored") or name.startswith("_"):
            return True
        if isinstance(value, str):
            return isinstance(default, str) and value == default
        if isinstance(value, tuple):
            return not value
        return hasattr(value, "__array__") and equals_default(value, default)


def model_blocks(fit: FitRecord) -> list[Block]:
    problem = fit.problem
    clock = problem.clock
    network = Network(on_clock(fit.model, clock))
    routes = {name: flow.route() for name, flow in network.flows.items() if not flow.idle}
    flows = [f"{name} ({route}{' out' * route.endswith('→')})" for name, route in routes.items()]
    text = f"{network.title}, with the flows {', '.join(flows)}."
    if clock.origin is not None:
        text += f" Time 0 is {moment(clock.origin)}, and the unit of time is one {clock.unit}."
    printer = _ProsePrinter()
    pairs = []
    if fit.model.groups is not None:
        pairs.append(("groups", "; ".join(susceptible_groups(network))))
    pairs += printer.arguments(problem.template).items()
    for title, evidence in zip(problem.titles, problem.evidence_template, strict=True):
        pairs += [(f"{name} in {title}", printer.text(value)) for name, value in evidence.overrides.items()]
    return [Paragraph(text), Facts(pairs)]


def _noun(values: np.ndarray, noise: AbstractNoise) -> str:
    if noise.trials is not None:
        return "samples"
    if not noise.of_counts:
        return "measurements"
    known = values[np.isfinite(values)]
    return "counts" if np.all((known >= 0) & (known == np.round(known))) else "values"


def data_table(fit: FitRecord) -> Rows:
    """A row for each observation and each cohort."""
    problem = fit.problem
    rows = []
    for title, _, observation, match in problem.observed():
        table = observation.table
        lower = table.lower[:, match.columns]
        upper = table.upper[:, match.columns]
        kinds = {"exact": lower == upper, "known as a range": lower < upper, "missing": np.isnan(lower)}
        size = ", ".join(f"{each.sum():,} {kind}" for kind, each in kinds.items() if each.any())
        first, last = table.start[0], table.end[-1]
        when = period(first, last)
        if last > first and last == table.start[-1]:  # of instants, the last is part of the period
            when = f"{moment(first)} to {moment(last)}"
        rows.append(
            [
                title,
                when,
                f"{_noun(lower, observation.noise)}: {size}",
                observation.noise.title,
            ]
        )
    for title, cohort in zip(problem.titles, problem.evidence, strict=True):
        if isinstance(cohort, Cohort):
            size = f"{len(cohort.durations):,} people, {np.sum(~cohort.censored):,} events"
            rows.append([f"{title}: {cohort.flow}", "", size, "time to event"])
    return Rows(["Evidence", "Period", "Size", "Likelihood"], rows)
