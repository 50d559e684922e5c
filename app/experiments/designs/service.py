"""Stored designs. A design's id is a hash of its content."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from pydantic import Field
from sqlalchemy import Connection, select

from app.base.db.columns import now
from app.base.db.engine import upsert
from app.base.db.paging import Page, Paging, named, page
from app.base.runtime import Runtime
from app.experiments.designs.tables import designs
from mixwell.api.design import (
    Design,
    DesignRequest,
    LibraryReply,
    Moments,
    build_design,
    cuts_of,
    describe_library,
    design_of,
    to_spec,
)
from mixwell.api.schema import Reply
from mixwell.errors import Listing, NotFound, Remedy
from mixwell.method.design.build import check, default_size
from mixwell.method.design.library import Library

# Up to here a library takes milliseconds, less than a wait for a busy worker.
_BUILD_HERE_ENTRIES = 50_000


class DesignSummary(Reply):
    id: str
    name: str | None = None
    arms: list[str]
    request: dict[str, Any] = Field(description="What was asked for, less any custom library.")
    pooled_rho_t: float
    created_at: datetime


class DesignReply(DesignSummary):
    library: LibraryReply
    moments: Moments


@dataclass(frozen=True)
class StoredDesign(Design):
    created_at: datetime


def create(runtime: Runtime, request: DesignRequest) -> StoredDesign:
    """Build and store a design. A repeat gives the same design."""
    built = runtime.pool.call(build_design, request) if _is_large(request) else build_design(request)
    with runtime.db.write() as conn:
        return save(conn, request, built.library)


def _is_large(request: DesignRequest) -> bool:
    if request.library is not None:
        return False
    check(spec := to_spec(request))
    arms, components = len(spec.weights), len(spec.rho_t)
    return (spec.size or default_size(arms, components)) * components * arms > _BUILD_HERE_ENTRIES


def save(conn: Connection, request: DesignRequest, library: Library) -> StoredDesign:
    """Store a library that was built for `request`."""
    design = design_of(request, library)
    row = {"id": design.id, "arms": request.arms, "request": design.request, "pooled_rho_t": library.rho_t}
    conn.execute(
        upsert(conn, designs).on_conflict_do_nothing(),
        row | cuts_of(library) | {"name": request.name, "created_at": now()},
    )
    created_at = conn.execute(select(designs.c.created_at).where(designs.c.id == design.id)).scalar_one()
    return StoredDesign(**vars(design), created_at=created_at)


def get(conn: Connection, design_id: str) -> StoredDesign:
    row = conn.execute(select(designs).where(designs.c.id == design_id)).first()
    if row is None:
        raise NotFound(
            f"There is no design {design_id!r}.", "design_id", Remedy("See {}.", Listing("designs"))
        )
    arrays = (np.array(values, dtype=np.int64) for values in (row.row_cuts, row.arm_cuts, row.components))
    return StoredDesign(row.id, tuple(row.arms), row.request, Library(*arrays), row.created_at)


def list_designs(conn: Connection, paging: Paging) -> Page[DesignSummary]:
    query = select(*(designs.c[name] for name in DesignSummary.model_fields))
    return page(
        conn, named(query, designs.c.name, paging), designs.c.id, paging, DesignSummary.model_validate
    )


def describe(design: StoredDesign) -> DesignReply:
    library, moments = describe_library(design.library)
    figures = {"library": library, "moments": moments, "pooled_rho_t": design.library.rho_t}
    return DesignReply.model_validate(vars(design) | figures | {"name": design.name})
