"""What a user gives to a public function becomes a `Prepared` problem here, once."""

import numbers
from collections.abc import Sequence

import numpy as np

from ..arrays import FINITE, Numbers, as_float, enforce, is_traced
from ..calls import warn
from ..data.kinds import DateLike, TimeUnit
from ..errors import InputError
from ..models.base import AbstractModel
from ..models.initial import Initial
from ..models.labels import check_order
from ..models.network import Network, clock_of_model
from ..models.prepared import Prepared, Times
from ..models.start import AbstractStart
from ..models.timing import reads_time
from ..parameters import resolve
from ..profiles.clock import Clock, as_dates, holds_dates, make_clock, on_clock
from .past import characteristics
from .resolution import MAX_STEPS, Resolution
from .run import Run, run_record

_SAME_TIME = 1e-6  # of a run's length or its last time; allows for single precision


def clock_for(model: object, start: object, origin: DateLike | None, time_unit: TimeUnit | None) -> Clock:
    """The clock that the arguments state. What they leave out is that of the run to start from, if any."""
    if isinstance(start, Run):
        return make_clock(origin, time_unit, run_record(start).clock, "the run to start from")
    return make_clock(origin, time_unit, clock_of_model(model), "the model")


def read_times(times: object, clock: Clock) -> tuple[Times, Clock]:
    """`times` on `clock`, checked; and the clock, which takes the first date as its origin if it has none."""
    count = len(times) if isinstance(times, Sequence) else getattr(times, "size", 0)
    if isinstance(count, int) and count - 1 > MAX_STEPS:
        raise InputError(f"{count:,} times need as many time steps, and the limit is {MAX_STEPS:,}")
    given = times
    if holds_dates(times):
        given = as_dates(times)
        clock = clock if clock.dated else Clock(given.ravel()[0], clock.unit)
        times = clock.times(given)
    times = as_float(times, "times")
    if times.ndim != 1 or len(times) < 2:
        raise InputError(f"times must list the start and at least one later time, got {given!r:.200}")
    if is_traced(times):
        return times, clock
    times = np.asarray(times)
    given = np.asarray(given)
    enforce([("times", times, FINITE)])
    falling = np.diff(times) <= 0
    if falling.any():
        index = falling.argmax()
        raise InputError(
            f"times must increase, but times[{index + 1}] = {given[index + 1]} follows {given[index]}"
        )
    # Times that were made in float32 are even only to its precision, which the schedule must know.
    return times.astype(np.float32) if given.dtype == np.float32 else times, clock


def check_settings(tolerance: object, resolution: object) -> None:
    if not isinstance(tolerance, numbers.Real) or not 0 < float(tolerance) < 1:
        raise InputError(f"tolerance must be a number between 0 and 1, got {tolerance!r}")
    if resolution is not None and not isinstance(resolution, Resolution):
        raise InputError(f"resolution must be a run's, or a Resolution, got {resolution!r:.200}")


def require_model(model: object) -> AbstractModel:
    if not isinstance(model, AbstractModel):
        raise InputError(f"model must be SEIR or another AbstractModel, got {model!r:.200}")
    return model


def as_start(start: object) -> AbstractStart:
    """A run becomes its past, which is solved for again."""
    if isinstance(start, Run):
        return characteristics.as_start(run_record(start).past())
    if not isinstance(start, AbstractStart):
        raise InputError(f"start must be an Initial, an equilibrium or a run, got {start!r:.200}")
    return start


def prepare(model: object, start: object, times: Times, clock: Clock) -> Prepared:
    """With every `Free` as its value and every date as a time. A bad value raises."""
    ready_model, ready_start = on_clock(resolve((require_model(model), as_start(start))), clock)
    problem = Prepared.of(ready_model, ready_start, times)
    check_order(problem.start, set(problem.network.labels.values()))
    return problem


def check_start(start: object, first: Numbers | float, clock: Clock, network: Network, cure: str) -> None:
    """Warn of a history that nothing reads, and of a run that does not end at `first`.

    A new clock may begin there, if that is harmless.
    """
    if isinstance(start, Initial) and start.history is not None and not network.delays():
        warn(f"nothing reads the history of Initial, since no Infection of {network.title} has a delay")
    if isinstance(start, Initial):
        resolve(start).warn_if_pooled(network)
    if not isinstance(start, Run) or is_traced((start.times, first)):
        return
    record = run_record(start)
    times = np.asarray(start.times, float)
    shift = float(clock.times(record.clock.origin)) if record.clock.dated and clock.dated else 0.0
    end = times[-1] + shift
    first = float(first)
    if abs(first - end) <= _SAME_TIME * max(np.ptp(times), abs(end)):
        return
    if first == 0:
        if shift or not reads_time(network):
            return
        earlier_model, _ = record.problem.thaw()
        if not reads_time(Network(earlier_model)):
            return
    warn(
        f"the run to start from ends at {clock.written(end)}, but its state is taken to hold at "
        f"{clock.written(first)}, as if no time lay between; {cure}"
    )
