"""What `multi_start` returns."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar, overload

import pandas as pd

from ..estimation.record import FitRecord
from ..text import summary_text
from ..uncertainty.multi_start import Search, polished

Result = TypeVar("Result")  # always `FitResult`, whose module imports this one


class Optima(Sequence[Result], Generic[Result]):
    """The distinct optima, best first: `optima[i]` is the `FitResult` at one of them.

    Points on one flat ridge count as one optimum.

    Attributes:
        unfinished: the starts that reached no optimum.
        warnings: what the search says against the first fit, as sentences.
    """

    def __init__(self, search: Search, present: Callable[[FitRecord], Result]) -> None:
        self._first = search.first
        self._found = search.found
        self._present = present
        self._results: dict[int, Result] = {}
        self.unfinished = search.unfinished
        self.warnings = search.warnings

    def __len__(self) -> int:
        return len(self._found)

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...

    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        index = range(len(self))[index]
        if index not in self._results:
            found = self._found[index]
            self._results[index] = self._present(found.fit or polished(self._first, found.position))
        return self._results[index]

    @property
    def best(self) -> Result:
        """The fit at the best optimum."""
        return self[0]

    def summary(self) -> pd.DataFrame:
        """A row for each optimum: `log_likelihood`, the `starts` that led to it, and every parameter.

        `behind` is how much worse than the best it is, with priors and roughness as they count in the fit.
        """
        space = self._first.problem.space
        found = self._found
        head = {
            "log_likelihood": [each.log_likelihood for each in found],
            "behind": [each.value - found[0].value for each in found],
            "starts": [each.starts for each in found],
        }
        values = pd.DataFrame(
            [space.constrain(each.position) for each in found], columns=pd.Index(space.names)
        )
        return pd.concat([pd.DataFrame(head), values], axis=1).rename_axis("optimum")

    def __repr__(self) -> str:
        starts = sum(each.starts for each in self._found) + self.unfinished
        head = f"{len(self):,} distinct {'optimum' if len(self) == 1 else 'optima'} from {starts:,} starts"
        if self.unfinished == starts:
            head = f"No optimum from {starts:,} starts; this is the best point that was reached"
        elif self.unfinished:
            head += f", of which {self.unfinished:,} reached none"
        return summary_text(head, self.summary(), self.warnings, digits=6)


def first_fit(optima: Optima) -> FitRecord:
    """The fit whose `multi_start` found them."""
    return optima._first
