"""Stored datasets. Only their cells are kept: an upload's rows are gone once it has been reduced."""

import shutil
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

from pydantic import Field
from sqlalchemy import JSON, Column, Connection, Row, Table, Text, delete, insert, select

from app.base.db.columns import Instant, Opaque, metadata, new_id, now
from app.base.db.paging import Page, Paging, page
from app.base.runtime import Runtime
from app.base.settings import Settings
from mixwell.api.schema import Reply
from mixwell.data.files.names import quote_value
from mixwell.data.options import DatasetOptions
from mixwell.data.parts import Manifest
from mixwell.data.preview import Preview, preview_file
from mixwell.data.reduce import Reduced, reduce_data
from mixwell.errors import Listing, NotFound, Remedy
from mixwell.method.notice import Notice


class Upload(DatasetOptions):
    name: str | None = Field(
        default=None, max_length=200, description="A label for lists; by default the file's name."
    )


class Dataset(Reply):
    id: str
    name: str | None
    created_at: datetime
    format: str = Field(description="csv, json, parquet or workbook.")
    rows: int = Field(description="Rows of data in the file.")
    units: int = Field(description="The same as rows, unless each row was a cell.")
    clusters: int
    cells: int = Field(description="More than clusters where some cluster holds two arms.")
    arms: list[str] = Field(description="Control first.")
    metrics: list[str]
    segments: dict[str, list[str]] = Field(description="Columns that are constant within clusters.")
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
    """Reduce a file under the data folder on the workers, and keep its cells. The file is left alone."""
    dataset_id = new_id("ds")
    folder = folder_of(runtime.settings, dataset_id)
    folder.parent.mkdir(exist_ok=True)
    with runtime.scratch() as scratch:
        limits = runtime.settings.file_limits
        reduced = reduce_data(path, options, scratch / "cells", runtime.pool, limits)
        shutil.move(scratch / "cells", folder)
    try:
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
        **row.reading,
    )
