"""Tables in Excel's own format."""

import datetime

import openpyxl
import pytest

from cbsde_pl import InputError
from cbsde_pl.formulas.csv_table import Table


def saved(path, rows, other=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.active["B4"].number_format = "0.00%"
    book.create_sheet("More")["A1"] = other
    book.save(path)
    return path


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_sheet_is_read_as_a_table(tmp_path, decimal):
    rows = [["Prices; today"], [], ["t", "x1", "day"], [1.125, 0.0357, datetime.date(2027, 3, 17)], [2, 1250]]
    table = Table(saved(tmp_path / "a.xlsx", rows), 1, decimal)
    assert table.numbers().ravel().tolist() == pytest.approx([1.125, 0.0357, 2, 1250], rel=1e-15)
    assert [(line, cells[2]) for line, cells in table.rows()] == [(4, "2027-03-17"), (5, "")]


def test_what_a_workbook_leaves_in_doubt_is_said(tmp_path):
    with pytest.warns(UserWarning, match="only the first, Sheet,"):
        Table(saved(tmp_path / "a.xlsx", [["t", "x1"], [1, 2]], "notes"), 1)
    with pytest.raises(InputError, match="B2: its formula was never calculated"):
        Table(saved(tmp_path / "a.xlsx", [["t", "x1"], [1, "=A2"]]), 1)
    with pytest.raises(InputError, match="'0,5' is not a number"):
        Table(saved(tmp_path / "a.xlsx", [["t", "x1"], ["0,5", 1.125]]), 1).numbers()
