"""A study's jobs. Each stores its result once, and only while the study still waits for it."""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection

from app.analysis.analyses.service import run_analysis
from app.analysis.tunings.service import run_tuning
from app.base.jobs.driver import Handler, JobContext
from app.base.roles import Principal
from app.studies import adaptive, phases, store
from app.studies.replies import DecisionResult, Tuned
from app.studies.staged import DECISION, TUNING, DecisionJob, StudyTuningJob
from app.studies.store import StudyState
from app.studies.wording import to_decision
from mixwell.api.tuning_schemas import TuningResult
from mixwell.data.files.names import listed
from mixwell.errors import Conflict, Option, Remedy
from mixwell.method.decision.rule import apply_rule
from mixwell.method.decision.validation import MainRunSummary
from mixwell.method.estimation.results import Analysis
from mixwell.method.metric import as_metric
from mixwell.method.runner import ProgressRange

MAX_MISSING = 0.1
_FRESHNESS = 0.2  # of a decision's progress


def tuning(job: JobContext) -> TuningResult:
    request = StudyTuningJob.model_validate(job.request)
    result = run_tuning(job.runtime, request.tuning, job.runner, job.folder)
    with _lock_study_for_result(job, request.study) as (conn, state, caller):
        if caller is not None:
            record, tuned = state.record, _tuned(job.id, result)
            record.tuning, record.stage = tuned, "tuned"
            record.slopes = result.slopes or request.tuning.slopes
            asked = request.tuning.pilot and request.tuning.pilot.metric
            record.tuned_metric = as_metric(asked) if asked else None
            within = "" if tuned.rho_within is None else f" between groups and {tuned.rho_within:.3g} within"
            detail = f"The tuning chose rho_t {tuned.rho_t:.3g}{within}, with {tuned.estimator}."
            store.add_event(conn, state.key, caller, "tuned", detail)
    return result


def _tuned(job_id: str, result: TuningResult) -> Tuned:
    design = result.advised
    return Tuned(
        **design.model_dump(include={"design_id", "rho_t", "rho_within", "estimator"}),
        job_id=job_id,
        metric=result.metric,
        clusters=result.plan.clusters,
        rmse=design.rmse_with_pilot_error or design.rmse,
        advice=result.advice.text,
        plain_test=result.cluster_uniform.clusters_needed,
    )


def decision(job: JobContext) -> DecisionResult:
    request, runtime = DecisionJob.model_validate(job.request), job.runtime
    with runtime.db.read() as conn:
        state = store.load(conn, request.study)
    phase, rule = request.phase, state.rule
    fresh = ProgressRange(job.runner, 0, _FRESHNESS)
    notices = phases.check_fresh_log(runtime, state, phase, request.analysis, fresh, job.folder)
    analysis = run_analysis(runtime, request.analysis, ProgressRange(job.runner, _FRESHNESS, 1), job.folder)
    _require_complete(request, analysis, state.planned(phase) or 0)
    estimator = state.record.phases[phase].estimator
    scopes = apply_rule(rule.resolve(), analysis, estimator)
    decided = to_decision(rule, phase, estimator, scopes, analysis)
    decided.job_id = job.id
    decided.notices = [*notices, *state.record.phases[phase].notices, *decided.notices]
    with _lock_study_for_result(job, request.study) as (conn, state, caller):
        if caller is not None:
            phases.conclude(conn, state, caller, decided)
            if phase == "main":
                state.record.screening = MainRunSummary.of(scopes, analysis)
        stored = state.record.decisions.get(phase)
    if stored is None or stored.job_id != job.id:
        raise Conflict("The study no longer waits for this decision.")
    return DecisionResult(decision=stored, analysis=analysis)


@contextmanager
def _lock_study_for_result(
    job: JobContext, key: str
) -> Iterator[tuple[Connection, StudyState, Principal | None]]:
    """Lock the study. The caller who asked is None if the job was cancelled, or has stored its result."""
    with store.lock(job.runtime.db, key) as (conn, state):
        record, caller = state.record, None
        if state.busy and record.job_id == job.id and record.pending is not None:
            caller, record.pending = record.pending.caller, None
        yield conn, state, caller


def _require_complete(request: DecisionJob, analysis: Analysis, planned: int) -> None:
    """A decision cannot be taken back, so refuse one on outcomes that may be on their way. Show no effect."""
    if analysis.clusters < planned:
        raise Conflict(
            f"Only {analysis.clusters:,} of the {planned:,} planned clusters are left. Wait for more."
        )
    if request.accept_missing or request.analysis.dataset_id is not None:
        return
    for metric, result in analysis.metrics.items():
        if (missing := sum(arm.missing for arm in result.arms) / analysis.units) <= MAX_MISSING:
            continue
        cause = f"{missing:.0%} of the units have no outcome for {metric!r}."
        if uneven := sorted({effect.arm for effect in result.effects if effect.uneven_missing}):
            cause += (
                f" That share differs from control's in {listed(uneven, 5)}, which can then get no claim."
            )
            remedy = Remedy(
                "If outcomes are still to come, post them and decide again. If no outcome means 0, the "
                "metric needs {}, in a new study.",
                Option("missing", "zero"),
            )
        else:
            remedy = Remedy("Post them and decide again, or set {}.", Option("accept_missing", True))
        raise Conflict(cause, remedy=remedy)


HANDLERS: dict[str, Handler] = {TUNING: tuning, DECISION: decision, adaptive.STEP: adaptive.take_step}
