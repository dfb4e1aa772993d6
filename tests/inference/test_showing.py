"""Evidence and estimates show their numbers, briefly."""

import numpy as np
import pandas as pd

import jaxepi as je


def test_surveillance_shows_its_start_and_what_is_counted():
    table = pd.DataFrame({"a": np.arange(50.0)}, index=pd.date_range("2024-01-01", periods=50, freq="7D"))
    seen = je.Counts("onset", table, reporting=je.Free(0.125, upper=1), noise=je.NegativeBinomial(5.0))
    outbreak = je.Surveillance(je.Initial(100, I=1), seen, start_time="2023-12-01", name="north")
    text = repr(outbreak)
    for part in "north", "population=100", "2023-12-01", "onset", "50 intervals", "0.125", "k=5":
        assert part in text
    assert len(text.splitlines()) < 12


def test_a_cohort_shows_its_size_and_not_each_person():
    cohort = je.Cohort("relapse", np.arange(1.0, 41), np.arange(40) < 7, ["a", "b"] * 20)
    assert repr(cohort) == "Cohort of 40 people followed to relapse, 7 censored, in the groups a, b"


def test_an_estimate_shows_five_digits():
    estimate = je.Estimate(1.23456789, np.array([1.0, 2e-7]), np.inf)
    assert repr(estimate) == "Estimate(estimate=1.2346, lower=[1, 2e-07], upper=inf)"
