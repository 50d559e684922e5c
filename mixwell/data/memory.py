"""Cells from unit rows that are in memory already, as an Arrow table."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixwell.data.files.names import listed, quote_value
from mixwell.errors import Invalid
from mixwell.method.arrays import Floats, Ints
from mixwell.method.estimation.cells import Cells, CellTable, Measure
from mixwell.method.estimation.memory import table_of_cells
from mixwell.method.limits import MAX_ARMS

_BLOCK = 65_536
_SLOTS_PER_ROW = 4  # up to this, a slot for each possible cell is quicker than finding those in use


def reduce_arrow(
    rows: pa.Table, *, cluster: str, arm: str, control: str, metrics: Sequence[str]
) -> CellTable:
    """Rows may be in any order. A null or NaN outcome is missing."""
    if absent := [name for name in (cluster, arm, *metrics) if name not in rows.column_names]:
        raise Invalid(
            f"No column is named {quote_value(absent[0])}. Name one of {listed(rows.column_names)}."
        )
    for name in (cluster, arm):
        if rows[name].null_count or not len(rows):
            raise Invalid(f"Column {quote_value(name)} is empty or has nulls. Give each row a value.")
    arms, arm_of_row = _arms(rows[arm], control)
    slot = _numbered(rows[cluster]) * len(arms)
    slot += arm_of_row
    keys = None
    if slot.max() > _SLOTS_PER_ROW * len(slot):
        keys, slot = np.unique(slot, return_inverse=True)
    slots = int(slot.max()) + 1
    assigned = _in_halves(lambda rows: np.bincount(slot[rows], minlength=slots), len(slot))
    used = np.flatnonzero(assigned)
    numbers, arm_of_cell = np.divmod(used if keys is None else keys, len(arms))
    measures = {name: _measure(name, rows[name], slot, assigned, used) for name in metrics}
    clusters = np.cumsum(np.diff(numbers, prepend=numbers[0]).clip(max=1))
    return table_of_cells(arms, Cells(clusters, arm_of_cell, assigned[used], measures))


def _encoded(column: pa.ChunkedArray) -> pa.DictionaryArray:
    return pc.dictionary_encode(column).combine_chunks()


def _arms(column: pa.ChunkedArray, control: str) -> tuple[list[str], Ints]:
    encoded = _encoded(column)
    codes = encoded.indices.to_numpy()
    names = [str(name) for name in encoded.dictionary.to_pylist()]
    if control not in names:
        raise Invalid(f"No arm is named {quote_value(control)}. Name one of {listed(names)}.", "control")
    if len(names) > MAX_ARMS:
        raise Invalid(f"There are more than the limit of {MAX_ARMS} arms. Check the column.", "arm")
    arms = [control, *sorted(set(names) - {control})]
    return arms, np.array([arms.index(name) for name in names], dtype=np.int8)[codes]


def _numbered(column: pa.ChunkedArray) -> Ints:
    """A small number for each distinct value."""
    if pa.types.is_integer(column.type):
        values = column.to_numpy()
        if values.min() >= 0 and values.max() < len(values):
            return np.asarray(values, dtype=np.int64)
    return np.asarray(_encoded(column).indices.to_numpy(), dtype=np.int64)


def _measure(name: str, column: pa.ChunkedArray, slot: Ints, assigned: Ints, used: Ints) -> Measure:
    try:
        values: Floats = column.cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowException:
        raise Invalid(
            f"Column {quote_value(name)} does not hold numbers. Name another metric.", "metric"
        ) from None
    n = assigned
    if not np.isfinite(values).all():
        if np.isinf(values).any():
            raise Invalid(
                f"Column {quote_value(name)} has an infinite value. Mend it or make it null.", "metric"
            )
        seen = ~np.isnan(values)
        slot, values = slot[seen], values[seen]
        n = np.bincount(slot, minlength=len(assigned))
    centre = float(values.mean()) if len(values) else 0.0
    work = values - centre
    total = _in_halves(lambda rows: np.bincount(slot[rows], work[rows], len(n)), len(slot))
    means = total / np.maximum(n, 1)

    def squares(rows: slice) -> Any:
        for start in range(rows.start, rows.stop, _BLOCK):  # in place, since fresh memory is slow to touch
            block = slice(start, min(start + _BLOCK, rows.stop))
            work[block] = (work[block] - means.take(slot[block])) ** 2
        return np.bincount(slot[rows], work[rows], len(n))

    m2 = _in_halves(squares, len(slot))
    return Measure(centre, n[used], total[used].astype(np.float64), m2[used].astype(np.float64))


def _in_halves(summed: Callable[[slice], Any], rows: int) -> Any:
    """Shuffled rows wait on memory, so two threads help. Always two, so that the rounding never varies."""
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(summed, (slice(0, rows // 2), slice(rows // 2, rows)))
    return first + second
