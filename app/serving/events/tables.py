"""Keyed by series, so an outcome finds its exposure whichever phase of a study that was in.

The three large tables have no foreign keys and no second index: each would slow every insert.
"""

from sqlalchemy import BigInteger, Column, Double, ForeignKey, Integer, SmallInteger, Table, Text

from app.base.db.columns import Instant, Opaque, metadata

exposures = Table(
    "exposures",
    metadata,
    Column("series_id", Integer, primary_key=True),
    Column("cluster_id", Opaque, primary_key=True),
    Column("unit_id", Opaque, primary_key=True),
    Column("experiment_id", Integer, nullable=False),
    Column("revision", Integer, nullable=False),
    Column("library_row", Integer, nullable=False),
    Column("arm", SmallInteger, nullable=False),  # the recipe's, as an index into the design's arms
    Column("exposed_at", Instant, nullable=False),
    Column("served_arm", Text),  # only where the caller reported another arm
    sqlite_with_rowid=False,
)

outcomes = Table(
    "outcomes",
    metadata,
    Column("series_id", Integer, primary_key=True),
    Column("cluster_id", Opaque, primary_key=True),
    Column("unit_id", Opaque, primary_key=True),
    Column("metric", Opaque, primary_key=True),
    Column("value", Double, nullable=False),
    Column("received_at", Instant, nullable=False),
    sqlite_with_rowid=False,
)

segments = Table(
    "segments",
    metadata,
    Column("series_id", Integer, primary_key=True),
    Column("cluster_id", Opaque, primary_key=True),
    Column("name", Opaque, primary_key=True),
    Column("value", Opaque, nullable=False),
    sqlite_with_rowid=False,
)

# The names of each log's metrics and segments, which would otherwise take a scan to list.
log_fields = Table(
    "log_fields",
    metadata,
    Column("series_id", Integer, ForeignKey("series.id"), primary_key=True),
    Column("kind", Opaque, primary_key=True),
    Column("name", Opaque, primary_key=True),
)

# Rises with every commit that changes a log.
log_versions = Table(
    "log_versions",
    metadata,
    Column("series_id", Integer, ForeignKey("series.id"), primary_key=True),
    Column("version", BigInteger, nullable=False),
)
