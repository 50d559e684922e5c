"""A staged study's steps. Slow checks come first, with no lock; then the order is checked again under it."""

from typing import Any

from pydantic import BaseModel
from sqlalchemy import Connection

from app.analysis.analyses import service as analyses
from app.analysis.analyses.schemas import AnalysisRequest
from app.analysis.datasets.sources import outline
from app.analysis.metrics import service as metrics
from app.analysis.tunings import service as tunings
from app.analysis.tunings.schemas import TuningRequest
from app.base.roles import Principal
from app.base.runtime import Runtime
from app.experiments.designs import service as designs
from app.studies import order, phases, store
from app.studies.replies import Step, Study, ValidationPlan
from app.studies.schemas import (
    DecideRequest,
    MainRequest,
    PhaseName,
    PhaseRequest,
    TuneRequest,
    ValidationPlanRequest,
    ValidationRequest,
)
from app.studies.store import TITLES, PendingJob, StudyState
from app.studies.view import read
from mixwell.api.design import DesignRequest
from mixwell.api.schema import validate
from mixwell.data.files.names import listed
from mixwell.errors import Conflict, Invalid, Option, Remedy
from mixwell.method.decision.validation import needs
from mixwell.method.metric import Metric

TUNING, DECISION = "study_tuning", "study_decision"


class StudyTuningJob(BaseModel):
    study: str
    tuning: TuningRequest


class DecisionJob(BaseModel):
    study: str
    phase: PhaseName
    analysis: AnalysisRequest
    accept_missing: bool


def start_pilot(runtime: Runtime, caller: Principal, key: str, request: PhaseRequest) -> Study:
    with store.lock(runtime.db, key) as (conn, state):
        order.require(state, "pilot")
        arms, phase = state.record.request.arms, state.record.phases["pilot"]
        if request.dataset_id is None:
            how = phases.open_live(conn, state, "pilot", phase.design_id or "", arms)
        else:
            how = phases.open_upload(conn, state, "pilot", request.dataset_id, arms)
        state.record.stage = "pilot"
        store.add_event(conn, key, caller, "pilot", f"Started the pilot {how}.")
    return read(runtime, key)


def tune(runtime: Runtime, caller: Principal, key: str, request: TuneRequest) -> Study:
    """The pilot goes on until the main run starts, so a tuning can be repeated on more of it."""
    with runtime.db.read() as conn:
        state = store.load(conn, key)
        order.require(state, "tune")
        tuning = _tuning_request(conn, state, request)
        try:
            tunings.check(conn, runtime.settings, tuning)
        except Invalid as error:  # a tuning's pilot.metric is this request's metric
            field = "metric" if error.field == "pilot.metric" else error.field
            raise Invalid(error.cause, field, error.remedy) from None
    with store.lock(runtime.db, key) as (conn, state):
        order.require(state, "tune")
        pending, job = PendingJob(stage="tuning", caller=caller), StudyTuningJob(study=key, tuning=tuning)
        job_id = store.submit(conn, runtime.settings, state, pending, TUNING, job)
        store.add_event(conn, key, caller, "tune", f"Asked for a tuning, in the job {job_id}.")
    return read(runtime, key)


def start_main(runtime: Runtime, caller: Principal, key: str, request: MainRequest) -> Study:
    """From here on the rule, the design and the estimator cannot change."""
    _check_phase(runtime, key, "main", request)
    with store.lock(runtime.db, key) as (conn, state):
        order.require(state, "main")
        record, arms, phase = state.record, state.record.request.arms, state.record.phases["main"]
        assert record.tuning is not None
        if request.design_id is None and (mismatch := order.tuned_for_another_metric(state)):
            remedy = Remedy("Tune again with {}, or name a {}.", order.call(key, "tune"), Option("design_id"))
            raise Conflict(mismatch, remedy=remedy)
        design = designs.get(conn, request.design_id or record.tuning.design_id)
        if design.arms[0] != arms[0] or set(design.arms) != set(arms):
            raise Invalid(
                f"The design must have the study's arms, control first: {listed(arms, 30)}.", "design_id"
            )
        tuned = record.tuning.estimator if design.id == record.tuning.design_id else "dm"
        phase.estimator = request.estimator or tuned
        if request.dataset_id is None:
            how = phases.open_live(conn, state, "main", design.id, arms)
        else:
            how = phases.open_upload(conn, state, "main", request.dataset_id, arms)
            phase.design_id = request.design_id
        record.stage, record.pending = "main", None
        detail = f"Fixed the rule and started the main run {how}, to be judged by {phase.estimator}."
        store.add_event(conn, key, caller, "main", detail)
    return read(runtime, key)


def decide(runtime: Runtime, caller: Principal, key: str, request: DecideRequest) -> Study:
    with runtime.db.read() as conn:
        state = store.load(conn, key)
        order.require(state, "decide")
        phase = state.phase
        found, planned = phases.count_settled(conn, state, phase), state.planned(phase) or 0
        if found < planned:
            young = phases.count(conn, state, phase) - found
            settling = f" Another {young:,} began less than settle_seconds ago." if young > 0 else ""
            raise Conflict(
                f"The {TITLES[phase]} has {found:,} of its {planned:,} planned clusters, and is decided "
                f"only at that size.{settling}",
                remedy=Remedy("Wait, or end the study with no claim: {}.", order.call(key, "stop")),
            )
        analysis = _analysis_request(state)
        analyses.check(conn, runtime.settings, analysis)
    with store.lock(runtime.db, key) as (conn, state):
        order.require(state, "decide")
        if state.phase != phase:
            raise Conflict(f"The {TITLES[phase]} was decided meanwhile.")
        job = DecisionJob(study=key, phase=phase, analysis=analysis, accept_missing=request.accept_missing)
        job_id = store.submit(
            conn, runtime.settings, state, PendingJob(stage="deciding", caller=caller), DECISION, job
        )
        missing = ", accepting missing outcomes" if request.accept_missing else ""
        detail = f"Asked for the {TITLES[phase]}'s decision{missing}, in the job {job_id}."
        store.add_event(conn, key, caller, "decide", detail)
    return read(runtime, key)


def plan_validation(runtime: Runtime, key: str, request: ValidationPlanRequest) -> ValidationPlan:
    """The validation that this request would start. The study does not change."""
    with runtime.db.read() as conn:
        state = store.load(conn, key)
    order.require(state, "validation")
    rule, screening, (control, *others) = state.record.rule, state.record.screening, state.record.request.arms
    assert rule is not None
    assert screening is not None
    claimed = state.record.decisions["main"].outcome != "no_claim"
    named = request.arms or (screening.finalists if claimed else ())
    arms = [arm for arm in dict.fromkeys(named) if arm != control]
    if unknown := [arm for arm in arms if arm not in others]:
        raise Invalid(
            f"arms names {unknown[0]!r}, which is not an arm. Choose from {listed(others, 30)}.", "arms"
        )
    if not arms:
        remedy = Remedy("Name the arms to try against control in {}.", Option("arms"))
        raise Conflict("There is no finalist to validate.", "arms", remedy)
    if request.clusters is None:
        found = runtime.pool.call(needs, rule.resolve(), screening, arms, request.power, request.effect)
        clusters, power = max(need.clusters for need in found), request.power
    elif request.clusters < (least := 2 * (len(arms) + 1)):
        raise Invalid(f"clusters must be at least {least}, two for each arm. Plan more.", "clusters")
    else:
        found, clusters, power = [], request.clusters, None
    design = designs.create(runtime, DesignRequest(arms=[control, *arms], rho_t=[1]))
    return ValidationPlan(
        arms=list(design.arms), clusters=clusters, power=power, needs=found, design_id=design.id
    )


def start_validation(runtime: Runtime, caller: Principal, key: str, request: ValidationRequest) -> Study:
    _check_phase(runtime, key, "validation", request)
    plan = plan_validation(runtime, key, request)
    with store.lock(runtime.db, key) as (conn, state):
        order.require(state, "validation")
        state.record.validation = plan
        if request.dataset_id is None:
            how = phases.open_live(conn, state, "validation", plan.design_id, plan.arms)
        else:
            how = phases.open_upload(conn, state, "validation", request.dataset_id, plan.arms)
        state.record.stage = "validation"
        detail = (
            f"Started validating {listed(plan.arms[1:], 30)} {how}, planned at {plan.clusters:,} clusters."
        )
        store.add_event(conn, key, caller, "validation", detail)
    return read(runtime, key)


def _check_phase(runtime: Runtime, key: str, step: Step, request: PhaseRequest) -> None:
    with runtime.db.read() as conn:
        state = store.load(conn, key)
    order.require(state, step)
    if request.dataset_id is not None:
        phases.require_fresh_upload(runtime, state, request.dataset_id)


def _tuning_request(conn: Connection, state: StudyState, request: TuneRequest) -> TuningRequest:
    study, rule = state.record.request, state.record.rule
    pilot = phases.settled(state.source, rule.settle_seconds if rule else None)
    asked = request.model_dump(exclude_unset=True, exclude_none=True, exclude={"metric"})
    fields: dict[str, Any] = {"estimators": ["dm", "lm"], "groups": study.groups, "seed": study.seed, **asked}
    if weights := request.weights or study.weights:
        if len(weights) != len(study.arms):
            raise Invalid(
                f"weights has {len(weights)} entries for {len(study.arms)} arms. Give one for each.",
                "weights",
            )
        # An upload lists its arms in an order of its own.
        fields["weights"] = [weights[study.arms.index(arm)] for arm in outline(conn, pilot).arms]
    if rule is not None:
        fields["plan"] = {"clusters": rule.clusters, **asked.get("plan", {})}
    return validate(
        TuningRequest,
        {
            **fields,
            "pilot": {**pilot.model_dump(exclude_none=True), "metric": _tuned_metric(conn, state, request)},
        },
    )


def _tuned_metric(conn: Connection, state: StudyState, request: TuneRequest) -> Metric | None:
    """A name that the rule has means the rule's definition."""
    ruled = state.record.rule.definitions if state.record.rule else []
    if request.metric is None:
        return ruled[0] if ruled else None
    named = [metric for metric in ruled if metric.name == request.metric]
    return (named or metrics.resolve(conn, [request.metric], "metric"))[0]


def _analysis_request(state: StudyState) -> AnalysisRequest:
    record, rule = state.record, state.rule
    fields: dict[str, Any] = phases.settled(state.source, rule.settle_seconds).model_dump(exclude_none=True)
    if state.source.dataset_id is None:
        fields["first"] = state.planned(state.phase)
    else:
        fields["design_id"] = record.phases[state.phase].design_id
    if state.phase == "main":
        fields["slopes"] = record.slopes
    return AnalysisRequest(**fields, metrics=list(rule.definitions), level=rule.level, segment=rule.segment)
