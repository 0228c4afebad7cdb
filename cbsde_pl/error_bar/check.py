"""The error bar of a price, from the forward estimate, the audit of the search and the finer time steps."""

from typing import Any

from cbsde_pl.analysis.run import Run
from cbsde_pl.error_bar.convexity import is_convex
from cbsde_pl.error_bar.estimator import STANDARD_ERRORS, Estimate, Estimator
from cbsde_pl.error_bar.forward import ForwardSimulation
from cbsde_pl.networks.surface import Surface
from cbsde_pl.problem.problem import Model
from cbsde_pl.sampling.random import Stream

#: The forward estimate's own error is of second order. It is taken as this share of the first-order one.
_SECOND_ORDER = 0.35
#: What rounding and the finite reach of the branches may add, as a share of the price.
_ROUNDING = 1e-5


def corrected(price: float, estimate: Estimate) -> float:
    """The price, moved towards the forward estimate as far as their gap stands out from the noise."""
    gap = estimate.value - price
    return price + gap * max(0.0, 1 - (estimate.stderr / gap) ** 2) if gap else price


def error_parts(price: float, backward: float, estimate: Estimate, deferred: float) -> dict[str, float]:
    """Of a ``price``, where the networks gave ``backward`` and left out a lift of ``deferred``."""
    means = estimate.means
    fit = abs(estimate.value - price) + STANDARD_ERRORS * estimate.stderr + _ROUNDING * abs(price)
    if estimate.controlled:
        fit += _SECOND_ORDER * abs(estimate.value - backward)
    return {
        "fit": fit,
        "search": 2 * abs(means["search"]) + deferred,
        # At second order, a third of what the finer steps changed would be left. Twice that is allowed for.
        "time_steps": 2 / 3 * abs(means["pieces"]) + abs(means["quadrature"]) / 2,
    }


def check_figures(estimate: Estimate, parts: dict[str, float], convex: bool) -> dict[str, Any]:
    """The entries of ``result.json``."""
    excess, under, gradient = estimate.faults
    return {
        "error": sum(parts.values()),
        "error_parts": parts,
        "lower_bound": estimate.value - parts["time_steps"] if convex else None,
        "lower_bound_stderr": estimate.stderr if convex else None,
        "forward_estimate": estimate.value,
        "forward_estimate_stderr": estimate.stderr,
        "check_paths": estimate.paths,
        "constraint_violation": excess / gradient if gradient else 0.0,
        "domination_violation": under,
    }


def price_scale(model: Model, surface: Surface, price: float) -> float:
    """What an error is measured against. The price of a claim that pays with both signs may be a small difference."""
    network = surface.final
    normal = Stream("signs", device=network.size.device).normal(4096, model.dim)
    x = network.typical(normal, model)
    pays, size = model.payments(x), float(network.size)
    return max(abs(price), 0.1 * size) if min(pays.max(), -pays.min()) > 1e-9 * size else abs(price)


_REMEDIES = {
    "fit": "the networks' fit and the noise: raise check.paths, optim.budget and sampling.points",
    "search": "the facelift search: raise search.effort",
    "time_steps": "the time steps: raise time.substeps",
    "dates": "the extrapolation to a continuous constraint: solve with more dates and compare",
}


def too_large(price: float, parts: dict[str, float], scale: float, tolerance: float) -> str | None:
    """A warning, if the error is above ``tolerance`` times ``scale``."""
    error = sum(parts.values())
    if error <= tolerance * scale:
        return None
    return (
        f"The price {price:.6g} ± {error:.2g} is less accurate than the tolerance of {100 * tolerance:.3g}%. "
        f"Most of the error is from {_REMEDIES[max(parts, key=parts.__getitem__)]}."
    )


def recheck(run: Run, paths: int, effort: int, seed: int, tolerance: float) -> dict[str, Any]:
    """The check of a finished run again, with a search at every date, lifted or not."""
    model, surface, price = run.model, run.surface, run.result["price"]
    searched = frozenset(surface.grid.dates[:-1] if run.config["facelift"]["inner"] and model.constraint else ())
    simulation = ForwardSimulation(model, surface, run.terminal(), effort, searched, Stream(seed, "recheck"))
    estimate = Estimator(simulation).estimate(paths, paths, 0.0)
    # The paths know the dates that were solved for, and nothing of an extrapolation beyond them.
    step, stored = run.result.get("extrapolation", 0.0), run.result.get("error_parts", {})
    parts = error_parts(price - step, estimate.value, estimate, 0.0)
    if step:  # the finest solve counts twice, and the others are not kept, so their errors stand as they were found
        parts = {name: max(2 * part, stored.get(name, 0.0)) for name, part in parts.items()}
    if step or "dates" in stored:
        parts["dates"] = stored.get("dates", abs(step))
    warning = too_large(price, parts, price_scale(model, surface, price), tolerance)
    return check_figures(estimate, parts, is_convex(model, surface)) | {"warning": warning}
