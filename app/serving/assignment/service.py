"""Assigns units and logs their exposures, on the event loop and with no database read."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import orjson

from app.base.settings import Settings
from app.experiments.snapshots import Snapshot, Snapshots
from app.serving.assignment.log import ExposureLog
from app.serving.assignment.schemas import AssignManyRequest, AssignRequest, Cluster
from mixwell.errors import TooLarge

Drawn = tuple[int, list[int]] | None  # the library row and each unit's arm; None if not enrolled


@dataclass(frozen=True)
class Assigner:
    snapshots: Snapshots
    log: ExposureLog
    settings: Settings

    async def assign(self, snapshot: Snapshot, request: AssignRequest) -> bytes:
        (drawn,), logged = await self.draw(snapshot, (request,), request.log)
        assignments = _assignments(snapshot, request.unit_ids, drawn)
        return orjson.dumps(
            {
                "enrolled": drawn is not None,
                "logged": logged,
                "revision": snapshot.revision,
                "assignments": assignments,
            }
        )

    async def assign_many(self, snapshot: Snapshot, request: AssignManyRequest) -> bytes:
        draws, logged = await self.draw(snapshot, request.clusters, request.log)
        clusters = [
            {
                "cluster_id": cluster.cluster_id,
                "enrolled": drawn is not None,
                "assignments": _assignments(snapshot, cluster.unit_ids, drawn),
            }
            for cluster, drawn in zip(request.clusters, draws, strict=True)
        ]
        return orjson.dumps({"logged": logged, "revision": snapshot.revision, "clusters": clusters})

    async def draw(
        self, snapshot: Snapshot, clusters: Sequence[Cluster], log: bool
    ) -> tuple[list[Drawn], bool]:
        """Each cluster's draw, and whether exposures were committed."""
        units = sum(len(cluster.unit_ids) for cluster in clusters)
        self.check_size(snapshot, units)
        draws = [
            snapshot.assign(cluster.cluster_id, cluster.unit_ids)
            if snapshot.enrols(cluster.cluster_id)
            else None
            for cluster in clusters
        ]
        batch = self.log.open_batch(units) if log and any(draws) else None
        if batch is None:
            return draws, False
        micros = time.time_ns() // 1000
        for cluster, drawn in zip(clusters, draws, strict=True):
            if drawn is not None:
                batch.add(snapshot, cluster.cluster_id, cluster.unit_ids, drawn, micros, cluster.segments)
        return draws, await self.log.committed()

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


def _assignments(snapshot: Snapshot, unit_ids: list[str], drawn: Drawn) -> list[dict[str, Any]]:
    row, arms = drawn or (None, [snapshot.default_arm] * len(unit_ids))
    described = {arm: _describe(snapshot, row, arm) for arm in set(arms)}
    return [{"unit_id": unit_id, **described[arm]} for unit_id, arm in zip(unit_ids, arms, strict=True)]


def _describe(snapshot: Snapshot, row: int | None, arm: int) -> dict[str, Any]:
    probability = None if row is None else snapshot.probability(row, arm)
    fields: dict[str, Any] = {"arm": snapshot.arms[arm], "probability": probability}
    if (config := snapshot.config_json[arm]) is not None:
        fields["config"] = orjson.Fragment(config)
    return fields
