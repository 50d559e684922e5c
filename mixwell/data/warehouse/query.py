"""A query that gives unit rows. This module is quick to import."""

from dataclasses import dataclass, field

from mixwell.errors import MixwellError


class WarehouseFailed(MixwellError):
    """The warehouse cannot be reached, refused the query, or did not finish it in time."""

    code = "warehouse_failed"


@dataclass(frozen=True)
class Query:
    """Unit rows that stay in a database. It sums them, and only a row for each cluster and arm travels.

    Args:
        url: A SQLAlchemy URL, such as `postgresql://user:password@host/database`, or `duckdb:///file`.
        sql: One SELECT with a row for each unit: its cluster, its arm and its outcomes. It runs read-only.
        seconds: The query is stopped after this long.
        max_rows: The query is stopped once it has sent this many rows of sums.

    Example:
        mixwell.analyze(mixwell.Query(url, "SELECT session_id, arm, stalls FROM plays"))
    """

    url: str = field(repr=False)
    sql: str
    seconds: float = 600
    max_rows: int = 100_000_000
