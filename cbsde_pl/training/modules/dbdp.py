"""One step of deep backward dynamic programming (Huré, Pham and Warin)."""

from collections.abc import Callable

from torch import Tensor

from cbsde_pl.networks.base import Network
from cbsde_pl.training.modules.base import Batch, FitPlan, StageModule, standalone_of


class DBDPStepModule(StageModule):
    """Least squares for V_next(X') ≈ y − f(t, x, y, z)·h + z·ΔB.

    With a ``z`` network, a batch holds ``x`` (n, d), one increment ``db`` (n, d) and ``target`` = V_next(X') (n,), and
    ``drive(x, y, z)`` is f·h. Without one, z is σᵀ∇y and ``target`` is V_next(X') + ∫f ds averaged over antithetic
    moves, between which z·ΔB cancels. ``weight`` (n,) scales each squared residual, and ``encoded`` is
    ``y.encode(x)``, if that is known.
    """

    def __init__(
        self,
        plan: FitPlan,
        y: Network,
        z: Network | None = None,
        drive: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(plan)
        self.y, self.z, self.drive = y, z, drive

    @staticmethod
    def from_next(following: StageModule, t: float) -> "DBDPStepModule":
        """The step back to time ``t`` from a fitted module at a later time, for a Trainer of your own."""
        return standalone_of(following).step_to(t)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        x = batch["x"]
        prediction = y = self.y.decode(batch["encoded"]) if "encoded" in batch else self.y(x)
        if self.z is not None and self.drive is not None:
            z = self.z(x)
            prediction = y - self.drive(x, y, z) + (z * batch["db"]).sum(1)
        return {"loss": (batch["weight"] * ((batch["target"] - prediction) / self.y.size).square()).mean()}
