"""Keys, jobs, designs, experiments and the log."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

OPAQUE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
INSTANT = sa.BigInteger


def required(name: str, kind: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False)


def table(name: str, key: list[str], *parts: Any, **options: Any) -> None:
    op.create_table(name, *parts, sa.PrimaryKeyConstraint(*key, name=f"pk_{name}"), **options)


def refers(owner: str, column: str, target: str, **options: Any) -> sa.ForeignKeyConstraint:
    return sa.ForeignKeyConstraint([column], [f"{target}.id"], name=f"fk_{owner}_{column}", **options)


def upgrade() -> None:
    _keys_and_jobs()
    _experiments()
    _log()


def _keys_and_jobs() -> None:
    table(
        "api_keys",
        ["id"],
        required("id", OPAQUE),
        required("digest", OPAQUE),
        required("name", sa.Text),
        required("role", sa.Text),
        required("from_startup", sa.Boolean),
        required("created_at", INSTANT),
        sa.Column("revoked_at", INSTANT),
        sa.UniqueConstraint("digest", name="uq_api_keys_digest"),
    )
    table(
        "jobs",
        ["id"],
        required("id", OPAQUE),
        required("kind", sa.Text),
        required("state", sa.Text),
        required("progress", sa.Float),
        required("request", sa.JSON),
        sa.Column("result", sa.JSON),
        sa.Column("error", sa.Text),
        required("attempts", sa.Integer),
        sa.Column("lease", sa.Text),
        sa.Column("lease_until", INSTANT),
        sa.Column("release", sa.Text),
        required("created_at", INSTANT),
        sa.Column("finished_at", INSTANT),
    )
    op.create_index("ix_jobs_state", "jobs", ["state"])
    op.create_index("ix_jobs_created_at", "jobs", ["created_at"])
    table(
        "job_chunks",
        ["job_id", "step", "item"],
        required("job_id", OPAQUE),
        required("step", sa.Integer),
        required("item", sa.Integer),
        required("attempts", sa.Integer),
        sa.Column("result", sa.LargeBinary),
        refers("job_chunks", "job_id", "jobs", ondelete="CASCADE"),
    )


def _experiments() -> None:
    table(
        "designs",
        ["id"],
        required("id", OPAQUE),
        required("arms", sa.JSON),
        required("request", sa.JSON),
        required("pooled_rho_t", sa.Float),
        required("row_cuts", sa.JSON),
        required("arm_cuts", sa.JSON),
        required("components", sa.JSON),
        required("created_at", INSTANT),
    )
    table(
        "layers",
        ["id"],
        required("id", sa.Integer),
        sa.Column("name", OPAQUE),
        required("salt", sa.Text),
        required("used", sa.BigInteger),
        sa.UniqueConstraint("name", name="uq_layers_name"),
    )
    table(
        "series",
        ["id"],
        required("id", sa.Integer),
        required("key", OPAQUE),
        required("layer_id", sa.Integer),
        required("positions", sa.JSON),
        required("released", sa.Boolean),
        sa.Column("revision", sa.Integer),
        sa.UniqueConstraint("key", name="uq_series_key"),
        refers("series", "layer_id", "layers"),
    )
    op.create_index("ix_series_layer_id", "series", ["layer_id"])
    table(
        "experiments",
        ["id"],
        required("id", sa.Integer),
        required("key", OPAQUE),
        required("series_id", sa.Integer),
        sa.Column("phase", sa.Text),
        required("design_id", OPAQUE),
        required("salt", sa.Text),
        required("configs", sa.JSON),
        required("positions", sa.JSON),
        required("status", sa.Text),
        required("traffic", sa.Float),
        sa.Column("shipped", sa.Text),
        required("created_at", INSTANT),
        sa.Column("started_at", INSTANT),
        sa.Column("stopped_at", INSTANT),
        sa.UniqueConstraint("key", name="uq_experiments_key"),
        refers("experiments", "series_id", "series"),
        refers("experiments", "design_id", "designs"),
    )
    op.create_index("ix_experiments_series_id", "experiments", ["series_id"])
    table(
        "revisions",
        ["series_id", "revision"],
        required("series_id", sa.Integer),
        required("revision", sa.Integer),
        required("experiment_id", sa.Integer),
        required("status", sa.Text),
        required("slices", sa.JSON),
        required("default_arm", sa.Integer),
        required("created_at", INSTANT),
        refers("revisions", "series_id", "series"),
        refers("revisions", "experiment_id", "experiments"),
    )


def _log() -> None:
    def by_cluster(name: str, key: list[str], *columns: sa.Column[Any]) -> None:
        keys = [required("series_id", sa.Integer), *(required(part, OPAQUE) for part in ["cluster_id", *key])]
        table(name, [column.name for column in keys], *keys, *columns, sqlite_with_rowid=False)

    by_cluster(
        "exposures",
        ["unit_id"],
        required("experiment_id", sa.Integer),
        required("revision", sa.Integer),
        required("library_row", sa.Integer),
        required("arm", sa.SmallInteger),
        required("exposed_at", INSTANT),
        sa.Column("served_arm", sa.Text),
    )
    by_cluster(
        "outcomes", ["unit_id", "metric"], required("value", sa.Double), required("received_at", INSTANT)
    )
    by_cluster("segments", ["name"], required("value", OPAQUE))
    table(
        "log_fields",
        ["series_id", "kind", "name"],
        required("series_id", sa.Integer),
        required("kind", OPAQUE),
        required("name", OPAQUE),
        refers("log_fields", "series_id", "series"),
    )
    table(
        "log_versions",
        ["series_id"],
        required("series_id", sa.Integer),
        required("version", sa.BigInteger),
        refers("log_versions", "series_id", "series"),
    )
