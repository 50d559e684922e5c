"""Each experiment's latest analysis."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

OPAQUE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "results",
        sa.Column("experiment_id", sa.Integer, nullable=False),
        sa.Column("segment", OPAQUE, nullable=False),
        sa.Column("version", sa.BigInteger, nullable=False),
        sa.Column("format", sa.Integer, nullable=False),
        sa.Column("computed_at", sa.BigInteger),
        sa.Column("analysis", sa.Text),
        sa.Column("unavailable", sa.Text),
        sa.Column("job_id", OPAQUE),
        sa.PrimaryKeyConstraint("experiment_id", "segment", name="pk_results"),
        sa.ForeignKeyConstraint(["experiment_id"], ["experiments.id"], name="fk_results_experiment_id"),
    )
