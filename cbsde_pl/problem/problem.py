"""The constrained BSDE to solve."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from cbsde_pl.config.loading import Config
from cbsde_pl.config.schema import DatedSettings, merged_settings
from cbsde_pl.errors import InputError
from cbsde_pl.formulas.calendar import Calendar
from cbsde_pl.formulas.scope import Parameters, Scope
from cbsde_pl.formulas.user_function import UserFunction
from cbsde_pl.formulas.values import number, vector
from cbsde_pl.input_limits import MAX_DATES, MAX_DIMENSION
from cbsde_pl.problem.book import book_model, sized
from cbsde_pl.problem.builder import from_config
from cbsde_pl.problem.constraints.binding import as_constraint
from cbsde_pl.problem.dating import dated_events, dated_maturity, dated_parameter, tables_in, with_tables
from cbsde_pl.problem.drivers.base import Driver
from cbsde_pl.problem.drivers.function import as_driver
from cbsde_pl.problem.dynamics.base import Dynamics
from cbsde_pl.problem.dynamics.with_memory import WithMemory
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.events.binding import bound_events
from cbsde_pl.problem.events.observations import Observation, Payments
from cbsde_pl.problem.events.term_sheet import memory_of
from cbsde_pl.problem.model import Model, Reading, Trade, probe
from cbsde_pl.problem.trade_terms import TRADE_KEYS, asset_names, blamed, listed_trades, with_running
from cbsde_pl.problem.units import times_out_of_reach
from cbsde_pl.torch_state import torch_defaults

__all__ = ["Model", "Problem", "model_of", "probe", "problem_from", "trades_of"]


@dataclass(frozen=True, eq=False)
class Problem:
    """Y_t = g(X_T) + ∫f ds − ∫Z·dB + K_T − K_t, with the hedge σ⁻ᵀZ in C and Y minimal.

    Args:
        dynamics: ``BlackScholes``, ``LocalVolatility``, ``Heston`` or ``Diffusion``.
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
        names: of the assets, for tables and plots.
        quantity: how many of the claim are sold. One that is bought has -1.
        trades: the terms of each trade of a book, as ``netted`` gives them.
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
    names: Sequence[str] | None = field(default=None, kw_only=True)
    quantity: float = field(default=1.0, kw_only=True)
    trades: Sequence[Mapping[str, Any]] = field(default=(), kw_only=True)
    _model: Model = field(init=False, repr=False)
    _trades: tuple["Problem", ...] = field(default=(), init=False, repr=False)

    @staticmethod
    def from_config(name_or_path: str | os.PathLike[str], *overrides: str) -> "Problem":
        """The problem of a shipped config or a YAML file, after any ``key=value`` overrides.

        It keeps the config's settings, such as its dates, so ``solve`` gives what ``cbsde train`` does.
        """
        if not isinstance(name_or_path, str | os.PathLike) or not all(isinstance(text, str) for text in overrides):
            raise InputError('from_config takes a name or a path, then strings such as "problem.maturity=2".')
        return problem_from(Config.read(os.fspath(name_or_path)).overridden(overrides))

    @torch_defaults()
    def __post_init__(self) -> None:
        x0 = vector(self.x0, "x0")
        if len(x0) > MAX_DIMENSION:
            raise InputError(f"x0 has {len(x0)} entries. The limit on the dimension is {MAX_DIMENSION}.")
        calendar = Calendar.of(self.valuation_date, self.day_count, self.calendar)
        if not isinstance(self.dynamics, Dynamics):
            raise InputError(
                f"dynamics must be BlackScholes, LocalVolatility, Heston or Diffusion, not {self.dynamics!r:.80}."
            )
        if not isinstance(self.parameters, Mapping):
            raise InputError("parameters must map names to numbers, such as {'strike': 100}.")
        object.__setattr__(self, "names", asset_names(self.names, len(x0)))
        object.__setattr__(self, "quantity", number(self.quantity, "quantity"))
        if self.trades:
            self._read_trades()
        starts, market = memory_of(self.events, self.parameters), x0
        self._read_dates(calendar)
        merged_settings(self.settings)
        maturity, tables = float(self.maturity), tables_in(self.dynamics, self.driver)
        caveats = [note for key, table in tables.items() for note in table.cautions(maturity, key)]
        scope = Scope(self.parameters, tuple(starts), calendar)
        market_scope = scope.within(scope)
        market_scope.memory = ()
        dynamics = self.dynamics.within(as_driver(self.driver).lending_rate, maturity)
        dynamics, x0 = dynamics.bind(x0, market_scope), torch.cat([x0, x0.new_tensor([*starts.values()])])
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
        model = self._as_book(model, market_scope) if self.trades else sized(model, self.quantity)
        caveats += timeline.caveats + times_out_of_reach(scope.compared, maturity)
        if len(model.event_times) > MAX_DATES:
            raise InputError(f"The events have more times in all than the limit of {MAX_DATES:,}.")
        for schedule in (*dynamics.schedules, *model.driver.schedules):
            schedule.require_until(maturity)
        # A row count unlike d, so that a result with its axes swapped cannot pass.
        if not self.trades:  # each has been probed
            probe(model, 66 if model.noises == 65 else 65)
        for name, value in (("x0", market.tolist()), ("_model", model)):
            object.__setattr__(self, name, value)

    def _read_trades(self) -> None:
        """Make each a problem of its own, for one unit. The book lasts as long as the longest."""
        listed, problems = listed_trades(self), []
        for terms in listed:
            with blamed(terms["name"]):
                own = {
                    key: terms[key] for key in TRADE_KEYS if key in terms and key not in ("name", "quantity", "running")
                }
                own |= {"parameters": {**self.parameters, **terms.get("parameters", {})}}
                driver = with_running(self.driver, terms.get("running"))
                problems.append(dataclasses.replace(self, **own, driver=driver, quantity=1.0, trades=()))
        read = {"trades": listed, "_trades": tuple(problems), "maturity": max(trade.maturity for trade in problems)}
        for name, value in read.items():
            object.__setattr__(self, name, value)

    def _as_book(self, empty: Model, scope: Scope) -> Model:
        pairs = zip(self.trades, self._trades, strict=True)
        trades = [Trade(terms["name"], self.quantity * terms["quantity"], own._model) for terms, own in pairs]
        return book_model(empty, trades, self.driver, self.constraint, scope)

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


def trades_of(problem: Problem) -> tuple[Problem, ...]:
    """Of a book: one unit of each trade, alone under the whole limit."""
    return problem._trades


def problem_from(config: Config) -> Problem:
    """The config's problem, with any code that it names imported."""
    problem = from_config(Problem, config)
    problem._model.reading.config = config
    return problem
