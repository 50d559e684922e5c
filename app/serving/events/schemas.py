from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from mixwell.api.schema import Id, Reply, Request, Time, example
from mixwell.method.notice import Notice

MAX_SEGMENTS = 32
MAX_METRICS = 256
MAX_OUTCOME = 1e100  # so that sums of squares stay finite


def _flag_as_text(value: object) -> object:
    return str(value).lower() if isinstance(value, bool) else value


def _outcome(value: object) -> float:
    if not isinstance(value, int | float):
        raise ValueError("must be a number, true, false or null")
    if not abs(value) <= MAX_OUTCOME:
        raise ValueError(f"must be between -{MAX_OUTCOME:g} and {MAX_OUTCOME:g}")
    return float(value)


SegmentValue = Annotated[
    Id, BeforeValidator(_flag_as_text), WithJsonSchema({"type": ["string", "integer", "boolean"]})
]
Segments = Annotated[
    dict[Id, SegmentValue],
    Field(max_length=MAX_SEGMENTS, description="They describe the cluster; the first value of each stands."),
]
Value = Annotated[float, BeforeValidator(_outcome), WithJsonSchema({"type": ["number", "boolean"]})]


class Exposure(Request):
    cluster_id: Id
    unit_id: Id
    arm: Id | None = Field(default=None, description="The arm that was served.")
    revision: int | None = Field(
        default=None, ge=0, strict=True, description="Of the snapshot that assigned it."
    )
    exposed_at: Time | None = None
    segments: Segments | None = None


class ExposuresRequest(Request):
    model_config = example({"exposures": [{"cluster_id": "session-1", "unit_id": "video-1", "revision": 1}]})

    exposures: list[Exposure]


class ExposuresReply(Reply):
    accepted: int = Field(description="Those now in the log, repeats included.")
    not_enrolled: int = Field(
        description="Those left out because their revision did not enrol their cluster."
    )
    mismatched: int = Field(description="Those accepted whose arm differs from the recipe's.")
    notices: list[Notice]


class Outcome(Request):
    cluster_id: Id
    unit_id: Id
    metrics: dict[Id, Value | None] = Field(max_length=MAX_METRICS, description="A null stores nothing.")


class OutcomesRequest(Request):
    model_config = example(
        {"outcomes": [{"cluster_id": "session-1", "unit_id": "video-1", "metrics": {"stalls": 2}}]}
    )

    outcomes: list[Outcome]


class OutcomesReply(Reply):
    accepted: int = Field(description="Outcomes, or rows of the file.")
    notices: list[Notice]


class ExportQuery(Request):
    format: Literal["csv", "parquet"] = "csv"


class ErasureRequest(Request):
    model_config = example({"cluster_ids": ["session-1"]})

    cluster_ids: list[Id] = Field(min_length=1, max_length=10_000)
    experiment: str | None = Field(default=None, description="Every experiment by default.")


class Erased(Reply):
    """Rows deleted."""

    exposures: int = 0
    outcomes: int = 0
    segments: int = 0
