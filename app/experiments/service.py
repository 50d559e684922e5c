"""Creates, starts, pauses, ramps and stops experiments. Each change publishes a new revision."""

from typing import Any

from sqlalchemy import Connection, insert, select, update

from app.base.db.columns import now
from app.base.db.engine import announce
from app.base.db.paging import Page, Paging, page
from app.experiments import layers
from app.experiments import positions as pos
from app.experiments.designs import service as designs
from app.experiments.designs.tables import designs as designs_table
from app.experiments.schemas import Configs, ExperimentChange, ExperimentReply, ExperimentRequest
from app.experiments.tables import experiments, revisions, series
from app.experiments.tables import layers as layers_table
from mixwell.errors import Conflict, Invalid, Listing, NotFound, Remedy
from mixwell.method.design.library import SCALE

TOPIC = "snapshots"

_QUERY = (
    select(
        experiments,
        series.c.key.label("serving_key"),
        series.c.revision,
        layers_table.c.name.label("layer"),
        designs_table.c.arms,
    )
    .join_from(experiments, series)
    .join(layers_table)
    .join(designs_table, designs_table.c.id == experiments.c.design_id)
)


class Experiment(ExperimentReply):
    """An experiment with its internal ids. Routes reply with the parent class's fields only."""

    id: int
    series_id: int
    positions: pos.Positions


def create(conn: Connection, request: ExperimentRequest) -> Experiment:
    series_id = layers.open_series(conn, request.key, request.layer)
    held = layers.reserve(conn, series_id, pos.count_for(request.traffic))
    fields = {"key": request.key, "series_id": series_id, "positions": held, "traffic": request.traffic}
    return _insert(conn, request.design_id, request.configs, fields)


def add_phase(
    conn: Connection, series_id: int, phase: str, design_id: str, positions: pos.Positions, configs: Configs
) -> Experiment:
    """Add a draft with the key SERIES:PHASE, on some of the series' positions, and make it the one served."""
    key = conn.execute(select(series.c.key).where(series.c.id == series_id).with_for_update(key_share=True))
    names = {"key": f"{key.scalar_one()}:{phase}", "series_id": series_id, "phase": phase}
    traffic = {"positions": positions, "traffic": pos.size(positions) / SCALE}
    return _insert(conn, design_id, configs, names | traffic)


def get(conn: Connection, key: str) -> Experiment:
    """The experiment with this key. A study's key gives the phase that it serves now."""
    published = select(revisions.c.experiment_id).join(series).where(series.c.key == key)
    serving = published.where(revisions.c.revision == series.c.revision).correlate(None).scalar_subquery()
    row = conn.execute(_QUERY.where((experiments.c.key == key) | (experiments.c.id == serving))).first()
    if row is None:
        raise unknown(key)
    return Experiment.model_validate(row)


def unknown(key: str) -> NotFound:
    remedy = Remedy("Check the key; {} lists them.", Listing("experiments"))
    return NotFound(f"There is no experiment {key[:100]!r}.", remedy=remedy)


def list_experiments(conn: Connection, paging: Paging) -> Page[ExperimentReply]:
    return page(conn, _QUERY, experiments.c.key, paging, ExperimentReply.model_validate)


def start(conn: Connection, key: str, by_study: bool = False) -> Experiment:
    experiment = _lock_unless_stopped(conn, key)
    if experiment.status == "running":
        return experiment
    if experiment.status == "draft":
        _refuse_study_phase(experiment, by_study)
    return _update(conn, experiment, status="running", started_at=experiment.started_at or now())


def pause(conn: Connection, key: str) -> Experiment:
    experiment = _lock_unless_stopped(conn, key)
    if experiment.status == "draft":
        raise Conflict(f"{key!r} is a draft, so there is nothing to pause. Start it first.")
    return experiment if experiment.status == "paused" else _update(conn, experiment, status="paused")


def stop(conn: Connection, key: str, serve: str | None = None, by_study: bool = False) -> Experiment:
    """Enrolment ends for good. The arm to serve can still be named, or changed, afterwards."""
    experiment = _lock(conn, key)
    _refuse_study_phase(experiment, by_study)
    if serve is not None and serve not in experiment.arms:
        raise Invalid(f"serve: {serve!r} is not an arm. The arms are {experiment.arms}.", "serve")
    if experiment.status == "stopped" and serve in (None, experiment.shipped):
        return experiment
    if experiment.phase is None:
        layers.release(conn, experiment.series_id)
    return _update(
        conn, experiment, status="stopped", shipped=serve, stopped_at=experiment.stopped_at or now()
    )


def amend(conn: Connection, key: str, change: ExperimentChange) -> Experiment:
    if change.design_id is not None and change.design_id != get(conn, key).design_id:
        raise Conflict(
            "An experiment's design never changes, because enrolled units would change arm. "
            "Create a new experiment with that design.",
            "design_id",
        )
    if change.traffic is None:
        raise Invalid("traffic is required: it is the one thing that can be changed.", "traffic")
    return ramp(conn, key, change.traffic)


def ramp(conn: Connection, key: str, traffic: float) -> Experiment:
    """Positions are only ever added at the end of the list, so no enrolled cluster leaves on the way up."""
    experiment = _lock_unless_stopped(conn, key)
    if traffic == experiment.traffic:
        return experiment
    held = experiment.positions
    if (short := pos.count_for(traffic) - pos.size(held)) > 0:
        if experiment.phase is not None:
            reserved = pos.size(held) / SCALE
            raise Conflict(
                f"The study reserved {reserved:.6g} of the traffic for this phase. Ask for less.", "traffic"
            )
        held = pos.join(held, layers.reserve(conn, experiment.series_id, short))
    return _update(conn, experiment, traffic=traffic, positions=held)


def _insert(conn: Connection, design_id: str, configs: Configs, fields: dict[str, Any]) -> Experiment:
    arms = designs.get(conn, design_id).arms
    for arm in configs.keys() - set(arms):
        raise Invalid(f"configs names {arm!r}, which is not an arm. The arms are {list(arms)}.", "configs")
    new = {"design_id": design_id, "configs": configs, "salt": layers.new_salt(), "status": "draft"}
    conn.execute(insert(experiments).values(**fields, **new, created_at=now()))
    return _publish(conn, fields["key"])


def _lock(conn: Connection, key: str) -> Experiment:
    conn.execute(
        select(series.c.id).where(series.c.key == key.partition(":")[0]).with_for_update(key_share=True)
    )
    return get(conn, key)


def _lock_unless_stopped(conn: Connection, key: str) -> Experiment:
    experiment = _lock(conn, key)
    if experiment.status == "stopped":
        raise Conflict(f"{experiment.key!r} has stopped, which is final. Create a new experiment.")
    return experiment


def _refuse_study_phase(experiment: Experiment, by_study: bool) -> None:
    if experiment.phase is not None and not by_study:
        cause = f"{experiment.serving_key!r} is a study, which starts and stops its own phases."
        raise Conflict(cause, remedy=Remedy("See {}.", Listing("studies")))


def _update(conn: Connection, experiment: Experiment, **fields: Any) -> Experiment:
    conn.execute(update(experiments).where(experiments.c.id == experiment.id).values(fields))
    return _publish(conn, experiment.key)


def _publish(conn: Connection, key: str) -> Experiment:
    row = conn.execute(_QUERY.where(experiments.c.key == key)).one()
    revision = 0 if row.revision is None else row.revision + 1
    conn.execute(
        insert(revisions).values(
            series_id=row.series_id,
            revision=revision,
            experiment_id=row.id,
            status=row.status,
            slices=pos.section(row.positions, 0, pos.count_for(row.traffic)),
            default_arm=0 if row.shipped is None else row.arms.index(row.shipped),
            created_at=now(),
        )
    )
    conn.execute(update(series).where(series.c.id == row.series_id).values(revision=revision))
    announce(conn, TOPIC)
    return Experiment.model_validate({**row._mapping, "revision": revision})
