"""The overview, and a list of each kind of thing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from fastapi import Response
from sqlalchemy import Connection

from app.dashboard import formats
from app.dashboard.route import UseVisit, page_router
from app.dashboard.sheets import Column, Sheet
from app.dashboard.templating import link
from app.dashboard.verdicts import headline
from app.datasets import service as datasets
from app.designs import service as designs
from app.designs.schemas import DesignSummary
from app.experiments import service as experiments
from app.jobs import service as jobs
from app.schema import Page, Paging
from app.studies.replies import StudySummary
from app.studies.view import list_studies
from app.web.route import allow

T = TypeVar("T")

router = page_router()

_NAMED_ARMS = 4
_RECENT = 5
_CREATED = Column("created_at", "Created", "time")


@dataclass(frozen=True)
class Listing(Generic[T]):
    name: str
    fetch: Callable[[Connection, Paging], Page[T]]
    columns: Sequence[Column]
    row: Callable[[T], Sequence[object]]

    def sheet(self, items: Sequence[T]) -> Sheet:
        return Sheet(self.name, self.name.capitalize(), self.columns, [self.row(item) for item in items])

    def everything(self, conn: Connection) -> list[T]:
        page = self.fetch(conn, Paging(limit=500))
        items = page.items
        while page.next is not None:
            page = self.fetch(conn, Paging(limit=500, cursor=page.next))
            items += page.items
        return items

    def view(self, visit: UseVisit) -> Response:
        with visit.runtime.db.read() as conn:
            page = self.fetch(conn, Paging(cursor=visit.query("cursor")))
            items = self.everything(conn) if visit.query("csv") else page.items
        return visit.page("list.html", [self.sheet(items)], name=self.name, older=page.next)


def name_arms(arms: Sequence[str]) -> str:
    if len(arms) <= _NAMED_ARMS:
        return ", ".join(arms)
    return f"{', '.join(arms[: _NAMED_ARMS - 1])} and {len(arms) - _NAMED_ARMS + 1} more"


def describe_design(design: DesignSummary) -> str:
    rho_t = ", ".join(map(formats.short, design.request.get("rho_t", [design.pooled_rho_t])))
    return f"{_kind(design)} at rho_t {rho_t}: {name_arms(design.arms)}"


def _kind(design: DesignSummary) -> str:
    values: list[float] = next(
        (design.request[name] for name in ("rho_t", "kappa", "alpha") if name in design.request), []
    )
    kind = "Grouped" if "groups" in design.request else "Dirichlet"
    return "Custom" if not values else "Pilot" if len(values) > 1 else kind


def _study_row(study: StudySummary) -> Sequence[object]:
    decision = study.decision
    outcome, claim = (headline(decision), decision.claim) if decision else (None, None)
    return (
        link("studies", study.key),
        study.stage,
        name_arms(study.arms),
        outcome,
        claim,
        study.shipped,
        study.created_at,
    )


STUDIES = Listing(
    "studies",
    list_studies,
    [
        Column("key", "Key"),
        Column("stage", "Stage", "state"),
        Column("arms", "Arms"),
        Column("decision", "Decision"),
        Column("claim", "Claim", "state"),
        Column("shipped", "Shipped"),
        _CREATED,
    ],
    _study_row,
)
EXPERIMENTS = Listing(
    "experiments",
    experiments.list_experiments,
    [
        Column("key", "Key"),
        Column("status", "State", "state"),
        Column("traffic", "Traffic", "percent"),
        Column("arms", "Arms"),
        Column("shipped", "Shipped"),
        Column("layer", "Layer"),
        _CREATED,
    ],
    lambda e: (
        link("experiments", e.key),
        e.status,
        e.traffic,
        name_arms(e.arms),
        e.shipped,
        e.layer,
        e.created_at,
    ),
)
DESIGNS = Listing(
    "designs",
    designs.list_designs,
    [
        Column("id", "Design"),
        Column("kind", "Kind"),
        Column("pooled_rho_t", "Pooled rho_t", "correlation"),
        Column("arms", "Arms"),
        _CREATED,
    ],
    lambda d: (link("designs", d.id), _kind(d), d.pooled_rho_t, name_arms(d.arms), d.created_at),
)
DATASETS = Listing(
    "datasets",
    datasets.list_datasets,
    [
        Column("name", "Name"),
        Column("clusters", "Clusters", "count"),
        Column("units", "Units", "count"),
        Column("arms", "Arms"),
        Column("metrics", "Metrics"),
        _CREATED,
    ],
    lambda d: (
        link("datasets", d.id, d.name),
        d.clusters,
        d.units,
        name_arms(d.arms),
        name_arms(d.metrics),
        d.created_at,
    ),
)
JOBS = Listing(
    "jobs",
    jobs.list_jobs,
    [
        Column("kind", "Job"),
        Column("state", "State", "state"),
        Column("progress", "Progress", "percent"),
        _CREATED,
        Column("id", "Id"),
        Column("error", "Error"),
    ],
    lambda j: (link("jobs", j.id, formats.words(j.kind)), j.state, j.progress, j.created_at, j.id, j.error),
)
_OVERVIEW: tuple[Listing[Any], ...] = (STUDIES, EXPERIMENTS, DATASETS)

for _listing in (*_OVERVIEW, DESIGNS):
    router.add_api_route(
        f"/{_listing.name}", _listing.view, name=f"{_listing.name}_page", openapi_extra=allow("read")
    )


@router.get("/jobs", openapi_extra=allow("read"))
def jobs_page(visit: UseVisit) -> Response:
    """By kind too, since the refreshes of live results soon bury the rest."""
    return replace(JOBS, fetch=partial(jobs.list_jobs, kind=visit.query("kind"))).view(visit)


@router.get("/", openapi_extra=allow("read"))
def overview_page(visit: UseVisit) -> Response:
    with visit.runtime.db.read() as conn:
        recent = [listing.sheet(listing.fetch(conn, Paging(limit=_RECENT)).items) for listing in _OVERVIEW]
    return visit.page("overview.html", recent)
