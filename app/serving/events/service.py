"""Batches that callers post. Each is stored whole or not at all."""

from pathlib import Path

from app.base.db.columns import now, to_micros
from app.base.db.engine import Database
from app.base.runtime import Runtime
from app.experiments import service as experiments
from app.experiments.snapshots import History, Snapshot
from app.serving.events import store
from app.serving.events.schemas import Exposure, ExposuresReply, Outcome, OutcomesReply
from app.serving.events.uploads import OutcomeOptions, read_outcomes
from mixwell.api.schema import as_utc
from mixwell.errors import Invalid
from mixwell.method.notice import Notice


def record_exposures(db: Database, key: str, posted: list[Exposure]) -> ExposuresReply:
    batch, received = store.ExposureBatch(), now()
    with db.read() as conn:
        history = History(conn, key)
        snapshots = [_snapshot_for(history, exposure, index) for index, exposure in enumerate(posted)]
    for exposure, snapshot in zip(posted, snapshots, strict=True):
        if snapshot.enrols(exposure.cluster_id):
            _add(batch, snapshot, exposure, to_micros(as_utc(exposure.exposed_at or received)))
    with db.write() as conn:
        store.write_exposures(conn, batch)
    return ExposuresReply(
        accepted=len(batch.rows),
        not_enrolled=len(posted) - len(batch.rows),
        mismatched=len(batch.mismatches),
        notices=_zone_notices(posted),
    )


def record_outcomes(db: Database, key: str, posted: list[Outcome]) -> OutcomesReply:
    values = [
        (outcome.cluster_id, outcome.unit_id, metric, value)
        for outcome in posted
        for metric, value in outcome.metrics.items()
        if value is not None
    ]
    with db.write() as conn:
        store.write_outcomes(conn, experiments.get(conn, key).series_id, [values])
    return OutcomesReply(accepted=len(posted), notices=[])


def record_file(runtime: Runtime, key: str, path: Path, options: OutcomeOptions) -> OutcomesReply:
    """The file is checked whole on a worker, in its own folder, before anything is written."""
    with runtime.db.read() as conn:
        series_id = experiments.get(conn, key).series_id
        known = store.field_names(conn, series_id, "metric")
    file = runtime.pool.call(read_outcomes, path, options, path.parent, runtime.settings.file_limits, known)
    with runtime.db.write() as conn:
        store.write_outcomes(conn, series_id, file.batches())
    return OutcomesReply(accepted=file.rows, notices=list(file.notices))


def _snapshot_for(history: History, exposure: Exposure, index: int) -> Snapshot:
    """The snapshot of its revision; else the one in force when it happened; else the current one."""
    if exposure.revision is None:
        at = exposure.exposed_at
        return history[history.latest if at is None else history.revision_at(as_utc(at))]
    if exposure.revision > history.latest:
        field = f"exposures[{index}].revision"
        raise Invalid(
            f"{field}: the latest revision is {history.latest}. Send the one that assigned the unit.", field
        )
    return history[exposure.revision]


def _add(batch: store.ExposureBatch, snapshot: Snapshot, exposure: Exposure, micros: int) -> None:
    cluster_id, units = exposure.cluster_id, [exposure.unit_id]
    row, arms = snapshot.assign(cluster_id, units)
    batch.add(snapshot, cluster_id, units, (row, arms), micros, exposure.segments)
    if exposure.arm not in (None, snapshot.arms[arms[0]]):
        batch.mismatches.append((snapshot.series_id, cluster_id, exposure.unit_id, exposure.arm))


def _zone_notices(posted: list[Exposure]) -> list[Notice]:
    naive = sum(1 for exposure in posted if exposure.exposed_at and exposure.exposed_at.tzinfo is None)
    message = f"exposed_at had no time zone in {naive:,} of the exposures, and was taken as UTC."
    return [Notice("assumed_utc", message)] if naive else []
