"""The overview, and a list of each kind of thing."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from fastapi import Response
from sqlalchemy import Connection

from app.analysis.datasets import service as datasets
from app.analysis.metrics import service as metrics
from app.base.db.paging import Page, Paging, PagingByName
from app.base.jobs import service as jobs
from app.base.web.route import allow
from app.dashboard import formats
from app.dashboard.route import UseVisit, page_router
from app.dashboard.sheets import Sheet, SheetColumn
from app.dashboard.templating import link
from app.dashboard.terms import Vocabulary
from app.dashboard.verdicts import headline
from app.dashboard.views.metrics import describe, metric_link
from app.dashboard.visit import Visit
from app.experiments import service as experiments
from app.experiments.designs import service as designs
from app.experiments.designs.service import DesignSummary
from app.studies.replies import StudySummary
from app.studies.view import list_studies
from mixwell.api.schema import validate

T = TypeVar("T")

router = page_router()

_NAMED_ARMS = 4
_RECENT = 5
_CREATED = SheetColumn("created_at", "Created", "time")


@dataclass(frozen=True)
class ListPage(Generic[T]):
    name: str
    fetch: Callable[[Connection, Paging], Page[T]]
    columns: Callable[[Vocabulary], Sequence[SheetColumn]]
    row: Callable[[T, Vocabulary], Sequence[object]]

    def sheet(self, visit: Visit, items: Sequence[T]) -> Sheet:
        rows = [self.row(visit.see(item), visit.terms) for item in items]
        return Sheet(self.name, self.name.capitalize(), self.columns(visit.terms), rows)

    def view(self, visit: UseVisit) -> Response:
        """A download has every page."""
        whole = visit.query("csv") is not None
        asked = {"name": (visit.query("name") or "").strip() or None, "limit": 500 if whole else 50}
        paging = validate(PagingByName, asked | {"cursor": None if whole else visit.query("cursor")})
        with visit.runtime.db.read() as conn:
            page = self.fetch(conn, paging)
            items = page.items
            while whole and page.next is not None:
                page = self.fetch(conn, paging.model_copy(update={"cursor": page.next}))
                items += page.items
        return visit.page("list.html", [self.sheet(visit, items)], name=self.name, older=page.next)


def name_arms(arms: Sequence[str]) -> str:
    if len(arms) <= _NAMED_ARMS:
        return ", ".join(arms)
    return f"{', '.join(arms[: _NAMED_ARMS - 1])} and {len(arms) - _NAMED_ARMS + 1} more"


def describe_design(design: DesignSummary, t: Vocabulary) -> str:
    name = f"{design.name}: " if design.name else ""
    return f"{name}{design_kind(design.request, t)}; {name_arms(design.arms)}"


def design_kind(request: Mapping[str, Any], t: Vocabulary) -> str:
    """How a design mixes, in words, from the request that made it."""
    values = request.get("rho_t") or request.get("kappa") or request.get("alpha")
    if not values:
        return "Custom mixing"
    if len(values) > 1:
        return f"A pilot of {len(values)} designs"
    words = t.mixing(values[0]) if "rho_t" in request else "some mixing"
    return words[:1].upper() + words[1:] + (", in groups" if "groups" in request else "")


def _study_row(study: StudySummary, _: Vocabulary) -> Sequence[object]:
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
    lambda t: [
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
    lambda t: [
        SheetColumn("key", "Key"),
        SheetColumn("status", "State", "state"),
        SheetColumn("traffic", "Traffic", "percent"),
        SheetColumn("arms", "Arms"),
        SheetColumn("shipped", "Shipped"),
        SheetColumn("layer", "Layer"),
        _CREATED,
    ],
    lambda e, t: (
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
    lambda t: [
        SheetColumn("id", "Design"),
        SheetColumn("kind", "Mixing"),
        SheetColumn("pooled_rho_t", "rho_t", "correlation"),
        SheetColumn("arms", "Arms"),
        _CREATED,
    ],
    lambda d, t: (
        link("designs", d.id, d.name),
        design_kind(d.request, t),
        d.pooled_rho_t,
        name_arms(d.arms),
        d.created_at,
    ),
)
DATASETS = ListPage(
    "datasets",
    datasets.list_datasets,
    lambda t: [
        SheetColumn("name", "Name"),
        SheetColumn("clusters", t.Clusters, "count"),
        SheetColumn("units", t.Units, "count"),
        SheetColumn("arms", "Arms"),
        SheetColumn("metrics", "Metrics"),
        _CREATED,
    ],
    lambda d, t: (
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
    lambda t: [
        SheetColumn("kind", "Job"),
        SheetColumn("name", "Name"),
        SheetColumn("state", "State", "state"),
        SheetColumn("progress", "Progress", "percent"),
        _CREATED,
        SheetColumn("id", "Id"),
        SheetColumn("error", "Error"),
    ],
    lambda j, t: (
        link("jobs", j.id, formats.words(j.kind)),
        j.name,
        j.state,
        j.progress,
        j.created_at,
        j.id,
        j.error,
    ),
)
METRICS = ListPage(
    "metrics",
    metrics.list_metrics,
    lambda t: [
        SheetColumn("name", "Name"),
        SheetColumn("definition", "Definition"),
        SheetColumn("direction", "Better is"),
        SheetColumn("description", "Description"),
        SheetColumn("updated_at", "Changed", "time"),
    ],
    lambda m, t: (metric_link(m.name), describe(m, t), m.direction, m.description, m.updated_at),
)
_OVERVIEW: tuple[ListPage[Any], ...] = (STUDIES, EXPERIMENTS, DATASETS)

router.add_api_route("/datasets", DATASETS.view, name="datasets_page", openapi_extra=allow("read"))
router.add_api_route("/designs", DESIGNS.view, name="designs_page", openapi_extra=allow("read"))
# Prometheus has /metrics.
router.add_api_route("/saved-metrics", METRICS.view, name="metrics_page", openapi_extra=allow("read"))


@router.get("/studies", openapi_extra=allow("read"))
def studies_page(visit: UseVisit) -> Response:
    return replace(STUDIES, fetch=partial(list_studies, archived=bool(visit.query("archived")))).view(visit)


@router.get("/experiments", openapi_extra=allow("read"))
def experiments_page(visit: UseVisit) -> Response:
    fetch = partial(experiments.list_experiments, archived=bool(visit.query("archived")))
    return replace(EXPERIMENTS, fetch=fetch).view(visit)


@router.get("/jobs", openapi_extra=allow("read"))
def jobs_page(visit: UseVisit) -> Response:
    """By kind too, since the refreshes of live results soon bury the rest."""
    return replace(JOBS, fetch=partial(jobs.list_jobs, kind=visit.query("kind"))).view(visit)


@router.get("/", openapi_extra=allow("read"))
def overview_page(visit: UseVisit) -> Response:
    with visit.runtime.db.read() as conn:
        recent = [
            listing.sheet(visit, listing.fetch(conn, Paging(limit=_RECENT)).items) for listing in _OVERVIEW
        ]
    return visit.page("overview.html", recent)
