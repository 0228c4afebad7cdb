"""An unconstrained Black-Scholes problem priced by deep-fbsde-nn, for the benchmark. It is never a dependency."""

import torch
from deep_fbsde_nn.equations.base import BaseEquation, EquationConfig
from deep_fbsde_nn.solvers import SolverConfig, StepwiseSolver
from torch import Tensor

from cbsde_pl import Problem


def peer_price(problem: Problem, seed: int) -> float:
    """20 steps, batch 256, rate 5e-3 and 2,000 iterations. The peer's Z is the hedge in shares."""
    model = problem._model

    class Equation(BaseEquation):
        def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
            return model.dynamics.drift_at(0.0, x)

        def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
            return model.dynamics.vol_at(0.0, x)

        def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
            # Written out, so that the peer is not charged for this package's checks.
            mu, lend, borrow = 0.07, problem.driver.lend, problem.driver.borrow
            invested = (x * z).sum(1, keepdim=True)
            return -lend * y - (mu - lend) * invested + (borrow - lend) * (invested - y).relu()

        def terminal(self, x: Tensor) -> Tensor:
            return model.payoff(x)[:, None]

    torch.manual_seed(seed)
    equation = Equation(EquationConfig(name="ladder", dimension=model.dim, terminal_time=model.maturity))
    config = SolverConfig(batch_size=256, num_timesteps=20, num_iterations=2000, learning_rate=5e-3, use_mlmc=False)
    solver = StepwiseSolver(equation, config, device="cpu")
    solver.train()
    return float(solver.predict())
