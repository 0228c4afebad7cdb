"""``cbsde market``: what was fitted to the quotes, with no solve."""

import json
import warnings
from argparse import Namespace
from pathlib import Path

from cbsde_pl.cli.printing import show_table
from cbsde_pl.config.loading import Config
from cbsde_pl.errors import AccuracyWarning, InputError
from cbsde_pl.problem.problem import model_of, problem_from
from cbsde_pl.report.html import page
from cbsde_pl.report.market import aside_rows, expiry_rows, fit_figures, fit_lines, named_fits
from cbsde_pl.report.market_page import market_section
from cbsde_pl.report.summary import aligned
from cbsde_pl.storage.output import output_file

_MOST_LISTED = 40


def market_command(arguments: Namespace) -> None:
    if not arguments.config:
        raise InputError("Name a config with a surface, as in `cbsde market callable_3d_smile`.")
    if (out := Path(arguments.out).expanduser()).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out is {out}, but the figures are written as a page. Give a name that ends in .html.")
    problem = problem_from(Config.read(arguments.config).overridden(arguments.overrides))
    assets = {name: fit_figures(fit) for name, fit in named_fits(problem).items()}
    if not assets:
        raise InputError(
            f"{arguments.config} has no surface of quotes to fit. That needs the dynamics local_volatility, as in "
            "`cbsde configs callable_3d_smile`. `cbsde show` prints any market's forwards."
        )
    for note in (cautions := model_of(problem).cautions()):
        warnings.warn(note, AccuracyWarning, stacklevel=1)
    with output_file(out) as file:
        file.write(page("The market", market_section(problem, most_smiles=48)))
    if arguments.json:
        print(json.dumps({"assets": assets, "page": str(out), "warnings": cautions}, indent=2))
        return
    for name, found in assets.items():
        print(name, aligned(fit_lines(found)), "", sep="\n")
        for rows in filter(None, (expiry_rows(found), aside_rows(found)[:_MOST_LISTED])):
            show_table(rows)
            print()
        if (more := len(found["set_aside"]) - _MOST_LISTED) > 0:
            print(f"The page lists the other {more:,}.\n")
    print(f"The smiles, the local volatility and the forwards are drawn in {out}")
