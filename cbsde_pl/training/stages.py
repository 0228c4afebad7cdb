"""What every stage of a run has in common: its data, its first weights, and being stored once it is done."""

import dataclasses
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from cbsde_pl.numerics.cloud import KINDS, Cloud, UniformCloud
from cbsde_pl.numerics.least_squares import refit
from cbsde_pl.numerics.networks import Network, RampNetwork, from_record
from cbsde_pl.numerics.random import Stream
from cbsde_pl.settings import Settings
from cbsde_pl.training.fitting import Fitter
from cbsde_pl.training.module import Batch, Course, StageModule
from cbsde_pl.training.plan import FIRST_RATE, FIRST_STEPS

_STEP_TO_ERROR = 100.0


@dataclass
class Outcome:
    """The networks that a stage made, by role, and its figures."""

    networks: dict[str, Network]
    figures: dict[str, float] = field(default_factory=dict)


@dataclass
class Workshop:
    """The means of one run. ``size`` is the scale of its values, and ``directions`` (2, d) start the basket ramps."""

    settings: Settings
    cloud: Cloud | UniformCloud
    fitter: Fitter
    size: float
    directions: Tensor
    #: Seconds that the stages found in the directory took when they were trained.
    stored_seconds: float = 0.0
    _latest: list[Network] = field(default_factory=list)
    _steps: int = 0

    def __post_init__(self) -> None:
        self.team, self.monitor = self.fitter.team, self.fitter.monitor

    def stream(self, *key: object, own: bool = False) -> Stream:
        """Random numbers for ``key``: the same on every rank, unless they are the rank's ``own``."""
        return Stream(self.settings.seed, *key, *([self.team.rank] if own else []), device=self.team.device)

    def stage(self, name: str, label: str, work: Callable[[], Outcome], counted: bool = True) -> Outcome:
        """The outcome of ``work``, which is skipped if the run directory already holds it."""
        directory = self.fitter.directory
        self.team.poll()
        record = self.team.lead(lambda: directory.read_stage(name)) if directory else None
        stored = record is not None
        if record is None:
            self.monitor.begin(label)
            began, self._steps = time.monotonic(), 0
            made = work()
            record = {
                "networks": {role: network.record() for role, network in made.networks.items()},
                "figures": made.figures,
                "steps": self._steps,
                "seconds": time.monotonic() - began,
            }
            if directory:
                self.team.lead(lambda: directory.write_stage(name, record))
        else:
            self.stored_seconds += record["seconds"]
        self.monitor.advance(record["steps"])
        if counted:
            self.monitor.end(stored)
        # Always from the record, so that a resumed run goes on from exactly what an unbroken one does.
        networks = {role: from_record(data).to(self.team.device) for role, data in record["networks"].items()}
        for network in networks.values():
            self._latest = [network, *(other for other in self._latest if other.arguments != network.arguments)]
        return Outcome(networks, record["figures"])

    def network(self, name: str, t: float, x: Tensor, activation: str, vector: bool = False) -> tuple[Network, bool]:
        """A network for points like x (n, d), and whether it is new. If not, it starts from the latest of its shape."""
        settings, coordinates = self.settings.network, self.cloud.coordinates(t)
        assert settings.width and settings.ramps
        network: Network
        if settings.kind == "ramps" and not vector:
            network = RampNetwork(coordinates, settings.width, settings.ramps)
        else:
            network = Network(coordinates, settings.width, activation, vector)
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

    def course(
        self, draw: Callable[[int | str, int], Batch], iterations: int | None, new: bool, network: Network
    ) -> Course:
        optim = self.settings.optim
        assert iterations and optim.learning_rate
        # The plateau schedule is the paper's, and its budgets are stated for a network that starts from nothing.
        boost = new and optim.schedule == "cycle"
        steps = max(1, round(iterations * (FIRST_STEPS if boost else 1) * optim.budget))
        rate = optim.learning_rate * (FIRST_RATE if boost else 1)
        if not network.head.requires_grad:
            # After least squares, steps much larger than the error that is left would only add noise.
            rate *= min(1.0, _STEP_TO_ERROR * float(network.error / network.size) / (network.sensitivity + 1e-9) + 1e-6)
        own = dataclasses.replace(
            optim,
            learning_rate=rate,
            batch_size=-(-optim.batch_size // self.team.size),
            validation_points=-(-optim.validation_points // self.team.size),
        )
        return Course(draw, steps, own)

    def drawn_from(self, name: str, data: Batch) -> Callable[[int | str, int], Batch]:
        """Batches of rows of this rank's ``data``."""

        def draw(key: int | str, count: int) -> Batch:
            rows = self.stream(name, "batch", key, own=True).integers(len(data["x"]), count)
            return {column: values[rows] for column, values in data.items()}

        return draw

    def fit(self, name: str, module: StageModule) -> None:
        self.fitter.fit(name, module)
        self._steps += module.course.steps

    def prepare(self, name: str, network: Network, x: Tensor, target: Tensor, new: bool) -> None:
        """Bring a network close to its target before training. A trained one then keeps its output layer fixed,
        so that the optimiser's steps, and its noise, go to what least squares cannot do.
        """
        if not new:
            self.polish(name, network, x, target, turn=True)
            network.fix_output()
        self.centre(network, (target - network.value(x))[::KINDS])

    def polish(self, name: str, network: Network, x: Tensor, target: Tensor, turn: bool = False) -> None:
        """Refit the output layer by least squares."""
        self.fitter.require_finite(name, not bool(target.isfinite().all()))
        refit(network, x, target, self.team.total, turn)
        self.fitter.require_finite(name, not bool(torch.isfinite(network.offset + network.head.sum())))

    def centre(self, network: Network, residual: Tensor) -> None:
        """Make the mean of ``residual`` zero. Taken on the core points, no bias then adds up from date to date."""
        network.offset += self.team.mean(residual)

    def points(self, name: str, t: float, times: int = 1) -> tuple[Tensor, Tensor]:
        """The points that make a stage's trained region, and this rank's share of the training points."""
        assert self.settings.sampling.points
        x = self.cloud.sample(t, self.settings.sampling.points * times, self.stream(name, "points"))
        return x, self.team.share(self.cloud.buffered(t, x, self.stream(name, "buffer")), KINDS)
