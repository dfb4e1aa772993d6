"""Group labels: matching them, and gathering fine groups into coarse ones."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from ..errors import InputError, unknown
from .ages import OLDEST_AGE, Band, age_band, age_bands, is_one_age, sets_of_bands
from .cells import Values, is_total, key, unaccented
from .files.grid import Grid
from .limits import check_limit
from .messages import Notes, as_list, quoted, quoted_list

# Labels, the first ages of bands, or the labels that make up each group.
Groups = Sequence[str] | Sequence[int] | Mapping[str, Values]

_HARDLY_OLDER = 100  # A last band that reaches this age holds everybody.


class Part(NamedTuple):
    """One label or band of ages in a group.

    Attributes:
        labels: the positions of the fewest labels that make it up.
        band: its ages, if any labels that lie `inside` it may make it up.
        ends: the ages at which those may end.
        short: its last label, if that is closed although the band is open.
    """

    labels: list[int]
    band: Band | None = None
    inside: Sequence[int] = ()
    ends: Sequence[float] = ()
    short: int | None = None


def in_order(labels: Sequence[str]) -> list[int]:
    """The positions of `labels`, sorted by age where they are bands and else by name, with 2 before 10."""
    bands = age_bands(labels)

    def rank(index: int) -> tuple[Band, list[int | str]]:
        parts = re.split(r"([0-9]{1,18})", key(labels[index]))
        return bands[index] or (math.inf, 0), [int(each) if i % 2 else each for i, each in enumerate(parts)]

    return sorted(range(len(labels)), key=rank)


def spell_out_bands(labels: list[str]) -> list[str]:
    """Labels 0, 5, 10 name bands by their first ages, and become `0-4`, `5-9`, `10+`. Others stay."""
    edges = sorted(int(each) for each in labels if re.fullmatch(r"[0-9]{1,2}|1[0-2][0-9]", each))
    steps = [b - a for a, b in pairwise(edges)]
    if len(edges) < max(len(labels), 2) or edges[0] or 0 in steps or steps.count(1) * 2 >= len(steps):
        return labels
    bands = dict(zip(edges, group_labels(edges), strict=True))
    return [bands[int(each)] for each in labels]


def check_spelling(labels: Sequence[str], grid: Grid, notes: Notes) -> None:
    """Speak up about labels that a guessed code page may have garbled, or that differ only by a slip."""
    odd = [each for each in labels if not each.isascii()] if grid.guessed_encoding else []
    if garbled := [each for each in odd if re.search(r"[^\x00-\x7f]{3}|[\x80-\x9f]", each)]:
        raise InputError(
            f"{grid.name} is not in UTF-8 or a Western code page, in which a label "
            f"reads {quoted(garbled[0])}; "
            'give its encoding=, such as "cp1251", "gbk" or "cp932"'
        )
    if odd:
        notes.warn(
            f"the text was read as {grid.guessed_encoding}; give encoding= if {quoted(odd[0])} is wrong"
        )
    seen: dict[str, str] = {}
    for label in labels:
        first = seen.setdefault(unaccented(key(label)).rstrip(".*"), label)
        if first != label and first.strip(".*"):
            notes.warn(
                f"{quoted_list([first, label])} are read as two groups; join them with groups={{name: [...]}}"
            )
            return


def group_labels(groups: Groups | None, option: str = "groups") -> list[str]:
    """The labels that an option asks for. Numbers are the first ages of bands: 0, 15 is `0-14`, `15+`."""
    items = as_list(option, list(groups) if isinstance(groups, Mapping) else groups)
    check_limit("groups", len(items), f"{option}=")
    if not isinstance(groups, Mapping) and not any(isinstance(each, str) for each in items):
        whole = all(re.fullmatch(r"\d{1,3}(\.0)?", str(each)) for each in items)
        edges = [int(float(str(each))) for each in items] if whole else []
        if not edges or edges != sorted(set(edges)) or edges[-1] > OLDEST_AGE:
            raise InputError(f"{option}={items!r} is not a rising list of ages; put labels in quotes")
        return [*(f"{a}-{b - 1}" if b > a + 1 else str(a) for a, b in pairwise(edges)), f"{edges[-1]}+"]
    labels = [str(each) for each in items]
    if len({key(each) for each in labels}) < len(labels):
        raise InputError(f"{option}= names a group twice: {quoted_list(labels)}")
    return labels


def gather(
    labels: Sequence[str], groups: Groups | None, owner: str, sparse: bool = False, cases: bool = False
) -> dict[str, list[int]]:
    """For each of `groups`, the positions of the fewest `labels` that make it up. See `parts_of`."""
    parts = parts_of(labels, groups, owner, sparse, cases)
    return {name: [index for part in own for index in part.labels] for name, own in parts.items()}


def usable(labels: Sequence[str], groups: Groups, owner: str, sparse: bool = False) -> list[int]:
    """The positions of all labels that any of `groups` may take, in some row."""
    parts = parts_of(labels, groups, owner, sparse).values()
    return sorted({index for own in parts for part in own for index in (*part.labels, *part.inside)})


def signs_among(labels: Sequence[str], missing: Values | None, *, surely: bool = False) -> list[int]:
    """The labels that `missing` names. Unless that is `surely` about them, it may be about the counts alone.

    A label of 0, or one beside the next number, is then an age or a code like the others.
    """
    signs = {key(each) for each in as_list("missing", missing)}
    keys = [key(each) for each in labels]

    def usual(text: str) -> bool:
        return text.isdecimal() and (not int(text) or any(str(int(text) + off) in keys for off in (-1, 1)))

    return [index for index, each in enumerate(keys) if each in signs and (surely or not usual(each))]


def bands_of(labels: Sequence[str], sparse: bool = False, cases: bool = False) -> list[Band | None]:
    """Those of a file's labels."""
    return age_bands(labels, first_ages=not cases, sparse=sparse)


def parts_of(
    labels: Sequence[str], groups: Groups | None, owner: str, sparse: bool = False, cases: bool = False
) -> dict[str, list[Part]]:
    """What makes up each of `groups`: the label of that name, the bands that fill it, or what a dict lists.

    With `sparse`, some ages may not occur. With `cases`, labels are those of individuals, so overlapping
    bands count no one twice.
    """
    names = group_labels(groups)
    bands = bands_of(labels, sparse, cases)
    keys = {key(label): index for index, label in enumerate(labels)}

    def part(name: str, band: Band | None) -> Part:
        index = keys.get(key(name))
        # 01 and 1.2 may be codes, which are not to be joined with 1.
        is_age = band is not None and (not is_one_age(name) or name == f"{band[0]:g}")
        if index is not None and not (is_age and age_band(name) and bands[index]):
            return Part([index])
        if band is None or not any(bands):
            raise _not_found(name, band, labels, owner)
        band = band if index is None else bands[index] or band
        return _covering_bands(name, band, labels, bands, owner, sparse=sparse, cases=cases)

    if not isinstance(groups, Mapping):
        return {name: [part(name, band)] for name, band in zip(names, age_bands(names), strict=True)}
    listed = [[str(each) for each in as_list(f"groups[{name!r}]", groups[name])] for name in groups]
    found = [[part(each, age_band(each)) for each in own] for own in listed]
    taken = [[index for each in own for index in each.labels] for own in found]
    if not all(listed) or any(len(set(each)) < len(each) for each in taken):
        raise InputError(f"groups={dict(groups)!r} must list each part of a group once")
    return dict(zip(names, found, strict=True))


def _not_found(name: str, band: Band | None, labels: Sequence[str], owner: str) -> InputError:
    sets = sets_of_bands(labels)
    if band is None or len(sets) < 2:
        return unknown("group", name, labels, owner)
    return InputError(
        f"{owner} has {len(sets)} sets of age bands, as in "
        f"{quoted_list(labels[min(each)] for each in sets)}; "
        "list the parts of each group, as in groups={name: [label, ...]}"
    )


def _covering_bands(
    name: str,
    band: Band,
    labels: Sequence[str],
    bands: list[Band | None],
    owner: str,
    *,
    sparse: bool,
    cases: bool,
) -> Part:
    """The fewest labels that hold each age in `band` once."""
    known = {index: each for index, each in enumerate(bands) if each}
    inside = {index: each for index, each in known.items() if band[0] <= each[0] and each[1] <= band[1]}
    across = [
        index
        for index, each in known.items()
        if index not in inside and overlap(each, band) and not is_total(labels[index])
    ]
    if not across and cases:
        return Part(list(inside))
    oldest = max(known, key=lambda index: (not is_total(labels[index]), known[index][1]))
    ends, short = [band[1]], None
    if band[1] == math.inf:
        ends += [high for _, high in inside.values() if _HARDLY_OLDER <= high > max(known.values())[0]]
        if known[oldest][1] not in ends and band not in inside.values():
            ends.append(known[oldest][1])
            short = None if sparse else oldest
    if not across and sparse and _are_apart(list(inside.values())):
        return Part(list(inside), band, list(inside), ends)
    # For each age reached, the fewest bands that lead to it end to end.
    routes: dict[float, list[int]] = {band[0]: []}
    for index, (low, high) in sorted(inside.items(), key=lambda item: item[1]):
        if low in routes and (high not in routes or len(routes[low]) + 1 < len(routes[high])):
            routes[high] = [*routes[low], index]
    route = next((routes[end] for end in ends if routes.get(end)), None)
    if route and not cases:
        chosen = {known[index] for index in route}
        return Part(
            [index for index, each in inside.items() if each in chosen], band, list(inside), ends, short
        )
    if across:
        split = quoted_list(labels[index] for index in across)
        raise InputError(
            f"the group {quoted(name)} would split {split} in {owner}; "
            "choose groups= whose edges are among those of the file"
        )
    raise InputError(
        f"the group {quoted(name)} needs age {max(routes):g}, which {owner} lacks: it "
        f"has {quoted_list(labels, 20)}; "
        "list the parts of each group, as in groups={name: [label, ...]}"
    )


def overlap(one: Band, other: Band) -> bool:
    return one[0] < other[1] and other[0] < one[1]


def _are_apart(bands: list[Band]) -> bool:
    return all(a[1] <= b[0] for a, b in pairwise(sorted(set(bands))))


def report_short_bands(parts: Mapping[str, list[Part]], labels: Sequence[str], notes: Notes) -> None:
    """A closed band does not pass for an open one. A last single age is often the first of all the rest."""
    for name, own in parts.items():
        for part in own:
            if part.short is not None and part.band is not None:
                last = labels[part.short]
                closed = f"{part.band[0]:g}-{part.ends[-1] - 1:g}"
                notes.report(
                    f"{quoted(name)} is open, but the ages end with {quoted(last)}, so it holds nobody older "
                    f'unless that does; name the band "{closed}" in groups= to accept this',
                    warn=not is_one_age(last),
                )
