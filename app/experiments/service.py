"""The life of an experiment, from draft to archive. Each change to what is served publishes a revision."""

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Row, delete, insert, select, update

from app.base.db.columns import metadata, now
from app.base.db.engine import announce, upsert
from app.base.db.paging import Page, Paging, page
from app.base.settings import Settings
from app.experiments import layers
from app.experiments import positions as pos
from app.experiments.designs import service as designs
from app.experiments.designs.tables import designs as designs_table
from app.experiments.schemas import (
    Configs,
    ExperimentChange,
    ExperimentDetails,
    ExperimentReply,
    ExperimentRequest,
    ServeWhere,
    WarehouseSource,
)
from app.experiments.tables import experiments, overridden, revisions, series
from app.experiments.tables import layers as layers_table
from mixwell.errors import Conflict, Invalid, Listing, NotFound, Remedy
from mixwell.method.design.library import SCALE

TOPIC = "snapshots"

_QUERY = (
    select(
        experiments,
        series.c.key.label("serving_key"),
        *series.c["revision", "recipe", "audience", "overrides", "archived_at"],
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
    series_id = layers.open_series(conn, request.key, request.layer, request.audience)
    held = layers.reserve(conn, series_id, pos.count_for(request.traffic))
    fields = {"key": request.key, "series_id": series_id, "positions": held, "traffic": request.traffic}
    return _insert(conn, request.design_id, request.configs, request, fields)


def add_phase(
    conn: Connection,
    series_id: int,
    phase: str,
    design_id: str,
    positions: pos.Positions,
    configs: Configs,
    details: ExperimentDetails | None = None,
) -> Experiment:
    """Add a draft with the key SERIES:PHASE, on some of the series' positions, and make it the one served."""
    key = conn.execute(select(series.c.key).where(series.c.id == series_id).with_for_update(key_share=True))
    names = {"key": f"{key.scalar_one()}:{phase}", "series_id": series_id, "phase": phase}
    traffic = {"positions": positions, "traffic": pos.size(positions) / SCALE}
    return _insert(conn, design_id, configs, details or ExperimentDetails(), names | traffic)


def get(conn: Connection, key: str) -> Experiment:
    """The experiment with this key. A study's key gives the phase that it serves now."""
    published = select(revisions.c.experiment_id).join(series).where(series.c.key == key)
    serving = published.where(revisions.c.revision == series.c.revision).correlate(None).scalar_subquery()
    row = conn.execute(_QUERY.where((experiments.c.key == key) | (experiments.c.id == serving))).first()
    if row is None:
        raise unknown(key)
    return _experiment(row)


def unknown(key: str) -> NotFound:
    remedy = Remedy("Check the key; {} lists them.", Listing("experiments"))
    return NotFound(f"There is no experiment {key[:100]!r}.", remedy=remedy)


def list_experiments(conn: Connection, paging: Paging, archived: bool = False) -> Page[ExperimentReply]:
    query = _QUERY.where(series.c.archived_at.is_not(None) if archived else series.c.archived_at.is_(None))
    return page(conn, query, experiments.c.key, paging, lambda row: ExperimentReply(**_fields(row)))


def list_running(conn: Connection) -> list[Experiment]:
    """Studies' phases included."""
    query = _QUERY.where(experiments.c.status == "running").order_by(experiments.c.id)
    return [_experiment(row) for row in conn.execute(query)]


def start(conn: Connection, key: str, by_study: bool = False) -> Experiment:
    experiment = _lock_unless_stopped(conn, key)
    if experiment.status == "running":
        return experiment
    if experiment.status == "draft":
        _refuse_study_phase(experiment, by_study)
    started_at = experiment.started_at or now()
    return _update(conn, experiment, status="running", started_at=started_at, paused_at=None, paused_by=None)


def pause(conn: Connection, key: str, by: str | None = None) -> Experiment:
    """`by` says who or what paused it: a key's name, or a guardrail."""
    experiment = _lock_unless_stopped(conn, key)
    if experiment.status == "draft":
        raise Conflict(f"{key!r} is a draft, so there is nothing to pause. Start it first.")
    if experiment.status == "paused":
        return experiment
    return _update(conn, experiment, status="paused", paused_at=now(), paused_by=by)


def stop(
    conn: Connection,
    key: str,
    serve: str | None = None,
    by_study: bool = False,
    serve_where: Sequence[ServeWhere] | None = None,
) -> Experiment:
    """Enrolment ends for good. What to serve can be changed afterwards: either argument replaces both."""
    experiment = lock(conn, key)
    _refuse_study_phase(experiment, by_study)
    rules = list(serve_where or ())
    if serve is not None:
        _require_arm(experiment, serve, "serve")
    for index, rule in enumerate(rules):
        _require_arm(experiment, rule.arm, f"serve_where[{index}].arm")
    same = (serve is None and serve_where is None) or (serve, rules) == (
        experiment.shipped,
        experiment.serve_where,
    )
    if experiment.status == "stopped" and same:
        return experiment
    if experiment.phase is None:
        layers.release(conn, experiment.series_id)
    shipping = {"shipped": serve, "serve_where": [rule.model_dump() for rule in rules]}
    times = {"stopped_at": experiment.stopped_at or now(), "paused_at": None, "paused_by": None}
    return _update(conn, experiment, status="stopped", **shipping, **times)


def amend(conn: Connection, key: str, change: ExperimentChange, by_study: bool = False) -> Experiment:
    """Change the fields that `change` was given."""
    experiment = lock(conn, key)
    if change.design_id not in (None, experiment.design_id):
        raise Conflict(
            "An experiment's design never changes, because enrolled units would change arm. "
            "Create a new experiment with that design.",
            "design_id",
        )
    given = change.model_fields_set
    details = given & ExperimentDetails.model_fields.keys()
    if change.traffic is None and not details and "audience" not in given:
        raise Invalid("Nothing would change. Give traffic, or another field to change.", "traffic")
    if details:
        where = experiments.c.id == experiment.id
        stored = conn.scalar(select(experiments.c.details).where(where)) or {}
        kept = {name: value for name, value in stored.items() if name not in details}
        conn.execute(update(experiments).where(where).values(details=kept | _details(change)))
    if "audience" in given and (change.audience or None) != experiment.audience:
        _set_audience(conn, _lock_unless_stopped(conn, key), change.audience or None, by_study)
    return get(conn, key) if change.traffic is None else ramp(conn, key, change.traffic)


def check_source(source: WarehouseSource | None, settings: Settings) -> None:
    if source is not None and source.warehouse not in settings.warehouses:
        known = ", ".join(map(repr, settings.warehouses)) or "none"
        raise Invalid(
            f"There is no warehouse {source.warehouse!r}. MIXWELL_WAREHOUSES names: {known}.",
            "source.warehouse",
        )


def _set_audience(
    conn: Connection, experiment: Experiment, audience: dict[str, Any] | None, by_study: bool
) -> None:
    if experiment.phase is not None and not by_study:
        raise Conflict("A study's audience never changes. Create a new study.", "audience")
    recipe = experiment.recipe
    if experiment.status == "draft" and experiment.phase is None:
        recipe = 2 if audience else 1
    elif recipe == 1:
        raise Conflict(
            f"{experiment.key!r} started without an audience. Clients of release 0.1.0 may be serving it, "
            "and would stop hearing of changes. Create a new experiment with the audience.",
            "audience",
        )
    _update_series(conn, experiment, audience=audience, recipe=recipe)


def set_overrides(conn: Connection, key: str, clusters: Mapping[str, str]) -> Experiment:
    """Replace the key's overrides. These clusters never count in its results, whenever they logged."""
    experiment = lock(conn, get(conn, key).serving_key)
    if clusters == experiment.overrides:
        return experiment
    if experiment.status == "stopped" and experiment.phase is None and clusters:
        raise Conflict(f"{experiment.key!r} has stopped, so overrides would have no effect.")
    for arm in clusters.values():
        _require_arm(experiment, arm, "clusters")
    if clusters:
        rows = [{"series_id": experiment.series_id, "cluster_id": cluster} for cluster in clusters]
        conn.execute(upsert(conn, overridden).on_conflict_do_nothing(), rows)
    return _update_series(conn, experiment, overrides=dict(clusters))


def archive(conn: Connection, key: str, archived: bool = True, by_study: bool = False) -> Experiment:
    """Take a stopped key off the lists, or put it back. It goes on serving what it shipped."""
    experiment = lock(conn, get(conn, key).serving_key)
    _refuse_study_phase(experiment, by_study)
    if archived and experiment.status != "stopped":
        raise Conflict(f"{key!r} has not stopped. Stop it first, or delete it if it is a draft.")
    if archived == (experiment.archived_at is not None):
        return experiment
    return _update_series(conn, experiment, archived_at=now() if archived else None)


def delete_draft(conn: Connection, key: str, by_study: bool = False) -> None:
    """Free the key and its traffic, and delete every row that has its `series_id` or `experiment_id`."""
    experiment = lock(conn, key)
    _refuse_study_phase(experiment, by_study)
    phases = select(experiments.c.id).where(experiments.c.series_id == experiment.series_id)
    if conn.scalar(phases.where(experiments.c.status != "draft")) is not None:
        raise Conflict(f"{key!r} is not a draft, so its record is kept. Stop it and archive it.")
    for table in reversed(metadata.sorted_tables):
        if "series_id" in table.c:
            conn.execute(delete(table).where(table.c.series_id == experiment.series_id))
        elif "experiment_id" in table.c:
            conn.execute(delete(table).where(table.c.experiment_id.in_(phases)))
    layer = conn.scalar(
        delete(series).where(series.c.id == experiment.series_id).returning(series.c.layer_id)
    )
    conn.execute(delete(layers_table).where(layers_table.c.id == layer, layers_table.c.name.is_(None)))
    announce(conn, TOPIC)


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


def _insert(
    conn: Connection, design_id: str, configs: Configs, details: ExperimentDetails, fields: dict[str, Any]
) -> Experiment:
    arms = designs.get(conn, design_id).arms
    for arm in configs.keys() - set(arms):
        raise Invalid(f"configs names {arm!r}, which is not an arm. The arms are {list(arms)}.", "configs")
    new = {"design_id": design_id, "configs": configs, "salt": layers.new_salt(), "status": "draft"}
    conn.execute(insert(experiments).values(**fields, **new, details=_details(details), created_at=now()))
    return publish(conn, fields["key"])


def _details(details: ExperimentDetails) -> dict[str, Any]:
    return details.model_dump(mode="json", include=set(ExperimentDetails.model_fields), exclude_none=True)


def _fields(row: Row[*tuple[Any, ...]]) -> dict[str, Any]:
    empty = {"overrides": row.overrides or {}, "serve_where": row.serve_where or []}
    return row._asdict() | empty | (row.details or {})


def _experiment(row: Row[*tuple[Any, ...]]) -> Experiment:
    return Experiment(**_fields(row))


def _require_arm(experiment: Experiment, arm: str, field: str) -> None:
    if arm not in experiment.arms:
        raise Invalid(f"{field}: {arm!r} is not an arm. The arms are {experiment.arms}.", field)


def lock(conn: Connection, key: str) -> Experiment:
    """The experiment, which no other transaction can change until this one ends."""
    conn.execute(
        select(series.c.id).where(series.c.key == key.partition(":")[0]).with_for_update(key_share=True)
    )
    return get(conn, key)


def _lock_unless_stopped(conn: Connection, key: str) -> Experiment:
    experiment = lock(conn, key)
    if experiment.status == "stopped":
        raise Conflict(f"{experiment.key!r} has stopped, which is final. Create a new experiment.")
    return experiment


def _refuse_study_phase(experiment: Experiment, by_study: bool) -> None:
    if experiment.phase is not None and not by_study:
        cause = f"{experiment.serving_key!r} is a study, which starts and stops its own phases."
        raise Conflict(cause, remedy=Remedy("See {}.", Listing("studies")))


def _update(conn: Connection, experiment: Experiment, **fields: Any) -> Experiment:
    conn.execute(update(experiments).where(experiments.c.id == experiment.id).values(fields))
    return publish(conn, experiment.key)


def _update_series(conn: Connection, experiment: Experiment, **fields: Any) -> Experiment:
    conn.execute(update(series).where(series.c.id == experiment.series_id).values(fields))
    return publish(conn, experiment.key)


def publish(conn: Connection, key: str) -> Experiment:
    """Make the experiment, as it now stands, the next revision of its series. The caller holds the lock."""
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
            rules=_rules(row),
            created_at=now(),
        )
    )
    conn.execute(update(series).where(series.c.id == row.series_id).values(revision=revision))
    announce(conn, TOPIC)
    return Experiment(**_fields(row) | {"revision": revision})


def _rules(row: Row[*tuple[Any, ...]]) -> dict[str, Any]:
    """A pause or a stop applies to everyone, so it ends overrides. A study's phase may lack their arm."""
    overrides = row.overrides if row.overrides and row.status in ("draft", "running") else {}
    rules = {
        "recipe": row.recipe,
        "audience": row.audience,
        "overrides": {cluster: arm for cluster, arm in overrides.items() if arm in row.arms},
        "serve_where": row.serve_where,
        "archived": row.archived_at is not None,
    }
    return {name: value for name, value in rules.items() if value}
