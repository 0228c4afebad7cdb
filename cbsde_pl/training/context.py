"""What every stage of a run has in common: its data, its first weights, and being stored once it is done."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from cbsde_pl.networks.least_squares import refit
from cbsde_pl.networks.perceptron import Network
from cbsde_pl.networks.ramps import RampNetwork
from cbsde_pl.networks.records import from_record
from cbsde_pl.sampling.distribution import KINDS, TrainingDistribution, UniformDistribution
from cbsde_pl.sampling.random import Stream
from cbsde_pl.scheme.hyperparameters import FIRST_RATE, FIRST_STEPS, choose_hyperparameters
from cbsde_pl.settings import Settings
from cbsde_pl.training.fitting import Fitter
from cbsde_pl.training.modules.base import Batch, FitPlan, StageModule, StageResult

_STEP_TO_ERROR = 100.0


@dataclass
class TrainingContext:
    """What the stages of a run share. ``size`` is the scale of its values, and ``directions`` (2, d) start ramps."""

    settings: Settings
    distribution: TrainingDistribution | UniformDistribution
    fitter: Fitter
    size: float
    directions: Tensor
    #: Seconds that the stages found in the directory took when they were trained.
    stored_seconds: float = 0.0
    _latest: list[Network] = field(default_factory=list)
    _steps: int = 0

    def __post_init__(self) -> None:
        self.ranks, self.monitor = self.fitter.ranks, self.fitter.monitor
        self.hyperparameters = choose_hyperparameters(self.settings, self.directions.shape[1])

    def stream(self, *key: object, own: bool = False) -> Stream:
        """Random numbers for ``key``: the same on every rank, unless they are the rank's ``own``."""
        return Stream(self.settings.seed, *key, *([self.ranks.rank] if own else []), device=self.ranks.device)

    def stage(
        self, name: str, label: str, build: Callable[[], StageModule | StageResult], counted: bool = True
    ) -> StageResult:
        """The result of fitting the module that ``build`` makes, unless the run directory already holds it."""
        directory = self.fitter.directory
        self.ranks.check_interrupts()
        record = self.ranks.on_rank_zero(lambda: directory.read_stage(name)) if directory else None
        stored = record is not None
        if record is None:
            self.monitor.begin(label)
            began, self._steps = time.monotonic(), 0
            made = build()
            made = self.fit(name, made) if isinstance(made, StageModule) else made
            record = {
                "networks": {role: network.record() for role, network in made.networks.items()},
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
        return StageResult(networks, record["figures"])

    def start_from(self, networks: Iterable[Network]) -> None:
        """Make these the first weights of the next networks of their shapes."""
        for network in networks:
            self._latest = [network, *(other for other in self._latest if other.arguments != network.arguments)]

    def network(self, name: str, t: float, x: Tensor, activation: str, vector: bool = False) -> tuple[Network, bool]:
        """A network for points like x (n, d), and whether it is new. If not, it starts from the latest of its shape."""
        settings, coordinates = self.settings.network, self.distribution.coordinates(t)
        sizes = self.hyperparameters
        network: Network
        if settings.kind == "ramps" and not vector:
            network = RampNetwork(coordinates, sizes.width, sizes.ramps)
        else:
            network = Network(coordinates, sizes.width, activation, vector)
        for earlier in self._latest:
            if earlier.arguments == network.arguments:
                return earlier.successor(coordinates, x), False
        network.to(x.device).initialise(self.stream(name, "weights", vector))
        network.size.fill_(self.size)
        if isinstance(network, RampNetwork):
            network.place(x, self.directions)
        if self.settings.trainer.precision == "64-true":
            network.double()
        return network.successor(coordinates, x), True

    def plan(self, draw: Callable[[int | str, int], Batch], iterations: int, new: bool, network: Network) -> FitPlan:
        optim = self.settings.optim
        # The plateau schedule is the paper's, and its budgets are stated for a network that starts from nothing.
        boost = new and optim.schedule == "cycle"
        steps = max(1, round(iterations * (FIRST_STEPS if boost else 1) * optim.budget))
        rate = self.hyperparameters.learning_rate * (FIRST_RATE if boost else 1)
        if not network.head.requires_grad:
            # After least squares, steps much larger than the error that is left would only add noise.
            rate *= min(1.0, _STEP_TO_ERROR * float(network.error / network.size) / (network.sensitivity + 1e-9) + 1e-6)
        batch_size, validation = (-(-total // self.ranks.size) for total in (optim.batch_size, optim.validation_points))
        return FitPlan(draw, steps, batch_size, validation, rate, optim)

    def drawn_from(self, name: str, data: Batch) -> Callable[[int | str, int], Batch]:
        """Batches of rows of this rank's ``data``."""

        def draw(key: int | str, count: int) -> Batch:
            rows = self.stream(name, "batch", key, own=True).integers(len(data["x"]), count)
            return {column: values[rows] for column, values in data.items()}

        return draw

    def fit(self, name: str, module: StageModule) -> StageResult:
        self.fitter.fit(name, module)
        self._steps += module.plan.steps
        return module.finish()

    def prepare(self, name: str, network: Network, x: Tensor, target: Tensor, new: bool) -> None:
        """Bring a network close to its target before training. A trained one then keeps its output layer fixed,
        so that the optimiser's steps, and its noise, go to what least squares cannot do.
        """
        if not new:
            self.refit_output(name, network, x, target, turn=True)
            network.fix_output()
        self.centre(network, (target - network.value(x))[::KINDS])

    def refit_output(self, name: str, network: Network, x: Tensor, target: Tensor, turn: bool = False) -> None:
        """Refit the output layer by least squares."""
        self.fitter.require_finite(name, not bool(target.isfinite().all()))
        refit(network, x, target, self.ranks.sum, turn)
        self.fitter.require_finite(name, not bool(torch.isfinite(network.offset + network.head.sum())))

    def centre(self, network: Network, residual: Tensor) -> None:
        """Make the mean of ``residual`` zero. Taken on the core points, no bias then adds up from date to date."""
        network.offset += self.ranks.mean(residual)

    def points(self, name: str, t: float, times: int = 1) -> tuple[Tensor, Tensor]:
        """The points that make a stage's trained region, and this rank's share of the training points."""
        x = self.distribution.sample(t, self.hyperparameters.points * times, self.stream(name, "points"))
        return x, self.ranks.shard(self.distribution.buffered(t, x, self.stream(name, "buffer")), KINDS)
