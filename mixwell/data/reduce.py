"""From a file or a data frame to cells, in bounded memory and in time that grows in step with the rows.

Rows that do not fit in memory at once are first split by cluster into buckets on disk. Rows keep their order
throughout, so the same input gives the same sums to the last bit.
"""

import math
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mixwell.data.builder import build_cells
from mixwell.data.checks import CELL_CODES, cell_notices, notices_about
from mixwell.data.columns import KEPT_FILE, KeptTable, columns_of
from mixwell.data.files.names import matches
from mixwell.data.files.options import DEFAULT_LIMITS, FileLimits
from mixwell.data.files.reader import read_table
from mixwell.data.files.table import Table
from mixwell.data.frames import FrameTable, querying, read_frame
from mixwell.data.options import DatasetOptions
from mixwell.data.parts import FILES_GONE, Manifest, PartSummary, SegmentColumn, make_parts
from mixwell.data.plan import ReductionPlan, make_plan, plan_kept
from mixwell.data.roles import most_segment_values
from mixwell.data.stored_metrics import find_stored
from mixwell.errors import NotFound
from mixwell.method.estimation.cells import CellTable
from mixwell.method.metric import Metric, as_metrics
from mixwell.method.notice import Notice
from mixwell.method.runner import Inline, Runner

_BUCKETS_IN_MEMORY = 3  # a bucket is this much smaller than what would fit, which leaves room for uneven ones
_MAX_BUCKETS = 2_000  # past this, buckets grow, and each is summed in several steps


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
    metrics: Sequence[Metric] = (),
    *,
    store: bool = True,
    keep_columns: bool = False,
) -> Reduced:
    """Reduce a path or a frame to parts in `folder`, which must be theirs alone. Progress runs from 0 to 1.

    `metrics` take the place of the option `metric`. Without `store`, the parts stay in memory if they fit.
    """
    metrics = metrics or as_metrics(options.metric)
    planner = partial(_read_and_plan, data, options, metrics, folder if keep_columns else None)
    reduced = _reduce(planner, metrics, folder, runner or Inline(), limits, store)
    return replace(reduced, notices=notices_about(reduced.notices, reduced.manifest, metrics))


def load_stored(
    manifest: Manifest,
    notices: Sequence[Notice],
    source: Path,
    metrics: Sequence[Metric],
    folder: Path,
    runner: Runner,
    limits: FileLimits,
    segment: str | None = None,
) -> tuple[CellTable, tuple[Notice, ...]]:
    """The table of the dataset in `source`, and those of its notices that bear on `metrics`.

    If its cells do not serve them, new cells are made in `folder` from the columns that it kept.
    """
    if segment is not None and len(found := matches(segment, names := list(manifest.segments))) == 1:
        names[found[0]] = segment  # as it was asked for
        manifest = manifest.model_copy(
            update={"segments": dict(zip(names, manifest.segments.values(), strict=True))}
        )
    if manifest.kept is None or all(find_stored(manifest.layouts, metrics)):
        return manifest.table(source, metrics=metrics), notices_about(notices, manifest, metrics)
    planner = partial(_plan_kept, manifest, source / KEPT_FILE, metrics)
    reduced = _reduce(planner, metrics, folder, runner, limits, store=True)
    read = [notice for notice in (*notices, *manifest.kept.notices) if notice.code not in CELL_CODES]
    return reduced.table, notices_about([*read, *reduced.notices], reduced.manifest, metrics)


def _reduce(
    planner: Callable[[Path, FileLimits], ReductionPlan],
    metrics: Sequence[Metric],
    folder: Path,
    runner: Runner,
    limits: FileLimits,
    store: bool,
) -> Reduced:
    scratch = folder / "scratch"
    scratch.mkdir(parents=True, exist_ok=True)
    try:
        (plan,) = runner.map(partial(planner, scratch), [limits], until=0.2)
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
    manifest = Manifest.of(plan.arms, plan.layouts, plan.segments, parts)
    manifest = manifest.model_copy(update={"segments": _grouping(manifest), "kept": plan.kept})
    notices = [*plan.notices, *id_notices]
    notices += [notice for name in manifest.segments for notice in plan.segment_notices.get(name, ())]
    notices += cell_notices(manifest, plan.layouts, parts)
    table = manifest.table(folder, {part.name: part.held for part in parts}, metrics)
    return Reduced(table, manifest, plan.rows, plan.table.format, plan.settled, plan.unusable, tuple(notices))


def read_data(
    data: object, options: DatasetOptions, columns: Sequence[str], folder: Path, limits: FileLimits
) -> Table:
    """`columns` are those that the metrics read, which help to find a file's header."""
    named = (*options.cluster, options.arm, *columns)
    paths: Sequence[Any] = data if isinstance(data, list | tuple) else [data]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return read_table([Path(path).expanduser() for path in paths], options, folder, limits, named)
    return read_frame(data, options, folder, limits)


def _grouping(manifest: Manifest) -> dict[str, SegmentColumn]:
    most = most_segment_values(manifest.clusters)
    return {name: segment for name, segment in manifest.segments.items() if len(segment.values) <= most}


def _read_and_plan(
    data: object,
    options: DatasetOptions,
    metrics: Sequence[Metric],
    keep_in: Path | None,
    scratch: Path,
    limits: FileLimits,
) -> ReductionPlan:
    table = read_data(data, options, columns_of(metrics), scratch, limits)
    with querying(table, scratch, limits) as db:
        return make_plan(db, table, options, metrics, defer_ids=True, keep_in=keep_in)


def _plan_kept(
    manifest: Manifest, path: Path, metrics: Sequence[Metric], scratch: Path, limits: FileLimits
) -> ReductionPlan:
    if not path.is_file():
        raise NotFound(FILES_GONE)
    table = KeptTable(path, (), 0, manifest.units, 1, format="kept")
    with querying(table, scratch, limits) as db:
        return plan_kept(db, table, manifest, metrics)


def _fetch(work: _Reduction, query: str) -> pa.Table:
    with querying(work.plan.table, work.scratch, work.limits) as db:
        db.execute("SET arrow_large_buffer_size = true")
        return db.sql(query).to_arrow_table()


def _all_rows(work: _Reduction) -> pa.Table:
    """A frame's ids and arms are taken as they lie where they can be, which saves copying and searching."""
    plan, table = work.plan, work.plan.table
    if not isinstance(table, FrameTable) or plan.deferred_ids is None or plan.arm_labels is None:
        return _fetch(work, plan.query())
    ids, arms = table.plain_text(plan.deferred_ids), table.places(plan.arm_labels, plan.arms)
    if ids is None or arms is None or not plan.measures:
        return _fetch(work, plan.query())
    rest = _fetch(work, f"SELECT * EXCLUDE (cluster_id, arm) FROM ({plan.query()})")
    return rest.append_column("cluster_id", ids).append_column("arm", arms)


def _partition_by_cluster(work: _Reduction, start: int) -> Path:
    """Write a slice of the rows to a file with one batch for each bucket. Each attempt has its own file."""
    query = work.plan.query(start, start + work.rows_per_slice)
    rows = _fetch(work, f"SELECT *, (hash(cluster_id) % {work.buckets})::USMALLINT AS bucket FROM ({query})")
    buckets, rows = rows["bucket"].to_numpy(), rows.drop_columns("bucket")
    rows = rows.take(np.argsort(buckets, kind="stable"))
    sizes, path = np.bincount(buckets, minlength=work.buckets), work.scratch / secrets.token_hex(6)
    packing = pa.ipc.IpcWriteOptions(compression="zstd")  # halves the scratch disk
    with pa.ipc.new_file(path, rows.schema, options=packing) as file:
        for stop, size in zip(np.cumsum(sizes), sizes, strict=True):
            columns = [column.combine_chunks() for column in rows.slice(stop - size, size).columns]
            file.write_batch(pa.record_batch(columns, schema=rows.schema))
    return path


def _bucket_rows(work: _Reduction, slices: list[Path], bucket: int) -> Iterator[pa.Table]:
    """A bucket's rows, in several steps only if one huge cluster makes them too many for memory."""
    if not slices:
        yield _all_rows(work)
    held = []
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
