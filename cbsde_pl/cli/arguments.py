"""The commands and their arguments. Nothing heavy is imported here, so that --help answers at once."""

import argparse
import re
import sys
from collections.abc import Callable, Iterator

from cbsde_pl import __version__
from cbsde_pl.settings import METHODS, SIDES, fields

_PRICE_EXAMPLES = """examples:
  cbsde price digital
  cbsde price phoenix_2d problem.parameters.barrier=65 --greeks --compare
  cbsde price my_claim.yaml time.dates=continuous --tolerance 0.001%
  cbsde price callable_3d --solve-for coupon --target 98 --report
  cbsde price digital --rows trades.csv --netted --adds "row 2"

`cbsde train --help` lists the keys.
"""
_TRAIN_EXAMPLES = """examples:
  cbsde train digital
  cbsde train ladder_1d problem.parameters.limit=1 time.dates=40 seed=2
  cbsde train my_claim.yaml --out runs/my_claim
  cbsde train --resume runs/my_claim

Keys under problem. describe the claim: `cbsde configs digital` prints an example.
The other keys, with their defaults (auto: chosen from the problem):
"""


def _positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
            if 0 < value < 1e9 and kind(value) == value:  # type: ignore[arg-type]
                return kind(value)  # type: ignore[arg-type]
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive {'whole ' * (kind is int)}number under 1e9")

    return convert


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a plain number, such as 98") from None


def _shifts(text: str) -> list[float]:
    words = re.findall(r"[^\s,;\[\]]+", text)
    if not words or re.search(r"(?<![\d.])(-0|[1-9]\d*),\d+%", text):
        raise argparse.ArgumentTypeError(f"{text!r} is no list of shifts with decimal points, such as -2.5% 0 2.5%")
    return [_number(word[:-1]) / 100 if word.endswith("%") else _number(word) for word in words]


def _with_lists_joined(argv: list[str]) -> Iterator[str]:
    """argparse would take -10% for an option."""
    words = list(argv)
    while words:
        word, count = words.pop(0), 0
        while word in ("--spot", "--vol") and count < len(words) and re.fullmatch(r"[-+\d.,;%\[\] ]+", words[count]):
            count += 1
        yield f"{word}={' '.join(words[:count])}" if count else word
        del words[:count]


def _settings_help() -> str:
    lines = []
    for key, field in fields():
        default = "auto" if field.default is None else str(field.default).lower()
        lines.append(f"  {f'{key}={default}':<34}{field.metadata['help']}")
    return "\n".join(lines)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cbsde",
        description="Price and hedge a claim under position limits.",
        epilog="Start with: cbsde price digital. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"cbsde-pl {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(
        name: str, text: str, *, config: str | None = None, epilog: str | None = None
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=text, description=text, epilog=epilog, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        if config is not None:
            sub.add_argument("config", nargs="?", metavar="CONFIG", help=f"a YAML file or a shipped name{config}")
            sub.add_argument("overrides", nargs="*", metavar="key=value", help="changes to the config")
        elif name != "configs":
            sub.add_argument("directory", metavar="DIR", help="a finished run")
        if name in ("check", "greeks", "compare", "backtest", "report"):
            sub.add_argument("--problem", metavar="MODULE:NAME", help="the Problem, if it was solved from Python")
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        return sub

    def csv_options(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("--encoding", help="the CSV's encoding, for a code page other than cp1252 (detected)")
        sub.add_argument(
            "--decimal", choices=(".", ","), metavar="MARK", help="the CSV's decimal mark, . or , (detected)"
        )

    show = command("show", "the term sheet as it was understood: dates, levels, payments and forwards", config="")
    show.add_argument("--all", action="store_true", help="list every date of a daily or weekly event too")

    market = command("market", "each smile with its quotes, the fit's error and the quotes set aside", config="")
    market.add_argument("--out", metavar="HTML", default="market.html", help="the page of figures (%(default)s)")

    price = command("price", "today's price, its error bar and the hedge", config="", epilog=_PRICE_EXAMPLES)
    quote = command("quote", "the bid, the price with a free hedge, and the offer", config="")
    ladder = command("ladder", "price, delta and the use of the limit over shifts of spot and volatility", config="")
    for sub in (price, quote, ladder):
        sub.add_argument("--method", choices=METHODS, default="auto", help="auto takes the grid wherever that is sound")
        sub.add_argument("--tolerance", type=_positive(float), help="a relative error to refine to, such as 0.001%%")
    for sub in (price, ladder):
        sub.add_argument("--side", choices=SIDES, default="offer", help="a sale's least price, or a purchase's most")
    ladder.add_argument("--spot", type=_shifts, metavar="SHIFTS", help="of all spots (default: -10%% -5%% 0 5%% 10%%)")
    ladder.add_argument("--vol", type=_shifts, metavar="SHIFTS", help="of all implied volatilities (-2%% 0 2%%)")
    ladder.add_argument("--out", metavar="CSV", help="write the table")
    ladder.add_argument("--plot", metavar="PNG", help="draw it as heat maps")
    price.add_argument("--greeks", action="store_true", help="add the Greeks")
    price.add_argument("--endings", action="store_true", help="add the chance of ending at each date")
    price.add_argument("--compare", action="store_true", help="add what the limit costs, and the barrier shift")
    price.add_argument("--report", nargs="?", const=True, metavar="HTML", help="write a page (default: CONFIG.html)")
    price.add_argument("--plot", metavar="PNG", help="draw price, delta and the use of the limit over the spots")
    price.add_argument("--solve-for", metavar="NAME", help="a parameter, to find where the price is --target")
    price.add_argument("--target", type=_number, metavar="PRICE", help="the price to reach")
    price.add_argument("--netted", action="store_true", help="put --rows under one limit; a quantity of 1 is sold")
    price.add_argument("--adds", action="append", default=[], metavar="TRADE", help="exactly what it adds to the book")
    price.add_argument("--out", metavar="DIR", help="a directory for the networks' run or for --rows, or to continue")

    epilog = _TRAIN_EXAMPLES + _settings_help()
    train = command("train", "price and hedge a claim", config=" (default: ladder_1d)", epilog=epilog)
    where = train.add_mutually_exclusive_group()
    where.add_argument("--out", metavar="DIR", help="the run directory (default: a new one under lightning_logs/)")
    where.add_argument("--resume", metavar="DIR", help="continue the run in DIR")

    configs = command("configs", "list the shipped configs, or print or write one to edit")
    configs.add_argument("name", nargs="?", metavar="NAME", help="the config to print")
    configs.add_argument("file", nargs="?", metavar="FILE", help="write it here instead")
    configs.add_argument("--out", metavar="FILE", help="the same as FILE")

    check = command("check", "repeat a run's error check with more paths and a wider search")
    check.add_argument("--paths", type=_positive(int), default=16384, help="paths to simulate (%(default)s)")
    check.add_argument("--effort", type=_positive(int), help="search effort (default: twice the run's)")
    check.add_argument(
        "--tolerance", type=_positive(float), help="relative error at which to warn (default: the run's)"
    )
    check.add_argument("--seed", type=int, default=0, help="seed of the paths (%(default)s)")

    greeks = command("greeks", "a run's Greeks at t = 0, each with its noise")
    greeks.add_argument("--paths", type=_positive(int), help="paths to simulate (default: by the dimension)")
    compare = command("compare", "what the limit costs: the reserve by date and asset, and the barrier shift")
    for sub in (price, compare):
        sub.add_argument(
            "--level",
            action="append",
            default=[],
            metavar="NAME",
            help="a parameter or number to shift (default: each barrier)",
        )
    for sub in (greeks, compare):
        sub.add_argument("--seed", type=int, default=0, help="seed of the paths (%(default)s)")

    command("reference", "the grid's price and delta, as a second opinion", config=" (default: ladder_1d)")

    backtest = command("backtest", "trade the learned hedge on fresh paths or on your prices")
    backtest.add_argument("--prices", metavar="CSV", help="columns t, x1, ..., xd and, for several paths, path")
    backtest.add_argument("--paths", type=_positive(int), default=2000, help="paths to simulate (%(default)s)")
    backtest.add_argument("--steps", type=_positive(int), default=200, help="rebalancing times (%(default)s)")
    backtest.add_argument("--seed", type=int, default=0, help="seed of the paths (%(default)s)")
    backtest.add_argument("--out", metavar="CSV", help="export each path's holdings, wealth and K")
    csv_options(backtest)

    evaluate = command("eval", "add value and delta columns to a CSV of points")
    evaluate.add_argument("points", metavar="POINTS.csv", help="columns t, x1, ..., xd among any others")
    evaluate.add_argument("--out", metavar="CSV", help="where to write the table (default: standard output)")
    csv_options(evaluate)

    report = command("report", "write a run's report as one HTML page")
    report.add_argument("--out", metavar="HTML", help="the page to write (default: DIR/report.html)")

    lift = command("facelift", "facelift a function alone, and plot it", config=" (default: facelift_ladder)")
    lift.add_argument("--out", metavar="DIR", help="where to work and plot; give it again to continue")

    sweep = command(
        "sweep",
        "run a config over lists of values and seeds, or over a book of trades",
        config=", of a sweep or of a problem",
    )
    sweep.add_argument("--vary", action="append", default=[], metavar="KEY=[A,B]", help="values to try; repeatable")
    sweep.add_argument("--seeds", nargs="+", metavar="SEED", help="seeds of each cell, as in: --seeds 0 1 2")
    sweep.add_argument("--out", metavar="DIR", help="default: lightning_logs/sweep_NAME. Run it again to continue")
    for sub in (price, sweep):
        sub.add_argument("--rows", metavar="CSV", help="a trade in each row; columns name parameters or config keys")
        where = sub.add_mutually_exclusive_group()
        where.add_argument("--jobs", type=_positive(int), default=1, help="processes side by side (%(default)s)")
        where.add_argument("--scheduler", metavar="ADDRESS", help="work on a Dask cluster, as in tcp://HOST:8786")
        csv_options(sub)
    return parser


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = make_parser()
    arguments, rest = parser.parse_known_args([*_with_lists_joined(sys.argv[1:] if argv is None else argv)])
    if isinstance(page := getattr(arguments, "report", None), str) and not page.lower().endswith((".html", ".htm")):
        arguments.report, rest = True, [page, *rest]  # the config, or an override
    if "overrides" in arguments and not any(word.startswith("-") for word in rest):
        # Overrides may stand before, between or after the options, and CONFIG may be left out.
        words = [word for word in (arguments.config, *arguments.overrides, *rest) if word is not None]
        named = bool(words) and ("=" not in words[0] or words[0].endswith((".yaml", ".yml")))
        arguments.config, arguments.overrides = words[0] if named else None, words[named:]
    elif rest:
        parser.error(f"unrecognised arguments: {' '.join(rest)}")
    return arguments
