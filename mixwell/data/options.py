"""How a file becomes a dataset. One model serves query parameters, forms and command-line flags."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationError

from mixwell.data.files.options import ReadOptions
from mixwell.errors import InvalidValue

MAX_CLUSTER_COLUMNS = 8


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else [] if value is None else value


class DatasetOptions(ReadOptions):
    """Which columns play which part, besides how the file is read."""

    cluster: Annotated[list[str], Field(max_length=MAX_CLUSTER_COLUMNS), BeforeValidator(_as_list)] = Field(
        default=[],
        description="The column of cluster ids, if unusually named. Several make one id together.",
    )
    unit: str | None = Field(default=None, description="The column of unit ids, if unusually named.")
    arm: str | None = Field(default=None, description="The column of arms, if its name is not a usual one.")
    control: str | None = Field(
        default=None, description="The name of the control arm, unless one plainly is."
    )
    split: bool = Field(
        default=False,
        description="For data with no arms: split the clusters in two by their ids' hash, as an A/A test.",
    )
    metric: list[str] = Field(
        default=[], description="A column of outcomes. By default, every numeric column."
    )
    layout: Literal["units", "cells"] | None = Field(
        default=None, description="Whether a row is one unit, or one cluster's units in one arm."
    )


def parse_options(values: dict[str, Any]) -> DatasetOptions:
    """Options from a form or from flags, where None and empty text mean "not given"."""
    try:
        return DatasetOptions(**{name: value for name, value in values.items() if value not in (None, "")})
    except ValidationError as error:
        first = error.errors()[0]
        raise InvalidValue(f"{first['msg'].removeprefix('Value error, ')}.", str(first["loc"][0])) from None
