"""Reading the number of people in each group."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..errors import InputError
from .cells import is_total, key, words
from .files.source import Source, open_grid
from .groups import Groups, age_band, age_bands, in_order, spell_out_bands
from .limits import check_limit
from .messages import Notes, amount, as_list, check_choice, quoted
from .numbers import is_count, is_number
from .sheet import Column, Sheet, Where, open_sheet
from .tally import add_up, choose_groups, distinct_labels, settle_duplicates, warn_of_summed_totals

Sizes = Mapping[str, float] | Mapping[int, float]  # people by label or by age

_SIZE_NAMES = {"population", "pop", "value", "count", "n", "people", "persons", "total", "einwohner"}


def read_population(
    source: Source | Sizes,
    *,
    group: str | None = None,
    value: str | Sequence[str] | None = None,
    where: Where | None = None,
    groups: Groups | None = None,
    duplicates: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> pd.Series:
    """Read the number of people in each group, from a row per group or a single row with a column for each.

    Args:
        source: a path, an open file, a DataFrame, a Series or a dict of sizes by label.
        group: the column of labels or ages.
        value: the column of sizes, or several to add up, such as `["male", "female"]`.
        groups: the groups to return, in order: labels, age bands into which finer ages are summed
            (`["00-14", "15-59", "60+"]`), their first ages (`[0, 15, 60]`), or `{group: [labels to sum]}`.
        where, duplicates, decimal, sheet, header, encoding, delimiter: as in `read_counts`.

    Returns:
        A Series of shape (groups,), in people, indexed by label. Age bands come in order of age.
    """
    check_choice("duplicates", duplicates, (None, "sum", "first", "last"))
    notes = Notes()
    grid = open_grid(pd.Series(source) if isinstance(source, Mapping) else source, sheet, encoding, delimiter)
    rows = open_sheet(grid, header, decimal, [*as_list("group", group), *as_list("value", value)], notes)
    rows = rows.where(where)
    label, sizes, row, used = _entries(rows, group, value)
    check_limit("groups", len(label.cells), grid.name, "check group=, or choose with where=")
    labels, which = distinct_labels(label, rows, notes)
    labels = spell_out_bands(labels)
    people = rows.numbers(sizes)
    parts = len(people.lower) // len(which)
    lower, upper = (each.reshape(-1, parts).sum(axis=1) for each in people[:2])
    keep = settle_duplicates(rows, row, which, duplicates, used, lambda i: quoted(labels[which[i]]), notes)
    if duplicates == "sum":
        warn_of_summed_totals(rows, row, which, lower, used, notes)
    tally = add_up(labels, 1, which[keep], lower[keep], upper[keep], np.zeros(keep.sum(), bool))
    chosen, unplaced = choose_groups(tally, groups, grid.name, notes)
    lost = np.nansum(tally.lower[:, unplaced])
    if lost > 0:
        notes.warn(f"left out {amount(lost, lost, 'person')} with no known group")
    needed = np.repeat(np.isin(which, [index for part in chosen.values() for index in part]) & keep, parts)
    wrong = needed & ~((people.lower == people.upper) & (people.lower >= 0))
    if wrong.any():
        cell = int(sizes.entries[wrong.argmax()])
        raise InputError(f"{sizes.place(cell)}: {quoted(sizes.cells[cell])} is not a number of people")
    tally = tally.summed(chosen)
    if groups is None and all(age_bands(tally.labels)):
        tally = tally.columns(in_order(tally.labels))
    population = pd.Series(tally.lower[0], index=pd.Index(tally.labels, name="group"), name="population")
    population.attrs["notes"] = notes.issue(grid.name)
    return population


def _entries(
    sheet: Sheet, group: str | None, value: str | Sequence[str] | None
) -> tuple[Column, Column, np.ndarray, list[int]]:
    """The label, the sizes and the row of each entry, and the columns that they come from."""
    name = sheet.grid.name
    values = [sheet.find(each, "value") for each in as_list("value", value)]
    label = None if group is None else sheet.find(group, "group")
    rest = [each for each in sheet.columns if each != label and each not in values]
    numeric = [each for each in rest if sheet.share(each, is_count) >= 0.5]
    if label is None and not values:
        bands = [
            each for each in numeric if age_band(sheet.names[each]) and sheet.names[each] != str(each + 1)
        ]
        headed = sheet.rows[0] > 0 or sheet.grid.headed
        if headed and (len(bands) > 1 or (len(sheet.rows) == 1 and len(numeric) == len(rest) > 1)):
            if len(sheet.rows) > 1:
                raise InputError(
                    f"{name} has a column per group and {len(sheet.rows)} rows; choose with where="
                )
            if len(bands) > 1:
                numeric = [
                    each
                    for each in numeric
                    if age_band(sheet.names[each]) or is_total(sheet.names[each] or "")
                ]
            labels = Column(
                [sheet.names[each] or "" for each in numeric], np.arange(len(numeric)), lambda _: name
            )
            return labels, sheet.column(*numeric), np.zeros(len(numeric), int), numeric
    if label is None:
        label = _label_column(sheet, rest, numeric, bool(values))
    if not values:
        values = [each for each in numeric if each != label]
        named = [each for each in values if key(sheet.names[each]) in _SIZE_NAMES]
        values = named if len(named) == 1 else values
        if len(values) != 1:
            raise InputError(
                f"cannot tell which column of {name} holds the people, among {sheet.titles(values or rest)}; "
                "name it with value=, or list several to add up"
            )
    return sheet.column(label), sheet.column(*values), np.arange(len(sheet.rows)), [label, *values]


def _label_column(sheet: Sheet, rest: list[int], numeric: list[int], has_values: bool) -> int:
    varied = [each for each in rest if len(sheet.column(each).cells) > 1] or rest
    text = [each for each in varied if sheet.share(each, is_number) < 0.5]
    ages = [each for each in rest if sheet.share(each, lambda cell: bool(age_band(cell))) > 0.5]
    named = [each for each in ages if {"age", "ages", "alter", "group"} & set(words(sheet.names[each]))]
    first = [each for each in ages[:1] if each == rest[0] and (has_values or len(numeric) > 1)]
    for found in (named, [each for each in text if each in ages], text, first):
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"cannot tell which column of {sheet.grid.name} holds the ages or labels, among "
        f"{sheet.titles(sheet.columns)}; name it with group="
    )
