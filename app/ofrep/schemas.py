"""The protocol's own shapes. Unlike elsewhere, unknown fields pass: an application shares one context."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from app.events.schemas import Segments
from app.schema import Id, example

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
