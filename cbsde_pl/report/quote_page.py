"""A quote's report, which takes no training."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.report import html, sections
from cbsde_pl.report.market_page import market_section
from cbsde_pl.report.style import BLUE, GREY, RED, panels
from cbsde_pl.report.summary import ERROR_BAR, asset_labels, book_lines, html_table, result_lines, trades_table

Rows = Sequence[Mapping[str, Any]]


def quote_page(problem: Problem, title: str, found: Mapping[str, Any], picture: Figure | None) -> str:
    """``found`` is the quote's result, with any of ``greeks``, ``compare``, ``endings`` and ``trades``."""
    lines = [*result_lines(found), ("method", f"{found['method']}, since {found['reason']}")]
    body = ["<h2>Price</h2>", *map(html.warning, found["warnings"]), html_table(lines), html.text(ERROR_BAR)]
    body += [html.image(picture, "Price, delta and the use of the limit over the spot")] if picture else []
    if "trades" in found:
        body += ["<h2>Trades</h2>", html_table(book_lines(found)), html.tables(trades_table(found["trades"]))]
        body.append(html.text("A marginal cost is what selling a little more of the trade adds, for one unit."))
    if "compare" in found:
        body += sections.reserve_section(problem, found["compare"])
    body += sections.greeks_section(problem, found["greeks"], noise_alone=found["method"] != "grid")
    if len(found.get("endings", {}).get("dates", ())) > 1:
        body += sections.endings_section(problem, found["endings"])
    body += sections.terms_section(problem) + market_section(problem)
    body += ["<h2>How the input was read</h2>", html_table(found["understood"].items())] * bool(found["understood"])
    return html.page(title, body)


def over_the_spot(problem: Problem, rows: Rows, free: Rows) -> Figure:
    """From ladders over the spots: the quote's, and that of the claim without its limit, if it has one."""
    figure, (prices, deltas, *use) = panels(3 if free else 2, width=4.0)
    labels, alone = asset_labels(problem.names, problem.dim), problem.dim == 1
    traded = model_of(problem).dynamics.market.is_traded.nonzero()[:, 0].tolist()

    def along(ladder: Rows) -> np.ndarray:
        shifts = np.array([row["spot"] for row in ladder])
        return problem.x0[0] * (1 + shifts) if alone else 100 * shifts

    for ladder, style, label in ((rows, "-", "with the limit"), (free, "--", "without it")):
        if ladder:
            prices.plot(
                along(ladder), [r["price"] for r in ladder], style, color=BLUE if ladder is rows else GREY, label=label
            )
        for i in traded if ladder else ():
            colour = (BLUE if ladder is rows else GREY) if alone else f"C{i}"
            name = labels[i] if ladder is rows else None
            deltas.plot(along(ladder), [row["delta"][i] for row in ladder], style, color=colour, label=name)
    for axis in use:
        axis.plot(along(rows), [100 * row["limit_use"] for row in rows], color=RED)
        axis.set_ylim(0, 104)
        prices.legend(frameon=False, fontsize="small")
    if len(traded) > 1:
        deltas.legend(frameon=False, fontsize="small")
    for axis, title in zip((prices, deltas, *use), ("Price", "Delta", "Use of the limit, %"), strict=False):
        axis.set(title=title, xlabel=(problem.names or ["spot"])[0] if alone else "shift of the spots, %")
        axis.axvline(problem.x0[0] if alone else 0, color=GREY, linestyle=":", linewidth=1)
    return figure
