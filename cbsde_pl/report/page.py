"""A run's report: one HTML page that needs no other file, network or script."""

import base64
from collections.abc import Callable
from html import escape

import yaml
from matplotlib.figure import Figure

from cbsde_pl.analysis.run import Run
from cbsde_pl.backtest.trading import backtest, fresh_scenarios
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.report import figures
from cbsde_pl.report.event_figures import events, reserve_by_date
from cbsde_pl.report.style import png
from cbsde_pl.report.summary import backtest_rows, greek_lines, html_table, reserve_lines, result_lines
from cbsde_pl.report.understood import understood_lines
from cbsde_pl.risk.reserve import reserve
from cbsde_pl.risk.second_opinion import free_price, grid_figures, grids_of
from cbsde_pl.risk.sensitivities import sensitivities

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem 1.5rem .15rem 0; text-align: left; vertical-align: top }
th { font-weight: 600 }
pre { background: #f5f5f5; padding: .8rem; white-space: pre-wrap; max-height: 26rem; overflow: auto }
.warning { background: #fdecea; border-left: 4px solid #b3261e; padding: .6rem .8rem }
"""
_PATHS, _STEPS, _FEW_ASSETS = 2000, 200, 5


def report(run: Run, unconstrained: Callable[[], Run]) -> str:
    model, config = run.model, run.config
    grids = grids_of(run)
    slices = [figures.Slice(run, asset) for asset in ((0,) if model.noises == 1 else (0, None))]
    paths = min(_PATHS, 40_000 // model.noises)
    outcome = backtest(run, [fresh_scenarios(model, paths, _STEPS, seed=0)], unconstrained)
    rows = backtest_rows(outcome.summary)
    title = config.get("description") or "Price and hedge under a constraint"
    body = [
        f"<h1>{escape(title)}</h1>",
        *_price(run, grids),
        *_reserve(run, unconstrained),
        "<h2>Greeks</h2>",
        html_table(greek_lines(sensitivities(run, _PATHS * 2, seed=0)))
        if run.dim <= _FEW_ASSETS
        else _text("`cbsde greeks` gives them."),
        "<h2>Problem</h2>",
        _yaml(config["problem"]),
        html_table(understood_lines(run.stated)),
        _text(
            f"{len(run.dates)} constraint dates, 0 and T included, and {len(run.surface.grid.times) - 1} time steps."
        ),
        "<h2>Facelift, value and delta</h2>",
        _text("The facelift is the cheapest claim above the payoff whose hedge respects the constraint."),
        *(_image(figures.overview(line, grids), "Payoff, facelift, value and delta") for line in slices),
        *["<h2>Events</h2>"] * bool(run.surface.grid.events),
        *(_image(events(line), "The events, and the facelift at one") for line in slices if run.surface.grid.events),
        "<h2>Where the constraint binds</h2>",
        *(_image(figures.binding(line), "Delta over time and state") for line in slices),
        "<h2>Backtest</h2>",
        _text(
            f"{paths:,} fresh paths, rebalanced {_STEPS} times, self-financing. Rebalancing in steps leaves small "
            "surpluses of both signs."
            + " The clipped hedge is the unconstrained delta cut to the limit, started from the unconstrained price."
            * bool(outcome.clipped)
        ),
        _image(figures.surplus(outcome), "Distribution of the final surplus"),
        html_table([list(row.values()) for row in rows], list(rows[0])),
        "<h2>Training</h2>",
        _image(figures.training(run, run.directory), "Training curves"),
        "<details><summary>Settings (null: chosen from the problem)</summary>",
        _yaml({key: value for key, value in config.items() if key not in ("problem", "description")}),
        "</details>",
    ]
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n<body>\n" + "\n".join(body) + "\n</body>\n</html>\n"
    )


def _price(run: Run, grids: Grids | None) -> list[str]:
    lines = result_lines(run.result | {"grid": grid_figures(grids)})
    notes = [f'<p class="warning">{escape(note)}</p>' for note in run.result["warnings"]]
    caveat = "The error bar is meant to hold the true price of the stated problem 19 times in 20."
    checked = run.result.get("error") is not None
    return [
        "<h2>Price</h2>",
        *notes,
        html_table(lines),
        _text(caveat if checked else "This run has no error bar: `cbsde check` estimates one."),
    ]


def _reserve(run: Run, unconstrained: Callable[[], Run]) -> list[str]:
    if run.model.constraint is None:
        return []
    found = reserve(run, free_price(run, unconstrained, 0), (), seed=0)
    figure = _image(reserve_by_date(found, run.model.maturity), "The reserve by date")
    return [
        "<h2>The cost of the limit</h2>",
        _text("A shift is how far that level alone must move for the claim with a free hedge to cost as much."),
        html_table(reserve_lines(found)[1:]),
        *[figure] * (len(found["by_date"]) > 1),
    ]


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _yaml(data: object) -> str:
    text = yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
    return f"<pre>{escape(text)}</pre>"


def _image(figure: Figure, text: str) -> str:
    return f'<p><img alt="{escape(text)}" src="data:image/png;base64,{base64.b64encode(png(figure)).decode()}"></p>'
