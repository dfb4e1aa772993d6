"""The hundred seeds of a test on random models, marked by how often they run."""

import pytest

COUNT = 100
IN_CI = (3, 4, 5, 13)  # quick ones, of many kinds


def seeds(quick=0):
    """The first `quick` run by default, four in CI, and the rest with `-m exhaustive`."""

    def marks(seed):
        if seed < quick:
            return []
        return [pytest.mark.slow] if seed in IN_CI else [pytest.mark.slow, pytest.mark.exhaustive]

    return [pytest.param(seed, marks=marks(seed)) for seed in range(COUNT)]
