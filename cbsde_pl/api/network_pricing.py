"""A quote from the networks: by a strategy where that is sound, and otherwise by a whole solve."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch

from cbsde_pl.api.ended_claim import EndedClaim, has_ended
from cbsde_pl.api.quote import Priced
from cbsde_pl.api.refinement import may_correct
from cbsde_pl.api.running import run_solver
from cbsde_pl.api.session import Out, session
from cbsde_pl.api.solution import Solution
from cbsde_pl.error_bar.earnings import REPLICATES, Earnings
from cbsde_pl.error_bar.regret import Regret, regret_of, wide_moves
from cbsde_pl.error_bar.step_bias import StepBias, refined
from cbsde_pl.errors import AccuracyWarning, UnsuitableError
from cbsde_pl.networks.surface import evaluate
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.risk import free_price, marginal_paths, strategy_reserve
from cbsde_pl.risk.strategy_greeks import strategy_greeks
from cbsde_pl.risk.strategy_start import at_start, gain_today
from cbsde_pl.scheme.discretisation import Discretisation
from cbsde_pl.settings import Settings, TrainerSettings
from cbsde_pl.storage.identity import fingerprint
from cbsde_pl.strategy.noise import loadings
from cbsde_pl.strategy.rollout import Strategy
from cbsde_pl.strategy.scope import keeps_limit
from cbsde_pl.strategy.survey import surveyed
from cbsde_pl.strategy.timetable import timetable_of
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.strategy_induction import StrategyInduction
from cbsde_pl.value_function import ValueFunction

#: The noise in the error bar is so many standard errors, and paths are drawn until it is this share of the price.
_DEVIATIONS, _NOISE = 2.5, 3.5e-4
#: The cap on paths × steps × (assets + 5), and what a tolerance multiplies it by.
_WORK, _PATIENCE = 6e8, 8
#: Steps are halved until that changes under this share of the price.
_STEPS = 1.5e-4
#: The true loss is taken to lie between 0 and so many times the regret that was measured.
_REGRET = 2.5
#: Networks whose part of the bar is over this share of the price are trained again, with so many times the effort.
_FIT, _AGAIN = 5e-4, 3
#: A strategy that may lose more than this share of the price gives way to the whole solve.
_MOST_LOSS = 2e-3
_REMEDIES = {
    "noise": "the paths' noise: raise check.paths",
    "fit": "the networks' fit: raise optim.budget and sampling.points",
    "time_steps": "the steps of the paths: use solve, or the grid",
    "search": "moves that the search misses: use solve",
}


def by_networks(problem: Problem, settings: Settings, out: Out, progress: bool) -> tuple[Priced, str]:
    """The figures, and why a whole solve was needed for them, if it was."""
    if has_ended(model_of(problem)):
        return EndedClaim(problem).priced(), ""
    try:
        return StrategyPricing(problem, settings, progress).priced(out), ""
    except UnsuitableError as error:
        reason = str(error)
    solution = _Solved(run := run_solver(problem, settings, out, progress), progress)
    result = solution.result
    parts = result.get("error_parts", {})
    margins = functools.partial(marginal_paths.by_a_solve, run)
    return Priced(solution.price, solution.error, parts, result["delta"], result["warnings"], solution, margins), reason


class _Solved(Solution):
    """A whole solve as the source of a quote."""

    def values_after(self, times: Sequence[float]) -> Sequence[ValueFunction]:
        surface = self._run.surface
        return [_Blend(surface.within(surface.index_at(t), t)) for t in times]


@dataclasses.dataclass(frozen=True)
class _Blend(ValueFunction):
    parts: Sequence[tuple[float, ValueFunction]]

    def value(self, x: torch.Tensor) -> torch.Tensor:
        return evaluate(self.parts, x, gradient=False)[0]


def _loss(regret: Regret) -> dict[str, float]:
    """The parts of the error bar that allow for a strategy's loss, beyond what the price includes."""
    return {"fit": (_REGRET - 1) * regret.fit, "search": (_REGRET - 1) * regret.search + 2 * regret.search_noise}


class StrategyPricing:
    """Raises UnsuitableError for a problem that needs the whole solve, at once or when its audit shows that."""

    def __init__(self, problem: Problem, settings: Settings, progress: bool) -> None:
        self.problem, self.settings, self.progress, self.model = problem, settings, progress, model_of(problem)
        if not (may_correct(settings) and settings.facelift.inner and settings.network.kind == "ramps"):
            raise UnsuitableError("the settings ask for a part of the paper's method")
        self.timetable = timetable_of(self.model, settings.time.dates)

    def priced(self, out: Out) -> Priced:
        settings, model = self.settings, self.model
        with session(settings, out) as opened:
            ranks, directory = opened.ranks, opened.directory
            found = surveyed(model, settings, ranks.device)
            # A solve's own config, so that one may follow in the same directory.
            config = {"description": "", "problem": describe(self.problem), **dataclasses.asdict(settings)}
            stages = len(self.timetable.knots) - 1
            fitter = opened.begin(config, fingerprint(self.problem) if directory else {}, stages, self.progress)
            context = TrainingContext(settings, found.distribution, fitter, found.size, found.directions)
            effort = min(4, max(1, _FIT / settings.tolerance)) if settings.tolerance else 1
            earnings, regret, scale = self._attempt(found, context, effort)
            finer, bias = refined(self.strategy, *self._aim_of_steps(scale), context.stream("steps"), ranks)
            poor = _loss(regret)["fit"] > min(_FIT, (settings.tolerance or 1) / 2) * scale
            # Networks that learned from biased steps would pass the bias on to the Greeks.
            if poor or finer is not self.strategy:
                context.monitor.expect(stages)
                context, self.timetable = dataclasses.replace(context, suffix="-2"), finer.timetable
                earnings, regret, scale = self._attempt(found, context, effort * (_AGAIN if poor else 1))
            self.found = self._estimate(earnings, regret, bias, scale, context)
            if directory:
                kept = {
                    name: getattr(self.found, name) for name in ("price", "error", "error_parts", "delta", "warnings")
                }
                ranks.on_rank_zero(lambda: directory.write_quote(kept))
        for decision in self.strategy.decisions.values():
            if decision.network is not None:
                decision.network.cpu()
        for note in self.found.warnings if ranks.rank == 0 else []:
            warnings.warn(note, AccuracyWarning, stacklevel=6)
        return self.found

    def _train(self, found: Discretisation, context: TrainingContext, effort: float) -> None:
        model = self.model
        unit = loadings(model, 0.0, model.maturity).norm(dim=0) * math.sqrt(model.maturity)
        unit = torch.nn.functional.pad(unit, (0, len(model.memory)), value=1.0)
        self.strategy = Strategy(model, self.timetable, found.size, unit)
        induction = StrategyInduction(self.strategy, context, effort)
        if model.constraint is not None and len(self.timetable.knots) > 2:
            # The payoff is exact, so moves that are missed there show before any training.
            last, stream = induction.facelift_payoff(), context.stream("first audit")
            x = induction.points.before(self.timetable.last, 128, stream)
            ends = wide_moves(last, found.distribution.coordinates(model.maturity), x, stream, rough=True)
            if (last.net(ends, last.support(x, ends)) - last.value(x)).clamp_min(0).mean() > 0.02 * found.size:
                raise UnsuitableError("the payoff's best moves do not end on its edges")
        induction.backward()

    def _attempt(
        self, found: Discretisation, context: TrainingContext, effort: float
    ) -> tuple[Earnings, Regret, float]:
        """A strategy's first paths, its audit, and the scale of its price."""
        self._train(found, context, effort)
        context.monitor.begin("paths")
        settings, strategy, ranks = self.settings, self.strategy, context.ranks
        earnings = Earnings(strategy, context.stream("earnings"), ranks)
        earnings.extend(-(-settings.check.paths // REPLICATES) if settings.check.paths else 2**10)
        coordinates = found.distribution.coordinates(self.model.maturity)
        regret = regret_of(strategy, coordinates, context.stream("regret"), ranks, settings.search.effort, effort)
        context.monitor.end(stored=False)
        return earnings, regret, self._scale(earnings.figures()[0], found, context)

    def _estimate(
        self, earnings: Earnings, regret: Regret, bias: StepBias, scale: float, context: TrainingContext
    ) -> Priced:
        settings, parts = self.settings, _loss(regret)
        if not (loss := sum(parts.values())) < _MOST_LOSS * scale:
            raise UnsuitableError(f"a strategy on the claim's edges alone would be off by up to {loss:.2g}")
        if not keeps_limit(self.model) and gain_today(self.strategy, context.stream("today")) > _STEPS * scale:
            raise UnsuitableError("the limit binds today")
        if not settings.check.paths:
            allowed = 0.9 * (settings.tolerance or 0) * scale
            noise = max(allowed - loss - bias.bar, allowed / 3) or max(_NOISE * scale, (loss + bias.bar) / 2)
            self._draw_paths(earnings, noise / _DEVIATIONS)
        mean, noise = earnings.figures()
        price, self.paths = mean + regret.gain + bias.correction, earnings.count * REPLICATES
        parts = {"noise": _DEVIATIONS * math.hypot(noise, bias.noise) + 1e-5 * scale, **parts}
        parts |= {"time_steps": bias.bar} if bias.bar else {}
        error, notes = sum(parts.values()), self.model.cautions()
        if not settings.check.paths and error > settings.check.tolerance * scale:
            raise UnsuitableError("plain paths are too noisy for this claim")
        if error > (tolerance := settings.tolerance or settings.check.tolerance) * scale:
            notes.append(
                f"The price {price:.6g} ± {error:.2g} is less accurate than the tolerance of {100 * tolerance:.3g}%. "
                f"Most of the error is from {_REMEDIES[max(parts, key=parts.__getitem__)]}."
            )
        self.delta = self._hedge(price, context)
        margins = functools.partial(marginal_paths.by_a_strategy, self.strategy, self.paths)
        return Priced(price, error, parts, self.delta[0], notes, self, margins)

    def _scale(self, price: float, found: Discretisation, context: TrainingContext) -> float:
        """What an error is measured against. The price of a claim that pays with both signs may be near 0."""
        pays = self.model.payments(found.distribution.sample(self.model.maturity, 4096, context.stream("signs")))
        return max(abs(price), 0.1 * found.size * bool(min(pays.max(), -pays.min()) > 1e-9 * found.size))

    @property
    def _most_steps(self) -> int:
        """Of all paths of one replicate."""
        cost = (self.model.noises + 5) * (1 + bool(self.model.barriers) / 2)
        return int(_WORK / (REPLICATES * cost))

    def _aim_of_steps(self, scale: float) -> tuple[float, int]:
        """What halving the steps may change, and how many steps of one replicate may go to finding that out."""
        tolerance, paths = self.settings.tolerance, self.settings.check.paths
        most = (
            paths * self.timetable.last // REPLICATES if paths else self._most_steps * (_PATIENCE if tolerance else 1)
        )
        return scale * (tolerance / 4 if tolerance else _STEPS), most

    def _draw_paths(self, earnings: Earnings, wanted: float) -> None:
        """Until the standard error is ``wanted``, or up to the cap."""
        earnings.extend(block := 2**12)
        most = self._most_steps * (_PATIENCE if self.settings.tolerance else 1) / (self.timetable.last + 1)
        while (noise := earnings.figures()[1]) > wanted and earnings.count + block <= most:
            count = min(most, earnings.count * min(2, max(1.25, (noise / wanted) ** 2)))
            earnings.extend(max(earnings.count + block, int(count // block) * block))

    def _hedge(self, price: float, context: TrainingContext) -> tuple[list[float], list[float]]:
        """Delta and its noise."""
        deltas = at_start(self.strategy, 2**17, context.stream("delta"), context.ranks, gamma=False)[0]
        delta = torch.nn.functional.pad(deltas.mean(0), (0, len(self.model.memory)))[None]
        if self.model.constraint is not None:
            delta = self.model.constraint.hedge(self.model.x0[None], delta.new_tensor([price]), delta)
        return delta[0, : self.model.noises].tolist(), (deltas.std(0) / math.sqrt(REPLICATES)).tolist()

    def greeks(self, paths: int | None = None, *, seed: int = 0) -> dict[str, Any]:
        # A smile's scores take some twenty steps of the market each.
        cost = self.strategy.timetable.last * (64 if self.model.dynamics.market.fits else 32)
        paths = paths or max(2**15, min(REPLICATES * self._most_steps // cost, 2**19))
        return strategy_greeks(self.strategy, self.found.price, self.delta, paths, seed)

    def values_after(self, times: Sequence[float]) -> Sequence[ValueFunction]:
        """At dates with a choice, each of which has a network."""
        networks = {d.t: d.network for d in self.strategy.decisions.values() if d.network is not None}
        return [networks[t] for t in times]

    def compare(self, *levels: str | float, seed: int = 0) -> dict[str, Any]:
        problem = dataclasses.replace(self.problem, constraint=None)
        settings = dataclasses.replace(self.settings, trainer=TrainerSettings())
        found = by_networks(problem, settings, None, self.progress)[0]
        pricer: Any = "needs a price without the limit that takes no whole solve"
        if isinstance(found.source, StrategyPricing):
            pricer = functools.partial(strategy_reserve.rough_price, found.source.strategy, seed)
        deviation = float(self.strategy.unit[self.model.dynamics.is_traded].min())
        free = free_price.FreePrice(problem, found.price, found.error, pricer, deviation)
        lifts = strategy_reserve.lifts(self.strategy, seed)
        return free_price.comparison(self.found.price, self.found.error, free, *lifts, levels)
