"""The result of a simulation."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..arrays import is_traced
from ..errors import unknown
from ..profiles.clock import TimesLike
from .record import RunRecord
from .resolution import Resolution
from .space import Positions
from .system import shortfall_key

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_ROUNDING = 1e-6  # a share of what a flow was to take, that is not worth a word


class Run(eqx.Module):
    """What `simulate` returns. `run["I"]` is the people in a compartment, of shape (time, group).

    A run can be the start of another, with its ages and its history.
    """

    _record: RunRecord

    @property
    def times(self) -> Float[Array, " time"]:
        """The output times on the model's clock, of shape (time,)."""
        return self._record.times

    @property
    def ok(self) -> Bool[Array, ""]:
        """False where the solve failed inside a transformation. The series are then NaN."""
        return self._record.ok

    @property
    def resolution(self) -> Resolution:
        """The sizes that were used."""
        return self._record.resolution

    @property
    def error(self) -> Float[Array, ""] | None:
        """The estimated error of the worst series, over its peak; `None` if none was estimated."""
        return self._record.error

    @property
    def compartments(self) -> dict[str, tuple[str, ...]]:
        """Each compartment's name, and the labels of its groups."""
        return dict(self._record.compartment_labels)

    @property
    def flows(self) -> dict[str, tuple[str, ...]]:
        """Each flow's name, and the labels of the groups in which it is counted."""
        return dict(self._record.flow_labels)

    @property
    def dates(self) -> np.ndarray | None:
        """The output times as dates, if the run has an origin."""
        return self._record.dates

    def __getitem__(self, compartment: str) -> Float[Array, "time group"]:
        return self._record.in_people(self._record.compartment(compartment))

    def incidence(self, flow: str) -> Float[Array, "time-1 group"]:
        """The events of a flow between consecutive times, in people."""
        if flow not in self.flows:
            raise unknown("flow", flow, self.flows, self._record.title)
        return self._record.in_people(self._record.events[flow])

    def shortfall(self, flow: str) -> Float[Array, "time-1 group"]:
        """The people whom a `Transfer`, or a `Pulse` with `people=`, was told to take and did not find.

        With `incidence`, of whose shape it is, it adds up to what was asked for.
        """
        if flow not in self._shortfalls():
            raise unknown("flow that can run short", flow, self._shortfalls(), self._record.title)
        return self._shortfalls()[flow]

    def _shortfalls(self) -> dict[str, Array]:
        events = self._record.events
        return {name: events[shortfall_key(name)] for name in self.flows if shortfall_key(name) in events}

    def density(self, compartment: str, ages: Float[ArrayLike, " age"]) -> Float[Array, "time group age"]:
        """People per unit of age, by the time that they have spent in the compartment.

        People who were given as a number at the start, or came by one pulse, are all of one age. They have
        no density, and are not in it.
        """
        return self._record.density(compartment, ages)

    def field(self, compartment: str, points: Positions) -> Float[Array, "time group point"]:
        """People per unit of length or area at `points`, of shape (point,) or (point, 2)."""
        return self._record.field(compartment, points)

    def within(self, region: Positions) -> "Run":
        """The run with people and events counted in `(low, high)`, or `((left, right), (bottom, top))`."""
        return Run(dataclasses.replace(self._record, region=self._record.spatial("within").over(region)))

    def to_xarray(self) -> "xr.Dataset":
        """Each compartment over `time`, and each flow over `interval`, which is labelled by its start.

        A flow that can run short has `<flow>_shortfall` too.

        The axis over groups is `group`, or `<compartment>_group` for groups that differ from the first's.
        """
        import xarray as xr

        record = self._record
        times = record.clock.shown(np.asarray(self.times).reshape(-1, np.shape(self.times)[-1])[0])
        axes = {labels: f"{name}_group" for name, labels in reversed(record.compartment_labels)}
        axes[record.compartment_labels[0][1]] = "group"
        batch = [f"batch_{index}" for index in range(np.ndim(self.ok))]
        series = {}
        for name, labels in record.compartment_labels:
            series[name] = ([*batch, "time", axes[labels]], np.asarray(self[name]))
        for name, labels in record.flow_labels:
            series[name] = ([*batch, "interval", axes[labels]], np.asarray(self.incidence(name)))
        for name, missed in self._shortfalls().items():
            series[f"{name}_shortfall"] = (series[name][0], np.asarray(missed))
        coords = {"time": times, "interval": times[:-1], "interval_end": ("interval", times[1:])}
        attrs = {"model": record.title}
        if record.clock.dated:
            attrs["time_unit"] = str(record.clock.unit)
        return xr.Dataset(series, coords | {axis: list(labels) for labels, axis in axes.items()}, attrs)

    def plot(self, *names: str, log: bool = False) -> "Figure":
        """A panel for each named compartment or flow; by default, for every compartment."""
        from ..plots.series import trajectories

        for name in names:
            if name not in self._record.people and name not in self._record.events:
                raise unknown("compartment or flow", name, self.compartments | self.flows, self._record.title)
        return trajectories(self.to_xarray()[list(names or self.compartments)], log=log)

    def plot_density(self, compartment: str, max_age: float | None = None) -> "Figure":
        """`density` by age and time, for each group; by default up to the age that few people pass."""
        from .pictures import plot_density

        return plot_density(self._record, compartment, max_age)

    def plot_field(self, compartment: str, times: TimesLike | None = None) -> "Figure":
        """`field` by position and time; on a rectangle, as maps at the output times nearest to `times`."""
        from .pictures import plot_field

        return plot_field(self._record, compartment, times)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.ok):
            return f"Run of {self._record.title} (traced or batched) at {self.resolution}"
        ends = np.asarray(self.times)[[0, -1]]
        if self._record.clock.dated:
            first, last = self._record.clock.dates(ends).astype("M8[D]")
        else:
            first, last = (f"{time:g}" for time in ends)
        heading = f"Run of {self._record.title} at {len(self.times)} times from {first} to {last}"
        if not self.ok:
            heading += " (failed)"
        error = "not estimated"
        if self.error is not None:
            error = f"about {float(self.error):.0e} of each series' peak"
        return "\n".join(
            [
                heading,
                f"  compartments  {', '.join(self.compartments)}",
                f"  flows         {', '.join(self.flows)}",
                f"  groups        {', '.join(self._record.compartment_labels[0][1])}",
                f"  solved at     {self.resolution}",
                f"  error         {error}",
                *(f"  shortfall     {line}" for line in shortfall_lines(self)),
            ]
        )


def shortfall_lines(run: Run) -> list[str]:
    """In words, each flow that ran short."""
    lines = []
    for name, missed in run._shortfalls().items():
        missed = np.asarray(missed).sum(-1)
        wanted = missed.sum() + np.asarray(run.incidence(name)).sum()
        if missed.sum() > _ROUNDING * wanted:
            since = run_record(run).clock.written(run.times[np.argmax(missed > _ROUNDING * missed.max())])
            lines.append(f"{name} found nobody for {missed.sum():,.6g} of {wanted:,.6g}, from {since} on")
    return lines


def run_record(run: Run) -> RunRecord:
    return run._record
