"""Reading a contact matrix, and bringing it to the groups of a model."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd

from ..errors import InputError
from ..text import listed
from .ages import age_band, is_one_age
from .files.grid import Grid, grid_of_rows
from .files.source import Source, open_grid
from .groups import Groups, bands_of, check_spelling, gather, group_labels, parts_of, report_short_bands
from .matrix import read_entries, read_matrix
from .messages import Notes, amount, check_choice, quoted, quoted_list
from .population import Sizes, read_population
from .sheet import Where, open_sheet

Population = Source | Sizes | Sequence[float] | np.ndarray

# Survey matrices are out of balance by a fifth or so even the right way round, so the margin is small.
_TRANSPOSED_RATIO = 0.9
_NEGLIGIBLE_IMBALANCE = 0.02  # Below this a matrix is reciprocal but for rounding, and the ratio is noise.


def read_contacts(
    source: Source | np.ndarray | Sequence[Sequence[float]],
    *,
    population: Population | None = None,
    groups: Groups | None = None,
    labels: Sequence[str] | Sequence[int] | None = None,
    reciprocal: bool = False,
    transpose: bool | None = None,
    participant: str | None = None,
    contact: str | None = None,
    value: str | None = None,
    where: Where | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> pd.DataFrame:
    """Read a contact matrix, in which entry (i, j) is the contacts that one member of i has with group j.

    Args:
        source: a path, an open file, a DataFrame or an array, holding a square matrix with or without labels.
        population: people in the matrix's own groups or finer ones: a file or Series as `read_population`
            takes them, or a number for each row. It is needed to merge groups and for `reciprocal`.
        groups: the groups to return, in order, as in `read_population`. Merging sums the columns and averages
            the rows by population.
        labels: the file's own groups, as labels or first ages, where it has no labels. By default they are
            those of the population, or else `groups`, if there are as many.
        reciprocal: average the two directions, so that `N_i C_ij = N_j C_ji`.
        transpose: True if the file has a column for each participant group. False says that it has not, and
            silences the warning given when the population suggests so.
        participant, contact, value: for a table with a row per entry, the columns of i, j and the entry.
        where, decimal, sheet, header, encoding, delimiter: as in `read_counts`.

    Returns:
        A DataFrame of shape (groups, groups), in contacts per person and per unit of time of the file
        (usually a day). Rows and columns carry the labels, or 0, 1, ... if nothing names them.
    """
    check_choice("reciprocal", reciprocal, (True, False))
    check_choice("transpose", transpose, (None, True, False))
    notes = Notes()
    if isinstance(source, np.ndarray | list | tuple):
        grid = _grid_of_array(source)
    else:
        # A DataFrame's index holds the labels, unless one of its columns does.
        indexed = isinstance(source, pd.DataFrame) and all(each.kind in "iuf" for each in source.dtypes)
        grid = open_grid(cast(Source, source), sheet, encoding, delimiter, with_index=indexed)
    if participant is not None and contact is not None and value is not None:
        rows = open_sheet(grid, header, decimal, [participant, contact, value], notes).where(where)
        matrix, own = read_entries(rows, participant, contact, value, notes)
    elif any(each is not None for each in (participant, contact, value, where)):
        raise InputError("a table with a row per entry needs all of participant=, contact= and value=")
    else:
        matrix, own = read_matrix(grid, header, decimal, notes)
    matrix = matrix.T if transpose else matrix
    people = _people(population, notes)
    names = _names(grid.name, len(matrix), own, labels, people, groups)
    check_spelling(own or [], grid, notes)
    stretched = _stretched(names, people, groups, grid.name, notes)
    sizes = _sizes(grid.name, len(matrix), stretched, people, notes)
    if sizes is not None and transpose is None:
        _warn_if_transposed(matrix, sizes, notes)
    if groups is not None and names is not None:
        if stretched == names:
            report_short_bands(parts_of(names, groups, grid.name), names, notes)
        parts = gather(names, groups, grid.name)
        matrix, sizes = _merged(matrix, sizes, parts)
        _check_coverage(names, parts, notes)
        names = list(parts)
    if reciprocal:
        if sizes is None:
            raise InputError("reciprocal=True needs population=")
        matrix = _made_reciprocal(matrix, sizes)
    index = pd.RangeIndex(len(matrix)) if names is None else pd.Index(names)
    contacts = pd.DataFrame(matrix, index=index.rename("group"), columns=index.rename("contact"))
    contacts.attrs["notes"] = notes.issue(grid.name)
    return contacts


def _check_coverage(names: list[str], parts: dict[str, list[int]], notes: Notes) -> None:
    """Refuse a row of the file that is in two groups, and warn of one that is in none."""
    taken = [index for part in parts.values() for index in part]
    if len(set(taken)) < len(taken):
        raise InputError(f"groups= overlap in {listed({names[i] for i in taken if taken.count(i) > 1})}")
    if left := [name for index, name in enumerate(names) if index not in set(taken)]:
        notes.warn(f"groups= leaves out {quoted_list(left)}, and all contacts with them")


def _made_reciprocal(matrix: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(N_i C_ij + N_j C_ji) / (2 N_i). The row of an empty group stays as it is."""
    total = sizes[:, None] * matrix
    return np.divide(total + total.T, 2 * sizes[:, None], out=matrix.copy(), where=sizes[:, None] > 0)


def _grid_of_array(source: np.ndarray | Sequence[Sequence[float]]) -> Grid:
    try:
        array = np.asarray(source, float)
    except (TypeError, ValueError):
        raise InputError(
            "a contact matrix given as a list must be rows of numbers, of equal length"
        ) from None
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise InputError(f"a contact matrix is square; got shape {array.shape}")
    grid = grid_of_rows("the matrix", enumerate(array.tolist(), 1))
    grid.headed = False
    return grid


def _read_people(source: Source | Sizes, notes: Notes) -> pd.Series:
    """The options that its messages name are not this reader's. The unit of a population does not matter."""
    cure = "; give population= what read_population returns, which has options for this"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            people = read_population(source)
        except InputError as error:
            cause, _, advice = str(error).partition("; ")
            raise InputError(
                f"population=: {cause}{cure}" if "=" in advice else f"population=: {error}"
            ) from None
    for each in caught:
        cause, _, advice = str(each.message).partition("; ")
        if "scale=" not in advice:
            notes.warn(f"population=: {cause}{cure}" if "=" in advice else f"population=: {each.message}")
    return people


def _stretched(
    names: list[str] | None,
    people: pd.Series | np.ndarray | None,
    groups: Groups | None,
    owner: str,
    notes: Notes,
) -> list[str] | None:
    """`names` with the last band open, if `groups` has it stand for older people of the population too."""
    if names is None or groups is None or not isinstance(people, pd.Series):
        return names
    own = [
        each for part in parts_of(names, groups, owner).values() for each in part if each.short is not None
    ]
    last = own[0].short if own else None
    band = None if last is None else bands_of(names)[last]
    theirs = [each for each in bands_of([str(each) for each in people.index]) if each]
    if last is None or band is None or not any(high > band[1] for _, high in theirs):
        return names
    notes.warn(
        f"the matrix ends with {quoted(names[last])} but the population does not, so that band is taken "
        f'to hold everybody older too; give labels= that end with "{band[0]:g}+" to accept this'
    )
    return [f"{band[0]:g}+" if index == last else name for index, name in enumerate(names)]


def _people(population: Population | None, notes: Notes) -> pd.Series | np.ndarray | None:
    if population is None:
        return None
    is_table = isinstance(population, str | os.PathLike | Mapping | pd.Series | pd.DataFrame)
    if is_table or hasattr(population, "read"):
        return _read_people(cast(Source | Sizes, population), notes)
    try:
        sizes = np.asarray(population, float)
    except (TypeError, ValueError):
        sizes = np.array(np.nan)
    if sizes.ndim != 1 or not np.all(np.isfinite(sizes) & (sizes >= 0)):
        raise InputError(
            f"population={population!r} must be a file, a Series, or a number of people per group"
        )
    return sizes


def _names(
    owner: str,
    size: int,
    own: list[str] | None,
    labels: Sequence[str] | Sequence[int] | None,
    people: pd.Series | np.ndarray | None,
    groups: Groups | None,
) -> list[str] | None:
    """The label of each row of the matrix as it is in the file."""
    if labels is not None:
        names = group_labels(labels, "labels")
        if len(names) != size:
            raise InputError(f"labels= names {len(names)} groups, but {owner} has {size}")
        if own and own != names and sorted(own) == sorted(names):
            raise InputError(f"labels= would swap the labels of {owner}; to change their order, give groups=")
        return names
    if own is not None:
        return own
    if isinstance(people, pd.Series) and len(people) == size:
        names = [str(each) for each in people.index]
        asked = names if groups is None else group_labels(groups)
        if asked != names and sorted(asked) == sorted(names) and not all(map(age_band, names)):
            raise InputError(
                f"{owner} has no labels, and population= and groups= differ in order; give labels="
            )
        return names
    if groups is not None and not isinstance(groups, Mapping) and len(group_labels(groups)) == size:
        return group_labels(groups)
    if groups is None and not isinstance(people, pd.Series):
        return None
    raise InputError(
        f"{owner} has {size} groups and no labels; give their labels or first ages, as "
        "in labels=[0, 5, 10, ...], "
        f"or a population= of the same {size} groups"
    )


def _sizes(
    owner: str, size: int, names: list[str] | None, people: pd.Series | np.ndarray | None, notes: Notes
) -> np.ndarray | None:
    """The people in each row of the matrix as it is in the file."""
    if isinstance(people, pd.Series):
        try:
            labels = [str(each) for each in people.index]
            parts = gather(labels, names, "the population")
        except InputError as error:
            raise InputError(
                f"population= must cover the groups of {owner}, in the same bands or finer ones: "
                + str(error).partition(";")[0]
            ) from None
        found = parts_of(labels, names, "the population").values()
        for last in {labels[each.short] for own in found for each in own if each.short is not None}:
            text = f"the matrix's last band is open, but the population ends with {quoted(last)}"
            notes.report(text, warn=not is_one_age(last))
        sizes = np.array([people.to_numpy()[part].sum() for part in parts.values()])
        if (rest := people.sum() - sizes.sum()) >= 1:
            notes.add(
                f"left out {amount(rest, 0, 'person')} of the population, in none of the matrix's groups"
            )
        return sizes
    if people is not None and len(people) != size:
        raise InputError(f"population= has {len(people)} numbers, but {owner} has {size} groups")
    return people


def _merged(
    matrix: np.ndarray, sizes: np.ndarray | None, parts: dict[str, list[int]]
) -> tuple[np.ndarray, np.ndarray | None]:
    if sizes is None and any(len(part) > 1 for part in parts.values()):
        raise InputError("merging the matrix into groups= needs population=, by which its rows are averaged")
    member = np.zeros((len(parts), len(matrix)))
    for row, part in enumerate(parts.values()):
        member[row, part] = 1
    weights = member if sizes is None else member * sizes
    weights = np.where(weights.any(axis=1, keepdims=True), weights, member)
    merged = weights / weights.sum(axis=1, keepdims=True) @ matrix @ member.T
    return merged, None if sizes is None else member @ sizes


def _warn_if_transposed(matrix: np.ndarray, sizes: np.ndarray, notes: Notes) -> None:
    """Each contact has two ends, so N_i C_ij is near N_j C_ji when the rows are the participants."""

    def imbalance(contacts: np.ndarray) -> float:
        total = sizes[:, None] * contacts
        return float(np.abs(total - total.T).sum() / max(2 * (total.sum() - np.trace(total)), 1e-300))

    given = imbalance(matrix)
    turned = imbalance(matrix.T)
    if turned < _TRANSPOSED_RATIO * given and given > _NEGLIGIBLE_IMBALANCE:
        notes.warn(
            "the matrix may be transposed: contacts between groups are out of balance "
            f"by {given:.0%} as it is, "
            f"and by {turned:.0%} when turned; give transpose=True, or transpose=False "
            "if rows are participants"
        )
