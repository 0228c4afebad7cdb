"""A problem in the checked form that the numerics use."""

import dataclasses
import datetime
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from cbsde_pl.config.loading import Config
from cbsde_pl.formulas.calendar import Calendar
from cbsde_pl.formulas.user_function import UserFunction
from cbsde_pl.problem.constraints.base import Constraint, allowed
from cbsde_pl.problem.coverage import surface_cautions
from cbsde_pl.problem.drivers.base import Driver
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.events.base import Event, Outcome, through_events
from cbsde_pl.problem.events.binding import Timeline
from cbsde_pl.problem.events.ex_dividend import just_before
from cbsde_pl.problem.events.in_book import Place
from cbsde_pl.problem.events.observations import Observation
from cbsde_pl.problem.events.term_sheet import Settlement
from cbsde_pl.problem.pillars import Pillars
from cbsde_pl.problem.reach import out_of_reach
from cbsde_pl.problem.units import maturity_in_days, missing_percent_signs
from cbsde_pl.torch_state import torch_defaults

#: The times at which a payment that may be made at any time is sampled.
_MOMENTS = 256


@dataclass
class Reading:
    """How a problem's input was read."""

    calendar: Calendar = field(default_factory=Calendar)
    #: The curves and tables, and the dates in formulas, by key.
    tables: dict[str, Pillars] = field(default_factory=dict)
    dates: dict[str, set[datetime.date]] = field(default_factory=dict)
    caveats: list[str] = field(default_factory=list)
    timeline: Timeline = field(default_factory=Timeline)
    #: The last fixing and its payment.
    final: Observation | None = None
    #: What the run that it was rebuilt from had understood, since a description holds plain times and values.
    recalled: Mapping[str, str] | None = None
    #: The config that it was built from, in which a parameter may stand for more than the problem shows.
    config: Config | None = None


@dataclass(frozen=True, eq=False)
class Trade:
    """One of a book's. ``model`` is that of one unit of it alone."""

    name: str
    quantity: float
    model: "Model"


@dataclass(frozen=True, eq=False)
class Model:
    """All of it takes and returns float64 tensors."""

    dynamics: Dynamics
    driver: Driver
    #: Without the events at T.
    bare_payoff: UserFunction
    constraint: Constraint | None
    #: The market's state, followed by the ``memory`` of these names.
    x0: Tensor
    maturity: float
    events: tuple[Event, ...] = ()
    memory: tuple[str, ...] = ()
    reading: Reading = field(default_factory=Reading)
    #: Of a book, whose payoff is 0 since its ``events`` pay everything: the trades, and where each has its memory.
    trades: tuple[Trade, ...] = ()
    places: tuple[Place, ...] = ()

    @property
    def dim(self) -> int:
        return len(self.x0)

    @property
    def noises(self) -> int:
        """The dimension of the market, and of its Brownian motion."""
        return self.dim - len(self.memory)

    @functools.cached_property
    def payoff(self) -> Settlement:
        return Settlement(self.bare_payoff, self.events_at(self.maturity), self.maturity)

    @property
    def event_times(self) -> list[float]:
        return sorted({t for event in self.events for t in event.times})

    @property
    def always(self) -> bool:
        """Whether some event happens at all times."""
        return any(event.always for event in self.events)

    @functools.cached_property
    def barriers(self) -> list[Event]:
        """The events that end the claim or set a flag at any time, and by nobody's choice."""
        return [event for event in self.events if event.always and not event.is_choice]

    @property
    def term_sheet(self) -> list[Event]:
        """The problem's own events, in its order, and then their copies for dates that must wait their turn."""
        return [event for event in self.events if not event.implied]

    @property
    def is_game(self) -> bool:
        """Whether the issuer has a choice, so that the price is no supremum over strategies."""
        return any(event.is_choice and event.chooser < 0 and (event.always or event.times) for event in self.events)

    def with_rate_shift(self, size: float) -> "Model":
        """With what is paid after its fixing discounted at a rate that is higher by ``size``."""
        if not self.is_deferred:
            return self
        events = tuple(event.with_rate_shift(size) for event in self.events)
        payoff = self.bare_payoff.scaled(math.exp(-size * self.final_delay))
        return dataclasses.replace(self, events=events, bare_payoff=payoff)

    def shifted(self, shifts: Tensor, until: float | None = None) -> "Model":
        """On the market that ``Dynamics.shifted`` gives. A barrier that is ``watched`` is moved as it was before."""
        dynamics = self.dynamics.shifted(shifts, until)
        return dataclasses.replace(self, dynamics=dynamics, driver=self.driver.on(dynamics))

    @property
    def is_deferred(self) -> bool:
        """Whether anything is paid after its fixing."""
        return bool(self.final_delay) or any(event.is_deferred for event in self.events)

    @property
    def final_delay(self) -> float:
        return self.reading.final.paid - self.maturity if self.reading.final else 0.0

    @functools.cached_property
    def opening(self) -> Outcome:
        """What happens at t = 0 and x0 without the holder's choice."""
        events = [event for event in self.events_at(0.0) if not event.is_choice]
        return through_events(events, 0.0, self.x0[None], self.payoff)

    def within_limit(self, x: Sequence[float], price: float, gradient: Sequence[float]) -> list[float]:
        """The allowed shares nearest to a gradient, at the market's state x and today's memory."""
        memory = self.x0[self.noises :].tolist()
        state, slope = self.x0.new_tensor([[*x, *memory]]), self.x0.new_tensor([[*gradient, *[0.0] * len(memory)]])
        return allowed(self.constraint, state, state.new_tensor([price]), slope)[0, : self.noises].tolist()

    def limit_at(self, t: float) -> Constraint | None:
        """At a constraint date. A claim that ends at once has no hedge to limit."""
        return None if not t and self.opening.ends else self.constraint

    @torch_defaults()
    def cautions(self) -> list[str]:
        """Signs that the problem is not the one that was meant."""
        if self.trades:
            return _by_trade({trade.name: trade.model.cautions() for trade in self.trades})
        note = f"The claim is already knocked out at t = 0. It is worth what it pays now, {float(self.opening.cash):g}."
        schedules, maturity = [*self.dynamics.schedules, *self.driver.schedules], self.maturity
        units = missing_percent_signs(schedules, maturity) + maturity_in_days(schedules, maturity)
        units += self.dynamics.market.cautions(self.x0)
        # In the wrong units the paths say nothing of what is within reach.
        units = units or out_of_reach(
            self.bare_payoff.formulas, self.driver, self.events, self.x0, maturity, self.memory
        )
        units = units + surface_cautions(self.bare_payoff, self.driver, self.events, self.x0, maturity)
        return self.reading.caveats + units + self.driver.cautions(self.x0, maturity) + [note] * bool(self.opening.ends)

    def payments(self, x: Tensor) -> Tensor:
        """The least and the most of each thing that is paid at the states x (n, d): at T, as a rate, or at events."""
        # A rate need not be finite at 0 or at T.
        moments = [
            self.maturity * share for share in (1e-6, *((k + 0.5) / _MOMENTS for k in range(_MOMENTS)), 1 - 1e-6)
        ]
        rated = moments if self.driver.has_running_part and not self.driver.steady else moments[:1]
        rates = (self.driver.running_part(t, x, 0 * x[:, 0], 0 * x) for t in rated)
        times = [(event, moments if event.always else event.times) for event in self.events]
        cash = (e.paid(t, x, self.payoff) for e, listed in times for t in (listed[-1:] if e.steady else listed))
        return torch.stack([end for paid in itertools.chain([self.payoff(x)], rates, cash) for end in paid.aminmax()])

    def events_at(self, t: float) -> list[Event]:
        """At a constraint date."""
        return [event for event in self.events if event.happens_at(t)]

    def watched(self, dates: Sequence[float]) -> "Model":
        """With the events that happen always looked at on these dates only."""
        if not self.always:
            return self
        spacing = sum((b - a) ** 2 for a, b in itertools.pairwise(dates)) / self.maturity
        events = tuple(event.watched(spacing, self.constraint is not None) for event in self.events)
        # A barrier sees the spot on both sides of a fall.
        barriers = [event for event in events if event.always and not event.is_choice]
        early = [copy for fall in events if fall.moves_market for copy in just_before(fall, barriers)]
        return dataclasses.replace(self, events=(*early, *events))


def _by_trade(notes: Mapping[str, list[str]]) -> list[str]:
    """Each note once, after the names of the trades that have it, unless all do."""
    blamed: dict[str, list[str]] = {}
    for name, note in ((name, note) for name, own in notes.items() for note in own):
        blamed.setdefault(note, []).append(name)
    return [note if len(own) == len(notes) > 1 else f"{', '.join(own)}: {note}" for note, own in blamed.items()]


def probe(model: Model, rows: int, when: float = 0.37) -> dict[str, Tensor]:
    """Every function of the problem at fixed points around x0 and at the share ``when`` of T, by name."""
    noise = torch.randn(3, rows, model.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    dynamics, t = model.dynamics, when * model.maturity
    spread = torch.linspace(0, 2.5, rows, dtype=torch.float64)[:, None] * model.maturity**0.5
    x = model.x0.repeat(rows, 1)
    # Stored runs are recognised by their values at these very points.
    x = dynamics.displace(0.0, x, noise[0] * spread)
    x[:, model.noises :] += noise[0, :, model.noises :].abs().round()
    payoff = model.payoff(x)
    size = payoff.abs().mean().item() or 1.0
    values = {
        "payoff": payoff,
        "drift": dynamics.drift_at(t, x),
        "vol": dynamics.to_z(t, x, noise[1]),
        "driver": model.driver(t, x, payoff.flip(0), size * noise[2] / model.dim**0.5),
    }
    for i, event in enumerate(model.events):
        cash, ends, after = event.happen(
            event.times[int(when * len(event.times))] if event.times else t, x, lambda _: payoff
        )
        values[f"events[{i}]"] = cash + ends + after[:, 0 if event.moves_market else model.noises :].sum(1)
    if model.constraint is not None:
        values["constraint"] = model.constraint.project(noise[1] * torch.logspace(-6, 9, rows).to(x)[:, None])
    return values
