"""Which config key a book's column stands for. One that looks like an input is read or refused, and never ignored."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cbsde_pl.config.keys import squash
from cbsde_pl.config.schema import flatten
from cbsde_pl.errors import InputError
from cbsde_pl.formulas.csv_table import column_name
from cbsde_pl.problem.catalogue import TYPES
from cbsde_pl.settings import fields
from cbsde_pl.tables.book_cells import is_date

#: The keys of a problem that a column may name without `problem.` before them.
_PROBLEM_KEYS = ("x0", "dim", "maturity", "payoff", "valuation_date", "day_count", "calendar", "lag")
_SECTIONS = ("parameters", "dynamics", "driver", "constraint", "events")
#: For keys under `problem`: the headers that can mean nothing else, and those that only may mean it.
_WORDS = {
    "x0": ("spot, spot price, underlying price", "s, s0, x, underlying, stock price, share price, forward, fwd"),
    "maturity": (
        "expiry, expiry date, expiration, expiration date, maturity date, tenor, time to maturity, time to expiry",
        "t, ttm, dte, tau, term, days, months, years, end date, exp, expires, mat",
    ),
    "valuation_date": ("", "valuation, val date, as of, as of date, pricing date, today"),
    "dynamics.sigma": ("sigma, vol, volatility, implied vol, implied volatility", "iv, ivol, σ, variance"),
    "dynamics.dividend": ("dividend, dividend yield, div yield", "q, div, yield, foreign rate"),
    "dynamics.correlation": ("correlation", "corr, correl"),
    "dynamics.mu": ("mu", "drift"),
    "driver.lend": ("lend", "r, rf, ir, rate, interest, risk free, lending, funding, discount"),
    "driver.borrow": ("", "borrowing"),
    "driver.short_fee": ("short fee", "repo"),
    "parameters.strike": ("", "k, strike, exercise price"),
    "parameters.barrier": ("", "barrier, trigger, knock in, knock out, ki, ko"),
    **{f"parameters.{name}": ("", name) for name in ("limit", "coupon", "cap", "floor", "rebate", "payout")},
}
#: A header with one of these words is carried along, whatever else it says.
_LABELS = {"note", "name", "id", "ref", "code"}
#: Spelled nearly as a key is, and no slip.
_ORDINARY = ("date", "reset", "trade", "value", "time", "event")
#: How a number, a tenor, a list, a section, a file or a formula shows, unlike a name or a remark.
_STATES_A_VALUE = re.compile(r"^[-+−(\s$€£¥]*[.,]?\d|^[\[{]|^none$|\.(csv|xlsx)$|\bx\b.*[-+*/<>)]", re.IGNORECASE)
_SIDES = {"call": "call", "c": "call", "put": "put", "p": "put"}


class Columns:
    """The headers that a book may have for a config's ``problem``."""

    def __init__(self, problem: Mapping[str, Any]) -> None:
        self._stated = dict(flatten({"problem": problem}))
        self._parameters = {str(name): f"problem.parameters.{name}" for name in problem.get("parameters") or {}}
        keys = [*(key for key, _ in fields()), *self._stated, *_optional_keys(self._stated)]
        self._keys = list(dict.fromkeys([*keys, *(f"problem.{key}" for key in _PROBLEM_KEYS)]))
        self._names = {key: key for key in self._keys} | {"dates": "time.dates"}
        self._names |= {key: f"problem.{key}" for key in _PROBLEM_KEYS} | self._parameters
        self._words = {_plain(ending): key for key in self._keys for ending in _endings(key) if self._is_alone(ending)}
        self._hints = {_plain(key.rpartition(".")[2]): key for key in self._keys}
        self._hints |= {section: f"problem.{section}" for section in _SECTIONS}
        for key, (certain, possible) in ((f"problem.{key}", words) for key, words in _WORDS.items()):
            self._words |= dict.fromkeys(_listed(certain) * self._is_simple(key), key)
            if key != "problem.valuation_date" or key in self._stated:
                self._hints |= dict.fromkeys(_listed(f"{certain}, {possible}"), key)
        self._hints |= {_plain(name): key for name, key in self._parameters.items()}

    @property
    def known(self) -> list[str]:
        """What tells the header from a title above it."""
        return [*(ending for key in self._keys for ending in _endings(key)), *self._words, *self._names]

    def read(self, headers: Sequence[str], columns: Sequence[Sequence[str]]) -> tuple[dict[int, str], list[int]]:
        """The key of each column that is read, and those among them whose header is another word for it."""
        by_name = {column_name(name): key for name, key in self._names.items()}
        named = {
            i: key
            for i, header in enumerate(headers)
            if (key := self._names.get(header) or by_name.get(column_name(header)) or _as_key(header))
        }
        worded = {}
        has_sides = any(key == "problem.payoff" or {*columns[i]} == {"1", "-1"} for i, key in named.items())
        # Beside a column that names the key itself, another word for it is a label, as `Expiry` is beside `maturity`.
        for i in sorted(set(range(len(headers))) - set(named)):
            if (key := self._words.get(_plain(headers[i])) if "%" not in headers[i] else None) is None:
                self._refuse_if_input(headers[i], columns[i], set(named.values()), has_sides)
            elif key not in named.values() or "." in headers[i]:
                worded[i] = key
        keys = dict(sorted((named | worded).items()))
        for key in keys.values():
            if len(rivals := [headers[i] for i in keys if keys[i] == key]) > 1:
                raise InputError(f"the columns {rivals[0]} and {rivals[1]} both give {key}. Drop one.")
        return keys, list(worded)

    def _refuse_if_input(self, header: str, cells: Sequence[str], given: set[str], has_sides: bool) -> None:
        words, cells = _words_of(header), [cell.strip() for cell in cells if cell.strip()]
        if _LABELS & {*words} or not words:
            return
        carry = f"If it is to change no price, name it `note {header}`."
        if not has_sides and {_SIDES.get(cell.lower()) for cell in cells} == {"call", "put"}:
            raise InputError(f"the column {header} tells calls from puts, but no column gives their payoff. {carry}")
        key = self._resembled(header, words)
        if key is None or key in given:
            return
        takes_dates = key in ("problem.maturity", "problem.valuation_date")
        if any(takes_dates if is_date(cell) else _STATES_A_VALUE.search(cell) for cell in cells):
            if key in self._keys or key.rpartition(".")[2] in _SECTIONS:
                remedy = f"Did you mean {key}? Then name it so, with the values in that key's unit."
            else:
                remedy = f"The config has no {key}: name the column after the parameter or key that it is to change."
            raise InputError(f"the column {header} looks like an input, and is not read. {remedy} {carry}")

    def _resembled(self, header: str, words: list[str]) -> str | None:
        """The key that a header holds a word for, or is nearly spelled as."""
        whole, bare = _plain(header), _plain(re.sub(r"\(.*\)|\[.*\]|\d+\W*$", "", header))
        if whole in _ORDINARY and whole not in self._hints:
            return None
        # Letters and the settings' short names are too common to count within a longer header.
        telling = {name: key for name, key in self._hints.items() if len(name) > 2 and key.startswith("problem")}
        found = [self._hints.get(whole), self._hints.get(bare)]
        found += [telling.get(word) or telling.get(word.removesuffix("s")) for word in words]
        spellings = telling | self._words | {_plain(key): key for key in self._keys}
        close = difflib.get_close_matches(bare, spellings, n=1, cutoff=0.8)
        return next(filter(None, found), spellings[close[0]] if close else None)

    def _is_alone(self, ending: str) -> bool:
        return sum(f".{key}".endswith(f".{ending}") for key in self._keys) == 1

    def _is_simple(self, key: str) -> bool:
        """Whether the config has the key, and one number in its place leaves the rest of the problem as it is meant."""
        stated = self._stated.get(key)
        if key == "problem.x0" and (isinstance(stated, list) and len(stated) > 1):
            return False
        is_there = key in self._keys or any(other.startswith(f"{key}.") for other in self._keys)
        return is_there and str(stated) not in self._parameters


def _optional_keys(stated: Mapping[str, Any]) -> Iterator[str]:
    """All the keys of each section's type, whether or not the config gives them."""
    keys = {squash(name): keys for types in TYPES.values() for name, (_, keys) in types.items()}
    for key, value in stated.items():
        if key.endswith(".type"):
            yield from (key.removesuffix("type") + name for name in keys.get(squash(value), ()))


def _as_key(header: str) -> str | None:
    """A dotted header that begins as a key does. If the rest is wrong, each row says so."""
    section, dot, _ = header.partition(".")
    sections = ("problem", *(key.partition(".")[0] for key, _ in fields()))
    return header if dot and section in sections else None


def _endings(key: str) -> list[str]:
    """The key and its ends of two parts or more."""
    parts = key.split(".")
    return [".".join(parts[start:]) for start in range(len(parts) - 1)]


def _listed(words: str) -> list[str]:
    return [_plain(word) for word in words.split(",") if word.strip()]


def _plain(header: str) -> str:
    return re.sub(r"[\W_]", "", header).lower()


def _words_of(header: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower())
