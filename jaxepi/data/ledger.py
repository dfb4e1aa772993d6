"""Where a file's cases went: each is in the table, or in a note with its number."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .messages import Notes, amount

_ROUNDING = 1e-9  # of all that was booked


@dataclass
class Ledger:
    """The account of one reading. Counts that are known as a range are booked by their lower bounds.

    Attributes:
        wanted: for each row of the tally, whether it lies between `start=` and `end=`. No other is booked.
        when: the time of such a row for a message, with its preposition.
        additive: False while the values are running totals or states, which do not add up over time.
    """

    notes: Notes
    wanted: np.ndarray
    when: Callable[[int], str] = lambda row: ""
    noun: str = "case"
    additive: bool = True
    _balance: float = 0.0
    _turnover: float = 0.0

    def take_in(self, lower: np.ndarray) -> None:
        if self.additive:
            self._balance += np.nansum(lower)
            self._turnover += np.nansum(np.abs(lower))

    def leave_out(
        self, lower: np.ndarray, upper: np.ndarray, why: str, *, warn: bool, name: str = ""
    ) -> None:
        """Book values that the table will not hold. Their `name` comes before their number, `why` after."""
        self.take_in(-lower)
        if np.any(np.abs(upper) > 0):
            text = amount(np.nansum(lower), np.nansum(upper), self.noun)
            self.notes.report(f"left out {f'{name} ({text})' if name else text} {why}", warn=warn)

    def count_again(self, lower: np.ndarray, upper: np.ndarray, why: str) -> None:
        """Book values that the table will hold once more than the file does."""
        self.take_in(lower)
        if np.any(upper > 0):
            self.notes.warn(f"counted {amount(np.nansum(lower), np.nansum(upper), self.noun)} twice {why}")

    def chosen(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """What the wanted ones among the `cells` of a tally hold. Of running totals, that is the largest."""
        held = np.where(cells & self.wanted[:, None], values, np.nan)
        return held if self.additive else np.fmax.reduce(held)

    def close(self, lower: np.ndarray) -> None:
        """Check that the table holds all that is left."""
        missed = self._balance - np.nansum(lower)
        if self.additive and abs(missed) > _ROUNDING * self._turnover:
            self.notes.warn(
                f"the table holds {amount(abs(missed), 0, self.noun)} {'fewer' if missed > 0 else 'more'} "
                "than the file does, for no known reason; check it against the file, and please report this"
            )
