"""A job: its progress while it runs, then its result."""

import json

from fastapi import Response
from sqlalchemy import Connection

from app.analysis.analyses import service as analyses
from app.analysis.analyses.schemas import ANALYSIS
from app.analysis.datasets import service as datasets
from app.analysis.suggestions import service as suggestions
from app.analysis.tunings import service as tunings
from app.analysis.warehouses import service as warehouses
from app.base.jobs import service
from app.base.jobs.schemas import Job
from app.base.web.route import allow
from app.dashboard import standing
from app.dashboard.findings import Findings
from app.dashboard.forms import Form
from app.dashboard.route import UseVisit, page_router
from app.dashboard.scorecard import Scorecard
from app.dashboard.sheets import Link
from app.dashboard.templating import address, link
from app.dashboard.trade_off import TradeOff
from app.dashboard.views.suggestions import suggestions_page
from app.dashboard.visit import Visit
from app.studies import staged
from mixwell.api.tuning_schemas import TuningResult
from mixwell.errors import NotFound
from mixwell.method.estimation.results import Analysis

router = page_router()

_SHOWN_CHARACTERS = 50_000


@router.get("/jobs/{id}", openapi_extra=allow("read"))
def job_page(id: str, visit: UseVisit) -> Response:
    with visit.runtime.db.read() as conn:
        job = visit.see(service.get(conn, id))
        source = _source(conn, job)
    if job.result is not None and job.kind in (tunings.KIND, staged.TUNING):
        trade_off = TradeOff(TuningResult.model_validate(job.result), visit.terms)
        return visit.page("tuning.html", trade_off.sheets, job=job, source=source, trade_off=trade_off)
    if job.result is not None and job.kind in (analyses.KIND, staged.DECISION):
        analysis = ANALYSIS.validate_python(job.result.get("analysis", job.result))
        if analysis.metrics:
            return _analysis_page(visit, job, source, analysis)
    if job.result is not None and job.kind == suggestions.KIND:
        return suggestions_page(visit, job)
    if job.result is not None and job.kind == warehouses.KIND:
        return visit.redirect(address("datasets", job.result["id"]))
    return visit.page(
        "job.html", job=job, source=source, request=_json(job.request), result=_json(job.result)
    )


@router.post("/jobs/{id}", openapi_extra=allow("analyst"))
def act_on_job(id: str, visit: UseVisit) -> Response:
    def cancel(_: Form) -> None:
        with visit.runtime.db.write() as conn:
            service.cancel(conn, id)

    return visit.act({"cancel": cancel}, lambda: job_page(id, visit))


def _analysis_page(visit: Visit, job: Job, source: Link | None, analysis: Analysis) -> Response:
    asked = list(analysis.metrics) if job.request.get("metrics") or job.kind == staged.DECISION else []
    card = Scorecard(analysis, visit.terms, asked, always_valid=bool(job.request.get("always_valid")))
    findings = Findings.of(card, visit.query)
    shown = {"card": card, "standing": standing.of_analysis(card), "findings": findings}
    return visit.page("analysis.html", findings.sheets, job=job, source=source, **shown)


def _source(conn: Connection, job: Job) -> Link | None:
    """What the job works on, if that is still there."""
    named = (job.request.get("pilot") or {}) if job.kind == tunings.KIND else job.request
    if key := named.get("study"):
        return link("studies", key)
    if key := named.get("experiment"):
        return link("experiments", key)
    try:
        dataset = datasets.get(conn, named.get("dataset_id") or "")
    except NotFound:
        return None
    return link("datasets", dataset.id, dataset.name)


def _json(value: object) -> str | None:
    if value is None:
        return None
    text = json.dumps(value, indent=2, ensure_ascii=False)
    return text if len(text) <= _SHOWN_CHARACTERS else f"{text[:_SHOWN_CHARACTERS]}\n… The API has the rest."
