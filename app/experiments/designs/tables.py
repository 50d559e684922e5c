from sqlalchemy import JSON, Column, Float, Table, Text

from app.base.db.columns import Instant, Opaque, metadata

# The cuts are stored, never rebuilt: another release of a numerical library could round them differently.
designs = Table(
    "designs",
    metadata,
    Column("id", Opaque, primary_key=True),
    Column("name", Text),
    Column("arms", JSON, nullable=False),
    Column("request", JSON, nullable=False),
    Column("pooled_rho_t", Float, nullable=False),
    Column("row_cuts", JSON, nullable=False),
    Column("arm_cuts", JSON, nullable=False),
    Column("components", JSON, nullable=False),
    Column("created_at", Instant, nullable=False),
)
