"""The report's figures of a claim's events and of the reserve."""

import numpy as np
import torch
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cbsde_pl.problem.events.base import before_events
from cbsde_pl.problem.events.exercise import Exercise, IssuerCall
from cbsde_pl.problem.events.fix import Fix
from cbsde_pl.problem.events.knock_in import KnockIn
from cbsde_pl.problem.events.knock_out import KnockOut
from cbsde_pl.problem.events.pay import Pay
from cbsde_pl.problem.problem import model_of
from cbsde_pl.report.figures import Slice
from cbsde_pl.report.style import BLUE, GREY, ORANGE, RED, panels

_GREEN, _PURPLE = "#2e8b57", "#7b52ab"


def events(line: Slice) -> Figure:
    """Where each event acts along the slice, and the facelift at the date where it adds most."""
    run, model, grid = line.run, model_of(line.run.stated), line.run.surface.grid
    figure, (regions, values) = panels(2, width=5.8)
    kinds = {
        Pay: ("pays", _GREEN),
        KnockIn: ("knocked in", _PURPLE),
        Fix: ("changes the memory", GREY),
        KnockOut: ("knocked out", RED),
        Exercise: ("exercised", ORANGE),
        IssuerCall: ("called by the issuer", BLUE),
    }
    indices, drawn = [*grid.events, grid.last], dict[str, Artist]()
    width = min(0.018 * model.maturity, 0.45 * np.diff([0, *(grid.times[i] for i in indices if i)]).mean())
    for index in indices:
        t, x, happening = grid.times[index], line.x, model.events_at(grid.times[index])
        later = run.surface.before[index].value if index < grid.last else model.bare_payoff
        bars = []
        for place, event in enumerate(happening):
            cash, ends, after = event.happen(t, x, before_events(happening[place + 1 :], t, later))
            if event.moves_market:  # the bars stay over the spots that the later events see
                drawn["ex-dividend"] = regions.axvline(t, color=GREY, linestyle=":", linewidth=1, label="ex-dividend")
                continue
            label, colour = next((kinds[kind] for kind in kinds if isinstance(event, kind)), ("happens", GREY))
            acts, x = ends | (cash != 0) | (after != x).any(1), after
            if acts.any():
                bars.append((acts.numpy(), colour))
                drawn[label] = Patch(color=colour, label=label)
        # Side by side, so that none hides another.
        edges = np.linspace(t - width, t + width, len(bars) + 1)
        for (where, colour), left, right in zip(bars, edges, edges[1:], strict=False):
            regions.fill_betweenx(line.along, left, right, where=where, color=colour, linewidth=0)
    regions.set(title="Events", xlabel="t", ylabel=line.label)
    regions.set(xlim=(0, 1.03 * model.maturity), ylim=line.along[[0, -1]])
    regions.legend(
        handles=drawn.values(),
        fontsize="small",
        loc="upper center",
        bbox_to_anchor=(0.5, -0.15),
        ncols=4,
        frameon=False,
    )

    index = max(
        grid.events[::-1], key=lambda i: float((run.lift(i, line.x) * run.inside(grid.times[i], line.x)).mean())
    )
    before = run.surface.unlifted(index, model).value(line.x)
    before = before.masked_fill(~run.inside(grid.times[index], line.x), torch.nan)
    values.plot(line.along, before, color=GREY, label="before the facelift")
    if run.surface.lifted(index):
        after = torch.maximum(before, run.shown.after[index].value(line.x))
        values.plot(line.along, after, color=BLUE, label="after it")
        values.fill_between(line.along, before, after, color=BLUE, alpha=0.12, linewidth=0)
    values.set(title=f"Value at the events of t = {grid.times[index]:.3g}", xlabel=line.label)
    values.legend(frameon=False, fontsize="small")
    return figure
