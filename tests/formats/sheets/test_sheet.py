import csv
import datetime
import math

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsddp.errors import InputError
from jaxsddp.formats.sheets.book import find_file, read_table
from jaxsddp.formats.sheets.drafts import Draft, write_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(skipped as|is not read)")

CLEAN = "name,capacity,cost\nSão João,1657.5,21.49\nB,12000,-3.5\n"
SEMICOLONS = "name;capacity;cost\nSão João;1657,5;21,49\nB;12000;-3,5\n"
SAVED = {
    "plain": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": SEMICOLONS.encode("cp1252"),
    "one cp1252 byte": CLEAN.encode().replace("ão,".encode(), b"\xe3o,"),
    "separate accents": CLEAN.replace("ã", "a\u0303").encode(),
    "old line ends": CLEAN.replace("\n", "\r").encode(),
    "declared separator": f"sep=;\n{SEMICOLONS}".encode(),
    "thousands points": SEMICOLONS.replace("1657", "1.657").replace("12000", "12.000").encode(),
    "thousands commas": CLEAN.replace("1657.5", '"1,657.5"').replace("12000", '"12,000"').encode(),
    "thousands spaces": SEMICOLONS.replace("12000", "12\xa0000").replace("-", "\u2212").encode(),
    "case and spaces": CLEAN.replace("name,capacity", " NAME , Capacity (MW) ").replace("B,", " B , ").encode(),
    "title": f"Plants, as of May\n\n{CLEAN}".encode(),
    "export details": f"Source;ONS;x\n\n{SEMICOLONS}".encode(),
    "comments": f"# one; two; three\n# four; five; six\n# a; b; c\n# d; e; f\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\nB", "\n,,\n  \nB").replace("\n", ",\n").encode(),
    "units row": CLEAN.replace("cost\n", "cost\n,MW,R$/MWh\n").encode(),
    "totals row": f"{CLEAN}Total,13657.5,17.99\n".encode(),
}


def saved(folder, content, name="table.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_clean(table):
    assert [table.text(row, table.column("name")) for row in range(len(table))] == ["São João", "B"]
    assert table.numbers([table.column("capacity"), table.column("cost")]).tolist() == [[1657.5, 21.49], [12000, -3.5]]


@pytest.mark.parametrize("expect", [(), ("name", "cost")])
@pytest.mark.parametrize("form", SAVED)
def test_every_saved_form_reads_the_same(tmp_path, form, expect):
    assert_clean(read_table(saved(tmp_path, SAVED[form]), expect))


def months(table, column):
    return [table.day(row, column)[:2] for row in range(len(table))]


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.create_sheet("Cover", 0).append(["Exported in May"])
    book.save(path)
    return path


def test_workbook(tmp_path):
    header = ["Name", "Capacity", "Cost", "Date"]
    first = ["São João", 1657.5, "21,49", datetime.datetime(2024, 2, 1)]
    table = read_table(workbook(tmp_path / "a.XLSX", [["Plants"], [], header, first, ["B", 12000, -3.5, "Mar 2024"]]))
    assert_clean(table)
    assert months(table, 3) == [(2024, 1), (2024, 2)]
    assert table.place(1, 2).endswith("row 5, column Cost")


def test_a_formula_without_a_result_is_not_a_gap(tmp_path):
    table = read_table(workbook(tmp_path / "a.xlsx", [["name", "cost"], ["A", "=1+1"]]))
    with pytest.raises(InputError, match="row 2, column cost: the formula =1\\+1 has no saved result"):
        table.number(0, 1, gaps=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\nx;1.234\n", "row 2, column b: '1.234' is ambiguous; write 1234 or 1.2340"),
        ('a,b\nx,"1,234"\n', "ambiguous"),
        ("a;b\nx;1,5\ny;2.5\nz;1,234\n", "row 4, column b: .* ambiguous"),
        ("a,b\nx,1,5\n", "row 2: 3 values for 2 columns"),
        ("a,b\n\nx,NaN\n", "row 3, column b: a number is needed"),
        ("a,b\nx,inf\n", "not a finite number"),
        ("a,b\nx,1e999\n", "not a finite number"),
        ("a,b\nx,12 MW\n", "'12 MW' is not a number"),
        ("a,b,B\nx,1,2\n", "columns 2 and 3 are both named"),
        ("a,c\nx,1\n", "no column 'b'"),
        ("\n\n", "the file is empty"),
        ("a,b\nШилд,1\n".encode("cp1251"), "row 2: the encoding"),
    ],
)
def test_faults_name_the_place_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table = read_table(saved(tmp_path, content), ["a"])
        table.numbers([table.column("b")])


def test_a_plant_called_total_is_kept(tmp_path):
    assert len(read_table(saved(tmp_path, f"{CLEAN}Total,40,55\n"))) == 3


@pytest.mark.parametrize(
    "pair",
    [
        "2024-01|2024-02",
        "2024/01/31|2024/02/29",
        "31/01/2024|29/02/2024",
        "1/31/2024|2/29/2024",
        "01.01.2024|13.02.2024",
        "01/2024|02/2024",
        "jan/2024|fev/2024",
        "31 Jan 2024|February 2, 2024",
        "202401|20240229",
        "45292|45323",
        "2024-01-01T00:00:00Z|2024-02-01 00:00",
    ],
)
def test_date_spellings(tmp_path, pair):
    content = "date;x\n" + "".join(f"{date};1\n" for date in pair.split("|"))
    assert months(read_table(saved(tmp_path, content), ["date"]), 0) == [(2024, 0), (2024, 1)]


@pytest.mark.parametrize(
    ("date", "message"), [("01/02/2024", "ambiguous"), ("Jan-24", "four"), ("2024-13", "no month")]
)
def test_dates_that_cannot_be_told(tmp_path, date, message):
    with pytest.raises(InputError, match=f"row 2, column date: .*{message}"):
        read_table(saved(tmp_path, f"date,x\n{date},1\n"), ["date"]).day(0, 0)


@pytest.mark.parametrize(
    ("limit", "message"), [("text.MAX_BYTES", "larger than the limit"), ("cells.MAX_CELLS", "cells")]
)
def test_size_limits(tmp_path, monkeypatch, limit, message):
    monkeypatch.setattr(f"jaxsddp.formats.sheets.{limit}", 5)
    with pytest.raises(InputError, match=message):
        read_table(saved(tmp_path, CLEAN))


def test_unreadable_workbooks(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="not a readable"):
        read_table(saved(tmp_path, CLEAN, "a.xlsx"))
    monkeypatch.setattr("jaxsddp.formats.sheets.workbook.MAX_UNPACKED_BYTES", 100)
    with pytest.raises(InputError, match="unpacks to more"):
        read_table(workbook(tmp_path / "b.xlsx", [["a"], [1]]))


def test_two_files_for_one_table(tmp_path):
    path = saved(tmp_path, CLEAN, "Thermal.CSV")
    assert find_file(tmp_path, "thermal") == path
    saved(tmp_path, CLEAN, "thermal.xlsx")
    with pytest.raises(InputError, match="keep one"):
        find_file(tmp_path, "thermal")


def test_written_text_stays_text_and_reads_back(tmp_path):
    names = ["=SUM(A1)", "+1", "-x", "@cmd", "'=quoted", 'a,"b";c', "São"]
    rows = [[name, -1.5] for name in names] + [["gap", math.nan]]
    write_table(tmp_path / "a.csv", Draft("a", ["=name", "value"], rows))
    with (tmp_path / "a.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.reader(file))
    assert not any(row[0][0] in "=+-@" for row in rows)
    assert rows[1][1] == "-1.5"
    table = read_table(tmp_path / "a.csv")
    assert table.header == ("=name", "value")
    assert [table.text(row, 0) for row in range(len(names))] == names
    assert table.missing(len(names), 1)


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False) | st.just(1.234), min_size=1, max_size=5))
@pytest.mark.parametrize("name", ["numbers.csv", "numbers.xlsx"])
def test_written_numbers_read_back_exactly(tmp_path_factory, name, numbers):
    path = tmp_path_factory.getbasetemp() / name
    write_table(path, Draft("a", ["name", "value"], [["a", np.float64(number)] for number in numbers]))
    assert read_table(path, ["value"]).numbers([1])[:, 0].tolist() == numbers
