"""From a file to cells, in bounded memory and in time that grows in step with the rows.

A large file's rows are first dealt into buckets by cluster, so that each can be reduced alone. A bucket is
sorted before it is summed, so every bit of the result is the same in whatever order the rows came.
"""

import math
import secrets
import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyarrow as pa

from mixwell.data.collapse import collapse
from mixwell.data.files.engine import files, literal
from mixwell.data.files.options import DEFAULT_LIMITS, FileLimits
from mixwell.data.files.reader import querying, read_table
from mixwell.data.files.table import Table
from mixwell.data.options import DatasetOptions
from mixwell.data.parts import Manifest, Segment, Written, write_parts
from mixwell.data.plan import ReductionPlan, make_plan
from mixwell.method.estimation.cells import CellTable
from mixwell.method.notice import Notice
from mixwell.method.runner import Inline, Runner

ROWS_PER_BUCKET = 2_000_000
_VALUES_PER_BUCKET = 16_000_000
_MAX_BUCKETS = 1_000  # past this, buckets grow, and their sorts spill to disk
_BUCKETS_PER_SLICE = 4
_VALUES_PER_BATCH = 2_000_000
_FEW_VALUES = 4


@dataclass(frozen=True)
class Reduced:
    table: CellTable
    manifest: Manifest
    rows: int
    format: str
    settled: dict[str, str]  # the options in force, whether given or guessed
    unusable: dict[str, str]  # why each other column is no metric
    notices: tuple[Notice, ...]


@dataclass(frozen=True)
class _Work:
    plan: ReductionPlan
    buckets: int
    scratch: Path
    folder: Path
    limits: FileLimits


def reduce_file(
    path: Path,
    options: DatasetOptions,
    folder: Path,
    runner: Runner | None = None,
    limits: FileLimits = DEFAULT_LIMITS,
) -> Reduced:
    """Reduce a file to parts in `folder`, which must be theirs alone. Progress runs from 0 to 1."""
    runner, scratch = runner or Inline(), folder / "scratch"
    scratch.mkdir(parents=True, exist_ok=True)
    try:
        (table,) = runner.map(
            partial(read_file, options=options, folder=scratch, limits=limits), [path], until=0.1
        )
        (plan,) = runner.map(partial(_plan, options, scratch, limits), [table], until=0.2)
        size = min(ROWS_PER_BUCKET, _VALUES_PER_BUCKET // len(plan.selected))
        work = _Work(plan, min(math.ceil(table.size / size), _MAX_BUCKETS), scratch, folder, limits)
        step, slices = _BUCKETS_PER_SLICE * math.ceil(table.size / work.buckets), []
        if work.buckets > 1:
            slices = runner.map(
                partial(_partition_by_cluster, work, step), range(0, table.size, step), until=0.45
            )
        written = runner.map(partial(_gather, work, slices), range(work.buckets), until=1)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    values = {name: labels.values for name, labels in plan.segments.items()}
    manifest = Manifest.of(plan.arms, plan.centres, values, [part for parts in written for part in parts])
    manifest = manifest.model_copy(update={"segments": _grouping(manifest)})
    notices = (
        *plan.notices,
        *(notice for name in manifest.segments for notice in plan.segments[name].notices),
    )
    return Reduced(
        manifest.table(folder), manifest, plan.rows, table.format, plan.settled, plan.unusable, notices
    )


def read_file(path: Path, options: DatasetOptions, folder: Path, limits: FileLimits) -> Table:
    return read_table(path, options, folder, limits, (options.cluster, options.arm, *options.metric))


def _grouping(manifest: Manifest) -> dict[str, Segment]:
    """A column with a value for nearly every cluster groups nothing, and its values would show the rows."""
    most = max(_FEW_VALUES, manifest.clusters // 2)
    return {name: segment for name, segment in manifest.segments.items() if len(segment.values) <= most}


def _plan(options: DatasetOptions, scratch: Path, limits: FileLimits, table: Table) -> ReductionPlan:
    with querying(table, scratch, limits) as db:
        return make_plan(db, table, options)


def _partition_by_cluster(work: _Work, step: int, start: int) -> str:
    """Write a slice of the rows to a folder for each bucket. Each attempt has a folder of its own."""
    name = f"slice-{secrets.token_hex(6)}"
    rows = (
        f"SELECT *, hash(cluster_id) % {work.buckets} AS bucket FROM ({work.plan.query(start, start + step)})"
    )
    with querying(work.plan.table, work.scratch, work.limits) as db:
        db.execute("SET preserve_insertion_order = false")
        how = "FORMAT parquet, PARTITION_BY bucket, DICTIONARY_SIZE_LIMIT 256"  # ids are too many to tabulate
        db.execute(f"COPY ({rows}) TO {literal(work.scratch / name)} ({how})")
    return name


def _gather(work: _Work, slices: list[str], bucket: int) -> list[Written]:
    rows = work.plan.query()
    if slices:
        pieces = [path for name in slices for path in (work.scratch / name / f"bucket={bucket}").glob("*")]
        if not pieces:
            return []
        rows = f"FROM read_parquet({files(*pieces)})"
    with querying(work.plan.table, work.scratch, work.limits) as db:
        batches = db.sql(f"{rows} ORDER BY ALL").to_arrow_reader(_VALUES_PER_BATCH // len(work.plan.selected))
        cells = (collapse(pa.Table.from_batches([batch])) for batch in batches if batch.num_rows)
        return write_parts(cells, work.folder, f"cells-{bucket}")
