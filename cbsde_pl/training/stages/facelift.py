"""What both facelift methods are given, and how their results are measured."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from cbsde_pl.networks.base import Learned, Network
from cbsde_pl.problem.constraints.base import Constraint
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.distribution import JUST_BEFORE
from cbsde_pl.search.exact import ExactFacelift
from cbsde_pl.training.context import TrainingContext
from cbsde_pl.training.modules.base import StageModule

#: The stored name of how much the equation can have added to a move's gain since the next date.
GAIN_ADDED = "pressure"


@dataclass(frozen=True)
class InnerDate:
    """A constraint date before T: the value to be lifted, and the grid's ``times`` from there to the next date."""

    model: Model
    value: Learned
    times: Sequence[float]
    #: The most that the equation can have added to any move's gain after the next date.
    gain_bound: float = 0.0
    #: (d,): the axes along which the network's points thin out.
    thin_axes: Tensor | None = None
    may_skip: bool = True


@dataclass(frozen=True)
class FaceliftInput:
    """φ at time t, to be lifted. It is the value at an ``inner`` date, or else known, and ``exact`` searches it."""

    t: float
    phi: Callable[[Tensor], Tensor]
    constraint: Constraint | None
    #: ``FaceliftModule``. It is handed in because it builds these stages itself, for a user's own Trainer.
    module: Callable[..., StageModule]
    exact: ExactFacelift | None = None
    inner: InnerDate | None = None

    @property
    def has_events(self) -> bool:
        return self.inner is not None and self.inner.value.has_events

    @property
    def moment(self) -> float:
        """The time whose law the points follow: just before any events, which may change the state."""
        return self.t - JUST_BEFORE * self.inner.model.maturity if self.inner and self.has_events else self.t


def violations(context: TrainingContext, name: str, lift: FaceliftInput, network: Network) -> dict[str, float]:
    """On fresh points: the distance of the gradient from C, and how far the network lies under φ."""
    if lift.constraint is None:
        return {}
    x = context.distribution.sample(lift.moment, 1024, context.stream(name, "fresh"), quasi=False)
    value, gradient = network.value_and_gradient(x)
    return {
        "constraint_violation": float((gradient - lift.constraint.hedge(x, value, gradient)).norm(dim=1).mean()),
        "domination_gap": float((lift.phi(x) - value).clamp_min(0).mean()),
    }
