"""Reading the number of people in each group."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from ..errors import InputError
from .ages import age_band, age_bands, sets_of_bands
from .cells import Values, is_total, is_unknown, key, words
from .duplicates import incomplete_sums, settle_duplicates, warn_of_summed_totals
from .files.header import Header
from .files.source import Source, open_grid
from .grouping import choose_groups, summed
from .groups import Groups, group_labels, in_order, signs_among, spell_out_bands
from .ledger import Ledger
from .limits import check_limit
from .messages import Notes, as_list, check_choice, quoted
from .numbers import is_count, is_number
from .sheet import Column, Sheet, Where, open_sheet
from .tally import add_up, distinct_labels

Sizes = Mapping[str, float] | Mapping[int, float]  # people by label or by age

_SIZE_NAMES = {"population", "pop", "value", "count", "n", "people", "persons", "total", "einwohner"}
_THOUSANDS = re.compile(
    r"\b(thousands|(?<=in )thousand|(?<=\()thousand|tausend|milliers|(?<=en )miles|(?<=\()miles|"
    r"milhares|migliaia|duizend(en)?)\b|"
    r"(\bin|\bx|×) ?1[ ,.]?000\b|['(]000"
)


def read_population(
    source: Source | Sizes,
    *,
    group: str | None = None,
    value: str | Sequence[str] | None = None,
    where: Where | None = None,
    groups: Groups | None = None,
    scale: float | None = None,
    missing: Values | None = None,
    duplicates: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header: Header = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> pd.Series:
    """Read the number of people in each group, from a row per group or a single row with a column for each.

    Args:
        source: a path, an open file, a DataFrame, a Series or a dict of sizes by label.
        group: the column of labels or ages.
        value: the column of sizes, or several to add up, such as `["male", "female"]`; or with `groups`, a
            column for each age band.
        groups: the groups to return, in order: labels, age bands into which finer ages are summed
            (`["00-14", "15-59", "60+"]`), their first ages (`[0, 15, 60]`), or `{group: [labels to sum]}`.
        scale: the people that 1 in the file stands for: 1000 for a population in thousands.
        where, missing, duplicates, decimal, sheet, header, encoding, delimiter: as in `read_counts`.

    Returns:
        A Series of shape (groups,), in people, indexed by label. Age bands come in order of age.
    """
    check_choice("duplicates", duplicates, (None, "sum", "first", "last"))
    if scale is not None and (
        isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < scale < np.inf
    ):
        raise InputError(f"scale={scale!r} must be a positive number, such as 1000 for a file in thousands")
    notes = Notes()
    grid = open_grid(pd.Series(source) if isinstance(source, Mapping) else source, sheet, encoding, delimiter)
    whole = open_sheet(grid, header, decimal, [*as_list("group", group), *as_list("value", value)], notes)
    rows = whole.where(where)
    label, sizes, row, used = _entries(rows, group, value, groups)
    if scale is None:
        _warn_of_thousands(whole, used, notes)
    check_limit("groups", len(label.cells), grid.name, "check group=, or choose with where=")
    labels, which = distinct_labels(label, rows, notes)
    unknown = signs_among(labels, missing)
    labels = labels if unknown else spell_out_bands(labels)
    people = rows.numbers(sizes, as_list("missing", missing), whole=scale in (None, 1))
    parts = len(people.lower) // len(which)
    lower, upper = ((scale or 1) * each.reshape(-1, parts).sum(axis=1) for each in people[:2])
    ledger = Ledger(notes, np.ones(1, bool), noun="person")
    ledger.take_in(lower)

    def leave_out(chosen: np.ndarray, why: str, warn: bool) -> None:
        ledger.leave_out(lower[chosen], upper[chosen], why, warn=warn)

    keep = settle_duplicates(
        rows, row, which, duplicates, used, lambda i: quoted(labels[which[i]]), notes, leave_out
    )
    if duplicates == "sum":
        warn_of_summed_totals(rows, row, which, lower, used, notes)
        lacking, apart = incomplete_sums(rows, row, which, np.zeros_like(which), used)
        if lacking.any():
            name = quoted(labels[which[lacking.argmax()]])
            notes.warn(
                f"the sum for {name} lacks a row of {apart} that others have; write 0 if it has nobody"
            )
    inexact = ~((people.lower == people.upper) & (people.lower >= 0))
    unusable = inexact.reshape(-1, parts).any(axis=1)
    exact = np.where(unusable, np.nan, lower)[keep]
    tally = add_up(labels, 1, which[keep], exact, exact, np.zeros(keep.sum(), bool))
    covers = choose_groups(tally, groups, grid.name, ledger, unknown=unknown)
    needed = np.isin(
        which, [index for each in covers.values() if not each.whole[0] for index in each.columns]
    )
    if np.any(wrong := np.repeat(needed & keep, parts) & inexact):
        cell = int(sizes.entries[wrong.argmax()])
        raise InputError(f"{sizes.place(cell)}: {quoted(sizes.cells[cell])} is not a number of people")
    if needed.any():
        raise InputError(
            f"{grid.name}: {notes.warned[-1]}; choose groups= whose edges are among those of the file"
        )
    leave_out(
        keep & np.isnan(tally.lower[0, which]), "whose number is not exact, and whom no group needs", False
    )
    tally = summed(tally, covers)
    ledger.close(tally.lower)
    if groups is None and all(age_bands(tally.labels)):
        tally = tally.columns(in_order(tally.labels))
    population = pd.Series(tally.lower[0], index=pd.Index(tally.labels, name="group"), name="population")
    population.attrs["notes"] = notes.issue(grid.name)
    return population


def _warn_of_thousands(sheet: Sheet, used: list[int], notes: Notes) -> None:
    """Where the columns' names or the titles above them speak of thousands."""
    grid = sheet.grid
    above = [cell for row in range(max(sheet.rows[0] - 1, 0)) for cell in grid.row(row)]
    for text in (*(sheet.names[each] for each in used), *above):
        if _THOUSANDS.search(key(text)):
            notes.warn(
                f"{quoted(text)} speaks of thousands; give scale=1000 if the numbers are, or else scale=1"
            )
            return


def _entries(
    sheet: Sheet, group: str | None, value: str | Sequence[str] | None, groups: Groups | None
) -> tuple[Column, Column, np.ndarray, list[int]]:
    """The label, the sizes and the row of each entry, and the columns that they come from."""
    name = sheet.grid.name
    values = [sheet.find(each, "value") for each in as_list("value", value)]
    label = None if group is None else sheet.find(group, "group")
    rest = [each for each in sheet.columns if each != label and each not in values]
    numeric = [each for each in rest if sheet.share(each, is_count) >= 0.5]
    if label is None and (across := _columns_of_groups(sheet, values, rest, numeric, groups)):
        if len(sheet.rows) > 1:
            raise InputError(f"{name} has a column per group and {len(sheet.rows)} rows; choose with where=")
        sheet.check_cells(across, across)
        labels = Column([sheet.names[each] or "" for each in across], np.arange(len(across)), lambda _: name)
        return labels, sheet.column(*across), np.zeros(len(across), int), across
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
    sheet.check_cells(values, [label, *values])
    return sheet.column(label), sheet.column(*values), np.arange(len(sheet.rows)), [label, *values]


def _columns_of_groups(
    sheet: Sheet, values: list[int], rest: list[int], numeric: list[int], groups: Groups | None
) -> list[int]:
    """The columns that hold a group each, if the table is laid out so."""
    if not (sheet.rows[0] > 0 or sheet.grid.headed):
        return []
    if values:
        by_age = groups is not None and all(map(age_band, group_labels(groups)))
        return (
            values
            if by_age and len(values) > 1 and all(age_bands([sheet.names[each] or "" for each in values]))
            else []
        )
    names = ["" if sheet.names[each] == str(each + 1) else sheet.names[each] or "" for each in numeric]
    bands = {index for found in sets_of_bands(names) for index in found}
    if groups is None and any(key(each) in _SIZE_NAMES for each in names):
        bands = {index for index in bands if age_band(names[index])}
    if len(bands) > 1:
        return [
            each
            for index, each in enumerate(numeric)
            if index in bands or is_total(names[index]) or (names[index] and is_unknown(names[index]))
        ]
    return numeric if len(sheet.rows) == 1 and len(numeric) == len(rest) > 1 else []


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
