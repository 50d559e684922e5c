from sqlalchemy import JSON, Column, Float, ForeignKey, Integer, LargeBinary, Table, Text

from app.base.db.columns import Instant, Opaque, metadata

jobs = Table(
    "jobs",
    metadata,
    Column("id", Opaque, primary_key=True),
    Column("kind", Text, nullable=False),
    Column("name", Text),  # the request's, to find the job by
    Column("state", Text, nullable=False, index=True),
    Column("progress", Float, nullable=False),
    Column("request", JSON, nullable=False),
    Column("result", JSON(none_as_null=True)),
    Column("error", Text),
    Column("attempts", Integer, nullable=False),  # drivers that took it and have not handed it back
    Column("lease", Text),  # a token that only the current driver holds
    Column("lease_until", Instant),
    Column("release", Text),  # the Mixwell version that saved its chunks
    Column("created_at", Instant, nullable=False, index=True),
    Column("finished_at", Instant),
)

# Kept only until their job ends.
chunks = Table(
    "job_chunks",
    metadata,
    Column("job_id", Opaque, ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    Column("step", Integer, primary_key=True),
    Column("item", Integer, primary_key=True),
    Column("attempts", Integer, nullable=False),  # starts since it was first lost with a worker
    Column("result", LargeBinary),
)
