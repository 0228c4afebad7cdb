"""``cbsde price``, ``quote``, ``ladder`` and ``reference``. Nothing here imports Lightning or matplotlib."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cbsde_pl.api.pricing import quote_for
from cbsde_pl.api.quote import Quote, quote_lines
from cbsde_pl.api.referencing import reference
from cbsde_pl.api.targeting import solved
from cbsde_pl.cli.printing import is_leader, show
from cbsde_pl.config.loading import Config, split_override
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.errors import InputError
from cbsde_pl.problem.problem import Problem, model_of, problem_from
from cbsde_pl.report.summary import (
    aligned_table,
    book_lines,
    delta_text,
    ending_lines,
    greek_lines,
    reserve_lines,
    result_lines,
    trades_table,
    with_error,
)
from cbsde_pl.settings import SIDES, Settings
from cbsde_pl.storage.files import write_bytes
from cbsde_pl.storage.output import writable

if TYPE_CHECKING:
    from cbsde_pl.cli.books import Rows

_OF_ROWS = ("netted", "scheduler", "decimal", "encoding")
_OF_ONE_QUOTE = ("greeks", "endings", "compare", "level", "report", "plot", "solve_for")


def _config(arguments: Namespace) -> Config:
    """The ``changes`` that it makes stay in ``arguments``, for the configs that rows name."""
    if not arguments.config:
        example = f"cbsde {arguments.command} digital"
        raise InputError(f"Name what to price, as in `{example}`. `cbsde configs` lists the shipped configs.")
    arguments.changes = [*map(split_override, arguments.overrides)]
    arguments.changes += [("tolerance", arguments.tolerance)] * bool(arguments.tolerance)
    return Config.read(arguments.config).updated(arguments.changes)


def _check_flags(arguments: Namespace) -> None:
    given = {name for name, value in vars(arguments).items() if value and (name, value) != ("jobs", 1)}
    given |= {"target"} if arguments.target is not None else set()
    needs = dict.fromkeys((*_OF_ROWS, "jobs"), "rows") | {
        "adds": "netted",
        "solve_for": "target",
        "target": "solve_for",
    }
    needs |= dict.fromkeys(_OF_ONE_QUOTE[:-1] * bool(arguments.rows), "netted")
    for name, other in ((name, other) for name, other in needs.items() if name in given and other not in given):
        beside = " beside --rows" * (name in _OF_ONE_QUOTE[:-1])
        raise InputError(f"--{name}{beside} needs --{other}. Add that, or drop it.".replace("_", "-"))
    for other in (other for other in ("rows", "out") if {"solve_for", other} <= given):
        raise InputError(f"--solve-for prices several problems in turn, and takes no --{other}. Drop one.")


def price_command(arguments: Namespace) -> None:
    config, data, rows = _config(arguments), dict[str, Any](), None
    _check_flags(arguments)
    page = arguments.report and writable(f"{config.name}.html" if arguments.report is True else arguments.report)
    picture = arguments.plot and writable(arguments.plot)
    if arguments.rows:
        from cbsde_pl.api.batch import Quoting
        from cbsde_pl.cli.books import Rows

        rows = Rows(config, arguments, Quoting(arguments.method, arguments.side))
        if not arguments.netted:
            rows.show_each()
            return
    problem = rows.as_one() if rows else problem_from(config)
    settings = merged_settings(problem.settings)
    if arguments.solve_for:
        name, target = arguments.solve_for.removeprefix("problem.parameters."), arguments.target
        value, quote = solved(problem, name, target, settings, arguments.method, arguments.side, progress=True)
        data["solved"] = {"parameter": name, "value": value, "target": target}
    else:
        quote = quote_for(problem, settings, arguments.method, True, None if rows else arguments.out, arguments.side)
    data |= quote.result | _further(quote, arguments, rows, settings)
    lines = _lines(quote, data) + ([("table", str(rows.file))] if rows else [])
    if page and is_leader():
        title = f"The book {rows.book.table.path.name} under one limit" if rows else config.description
        lines.append(("report", str(quote.report(page, title=title, figures=data))))
    if "trades" in data and not arguments.json and is_leader():
        print(aligned_table(trades_table(data["trades"])), end="\n\n")
    show(data, lines, arguments.json)
    if picture:  # last, so that a quote that cannot be drawn is not lost
        _save(picture, quote.plot)


def _save(path: Path, draw: Callable[[], Any]) -> None:
    from cbsde_pl.report.style import png

    if is_leader():
        write_bytes(path, png(draw()))


def _further(quote: Quote, arguments: Namespace, rows: "Rows | None", settings: Settings) -> dict[str, Any]:
    """The figures that flags ask for."""
    data = rows.by_trade(quote, settings) if rows else {}
    if quote.problem.trades and not rows:
        data["trades"] = quote.marginal_costs()
    if arguments.greeks:
        data["greeks"] = quote.greeks()
    if arguments.endings:
        data["endings"] = quote.endings()
    if arguments.compare or arguments.level or (arguments.report and quote.problem.constraint is not None):
        data["compare"] = quote.compare(*arguments.level)
    return data


def _lines(quote: Quote, data: dict[str, Any]) -> list[tuple[str, str]]:
    lines, names, gap = quote_lines(quote), quote.problem.names, [("", "")]
    if found := data.get("solved"):
        lines.insert(0, (found["parameter"], f"{found['value']:.6g}, for a price of {found['target']:g}"))
    if "greeks" in data:
        lines += gap + greek_lines(data["greeks"], quote.method != "grid", names)
    if "endings" in data:
        lines += gap + ending_lines(data["endings"])
    if "compare" in data:
        lines += gap + reserve_lines(data["compare"], names)[1:]
    return lines + (gap + book_lines(data) if "trades" in data else [])


def quote_command(arguments: Namespace) -> None:
    config = _config(arguments)
    problem, settings = problem_from(config), config.settings()
    bid, offer = (quote_for(problem, settings, arguments.method, True, side=side) for side in SIDES[::-1])
    free = {}
    if problem.constraint is not None:
        # With one rate a free hedge makes a market without a spread.
        sides = {"free": "offer"} if model_of(problem).driver.affine else {f"free {s}": s for s in SIDES[::-1]}
        unlimited = dataclasses.replace(problem, constraint=None)
        free = {label: quote_for(unlimited, settings, offer.method, True, side=side) for label, side in sides.items()}
    quotes = {"bid": bid, **free, "offer": offer}
    rows = [[label, with_error(q.price, q.error), delta_text(q.delta, problem.names)] for label, q in quotes.items()]
    table = aligned_table([["", "price", "delta"], *rows])
    show({label.replace(" ", "_"): quote.result for label, quote in quotes.items()}, table, arguments.json)


def ladder_command(arguments: Namespace) -> None:
    config = _config(arguments)
    problem = problem_from(config)
    table, picture = (name and writable(name) for name in (arguments.out, arguments.plot))
    vols = arguments.vol or ([-0.02, 0, 0.02] if model_of(problem).dynamics.has_vega else None)
    quote = quote_for(problem, config.settings(), arguments.method, True, side=arguments.side)
    ladder = quote.ladder(arguments.spot, vols)
    if table and is_leader():
        ladder.to_csv(table)
    if picture:
        _save(picture, ladder.plot)
    show(ladder, str(ladder), arguments.json)


def reference_command(arguments: Namespace) -> None:
    found = reference(Problem.from_config(arguments.config or "ladder_1d", *arguments.overrides))
    data = {"price": found.price, "delta": found.delta, "grid_error": found.error}
    show(data, result_lines(data | {"error": found.error}), arguments.json)
