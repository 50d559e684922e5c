"""From a file to a dataset, and from a dataset to a tuning or an analysis."""

import secrets
from typing import Any

from fastapi import Response
from starlette.concurrency import run_in_threadpool

from app.analysis.analyses import service as analyses
from app.analysis.analyses.schemas import AnalysisRequest
from app.analysis.datasets import service
from app.analysis.tunings import service as tunings
from app.analysis.tunings.schemas import TuningRequest
from app.analysis.warehouses import service as warehouses
from app.base.db.paging import Paging
from app.base.runtime import Runtime
from app.base.web.route import allow
from app.dashboard import fields
from app.dashboard.forms import Form, given
from app.dashboard.route import TAKES_A_FILE, UseVisit, page_router
from app.dashboard.sheets import Sheet, SheetColumn
from app.dashboard.templating import address
from app.dashboard.uploads import HeldUpload
from app.dashboard.views.metrics import metric_names
from app.dashboard.visit import Action, Visit
from app.experiments.service import list_experiments
from mixwell.api.schema import validate
from mixwell.data.options import DatasetOptions, parse_options
from mixwell.data.preview import Preview, Problem
from mixwell.errors import Invalid, MixwellError, TooLarge

router = page_router()

_OFFERED = Paging(limit=100)
_CHOICES = ("cluster", "arm", "control", "unit", "layout", "decimal", "percent", "labels", "trim", "sheet")


@router.get("/new/dataset", openapi_extra=allow("analyst"))
def drop_page(visit: UseVisit) -> Response:
    with visit.runtime.db.read() as conn:
        metrics = metric_names(conn)
    return visit.page("drop.html", warehouses=list(visit.runtime.settings.warehouses), metrics=metrics)


@router.post("/new/query", openapi_extra=allow("analyst"))
def query_warehouse(visit: UseVisit) -> Response:
    def query(form: Form) -> str:
        body = given(
            warehouse=form.exact("warehouse"),
            query=form.required("query", "Write the query."),
            metrics=form.items("metrics", ",") or None,
            **{name: form.text(name) for name in ("cluster", "arm", "control", "name")},
        )
        return address("jobs", warehouses.submit(visit.runtime, validate(warehouses.QueryRequest, body)).id)

    return visit.act({"query": query}, lambda: drop_page(visit))


@router.post("/new/dataset", openapi_extra=allow("analyst") | TAKES_A_FILE)
async def receive_file(visit: UseVisit) -> Response:
    token = secrets.token_hex(12)
    upload = HeldUpload.at(visit.runtime.settings, visit.caller, token)
    upload.folder.mkdir(parents=True)
    try:
        filename = await visit.receive_file(upload.file)
        if not upload.file.stat().st_size:
            raise Invalid("This file is empty. Choose another." if filename else "Choose a file.")
        upload.keep(filename or "upload")
    except BaseException as error:
        upload.discard()
        if not isinstance(error, Invalid | TooLarge):
            raise
        error.field = "file"
        visit.form = Form([("action", "upload")])
        visit.form.error = error
        return await run_in_threadpool(drop_page, visit)
    return visit.redirect(address("uploads", token))


@router.get("/uploads/{token}", openapi_extra=allow("analyst"))
def columns_page(token: str, visit: UseVisit) -> Response:
    upload = HeldUpload.at(visit.runtime.settings, visit.caller, token)
    filename = upload.filename()
    try:
        options = _options(visit.form)
    except Invalid as error:
        options, visit.form.error = DatasetOptions(), error
    try:
        preview = service.preview(visit.runtime, upload.file, options)
    except MixwellError as error:  # past a limit, or no worker is up
        preview = Preview(problem=Problem(message=error.message, field=error.field))
    if not visit.form.action:
        visit.form = Form([("action", "save")])
    if preview.problem and visit.form.error is None:
        # A question about the file is no fault of the request, so the page's status stays 200.
        visit.form.error, visit.form.refused = Invalid(preview.problem.message, preview.problem.field), False
    sample = Sheet(
        "sample", "The first rows", [SheetColumn(name, name) for name in preview.columns], preview.sample
    )
    return visit.page("columns.html", [sample], filename=filename, preview=preview)


@router.post("/uploads/{token}", openapi_extra=allow("analyst"))
def confirm_columns(token: str, visit: UseVisit) -> Response:
    upload = HeldUpload.at(visit.runtime.settings, visit.caller, token)

    def save(form: Form) -> str:
        name = form.text("name") or upload.filename()
        if len(name) > 200:
            raise Invalid("Give a name of up to 200 characters.", "name")
        dataset = service.create(visit.runtime, upload.file, _options(form), name)
        upload.discard()
        return address("datasets", dataset.id)

    def discard(_: Form) -> str:
        upload.discard()
        return "/new/dataset"

    upload.filename()
    if visit.form.typed("check"):
        return columns_page(token, visit)
    return visit.act({"save": save, "discard": discard}, lambda: columns_page(token, visit))


@router.get("/datasets/{id}", openapi_extra=allow("read"))
def dataset_page(id: str, visit: UseVisit) -> Response:
    with visit.runtime.db.read() as conn:
        dataset = visit.see(service.get(conn, id))
        saved = [name for name in metric_names(conn) if name not in dataset.metrics]
    return visit.page(
        "dataset.html", dataset=dataset, saved=saved, pilots=pilots_for(visit, dataset.arms, id)
    )


@router.post("/datasets/{id}", openapi_extra=allow("analyst"))
def act_on_dataset(id: str, visit: UseVisit) -> Response:
    def delete(form: Form) -> str:
        form.confirm()
        service.remove(visit.runtime, id)
        return "/datasets"

    actions = job_actions(visit.runtime, {"dataset_id": id}) | {"delete": delete}
    return visit.act(actions, lambda: dataset_page(id, visit))


def job_actions(runtime: Runtime, source: dict[str, str]) -> dict[str, Action]:
    """What can be done with a dataset, or with an experiment's log."""

    def tune(form: Form) -> str:
        request = validate(TuningRequest, fields.tuning_request(form, source))
        return address("jobs", tunings.submit(runtime, request).id)

    def analyse(form: Form) -> str:
        request = validate(AnalysisRequest, fields.analysis_request(form, source))
        return address("jobs", analyses.submit(runtime, request).id)

    return {"tune": tune, "analyse": analyse}


def datasets_with(visit: Visit, arms: list[str], some: bool = False) -> list[tuple[str, str]]:
    """Recent datasets that have these arms, or only `some` of them, as choices for a form."""
    if not visit.may("analyst"):
        return []
    with visit.runtime.db.read() as conn:
        recent = service.list_datasets(conn, _OFFERED).items
    return [
        (dataset.id, f"{dataset.name or dataset.id} ({dataset.clusters:,} {visit.terms.clusters})")
        for dataset in recent
        if set(dataset.arms) <= set(arms) and (some or len(dataset.arms) == len(arms))
    ]


def pilots_for(visit: Visit, arms: list[str], own: str) -> list[tuple[str, str]]:
    """Other recent datasets and experiments with these arms, as `fields.analysis_request` reads them."""
    with visit.runtime.db.read() as conn:
        recent = list_experiments(conn, _OFFERED).items if visit.may("analyst") else []
    keys = [e.key for e in recent if e.started_at and set(e.arms) == set(arms) and e.key != own]
    choices = [(f"dataset_id={name}", text) for name, text in datasets_with(visit, arms) if name != own]
    return choices + [(f"experiment={key}", f"The experiment {key}") for key in keys]


def _options(form: Form) -> DatasetOptions:
    values: dict[str, Any] = {name: form.exact(name) for name in _CHOICES}
    values |= {name: bool(form.typed(name)) for name in ("pad_rows", "exact_ids")}
    values |= {name: form.integers(name) for name in ("skip_lines", "keep_lines")}
    values |= {name: form.text(name) for name in ("encoding", "delimiter")}
    values |= given(header_line=form.integer("header_line"), missing=form.items("missing", ","))
    return parse_options(values | {"metric": list(form.picked("metric"))})
