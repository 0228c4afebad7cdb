"""One asset's quoted options."""

import datetime
import hashlib
import os
import pickle
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.errors import InputError, MisreadError
from cbsde_pl.formulas.calendar import Calendar, When
from cbsde_pl.formulas.csv_table import read_number
from cbsde_pl.formulas.dates import as_date, dashed
from cbsde_pl.formulas.times import is_dated, stated_times
from cbsde_pl.formulas.values import file_path
from cbsde_pl.input_limits import MAX_QUOTES
from cbsde_pl.problem.pillars import Pillars, in_order
from cbsde_pl.surfaces.carry import Carry
from cbsde_pl.surfaces.files import read_quotes
from cbsde_pl.surfaces.fit import Fit, fit
from cbsde_pl.surfaces.levels import in_levels
from cbsde_pl.surfaces.quoted import LEVEL, Quoted, as_fractions, in_their_unit, require_one_surface
from cbsde_pl.torch_state import torch_defaults

#: No option is quoted for more years.
_LONGEST = 50
#: The latest fits, by a digest of what went into them. The trades of a book share theirs.
_FITS: dict[bytes, Fit] = {}


class VolSurface(Pillars):
    """Implied volatilities of European options, with an entry in each sequence for each quote.

    Args:
        expiries: years, tenors such as "6M", or dates.
        strikes: levels in the units of x0, or percentages of the spot such as "90%".
        vols: such as 0.25, "25%" or 25. None or NaN is a gap.
    """

    #: The day of the quotes, if it was stated.
    valuation_date: datetime.date | None = None

    @torch_defaults()
    def __init__(self, expiries: Any, strikes: Any, vols: Any) -> None:
        given = {"expiries": expiries, "strikes": strikes, "vols": vols}
        times, levels, quotes = (_entries(value, name) for name, value in given.items())
        if not len(times) == len(levels) == len(quotes):
            raise InputError(
                f"A surface has {len(times)} expiries, {len(levels)} strikes and {len(quotes)} vols. Each needs an "
                "entry for every quote, so repeat the expiries and the strikes of a table."
            )
        different = list(dict.fromkeys(times))
        stated = dict(zip(different, stated_times(different, "surface.expiries"), strict=True))
        places = {when: place for place, when in enumerate(dict.fromkeys(stated.values()))}
        values = as_fractions(*_numbers(quotes, "vols"))
        numbers, signed = _numbers(levels, "strikes")
        if not (kept := values > 0).any() or np.isnan(numbers[kept]).any():
            raise InputError("A surface needs a positive volatility, and a strike for each of its volatilities.")
        numbers, unit = in_their_unit(numbers[kept], signed[kept], LEVEL)
        expiry, nothing = np.array([places[stated[when]] for when in times])[kept], np.zeros(len(numbers))
        self._take(Quoted([*places], expiry, numbers, values[kept], nothing, nothing, nothing + np.nan, False, unit))

    @classmethod
    @torch_defaults()
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        valuation_date: Any = None,
        *,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Self:
        """From a CSV or .xlsx file of implied volatilities, or of the prices of European calls and puts.

        ``valuation_date`` is the day of the quotes. Without it, dates count from the problem's.
        """
        contents, surface = read_quotes(file_path(path, "surface"), decimal, encoding), cls.__new__(cls)
        day = as_date(dashed(valuation_date), "valuation_date")
        if valuation_date is not None and day is None:
            raise InputError(f"valuation_date is {valuation_date!r:.40}. Write a date as YYYY-MM-DD.")
        surface.valuation_date, surface.has_unit = day or contents.day, contents.has_unit
        try:
            surface._take(contents.quoted)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        for note in contents.notes:
            surface.add_caveat(note)
        return surface

    def _take(self, quoted: Quoted) -> None:
        require_one_surface(quoted)
        self.quoted, used = quoted, np.unique(quoted.expiry)
        used = used[in_order([quoted.expiries[place] for place in used])]
        self.meaning = f"{len(quoted.values):,} {'option prices' if quoted.is_chain else 'implied volatilities'}"
        self.meaning += f", with strikes as shares of the {quoted.strike_unit}" * (quoted.strike_unit != LEVEL)
        self._begin([quoted.expiries[place] for place in used], torch.from_numpy(used))

    def _settle(self, stated: Sequence[When], times: Tensor, quotes: Tensor) -> tuple[Tensor, Tensor]:
        """Its ``values`` are the places of the expiries that count among those that were quoted."""
        if not (times > 0).any() or times.isinf().any():
            raise InputError(f"A surface's last expiry is {stated[-1]}. Give today's quotes, for finite times to come.")
        return times[times > 0], quotes[times > 0]

    def on(self, calendar: Calendar, key: str) -> Self:
        own = self.valuation_date
        if own and calendar.start and own != calendar.start:
            raise InputError(
                f"{key} was quoted on {own}, but problem.valuation_date is {calendar.start}. Give that day's quotes, "
                f"or state the valuation_date {calendar.start} for the surface too, to take them as that day's."
            )
        return super().on(Calendar(own) if own and not calendar.start else calendar, key)

    def cautions(self, maturity: float, key: str) -> list[str]:
        notes, last = super().cautions(maturity, key), self.stated[-1]
        if not self.has_unit and not is_dated(last) and (self.times[-1] > _LONGEST or self.times[0] > max(5, maturity)):
            raise MisreadError(
                f"{key} has expiries from {self.times[0]:g} to {self.times[-1]:g} years, which look like days or a "
                "spreadsheet's numbers for dates. Write tenors such as 30D, or dates."
            )
        return notes

    def fitted(self, carry: Carry, discount: Callable[[float], float], implies_yield: bool) -> Fit:
        """Under the asset's ``carry``, to which a chain's forwards add a yield if ``implies_yield``."""
        times = np.full(len(self.quoted.expiries), np.nan)
        times[self.values.numpy()] = self.times.numpy()
        factors = [discount(t) for t in self.times.tolist()]
        arrays = [np.asarray(part).tobytes() for part in (*self.quoted[1:], times, *carry, factors, implies_yield)]
        if (key := hashlib.blake2b(pickle.dumps(arrays)).digest()) not in _FITS:
            _FITS[key] = fit(*in_levels(self.quoted, times, carry, discount, implies_yield))
        found = _FITS[key] = _FITS.pop(key)
        if len(_FITS) > 64:
            del _FITS[next(iter(_FITS))]
        return found

    def __repr__(self) -> str:
        return f"VolSurface({self.meaning}, {len(self.stated)} expiries)"


def _entries(value: Any, name: str) -> list[Any]:
    if isinstance(value, str) or not isinstance(value, Iterable) or not np.prod(getattr(value, "shape", 1)):
        raise InputError(f"A surface's {name} must be a sequence with an entry for each quote, not {value!r:.60}.")
    if len(entries := value.tolist() if isinstance(value, Tensor) else list(value)) > MAX_QUOTES:
        raise InputError(f"A surface has {len(entries):,} {name}, and the limit is {MAX_QUOTES:,}.")
    if not entries or any(isinstance(entry, list | tuple | np.ndarray | dict) for entry in entries):
        raise InputError(f"A surface's {name} must be a flat sequence, with an entry for each quote.")
    return entries


def _numbers(entries: list[Any], name: str) -> tuple[np.ndarray, np.ndarray]:
    """With NaN for a gap, and which had a percent sign."""
    values = np.full(len(entries), np.nan)
    for i, entry in enumerate(entries):
        try:
            if entry is not None and entry != "":
                values[i] = float(read_number(entry, ".") or entry if isinstance(entry, str) else entry)
        except (TypeError, ValueError):
            values[i] = np.inf
        if np.isinf(values[i]):
            raise InputError(f"A surface's {name} hold {entry!r:.40}, which is no finite number.")
    return values, np.array([isinstance(entry, str) and "%" in entry for entry in entries])
