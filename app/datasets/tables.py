from sqlalchemy import JSON, Column, Table, Text

from app.db.columns import Instant, Opaque, metadata

datasets = Table(
    "datasets",
    metadata,
    Column("id", Opaque, primary_key=True),
    Column("created_at", Instant, nullable=False, index=True),
    Column("name", Text),
    Column("manifest", JSON, nullable=False),  # of the parts, which are files in the data folder
    Column("reading", JSON, nullable=False),  # rows, format, options, unusable and notices
)
