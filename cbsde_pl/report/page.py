"""A run's report: one HTML page that needs no other file, network or script."""

from collections.abc import Callable

from cbsde_pl.analysis.run import Run
from cbsde_pl.backtest.trading import backtest, fresh_scenarios
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.report import figures, html
from cbsde_pl.report.event_figures import events
from cbsde_pl.report.market_page import market_section
from cbsde_pl.report.sections import greeks_section, reserve_section
from cbsde_pl.report.summary import ERROR_BAR, backtest_rows, html_table, result_lines
from cbsde_pl.report.understood import understood_lines
from cbsde_pl.risk.reserve import reserve
from cbsde_pl.risk.second_opinion import free_price, grid_figures, grids_of
from cbsde_pl.risk.sensitivities import sensitivities
from cbsde_pl.surfaces.stored import without_fits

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
        *_price(run, grids),
        *_reserve(run, unconstrained),
        *_greeks(run),
        "<h2>Problem</h2>",
        html.as_yaml(without_fits(config["problem"])),
        html_table(understood_lines(run.stated)),
        html.text(
            f"{len(run.dates)} constraint dates, 0 and T included, and {len(run.surface.grid.times) - 1} time steps."
        ),
        *market_section(run.stated),
        "<h2>Facelift, value and delta</h2>",
        html.text("The facelift is the cheapest claim above the payoff whose hedge respects the constraint."),
        *(html.image(figures.overview(line, grids), "Payoff, facelift, value and delta") for line in slices),
        *["<h2>Events</h2>"] * bool(run.surface.grid.events),
        *(
            html.image(events(line), "The events, and the facelift at one")
            for line in slices
            if run.surface.grid.events
        ),
        "<h2>Where the constraint binds</h2>",
        *(html.image(figures.binding(line), "Delta over time and state") for line in slices),
        "<h2>Backtest</h2>",
        html.text(
            f"{paths:,} fresh paths, rebalanced {_STEPS} times, self-financing. Rebalancing in steps leaves small "
            "surpluses of both signs."
            + " The clipped hedge is the unconstrained delta cut to the limit, started from the unconstrained price."
            * bool(outcome.clipped)
        ),
        html.image(figures.surplus(outcome), "Distribution of the final surplus"),
        html.tables([list(rows[0]), *(list(row.values()) for row in rows)]),
        "<h2>Training</h2>",
        html.image(figures.training(run, run.directory), "Training curves"),
        "<details><summary>Settings (null: chosen from the problem)</summary>",
        html.as_yaml({key: value for key, value in config.items() if key not in ("problem", "description")}),
        "</details>",
    ]
    return html.page(title, body)


def _price(run: Run, grids: Grids | None) -> list[str]:
    lines = result_lines(run.result | {"grid": grid_figures(grids), "names": run.stated.names})
    checked = run.result.get("error") is not None
    return [
        "<h2>Price</h2>",
        *map(html.warning, run.result["warnings"]),
        html_table(lines),
        html.text(ERROR_BAR if checked else "This run has no error bar: `cbsde check` estimates one."),
    ]


def _greeks(run: Run) -> list[str]:
    if run.dim > _FEW_ASSETS:
        return ["<h2>Greeks</h2>", html.text("`cbsde greeks` gives them.")]
    return greeks_section(run.stated, sensitivities(run, _PATHS * 2, seed=0), noise_alone=True)


def _reserve(run: Run, unconstrained: Callable[[], Run]) -> list[str]:
    if run.model.constraint is None:
        return []
    return reserve_section(run.stated, reserve(run, free_price(run, unconstrained, 0), (), seed=0))
