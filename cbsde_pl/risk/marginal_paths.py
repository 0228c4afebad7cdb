"""The marginal costs of a book that the networks priced: the mean of each trade's payments under the book's moves."""

import functools
import math

import torch
from torch import Tensor

from cbsde_pl.analysis.run import Run
from cbsde_pl.analysis.walk import Linearised, Paths, Walk, binding_dates
from cbsde_pl.error_bar.earnings import REPLICATES, Earnings
from cbsde_pl.errors import InputError
from cbsde_pl.problem.book import with_more
from cbsde_pl.problem.events.base import Value, before_events
from cbsde_pl.problem.model import Model
from cbsde_pl.risk.marginal_costs import bumps
from cbsde_pl.sampling.random import Stream
from cbsde_pl.strategy.rollout import Strategy
from cbsde_pl.training.ranks import Ranks

#: So small a share of the largest quantity that no path changes a move or a choice.
_BUMP = 1e-10
_DEVIATIONS, _BLOCKS, _PATHS = 2.0, 16, 2**12


def by_a_strategy(strategy: Strategy, paths: int, seed: int) -> list[tuple[float, float]]:
    """Each with twice its standard error, from about so many paths."""

    def means(model: Model) -> Tensor:
        earnings = Earnings(strategy.replaced(model), Stream(seed, "marginal costs"), Ranks())
        earnings.extend(min(paths // REPLICATES, 2 * _PATHS))
        return earnings.means()

    book, base = strategy.model, means(strategy.model)
    return _with_noise([(means(with_more(book, k, size)) - base) / size for k, size in enumerate(bumps(book, _BUMP))])


def by_a_solve(run: Run, seed: int) -> list[tuple[float, float]]:
    """Each with twice its standard error."""
    model = run.model
    if any(
        event.always and event.may_end and getattr(event, "pays", 0) for t in model.trades for event in t.model.barriers
    ):
        raise InputError(
            "A whole solve cannot tell whose rebate a barrier pays. Price the book without the trade instead."
        )
    # A trade of which there is none still has a cost, so it gets a trace.
    for k in (k for k, trade in enumerate(model.trades) if not trade.quantity):
        model = with_more(model, k, bumps(model, _BUMP)[k])
    searched = binding_dates(model, run.surface, run.config["facelift"]["inner"])
    walk = _Payments(model, run.surface, run.terminal(), 1, searched, Stream(seed, "marginal costs"))
    blocks = [walk.run(_PATHS).sums for _ in range(_BLOCKS)]
    return _with_noise([torch.stack([sums[str(k)].mean() for sums in blocks]) for k in range(len(model.trades))])


def _with_noise(replicates: list[Tensor]) -> list[tuple[float, float]]:
    return [(float(own.mean()), _DEVIATIONS * float(own.std()) / math.sqrt(len(own))) for own in replicates]


class _Payments(Walk):
    """Sums what one unit of each trade pays, under the trade's place in the book."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._places = {place: k for k, place in enumerate(self.model.places)}

    def _move(self, paths: Paths, index: int, x: Tensor) -> Tensor:
        x = super()._move(paths, index, x)
        if index in self.grid.events:
            self._collect(paths, self.grid.times[index], x, functools.partial(self._later, index))
        return x

    def stepped(self, paths: Paths, later: Paths, index: int, state: Linearised) -> None:
        t, end = self.grid.times[index : index + 2]
        for k, (trade, place) in enumerate(zip(self.model.trades, self.model.places, strict=True)):
            for at in (paths, later) * (trade.model.driver.has_running_part and t < place.maturity):
                own = place.own(at.x)
                rate = trade.model.driver.running_part((t + end) / 2, own, 0 * own[:, 0], 0 * own)
                at.add(str(k), rate * place.alive(at.x) * (end - t) / 2)
        if index + 1 == self.grid.last and len(x := later.x):
            if self.model.constraint is not None:
                self.charge(later, moves := self.moves_at(index + 1, self.model.constraint, x))
                x = self.model.dynamics.confine(moves.ends)
            self._collect(later, end, x, self.model.bare_payoff)

    def _collect(self, paths: Paths, t: float, x: Tensor, later: Value) -> None:
        events = self.model.events_at(t)
        for place, event in enumerate(events):
            cash, _, x = event.happen(t, x, before_events(events[place + 1 :], t, later))
            if (k := self._places.get(getattr(event, "place", None))) is not None:  # type: ignore[arg-type]
                paths.add(str(k), cash / self.model.trades[k].quantity)
