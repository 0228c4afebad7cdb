"""The commands that train nothing: ``check``, ``reference``, ``backtest``, ``eval`` and ``report``."""

import sys
import warnings
from argparse import Namespace
from pathlib import Path

from cbsde_pl.analysis.summary import backtest_rows, result_lines
from cbsde_pl.analysis.tables import Table
from cbsde_pl.cli.printing import output_file, show, show_table
from cbsde_pl.config.loading import Config
from cbsde_pl.errors import AccuracyWarning, ExtrapolationWarning, InputError
from cbsde_pl.solution.loading import load
from cbsde_pl.solution.solution import Solution


def _with_problem(arguments: Namespace) -> Solution:
    """A run with its problem, importing any `module:function` that its config names, as `train` did."""
    directory = arguments.directory
    solution = load(directory)
    config = Config(solution._config, directory)
    if arguments.problem:
        return load(directory, config.imported_problem(arguments.problem))
    return solution if solution.problem else load(directory, config.problem()[0])


def check_command(arguments: Namespace) -> None:
    from cbsde_pl.analysis.check import recheck

    solution = _with_problem(arguments)
    effort = min(64, arguments.effort or 2 * solution._config["search"]["effort"])
    tolerance = arguments.tolerance or solution._config["check"]["tolerance"]
    figures = recheck(solution, max(16, arguments.paths), effort, arguments.seed, tolerance)
    data = {"price": solution.price, "delta": solution.result["delta"], **figures}
    show(data, result_lines(data), arguments.json)
    if figures["warning"]:
        warnings.warn(figures["warning"], AccuracyWarning, stacklevel=1)


def reference_command(arguments: Namespace) -> None:
    from cbsde_pl.analysis.finite_differences import finite_differences

    problem, settings = Config.read(arguments.config or "ladder_1d").overridden(arguments.overrides).problem()
    reference = finite_differences(problem, settings.time.dates, settings.facelift.inner)
    data = {
        "price": reference.price,
        "delta": [float(reference.delta(0.0, reference.x0))],
        "grid_error": reference.error,
    }
    lines = [*result_lines(data), ("grid error", f"{reference.error:.1e} (the change from a coarser grid)")]
    show(data, lines, arguments.json)


def backtest_command(arguments: Namespace) -> None:
    from cbsde_pl.analysis.backtest import backtest, export, read_prices, simulate

    solution = _with_problem(arguments)
    model = solution._model
    if arguments.prices:
        groups = read_prices(model, Table(Path(arguments.prices), model.dim, arguments.decimal, arguments.encoding))
    else:
        groups = [simulate(model, arguments.paths, arguments.steps, arguments.seed)]
    outcome = backtest(solution, groups)
    lines = [("paths", f"{outcome.summary['paths']:,}")]
    if arguments.out:
        with output_file(arguments.out, arguments.prices) as file:
            export(solution, outcome.learned, file)
        lines.append(("exported", arguments.out))
    if not arguments.json:
        show_table(backtest_rows(outcome.summary))
    show(outcome.summary, lines, arguments.json)
    # Simulated paths leave the region now and then by design. A user's prices may all lie outside it.
    if outcome.summary["outside"] > (0 if arguments.prices else 0.01):
        message = (
            f"{outcome.summary['outside']:.1%} of the prices lie outside the trained region: raise sampling.spread."
        )
        warnings.warn(message, ExtrapolationWarning, stacklevel=1)


def eval_command(arguments: Namespace) -> None:
    from cbsde_pl.analysis.evaluation import evaluate_table

    if arguments.json and not arguments.out:
        raise InputError("--json prints the counts, so the table needs a file. Add --out FILE.")
    solution = load(arguments.directory)
    table = Table(Path(arguments.points), len(solution.result["delta"]), arguments.decimal, arguments.encoding)
    if arguments.out:
        with output_file(arguments.out, arguments.points) as file:
            counts = evaluate_table(solution, table, file)
        lines = [(name, f"{count:,}") for name, count in counts.items()]
        show({**counts, "file": arguments.out}, [*lines, ("written", arguments.out)], arguments.json)
    else:
        counts = evaluate_table(solution, table, sys.stdout)
    if counts["outside"]:
        message = f"{counts['outside']:,} rows lie outside the trained region, and are flagged in the last column."
        warnings.warn(message, ExtrapolationWarning, stacklevel=1)


def report_command(arguments: Namespace) -> None:
    from cbsde_pl.analysis.report import report

    page, name = (
        report(_with_problem(arguments)),
        arguments.out or str(Path(arguments.directory, "report.html")),
    )
    with output_file(name) as file:
        file.write(page)
    show({"report": name}, [("report", name)], arguments.json)
