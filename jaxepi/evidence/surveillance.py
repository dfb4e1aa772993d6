"""What was counted in one outbreak."""

import textwrap
from collections.abc import Mapping

import equinox as eqx
from jaxtyping import PyTree

from ..data.kinds import DateLike
from ..display import written
from ..errors import InputError
from ..free.overrides import as_overrides
from ..models.start import AbstractStart
from ..parameters import AbstractParameter, as_value, resolve
from ..profiles.clock import Dates, holds_dates
from ..solver.run import Run
from .observations import AbstractObservation


class Surveillance(eqx.Module):
    """One outbreak, season or region: a start, and what was counted from then on.

    Args:
        start: an `Initial`, an equilibrium, `AtEquilibrium()`, or a run to continue.
        observations: one or more `Counts`, `Prevalence` and `Observed`.
        start_time: when `start` holds; by default at the first time in any table. An earlier time or
            date, or a `Free` time on the model's clock such as `Free(-30, lower=-inf)`, which a fit keeps
            before the data.
        overrides: the model's parameters that differ here, by name: `{"recovery": 0.2}`, or
            `{"transmission.susceptibility": Free(0.03)}` for a part of one.
            Any name in a fit's summary does too.
        name: for plots and parameter names.
    """

    start: AbstractStart | Run
    observations: tuple[AbstractObservation, ...]
    start_time: PyTree  # `None`, an array, a parameter or `Dates`
    overrides: dict[str, PyTree]
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        start: AbstractStart | Run,
        *observations: AbstractObservation,
        start_time: float | DateLike | AbstractParameter | None = None,
        overrides: Mapping[str, object] | None = None,
        name: str | None = None,
    ) -> None:
        if not isinstance(start, AbstractStart | Run):
            raise InputError(
                f"Surveillance takes a start first (an Initial, an equilibrium or a run), got {start!r:.200}"
            )
        if not observations:
            raise InputError("Surveillance needs one or more Counts, Prevalence or Observed after its start")
        for each in observations:
            if not isinstance(each, AbstractObservation):
                raise InputError(f"an observation must be Counts, Prevalence or Observed, got {each!r:.200}")
        self.start = start
        self.observations = observations
        self.start_time = _as_start_time(start_time)
        self.overrides = as_overrides(overrides)
        self.name = None if name is None else str(name)

    def __repr__(self) -> str:
        head = f'Surveillance "{self.name}"' if self.name else "Surveillance"
        when = "" if self.start_time is None else f" at {written(self.start_time)}"
        lines = [f"From {self.start!r}{when}"]
        if self.overrides:
            lines.append(f"Overrides {written(self.overrides)}")
        lines += map(repr, self.observations)
        body = textwrap.indent("\n".join(lines), "  ")
        return f"{head}\n{body}"


def _as_start_time(given: object) -> PyTree:
    if given is None:
        return None
    if isinstance(given, Dates):
        time = given
    elif holds_dates(given):
        time = Dates(given)
    else:
        time = as_value(given, "start_time")
    if resolve(time).shape:
        raise InputError(f"start_time is one time or date, got shape {resolve(time).shape}")
    return time
