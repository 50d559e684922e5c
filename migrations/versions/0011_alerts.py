"""Alerts on experiments."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

OPAQUE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "alerts",
        sa.Column("experiment_id", sa.Integer, nullable=False),
        sa.Column("subject", OPAQUE, nullable=False),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("message", sa.Text, nullable=False),
        sa.Column("metric", sa.Text),
        sa.Column("arm", sa.Text),
        sa.Column("paused", sa.Boolean, nullable=False),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("experiment_id", "subject", name="pk_alerts"),
        sa.ForeignKeyConstraint(["experiment_id"], ["experiments.id"], name="fk_alerts_experiment_id"),
    )
