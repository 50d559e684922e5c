"""What an analysis or a tuning reads: a stored dataset, or an experiment's logs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator
from sqlalchemy import Connection

from app.analysis.datasets import logs, service
from app.base.runtime import Runtime
from app.experiments import service as experiments
from app.experiments.designs import service as designs
from app.serving.events.store import field_names
from mixwell.api.schema import Request, Time, as_utc
from mixwell.data.files.names import listed, matches, quote_value
from mixwell.data.loaded import LoadedCells
from mixwell.data.parts import Manifest
from mixwell.errors import Invalid
from mixwell.method.notice import Notice
from mixwell.method.runner import Runner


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

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.dataset_id is None) == (self.experiment is None):
            raise ValueError("Give one of dataset_id and experiment")
        if self.dataset_id is not None and (self.since or self.until or self.first):
            raise ValueError("A dataset keeps no times, so remove since, until and first")
        if self.since and self.until and as_utc(self.since) >= as_utc(self.until):
            raise ValueError("since must be before until")
        return self


@dataclass(frozen=True)
class Outline:
    """The names in a source. A file's may be asked for in another case or with other spaces."""

    arms: tuple[str, ...]
    metrics: tuple[str, ...]
    segments: tuple[str, ...]
    design_id: str | None
    unusable: Mapping[str, str]  # why each of a file's other columns is no metric

    def require_metrics(self, names: Sequence[str], field: str = "metrics") -> None:
        for name in names:
            if self._find(name, self.metrics) is None:
                column = self._find(name, tuple(self.unusable))
                why = "" if column is None else f" {self.unusable[column]} That takes a new upload."
                raise Invalid(f"There is no metric {quote_value(name)}.{why} {_choices(self.metrics)}", field)

    def require_segment(self, name: str) -> None:
        if self._find(name, self.segments) is None:
            rule = "A segment has one value in each cluster, and few in all."
            raise Invalid(
                f"There is no segment {quote_value(name)}. {rule} {_choices(self.segments)}", "segment"
            )

    def _find(self, name: str, known: Sequence[str]) -> str | None:
        if self.design_id is not None:
            return name if name in known else None
        found = matches(name, known)
        return known[found[0]] if len(found) == 1 else None


@dataclass(frozen=True)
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
    metrics = field_names(conn, experiment.series_id, "metric")
    segments = field_names(conn, experiment.series_id, "segment")
    return Outline(tuple(experiment.arms), tuple(metrics), tuple(segments), experiment.design_id, {})


def describe(conn: Connection, source: Source) -> Description:
    """The outline and the size, which for an experiment takes one scan of its exposures."""
    if source.dataset_id is not None:
        cells = service.manifest(conn, source.dataset_id)
        sizes = cells.clusters, cells.cells, cells.units
    else:
        sizes = logs.count(conn, _log(conn, source))
    return Description(**vars(outline(conn, source)), clusters=sizes[0], cells=sizes[1], units=sizes[2])


def open_source(
    runtime: Runtime,
    source: Source,
    runner: Runner,
    folder: Path,
    metrics: Sequence[str] | None = None,
    segment: str | None = None,
) -> LoadedCells:
    """The source's cells, for use inside a job whose `folder` outlives them. Progress runs from 0 to 1.

    The table has `metrics` and `segment` under the names asked for. Of a log, only those metrics are summed.
    """
    with runtime.db.read() as conn:
        names = outline(conn, source)
        names.require_metrics(metrics or ())
        if source.dataset_id is not None:
            manifest = _respelled(service.manifest(conn, source.dataset_id), metrics or (), segment)
            table = manifest.table(service.folder_of(runtime.settings, source.dataset_id))
            read = service.get(conn, source.dataset_id).notices
            return LoadedCells(table, notices=tuple(_about(read, metrics)))
        log, design = _log(conn, source), designs.get(conn, names.design_id or "")
    folder.mkdir(parents=True, exist_ok=True)
    wanted, memory = tuple(dict.fromkeys(metrics or names.metrics)), runtime.settings.reduce_memory_bytes
    (reduced,) = runner.map(partial(logs.reduce_log, runtime.db, wanted, folder, memory), [log], until=1)
    if not reduced.manifest.clusters:
        within = " between since and until" if source.since or source.until else " yet"
        raise Invalid(
            f"No cluster of {quote_value(source.experiment)} was exposed{within}. Log some first.",
            "experiment",
        )
    notices = (*reduced.notices, *_zone_notices(source))
    return LoadedCells(reduced.manifest.table(folder), design.library, design.id, notices, reduced.mismatches)


def _choices(names: Sequence[str]) -> str:
    return f"Name one of {listed(names, 30)}." if names else "There are none yet."


def _log(conn: Connection, source: Source) -> logs.Log:
    experiment = experiments.get(conn, source.experiment or "")
    since, until = (time and as_utc(time) for time in (source.since, source.until))
    return logs.Log(experiment.series_id, experiment.id, tuple(experiment.arms), since, until, source.first)


def _zone_notices(source: Source) -> list[Notice]:
    naive = [
        name for name, time in (("since", source.since), ("until", source.until)) if time and not time.tzinfo
    ]
    return [Notice("assumed_utc", f"{name} had no time zone, and was taken as UTC.") for name in naive]


def _about(notices: Sequence[Notice], metrics: Sequence[str] | None) -> list[Notice]:
    """The reader's notices that bear on these metrics, under the names asked for."""
    if metrics is None:
        return list(notices)
    own = [
        replace(n, metric=name) for n in notices for name in metrics if n.metric and matches(name, [n.metric])
    ]
    return [notice for notice in notices if notice.metric is None] + own


def _respelled(manifest: Manifest, metrics: Sequence[str], segment: str | None) -> Manifest:
    names, segments = list(manifest.metrics), dict(manifest.segments)
    for name in metrics:
        names[matches(name, manifest.metrics)[0]] = name
    if segment is not None and len(found := matches(segment, list(segments))) == 1:
        segments[segment] = segments.pop(list(segments)[found[0]])
    return manifest.model_copy(update={"metrics": tuple(names), "segments": segments})
