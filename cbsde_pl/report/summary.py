"""Results in words, the same on the command line and in the report."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from cbsde_pl.report.understood import understood_lines

if TYPE_CHECKING:
    from cbsde_pl.analysis.run import Run

ERROR_BAR = "The error bar is meant to hold the true price of the stated problem 19 times in 20."
NOISE_ALONE = "noise alone, and no error bar: the errors of the networks and of the dates may be larger"


def figure(value: float, digits: int) -> str:
    """To so many significant digits, with large amounts of money written out."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.0f}" if 10**digits <= abs(rounded) < 1e15 else f"{value:.{digits}g}"


def with_error(price: float, error: float | None) -> str:
    return figure(price, 6) if error is None else f"{figure(price, 6)} ± {figure(error, 2)}"


def asset_labels(names: Sequence[str] | None, dim: int) -> list[str]:
    """The names, or else those of a table's columns."""
    return list(names or (f"x{i + 1}" for i in range(dim)))


def named(texts: Sequence[str], names: Sequence[str] | None) -> str:
    return ", ".join(map(" ".join, zip(names, texts, strict=False)) if names else texts)


def delta_text(delta: Sequence[float], names: Sequence[str] | None = None) -> str:
    return named([figure(value, 5) for value in delta[:12]], names) + f", … ({len(delta)} assets)" * (len(delta) > 12)


def result_lines(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Labels and texts for a result, or for the parts of one that it has."""
    is_bid = result.get("side") == "bid"
    lines = [("bid" if is_bid else "price", with_error(result["price"], result.get("error")))]
    if parts := result.get("error_parts"):
        named = (f"{name.replace('_', ' ')} {figure(part, 2)}" for name, part in parts.items())
        lines.append(("error from", ", ".join(named)))
    if errors := result.get("fit_error"):
        points = ", ".join("none" if error is None else figure(100 * error, 2) for error in errors[:12])
        lines.append(("fit error", f"{points} volatility points (RMS) from the quotes, which the bar does not count"))
    if gap := result.get("continuous_gap"):
        text = f"a constraint at all times would add roughly {figure(gap, 1)}: see time.dates=continuous"
        lines.append(("dates", text))
    hedge = "the buyer's hedge: shares to be short of" if is_bid else "the hedge: shares to hold"
    lines.append(("delta", f"{delta_text(result['delta'], result.get('names'))} ({hedge} at t = 0)"))
    if grid := result.get("grid"):
        lines.append(
            ("by the grid", f"{with_error(grid['price'], grid['error'])}, with delta {delta_text(grid['delta'])}")
        )
    if errors := result.get("delta_errors"):
        lines.append(("delta error", ", ".join(map(_delta_error, errors))))
    if "forward_estimate" not in result:
        return lines
    estimate = f"{figure(result['forward_estimate'], 6)} ± {figure(result['forward_estimate_stderr'], 2)}"
    if result["lower_bound"] is None:
        lines.append(
            ("forward estimate", f"{estimate} (not a bound: the issuer may call, or the driver is not convex)")
        )
    else:
        lines.append(("lower bound", f"{estimate} (forward simulation of {result['check_paths']:,} paths)"))
    constraint, domination = result["constraint_violation"], result["domination_violation"]
    lines.append(("violations", f"constraint {constraint:.2%} of delta, domination {figure(domination, 2)}"))
    return lines


def _delta_error(entry: Mapping[str, float]) -> str:
    error, noise = entry["error"], entry["noise"]
    size = f"{error:.2%}" if error > noise else f"under {max(2 * noise, 1e-4):.2%}"
    size = f"{figure(entry['shares'], 1)} shares" if "shares" in entry else size
    return f"{size} at t = {entry['t']:.3g}"


def greek_lines(
    greeks: Mapping[str, Any], noise_alone: bool = True, names: Sequence[str] | None = None
) -> list[tuple[str, str]]:
    """A line for each Greek, or for each row of a matrix."""
    lines = list[tuple[str, str]]()
    for name, noise in greeks["noise"].items():
        rows = zip(*(np.atleast_2d(np.array(part)) for part in (greeks[name], noise)), strict=True)
        cells = [[f"{figure(v, 5)} ± {figure(n, 1)}" for v, n in zip(*row, strict=True)] for row in rows]
        labels = [name, *[""] * (len(cells) - 1)]
        if name == "vega_by_expiry":
            labels = [f"vega to t = {t:.3g}" for t in greeks["vega_expiries"]]
        elif names and len(cells) > 1:
            labels = [f"{name} {asset}" for asset in names]
        lines += zip(labels, (named(row, names if np.ndim(noise) else None) for row in cells), strict=True)
    lines += [("±", NOISE_ALONE)] * noise_alone
    return lines + [(name, f"left out. {reason}") for name, reason in greeks["left_out"].items()]


def ending_lines(found: Mapping[str, Any]) -> list[tuple[str, str]]:
    """More dates than fit on a screen are taken in groups."""
    dates, life = found["dates"], with_error(round(found["expected_life"], 4), found["noise"]["expected_life"])
    early, size = dates[:-1], max(1, -(-(len(dates) - 1) // 24))
    groups = [*(early[k : k + size] for k in range(0, len(early), size)), dates[-1:]]
    spans = [" to ".join(dict.fromkeys(f"{entry['t']:.3g}" for entry in (group[0], group[-1]))) for group in groups]
    chances = [f"{sum(entry['chance'] for entry in group):.1%}" for group in groups]
    return [("expected life", life), *((f"ends at {s}", c) for s, c in zip(spans, chances, strict=True))]


def reserve_lines(found: Mapping[str, Any], names: Sequence[str] | None = None) -> list[tuple[str, str]]:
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
    parts = [f"{figure(entry['reserve'], 3)} at t = {entry['t']:.3g}" for entry in shown]
    rest = f"{figure(sum(entry['reserve'] for entry in dates[6:]), 3)} at {len(dates) - 6} other dates"
    lines.append(("by date", ", ".join(parts + [rest] * (len(dates) > 6))))
    if len(found["by_asset"]) > 1:
        lines.append(("by asset", named([figure(part, 3) for part in found["by_asset"]], names)))
    for s in found["shifts"]:
        shift = "+" * (s["shift"] > 0) + figure(s["shift"], 3)
        lines.append((f"shift of {s['level']}", f"{shift}, from {figure(s['value'], 5)} to {figure(s['shifted'], 5)}"))
    return lines + list(found["left_out"].items())


def trades_table(trades: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """From ``marginal_costs``, with any prices ``alone`` and what some trades ``adds``."""
    columns = {"alone": "alone_error", "marginal_cost": "error", "adds": "adds_error"}
    columns = {key: error for key, error in columns.items() if any(key in trade for trade in trades)}
    return [["trade", "quantity sold", *(key.replace("_", " ") for key in columns)]] + [
        [
            trade["name"],
            f"{trade['quantity']:g}",
            *(with_error(trade[key], trade[error]) if key in trade else "" for key, error in columns.items()),
        ]
        for trade in trades
    ]


def book_lines(found: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Of a book that was priced beside its trades."""
    lines = [("marginal costs", f"± is {NOISE_ALONE}")] * (found["method"] != "grid")
    if "alone" not in found:
        return lines
    if found["alone"] is None:
        failed = next(trade for trade in found["trades"] if "failure" in trade)
        return [*lines, ("trades alone", f"no sum, since {failed['name']} has no price alone: {failed['failure']}")]
    error = (found["error"] or 0.0) + found["alone_error"]
    return [
        *lines,
        ("trades alone", f"{with_error(found['alone'], found['alone_error'])}, each with the whole limit to itself"),
        ("sharing adds", with_error(found["price"] - found["alone"], error)),
    ]


def backtest_rows(summary: Mapping[str, Any]) -> list[dict[str, str]]:
    """A table with a column for each hedge."""
    columns = {"learned hedge": summary["learned"], "clipped free hedge": summary["clipped"]}
    cells = {
        title: {
            "starting capital": figure(figures["capital"], 5),
            "surplus, mean": figure(figures["surplus_mean"], 4),
            "surplus, standard deviation": figure(figures["surplus_std"], 4),
            **{f"surplus, percentile {level}": figure(v, 4) for level, v in figures["surplus_percentiles"].items()},
            "shortfall, probability": f"{figures['shortfall_probability']:.1%}",
            "shortfall, mean": figure(figures["shortfall_mean"], 4),
            "shortfall, worst": figure(figures["shortfall_worst"], 4),
            "time at the limit": f"{figures['limit_binds']:.1%}",
        }
        for title, figures in columns.items()
        if figures
    }
    return [{"": label, **{title: cells[title][label] for title in cells}} for label in cells["learned hedge"]]


def run_lines(run: "Run") -> list[tuple[str, str]]:
    """All that is worth seeing of a run at a glance."""
    grid = run.surface.grid
    lines = result_lines(run.result | {"names": run.config["problem"].get("names")})
    lines += understood_lines(run.problem) if run.problem else run.result.get("understood", {}).items()
    lines.append(("grid", f"{len(grid.dates)} constraint dates and {grid.last} time steps, to T = {grid.times[-1]:g}"))
    lines.append(("time", f"{run.result['seconds']:.1f} s"))
    lines += [("run", str(run.directory))] if run.directory else []
    return lines + [("warning", note) for note in run.result.get("warnings", [])]


def aligned(lines: Sequence[tuple[str, str]]) -> str:
    width = max((len(label) for label, _ in lines), default=0)
    return "\n".join(f"{label:<{width}}  {text}".rstrip() for label, text in lines)


def aligned_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    head = "<tr>" + "".join(f"<th>{escape(cell)}</th>" for cell in header) + "</tr>" if header else ""
    lines = (
        f"<tr><th>{escape(row[0])}</th>" + "".join(f"<td>{escape(c)}</td>" for c in row[1:]) + "</tr>" for row in rows
    )
    return f"<table>{head}{''.join(lines)}</table>"
