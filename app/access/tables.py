from sqlalchemy import Boolean, Column, Table, Text

from app.db.columns import Instant, Opaque, metadata

api_keys = Table(
    "api_keys",
    metadata,
    Column("id", Opaque, primary_key=True),
    Column("digest", Opaque, nullable=False, unique=True),
    Column("name", Text, nullable=False),
    Column("role", Text, nullable=False),
    Column("from_startup", Boolean, nullable=False),
    Column("created_at", Instant, nullable=False),
    Column("revoked_at", Instant),
)
