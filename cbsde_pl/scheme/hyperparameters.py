"""The settings that are left to the solver, chosen from the problem's dimension."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from cbsde_pl.settings import Settings


class _Sizes(NamedTuple):
    points: int
    branches: int
    width: int
    ramps: int
    iterations: int


#: By the largest dimension that each serves.
_SIZES = {
    1: _Sizes(4096, 12, 16, 128, 20),
    3: _Sizes(8192, 9, 48, 40, 60),
    12: _Sizes(8192, 8, 64, 28, 60),
    60: _Sizes(8192, 4, 48, 20, 40),
    math.inf: _Sizes(8192, 3, 48, 10, 25),
}
#: Under the paper's fits the first network, which starts from nothing, gets these multiples of the steps and the rate.
FIRST_STEPS, FIRST_RATE = 20, 10


@dataclass(frozen=True)
class Hyperparameters:
    """The settings that may be left to the solver, each with a value."""

    points: int
    branches: int
    width: int
    ramps: int
    dbdp_iterations: int
    facelift_iterations: int
    epsilon: float
    #: Of the paper's fits, and the most of those whose rate follows their error.
    learning_rate: float
    peak_rate: float


def choose_hyperparameters(settings: Settings, dim: int, detailed: bool = False) -> Hyperparameters:
    """For ``dim`` continuous coordinates. A ``detailed`` value gets more ramps where they are cheap."""
    s, sizes = settings, next(sizes for most, sizes in _SIZES.items() if dim <= most)
    guided = s.facelift.method == "guided"
    return Hyperparameters(
        points=s.sampling.points or sizes.points,
        branches=s.sampling.branches or (dim if 6 <= dim <= 12 else sizes.branches),
        width=s.network.width or (sizes.width if s.network.kind == "ramps" else 64),
        ramps=s.network.ramps or sizes.ramps * ({1: 2, 2: 3}.get(dim, 1) if detailed else 1),
        dbdp_iterations=s.dbdp.iterations or (sizes.iterations if s.dbdp.scheme == "trapezoid" else 1000),
        facelift_iterations=s.facelift.iterations or (sizes.iterations if guided else 1000),
        epsilon=s.facelift.epsilon or (math.inf if guided else 1 / 50),
        learning_rate=s.optim.learning_rate or 1e-3,
        peak_rate=s.optim.learning_rate or (0.03 if s.optim.name == "soap" else 0.01),
    )


def check_paths(settings: Settings, dim: int, searching: bool, in_pieces: bool) -> tuple[int, int]:
    """The least, and the most that keep the check under half of the training's time."""
    if settings.check.paths:
        return settings.check.paths, settings.check.paths
    points = choose_hyperparameters(Settings(), dim).points
    return points // 4, points // (1 + searching) // (1 + in_pieces)
