"""The constrained BSDE to solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.limits import MAX_DIMENSION
from cbsde_pl.problem.constraints import Constraint, as_constraint
from cbsde_pl.problem.drivers import Driver, as_driver
from cbsde_pl.problem.dynamics import Dynamics
from cbsde_pl.problem.functions import Parameters, UserFunction
from cbsde_pl.problem.values import number, vector


@dataclass(frozen=True, eq=False)
class Model:
    """A problem in the checked form that the numerics use. All of it takes and returns float64 tensors."""

    dynamics: Dynamics
    driver: Driver
    payoff: UserFunction
    constraint: Constraint | None
    x0: Tensor
    maturity: float

    @property
    def dim(self) -> int:
        return len(self.x0)


@dataclass(frozen=True, eq=False)
class Problem:
    """Y_t = g(X_T) + ∫f ds − ∫Z·dB + K_T − K_t, with the hedge σ⁻ᵀZ in C and Y minimal.

    Args:
        dynamics: ``BlackScholes`` or ``Diffusion``.
        driver: ``DifferentialRates``, ``Penalised``, a function f(t, x, y, z) -> (n,), a formula, or None for 0.
        payoff: a function g(x), (n, d) -> (n,), or a formula.
        constraint: ``Box``, ``Ball``, ``L1Ball``, None, or an object with ``support`` and ``project``.
        x0: the state at t = 0. Its length is the dimension d.
        maturity: T, in the unit of time of the rates and volatilities.
        parameters: numbers, or lists with one per asset, that the formulas may use by name.
    """

    dynamics: Dynamics
    driver: Any
    payoff: Any
    constraint: Any
    x0: Any
    maturity: float
    parameters: Parameters = field(default_factory=dict)
    _model: Model = field(init=False, repr=False)

    def __post_init__(self) -> None:
        x0 = vector(self.x0, "x0")
        if len(x0) > MAX_DIMENSION:
            raise InputError(f"x0 has {len(x0)} entries. The limit on the dimension is {MAX_DIMENSION}.")
        maturity = number(self.maturity, "maturity")
        if maturity <= 0:
            raise InputError(f"maturity is {maturity}. Give a positive time, such as 0.5 for half a year.")
        if not isinstance(self.dynamics, Dynamics):
            raise InputError(f"dynamics must be BlackScholes(...) or Diffusion(...), not {self.dynamics!r:.80}.")
        if not isinstance(self.parameters, Mapping):
            raise InputError("parameters must map names to numbers, such as {'strike': 100}.")
        dynamics = self.dynamics.bind(x0, self.parameters)
        model = Model(
            dynamics,
            as_driver(self.driver).bind(dynamics, x0, self.parameters),
            UserFunction(self.payoff, "payoff", "x", "scalar", self.parameters),
            as_constraint(self.constraint, len(x0)),
            x0,
            maturity,
        )
        # A row count unlike d, so that a result with its axes swapped cannot pass.
        probe(model, 66 if model.dim == 65 else 65)
        for name, value in (("x0", x0.tolist()), ("maturity", maturity), ("_model", model)):
            object.__setattr__(self, name, value)

    @property
    def dim(self) -> int:
        """The number of assets."""
        return len(self.x0)


def probe(model: Model, rows: int, when: float = 0.37) -> dict[str, Tensor]:
    """Every function of the problem at fixed points around x0 and at the share ``when`` of T, by name."""
    noise = torch.randn(3, rows, model.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    dynamics, t = model.dynamics, when * model.maturity
    spread = torch.linspace(0, 2.5, rows, dtype=torch.float64)[:, None] * model.maturity**0.5
    x = dynamics.step(0.0, model.x0.repeat(rows, 1), 0.0, noise[0] * spread)
    payoff = model.payoff(x)
    size = payoff.abs().mean().item() or 1.0
    values = {
        "payoff": payoff,
        "drift": dynamics.drift_at(t, x),
        "vol": dynamics.to_z(t, x, noise[1]),
        "driver": model.driver(t, x, payoff.flip(0), size * noise[2] / model.dim**0.5),
    }
    if model.constraint is not None:
        values["constraint"] = model.constraint.project(noise[1] * torch.logspace(-6, 9, rows).to(x)[:, None])
    return values
