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
    Column("recipe", Integer, nullable=False, server_default="1"),
    Column("audience", JSON),
    Column("overrides", JSON),  # each cluster's arm
    Column("archived_at", Instant),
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
    Column("details", JSON),  # the fields of ExperimentDetails that are set
    Column("serve_where", JSON),
    Column("paused_by", Text),
    Column("paused_at", Instant),
)

# Round 0 is the experiment's design, and has no row.
rounds = Table(
    "rounds",
    metadata,
    Column("experiment_id", Integer, ForeignKey("experiments.id"), primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("revision", Integer, nullable=False),  # the first whose snapshot has it
    Column("starts_at", Instant, nullable=False),
    Column("cuts", JSON, nullable=False),
)

# Every cluster that has ever had an override. Results leave them out.
overridden = Table(
    "overridden",
    metadata,
    Column("series_id", Integer, ForeignKey("series.id"), primary_key=True),
    Column("cluster_id", Opaque, primary_key=True),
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
    Column("rules", JSON),  # the snapshot's recipe, audience, overrides and serve_where, where they are set
)
