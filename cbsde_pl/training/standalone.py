"""Single stages for a user's own Trainer, outside the induction."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from torch import Tensor

from cbsde_pl.config.schema import merged_settings
from cbsde_pl.errors import ExtrapolationWarning, InputError
from cbsde_pl.formulas.values import number, points, result_dtype
from cbsde_pl.networks.base import Network
from cbsde_pl.problem.constraints.base import allowed
from cbsde_pl.problem.problem import Model, Problem, model_of
from cbsde_pl.sampling.transitions import DEFAULT_PIECES
from cbsde_pl.scheme.discretisation import discretise
from cbsde_pl.scheme.targets import Step
from cbsde_pl.torch_state import torch_defaults
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.fitting import Fitter
from cbsde_pl.training.modules.base import StageModule, StageResult
from cbsde_pl.training.modules.dbdp import DBDPStepModule
from cbsde_pl.training.monitor import Monitor
from cbsde_pl.training.observers import Observers
from cbsde_pl.training.ranks import Ranks
from cbsde_pl.training.stages.dbdp import dbdp_step
from cbsde_pl.training.stages.facelift import FaceliftInput, InnerDate
from cbsde_pl.training.stages.guided_facelift import GuidedFacelift
from cbsde_pl.training.stages.penalty_facelift import penalty_round

Module = TypeVar("Module", bound=StageModule)


@dataclass
class Standalone:
    """Where a module stands in its problem: its time, the time that it came from, and its result once it is fitted."""

    model: Model
    context: TrainingContext
    t: float
    later: float
    result: StageResult | None = None

    @property
    def network(self) -> Network:
        if self.result is None:
            raise InputError(f"The module at t = {self.t:g} is not fitted yet. Call trainer.fit(module) first.")
        return next(iter(self.result.networks.values()))

    @torch_defaults()
    def conclude(self, finish: Callable[[], StageModule | StageResult]) -> None:
        self.result = cast(StageResult, finish())  # no further round follows under a user's Trainer

    @torch_defaults()
    def hedge(self, x: Any) -> tuple[Tensor, Tensor]:
        states, constraint = points(x, self.model.dim), self.model.constraint
        if not self.network.contains(states).all():
            warnings.warn("Some points lie outside the trained region.", ExtrapolationWarning, stacklevel=4)
        value, gradient = self.network.value_and_gradient(states)
        delta = allowed(constraint, states, value, gradient)
        return value.to(result_dtype(x)), delta.to(result_dtype(x))

    @torch_defaults()
    def step_to(self, t: float) -> DBDPStepModule:
        t = number(t, "t")
        if not 0 <= t < self.t:
            raise InputError(f"t is {t:g}. A step goes back in time: give 0 ≤ t < {self.t:g}.")
        step = Step(self.model, t, self.t - t, self.network, pieces=DEFAULT_PIECES)
        module = dbdp_step(self._continued(), f"dbdp at {t}", step, self.model.maturity)
        return _placed(cast(DBDPStepModule, module), Standalone(self.model, self.context, t, self.t))

    @torch_defaults()
    def facelift(self, kind: type[Module]) -> Module:
        model, y = self.model, self.network
        if model.constraint is None or self.later == self.t:
            raise InputError("from_step needs a DBDPStepModule of a problem with a constraint.")
        date = InnerDate(model, y, (self.t, self.later), may_skip=False)
        lift = FaceliftInput(self.t, y.value, model.constraint, kind, inner=date)
        return cast(Module, _facelift(model, self._continued(), lift))

    def _continued(self) -> TrainingContext:
        self.context.size = float(self.network.size)
        self.context.start_from(self.result.networks.values() if self.result else ())
        return self.context


@torch_defaults()
def facelift_payoff(kind: type[Module], problem: Problem, settings: Mapping[str, Any] | None) -> Module:
    model, ranks = model_of(problem), Ranks()
    chosen = merged_settings(problem.settings, settings)
    if model.always or any(t < model.maturity for t in model.event_times) or model.memory:
        raise InputError("Single stages know no memory and no events before T. Use solve for this problem.")
    found = discretise(model, chosen, ranks.device)
    fitter = Fitter(chosen.trainer, ranks, None, Monitor(0, show=False), Observers())
    context = TrainingContext(chosen, found.distribution, fitter, found.size, found.directions)
    lift = FaceliftInput(model.maturity, model.payoff, model.constraint, kind, found.terminal)
    return cast(Module, _facelift(model, context, lift))


def _facelift(model: Model, context: TrainingContext, lift: FaceliftInput) -> StageModule:
    name, penalty = f"facelift at {lift.t}", context.settings.facelift.method == "penalty"
    module = penalty_round(context, name, lift, None) if penalty else GuidedFacelift(context, name, lift).start()
    return _placed(cast(StageModule, module), Standalone(model, context, lift.t, lift.t))


def _placed(module: Module, place: Standalone) -> Module:
    module.standalone = place
    return module
