"""Where a study stands, and what to do next."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from sqlalchemy import Connection, select

from app.analysis.datasets.sources import outline
from app.base.db.paging import Page, Paging, page
from app.experiments import positions as pos
from app.experiments import service as experiments
from app.studies import order, phases, store
from app.studies.replies import NextStep, Phase, Step, Study, StudySummary
from app.studies.schemas import PhaseName
from app.studies.store import TITLES, StudyState, studies
from mixwell.errors import Invalid, NotFound
from mixwell.method.design.library import SCALE
from mixwell.method.notice import Notice

# In the order in which they are recommended.
_STEPS: dict[Step, str] = {
    "pilot": "Start the pilot, live or on a dataset.",
    "main": "Start the main run. That fixes the rule and the design.",
    "tune": "Tune the design on the pilot so far.",
    "rule": "State the rule that will decide.",
    "decide": "Compute the decision, once.",
    "validation": "Validate the finalists against control, cluster-uniform, on fresh clusters.",
    "ship": "Serve the winner to everyone.",
    "stop": "End the study and serve control.",
}


def get(conn: Connection, key: str) -> Study:
    state = store.load(conn, key)
    record, shown = state.record, {name: _phase(conn, state, name) for name in TITLES}
    return Study(
        **_summary(state),
        status=_status(state, shown[state.phase]),
        next=_next(state, shown[state.phase]),
        job_id=record.job_id,
        layer=record.request.layer,
        configs=record.request.configs,
        phases=list(shown.values()),
        tuning=record.tuning,
        rule=record.rule,
        rule_fixed=state.phase != "pilot",
        screening=record.decisions.get("main"),
        validation=record.validation,
        notices=list(_notices(conn, state)),
        history=store.history(conn, key),
    )


def list_studies(conn: Connection, paging: Paging) -> Page[StudySummary]:
    return page(
        conn,
        select(studies),
        studies.c.key,
        paging,
        lambda row: StudySummary(**_summary(store.from_row(conn, row))),
    )


def _summary(state: StudyState) -> dict[str, Any]:
    return {
        "key": state.key,
        "arms": state.record.request.arms,
        "stage": state.stage,
        "decision": state.decision,
        "shipped": state.record.shipped,
        "created_at": state.created_at,
    }


def _phase(conn: Connection, state: StudyState, name: PhaseName) -> Phase:
    phase, source = state.record.phases[name], state.record.phases[name].source
    if source is None:
        how = "skipped" if state.stage == "finished" else "waiting"
    elif source.experiment is not None and phase.clusters is None:
        how = experiments.get(conn, source.experiment).status
    else:
        how = "closed"
    uploaded_pilot = name == "pilot" and source is not None and source.dataset_id is not None
    return Phase(
        name=name,
        state=how,
        traffic=round(pos.size(phase.positions) / SCALE, 8),
        design_id=None if uploaded_pilot else phase.design_id,
        experiment=source and source.experiment,
        dataset_id=source and source.dataset_id,
        clusters=phases.count(conn, state, name),
        planned_clusters=state.planned(name),
    )


def _status(state: StudyState, phase: Phase) -> str:
    decision, shipped, title = state.decision, state.record.shipped, TITLES[phase.name]
    paused = " It is paused." if phase.state == "paused" else ""
    if state.stage in ("main", "validation"):
        return (
            f"The {title} has {phase.clusters:,} of its {phase.planned_clusters:,} planned clusters.{paused}"
        )
    if state.stage == "finished":
        serving = "Everyone gets control." if shipped is None else f"Everyone gets {shipped!r}."
        return f"The study has finished. {serving} {decision.summary if decision else 'It makes no claim.'}"
    return {
        "draft": "Nothing has started, and everyone gets control.",
        "pilot": f"The pilot has {phase.clusters:,} clusters.{paused}",
        "tuning": "The design is being tuned on the pilot.",
        "tuned": "The design is tuned, and the main run "
        + ("can start." if state.record.rule else "needs a rule."),
        "deciding": f"The {title}'s decision is being computed.",
        "decided": decision.summary if decision else "",
    }[state.stage]


def _next(state: StudyState, phase: Phase) -> list[NextStep]:
    path, decision = f"/v1/studies/{state.key}", state.decision
    steps = [step for step in _STEPS if order.refusal(state, step) is None]
    short, waits = (phase.planned_clusters or 2) - phase.clusters, []
    if state.busy:
        waits = [(f"/v1/jobs/{state.record.job_id}?wait=30", "Wait for the job.")]
    elif short > 0 and phase.state in ("running", "paused"):
        traffic = f"/v1/experiments/{state.key}"
        need = f"{short:,} more clusters" if phase.planned_clusters else "the pilot's clusters"
        waits = [(path, f"Wait for {need}, assigned and with outcomes posted through {traffic}.")]
        steps = [step for step in steps if step not in ("decide", "tune")]
    if "ship" in steps and (decision is None or decision.winner is None or state.record.shipped is not None):
        steps.remove("ship")
    steps.sort(key=lambda step: step != _recommended(state))
    calls = {step: order.call(state.key, step) for step in steps}
    return [
        *(NextStep(step="wait", method="GET", path=where, description=words) for where, words in waits),
        *(NextStep(step=s, method=c.method, path=c.path, description=_STEPS[s]) for s, c in calls.items()),
    ]


def _recommended(state: StudyState) -> Step | None:
    """The step to put first, where that is not the first in the usual order."""
    decision, screening = state.decision, state.record.screening
    if state.stage == "tuned" and state.record.rule is None:
        return "rule"
    if state.stage != "decided" or decision is None:
        return None
    if decision.claim == "screening" and screening is not None and screening.finalists:
        return "validation"
    return "stop" if decision.winner is None else "ship"


def _notices(conn: Connection, state: StudyState) -> Iterator[Notice]:
    record, pilot = state.record, state.record.phases["pilot"].source
    if state.failure is not None:
        yield Notice("job_failed", f"The job {record.job_id} gave no result. {state.failure}")
    if record.rule is None or record.tuning is None or pilot is None or state.stage != "tuned":
        return
    # The last chance to mend the rule, so point out likely mistakes.
    if not 0.5 <= record.rule.clusters / record.tuning.clusters <= 2:
        sizes = f"{record.tuning.clusters:,} clusters, and the rule plans {record.rule.clusters:,}"
        yield Notice("tuned_for_another_size", f"The design was tuned for {sizes}. Tune again.")
    with suppress(NotFound):
        names = outline(conn, pilot)
        try:
            names.require_metrics(record.rule.goal.metrics)
            if record.rule.segment is not None:
                names.require_segment(record.rule.segment)
        except Invalid as error:
            yield Notice("not_in_pilot", f"The rule names something that the pilot lacks. {error.message}")
