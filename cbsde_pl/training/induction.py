"""Backward induction: facelift at T, then DBDP steps and a facelift for each constraint date down to 0."""

import functools
import itertools
import warnings
from collections import Counter
from typing import Generic, TypeVar

from cbsde_pl.errors import AccuracyWarning, NoFinitePriceError
from cbsde_pl.networks.base import Learned, Network
from cbsde_pl.networks.composite import Composite
from cbsde_pl.networks.lifted import Lifted
from cbsde_pl.networks.surface import Surface
from cbsde_pl.problem.events.base import Event
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.time_grid import TimeGrid
from cbsde_pl.scheme.discretisation import Discretisation
from cbsde_pl.scheme.targets import Step
from cbsde_pl.settings import Settings
from cbsde_pl.strategy.lifting import quick_search
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.modules.base import StageResult
from cbsde_pl.training.modules.facelift import FaceliftModule
from cbsde_pl.training.stages.dbdp import dbdp_step
from cbsde_pl.training.stages.facelift import GAIN_ADDED, FaceliftInput, InnerDate
from cbsde_pl.training.stages.guided_facelift import GuidedFacelift
from cbsde_pl.training.stages.lipschitz import lipschitz_refit
from cbsde_pl.training.stages.penalty_facelift import penalty_rounds
from cbsde_pl.training.stages.searched_facelift import searched_facelift
from cbsde_pl.training.time_left import planned_work

#: Shares of the values' scale that may hang on moves to the edge of the trained region.
_EDGE_WARNING, _EDGE_ERROR = 2e-3, 1e-2
#: Dates that get a figure in TensorBoard. One takes as long as a step in 1-D.
_MOST_FIGURES = 21

V = TypeVar("V")


def work_of(model: Model, settings: Settings, discretisation: Discretisation) -> list[float]:
    """Of each stage, for the time left."""
    inner = model.constraint is not None and settings.facelift.inner
    assets = model.dim - len(discretisation.distribution.discrete)
    return planned_work(discretisation.grid, assets, inner * (1 + bool(settings.facelift.lipschitz)))


class Recursion(Generic[V]):
    """The backward loop over the times of ``grid``. A subclass says how each value V is found."""

    grid: TimeGrid

    def backward(self) -> V:
        """The paper's Algorithm 1, with a date's events before its facelift."""
        value = self.facelift_payoff()
        for end, start in itertools.pairwise(reversed(self.grid.dates)):
            for index in reversed(range(start, end)):
                value = self.dbdp_step(index, value)
            value = self.facelift(start, end, self.events(start, value))
        return value

    def facelift_payoff(self) -> V:
        raise NotImplementedError

    def dbdp_step(self, index: int, following: V) -> V:
        raise NotImplementedError

    def events(self, index: int, later: V) -> V:
        raise NotImplementedError

    def facelift(self, index: int, next_date: int, y: V) -> V:
        raise NotImplementedError


class Induction(Recursion[Learned]):
    """The stages of a solve, which learns the value at every time."""

    def __init__(self, model: Model, discretisation: Discretisation, context: TrainingContext) -> None:
        self.model, self.discretisation, self.context, self.grid = model, discretisation, context, discretisation.grid
        self.before: dict[int, Learned] = {}
        self.after: dict[int, Learned] = {}
        self.figures: dict[str, dict[str, float]] = {}
        self._payoff_is_value = False
        #: The fitted facelifts, and for each set of events the count of its dates since a quick search last failed.
        self._fitted: list[Network] = []
        self._passed: Counter[tuple[Event, ...]] = Counter()

    def run(self) -> Surface:
        self.backward()
        self._check_edge_gain(_EDGE_WARNING)
        return Surface(self.grid, self.before, self.after)

    def facelift_payoff(self) -> Learned:
        model, index = self.model, self.grid.last
        lift = FaceliftInput(
            model.maturity, model.payoff, model.constraint, FaceliftModule, self.discretisation.terminal
        )
        outcome = self._lift(index, lift)
        self.after[index] = value = outcome.networks["value"]
        unlifted = model.constraint is None or 0 <= outcome.figures["lift"] < 1e-9 * self.context.size
        self._payoff_is_value = unlifted and self.context.settings.facelift.truncate is None
        self.context.size = float(value.size)
        self._draw(index)
        return value

    def dbdp_step(self, index: int, following: Learned) -> Learned:
        t, name = self.grid.times[index], f"dbdp_{self.grid.label(index)}"
        payoff = self.model.payoff if self._payoff_is_value and index + 1 == self.grid.last else None
        step = Step.on_grid(self.model, self.grid, index, following, payoff)
        work = functools.partial(dbdp_step, self.context, name, step, self.grid.horizon(index))
        trends = [index + 1, index + 2], self.grid.echoes(index)
        self.context.trends = [[self.before[i].network for i in trend if i in self.before] for trend in trends]
        outcome = self.context.stage(name, f"DBDP at t = {t:.4g}", work)
        self.before[index] = self.after[index] = self._note(name, index, outcome).networks["y"]
        return self.after[index]

    def events(self, index: int, later: Learned) -> Learned:
        """The value just before a date's events."""
        if index in self.grid.events:
            t = self.grid.times[index]
            self.after[index] = Composite(later, self.model.events_at(t), t)
        return self.after[index]

    def facelift(self, index: int, next_date: int, y: Learned) -> Learned:
        context, t, settings = self.context, self.grid.times[index], self.context.settings.facelift
        if self.model.limit_at(t) is not None and settings.inner:
            y = y.truncated(settings.truncate)
            if settings.lipschitz and not y.has_events:
                name = f"lipschitz_{self.grid.label(index)}"
                work = functools.partial(lipschitz_refit, context, name, t, y.network, settings.lipschitz)
                y = context.stage(name, f"refit at t = {t:.4g}", work).networks["y"]
            times, gain_bound = self.grid.times[index : next_date + 1], self._total(GAIN_ADDED)
            date = InnerDate(self.model, y, times, gain_bound, self.discretisation.distribution.normal_axes())
            lift = FaceliftInput(t, y.value, self.model.constraint, FaceliftModule, inner=date)
            context.trends = [self._fitted[:-3:-1]]
            self.after[index] = self._lift_inner(index, lift, y)
            self._check_edge_gain(_EDGE_ERROR)
        self._draw(index)
        return self.after[index]

    def _lift_inner(self, index: int, lift: FaceliftInput, y: Learned) -> Learned:
        """A quick search is audited on the first, second, fourth... date with the same events."""
        settings, events = self.context.settings, tuple(self.model.events_at(lift.t))
        plain = settings.search.effort == 1 and settings.facelift.truncate is None
        lifted = Lifted(y, functools.partial(quick_search, self.model)) if y.has_events and plain else None
        outcome = self._lift(index, lift, lifted, trusted=(self._passed[events] + 1).bit_count() > 1)
        self._passed[events] = 0 if outcome.networks else self._passed[events] + 1
        self._fitted += outcome.networks.values()
        return lifted if lifted and outcome.figures.get("searched") else outcome.networks.get("value", y)

    def _lift(
        self, index: int, lift: FaceliftInput, lifted: Lifted | None = None, trusted: bool = False
    ) -> StageResult:
        name, label = f"facelift_{self.grid.label(index)}", f"facelift at t = {lift.t:.4g}"
        if self.context.settings.facelift.method == "penalty":
            return self._note(name, index, penalty_rounds(self.context, name, label, lift)[-1])
        fit = GuidedFacelift(self.context, name, lift)
        work = functools.partial(searched_facelift, fit, lifted, trusted) if lifted else fit.start
        return self._note(name, index, self.context.stage(name, label, work))

    def _note(self, name: str, index: int, outcome: StageResult) -> StageResult:
        self.figures[name] = outcome.figures
        if tensorboard := self.context.monitor.tensorboard:
            kind = name.partition("_")[0]
            tensorboard.scalars(
                {f"by_step/{kind}_{key}": v for key, v in outcome.figures.items()}, self.grid.last - index
            )
        return outcome

    def _draw(self, index: int) -> None:
        due = self.grid.dates.index(index) % -(-len(self.grid.dates) // _MOST_FIGURES) == 0 or index == self.grid.last
        if due and (tensorboard := self.context.monitor.tensorboard):
            t = self.grid.times[index]
            tensorboard.slice(t, self.before.get(index), self.after[index], self.model.x0, self.grid.last - index)

    def _total(self, figure: str) -> float:
        return sum(figures.get(figure, 0.0) for figures in self.figures.values())

    def _check_edge_gain(self, allowed: float) -> None:
        owed = self._total("edge")
        if owed <= allowed * self.context.size:
            return
        cause = (
            f"the facelifts before T keep gaining up to the edge of the trained region (by {owed:.3g} in all). "
            "The drift, the discounting or a running payoff pushes the value's slope past the constraint far from x0. "
            "Widen the constraint or cap the payoff. If the slope does fall back further out, raise sampling.spread."
        )
        if allowed == _EDGE_ERROR:
            raise NoFinitePriceError(f"No finite price was found: {cause}")
        warnings.warn(f"The price may be too low, or infinite: {cause}", AccuracyWarning, stacklevel=4)
