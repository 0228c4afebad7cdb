"""The table of a sweep."""

import statistics
from pathlib import Path
from typing import Any

from cbsde_pl.storage.files import write_json
from cbsde_pl.tables.book import save_rows


def table_row(values: dict[str, Any], known: dict[str, float], results: list[dict[str, Any]]) -> dict[str, Any]:
    """Means and standard deviations over the seeds' ``results``, beside any ``known`` prices."""
    row = {**values, "runs": len(results)}
    for name, figures in (("price", [r["price"] for r in results]), ("delta1", [r["delta"][0] for r in results])):
        row[f"{name}_mean"] = statistics.fmean(figures)
        row[f"{name}_std"] = statistics.stdev(figures) if len(figures) > 1 else None
    errors = [r["error"] for r in results if r.get("error") is not None]
    row |= {"error_mean": statistics.fmean(errors) if errors else None} | known
    if "exact" in known:
        row["worst_error"] = max((r["price"] - known["exact"] for r in results), key=abs)
    row["seconds_mean"] = statistics.fmean(r["seconds"] for r in results)
    row["warnings"] = sum(len(r["warnings"]) for r in results)
    return row


def save_table(rows: list[dict[str, Any]], folder: Path) -> None:
    save_rows([list(rows[0]), *(list(row.values()) for row in rows)], folder / "table.csv")
    write_json(folder / "table.json", rows)
