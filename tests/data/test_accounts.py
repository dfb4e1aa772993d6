"""Every case of a file is in the table or in a note, whatever its age bands and intervals."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import jaxepi as je
from jaxepi.data.ledger import Ledger
from jaxepi.data.messages import Notes

pytestmark = pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning")
AGES = 20  # of five years each


def warns(text):
    return pytest.warns(je.JaxepiWarning, match=text)


def left_out(notes):
    found = (re.match(r'left out (?:".*" \()?([\d,]+) (?:cases?|people|person)', each) for each in notes)
    return sum(int(each[1].replace(",", "")) for each in found if each)


def draw(rng):
    """True cases by day and age, the edges that are wanted, and a file's rows of day, band and count."""
    days = pd.date_range("2023-12-01", periods=70)[rng.integers(9) :]
    truth = rng.poisson(rng.choice([0.05, 0.6, 6]), (len(days), AGES))
    wanted = [0, *sorted(rng.choice(np.arange(1, AGES), rng.integers(1, 4), replace=False))]
    schemes = [{*wanted, *rng.choice(AGES, rng.integers(5))} for _ in range(rng.integers(1, 4))]
    if rng.random() < 0.3:
        schemes.append({0, *rng.choice(AGES, 3)})  # whose bands may lie across the wanted edges
    spells = np.sort(rng.integers(len(days), size=(len(schemes), 2)))
    spells[0] = 0, rng.choice([len(days), 30])
    spells[-1, 1] = len(days)
    records = {}
    for edges, (first, stop) in zip(schemes, spells, strict=True):
        for low, high in itertools.pairwise([*sorted(edges), AGES]):
            label = f"{5 * low}-{5 * high - 1}" if high < AGES else f"{5 * low}+"
            records |= {(days[day], label): truth[day, low:high].sum() for day in range(first, stop)}
    return pd.DataFrame(truth, days), wanted, pd.Series(records).rename_axis(["date", "age"]).rename("cases")


@pytest.mark.parametrize("seed", range(120))
def test_cases_read_and_cases_left_out_add_up_to_those_in_the_file(seed):
    rng = np.random.default_rng(seed)
    truth, wanted, records = draw(rng)
    zero = rng.random() < 0.4
    whole_days = records.index.get_level_values("date").nunique() == len(truth)
    blank = rng.random(len(records)) < rng.choice([0, 0.02, 0.2])
    # With gaps="zero" only a 0 may be absent, and a count that is withheld has a sign.
    cells = records.astype(object).mask(blank, "NA" if zero else "")
    cells = cells[~(zero & (records == 0) & ~blank & records.index.get_level_values("age").duplicated())]
    interval = rng.choice(["day", "week", "2 weeks", "month"])
    options = {"groups": [5 * each for each in wanted], "interval": interval, "cumulative": False}
    options |= {"gaps": "zero" if zero else "missing"}
    if interval == "week" and rng.random() < 0.5:
        options["weeks"] = "mmwr"
    frame, in_file = cells.reset_index(), records[~blank].sum()
    if rng.random() < 0.5:
        frame = cells.unstack(fill_value="").reset_index()
    else:
        options |= {"time": "date", "group": "age", "value": "cases", "duplicates": "first"}
        copies = frame.sample(3, random_state=seed)
        frame, in_file = (
            pd.concat([frame, copies]),
            in_file + pd.to_numeric(copies.cases, errors="coerce").sum(),
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = je.read_counts(frame, **options)

    assert np.nansum(table.lower) + left_out(table.notes) == in_file
    assert not any("no known reason" in each or "two counts" in each for each in table.notes)
    lost = [each for each in table.notes if "lacks" in each or "splitting" in each]
    assert all(any(each in str(warning.message) for warning in caught) for each in lost)
    if whole_days or not zero:
        by_group = np.add.reduceat(truth.to_numpy(), wanted, 1)
        within = (table.start[:, None] <= truth.index.values) & (truth.index.values < table.end[:, None])
        true = within @ by_group
        assert not np.any((table.lower > true) | (table.upper < true))
        partial = within.sum(1) < (table.end - table.start) / np.timedelta64(1, "D")
        assert not np.any(np.isfinite(table.upper[partial]))


def test_the_ledger_notices_cases_that_nothing_explains():
    ledger = Ledger(Notes(), np.ones(1, bool))
    ledger.take_in(np.array([5.0, 7]))
    ledger.leave_out(np.array([2.0]), np.array([2.0]), "for a reason", warn=False)
    ledger.close(np.array([10.0]))
    assert not ledger.notes.warned
    ledger.close(np.array([7.0]))
    assert "3 cases fewer" in ledger.notes.warned[0]


def test_fine_bands_stand_in_for_an_empty_coarse_one(rows):
    path = rows("day,0-19,20-59,20-39,40-59,60+|0,3,X,11,5,2|1,4,0,13,6,1|2,5,31,X,X,3")
    assert je.read_counts(path, groups=[0, 20, 60]).lower[:, 1].tolist() == [16, 19, 31]
    assert je.read_counts(path, groups=["20-59"]).lower[:, 0].tolist() == [16, 19, 31]


@pytest.mark.parametrize("gaps", ["missing", "zero"])
def test_bands_may_change_in_time(rows, gaps):
    path = rows("day,age,cases|0,0-9,1|0,10-49,20|1,0-9,2|1,10-29,14|1,30-49,17")
    assert je.read_counts(path, groups=["0-9", "10-49"], gaps=gaps).lower[:, 1].tolist() == [20, 31]
    with warns('left out (20 cases in "10-49"|1 case in "0-9"), first at 0'):
        table = je.read_counts(path, groups=["0-29", "30-49"], gaps=gaps)
    assert_array_equal(table.lower, [[nan, nan], [16, 17]])


def test_running_totals_may_change_their_bands(rows):
    path = rows("day,age,cases|0,0-49,5|1,0-49,9|2,0-19,4|2,20-49,8|3,0-19,6|3,20-49,13")
    table = je.read_counts(path, groups=["0-49"], cumulative=True, gaps="zero")
    assert table.lower[:, 0].tolist() == [5, 4, 3, 7]
    with warns("share ages"):
        je.read_counts(path, cumulative=True, gaps="zero")


def test_bands_that_disagree_are_a_warning(rows):
    with warns('give two counts 1 time; took "0-19", first at 1'):
        table = je.read_counts(rows("day,0-19,0-9,10-19|0,7,3,4|1,8,5,6"), groups=["0-19"])
    assert table.lower[:, 0].tolist() == [7, 8]


def test_what_is_counted_twice_is_a_warning(rows):
    with warns('"Under 20", "0-9" share ages, so up to 70 people'):
        je.read_population(rows("age,people|Under 20,70|0-9,30|10-19,40|20+,300"))
    path = rows("day,north,south|0,1,20|1,3,10")
    with warns('counted 4 cases twice in "north"'):
        je.read_counts(path, groups={"both": ["north", "south"], "top": ["north"]})


def test_a_sum_that_lacks_a_row_is_missing(rows):
    path = rows("day,site,cases|0,a,10|0,b,8|1,a,12|2,a,11|2,b,9")
    with warns('left out 12 cases in sums that lack a row of "site", first at 1'):
        assert_array_equal(je.read_counts(path, duplicates="sum").lower[:, 0], [18, nan, 20])
    assert je.read_counts(path, duplicates="sum", gaps="zero").lower[:, 0].tolist() == [18, 12, 20]
    with warns("left out 12 cases in sums with a missing part"):
        je.read_counts(rows("day,site,cases|0,a,10|0,b,8|1,a,12|1,b,NA"), duplicates="sum")


def test_rows_with_an_identifier_are_summed_in_quiet(rows):
    path = rows("day,report,cases|0,r1,10|0,r2,8|1,r3,12")
    assert je.read_counts(path, duplicates="sum").lower[:, 0].tolist() == [18, 12]


def test_notes_count_only_the_window(rows):
    path = rows("day,age,cases|0,0-9,100|0,10+,200|0,Total,300|1,0-9,4|1,10+,5|1,Total,9")
    with warns(r"\(9 cases\)"):
        je.read_counts(path, start=1)
    assert left_out(je.read_counts(path, groups=["10+"], start=1).notes) == 13


def test_the_rows_that_repeat_are_the_ones_named(rows):
    path = rows("day,land,part,n|0,Aa,,1|1,Aa,,1|5,Bb,east,2|5,Bb,west,5")
    with pytest.raises(je.InputError, match='line 5 repeats 5 and "Bb" from line 4'):
        je.read_counts(path, value="n", group="land", groups=["Bb"])


def test_a_code_for_an_unknown_age_is_no_age(rows):
    with warns('left out 1 case with no known group ."99"'):
        table = je.read_counts(
            rows("day,age|0,4|0,99|0,71"), layout="line_list", groups=[0, 60], missing=[99]
        )
    assert table.lower.tolist() == [[1, 1]]
    ages = je.read_counts(rows("day,age,n|0,98,4|0,99,3|1,98,99|1,99,1"), group="age", missing=[99])
    assert_array_equal(ages.lower, [[4, 3], [nan, 1]])
