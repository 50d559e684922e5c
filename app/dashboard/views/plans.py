"""The planning page: how much traffic a study will take, and how long."""

from typing import Any
from urllib.parse import urlencode

from fastapi import Response

from app.analysis.analyses import service as analyses
from app.base.db.paging import Paging
from app.base.jobs import service as jobs
from app.base.web.route import allow
from app.dashboard import fields, formats
from app.dashboard.forms import Form, given
from app.dashboard.route import UseVisit, page_router
from app.dashboard.sheets import Sheet, SheetColumn
from app.dashboard.terms import Vocabulary
from app.dashboard.visit import Visit
from app.studies import service
from app.studies.schemas import StoredPlanRequest
from mixwell.api.plan import StudyPlan
from mixwell.api.schema import validate
from mixwell.errors import Invalid

router = page_router()

_WAYS = {"adaptive": "Adaptive study", "staged": "Staged study", "plain": "Plain test"}
_STATED = ("baseline", "variance", "rho_u", "plan.size_mean", "plan.size_variance")


@router.get("/plan", openapi_extra=allow("analyst"))
def plan_page(visit: UseVisit) -> Response:
    return _page(visit, None)


@router.post("/plan", openapi_extra=allow("analyst"))
def make_plan(visit: UseVisit) -> Response:
    def plan(form: Form) -> Response:
        return _page(visit, service.plan(visit.runtime, _request(form)))

    return visit.act({"plan": plan}, lambda: _page(visit, None))


def _page(visit: Visit, plan: StudyPlan | None) -> Response:
    with visit.runtime.db.read() as conn:
        recent = jobs.list_jobs(conn, Paging(limit=50), kind=analyses.KIND).items
    past = [
        (job.id, f"{job.name or 'Analysis'}, {formats.time(job.created_at)}")
        for job in recent
        if job.state == "succeeded"
    ]
    carried = {name: visit.form.typed(name) for name in ("metric", "effect", "percent", "settle_seconds")}
    return visit.page(
        "plan.html",
        [_sheet(plan, visit.terms)] if plan else [],
        plan=plan,
        ways=_WAYS,
        analyses=past,
        carried=urlencode({name: value for name, value in carried.items() if value}),
    )


def _request(form: Form) -> StoredPlanRequest:
    form.required("arms", "Give the number of arms, control included.")
    if (form.number("effect") or 0) <= 0:
        raise Invalid("Give the least gain that is worth finding, as a number above 0.", "effect")
    body = given(
        arms=form.integer("arms"),
        effect=form.number("effect"),
        percent=form.typed("percent") == "yes",
        clusters_per_day=form.integer("clusters_per_day"),
        settle_seconds=form.seconds("settle_seconds"),
        level=fields.level(form),
    )
    return validate(StoredPlanRequest, body | _noise(form))


def _noise(form: Form) -> dict[str, Any]:
    """People state standard deviations; the API takes variances."""
    if analysis := form.text("analysis_id"):
        if stated := next((name for name in _STATED if form.text(name)), None):
            raise Invalid("This comes from the past analysis. Empty it, or choose no analysis.", stated)
        return given(analysis_id=analysis, metric=form.text("metric"))
    for name in ("variance", "rho_u", "plan.size_mean"):
        form.required(name, "Fill this in, or choose a past analysis.")
    squares = {}
    for name in ("variance", "plan.size_variance"):
        deviation = form.number(name) or 0
        if not 0 <= deviation <= 1e30:
            raise Invalid("Give a standard deviation, from 0 to 1e30.", name)
        squares[name] = deviation**2
    sizes = {"size_mean": form.number("plan.size_mean"), "size_variance": squares["plan.size_variance"]}
    return given(
        baseline=form.number("baseline"),
        variance=squares["variance"],
        rho_u=form.fraction("rho_u"),
        plan=sizes,
    )


def _sheet(plan: StudyPlan, t: Vocabulary) -> Sheet:
    columns = [
        SheetColumn("way", "Way"),
        SheetColumn("expected_clusters", f"{t.Clusters} expected", "count"),
        SheetColumn("clusters_if_no_gain", "If no arm gains", "count"),
        SheetColumn("most_clusters", "At most", "count"),
        SheetColumn("expected_days", "Days expected", "number"),
        SheetColumn("most_days", "At most", "number"),
        SheetColumn("power", "Finds the gain", "percent"),
        SheetColumn("note", "Note"),
    ]
    rows = [
        (title, *(getattr(getattr(plan, way), column.name) for column in columns[1:]))
        for way, title in _WAYS.items()
    ]
    return Sheet("plan", "The ways, side by side", columns, rows)
