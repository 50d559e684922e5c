"""The replies of the study routes."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from app.analysis.guardrails.alerts import Alert
from app.experiments.schemas import Configs, ServeWhere, Terms
from app.studies.schemas import Estimator, Mode, PhaseName, StudyRule
from mixwell.api.schema import Reply
from mixwell.method.decision.rule import Check, Outcome, Status
from mixwell.method.decision.validation import Need
from mixwell.method.estimation.results import Analysis
from mixwell.method.notice import Notice

Stage = Literal[
    "draft", "pilot", "tuning", "tuned", "main", "deciding", "decided", "validation", "running", "finished"
]
Step = Literal["pilot", "tune", "rule", "main", "decide", "validation", "start", "advance", "ship", "stop"]
Interval = tuple[float, float]


class JudgedEffect(Reply):
    """An effect against control. Its interval holds together with those of the other arms and segments."""

    metric: str
    percent: bool = Field(description="The figures are percentages of control's mean.")
    estimate: float | None
    interval: Interval | None
    status: Status
    unavailable: str | None
    withheld: Check | None = Field(default=None, description="The failed check that keeps it from passing.")


class JudgedArm(Reply):
    arm: str
    status: Status
    effects: list[JudgedEffect] = Field(description="The primary metric, then each guardrail.")
    percent: JudgedEffect | None = Field(default=None, description="The primary metric, in percent.")


class SegmentDecision(Reply):
    value: str
    clusters: int
    outcome: Outcome
    winner: str | None
    arms: list[JudgedArm]


class Decision(Reply):
    phase: PhaseName
    outcome: Outcome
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
    job_id: str | None = Field(default=None, description="Staged: its result holds the whole analysis.")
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
    rmse: float = Field(description="It counts the pilot's own error.")
    advice: str
    plain_test: int | None = Field(default=None, description="The cluster-uniform size for the same error.")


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
    settled_clusters: int = Field(description="Those that began at least `settle_seconds` ago.")


class StudyRound(Reply):
    number: int
    mixed: bool = Field(description="Arms share clusters, so the round steers traffic and proves nothing.")
    shares: list[float] = Field(description="Of each arm, in the study's order.")
    planned_clusters: int = Field(description="The next step is due once this many more have settled.")
    clusters: int = Field(description="Enrolled. Those since the last step count under the round in force.")
    starts_at: datetime


class ArmStanding(JudgedArm):
    """Its intervals come from cluster-uniform rounds, and hold together whenever the study stops."""

    state: Literal["in", "out", "dropped", "proven"] = Field(
        description="An arm that is `out` gets no traffic now, and can come back. A `dropped` one cannot."
    )
    reason: str
    clusters: int = Field(description="Settled and cluster-uniform.")
    chance_best: float = Field(description="A belief, which steers traffic. It is no part of a claim.")
    proof: float = Field(description="How near its gain is to being proven, from 0 to 1.")
    mixed_estimate: float | None = Field(description="What the unit-randomized screening round alone shows.")
    mixed_percent: float | None


class AdaptiveProgress(Reply):
    """Where an adaptive study stood at its last step."""

    updated_at: datetime
    settled_clusters: int
    baseline: float | None = Field(description="Control's mean on the primary metric.")
    leader: str | None
    uses_screening: bool = Field(description="Whether the screening round still steers traffic.")
    arms: list[ArmStanding]


class Cost(Reply):
    """In clusters, of every phase and round. A figure is null until the variance is known."""

    clusters: int = Field(description="Enrolled so far.")
    plain_test: int | None = Field(
        description="For a cluster-uniform test with 80% power for `effect`, or the tuned design's error."
    )
    expected: int | None = Field(description="In all, by the end.")
    saved: float | None = Field(description="1 − `expected` / `plain_test`. It can be below 0.")
    limit: int | None = Field(
        default=None, description="An adaptive study stops once this many have settled."
    )
    clusters_per_day: float | None = None
    expected_at: datetime | None = Field(default=None, description="The end of what runs now, at that rate.")


class RecordedStep(Reply):
    """What the adaptive policy was given at one step, and what it answered."""

    number: int
    at: datetime
    memory: dict[str, Any] = Field(description="What earlier steps had settled.")
    evidence: dict[str, Any] = Field(description="All rounds so far, pooled.")
    answer: dict[str, Any]
    reproduced: bool = Field(description="The policy, run again now on these inputs, gives the same answer.")


class NextStep(Reply):
    step: Step | Literal["wait"]
    method: Literal["GET", "POST", "PUT"]
    path: str
    description: str


class StudyEvent(Reply):
    at: datetime
    actor: str = Field(description="The name of the API key.")
    key_id: str
    action: str
    detail: str


class StudySummary(Reply):
    key: str
    arms: list[str]
    mode: Mode
    stage: Stage
    decision: Decision | None = Field(description="The one that stands: the validation's, or the main run's.")
    shipped: str | None
    description: str | None
    created_at: datetime
    archived_at: datetime | None


class Study(StudySummary):
    status: str = Field(description="Where it stands, in words.")
    next: list[NextStep] = Field(description="What can be done now. The first is the one recommended.")
    job_id: str | None = Field(description="The latest job.")
    layer: str | None
    configs: Configs
    audience: dict[str, Any] | None
    terms: Terms | None
    serve_where: list[ServeWhere] = Field(description="What was shipped to the audience and to each segment.")
    phases: list[Phase]
    tuning: Tuned | None
    rounds: list[StudyRound]
    progress: AdaptiveProgress | None
    cost: Cost
    rule: StudyRule | None
    rule_fixed: bool
    screening: Decision | None = Field(description="The main run's decision.")
    validation: ValidationPlan | None
    notices: list[Notice]
    alerts: list[Alert] = Field(description="Broken guardrails and failed checks, of every phase.")
    history: list[StudyEvent]
