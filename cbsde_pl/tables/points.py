"""Adding value and delta columns to a table of points."""

import csv
from typing import IO

import numpy as np
import torch

from cbsde_pl.analysis.run import Run
from cbsde_pl.formulas.calendar import dashed
from cbsde_pl.formulas.csv_table import as_text, read_number
from cbsde_pl.tables.states import StateTable


def evaluate_table(run: Run, table: StateTable, file: IO[str]) -> dict[str, int]:
    """Write the table to ``file`` with the columns value, delta1 to deltad and outside. Returns counts of rows."""
    added = ["value", *(f"delta{i + 1}" for i in range(run.dim)), "outside"]
    prefix = "cbsde_" if {*added} & {*table.names} else ""
    header = [
        name if i in (table.time, *table.columns) else as_text(table.header[i]) for i, name in enumerate(table.names)
    ]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header + [prefix + name for name in added])
    counts, maturity = {"rows": 0, "outside": 0}, run.surface.grid.times[-1]
    for chunk in table.chunks():
        t = chunk.numbers[:, 0]
        for row in np.flatnonzero((t < 0) | (t >= maturity))[:1]:
            cause = f"is outside [0, T) = [0, {maturity:g}). {table.time_advice(t[row])}"
            raise table.refusal(chunk.lines[row], table.time, chunk.cells[row][table.time].strip(), cause)
        points = torch.from_numpy(chunk.numbers)
        value, gradient, inside = run.shown.at_rows(points[:, 0].contiguous(), points[:, 1:])
        results = torch.cat(
            [value[:, None], run.project(points[:, 1:], value, gradient)[:, : run.dim]], dim=1
        ).T.tolist()
        numbers = dict(zip((table.time, *table.columns), chunk.numbers.T.tolist(), strict=True))
        # Dates and tenors are repeated as they were written.
        cells = [row[table.time].strip() for row in chunk.cells]
        plain = {cell for cell in set(cells) if read_number(dashed(cell), table.decimal) is not None}
        numbers[table.time] = [t if cell in plain else cell for t, cell in zip(numbers[table.time], cells, strict=True)]
        columns = [numbers.get(i) or [as_text(row[i].strip()) for row in chunk.cells] for i in range(len(header))]
        columns += [[f"{number:.9g}" for number in column] for column in results]
        writer.writerows(zip(*columns, (~inside).int().tolist(), strict=True))
        counts["rows"] += len(t)
        counts["outside"] += int((~inside).sum())
    return counts
