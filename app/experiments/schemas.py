from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from mixwell.api.schema import Fraction, Id, Key, Reply, Request, example

Status = Literal["draft", "running", "paused", "stopped"]
Configs = dict[str, dict[str, Any]]


class ExperimentRequest(Request):
    model_config = example(
        {"key": "bitrate", "design_id": "DESIGN_ID", "traffic": 0.2, "configs": {"high": {"max_kbps": 8000}}}
    )

    key: Key
    design_id: str
    traffic: Fraction = 1.0
    layer: Id | None = Field(default=None, description="Experiments in one layer never share a cluster.")
    configs: Configs = Field(default_factory=dict, description="By arm; returned with each assignment.")


class ExperimentChange(Request):
    model_config = example({"traffic": 0.5})

    traffic: Fraction | None = None
    design_id: str | None = Field(default=None, description="Refused: a new design needs a new experiment.")


class StopRequest(Request):
    model_config = example({"serve": "high"})

    serve: Id | None = Field(default=None, description="The arm to ship to everyone; control by default.")


class ExperimentReply(Reply):
    key: str = Field(description="For a phase of a study, STUDY:PHASE.")
    serving_key: str = Field(description="The key that platform services call.")
    phase: str | None
    design_id: str
    arms: list[str]
    layer: str | None
    status: Status
    traffic: float
    revision: int
    configs: Configs
    shipped: str | None
    created_at: datetime
    started_at: datetime | None
    stopped_at: datetime | None


class SnapshotReply(Reply):
    """The inputs of the assignment recipe."""

    recipe: int
    key: str
    revision: int
    status: Status
    layer_salt: str
    slices: list[tuple[int, int]]
    salt: str
    arms: list[str]
    configs: Configs
    default_arm: int
    row_cuts: list[int]
    arm_cuts: list[list[int]]
