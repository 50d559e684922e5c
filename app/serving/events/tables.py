"""Logs are keyed by series, so an outcome finds its exposure whichever phase of a study that was in.

The large tables have no foreign keys and no index that they can do without: each would slow every insert.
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
    Column("round", Integer),  # null for the experiment's own design
    Column("started_at", Instant),  # when the cluster began, where the caller said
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

covariates = Table(
    "covariates",
    metadata,
    Column("series_id", Integer, primary_key=True),
    Column("cluster_id", Opaque, primary_key=True),
    Column("name", Opaque, primary_key=True),
    Column("number", Double),
    Column("text", Opaque),  # where it is no number
    sqlite_with_rowid=False,
)

# Events belong to no series.
events = Table(
    "events",
    metadata,
    Column("cluster_id", Opaque, primary_key=True),
    Column("id", Opaque, primary_key=True, unique=True),
    Column("name", Opaque, nullable=False),
    Column("unit_id", Opaque),
    Column("value", Double),
    Column("at", Instant, nullable=False),
    sqlite_with_rowid=False,
)

event_names = Table("event_names", metadata, Column("name", Opaque, primary_key=True))

# The events that a log's metrics use. A new event of such a name is a change to that log.
watched_events = Table(
    "watched_events",
    metadata,
    Column("name", Opaque, primary_key=True),
    Column("series_id", Integer, ForeignKey("series.id"), primary_key=True),
)

# The names of each log's metrics, segments and covariates, which would otherwise take a scan to list.
log_fields = Table(
    "log_fields",
    metadata,
    Column("series_id", Integer, ForeignKey("series.id"), primary_key=True),
    Column("kind", Opaque, primary_key=True),
    Column("name", Opaque, primary_key=True),
)

# Each commit adds a row for each log that it changed, and a refresh deletes the rows that it has taken in.
# No high-water mark could stand for them, since PostgreSQL commits out of order.
log_changes = Table(
    "log_changes",
    metadata,
    Column("series_id", Integer, primary_key=True),
    Column("noted_at", BigInteger, primary_key=True),  # microseconds
    Column("token", BigInteger, primary_key=True),  # random
    Column("size", Integer, nullable=False),
    Column("cluster_ids", Text, nullable=False),  # a JSON list of `size` ids
)

# How many of a log's changes have been taken in.
log_versions = Table(
    "log_versions",
    metadata,
    Column("series_id", Integer, ForeignKey("series.id"), primary_key=True),
    Column("version", BigInteger, nullable=False),
)
