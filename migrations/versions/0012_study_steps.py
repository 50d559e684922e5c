"""The steps of adaptive studies."""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    op.create_table(
        "study_steps",
        sa.Column("series_id", sa.Integer, nullable=False),
        sa.Column("number", sa.Integer, nullable=False),
        sa.Column("at", sa.BigInteger, nullable=False),
        *(sa.Column(name, sa.JSON, nullable=False) for name in ("memory", "evidence", "answer")),
        sa.PrimaryKeyConstraint("series_id", "number", name="pk_study_steps"),
        sa.ForeignKeyConstraint(["series_id"], ["series.id"], name="fk_study_steps_series_id"),
    )
