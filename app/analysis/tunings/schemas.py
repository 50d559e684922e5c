"""Requests for tunings and power, which may refer to stored data."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from app.analysis.datasets.sources import Source
from mixwell.api.power import PowerRequest
from mixwell.api.schema import Id, example
from mixwell.api.tuning_schemas import ModelRequest, TuningOptions
from mixwell.method.metric import Metric


def _read_definition(value: object) -> object:
    return Metric.model_validate(value) if isinstance(value, dict) else value


# Not MetricRef, whose limits on a name are tighter than this field's were in release 0.1.0.
TextOrMetric = Annotated[str | Metric, BeforeValidator(_read_definition)]


class PilotRequest(Source):
    metric: TextOrMetric | None = Field(
        default=None, description="By default an experiment's primary metric, or the only one."
    )


class TuningRequest(TuningOptions):
    model_config = example(
        {
            "model": {
                "arms": ["control", "high", "low"],
                "beta": [5, 7.5, 2.5],
                "delta": [[0.05, -0.05], [0.1, -0.1], [0.25, -0.25]],
                "sigma2": 1,
                "tau2": 0.43,
            },
            "plan": {"clusters": 100, "size": 50},
        }
    )

    model: ModelRequest | None = None
    pilot: PilotRequest | None = None

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if (self.model is None) == (self.pilot is None):
            raise ValueError("Give either a model, or a pilot to fit one to")
        return self


class PowerFromAnalysis(PowerRequest):
    """Give two of `plan.clusters`, `effect` and `power`; `power` is 0.8 where only one is given."""

    analysis_id: Id | None = Field(
        default=None, description="The job of an analysis that gives the noise, the sizes and the baseline."
    )
    metric: Id | None = Field(default=None, description="Its metric, if it has several.")

    @model_validator(mode="after")
    def _metric_has_analysis(self) -> Self:
        if self.metric is not None and self.analysis_id is None:
            raise ValueError("metric names a metric of an analysis: give analysis_id too")
        return self
