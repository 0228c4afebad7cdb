"""``cbsde price`` and ``cbsde reference``. Nothing here imports Lightning, TensorBoard or matplotlib."""

from argparse import Namespace

from cbsde_pl.api.pricing import quote_for
from cbsde_pl.api.quote import quote_lines
from cbsde_pl.api.referencing import reference
from cbsde_pl.cli.printing import show
from cbsde_pl.config.loading import Config
from cbsde_pl.errors import InputError
from cbsde_pl.problem.problem import Problem, problem_from
from cbsde_pl.report.summary import ending_lines, greek_lines, reserve_lines, result_lines


def price_command(arguments: Namespace) -> None:
    if not arguments.config:
        raise InputError("Name what to price, as in `cbsde price digital`. `cbsde configs` lists the shipped configs.")
    config = Config.read(arguments.config).overridden(arguments.overrides)
    if arguments.tolerance:
        config = config.updated([("tolerance", arguments.tolerance)])
    quote = quote_for(problem_from(config), config.settings(), arguments.method, progress=True, out=arguments.out)
    data, lines = dict(quote.result), quote_lines(quote)
    if arguments.greeks:
        data["greeks"] = quote.greeks()
        lines += [("", ""), *greek_lines(data["greeks"], noise_alone=quote.method != "grid")]
    if arguments.endings:
        data["endings"] = quote.endings()
        lines += [("", ""), *ending_lines(data["endings"])]
    if arguments.compare or arguments.level:
        data["compare"] = quote.compare(*arguments.level)
        lines += [("", ""), *reserve_lines(data["compare"])[1:]]
    show(data, lines, arguments.json)


def reference_command(arguments: Namespace) -> None:
    found = reference(Problem.from_config(arguments.config or "ladder_1d", *arguments.overrides))
    data = {"price": found.price, "delta": found.delta, "grid_error": found.error}
    show(data, result_lines(data | {"error": found.error}), arguments.json)
