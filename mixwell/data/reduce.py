"""From a file or a data frame to cells, in bounded memory and in time that grows in step with the rows.

Rows that do not fit in memory at once are first split by cluster into buckets on disk. Rows keep their order
throughout, so the same input gives the same sums to the last bit.
"""

import math
import os
import secrets
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from mixwell.data.builder import build_cells
from mixwell.data.files.options import DEFAULT_LIMITS, FileLimits
from mixwell.data.files.reader import read_table
from mixwell.data.files.table import Table
from mixwell.data.frames import FrameTable, querying, read_frame
from mixwell.data.options import DatasetOptions
from mixwell.data.parts import Manifest, PartSummary, SegmentColumn, make_parts
from mixwell.data.plan import ReductionPlan, make_plan
from mixwell.method.estimation.cells import CellTable
from mixwell.method.notice import Notice
from mixwell.method.runner import Inline, Runner

_BUCKETS_IN_MEMORY = 3  # a bucket is this much smaller than what would fit, which leaves room for uneven ones
_MAX_BUCKETS = 2_000  # past this, buckets grow, and each is summed in several steps
_FEW_VALUES = 4


@dataclass(frozen=True)
class Reduced:
    """A file's or a frame's cells, and how it was read."""

    table: CellTable
    manifest: Manifest
    rows: int
    format: str
    settled: dict[str, str]  # the options in force, whether given or guessed
    unusable: dict[str, str]  # why each other column is no metric
    notices: tuple[Notice, ...]


@dataclass(frozen=True)
class _Reduction:
    plan: ReductionPlan
    scratch: Path
    folder: Path | None  # for the parts; None keeps them in memory
    limits: FileLimits

    @property
    def rows_at_once(self) -> int:
        return max(_BUCKETS_IN_MEMORY, self.limits.memory // self.plan.bytes_per_row)

    @property
    def rows_per_slice(self) -> int:
        return self.rows_at_once // _BUCKETS_IN_MEMORY

    @property
    def buckets(self) -> int:
        size = self.plan.table.size
        return 1 if size <= self.rows_at_once else min(math.ceil(size / self.rows_per_slice), _MAX_BUCKETS)


def reduce_data(
    data: object,
    options: DatasetOptions,
    folder: Path,
    runner: Runner | None = None,
    limits: FileLimits = DEFAULT_LIMITS,
    *,
    store: bool = True,
) -> Reduced:
    """Reduce a path or a frame to parts in `folder`, which must be theirs alone. Progress runs from 0 to 1.

    Without `store`, the parts stay in memory if they fit.
    """
    runner, scratch = runner or Inline(), folder / "scratch"
    scratch.mkdir(parents=True, exist_ok=True)
    try:
        (plan,) = runner.map(partial(_read_and_plan, options, scratch, limits), [data], until=0.2)
        work, slices = _Reduction(plan, scratch, folder, limits), []
        if work.buckets > 1:
            starts = range(0, plan.table.size, work.rows_per_slice)
            slices = runner.map(partial(_partition_by_cluster, work), starts, until=0.55)
        elif not store:
            work = _Reduction(plan, scratch, None, limits)
        summed = runner.map(partial(_sum_bucket, work, slices), range(work.buckets), until=0.99)
        doubt = any(unusual for _, unusual in summed)
        (id_notices,) = runner.map(partial(_check_ids, work), [doubt], until=1)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    parts = [part for some, _ in summed for part in some]
    values = {name: labels.values for name, labels in plan.segments.items()}
    manifest = Manifest.of(plan.arms, plan.centres, values, parts)
    manifest = manifest.model_copy(update={"segments": _grouping(manifest)})
    notices = [*plan.notices, *id_notices]
    notices += [notice for name in manifest.segments for notice in plan.segments[name].notices]
    table = manifest.table(folder, {part.name: part.held for part in parts})
    return Reduced(table, manifest, plan.rows, plan.table.format, plan.settled, plan.unusable, tuple(notices))


def read_data(data: object, options: DatasetOptions, folder: Path, limits: FileLimits) -> Table:
    if not isinstance(data, str | os.PathLike):
        return read_frame(data, options, folder, limits)
    named = (options.cluster, options.arm, *options.metric)
    return read_table(Path(data).expanduser(), options, folder, limits, named)


def _grouping(manifest: Manifest) -> dict[str, SegmentColumn]:
    """A column with a value for nearly every cluster groups nothing, and its values would show the rows."""
    most = max(_FEW_VALUES, manifest.clusters // 2)
    return {name: segment for name, segment in manifest.segments.items() if len(segment.values) <= most}


def _read_and_plan(options: DatasetOptions, scratch: Path, limits: FileLimits, data: object) -> ReductionPlan:
    table = read_data(data, options, scratch, limits)
    with querying(table, scratch, limits) as db:
        return make_plan(db, table, options, defer_ids=True)


def _fetch(work: _Reduction, query: str) -> pa.Table:
    with querying(work.plan.table, work.scratch, work.limits) as db:
        db.execute("SET arrow_large_buffer_size = true")
        return db.sql(query).to_arrow_table()


def _all_rows(work: _Reduction) -> pa.Table:
    """A frame's text ids are taken as they lie, which saves a copy."""
    table, ids = work.plan.table, work.plan.deferred_ids
    if ids and isinstance(table, FrameTable) and (column := table.plain_text(ids)) is not None:
        rest = _fetch(work, f"SELECT * EXCLUDE cluster_id FROM ({work.plan.query()})")
        return rest.append_column("cluster_id", column)
    return _fetch(work, work.plan.query())


def _partition_by_cluster(work: _Reduction, start: int) -> Path:
    """Write a slice of the rows to a file with one batch for each bucket. Each attempt has its own file."""
    query = work.plan.query(start, start + work.rows_per_slice)
    rows = _fetch(work, f"SELECT *, (hash(cluster_id) % {work.buckets})::USMALLINT AS bucket FROM ({query})")
    buckets, rows = rows["bucket"].to_numpy(), rows.drop_columns("bucket")
    rows = rows.take(np.argsort(buckets, kind="stable"))
    sizes, path = np.bincount(buckets, minlength=work.buckets), work.scratch / secrets.token_hex(6)
    with pa.ipc.new_file(path, rows.schema) as file:
        for stop, size in zip(np.cumsum(sizes), sizes, strict=True):
            columns = [column.combine_chunks() for column in rows.slice(stop - size, size).columns]
            file.write_batch(pa.record_batch(columns, schema=rows.schema))
    return path


def _bucket_rows(work: _Reduction, slices: list[Path], bucket: int) -> Iterator[pa.Table]:
    """A bucket's rows, in several steps only if one huge cluster makes them too many for memory."""
    held = [] if slices else _all_rows(work).to_batches()
    for path in slices:
        with pa.OSFile(str(path)) as file:
            held.append(pa.ipc.open_file(file).get_batch(bucket))
        if sum(map(len, held)) > work.rows_at_once // 2:
            yield pa.Table.from_batches(held)
            held = []
    if sum(map(len, held)):
        yield pa.Table.from_batches(held)


def _sum_bucket(work: _Reduction, slices: list[Path], bucket: int) -> tuple[list[PartSummary], bool]:
    """The bucket's parts, and whether it has an id that `_check_ids` must find in the rows."""
    pieces = list(map(build_cells, _bucket_rows(work, slices, bucket)))
    if not pieces:
        return [], False
    cells = pieces.pop() if len(pieces) == 1 else build_cells(pa.concat_tables(pieces))
    unusual = work.plan.has_unusual_id(cells, work.scratch, work.limits)
    return list(make_parts(cells, f"cells-{bucket}", work.folder)), unusual


def _check_ids(work: _Reduction, needed: bool) -> list[Notice]:
    return work.plan.check_deferred_ids(work.scratch, work.limits) if needed else []
