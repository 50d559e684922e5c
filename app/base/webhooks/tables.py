from sqlalchemy import JSON, Column, ForeignKey, Integer, Table, Text

from app.base.db.columns import Instant, Opaque, metadata

webhooks = Table(
    "webhooks",
    metadata,
    Column("id", Opaque, primary_key=True),
    Column("url", Text, nullable=False),
    Column("events", JSON(none_as_null=True)),  # null for every type
    Column("format", Text, nullable=False),
    Column("secret", Text, nullable=False),  # not hashed, since signing needs it
    Column("created_at", Instant, nullable=False),
)

deliveries = Table(
    "webhook_deliveries",
    metadata,
    Column("id", Opaque, primary_key=True),
    Column("webhook_id", Opaque, ForeignKey("webhooks.id", ondelete="CASCADE"), nullable=False, index=True),
    Column("type", Text, nullable=False),
    Column("body", Text, nullable=False),
    Column("state", Text, nullable=False),
    Column("attempts", Integer, nullable=False),
    Column("outcome", Text),
    Column("next_attempt_at", Instant, index=True),  # null once it is delivered or has failed
    Column("created_at", Instant, nullable=False, index=True),
)
