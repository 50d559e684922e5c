"""The one builder of cells. A unit is a cell of one, so unit rows and pieces of cells merge alike.

Rows have the columns cluster_id (text or integers) and arm (an index), and any of these:
    x_i                 a unit's value of metric i, less the metric's centre; null or NaN if it is missing
    n_i, total_i, m2_i  or, for a piece of a cell, its sums of metric i
    assigned            the units in a piece
    row                 the library row that the cluster drew
    segment_i           the index of the row's value of segment i, or NONE
Cells have the same columns as pieces.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixwell.method.arrays import Floats, Ints

NONE, VARIES = -1, -2  # a segment's code where no row has a value, and where rows disagree
SORTED_UP_TO = 250_000  # rows; beyond this, comparing ids as text would take most of the time


def choose_centre(low: float, high: float, mean: float) -> float:
    """The mean, rounded so coarsely that the order in which it was summed does not show.

    Whole numbers then stay exact once it is taken off, and so do their sums.
    """
    if low == high:
        return low
    step = max(math.ldexp(1, math.frexp(high - low)[1] - 7), math.ulp(mean))
    return round(mean / step) * step


def build_cells(rows: pa.Table) -> pa.Table:
    """Cells from one or more rows in any order, with `cluster`, which numbers their clusters from 0.

    A cluster's cells are adjacent. Clusters are sorted by id if the rows are few, or the ids small integers.
    """
    order, starts, cells = _group(_whole(rows["cluster_id"]), rows["arm"].to_numpy())
    sizes = cells["assigned"] = np.diff(starts, append=len(rows))
    merge = partial(_merge_column, rows, order, starts, sizes)
    with ThreadPoolExecutor(2) as threads:  # shuffled rows wait on memory
        each: Callable[..., Any] = threads.map if len(rows) > SORTED_UP_TO else map
        for merged in each(merge, rows.column_names):
            cells |= merged
    firsts = np.flatnonzero(np.diff(cells["cluster"], prepend=-1))
    for name in cells:
        if name.startswith("segment_"):
            cells[name] = _agreed(cells[name], firsts)[cells["cluster"]]
    return pa.table(cells)


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _group(ids: pa.Array, arms: Ints) -> tuple[Ints, Ints, dict[str, Any]]:
    """The order that brings each cell's rows together, where each cell then starts, and the cells' keys.

    Sorting one integer per row is several times as fast as a hash table. It packs a code for the id, the
    arm and the row's place. Ids that share a code are then told apart by comparing them.
    """
    row_bits, arm_bits = len(ids).bit_length(), int(arms.max()).bit_length()
    keys, exact = _codes(ids, 63 - arm_bits - row_bits)
    keys <<= arm_bits
    keys |= arms
    keys <<= row_bits
    order = np.arange(len(ids))
    keys |= order
    keys.sort()
    np.bitwise_and(keys, (1 << row_bits) - 1, out=order)
    keys >>= row_bits
    arms = keys.astype(np.uint8) & (1 << arm_bits) - 1
    keys >>= arm_bits
    new_cluster = _changes(keys)
    if not exact:
        new_cluster = _separate(ids, order, arms, keys, new_cluster)
    starts = np.flatnonzero(new_cluster | _changes(arms))
    cluster = np.cumsum(new_cluster[starts], dtype=np.int32) - 1
    cluster_id = ids.take(order[new_cluster]).take(cluster)
    return order, starts, {"cluster": cluster, "cluster_id": cluster_id, "arm": arms[starts].astype(np.int16)}


def _codes(ids: pa.Array, bits: int) -> tuple[Ints, bool]:
    """A number of so many bits for each id, and whether different ids are sure to have different numbers."""
    if pa.types.is_integer(ids.type):
        values = ids.to_numpy()
        if int(values.max()) - int(low := values.min()) < 1 << bits:
            return np.subtract(values, low, dtype=np.int64, casting="unsafe"), True
    if len(ids) <= SORTED_UP_TO:
        return np.zeros(len(ids), dtype=np.int64), False
    with duckdb.connect() as db:
        rows = pa.Table.from_batches(pa.table({"id": ids}).to_batches(SORTED_UP_TO))
        hashes = db.from_arrow(rows).project(f"(hash(id) >> {64 - bits})::BIGINT AS code")
        return np.concatenate([chunk.to_numpy() for chunk in hashes.to_arrow_table()["code"].chunks]), False


def _separate(ids: pa.Array, order: Ints, arms: Any, codes: Ints, new_code: Any) -> Any:
    """Sort, in place, the rows whose code belongs to several ids. Returns where each id then starts."""
    new_id = _id_changes(ids, order)
    shared = np.unique(codes[new_id & ~new_code])
    if len(shared):
        spans = zip(codes.searchsorted(shared), codes.searchsorted(shared, "right"), strict=True)
        places = np.concatenate([np.arange(*span) for span in spans])
        rows = pa.table({"code": codes[places], "id": ids.take(order[places]), "arm": arms[places]})
        moved = places[pc.sort_indices(rows, [(key, "ascending") for key in rows.column_names]).to_numpy()]
        order[places], arms[places] = order[moved], arms[moved]
        new_id[places] = _id_changes(ids, order[places])
    return new_id


def _id_changes(ids: pa.Array, order: Ints) -> Any:
    """Whether each row in this order has another id than the row before it."""

    def compare(start: int) -> Any:
        block = pc.take(ids, order[start : start + SORTED_UP_TO + 1], boundscheck=False)
        return pc.not_equal(block[1:], block[:-1]).to_numpy(zero_copy_only=False)

    with ThreadPoolExecutor(2) as threads:
        return np.concatenate([[True], *threads.map(compare, range(0, len(order), SORTED_UP_TO))])


def _changes(values: Any) -> Any:
    changes = np.ones(len(values), dtype=np.bool_)
    np.not_equal(values[1:], values[:-1], out=changes[1:])
    return changes


def _merge_column(rows: pa.Table, order: Ints, starts: Ints, sizes: Ints, name: str) -> dict[str, Any]:
    """The cells' columns that follow from this column of the rows."""

    def ordered(column: str) -> Any:
        return rows[column].to_numpy().take(order)

    kind, _, i = name.partition("_")
    if kind == "x":
        sums = _sum_units(ordered(name), starts, sizes)
    elif kind == "n":
        sums = _sum_pieces(ordered(name), ordered(f"total_{i}"), ordered(f"m2_{i}"), starts, sizes)
    elif kind == "segment":
        return {name: _agreed(ordered(name), starts)}
    elif kind == "assigned":
        return {name: np.add.reduceat(ordered(name), starts)}
    else:
        return {name: rows[name].take(order[starts])} if kind == "row" else {}
    return dict(zip((f"n_{i}", f"total_{i}", f"m2_{i}"), sums, strict=True))


def _sum_units(values: Floats, starts: Ints, sizes: Ints) -> tuple[Ints, Floats, Floats]:
    """Squares are taken about each cell's mean: no raw sum of squares is ever formed. Overwrites `values`."""
    missing, n = np.isnan(values), sizes
    if missing.any():
        values[missing], n = 0, sizes - np.add.reduceat(missing, starts, dtype=np.int64)
    total = np.add.reduceat(values, starts)
    values -= np.repeat(total / np.maximum(n, 1), sizes)
    values *= values
    values[missing] = 0
    return n, total, np.add.reduceat(values, starts)


def _sum_pieces(n: Ints, total: Floats, m2: Floats, starts: Ints, sizes: Ints) -> tuple[Ints, Floats, Floats]:
    """Squares within the pieces, plus squares between them."""
    cell_n, cell_total = np.add.reduceat(n, starts), np.add.reduceat(total, starts)
    gap = total / np.maximum(n, 1) - np.repeat(cell_total / np.maximum(cell_n, 1), sizes)
    return cell_n, cell_total, np.add.reduceat(m2 + n * gap * gap, starts)


def _agreed(codes: Ints, starts: Ints) -> Ints:
    """The one segment code of each run, or VARIES."""
    high = np.maximum.reduceat(codes, starts)
    low = np.minimum.reduceat(np.where(codes == NONE, np.iinfo(codes.dtype).max, codes), starts)
    return np.where((low >= high) & (low != VARIES), high, VARIES)
