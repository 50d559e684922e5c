"""A study's requests, from the forms of study_steps.html and new_study.html."""

from typing import Any

from app.dashboard import fields
from app.dashboard.forms import Form, given
from app.studies.schemas import MainRequest, RuleRequest, StudyRequest, TuneRequest, ValidationRequest
from mixwell.api.goals import MAX_GUARDRAILS, GuardrailRequest
from mixwell.api.schema import validate
from mixwell.errors import Invalid


def study(form: Form) -> StudyRequest:
    body = {"key": form.key()} | fields.arms(form) | fields.serving(form)
    traffic = {name: form.fraction(f"traffic.{name}") or 0 for name in ("pilot", "main", "validation")}
    if (total := sum(traffic.values())) > 1 + 1e-9:
        raise Invalid(f"The phases add up to {100 * total:g}%. Make it 100 at most.", "traffic.validation")
    return validate(StudyRequest, body | given(traffic=traffic, pilot_rho_t=form.numbers("pilot_rho_t")))


def tune(form: Form) -> TuneRequest:
    plan = given(clusters=form.integer("plan.clusters")) | fields.sizes(form)
    return validate(TuneRequest, fields.tuning(form) | given(metric=form.exact("metric"), plan=plan))


def rule(form: Form) -> RuleRequest:
    metric = form.required("metric", "Name the metric that decides.").strip()
    form.required("direction", "Choose which way is better.")
    form.required("clusters", "Give the main run's size, in clusters.")
    body = given(
        metric=metric,
        direction=form.text("direction"),
        clusters=form.integer("clusters"),
        guardrails=_guardrails(form, metric),
        level=fields.level(form),
        minimum_effect=form.number("minimum_effect"),
        segment=form.text("segment"),
    )
    return validate(RuleRequest, body)


def main(form: Form) -> MainRequest:
    body = {name: form.text(name) for name in ("dataset_id", "design_id", "estimator")}
    return validate(MainRequest, given(**body))


def validation(form: Form) -> ValidationRequest:
    power = form.fraction("power")
    if power is not None and not 0.1 <= power <= 0.999:
        raise Invalid("Give a power from 10 to 99.9.", "power")
    body = given(
        arms=list(form.picked("arms")) or None,
        effect=form.number("effect"),
        power=power,
        clusters=form.integer("clusters"),
        dataset_id=form.text("dataset_id"),
    )
    return validate(ValidationRequest, body)


def _guardrails(form: Form, primary: str) -> list[GuardrailRequest]:
    """Each row is checked on its own, since empty rows would shift the places that errors name."""
    found: list[GuardrailRequest] = []
    for row in (f"guardrails[{index}]" for index in range(MAX_GUARDRAILS)):
        body: dict[str, Any] = given(**{end: form.number(f"{row}.{end}") for end in ("at_least", "at_most")})
        if not body and form.text(f"{row}.metric") is None:
            continue
        metric = form.required(f"{row}.metric", "Name the metric that these bounds are for.").strip()
        if metric in (primary, *(guardrail.metric for guardrail in found)):
            raise Invalid("This metric is in the rule already. Name another.", f"{row}.metric")
        if not body:
            raise Invalid("Give a lower bound, an upper bound or both.", f"{row}.at_least")
        if len(body) == 2 and body["at_least"] >= body["at_most"]:
            raise Invalid("Give an upper bound above the lower one.", f"{row}.at_most")
        percent = form.typed(f"{row}.percent") == "yes"
        try:
            found.append(validate(GuardrailRequest, body | {"metric": metric, "percent": percent}))
        except Invalid as error:
            raise Invalid(error.message, f"{row}.{error.field}") from None
    return found
