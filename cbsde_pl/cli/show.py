"""``cbsde show``: the term sheet as it was understood, with no solve."""

import json
import re
import warnings
from argparse import Namespace

from cbsde_pl.config.loading import Config
from cbsde_pl.errors import AccuracyWarning, InputError
from cbsde_pl.problem.problem import model_of, problem_from
from cbsde_pl.report.summary import aligned, aligned_table, named
from cbsde_pl.report.term_sheet import term_sheet, term_sheet_table
from cbsde_pl.report.understood import understood_lines


def show_command(arguments: Namespace) -> None:
    if not arguments.config:
        raise InputError("Name what to show, as in `cbsde show snowball`. `cbsde configs` lists the shipped configs.")
    config = Config.read(arguments.config).overridden(arguments.overrides)
    problem = problem_from(config)
    model, rows = model_of(problem), term_sheet(problem)
    lines = [line for line in understood_lines(problem) if not re.fullmatch(r"events\[\d+\]", line[0])]
    lines.append(("spot", named([f"{x:g}" for x in problem.x0], problem.names)))
    starts = dict(zip(model.memory, model.x0[model.noises :].tolist(), strict=True))
    lines += [("memory", ", ".join(f"{name} = {start:g}" for name, start in starts.items()))] * bool(starts)
    lines += (
        [("past", f"{past} dates of events")] if (past := sum(getattr(e.at, "past", 0) for e in problem.events)) else []
    )
    for note in (cautions := model.cautions()):
        warnings.warn(note, AccuracyWarning, stacklevel=1)
    if arguments.json:
        print(json.dumps({"understood": dict(lines), "rows": rows, "warnings": cautions}, indent=2))
        return
    table = term_sheet_table(rows, arguments.all, problem.names)
    cells = [list(table[0]), *(list(row.values()) for row in table)]
    print(*filter(None, [config.description, aligned(lines)]), "", aligned_table(cells), sep="\n")
