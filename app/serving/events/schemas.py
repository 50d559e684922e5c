from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from app.base.db.columns import now
from mixwell.api.schema import Id, Reply, Request, Time, as_utc, example, to_id
from mixwell.method.notice import Notice

MAX_SEGMENTS = MAX_COVARIATES = 32
MAX_METRICS = 256
MAX_OUTCOME = 1e100  # so that sums of squares stay finite
EARLIEST_TIME = datetime(2000, 1, 1, tzinfo=UTC)
MOST_AHEAD = timedelta(days=1)


@dataclass
class SentTimes:
    """Reads the times that one batch has in a field, and counts those that need a notice."""

    name: str
    arrival: datetime = field(default_factory=now)
    without_zone: int = 0
    implausible: int = 0

    def read(self, time: datetime | None, count: int = 1) -> datetime | None:
        """The time of `count` items, in UTC; None if there is none, or it must come from a broken clock."""
        if time is None:
            return None
        if not EARLIEST_TIME <= (utc := as_utc(time)) <= self.arrival + MOST_AHEAD:
            self.implausible += count
            return None
        self.without_zone += count * (time.tzinfo is None)
        return utc

    def notices(self, items: str) -> list[Notice]:
        found = []
        if count := self.without_zone:
            message = f"{self.name} had no time zone in {count:,} of the {items}, and was taken as UTC."
            found.append(Notice("assumed_utc", message))
        if count := self.implausible:
            message = (
                f"{self.name} was before 2000, or over a day ahead, in {count:,} of the {items}. They were "
                "stored as if they had none. Check the sender's clock."
            )
            found.append(Notice("implausible_time", message))
        return found


def _flag_as_text(value: object) -> object:
    return str(value).lower() if isinstance(value, bool) else value


def _outcome(value: object) -> float:
    if not isinstance(value, int | float):
        raise ValueError("must be a number, true, false or null")
    if not abs(value) <= MAX_OUTCOME:
        raise ValueError(f"must be between -{MAX_OUTCOME:g} and {MAX_OUTCOME:g}")
    return float(value)


def _covariate(value: object) -> float | str:
    if not isinstance(value, str | int | float):
        raise ValueError("must be a number, text, true, false or null")
    return to_id(value) if isinstance(value, str) else _outcome(value)


SegmentValue = Annotated[
    Id, BeforeValidator(_flag_as_text), WithJsonSchema({"type": ["string", "integer", "boolean"]})
]
Segments = Annotated[
    dict[Id, SegmentValue],
    Field(max_length=MAX_SEGMENTS, description="They describe the cluster; the first value of each stands."),
]
Value = Annotated[float, BeforeValidator(_outcome), WithJsonSchema({"type": ["number", "boolean"]})]
CovariateValue = Annotated[
    float | str, PlainValidator(_covariate), WithJsonSchema({"type": ["number", "string", "boolean"]})
]
Covariates = Annotated[
    dict[Id, CovariateValue | None],
    Field(
        max_length=MAX_COVARIATES,
        description="What was known of the cluster before assignment; the first value of each stands.",
    ),
]


class Exposure(Request):
    cluster_id: Id
    unit_id: Id
    arm: Id | None = Field(default=None, description="The arm that was served.")
    revision: int | None = Field(
        default=None, ge=0, strict=True, description="Of the snapshot that assigned it."
    )
    exposed_at: Time | None = None
    started_at: Time | None = Field(
        default=None, description="When the cluster began. By default, when it was exposed."
    )
    segments: Segments | None = None
    covariates: Covariates | None = None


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


class PostedEvent(Request):
    id: Id = Field(description="An event with an id that was seen before is ignored.")
    name: Id
    cluster_id: Id
    unit_id: Id | None = Field(default=None, description="Left out, the event is the whole cluster's.")
    value: Value | None = Field(default=None, description="For sums and maxima.")
    at: Time | None = Field(default=None, description="By default, when it arrives.")


class EventsRequest(Request):
    model_config = example(
        {"events": [{"id": "e-1", "name": "stall", "cluster_id": "session-1", "unit_id": "video-1"}]}
    )

    events: list[PostedEvent]


class EventsReply(Reply):
    accepted: int = Field(description="Events, or rows of the file, repeats included.")
    notices: list[Notice]


class ExportQuery(Request):
    format: Literal["csv", "parquet"] = "csv"


class EventsQuery(ExportQuery):
    experiment: str | None = Field(
        default=None, description="Only the events of the clusters that it exposed."
    )


class ErasureRequest(Request):
    model_config = example({"cluster_ids": ["session-1"]})

    cluster_ids: list[Id] = Field(min_length=1, max_length=10_000)
    experiment: str | None = Field(
        default=None, description="Only from its log. By default, from every log and from the events."
    )


class Erased(Reply):
    """Rows deleted."""

    exposures: int = 0
    outcomes: int = 0
    segments: int = 0
    covariates: int = 0
    events: int = 0
