"""The result of facelifting a function alone."""

import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

from cbsde_pl.errors import ExtrapolationWarning
from cbsde_pl.numerics.cloud import UniformCloud
from cbsde_pl.numerics.exact import ExactFacelift
from cbsde_pl.numerics.networks import Network
from cbsde_pl.numerics.random import Stream
from cbsde_pl.problem.lift_task import LiftTask
from cbsde_pl.problem.values import points, result_dtype


class Lifted:
    """A fitted facelift. ``round`` picks one of the penalty method's rounds. The last is the result."""

    def __init__(self, task: LiftTask, networks: list[Network], directory: Path | None) -> None:
        self._task, self._networks, self.directory = task, networks, directory

    @property
    def rounds(self) -> int:
        """How many rounds were kept. The guided method has one."""
        return len(self._networks)

    def value(self, x: Any, round: int = -1) -> Tensor:
        """(n, d) -> (n,)."""
        return self._networks[round].value(self._points(x)).to(result_dtype(x))

    def gradient(self, x: Any, round: int = -1) -> Tensor:
        """The network's own gradient, not projected onto C: (n, d) -> (n, d)."""
        return self._networks[round].value_and_gradient(self._points(x))[1].to(result_dtype(x))

    def exact(self, x: Any) -> Tensor:
        """The facelift at each point by a wide search, without a network: (n, d) -> (n,)."""
        cloud, stream = UniformCloud(self._task.lower, self._task.upper), Stream("exact")
        search = ExactFacelift.of_task(self._task, cloud.coordinates(0.0), cloud.sample(0.0, 2048, stream))
        return search.values(self._points(x), stream, effort=2).to(result_dtype(x))

    def _points(self, x: Any) -> Tensor:
        lower, upper = self._task.lower, self._task.upper
        x, slack = points(x, len(lower)), 1e-6 * (upper - lower)
        if ((x < lower - slack) | (x > upper + slack)).any():
            warnings.warn("Some points lie outside the box that was facelifted.", ExtrapolationWarning, stacklevel=3)
        return x
