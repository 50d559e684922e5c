"""Stored datasets. Only their cells are kept: an upload's rows are gone once it has been reduced."""

import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Row, delete, insert, select

from app.datasets.options import DatasetOptions
from app.datasets.parts import Manifest
from app.datasets.preview import preview_file
from app.datasets.reduce import Reduced, reduce_file
from app.datasets.schemas import Dataset, Preview
from app.datasets.tables import datasets
from app.db.columns import new_id, now
from app.db.paging import page
from app.errors import NotFound
from app.files.names import shown
from app.files.options import FileLimits
from app.runtime import Runtime
from app.schema import Page, Paging
from app.settings import Settings


def folder_of(settings: Settings, dataset_id: str) -> Path:
    return settings.data_dir / "datasets" / dataset_id


def preview(runtime: Runtime, path: Path, options: DatasetOptions) -> Preview:
    """`path` must be where the workers can read it: under the data folder."""
    with runtime.scratch() as scratch:
        return runtime.pool.call(preview_file, path, options, scratch, FileLimits.of(runtime.settings))


def create(runtime: Runtime, path: Path, options: DatasetOptions, name: str | None = None) -> Dataset:
    """Reduce a file under the data folder on the workers, and keep its cells. The file is left alone."""
    dataset_id = new_id("ds")
    folder = folder_of(runtime.settings, dataset_id)
    folder.parent.mkdir(exist_ok=True)
    with runtime.scratch() as scratch:
        limits = FileLimits.of(runtime.settings)
        reduced = reduce_file(path, options, scratch / "cells", runtime.pool, limits)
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
        raise NotFound(f"There is no dataset {shown(dataset_id)}. GET /v1/datasets lists them.", "dataset_id")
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
