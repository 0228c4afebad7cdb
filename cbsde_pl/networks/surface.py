"""The value function over time, made of the networks of a run."""

import bisect
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from cbsde_pl.networks.base import Learned, Network
from cbsde_pl.networks.composite import Composite
from cbsde_pl.networks.lifted import Lifted
from cbsde_pl.networks.records import from_record
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.time_grid import TimeGrid
from cbsde_pl.sampling.transitions import DEFAULT_PIECES
from cbsde_pl.value_function import ValueFunction

#: A time this close to a grid time, as a share of T, is that time. It may have passed through float32.
_SLACK = 2e-7


@dataclass(frozen=True)
class Surface:
    """The networks ``before`` and ``after`` the facelift, by time index. They are one object where nothing happens.

    Going backward, a date's events come between the two. Where they call for no lift, ``after`` is their Composite,
    and where a quick search finds the lift it is Lifted.

    At a grid time the value is ``after``. Between two, it runs from ``before`` at the earlier to ``after`` at
    the later, since the earlier facelift has passed by then.
    """

    grid: TimeGrid
    before: dict[int, Learned]
    after: dict[int, Learned]

    @property
    def final(self) -> Network:
        """The network at T."""
        return self.after[self.grid.last].network

    def index_at(self, t: float) -> int:
        """The last grid time that is not after t."""
        return bisect.bisect_right(self.grid.times, t + _SLACK * self.grid.times[-1]) - 1

    def blend(self, t: float) -> list[tuple[float, Learned]]:
        """The weights and networks that make up the value at t."""
        times = self.grid.times
        slack = _SLACK * times[-1]
        index = self.index_at(t)
        if t - times[index] <= slack:
            return [(1.0, self.after[index])]
        return self.within(index, t)

    def within(self, index: int, t: Any) -> list[tuple[Any, Learned]]:
        """The same within one step, whose start counts as just after its facelift. t may be a tensor."""
        share = self.grid.share(index, t)
        return [(1 - share, self.before[index]), (share, self.after[index + 1])]

    def at_rows(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For a time of its own, t (n,), at each point: the value, its gradient, and whether the point was trained."""
        times = t.new_tensor(self.grid.times)
        indices = torch.searchsorted(times, t + _SLACK * times[-1], right=True) - 1
        on_grid = t - times[indices] <= _SLACK * times[-1]
        value, gradient, inside = torch.zeros_like(t), torch.zeros_like(x), torch.ones_like(on_grid)
        for index, exact in (divmod(code, 2) for code in (2 * indices + on_grid).unique().tolist()):
            rows = ((indices == index) & (on_grid == exact)).nonzero()[:, 0]
            parts = [(t.new_ones(len(rows)), self.after[index])] if exact else self.within(index, t[rows])
            for weight, network in parts:
                part = network.value_and_gradient(x[rows])
                value[rows] += weight * part[0]
                gradient[rows] += weight[:, None] * part[1]
                inside[rows] &= network.contains(x[rows])
        return value, gradient, inside

    def lifted(self, index: int) -> bool:
        after = self.after[index]
        return after.is_searched or (self.before.get(index) is not after and not after.has_events)

    def unlifted(self, index: int, model: Model | None) -> Learned:
        """What the facelift at a date before T is taken of."""
        if index not in self.grid.events:
            return self.before[index]
        t = self.grid.times[index]
        return Composite(self.before[index], model.events_at(t) if model else None, t)

    def search_by(self, searcher: Callable[[Learned], Any]) -> None:
        """Give the facelifts that are not fitted their search, which is not stored."""
        for index in [index for index, value in self.after.items() if value.is_searched]:
            self.after[index] = dataclasses.replace(cast(Lifted, self.after[index]), searcher=searcher)

    def knocked_out(self, barriers: Sequence[Event] | None) -> "Surface":
        """With the rebate beyond ``barriers`` that are watched always, where the networks hold only a continuation."""
        times, slack = self.grid.times, _SLACK * self.grid.times[-1]
        before, after = (
            {index: Composite(network, barriers, times[index] + later) for index, network in side.items()}
            for side, later in ((self.before, slack), (self.after, 0.0))
        )
        return Surface(self.grid, dict(before), dict(after))

    def shift_start(self, amount: float) -> None:
        """Add to the value at t = 0."""
        for network in {self.after[0], *[self.before[0]] * (0 not in self.grid.events)}:
            network.offset += amount

    def to(self, device: torch.device | str) -> "Surface":
        for value in (*self.before.values(), *self.after.values()):
            value.network.to(device)
        return self

    def record(self) -> dict[str, Any]:
        return {
            "times": list(self.grid.times),
            "dates": list(self.grid.dates),
            "regular": list(self.grid.regular or ()),
            "pieces": self.grid.pieces,
            "events": list(self.grid.events),
            "bridged": self.grid.bridged,
            "shift": float(self.after[0].offset) if self.after[0].has_events else 0.0,
            "before": {index: value.network.record() for index, value in self.before.items()},
            "after": {i: v.network.record() for i, v in self.after.items() if self.lifted(i) and not v.is_searched},
            "searched": [index for index, value in self.after.items() if value.is_searched],
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], model: Model | None, facelift: Mapping[str, Any]) -> "Surface":
        """Events are not stored, so they are put back, and cut as the run's ``facelift`` settings cut them."""
        before, after = ({i: from_record(data) for i, data in record[side].items()} for side in ("before", "after"))
        grid = TimeGrid(
            tuple(record["times"]),
            tuple(record["dates"]),
            tuple(record.get("regular", ())) or None,
            record.get("pieces", DEFAULT_PIECES),
            tuple(record.get("events", ())),
            record.get("bridged", False),
        )
        surface, model = cls(grid, {**before}, {**before, **after}), model and grid.bound(model)
        for index in {*surface.grid.events} - {*after}:
            limited = model and model.limit_at(grid.times[index]) is not None and facelift["inner"]
            surface.after[index] = surface.unlifted(index, model).truncated(facelift["truncate"] if limited else None)
        surface.after.update({index: Lifted(surface.after[index]) for index in record.get("searched", ())})
        surface.after[0].offset += record.get("shift", 0.0)
        return surface


def evaluate(blend: Sequence[tuple[float, ValueFunction]], x: Tensor, gradient: bool = True) -> tuple[Tensor, Tensor]:
    """The value (n,) at x (n, d), and its gradient (n, d), or 0 if that is not wanted."""
    value, slope = x.new_zeros(len(x)), torch.zeros_like(x)
    for weight, network in blend:
        part = network.value_and_gradient(x) if gradient else (network.value(x), 0.0)
        value.add_(part[0], alpha=weight)
        slope.add_(part[1], alpha=weight)
    return value, slope
