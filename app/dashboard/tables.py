from sqlalchemy import Column, Table

from app.db.columns import Instant, Opaque, metadata

sessions = Table(
    "dashboard_sessions",
    metadata,
    Column("digest", Opaque, primary_key=True),
    Column("key_digest", Opaque, nullable=False),
    Column("expires_at", Instant, nullable=False, index=True),
)
