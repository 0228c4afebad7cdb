"""Reading a surface or a chain: a table of strikes by expiries either way round, or a row for each quote."""

import datetime
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbsde_pl.errors import InputError
from cbsde_pl.input_limits import MAX_QUOTES
from cbsde_pl.surfaces.headers import EXPIRIES, STRIKES, Header, header_of
from cbsde_pl.surfaces.quoted import Quoted, as_fractions, in_their_unit
from cbsde_pl.surfaces.sheet import Sheet, is_dated, is_label

_PRICES = (("bid", "ask"), ("mid",), ("price",), ("last",), ("value",))
_VOLS = (("vol",), ("bid vol", "ask vol"))
_SIDES = {**dict.fromkeys(("c", "call", "calls", "ce"), 1), **dict.fromkeys(("p", "put", "puts", "pe"), -1)}
_BY_STRIKE = "Give strikes as levels or as percentages of the spot. Deltas and logarithms are not read."


class Contents(NamedTuple):
    quoted: Quoted
    #: Whether a header says what the expiries' numbers count.
    has_unit: bool
    #: The day of the quotes, if a column states it.
    day: datetime.date | None = None
    notes: tuple[str, ...] = ()


def read_quotes(path: Path, decimal: str | None, encoding: str | None) -> Contents:
    sheet = Sheet(path, decimal, encoding)
    try:
        labelled = [i for i, text in enumerate(sheet.header) if is_label(text)]
        by_row = None not in (_column(sheet, EXPIRIES[:3]), _column(sheet, STRIKES))
        contents = _from_table(sheet, labelled) if labelled and not by_row else _from_rows(sheet)
    except InputError as error:
        raise error if str(error).startswith(str(path)) else InputError(f"{path}: {error}") from None
    quoted = contents.quoted
    present = quoted.values > 0
    if not present.any():
        raise InputError(f"{path} holds no quotes: every one is empty or 0.")
    return contents._replace(quoted=Quoted(*(p[present] if isinstance(p, np.ndarray) else p for p in quoted)))  # type: ignore[arg-type]


def _column(sheet: Sheet, roles: Sequence[str]) -> int | None:
    """The first with the first of these roles that any has."""
    return next((i for role in roles for i, header in enumerate(sheet.headers) if header.role == role), None)


def _forwards(sheet: Sheet) -> np.ndarray:
    if (column := _column(sheet, ["forward"])) is None:
        return np.full(len(sheet.lines), np.nan)
    forwards, signed = sheet.read(sheet.cells[column], column)
    return np.where(signed | (forwards <= 0), np.nan, forwards)


def _strikes(sheet: Sheet, texts: list[str], column: int | None, header: Header) -> tuple[np.ndarray, str]:
    strikes, signed = sheet.read(texts, column)
    for row in np.flatnonzero(np.isnan(strikes))[:1] if column is not None else ():
        raise sheet.refusal(sheet.lines[row], column or 0, texts[row], "is no strike. Give one, or drop the row")
    return in_their_unit(strikes, signed, header.strike_unit)


def _from_table(sheet: Sheet, columns: list[int]) -> Contents:
    first = _column(sheet, [*EXPIRIES, *STRIKES]) or 0
    corner, across, down = sheet.header[first], [sheet.header[i] for i in columns], sheet.cells[first]
    if re.search(r"(?i)delta|\blog|\bln\b|Δ", corner):
        raise InputError(_BY_STRIKE)
    if re.search(r"(?i)\b(calls?|puts?|premium|local)|(?<!strike.)price", corner):
        raise InputError(f"a table of strikes by expiries holds implied volatilities, but its corner says {corner!r}.")
    numeric = sheet.numeric()
    for i, text in enumerate(sheet.header):
        if (
            i not in (first, *columns)
            and sheet.headers[i].role in ("", "vol")
            and sheet.names[i] in numeric
            and i > first
        ):
            raise InputError(
                f"it has a column of numbers headed {text!r:.40}, which is no strike or expiry. Mend or drop it."
            )
    if len(across) * len(down) > MAX_QUOTES:
        raise InputError(f"it has more than the limit of {MAX_QUOTES:,} quotes.")
    named = [header_of(part) for part in (corner, *re.split(r"[\\/|]| by | vs ", corner))]
    named = [header for header in named if header.role in (*EXPIRIES, *STRIKES)]
    of_time, of_strike = (next((h for h in named if h.role in roles), header_of("")) for roles in (EXPIRIES, STRIKES))
    sheet.settle_decimal([*columns, first])
    cells = [sheet.read(sheet.cells[i], i) for i in columns]
    vols = as_fractions(np.stack([vols for vols, _ in cells]), np.stack([signed for _, signed in cells]))
    forwards = np.broadcast_to(_forwards(sheet), vols.shape)
    if _expiries_go_down(sheet, across, down, named, of_time.time_unit):
        vols, forwards = vols.T, forwards.T
        times, strikes = sheet.times(down, of_time.time_unit, first), _strikes(sheet, across, None, of_strike)
    else:
        times, strikes = sheet.times(across, of_time.time_unit), _strikes(sheet, down, first, of_strike)
        forwards = np.full(vols.shape, np.nan)
    if len(times[0]) < len(times[1]) or len(np.unique(strikes[0])) < len(strikes[0]):
        raise InputError(f"it has {'an expiry' if len(times[0]) < len(times[1]) else 'a strike'} twice. Drop one.")
    expiry, strike = (part.ravel() for part in np.meshgrid(times[1], strikes[0], indexing="ij"))
    nothing = np.zeros(vols.size)
    quoted = Quoted(times[0], expiry, strike, vols.ravel(), nothing, nothing, forwards.ravel(), False, strikes[1])
    return Contents(quoted, bool(of_time.time_unit))


def _expiries_go_down(sheet: Sheet, across: list[str], down: list[str], named: list[Header], unit: str | None) -> bool:
    """By the form of the labels, or else by their sizes, or else by the corner, whose first word is for the rows."""
    for tells in (is_dated, lambda text: "%" not in text):
        if (goes_down := tells(down[0])) != tells(across[0]):
            return goes_down
    if is_dated(down[0]):
        raise InputError(f"both its rows ({down[0]}) and its columns ({across[0]}) look like times. {_BY_STRIKE}")
    rows, columns = (np.abs(sheet.read(labels)[0]) + 1e-9 for labels in (down, across))
    for goes_down, years, levels in ((True, rows, columns), (False, columns, rows)):
        # Expiries span a far wider ratio than strikes do, and some are a year or less.
        wider = years.max() / years.min() > levels.max() / levels.min()
        if not unit and years.min() <= 1 and years.max() <= 30 < levels.min() and wider:
            return goes_down
    if not named:
        raise InputError(
            "it is not clear whether its rows are strikes or expiries. Write `strike` or `expiry` in the corner, for "
            "what the first column holds."
        )
    return named[0].role in EXPIRIES


def _from_rows(sheet: Sheet) -> Contents:
    expiry, strike, side = (_column(sheet, roles) for roles in (EXPIRIES, STRIKES, ["side"]))
    if strike is None or expiry is None:
        raise InputError(_BY_STRIKE if strike is None else "it has no column of expiries. Add one, headed expiry.")
    is_chain, groups = _quote_columns(sheet, side is not None)
    sheet.settle_decimal([*(i for columns in groups.values() for i in columns), strike])
    day, notes = _day(sheet, expiry), _about_the_contracts(sheet)
    times = sheet.times(sheet.cells[expiry], unit := sheet.headers[expiry].time_unit, expiry)
    strikes, strike_unit = _strikes(sheet, sheet.cells[strike], strike, sheet.headers[strike])
    values, noise = np.hstack([_quotes(sheet, columns, is_chain) for columns in groups.values()])
    stated = np.zeros(len(strikes)) if side is None or 0 not in groups else _sides(sheet, side, is_chain)
    sides = np.concatenate([stated + key for key in groups])
    places, strikes, forwards = (np.tile(part, len(groups)) for part in (times[1], strikes, _forwards(sheet)))
    quoted = Quoted(times[0], places, strikes, values, noise, sides, forwards, is_chain, strike_unit)
    if is_chain:
        _require_slopes(quoted)
    return Contents(quoted, bool(unit), day, notes)


def _quote_columns(sheet: Sheet, has_sides: bool) -> tuple[bool, dict[int, list[int]]]:
    """Whether they are prices, and for each side the one column or the bid and the ask. Prices are preferred."""
    for roles in (*_PRICES, *_VOLS):
        groups: dict[int, list[int]] = {}
        for role in roles:
            columns = [i for i, header in enumerate(sheet.headers) if header.role == role]
            sides = [sheet.headers[i].side for i in columns]
            # Where both sides have the same headers, calls come first.
            for key, column in zip([1, -1] if sides == [0, 0] and not has_sides else sides, columns, strict=True):
                groups.setdefault(key, []).append(column)
        for columns in (columns for columns in groups.values() if len(columns) > len(roles)):
            raise InputError(f"it has {' and '.join(sheet.header[i] for i in columns)} for one quote. Keep one.")
        groups = {key: columns for key, columns in groups.items() if len(columns) == len(roles)}
        groups = {key: columns for key, columns in groups.items() if key} or groups
        if groups and (roles in _VOLS or 0 not in groups or (has_sides and roles != ("value",))):
            return roles in _PRICES, groups
    raise InputError(
        "it needs a column of implied volatilities, headed vol, or prices that are said to be of calls or of puts: "
        "`type,price`, `type,bid,ask`, `call,put` or `call_bid,call_ask,put_bid,put_ask`."
    )


def _quotes(sheet: Sheet, columns: list[int], is_chain: bool) -> np.ndarray:
    """Values and their noise: (2, rows). A quote with no bid, or one above its ask, is a gap."""
    read = [sheet.read(sheet.cells[i], i) for i in columns]
    if not is_chain:
        values = [as_fractions(*pair, sheet.headers[i].percent) for pair, i in zip(read, columns, strict=True)]
    elif any(signed.any() for _, signed in read) or sheet.headers[columns[0]].percent:
        raise InputError(
            f"{sheet.header[columns[0]]} holds percentages. Give prices in the units of the strikes, or head "
            "volatilities vol, or bid_vol and ask_vol."
        )
    else:
        values = [numbers for numbers, _ in read]
    low, high = values[0], values[-1]
    noise = np.maximum((high - low) / 4, _tick(low[low > 0]) * is_chain)
    return np.stack([np.where((low > 0) & (high >= low), (low + high) / 2, np.nan), noise])


def _tick(prices: np.ndarray) -> float:
    """The largest usual step of which all are multiples."""
    steps = (0.1, 0.05, 0.025, 0.01, 0.005, 1e-3, 1e-4)
    return next((step for step in steps if np.allclose(prices / step, np.round(prices / step), 0, 1e-4)), 0.0)


def _sides(sheet: Sheet, column: int, is_chain: bool) -> np.ndarray:
    sides = np.array([_SIDES.get(text.lower(), 0) for text in sheet.cells[column]])
    for row in np.flatnonzero(sides == 0)[: int(is_chain)]:
        raise sheet.refusal(sheet.lines[row], column, sheet.cells[column][row], "is neither C or call, nor P or put")
    return sides


def _require_slopes(quoted: Quoted) -> None:
    for side, name in ((1, "calls"), (-1, "puts")):
        rows = np.flatnonzero((quoted.sides == side) & (quoted.values > 0))
        rows = rows[np.lexsort([quoted.strikes[rows], quoted.expiry[rows]])]
        changes = side * np.diff(quoted.values[rows])[np.diff(quoted.expiry[rows]) == 0]
        if (changes > 0).sum() > max(2, (changes < 0).sum() / 2):
            raise InputError(
                f"its {name} get {'dearer' if side > 0 else 'cheaper'} as the strike rises. Calls and puts may be "
                "swapped, or these are volatilities, whose header must say so, as in call_vol."
            )


def _day(sheet: Sheet, expiry: int) -> datetime.date | None:
    column = _column(sheet, ["day", "date"])
    if column is None or column == expiry or not is_dated(sheet.cells[column][0]):
        return None
    days = sheet.times(sheet.cells[column], None, column)[0]
    if len(days) > 1 and len({*zip(sheet.cells[column], sheet.cells[expiry], strict=True)}) > len(
        {*sheet.cells[expiry]}
    ):
        raise InputError(f"it has the quotes of {len(days)} days under {sheet.header[column]}. Give one day's.")
    return days[0] if len(days) == 1 and isinstance(days[0], datetime.date) else None


def _about_the_contracts(sheet: Sheet) -> tuple[str, ...]:
    asset, style = _column(sheet, ["asset"]), _column(sheet, ["style"])
    # A contract's symbol starts with its asset's, and weekly options add a letter to that.
    roots = {re.sub(r"[\d\s].*", "", text)[:3] for text in {*sheet.cells[asset]}} - {""} if asset is not None else set()
    if len(roots) > 1:
        raise InputError(f"it has several assets under {sheet.header[asset or 0]}. Give a file for each.")
    if style is not None and any(text[:1].lower() == "a" for text in {*sheet.cells[style]}):
        return (f"{sheet.path.name} has American options, which are read as European ones. That overstates the puts.",)
    return ()
