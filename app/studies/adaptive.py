"""An adaptive study in the service. A job sums the settled clusters, and the policy then takes one step.

A step is stored in one transaction with its round or its decision, and moves the count at which the next is
due. So a job that runs twice, or beside another, finds nothing due and changes nothing.
"""

import logging
from dataclasses import asdict, dataclass
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
from pydantic import BaseModel, TypeAdapter
from sqlalchemy import Connection, insert, select

from app.analysis.datasets.sources import open_source
from app.analysis.guardrails.alerts import AlertType, raise_once
from app.base.db.columns import now
from app.base.db.engine import Database
from app.base.jobs import service as jobs
from app.base.jobs.driver import JobContext
from app.base.roles import Principal
from app.base.runtime import Runtime
from app.base.webhooks.service import emit
from app.experiments import rounds
from app.experiments import service as experiments
from app.studies import order, phases, standings, store, view
from app.studies.replies import RecordedStep, Study
from app.studies.schemas import StudyRule
from app.studies.store import AdaptiveRecord, PendingJob, StudyState, study_steps
from mixwell.api.design import CustomLibrary, DesignRequest
from mixwell.errors import MixwellError
from mixwell.method.arrays import Floats
from mixwell.method.decision.adaptive import policy
from mixwell.method.decision.adaptive.evidence import Evidence, pool_rounds
from mixwell.method.decision.adaptive.sums import RoundLayout, sum_table
from mixwell.method.design.library import to_cuts
from mixwell.method.estimation.notices import mismatch_notices
from mixwell.method.metric import Metric
from mixwell.method.notice import Notice
from mixwell.method.runner import ProgressRange

logger = logging.getLogger(__name__)

STEP = "study_step"
ITSELF = Principal(key_id="", name="the study", role="analyst")
_RETRY_AFTER = timedelta(minutes=5)  # a step that failed
_MEMORY = TypeAdapter(policy.Memory)


class StepJob(BaseModel):
    study: str


def prepare(arms: list[str], rule: StudyRule) -> tuple[AdaptiveRecord, DesignRequest]:
    """A draft's record, and the design of its first round, whose rows are those of `RoundLayout`."""
    screened = policy.screens(len(arms), rule.definitions[0].per == "cluster")
    vectors = np.full((1, len(arms)), 1 / len(arms)) if screened else np.eye(len(arms))
    first = min(policy.first_clusters(len(arms)), rule.adaptive().most_clusters)
    record = AdaptiveRecord(screened=screened, planned=[first], due=first)
    return record, DesignRequest(arms=arms, library=CustomLibrary(vectors=vectors.tolist()))


def start(runtime: Runtime, caller: Principal, key: str) -> Study:
    """Start the first round, or go on after a pause."""
    with store.lock(runtime.db, key) as (conn, state):
        order.require(state, "start")
        if state.stage == "draft":
            design_id, arms = state.record.phases["adaptive"].design_id or "", state.record.request.arms
            how = phases.open_live(conn, state, "adaptive", design_id, arms)
            state.record.stage = "running"
            store.add_event(conn, key, caller, "start", f"Fixed the rule and started {how}.")
        else:
            experiments.start(conn, key, by_study=True)
    return view.read(runtime, key)


def advance(runtime: Runtime, caller: Principal, key: str) -> Study:
    """Queue a job that takes any step that is due."""
    with store.lock(runtime.db, key) as (conn, state):
        order.require(state, "advance")
        if state.record.stage == "running":
            job_id = _submit(conn, runtime, state, caller)
        else:  # the study may have decided by itself a moment ago
            job_id = jobs.submit(conn, runtime.settings, STEP, StepJob(study=key)).id
    return view.read(runtime, key).model_copy(update={"job_id": job_id})


def _submit(conn: Connection, runtime: Runtime, state: StudyState, caller: Principal) -> str:
    pending = PendingJob(stage="running", caller=caller)
    return store.submit(conn, runtime.settings, state, pending, STEP, StepJob(study=state.key))


def advance_all(runtime: Runtime) -> None:
    """Queue a job for each running study that has a step due."""
    with runtime.db.read() as conn:
        keys = [found.serving_key for found in experiments.list_running(conn) if found.phase == "adaptive"]
    for key in keys:
        try:
            with runtime.db.read() as conn:
                due = _is_due(conn, store.load(conn, key))
            if due:
                with store.lock(runtime.db, key) as (conn, state):
                    if state.stage == "running" and not state.busy:
                        _submit(conn, runtime, state, ITSELF)
        except MixwellError as error:
            logger.warning("The study %s could not move on, and will be tried again: %s", key, error)


def _is_due(conn: Connection, state: StudyState) -> bool:
    record = state.record.adaptive
    if record is None or state.stage != "running" or state.busy or view.lacking(conn, state):
        return False
    if state.failure and now() < jobs.get(conn, state.record.job_id or "").created_at + _RETRY_AFTER:
        return False
    settled = phases.count_settled(conn, state, "adaptive")
    return not record.seen <= settled < record.due and _last_round_has_begun(conn, state)


def _last_round_has_begun(conn: Connection, state: StudyState) -> bool:
    # A round's start is rounded up to a millisecond.
    latest = now() + timedelta(milliseconds=1)
    return all(found.starts_at <= latest for found in rounds.of(conn, experiments.get(conn, state.key).id))


@dataclass(frozen=True)
class _Reading:
    evidence: Evidence
    clusters: list[int]  # of each arm, settled and cluster-uniform
    enrolled: list[int]  # of each round
    notices: list[Notice]


def take_step(job: JobContext) -> dict[str, Any]:
    key, db = StepJob.model_validate(job.request).study, job.runtime.db
    # Read in a chunk, so that a job that resumes goes the way that it went before.
    (before,) = job.runner.map(partial(_load_if_readable, db), [key], until=0)
    reading, took = before and _read(job, before), False
    with store.lock(db, key) as (conn, state):
        record = state.record
        if record.job_id == job.id:
            record.pending = None
        if before and reading and record.stage == "running":
            assert record.adaptive is not None
            assert before.record.adaptive is not None
            if record.adaptive.steps == before.record.adaptive.steps or _is_enough(record.adaptive, reading):
                took = _apply(conn, job.runtime, state, reading)
    return {"study": key, "stepped": took, "stage": record.stage}


def _load_if_readable(db: Database, key: str) -> StudyState | None:
    with db.read() as conn:
        state = store.load(conn, key)
        if state.record.stage != "running" or view.lacking(conn, state):
            return None
        return state if phases.count_settled(conn, state, "adaptive") else None


def _shares_so_far(db: Database, key: str) -> Floats:
    with db.read() as conn:
        experiment = experiments.get(conn, key)
        later = [found.shares for found in rounds.of(conn, experiment.id)]
    return np.array([[1 / len(experiment.arms)] * len(experiment.arms), *later])


def _read(job: JobContext, state: StudyState) -> _Reading:
    rule, runtime, runner = state.rule, job.runtime, job.runner
    assert state.record.adaptive is not None
    source = phases.settled(state.source, rule.settle_seconds)
    data = open_source(runtime, source, ProgressRange(runner, 0, 0.5), job.folder, rule.definitions)
    everyone = data
    if rule.settle_seconds:
        units = [Metric("units", per="cluster")]
        everyone = open_source(runtime, state.source, ProgressRange(runner, 0.5, 0.7), job.folder, units)
    # After the log, so that every cluster's round is among them.
    (shares,) = runner.map(partial(_shares_so_far, runtime.db), [state.key], until=0.7)
    layout = RoundLayout(shares.shape[1], len(shares), state.record.adaptive.screened)
    sums, centres = sum_table(data.table, rule.definitions, layout, ProgressRange(runner, 0.7, 0.9))
    counted = (
        sums if everyone is data else sum_table(everyone.table, [], layout, ProgressRange(runner, 0.9, 1))[0]
    )
    enrolled = counted.clusters.sum(axis=1)
    enrolled[0] += counted.screened
    notices = [*data.notices, *mismatch_notices(data.mismatches)]
    evidence = pool_rounds(sums, shares, centres)
    return _Reading(evidence, sums.clusters.sum(axis=0).tolist(), enrolled.tolist(), notices)


def _is_enough(record: AdaptiveRecord, reading: _Reading) -> bool:
    return reading.evidence.counts.total >= record.due


def _apply(conn: Connection, runtime: Runtime, state: StudyState, reading: _Reading) -> bool:
    """Take a step if one is due. The study is locked."""
    record, evidence = state.record.adaptive, reading.evidence
    assert record is not None
    total = int(evidence.counts.total)
    record.enrolled, record.notices = reading.enrolled, reading.notices
    if total < record.seen:  # clusters were erased
        record.seen, record.due = total, total + record.due - record.seen
    if not (_is_enough(record, reading) and _last_round_has_begun(conn, state)):
        return False
    step = policy.next_step(state.rule.adaptive(), record.memory, evidence)
    inputs = {"memory": asdict(record.memory), "evidence": evidence.to_json(), "answer": _answer(step)}
    conn.execute(
        insert(study_steps).values(series_id=state.series_id, number=record.steps, at=now(), **inputs)
    )
    dropped = {arm: why for arm, why in step.memory.dropped.items() if arm not in record.memory.dropped}
    record.memory, record.steps = step.memory, record.steps + 1
    record.seen, record.due = total, total + step.clusters
    record.plain_test, record.limit = step.plain_test, step.limit
    record.expected = None if (more := policy.clusters_to_proof(step, evidence)) is None else total + more
    record.progress = standings.progress(state, step, evidence, reading.clusters)
    for arm, why in dropped.items():
        _report_dropped(conn, state, state.record.request.arms[arm + 1], why)
    if step.ending is not None:
        decision = standings.decision(state, step, total, phases.count(conn, state, "adaptive"))
        decision.notices = [*reading.notices, *decision.notices]
        phases.conclude(conn, state, ITSELF, decision)
    elif step.shares is None:
        record.planned[0] = record.due
    else:
        _plan_round(conn, runtime, state, step.shares, step.clusters)
        record.planned.append(step.clusters)
    return True


def _plan_round(conn: Connection, runtime: Runtime, state: StudyState, shares: Floats, size: int) -> None:
    starts_at = now() + timedelta(seconds=runtime.settings.round_notice_seconds)
    added = rounds.add(conn, state.key, to_cuts(shares).tolist(), starts_at)
    named = {arm: share for arm, share in zip(state.record.request.arms, added.shares, strict=True) if share}
    facts = {"study": state.key, "round": added.number, "starts_at": added.starts_at, "shares": named}
    sentence = (
        f"The study {state.key!r} planned round {added.number}, of {len(named)} arms and {size:,} clusters."
    )
    emit(conn, "study.round_planned", sentence, facts)


def _report_dropped(conn: Connection, state: StudyState, arm: str, why: str) -> None:
    sentence = f"The study {state.key!r} dropped {arm!r}. {standings.why_dropped(why)}"
    store.add_event(conn, state.key, ITSELF, "dropped", sentence)
    check, _, metric = why.partition(":")
    kind: AlertType = "guardrail.breached" if check == "guardrail" else "check.failed"
    experiment, details = experiments.get(conn, state.key), {"study": state.key}
    raise_once(conn, experiment, kind, f"dropped {arm}", sentence, metric or None, arm, details=details)


def _answer(step: policy.Step) -> dict[str, Any]:
    shares = None if step.shares is None else step.shares.tolist()
    return {"shares": shares, "clusters": step.clusters, "ending": step.ending, "winner": step.winner}


def recompute(db: Database, key: str) -> list[RecordedStep]:
    """Each stored step, and whether the policy takes it again from its inputs."""
    with db.read() as conn:
        state = store.load(conn, key)
        query = select(study_steps).where(study_steps.c.series_id == state.series_id)
        rows = conn.execute(query.order_by(study_steps.c.number)).all()
    found = []
    for row in rows:
        memory, evidence = _MEMORY.validate_python(row.memory), Evidence.from_json(row.evidence)
        again = _answer(policy.next_step(state.rule.adaptive(), memory, evidence))
        shares = again.pop("shares") or [0]
        # Another machine's arithmetic may move a draw from one arm to the next.
        same = again.items() <= row.answer.items() and np.allclose(
            shares, row.answer["shares"] or 0, atol=0.005
        )
        found.append(RecordedStep(**row._asdict(), reproduced=bool(same)))
    return found
