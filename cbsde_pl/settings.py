"""Every setting of the solver, with its default and its meaning. ``None`` means chosen from the problem."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from cbsde_pl.input_limits import MAX_STEPS


def setting(default: Any, text: str, **rules: Any) -> Any:
    """A field with its help text. Rules: ``choices``, ``min`` and ``max`` (inclusive), ``above`` (exclusive)."""
    return field(default=default, metadata={"help": text, **rules})


CONTINUOUS = "continuous"
METHODS = ("auto", "grid", "network")
SIDES = ("offer", "bid")
ACTIVATIONS = ("silu", "relu", "tanh", "elu")


@dataclass
class TimeSettings:
    dates: Any = setting(
        20, "Number of equal intervals between constraint dates, a list of the dates, or `continuous`."
    )
    substeps: int | None = setting(None, "DBDP steps between two dates.", min=1, max=MAX_STEPS)
    #: False if ``dates`` was left at its default. It is no setting, and is not stored.
    given = True


@dataclass
class SamplingSettings:
    points: int | None = setting(None, "Training points that a stage starts with.", min=16, max=2**24)
    branches: int | None = setting(None, "Antithetic pairs of moves from each point in a DBDP step.", min=1, max=4096)
    spread: float = setting(1.0, "Widens the trained region, in standard deviations of X_T.", above=0, max=20)


@dataclass
class NetworkSettings:
    kind: str = setting("ramps", "`ramps`, or the paper's plain `mlp`.", choices=("ramps", "mlp"))
    width: int | None = setting(None, "Units in each hidden layer.", min=1, max=4096)
    ramps: int | None = setting(None, "Ramps along each axis of a `ramps` network.", min=2, max=1024)


@dataclass
class FaceliftSettings:
    method: str = setting("guided", "`guided` by a search, or the paper's `penalty`.", choices=("guided", "penalty"))
    inner: bool = setting(True, "Facelift at every date. If false, at T only.")
    iterations: int | None = setting(None, "Unit of a facelift's optimiser steps.", min=1, max=10**8)
    epsilon: float | None = setting(None, "ε: both penalties have weight 1/ε.", above=0)
    rounds: int = setting(2, "`penalty`: most rounds after the first, the paper's K.", min=0, max=100)
    activation: str = setting("silu", "Activation of an `mlp` facelift network.", choices=ACTIVATIONS)
    truncate: float | None = setting(None, "M: values are cut at ±M before and after a facelift.", above=0)
    lipschitz: float | None = setting(None, "L: refit with slope at most L before each inner facelift.", above=0)


@dataclass
class SearchSettings:
    effort: int = setting(1, "Multiplies the grids and rounds of the facelift search.", min=1, max=64)


@dataclass
class DBDPSettings:
    scheme: str = setting(
        "trapezoid",
        "Second-order `trapezoid`, or the paper's `euler` with a z network.",
        choices=("trapezoid", "euler"),
    )
    iterations: int | None = setting(None, "Unit of a DBDP step's optimiser steps.", min=1, max=10**8)
    activation: str = setting("silu", "Activation of `mlp` y and z networks.", choices=ACTIVATIONS)


@dataclass
class OptimSettings:
    name: str = setting("soap", "The optimiser.", choices=("soap", "adam"))
    learning_rate: float | None = setting(None, "Peak learning rate.", above=0)
    batch_size: int = setting(512, "Points in a batch, shared among the devices.", min=1, max=2**22)
    schedule: str = setting(
        "cycle", "One `cycle`, or validation with the rate cut on a `plateau`.", choices=("cycle", "plateau")
    )
    validate_every: int = setting(100, "`plateau`: steps between validations.", min=1)
    validation_points: int = setting(10_000, "`plateau`: points in the validation set.", min=1, max=2**24)
    budget: float = setting(1.0, "Multiplies every count of optimiser steps.", above=0, max=1000)


@dataclass
class CheckSettings:
    enabled: bool = setting(True, "End the solve with the error bar and the check of delta.")
    paths: int | None = setting(None, "Paths of the check.", min=16, max=2**26)
    tolerance: float = setting(0.005, "Error bar, as a share of the price, above which a run warns.", above=0)


@dataclass
class GridSettings:
    memory: float = setting(2.0, "Gigabytes that the grid of `price` may take.", above=0)


@dataclass
class TrainerSettings:
    accelerator: str = setting("cpu", "Where to compute.", choices=("cpu", "cuda", "gpu", "auto"))
    devices: int = setting(1, "Processes on each machine.", min=1, max=1024)
    num_nodes: int = setting(1, "Machines.", min=1, max=1024)
    strategy: str = setting("auto", "`auto` is DDP for more than one device.", choices=("auto", "ddp"))
    precision: str = setting(
        "32-true", "Precision of the networks.", choices=("32-true", "64-true", "bf16-mixed", "16-mixed")
    )
    threads: int | None = setting(None, "CPU threads of each process: one, unless this is set.", min=1, max=1024)
    checkpoint_seconds: float = setting(30.0, "Time between checkpoints within a stage.", min=0)


@dataclass
class Settings:
    preset: str = setting("default", "`paper` takes the paper's method and budgets.", choices=("default", "paper"))
    seed: int = setting(0, "Seed of every random draw.", min=0, max=2**63 - 1)
    tolerance: float | None = setting(
        None, "Relative error to refine the solution to, within a cap on the work.", above=0
    )
    time: TimeSettings = field(default_factory=TimeSettings)
    sampling: SamplingSettings = field(default_factory=SamplingSettings)
    network: NetworkSettings = field(default_factory=NetworkSettings)
    facelift: FaceliftSettings = field(default_factory=FaceliftSettings)
    search: SearchSettings = field(default_factory=SearchSettings)
    dbdp: DBDPSettings = field(default_factory=DBDPSettings)
    optim: OptimSettings = field(default_factory=OptimSettings)
    check: CheckSettings = field(default_factory=CheckSettings)
    grid: GridSettings = field(default_factory=GridSettings)
    trainer: TrainerSettings = field(default_factory=TrainerSettings)


#: What each preset changes. Explicit settings override it.
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {
        "time": {"substeps": 1},
        "network": {"kind": "mlp", "width": 200},
        "facelift": {"method": "penalty", "iterations": 100_000, "epsilon": 1 / 50, "activation": "relu"},
        "dbdp": {"scheme": "euler", "iterations": 50_000, "activation": "tanh"},
        "optim": {"name": "adam", "learning_rate": 1e-3, "batch_size": 1000, "schedule": "plateau"},
    },
}


def fields(cls: Any = Settings, prefix: str = "") -> Iterator[tuple[str, dataclasses.Field[Any]]]:
    """Every setting with its dotted key."""
    for entry in dataclasses.fields(cls):
        if dataclasses.is_dataclass(entry.type):
            yield from fields(entry.type, f"{prefix}{entry.name}.")
        else:
            yield prefix + entry.name, entry
