from sqlalchemy import JSON, BigInteger, Boolean, Column, Float, ForeignKey, Integer, Table, Text

from app.base.db.columns import Instant, Opaque, metadata

layers = Table(
    "layers",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", Opaque, unique=True),  # null for a layer that one series has to itself
    Column("salt", Text, nullable=False),
    Column("used", BigInteger, nullable=False),  # positions from here up have never been handed out
)

series = Table(
    "series",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("key", Opaque, nullable=False, unique=True),
    Column("layer_id", Integer, ForeignKey("layers.id"), nullable=False, index=True),
    Column("positions", JSON, nullable=False),  # [start, end) pairs, in the order of enrolment
    Column("released", Boolean, nullable=False),
    Column("revision", Integer),  # the latest; null until it has an experiment
)

experiments = Table(
    "experiments",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("key", Opaque, nullable=False, unique=True),
    Column("series_id", Integer, ForeignKey("series.id"), nullable=False, index=True),
    Column("phase", Text),
    Column("design_id", Opaque, ForeignKey("designs.id"), nullable=False),
    Column("salt", Text, nullable=False),
    Column("configs", JSON, nullable=False),
    Column("positions", JSON, nullable=False),  # its own part of the series' positions
    Column("status", Text, nullable=False),
    Column("traffic", Float, nullable=False),
    Column("shipped", Text),
    Column("created_at", Instant, nullable=False),
    Column("started_at", Instant),
    Column("stopped_at", Instant),
)

# What changes between snapshots. The rest of a snapshot comes from rows that never change.
revisions = Table(
    "revisions",
    metadata,
    Column("series_id", Integer, ForeignKey("series.id"), primary_key=True),
    Column("revision", Integer, primary_key=True),
    Column("experiment_id", Integer, ForeignKey("experiments.id"), nullable=False),
    Column("status", Text, nullable=False),
    Column("slices", JSON, nullable=False),
    Column("default_arm", Integer, nullable=False),
    Column("created_at", Instant, nullable=False),
)
