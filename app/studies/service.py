"""What every study does: it is made, given a rule, and ended."""

from typing import Any

from sqlalchemy import Connection

from app.analysis.metrics import service as metrics
from app.analysis.tunings.service import finished_analysis
from app.base.db.columns import now
from app.base.jobs import service as jobs
from app.base.roles import Principal
from app.base.runtime import Runtime
from app.experiments import layers
from app.experiments import positions as pos
from app.experiments import service as experiments
from app.experiments.designs import service as designs
from app.experiments.schemas import MAX_SERVE_WHERE, ExperimentChange, ExperimentDetails, ServeWhere
from app.studies import adaptive, order, phases, store
from app.studies.replies import Decision, Study
from app.studies.schemas import RuleRequest, ShipRequest, StoredPlanRequest, StudyRequest, StudyRule
from app.studies.store import TITLES, PhaseRecord, StudyRecord, StudyState
from app.studies.view import read
from app.studies.wording import describe_rule
from mixwell.api.design import DesignRequest, number_groups
from mixwell.api.plan import StudyPlan, plan_study
from mixwell.api.schema import validate
from mixwell.data.files.names import listed, quote_value
from mixwell.errors import Conflict, Invalid, Option, Remedy


def plan(runtime: Runtime, request: StoredPlanRequest) -> StudyPlan:
    """It waits a few seconds, while a worker simulates."""
    past, metric = None, None
    if request.analysis_id is not None:
        with runtime.db.read() as conn:
            past, metric = finished_analysis(conn, request.analysis_id, "analysis_id")[1], request.metric
    elif request.metric is not None:
        raise Invalid("metric is one of an analysis.", "metric", Remedy("Give {}.", Option("analysis_id")))
    return runtime.pool.call(plan_study, request, past, metric)


def create(runtime: Runtime, caller: Principal, request: StudyRequest) -> Study:
    """Reserve every phase's positions now, so that nothing later can hand two of them one cluster."""
    if request.groups is not None:
        number_groups(request.arms, request.groups)
    record = StudyRecord(request=request.model_copy(update={"rule": None}), phases={})
    if request.rule is not None:
        with runtime.db.read() as conn:
            record.rule = _keep_rule(conn, request, request.rule, "rule.")
    first = DesignRequest(
        arms=request.arms, weights=request.weights, rho_t=request.pilot_rho_t, seed=request.seed
    )
    if request.mode == "adaptive":
        if record.rule is None:
            remedy = Remedy("Give {}, with its metric, direction and effect.", Option("rule"))
            raise Invalid("An adaptive study needs its rule from the start.", "rule", remedy)
        record.adaptive, first = adaptive.prepare(request.arms, record.rule)
    design = designs.create(runtime, first)
    with runtime.db.write() as conn:
        has_rounds = request.mode == "adaptive"
        series_id = layers.open_series(conn, request.key, request.layer, request.audience, has_rounds)
        for name, share in request.reserved.items():
            record.phases[name] = PhaseRecord(positions=layers.reserve(conn, series_id, pos.count_for(share)))
        name, phase = next(iter(record.phases.items()))
        phase.design_id = design.id
        details = ExperimentDetails(description=request.description, terms=request.terms)
        experiments.add_phase(conn, series_id, name, design.id, phase.positions, request.configs, details)
        store.add(conn, request.key, series_id, record)
        shares = ", ".join(f"{100 * s:.4g}% for the {TITLES[name]}" for name, s in request.reserved.items())
        store.add_event(conn, request.key, caller, "create", f"Reserved traffic: {shares}.")
        if record.rule is not None:
            _announce_rule(conn, request.key, caller, record.rule)
    return read(runtime, request.key)


def set_rule(runtime: Runtime, caller: Principal, key: str, request: RuleRequest) -> Study:
    with store.lock(runtime.db, key) as (conn, state):
        order.require(state, "rule")
        record, rule = state.record, _keep_rule(conn, state.record.request, request)
        if record.adaptive and record.adaptive != adaptive.prepare(record.request.arms, rule)[0]:
            raise Conflict(
                "A primary metric per cluster and one per unit need different first rounds. Delete this "
                "draft, and create the study with the new rule.",
                "metric",
            )
        record.rule = rule
        _announce_rule(conn, key, caller, rule)
    return read(runtime, key)


def _keep_rule(conn: Connection, study: StudyRequest, asked: RuleRequest, place: str = "") -> StudyRule:
    """The rule with today's definitions of its metrics, if it suits the study. `place` starts field names."""
    definitions = metrics.resolve(conn, asked.metrics, f"{place}metric")
    asked = asked.defined(lambda _: definitions)
    needed, unused = ("clusters", ("effect", "percent"))
    if study.mode == "adaptive":
        needed, unused = ("effect", ("minimum_effect", "segment"))
        for metric in (metric for metric in definitions if metric.quantile is not None):
            raise Invalid(
                f"{metric.name!r} is a quantile, which cannot be pooled over an adaptive study's rounds. "
                "Measure the share of units past a threshold, or run a staged study.",
                f"{place}metric",
            )
    if getattr(asked, needed) is None:
        raise Invalid(f"{place}{needed} is required when the study is {study.mode}.", place + needed)
    for name in (name for name in unused if getattr(asked, name)):
        raise Invalid(f"{place}{name} has no use when the study is {study.mode}. Remove it.", place + name)
    if asked.clusters is not None and asked.clusters < (least := 2 * len(study.arms)):
        raise Invalid(f"clusters must be at least {least}, two for each arm. Plan more.", f"{place}clusters")
    guardrails = [dict(guardrail) | {"metric": guardrail.metric_name} for guardrail in asked.guardrails]
    kept = {"metric": asked.metric_name, "guardrails": guardrails, "clusters": asked.clusters or 0}
    return StudyRule(**dict(asked) | kept, definitions=definitions)


def _announce_rule(conn: Connection, key: str, caller: Principal, rule: StudyRule) -> None:
    """Record the rule, and have the first phase watched by it."""
    watched = rule.watched().model_dump(exclude_unset=True)
    experiments.amend(conn, key, ExperimentChange(**watched), by_study=True)
    store.add_event(conn, key, caller, "rule", describe_rule(rule))


def ship(runtime: Runtime, caller: Principal, key: str, request: ShipRequest) -> Study:
    """Serve the audience one arm, or each segment its own. Shipping control afterwards rolls it back."""
    with store.lock(runtime.db, key) as (conn, state):
        order.require(state, "ship")
        decision, control = state.decision, state.record.request.arms[0]
        passed = [arm.arm for arm in decision.arms if arm.status == "passed"] if decision else []
        arm = request.arm or (decision and decision.winner) or (control if request.by_segment else None)
        if arm is None or arm not in (control, *passed):
            what = "The decision names no winner" if arm is None else f"{arm!r} did not pass the rule"
            apart = decision is not None and any(segment.winner for segment in decision.segments)
            raise Conflict(
                f"{what}. Name an arm that can be shipped: {listed([*passed, control], 30)}.",
                "arm",
                Remedy("Or ship the segments' winners with {}.", Option("by_segment", True))
                if apart
                else None,
            )
        own = _segments_arms(state, arm) if request.by_segment else {}
        served = experiments.get(conn, key)
        audience = None if request.beyond_audience else served.audience
        where = [_serve_where(audience, {state.rule.segment: {"$in": v}}, name) for name, v in own.items()]
        where += [_serve_where(audience, {}, arm)] if audience and arm != control else []
        if (arm, where) != (state.record.shipped, served.serve_where):
            _finish(conn, state, control if audience else arm, where)
            state.record.shipped = arm
            changed = {arm, *own} != {control}
            unvalidated = changed and decision is not None and decision.claim == "screening"
            others = "".join(f", {name!r} to {len(values)} of the segments" for name, values in own.items())
            others += ", within the audience" if audience and changed else ""
            detail = f"Shipped {arm!r}{others}{', unvalidated' if unvalidated else ''}."
            store.add_event(conn, key, caller, "ship", detail)
    return read(runtime, key)


def _serve_where(audience: dict[str, Any] | None, segment: dict[Any, Any], arm: str) -> ServeWhere:
    both = [audience or {}, segment]
    when = {"$and": both} if both[0].keys() & segment.keys() else both[0] | segment
    return validate(ServeWhere, {"when": when, "arm": arm})


def _segments_arms(state: StudyState, elsewhere: str) -> dict[str, list[str]]:
    """By arm, the segment's values that get it: their winner, or control where `elsewhere` failed."""
    decision, control = state.decision, state.record.request.arms[0]
    if decision is None or not any(s.winner or elsewhere != control for s in decision.segments):
        remedy = Remedy("Leave out {}.", Option("by_segment"))
        raise Conflict("The decision names no winner for any segment.", "by_segment", remedy)
    if (state.rule.segment or "").startswith("$"):
        raise Conflict(f"A condition cannot name {quote_value(state.rule.segment)}.", "by_segment")
    found: dict[str, list[str]] = {}
    for segment in decision.segments:
        failed = any(judged.arm == elsewhere and judged.status == "failed" for judged in segment.arms)
        if (arm := segment.winner or (control if failed else elsewhere)) != elsewhere:
            found.setdefault(arm, []).append(segment.value)
    return dict(list(found.items())[: MAX_SERVE_WHERE - 1])


def stop(runtime: Runtime, caller: Principal, key: str) -> Study:
    """End the study and serve control. A phase that has no decision yet makes no claim."""
    with store.lock(runtime.db, key) as (conn, state):
        order.require(state, "stop")
        record, phase, detail = state.record, state.phase, "Ended the study."
        if state.busy and record.job_id is not None:
            jobs.cancel(conn, record.job_id)
        if record.stage in ("main", "validation", "running"):
            size = f"{phases.count(conn, state, phase):,} clusters"
            size += f" of {planned:,} planned" if (planned := state.planned(phase)) else ""
            detail = f"The {TITLES[phase]} was stopped with no decision, at {size}, so it makes no claim."
            record.decisions[phase] = Decision(
                phase=phase, outcome="no_claim", summary=detail, decided_at=now()
            )
        _finish(conn, state, None, [])
        store.add_event(conn, key, caller, "stop", detail)
    return read(runtime, key)


def _finish(conn: Connection, state: StudyState, serve: str | None, where: list[ServeWhere]) -> None:
    phases.close(conn, state, serve, where)
    layers.release(conn, state.series_id)
    state.record.stage, state.record.pending = "finished", None


def archive(runtime: Runtime, caller: Principal, key: str, archived: bool = True) -> Study:
    """Take a finished study off the lists, or put it back."""
    with store.lock(runtime.db, key) as (conn, state):
        if state.stage != "finished":
            remedy = Remedy("Ship its winner, or end it with {}.", order.call(key, "stop"))
            raise Conflict("Only a study that has finished can be archived.", remedy=remedy)
        if archived != (experiments.get(conn, key).archived_at is not None):
            experiments.archive(conn, key, archived, by_study=True)
            action, detail = ("archive", "Archived it.") if archived else ("unarchive", "Listed it again.")
            store.add_event(conn, key, caller, action, detail)
    return read(runtime, key)


def delete(runtime: Runtime, key: str) -> None:
    """Delete a draft, which frees its key and its traffic."""
    with runtime.db.write() as conn:
        if store.load(conn, key, for_update=True).stage != "draft":
            raise Conflict(f"{key!r} is not a draft, so its record is kept. End it and archive it.")
        store.remove(conn, key)
        experiments.delete_draft(conn, key, by_study=True)
