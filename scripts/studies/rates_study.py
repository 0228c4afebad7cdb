"""Bounds on the price of `rates_100d` from both sides, using none of this package.

Let u be the price at the middle rate, which is an integral, and w = x·∇u − u the cash that its hedge borrows. With e
half the gap between the rates, the true price is u(0) plus the most that E∫ discount·(±e)·w dt can be, where the sign
adds ±e to the rate and to the drift. Taking the sign of w gives a lower bound. Granting each path, at each time, the
best drift that it could have gathered gives an upper bound.
"""

import math

import torch
from torch import Tensor

DIM, SIGMA, MATURITY, STEPS, PATHS = 100, 0.2, 0.5, 100, 4000
RATE, HALF_GAP = 0.05, 0.01
SPOT, LOW, HIGH = 100.0, 120.0, 150.0


def digital(logs: Tensor, level: float, left: float) -> Tensor:
    """The price of 1 if the best asset ends above ``level``, from log prices (n, d) with the time ``left``."""
    score = (math.log(level) - logs - (RATE - SIGMA**2 / 2) * left) / (SIGMA * math.sqrt(left))
    return math.exp(-RATE * left) * (1 - torch.special.ndtr(score).prod(1))


def solver_state(logs: Tensor, left: float) -> Tensor:
    """w is the price of m·g'(m) − g(m), where m is the best asset: two digitals."""
    return LOW * digital(logs, LOW, left) - 2 * HIGH * digital(logs, HIGH, left)


def main() -> None:
    generator, h = torch.Generator().manual_seed(0), MATURITY / STEPS
    start = torch.full((1, DIM), math.log(SPOT), dtype=torch.float64)
    levels = [LOW + 0.05 * (k + 0.5) for k in range(6000)]
    middle = 0.05 * sum((1 if m < HIGH else -1) * float(digital(start, m, MATURITY)) for m in levels)
    logs, (gathered, lower, upper) = start.float().repeat(PATHS, 1), torch.zeros(3, PATHS)
    sign = solver_state(logs, MATURITY).sign()
    for step in range(STEPS):
        t, move = (step + 0.5) * h, h if step else h / 2
        logs += (RATE - SIGMA**2 / 2) * move + SIGMA * math.sqrt(move) * torch.randn(PATHS, DIM, generator=generator)
        gathered += HALF_GAP * sign * move
        w = solver_state(logs + gathered[:, None], MATURITY - t)
        sign = w.sign()
        lower += (-RATE * t - gathered).exp() * HALF_GAP * w.abs() * h
        best = [math.exp(-c) * solver_state(logs + c, MATURITY - t).abs() for c in (-HALF_GAP * t, 0.0, HALF_GAP * t)]
        upper += math.exp(-RATE * t) * HALF_GAP * torch.stack(best).amax(0) * h
    for name, gain in (("lower", lower), ("upper", upper)):
        print(f"{name} bound {middle + gain.mean():.3f} ± {gain.std() / math.sqrt(PATHS):.3f}")


if __name__ == "__main__":
    main()
