"""Claims whose value and delta are known at every time and state, and the errors of a solution along the paths.

The right answers use nothing of the solver: they are expectations of a facelift in closed form, or come from a grid.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from scipy.interpolate import RegularGridInterpolator
from torch import Tensor, relu

from cbsde_pl import BlackScholes, Box, DifferentialRates, Problem, Solution
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.grid.values import values_at
from cbsde_pl.problem.constraints.base import allowed
from cbsde_pl.problem.problem import model_of
from cbsde_pl.sampling.paths import antithetic, driven, last_visit, simulate
from cbsde_pl.sampling.random import Stream

RATE, SPOT = 0.03, 100.0
#: The shares of T at which errors are taken.
SHARES = (0, 0.25, 0.5, 0.9, 0.96, 0.99)


def normals(count: int, dim: int, seed: int) -> Tensor:
    uniform = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    return torch.special.ndtri(uniform.clamp(1e-10, 1 - 1e-10))


@dataclass(frozen=True)
class Claim:
    """On Black-Scholes assets at 100, with ±``limit`` shares of each. There the inner facelifts are idle."""

    payoff: str
    limit: float
    sigma: tuple[float, ...]
    correlation: float
    facelift: Callable[[Tensor], Tensor]
    maturity: float = 1.0
    running: str | None = None
    #: A shipped config that states the problem instead.
    config: str | None = None
    rate: float = RATE

    def problem(self) -> Problem:
        if self.config:
            return Problem.from_config(self.config)
        market = BlackScholes(0.07, self.sigma, self.correlation)
        driver = DifferentialRates(self.rate, running=self.running)
        return Problem(
            market, driver, self.payoff, Box(-self.limit, self.limit), [SPOT] * len(self.sigma), self.maturity
        )

    def growth(self, h: float, count: int, seed: int) -> Tensor:
        """X(t + h) / X(t) under the pricing measure: (count, d)."""
        sigma, dim = torch.tensor(self.sigma, dtype=torch.float64), len(self.sigma)
        values, vectors = torch.linalg.eigh(torch.full((dim, dim), self.correlation).double().fill_diagonal_(1))
        shocks = normals(count, dim, seed) @ (vectors * values.sqrt()).flip(1).T
        return ((self.rate - sigma**2 / 2) * h + sigma * shocks * math.sqrt(h)).exp()

    def points(self, t: float, count: int) -> Tensor:
        """From the law of X_t."""
        return SPOT * self.growth(t, count, seed=0)

    def exact(self, t: float, x: Tensor, seed: int) -> Tensor:
        """The value and then delta, with noise that depends on ``seed``: (n, d) -> (n, 1 + d)."""
        left, rows = self.maturity - t, []
        growth = self.growth(left, min(2**20, 2**22 // len(x)), seed)
        for block in x.split(max(1, 2**14 // len(growth))):
            block = block.clone().requires_grad_()
            value = self.facelift((block[:, None] * growth).flatten(0, 1)).view(len(block), -1).mean(1)
            rows.append(torch.cat([value.detach()[:, None], torch.autograd.grad(value.sum(), block)[0]], dim=1))
        return torch.cat(rows) * math.exp(-self.rate * left)


class GridClaim(Claim):
    """Two assets and 20 dates, paying ``facelift`` (here the payoff itself) at T and also as a running coupon."""

    def exact(self, t: float, x: Tensor, seed: int) -> Tensor:
        logs = (np.arange(1024) - 512) / 200  # the cap at 100 must be a node
        spots = SPOT * np.exp(logs)
        value = coupon = self.facelift(torch.cartesian_prod(*[torch.from_numpy(spots)] * 2)).view(1024, -1).numpy()
        a, b = (2 * np.pi * np.fft.fftfreq(1024, logs[1] - logs[0]).reshape(shape) for shape in ((-1, 1), (1, -1)))
        first, second = self.sigma
        decay = RATE + ((first * a) ** 2 + (second * b) ** 2) / 2 + self.correlation * first * second * a * b
        decay = decay - 1j * ((RATE - first**2 / 2) * a + (RATE - second**2 / 2) * b)
        now, spacing, source = self.maturity, self.maturity / 20, np.fft.fft2(coupon) / decay
        while True:
            if abs(now / spacing - round(now / spacing)) < 1e-6:
                for _ in range(2):  # a box lifts one axis after the other
                    cost = self.limit * spots
                    up = np.maximum.accumulate((value - cost)[:, ::-1], axis=1)[:, ::-1] + cost
                    value = np.maximum(up, np.maximum.accumulate(value + cost, axis=1) - cost).T
            if (h := min(spacing, now - t)) < 1e-9:
                break
            value, now = np.fft.ifft2((np.fft.fft2(value) - source) * np.exp(-decay * h) + source).real, now - h
        # Between dates the slope passes the limit a little, and the hedge may not.
        fields = np.stack([value, *np.clip(np.gradient(value, spots, spots), -self.limit, self.limit)], axis=2)
        return torch.from_numpy(RegularGridInterpolator((spots, spots), fields)(x.numpy()))


class HestonDigital(Claim):
    """The shipped one, whose facelift is ten spreads between calls at 90 and 100. By Lewis's formula."""

    KAPPA, THETA, XI, RHO, START = 1.5768, 0.0398, 0.5751, -0.5711, 0.0175

    def points(self, t: float, count: int) -> Tensor:
        rng, h = np.random.default_rng(0), t / 200
        v, logs = np.full(count, self.START), np.zeros(count)
        scale = self.XI**2 * -math.expm1(-self.KAPPA * h) / 4 / self.KAPPA
        for _ in range(200 if t else 0):
            centre = v * math.exp(-self.KAPPA * h) / scale
            later = scale * rng.noncentral_chisquare(4 * self.KAPPA * self.THETA / self.XI**2, centre)
            area = (v + later) * h / 2
            logs += self.RHO / self.XI * (later - v - self.KAPPA * (self.THETA * h - area)) - area / 2
            logs, v = logs + np.sqrt((1 - self.RHO**2) * area) * rng.normal(size=count), later
        return torch.from_numpy(np.stack([SPOT * np.exp(logs), v], axis=1))

    def exact(self, t: float, x: Tensor, seed: int) -> Tensor:
        """The value and the shares: (n, 2)."""
        nodes, left = (np.arange(3000) + 0.5) / 300, self.maturity - t
        u, (spot, v) = np.sinh(nodes) / 4, x.numpy().T[..., None]
        b = self.KAPPA - self.RHO * self.XI * (1j * u + 0.5)
        d = np.sqrt(b**2 + self.XI**2 * (u**2 + 0.25))
        g, fade = (b - d) / (b + d), np.exp(-d * left)
        level = self.KAPPA * self.THETA * ((b - d) * left - 2 * np.log((1 - g * fade) / (1 - g)))
        terms = np.exp((level + v * (b - d) * (1 - fade) / (1 - g * fade)) / self.XI**2 + (1j * u + 0.5) * np.log(spot))
        terms *= 10 * (100 ** (0.5 - 1j * u) - 90 ** (0.5 - 1j * u)) / (u**2 + 0.25) * np.cosh(nodes) / 1200 / np.pi
        return torch.from_numpy(np.stack([terms.sum(1).real, (terms * (1j * u + 0.5) / spot).sum(1).real], axis=1))


def _digital(
    payoff: str, limit: float, sigma: tuple[float, ...], rho: float, distance: Callable[[Tensor], Tensor]
) -> Claim:
    """Pays 100 on a set, whose ``distance`` is the least sum of the assets' moves that leads into it."""
    return Claim(f"100 * ({payoff})", limit, sigma, rho, lambda x: relu(100 - limit * distance(x)))


def _baskets(x: Tensor) -> Tensor:
    first, second = x.chunk(2, dim=1)
    return relu((95 - first).sum(1)) + relu((second - 110).sum(1))


def _corridor(low: float, high: float) -> Callable[[Tensor], Tensor]:
    return lambda x: (relu(low - x) + relu(x - high)).sum(1)


_TEN = tuple(0.2 + 0.01 * k for k in range(10))
_COUPON = "5 * clip(min(x) - 80, 0, 20)"
CLAIMS = {
    "digital": Claim("100 * (x > 100)", 5, (0.2,), 0, lambda x: (5 * (x[:, 0] - 80)).clamp(0, 100), 0.5),
    "cash_digital": Claim(
        "", 0, (0.2,), 0, lambda x: (100 + 500 * (x[:, 0] / 100).log()).clamp(0, 100), 0.5, config="cash_digital"
    ),
    "leveraged_call": Claim(
        "",
        0,
        (0.3,),
        0,
        lambda x: torch.where(x > 125, x - 100, 25 * (x / 125) ** 5)[:, 0],
        0.5,
        config="leveraged_call",
        rate=0.05,
    ),
    "heston_digital": HestonDigital("", 0, (), 0, relu, config="heston_digital"),
    "worst_of_3d": _digital("min(x) > 70", 10, (0.3, 0.25, 0.2), 0.6, lambda x: relu(70 - x).sum(1)),
    "spread_2d": _digital("x[0] - x[1] > 5", 8, (0.3, 0.2), 0.5, lambda x: relu(5 - x[:, 0] + x[:, 1])),
    "coupon_2d": GridClaim(_COUPON, 2, (0.3, 0.25), 0.5, lambda x: 5 * (x.amin(1) - 80).clamp(0, 20), running=_COUPON),
    "conditions_3d": _digital(
        "x[0] > 90 and x[1] < 115 and x[2] > 80",
        6,
        (0.25, 0.3, 0.2),
        0.3,
        lambda x: relu(90 - x[:, 0]) + relu(x[:, 1] - 115) + relu(80 - x[:, 2]),
    ),
    "corridor_4d": _digital("min(x) > 80 and max(x) < 125", 5, (0.25,) * 4, 0.4, _corridor(80, 125)),
    "baskets_4d": _digital("mean(x[:2]) > 95 and mean(x[2:]) < 110", 4, (0.2, 0.3, 0.25, 0.35), 0.3, _baskets),
    "best_of_5d": _digital("max(x) > 130", 5, _TEN[::2], 0.4, lambda x: relu(130 - x.amax(1))),
    "worst_spread_5d": Claim(
        "5 * clip(min(x) - 75, 0, 20)", 5, _TEN[::2], 0.5, lambda x: 5 * (x.amin(1) - 75).clamp(0, 20)
    ),
    "five_of_six": dataclasses.replace(
        _digital("sum(x > 85) >= 5", 5, (0.3,) * 6, 0.4, lambda x: relu(85 - x).sum(1) - relu(85 - x.amin(1))),
        rate=0.02,
    ),
    "worst_of_10d": _digital("min(x) > 70", 5, _TEN, 0.6, lambda x: relu(70 - x).sum(1)),
    "best_of_10d": _digital("max(x) > 140", 5, _TEN, 0.4, lambda x: relu(140 - x.amax(1))),
    "corridor_10d": _digital("min(x) > 65 and max(x) < 150", 5, _TEN, 0.5, _corridor(65, 150)),
    "baskets_10d": _digital("mean(x[:5]) > 95 and mean(x[5:]) < 110", 2, _TEN, 0.3, _baskets),
}


@functools.cache
def truth(name: str, share: float) -> tuple[Tensor, Tensor, Tensor]:
    """Points from the law of X_t, and two independent estimates of ``exact`` there."""
    claim = CLAIMS[name]
    t = share * claim.maturity
    x = claim.points(t, 1 if not share else 256 if share < 0.8 else 2048)
    first = claim.exact(t, x, 1)
    return x, first, first if type(claim) is not Claim else claim.exact(t, x, 2)


def hedge_errors(name: str, solution: Solution) -> tuple[list[float], list[float]]:
    """At each of SHARES: √(Σ|error|² / Σ|delta|²), and the value's root-mean-square error."""
    deltas, values = [], []
    for share in SHARES:
        t, (x, first, second) = share * CLAIMS[name].maturity, truth(name, share)
        found = torch.cat([solution.value(t, x)[:, None], solution.delta(t, x)], dim=1)[:, : first.shape[1]]
        squares = (found - first) * (found - second)  # free of the estimates' noise
        deltas.append(float((squares[:, 1:].sum().clamp_min(0) / (first * second)[:, 1:].sum()).sqrt()))
        values.append(float(squares[:, 0].mean().clamp_min(0).sqrt()))
    return deltas, values


#: Shipped notes, with any overrides, and the times at which their delta is compared with the grid's.
_QUARTERS = (0, 0.125, 0.25 - 1 / 52, 1.375, 1.5 - 1 / 52, 2.875, 3 - 1 / 52)
_DAYS = tuple(day / 252 for day in (0, 63, 126, 189, 227, 247))
NOTES = {
    "phoenix_2d": (("phoenix_2d",), _QUARTERS),
    "phoenix_3d": (("phoenix_3d",), _QUARTERS),
    "reverse_convertible_252": (("reverse_convertible", "problem.parameters.dates=252"), _DAYS),
    "daily_barrier_3d": (("daily_barrier_3d",), _DAYS),
    "asian_digital": (("asian_digital",), (0, 0.29, 0.54, 0.71, 0.79, 0.88, 0.96)),
    "asian_digital_free": (("asian_digital", "problem.constraint=none"), (0, 0.29, 0.54, 0.71, 0.79, 0.88, 0.96)),
}


def note_truth(name: str) -> list[tuple[float, Tensor, Tensor]]:
    """Just after each of its times: the states of plain paths whose claim still lives, and the grid's delta there."""
    problem, stream, rows = Problem.from_config(*NOTES[name][0]), Stream("note"), []
    model, times = model_of(problem), NOTES[name][1]
    step = driven(model, antithetic(model, stream), stream, 1)
    for t, value in zip(times, values_at(Grids(model, merged_settings(problem.settings)), times), strict=True):
        dates = sorted({0.0, t, *(s for s in model.event_times if s < t - 1e-6)})
        visits = simulate(
            model, model.x0.repeat(8192, 1), dates, lambda at, end: step(at._replace(x=at.x[~at.ends]), end)
        )
        x = last_visit(visits).x
        y, gradient = value.value_and_gradient(x)
        rows.append((t + 1e-6 * bool(t), x, allowed(model.constraint, x, y, gradient)[:, : model.noises]))
    return rows


def note_errors(truths: list[tuple[float, Tensor, Tensor]], solution: Solution) -> list[float]:
    """√(Σ|error|² / Σ|delta|²) at each time of ``note_truth``."""
    errors, names = [], model_of(cast(Problem, solution.problem)).memory
    for t, x, exact in truths:
        market, memory = x.tensor_split([exact.shape[1]], dim=1)
        found = solution.delta(t, market, **dict(zip(names, memory.T, strict=True)))
        errors.append(float((found - exact).norm() / exact.norm()))
    return errors
