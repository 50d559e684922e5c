"""Webhooks and their deliveries, and the lease on background work."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

OPAQUE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "leases",
        sa.Column("name", OPAQUE, nullable=False),
        sa.Column("holder", sa.Text, nullable=False),
        sa.Column("until", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("name", name="pk_leases"),
    )
    op.create_table(
        "webhooks",
        sa.Column("id", OPAQUE, nullable=False),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("url", "format", "secret")),
        sa.Column("events", sa.JSON),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_webhooks"),
    )
    op.create_table(
        "webhook_deliveries",
        sa.Column("id", OPAQUE, nullable=False),
        sa.Column("webhook_id", OPAQUE, nullable=False),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("type", "body", "state")),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("outcome", sa.Text),
        sa.Column("next_attempt_at", sa.BigInteger),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_webhook_deliveries"),
        sa.ForeignKeyConstraint(
            ["webhook_id"], ["webhooks.id"], name="fk_webhook_deliveries_webhook_id", ondelete="CASCADE"
        ),
    )
    for column in ("webhook_id", "next_attempt_at", "created_at"):
        op.create_index(f"ix_webhook_deliveries_{column}", "webhook_deliveries", [column])
