from typing import Annotated, Literal

from pydantic import Field

from app.schema import Request

Name = Annotated[str, Field(min_length=1, max_length=255)]


class SqlQuery(Request):
    """Names are quoted in the query, so give them in the case that the database stores."""

    dialect: Literal["postgresql", "duckdb"] = "postgresql"
    revision: int | None = Field(default=None, ge=0, lt=2**31, description="The current one by default.")
    table: str = Field(
        default="units",
        max_length=255,
        pattern=r"^[^.]+(\.[^.]+){0,2}$",
        description="The table or view of ids to read. A dot follows a schema's name.",
    )
    cluster: Name = Field(default="cluster_id", description="Its column of cluster ids: text or integers.")
    unit: Name = Field(default="unit_id", description="Its column of unit ids: text or integers.")
