"""Runs analysts' queries on the workers. A warehouse's URL goes to them, and nowhere else."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from app.analysis.datasets import service as datasets
from app.analysis.metrics.service import resolve
from app.analysis.warehouses.enrolment import load_enrolment
from app.base.db.engine import Database
from app.base.jobs import service as jobs
from app.base.jobs.driver import Handler, JobContext
from app.base.jobs.schemas import OPEN, Job
from app.base.runtime import Runtime
from app.base.settings import Settings
from app.experiments import service as experiments
from app.experiments.designs import service as designs
from app.experiments.schemas import MAX_METRICS, ColumnName
from mixwell.api.schema import Reply, Request
from mixwell.data.columns import columns_of
from mixwell.data.files.names import listed, quote_value
from mixwell.data.loaded import LoadedCells
from mixwell.data.options import MAX_CLUSTER_COLUMNS, DatasetOptions
from mixwell.data.reduce import Reduced
from mixwell.data.warehouse.query import Query
from mixwell.data.warehouse.summing import Enrolment, reduce_query
from mixwell.errors import Invalid, Unavailable
from mixwell.method.metric import Metric, MetricRef, Name, as_metrics
from mixwell.method.runner import Runner

KIND = "query"


class QueryRequest(Request):
    warehouse: str = Field(min_length=1, max_length=100, description="A name in MIXWELL_WAREHOUSES.")
    query: str = Field(min_length=1, max_length=100_000, description="One SELECT, with a row for each unit.")
    cluster: ColumnName | Annotated[list[ColumnName], Field(max_length=MAX_CLUSTER_COLUMNS)] | None = Field(
        default=None, description="The column of cluster ids, if unusually named. Several make one id."
    )
    unit: ColumnName | None = Field(default=None, description="A column of unit ids, which is no metric.")
    arm: ColumnName | None = Field(default=None, description="The column of arms, if unusually named.")
    control: Name | None = Field(default=None, description="The control arm, unless one plainly is.")
    metrics: list[MetricRef] = Field(
        default=[], max_length=MAX_METRICS, description="What to sum. By default, every numeric column."
    )
    labels: Literal["exact"] | None = Field(
        default=None, description="Keep apart arms that differ only in case."
    )
    name: str | None = Field(default=None, max_length=200, description="A label for lists.")


class Warehouse(Reply):
    name: str
    dialect: str


class Warehouses(Reply):
    items: list[Warehouse]


def list_warehouses(settings: Settings) -> Warehouses:
    schemes = {
        name: re.match(r"(\w+)[\w+]*://", url.get_secret_value()) for name, url in settings.warehouses.items()
    }
    return Warehouses(
        items=[Warehouse(name=name, dialect=s[1] if s else "unknown") for name, s in schemes.items()]
    )


def submit(runtime: Runtime, request: QueryRequest) -> Job:
    """Saved metrics are summed as they are defined now."""
    _query(runtime.settings, request.warehouse, request.query)
    with runtime.db.write() as conn:
        columns_of(metrics := resolve(conn, request.metrics))  # which refuses events
        return jobs.submit(conn, runtime.settings, KIND, request.model_copy(update={"metrics": metrics}))


def _make_dataset(job: JobContext) -> datasets.Dataset:
    request, folder = QueryRequest.model_validate(job.request), job.folder / "cells"
    options = DatasetOptions(**request.model_dump(include={"cluster", "unit", "arm", "control", "labels"}))
    query = _query(job.runtime.settings, request.warehouse, request.query)
    reduced = _reduce(job.runtime, job.runner, job.id, query, options, folder, as_metrics(request.metrics))
    reduced.settled["warehouse"] = request.warehouse
    return datasets.store(job.runtime, reduced, folder, request.name or f"Query on {request.warehouse}")


def open_experiment(
    runtime: Runtime,
    key: str,
    runner: Runner,
    folder: Path,
    metrics: Sequence[Metric] = (),
    segment: str | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
    job_id: str | None = None,
) -> LoadedCells:
    """The cells of an experiment's `source`, for clusters that began from `since` and before `until`."""
    with runtime.db.read() as conn:
        experiment = experiments.get(conn, key)
        if (source := experiment.source) is None:
            raise Invalid(f"{quote_value(key)} no longer has a source. Ask again.", "experiment")
        design, enrolment = (
            designs.get(conn, experiment.design_id),
            load_enrolment(conn, experiment, since, until),
        )
    options = DatasetOptions(**source.model_dump(include={"cluster", "unit", "arm"}))
    query = _query(runtime.settings, source.warehouse, source.query)
    reduced = _reduce(runtime, runner, job_id, query, options, folder, metrics, enrolment)
    if not reduced.manifest.clusters:
        reasons = " ".join(notice.message for notice in reduced.notices if notice.code == "not_enrolled")
        raise Invalid(f"No cluster of the query counts yet. {reasons}".strip(), "experiment")
    if segment is not None and segment not in (known := list(reduced.table.segments)):
        cause = (
            f"The query has no column {quote_value(segment)} with one value in each cluster, and few in all."
        )
        raise Invalid(f"{cause} Its segments are {listed(known) or 'none'}.", "segment")
    return LoadedCells(reduced.table, design.library, design.id, reduced.notices)


def _query(settings: Settings, warehouse: str, sql: str) -> Query:
    if warehouse not in settings.warehouses:
        known = listed(settings.warehouses) or "none"
        cause = f"There is no warehouse {quote_value(warehouse)}. MIXWELL_WAREHOUSES names {known}."
        raise Invalid(cause, "warehouse")
    url = settings.warehouses[warehouse].get_secret_value()
    return Query(url, sql, settings.warehouse_seconds, settings.max_warehouse_rows)


def _reduce(
    runtime: Runtime,
    runner: Runner,
    job_id: str | None,
    query: Query,
    options: DatasetOptions,
    folder: Path,
    metrics: Sequence[Metric],
    enrolment: Enrolment | None = None,
) -> Reduced:
    work = partial(
        reduce_query,
        options=options,
        folder=folder,
        limits=runtime.settings.file_limits,
        metrics=metrics,
        enrolment=enrolment,
        cancelled=partial(_has_ended, runtime.db, job_id),
    )
    return runner.map(work, [query], until=1)[0]


def _has_ended(db: Database, job_id: str | None) -> bool:
    """Asked by the worker as it waits, since the pool cannot stop a chunk that is running."""
    with suppress(Unavailable), db.read() as conn:
        return job_id is not None and jobs.get(conn, job_id).state not in OPEN
    return False


HANDLERS: dict[str, Handler] = {KIND: _make_dataset}
