"""Adding value and delta columns to a table of points."""

import csv
from typing import IO

import numpy as np
import torch

from cbsde_pl.analysis.run import Run
from cbsde_pl.formulas.csv_table import Table, as_text


def evaluate_table(run: Run, table: Table, file: IO[str]) -> dict[str, int]:
    """Write the table to ``file`` with the columns value, delta1 to deltad and outside. Returns counts of rows."""
    added = ["value", *(f"delta{i + 1}" for i in range(run.dim)), "outside"]
    prefix = "cbsde_" if {*added} & {*table.names} else ""
    header = [name if i in table.columns else as_text(table.header[i]) for i, name in enumerate(table.names)]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header + [prefix + name for name in added])
    counts, maturity = {"rows": 0, "outside": 0}, run.surface.grid.times[-1]
    for chunk in table.chunks():
        t = chunk.numbers[:, 0]
        for row in np.flatnonzero((t < 0) | (t >= maturity))[:1]:
            cause = f"is outside [0, T) = [0, {maturity:g}). Give the time since the start, before maturity"
            raise table.refusal(chunk.lines[row], table.columns[0], float(t[row]), cause)
        points = torch.from_numpy(chunk.numbers)
        value, gradient, inside = run.shown.at_rows(points[:, 0].contiguous(), points[:, 1:])
        results = torch.cat(
            [value[:, None], run.project(points[:, 1:], value, gradient)[:, : run.dim]], dim=1
        ).T.tolist()
        numbers = dict(zip(table.columns, chunk.numbers.T.tolist(), strict=True))
        columns = [numbers.get(i) or [as_text(row[i].strip()) for row in chunk.cells] for i in range(len(header))]
        columns += [[f"{number:.9g}" for number in column] for column in results]
        writer.writerows(zip(*columns, (~inside).int().tolist(), strict=True))
        counts["rows"] += len(t)
        counts["outside"] += int((~inside).sum())
    return counts
