"""Cells from unit rows that are in memory already, as an Arrow table."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.core.arrays import Floats, Ints
from app.core.estimation.cells import Cells, CellTable, Measure
from app.core.estimation.memory import table_of_cells
from app.core.limits import MAX_ARMS
from app.errors import Invalid
from app.files.names import listed, shown

_SLOTS_PER_ROW = 4  # up to this, an array with a slot for each possible key is quicker than hashing


def reduce_arrow(
    rows: pa.Table, *, cluster: str, arm: str, control: str, metrics: Sequence[str]
) -> CellTable:
    """Rows may be in any order. A null or NaN outcome is missing."""
    if absent := [name for name in (cluster, arm, *metrics) if name not in rows.column_names]:
        raise Invalid(f"No column is named {shown(absent[0])}. Name one of {listed(rows.column_names)}.")
    for name in (cluster, arm):
        if rows[name].null_count or not len(rows):
            raise Invalid(f"Column {shown(name)} is empty or has nulls. Give each row a value.")
    arms, arm_of_row = _arms(rows[arm], control)
    keys, cell = _compact(_numbered(rows[cluster]) * len(arms) + arm_of_row)
    assigned = np.bincount(cell)
    measures = {name: _measure(name, rows[name], cell, assigned) for name in metrics}
    clusters = np.cumsum(np.diff(keys // len(arms), prepend=keys[0] // len(arms)).clip(max=1))
    return table_of_cells(arms, Cells(clusters, keys % len(arms), assigned, measures))


def _encoded(column: pa.ChunkedArray) -> pa.DictionaryArray:
    return pc.dictionary_encode(column).combine_chunks()


def _arms(column: pa.ChunkedArray, control: str) -> tuple[list[str], Ints]:
    encoded = _encoded(column)
    codes = encoded.indices.to_numpy()
    names = [str(name) for name in encoded.dictionary.to_pylist()]
    if control not in names:
        raise Invalid(f"No arm is named {shown(control)}. Name one of {listed(names)}.", "control")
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


def _compact(key: Ints) -> tuple[Ints, Ints]:
    """The distinct keys in order, and each row's place among them."""
    slots = int(key.max()) + 1
    if slots > _SLOTS_PER_ROW * len(key):
        return np.unique(key, return_inverse=True)
    used = np.zeros(slots, dtype=np.bool_)
    used[key] = True
    keys = np.flatnonzero(used)
    return keys, key if len(keys) == slots else (np.cumsum(used) - 1)[key]


def _measure(name: str, column: pa.ChunkedArray, cell: Ints, assigned: Ints) -> Measure:
    try:
        values: Floats = column.cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowException:
        raise Invalid(f"Column {shown(name)} does not hold numbers. Name another metric.", "metric") from None
    n = assigned
    if not np.isfinite(values).all():
        if np.isinf(values).any():
            raise Invalid(f"Column {shown(name)} has an infinite value. Mend it or make it null.", "metric")
        seen = ~np.isnan(values)
        cell, values = cell[seen], values[seen]
        n = np.bincount(cell, minlength=len(assigned))
    centre = float(values.mean()) if len(values) else 0.0
    values = values - centre
    total = np.asarray(np.bincount(cell, values, len(n)), dtype=np.float64)
    values -= (total / np.maximum(n, 1))[cell]
    m2 = np.bincount(cell, np.square(values, out=values), len(n))
    return Measure(centre, n, total, np.asarray(m2, dtype=np.float64))
