"""An experiment's details, audience, overrides, rounds and archiving."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

OPAQUE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.add_column("series", sa.Column("recipe", sa.Integer, nullable=False, server_default="1"))
    op.add_column("series", sa.Column("audience", sa.JSON))
    op.add_column("series", sa.Column("overrides", sa.JSON))
    op.add_column("series", sa.Column("archived_at", sa.BigInteger))
    op.add_column("experiments", sa.Column("details", sa.JSON))
    op.add_column("experiments", sa.Column("serve_where", sa.JSON))
    op.add_column("experiments", sa.Column("paused_by", sa.Text))
    op.add_column("experiments", sa.Column("paused_at", sa.BigInteger))
    op.add_column("revisions", sa.Column("rules", sa.JSON))
    op.create_table(
        "rounds",
        *(sa.Column(name, sa.Integer, nullable=False) for name in ("experiment_id", "number", "revision")),
        sa.Column("starts_at", sa.BigInteger, nullable=False),
        sa.Column("cuts", sa.JSON, nullable=False),
        sa.PrimaryKeyConstraint("experiment_id", "number", name="pk_rounds"),
        sa.ForeignKeyConstraint(["experiment_id"], ["experiments.id"], name="fk_rounds_experiment_id"),
    )
    op.create_table(
        "overridden",
        sa.Column("series_id", sa.Integer, nullable=False),
        sa.Column("cluster_id", OPAQUE, nullable=False),
        sa.PrimaryKeyConstraint("series_id", "cluster_id", name="pk_overridden"),
        sa.ForeignKeyConstraint(["series_id"], ["series.id"], name="fk_overridden_series_id"),
    )
