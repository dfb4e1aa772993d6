"""Finding the cheapest resolution that meets a tolerance.

`searcher.py` chooses the sizes to try. `trials.py` solves at them, from three parts of which none is traced
or compiled again for other values, times or numbers of steps: `assembly.py`, `exponentials.py`, `loops.py`.
"""

from .searcher import Found, error_of, refine, search, searched_grids
from .without_chains import with_cells_for_chains

__all__ = ["Found", "error_of", "refine", "search", "searched_grids", "with_cells_for_chains"]
