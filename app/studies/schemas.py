"""The requests of the study routes."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.experiments.schemas import Configs
from mixwell.api.design import Arms, Correlations, Weights
from mixwell.api.goals import GoalRequest
from mixwell.api.power import Level, Power
from mixwell.api.schema import Fraction, Id, Key, Number, Request, Seed, example
from mixwell.api.tuning_schemas import TuningOptions
from mixwell.method.decision.power import MAX_CLUSTERS
from mixwell.method.decision.rule import Rule
from mixwell.method.limits import MAX_ARMS

PhaseName = Literal["pilot", "main", "validation"]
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


class StudyRequest(Request):
    model_config = example(
        {
            "key": "player",
            "arms": ["control", "low", "high"],
            "configs": {"low": {"buffer_s": 5}, "high": {"buffer_s": 30}},
            "traffic": {"pilot": 0.1, "main": 0.3, "validation": 0.2},
        }
    )

    key: Key = Field(description="Platform services call /v1/experiments/{key} with it, in every phase.")
    arms: Arms = Field(description="The first is control.")
    weights: Weights | None = Field(default=None, description="The arms' shares in the pilot and main run.")
    groups: dict[Id, list[Id]] | None = Field(default=None, description="Adds grouped designs to the tuning.")
    configs: Configs = Field(default_factory=dict, description="By arm; returned with each assignment.")
    layer: Id | None = None
    traffic: Traffic = Traffic(pilot=0.2, main=0.5, validation=0.3)
    pilot_rho_t: Correlations = Field(
        default=[0, 0.5, 1], description="The pilot's clusters split over these."
    )
    seed: Seed = 0


class PhaseRequest(Request):
    model_config = example({})

    dataset_id: Id | None = Field(default=None, description="An upload, in place of a live experiment.")


class TuneRequest(TuningOptions):
    """A tuning on the pilot. `weights` and `groups` default to the study's; `plan.clusters` to its rule's."""

    model_config = example({"metric": "stalls", "plan": {"clusters": 5000}})

    metric: Id | None = Field(default=None, description="By default the rule's, or the pilot's only one.")

    @model_validator(mode="after")
    def _own_data_only(self) -> Self:
        if "dm_corrected" in (self.estimators or ()):
            raise ValueError(
                "estimators: a study decides on one phase's data alone, so choose from dm and lm"
            )
        return self


class RuleRequest(GoalRequest):
    model_config = example(
        {
            "metric": "stalls",
            "direction": "lower",
            "guardrails": [{"metric": "bitrate", "at_least": -2, "percent": True}],
            "clusters": 5000,
        }
    )

    clusters: Clusters = Field(description="The main run's planned size, over all arms.")
    level: Level = Field(default=0.05, description="Two-sided, and split evenly over arms and segments.")
    minimum_effect: Annotated[Number, Field(ge=0)] = Field(
        default=0, description="The smallest gain worth shipping, in the primary metric's units."
    )
    segment: Id | None = Field(default=None, description="Also decide for each value of this segment.")

    def resolve(self) -> Rule:
        return Rule(self.goal, self.level, self.minimum_effect)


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
