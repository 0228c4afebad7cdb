"""The commands that look into a finished run."""

import io
import sys
import warnings
from argparse import Namespace
from pathlib import Path

from cbsde_pl.api.loading import load, open_run
from cbsde_pl.api.solution import Solution
from cbsde_pl.cli.printing import show, show_table
from cbsde_pl.config.loading import Config
from cbsde_pl.errors import ExtrapolationWarning, InputError
from cbsde_pl.problem.problem import problem_from
from cbsde_pl.problem.spec import imported_problem
from cbsde_pl.report.summary import backtest_rows, greek_lines, reserve_lines, result_lines
from cbsde_pl.storage.output import output_file
from cbsde_pl.tables.points import evaluate_table
from cbsde_pl.tables.states import StateTable
from cbsde_pl.torch_state import torch_defaults


def _with_problem(arguments: Namespace) -> Solution:
    """A run with its problem, importing any `module:function` that its config names, as `train` did."""
    run = open_run(arguments.directory)
    if run.problem and not arguments.problem:
        return Solution(run)
    config = Config(run.config, arguments.directory)
    problem = imported_problem(config, arguments.problem) if arguments.problem else problem_from(config)
    return load(arguments.directory, problem)


def check_command(arguments: Namespace) -> None:
    options = {name: getattr(arguments, name) for name in ("paths", "effort", "tolerance", "seed")}
    figures = _with_problem(arguments).check(**options)
    show(figures, result_lines(figures), arguments.json)


def greeks_command(arguments: Namespace) -> None:
    solution = _with_problem(arguments)
    greeks = solution.greeks(arguments.paths, seed=arguments.seed)
    show(greeks, greek_lines(greeks, names=getattr(solution.problem, "names", None)), arguments.json)


def compare_command(arguments: Namespace) -> None:
    solution = _with_problem(arguments)
    found = solution.compare(*arguments.level, seed=arguments.seed)
    show(found, reserve_lines(found, getattr(solution.problem, "names", None)), arguments.json)


def backtest_command(arguments: Namespace) -> None:
    names = ("paths", "steps", "seed", "prices", "out", "decimal", "encoding")
    summary = _with_problem(arguments).backtest(**{name: getattr(arguments, name) for name in names})
    lines = [("paths", f"{summary['paths']:,}"), *([("exported", arguments.out)] if arguments.out else [])]
    if not arguments.json:
        show_table(backtest_rows(summary))
    show(summary, lines, arguments.json)


@torch_defaults()
def eval_command(arguments: Namespace) -> None:
    if arguments.json and not arguments.out:
        raise InputError("--json prints the counts, so the table needs a file. Add --out FILE.")
    run = open_run(arguments.directory)
    table = StateTable(Path(arguments.points), run, arguments.decimal, arguments.encoding, list(run.memory))
    if arguments.out:
        with output_file(arguments.out, arguments.points) as file:
            counts = evaluate_table(run, table, file)
        lines = [(name, f"{count:,}") for name, count in counts.items()]
        show({**counts, "file": arguments.out}, [*lines, ("written", arguments.out)], arguments.json)
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # as in a file, whatever the locale
        counts = evaluate_table(run, table, sys.stdout)
    if counts["outside"]:
        message = f"{counts['outside']:,} rows lie outside the trained region, and are flagged in the last column."
        warnings.warn(message, ExtrapolationWarning, stacklevel=1)


def report_command(arguments: Namespace) -> None:
    name = str(_with_problem(arguments).report(arguments.out))
    show({"report": name}, [("report", name)], arguments.json)
