"""The requests of the study routes."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, field_validator, model_validator

from app.experiments.schemas import Condition, Configs, ExperimentDetails, LiveGuardrail, Terms
from mixwell.api.design import Arms, Correlations, Weights
from mixwell.api.goals import MAX_GUARDRAILS, GoalRequest
from mixwell.api.plan import StudyPlanRequest
from mixwell.api.power import Level, Power
from mixwell.api.schema import Fraction, Id, Key, Number, Request, Seed, example
from mixwell.api.tuning_schemas import TuningOptions
from mixwell.method.decision.adaptive.policy import AdaptiveRule
from mixwell.method.decision.power import MAX_CLUSTERS
from mixwell.method.decision.rule import Direction, Rule
from mixwell.method.limits import MAX_ARMS
from mixwell.method.metric import Metric, MetricRef, as_metric

Mode = Literal["staged", "adaptive"]
PhaseName = Literal["pilot", "main", "validation", "adaptive"]
Estimator = Literal["dm", "lm"]
Clusters = Annotated[int, Field(strict=True, ge=4, le=MAX_CLUSTERS)]


class Traffic(Request):
    """Each phase's share of all clusters. No cluster is in two of them."""

    pilot: Fraction = 0.0
    main: Fraction = 0.0
    validation: Fraction = 0.0

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if (total := self.pilot + self.main + self.validation) > 1 + 1e-9:
            raise ValueError(f"the phases add up to {total:g} of the traffic; make it 1 at most")
        return self


class RuleRequest(GoalRequest):
    """A staged study needs `clusters`, and an adaptive one `effect`."""

    model_config = example(
        {
            "metric": "stalls",
            "direction": "lower",
            "guardrails": [{"metric": "bitrate", "at_least": -2, "percent": True}],
            "clusters": 5000,
        }
    )

    guardrails: list[LiveGuardrail] = Field(default_factory=list, max_length=MAX_GUARDRAILS)  # type: ignore[assignment]
    clusters: Clusters | None = Field(
        default=None, description="Staged: the main run's size, over all arms. Adaptive: the most to use."
    )
    effect: Annotated[Number, Field(ge=1e-30)] | None = Field(
        default=None, description="Adaptive: the least gain worth finding, in the primary metric's units."
    )
    percent: bool = Field(default=False, description="`effect` is a percentage of control's mean.")
    level: Level = Field(default=0.05, description="Two-sided, and split over arms and segments.")
    minimum_effect: Annotated[Number, Field(ge=0)] = Field(
        default=0, description="Staged: the smallest gain worth shipping, in the primary metric's units."
    )
    segment: Id | None = Field(
        default=None, description="Staged: also decide for each value of this segment."
    )
    settle_seconds: Annotated[Number, Field(ge=0, le=366 * 86_400)] | None = Field(
        default=None, description="A cluster counts only once this long has passed since it began."
    )
    accept_size_change: bool = Field(
        default=False, description="An arm may pass though it changes the number of units in a cluster."
    )


class StudyGuardrail(LiveGuardrail):
    metric: Id


class StudyRule(RuleRequest):
    """A rule as the study keeps it. Its metrics stand by name, and their definitions never change."""

    metric: Id
    direction: Direction
    guardrails: list[StudyGuardrail] = Field(default_factory=list)  # type: ignore[assignment]
    clusters: int = Field(description="0 for an adaptive study that was given no limit.")
    definitions: list[Metric] = Field(default=[], description="Of the primary metric, then the guardrails'.")

    @model_validator(mode="after")
    def _defined(self) -> Self:
        """Release 0.1.0 stored no definitions."""
        self.definitions = self.definitions or [as_metric(name) for name in self.goal.metrics]
        return self

    def resolve(self) -> Rule:
        sees_sizes = any(metric.per == "cluster" for metric in self.definitions)
        return Rule(self.goal, self.level, self.minimum_effect, self.accept_size_change or sees_sizes)

    def adaptive(self) -> AdaptiveRule:
        assert self.effect is not None
        return AdaptiveRule(self.resolve(), self.effect, self.percent, self.clusters or MAX_CLUSTERS)

    def watched(self) -> ExperimentDetails:
        """What a phase's experiment needs for its live results and its guardrails."""
        pairs = zip(self.guardrails, self.definitions[1:], strict=True)
        guardrails = [LiveGuardrail(**dict(guardrail) | {"metric": metric}) for guardrail, metric in pairs]
        return ExperimentDetails(
            metrics=list(self.definitions), guardrails=guardrails, settle_seconds=self.settle_seconds
        )


_FRACTION: TypeAdapter[float] = TypeAdapter(Fraction)
_STAGED_TRAFFIC, _PILOT_RHO_T = Traffic(pilot=0.2, main=0.5, validation=0.3), [0.0, 0.5, 1.0]


class StudyRequest(Request):
    model_config = example(
        {
            "key": "player",
            "arms": ["control", "low", "high"],
            "configs": {"low": {"buffer_s": 5}, "high": {"buffer_s": 30}},
            "mode": "adaptive",
            "rule": {"metric": "stalls", "direction": "lower", "effect": 0.1, "settle_seconds": 1800},
        }
    )

    key: Key = Field(description="Platform services call /v1/experiments/{key} with it, in every phase.")
    arms: Arms = Field(description="The first is control.")
    mode: Mode = Field(default="staged", description="`adaptive` takes less traffic, and runs by itself.")
    rule: RuleRequest | None = Field(default=None, description="A staged study may be given it later.")
    configs: Configs = Field(default_factory=dict, description="By arm; returned with each assignment.")
    layer: Id | None = None
    traffic: Traffic | Fraction = Field(
        default=_STAGED_TRAFFIC, description="For an adaptive study it is one share, by default 1."
    )
    audience: Condition | None = Field(default=None, description="Only clusters that match are enrolled.")
    description: str | None = Field(default=None, max_length=2_000)
    terms: Terms | None = None
    weights: Weights | None = Field(default=None, description="Staged: the arms' shares, until validation.")
    groups: dict[Id, list[Id]] | None = Field(default=None, description="Staged: adds grouped designs.")
    pilot_rho_t: Correlations = Field(
        default=_PILOT_RHO_T, description="Staged: the pilot's clusters split over these."
    )
    seed: Seed = 0

    @field_validator("traffic", mode="before")
    @classmethod
    def _one_form(cls, value: Any) -> Any:
        """Choose the form by the value's shape, so that an error speaks of that form alone."""
        is_number = isinstance(value, int | float)
        return _FRACTION.validate_python(value) if is_number else Traffic.model_validate(value)

    @model_validator(mode="after")
    def _fits_the_mode(self) -> Self:
        if self.mode == "staged":
            if not isinstance(self.traffic, Traffic):
                raise ValueError(
                    "traffic of a staged study is an object: its pilot, main and validation shares"
                )
            return self
        if "traffic" not in self.model_fields_set:
            self.traffic = 1.0
        if isinstance(self.traffic, Traffic) or not self.traffic:
            raise ValueError("traffic of an adaptive study is one number above 0, such as 0.5")
        unused = {
            "weights": self.weights,
            "groups": self.groups,
            "pilot_rho_t": self.pilot_rho_t != _PILOT_RHO_T,
        }
        if given := [name for name, value in unused.items() if value]:
            raise ValueError(f"{given[0]} is for a staged study, since an adaptive one sets its own shares")
        return self

    @property
    def reserved(self) -> dict[PhaseName, float]:
        """Each phase's share of the traffic."""
        if not isinstance(traffic := self.traffic, Traffic):
            return {"adaptive": traffic}
        return {"pilot": traffic.pilot, "main": traffic.main, "validation": traffic.validation}


class PhaseRequest(Request):
    model_config = example({})

    dataset_id: Id | None = Field(default=None, description="An upload, in place of a live experiment.")


class TuneRequest(TuningOptions):
    """A tuning on the pilot. `weights` and `groups` default to the study's; `plan.clusters` to its rule's."""

    model_config = example({"metric": "stalls", "plan": {"clusters": 5000}})

    metric: MetricRef | None = Field(
        default=None, description="By default the rule's, or the pilot's only one."
    )

    @model_validator(mode="after")
    def _own_data_only(self) -> Self:
        if "dm_corrected" in (self.estimators or ()):
            raise ValueError(
                "estimators: a study decides on one phase's data alone, so choose from dm and lm"
            )
        return self


class MainRequest(PhaseRequest):
    design_id: Id | None = Field(
        default=None, description="By default the tuned design. For an upload, the one that assigned it."
    )
    estimator: Estimator | None = Field(
        default=None, description="By default the tuned one, or dm with a design other than the tuned."
    )


class DecideRequest(Request):
    model_config = example({})

    accept_missing: bool = Field(default=False, description="Decide though over 10% of outcomes are missing.")


class ValidationPlanRequest(Request):
    model_config = example({"power": 0.8})

    arms: list[Id] | None = Field(
        default=None, min_length=1, max_length=MAX_ARMS, description="By default the main run's finalists."
    )
    effect: Annotated[Number, Field(gt=0)] | None = Field(
        default=None, description="The gain to detect. By default two thirds of the leader's in the main run."
    )
    power: Power = 0.8
    clusters: Clusters | None = Field(
        default=None, description="A size of your own, in place of the power's."
    )


class ValidationRequest(ValidationPlanRequest, PhaseRequest):
    pass


class ShipRequest(Request):
    model_config = example({})

    arm: Id | None = Field(
        default=None, description="The winner by default; or control, or an arm that passed."
    )
    by_segment: bool = Field(
        default=False,
        description="Serve each value of the rule's segment its own winner, and `arm` elsewhere.",
    )
    beyond_audience: bool = Field(
        default=False, description="Also ship to clusters outside the audience, on which nothing was tested."
    )


class StoredPlanRequest(StudyPlanRequest):
    analysis_id: Id | None = Field(
        default=None, description="A finished analysis, which gives the noise, the sizes and the baseline."
    )
    metric: Id | None = Field(default=None, description="Its metric, if it has several.")
