"""Merging sorted rows into cells. A unit is a cell of one, so units and pieces of cells merge alike."""

import math
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixwell.method.arrays import Floats, Ints

NONE, VARIES = -1, -2  # a segment's code where no row has a value, and where rows disagree


def choose_centre(low: float, high: float, mean: float) -> float:
    """The mean, rounded so coarsely that the order in which it was summed does not show.

    Whole numbers then stay exact once it is taken off, and so do their sums.
    """
    if low == high:
        return low
    step = max(math.ldexp(1, math.frexp(high - low)[1] - 7), math.ulp(mean))
    return round(mean / step) * step


def run_starts(*keys: pa.ChunkedArray) -> Ints:
    """Where each run of equal keys starts."""
    changes = np.zeros(len(keys[0]), dtype=np.bool_)
    changes[0] = True
    for key in keys:
        changes[1:] |= pc.not_equal(key[1:], key[:-1]).to_numpy()
    return np.flatnonzero(changes)


def agreed(codes: Ints, starts: Ints) -> Ints:
    """The one segment code of each run."""
    high = np.maximum.reduceat(codes, starts)
    low = np.minimum.reduceat(np.where(codes == NONE, np.iinfo(codes.dtype).max, codes), starts)
    return np.where(low >= high, high, VARIES)


def collapse(rows: pa.Table) -> pa.Table:
    """Cells, from rows sorted by cluster_id and arm.

    Rows are cells themselves, with the columns of a part; or units, with x_i for metric i, centred.
    """
    starts = run_starts(rows["cluster_id"], rows["arm"])
    sizes = np.diff(starts, append=len(rows))
    cells: dict[str, Any] = {"assigned": sizes}
    for name in rows.column_names:
        kind, _, i = name.partition("_")
        if name in ("cluster_id", "arm", "row"):
            cells[name] = rows[name].take(starts)
        elif name == "assigned":
            cells[name] = np.add.reduceat(rows[name].to_numpy(), starts)
        elif kind == "segment":
            cells[name] = agreed(rows[name].to_numpy(), starts)
        elif kind in ("x", "n"):
            merged = _merge(*_pieces(rows, kind, i), starts, sizes)
            cells |= dict(zip((f"n_{i}", f"total_{i}", f"m2_{i}"), merged, strict=True))
    return pa.table(cells)


def _pieces(rows: pa.Table, kind: str, i: str) -> tuple[Ints, Floats, Floats | float]:
    if kind == "n":
        return rows[f"n_{i}"].to_numpy(), rows[f"total_{i}"].to_numpy(), rows[f"m2_{i}"].to_numpy()
    values = rows[f"x_{i}"].to_numpy()
    seen = ~np.isnan(values)
    return seen.astype(np.int64), np.where(seen, values, 0.0), 0.0


def _merge(
    n: Ints, total: Floats, m2: Floats | float, starts: Ints, sizes: Ints
) -> tuple[Ints, Floats, Floats]:
    """Squares within the pieces, plus squares between them: no raw sum of squares is ever formed."""
    cell_n, cell_total = np.add.reduceat(n, starts), np.add.reduceat(total, starts)
    gap = total / np.maximum(n, 1) - np.repeat(cell_total / np.maximum(cell_n, 1), sizes)
    return cell_n, cell_total, np.add.reduceat(m2 + n * gap * gap, starts)
