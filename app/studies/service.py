"""A study's steps. Slow checks come first, with no lock; then the order is checked again under the lock."""

from typing import Any, Literal

from pydantic import BaseModel
from sqlalchemy import Connection

from app.analysis.analyses import service as analyses
from app.analysis.analyses.schemas import AnalysisRequest
from app.analysis.datasets.sources import Source, outline
from app.analysis.tunings import service as tunings
from app.analysis.tunings.schemas import TuningRequest
from app.base.db.columns import now
from app.base.jobs import service as jobs
from app.base.roles import Principal
from app.base.runtime import Runtime
from app.experiments import layers
from app.experiments import positions as pos
from app.experiments import service as experiments
from app.experiments.designs import service as designs
from app.studies import order, phases, store
from app.studies.replies import Decision, Step, Study, ValidationPlan
from app.studies.schemas import (
    DecideRequest,
    MainRequest,
    PhaseName,
    PhaseRequest,
    RuleRequest,
    ShipRequest,
    StudyRequest,
    TuneRequest,
    ValidationPlanRequest,
    ValidationRequest,
)
from app.studies.store import TITLES, PendingJob, PhaseRecord, StudyRecord, StudyState
from app.studies.view import get
from app.studies.wording import describe_rule
from mixwell.api.design import DesignRequest, number_groups
from mixwell.api.schema import validate
from mixwell.data.files.names import listed
from mixwell.errors import Conflict, Invalid, Option, Remedy
from mixwell.method.decision.validation import needs

TUNING, DECISION = "study_tuning", "study_decision"


class StudyTuningJob(BaseModel):
    study: str
    tuning: TuningRequest


class DecisionJob(BaseModel):
    study: str
    phase: PhaseName
    analysis: AnalysisRequest
    accept_missing: bool


def create(runtime: Runtime, caller: Principal, request: StudyRequest) -> Study:
    """Reserve every phase's positions now, so that nothing later can hand two of them one cluster."""
    if request.groups is not None:
        number_groups(request.arms, request.groups)
    pilot = DesignRequest(
        arms=request.arms, weights=request.weights, rho_t=request.pilot_rho_t, seed=request.seed
    )
    design = designs.create(runtime, pilot)
    with runtime.db.write() as conn:
        series_id = layers.open_series(conn, request.key, request.layer)
        held = {
            name: PhaseRecord(positions=layers.reserve(conn, series_id, pos.count_for(share)))
            for name, share in request.traffic
        }
        held["pilot"].design_id = design.id
        experiments.add_phase(conn, series_id, "pilot", design.id, held["pilot"].positions, request.configs)
        store.add(conn, request.key, series_id, StudyRecord(request=request, phases=held))
        shares = ", ".join(f"{name} {share:.4g}" for name, share in request.traffic)
        store.add_event(conn, request.key, caller, "create", f"Reserved traffic: {shares}.")
    return _view(runtime, request.key)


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
    return _view(runtime, key)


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
        job_id = _submit(conn, runtime, state, caller, "tuning", StudyTuningJob(study=key, tuning=tuning))
        store.add_event(conn, key, caller, "tune", f"Asked for a tuning, in the job {job_id}.")
    return _view(runtime, key)


def set_rule(runtime: Runtime, caller: Principal, key: str, request: RuleRequest) -> Study:
    with store.lock(runtime.db, key) as (conn, state):
        order.require(state, "rule")
        if request.clusters < (least := 2 * len(state.record.request.arms)):
            raise Invalid(f"clusters must be at least {least}, two for each arm. Plan more.", "clusters")
        state.record.rule = request
        store.add_event(conn, key, caller, "rule", describe_rule(request))
    return _view(runtime, key)


def start_main(runtime: Runtime, caller: Principal, key: str, request: MainRequest) -> Study:
    """From here on the rule, the design and the estimator cannot change."""
    _check_phase(runtime, key, "main", request)
    with phases.count_and_lock(runtime.db, key) as (conn, state):
        order.require(state, "main")
        record, arms, phase = state.record, state.record.request.arms, state.record.phases["main"]
        assert record.tuning is not None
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
    return _view(runtime, key)


def decide(runtime: Runtime, caller: Principal, key: str, request: DecideRequest) -> Study:
    with runtime.db.read() as conn:
        state = store.load(conn, key)
        order.require(state, "decide")
        phase = state.phase
        found, planned = phases.count(conn, state, phase), state.planned(phase) or 0
        if found < planned:
            raise Conflict(
                f"The {TITLES[phase]} has {found:,} of its {planned:,} planned clusters, and is decided "
                "only at that size.",
                remedy=Remedy("Wait, or end the study with no claim: {}.", order.call(key, "stop")),
            )
        analysis = _analysis_request(state)
        analyses.check(conn, runtime.settings, analysis)
    with store.lock(runtime.db, key) as (conn, state):
        order.require(state, "decide")
        if state.phase != phase:
            raise Conflict(f"The {TITLES[phase]} was decided meanwhile.")
        job = DecisionJob(study=key, phase=phase, analysis=analysis, accept_missing=request.accept_missing)
        job_id = _submit(conn, runtime, state, caller, "deciding", job)
        missing = ", accepting missing outcomes" if request.accept_missing else ""
        detail = f"Asked for the {TITLES[phase]}'s decision{missing}, in the job {job_id}."
        store.add_event(conn, key, caller, "decide", detail)
    return _view(runtime, key)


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
    with phases.count_and_lock(runtime.db, key) as (conn, state):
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
    return _view(runtime, key)


def ship(runtime: Runtime, caller: Principal, key: str, request: ShipRequest) -> Study:
    """Serve one arm to everyone. Shipping control afterwards rolls it back."""
    with phases.count_and_lock(runtime.db, key) as (conn, state):
        order.require(state, "ship")
        decision, control = state.decision, state.record.request.arms[0]
        passed = [arm.arm for arm in decision.arms if arm.status == "passed"] if decision else []
        arm = request.arm or (decision.winner if decision else None)
        if arm is None or arm not in (control, *passed):
            what = "The decision names no winner" if arm is None else f"{arm!r} did not pass the rule"
            raise Conflict(
                f"{what}. Name an arm that can be shipped: {listed([*passed, control], 30)}.", "arm"
            )
        if arm != state.record.shipped:
            _finish(conn, state, arm)
            state.record.shipped = arm
            unvalidated = arm != control and decision is not None and decision.claim == "screening"
            store.add_event(
                conn, key, caller, "ship", f"Shipped {arm!r}{', unvalidated' if unvalidated else ''}."
            )
    return _view(runtime, key)


def stop(runtime: Runtime, caller: Principal, key: str) -> Study:
    """End the study and serve control. A phase that has no decision yet makes no claim."""
    with phases.count_and_lock(runtime.db, key) as (conn, state):
        order.require(state, "stop")
        record, phase, detail = state.record, state.phase, "Ended the study."
        if state.busy and record.job_id is not None:
            jobs.cancel(conn, record.job_id)
        if record.stage in ("main", "validation"):
            size = f"{phases.count(conn, state, phase):,} clusters of {state.planned(phase):,} planned"
            detail = f"The {TITLES[phase]} was stopped with no decision, at {size}, so it makes no claim."
            record.decisions[phase] = Decision(
                phase=phase, outcome="no_claim", summary=detail, decided_at=now()
            )
        _finish(conn, state, None)
        store.add_event(conn, key, caller, "stop", detail)
    return _view(runtime, key)


def _view(runtime: Runtime, key: str) -> Study:
    with runtime.db.read() as conn:
        return get(conn, key)


def _check_phase(runtime: Runtime, key: str, step: Step, request: PhaseRequest) -> None:
    with runtime.db.read() as conn:
        state = store.load(conn, key)
    order.require(state, step)
    if request.dataset_id is not None:
        phases.require_fresh_upload(runtime, state, request.dataset_id)


def _finish(conn: Connection, state: StudyState, serve: str | None) -> None:
    phases.close(conn, state, serve)
    layers.release(conn, state.series_id)
    state.record.stage, state.record.pending = "finished", None


def _submit(
    conn: Connection,
    runtime: Runtime,
    state: StudyState,
    caller: Principal,
    stage: Literal["tuning", "deciding"],
    request: BaseModel,
) -> str:
    job = jobs.submit(conn, runtime.settings, TUNING if stage == "tuning" else DECISION, request)
    state.record.job_id, state.record.pending = job.id, PendingJob(stage=stage, caller=caller)
    return job.id


def _source(state: StudyState) -> Source:
    source = state.record.phases[state.phase].source
    assert source is not None
    return source


def _tuning_request(conn: Connection, state: StudyState, request: TuneRequest) -> TuningRequest:
    study, rule, pilot = state.record.request, state.record.rule, _source(state)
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
    metric = request.metric or (rule.metric_name if rule else None)
    return validate(
        TuningRequest, {**fields, "pilot": {**pilot.model_dump(exclude_none=True), "metric": metric}}
    )


def _analysis_request(state: StudyState) -> AnalysisRequest:
    record, source = state.record, _source(state)
    assert record.rule is not None
    fields: dict[str, Any] = source.model_dump(exclude_none=True)
    if source.dataset_id is None:
        fields["first"] = state.planned(state.phase)
    else:
        fields["design_id"] = record.phases[state.phase].design_id
    if state.phase == "main":
        fields["slopes"] = record.slopes
    return AnalysisRequest(
        **fields, metrics=list(record.rule.goal.metrics), level=record.rule.level, segment=record.rule.segment
    )
