"""Metrics, guardrails, audiences and overrides, to and from the forms of experiment_fields.html."""

import json
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection

from app.analysis.metrics import service as metrics
from app.base.web.body import parse_json
from app.dashboard.forms import Form, given
from app.experiments.schemas import ExperimentReply, LiveGuardrail
from mixwell.api.schema import validate
from mixwell.errors import Invalid
from mixwell.method.metric import Metric, as_metric

OPERATORS = {
    "$in": "is one of",
    "$nin": "is none of",
    "$gte": "is at least",
    "$lt": "is below",
    "$vgte": "is a version from",
    "$vlt": "is a version before",
}
_SOURCE_COLUMNS = ("cluster", "unit", "arm", "time")

Named = Sequence[str | Metric]


def details(conn: Connection, form: Form, known: Named = ()) -> dict[str, Any]:
    """An empty field clears what was there. `known` metrics keep their definitions."""
    names = [*filter(None, [form.text("metrics[0]")]), *form.items("metrics", ",\n")]
    chosen = [known_metric(name, known) for name in dict.fromkeys(names)]
    if direction := form.text("direction"):
        form.required("metrics[0]", "Name the primary metric too.")
        (primary,) = metrics.resolve(conn, chosen[:1])
        if primary.direction != direction:
            chosen[0] = validate(Metric, primary.to_dict() | {"direction": direction})
    return {
        "description": form.text("description"),
        "terms": terms(form),
        "metrics": chosen,
        "planned_clusters": form.integer("planned_clusters"),
        "settle_seconds": form.seconds("settle_seconds"),
        "guardrails": guardrails(form, [*chosen, *known], actions=True),
    }


def terms(form: Form) -> dict[str, str] | None:
    return given(cluster=form.text("terms.cluster"), unit=form.text("terms.unit")) or None


def guardrails(
    form: Form, known: Named = (), actions: bool = False, besides: str = ""
) -> list[dict[str, Any]]:
    """Each row is checked on its own, since empty rows would shift the places that errors name."""
    found, names = [], [besides]
    for row in form.rows("guardrails", "metric", "at_least", "at_most"):
        name = form.required(f"{row}.metric", "Name the metric that these bounds are for.").strip()
        if name in names:
            raise Invalid("This metric is named above already. Name another.", f"{row}.metric")
        body: dict[str, Any] = given(**{end: form.number(f"{row}.{end}") for end in ("at_least", "at_most")})
        if not body:
            raise Invalid("Give a lower bound, an upper bound or both.", f"{row}.at_least")
        if len(body) == 2 and body["at_least"] >= body["at_most"]:
            raise Invalid("Give an upper bound above the lower one.", f"{row}.at_most")
        body |= {"metric": known_metric(name, known), "percent": form.typed(f"{row}.percent") == "yes"}
        body |= given(action=form.text(f"{row}.action") if actions else None)
        with form.within(row):
            validate(LiveGuardrail, body)
        found.append(body)
        names.append(name)
    return found


def saved_guardrails(saved: Sequence[Any]) -> list[dict[str, Any]]:
    return [
        g.model_dump() | {"metric": g.metric_name, "percent": "yes" if g.percent else "no"} for g in saved
    ]


def condition(form: Form, name: str = "audience") -> Any:
    """Rows of clauses that must all hold, or any condition as JSON."""
    clauses: dict[str, dict[str, Any]] = {}
    for row in form.rows(name, "attribute", "values"):
        attribute = form.required(f"{row}.attribute", "Name the attribute, such as device.").strip()
        operator, field = form.typed(f"{row}.operator"), f"{row}.values"
        if operator not in OPERATORS or operator in clauses.setdefault(attribute, {}):
            raise Invalid("Choose a test that this attribute does not have already.", f"{row}.operator")
        text = form.required(field, "Give what to compare it with.").strip()
        operand = form.number(field) if operator in ("$gte", "$lt") else text
        clauses[attribute][operator] = form.items(field, ",") if operator in ("$in", "$nin") else operand
    written = form.text(name)
    if written and clauses:
        raise Invalid("Give the condition as rows or as JSON, and empty the other.", name)
    return parsed(written, name) if written else clauses or None


def saved_condition(saved: dict[str, Any] | None, name: str = "audience") -> dict[str, Any]:
    """As rows if they read back as the same condition, and otherwise as JSON."""
    try:
        rows = {name: [_clause(a, *test) for a, tests in (saved or {}).items() for test in tests.items()]}
        if condition(Form.filled(rows), name) == (saved or None):
            return rows
    except (AttributeError, Invalid):
        pass
    return {name: json.dumps(saved, ensure_ascii=False)}


def describe(saved: dict[str, Any]) -> str:
    rows = saved_condition(saved)["audience"]
    if isinstance(rows, str):
        return rows
    return ", and ".join(_in_words(**row) for row in rows)


def parsed(text: str, field: str) -> Any:
    try:
        return parse_json(text.encode(), "This")
    except Invalid as error:
        raise Invalid(error.message, field) from None


def overrides(form: Form, arms: Sequence[str]) -> dict[str, str]:
    """A line for each cluster: its id, an equals sign, and an arm. Either may hold that sign too."""
    found = {}
    for line in form.items("clusters"):
        splits = ((line[:at].strip(), line[at + 1 :].strip()) for at, sign in enumerate(line) if sign == "=")
        pair = next(((cluster, arm) for cluster, arm in splits if cluster and arm in arms), None)
        if pair is None:
            raise Invalid(f"Write {line[:60]!r} as ID = ARM, with one of this experiment's arms.", "clusters")
        found[pair[0]] = pair[1]
    return found


def source(form: Form) -> dict[str, Any] | None:
    if form.text("source.warehouse") is None:
        return None
    return given(
        warehouse=form.exact("source.warehouse"),
        query=form.required("source.query", "Write the query."),
        refresh_seconds=form.seconds("source.refresh_seconds"),
        **{column: form.text(f"source.{column}") for column in _SOURCE_COLUMNS},
    )


def named_metrics(experiment: ExperimentReply) -> Named:
    return [*experiment.metrics, *(guardrail.metric for guardrail in experiment.guardrails)]


def saved_setup(conn: Connection, experiment: ExperimentReply) -> Form:
    """What the forms of the Setup view show before anything is typed."""
    chosen = metrics.resolve(conn, experiment.metrics)
    values = experiment.model_dump(include={"description", "terms", "planned_clusters", "source"})
    values |= {
        "metrics[0]": chosen[0].name if chosen else None,
        "direction": chosen[0].direction if chosen else None,
        "metrics": ", ".join(metric.name for metric in chosen[1:]),
        "settle_seconds": minutes(experiment.settle_seconds),
        "guardrails": saved_guardrails(experiment.guardrails),
        "clusters": "\n".join(f"{cluster} = {arm}" for cluster, arm in experiment.overrides.items()),
    }
    if experiment.source:
        values["source"]["refresh_seconds"] = minutes(experiment.source.refresh_seconds)
    return Form.filled(values | saved_condition(experiment.audience))


def minutes(seconds: float | None) -> float | None:
    return None if seconds is None else seconds / 60


def known_metric(name: str, known: Named) -> str | Metric:
    return next((metric for metric in known if as_metric(metric).name == name), name)


def _clause(attribute: str, operator: str, operand: Any) -> dict[str, Any]:
    values = ", ".join(map(str, operand)) if isinstance(operand, list) else operand
    return {"attribute": attribute, "operator": operator, "values": values}


def _in_words(attribute: str, operator: str, values: object) -> str:
    single = {} if "," in str(values) else {"$in": "is", "$nin": "is not"}
    return f"{attribute} {single.get(operator) or OPERATORS[operator]} {values}"
