from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from mixwell.api.schema import Reply

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]
OPEN: tuple[State, ...] = ("queued", "running")


class JobSummary(Reply):
    id: str
    kind: str
    name: str | None = None
    state: State
    progress: float = Field(ge=0, le=1)
    error: str | None
    created_at: datetime
    finished_at: datetime | None

    @property
    def ended(self) -> bool:
        return self.state not in OPEN


class Job(JobSummary):
    request: dict[str, Any]
    result: dict[str, Any] | None = Field(
        description="Set once the job has succeeded. Its shape follows `kind`."
    )
