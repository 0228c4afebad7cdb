"""A book's cell as the value of a config key. A cell for a number is not a formula."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

from cbsde_pl.config.loading import split_override
from cbsde_pl.errors import InputError
from cbsde_pl.formulas.calendar import dashed
from cbsde_pl.formulas.constants import constant
from cbsde_pl.formulas.csv_table import read_number
from cbsde_pl.formulas.dates import ORDERS, as_date, orders_of
from cbsde_pl.problem.catalogue import FUNCTION_KEYS

_MATURITY = "problem.maturity"
_FRACTION = re.compile(r"\s*\d+\s*/\s*(\d+)\s*")
_MISSING = re.compile(r"#.+|n[/.]?a\.?|nan|[-–—?]+|tb[acd]", re.IGNORECASE)
#: The parts into which people divide a year. Any other fraction as a maturity is likely a date.
_PARTS_OF_A_YEAR = ("2", "4", "12", "52", "252", "360", "365")
#: Maturities that are over ten times the config's are doubted from the first of these, and refused above the second.
_LONG, _TOO_LONG = 14, 50


class Cells:
    """Reads the cells of the ``columns``, by key. What one cell leaves open, the others in its column may settle."""

    def __init__(
        self, columns: Mapping[str, Sequence[str]], decimal: str, is_stated: bool, problem: Mapping[str, Any]
    ) -> None:
        parameters = {f"problem.parameters.{name}": v for name, v in (problem.get("parameters") or {}).items()}
        # The keys that hold a time, with the maturity that the config itself has, since its unit may be its own.
        maturity, named = problem.get("maturity"), f"problem.parameters.{problem.get('maturity')}"
        self._times = {_MATURITY, named, *(key for key, value in parameters.items() if is_date(str(value)))}
        self._usual = read_number(str(parameters.get(named, maturity)), ".") or 1.0
        self._dated = {*self._times, "problem.valuation_date"}
        self._decimal = decimal
        texts = {cell for cells in columns.values() for cell in cells}
        self._mixed = not is_stated and any(read_number(c, decimal) is None and self._number(c) for c in texts)
        self._orders: Sequence[str] = ORDERS
        with contextlib.suppress(InputError):  # each cell then speaks for itself
            self._orders = orders_of((cell for key in self._dated for cell in columns.get(key, ())), "")
        self._in_days = {key for key in self._times if self._are_days(columns.get(key, ()))}

    def value(self, key: str, cell: str) -> Any:
        text = cell.strip()
        if key in self._dated and (day := as_date(dashed(text), key, self._orders)):
            return str(day)
        if (number := self._number(text)) is not None:
            self._check_number(key, text, number)
            return int(number) if number % 1 == 0 else number
        if key.startswith("problem.parameters.") and is_date(text):  # as a spreadsheet makes of 1.10
            raise InputError(
                f"{key}: {text} is not a number but a date, which the config's value is not. Write the number."
            )
        if _MISSING.fullmatch(text):
            raise InputError(f"{key}: {text:.40} marks a missing value. Give one, or empty the cell for the config's.")
        value = split_override(f"{key}={text}")[1]
        if not _takes_text(key):
            self._refuse_arithmetic(key, value, in_list=False)
        if self._decimal == "," and isinstance(value, list) and re.fullmatch(r"\[\s*-?\d+,\d+%?\s*\]", text):
            raise InputError(f"{key}: {text:.40} may be one number or two. In a list, write 1.5, or 1, 5.")
        return value

    def shown(self, cell: str) -> str:
        """As the priced book repeats it."""
        number = None if self._is_doubtful(cell) else self._number(cell)
        return cell.strip() if number is None else f"{number:.15g}"

    def remark(self, key: str, cell: str) -> str | None:
        """What was made of a cell that may have been meant otherwise. It follows the column's header."""
        text = cell.strip()
        if not text:
            return "is the config's."
        if text in ("null", "~"):
            return "is null, which means the default and not the config's value."
        if key in self._times and _FRACTION.fullmatch(text):
            return f"{text} is taken for a fraction of a year, and not for a date."
        number = self._number(text) or 0 if key in self._times and not is_date(text) else 0
        if number % 1 == 0 and number >= max(_LONG, 10 * self._usual):
            return f"{text} is taken for years. For days or months write {text}D or {text}M."
        return None

    def _number(self, cell: str) -> float | None:
        """With a point as its mark if the book's own does not fit, as in a config."""
        number = read_number(cell, self._decimal)
        return read_number(cell, ".") if number is None else number

    def _is_doubtful(self, cell: str) -> bool:
        return self._mixed and len({read_number(cell, mark) for mark in ".,"} - {None}) > 1

    def _are_days(self, cells: Sequence[str]) -> bool:
        plain = [t for cell in cells if (t := self._number(cell)) and not is_date(cell)]
        return all(t % 1 == 0 for t in plain) and any(map(self._is_too_long, plain))

    def _is_too_long(self, maturity: float) -> bool:
        return maturity > max(_TOO_LONG, 10 * self._usual)

    def _check_number(self, key: str, text: str, number: float) -> None:
        if self._is_doubtful(text):
            raise InputError(f"{key}: {text} may have a decimal mark or a thousands separator. Give --decimal . or ,")
        if key in self._times and (key in self._in_days or self._is_too_long(number)):
            raise InputError(
                f"{key}: {text} is no time in years, as the column looks like days or a spreadsheet's date numbers. "
                "Write a tenor such as 182D or 60Y, or a date as YYYY-MM-DD."
            )

    def _refuse_arithmetic(self, key: str, value: Any, in_list: bool) -> None:
        """Such as 95/105 or 2027-03. What names a parameter is meant as a formula, and words are left alone."""
        if isinstance(value, list):
            for entry in value:
                self._refuse_arithmetic(key, entry, in_list=True)
        if not isinstance(value, str) or not _is_arithmetic(value) or (in_list and is_date(value)):
            return
        fraction = _FRACTION.fullmatch(value)
        is_time = fraction and key in self._times and fraction[1] in _PARTS_OF_A_YEAR
        if is_time or (fraction and (in_list or not key.startswith("problem"))):
            return
        what = "a number, a tenor or a date" if key == _MATURITY else "a number"
        raise InputError(f"{key}: {value!r:.40} is not {what}, and a cell is not worked out. Write the value itself.")


def is_date(cell: str) -> bool:
    try:
        return as_date(dashed(cell), "") is not None
    except InputError:  # ambiguous, but a date
        return True


def _takes_text(key: str) -> bool:
    section, _, name = key.rpartition(".")
    return section != "problem.parameters" and name in (*FUNCTION_KEYS, "driver", "day_count")


def _is_arithmetic(text: str) -> bool:
    if re.fullmatch(r"[-+.]*inf(inity)?", text.lower()) or ("(" not in text and read_number(text, ".") is not None):
        return False
    try:
        constant(text, "", {})
    except InputError:
        return False
    return True
