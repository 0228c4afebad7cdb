"""Results in words, the same on the command line and in the report."""

from collections.abc import Mapping
from typing import Any


def result_lines(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Labels and texts for a result, or for the parts of one that it has."""
    delta = result["delta"]
    shares = ", ".join(f"{value:.5g}" for value in delta[:12]) + (f", … ({len(delta)} assets)" * (len(delta) > 12))
    lines = [("price", f"{result['price']:.6g}"), ("delta", f"{shares} (the hedge: shares to hold at t = 0)")]
    if "forward_estimate" not in result:
        return lines
    figure = f"{result['forward_estimate']:.6g} ± {result['forward_estimate_stderr']:.2g}"
    if result["lower_bound"] is None:
        lines.append(("forward estimate", f"{figure} (not a bound: the driver is not convex)"))
    else:
        lines.append(("lower bound", f"{figure} (forward simulation of {result['check_paths']:,} paths)"))
    constraint, domination = result["constraint_violation"], result["domination_violation"]
    lines.append(("violations", f"constraint {constraint:.2%} of delta, domination {domination:.2g}"))
    return lines


def backtest_rows(summary: Mapping[str, Any]) -> list[dict[str, str]]:
    """A table with a column for each hedge."""
    columns = {"learned hedge": summary["learned"], "clipped free hedge": summary["clipped"]}
    cells = {
        title: {
            "starting capital": f"{figures['capital']:.5g}",
            "surplus, mean": f"{figures['surplus_mean']:.4g}",
            "surplus, standard deviation": f"{figures['surplus_std']:.4g}",
            **{f"surplus, percentile {level}": f"{v:.4g}" for level, v in figures["surplus_percentiles"].items()},
            "shortfall, probability": f"{figures['shortfall_probability']:.1%}",
            "shortfall, mean": f"{figures['shortfall_mean']:.4g}",
            "shortfall, worst": f"{figures['shortfall_worst']:.4g}",
            "time at the limit": f"{figures['limit_binds']:.1%}",
        }
        for title, figures in columns.items()
        if figures
    }
    return [{"": label, **{title: cells[title][label] for title in cells}} for label in cells["learned hedge"]]
