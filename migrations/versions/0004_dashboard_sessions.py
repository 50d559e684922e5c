"""The dashboard's sessions."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

OPAQUE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "dashboard_sessions",
        sa.Column("digest", OPAQUE, nullable=False),
        sa.Column("key_digest", OPAQUE, nullable=False),
        sa.Column("expires_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("digest", name="pk_dashboard_sessions"),
    )
    op.create_index("ix_dashboard_sessions_expires_at", "dashboard_sessions", ["expires_at"])
