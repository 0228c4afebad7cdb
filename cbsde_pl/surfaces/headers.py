"""What the headers of a surface or a chain say that their columns hold."""

import re
from typing import NamedTuple

from cbsde_pl.surfaces.quoted import FORWARD, LEVEL, SPOT

_VOL = r"((implied|impl?|i|black|bs|market|mkt) ?)?(vols?|volatility|volatilities|sigma|σ)|iv|iv ?m"
_EXPIRY = r"exp|expiry|expiries|expirations?|expires?|maturity|maturities|tenors?|term|ttm|tte|t|time|ex"
_UNITS = {"d": "days", "w": "weeks", "m": "months", "y": "years"}
_UNIT = r"days?|weeks?|months?|years?|yrs|[dy]"
#: Each role's words. Of two columns for one purpose, the earlier role is taken.
_ROLES = {
    "expiry date": rf"({_EXPIRY}) ?(date|dt)s?",
    "expiry": rf"((time )?to )?({_EXPIRY})|year ?frac(tion)?|time ?to ?(expiry|maturity)",
    "time": rf"dte|(({_EXPIRY}) )?(in )?({_UNIT})|({_UNIT}) ?to ?({_EXPIRY})|time to ({_EXPIRY}) (in )?({_UNIT})",
    "day": r"((quote|trade|valuation|val|as ?of|data|pricing) ?)date|as ?of",
    "date": r"dates?",
    "strike": r"k|strikes?( ?(price|level|px))?|exercise ?price",
    "moneyness": r"((spot|forward|fwd) ?)?moneyness|(k|strike) (of )?(s|s0|spot|f|fwd|forward)|rel(ative)? strike",
    "delta": r"delta|log ?(moneyness|strike)|(log|ln) k [sf]",
    "side": r"(option ?|opt ?|contract ?)?(type|kind)|c ?p( ?flag)?|p ?c|call ?put|put ?call|right|side",
    "bid": r"(best ?)?bid( ?(price|px|eod|\d{4}))?",
    "ask": r"(best ?)?(ask|offer)( ?(price|px|eod|\d{4}))?",
    "mid": r"(mid|mark)( ?(price|px))?",
    "price": r"(option ?|market ?)?(prices?|premium|px)|settle(ment)?( ?price)?",
    "last": r"(last|close|closing)( ?(price|sale))?|ltp",
    "vol": rf"(mid |mark )?({_VOL})( mid)?",
    "bid vol": rf"bid ?({_VOL})|({_VOL}) ?bid",
    "ask vol": rf"(ask|offer) ?({_VOL})|({_VOL}) ?(ask|offer)",
    "value": r"values?|quotes?",
    "forward": r"(imp(lied)? ?)?(f|fwd|forward)( ?price)?",
    "asset": r"ticker|(underlying|act) ?(symbol|ticker)?|symbol|asset",
    "style": r"(exercise ?)?style|exercise( ?type)?",
}
ROLES = tuple(_ROLES)
EXPIRIES, STRIKES = ROLES[:3] + ("date",), ("strike", "moneyness")


class Header(NamedTuple):
    """``role`` is "" if it is not known, and ``side`` is 1 for calls, -1 for puts and otherwise 0."""

    role: str
    side: int
    words: str
    percent: bool

    @property
    def time_unit(self) -> str | None:
        found = re.search(r"\b(dte|days?|weeks?|months?|years?|yrs|[dy]\b)", self.words)
        return _UNITS[found[0][0]] if found else None

    @property
    def strike_unit(self) -> str:
        if self.role != "moneyness" and not self.percent:
            return LEVEL
        return FORWARD if re.search(r"\b(f|fwd|forward)", self.words) else SPOT


def header_of(text: str) -> Header:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|\.\d$", " ", text.strip()[:80]).lower()
    spaced, percents = re.subn(r"(\bin )?(%|(?<![a-z])(pct|per ?cent(age)?)(?![a-z]))", " ", spaced)
    words = " ".join(re.sub(r"\W|_", " ", spaced).split())
    if role := _role(words):
        return Header(role, 0, words, bool(percents))
    if found := re.search(r"^(calls?|puts?|[cp]\b)|(calls?|puts?|\b[cp])$", words):
        rest = (words[: found.start()] + words[found.end() :]).strip()
        return Header(_role(rest or "value"), 1 if found[0][0] == "c" else -1, rest, bool(percents))
    return Header("", 0, words, bool(percents))


def _role(words: str) -> str:
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words)), "")
