"""The sections that a run's page and a quote's share: tables by asset and by date."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cbsde_pl.problem.problem import Problem, model_of, trades_of
from cbsde_pl.report import html
from cbsde_pl.report.style import BLUE, panels
from cbsde_pl.report.summary import NOISE_ALONE, asset_labels, figure, html_table, reserve_lines, with_error
from cbsde_pl.report.term_sheet import term_sheet, term_sheet_table


def greeks_section(problem: Problem, greeks: Mapping[str, Any], noise_alone: bool) -> list[str]:
    labels, model = asset_labels(problem.names, problem.dim), model_of(problem)
    cells = {name: np.vectorize(_cell, otypes=[object])(greeks[name], noise) for name, noise in greeks["noise"].items()}
    if "dividend" in cells:  # a factor has none
        traded, cells["dividend"] = cells["dividend"], np.full(problem.dim, "", dtype=object)
        cells["dividend"][model.dynamics.market.is_traded.numpy()] = traded
    if problem.dim == 1:
        cells["gamma"] = cells["gamma"][0]
    if "correlation" in cells:
        np.fill_diagonal(cells["correlation"], "")
    vectors = {name: column for name, column in cells.items() if column.ndim == 1}
    rows = {"vega_by_expiry": [f"up to {date_of(problem, t)}" for t in greeks.get("vega_expiries", ())]}
    return [
        "<h2>Greeks</h2>",
        html.tables(
            [["asset", *vectors], *zip(labels, *vectors.values(), strict=True)],
            [["Greek", "whole claim"], *([name, cell.item()] for name, cell in cells.items() if not cell.ndim)],
            *(
                [[name.replace("_", " "), *labels], *zip(rows.get(name, labels), *matrix.T, strict=True)]
                for name, matrix in cells.items()
                if matrix.ndim == 2
            ),
        ),
        html.text(
            "Each is for a change of 1, so a point of volatility or of a rate is a hundredth of it. "
            + f"± is {NOISE_ALONE if noise_alone else 'an error bar'}."
        ),
        *(
            html.text(f"No {name}: {reason}")
            for name, reason in greeks["left_out"].items()
            if problem.dim > 1 or name != "correlation"
        ),
    ]


def _cell(value: float, noise: float) -> str:
    return f"{figure(value, 5)} ± {figure(noise, 1)}"


def date_of(problem: Problem, t: float) -> str:
    """The date of the problem's own that has that time, or else the time."""
    readings = [model_of(claim).reading for claim in trades_of(problem) or [problem]]
    fixings = [r.final for r in readings] + [
        fixing for reading in readings for own in reading.timeline.coming for fixing in own
    ]
    today = readings[0].calendar.start if not t else None
    return str(next((f.day for f in fixings if f and f.day and abs(f.t - t) < 1e-9), today) or f"t = {t:.3g}")


def reserve_section(problem: Problem, found: Mapping[str, Any]) -> list[str]:
    dated = [
        [date_of(problem, entry["t"]), figure(entry["reserve"], 3)]
        for entry in found["by_date"]
        if entry["reserve"] > 1e-4 * found["reserve"]
    ]
    held = zip(asset_labels(problem.names, problem.dim), (figure(part, 3) for part in found["by_asset"]), strict=True)
    shifts = [
        [s["level"], figure(s["value"], 5), figure(s["shifted"], 5), "+" * (s["shift"] > 0) + figure(s["shift"], 3)]
        for s in found["shifts"]
    ]
    tables: list[html.Table] = [[["limit from", "reserve"], *dated]] * bool(dated)
    tables += [[["limit on", "reserve"], *held]] * (problem.dim > 1)
    tables += [[["level", "stated", "shifted", "shift"], *shifts]] * bool(shifts)
    shift = "A shift is how far that level alone must move for the claim with a free hedge to cost as much."
    return [
        "<h2>The cost of the limit</h2>",
        html_table(reserve_lines(found)[1:3]),
        html.tables(*tables),
        *[html.text(shift)] * bool(shifts),
        *(html.text(f"No {name}: {reason}") for name, reason in found["left_out"].items() if not problem.trades),
        *(
            [html.image(_reserve_by_date(found, model_of(problem).maturity), "The reserve by date")]
            if len(dated) > 1
            else []
        ),
    ]


def endings_section(problem: Problem, found: Mapping[str, Any]) -> list[str]:
    life = with_error(round(found["expected_life"], 4), found["noise"]["expected_life"])
    rows = [[date_of(problem, entry["t"]), f"{entry['chance']:.1%}"] for entry in found["dates"]]
    return [
        "<h2>When it ends</h2>",
        html.text(f"The expected life is {life}, under the pricing measure."),
        html.tables([["ends at", "chance"], *rows]),
    ]


def terms_section(problem: Problem) -> list[str]:
    table = term_sheet_table(term_sheet(problem), names=problem.names)
    return ["<h2>Term sheet</h2>", html.tables([list(table[0]), *(list(row.values()) for row in table)], figures=False)]


def _reserve_by_date(found: Mapping[str, Any], maturity: float) -> Figure:
    drawn, (axis,) = panels(1, width=6.5)
    times, parts = ([entry[key] for entry in found["by_date"]] for key in ("t", "reserve"))
    axis.bar(times, parts, width=min([0.03 * maturity, *(0.7 * np.diff(times))]), color=BLUE)
    axis.set(title="The reserve, by the date of the facelift", xlabel="t", xlim=(-0.03 * maturity, 1.03 * maturity))
    return drawn
