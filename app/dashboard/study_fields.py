"""A study's requests, from the forms of study_steps.html and new_study.html."""

import json
from typing import Any

from app.analysis.suggestions.schemas import SuggestionRequest, SuggestionResult
from app.base.jobs.schemas import Job
from app.dashboard import experiment_fields, fields
from app.dashboard.forms import Form, given
from app.studies.schemas import (
    MainRequest,
    RuleRequest,
    ShipRequest,
    StudyRequest,
    StudyRule,
    TuneRequest,
    ValidationRequest,
)
from mixwell.api.schema import validate
from mixwell.errors import Invalid


def study(form: Form) -> StudyRequest:
    body = {"key": form.key()} | fields.arms(form) | fields.serving(form)
    body |= given(description=form.text("description"), terms=experiment_fields.terms(form))
    if form.typed("mode") == "adaptive":
        if (share := form.fraction("traffic")) == 0:
            raise Invalid("Give a percentage above 0.", "traffic")
        return validate(StudyRequest, body | given(mode="adaptive", rule=rule(form, True), traffic=share))
    traffic = {name: form.fraction(f"traffic.{name}") or 0 for name in ("pilot", "main", "validation")}
    if (total := sum(traffic.values())) > 1 + 1e-9:
        raise Invalid(f"The phases add up to {100 * total:g}%. Make it 100 at most.", "traffic.validation")
    body |= given(traffic=traffic, pilot_rho_t=fields.mixing(form, "pilot_rho_t") or None)
    return validate(StudyRequest, body)


def from_suggestions(job: Job) -> Form:
    """The form of a new study, filled in with the arms that were suggested."""
    result, goal = SuggestionResult.model_validate(job.result), validate(SuggestionRequest, job.request).goal
    values: dict[str, Any] = {"arms": "\n".join(result.arms), "configs": json.dumps(result.configs)}
    if goal is not None:
        values |= {"metric": goal.metric_name, "direction": goal.direction}
        values["guardrails"] = experiment_fields.saved_guardrails(goal.guardrails)
    return Form.filled(values)


def tune(form: Form) -> TuneRequest:
    plan = given(clusters=form.integer("plan.clusters")) | fields.sizes(form)
    return validate(TuneRequest, fields.tuning(form) | given(metric=form.exact("metric"), plan=plan))


def rule(form: Form, adaptive: bool, saved: StudyRule | None = None) -> RuleRequest:
    """A metric of the `saved` rule keeps its definition."""
    metric = form.required("metric", "Name the metric that decides.").strip()
    known = [found for found in saved.definitions if not found.is_plain] if saved else []
    if not adaptive:
        form.required("clusters", "Give the main run's size.")
    elif (form.number("effect") or 0) <= 0:
        raise Invalid("Give the least gain that is worth finding, as a number above 0.", "effect")
    body = given(
        metric=experiment_fields.known_metric(metric, known),
        direction=form.text("direction"),
        clusters=form.integer("clusters"),
        effect=form.number("effect"),
        percent=form.typed("percent") == "yes",
        guardrails=experiment_fields.guardrails(form, known, actions=True, besides=metric),
        level=fields.level(form),
        settle_seconds=form.seconds("settle_seconds"),
        accept_size_change=bool(form.typed("accept_size_change")),
        minimum_effect=form.number("minimum_effect"),
        segment=form.text("segment"),
    )
    return validate(RuleRequest, body)


def saved_rule(saved: StudyRule) -> Form:
    values = saved.model_dump(include={"metric", "direction", "effect", "segment", "accept_size_change"})
    values |= {
        "clusters": saved.clusters or None,
        "percent": "yes" if saved.percent else "no",
        "level": 100 - 100 * saved.level,
        "minimum_effect": saved.minimum_effect or None,
        "settle_seconds": experiment_fields.minutes(saved.settle_seconds),
        "guardrails": experiment_fields.saved_guardrails(saved.guardrails),
    }
    return Form.filled(values)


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


def ship(form: Form) -> ShipRequest:
    ticked = {name: True for name in ("by_segment", "beyond_audience") if form.typed(name)}
    return validate(ShipRequest, {"arm": form.exact("arm"), **ticked})
