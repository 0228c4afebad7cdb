"""The look that all figures share. They use no pyplot, so they leave a caller's backend alone."""

import io
from typing import Any

from matplotlib.figure import Figure

from cbsde_pl.problem.constraints.base import Constraint, axis_limits

BLUE, ORANGE, GREY, RED = "#1f5fa8", "#e07b1a", "#666666", "#b3261e"


class NotebookFigure(Figure):
    """Shows itself in Jupyter, which a plain figure does only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        return png(self)


def panels(count: int, width: float = 4.6) -> tuple[Figure, list[Any]]:
    figure = NotebookFigure(figsize=(width * count, 3.5), dpi=110, layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.2)
    return figure, axes


def draw_limits(axis: Any, constraint: Constraint | None, dim: int, asset: int = 0) -> None:
    """The finite limits on one asset's holding."""
    if constraint is not None and constraint.logarithmic:  # such a limit is no fixed number of shares
        return
    ends = [end for end in axis_limits(constraint, dim, asset) if abs(end) < float("inf")]
    low, high = axis.get_ylim()
    # A limit far from every curve would only squash them.
    for index, end in enumerate(end for end in ends if 1.5 * low - high / 2 < end < 1.5 * high - low / 2):
        axis.axhline(end, color=RED, linestyle=":", label=None if index else "limit")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()
