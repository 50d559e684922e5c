"""The overview, and a list of each kind of thing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from fastapi import Response
from sqlalchemy import Connection

from app.analysis.datasets import service as datasets
from app.base.db.paging import Page, Paging
from app.base.jobs import service as jobs
from app.base.web.route import allow
from app.dashboard import formats
from app.dashboard.route import UseVisit, page_router
from app.dashboard.sheets import Sheet, SheetColumn
from app.dashboard.templating import link
from app.dashboard.verdicts import headline
from app.experiments import service as experiments
from app.experiments.designs import service as designs
from app.experiments.designs.service import DesignSummary
from app.studies.replies import StudySummary
from app.studies.view import list_studies

T = TypeVar("T")

router = page_router()

_NAMED_ARMS = 4
_RECENT = 5
_CREATED = SheetColumn("created_at", "Created", "time")


@dataclass(frozen=True)
class ListPage(Generic[T]):
    name: str
    fetch: Callable[[Connection, Paging], Page[T]]
    columns: Sequence[SheetColumn]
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


STUDIES = ListPage(
    "studies",
    list_studies,
    [
        SheetColumn("key", "Key"),
        SheetColumn("stage", "Stage", "state"),
        SheetColumn("arms", "Arms"),
        SheetColumn("decision", "Decision"),
        SheetColumn("claim", "Claim", "state"),
        SheetColumn("shipped", "Shipped"),
        _CREATED,
    ],
    _study_row,
)
EXPERIMENTS = ListPage(
    "experiments",
    experiments.list_experiments,
    [
        SheetColumn("key", "Key"),
        SheetColumn("status", "State", "state"),
        SheetColumn("traffic", "Traffic", "percent"),
        SheetColumn("arms", "Arms"),
        SheetColumn("shipped", "Shipped"),
        SheetColumn("layer", "Layer"),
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
DESIGNS = ListPage(
    "designs",
    designs.list_designs,
    [
        SheetColumn("id", "Design"),
        SheetColumn("kind", "Kind"),
        SheetColumn("pooled_rho_t", "Pooled rho_t", "correlation"),
        SheetColumn("arms", "Arms"),
        _CREATED,
    ],
    lambda d: (link("designs", d.id), _kind(d), d.pooled_rho_t, name_arms(d.arms), d.created_at),
)
DATASETS = ListPage(
    "datasets",
    datasets.list_datasets,
    [
        SheetColumn("name", "Name"),
        SheetColumn("clusters", "Clusters", "count"),
        SheetColumn("units", "Units", "count"),
        SheetColumn("arms", "Arms"),
        SheetColumn("metrics", "Metrics"),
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
JOBS = ListPage(
    "jobs",
    jobs.list_jobs,
    [
        SheetColumn("kind", "Job"),
        SheetColumn("state", "State", "state"),
        SheetColumn("progress", "Progress", "percent"),
        _CREATED,
        SheetColumn("id", "Id"),
        SheetColumn("error", "Error"),
    ],
    lambda j: (link("jobs", j.id, formats.words(j.kind)), j.state, j.progress, j.created_at, j.id, j.error),
)
_OVERVIEW: tuple[ListPage[Any], ...] = (STUDIES, EXPERIMENTS, DATASETS)

for _list_page in (*_OVERVIEW, DESIGNS):
    router.add_api_route(
        f"/{_list_page.name}", _list_page.view, name=f"{_list_page.name}_page", openapi_extra=allow("read")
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
