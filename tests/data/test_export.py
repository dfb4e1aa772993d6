import csv

import pandas as pd
import pytest

import jaxepi as je
from jaxepi.data.export import write_csv

RISKY = ["=1+1", "+x", "-x", "@x", "0-4", "5-9", "007", "1e5", "Mar 3", "'=x"]
SAFE = ["<b>", "$x_", "60+", "May", "Zürich", 'a "b", c']


def cells(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_labels_stay_text_wherever_they_stand(tmp_path):
    frame = pd.DataFrame(
        {"=a": pd.Categorical(RISKY + SAFE), "n": -1.5}, index=pd.Index(RISKY + SAFE, name="@i")
    )
    written = [f"'{each}" for each in RISKY] + SAFE
    assert cells(write_csv(frame, tmp_path / "out.csv")) == [
        ["'@i", "'=a", "n"],
        *([each, each, "-1.5"] for each in written),
    ]
    assert list(frame.index) == RISKY + SAFE


def test_an_exported_table_reads_back(tmp_path):
    frame = pd.DataFrame(1.0, index=pd.date_range("2024-01-01", periods=2, name="time"), columns=RISKY + SAFE)
    table = je.read_counts(write_csv(frame, tmp_path / "out.csv"))
    assert (table.groups, table.lower.sum()) == ((*RISKY, *SAFE), frame.size)


def test_row_numbers_are_not_written_and_a_failure_leaves_nothing(tmp_path):
    frame = pd.DataFrame({"n": [1]})
    assert cells(write_csv(frame, tmp_path / "out.csv")) == [["n"], ["1"]]
    (tmp_path / "folder").mkdir()
    with pytest.raises(je.InputError, match="cannot write"):
        write_csv(frame, tmp_path / "folder")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["folder", "out.csv"]
