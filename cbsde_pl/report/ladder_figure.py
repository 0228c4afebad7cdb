"""A ladder as heat maps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure

from cbsde_pl.report.style import NotebookFigure

#: More assets' deltas than this are shown as their sum, and more columns than this hold no figures.
_MOST_ASSETS, _MOST_LABELLED = 4, 13


def heat_maps(rows: Sequence[Mapping[str, Any]], deltas: Sequence[str]) -> Figure:
    """One above the other. ``deltas`` are the titles for the entries of each row's delta."""
    spots, vols = (sorted({row[key] for row in rows}) for key in ("spot", "vol"))
    ordered = sorted(rows, key=lambda row: (row["vol"], row["spot"]))
    price, delta, use = (np.array([row[key] for row in ordered]) for key in ("price", "delta", "limit_use"))
    held = dict(zip(deltas, delta.T, strict=True)) if len(deltas) <= _MOST_ASSETS else {"sum of deltas": delta.sum(1)}
    maps: list[tuple[str, np.ndarray, str, Normalize, str]] = [("price", price, "Blues", Normalize(), "{:.5g}")]
    maps += [(title, values, "PuOr_r", CenteredNorm(), "{:.3g}") for title, values in held.items()]
    maps += [("use of the limit", use, "Reds", Normalize(0, 1), "{:.0%}")] * (use[0] is not None)
    size = (float(np.clip(1.6 + 0.8 * len(spots), 4, 11)), len(maps) * min(0.85 + 0.3 * len(vols), 3.5))
    figure = NotebookFigure(figsize=size, dpi=110, layout="constrained")
    for axis, (title, values, colours, norm, form) in zip(figure.subplots(len(maps)), maps, strict=True):
        image = axis.imshow(table := values.reshape(len(vols), -1), colours, norm, aspect="auto", origin="lower")
        for ticks, shifts, unit in ((axis.set_xticks, spots, "%"), (axis.set_yticks, vols, "")):
            shown = range(0, len(shifts), -(-len(shifts) // _MOST_LABELLED))
            ticks(shown, [f"{100 * shifts[k]:+g}{unit}" for k in shown])
        axis.set(title=title, ylabel="vol points")
        if max(table.shape) > _MOST_LABELLED:
            figure.colorbar(image)
            continue
        for (i, j), value in np.ndenumerate(table):
            ink = "white" if np.mean(image.to_rgba(value)[:3]) < 0.5 else "black"
            axis.text(j, i, form.format(value), ha="center", va="center", color=ink, fontsize=9)
    axis.set_xlabel("shift of the spots")
    return figure
