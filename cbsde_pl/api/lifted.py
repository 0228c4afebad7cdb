"""The result of facelifting a function alone."""

import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

from cbsde_pl.errors import ExtrapolationWarning
from cbsde_pl.formulas.values import points, result_dtype
from cbsde_pl.networks.base import Network
from cbsde_pl.problem.facelift_problem import FaceliftProblem
from cbsde_pl.search.exact import facelift_by_search
from cbsde_pl.torch_state import torch_defaults


class Lifted:
    """A fitted facelift. ``round`` picks one of the penalty method's rounds. The last is the result."""

    def __init__(self, task: FaceliftProblem, networks: list[Network], directory: Path | None) -> None:
        self._task, self._networks, self.directory = task, networks, directory

    @property
    def rounds(self) -> int:
        """How many rounds were kept. The guided method has one."""
        return len(self._networks)

    @torch_defaults()
    def value(self, x: Any, round: int = -1) -> Tensor:
        """(n, d) -> (n,)."""
        return self._networks[round].value(self._points(x)).to(result_dtype(x))

    @torch_defaults()
    def gradient(self, x: Any, round: int = -1) -> Tensor:
        """The network's own gradient, not projected onto C: (n, d) -> (n, d)."""
        return self._networks[round].value_and_gradient(self._points(x))[1].to(result_dtype(x))

    @torch_defaults()
    def exact(self, x: Any) -> Tensor:
        """The facelift at each point by a wide search, without a network: (n, d) -> (n,)."""
        return facelift_by_search(self._task, self._points(x)).to(result_dtype(x))

    def _points(self, x: Any) -> Tensor:
        lower, upper = self._task.lower, self._task.upper
        x, slack = points(x, len(lower)), 1e-6 * (upper - lower)
        if ((x < lower - slack) | (x > upper + slack)).any():
            warnings.warn("Some points lie outside the box that was facelifted.", ExtrapolationWarning, stacklevel=4)
        return x
