"""Suggestions: the form that asks for configurations to try, and the page that shows them."""

from typing import Any

from fastapi import Response

from app.analysis.analyses import service as analyses
from app.analysis.suggestions import service
from app.analysis.suggestions.schemas import (
    MAX_PARAMETERS,
    ParameterRequest,
    SuggestionRequest,
    SuggestionResult,
)
from app.base.db.paging import Paging
from app.base.jobs import service as jobs
from app.base.jobs.schemas import Job
from app.base.web.route import allow
from app.dashboard import experiment_fields, formats, palette
from app.dashboard.charts import Figure, plain
from app.dashboard.forms import Form, given
from app.dashboard.route import UseVisit, page_router
from app.dashboard.sheets import Sheet, SheetColumn
from app.dashboard.templating import address
from app.dashboard.views.metrics import metric_names
from app.dashboard.visit import Visit
from app.studies import staged
from mixwell.api.schema import validate
from mixwell.errors import Invalid

router = page_router()

_OFFERED = Paging(limit=20)
_PREDICTED = {"predicted": "Predicted effect", "low": "From", "high": "To"}


@router.get("/new/suggestion", openapi_extra=allow("analyst"))
def new_suggestion_page(visit: UseVisit) -> Response:
    with visit.runtime.db.read() as conn:
        kinds = (analyses.KIND, staged.DECISION)
        done = [job for kind in kinds for job in jobs.list_jobs(conn, _OFFERED, kind=kind).items]
        metrics = metric_names(conn)
    offered = [
        (job.id, f"{job.name or formats.words(job.kind)}, {formats.time(job.created_at)}")
        for job in done
        if job.state == "succeeded"
    ]
    return visit.page("new_suggestion.html", analyses=offered, metrics=metrics, most=MAX_PARAMETERS)


@router.post("/new/suggestion", openapi_extra=allow("analyst"))
def create_suggestion(visit: UseVisit) -> Response:
    def create(form: Form) -> str:
        return address("jobs", service.submit(visit.runtime, _request(form)).id)

    return visit.act({"create": create}, lambda: new_suggestion_page(visit))


def suggestions_page(visit: Visit, job: Job) -> Response:
    request, result = validate(SuggestionRequest, job.request), SuggestionResult.model_validate(job.result)
    names = [parameter.name for parameter in request.parameters]
    metric = request.goal.metric_name if request.goal and result.method != "sobol" else None
    columns = [SheetColumn("arm", "Arm"), *(SheetColumn(name, name, "short") for name in names)]
    columns += [SheetColumn(name, label, "number") for name, label in _PREDICTED.items()]
    columns.append(SheetColumn("feasible", "Chance that guardrails hold", "percent"))
    rows = []
    for suggestion in result.suggestions:
        effect = suggestion.predicted.get(metric or "")
        predicted = (effect.mean, *effect.interval) if effect else (None, None, None)
        rows.append((suggestion.arm, *map(suggestion.config.get, names), *predicted, suggestion.feasible))
    plots = [(p.name, _plot(result, p, request.parameters, metric)) for p in request.parameters]
    sheet = Sheet("suggestions", "Configurations to try", columns, rows)
    return visit.page("suggestions.html", [sheet], job=job, result=result, metric=metric, plots=plots)


def _request(form: Form) -> SuggestionRequest:
    parameters = [_parameter(form, row) for row in form.rows("parameters", "name", "low", "high")]
    if not parameters:
        raise Invalid("Name a parameter, and give its range.", "parameters[0].name")
    body = given(parameters=parameters, count=form.integer("count"), name=form.text("name"))
    if picked := form.picked("analyses"):
        metric = form.required("goal.metric", "Name the metric to improve.").strip()
        goal = {"metric": metric, "guardrails": experiment_fields.guardrails(form, besides=metric)}
        body["goal"] = goal | given(direction=form.text("direction"))
        body["analyses"] = [{"job_id": job_id} for job_id in picked]
    return validate(SuggestionRequest, body)


def _parameter(form: Form, row: str) -> dict[str, Any]:
    for part in ("name", "low", "high"):
        form.required(f"{row}.{part}")
    low, high = (form.number(f"{row}.{end}") or 0 for end in ("low", "high"))
    kind = form.typed(f"{row}.kind")
    if low >= high:
        raise Invalid("Give a highest value above the lowest.", f"{row}.high")
    if kind == "log" and low <= 0:
        raise Invalid("On a log scale, give a lowest value above 0.", f"{row}.low")
    if kind == "integer" and (low % 1 or high % 1):
        raise Invalid("Give whole numbers for both ends, or choose another kind.", f"{row}.kind")
    body = {"name": form.text(f"{row}.name"), "low": low, "high": high}
    body |= {"log": kind == "log", "integer": kind == "integer"}
    with form.within(row):
        validate(ParameterRequest, body)
    return body


def _plot(
    result: SuggestionResult, across: ParameterRequest, every: list[ParameterRequest], metric: str | None
) -> Figure:
    """Predicted effects against one parameter; with no data, the next parameter against it."""
    points = result.suggestions
    trace: Figure = {"x": [s.config[across.name] for s in points], "mode": "markers", "name": "Suggested"}
    trace |= {"text": [plain(s.arm or "") for s in points], "marker": {"size": 9, "color": palette.ARMS[0]}}
    if metric is not None:
        effects = [s.predicted[metric] for s in points]
        bars = {"array": [e.interval[1] - e.mean for e in effects], "thickness": 1, "color": palette.ARMS[0]}
        trace |= {"y": [e.mean for e in effects], "error_y": bars}
        yaxis: Figure = {"title": {"text": "Predicted effect"}, "zeroline": True}
    elif len(every) > 1:
        up = every[(every.index(across) + 1) % len(every)]
        trace["y"], yaxis = [s.config[up.name] for s in points], _axis(up)
    else:
        trace["y"], yaxis = [0] * len(points), {"visible": False}
    return {"data": [trace], "layout": {"xaxis": _axis(across), "yaxis": yaxis, "hovermode": "closest"}}


def _axis(parameter: ParameterRequest) -> Figure:
    return {"title": {"text": plain(parameter.name)}, "type": "log" if parameter.log else "linear"}
