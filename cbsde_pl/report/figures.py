"""The report's figures. Above one dimension they are slices through x0."""

import contextlib
from pathlib import Path

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import Tensor

from cbsde_pl.analysis.run import Run
from cbsde_pl.backtest.trading import Backtest, at_limit
from cbsde_pl.errors import UnsuitableError
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.grid.values import values_at
from cbsde_pl.report.style import BLUE, GREY, ORANGE, draw_limits, panels


class Slice:
    """A line of states through x0: one asset moves, or with ``asset`` None all of them together."""

    def __init__(self, run: Run, asset: int | None) -> None:
        self.run, self.model, self.asset = run, run.model, asset or 0
        first, last = run.surface.after[0].network.coordinates, run.surface.final.coordinates
        steps = torch.linspace(0, 1, 301, dtype=torch.float64)[:, None]
        reach = torch.full_like(self.model.x0, 2.2 if asset is not None or run.dim < 4 else 1.5)
        ends = torch.stack([frame.decode(sign * reach) for frame in (first, last) for sign in (-1, 1)])
        line = self.model.dynamics.confine(torch.lerp(ends.amin(0), ends.amax(0), steps))
        self.x = line if asset is None else torch.where(torch.arange(self.model.dim) == asset, line, self.model.x0)
        self.x[:, self.model.noises :] = self.model.x0[self.model.noises :]
        self.along = self.x[:, self.asset].numpy()
        others = "all assets moving together" if asset is None else "the others at x0"
        names = run.stated.names
        self.name = names[self.asset] if names else "x" if self.model.noises == 1 else f"x[{self.asset}]"
        self.label = self.name + f", {others}" * (self.model.noises > 1)

    def at(self, t: float) -> tuple[Tensor, Tensor]:
        """The value (n,) and the holdings (n, d) after any events at t, NaN outside the trained region."""
        value, delta = self.run.hedge_after_events(t, self.x)
        outside = ~self.run.inside(t, self.x)
        return value.masked_fill(outside, torch.nan), delta.masked_fill(outside[:, None], torch.nan)


def overview(line: Slice, grids: Grids | None) -> Figure:
    """The payoff against its facelift, and value and delta over time."""
    run, model = line.run, line.model
    figure, (payoffs, values, deltas) = panels(3)
    payoff = model.payoff(line.x)
    lifted = payoff + run.final_lift(line.x)
    payoffs.plot(line.along, payoff, color=GREY, label="payoff")
    payoffs.plot(line.along, lifted, color=BLUE, label="facelift")
    payoffs.fill_between(line.along, payoff, lifted, color=BLUE, alpha=0.12, linewidth=0)
    dates = run.dates[:-1]
    shown = sorted({dates[round(share * (len(dates) - 1))] for share in (0, 0.5, 0.8, 1)})
    second = dict(zip(shown, values_at(grids, shown), strict=True)) if grids and model.noises == 1 else {}
    for t, colour in zip(shown, colormaps["viridis"](np.linspace(0.05, 0.8, len(shown))), strict=True):
        value, delta = line.at(t)
        values.plot(line.along, value, color=colour, label=f"t = {t:.3g}")
        deltas.plot(line.along, delta[:, line.asset], color=colour)
        if t in second:
            x, style = line.along[::12], {"color": colour, "markersize": 3}
            with contextlib.suppress(UnsuitableError):  # by then a memory may have left its start for good
                value, delta = second[t].value_and_gradient(line.x[::12])
                values.plot(x, value, "o", label="by the grid" if t == shown[-1] else None, **style)
                deltas.plot(x, delta[:, line.asset], "o", **style)
    draw_limits(deltas, model.constraint, model.dim, line.asset)
    left = " after that date's events" * bool(run.surface.grid.events)
    titles = ("Payoff and its facelift", "Value" + left, "Delta" + f" of {line.name}" * (model.noises > 1))
    for axis, title in zip((payoffs, values, deltas), titles, strict=True):
        axis.set(title=title, xlabel=line.label)
        if axis.get_legend_handles_labels()[0]:
            axis.legend(frameon=False, fontsize="small", loc="center right" if axis is deltas else "best")
    return figure


def binding(line: Slice) -> Figure:
    """Delta over time and state, hatched where the holdings are at a limit."""
    figure, (axis,) = panels(1, width=8)
    times = np.linspace(0, line.model.maturity, 81)[:-1]
    values, holdings = map(torch.stack, zip(*map(line.at, times), strict=True))
    bound = at_limit(line.model.constraint, line.x.expand_as(holdings), values.nan_to_num(), holdings.nan_to_num())
    bound &= ~holdings[..., 0].isnan()
    mesh = axis.pcolormesh(times, line.along, holdings[..., line.asset].T, cmap="Blues", shading="nearest")
    figure.colorbar(mesh, label="delta")
    if bound.any():
        axis.contourf(
            times, line.along, bound.T.double(), levels=[0.5, 1.5], colors=[ORANGE], alpha=0.55, hatches=["//"]
        )
    title = "Hatched: the holdings are at a limit" if bound.any() else "The holdings reach no limit on this slice"
    axis.set(title=title, xlabel="t", ylabel=line.label)
    axis.grid(False)
    return figure


def surplus(outcome: Backtest) -> Figure:
    figure, (histogram, scatter) = panels(2, width=5.5)
    hedges = [(outcome.learned[0], "learned hedge", BLUE)]
    hedges += [(outcome.clipped[0], "clipped free hedge", ORANGE)] if outcome.clipped else []
    bins = np.histogram_bin_edges(torch.cat([trades.surplus for trades, _, _ in hedges]), 60)
    for trades, label, colour in hedges:
        histogram.hist(trades.surplus, bins, color=colour, alpha=0.6, label=label, log=True)
        scatter.plot(trades.scenarios.prices[:, -1].mean(1), trades.surplus, ".", color=colour, markersize=2)
    histogram.set(title="Final surplus", xlabel="wealth less payoff", ylabel="paths")
    histogram.legend(frameon=False, fontsize="small")
    single = outcome.learned[0].scenarios.prices.shape[2] == 1
    scatter.set(title="Final surplus by final price", xlabel="x at T" if single else "mean of x at T")
    return figure


def training(run: Run, directory: Path | None) -> Figure:
    """Losses from the TensorBoard events, where they are still there, and each stage's error and lift."""
    figure, (losses, errors) = panels(2, width=5.5)
    if directory is not None:
        events = EventAccumulator(str(directory), size_guidance={"scalars": 0, "images": 1}).Reload()
        for kind, label, colour in (("facelift", "facelift (Huber or L1)", ORANGE), ("dbdp", "DBDP (squared)", BLUE)):
            if f"{kind}/loss" in events.Tags()["scalars"]:
                points = [(event.step, max(event.value, 1e-16)) for event in events.Scalars(f"{kind}/loss")]
                losses.semilogy(*zip(*points, strict=True), ".", markersize=3, color=colour, label=label)
    losses.set(title="Training loss, in units of the values' scale", xlabel="optimiser step, from T back to 0")
    grid = run.surface.grid
    time_of = {grid.label(index): t for index, t in enumerate(grid.times)}
    series = (("dbdp", "fit_error", BLUE), ("facelift", "fit_error", ORANGE), ("facelift", "lift", GREY))
    for kind, key, colour in series:
        stages = {name: f for name, f in run.result["stages"].items() if name.startswith(kind) and f.get(key, 0) > 0}
        if stages:
            times = [time_of[name.partition("_")[2]] for name in stages]
            label = "mean lift" if key == "lift" else f"{kind} fit error"
            errors.semilogy(times, [f[key] for f in stages.values()], "o", markersize=4, color=colour, label=label)
    errors.set(title="By stage, in money", xlabel="t")
    for axis in (losses, errors):
        if axis.lines:
            axis.legend(frameon=False, fontsize="small")
    return figure
