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
