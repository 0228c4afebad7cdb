"""A sheet of an Excel workbook, as the text of a CSV file."""

import csv
import datetime
import io
import warnings
import zipfile
from decimal import Decimal
from pathlib import Path
from typing import Any

from cbsde_pl.errors import InputError
from cbsde_pl.input_limits import MAX_WORKBOOK_BYTES, MAX_WORKBOOK_CELLS


def is_workbook(path: Path) -> bool:
    """By its contents, whatever its name."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def sheet_as_csv(path: Path, decimal: str) -> str:
    """The first visible sheet that is not empty, row for row. Numbers get the mark ``decimal``."""
    import openpyxl  # a fifth of a second

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise InputError(
                f"{path} unpacks to more than the limit of {MAX_WORKBOOK_BYTES // 2**20} MB. Save it as CSV."
            )
    try:
        with path.open("rb") as first, path.open("rb") as second, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            values = openpyxl.load_workbook(first, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(second, read_only=True)
            names = [sheet.title for sheet in values.worksheets if _is_shown(sheet)]
            text = _as_csv(path, values[names[0]], formulas[names[0]], decimal) if names else ""
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(f"{path} is a damaged workbook ({error!r:.80}). Save it again, or as CSV.") from None
    if len(names) > 1:
        warnings.warn(f"{path} has {len(names)} sheets, and only the first, {names[0]}, is read.", stacklevel=2)
    return text


def _is_shown(sheet: Any) -> bool:
    sheet.reset_dimensions()  # some programs state them wrongly
    return sheet.sheet_state == "visible" and any(v is not None for row in sheet.values for v in row)


def _as_csv(path: Path, values: Any, formulas: Any, decimal: str) -> str:
    formulas.reset_dimensions()
    text, count = io.StringIO(), 0
    writer = csv.writer(text, lineterminator="\n")
    for row, written in zip(values.rows, formulas.rows, strict=True):
        count += len(row) + 1
        if count > MAX_WORKBOOK_CELLS:
            raise InputError(f"{path} has more than the limit of {MAX_WORKBOOK_CELLS:,} cells. Save it as CSV.")
        for cell, source in zip(row, written, strict=True):
            if cell.value is None and cell.data_type == "n" and source.data_type == "f":
                raise InputError(
                    f"{path}, cell {source.coordinate}: its formula was never calculated. "
                    "Open the workbook in a spreadsheet and save it."
                )
        writer.writerow(_as_text(cell, decimal) for cell in row)
    return text.getvalue()


def _as_text(cell: Any, decimal: str) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A quoted or escaped sign is only shown, and does not scale the number.
        percent = "%" in cell.number_format.replace('"%"', "").replace("\\%", "")
        return (f"{Decimal(repr(value)).scaleb(2):f}%" if percent else repr(value)).replace(".", decimal)
    return "" if value is None else " ".join(str(value).splitlines())
