"""The induction for today's price: a small network at each knot, and each facelift kept as its search."""

import functools

import torch
from torch import Tensor

from cbsde_pl.networks.base import Network
from cbsde_pl.networks.extremes import ExtremesNetwork
from cbsde_pl.networks.least_squares import LeastSquares
from cbsde_pl.sampling.time_grid import TimeGrid
from cbsde_pl.strategy.decision import Decision
from cbsde_pl.strategy.points import Points
from cbsde_pl.strategy.rollout import Strategy
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.induction import Recursion
from cbsde_pl.training.modules.base import Batch, StageResult
from cbsde_pl.training.modules.dbdp import DBDPStepModule

_POINTS, _PAIRS, _WIDTH = 8192, 8, 32
#: The optimiser's steps and its peak rate. The first network starts from nothing, and gets a multiple of the steps.
_STEPS, _RATE, _FIRST = 150, 0.01, 4
#: The most rounds, and the error that ends them: a share of the values' scale, or of the targets' variance.
_ROUNDS, _TOLERANCE, _NOISE_SHARE = 3, 0.01, 0.15
#: Points on which a date's tactics are chosen. One in so many dates that are alike tries all that there are.
_PILOT, _AFRESH = 2048, 4
#: A tactic is dropped if it would add under this share of the values' scale over all dates.
_NEGLIGIBLE = 5e-5


class StrategyInduction(Recursion[Decision]):
    """Fills in the decisions of ``strategy``. ``effort`` multiplies the points and the optimiser's steps."""

    def __init__(self, strategy: Strategy, context: TrainingContext, effort: float = 1.0) -> None:
        self.strategy, self.context, self.effort, self.knots = strategy, context, effort, strategy.timetable.knots
        self.grid = TimeGrid(tuple(strategy.timetable.times[k] for k in self.knots), tuple(range(len(self.knots))))
        self.count = round((context.settings.sampling.points or _POINTS) * effort)
        self.points = Points(strategy, self.count, context.stream("price paths"))
        self._tuned: dict[object, list[Decision]] = {}

    def facelift_payoff(self) -> Decision:
        if self.strategy.timetable.last not in self.strategy.decisions:
            self.facelift(self.grid.last, self.grid.last, Decision(self.strategy.model, self.grid.times[-1], None))
        return self.strategy.decisions[self.strategy.timetable.last]

    def dbdp_step(self, index: int, following: Decision) -> Decision:
        """None is needed at t = 0, where the paths give the price."""
        if not index:
            return following
        t, name = self.grid.times[index], f"price_{self.knots[index]:05}"
        work = functools.partial(self._module, name, self.knots[index], following.network)
        return Decision(self.strategy.model, t, self.context.stage(name, f"network at t = {t:.4g}", work).networks["y"])

    def events(self, index: int, later: Decision) -> Decision:
        """A decision holds its events."""
        return later

    def facelift(self, index: int, next_date: int, y: Decision) -> Decision:
        if not index:
            return y
        strategy, knot = self.strategy, self.knots[index]
        strategy.adopt(knot, y.network)
        negligible = _NEGLIGIBLE * strategy.size / sum(map(len, strategy.timetable.groups))
        for *others, k in strategy.timetable.groups_up_to(knot) if strategy.model.constraint is not None else ():
            x = self.points.before(k, _PILOT * self.context.settings.search.effort, self.context.stream("pilot", k))
            alike = self._tuned.setdefault(strategy.decisions[k].kind, [])
            like = alike[-1] if len(alike) % _AFRESH else None
            alike.append(strategy.decisions[k].tuned(x, strategy.unit.to(x), strategy.size, negligible, like))
            strategy.share(alike[-1], [*others, k])
        return strategy.decisions[knot]

    def _module(self, name: str, k: int, later: Network | None) -> DBDPStepModule:
        context, settings = self.context, self.context.settings
        x = self.points.after(k, self.count, context.stream(name, "points"))
        network, x = self._network(name, x, later), context.ranks.shard(x)
        # Over a block of dates the noise of the paths is small, and their cost is not.
        last = self.strategy.timetable.next_knot(k)
        pairs = settings.sampling.branches or (_PAIRS if last == k + 1 else _PAIRS // 2)
        stream, halves = context.stream(name, "branches", own=True), []
        for part, block in enumerate(context.ranks.blocks(x, 4096)):
            twice = self.strategy.expected(block.repeat(2, 1), k, last, -(-pairs // 2), stream.branch(part))
            halves.append(twice.view(2, -1))
        x, both = context.ranks.gathered(torch.cat([x, torch.cat(halves, dim=1).T], dim=1)).tensor_split([-2], dim=1)
        one, other = both.T
        target, weight = (one + other) / 2, network.coordinates.weights(x)
        network.offset += (target - network.value(x)).mean()
        data = {"x": x, "encoded": network.encode(x), "target": target, "weight": weight}
        noise = float((weight * (one - other).square()).mean()) / 4
        steps = (settings.dbdp.iterations or _STEPS) * self.effort * (_FIRST if later is None else 1)
        return self._round(name, network, data, noise, steps, _ROUNDS)

    def _round(self, name: str, network: Network, data: Batch, noise: float, steps: float, left: int) -> DBDPStepModule:
        """``noise`` is the variance of the targets. While the error beyond it is large, a longer round follows."""
        context, x, target = self.context, data["x"], data["target"]

        def finish() -> DBDPStepModule | StageResult:
            LeastSquares(network, x, lambda sums: sums, splines=False).fit(target)
            excess = context.ranks.mean(data["weight"] * (target - network.value(x)).square()) - noise
            if left > 1 and excess * self.effort > max(_NOISE_SHARE * noise, (_TOLERANCE * self.strategy.size) ** 2):
                return self._round(name, network, data, noise, 2 * steps, left - 1)
            return StageResult({"y": network}, {"error": max(excess, 0) ** 0.5, "noise": noise**0.5})

        rate = context.settings.optim.learning_rate or _RATE
        plan = context.plan(context.drawn_from(f"{name} {left}", data), steps, rate, alone=True)
        module = DBDPStepModule(plan, network)
        module.finish = finish
        return module

    def _network(self, name: str, x: Tensor, later: Network | None) -> Network:
        coordinates, settings = self.points.coordinates(x), self.context.settings
        if later is None:
            later = ExtremesNetwork(coordinates, settings.network.width or _WIDTH, self.strategy.model.noises)
            later.initialise(self.context.stream(name, "weights"))
            later.to(x.device).size.fill_(self.strategy.size)
            if settings.trainer.precision == "64-true":
                later.double()
        return later.successor(coordinates, x)
