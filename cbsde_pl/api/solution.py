"""The result of a solve."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.analysis.run import Run
from cbsde_pl.backtest.trading import backtest, fresh_scenarios, replay
from cbsde_pl.error_bar.check import recheck
from cbsde_pl.errors import AccuracyWarning, ExtrapolationWarning, InputError, nearest
from cbsde_pl.formulas.values import count, file_path, number, numbers, points, result_dtype
from cbsde_pl.report.summary import aligned, html_table, run_lines, with_error
from cbsde_pl.risk.greeks import gamma, theta
from cbsde_pl.risk.reserve import reserve
from cbsde_pl.risk.second_opinion import free_price, grid_figures, grids_of
from cbsde_pl.risk.sensitivities import sensitivities
from cbsde_pl.storage.output import output_file
from cbsde_pl.tables.backtest import export, read_prices
from cbsde_pl.tables.states import StateTable
from cbsde_pl.torch_state import torch_defaults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution:
    """The value and the hedge at any time in [0, T), made by ``solve`` or ``load``.

    At a grid time they are taken after that date's facelift. Between grid times they run from the value
    before the earlier facelift to the value after the later one. Results are CPU tensors in the floating dtype of x.

    At an event's time they are those just before the event. A claim's memory is given by keyword, as a number or
    one for each point, and is at its start by default.

    Attributes:
        result: what ``result.json`` holds.
        problem: None if the run was loaded without the Python functions that its problem needs.
        directory: where the run is stored, or None.
    """

    def __init__(self, run: Run, progress: bool = True) -> None:
        self._run, self._progress = run, progress
        self._free: Run | None = None
        self.result, self.problem, self.directory = run.result, run.problem, run.directory

    @property
    def price(self) -> float:
        """The value at t = 0 and x0."""
        return float(self.result["price"])

    @property
    def error(self) -> float | None:
        """The true price lies within this of ``price``, 19 times in 20. None if the run has no error bar."""
        error: float | None = self.result.get("error")
        return error

    @property
    def times(self) -> list[float]:
        """The grid from 0 to T, sub-steps included."""
        grid = self._run.surface.grid
        return [grid.times[index] for index in grid.listed]

    @property
    def dates(self) -> list[float]:
        """The constraint dates, from 0 to T."""
        return self._run.dates

    @torch_defaults()
    def value(self, t: float, x: Any, **memory: Any) -> Tensor:
        """The least capital that covers the claim: x (n, d) -> (n,)."""
        t, states = self._inputs(t, x, memory)
        value = sum(weight * network.value(states) for weight, network in self._run.shown.blend(t))
        return torch.as_tensor(value).to(result_dtype(x))

    @torch_defaults()
    def delta(self, t: float, x: Any, **memory: Any) -> Tensor:
        """The shares to hold, always inside the constraint: x (n, d) -> (n, d)."""
        delta = self._run.hedge(*self._inputs(t, x, memory))[1][:, : self._run.dim]
        cast = delta.to(result_dtype(x))
        # Rounding away from 0 could step over a limit.
        return torch.where(cast.abs() > delta.abs(), cast.nextafter(torch.zeros_like(cast)), cast)

    @torch_defaults()
    def z(self, t: float, x: Any, **memory: Any) -> Tensor:
        """Z = σᵀ·delta: x (n, d) -> (n, d)."""
        t, states = self._inputs(t, x, memory)
        return self._run.model.dynamics.to_z(t, states, self._run.hedge(t, states)[1])[:, : self._run.dim].to(
            result_dtype(x)
        )

    @torch_defaults()
    def gamma(self, t: float, x: Any, **memory: Any) -> Tensor:
        """The derivative of delta in x: x (n, d) -> (n, d, d)."""
        return gamma(self._run, *self._inputs(t, x, memory)).to(result_dtype(x))

    @torch_defaults()
    def theta(self, t: float, x: Any, **memory: Any) -> Tensor:
        """The derivative of the value in t, at a date just after it: x (n, d) -> (n,)."""
        return theta(self._run, *self._inputs(t, x, memory)).to(result_dtype(x))

    @torch_defaults()
    def trained(self, t: float, x: Any, **memory: Any) -> Tensor:
        """Whether each point lies in the region where the networks were trained: x (n, d) -> (n,) bool."""
        return self._run.inside(self._time(t), self._states(x, memory))

    @torch_defaults()
    def z_along(self, paths: Any) -> Tensor:
        """Z at the start of each step: paths (n, len(times), d) -> (n, len(times) − 1, d)."""
        states, dim = self._paths(paths), self._run.dim
        z = [self.z(t, states[:, i, :dim], **self._named(states[:, i])) for i, t in enumerate(self.times[:-1])]
        return torch.stack(z, dim=1).to(result_dtype(paths))

    @torch_defaults()
    def k_increments(self, paths: Any) -> Tensor:
        """The lift at each grid time, 0 between dates: paths (n, len(times), d) -> (n, len(times)). K sums them."""
        states, surface = self._paths(paths), self._run.surface
        lifts = states.new_zeros(states.shape[:2])
        for index in surface.grid.dates[:-1]:
            k = surface.grid.listed.index(index)
            x = self._inputs(surface.grid.times[index], states[:, k, : self._run.dim], self._named(states[:, k]))[1]
            lifts[:, k] = self._run.lift(index, x)
        lifts[:, -1] = self._run.final_lift(states[:, -1])
        return lifts.to(result_dtype(paths))

    @torch_defaults()
    def check(
        self, paths: int = 16384, *, effort: int | None = None, tolerance: float | None = None, seed: int = 0
    ) -> dict[str, Any]:
        """Repeat the error check on fresh paths, with a search at every date. It warns if the error is too large.

        ``effort`` is twice the run's by default, and ``tolerance`` the run's. The keys are those of ``result``,
        and ``grid`` with the price, the error and the delta by the grid, or None where that does not take the problem.
        """
        config = self._run.config
        effort = 2 * config["search"]["effort"] if effort is None else count(effort, "effort")
        tolerance = config["check"]["tolerance"] if tolerance is None else number(tolerance, "tolerance")
        if tolerance <= 0:
            raise InputError(f"tolerance is {tolerance}. Give a positive share of the price, such as 0.005.")
        figures = recheck(self._run, max(16, count(paths, "paths")), min(64, effort), seed, tolerance)
        if figures["warning"]:
            warnings.warn(figures["warning"], AccuracyWarning, stacklevel=3)
        return {
            "price": self.price,
            "delta": self.result["delta"],
            **figures,
            "grid": grid_figures(grids_of(self._run)),
        }

    @torch_defaults()
    def greeks(self, paths: int | None = None, *, seed: int = 0) -> dict[str, Any]:
        """Plain derivatives of the price: delta, gamma, theta, vega, rho, dividend, correlation and limit.

        ``limit`` is that in λ for the set λ·C. Each has its ``noise``, which is no error bar, and any that the model
        does not have is named under ``left_out`` with the reason. No new solve is needed.
        """
        return sensitivities(self._run, None if paths is None else count(paths, "paths"), seed)

    @torch_defaults()
    def compare(self, *levels: str | float, seed: int = 0) -> dict[str, Any]:
        """The price without the limit, and the ``reserve`` that the limit adds, by date and by asset.

        ``shifts`` says how far each of ``levels``, a parameter's name or a number in a formula, must move for the
        claim without a limit to cost as much. By default they are all that the claim compares something with.
        """
        if self._run.model.constraint is None:
            raise InputError("This run has no constraint, so there is no limit whose cost could be shown.")
        return reserve(self._run, free_price(self._run, self._unconstrained, seed), levels, seed)

    @torch_defaults()
    def backtest(
        self,
        paths: int = 2000,
        steps: int = 200,
        *,
        seed: int = 0,
        prices: str | os.PathLike[str] | None = None,
        out: str | os.PathLike[str] | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> dict[str, Any]:
        """Trade the hedge on ``paths`` simulated paths of ``steps`` steps, or on the CSV file ``prices``.

        Returns the surplus and the shortfall under ``learned``, and those of the clipped unconstrained hedge under
        ``clipped``, for which the problem is solved without its limit once.
        ``out`` is a CSV file for the trades. ``decimal`` and ``encoding`` describe ``prices``.
        """
        model = self._run.model
        if prices is None:
            groups = [fresh_scenarios(model, count(paths, "paths"), count(steps, "steps"), seed)]
        else:
            groups = read_prices(model, StateTable(file_path(prices, "prices"), self._run, decimal, encoding))
        outcome = backtest(self._run, groups, self._unconstrained)
        if out is not None:
            with output_file(out, prices) as file:
                export(self._run, outcome.learned, file)
        # Simulated paths leave the region now and then by design. A user's prices may all lie outside it.
        if (outside := outcome.summary["outside"]) > (0.01 if prices is None else 0):
            message = f"{outside:.1%} of the prices lie outside the trained region: raise sampling.spread."
            warnings.warn(message, ExtrapolationWarning, stacklevel=3)
        return outcome.summary

    @torch_defaults()
    def report(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write the report as one HTML page, by default ``report.html`` in the run directory. Returns its path."""
        from cbsde_pl.report.page import report  # matplotlib takes a second to import

        if path is None:
            if self.directory is None:
                raise InputError('This run has no directory, so name the page, as in report("report.html").')
            path = self.directory / "report.html"
        with output_file(path) as file:
            file.write(report(self._run, self._unconstrained))
        return Path(path).expanduser()

    @torch_defaults()
    def plot(self, asset: int = 0) -> "Figure":
        """The payoff and its facelift, and value and delta over time, along one asset with the others at x0."""
        from cbsde_pl.report.figures import Slice, overview

        if asset not in range(self._run.dim):
            raise InputError(f"asset is {asset!r:.40}, but there are {self._run.dim} assets, numbered from 0.")
        return overview(Slice(self._run, int(asset)), None)

    def _unconstrained(self) -> Run:
        """The same problem without its limit. It is solved when first needed, and kept beside the run."""
        from cbsde_pl.api.running import solve_unconstrained  # Lightning takes seconds to import

        self._free = self._free or solve_unconstrained(self._run, self._progress)
        return self._free

    def __str__(self) -> str:
        return aligned(run_lines(self._run))

    def _repr_html_(self) -> str:
        return html_table(run_lines(self._run))

    def __repr__(self) -> str:
        return f"Solution(price={with_error(self.price, self.error)}, dim={self._run.dim}, dates={len(self.dates) - 1})"

    def _inputs(self, t: float, x: Any, memory: Mapping[str, Any]) -> tuple[float, Tensor]:
        t, states = self._time(t), self._states(x, memory)
        if outside := int((~self._run.inside(t, states)).sum()):
            warnings.warn(
                f"{outside} of {len(states)} points lie outside the trained region at t = {t:g}, where results are "
                "extrapolated. Solve with a larger sampling.spread, or from an x0 near them.",
                ExtrapolationWarning,
                stacklevel=4,
            )
        return t, states

    def _states(self, x: Any, memory: Mapping[str, Any]) -> Tensor:
        market, starts = points(x, self._run.dim), self._run.memory
        for name in memory.keys() - starts.keys():
            raise InputError(f"The claim has no memory named {name}. {nearest(name, starts) if starts else ''}".strip())
        columns = []
        for name, given in (starts | dict(memory)).items():
            column = numbers(given.double() if isinstance(given, Tensor) else np.asarray(given) * 1, name).reshape(-1)
            if len(column) not in (1, len(market)):
                raise InputError(f"{name} has {len(column)} entries for {len(market)} points. Give one, or one each.")
            columns.append(column.expand(len(market))[:, None])
        return torch.cat([market, *columns], dim=1)

    def _time(self, t: float) -> float:
        t, maturity = number(t, "t"), self._run.surface.grid.times[-1]
        if not 0 <= t < maturity:
            raise InputError(f"t = {t:g} is outside [0, T) = [0, {maturity:g}). At T the value is the payoff.")
        return t

    def _paths(self, paths: Any) -> Tensor:
        states, shape = numbers(paths, "paths"), (len(self.times), self._run.dim)
        if states.shape[1:] != shape:
            raise InputError(
                f"paths has shape {tuple(states.shape)}. It must be (n, {shape[0]}, {shape[1]}): "
                "the state at each of solution.times."
            )
        if not self._run.memory:
            return states
        return torch.stack([at.arrived for at in replay(self._run.model, self.times, states)], dim=1)

    def _named(self, states: Tensor) -> dict[str, Tensor]:
        return dict(zip(self._run.memory, states[:, self._run.dim :].T, strict=True))
