"""Archives, Parquet, headers of two rows, and workbooks with merged cells or formulas."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.data.limits import LIMITS

pytestmark = pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning")
TEXT = b"day,cases\n0,3\n1,8\n2,5\n"


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return packed.getvalue()


def workbook(rows, *merged):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(saved)
    return saved.getvalue()


def with_stored_value(data, value):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for empty in (b"<v></v>", b"<v />", b"<v/>"):
        parts = {name: each.replace(empty, b"<v>%d</v>" % value) for name, each in parts.items()}
    return zipped(parts)


PACKERS = [
    gzip.compress,
    bz2.compress,
    lzma.compress,
    lambda data: zipped({"a/t.csv": data, "README.txt": "Hi"}),
]


@pytest.mark.parametrize("pack", PACKERS)
def test_a_packed_file_is_read_within_the_limits(file, pack, monkeypatch):
    assert je.read_counts(file(pack(TEXT))).lower[:, 0].tolist() == [3, 8, 5]
    with pytest.raises(je.InputError, match="damaged"):
        je.read_counts(file(pack(TEXT)[:-12]))
    monkeypatch.setitem(LIMITS, "bytes", 5000)
    with pytest.raises(je.InputError, match=r"unpacked.*over the limit"):
        je.read_counts(file(pack(TEXT * 1000)))


def test_one_of_several_files_in_an_archive_is_chosen_by_name(file):
    path = file(zipped({"x/a.csv": TEXT, "x/b.xlsx": workbook([["day", "n"], [0, 7]])}))
    with pytest.raises(je.InputError, match=r'"x/a.csv", "x/b.xlsx"; choose one with sheet='):
        je.read_counts(path)
    assert [je.read_counts(path, sheet=name).lower.sum() for name in ("a.csv", "x/b.xlsx")] == [16, 7]
    with pytest.raises(je.InputError, match="within an archive"):
        je.read_counts(file(zipped({"a.zip": path.read_bytes()})))


def test_parquet_keeps_its_dates_and_labels(tmp_path, monkeypatch):
    frame = pd.DataFrame({"age": ["0-9", "10+"] * 2, "n": [1, 2, 3, 4]})
    frame.index = pd.to_datetime(["2024-01-01"] * 2 + ["2024-01-02"] * 2).rename("date")
    frame.to_parquet(path := tmp_path / "t.parquet")
    table = je.read_counts(path)
    assert (table.groups, table.lower.tolist()) == (("0-9", "10+"), [[1, 2], [3, 4]])
    monkeypatch.setitem(LIMITS, "rows", 3)
    with pytest.raises(je.InputError, match="4 rows"):
        je.read_counts(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(je.InputError, match=r"jaxepi\[parquet\]"):
        je.read_counts(path)


@pytest.mark.parametrize(
    ("head", "header"),
    [
        ("day,cases,,deaths,|,0-9,10+,0-9,10+", None),
        ("day,cases,cases,deaths,deaths|,0-9,10+,0-9,10+", None),
        (",cases,,deaths,|day,0-9,10+,0-9,10+", None),
        ("A title|day,cases,,deaths|,0-9,10+,0-9,10+", [2, 3]),
        (",cases,cases,deaths,deaths|,0-9,10+,0-9,10+|day,,,,", [1, 2, 3]),
    ],
)
def test_a_header_of_two_rows(rows, head, header):
    path = rows(head + "|0,10,20,1,2|1,30,15,0,4")
    table = je.read_counts(
        path, time="day", value=["deaths 0-9", "deaths 10+"], groups=[0, 10], header=header
    )
    assert table.lower.tolist() == [[1, 2], [0, 4]]
    assert je.read_counts(path, header=header).groups == (
        "cases 0-9",
        "cases 10+",
        "deaths 0-9",
        "deaths 10+",
    )


def test_merged_cells_label_all_their_rows_and_columns(file):
    cells = [
        ["Weekly report"],
        ["year", "week", "cases", None, "deaths"],
        [None, None, "m", "f", "m", "f"],
        [2024, 1, 5, 6, 0, 1],
        [None, 2, 7, 2, 1, 0],
    ]
    path = file(workbook(cells, "A1:F1", "A2:A3", "B2:B3", "C2:D2", "E2:F2", "A4:A5"))
    table = je.read_counts(path, value=["cases m", "cases f"], weeks="iso")
    assert table.lower.tolist() == [[5, 6], [7, 2]]


@pytest.mark.parametrize("merged", ["B2:B3", "B2:C2"])
def test_a_merged_count_is_neither_repeated_nor_given_to_one_cell(file, merged):
    with pytest.raises(je.InputError, match=f"{merged} is one number in merged cells"):
        je.read_counts(file(workbook([["day", "a", "b"], [0, 5, 1], [1, 3, 2]], merged)))


def test_a_formula_that_was_never_calculated_is_refused_by_name(file):
    data = workbook([["day", "a", "b"], [0, 5, 1], [1, 3, "=B3+1"], ["Total", "=SUM(B2:B3)", 5]])
    for unread in (data, with_stored_value(data, 0)):
        with pytest.raises(je.InputError, match="C3 is a formula that was never calculated"):
            je.read_counts(file(unread))
    assert je.read_counts(file(data), value="a").lower.sum() == 8
    assert je.read_counts(file(with_stored_value(data, 4)), value="b").lower.sum() == 5
    with pytest.raises(je.InputError, match="B2 is a formula"):
        je.read_contacts(file(workbook([[1, 2], [2, "=A1"]])))
    with pytest.raises(je.InputError, match="B3 is a formula"):
        je.read_population(file(workbook([["age", "people"], ["0-9", 4], ["10+", "=B2"]])))


def test_years_may_be_the_second_row_of_a_header(rows):
    path = rows("Age,Males,,Females,|,2020,2021,2020,2021|0-14,1,2,3,4|15+,5,6,7,8")
    assert je.read_population(path, value=["Males 2021", "Females 2021"]).tolist() == [6, 14]
