"""Assigns units and logs their exposures, on the event loop and with no database read."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import orjson

from app.base.settings import Settings
from app.experiments.snapshots import Reason, Snapshot, Snapshots
from app.serving.assignment import facts
from app.serving.assignment.log import ExposureLog
from app.serving.assignment.schemas import AssignManyRequest, AssignRequest, Cluster
from mixwell.errors import TooLarge


class Draw(NamedTuple):
    """What one cluster gets."""

    reason: Reason
    arms: list[int]  # each unit's
    row: int | None = None  # of the library; None unless enrolled
    round: int = 0
    started_at: int | None = None


@dataclass(frozen=True)
class Assigner:
    snapshots: Snapshots
    log: ExposureLog
    settings: Settings

    async def assign(self, snapshot: Snapshot, request: AssignRequest) -> bytes:
        (drawn,), logged, unusable = await self.draw(snapshot, (request,), request.log)
        reply = {
            "enrolled": drawn.row is not None,
            "logged": logged,
            "revision": snapshot.revision,
            "reason": drawn.reason,
            "assignments": _assignments(snapshot, request.unit_ids, drawn),
        }
        return _encode(reply, unusable)

    async def assign_many(self, snapshot: Snapshot, request: AssignManyRequest) -> bytes:
        draws, logged, unusable = await self.draw(snapshot, request.clusters, request.log)
        clusters = [
            {
                "cluster_id": cluster.cluster_id,
                "enrolled": drawn.row is not None,
                "reason": drawn.reason,
                "assignments": _assignments(snapshot, cluster.unit_ids, drawn),
            }
            for cluster, drawn in zip(request.clusters, draws, strict=True)
        ]
        return _encode({"logged": logged, "revision": snapshot.revision, "clusters": clusters}, unusable)

    async def draw(
        self, snapshot: Snapshot, clusters: Sequence[Cluster], log: bool
    ) -> tuple[list[Draw], bool, set[str]]:
        """Each cluster's draw, whether exposures were committed, and the fields that could not be used."""
        units = sum(len(cluster.unit_ids) for cluster in clusters)
        self.check_size(snapshot, units)
        now = time.time_ns() // 1000
        unusable: set[str] = set()
        draws = [_draw(snapshot, cluster, now, unusable) for cluster in clusters]
        batch = self.log.open_batch(units) if log and any(drawn.row is not None for drawn in draws) else None
        if batch is None:
            return draws, False, unusable
        for cluster, (_, arms, row, round_, started_at) in zip(clusters, draws, strict=True):
            if row is not None:
                segments = facts.labels("segments", cluster.segments, unusable)
                covariates = facts.labels("covariates", cluster.covariates, unusable)
                ids = cluster.cluster_id, cluster.unit_ids
                batch.add(snapshot, *ids, (row, arms), now, segments, covariates, round_, started_at)
        return draws, await self.log.committed(), unusable

    def check_size(self, snapshot: Snapshot, units: int) -> None:
        if units > (limit := self.settings.max_assign_units):
            raise TooLarge(
                f"The call has {units:,} units, over the limit of {limit:,}. Split it.", "unit_ids"
            )
        if units * snapshot.largest_config > (limit := self.settings.max_json_bytes):
            raise TooLarge(
                f"With a configuration for each unit, the reply could pass the limit of {limit:,} bytes. "
                f"Ask for at most {limit // snapshot.largest_config:,} units at a time.",
                "unit_ids",
            )


def _draw(snapshot: Snapshot, cluster: Cluster, now: int, unusable: set[str]) -> Draw:
    reason, arm = snapshot.admit(cluster.cluster_id, facts.attributes(cluster, unusable))
    if arm is not None:
        return Draw(reason, [arm] * len(cluster.unit_ids))
    started_at = facts.started_at(cluster.started_at, now, unusable)
    round_ = snapshot.round_at(started_at or now)
    row, arms = snapshot.assign(cluster.cluster_id, cluster.unit_ids, round_)
    return Draw(reason, arms, row, round_, started_at)


def _encode(reply: dict[str, Any], unusable: set[str]) -> bytes:
    return orjson.dumps(reply | {"notices": facts.notices(unusable)} if unusable else reply)


def _assignments(snapshot: Snapshot, unit_ids: list[str], drawn: Draw) -> list[dict[str, Any]]:
    described = {arm: _describe(snapshot, drawn, arm) for arm in set(drawn.arms)}
    return [{"unit_id": unit_id, **described[arm]} for unit_id, arm in zip(unit_ids, drawn.arms, strict=True)]


def _describe(snapshot: Snapshot, drawn: Draw, arm: int) -> dict[str, Any]:
    probability = None if drawn.row is None else snapshot.probability(drawn.row, arm, drawn.round)
    fields: dict[str, Any] = {"arm": snapshot.arms[arm], "probability": probability}
    if (config := snapshot.config_json[arm]) is not None:
        fields["config"] = orjson.Fragment(config)
    return fields
