"""Batches that callers post. Each is checked whole before any of it is stored."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import TypeVar

from app.base.db.columns import to_micros
from app.base.db.engine import Database
from app.base.runtime import Runtime
from app.experiments import service as experiments
from app.experiments.snapshots import History, Snapshot
from app.serving.events import store
from app.serving.events.schemas import (
    EventsReply,
    Exposure,
    ExposuresReply,
    Outcome,
    OutcomesReply,
    PostedEvent,
    SentTimes,
)
from app.serving.events.uploads import (
    ROWS_PER_COMMIT,
    EventOptions,
    OutcomeOptions,
    read_events,
    read_outcomes,
    repeat_notices,
    shared_id_notices,
)
from mixwell.api.schema import as_utc
from mixwell.errors import Invalid

T = TypeVar("T")


def record_exposures(db: Database, key: str, posted: list[Exposure]) -> ExposuresReply:
    batch, exposed, started = store.ExposureBatch(), SentTimes("exposed_at"), SentTimes("started_at")
    with db.read() as conn:
        history = History(conn, key)
        for index, exposure in enumerate(posted):
            at, began = exposed.read(exposure.exposed_at), started.read(exposure.started_at)
            snapshot = _snapshot_for(history, exposure.revision, at, index)
            if snapshot.enrols(exposure.cluster_id):
                _add(batch, snapshot, exposure, to_micros(at or exposed.arrival), began)
    with db.write() as conn:
        store.write_exposures(conn, batch.entries, batch.mismatches)
    return ExposuresReply(
        accepted=batch.units,
        not_enrolled=len(posted) - batch.units,
        mismatched=len(batch.mismatches),
        notices=[*exposed.notices("exposures"), *started.notices("exposures")],
    )


def record_outcomes(db: Database, key: str, posted: list[Outcome]) -> OutcomesReply:
    with db.read() as conn:
        series_id = experiments.get(conn, key).series_id
    units: dict[tuple[str, str], dict[str, float]] = {}
    given = 0
    for outcome in posted:
        values = {metric: value for metric, value in outcome.metrics.items() if value is not None}
        units.setdefault((outcome.cluster_id, outcome.unit_id), {}).update(values)
        given += len(values)
    rows = ((*unit, metric, value) for unit, values in units.items() for metric, value in values.items())
    _write_outcomes(db, series_id, _in_slices(rows))
    return OutcomesReply(accepted=len(posted), notices=repeat_notices(given - sum(map(len, units.values()))))


def record_outcome_file(runtime: Runtime, key: str, path: Path, options: OutcomeOptions) -> OutcomesReply:
    """The file is checked on a worker, in its own folder."""
    with runtime.db.read() as conn:
        series_id = experiments.get(conn, key).series_id
        known = store.field_names(conn, series_id, "metric")
    file = runtime.pool.call(read_outcomes, path, options, path.parent, runtime.settings.file_limits, known)
    _write_outcomes(runtime.db, series_id, file.batches())
    return OutcomesReply(accepted=file.rows, notices=list(file.notices))


def record_events(db: Database, posted: list[PostedEvent]) -> EventsReply:
    times, rows = SentTimes("at"), dict[str, store.EventRow]()
    differing = 0
    for event in posted:
        at = to_micros(times.read(event.at) or times.arrival)
        row = (event.cluster_id, event.id, event.name, event.unit_id, event.value, at)
        differing += rows.setdefault(event.id, row) != row
    _write_events(db, _in_slices(rows.values()))
    return EventsReply(
        accepted=len(posted), notices=[*times.notices("events"), *shared_id_notices(differing)]
    )


def record_event_file(runtime: Runtime, path: Path, options: EventOptions) -> EventsReply:
    file = runtime.pool.call(read_events, path, options, path.parent, runtime.settings.file_limits)
    _write_events(runtime.db, file.batches())
    return EventsReply(accepted=file.rows, notices=list(file.notices))


def _in_slices(rows: Iterable[T]) -> Iterator[list[T]]:
    remaining = iter(rows)
    while some := list(islice(remaining, ROWS_PER_COMMIT)):
        yield some


def _write_outcomes(db: Database, series_id: int, slices: Iterable[Sequence[store.OutcomeRow]]) -> None:
    for rows in slices:
        with db.write() as conn:
            store.write_outcomes(conn, series_id, rows)


def _write_events(db: Database, slices: Iterable[Sequence[store.EventRow]]) -> None:
    for rows in slices:
        with db.write() as conn:
            store.write_events(conn, rows)


def _snapshot_for(history: History, revision: int | None, at: datetime | None, index: int) -> Snapshot:
    """The snapshot of its revision; else the one in force when it happened; else the current one."""
    if revision is None:
        return history[history.latest if at is None else history.revision_at(at)]
    if revision > history.latest:
        field = f"exposures[{index}].revision"
        raise Invalid(
            f"{field}: the latest revision is {history.latest}. Send the one that assigned the unit.", field
        )
    return history[revision]


def _add(
    batch: store.ExposureBatch, snapshot: Snapshot, exposure: Exposure, micros: int, began: datetime | None
) -> None:
    cluster_id, units = exposure.cluster_id, [exposure.unit_id]
    sent = exposure.started_at or exposure.exposed_at  # a client chose the round by it, however implausible
    round_ = snapshot.round_at(to_micros(as_utc(sent)) if sent else micros)
    row, arms = snapshot.assign(cluster_id, units, round_)
    started_at = None if began is None else to_micros(began)
    known = {name: value for name, value in (exposure.covariates or {}).items() if value is not None}
    batch.add(snapshot, cluster_id, units, (row, arms), micros, exposure.segments, known, round_, started_at)
    if exposure.arm not in (None, snapshot.arms[arms[0]]):
        batch.mismatches.append((snapshot.series_id, cluster_id, exposure.unit_id, exposure.arm))
