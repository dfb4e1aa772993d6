"""Group labels: matching them, reading them as age bands, and gathering fine groups into coarse ones."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

from ..errors import InputError, unknown
from .cells import Values, is_total, key, normalised, unaccented
from .files.grid import Grid
from .limits import check_limit
from .messages import Notes, as_list, quoted, quoted_list

# The first age in a band and the first beyond it.
Band = tuple[float, float]
# Labels, the first ages of bands, or the labels that make up each group.
Groups = Sequence[str] | Sequence[int] | Mapping[str, Values]

_OLDEST_AGE = 130  # A larger number is a code or a year.

_AGE_WORDS = re.compile(
    r"(?<![a-z])(age ?groups?|aged?s?|years?( old)?|yrs?|y|jahren?|jährige"
    r"|alter|ans?|años|anni|jaar|a(?=\d\d[-+.])|(?<=[-.])a)(?![a-z])"
)
_N = r"(\d{1,3})"
_FORMS: list[tuple[str, Callable[..., Band]]] = [
    (rf"{_N}(?:[.,]\d+)?", lambda a: (a, a + 1)),
    (rf"\[{_N} ?[,;-] ?{_N} ?[)\[]|{_N} ?(?:-|to) ?(?:<|under) ?{_N}", lambda a, b: (a, b)),
    (rf"\[?{_N} ?(?:-+|to|bis|à|_|\.\.|,| ) ?{_N}\]?", lambda a, b: (a, b + 1)),
    (rf"\({_N} ?, ?{_N}\]", lambda a, b: (a + 1, b + 1)),
    (rf"(?:<|under|below|unter|lt|less than) ?{_N}", lambda b: (0, b)),
    (rf"(?:<=|≤|le) ?{_N}|{_N} (?:and|or) (?:under|younger)", lambda b: (0, b + 1)),
    (rf"(?:>|over|above|über|gt) ?{_N}", lambda a: (a + 1, math.inf)),
    (
        rf"(?:>=|≥|ge|ab) ?{_N}|\[{_N} ?, ?inf ?[)\]]"
        rf"|{_N} ?(?:\+|plus|(?:and|or|&|und|et) (?:over|older|above|more|up|älter|mehr|plus))",
        lambda a: (a, math.inf),
    ),
]


def age_band(label: object) -> Band | None:
    """The ages in a label such as `7`, `00-14`, `15 to 59 years`, `[5,10)`, `<1` or `60+`."""
    text = " ".join(_AGE_WORDS.sub(" ", normalised(str(label)).replace("_", " ")).split())
    if re.fullmatch(r"\d([.,]\d+)?e[+-]?0?[0-2]", text):
        text = f"{float(text.replace(',', '.')):f}"
    for form, band in _FORMS:
        if match := re.fullmatch(form, text):
            low, high = band(*(int(each) for each in match.groups() if each is not None))
            return (low, high) if low < high and low <= _OLDEST_AGE else None
    return None


def age_bands(labels: Sequence[str]) -> list[Band | None]:
    """The band of each label. Among `0-5`, `5-10` and `10+`, each age shared is the start of the next."""
    bands = [age_band(label) for label in labels]
    known = sorted({each for each in bands if each and each != (0, math.inf)})
    pairs = [(a, b) for a, b in pairwise(known) if a[1] - a[0] > 1]
    sharing = {a for a, b in pairs if a[1] == b[0] + 1 and a[0] < b[0]}
    if sharing and not any(a[1] == b[0] and a[0] for a, b in pairs):
        sharing.add(known[-1])
        bands = [(b[0], b[1] - 1) if b and b in sharing and b[1] - b[0] > 1 else b for b in bands]
    return bands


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
        if not edges or edges != sorted(set(edges)) or edges[-1] > _OLDEST_AGE:
            raise InputError(f"{option}={items!r} is not a rising list of ages; put labels in quotes")
        return [*(f"{a}-{b - 1}" if b > a + 1 else str(a) for a, b in pairwise(edges)), f"{edges[-1]}+"]
    labels = [str(each) for each in items]
    if len({key(each) for each in labels}) < len(labels):
        raise InputError(f"{option}= names a group twice: {quoted_list(labels)}")
    return labels


def gather(
    labels: Sequence[str], groups: Groups | None, owner: str, sparse: bool = False, cases: bool = False
) -> dict[str, list[int]]:
    """For each of `groups`, the positions of the `labels` that make it up.

    A group is the label of that name, or the age bands that fill it, or whatever a dict lists for it. With
    `sparse`, some ages may not occur. With `cases`, labels are those of individuals, so overlapping bands
    count no one twice.
    """
    names = group_labels(groups)
    bands = age_bands(labels)
    keys = {key(label): index for index, label in enumerate(labels)}

    def members(name: str, band: Band | None) -> list[int]:
        index = keys.get(key(name))
        # 01 and 1.2 may be codes, which are not to be joined with 1.
        is_age = band is not None and (band[1] - band[0] > 1 or name == f"{band[0]:g}")
        if index is not None and not is_age:
            return [index]
        if band is None or not any(bands):
            raise unknown("group", name, labels, owner)
        if index is not None and not cases:
            # The same band may be spelled in two ways, as 0-4 and 00-04.
            return [each for each in range(len(labels)) if bands[each] == bands[index]]
        band = band if index is None else bands[index] or band
        return _covering_bands(name, band, labels, bands, owner, sparse=sparse, cases=cases)

    if isinstance(groups, Mapping):
        parts = [[str(each) for each in as_list(f"groups[{name!r}]", groups[name])] for name in groups]
        found = [[index for each in part for index in members(each, age_band(each))] for part in parts]
        if any(not each for each in parts) or any(len(set(each)) < len(each) for each in found):
            raise InputError(f"groups={dict(groups)!r} must list each part of a group once")
    else:
        found = [members(name, band) for name, band in zip(names, age_bands(names), strict=True)]
    return dict(zip(names, found, strict=True))


def _covering_bands(
    name: str,
    band: Band,
    labels: Sequence[str],
    bands: list[Band | None],
    owner: str,
    *,
    sparse: bool,
    cases: bool,
) -> list[int]:
    """The fewest labels that hold each age in `band` once."""
    known = {index: each for index, each in enumerate(bands) if each}
    inside = {index: each for index, each in known.items() if band[0] <= each[0] and each[1] <= band[1]}
    across = [
        index
        for index, each in known.items()
        if index not in inside and each[0] < band[1] and band[0] < each[1] and not is_total(labels[index])
    ]
    if not across and (cases or (sparse and _are_apart(list(inside.values())))):
        return list(inside)
    # Files often close their last band at the oldest age that they list.
    ends = [known[index][1] for index in (*inside, *across)]
    goal = band[1] if band[1] < math.inf else max(ends, default=math.inf)
    # For each age reached, the fewest bands that lead to it end to end.
    routes: dict[float, list[int]] = {band[0]: []}
    for index, (low, high) in sorted(inside.items(), key=lambda item: item[1]):
        if low in routes and (high not in routes or len(routes[low]) + 1 < len(routes[high])):
            routes[high] = [*routes[low], index]
    if routes.get(goal) and not cases:
        chosen = {known[index] for index in routes[goal]}
        return [index for index, each in inside.items() if each in chosen]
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


def _are_apart(bands: list[Band]) -> bool:
    return all(a[1] <= b[0] for a, b in pairwise(sorted(set(bands))))
