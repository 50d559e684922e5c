"""Names that people give to designs and jobs."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    for table in ("designs", "jobs"):
        op.add_column(table, sa.Column("name", sa.Text))
