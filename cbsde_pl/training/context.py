"""What every stage of a run has in common: its data, its first weights, and being stored once it is done."""

import functools
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from cbsde_pl.networks.base import Network
from cbsde_pl.networks.perceptron import Perceptron
from cbsde_pl.networks.ramps import RampNetwork
from cbsde_pl.networks.records import from_record
from cbsde_pl.sampling.distribution import KINDS, TrainingDistribution
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.uniform import UniformDistribution
from cbsde_pl.scheme.hyperparameters import FIRST_RATE, FIRST_STEPS, choose_hyperparameters
from cbsde_pl.settings import Settings
from cbsde_pl.training.fitting import Fitter
from cbsde_pl.training.modules.base import Batch, FitPlan, StageModule, StageResult
from cbsde_pl.training.starts import Trend


@dataclass
class TrainingContext:
    """What the stages of a run share. ``size`` is the scale of its values, and ``directions`` (2, d) start ramps."""

    settings: Settings
    distribution: TrainingDistribution | UniformDistribution
    fitter: Fitter
    size: float
    directions: Tensor
    #: Tells the stages of a run's later inductions from those of its first.
    suffix: str = ""
    #: A flat value's error is measured against this share of the scale. It is more if the value has yet to accrue.
    flat_share: float = 0.01
    #: Seconds that the stages found in the directory took when they were trained.
    stored_seconds: float = 0.0
    #: The networks of earlier stages that were like the one to come.
    trends: list[Trend] = field(default_factory=list)
    _latest: list[Network] = field(default_factory=list)
    _figures: dict[tuple[str, str], float] = field(default_factory=dict)
    _steps: int = 0

    def __post_init__(self) -> None:
        self.ranks, self.monitor = self.fitter.ranks, self.fitter.monitor
        span = self.directions.shape[1] - len(self.distribution.discrete)
        self.hyperparameters = choose_hyperparameters(self.settings, span, self.distribution.moves_early)

    def stream(self, *key: object, own: bool = False) -> Stream:
        """Random numbers for ``key``: the same on every rank, unless they are the rank's ``own``."""
        key = (*key, *[self.suffix] * bool(self.suffix), *[self.ranks.rank] * own)
        return Stream(self.settings.seed, *key, device=self.ranks.device)

    def stage(
        self, name: str, label: str, build: Callable[[], StageModule | StageResult], counted: bool = True
    ) -> StageResult:
        """The result of fitting the module that ``build`` makes, unless the run directory already holds it."""
        directory, name = self.fitter.directory, name + self.suffix
        self.ranks.check_interrupts()
        record = self.ranks.on_rank_zero(lambda: directory.read_stage(name, label)) if directory else None
        stored = record is not None
        if record is None:
            self.monitor.begin(label)
            began, self._steps = time.monotonic(), 0
            made, fits = build(), 0
            while isinstance(made, StageModule):
                made, fits = self.fit(f"{name}.{fits}" if fits else name, made), fits + 1
            record = {
                "networks": {role: network.record() for role, network in made.networks.items()},
                "label": label,
                "figures": made.figures,
                "steps": self._steps,
                "seconds": time.monotonic() - began,
            }
            if directory:
                self.ranks.on_rank_zero(lambda: directory.write_stage(name, record))
        else:
            self.stored_seconds += record["seconds"]
            self.monitor.advance(record["steps"])
        if counted:
            self.monitor.end(stored)
        # Always from the record, so that a resumed run goes on from exactly what an unbroken one does.
        networks = {role: from_record(data).to(self.ranks.device) for role, data in record["networks"].items()}
        self.start_from(networks.values())
        self._figures.update({(_kind(name), key): value for key, value in record["figures"].items()})
        return StageResult(networks, record["figures"])

    def latest_figure(self, name: str, key: str, default: float) -> float:
        """A figure of the last stage of the same kind as ``name`` that had it."""
        return self._figures.get((_kind(name), key), default)

    def start_from(self, networks: Iterable[Network]) -> None:
        """Make these the first weights of the next networks of their shapes."""
        for network in networks:
            self._latest = [network, *(other for other in self._latest if other.arguments != network.arguments)]

    def network(self, name: str, t: float, x: Tensor, activation: str, vector: bool = False) -> tuple[Network, bool]:
        """A network for points like x (n, d), and whether it is new. If not, it starts from the latest of its shape."""
        settings, coordinates = self.settings.network, self.distribution.coordinates(t)
        sizes = self.hyperparameters
        network: RampNetwork | Perceptron
        if settings.kind == "ramps" and not vector:
            network = RampNetwork(coordinates, sizes.width, sizes.ramps, self.distribution.discrete)
            initialise = functools.partial(network.initialise, self.stream(name, "weights"), x, self.directions)
        else:
            network = Perceptron(coordinates, sizes.width, activation, vector)
            initialise = functools.partial(network.initialise, self.stream(name, "weights", vector))
        for earlier in self._latest:
            if earlier.arguments == network.arguments:
                return earlier.successor(coordinates, x), False
        network.to(x.device).size.fill_(self.size)
        initialise()
        if self.settings.trainer.precision == "64-true":
            network.double()
        return network.successor(coordinates, x), True

    def plan(self, draw: Callable[[int | str, int], Batch], steps: float, rate: float, alone: bool = False) -> FitPlan:
        optim, ranks = self.settings.optim, 1 if alone else self.ranks.size
        batch_size, validation = (-(-total // ranks) for total in (optim.batch_size, optim.validation_points))
        return FitPlan(draw, max(1, round(steps * optim.budget)), batch_size, validation, rate, optim, alone)

    def fixed_plan(self, draw: Callable[[int | str, int], Batch], iterations: int, new: bool) -> FitPlan:
        """For the paper's fits, whose effort does not follow their error."""
        # The budgets of the plateau schedule are stated for a network that starts from nothing.
        steps, rate = (FIRST_STEPS, FIRST_RATE) if new and self.settings.optim.schedule == "cycle" else (1, 1)
        return self.plan(draw, iterations * steps, self.hyperparameters.learning_rate * rate)

    def drawn_from(self, name: str, data: Batch) -> Callable[[int | str, int], Batch]:
        """Batches of rows of this rank's ``data``, which is shuffled for each pass over it."""
        length = len(data["x"])

        @functools.lru_cache(maxsize=1)
        def shuffled(key: int | str, count: int) -> Batch:
            rows = self.stream(name, "batch", key, own=True).permutation(max(length, count)) % length
            return {column: values.index_select(0, rows) for column, values in data.items()}

        def draw(key: int | str, count: int) -> Batch:
            turn, place = divmod(key, max(1, length // count)) if isinstance(key, int) else (key, 0)
            return {column: values[place * count :][:count] for column, values in shuffled(turn, count).items()}

        return draw

    def fit(self, name: str, module: StageModule) -> StageModule | StageResult:
        self.fitter.fit(name, module)
        self._steps += module.plan.steps
        self.monitor.advance(module.plan.steps)
        return module.finish()

    def centre(self, network: Network, residual: Tensor) -> None:
        """Make the mean of ``residual`` zero. Taken on the core points, no bias then adds up from date to date."""
        network.offset += self.ranks.mean(residual)

    def level(self, network: Network, x: Tensor, residual: Tensor) -> None:
        """Remove the trend of ``residual`` (n,) over x (n, d), as far as it stands out from its noise.

        Taken on the core points, no error in the delta at t = 0 then adds up from step to step.
        """
        s, count, dim = network.coordinates(x), len(x) * self.ranks.size, x.shape[1]
        columns = torch.cat([s, residual[:, None]], dim=1)
        middle = self.ranks.sum(columns.sum(0)) / count
        moments = self.ranks.sum((columns - middle).T @ (columns - middle)) / count
        gram = moments[:-1, :-1] + 1e-3 * moments[:-1, :-1].diagonal().diag() + 1e-12 * torch.eye(dim).to(x)
        slope = torch.linalg.solve(gram, moments[:-1, -1])
        # James and Stein's shrinkage.
        slope *= (1 - dim * moments[-1, -1] / count / (slope @ moments[:-1, -1]).clamp_min(1e-300)).clamp_min(0)
        network.tilt += slope / network.size
        network.offset -= slope @ middle[:-1]

    def points(self, name: str, t: float, times: int = 1) -> tuple[Tensor, Tensor]:
        """The points that make a stage's trained region, and this rank's share of the training points."""
        x = self.distribution.sample(t, self.hyperparameters.points * times, self.stream(name, "points"))
        return x, self.ranks.shard(self.distribution.buffered(t, x, self.stream(name, "buffer")), KINDS)

    def fresh_points(self, name: str, t: float) -> Tensor:
        """This rank's share of points on and near the paths of X, on which a fit is judged."""
        x = self.distribution.sample(t, max(64, self.hyperparameters.points // 4), self.stream(name, "validation"))
        return self.ranks.shard(x[self.distribution.near_paths(len(x), x.device)], 2)


def _kind(name: str) -> str:
    return name.partition("_")[0]
