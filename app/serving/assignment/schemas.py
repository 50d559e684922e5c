from typing import Any

from pydantic import Field

from app.serving.events.schemas import Segments
from mixwell.api.schema import Id, Reply, Request, example


class Cluster(Request):
    cluster_id: Id
    unit_ids: list[Id] = Field(min_length=1)
    segments: Segments | None = None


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
    logged: bool = Field(description="True once the exposures are committed to the database.")
    revision: int
    assignments: list[Assignment]


class AssignedCluster(Reply):
    cluster_id: str
    enrolled: bool
    assignments: list[Assignment]


class AssignManyReply(Reply):
    logged: bool = Field(description="True once the exposures of every enrolled cluster are committed.")
    revision: int
    clusters: list[AssignedCluster]
