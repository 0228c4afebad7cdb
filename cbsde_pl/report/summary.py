"""Results in words, the same on the command line and in the report."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from cbsde_pl.analysis.run import Run


def with_error(price: float, error: float | None) -> str:
    return f"{price:.6g}" if error is None else f"{price:.6g} ± {float(f'{error:.2g}'):g}"


def result_lines(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Labels and texts for a result, or for the parts of one that it has."""
    delta = result["delta"]
    shares = ", ".join(f"{value:.5g}" for value in delta[:12]) + (f", … ({len(delta)} assets)" * (len(delta) > 12))
    lines = [("price", with_error(result["price"], result.get("error")))]
    if parts := result.get("error_parts"):
        lines.append(("error from", ", ".join(f"{name.replace('_', ' ')} {part:.2g}" for name, part in parts.items())))
    if gap := result.get("continuous_gap"):
        lines.append(("dates", f"a constraint at all times would add roughly {gap:.1g}: see time.dates=continuous"))
    lines.append(("delta", f"{shares} (the hedge: shares to hold at t = 0)"))
    if errors := result.get("delta_errors"):
        lines.append(("delta error", ", ".join(map(_delta_error, errors))))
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


def _delta_error(entry: Mapping[str, float]) -> str:
    error, noise = entry["error"], entry["noise"]
    size = f"{error:.2%}" if error > noise else f"under {max(2 * noise, 1e-4):.2%}"
    return f"{size} at t = {entry['t']:.3g}"


def greek_lines(greeks: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A line for each Greek, or for each row of a matrix."""
    lines = []
    for name, noise in greeks["noise"].items():
        rows = zip(*(np.atleast_2d(np.array(part)) for part in (greeks[name], noise)), strict=True)
        texts = [", ".join(f"{v:.5g} ± {float(f'{n:.1g}'):g}" for v, n in zip(*row, strict=True)) for row in rows]
        lines += [("" if i else name, text) for i, text in enumerate(texts)]
    return lines + [(name, f"left out. {reason}") for name, reason in greeks["left_out"].items()]


def reserve_lines(found: Mapping[str, Any]) -> list[tuple[str, str]]:
    lines = [
        (label, with_error(found[key], found[error]))
        for label, key, error in (
            ("price", "price", "error"),
            ("without the limit", "unconstrained", "unconstrained_error"),
            ("reserve", "reserve", "reserve_error"),
        )
    ]
    dates = sorted(found["by_date"], key=lambda entry: -abs(entry["reserve"]))
    shown = sorted((entry for entry in dates[:6] if entry["reserve"]), key=lambda entry: entry["t"])
    rest = f", {sum(entry['reserve'] for entry in dates[6:]):.3g} at {len(dates) - 6} other dates" * (len(dates) > 6)
    lines.append(("by date", ", ".join(f"{entry['reserve']:.3g} at t = {entry['t']:.3g}" for entry in shown) + rest))
    if len(found["by_asset"]) > 1:
        lines.append(("by asset", ", ".join(f"{part:.3g}" for part in found["by_asset"])))
    lines += [
        (f"shift of {s['level']}", f"{s['shift']:+.3g}, from {s['value']:.5g} to {s['shifted']:.5g}")
        for s in found["shifts"]
    ]
    return lines + list(found["left_out"].items())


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


def run_lines(run: Run) -> list[tuple[str, str]]:
    """All that is worth seeing of a run at a glance."""
    grid = run.surface.grid
    lines = result_lines(run.result)
    lines.append(("grid", f"{len(grid.dates)} constraint dates and {grid.last} time steps, to T = {grid.times[-1]:g}"))
    lines.append(("time", f"{run.result['seconds']:.1f} s"))
    lines += [("run", str(run.directory))] if run.directory else []
    return lines + [("warning", note) for note in run.result.get("warnings", [])]


def aligned(lines: Sequence[tuple[str, str]]) -> str:
    width = max((len(label) for label, _ in lines), default=0)
    return "\n".join(f"{label:<{width}}  {text}" for label, text in lines)


def html_table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    head = "<tr>" + "".join(f"<th>{escape(cell)}</th>" for cell in header) + "</tr>" if header else ""
    lines = (
        f"<tr><th>{escape(row[0])}</th>" + "".join(f"<td>{escape(c)}</td>" for c in row[1:]) + "</tr>" for row in rows
    )
    return f"<table>{head}{''.join(lines)}</table>"
