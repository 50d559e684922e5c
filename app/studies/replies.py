"""The replies of the study routes."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from app.experiments.schemas import Configs
from app.studies.schemas import Estimator, PhaseName, RuleRequest
from mixwell.api.schema import Reply
from mixwell.method.decision.rule import Outcome, Status
from mixwell.method.decision.validation import Need
from mixwell.method.estimation.results import Analysis
from mixwell.method.notice import Notice

Stage = Literal["draft", "pilot", "tuning", "tuned", "main", "deciding", "decided", "validation", "finished"]
Step = Literal["pilot", "tune", "rule", "main", "decide", "validation", "ship", "stop"]


class JudgedEffect(Reply):
    """An effect against control. Its interval holds together with those of the other arms and segments."""

    metric: str
    percent: bool = Field(description="The figures are percentages of control's mean.")
    estimate: float | None
    interval: tuple[float, float] | None
    status: Status
    unavailable: str | None


class JudgedArm(Reply):
    arm: str
    status: Status
    effects: list[JudgedEffect] = Field(description="The primary metric, then each guardrail.")


class SegmentDecision(Reply):
    value: str
    clusters: int
    outcome: Outcome
    winner: str | None
    arms: list[JudgedArm]


class Decision(Reply):
    phase: PhaseName
    outcome: Outcome | Literal["no_claim"]
    summary: str
    winner: str | None = None
    claim: Literal["screening", "confirmed"] | None = Field(
        default=None, description="`confirmed` only from cluster-uniform data. Null with `no_claim`."
    )
    estimator: Estimator | None = None
    clusters: int | None = None
    arms: list[JudgedArm] = Field(default_factory=list)
    segments: list[SegmentDecision] = Field(default_factory=list)
    notices: list[Notice] = Field(default_factory=list)
    job_id: str | None = Field(default=None, description="Its result holds the whole analysis.")
    decided_at: datetime


class DecisionResult(Reply):
    """The result of a study's decision job."""

    decision: Decision
    analysis: Analysis


class Tuned(Reply):
    job_id: str = Field(description="Its result holds the whole tuning.")
    metric: str | None
    clusters: int
    design_id: str
    rho_t: float
    rho_within: float | None
    estimator: Estimator
    rmse: float
    advice: str


class ValidationPlan(Reply):
    arms: list[str] = Field(description="Control first; all get equal shares.")
    clusters: int
    power: float | None = Field(description="Null where `clusters` was given.")
    needs: list[Need] = Field(description="What each test needs for that power. The largest sets the size.")
    design_id: str


class Phase(Reply):
    name: PhaseName
    state: Literal["waiting", "running", "paused", "closed", "skipped"]
    traffic: float = Field(description="The share of all clusters that is reserved for it.")
    design_id: str | None
    experiment: str | None = Field(description="The key of its own experiment, if it ran live.")
    dataset_id: str | None
    clusters: int = Field(description="So far; once closed, at its close.")
    planned_clusters: int | None


class NextStep(Reply):
    step: Step | Literal["wait"]
    method: Literal["GET", "POST", "PUT"]
    path: str
    description: str


class Event(Reply):
    at: datetime
    actor: str = Field(description="The name of the API key.")
    key_id: str
    action: str
    detail: str


class StudySummary(Reply):
    key: str
    arms: list[str]
    stage: Stage
    decision: Decision | None = Field(description="The one that stands: the validation's, or the main run's.")
    shipped: str | None
    created_at: datetime


class Study(StudySummary):
    status: str = Field(description="Where it stands, in words.")
    next: list[NextStep] = Field(description="What can be done now. The first is the one recommended.")
    job_id: str | None = Field(description="The latest job.")
    layer: str | None
    configs: Configs
    phases: list[Phase]
    tuning: Tuned | None
    rule: RuleRequest | None
    rule_fixed: bool
    screening: Decision | None = Field(description="The main run's decision.")
    validation: ValidationPlan | None
    notices: list[Notice]
    history: list[Event]
