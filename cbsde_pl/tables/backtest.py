"""A backtest's prices in, and its trades out."""

import bisect
import csv
import itertools
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import IO

import numpy as np
import torch

from cbsde_pl.analysis.run import Run
from cbsde_pl.backtest.trading import Scenarios, Trades
from cbsde_pl.errors import InputError
from cbsde_pl.formulas.csv_table import as_text
from cbsde_pl.problem.problem import Model
from cbsde_pl.tables.states import StateTable


def read_prices(model: Model, table: StateTable) -> list[Scenarios]:
    """The table's paths, told apart by its optional column `path`, and grouped by their times."""
    column = table.names.index("path") if "path" in table.names else None
    rows: dict[str, list[tuple[int, np.ndarray]]] = defaultdict(list)
    for chunk in table.chunks():
        for line, cells, numbers in zip(chunk.lines, chunk.cells, chunk.numbers, strict=True):
            rows["1" if column is None else _label(cells[column])].append((line, numbers))
    if not rows:
        raise InputError(f"{table.path} has no rows of prices.")
    groups: dict[tuple[float, ...], dict[str, np.ndarray]] = defaultdict(dict)
    for label, path in rows.items():
        path.sort(key=lambda row: row[1][0])
        _check_path(model, table, label, path)
        times = _on_events(model, table, path)
        groups[times][label] = np.stack([row[1][1:] for row in path]) + _dividends(model, times).numpy()
    return [Scenarios(list(t), torch.from_numpy(np.stack(list(g.values()))), list(g)) for t, g in groups.items()]


def _dividends(model: Model, times: Sequence[float]) -> torch.Tensor:
    """(times, assets). A file has an ex-date's price after the fall, as a market quotes it, and a path before it."""
    x, paid = model.x0[None], model.x0.new_zeros(len(times), model.noises)
    for fall in (event for event in model.events if event.moves_market):
        for k in (k for k, t in enumerate(times) if fall.happens_at(t)):
            paid[k] = (x - fall.happen(times[k], x, model.payoff).x)[0, : model.noises]
    return paid


def _label(cell: str) -> str:
    """The same for labels that look the same."""
    return " ".join(unicodedata.normalize("NFKC", cell).split())


def _on_events(model: Model, table: StateTable, path: list[tuple[int, np.ndarray]]) -> tuple[float, ...]:
    """A path's times, with those that were rounded put on T and on the times of the events."""
    times = np.array([row[1][0] for row in path])
    for t in (t for t in [*model.event_times, model.maturity] if t > times[0]):
        row = int(np.abs(times - t).argmin())
        if abs(times[row] - t) > 1e-3 * model.maturity:
            raise InputError(
                f"{table.path}: the path from row {path[0][0]} has no price at t = {t:.6g}, when an event happens."
            )
        times[row] = t
    return tuple(times.tolist())


def _check_path(model: Model, table: StateTable, label: str, path: list[tuple[int, np.ndarray]]) -> None:
    def bad_time(row: tuple[int, np.ndarray], cause: str) -> InputError:
        return table.refusal(row[0], table.time, float(row[1][0]), cause)

    for earlier, later in itertools.pairwise(path):
        if earlier[1][0] == later[1][0]:
            raise bad_time(later, "occurs twice in one path. Tell paths apart with a column named path")
    if len(path) < 2 or abs(path[-1][1][0] / model.maturity - 1) > 1e-3 or path[-2][1][0] >= model.maturity:
        cause = f"ends the path {label!r:.40}, which must have two rows or more and end at T = {model.maturity:g}"
        last = path[-1][1][0]
        raise bad_time(path[-1], f"{cause}. {table.time_advice(last)}" if last > model.maturity else cause)
    if path[0][1][0] < 0:
        raise bad_time(path[0], f"is negative. {table.time_advice(0)}")
    floor, ceiling = model.dynamics.market.floor.numpy(), model.dynamics.market.ceiling.numpy()
    for line, numbers in path:
        for i in np.flatnonzero((numbers[1:] < floor) | (numbers[1:] > ceiling)):
            raise table.refusal(line, table.columns[i], float(numbers[i + 1]), "is outside the state space")


def export(run: Run, results: list[Trades], file: IO[str]) -> None:
    """A row for each path and time. K takes each date's lift at the first time that is not before the date."""
    writer, axes = csv.writer(file, lineterminator="\n"), range(1, run.dim + 1)
    writer.writerow(["path", "t", *(f"x{i}" for i in axes), *run.memory, *(f"holding{i}" for i in axes), "wealth", "K"])
    grid = run.surface.grid
    for trades in results:
        times, prices = trades.scenarios.times, trades.states
        lifts = torch.zeros_like(trades.wealth)
        for index in grid.dates[:-1]:
            if (date := grid.times[index]) >= times[0]:
                k = bisect.bisect_left(times, date - 1e-9 * times[-1])
                lifts[:, k] += run.lift(index, prices[:, k])
        lifts[:, -1] += run.final_lift(prices[:, -1])
        lifts[:, 1:] *= trades.alive[:, :-1]
        quoted = prices - torch.nn.functional.pad(_dividends(run.model, times), (0, len(run.memory)))
        columns = torch.cat(
            [quoted, trades.holdings[..., : run.dim], trades.wealth[..., None], lifts.cumsum(1)[..., None]], dim=2
        )
        for label, rows in zip(map(as_text, trades.scenarios.labels), columns, strict=True):
            writer.writerows(
                [label, *(f"{v:.10g}" for v in (t, *row))] for t, row in zip(times, rows.tolist(), strict=True)
            )
