from sqlalchemy import BigInteger, Column, ForeignKey, Integer, Table, Text

from app.db.columns import Instant, Opaque, metadata

# An experiment's latest analysis, and the refresh that was last asked for. Versions are its log's.
results = Table(
    "results",
    metadata,
    Column("experiment_id", Integer, ForeignKey("experiments.id"), primary_key=True),
    Column("segment", Opaque, primary_key=True),  # empty for none
    Column("version", BigInteger, nullable=False),
    Column("format", Integer, nullable=False),
    Column("computed_at", Instant),
    Column("analysis", Text),  # JSON
    Column("unavailable", Text),
    Column("job_id", Opaque),
)
