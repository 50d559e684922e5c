"""Stored datasets. Each is a folder with its cells and, for an upload of unit rows, its columns."""

import hashlib
import shutil
from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from pydantic import Field
from sqlalchemy import JSON, Column, Connection, Row, Table, Text, delete, insert, select

from app.base.db.columns import Instant, Opaque, metadata, new_id, now
from app.base.db.paging import Page, Paging, page
from app.base.runtime import Runtime
from app.base.settings import Settings
from mixwell.api.schema import Reply
from mixwell.data.columns import columns_of
from mixwell.data.files.names import listed, matches, quote_value
from mixwell.data.loaded import LoadedCells
from mixwell.data.options import DatasetOptions
from mixwell.data.parts import Manifest
from mixwell.data.preview import Preview, preview_file
from mixwell.data.reduce import Reduced, load_stored, reduce_data
from mixwell.data.stored_metrics import find_stored
from mixwell.errors import Invalid, Listing, NotFound, Remedy
from mixwell.method.metric import Metric, as_metric
from mixwell.method.notice import Notice
from mixwell.method.runner import Runner


class Upload(DatasetOptions):
    name: str | None = Field(
        default=None, max_length=200, description="A label for lists; by default the file's name."
    )


class Dataset(Reply):
    id: str
    name: str | None
    created_at: datetime
    format: str = Field(description="csv, json, parquet, arrow, orc, workbook, stata, spss, sas or query.")
    rows: int = Field(description="Rows of data in the file.")
    units: int = Field(description="The same as rows, unless each row was a cell.")
    clusters: int
    cells: int = Field(description="More than clusters where some cluster holds two arms.")
    arms: list[str] = Field(description="Control first.")
    metrics: list[str]
    segments: dict[str, list[str]] = Field(description="Columns that are constant within clusters.")
    columns: dict[str, Literal["number", "text"]] = Field(
        description="Those kept for each unit, on which metrics can be defined."
    )
    unusable: dict[str, str] = Field(description="Why each other column is no metric.")
    options: dict[str, str] = Field(description="The columns and control in force, and what was guessed.")
    notices: list[Notice]


datasets = Table(
    "datasets",
    metadata,
    Column("id", Opaque, primary_key=True),
    Column("created_at", Instant, nullable=False, index=True),
    Column("name", Text),
    Column("manifest", JSON, nullable=False),  # of the parts, which are files in the data folder
    Column("reading", JSON, nullable=False),  # rows, format, options, unusable and notices
)


def folder_of(settings: Settings, dataset_id: str) -> Path:
    return settings.data_dir / "datasets" / dataset_id


def preview(runtime: Runtime, path: Path, options: DatasetOptions) -> Preview:
    """`path` must be where the workers can read it: under the data folder."""
    with runtime.scratch() as scratch:
        return runtime.pool.call(preview_file, path, options, scratch, runtime.settings.file_limits)


def create(runtime: Runtime, path: Path, options: DatasetOptions, name: str | None = None) -> Dataset:
    """Reduce a file under the data folder on the workers, and store it. The file is left alone."""
    with runtime.scratch() as scratch:
        limits = runtime.settings.file_limits
        reduced = reduce_data(path, options, scratch / "cells", runtime.pool, limits, keep_columns=True)
        return store(runtime, reduced, scratch / "cells", name)


def store(runtime: Runtime, reduced: Reduced, cells: Path, name: str | None = None) -> Dataset:
    """Make a dataset of reduced data. Their folder, `cells`, is moved."""
    dataset_id = new_id("ds")
    folder = folder_of(runtime.settings, dataset_id)
    folder.parent.mkdir(exist_ok=True)
    try:
        shutil.move(cells, folder)
        with runtime.db.write() as conn:
            stored = {"manifest": reduced.manifest.model_dump(mode="json"), "reading": _reading(reduced)}
            conn.execute(insert(datasets).values(id=dataset_id, created_at=now(), name=name, **stored))
            return get(conn, dataset_id)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def get(conn: Connection, dataset_id: str) -> Dataset:
    return _dataset(_row(conn, dataset_id))


def manifest(conn: Connection, dataset_id: str) -> Manifest:
    return Manifest.model_validate(_row(conn, dataset_id).manifest)


def check_metrics(
    conn: Connection, dataset_id: str, metrics: Sequence[Metric], field: str = "metrics"
) -> None:
    """Refuse a metric that neither the dataset's cells nor its columns can give."""
    row = _row(conn, dataset_id)
    stored = Manifest.model_validate(row.manifest)
    for metric, found in zip(metrics, find_stored(stored.layouts, metrics), strict=True):
        kept = stored.kept
        if found is None and metric == as_metric(metric.name) and not (kept and kept.has_number(metric.name)):
            unusable = row.reading["unusable"] | (kept.unusable if kept else {})
            reasons = [list(unusable.values())[i] for i in matches(metric.name, list(unusable))]
            why = f" {reasons[0]} That takes a new upload." if reasons else ""
            choices = f"Name one of {listed(stored.metrics, 30)}."
            raise Invalid(f"There is no metric {quote_value(metric.name)}.{why} {choices}", field)
        if found is None and kept is None:
            columns_of([metric])  # which refuses events
            raise Invalid(
                f"The metric {quote_value(metric.name)} needs each unit's values, and this dataset holds "
                f"only the sums of {listed(stored.metrics)}. Upload its unit rows again; or, if it came "
                "from a query, make a new dataset with this definition.",
                field,
            )
        if found is None and kept is not None:
            kept.require(metric, field)


def open_dataset(
    runtime: Runtime,
    dataset_id: str,
    runner: Runner,
    folder: Path,
    metrics: Sequence[Metric] | None = None,
    segment: str | None = None,
) -> LoadedCells:
    """Its cells, with `metrics` and `segment` under the names asked for. Progress runs from 0 to 1.

    Cells that have to be made go under `folder`, which must outlive them.
    """
    with runtime.db.read() as conn:
        check_metrics(conn, dataset_id, metrics or ())
        stored, notices = manifest(conn, dataset_id), get(conn, dataset_id).notices
    source, limits = folder_of(runtime.settings, dataset_id), runtime.settings.file_limits
    own = folder / f"{dataset_id}-{hashlib.sha256(repr(metrics).encode()).hexdigest()[:16]}"
    table, about = load_stored(stored, notices, source, metrics or (), own, runner, limits, segment)
    return LoadedCells(table, notices=about)


def list_datasets(conn: Connection, paging: Paging) -> Page[Dataset]:
    return page(conn, select(datasets), datasets.c.id, paging, _dataset)


def remove(runtime: Runtime, dataset_id: str) -> None:
    """Results that were computed from it stay."""
    with runtime.db.write() as conn:
        _row(conn, dataset_id)
        conn.execute(delete(datasets).where(datasets.c.id == dataset_id))
    shutil.rmtree(folder_of(runtime.settings, dataset_id), ignore_errors=True)


def _row(conn: Connection, dataset_id: str) -> Row[Any]:
    row = conn.execute(select(datasets).where(datasets.c.id == dataset_id)).first()
    if row is None:
        remedy = Remedy("{} lists them.", Listing("datasets"))
        raise NotFound(f"There is no dataset {quote_value(dataset_id)}.", "dataset_id", remedy)
    return row


def _reading(reduced: Reduced) -> dict[str, Any]:
    return {
        "rows": reduced.rows,
        "format": reduced.format,
        "options": reduced.settled,
        "unusable": reduced.unusable,
        "notices": [asdict(notice) for notice in reduced.notices],
    }


def _dataset(row: Row[Any]) -> Dataset:
    cells = Manifest.model_validate(row.manifest)
    kept = cells.kept
    return Dataset(
        id=row.id,
        name=row.name,
        created_at=row.created_at,
        units=cells.units,
        clusters=cells.clusters,
        cells=cells.cells,
        arms=list(cells.arms),
        metrics=list(cells.metrics),
        segments={name: list(segment.values) for name, segment in cells.segments.items()},
        columns=dict.fromkeys(kept.numbers, "number") | dict.fromkeys(kept.texts, "text") if kept else {},
        **row.reading,
    )
