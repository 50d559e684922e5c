import hashlib
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import orjson
from sqlalchemy import Connection, select

from app.core.design.build import build_library, check, custom_library, default_size
from app.core.design.library import Library
from app.core.design.spec import DesignSpec
from app.db.columns import now
from app.db.engine import upsert
from app.db.paging import page
from app.designs.schemas import (
    CustomLibrary,
    DesignReply,
    DesignRequest,
    DesignSummary,
    LibraryReply,
    Moments,
)
from app.designs.tables import designs
from app.errors import Invalid, NotFound
from app.jobs.pool import Pool
from app.runtime import Runtime
from app.schema import Page, Paging

# Up to here a library takes milliseconds, less than a wait for a busy worker.
_BUILD_HERE_ENTRIES = 50_000


@dataclass(frozen=True)
class Design:
    id: str
    arms: tuple[str, ...]
    request: dict[str, Any]
    library: Library
    created_at: datetime


def create(runtime: Runtime, request: DesignRequest) -> Design:
    """Build and store a design. Its id is a hash of its content, so a repeat gives the same design."""
    library = build(runtime.pool, request)
    with runtime.db.write() as conn:
        return save(conn, request, library)


def build(pool: Pool, request: DesignRequest) -> Library:
    if request.library is not None:
        return _custom(request.library, len(request.arms))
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


def to_spec(request: DesignRequest) -> DesignSpec:
    """For a request that has no custom library."""
    count = len(request.arms)
    weights = [1.0] * count if request.weights is None else request.weights
    if len(weights) != count:
        raise Invalid(
            f"weights has {len(weights)} entries for {count} arms. Give one for each arm.", "weights"
        )
    kappas = request.kappa or [alpha * count for alpha in request.alpha or []]
    rho_t = request.rho_t or [1 / (kappa + 1) for kappa in kappas]
    groups = None if request.groups is None else number_groups(request.arms, request.groups)
    return DesignSpec(
        tuple(weights), tuple(rho_t), groups, request.rho_within, request.library_size, request.seed
    )


def number_groups(arms: list[str], groups: dict[str, list[str]]) -> tuple[int, ...]:
    """Each arm's group, numbered in order of first appearance. Arms in no named group form one group."""
    named: dict[str, str] = {}
    for name, members in groups.items():
        if not members:
            raise Invalid(f"groups.{name} is empty. Name its arms, or remove it.", "groups")
        for arm in members:
            if arm not in arms:
                raise Invalid(f"groups.{name} names {arm!r}, which is not one of the arms.", "groups")
            if named.setdefault(arm, name) != name:
                raise Invalid(
                    f"{arm!r} is in the groups {named[arm]!r} and {name!r}. Keep it in one.", "groups"
                )
    numbers: dict[str | None, int] = {}
    return tuple(numbers.setdefault(named.get(arm), len(numbers)) for arm in arms)


def _custom(library: CustomLibrary, arms: int) -> Library:
    for index, vector in enumerate(library.vectors):
        if len(vector) != arms:
            field = f"library.vectors[{index}]"
            raise Invalid(f"{field} has {len(vector)} entries for {arms} arms. Give one for each arm.", field)
    return custom_library(library.vectors, library.weights)
