"""From a tally's labels to the groups that are wanted, with an account of whatever no group takes."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import InputError
from .ages import Band, age_band
from .cells import is_total, is_unknown
from .covering import Cover, all_of, cover, joined
from .groups import Groups, Part, bands_of, overlap, parts_of, report_short_bands
from .ledger import Ledger
from .messages import amount, quoted, quoted_list
from .tally import Tally

_FEW_REACH = 100

# Finding a total that is not labelled as one. Looser values would catch more, and accuse more true groups.
_TOTAL_TOLERANCE = 0.01  # the share by which it may differ from the sum of its parts
_WIDEST_RANGES = 0.2  # the share of it that counts known only as a range may leave open
_LEAST_CASES = 100  # in a total that matches only nearly
_LEAST_ROWS = 5  # likewise
_CERTAIN_DIGITS = 4  # that match exactly, for the total to be left out
_SUSPECT_DIGITS = 2  # that match exactly, for a warning


def choose_groups(
    tally: Tally,
    groups: Groups | None,
    owner: str,
    ledger: Ledger,
    *,
    sparse: bool = False,
    cases: bool = False,
    named: bool = False,
    shared: bool = True,
    unknown: Sequence[int] = (),
) -> dict[str, Cover]:
    """What each group takes in each row. All else is booked in `ledger`.

    Without `groups`, each label is a group, but for totals, unless the user has `named` these columns. See
    `parts_of` for `sparse` and `cases`. `shared` says that bands which overlap share people, and `unknown`
    are labels that stand for no known group, beside the usual ones.
    """
    labels = tally.labels
    unknown = [index for index, label in enumerate(labels) if index in unknown or is_unknown(label)]
    known = [index for index in range(len(labels)) if index not in unknown]
    totals = [index for index in known if is_total(labels[index])]
    totals = totals if len(totals) < len(known) else []
    plain = [index for index in known if index not in totals]
    summing, certain = (None, False) if totals or cases else _summing_column(tally, plain, unknown)
    # A sign for no known age, such as 99, must not be taken for one.
    masked = ["unknown" if index in unknown and age_band(each) else each for index, each in enumerate(labels)]
    bands = bands_of(masked, sparse, cases)
    if summing is not None and bands[summing] and groups is not None:
        summing = None  # Its ages tell what it holds.
    if summing is not None and certain:
        totals = [summing]
    if groups is not None:
        parts = parts_of(masked, groups, owner, sparse, cases)
        report_short_bands(parts, labels, ledger.notes)
    else:
        kept = range(len(labels)) if named else [index for index in known if index not in totals]
        parts = {labels[index]: [Part([index])] for index in kept}
    if not parts:
        raise InputError(
            f"no row of {owner} has a known group: it has {quoted_list(labels)}; leave out group="
        )
    if not named and all(bands_of(list(parts))):
        # Among ages, a label that is no age is as good as none.
        unknown += [index for index in plain if not bands[index] and index not in totals]
    account = _Account(tally, bands if shared and not cases else [None] * len(labels), totals, ledger)
    covers = account.covers(parts, sparse)
    account.book(covers, unknown, by_default=groups is None)
    taken = {index for each in covers.values() for index in account.columns_taken(each)}
    for index in {*totals, summing} & taken if len(taken) > 1 else ():
        if groups is None or not bands[index or 0] or len(covers) > 1:
            ledger.notes.warn(
                f"{quoted(labels[index or 0])} looks like a total of the other groups, which counts them "
                "twice; leave it out of groups="
            )
    return covers


def summed(tally: Tally, covers: Mapping[str, Cover]) -> Tally:
    """A column for each group. A sum that lacks a part is missing."""
    lower, upper = (
        np.stack([each.total(values) for each in covers.values()], 1) for values in (tally.lower, tally.upper)
    )
    # A group that has lost its cases to a wider band is unknown, and no gap that might mean 0.
    lost = [~each.whole & ~np.isnan(tally.lower[:, each.columns]).any(1) for each in covers.values()]
    gap = np.stack([tally.gap[:, each.columns].all(1) for each in covers.values()], 1)
    return Tally(list(covers), lower, upper, gap & ~np.stack(lost, 1))


class _Account:
    """Of the cells of a tally, as groups take them. `bands` are given where overlapping ones share people."""

    def __init__(self, tally: Tally, bands: Sequence[Band | None], totals: list[int], ledger: Ledger) -> None:
        self.tally = tally
        self.bands = bands
        self.totals = totals
        self.ledger = ledger
        self.filled = tally.filled & ledger.wanted[:, None]
        self.aged = {index: band for index, band in enumerate(bands) if band and index not in totals}
        self.touching: set[int] = set()  # the labels that have ages of some group
        self.excess = np.zeros_like(self.filled)  # cells with more cases than the bands in their place

    def columns_taken(self, own: Cover) -> list[int]:
        return [own.columns[each] for each in np.flatnonzero(own.takes.any(0))]

    def _times_taken(self, covers: Mapping[str, Cover], *, whole: bool) -> np.ndarray:
        times = np.zeros(self.filled.shape, int)
        for each in covers.values():
            np.add.at(times.T, each.columns, (each.takes & (each.whole == whole)[:, None]).T)
        return times

    def covers(self, parts: Mapping[str, list[Part]], sparse: bool) -> dict[str, Cover]:
        covers = {
            name: joined([self._cover(name, each, sparse) for each in own]) for name, own in parts.items()
        }
        wanted = {name: [each.band for each in own if each.band] for name, own in parts.items()}
        if not any(wanted.values()):
            return covers
        touched = {
            index: [name for name, own in wanted.items() if any(overlap(band, each) for each in own)]
            for index, band in self.aged.items()
        }
        self.touching = {index for index, names in touched.items() if names}
        taken = self._times_taken(covers, whole=True) > 0
        held = taken | ~np.isin(np.arange(len(self.bands)), list(self.touching))
        upper = np.where(held, np.nan_to_num(self.tally.upper, posinf=np.inf), 0)
        withheld = np.isnan(self.tally.lower) & ~self.tally.gap
        for index in self.touching:
            band = self.aged[index]
            left = self.filled[:, index] & ~taken[:, index]
            if left.any():
                beside = [k for k, other in enumerate(self.bands) if other and overlap(other, band)]
                self.excess[:, index] = left & (self.tally.lower[:, index] > upper[:, beside].sum(1))
            if not np.any(self.excess[:, index] | withheld[:, index]):
                continue
            for name in touched[index]:
                # Where its cases are unknown or elsewhere, the group's blanks and zeros do not mean none.
                own = covers[name]
                shared = np.array([_shared(self.bands[each], band) for each in own.columns])
                stated = own.takes & self.tally.filled[:, own.columns]
                covered = stated @ shared >= sum(_shared(each, band) for each in wanted[name]) - 1e-9
                some = (stated & (self.tally.upper[:, own.columns] > 0)) @ shared > 0
                doubtful = (withheld[:, index] & ~covered) | (self.excess[:, index] & ~(covered & some))
                covers[name] = own._replace(whole=own.whole & ~doubtful)
        return covers

    def _cover(self, name: str, part: Part, sparse: bool) -> Cover:
        if not any(self.bands):
            return all_of(self.tally, part.labels)
        found, disputed = cover(self.tally, self.bands, part, sparse)
        if np.any(disputed := disputed & self.ledger.wanted):
            row = int(disputed.argmax())
            taken = [index for index, used in zip(found.columns, found.takes[row], strict=True) if used]
            self.ledger.notes.warn(
                f"the bands within {quoted(name)} overlap and give two counts "
                f"{amount(disputed.sum(), 0, 'time')}; took {self._names(taken)}{self.ledger.when(row)}"
            )
        return found

    def _names(self, columns: Sequence[int] | np.ndarray) -> str:
        return quoted_list(self.tally.labels[each] for each in columns)

    def book(self, covers: Mapping[str, Cover], unknown: list[int], *, by_default: bool) -> None:
        times = self._times_taken(covers, whole=True)
        left = self.filled & (times == 0)

        def among(columns: Sequence[int] | set[int]) -> np.ndarray:
            return np.isin(np.arange(len(self.bands)), list(columns))

        total = "as a total of the other groups" + "; name it in groups= to read it" * by_default
        for cells, why, warn in (
            (
                self._times_taken(covers, whole=False) > 0,
                "in {}{}, where a group lacks its other parts",
                True,
            ),
            (among(unknown), "with no known group ({})", True),
            (among(self.totals), total, by_default),
            (self.excess, "in {}{}, which no group can take without splitting it", True),
            (among(self.touching), "in {}, which the bands that were read hold too", False),
            (left, "in {}, which groups= does not ask for", False),
        ):
            cells = cells & left
            left = left & ~cells
            lower, upper = (self.ledger.chosen(each, cells) for each in (self.tally.lower, self.tally.upper))
            rows, columns = np.nonzero(cells & (self.tally.upper != 0))
            first = self.ledger.when(int(rows[0])) if len(rows) else ""
            names = self._names(np.unique(columns))
            self.ledger.leave_out(
                lower, upper, why.format(names, first), warn=warn, name=names * (why == total)
            )
        again = self.filled & (times > 1)
        with np.errstate(invalid="ignore"):
            lower, upper = (
                self.ledger.chosen(each * (times - 1), again) for each in (self.tally.lower, self.tally.upper)
            )
        self.ledger.count_again(
            lower, upper, f"in {self._names(np.flatnonzero(again.any(0)))}, as groups= overlap"
        )
        self._warn_of_overlaps(self.ledger.wanted[:, None] & (times > 0) & (self.tally.upper > 0), by_default)

    def _warn_of_overlaps(self, read: np.ndarray, by_default: bool) -> None:
        """Where two of the cells that are `read` in a row share ages."""
        twice = np.zeros_like(read)
        reaching: list[int] = []
        pair = None
        for index in sorted(self.aged, key=lambda each: (self.aged[each][0], -self.aged[each][1])):
            low, high = self.aged[index]
            reaching = [each for each in reaching if self.aged[each][1] > low]
            # Ages of 1.1 and 1.2 are of one year, and yet apart.
            others = [each for each in reaching if self.aged[each] != (low, high) or high - low != 1]
            both = read[:, others] & read[:, index, None]
            twice[:, index] = both.any(1)
            if pair is None and both.any():
                pair = others[int(both.any(0).argmax())], index
            reaching.append(index)
        if pair is not None and 2 * len(self.aged) > len(self.bands):
            most = np.nansum(self.ledger.chosen(self.tally.lower, twice))
            cure = "give groups= that do not overlap" if by_default else "check groups= and the file's labels"
            self.ledger.notes.warn(
                f"{self._names(pair)} share ages, so up to {amount(most, 0, self.ledger.noun)} are counted "
                f"twice; {cure}"
            )


def _shared(one: Band | None, other: Band) -> float:
    """The years in both, up to the age that few reach."""
    return max(min(one[1], other[1], _FEW_REACH) - max(one[0], other[0]), 0) if one else 0


def _summing_column(tally: Tally, columns: list[int], unknown: list[int]) -> tuple[int | None, bool]:
    """A column that equals the sum of the other `columns`, and whether it does so beyond doubt."""
    lower, upper = (np.nan_to_num(each, posinf=np.inf) for each in (tally.lower, tally.upper))
    sizes = lower[:, columns].sum(axis=0)
    if len(columns) < 3 or np.count_nonzero(upper[:, columns].sum(axis=0)) < 3:
        return None, False
    top = columns[int(sizes.argmax())]
    parts = [each for each in columns if each != top]
    rows = (lower[:, top] > 0) & ~(np.isnan(tally.lower) & ~tally.gap)[:, parts].any(axis=1)
    if not rows.any():
        return None, False
    least = lower[rows][:, parts].sum(axis=1)
    most = upper[rows][:, parts + unknown].sum(axis=1)
    off = np.maximum(least - upper[rows, top], 0) + np.maximum(lower[rows, top] - most, 0)
    size = lower[rows, top].sum()
    if not off.any() and np.array_equal(lower[rows], upper[rows]):
        # Small or round numbers add up by chance (100 + 200 = 300), and proportional rows say it only once.
        whole = np.round(lower[rows][:, [top, *parts]]).astype(np.int64)
        whole = np.unique(whole // np.maximum(np.gcd.reduce(whole, axis=1, keepdims=True), 1), axis=0)
        digits = np.log10(np.maximum(whole[:, 0], 1)).sum()
        if digits >= _CERTAIN_DIGITS:
            return top, True
        return (top if digits >= _SUSPECT_DIGITS else None), False
    near = (
        off.sum() <= _TOTAL_TOLERANCE * size
        and (most - least).sum() <= _WIDEST_RANGES * size
        and size >= _LEAST_CASES
        and rows.sum() >= _LEAST_ROWS
    )
    return (top if near else None), False
