"""Numbers that come with each observed value, such as its standard deviation or the people tested."""

import sys
from collections import Counter
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from ..arrays import Rule
from ..errors import InputError, unknown

if TYPE_CHECKING:
    from ..data.table import Table


def is_table(value: object) -> "TypeGuard[Table]":
    module = sys.modules.get("jaxepi.data.table")  # which is slow to import
    return module is not None and isinstance(value, module.Table)


def _is_by_time(value: object) -> bool:
    """Whether it is a DataFrame, or a Series whose index holds times and not labels."""
    index = getattr(value, "index", None)
    if index is None or callable(index):
        return False
    if np.ndim(value) == 2 or not all(isinstance(each, str) for each in index):  # pyright: ignore
        return True
    return all(each[:4].isdigit() and each[4:5] == "-" for each in index)


def as_per_value(value: object, name: str, rule: Rule) -> object:
    """A `Table` whose known values keep `rule`, if `value` is a table of any kind; otherwise `value`."""
    if is_table(value):
        table = value
    elif _is_by_time(value):
        from ..data.table import as_table

        try:
            table = as_table(value, instants=True, measurements=True)  # pyright: ignore[reportArgumentType]
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    else:
        return value
    known = ~np.isnan(table.lower)
    with np.errstate(invalid="ignore"):
        faults = {
            "be known exactly": table.lower < table.upper,
            rule.demand: known & ~rule.holds(table.lower),
        }
    for demand, wrong in faults.items():
        if wrong.any():
            raise InputError(f"{name} is {table.cell(wrong)}, but must {demand}")
    return table


def _rows(table: "Table") -> list[tuple[object, int]]:
    """Each row's time, and its number among the replicates there."""
    seen: Counter[object] = Counter()
    found = []
    for time in table.start.tolist():
        found.append((time, seen[time]))
        seen[time] += 1
    return found


def beside(given: "Table", table: "Table", name: str) -> np.ndarray:
    """The values of `given` in the shape of `table`, by time and label.

    A single series serves all columns, and a table without replicates serves all of those.
    One may be lacking, and is then NaN, only where `table` has no value either.
    """
    if given.start.dtype != table.start.dtype:
        raise InputError(f"one of {name} and the observed table has dates, and the other has plain numbers")
    width = table.lower.shape[1]
    if given.lower.shape[1] == 1 and (width == 1 or given.groups is None):
        columns = [0] * width
    elif table.groups is None:
        raise InputError(
            f"{name} has the columns {list(given.groups or ())}, but the observed table is one series"
        )
    else:
        labels = list(given.groups or ())
        for label in table.groups:
            if label not in labels:
                raise unknown("column", label, labels, name)
        columns = [labels.index(label) for label in table.groups]
    places = {row: index for index, row in enumerate(_rows(given))}
    replicated = any(number for _, number in places)
    padded = np.vstack([given.lower[:, columns], np.full(width, np.nan)])
    values = padded[[places.get((time, number * replicated), -1) for time, number in _rows(table)]]
    if np.any(unmatched := np.isnan(values) & ~np.isnan(table.lower)):
        raise InputError(
            f"{name} has nothing for the observed {table.cell(unmatched)}; give it, or make that NaN"
        )
    return values


def filled(values: np.ndarray) -> np.ndarray:
    """With its series' median for each that is lacking or 0, as in the rows that a forecast adds."""
    usual = [np.sort(own)[len(own) // 2] if len(own := each[each > 0]) else 1.0 for each in values.T]
    return np.where(values > 0, values, usual)
