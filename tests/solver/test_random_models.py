"""`simulate` against the oracle, on random models of every kind of flow, profile and start."""

import pytest
from random_check import TOLERANCE, compare
from random_kinds import EVERY_KIND, kinds_of
from random_models import draw
from seeds import COUNT, seeds


@pytest.mark.parametrize("seed", seeds())
def test_a_random_model_is_within_twice_the_tolerance_and_says_so(seed):
    found = compare(draw(seed))
    assert found.oracle_error < TOLERANCE / 10
    assert found.warned == []
    assert found.error <= 2 * TOLERANCE, found.errors
    # The margin is for the oracle's own error, and that of the run which a continued one starts from.
    assert found.error <= 5 * found.stated + TOLERANCE / 5


@pytest.mark.slow
def test_the_seeds_cover_every_kind():
    covered = set().union(*(kinds_of(draw(seed)) for seed in range(COUNT)))
    assert EVERY_KIND - covered == set()
