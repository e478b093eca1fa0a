"""A grid of short lists, so that many shapes cost a few tests a point."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpurobin.geometry.distance import probe
from gpurobin.geometry.table import Row, Table, make_table

# So few shapes are quicker to test everywhere than to look up.
_FEW = 4
_MOST_CELLS = 2**19


def listed_table(rows: Sequence[Row], reach: float, *, nearest_only: bool) -> Table:
    """A table that lists in each cell the rows that come within `reach` of it.

    With `nearest_only`, a row is left out where another is nearer to every point of the cell. A
    domain, which is always the first row, is tested everywhere.
    """
    table = make_table(rows, reach)
    if len(rows) <= _FEW:
        return table
    everywhere = int(rows[0].open_side < 0)
    listed = rows[everywhere:]
    lower = np.min([row.lower for row in listed], axis=0) - reach
    extent = np.max([row.upper for row in listed], axis=0) + reach - lower
    wanted = min(_MOST_CELLS, 6**extent.size * len(listed))
    cells = np.clip(extent * (wanted / extent.prod()) ** (1 / extent.size), 1, wanted).astype(int)
    while cells.prod() > 2 * wanted:  # a flat layer of shapes
        cells = np.maximum(cells // 2, 1)
    width = extent / cells
    radius = 0.501 * float(np.linalg.norm(width))

    found = []
    for index, row in enumerate(listed, start=everywhere):
        low = np.clip((row.lower - reach - lower) // width, 0, cells - 1).astype(int)
        high = np.clip((row.upper + reach - lower) // width, 0, cells - 1).astype(int)
        grid = np.indices(tuple(high - low + 1)).reshape(low.size, -1) + low[:, None]
        distance = probe(table, index, lower[:, None] + (grid + 0.5) * width[:, None]).distance
        close = distance <= reach + radius
        cell = np.ravel_multi_index(tuple(grid[:, close]), cells)
        found.append((cell, np.full(cell.size, index, np.int32), distance[close]))
    cell, member, distance = map(np.concatenate, zip(*found, strict=True))
    if nearest_only:
        least = np.full(cells.prod(), np.inf)
        np.minimum.at(least, cell, distance)
        possible = distance <= least[cell] + 2 * radius
        cell, member = cell[possible], member[possible]
    starts = np.cumsum(np.bincount(cell + 1, minlength=cells.prod() + 1), dtype=np.int32)
    return replace(
        table,
        everywhere=everywhere,
        cell_start=starts,
        members=member[np.argsort(cell, kind="stable")],
        origin=lower,
        cells_per_length=1 / width,
        cells=cells.astype(np.int32),
    )
