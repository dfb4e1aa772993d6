"""Where the fitted values of splines and steps hold."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.estimation.loop import Settings, failed_start
from jaxepi.estimation.record import FitRecord
from jaxepi.inference.knots import knot_labels
from jaxepi.likelihood.problem import FitProblem

MONDAYS = pd.date_range("2024-01-01", periods=4, freq="7D")


def labels(index=MONDAYS, reporting=1.0, overrides=None, **parts):
    model = je.SEIR(**{"transmission": 1e-4, "progression": 0.5, "recovery": 0.2} | parts)
    seen = je.Counts("onset", pd.Series([1, 2, 3, 4], index), reporting=reporting)
    outbreak = je.Surveillance(je.Initial(population=1e3, I=1.0), seen, overrides=overrides)
    problem = FitProblem(model, [outbreak])
    return knot_labels(FitRecord(problem, Settings(), failed_start(problem, "")))


def free(count, **more):
    return je.Free(np.full(count, 0.5), **more)


def test_a_spline_of_time_has_dates_and_one_of_age_has_ages():
    found = labels(
        forcing=je.Spline([0, 7, 20], free(3, fixed=[False, True, False])),
        relapse=2 * je.Spline([0, 7.5], free(2)),
    )
    assert found == {
        "forcing.values[0]": "2024-01-01",
        "forcing.values[2]": "2024-01-21",
        "relapse.values[0]": "age 0",
        "relapse.values[1]": "age 7.5",
    }


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (
            {"forcing": je.Piecewise(["2024-01-08", "2024-01-15"], free(3))},
            ["before 2024-01-08", "2024-01-08 to 2024-01-14", "from 2024-01-15"],
        ),
        (
            {
                "forcing": je.Piecewise([7, 14], [1.0, je.Free(0.5), 2 * je.Free(0.5)]),
                "index": [0, 7, 14, 21],
            },
            ["time 7 to 14"],
        ),
        (
            {"forcing": je.Piecewise([2, 5], free(2), period=7), "index": [0, 7, 14, 21]},
            ["before time 2 and from time 5, in each cycle", "time 2 to 5, in each cycle"],
        ),
        ({"relapse": je.Piecewise([10], free(2))}, ["before age 10", "from age 10"]),
        ({"recovery": je.OverTime(je.Piecewise([10], free(2)))}, ["before 2024-01-11", "from 2024-01-11"]),
        (
            {"relapse": je.Spline([0, 9], free(2)) * je.OverTime(je.Spline([1, 2], free(2)))},
            ["age 0", "age 9", "2024-01-02", "2024-01-03"],
        ),
        ({"reporting": je.Spline(["2024-01-03", "2024-01-20"], free(2))}, ["2024-01-03", "2024-01-20"]),
        ({"overrides": {"relapse": je.Spline([3, 4], free(2))}}, ["age 3", "age 4"]),
        ({"forcing": je.Function(lambda t, curve: curve(t / 7), je.Spline([0, 3], free(2)))}, ["0", "3"]),
    ],
)
def test_each_value_is_named_by_where_it_holds(arguments, expected):
    assert list(labels(**arguments).values()) == expected


def test_each_group_has_its_own_knots():
    found = labels(groups=("a", "b"), relapse=je.Spline([[0, 5], [1, 9]], free((2, 2))))
    assert (found["relapse.values[a, 1]"], found["relapse.values[b, 0]"]) == ("age 5", "age 1")
