"""The fit of each asset's surface, as figures and as part of an HTML page."""

from html import escape
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from cbsde_pl.problem.problem import Problem
from cbsde_pl.report import html
from cbsde_pl.report.market import aside_rows, expiry_rows, fit_figures, fit_lines, named_fits
from cbsde_pl.report.style import BLUE, GREY, ORANGE, RED, NotebookFigure
from cbsde_pl.report.summary import html_table
from cbsde_pl.surfaces.fit import USED, WORTHLESS, Fit, smiles

_COLUMNS, _MOST_DRAWN = 4, 10


def market_section(problem: Problem, most_smiles: int = 8) -> list[str]:
    """HTML for each asset with a surface, under one heading. It is empty for a market with none."""
    parts = []
    for place, (name, fit) in enumerate(named_fits(problem).items()):
        found = fit_figures(fit)
        parts += [f"<h3>{escape(name)}</h3>", html_table(fit_lines(found))]
        if place < _MOST_DRAWN:
            figure = fit_figure(fit, problem.maturity, most_smiles)
            parts.append(html.image(figure, "The local volatility, the forwards and the smiles"))
        for title, rows in (("By expiry", expiry_rows(found)), ("The quotes that were set aside", aside_rows(found))):
            table = html.tables([list(rows[0]), *(list(row.values()) for row in rows)]) if rows else ""
            parts += [f"<details><summary>{title}</summary>{table}</details>"] * bool(rows)
    note = "<p>Prices and their error bars are those of the fitted model. These errors stand beside them.</p>"
    return ["<h2>The fit to the quotes</h2>", note, *parts] if parts else []


def fit_figure(fit: Fit, maturity: float, most_smiles: int) -> Figure:
    """The local volatility and the forwards, and under them the smiles."""
    times = np.unique(fit.quotes.times)
    times = times[np.linspace(0, len(times) - 1, min(most_smiles, len(times))).round().astype(int)]
    rows = -(-len(times) // _COLUMNS)
    figure = NotebookFigure(figsize=(13, 3.4 + 2.3 * rows), dpi=90, layout="constrained")
    top, bottom = np.ravel(figure.subfigures(2, 1, squeeze=False, height_ratios=[3.4, 2.3 * rows]))
    local, forwards = top.subplots(1, 2)
    _local(local, fit, min(maturity, fit.expiries[-1]))
    _forwards(forwards, fit)
    axes, fitted = bottom.subplots(rows, _COLUMNS, squeeze=False).ravel(), smiles(fit, times)
    for axis, t in zip(axes, times, strict=False):
        _smile(axis, fit, t, fitted.get(t))
    for axis in axes[len(times) :]:
        axis.set_visible(False)
    axes[0].legend(frameon=False, fontsize=8)
    bottom.supxlabel("strike", fontsize=10)
    bottom.supylabel("implied volatility", fontsize=10)
    for axis in (local, forwards, *axes):
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.2)
    return figure


def _smile(axis: Any, fit: Fit, t: float, fitted: np.ndarray | None) -> None:
    own = fit.quotes.times == t
    kinds = {
        "quoted": (fit.fates == USED, ".", ORANGE),
        "worth nothing": (fit.fates == WORTHLESS, ".", GREY),
        "set aside": (~np.isin(fit.fates, (USED, WORTHLESS)), "x", RED),
    }
    for label, (which, marker, colour) in ((label, kind) for label, kind in kinds.items() if kind[0].any()):
        axis.plot(fit.quotes.strikes[own & which], fit.quotes.vols[own & which], marker, color=colour, label=label)
    if fitted is not None:
        axis.plot(*fitted, color=BLUE, linewidth=1.2, label="fitted")
    if (vols := fit.quotes.vols[own & (fit.fates != WORTHLESS)]).size and vols.max() < 0.7 * axis.get_ylim()[1]:
        axis.set_ylim(0, 1.3 * vols.max())
    axis.set_title(f"t = {t:.3g} ({365 * t:.0f}D)", fontsize=10)
    axis.yaxis.set_major_formatter(PercentFormatter(1))
    axis.tick_params(labelsize=8)


def _local(axis: Any, fit: Fit, last: float) -> None:
    local = fit.local
    periods = list(dict.fromkeys(local.period_at(share * last) for share in (0.04, 0.12, 0.3, 0.6, 0.999)))
    for period, colour in zip(periods, colormaps["viridis"](np.linspace(0.85, 0, len(periods))), strict=True):
        logs = local.centres[period] + local.widths[period] * np.linspace(-3, 2, 300)
        label = f"t from {local.ends[period - 1] if period else 0:.2g} to {local.ends[period]:.2g}"
        axis.plot(np.exp(logs), local.vols(period, logs), color=colour, label=label)
    axis.set(
        title="Local volatility",
        xlabel="spot",
        ylim=(0, min(axis.get_ylim()[1], 6 * local.at_the_money[periods].max())),
    )
    axis.yaxis.set_major_formatter(PercentFormatter(1))
    axis.legend(frameon=False, fontsize=8)


def _forwards(axis: Any, fit: Fit) -> None:
    times = np.union1d(np.linspace(0, fit.quotes.times[-1], 400), fit.parity.times)
    axis.plot(times, fit.carry.forward(times), color=BLUE, label="in the model")
    if len(fit.parity.times):
        axis.plot(*fit.parity[:2], ".", color=ORANGE, label="from the quotes")
        axis.legend(frameon=False, fontsize=8)
    axis.set(title="Forward", xlabel="t")
