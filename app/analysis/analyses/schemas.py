from typing import Self

from pydantic import Field, TypeAdapter, model_validator

from app.analysis.datasets.sources import Source
from mixwell.api.analysis import AnalysisOptions
from mixwell.api.schema import Name, example
from mixwell.method.estimation.results import Analysis

ANALYSIS = TypeAdapter(Analysis)


class Pilot(Source):
    """An earlier experiment with the same arms, on other clusters."""

    different_clusters: bool = Field(
        default=False,
        description="States that ids found in both the pilot and the data are not the same clusters.",
    )


class AnalysisRequest(AnalysisOptions, Source):
    """Give one of `dataset_id` and `experiment`."""

    model_config = example({"dataset_id": "DATASET_ID", "metrics": ["stalls"], "variance": "cr2"})

    name: Name | None = Field(default=None, description="A label for lists.")
    design_id: str | None = Field(default=None, description="The design that an upload was assigned by.")
    pilot: Pilot | None = Field(default=None, description="Adds the estimator `dm_corrected`.")

    @model_validator(mode="after")
    def _one_statement_of_shares(self) -> Self:
        if self.design_id is not None and self.shares is not None:
            raise ValueError("Give one of design_id and shares, since a design has its own shares")
        if self.experiment is not None and (self.design_id is not None or self.shares is not None):
            raise ValueError(
                "design_id and shares are for uploads; an experiment knows its own, so remove them"
            )
        return self
