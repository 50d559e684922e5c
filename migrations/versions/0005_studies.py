"""Studies, and the record of who did what to them."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

OPAQUE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "studies",
        sa.Column("key", OPAQUE, nullable=False),
        sa.Column("series_id", sa.Integer, nullable=False),
        sa.Column("record", sa.JSON, nullable=False),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("key", name="pk_studies"),
        sa.ForeignKeyConstraint(["series_id"], ["series.id"], name="fk_studies_series_id"),
    )
    op.create_index("ix_studies_created_at", "studies", ["created_at"])
    op.create_table(
        "study_events",
        sa.Column("id", sa.Integer, nullable=False),
        sa.Column("study", OPAQUE, nullable=False),
        sa.Column("at", sa.BigInteger, nullable=False),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("actor", "key_id", "action", "detail")),
        sa.PrimaryKeyConstraint("id", name="pk_study_events"),
        sa.ForeignKeyConstraint(["study"], ["studies.key"], name="fk_study_events_study"),
    )
    op.create_index("ix_study_events_study", "study_events", ["study"])
