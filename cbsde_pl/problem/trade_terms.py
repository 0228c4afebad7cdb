"""The checks of a book's list of trades, and of the names of assets."""

import contextlib
import copy
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from cbsde_pl.config.keys import check_keys
from cbsde_pl.errors import InputError
from cbsde_pl.formulas.values import number
from cbsde_pl.input_limits import MAX_TRADES
from cbsde_pl.problem.drivers.differential_rates import DifferentialRates

#: What a trade has of its own. The market and the limit are the book's.
TRADE_KEYS = ("name", "quantity", "maturity", "parameters", "payoff", "events", "running", "calendar", "paid", "lag")


def few_trades(trades: Any) -> Sequence[Any]:
    if not isinstance(trades, list | tuple) or not trades:
        raise InputError(f"trades must be a list with an entry for each trade, not {trades!r:.80}.")
    if len(trades) > MAX_TRADES:
        raise InputError(
            f"The book has {len(trades):,} trades, and the limit for netting is {MAX_TRADES:,}. Merge trades that "
            "differ in quantity alone, or split the book and its limit."
        )
    return trades


def listed_trades(book: Any) -> list[dict[str, Any]]:
    """The trades of a Problem, each with a name, a quantity and a maturity, which by default is the book's."""
    own = {"payoff": book.payoff, "events": book.events, "paid": book.paid, "lag": book.lag}
    for key, value in (own | {"running": getattr(book.driver, "running", None)}).items():
        if value and value != "0":
            raise InputError(f"A book has no `{key}` of its own. Move it into one of the trades.")
    listed = []
    for k, given in enumerate(few_trades(book.trades)):
        check_keys(given, f"trades[{k}]", TRADE_KEYS, ["payoff"])
        terms = {"name": f"trade {k + 1}", "quantity": 1.0, "maturity": book.maturity}
        terms |= {key: value for key, value in given.items() if value is not None}
        if terms["maturity"] is None:
            raise InputError(f"trades[{k}].maturity is missing. Give it, or one for all as problem.maturity.")
        listed.append(
            terms | {"name": str(terms["name"]), "quantity": number(terms["quantity"], f"trades[{k}].quantity")}
        )
    _require_distinct([terms["name"] for terms in listed], "trades")
    return listed


def with_running(driver: Any, running: Any) -> Any:
    """A driver as it was given, with that running payoff in place of its own."""
    if running is getattr(driver, "running", None):
        return driver
    if not isinstance(driver, DifferentialRates):
        raise InputError("`running` needs the driver DifferentialRates.")
    driver = copy.copy(driver)
    driver.running, driver.has_running_part = running, running is not None
    return driver


@contextlib.contextmanager
def blamed(name: str) -> Iterator[None]:
    """Within this, an error in the input names the trade."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None


def asset_names(names: Any, dim: int) -> list[str] | None:
    if names is None:
        return None
    listed = list(names) if isinstance(names, list | tuple) else [names]
    if len(listed) != dim or not all(isinstance(n, str | int) and str(n).strip() and n is not True for n in listed):
        raise InputError(f"names is {names!r:.60}. Give a word for each of the {dim} entries of x0.")
    _require_distinct(texts := [str(name).strip() for name in listed], "assets")
    return texts


def _require_distinct(names: Sequence[str], what: str) -> None:
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} {what} are named {name:.40}. Give each a name of its own.")
