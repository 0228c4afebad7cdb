"""A fit as plain data. Each array is a text of numbers, which YAML reads a hundred times as fast as a list."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cbsde_pl.errors import InputError
from cbsde_pl.surfaces.carry import Carry
from cbsde_pl.surfaces.fit import Fit, Parity, Quotes
from cbsde_pl.surfaces.local import KNOTS, LocalSurface

FITTED = "fitted_surface"


def as_data(fit: Fit) -> dict[str, Any]:
    parts = {
        "local": vars(fit.local),
        "carry": fit.carry._asdict(),
        "quotes": fit.quotes._asdict(),
        "parity": fit.parity._asdict(),
        "fit": {"expiries": fit.expiries, "fitted": fit.fitted, "fates": fit.fates},
    }
    parts["local"] = {key: parts["local"][key] for key in ("ends", "centres", "widths", "rows")}
    return {"type": FITTED} | {
        name: {key: " ".join(map(repr, np.ravel(value).tolist())) for key, value in part.items()}
        for name, part in parts.items()
    }


def from_data(data: Mapping[str, Any], key: str) -> Fit:
    try:
        local, carry, quotes, parity, fit = (
            {name: np.array(str(text).split(), dtype=float) for name, text in data[part].items()}
            for part in ("local", "carry", "quotes", "parity", "fit")
        )
        local["rows"] = local["rows"].reshape(len(local["ends"]), len(KNOTS))
        return Fit(
            LocalSurface(**local),
            Carry(float(carry.pop("spot")[0]), **carry),
            fit["expiries"],
            Quotes(**quotes),
            fit["fitted"],
            fit["fates"].astype(int),
            Parity(**parity),
        )
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        raise InputError(f"{key} is a fitted surface that is damaged. Put the file of its quotes there.") from None


def same_fit(stored: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
    """But for what rounding on another processor does."""
    fits = (from_data(data, "dynamics.surface") for data in (stored, given))
    arrays = ([fit.local.ends, fit.local.centres, fit.local.rows, *fit.quotes[:3]] for fit in fits)
    return all(a.shape == b.shape and np.allclose(a, b, 1e-7, 1e-7) for a, b in zip(*arrays, strict=True))


def without_fits(data: Any) -> Any:
    """A description for people to read."""
    if isinstance(data, Mapping):
        return "a fitted surface" if data.get("type") == FITTED else {key: without_fits(v) for key, v in data.items()}
    return [without_fits(entry) for entry in data] if isinstance(data, list) else data
