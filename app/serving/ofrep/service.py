"""Evaluates flags. Unknown fields are allowed, since an application sends one context to every flag."""

from functools import partial
from typing import Any, Literal, NotRequired

from pydantic import BaseModel, ConfigDict, Field
from typing_extensions import TypedDict

from app.experiments.snapshots import Reason, Snapshot
from app.serving.assignment.schemas import Cluster, ClusterFacts
from app.serving.assignment.service import Assigner
from mixwell.api.schema import Id, example

# A flag has one type, so the configuration is a flag of its own. No experiment's key holds a colon.
CONFIG_SUFFIX = ":config"

# DISABLED is never sent: some providers then discard the value and give their caller's default.
FlagReason = Literal["SPLIT", "TARGETING_MATCH", "STATIC"]
_FLAG_REASONS: dict[Reason, FlagReason] = {
    "assigned": "SPLIT",
    "override": "TARGETING_MATCH",
    "serve_where": "TARGETING_MATCH",
}
ErrorCode = Literal["PARSE_ERROR", "TARGETING_KEY_MISSING", "INVALID_CONTEXT", "FLAG_NOT_FOUND", "GENERAL"]


class EvaluationContext(ClusterFacts):
    """Conditions are matched against all of it, over `segments`."""

    model_config = ConfigDict(extra="allow")

    cluster_id: Id = Field(alias="targetingKey", description="The cluster's id.")
    unit_id: Id
    log: Any = Field(default=True, description="False looks the arm up without exposing it.")

    def cluster(self) -> Cluster:
        facts = {name: getattr(self, name) for name in ClusterFacts.model_fields}
        given = {name: getattr(self, name) for name in self.model_fields_set & {*facts, "unit_id", "log"}}
        attributes = {**(self.model_extra or {}), **given, "targetingKey": self.cluster_id}
        return Cluster(cluster_id=self.cluster_id, unit_ids=[self.unit_id], attributes=attributes, **facts)


class EvaluationRequest(BaseModel):
    model_config = example({"context": {"targetingKey": "session-1", "unit_id": "video-1"}})

    context: EvaluationContext


class FlagMetadata(TypedDict):
    """As in the assign call. `probability` is there if the cluster is enrolled."""

    enrolled: bool
    reason: Reason
    logged: bool
    revision: int
    probability: NotRequired[float]


class Evaluation(BaseModel):
    key: str
    value: str | dict[str, Any] = Field(description="The arm; for the flag KEY:config, its configuration.")
    variant: str = Field(description="The arm.")
    reason: FlagReason
    metadata: FlagMetadata


class Evaluations(BaseModel):
    flags: list[Evaluation]


class EvaluationFailure(BaseModel):
    key: str | None = Field(default=None, description="Absent from the bulk call's.")
    error_code: ErrorCode = Field(serialization_alias="errorCode")
    error_details: str = Field(serialization_alias="errorDetails")


async def evaluate(assigner: Assigner, flag: str, context: EvaluationContext) -> Evaluation:
    snapshot = await assigner.snapshots.current(flag.removesuffix(CONFIG_SUFFIX))
    arm, config = await _evaluate(assigner, snapshot, context.cluster(), context.log is not False)
    return config if flag.endswith(CONFIG_SUFFIX) else arm


async def evaluate_all(assigner: Assigner, context: EvaluationContext) -> Evaluations:
    """Providers fetch every flag ahead of use, so this is not an exposure."""
    cluster = context.cluster()
    flags: list[Evaluation] = []
    for _, snapshot in sorted(assigner.snapshots.items.items()):
        if not snapshot.archived:
            flags += await _evaluate(assigner, snapshot, cluster, log=False)
    return Evaluations(flags=flags)


async def _evaluate(
    assigner: Assigner, snapshot: Snapshot, cluster: Cluster, log: bool
) -> tuple[Evaluation, Evaluation]:
    """The experiment's two flags: the arm, and its configuration."""
    (drawn,), logged, _ = await assigner.draw(snapshot, [cluster], log)
    metadata: FlagMetadata = {
        "enrolled": drawn.row is not None,
        "reason": drawn.reason,
        "logged": logged,
        "revision": snapshot.revision,
    }
    if drawn.row is not None:
        metadata["probability"] = snapshot.probability(drawn.row, drawn.arms[0], drawn.round)
    arm, reason = snapshot.arms[drawn.arms[0]], _FLAG_REASONS.get(drawn.reason, "STATIC")
    flag = partial(Evaluation, variant=arm, reason=reason, metadata=metadata)
    return flag(key=snapshot.key, value=arm), flag(
        key=snapshot.key + CONFIG_SUFFIX, value=snapshot.configs.get(arm, {})
    )
