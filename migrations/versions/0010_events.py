"""Events, covariates, and the notes of which clusters each commit changed."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"

OPAQUE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.add_column("exposures", sa.Column("round", sa.Integer))
    op.add_column("exposures", sa.Column("started_at", sa.BigInteger))
    op.create_table(
        "covariates",
        sa.Column("series_id", sa.Integer, nullable=False),
        sa.Column("cluster_id", OPAQUE, nullable=False),
        sa.Column("name", OPAQUE, nullable=False),
        sa.Column("number", sa.Double),
        sa.Column("text", OPAQUE),
        sa.PrimaryKeyConstraint("series_id", "cluster_id", "name", name="pk_covariates"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "events",
        sa.Column("cluster_id", OPAQUE, nullable=False),
        sa.Column("id", OPAQUE, nullable=False),
        sa.Column("name", OPAQUE, nullable=False),
        sa.Column("unit_id", OPAQUE),
        sa.Column("value", sa.Double),
        sa.Column("at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("cluster_id", "id", name="pk_events"),
        sa.UniqueConstraint("id", name="uq_events_id"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "event_names",
        sa.Column("name", OPAQUE, nullable=False),
        sa.PrimaryKeyConstraint("name", name="pk_event_names"),
    )
    op.create_table(
        "watched_events",
        sa.Column("name", OPAQUE, nullable=False),
        sa.Column("series_id", sa.Integer, nullable=False),
        sa.PrimaryKeyConstraint("name", "series_id", name="pk_watched_events"),
        sa.ForeignKeyConstraint(["series_id"], ["series.id"], name="fk_watched_events_series_id"),
    )
    op.create_table(
        "log_changes",
        sa.Column("series_id", sa.Integer, nullable=False),
        sa.Column("noted_at", sa.BigInteger, nullable=False),
        sa.Column("token", sa.BigInteger, nullable=False),
        sa.Column("size", sa.Integer, nullable=False),
        sa.Column("cluster_ids", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("series_id", "noted_at", "token", name="pk_log_changes"),
    )
