"""Expected counts that are zero or nearly so."""

from ..arrays import Numbers

NO_CASES = 1e-4  # a mean below which a model is said to give no cases at all


def negligible(count: Numbers, mean: Numbers, size: Numbers) -> Numbers:
    """Where nothing was counted and next to nothing is expected, in a table of `size` values.

    The information there is that of a case that never came. It grows without limit as a rate goes to
    zero, and would give that rate a falsely narrow interval.
    """
    return (count == 0) & (mean < NO_CASES) & (mean * size < 1)
