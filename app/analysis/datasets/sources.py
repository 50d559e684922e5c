"""What an analysis or a tuning reads: a stored dataset, or an experiment's log or warehouse."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator
from sqlalchemy import Connection

from app.analysis.datasets import service
from app.analysis.datasets.logs.cells import CellRequest, log_cells
from app.analysis.datasets.logs.choice import Choice, count
from app.analysis.datasets.logs.intake import take_in
from app.analysis.datasets.logs.mirror import Activity, activity_of, stored_mirror
from app.analysis.datasets.logs.units import LogColumns
from app.analysis.metrics.service import resolve
from app.analysis.warehouses.service import open_experiment
from app.base.db.columns import now, to_micros
from app.base.runtime import Runtime
from app.experiments import service as experiments
from app.experiments.designs import service as designs
from app.serving.events import store
from mixwell.api.schema import Number, Request, Time, as_utc
from mixwell.data.files.names import listed, matches, quote_value
from mixwell.data.loaded import LoadedCells
from mixwell.errors import Call, Conflict, Invalid, Remedy
from mixwell.method.metric import Metric, as_metrics
from mixwell.method.notice import Notice
from mixwell.method.runner import ProgressRange, Runner


class Source(Request):
    """Give one of `dataset_id` and `experiment`."""

    dataset_id: str | None = None
    experiment: str | None = None
    since: Time | None = Field(default=None, description="Only clusters first exposed at or after this time.")
    until: Time | None = Field(default=None, description="Only clusters first exposed before this time.")
    first: int | None = Field(
        default=None,
        ge=1,
        le=10**12,
        strict=True,
        description="Only this many clusters, those exposed first.",
    )
    settle_seconds: Number | None = Field(
        default=None,
        ge=0,
        le=366 * 86_400,
        description="Only clusters that began at least this long ago. `first` is taken from those.",
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.dataset_id is None) == (self.experiment is None):
            raise ValueError("Give one of dataset_id and experiment")
        if self.dataset_id is not None and (self.since or self.until or self.first or self.settle_seconds):
            raise ValueError("A dataset keeps no times, so remove since, until, first and settle_seconds")
        if self.since and self.until and as_utc(self.since) >= as_utc(self.until):
            raise ValueError("since must be before until")
        return self

    def choice(self, experiment_id: int, time: datetime) -> Choice:
        """The clusters of a log that it means at this time."""
        settled = time - timedelta(seconds=self.settle_seconds) if self.settle_seconds else None
        times = {"since": self.since, "until": self.until, "started_by": settled}
        bounds = {name: to_micros(as_utc(bound)) for name, bound in times.items() if bound}
        unsettled = self.settle_seconds is None
        return Choice(experiment_id, to_micros(time), unsettled, first=self.first, **bounds)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Outline:
    """The names in a source. A file's may be asked for in another case or with other spaces."""

    arms: tuple[str, ...]
    metrics: tuple[str, ...]  # of a log, its outcomes
    segments: tuple[str, ...]
    design_id: str | None
    unusable: Mapping[str, str] = field(
        default_factory=dict
    )  # why each of a file's other columns is no metric
    covariates: tuple[str, ...] = ()
    events: tuple[str, ...] = ()  # of every experiment
    queried: bool = False  # the rows come from a warehouse, so their names are known only once it is asked

    def require_metrics(self, names: Sequence[str], field: str = "metrics") -> None:
        for name in () if self.queried else names:
            if self._find(name, self.metrics) is None:
                column = self._find(name, tuple(self.unusable))
                why = "" if column is None else f" {self.unusable[column]} That takes a new upload."
                if self.design_id is not None:
                    why = " No outcome of that name has been posted."
                if name in self.events:
                    why = ' An event has that name: define a metric with "of": {"event": …}.'
                raise Invalid(f"There is no metric {quote_value(name)}.{why} {_choices(self.metrics)}", field)

    def require_logged(self, metric: Metric, field: str = "metrics") -> None:
        """Refuse a metric whose outcomes or covariates a log lacks. An event may be yet to happen."""
        outcomes = [source for source in metric.sources if isinstance(source, str)]
        self.require_metrics(outcomes, field)
        for name in () if self.queried else metric.covariates:
            if name not in (known := (*self.covariates, *self.segments)):
                cause = f"No exposure has a covariate or a segment {quote_value(name)}."
                raise Invalid(f"{cause} {_choices(known)}", field)
            if name in self.metrics:
                cause = (
                    f"{quote_value(name)} is an outcome too, and a covariate must be known before assignment."
                )
                raise Invalid(f"{cause} Log the earlier value under a name of its own.", field)

    def require_segment(self, name: str) -> None:
        if not self.queried and self._find(name, self.segments) is None:
            rule = "A segment has one value in each cluster, and few in all."
            raise Invalid(
                f"There is no segment {quote_value(name)}. {rule} {_choices(self.segments)}", "segment"
            )

    def _find(self, name: str, known: Sequence[str]) -> str | None:
        if self.design_id is not None:
            return name if name in known else None
        found = matches(name, known)
        return known[found[0]] if len(found) == 1 else None


@dataclass(frozen=True, kw_only=True)
class Description(Outline):
    clusters: int
    cells: int  # more than `clusters` where some cluster holds two arms
    units: int


def outline(conn: Connection, source: Source) -> Outline:
    """Takes the same short time whatever the source's size."""
    if source.dataset_id is not None:
        dataset = service.get(conn, source.dataset_id)
        return Outline(
            tuple(dataset.arms), tuple(dataset.metrics), tuple(dataset.segments), None, dataset.unusable
        )
    experiment = experiments.get(conn, source.experiment or "")
    if experiment.source is not None:
        return Outline(tuple(experiment.arms), (), (), experiment.design_id, queried=True)

    def names(kind: store.Kind) -> tuple[str, ...]:
        return tuple(store.field_names(conn, experiment.series_id, kind))

    return Outline(
        tuple(experiment.arms),
        names("metric"),
        names("segment"),
        experiment.design_id,
        covariates=names("covariate"),
        events=tuple(store.event_names(conn)),
    )


def describe(conn: Connection, source: Source) -> Description:
    """The outline and the size. Of a log, it reads only the clusters that changed since the last intake."""
    if source.dataset_id is not None:
        cells = service.manifest(conn, source.dataset_id)
        sizes = cells.clusters, cells.cells, cells.units
    else:
        experiment = experiments.get(conn, source.experiment or "")
        sizes = count(conn, experiment.series_id, source.choice(experiment.id, now()))
    return Description(**vars(outline(conn, source)), clusters=sizes[0], cells=sizes[1], units=sizes[2])


def activity(conn: Connection, key: str) -> Activity | None:
    """An experiment's exposures over time, as of the last intake; None until the first."""
    experiment = experiments.get(conn, key)
    _, mirror = stored_mirror(conn, experiment.series_id)
    if mirror is None:
        return None if store.version(conn, experiment.series_id) else Activity("minute", [], [])
    return activity_of(mirror, experiment.id, len(experiment.arms))


def definitions(
    conn: Connection,
    experiment: experiments.Experiment | None,
    asked: Sequence[str | Metric],
    field: str = "metrics",
) -> list[Metric]:
    """A name means the experiment's own definition; else the saved one; else the column or outcome."""
    refs = (
        [*experiment.metrics, *(guardrail.metric for guardrail in experiment.guardrails)]
        if experiment
        else []
    )
    own = {ref.name: ref for ref in refs if isinstance(ref, Metric)}
    return resolve(conn, (own.get(ref, ref) if isinstance(ref, str) else ref for ref in asked), field)


def check_metrics(
    conn: Connection, source: Source, metrics: Sequence[str | Metric], field: str = "metrics"
) -> None:
    """Refuse a metric that the source cannot give. Saved metrics must have been resolved."""
    if source.dataset_id is not None:
        service.check_metrics(conn, source.dataset_id, as_metrics(metrics, field), field)
        return
    names = outline(conn, source)
    for metric in as_metrics(metrics, field):
        names.require_logged(metric, field)


def open_source(
    runtime: Runtime,
    source: Source,
    runner: Runner,
    folder: Path,
    metrics: Sequence[str | Metric] | None = None,
    segment: str | None = None,
) -> LoadedCells:
    """The source's cells, for use inside a job whose `folder` outlives them. Progress runs from 0 to 1.

    The table has `metrics` and `segment` under the names asked for; with no metrics, every column or outcome.
    """
    defined = as_metrics(metrics or ())
    if source.dataset_id is not None:
        return service.open_dataset(runtime, source.dataset_id, runner, folder, defined or None, segment)
    with runtime.db.read() as conn:
        experiment = experiments.get(conn, source.experiment or "")
        check_metrics(conn, source, defined)
        every = store.field_names(conn, experiment.series_id, "metric")
    if experiment.source is not None:
        return open_warehouse(runtime, source, runner, folder, defined, segment)
    # Through a chunk, so that a job which resumes has the outcomes that it began with.
    defined = defined or as_metrics(runner.map(list, [every], until=0)[0])
    request, design = cell_request(runtime, experiment, LogColumns(tuple(defined), segment), folder)
    taking_in = ProgressRange(runner, 0, 0.6)
    mirror, time = take_in(runtime, experiment.series_id, request.columns.events, taking_in, folder)
    choice = source.choice(experiment.id, time)
    found = log_cells(request, mirror, choice, ProgressRange(runner, 0.6, 1))
    if found is None:
        raise no_clusters(source, exposed=bool(mirror.parts_of(experiment.id)))
    notices = (*found.notices, *_zone_notices(source))
    return LoadedCells(found.table, design.library, design.id, notices, found.mismatches)


def open_warehouse(
    runtime: Runtime,
    source: Source,
    runner: Runner,
    folder: Path,
    metrics: Sequence[Metric],
    segment: str | None = None,
    job_id: str | None = None,
) -> LoadedCells:
    """For an experiment with a `source`. Cancelling the job, if one is named, stops the query."""
    if source.first is not None:
        raise Invalid("A warehouse's clusters are chosen by since and until, so remove first.", "first")
    ends = [as_utc(source.until)] if source.until else []
    ends += [now() - timedelta(seconds=source.settle_seconds)] if source.settle_seconds else []
    since, own = source.since and as_utc(source.since), folder / f"query-{secrets.token_hex(4)}"
    key = source.experiment or ""
    return open_experiment(
        runtime, key, runner, own, metrics, segment, since, min(ends, default=None), job_id
    )


def cell_request(
    runtime: Runtime, experiment: experiments.Experiment, columns: LogColumns, folder: Path
) -> tuple[CellRequest, designs.StoredDesign]:
    with runtime.db.read() as conn:
        design = designs.get(conn, experiment.design_id)
    folder.mkdir(parents=True, exist_ok=True)
    rows, memory = len(design.library.weights), runtime.settings.reduce_memory_bytes
    return CellRequest(tuple(experiment.arms), rows, columns, folder, memory), design


def has_rounds(experiment: experiments.Experiment) -> bool:
    return experiment.phase == "adaptive"


def refuse_rounds(experiment: experiments.Experiment) -> None:
    if has_rounds(experiment):
        raise Conflict(
            "An adaptive study's shares change from round to round, so one analysis of all of its clusters "
            "would mistake changes over time for effects.",
            "experiment",
            Remedy("See {}.", Call("GET", f"/v1/studies/{experiment.serving_key}", "the study's page")),
        )


def no_clusters(source: Source, exposed: bool) -> Invalid:
    name = quote_value(source.experiment)
    if exposed and source.settle_seconds:
        cause = (
            f"No cluster of {name} has settled yet: each counts {source.settle_seconds:,g} seconds after it "
            "began."
        )
        return Invalid(cause, "settle_seconds")
    within = " between since and until" if source.since or source.until else " yet"
    return Invalid(f"No cluster of {name} was exposed{within}. Log some first.", "experiment")


def _choices(names: Sequence[str]) -> str:
    return f"Name one of {listed(names, 30)}." if names else "There are none yet."


def _zone_notices(source: Source) -> list[Notice]:
    naive = [
        name for name, time in (("since", source.since), ("until", source.until)) if time and not time.tzinfo
    ]
    return [Notice("assumed_utc", f"{name} had no time zone, and was taken as UTC.") for name in naive]
