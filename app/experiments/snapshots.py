"""Snapshots: everything that assignment needs, as it stood at one revision."""

import json
import time
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, Literal, cast
from weakref import WeakValueDictionary

from sqlalchemy import Connection, select

from app.base.db.columns import to_micros
from app.base.db.engine import Database
from app.base.db.mirror import Mirror
from app.experiments import rounds, service
from app.experiments.conditions import Test, compile_condition
from app.experiments.designs.tables import designs
from app.experiments.rounds import Round
from app.experiments.schemas import Configs, SnapshotReply
from app.experiments.tables import experiments, layers, revisions, series
from mixwell.errors import NotFound
from mixwell.method.design.library import SCALE
from mixwell.method.design.recipe import RECIPE, Recipe, draw, pick

Reason = Literal[
    "assigned",
    "override",
    "outside_audience",
    "outside_traffic",
    "draft",
    "paused",
    "stopped",
    "shipped",
    "serve_where",
]

_ARCHIVED_SECONDS = 600
_MAX_MISSED_KEYS = 1_000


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
    audience: dict[str, Any] | None = None
    overrides: Mapping[str, str] = field(default_factory=dict)
    serve_where: Sequence[dict[str, Any]] = ()
    rounds: Sequence[Round] = ()
    archived: bool = False

    def enrols(self, cluster_id: str) -> bool:
        """Whether the cluster is enrolled if it is in the audience."""
        return cluster_id not in self.overrides and super().enrols(cluster_id)

    def admit(self, cluster_id: str, attributes: Mapping[str, Any]) -> tuple[Reason, int | None]:
        """Why the cluster gets what it does, and the one arm of all its units unless it is enrolled."""
        if cluster_id in self.overrides:
            return "override", self.arms.index(self.overrides[cluster_id])
        if self.status == "running":
            if self._in_audience is not None and not self._in_audience(attributes):
                return "outside_audience", self.default_arm
            enrolled = self._takes_all_traffic or super().enrols(cluster_id)
            return ("assigned", None) if enrolled else ("outside_traffic", self.default_arm)
        for matches, arm in self._shipping_rules:
            if matches(attributes):
                return "serve_where", arm
        return "shipped" if self.default_arm else cast(Reason, self.status), self.default_arm

    def round_at(self, started_at: int) -> int:
        """The round that serves a cluster which began then, in microseconds since 1970."""
        return bisect_right(self._round_starts, started_at)

    def assign(self, cluster_id: str, unit_ids: Iterable[str], round: int = 0) -> tuple[int, list[int]]:
        """An enrolled cluster's library row, and each unit's arm. After round 0, the row is the arm."""
        if not round:
            return super().assign(cluster_id, unit_ids)
        arm = pick(self.rounds[round - 1].cuts, draw(f"{self.salt}:{cluster_id}"))
        return arm, [arm for _ in unit_ids]

    def probability(self, row: int, arm: int, round: int = 0) -> float:
        """The arm's chance, given the cluster's row."""
        if round:
            return float(row == arm)
        cuts = self.arm_cuts[row]
        return (cuts[arm] - (cuts[arm - 1] if arm else 0)) / SCALE

    @cached_property
    def _takes_all_traffic(self) -> bool:
        return sum(end - start for start, end in self.slices) == SCALE

    @cached_property
    def _in_audience(self) -> Test | None:
        return compile_condition(self.audience) if self.audience else None

    @cached_property
    def _shipping_rules(self) -> list[tuple[Test, int]]:
        return [(compile_condition(rule["when"]), self.arms.index(rule["arm"])) for rule in self.serve_where]

    @cached_property
    def _round_starts(self) -> list[int]:
        return [to_micros(later.starts_at) for later in self.rounds]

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
        fields = {name: getattr(self, name) for name in SnapshotReply.model_fields}
        fields["rounds"] = [
            {"starts_at": to_micros(r.starts_at) // 1000, "cuts": r.cuts} for r in self.rounds
        ]
        required = {name for name, info in SnapshotReply.model_fields.items() if info.is_required()}
        return _encode({name: value for name, value in fields.items() if value or name in required})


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
    rules: dict[str, Any] = dict(row.rules or {})
    if rules.get("recipe", RECIPE) > RECIPE:
        rules["rounds"] = rounds.of(conn, row.experiment_id, revision)
    return Snapshot(*recipe, key, revision, cuts.arms, row.configs, row.default_arm, *ids, cuts, **rules)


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

    def revision_at(self, moment: datetime) -> int:
        """Revision 0 is always a draft, so it also stands for all earlier times."""
        return max(0, bisect_right(self._times, moment) - 1)

    def __getitem__(self, revision: int) -> Snapshot:
        if revision not in self._loaded:
            self._loaded[revision] = load(self._conn, self._key, revision)
        return self._loaded[revision]


class Snapshots(Mirror[Snapshot]):
    """The latest snapshot of every key. An archived one is loaded when it is asked for, for ten minutes."""

    def __init__(self, db: Database) -> None:
        self._missed: dict[str, float] = {}  # when each was asked for, oldest first
        super().__init__(db, service.TOPIC, self._load_latest)

    async def current(self, key: str) -> Snapshot:
        if key not in self.items and _is_key(key):
            recent = [pair for pair in self._missed.items() if pair[0] != key][-_MAX_MISSED_KEYS:]
            self._missed = dict([*recent, (key, time.monotonic())])  # a new one: another thread reads it
        snapshot = await self.find(key)
        if snapshot is None:
            raise service.unknown(key)
        return snapshot

    def _load_latest(self, conn: Connection, previous: Mapping[str, Snapshot]) -> dict[str, Snapshot]:
        since = time.monotonic() - _ARCHIVED_SECONDS
        wanted = [key for key, asked in self._missed.items() if asked > since]
        query = select(series.c.key, series.c.revision, experiments.c.salt)
        query = query.join_from(series, revisions).where(revisions.c.revision == series.c.revision)
        query = query.join(experiments, experiments.c.id == revisions.c.experiment_id)
        latest = {}
        for key, revision, salt in conn.execute(
            query.where(series.c.archived_at.is_(None) | series.c.key.in_(wanted))
        ).all():
            known = previous.get(key)
            if known is not None and (known.revision, known.salt) == (revision, salt):  # keys can be reused
                latest[key] = known
            else:
                with suppress(NotFound):  # a draft that was deleted just now
                    latest[key] = load(conn, key, revision)
        return latest


def _is_key(text: str) -> bool:
    return len(text) <= 64 and text.isascii() and text.isprintable()
