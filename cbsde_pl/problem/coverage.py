"""Signs that a surface does not say enough about a claim, or disagrees with the rest of the market."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.problem.drivers.base import Driver
from cbsde_pl.problem.events.base import Event
from cbsde_pl.surfaces.fit import CALENDAR, MISSED, Fit

#: In standard deviations at the maturity: how far levels are looked for, and how far outside the strikes one may lie.
_SOUGHT, _OUTSIDE = 6.0, 0.35
#: A maturity may be so many times the last expiry, and the first expiry so many times the maturity.
_LATER, _EARLIER = 1.25, 4.0
#: A fit is poor from this error, or this share of its quotes set aside. A forward or a discount may be this far off.
_POOR, _MANY, _APART = 0.005, 0.1, 0.005

Claim = Callable[[Tensor], Tensor]


def surface_cautions(payoff: Claim, driver: Driver, events: Sequence[Event], x0: Tensor, maturity: float) -> list[str]:
    market, key = driver.dynamics.market, "dynamics.surface"
    fits = {i: fit for i, fit in enumerate(market.fits) if fit}
    if not fits:
        return []
    deviations = {i: float(fit.local.widths[fit.local.period_at(maturity)]) for i, fit in fits.items()}
    levels: list[tuple[Claim, float]] = []
    with contextlib.suppress(InputError):  # a function need not be defined that far out
        reach = min(_SOUGHT * max(deviations.values()), 3.0)
        levels = [
            (c, s) for c in _claims(payoff, driver, events, maturity) for s in _levels(c, x0, len(market.fits), reach)
        ]
    notes = []
    for i, fit in fits.items():
        low, high = _quoted_strikes(fit, maturity)
        margin = math.exp(_OUTSIDE * deviations[i])
        outside = [(claim, share) for claim, share in levels if not low / margin < share * x0[i] < high * margin]
        own = [share * float(x0[i]) for claim, share in outside if _concerns(claim, x0, len(market.fits), share, i)]
        found = [*_about_the_quotes(fit, maturity), *_about_the_chain(fit, maturity, driver, i)]
        found += [
            f"the claim has a level of {_rounded(level):g}, well outside the strikes quoted around its maturity, "
            f"{low:.4g} to {high:.4g}. The smile is extrapolated there, so add quotes if you can."
            for level in sorted(own)[:1]
        ]
        notes += [f"{key}{f'[{i}]' * (len(market.fits) > 1)}: {note}" for note in found]
    x = x0[None]
    if market.lend is None and not torch.allclose(driver.pricing_drift(0.0, x), driver.dynamics.drift_at(0.0, x)):
        notes.append(
            f"{key} was fitted with mu as the pricing drift, but the driver's term in z changes that drift, so the "
            "quotes are not matched. Use DifferentialRates, or give the pricing drift as mu and drop that term."
        )
    return notes


def _rounded(level: float) -> float:
    return float(f"{level:.3g}")


def _claims(payoff: Claim, driver: Driver, events: Sequence[Event], maturity: float) -> Iterator[Claim]:
    """Functions of the state whose jumps and kinks are the claim's levels."""

    def outcome(event: Event, t: float) -> Claim:
        def claim(x: Tensor) -> Tensor:
            cash, ends, after = event.happen(t, x, lambda u: 0 * u[:, 0])
            return cash + ends + (after - x).sum(1)

        return claim

    yield payoff
    if driver.has_running_part:
        yield lambda x: driver.running_part(maturity / 2, x, 0 * x[:, 0], 0 * x)
    for event in (event for event in events if not event.moves_market):
        times = [maturity * k / 8 for k in (1, 4, 7)] if event.always else [*event.times[:1], *event.times[-1:]]
        yield from (outcome(event, t) for t in times[-1 if event.steady else 0 :])


def _along(x0: Tensor, assets: int, shares: Tensor) -> Tensor:
    x = x0.repeat(len(shares), 1)
    x[:, :assets] *= shares[:, None]
    return x


def _levels(claim: Claim, x0: Tensor, assets: int, reach: float) -> list[float]:
    """As shares of today's spots, with all of them moving together."""
    shares = torch.linspace(-reach, reach, 1500, dtype=torch.float64).exp()
    values = claim(_along(x0, assets, shares))
    bends = (values.diff() / shares.diff()).diff().abs()
    usual = torch.maximum(bends.roll(3), bends.roll(-3))
    sharp = (bends > 20 * usual + 1e-4 * values[1:-1].abs() / shares[1:-1] + 1e-12)[3:-3]
    nearby = [
        share * (shares[4] / shares[0]) ** torch.linspace(-1, 1, 200).double()
        for share in shares[4:-4][sharp & ~sharp.roll(1)]
    ]
    return [float(u[1 + claim(_along(x0, assets, u)).diff(n=2).abs().argmax()]) for u in nearby[:64]]


def _concerns(claim: Claim, x0: Tensor, assets: int, share: float, asset: int) -> bool:
    """Whether the jump or the kink there moves when that asset alone does."""
    x = _along(x0, assets, share * torch.linspace(0.98, 1.02, 41, dtype=torch.float64)).repeat(3, 1, 1)
    x[:, :, asset] *= x.new_tensor([1.0, 0.9, 1.1])[:, None]
    bends = claim(x.flatten(0, 1)).view(3, -1).diff(n=2).abs()
    return bool((bends[1:] - bends[0]).abs().max() > 0.5 * bends[0].max())


def _quoted_strikes(fit: Fit, maturity: float) -> tuple[float, float]:
    last = fit.expiries[min(int(np.searchsorted(fit.expiries, maturity * (1 - 1e-9))), len(fit.expiries) - 1)]
    times = fit.quotes.times
    strikes = fit.quotes.strikes[(times >= min(maturity, last) / 2) & (times <= 1.5 * last)]
    return float(strikes.min()), float(strikes.max())


def _about_the_quotes(fit: Fit, maturity: float) -> Iterator[str]:
    first, last, strikes, spot = fit.expiries[0], fit.expiries[-1], fit.quotes.strikes, fit.carry.spot
    if maturity > _LATER * last + 1 / 52 or first > _EARLIER * maturity:
        yield (
            f"the maturity of {maturity:.4g} lies well outside the expiries that are quoted, {first:.4g} to "
            f"{last:.4g}. The volatility is extrapolated, so add quotes if you can."
        )
    aside = np.isin(fit.fates, (MISSED, CALENDAR))
    if fit.error > max(_POOR, 2 * np.median(fit.quotes.noise[~aside])) or aside.mean() > _MANY:
        yield (
            f"the fit misses the quotes by {100 * fit.error:.2g} volatility points (RMS), and sets {aside.sum():,} of "
            f"{len(aside):,} aside. They hold arbitrage or stale prices: `cbsde market` shows them."
        )
    like_percents = abs(np.median(strikes) - 100) <= 5 and 100 in strikes and not (strikes % 2.5).any()
    if not 0.95 * strikes.min() <= spot <= 1.05 * strikes.max() or (like_percents and abs(spot - 100) > 10):
        yield (
            f"its strikes, {strikes.min():g} to {strikes.max():g}, are taken for levels, beside a spot of {spot:g}. "
            "If they are percentages of the spot, write their sign, such as 90%, or head them moneyness."
        )


def _about_the_chain(fit: Fit, maturity: float, driver: Driver, asset: int) -> Iterator[str]:
    times, forwards, discounts = fit.parity
    if not len(times):
        return
    market, near = driver.dynamics.market, int(np.abs(np.log(times / maturity)).argmin())
    t, own = float(times[near]), float(fit.carry.forward(times[near]))
    if abs(own / forwards[near] - 1) > _APART:
        yield (
            f"its forward for t = {t:.4g} is {forwards[near]:.6g}, but x0, the rate and the dividend give {own:.6g}. "
            "Leave out the dividend to have it implied, under DifferentialRates."
        )
    paid = fit.carry.amounts[fit.carry.ex_dates <= times[0]].sum()
    if abs(math.log((forwards[0] + paid) / fit.carry.spot)) > 0.01 + 0.15 * times[0]:
        yield (
            f"its first forward, {forwards[0]:.6g} for t = {times[0]:.4g}, is far from the spot of {fit.carry.spot:g}. "
            "Give x0 at the time of the quotes, and any dividend that falls before then as a cash dividend."
        )
    rate = market.currencies.rate.column(asset) if market.currencies and market.is_quanto[asset] else market.lend
    if rate and abs(rate.discount(t) / discounts[near] - 1) > _APART + 0.005 * t:
        yield (
            f"its prices imply a rate of {-math.log(discounts[near]) / t:.2%} up to t = {t:.4g}, and the problem's is "
            f"{float(rate.mean(0.0, t)):.2%}. The volatilities are matched, and so not the prices."
        )
