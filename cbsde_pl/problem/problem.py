"""The constrained BSDE to solve."""

import dataclasses
import datetime
import functools
import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.config.loading import Config
from cbsde_pl.config.schema import DatedSettings, merged_settings
from cbsde_pl.errors import InputError
from cbsde_pl.formulas.calendar import Calendar
from cbsde_pl.formulas.scope import Parameters, Scope
from cbsde_pl.formulas.user_function import UserFunction
from cbsde_pl.formulas.values import vector
from cbsde_pl.input_limits import MAX_DATES, MAX_DIMENSION
from cbsde_pl.problem.builder import from_config
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.constraints.binding import as_constraint
from cbsde_pl.problem.dating import dated_events, dated_maturity, dated_parameter, tables_in, with_tables
from cbsde_pl.problem.drivers.base import Driver
from cbsde_pl.problem.drivers.function import as_driver
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.dynamics.with_memory import WithMemory
from cbsde_pl.problem.events.base import Event, Outcome, through_events
from cbsde_pl.problem.events.binding import Timeline, bound_events
from cbsde_pl.problem.events.ex_dividend import just_before
from cbsde_pl.problem.events.knock_in import KnockIn
from cbsde_pl.problem.events.observations import Observation, Payments
from cbsde_pl.problem.events.term_sheet import Settlement, memory_of
from cbsde_pl.problem.pillars import Pillars
from cbsde_pl.problem.reach import out_of_reach
from cbsde_pl.problem.units import maturity_in_days, missing_percent_signs, times_out_of_reach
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


@dataclass(frozen=True, eq=False)
class Model:
    """A problem in the checked form that the numerics use. All of it takes and returns float64 tensors."""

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

    @functools.cached_property
    def knock_ins(self) -> list[KnockIn]:
        """The events that set a flag at any time."""
        return [event for event in self.events if event.always and isinstance(event, KnockIn)]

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
        payoff = self.bare_payoff.scaled(math.exp(-size * self._final_delay))
        return dataclasses.replace(self, events=events, bare_payoff=payoff)

    @property
    def is_deferred(self) -> bool:
        """Whether anything is paid after its fixing."""
        return bool(self._final_delay) or any(event.is_deferred for event in self.events)

    @property
    def _final_delay(self) -> float:
        return self.reading.final.paid - self.maturity if self.reading.final else 0.0

    @functools.cached_property
    def opening(self) -> Outcome:
        """What happens at t = 0 and x0 without the holder's choice."""
        events = [event for event in self.events_at(0.0) if not event.is_choice]
        return through_events(events, 0.0, self.x0[None], self.payoff)

    def limit_at(self, t: float) -> Constraint | None:
        """At a constraint date. A claim that ends at once has no hedge to limit."""
        return None if not t and self.opening.ends else self.constraint

    @torch_defaults()
    def cautions(self) -> list[str]:
        """Signs that the problem is not the one that was meant."""
        note = f"The claim is already knocked out at t = 0. It is worth what it pays now, {float(self.opening.cash):g}."
        schedules, maturity = [*self.dynamics.schedules, *self.driver.schedules], self.maturity
        units = missing_percent_signs(schedules, maturity) + maturity_in_days(schedules, maturity)
        units += self.dynamics.market.cautions(self.x0)
        # In the wrong units the paths say nothing of what is within reach.
        units = units or out_of_reach(
            self.bare_payoff.formulas, self.driver, self.events, self.x0, maturity, self.memory
        )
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


@dataclass(frozen=True, eq=False)
class Problem:
    """Y_t = g(X_T) + ∫f ds − ∫Z·dB + K_T − K_t, with the hedge σ⁻ᵀZ in C and Y minimal.

    Args:
        dynamics: ``BlackScholes``, ``Heston`` or ``Diffusion``.
        driver: ``DifferentialRates``, ``Penalised``, a function f(t, x, y, z) -> (n,), a formula, or None for 0.
        payoff: a function g(x), (n, d) -> (n,), or a formula.
        constraint: ``Box``, ``Ball``, ``L1Ball``, ``Net``, an object with ``support`` and ``project``, a list of
            those that all hold, ``Cash`` or ``Leverage`` around any of that, or None.
        x0: the state at t = 0. Its length is the dimension d.
        maturity: T, in the unit of time of the rates and volatilities. Or a tenor such as "18M", or a date.
        parameters: numbers, dates, or lists with one per asset, that the formulas may use by name.
        events: ``Pay``, ``Exercise``, ``IssuerCall``, ``KnockOut``, ``KnockIn`` and ``Fix``. At one time they happen in
            the order of the list, and at T before the payoff.
        valuation_date: the date of t = 0. With it, any time may be a date, and those that are past are dropped.
        day_count: how dates become years: "act/365", "act/360", "act/act", "30/360" or "bus/252".
        calendar: the business days: an exchange's code such as "XNYS", or a list of codes and of holidays' dates.
        paid: when the payoff is paid, if that is after T.
        lag: or else the business days from T to that payment. Each event has its own.
        settings: config keys that ``solve`` and ``reference`` use unless they are given others.
    """

    dynamics: Dynamics
    driver: Any
    payoff: Any
    constraint: Any
    x0: Any
    maturity: float
    parameters: Parameters = field(default_factory=dict)
    events: Sequence[Event] = ()
    valuation_date: Any = None
    day_count: str | None = None
    calendar: Any = None
    paid: Any = None
    lag: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict, kw_only=True, repr=False)
    _model: Model = field(init=False, repr=False)

    @staticmethod
    def from_config(name_or_path: str | os.PathLike[str], *overrides: str) -> "Problem":
        """The problem of a shipped config or a YAML file, after any ``key=value`` overrides.

        It keeps the config's settings, such as its dates, so ``solve`` gives what ``cbsde train`` does.
        """
        if not isinstance(name_or_path, str | os.PathLike) or not all(isinstance(text, str) for text in overrides):
            raise InputError('from_config takes a name or a path, then strings such as "problem.maturity=2".')
        return from_config(Problem, Config.read(os.fspath(name_or_path)).overridden(overrides))

    @torch_defaults()
    def __post_init__(self) -> None:
        x0 = vector(self.x0, "x0")
        if len(x0) > MAX_DIMENSION:
            raise InputError(f"x0 has {len(x0)} entries. The limit on the dimension is {MAX_DIMENSION}.")
        calendar = Calendar.of(self.valuation_date, self.day_count, self.calendar)
        if not isinstance(self.dynamics, Dynamics):
            raise InputError(f"dynamics must be BlackScholes, Heston or Diffusion, not {self.dynamics!r:.80}.")
        if not isinstance(self.parameters, Mapping):
            raise InputError("parameters must map names to numbers, such as {'strike': 100}.")
        starts, market = memory_of(self.events, self.parameters), x0
        self._read_dates(calendar)
        merged_settings(self.settings)
        maturity, tables = float(self.maturity), tables_in(self.dynamics, self.driver)
        caveats = [note for key, table in tables.items() for note in table.cautions(maturity, key)]
        scope = Scope(self.parameters, tuple(starts), calendar)
        market_scope = scope.within(scope)
        market_scope.memory = ()
        dynamics, x0 = self.dynamics.bind(x0, market_scope), torch.cat([x0, x0.new_tensor([*starts.values()])])
        dynamics = WithMemory(dynamics, len(starts)) if starts else dynamics
        driver = as_driver(self.driver).bind(dynamics, x0, scope)
        payoff, final = UserFunction(self.payoff, "payoff", "x", "scalar", scope), self._last_fixing(calendar, driver)
        constraint = as_constraint(self.constraint, len(x0), dynamics)
        events, timeline = bound_events(self.events, driver, x0, maturity, scope)
        model = Model(
            dynamics,
            driver,
            payoff.scaled(driver.discount(maturity, final.paid)),
            constraint,
            x0,
            maturity,
            events,
            scope.memory,
            Reading(calendar, tables, scope.dates, caveats, timeline, final),
        )
        caveats += timeline.caveats + times_out_of_reach(scope.compared, maturity)
        if len(model.event_times) > MAX_DATES:
            raise InputError(f"The events have more times in all than the limit of {MAX_DATES:,}.")
        for schedule in (*dynamics.schedules, *model.driver.schedules):
            schedule.require_until(maturity)
        # A row count unlike d, so that a result with its axes swapped cannot pass.
        probe(model, 66 if model.noises == 65 else 65)
        for name, value in (("x0", market.tolist()), ("_model", model)):
            object.__setattr__(self, name, value)

    def _last_fixing(self, calendar: Calendar, driver: Driver) -> Observation:
        maturity, day = float(self.maturity), calendar.day(self.maturity)
        payments = Payments(self.paid, self.lag, calendar, maturity, "problem")
        payments.require(1)
        final = Observation(maturity, day, *payments.of(0, maturity, day), {})
        if final.paid > maturity:
            driver.require_discounts(final.paid, "The payoff")
        return final

    def _read_dates(self, calendar: Calendar) -> None:
        """Put times in place of dates and tenors. They remember those, for ``dataclasses.replace``."""
        maturity = dated_maturity(self.maturity, calendar)
        read = {
            "maturity": maturity,
            "parameters": {k: dated_parameter(v, calendar, f"parameters.{k}") for k, v in self.parameters.items()},
            "events": dated_events(self.events, calendar, maturity),
        }
        for key in ("dynamics", "driver"):
            read[key] = with_tables(getattr(self, key), key, lambda table, name: table.on(calendar, name))
        if calendar.start and isinstance(self.settings or {}, Mapping):
            read["settings"] = DatedSettings(self.settings or {}, calendar)
        for name, value in read.items():
            object.__setattr__(self, name, value)

    @property
    def dim(self) -> int:
        """The number of assets."""
        return len(self.x0)


def model_of(problem: Problem) -> Model:
    """The checked form of a problem, which is no part of its public interface."""
    if not isinstance(problem, Problem):
        raise InputError(f"This needs a Problem, not {problem!r:.80}. Make one, or use Problem.from_config(name).")
    return problem._model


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
