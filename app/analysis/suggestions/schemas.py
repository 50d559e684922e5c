"""A suggestion's request and result."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from mixwell.api.goals import GoalRequest
from mixwell.api.schema import Id, Name, Number, Reply, Request, Seed, example
from mixwell.method.decision.space import Parameter, Space
from mixwell.method.estimation.results import Estimator
from mixwell.method.limits import MAX_ARMS
from mixwell.method.notice import Notice

MAX_PARAMETERS = 20
MAX_OBSERVED = 300

Config = dict[str, Any]


class ParameterRequest(Request):
    name: Id
    low: Number
    high: Number
    log: bool = Field(default=False, description="Search on the scale of its logarithm.")
    integer: bool = False

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if self.low >= self.high or math.isclose(self.low, self.high, rel_tol=1e-12, abs_tol=1e-30):
            raise ValueError("low must be below high")
        if self.log and self.low <= 0:
            raise ValueError("low must be above 0 on a log scale")
        if self.integer and (self.low % 1 or self.high % 1 or max(-self.low, self.high) > 2**50):
            raise ValueError("an integer parameter needs whole numbers, within ±2^50, for low and high")
        return self


class AnalysisRef(Request):
    job_id: Id = Field(description="An analysis, or a study's decision, that has succeeded.")
    configs: dict[Id, Config] | None = Field(
        default=None, description="Each arm's parameters. By default those of the experiment analysed."
    )
    estimator: Estimator = "dm"


class Measured(Request):
    """An effect against control, in percent where its guardrail's bounds are."""

    estimate: Number
    se: Annotated[Number, Field(ge=0)]


class Observation(Request):
    """A result from elsewhere, whose errors are taken to be independent of all others."""

    config: Config
    effects: dict[Id, Measured]


class SuggestionRequest(Request):
    """With no `analyses` and no `observations`, the space is filled with Sobol' points."""

    model_config = example(
        {
            "parameters": [
                {"name": "buffer_s", "low": 2, "high": 60, "log": True},
                {"name": "prefetch", "low": 0, "high": 5, "integer": True},
            ],
            "count": 8,
        }
    )

    parameters: list[ParameterRequest] = Field(min_length=1, max_length=MAX_PARAMETERS)
    count: int = Field(default=8, ge=1, lt=MAX_ARMS, strict=True, description="Configurations to propose.")
    control: Config | None = Field(default=None, description="Control's parameters, if it has them.")
    goal: GoalRequest | None = Field(default=None, description="Required with data.")
    analyses: list[AnalysisRef] = Field(default_factory=list, max_length=50)
    observations: list[Observation] = Field(default_factory=list, max_length=MAX_OBSERVED)
    seed: Seed = 0
    name: Name | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for field, names in (
            ("parameters", [parameter.name for parameter in self.parameters]),
            ("analyses", [analysis.job_id for analysis in self.analyses]),
        ):
            if repeated := [name for name in names if names.count(name) > 1]:
                raise ValueError(f"{field} has {repeated[0]!r} twice; give it once")
        if self.goal is None and (self.analyses or self.observations):
            raise ValueError("goal is required with data: give the metric to improve, and its direction")
        return self

    @property
    def space(self) -> Space:
        return Space(tuple(Parameter(**parameter.model_dump()) for parameter in self.parameters))


class PredictedEffect(Reply):
    """The posterior of an effect against control."""

    mean: float
    sd: float
    interval: tuple[float, float] = Field(description="The central 95%.")
    percent: bool


class Suggestion(Reply):
    arm: str | None = Field(description="Null for a configuration that is not an arm.")
    config: Config
    predicted: dict[str, PredictedEffect] = Field(default={}, description="By metric; empty with no data.")
    feasible: float | None = Field(default=None, description="The chance that every guardrail holds.")


class SuggestionResult(Reply):
    method: Literal["sobol", "noisy_expected_improvement"]
    arms: list[str] = Field(description="Control and the batch, as a design or a study takes them.")
    configs: dict[str, Config] = Field(description="As an experiment or a study takes them.")
    suggestions: list[Suggestion]
    best: Suggestion | None = Field(
        description="The best predicted anywhere that is 95% sure to be feasible."
    )
    best_tried: Suggestion | None = Field(description="The same among the configurations observed.")
    unavailable: str | None = Field(description="Why `best` or `best_tried` is null.")
    notices: list[Notice]
