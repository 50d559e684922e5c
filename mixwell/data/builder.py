"""The one builder of cells. A unit is a cell of one, so unit rows and pieces of cells merge alike.

Rows have the columns cluster_id (text or integers) and arm (an index), and any of these:
    x_i                 a unit's value of metric i, less the metric's centre; null or NaN if it is missing
    x_i_k               from k = 1, the same of its denominator and numeric covariates, missing where x_i is
    value_i             for a quantile, the unit's value as it stands
    n_i, total_i, m2_i  or, for a piece of a cell, its sums of metric i
    total_i_k, m2_i_a_b   with the sums of x_i_k, and of products about the piece's means
    values_i              and the list of its values
    level_i_k           how many of the units have the k-th value of the metric's text covariates
    assigned            the units in a piece
    row                 the library row that the cluster drew
    segment_i           the index of the row's value of segment i, or NONE
Cells have the same columns as pieces.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations_with_replacement, count, takewhile
from typing import Any, TypeAlias, TypeVar

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mixwell.method.arrays import Floats, Ints

NONE, VARIES = -1, -2  # a segment's code where no row has a value, and where rows disagree
SORTED_UP_TO = 250_000  # rows; beyond this, comparing ids as text would take most of the time

T = TypeVar("T")
Flags: TypeAlias = NDArray[np.bool_]

_BLOCK = 65_536
_PADDED_UP_TO = 64  # bytes
_ODD = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, which spreads near numbers far apart
_THREADS = min(4, os.cpu_count() or 1)


def choose_centre(low: float, high: float, mean: float) -> float:
    """The mean, rounded so coarsely that the order in which it was summed does not show.

    Whole numbers then stay exact once it is taken off, and so do their sums.
    """
    if low == high:
        return low
    step = max(math.ldexp(1, math.frexp(high - low)[1] - 7), math.ulp(mean))
    return round(mean / step) * step


def total_name(metric: int | str, variable: int) -> str:
    return f"total_{metric}_{variable}" if variable else f"total_{metric}"


def product_name(metric: int | str, first: int, second: int) -> str:
    return f"m2_{metric}_{first}_{second}" if second else f"m2_{metric}"


def build_cells(rows: pa.Table) -> pa.Table:
    """Cells from one or more rows in any order, with `cluster`, which numbers their clusters from 0.

    A cluster's cells are adjacent. Clusters are sorted by id if the rows are few, or the ids small integers.
    """
    order, arms, new_cluster = _group(rows["cluster_id"], _array(rows["arm"]))
    starts = np.flatnonzero(new_cluster | _changes(arms))
    cluster = np.cumsum(new_cluster[starts], dtype=np.int32) - 1
    listed = [name for name in rows.column_names if name.startswith("value")]
    unsummed = {"cluster", "cluster_id", "arm", *listed}
    columns = {name: _array(rows[name]) for name in rows.column_names if name not in unsummed}
    edges = np.append(starts, len(rows))
    with ThreadPoolExecutor(1) as beside:
        ids = beside.submit(lambda: _take_few(rows["cluster_id"], order[new_cluster]).take(cluster))
        blocks = _in_blocks(lambda a, b: _sum_cells(columns, order, edges[a : b + 1]), len(starts))
    cells = {"cluster": cluster, "cluster_id": ids.result(), "arm": arms[starts]}
    cells |= {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    for name in columns:
        if name.startswith("segment_"):
            cells[name] = _agreed(cells[name], np.flatnonzero(_changes(cluster)))[cluster]
    for name in listed:
        i = name.partition("_")[2]
        cells[f"values_{i}"] = _value_lists(rows[name], order, cells[f"n_{i}"])
    return pa.table(cells)


def _value_lists(column: pa.ChunkedArray, order: Ints, n: Ints) -> pa.Array:
    if pa.types.is_floating(column.type):
        values = _array(column).take(order)
        values = values[~np.isnan(values)]
    else:
        values = column.combine_chunks().take(order).flatten()
    return pa.LargeListArray.from_arrays(np.concatenate([[0], np.cumsum(n)]), values)


def _array(column: pa.ChunkedArray) -> Any:
    chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in column.chunks]
    return chunks[0] if len(chunks) == 1 else np.concatenate(chunks)


def _in_blocks(work: Callable[[int, int], T], size: int, block: int | None = None) -> list[T]:
    """`work(start, stop)` for blocks that fit the cache, on threads, since shuffled rows wait on memory."""
    step = block or _BLOCK
    if size <= step:
        return [work(0, size)]
    with ThreadPoolExecutor(_THREADS) as threads:
        return list(threads.map(lambda start: work(start, min(start + step, size)), range(0, size, step)))


def _group(ids: pa.ChunkedArray, arms: Ints) -> tuple[Ints, NDArray[Any], Flags]:
    """The order that brings each cell's rows together; and in that order, the arms and each cluster's start.

    Sorting one integer per row is several times as fast as a hash table. It packs a code for the id, the
    arm and the row's place. Ids that share a code are then told apart by comparing them.
    """
    row_bits, arm_bits = len(ids).bit_length(), int(arms.max()).bit_length()
    keys, comparable = _codes(ids, 63 - arm_bits - row_bits)
    sorted_arms, new_code = np.empty(len(keys), dtype=np.int16), np.ones(len(keys), dtype=np.bool_)

    def pack(a: int, b: int) -> None:
        keys[a:b] = (keys[a:b] << arm_bits | arms[a:b]) << row_bits | np.arange(a, b)

    def unpack(a: int, b: int) -> None:
        sorted_arms[a:b] = keys[a:b] >> row_bits & (1 << arm_bits) - 1
        new_code[a + 1 : b + 1] = _changes(keys[a : b + 1] >> row_bits + arm_bits)[1:]

    _in_blocks(pack, len(keys))
    if (half := max(_BLOCK, -(-len(keys) // 2))) < len(keys):
        keys.partition(half)
    _in_blocks(lambda a, b: keys[a:b].sort(), len(keys), half)
    _in_blocks(unpack, len(keys))
    order = np.bitwise_and(keys, (1 << row_bits) - 1, out=keys)
    starts = new_code if comparable is None else _separate(comparable, order, sorted_arms, new_code)
    return order, sorted_arms, starts


def _codes(ids: pa.ChunkedArray, bits: int) -> tuple[Ints, pa.Array | None]:
    """A number of so many bits for each id; and, if two ids may share one, the ids in a form to compare."""
    whole = pa.types.is_integer(ids.type)
    if whole:
        values = _array(ids)
        if int(values.max()) - int(low := values.min()) < 1 << bits:
            return np.subtract(values, low, dtype=np.int64, casting="unsafe"), None
    if len(ids) <= SORTED_UP_TO:
        return np.zeros(len(ids), dtype=np.int64), ids.combine_chunks()
    if not whole:
        spans = _in_blocks(lambda a, b: pc.min_max(pc.binary_length(ids[a:b])).as_py(), len(ids))
        shortest, longest = min(span["min"] for span in spans), max(span["max"] for span in spans)
        if 0 < longest <= _PADDED_UP_TO:
            return _hash_short(ids, bits, shortest, longest)
    with duckdb.connect(config={"threads": _THREADS}) as db:
        rows = pa.Table.from_batches(pa.table({"id": ids}).to_batches(_BLOCK))
        hashes = db.from_arrow(rows).project(f"(hash(id) >> {64 - bits})::BIGINT").to_arrow_table(_BLOCK)
        return np.concatenate([chunk.to_numpy() for chunk in hashes.column(0).chunks]), ids.combine_chunks()


def _hash_short(ids: pa.ChunkedArray, bits: int, shortest: int, width: int) -> tuple[Ints, pa.Array]:
    """Short texts are padded to one width, at which they hash and shuffle far faster."""

    def padded(a: int, b: int) -> NDArray[np.uint8]:
        block = pa.concat_arrays(ids[a:b].chunks) if ids.num_chunks > 1 else ids.chunk(0)[a:b]
        block = block if shortest == width else pc.ascii_rpad(block, width, b"\xff")  # never in UTF-8
        start = np.frombuffer(block.buffers()[1], np.int64 if block.type == pa.large_string() else np.int32)
        text = np.frombuffer(block.buffers()[2], np.uint8, (b - a) * width, start[block.offset])
        return text.reshape(b - a, width)

    in_place = shortest == width and ids.num_chunks == 1
    texts = padded(0, len(ids)) if in_place else np.empty((len(ids), width), dtype=np.uint8)
    codes = np.empty(len(ids), dtype=np.int64)

    def fill(a: int, b: int) -> None:
        if not in_place:
            texts[a:b] = padded(a, b)
        block = texts[a:b] if width >= 8 else np.pad(texts[a:b], ((0, 0), (0, 8 - width)))
        mixed = np.zeros(b - a, dtype=np.uint64)
        for stop in (*range(8, width, 8), max(width, 8)):  # the last eight bytes may overlap those before
            mixed ^= block[:, stop - 8 : stop].view(np.uint64)[:, 0]
            mixed *= _ODD
            mixed ^= mixed >> 32
        codes[a:b] = mixed * _ODD >> 64 - bits

    _in_blocks(fill, len(ids))
    return codes, pa.Array.from_buffers(pa.binary(width), len(ids), [None, pa.py_buffer(texts)])


def _separate(ids: pa.Array, order: Ints, arms: NDArray[Any], new_code: Flags) -> Flags:
    """Sort, in place, the rows whose code belongs to several ids. Returns where each id then starts."""
    new_id = _id_changes(ids, order)
    if len(clashes := np.flatnonzero(new_id > new_code)):
        edges = np.append(np.flatnonzero(new_code), len(order))
        shared = np.unique(edges.searchsorted(clashes)) - 1
        places = np.concatenate([np.arange(edges[code], edges[code + 1]) for code in shared])
        codes = shared.repeat(edges[shared + 1] - edges[shared])
        rows = pa.table({"code": codes, "id": ids.take(order[places]), "arm": arms[places]})
        moved = places[pc.sort_indices(rows, [(key, "ascending") for key in rows.column_names]).to_numpy()]
        order[places], arms[places] = order[moved], arms[moved]
        new_id[places] = _id_changes(ids, order[places])
    return new_id | new_code


def _id_changes(ids: pa.Array, order: Ints) -> Flags:
    """Whether each row in this order has another id than the row before it."""

    def compare(a: int, b: int) -> Any:
        block = ids.take(order[a : b + 1])
        return pc.not_equal(block[1:], block[:-1]).to_numpy(zero_copy_only=False)

    return np.concatenate([[True], *_in_blocks(compare, len(order))])


def _changes(values: NDArray[Any]) -> Flags:
    changes = np.ones(len(values), dtype=np.bool_)
    np.not_equal(values[1:], values[:-1], out=changes[1:])
    return changes


def _take_few(column: pa.ChunkedArray, rows: Ints) -> pa.Array:
    """Like `take`, which would first copy the whole column. It reads each chunk's rows in order."""
    if column.num_chunks == 1:
        return column.chunk(0).take(rows)
    rising, place = np.divmod(np.sort(rows * len(rows) + np.arange(len(rows))), len(rows))
    back = np.empty_like(place)
    back[place] = np.arange(len(rows))
    pieces, start = [], 0
    for chunk in column.chunks:
        first, last = rising.searchsorted([start, start + len(chunk)])
        pieces.append(chunk.take(rising[first:last] - start))
        start += len(chunk)
    return pa.concat_arrays(pieces).take(back)


def _sum_cells(columns: dict[str, Any], order: Ints, edges: Ints) -> dict[str, Any]:
    """The sums of the cells whose rows lie between these `edges` of `order`."""
    places, starts, sizes = order[edges[0] : edges[-1]], edges[:-1] - edges[0], np.diff(edges)
    cells: dict[str, Any] = {"assigned": sizes}

    def take(name: str) -> Any:
        return columns[name].take(places)

    def variables(first: str) -> list[Floats]:
        later = takewhile(columns.__contains__, (f"{first}_{k}" for k in count(1)))
        return [take(name) for name in (first, *later)]

    for name in columns:
        kind, _, i = name.partition("_")
        if kind == "x" and i.isdigit():
            cells |= _sum_units(i, variables(name), starts, sizes)
        elif kind == "n":
            cells |= _sum_pieces(i, take, variables(f"total_{i}"), starts, sizes)
        elif kind == "segment":
            cells[name] = _agreed(take(name), starts)
        elif kind in ("assigned", "level"):
            cells[name] = np.add.reduceat(take(name), starts)
        elif kind == "row":
            cells[name] = columns[name].take(places[starts])
    return cells


def _sum_units(i: str, variables: list[Floats], starts: Ints, sizes: Ints) -> dict[str, Any]:
    """Products are taken about each cell's means, so no raw square is formed. Overwrites `variables`."""
    missing = np.flatnonzero(np.isnan(variables[0]))
    n = sizes - np.bincount(starts.searchsorted(missing, "right") - 1, minlength=len(sizes))
    sums: dict[str, Any] = {f"n_{i}": n}
    for k, values in enumerate(variables):
        values[missing] = 0
        total = sums[total_name(i, k)] = np.add.reduceat(values, starts)
        values -= np.repeat(total / np.maximum(n, 1), sizes)
        values[missing] = 0
    for a, b in combinations_with_replacement(range(len(variables)), 2):
        sums[product_name(i, a, b)] = np.add.reduceat(variables[a] * variables[b], starts)
    return sums


def _sum_pieces(
    i: str, take: Callable[[str], Any], totals: list[Floats], starts: Ints, sizes: Ints
) -> dict[str, Any]:
    """Products within the pieces, plus products between them."""
    n, gaps = take(f"n_{i}"), []
    sums: dict[str, Any] = {f"n_{i}": np.add.reduceat(n, starts)}
    for k, total in enumerate(totals):
        whole = sums[total_name(i, k)] = np.add.reduceat(total, starts)
        gaps.append(total / np.maximum(n, 1) - np.repeat(whole / np.maximum(sums[f"n_{i}"], 1), sizes))
    for a, b in combinations_with_replacement(range(len(totals)), 2):
        name = product_name(i, a, b)
        sums[name] = np.add.reduceat(take(name) + n * gaps[a] * gaps[b], starts)
    return sums


def _agreed(codes: Ints, starts: Ints) -> Ints:
    """The one segment code of each run, or VARIES."""
    high = np.maximum.reduceat(codes, starts)
    low = np.minimum.reduceat(np.where(codes == NONE, np.iinfo(codes.dtype).max, codes), starts)
    return np.where((low >= high) & (low != VARIES), high, VARIES)
