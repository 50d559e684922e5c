from datetime import datetime

from pydantic import Field

from app.core.notice import Notice
from app.datasets.options import DatasetOptions
from app.schema import Reply


class Upload(DatasetOptions):
    name: str | None = Field(
        default=None, max_length=200, description="A label for lists; by default the file's name."
    )


class Dataset(Reply):
    id: str
    name: str | None
    created_at: datetime
    format: str = Field(description="csv, json, parquet or workbook.")
    rows: int = Field(description="Rows of data in the file.")
    units: int = Field(description="The same as rows, unless each row was a cell.")
    clusters: int
    cells: int = Field(description="More than clusters where some cluster holds two arms.")
    arms: list[str] = Field(description="Control first.")
    metrics: list[str]
    segments: dict[str, list[str]] = Field(description="Columns that are constant within clusters.")
    unusable: dict[str, str] = Field(description="Why each other column is no metric.")
    options: dict[str, str] = Field(description="The columns and control in force, and what was guessed.")
    notices: list[Notice]


class Problem(Reply):
    message: str
    field: str | None = Field(description="The option that settles it, if one does.")


class Preview(Reply):
    """As much as could be told about a file. With no `problem`, the same options make a dataset."""

    format: str | None = None
    columns: list[str] = Field(default=[])
    sample: list[list[str | None]] = Field(default=[], description="The first rows, as text.")
    rows: int | None = None
    options: dict[str, str] = Field(
        default={}, description="The columns and control in force, and what was guessed."
    )
    arms: list[str] = Field(default=[])
    metrics: list[str] = Field(default=[])
    unusable: dict[str, str] = Field(default={})
    notices: list[Notice] = Field(default=[])
    problem: Problem | None = None
