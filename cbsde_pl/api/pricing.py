"""``price``: today's figures by the fastest method that is sound."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from cbsde_pl.api.grid_pricing import GridPricing
from cbsde_pl.api.quote import Chosen, Quote
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.errors import AccuracyWarning, InputError, UnsuitableError, nearest
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.settings import METHODS, SIDES, Settings
from cbsde_pl.torch_state import torch_defaults

Out = str | os.PathLike[str] | None


def price(
    problem: Problem,
    dates: int | str | Sequence[float] | None = None,
    *,
    method: str = "auto",
    side: str = "offer",
    tolerance: float | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
    out: Out = None,
) -> Quote:
    """Today's price, its error bar and the hedge. Nothing is written, unless the networks are given ``out``.

    Args:
        problem: what to price.
        dates: the constraint dates, as in ``solve``.
        method: "grid", "network", or "auto" for the grid wherever that is sound.
        side: "offer", the least that covers a sale, or "bid", the most that a buyer can pay and be covered.
        tolerance: a relative error, such as 1e-5. The method refines until it is met, or warns that it could not.
        seed: of the networks' random draws. The grid's price does not depend on it.
        settings: any other config keys, nested or dotted.
        progress: show the progress of work that takes over two seconds, on standard error.
        out: a run directory for the networks to write, or to continue. The grid has no use for one.
    """
    model_of(problem)
    named = {"time.dates": dates, "seed": seed, "tolerance": tolerance}
    return quote_for(problem, merged_settings(problem.settings, settings, named=named), method, progress, out, side)


@torch_defaults()
def quote_for(
    problem: Problem, settings: Settings, method: str, progress: bool, out: Out = None, side: str = "offer"
) -> Quote:
    """``price`` from checked settings."""
    for name, value, known in (("method", method, METHODS), ("side", side, SIDES)):
        if value not in known:
            raise InputError(f"{name} is {value!r:.40}. {nearest(value, known)}")
    if side == "bid" and (limit := model_of(problem).constraint) and limit.proportional and problem.quantity > 0:
        raise InputError("A buyer's hedge has negative wealth, of which Leverage has no multiples. For a bid use Cash.")
    claim = dataclasses.replace(problem, quantity=-problem.quantity) if side == "bid" else problem
    found = _priced(claim, settings, method, progress, out)
    return Quote(problem, side, claim, found, lambda other: _priced(other, settings, method, progress, None))


def _priced(problem: Problem, settings: Settings, method: str, progress: bool, out: Out) -> Chosen:
    reason = "it was asked for"
    if method != "network":
        try:
            pricing = GridPricing(problem, settings, progress)
            found = pricing.priced(or_else=method == "auto")
        except UnsuitableError as error:
            if method == "grid":
                raise InputError(f"The grid cannot price this problem: {error}. Use the networks.") from None
            reason = f"the grid cannot price this problem: {error}"
        else:
            for note in found.warnings:
                warnings.warn(note, AccuracyWarning, stacklevel=5)
            count = pricing.grids.survey.coordinates
            few = f"the problem has {count} continuous coordinate{'s' * (count > 1)}"
            unused = ". It needs no run directory, and wrote none" * (out is not None)
            return Chosen("grid", (few if method == "auto" else reason) + unused, found)
    from cbsde_pl.api.network_pricing import by_networks  # Lightning takes seconds to import

    found, why_solved = by_networks(problem, settings, out, progress)
    return Chosen("network", reason + f". It took a whole solve, since {why_solved}" * bool(why_solved), found)
