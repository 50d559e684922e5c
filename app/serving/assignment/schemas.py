from typing import Any

from pydantic import BaseModel, Field

from app.experiments.snapshots import Reason
from mixwell.api.schema import Id, Reply, Request, example
from mixwell.method.notice import Notice


class ClusterFacts(BaseModel):
    """These take any value. One that cannot be used is left out with a notice, and costs no one an arm."""

    segments: Any = Field(
        default=None,
        description="Up to 32 names, each with text, an integer or a boolean. They describe the cluster, and "
        "the first value of each stands.",
    )
    covariates: Any = Field(
        default=None,
        description="Up to 32 names, each with a number or text that was known before assignment. The first "
        "value of each stands.",
    )
    started_at: Any = Field(
        default=None,
        description="When the cluster began, in ISO 8601; now by default. It keeps the cluster in one round.",
    )


class Cluster(Request, ClusterFacts):
    cluster_id: Id
    unit_ids: list[Id] = Field(min_length=1)
    attributes: Any = Field(
        default=None,
        description="An object that conditions are matched against, over `segments`. Never stored.",
    )


class AssignRequest(Cluster):
    model_config = example(
        {"cluster_id": "session-1", "unit_ids": ["video-1", "video-2"], "segments": {"device": "tv"}}
    )

    log: bool = Field(default=True, strict=True, description="False looks the arms up without exposing them.")


class AssignManyRequest(Request):
    model_config = example({"clusters": [{"cluster_id": "session-1", "unit_ids": ["video-1", "video-2"]}]})

    clusters: list[Cluster] = Field(min_length=1)
    log: bool = Field(default=True, strict=True)


class Assignment(Reply):
    unit_id: str
    arm: str
    probability: float | None = Field(
        description="The arm's probability in this cluster; null if not enrolled."
    )
    config: dict[str, Any] | None = Field(default=None, description="Present where the arm has one.")


class AssignReply(Reply):
    enrolled: bool
    reason: Reason
    logged: bool = Field(description="True once the exposures are committed to the database.")
    revision: int
    assignments: list[Assignment]
    notices: list[Notice] = Field(default=[], description="Present where some input was left out.")


class AssignedCluster(Reply):
    cluster_id: str
    enrolled: bool
    reason: Reason
    assignments: list[Assignment]


class AssignManyReply(Reply):
    logged: bool = Field(description="True once the exposures of every enrolled cluster are committed.")
    revision: int
    clusters: list[AssignedCluster]
    notices: list[Notice] = Field(default=[], description="Present where some input was left out.")
