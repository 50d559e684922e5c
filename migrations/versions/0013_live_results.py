"""Logs' mirrors, the history of results, and what tells when results are due."""

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"

OPAQUE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "log_mirrors",
        sa.Column("series_id", sa.Integer, nullable=False),
        sa.Column("token", sa.Text, nullable=False),
        sa.Column("mirror", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("series_id", name="pk_log_mirrors"),
        sa.ForeignKeyConstraint(["series_id"], ["series.id"], name="fk_log_mirrors_series_id"),
    )
    op.create_table(
        "result_history",
        sa.Column("experiment_id", sa.Integer, nullable=False),
        sa.Column("at", sa.BigInteger, nullable=False),
        sa.Column("point", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("experiment_id", "at", name="pk_result_history"),
        sa.ForeignKeyConstraint(
            ["experiment_id"], ["experiments.id"], name="fk_result_history_experiment_id"
        ),
    )
    op.add_column("results", sa.Column("settings", sa.Text))
    for name in ("clusters", "expires_at", "renew_at", "full_pass_at"):
        op.add_column("results", sa.Column(name, sa.BigInteger))
    op.add_column("results", sa.Column("full_pass_job_id", OPAQUE))
