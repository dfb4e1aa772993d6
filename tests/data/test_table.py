import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import jaxepi as je
from jaxepi.data.table import as_table

TABLE = je.Table([0, 7], [7, 14], [[3, 0], [nan, 5]], [[3, 4], [nan, 5]], ("<b>", "0-4"), ("a note",))


def test_ranges_reach_pandas_only_by_a_bound():
    with pytest.warns(je.JaxepiWarning, match="bound="):
        assert_array_equal(TABLE.to_pandas(), [[3, nan], [nan, 5]])
    frame = TABLE.to_pandas("upper")
    assert (list(frame.index), list(frame.columns), frame.iloc[0, 1]) == ([0, 7], ["<b>", "0-4"], 4)


def test_the_repr_shows_ranges_gaps_and_notes():
    assert " ".join(repr(TABLE).split()) == (
        "Table of 2 intervals from 0 to 14, 2 series, 1 missing <b> 0-4 0 3 0..4 7 missing 5 Note: a note"
    )


@pytest.mark.parametrize(
    ("index", "last"),
    [
        (pd.date_range("2024-01-01", periods=3, freq="7D"), np.datetime64("2024-01-22")),
        (pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin"), np.datetime64("2024-04-02")),
        (pd.date_range("2024-01-01", periods=3, freq="MS"), np.datetime64("2024-04-01")),
        (pd.date_range("2024-01-31", periods=3, freq="ME"), np.datetime64("2024-04-01")),
        (pd.PeriodIndex(["2019", "2020", "2024"], freq="Y"), np.datetime64("2025-01-01")),
        (["2020-W52", "2020-W53", "2021-W01"], np.datetime64("2021-01-11")),
        ([0.1, 0.2, 0.3], 0.4),
    ],
)
def test_an_index_tells_its_intervals(index, last):
    table = as_table(pd.Series([1, nan, 3], index=index)[::-1])
    assert table.groups is None
    assert table.end[-1] == last
    assert_array_equal(table.lower[:, 0], [1, nan, 3])


@pytest.mark.parametrize("groups", [None, ("a",)])
def test_a_table_survives_pandas(groups):
    table = je.Table([0, 7], [7, 14], [1, nan], [1, nan], groups)
    assert as_table(table.to_pandas()) == table


def test_an_uneven_index_needs_an_interval_or_instants():
    counts = pd.Series([1, 2, nan], index=[0, 2, 6])
    with pytest.raises(je.InputError, match="interval="):
        as_table(counts)
    assert as_table(counts, interval=2).end.tolist() == [2, 4, 8]
    assert as_table(counts, interval="next").end.tolist() == [2, 6]
    instants = as_table(counts, instants=True)
    assert instants.end.tolist() == [0, 2, 6]
    with pytest.raises(je.InputError, match="need intervals"):
        as_table(instants)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1, 2], "got list"),
        (pd.Series([1, -2]), "the count at 1 is -2"),
        (pd.Series([1, np.inf]), "is inf"),
        (pd.Series([1, 2], index=[3, 3]), "3 twice"),
        (pd.DataFrame({"date": ["2024-01-01"], "n": [1]}), '"date" does not hold numbers'),
        (pd.DataFrame([[1, 2], [3, 4]], columns=["a", "a"]), "must differ"),
    ],
)
def test_bad_counts_are_refused(data, message):
    with pytest.raises(je.InputError, match=message):
        as_table(data)


def test_overlapping_intervals_are_refused():
    with pytest.raises(je.InputError, match=r"from 5 to 9 .* overlaps"):
        je.Table([0, 5], [7, 9], [1, 1], [1, 1])
