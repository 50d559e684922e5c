"""Evaluates flags. Unknown fields are allowed, since an application sends one context to every flag."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from app.experiments.snapshots import Snapshot
from app.serving.assignment.schemas import Cluster
from app.serving.assignment.service import Assigner
from app.serving.events.schemas import Segments
from mixwell.api.schema import Id, example

# A flag has one type, so the configuration is a flag of its own. No experiment's key holds a colon.
CONFIG_SUFFIX = ":config"

Reason = Literal["SPLIT", "STATIC", "DISABLED"]
ErrorCode = Literal["PARSE_ERROR", "TARGETING_KEY_MISSING", "INVALID_CONTEXT", "FLAG_NOT_FOUND", "GENERAL"]


class EvaluationContext(BaseModel):
    cluster_id: Id = Field(alias="targetingKey", description="The cluster's id.")
    unit_id: Id
    segments: Segments | None = None
    log: bool = Field(default=True, strict=True, description="False looks the arm up without exposing it.")


class EvaluationRequest(BaseModel):
    model_config = example({"context": {"targetingKey": "session-1", "unit_id": "video-1"}})

    context: EvaluationContext


class Evaluation(BaseModel):
    key: str
    value: str | dict[str, Any] = Field(description="The arm; for the flag KEY:config, its configuration.")
    variant: str = Field(description="The arm.")
    reason: Reason
    metadata: dict[str, bool | int | float] = Field(
        description="`enrolled`, `logged`, `revision` and, if enrolled, `probability`."
    )


class Evaluations(BaseModel):
    flags: list[Evaluation]


class EvaluationFailure(BaseModel):
    key: str | None = Field(default=None, description="Absent from the bulk call's.")
    error_code: ErrorCode = Field(serialization_alias="errorCode")
    error_details: str = Field(serialization_alias="errorDetails")


async def evaluate(assigner: Assigner, flag: str, context: EvaluationContext) -> Evaluation:
    snapshot = await assigner.snapshots.current(flag.removesuffix(CONFIG_SUFFIX))
    return await _evaluate(assigner, snapshot, flag, context, context.log)


async def evaluate_all(assigner: Assigner, context: EvaluationContext) -> Evaluations:
    """Providers fetch every flag ahead of use, so this is not an exposure."""
    snapshots = sorted(assigner.snapshots.items.items())
    flags = [await _evaluate(assigner, snapshot, key, context, log=False) for key, snapshot in snapshots]
    return Evaluations(flags=flags)


async def _evaluate(
    assigner: Assigner, snapshot: Snapshot, flag: str, context: EvaluationContext, log: bool
) -> Evaluation:
    cluster = Cluster(cluster_id=context.cluster_id, unit_ids=[context.unit_id], segments=context.segments)
    (drawn,), logged = await assigner.draw(snapshot, [cluster], log)
    row, (index,) = drawn or (None, [snapshot.default_arm])
    metadata: dict[str, float] = {
        "enrolled": row is not None,
        "logged": logged,
        "revision": snapshot.revision,
    }
    if row is not None:
        metadata["probability"] = snapshot.probability(row, index)
    arm = snapshot.arms[index]
    value = snapshot.configs.get(arm, {}) if flag.endswith(CONFIG_SUFFIX) else arm
    reason = _unenrolled_reason(snapshot) if row is None else "SPLIT"
    return Evaluation(key=flag, value=value, variant=arm, reason=reason, metadata=metadata)


def _unenrolled_reason(snapshot: Snapshot) -> Reason:
    return "STATIC" if snapshot.status == "running" or snapshot.default_arm else "DISABLED"
