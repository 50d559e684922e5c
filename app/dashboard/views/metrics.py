"""Saved metrics: the form that defines one, and that changes it."""

from typing import Any
from urllib.parse import urlencode

from fastapi import Response
from sqlalchemy import Connection

from app.analysis.metrics import service
from app.base.db.paging import Paging
from app.base.web.route import allow
from app.dashboard import formats
from app.dashboard.experiment_fields import minutes
from app.dashboard.forms import Form, given
from app.dashboard.route import UseVisit, page_router
from app.dashboard.sheets import Link
from app.dashboard.terms import Vocabulary
from app.dashboard.visit import Visit
from app.serving.events.store import event_names
from mixwell.api.schema import validate
from mixwell.errors import Invalid
from mixwell.method.metric import EventTotal, Metric, QuantileCap

router = page_router()

_AGGREGATES = {"count": "count of", "sum": "sum of", "max": "largest of", "any": "share with any"}


@router.get("/new/metric", openapi_extra=allow("analyst"))
def new_metric_page(visit: UseVisit) -> Response:
    return _page(visit, None)


@router.post("/new/metric", openapi_extra=allow("analyst"))
def create_metric(visit: UseVisit) -> Response:
    def create(form: Form) -> str:
        metric = _read(form, form.required("name", "Name the metric.").strip())
        with visit.runtime.db.write() as conn:
            if metric.name in metric_names(conn, service.MAX_SAVED):
                raise Invalid("A metric has this name already. Choose another, or change that one.", "name")
            service.save(conn, metric)
        return "/saved-metrics"

    return visit.act({"save": create}, lambda: _page(visit, None))


# The name is a parameter, since a proxy may rewrite a slash or two dots in a path.
@router.get("/saved-metrics/one", openapi_extra=allow("read"))
def metric_page(visit: UseVisit) -> Response:
    with visit.runtime.db.read() as conn:
        metric = service.get(conn, visit.query("name") or "").definition()
    return _page(visit, metric)


@router.post("/saved-metrics/one", openapi_extra=allow("analyst"))
def act_on_metric(visit: UseVisit) -> Response:
    def delete(form: Form) -> str:
        form.confirm()
        with visit.runtime.db.write() as conn:
            service.remove(conn, name)
        return "/saved-metrics"

    name = visit.query("name") or ""
    save = visit.writes(lambda conn, form: service.save(conn, _read(form, name)))
    return visit.act({"save": save, "delete": delete}, lambda: metric_page(visit))


def metric_names(conn: Connection, most: int = 500) -> list[str]:
    """The newest saved metrics, as choices for a form."""
    page = service.list_metrics(conn, Paging(limit=500))
    names = [metric.name for metric in page.items]
    while page.next is not None and len(names) < most:
        page = service.list_metrics(conn, Paging(limit=500, cursor=page.next))
        names += [metric.name for metric in page.items]
    return names


def metric_link(name: str) -> Link:
    return Link(name, f"/saved-metrics/one?{urlencode({'name': name})}")


def describe(metric: Metric, t: Vocabulary) -> str:
    """A definition in words, such as "Count of stall events, over sum of play events"."""
    of = _source_words(metric.of) or t.units
    if metric.over is not None:
        text = f"{of}, over {_source_words(metric.over)}"
    elif metric.quantile is not None:
        text = f"percentile {formats.short(100 * metric.quantile)} of {of}"
    else:
        text = f"{of}, per {t.cluster if metric.per == 'cluster' else t.unit}"
    cap = metric.cap
    limit = f"percentile {formats.short(100 * cap.quantile)}" if isinstance(cap, QuantileCap) else cap
    parts = (
        metric.missing == "zero" and "missing counts as 0",
        cap is not None and f"capped at {limit}",
        metric.covariates and f"adjusted for {', '.join(metric.covariates)}",
    )
    return "; ".join([text, *(part for part in parts if part)])


def _source_words(source: str | EventTotal | None) -> str | None:
    if not isinstance(source, EventTotal):
        return source
    window = f" within {formats.duration(source.window_seconds)}" if source.window_seconds else ""
    return f"{_AGGREGATES[source.aggregate]} {source.event} events{window}"


def _page(visit: Visit, metric: Metric | None) -> Response:
    with visit.runtime.db.read() as conn:
        events = event_names(conn)
    words = metric and describe(metric, visit.terms)
    return visit.page(
        "metric.html", metric=metric, words=words, saved=metric and _saved(metric), events=events
    )


def _read(form: Form, name: str) -> Metric:
    kind = form.typed("kind", "mean")
    of, cap = _source(form, "of"), _cap(form)
    if of is None and (kind in ("mean", "quantile") or cap is not None):
        raise Invalid("Name the column, the outcome or the event.", "of")
    over = _source(form, "over") if kind == "ratio" else None
    if kind == "ratio" and over in (None, of):
        raise Invalid("Name what to divide by, which must differ from what is divided.", "over")
    covariates = form.items("covariates", ",")
    if covariates and kind in ("cluster", "quantile"):
        raise Invalid("Covariates can adjust only a mean or a ratio. Leave this empty.", "covariates")
    for field, needs in (("over", "ratio"), ("quantile", "quantile")):
        if form.text(field) and kind != needs:
            raise Invalid("This is for another kind of metric. Empty it, or change the kind.", field)
    body = given(
        name=name,
        of=of,
        over=over,
        per="cluster" if kind == "cluster" else None,
        quantile=_percentile(form, "quantile") if kind == "quantile" else None,
        cap=cap,
        covariates=covariates,
        **{field: form.text(field) for field in ("missing", "direction", "description")},
    )
    return validate(Metric, body)


def _source(form: Form, field: str) -> Any:
    name, aggregate = form.text(field), form.text(f"{field}.aggregate")
    window = form.seconds(f"{field}.window_seconds")
    if window is not None and not (name and aggregate):
        raise Invalid("A time limit is for events. Name some, or empty this.", f"{field}.window_seconds")
    return given(event=name, aggregate=aggregate, window_seconds=window) if name and aggregate else name


def _cap(form: Form) -> Any:
    if form.text("cap") is None or not form.typed("cap.as_percentile"):
        return form.number("cap")
    return {"quantile": _percentile(form, "cap")}


def _percentile(form: Form, field: str) -> float:
    share = form.fraction(field)
    if share is None or not 0 < share < 1:
        raise Invalid("Give a percentile between 0 and 100, such as 95.", field)
    return share


def _saved(metric: Metric) -> Form:
    kind = "ratio" if metric.over else "quantile" if metric.quantile else metric.per.replace("unit", "mean")
    values = metric.to_dict() | {"kind": kind, "covariates": ", ".join(metric.covariates)}
    values["quantile"] = metric.quantile and 100 * metric.quantile
    if isinstance(metric.cap, QuantileCap):
        values |= {"cap": 100 * metric.cap.quantile, "cap.as_percentile": True}
    for field, source in (("of", metric.of), ("over", metric.over)):
        if isinstance(source, EventTotal):
            values |= {field: source.event, f"{field}.aggregate": source.aggregate}
            values[f"{field}.window_seconds"] = minutes(source.window_seconds)
    return Form.filled(values)
