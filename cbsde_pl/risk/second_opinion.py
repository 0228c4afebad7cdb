"""The grid beside a trained run."""

import contextlib
from collections.abc import Callable
from typing import Any

from cbsde_pl.analysis.run import Run
from cbsde_pl.config.schema import merged_settings
from cbsde_pl.errors import InputError, UnsuitableError
from cbsde_pl.grid.pricing import Grids
from cbsde_pl.problem.problem import model_of
from cbsde_pl.risk.barrier_shift import free_by_networks
from cbsde_pl.risk.free_price import FreePrice, free_on_the_grid
from cbsde_pl.settings import Settings


def grid_settings(run: Run) -> Settings:
    """Those of a run that say what its problem is."""
    named = {"time.dates": run.config["time"]["dates"], "facelift.inner": run.config["facelift"]["inner"]}
    return merged_settings({"grid": run.config.get("grid")}, named=named)


def grids_of(run: Run) -> Grids | None:
    """The run's problem, priced on the grid, or None if that does not take it."""
    with contextlib.suppress(InputError):  # the grid reaches further than the run, and may find a function undefined
        grids = Grids(model_of(run.stated), grid_settings(run))
        grids.refined_price()
        return grids
    return None


def grid_figures(grids: Grids | None) -> dict[str, Any] | None:
    if grids is None:
        return None
    found = grids.of("price")
    return {"price": float(found.value), "error": float(found.error), "delta": grids.hedge().value.tolist()}


def free_price(run: Run, unconstrained: Callable[[], Run], seed: int) -> FreePrice:
    """From the grid if that takes the problem, and else from the run without the limit."""
    with contextlib.suppress(UnsuitableError):
        return free_on_the_grid(run.stated, grid_settings(run))
    return free_by_networks(unconstrained(), seed)
