from sqlalchemy import JSON, Column, ForeignKey, Integer, Table, Text

from app.db.columns import Instant, Opaque, metadata

studies = Table(
    "studies",
    metadata,
    Column("key", Opaque, primary_key=True),
    Column("series_id", Integer, ForeignKey("series.id"), nullable=False),
    Column("record", JSON, nullable=False),  # see store.Record, which carries its own format version
    Column("created_at", Instant, nullable=False, index=True),
)

# Rows are only ever added.
study_events = Table(
    "study_events",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("study", Opaque, ForeignKey("studies.key"), nullable=False, index=True),
    Column("at", Instant, nullable=False),
    Column("actor", Text, nullable=False),
    Column("key_id", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("detail", Text, nullable=False),
)
