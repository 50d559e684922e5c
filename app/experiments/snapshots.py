"""Snapshots: everything that assignment needs, as it stood at one revision."""

import json
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from weakref import WeakValueDictionary

from sqlalchemy import Connection, select

from app.base.db.engine import Database
from app.base.db.mirror import Mirror
from app.experiments import service
from app.experiments.designs.tables import designs
from app.experiments.schemas import Configs, SnapshotReply
from app.experiments.tables import experiments, layers, revisions, series
from mixwell.errors import NotFound
from mixwell.method.design.library import SCALE
from mixwell.method.design.recipe import RECIPE, Recipe


@dataclass(frozen=True)
class _Cuts:
    arms: tuple[str, ...]
    row_cuts: list[int]
    arm_cuts: list[list[int]]


@dataclass(frozen=True)
class Snapshot(Recipe):
    key: str
    revision: int
    arms: tuple[str, ...]
    configs: Configs
    default_arm: int
    series_id: int
    experiment_id: int
    _cuts: _Cuts  # held so that other revisions of this design can share it
    recipe: int = RECIPE

    def probability(self, row: int, arm: int) -> float:
        cuts = self.arm_cuts[row]
        return (cuts[arm] - (cuts[arm - 1] if arm else 0)) / SCALE

    @cached_property
    def config_json(self) -> tuple[str | None, ...]:
        """Each arm's configuration, encoded once."""
        return tuple(_encode(self.configs[arm]) if arm in self.configs else None for arm in self.arms)

    @cached_property
    def largest_config(self) -> int:
        return max(len(config or "") for config in self.config_json)

    @cached_property
    def document(self) -> str:
        """The JSON that clients assign from."""
        return _encode({name: getattr(self, name) for name in SnapshotReply.model_fields})


def _encode(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


_cuts_in_use: WeakValueDictionary[str, _Cuts] = WeakValueDictionary()


def load(conn: Connection, key: str, revision: int) -> Snapshot:
    """One revision of what the key has served."""
    fixed = (*experiments.c["salt", "configs", "design_id"], layers.c.salt.label("layer_salt"))
    query = select(revisions, *fixed).join_from(revisions, series).join(layers)
    query = query.join(experiments, experiments.c.id == revisions.c.experiment_id)
    row = conn.execute(query.where(series.c.key == key, revisions.c.revision == revision)).first()
    if row is None:
        raise NotFound(
            f"{key!r} has no revision {revision}. Use the revision of one of its snapshots.", "revision"
        )
    cuts = _cuts_in_use.get(row.design_id) or _load_cuts(conn, row.design_id)
    recipe = (row.status, row.layer_salt, row.slices, row.salt, cuts.row_cuts, cuts.arm_cuts)
    ids = (row.series_id, row.experiment_id)
    return Snapshot(*recipe, key, revision, cuts.arms, row.configs, row.default_arm, *ids, cuts)


def _load_cuts(conn: Connection, design_id: str) -> _Cuts:
    row = conn.execute(select(designs).where(designs.c.id == design_id)).one()
    cuts = _cuts_in_use[design_id] = _Cuts(tuple(row.arms), row.row_cuts, row.arm_cuts)
    return cuts


class History:
    """Every revision of one series, for checking late exposures. Snapshots are loaded on demand."""

    def __init__(self, conn: Connection, key: str) -> None:
        query = select(revisions.c.created_at).join(series).where(series.c.key == key)
        self._times = conn.scalars(query.order_by(revisions.c.revision)).all()
        if not self._times:
            raise service.unknown(key)
        self._conn, self._key = conn, key
        self._loaded: dict[int, Snapshot] = {}
        self.latest = len(self._times) - 1

    def revision_at(self, time: datetime) -> int:
        """Revision 0 is always a draft, so it also stands for all earlier times."""
        return max(0, bisect_right(self._times, time) - 1)

    def __getitem__(self, revision: int) -> Snapshot:
        if revision not in self._loaded:
            self._loaded[revision] = load(self._conn, self._key, revision)
        return self._loaded[revision]


class Snapshots(Mirror[Snapshot]):
    """The latest snapshot of every key."""

    def __init__(self, db: Database) -> None:
        super().__init__(db, service.TOPIC, _load_latest)

    async def current(self, key: str) -> Snapshot:
        snapshot = await self.find(key)
        if snapshot is None:
            raise service.unknown(key)
        return snapshot


def _load_latest(conn: Connection, previous: Mapping[str, Snapshot]) -> dict[str, Snapshot]:
    latest = conn.execute(select(series.c.key, series.c.revision).where(series.c.revision.is_not(None))).all()
    return {
        key: previous[key]
        if key in previous and previous[key].revision == revision
        else load(conn, key, revision)
        for key, revision in latest
    }
