from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from app.base.db.paging import Paging
from app.experiments.conditions import compile_condition
from mixwell.api.goals import MAX_GUARDRAILS, GuardrailRequest
from mixwell.api.schema import Fraction, Id, Key, Number, Reply, Request, example
from mixwell.method.metric import MetricRef, as_metrics

MAX_METRICS = 50
MAX_OVERRIDES = 1_000
MAX_SERVE_WHERE = 100

Status = Literal["draft", "running", "paused", "stopped"]
Configs = dict[str, dict[str, Any]]


def _can_be_evaluated(condition: dict[str, Any]) -> dict[str, Any]:
    compile_condition(condition)
    return condition


def _is_term(term: str) -> str:
    forms = term.split("/")
    if len(forms) > 2 or not all(form.strip() and form.isprintable() for form in forms):
        raise ValueError('must be a word, such as "session", or one with its plural, such as "person/people"')
    return term


Condition = Annotated[dict[str, Any], AfterValidator(_can_be_evaluated)]
Term = Annotated[str, Field(max_length=40), AfterValidator(_is_term)]
ColumnName = Annotated[str, Field(min_length=1, max_length=255)]


class Terms(Request):
    """What pages call a cluster and a unit. An irregular plural follows a slash: person/people."""

    cluster: Term | None = None
    unit: Term | None = None


class LiveGuardrail(GuardrailRequest):
    """Bounds that are watched while the experiment runs."""

    action: Literal["alert", "pause"] = "alert"


class WarehouseSource(Request):
    """A query whose unit rows feed the live results, in place of the log."""

    warehouse: str = Field(min_length=1, max_length=100, description="A name in MIXWELL_WAREHOUSES.")
    query: str = Field(min_length=1, max_length=100_000)
    refresh_seconds: Number = Field(default=900, ge=1)
    cluster: ColumnName | None = None
    unit: ColumnName | None = None
    arm: ColumnName | None = None
    time: ColumnName | None = None


class ExperimentDetails(Request):
    """What describes an experiment and its results. None of it bears on assignment."""

    description: str | None = Field(default=None, max_length=2_000)
    terms: Terms | None = None
    metrics: list[MetricRef] | None = Field(
        default=None, max_length=MAX_METRICS, description="The first is primary."
    )
    planned_clusters: int | None = Field(
        default=None, ge=1, le=10**12, strict=True, description="Always-valid intervals are narrowest here."
    )
    settle_seconds: Number | None = Field(
        default=None, ge=0, le=366 * 86_400, description="How long a cluster's outcomes take to be complete."
    )
    guardrails: list[LiveGuardrail] | None = Field(default=None, max_length=MAX_GUARDRAILS)
    source: WarehouseSource | None = None

    @model_validator(mode="after")
    def _one_definition_for_each_name(self) -> Self:
        refs = [*(self.metrics or ()), *(guardrail.metric for guardrail in self.guardrails or ())]
        as_metrics([ref for ref in refs if not isinstance(ref, str)])
        return self


class ExperimentRequest(ExperimentDetails):
    model_config = example(
        {"key": "bitrate", "design_id": "DESIGN_ID", "traffic": 0.2, "configs": {"high": {"max_kbps": 8000}}}
    )

    key: Key
    design_id: str
    traffic: Fraction = 1.0
    layer: Id | None = Field(default=None, description="Experiments in one layer never share a cluster.")
    configs: Configs = Field(default_factory=dict, description="By arm; returned with each assignment.")
    audience: Condition | None = Field(default=None, description="Only clusters that match are enrolled.")


class ExperimentChange(ExperimentDetails):
    """A field that is left out keeps its value, and null clears it."""

    model_config = example({"traffic": 0.5})

    traffic: Fraction | None = None
    design_id: str | None = Field(default=None, description="Refused: a new design needs a new experiment.")
    audience: Condition | None = None


class ExperimentPaging(Paging):
    archived: bool = Field(default=False, description="True lists the archived ones, and no others.")


class ServeWhere(Request):
    when: Condition
    arm: Id


class StopRequest(Request):
    model_config = example({"serve": "high"})

    serve: Id | None = Field(default=None, description="The arm to ship to everyone; control by default.")
    serve_where: list[ServeWhere] | None = Field(
        default=None, max_length=MAX_SERVE_WHERE, description="Tried in order, before `serve`."
    )


class OverridesRequest(Request):
    model_config = example({"clusters": {"qa-session": "high"}})

    clusters: dict[Id, Id] = Field(
        max_length=MAX_OVERRIDES, description="Each cluster's arm. It replaces all earlier overrides."
    )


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
    paused_at: datetime | None
    paused_by: str | None = Field(description="Who or what paused it; null unless it is paused.")
    archived_at: datetime | None
    recipe: int = Field(description="2 with an audience or rounds, which need clients of 0.2.0 or later.")
    audience: dict[str, Any] | None = None
    overrides: dict[str, str] = Field(default={}, description="Empty for a `read` key.")
    serve_where: list[ServeWhere] = Field(default=[])
    description: str | None = None
    terms: Terms | None = None
    metrics: list[MetricRef] = Field(default=[])
    planned_clusters: int | None = None
    settle_seconds: float | None = None
    guardrails: list[LiveGuardrail] = Field(default=[])
    source: WarehouseSource | None = None


class SnapshotRound(Reply):
    starts_at: int = Field(description="Milliseconds since 1970, UTC.")
    cuts: list[int] = Field(description="Over the arms. The cluster's draw picks one for all of its units.")


class SnapshotReply(Reply):
    """The inputs of the assignment recipe. The last four are left out where they are not in force."""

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
    audience: dict[str, Any] | None = None
    rounds: list[SnapshotRound] = Field(default=[])
    overrides: dict[str, str] = Field(default={})
    serve_where: list[ServeWhere] = Field(default=[])
