"""Jumps that lie on no level, such as a basket's. Each is located between the two nodes that it separates."""

import numpy as np

from cbsde_pl.grid.features import Crossings, Function, crossings
from cbsde_pl.grid.limits import Limits
from cbsde_pl.grid.mesh import Mesh, cell_widths

_PRECISION = 1 / 256


def _suspects(values: np.ndarray, mesh: Mesh, axis: int) -> np.ndarray:
    """The flat indices of the first nodes of cells whose slope stands out from those on both sides."""
    dim, gaps = mesh.dim(axis), np.diff(mesh.axes[axis])
    cells = np.flatnonzero(gaps > 1e-5 * np.median(gaps))  # not those between twins
    rise = np.diff(values, axis=dim).take(cells, dim)
    slope = (rise / mesh.along(axis, gaps[cells])).swapaxes(0, dim)
    up, down = slope[1:-1] - slope[:-2], slope[1:-1] - slope[2:]
    least = np.minimum(np.abs(up), np.abs(down))
    odd = (up * down > 0) & (least > np.maximum(np.abs(up - down), np.abs(slope[1:-1])) / 4)
    odd &= np.abs(rise.swapaxes(0, dim)[1:-1]) > 1e-7 * np.abs(values.reshape(-1)[:: 1 + values.size // 999]).mean()
    index = list(np.nonzero(odd.swapaxes(0, dim)))
    index[dim] = cells[index[dim] + 1]
    return np.ravel_multi_index(index, mesh.shape)


def resolve_jumps(values: np.ndarray, function: Function, mesh: Mesh, limits: Limits, averaged: bool) -> None:
    """Change ``values``, which are those of ``function`` on the mesh, so that they need not be seen between nodes.

    Where the facelift makes a ramp longer than a cell, the nodes beside the jump get the move onto it. Elsewhere, if
    ``averaged``, the node in whose cell the jump lies gets that cell's average.
    """
    flat, moves, changes = values.reshape(-1), [], []
    for axis in range(mesh.noises):
        if not len(first := _suspects(values, mesh, axis)):
            continue
        nodes, place, second = mesh.axes[axis], mesh.places(axis, first), first + mesh.stride(axis)
        cell = Crossings(nodes[place], nodes[place + 1], flat[first], flat[second])
        found = crossings(function, mesh.at(first), axis, cell, _PRECISION if len(first) > 64 else 1e-6)
        x, jump = (found.near + found.far) / 2, found.far_value - found.near_value
        real = np.abs(jump) > 8 * _PRECISION * np.abs(cell.far_value - cell.near_value)
        top, shifted, narrow = np.maximum(found.near_value, found.far_value), x, real.copy()
        for side in limits.sides(axis):
            start, node, end = (cell.near, first, cell.far) if side > 0 else (cell.far, second, cell.near)
            at_start, at_jump, at_end = (limits.costs(axis, side, u) for u in (start, x, end))
            drop = top - limits.less(top, at_end - at_start)
            rises, long = side * jump > 0, drop <= np.abs(jump)
            narrow &= ~(rises & long)
            # A short ramp adds as much as if the jump were half of its length further on.
            shifted = shifted - np.where(rises & ~long, jump / np.maximum(2 * drop, 1e-300), 0) * (cell.far - cell.near)
            taken = real & (long | ~rises | (not averaged))
            moves.append((node[taken], limits.less(top, at_jump - at_start)[taken]))
        before = ((cell.near + cell.far) / 2 - shifted)[narrow]
        beyond = before < 0
        changes.append(
            (
                np.where(beyond, second[narrow], first[narrow]),
                before * jump[narrow] / cell_widths(nodes)[place[narrow] + beyond],
            )
        )
    if changes and averaged:
        # Each axis sees the whole of a jump, so a node heeds only the one along which it is nearest.
        node, change = (np.concatenate(part) for part in zip(*changes, strict=True))
        order = np.abs(change).argsort()
        flat[node[order]] += change[order]
    for node, value in moves:
        flat[node] = np.maximum(flat[node], value)
