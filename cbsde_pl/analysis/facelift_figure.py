"""The paper's figures for a function that was facelifted alone."""

import torch

from cbsde_pl.analysis.plotting import BLUE, GREY, ORANGE, draw_limits, panels, png
from cbsde_pl.numerics.cloud import UniformCloud
from cbsde_pl.numerics.random import Stream
from cbsde_pl.solution.lifted import Lifted


def errors_by_round(lifted: Lifted) -> list[dict[str, float]]:
    """Each round against the exact facelift, on fresh uniform points."""
    task = lifted._task
    x = UniformCloud(task.lower, task.upper).sample(0.0, 2048, Stream("errors"))
    exact = lifted.exact(x)
    gaps = [lifted.value(x, index) - exact for index in range(lifted.rounds)]
    return [
        {
            "round": index,
            "mean_squared_error": float(gap.square().mean()),
            "mean_error": float(gap.mean()),
            "largest_error": float(gap.abs().max()),
        }
        for index, gap in enumerate(gaps)
    ]


def draw(lifted: Lifted, errors: list[dict[str, float]]) -> bytes:
    """Values and derivatives along the box's diagonal, and the error by round, as PNG."""
    task, dim = lifted._task, len(lifted._task.lower)
    x = torch.lerp(task.lower, task.upper, torch.linspace(0, 1, 500, dtype=torch.float64)[:, None])
    figure, (values, slopes, by_round) = panels(3)
    values.plot(x[:, 0], task.function(x), color=GREY, label="function")
    for index in range(lifted.rounds):
        label = f"round {index}" if index in (0, lifted.rounds - 1) else None
        style = {"color": BLUE, "alpha": (index + 2) / (lifted.rounds + 1), "label": label}
        values.plot(x[:, 0], lifted.value(x, index), **style)
        slopes.plot(x[:, 0], lifted.gradient(x, index)[:, 0], **style)
    values.plot(x[:, 0], lifted.exact(x), color=ORANGE, linestyle="--", label="exact facelift")
    draw_limits(slopes, task.constraint, dim)
    for axis, title in ((values, "Facelift"), (slopes, "Derivative")):
        axis.set(title=title, xlabel="x" if dim == 1 else "x[0], along the diagonal")
        axis.legend(frameon=False, fontsize="small")
    by_round.semilogy([row["mean_squared_error"] for row in errors], "o-", color=BLUE)
    by_round.set(title="Mean squared error", xlabel="round", xticks=range(lifted.rounds))
    return png(figure)
