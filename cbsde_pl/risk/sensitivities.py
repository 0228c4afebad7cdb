"""The Greeks at t = 0 and x0, with no new solve.

By the envelope theorem the strategy may be held fixed. A parameter's derivative is then what it changes in the pricing
equation, summed along the paths of the strategy's dual.
"""

import functools
import math
import warnings
from typing import Any

import torch
from torch import Tensor

from cbsde_pl.analysis.run import Run
from cbsde_pl.analysis.walk import Linearised, Paths, Walk, binding_dates
from cbsde_pl.errors import AccuracyWarning
from cbsde_pl.problem.constraints.base import allowed
from cbsde_pl.problem.events.base import through_events
from cbsde_pl.problem.problem import Model, model_of
from cbsde_pl.risk.greeks import from_the_equation, jacobian
from cbsde_pl.risk.names import GREEKS, left_out, vega_expiries, with_vega_by_expiry
from cbsde_pl.risk.step_greeks import SHIFT, beside_barriers, smile_vegas
from cbsde_pl.sampling.paths import Visit
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.transitions import advance
from cbsde_pl.value_function import ValueFunction

_BLOCKS, _RATE_SHIFT, _THINNING = 8, 1e-5, 3
#: Points for the derivatives at x0, and the share of T over which they are spread at most.
_START_POINTS, _START_SPAN = 2**16, 0.3

_HELD_BARRIER = (
    "Vega and correlation may be far off: this run moves a barrier that is watched always by a multiple of the "
    "volatility, and they hold that fixed. Take them from price(problem).greeks()."
)


class _Exposures(Walk):
    """Sums the cash in each asset, the value and the cash gammas over time."""

    def __post_init__(self) -> None:
        super().__post_init__()
        model, axes = self.model, torch.eye(self.model.noises, dtype=torch.float64)
        self.curved = model.dynamics.has_vega
        #: For a smile: each asset's implied volatilities up and down, until each of some expiries and then for all.
        self.shifted = [
            (model.shifted(SHIFT * axis, until), model.shifted(-SHIFT * axis, until))
            for until in [*vega_expiries(model)[:-1], None] * (self.curved and not model.dynamics.lognormal)
            for axis in axes
        ]
        self.start: tuple[Tensor, Tensor] | None = None
        self.totals: dict[str, Tensor] = {}
        #: With what is paid after its fixing discounted at a higher rate, if anything is.
        self.dearer: Model | None = None

    def _move(self, paths: Paths, index: int, x: Tensor) -> Tensor:
        self._moved = super()._move(paths, index, x)
        return self._moved

    def _step(self, paths: Paths, at: Visit, end: float) -> Tensor:
        if self.dearer and at.k in self.grid.events:
            later = functools.partial(self._later, at.k)
            cash, ends, _ = through_events(self.dearer.events_at(at.t), at.t, self._moved, later)
            self._add_deferred(paths, (cash - at.cash) * (ends == at.ends))
        return super()._step(paths, at, end)

    def _add_deferred(self, paths: Paths, change: Tensor) -> None:
        """What the rates do to payments between their fixing and their date, from the ``change`` (n,) in those."""
        slope = (paths.discount * paths.weight) @ change / len(paths.ends) / _RATE_SHIFT
        self.totals["rho"] = self.totals.get("rho", 0.0) + slope

    def motion(self, paths: Paths, y: Tensor, share: float, later: float) -> Tensor:
        """Paths that are alike take successive Sobol points (Array-RQMC), unless they are bound for a tail."""
        if len(self.mixture.extra) or not self.grid.events:
            return super().motion(paths, y, share, later)
        ranks = (paths.x[:, 0] if self.model.noises == 1 else y).argsort().argsort()
        return paths.w + torch.special.ndtri(self.stream.sobol(*paths.w.shape))[ranks] * math.sqrt(later - share)

    def stepped(self, paths: Paths, later: Paths, index: int, state: Linearised) -> None:
        model, (t, end), dim = self.model, self.grid.times[index : index + 2], self.model.noises
        value, cash, gammas = self._over_step(paths, later, index, state)
        rates = {"rho": cash[~model.dynamics.is_quanto].sum() - value, "dividend": -cash[model.dynamics.is_traded]}
        if self.shifted:
            # Every so-manyth path will do, as each is stepped in many markets.
            some, weight = slice(None, None, _THINNING), _THINNING * paths.discount * paths.weight / len(paths.ends)
            weight = (weight * (state.rate * (end - t)).exp())[some]
            vegas = smile_vegas(
                self.step_at(index), self.shifted, paths.x[some], state.drift[some], weight, self.stream
            )
            rates |= {"vega": vegas[-dim:] / (end - t), "up_to": vegas / (end - t)}
            rates["correlation"] = gammas.clone().fill_diagonal_(0.0)
        elif model.dynamics.lognormal:
            vol = model.dynamics.market.diffuse((t + end) / 2, torch.ones(dim, dim).to(cash), torch.eye(dim).to(cash))
            covariance, gammas = vol.T @ vol, gammas[:dim, :dim]
            sigma = covariance.diagonal().sqrt()
            rates["vega"] = (covariance * gammas).sum(1) / sigma
            rates["vega"] += (model.dynamics.quanto_slopes((t + end) / 2).to(cash) * cash)[:dim]
            rates["correlation"] = (sigma[:, None] * sigma * gammas).fill_diagonal_(0.0)
        for name, rate in rates.items():
            self.totals[name] = self.totals.get(name, 0.0) + rate * (end - t)
        if index + 1 < self.grid.last or not len(later.x):
            return
        x = later.x
        if model.constraint is not None:
            self.charge(later, moves := self.moves_at(index + 1, model.constraint, x))
            x = model.dynamics.confine(moves.ends)
        if self.dearer:
            self._add_deferred(later, self.dearer.payoff(x) - model.payoff(x))

    def _over_step(self, paths: Paths, later: Paths, index: int, state: Linearised) -> tuple[Tensor, ...]:
        """The means of the value, the cash in each asset (d,) and the cash gammas."""
        model = self.model
        if self.grid.bridged:
            step, weight = self.step_at(index), paths.discount * paths.weight / len(paths.ends)
            grown = weight * (state.rate * step.h).exp()
            cash, gammas = beside_barriers(step, self.watched(index, paths.x), state.y, state.drift, grown, self.stream)
            return weight @ state.y, torch.nn.functional.pad(cash, (0, len(model.memory))), gammas
        # Discounted, all three are martingales until something happens, and are least noisy at the start of that time.
        if not _is_plain(model) or not index or index in self.searched or index in self.grid.events:
            self._held = self._means(paths, index, self.start if not index else None)
        if _is_plain(model) or self.surface.after[index + 1].has_events:
            return self._held
        closing = self._means(later, index + 1, None, self.surface.after[index + 1])
        return tuple((a + b) / 2 for a, b in zip(self._held, closing, strict=True))

    def _means(
        self, paths: Paths, index: int, known: tuple[Tensor, Tensor] | None, network: ValueFunction | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        network, x = network or self.surface.before[index], paths.x
        value, delta = network.value_and_gradient(x)
        gamma = x.new_zeros(len(x), 1, 1)
        if known:
            delta, gamma = known[0].expand_as(x), known[1].expand(len(x), -1, -1)
        elif self.curved:
            t = self.grid.times[min(index, self.grid.last - 1)]
            gamma = jacobian(lambda u: network.value_and_gradient(u)[1], self.surface, t, x, self.model.noises)
        weight = paths.discount * paths.weight / len(paths.ends)
        market = x[:, : gamma.shape[1]]
        if self.shifted:  # whose volatilities depend on the state, and so belong inside the sum
            vol = self.model.dynamics.market.vol_at(self.grid.times[index], market)
            market = vol if vol.ndim == 2 else vol.norm(dim=2)
        cash_gamma = torch.einsum("n,ni,nj,nij->ij", weight, market, market, gamma)
        return weight @ value, weight @ (x * delta) * self.model.dynamics.is_traded, cash_gamma


def _is_plain(model: Model) -> bool:
    dynamics, driver = model.dynamics, model.driver
    return dynamics.lognormal and dynamics.exact and driver.affine and not driver.has_running_part


def _at_start(run: Run, stream: Stream) -> tuple[Tensor, Tensor] | None:
    """Delta (d,) and gamma at x0 by the likelihood ratio, from a later network, whose errors that smooths away."""
    model, surface, grid, dim = run.model, run.surface, run.surface.grid, run.model.noises
    if not (_is_plain(model) and model.dynamics.invertible) or 0 in grid.events or surface.lifted(0):
        return None
    happening = [index for index in range(1, grid.last) if surface.lifted(index) or index in grid.events]
    index = min([*happening, max(1, surface.index_at(_START_SPAN * model.maturity))])
    t, x0, half = grid.times[index], model.x0[:dim], torch.special.ndtri(stream.sobol(_START_POINTS // 2, dim))
    normal = torch.cat([0 * half[:1], torch.eye(dim).to(half), half, -half])
    x = advance(model, 0.0, model.x0.repeat(len(normal), 1), t, normal * math.sqrt(t), stream, 1)
    inverse = (x[1 : dim + 1, :dim] / x[0, :dim]).log().inverse()
    value, normal = surface.after[index].value(x[dim + 1 :]), normal[dim + 1 :]
    times = torch.linspace(0, t, 65).tolist()
    rate = sum(float(model.driver.reduced(s + t / 128, x[:1], x.new_ones(1), 0 * x[:1])) for s in times[:-1]) / 64
    value = (value - value.mean()) * math.exp(rate * t)
    slope = inverse @ (value @ normal) / len(value)
    curvature = inverse @ (normal.T * value) @ normal @ inverse.T / len(value)
    return torch.cat([slope / x0, 0 * model.x0[dim:]]), (curvature - slope.diag()) / x0 / x0[:, None]


def _local(run: Run, index: int) -> tuple[Tensor, Tensor]:
    network, x0 = run.surface.before[index] if index else run.surface.after[0], run.model.x0[None]
    if run.surface.grid.bridged and not run.model.opening.ends:  # which is smooth up to a barrier, and a little beyond
        network = run.surface.before[index] if abs(run.lift(index, x0)) < 1e-3 * abs(run.result["price"]) else network
    slope = lambda u: network.value_and_gradient(u)[1]  # noqa: E731
    return slope(x0)[0], jacobian(slope, run.surface, run.surface.grid.times[index], x0, run.dim)[0]


def _with_theta(run: Run, delta: Tensor, gamma: Tensor) -> dict[str, Tensor]:
    x0, value = run.model.x0[None], delta.new_tensor([run.result["price"]])
    left = value - run.model.opening.cash  # without what is paid or owed today
    theta = from_the_equation(run.model, 0.0, x0, left, delta[None], gamma[None])[0]
    if 0 in run.surface.grid.events or run.surface.lifted(0):  # where the claim is exercised or lifted it does not hold
        later = run.surface.grid.dates[1]
        stopped = float(left - run.surface.before[0].value(x0)) > 1e-3 * abs(float(value))
        change = (run.surface.after[later].value(x0) - run.surface.after[0].value(x0))[0] / run.dates[1]
        theta = change if stopped else theta
    return {"delta": allowed(run.constraint, x0, value, delta[None])[0, : run.dim], "gamma": gamma, "theta": theta}


def sensitivities(run: Run, paths: int | None, seed: int) -> dict[str, Any]:
    """Each Greek as a number or a list, with ``noise``, and under ``left_out`` those that the model has not."""
    model, surface, stream = run.model, run.surface, Stream(seed, "greeks")
    searched = binding_dates(model, surface, run.config["facelift"]["inner"])
    walk = _Exposures(model, surface, run.terminal(), 1, searched, stream)
    if (stated := model_of(run.stated)).is_deferred:
        walk.dearer = surface.grid.bound(stated.with_rate_shift(_RATE_SHIFT))
    usual = 2**15 if run.dim == 1 and not surface.grid.events else 2**14 if run.dim < 4 else 2**12
    if model.barriers and not surface.grid.bridged and walk.curved and not model.opening.ends:
        warnings.warn(_HELD_BARRIER, AccuracyWarning, stacklevel=4)
    size, blocks = 2 * max(8, (paths or usual // (1 + surface.grid.bridged)) // (2 * _BLOCKS)), []
    local = _with_theta(run, *_local(run, 0))
    for _ in range(_BLOCKS):
        walk.start, walk.totals = _at_start(run, stream), {}
        cost = walk.run(size).sums["cost"].mean()
        zeros = {"rho": 0 * cost, "dividend": 0 * model.x0[model.dynamics.is_traded]}
        zeros |= {"vega": 0 * local["delta"], "correlation": 0 * local["gamma"]}
        zeros["up_to"] = cost.new_zeros(len(walk.shifted) or 1)
        blocks.append((_with_theta(run, *walk.start) if walk.start else local) | zeros | walk.totals | {"limit": -cost})
    means = {name: torch.stack([block[name] for block in blocks]).mean(0) for name in blocks[0]}
    noise = {name: torch.stack([block[name] for block in blocks]).std(0) / _BLOCKS**0.5 for name in means}
    if walk.start is None and surface.grid.last > 2:
        # The first network's own, against what the next two foretell.
        (first, second), times = (_local(run, index) for index in (1, 2)), surface.grid.times
        foretold = _with_theta(
            run, *(torch.lerp(a, b, -times[1] / (times[2] - times[1])) for a, b in zip(first, second, strict=True))
        )
        noise |= {name: (local[name] - value).abs() for name, value in foretold.items()}
    # A run has one delta, which is its hedge. Any second estimate only tells how far off that may be.
    hedge = local["delta"].new_tensor(run.result["delta"])
    noise["delta"], means["delta"] = noise["delta"] + (means["delta"] - hedge).abs(), hedge
    absent = left_out(model)
    kept = [name for name in GREEKS if name not in absent]
    greeks: dict[str, Any] = {name: means[name].tolist() for name in kept}
    greeks |= {"noise": {name: noise[name].tolist() for name in kept}, "left_out": absent}
    return with_vega_by_expiry(greeks, vega_expiries(model), *(p["up_to"][: -run.dim].numpy() for p in (means, noise)))
