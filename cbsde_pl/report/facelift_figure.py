"""The paper's figures for a function that was facelifted alone."""

import torch

from cbsde_pl.networks.base import Network
from cbsde_pl.problem.facelift_problem import FaceliftProblem
from cbsde_pl.report.style import BLUE, GREY, ORANGE, draw_limits, panels, png
from cbsde_pl.sampling.random import Stream
from cbsde_pl.sampling.uniform import UniformDistribution
from cbsde_pl.search.exact import facelift_by_search
from cbsde_pl.torch_state import torch_defaults


@torch_defaults()
def errors_by_round(task: FaceliftProblem, rounds: list[Network]) -> list[dict[str, float]]:
    """Each round against the exact facelift, on fresh uniform points."""
    x = UniformDistribution(task.lower, task.upper).sample(0.0, 2048, Stream("errors"))
    exact = facelift_by_search(task, x)
    gaps = [rounds[index].value(x) - exact for index in range(len(rounds))]
    return [
        {
            "round": index,
            "mean_squared_error": float(gap.square().mean()),
            "mean_error": float(gap.mean()),
            "largest_error": float(gap.abs().max()),
        }
        for index, gap in enumerate(gaps)
    ]


@torch_defaults()
def draw(task: FaceliftProblem, rounds: list[Network], errors: list[dict[str, float]]) -> bytes:
    """Values and derivatives along the box's diagonal, and the error by round, as PNG."""
    dim = len(task.lower)
    x = torch.lerp(task.lower, task.upper, torch.linspace(0, 1, 500, dtype=torch.float64)[:, None])
    figure, (values, slopes, by_round) = panels(3)
    values.plot(x[:, 0], task.function(x), color=GREY, label="function")
    for index in range(len(rounds)):
        label = f"round {index}" if index in (0, len(rounds) - 1) else None
        style = {"color": BLUE, "alpha": (index + 2) / (len(rounds) + 1), "label": label}
        values.plot(x[:, 0], rounds[index].value(x), **style)
        slopes.plot(x[:, 0], rounds[index].value_and_gradient(x)[1][:, 0], **style)
    values.plot(x[:, 0], facelift_by_search(task, x), color=ORANGE, linestyle="--", label="exact facelift")
    draw_limits(slopes, task.constraint, dim)
    for axis, title in ((values, "Facelift"), (slopes, "Derivative")):
        axis.set(title=title, xlabel="x" if dim == 1 else "x[0], along the diagonal")
        axis.legend(frameon=False, fontsize="small")
    by_round.semilogy([row["mean_squared_error"] for row in errors], "o-", color=BLUE)
    by_round.set(title="Mean squared error", xlabel="round", xticks=range(len(rounds)))
    return png(figure)
