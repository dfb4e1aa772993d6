"""Encodings, workbooks, DataFrames, and the limits on what is read."""

import datetime
import subprocess
import sys
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.data.limits import LIMITS


def test_the_readers_do_not_import_jax():
    names = "je.read_counts, je.read_contacts, je.read_cohort, je.download"
    code = f"import sys, jaxepi as je, jaxepi.data.export; {names}; print('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


def test_a_guessed_code_page_is_never_silent(file):
    with pytest.warns(je.JaxepiWarning, match='cp1252.*encoding=.*"Liège"'):
        assert list(je.read_population(file("town,n\nLiège,5\nGent,6".encode("cp1252"))).index) == [
            "Liège",
            "Gent",
        ]
    path = file("town,n\nМосква,5\nОмск,6".encode("cp1251"))
    with pytest.raises(je.InputError, match="encoding="):
        je.read_population(path)
    assert je.read_population(path, encoding="cp1251")["Омск"] == 6
    with pytest.raises(je.InputError, match="line 3: a byte is not UTF-8"):
        je.read_population(file("town,n\nLiège,5\n".encode() + b"K\xf6ln,6"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"date,cases\n", "no rows of data"),
        (b"\xd0\xcf\x11\xe0", "xls"),
        (b"<!DOCTYPE html><p>Not found", "web page"),
        (b"PK\x03\x04 cut", "damaged xlsx"),
        ("day,n\n0,1".encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_other_files_are_refused_by_name(file, content, message):
    with pytest.raises(je.InputError, match=f"data.csv.*{message}"):
        je.read_counts(file(content))


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(je.InputError, match=r"absent\.csv: No such file"):
        je.read_counts(tmp_path / "absent.csv")
    with pytest.raises(je.InputError, match="not a file"):
        je.read_counts(tmp_path)


def test_a_workbook_has_typed_cells_and_several_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read the notes first"])
    for name, value in (("North", 1.234), ("South", 2)):
        sheet = book.create_sheet(name)
        for row in [
            ["date", "cases"],
            [datetime.date(2024, 2, 1), value],
            [datetime.datetime(2024, 2, 2), 5],
        ]:
            sheet.append([None, *row])
        book.save(tmp_path / f"{name}.xlsx")
    assert je.read_counts(tmp_path / "North.xlsx", instants=True).lower.tolist() == [[1.234], [5]]
    with pytest.raises(je.InputError, match=r'"North", "South".*sheet='):
        je.read_counts(tmp_path / "South.xlsx")
    table = je.read_counts(tmp_path / "South.xlsx", sheet="south")
    assert (str(table.start[0])[:10], table.lower.sum()) == ("2024-02-01", 7)


def test_a_dataframe_reads_as_its_file_does(file):
    path = file("date,region,cases\n2024-01-01,a,3\n2024-01-01,b,\n2024-01-02,a,4\n2024-01-02,b,5\n")
    frame = pd.read_csv(path, parse_dates=["date"], dtype={"region": "category", "cases": "Int64"})
    table = je.read_counts(path)
    assert je.read_counts(frame) == je.read_counts(frame.set_index(["date", "region"])) == table
    assert je.read_counts(table.to_pandas()) == table


def refused_lightly(message, path, **options):
    tracemalloc.start()
    try:
        with pytest.raises(je.InputError, match=message):
            je.read_counts(path, **options)
        return tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_input_past_a_limit_is_refused_before_memory_is_taken(file, tmp_path):
    with open(tmp_path / "huge.csv", "wb") as huge:
        huge.truncate(LIMITS["bytes"] + 1)
    assert refused_lightly("bytes, over the limit", tmp_path / "huge.csv")
    assert refused_lightly("rows, over the limit", file(b"0,1234\n" * (LIMITS["rows"] + 1)))
    assert refused_lightly("columns, over the limit", file("1," * (LIMITS["columns"] + 1)))
    assert refused_lightly("cells, over the limit", file("1," * 19_000 + "\n" + "1,2\n" * 6000))
    many = "day,g,n\n" + "".join(f"0,g{index},1\n" for index in range(LIMITS["groups"] + 1))
    assert refused_lightly("groups, over the limit", file(many), group="g")
    assert refused_lightly("intervals, over the limit", file("day,n\n0,1\n1,1\n100000,1"), interval=0.01)
    sparse = "day,g,n\n" + "".join(f"{9 * index},g{index},1\n" for index in range(4900))
    assert refused_lightly("counts, over the limit", file(sparse), group="g")


def test_a_workbook_is_measured_as_it_would_unpack(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes", 100_000)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 200_000)
    with pytest.raises(je.InputError, match="unpacked, has 200,000 bytes"):
        je.read_counts(tmp_path / "packed.xlsx")
