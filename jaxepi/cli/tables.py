"""Labelled arrays as long tables: a column for each axis, and a row for each point."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..data.export import write_csv

Labels = Sequence[str | float] | np.ndarray
Axis = Labels | Mapping[str, Labels]


def long_table(axes: Mapping[str, Axis], **values: np.ndarray) -> pd.DataFrame:
    """A row for each combination of the labels in `axes`. `values` have those axes, in that order.

    An axis with several columns, such as an interval's start and end, is itself a mapping of them.
    """
    groups = [each if isinstance(each, Mapping) else {name: each} for name, each in axes.items()]
    shape = [len(next(iter(group.values()))) for group in groups]
    columns = {
        name: np.asarray(labels, object if isinstance(labels, list | tuple) else None)[index.ravel()]
        for group, index in zip(groups, np.indices(shape), strict=True)
        for name, labels in group.items()
    }
    return pd.DataFrame(columns | {name: np.reshape(each, -1) for name, each in values.items()})


def over_time_and_group(title: str, data: xr.Dataset) -> pd.DataFrame:
    """One observation of `fitted()` or of a forecast."""
    # A cohort's axis is the time followed, which must not share a column with dates.
    times = {name: data[name].values for name in ("time", "interval_end") if name in data.coords}
    if "lower" not in data:
        times = {"duration": times["time"]}
    values = {str(name): each.transpose("time", "group").values for name, each in data.data_vars.items()}
    axes = {"observation": [title], "time": times, "group": data["group"].values.tolist()}
    return long_table(axes, **values)


def write_tables(frames: Iterable[pd.DataFrame], path: Path, order: Iterable[str] = ()) -> None:
    """Write `frames` one below another, if there are any, with the columns in `order` first."""
    frames = list(frames)
    if not frames:
        return
    whole = pd.concat(frames, ignore_index=True)
    first = [name for name in order if name in whole]
    write_csv(whole.reindex(columns=[*first, *(name for name in whole if name not in first)]), path)
