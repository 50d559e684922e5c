"""Stored designs. A design's id is a hash of its content."""

import hashlib
from datetime import datetime
from typing import Any

import numpy as np
import orjson
from pydantic import Field
from sqlalchemy import Connection, select

from app.base.db.columns import now
from app.base.db.engine import upsert
from app.base.db.paging import Page, Paging, page
from app.base.jobs.pool import Pool
from app.base.runtime import Runtime
from app.experiments.designs.tables import designs
from mixwell.api.design import (
    Design,
    DesignRequest,
    LibraryReply,
    Moments,
    read_custom_library,
    to_spec,
)
from mixwell.api.schema import Reply
from mixwell.errors import NotFound
from mixwell.method.design.build import build_library, check, default_size
from mixwell.method.design.library import Library

# Up to here a library takes milliseconds, less than a wait for a busy worker.
_BUILD_HERE_ENTRIES = 50_000


class DesignSummary(Reply):
    id: str
    arms: list[str]
    request: dict[str, Any] = Field(description="What was asked for, less any custom library.")
    pooled_rho_t: float
    created_at: datetime


class DesignReply(DesignSummary):
    library: LibraryReply
    moments: Moments


def create(runtime: Runtime, request: DesignRequest) -> Design:
    """Build and store a design. Its id is a hash of its content, so a repeat gives the same design."""
    library = build(runtime.pool, request)
    with runtime.db.write() as conn:
        return save(conn, request, library)


def build(pool: Pool, request: DesignRequest) -> Library:
    if request.library is not None:
        return read_custom_library(request.library, len(request.arms))
    spec = to_spec(request)
    check(spec)
    arms, components = len(spec.weights), len(spec.rho_t)
    entries = (spec.size or default_size(arms, components)) * components * arms
    return build_library(spec) if entries <= _BUILD_HERE_ENTRIES else pool.call(build_library, spec)


def save(conn: Connection, request: DesignRequest, library: Library) -> Design:
    """Store a library that was built for `request`."""
    asked = request.model_dump(exclude={"arms", "library"}, exclude_none=True)
    content = {
        "arms": request.arms,
        "request": asked,
        "row_cuts": library.row_cuts.tolist(),
        "arm_cuts": library.arm_cuts.tolist(),
        "components": library.components.tolist(),
    }
    design_id = f"des_{hashlib.sha256(orjson.dumps(content)).hexdigest()[:24]}"
    row = {**content, "id": design_id, "pooled_rho_t": library.rho_t, "created_at": now()}
    conn.execute(upsert(conn, designs).on_conflict_do_nothing(), row)
    created_at = conn.execute(select(designs.c.created_at).where(designs.c.id == design_id)).scalar_one()
    return Design(design_id, tuple(request.arms), asked, library, created_at)


def get(conn: Connection, design_id: str) -> Design:
    row = conn.execute(select(designs).where(designs.c.id == design_id)).first()
    if row is None:
        raise NotFound(f"There is no design {design_id!r}. GET /v1/designs lists them.", "design_id")
    arrays = (np.array(values, dtype=np.int64) for values in (row.row_cuts, row.arm_cuts, row.components))
    return Design(row.id, tuple(row.arms), row.request, Library(*arrays), row.created_at)


def list_designs(conn: Connection, paging: Paging) -> Page[DesignSummary]:
    query = select(*(designs.c[name] for name in DesignSummary.model_fields))
    return page(conn, query, designs.c.id, paging, DesignSummary.model_validate)


def describe(design: Design) -> DesignReply:
    library = design.library
    return DesignReply(
        id=design.id,
        arms=list(design.arms),
        request=design.request,
        pooled_rho_t=library.rho_t,
        created_at=design.created_at,
        library=LibraryReply(
            vectors=library.vectors.tolist(),
            weights=library.weights.tolist(),
            components=library.components.tolist(),
        ),
        moments=Moments(
            shares=library.shares.tolist(),
            rho_t=library.correlations.tolist(),
            exposure=library.exposure.tolist(),
        ),
    )
