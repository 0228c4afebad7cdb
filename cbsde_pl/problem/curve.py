"""Term structures: numbers that are constant between given times."""

import os
from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.calendar import When
from cbsde_pl.formulas.time_table import TimeTable
from cbsde_pl.formulas.times import is_dated, stated_times
from cbsde_pl.formulas.values import file_path, numbers, plain, vector
from cbsde_pl.input_limits import MAX_DATES
from cbsde_pl.problem import quotes as kinds
from cbsde_pl.problem.pillars import Pillars, in_order
from cbsde_pl.torch_state import torch_defaults


class Curve(Pillars):
    """``values[i]`` holds up to ``times[i]``. Each value is a number, or a list with one per asset.

    A time is a number, a tenor such as "6M", or a date, which needs the problem's ``valuation_date``.
    """

    kind = kinds.FORWARD_VALUES

    @torch_defaults()
    def __init__(self, times: Any, values: Any) -> None:
        stated, quotes = stated_times(times, "curve.times"), numbers(values, "curve.values")
        quotes = quotes.reshape(-1) if quotes.ndim == 0 else quotes
        if quotes.ndim > 2 or len(quotes) != len(stated):
            raise InputError(f"A curve has {len(stated)} times and {len(quotes)} values. Give one value for each time.")
        if len(stated) > MAX_DATES:
            raise InputError(f"A curve has {len(stated):,} times. The limit is {MAX_DATES:,}.")
        if self.kind in (kinds.DISCOUNT_FACTORS, kinds.IMPLIED_VOLS) and (quotes <= 0).any():
            raise InputError(f"A curve's {self.kind.name} must be positive, but one is {quotes.min():g}.")
        self.meaning = f"{self.kind.name}, {self.kind.meaning}"
        self._begin(stated, quotes)

    @classmethod
    def from_zero_rates(cls, times: Any, rates: Any) -> Self:
        """From continuously compounded rates from t = 0 to each time. The forward rate is constant between them."""
        return cls._quoted(kinds.ZERO_RATES, times, rates)

    @classmethod
    def from_discount_factors(cls, times: Any, factors: Any) -> Self:
        """From the prices of 1 paid at each time. The forward rate is constant between them."""
        return cls._quoted(kinds.DISCOUNT_FACTORS, times, factors)

    @classmethod
    def from_implied_vols(cls, times: Any, vols: Any) -> Self:
        """From Black's volatilities from t = 0 to each time. The total variance is linear between them."""
        return cls._quoted(kinds.IMPLIED_VOLS, times, vols)

    @classmethod
    def from_csv(cls, path: str | os.PathLike[str], *, decimal: str | None = None, encoding: str | None = None) -> Self:
        """From a CSV or .xlsx file with a column of times and one other, whose header says what it holds."""
        return cls._from_file(path, decimal, encoding, None)

    @classmethod
    def _quoted(cls, kind: kinds.Kind, times: Any, quotes: Any) -> Self:
        curve = cls.__new__(cls)
        curve.kind = kind
        Curve.__init__(curve, times, quotes)
        return curve

    @classmethod
    def _from_file(cls, path: Any, decimal: str | None, encoding: str | None, asked: kinds.Kind | None) -> Self:
        table = TimeTable(file_path(path, "curve"), decimal, encoding)
        name = _value_column(table, asked)
        header, (stated, values) = table.title(name), table.read([name])
        try:
            said = kinds.kind_in(header)
            if asked and said and said is not asked and (said.forward or kinds.says_forward(header)):
                raise InputError(f"its header, {header}, says {said.name}, and its type {asked.name}. Mend one.")
            rows = in_order(stated)
            curve = cls._quoted(asked or said or kinds.FORWARD_VALUES, [stated[i] for i in rows], values[rows, 0])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        curve.has_unit = table.has_unit
        if not asked and not said:
            curve.add_caveat(
                f"{table.path.name}: the header {header!r:.60} is not known, so its numbers are taken for forward "
                "values. Say what they are: forward_rate, zero_rate, discount_factor, forward_vol or implied_vol."
            )
        return curve

    def _settle(self, stated: Sequence[When], times: Tensor, quotes: Tensor) -> tuple[Tensor, Tensor]:
        # A quote from 0 to 0 says nothing. A forward value at 0 was probably meant to hold from there on.
        allowed = [is_dated(when) or (t == 0 and self.kind.forward) for when, t in zip(stated, times, strict=True)]
        past = int((times <= 0).sum())
        if not all(allowed[:past]) or not (times.diff() > 0).all():
            raise InputError(
                "A curve's times must be positive and increase strictly. Each value holds up to its time, "
                "so the first time is where the first value ends, and not 0."
            )
        if past == len(times):
            raise InputError(
                f"A curve ends at {stated[-1]}, which is not after the valuation date. Give today's curve."
            )
        if past and self.kind is kinds.DISCOUNT_FACTORS:
            quotes = kinds.rebased(times, quotes)
        labels = [str(when) for when in stated[past:]]
        return times[past:], kinds.forward_values(self.kind, times[past:], quotes[past:], labels)

    def __repr__(self) -> str:
        made = f".from_{self.kind.name.replace(' ', '_').replace('volatilities', 'vols')}" if self.kind.forward else ""
        return f"Curve{made}({[str(when) if is_dated(when) else when for when in self.stated]}, {self.quotes.tolist()})"


def _value_column(table: TimeTable, asked: kinds.Kind | None) -> str:
    others = table.others
    if len(others) > 1:
        numeric = table.numeric()
        others = [name for name in others if name in numeric]
    if asked and len(others) > 1:
        others = [name for name in others if kinds.kind_in(table.title(name)) is asked] or others
    others = ["value"] if "value" in others else others
    if not others:
        raise InputError(f"{table.path} has no numbers beside its times. Add a column of them, under a header.")
    if len(others) > 1:
        raise InputError(
            f"{table.path} has {len(others)} columns of numbers beside its times. Keep one, or say which is meant, "
            "as in {type: zero_rates, file: NAME}."
        )
    return others[0]


def term_structure(value: Any, name: str) -> Any:
    """The checked form of a number or a Curve, or of a list with one of them for each asset. A path is a Curve."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and names_a_table(value)):
        value = Curve.from_csv(value)
    if isinstance(value, list | tuple) and any(isinstance(entry, Curve | os.PathLike | str) for entry in value):
        return [term_structure(entry, name) for entry in value]
    if not isinstance(value, Curve):
        return vector(value, name)
    needs = "volatility" if name.endswith(("sigma", "fx_vol", "surface")) else "rate"
    if value.kind.measures not in (None, needs):
        raise InputError(f"{name} is a {needs}, but its curve holds {value.kind.name}. Check which curve goes where.")
    return value


def names_a_table(text: str) -> bool:
    """Older workbooks count too, so that they are refused as files and not as formulas."""
    return text.strip().lower().endswith((".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"))


def shown(value: Any) -> Any:
    """A term structure as a user would write it."""
    if isinstance(value, list):
        return [shown(entry) for entry in value]
    return plain(value) if isinstance(value, Tensor) else value
