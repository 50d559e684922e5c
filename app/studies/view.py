"""Where a study stands, and what to do next."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from sqlalchemy import Connection, Row, select

from app.analysis.guardrails.alerts import alerts_of
from app.base.db.columns import now
from app.base.db.paging import Page, Paging, page
from app.base.runtime import Runtime
from app.experiments import positions as pos
from app.experiments import rounds
from app.experiments import service as experiments
from app.experiments.service import Experiment
from app.experiments.tables import series
from app.studies import order, phases, store
from app.studies.replies import Cost, Decision, NextStep, Phase, Step, Study, StudyRound, StudySummary
from app.studies.schemas import PhaseName
from app.studies.store import TITLES, AdaptiveRecord, StudyState, studies
from mixwell.errors import Invalid, NotFound
from mixwell.method.design.library import SCALE
from mixwell.method.notice import Notice

_MOST_DAYS = 3650  # a later end has no date
# In the order in which they are recommended.
_STEPS: dict[Step, str] = {
    "start": "Start the study. That fixes the rule; it then runs by itself.",
    "advance": "Take at once any step that is due.",
    "pilot": "Start the pilot, live or on a dataset.",
    "main": "Start the main run. That fixes the rule and the design.",
    "tune": "Tune the design on the pilot so far.",
    "rule": "State the rule that will decide.",
    "decide": "Compute the decision, once.",
    "validation": "Validate the finalists against control, cluster-uniform, on fresh clusters.",
    "ship": "Serve the winner to everyone in the audience.",
    "stop": "End the study and serve control.",
}


def read(runtime: Runtime, key: str) -> Study:
    with runtime.db.read() as conn:
        return get(conn, key)


def get(conn: Connection, key: str) -> Study:
    state, served = store.load(conn, key), experiments.get(conn, key)
    record, shown = state.record, {name: _phase(conn, state, name) for name in state.phases}
    listed = _rounds(conn, state, served, shown[state.phase].clusters)
    return Study(
        **_summary(state, served),
        status=_status(state, shown[state.phase], served),
        next=_next(state, shown[state.phase]),
        job_id=record.job_id,
        layer=record.request.layer,
        configs=record.request.configs,
        audience=served.audience,
        terms=served.terms,
        serve_where=served.serve_where,
        phases=list(shown.values()),
        tuning=record.tuning,
        rounds=listed,
        progress=record.adaptive and record.adaptive.progress,
        cost=_cost(state, shown, served),
        rule=record.rule,
        rule_fixed=state.rule_fixed,
        screening=record.decisions.get("main"),
        validation=record.validation,
        notices=list(_notices(conn, state)),
        alerts=[
            alert
            for phase in shown.values()
            if phase.experiment
            for alert in alerts_of(conn, experiments.get(conn, phase.experiment).id)
        ],
        history=store.history(conn, key),
    )


def list_studies(conn: Connection, paging: Paging, archived: bool = False) -> Page[StudySummary]:
    def summary(row: Row[Any]) -> StudySummary:
        return StudySummary(**_summary(store.from_row(conn, row), experiments.get(conn, row.key)))

    hidden = series.c.archived_at.is_not(None)
    query = select(studies).join(series).where(hidden if archived else ~hidden)
    return page(conn, query, studies.c.key, paging, summary)


def _summary(state: StudyState, served: Experiment) -> dict[str, Any]:
    return {
        "key": state.key,
        "arms": state.record.request.arms,
        "mode": state.record.request.mode,
        "stage": state.stage,
        "decision": state.decision,
        "shipped": state.record.shipped,
        "description": served.description,
        "created_at": state.created_at,
        "archived_at": served.archived_at,
    }


def _rounds(conn: Connection, state: StudyState, served: Experiment, enrolled: int) -> list[StudyRound]:
    record, arms = state.record.adaptive, len(served.arms)
    if record is None or served.started_at is None:
        return []
    plans = [([1 / arms] * arms, served.started_at)]
    plans += [(found.shares, found.starts_at) for found in rounds.of(conn, served.id)]
    counts = record.enrolled + [0] * (len(plans) - len(record.enrolled))
    begun = sum(starts_at <= (served.stopped_at or now()) for _, starts_at in plans[1:])
    counts[begun] += max(enrolled - sum(counts), 0)
    return [
        StudyRound(
            number=number,
            mixed=record.screened and not number,
            shares=shares,
            planned_clusters=planned,
            clusters=count,
            starts_at=starts_at,
        )
        for number, ((shares, starts_at), planned, count) in enumerate(
            zip(plans, record.planned, counts, strict=False)
        )
    ]


def _cost(state: StudyState, shown: dict[PhaseName, Phase], served: Experiment) -> Cost:
    record, current = state.record, shown[state.phase]
    used, is_open = sum(phase.clusters for phase in shown.values()), current.state in ("running", "paused")
    # The settled clusters at which what runs now will end.
    goal = record.adaptive.expected if record.adaptive else current.planned_clusters
    more = max((goal or 0) - current.settled_clusters, 0) if is_open else 0
    plain, expected = None, None
    if record.adaptive is not None:
        plain, expected = record.adaptive.plain_test, used + more if goal or not is_open else None
    elif record.tuning is not None and record.tuning.plain_test:
        main = record.rule.clusters if record.rule else record.tuning.clusters
        plain = round(record.tuning.plain_test * main / record.tuning.clusters)
        expected = used + (main if state.stage in ("tuning", "tuned") else more)
    cost = Cost(
        clusters=used,
        plain_test=plain,
        expected=expected if plain else None,
        saved=1 - expected / plain if plain and expected is not None else None,
        limit=record.adaptive and record.adaptive.limit,
    )
    if current.state == "running" and served.started_at and current.clusters:
        days = max((now() - served.started_at) / timedelta(days=1), 1e-9)
        cost.clusters_per_day = current.clusters / days
        if goal and (left := more / cost.clusters_per_day) < _MOST_DAYS:
            cost.expected_at = now() + timedelta(days=left)
    return cost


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
        settled_clusters=phases.count_settled(conn, state, name),
    )


def _status(state: StudyState, phase: Phase, served: Experiment) -> str:
    decision, shipped, title = state.decision, state.record.shipped, TITLES[phase.name]
    by = f" by {served.paused_by}" if served.paused_by else ""
    paused = f" It is paused{by}." if phase.state == "paused" else ""
    young = phase.clusters - phase.settled_clusters
    settling = f" {young:,} of them have not settled." if young > 0 else ""
    if state.stage == "running":
        return f"{_running(state, phase)}{settling}{paused}"
    if state.stage in ("main", "validation"):
        planned = f"{phase.clusters:,} of its {phase.planned_clusters:,} planned clusters"
        return f"The {title} has {planned}.{settling}{paused}"
    if state.stage == "finished":
        within = [rule for rule in served.serve_where if rule.when == served.audience]
        who = "everyone in the audience" if within else "everyone"
        who = (
            f"Some segments get their own arm; otherwise {who}"
            if served.serve_where != within
            else who.capitalize()
        )
        serving = f"{who} gets {'control' if shipped is None else repr(shipped)}."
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


def _running(state: StudyState, phase: Phase) -> str:
    record = state.record.adaptive
    assert record is not None
    size = f"The study has {phase.clusters:,} clusters."
    if record.progress is None:
        return f"The first round {'screens the arms' if record.screened else 'is running'}. {size}"
    racing = [arm for arm in record.progress.arms if arm.state in ("in", "proven")]
    leader = next((arm for arm in record.progress.arms if arm.arm == record.progress.leader), None)
    leads = f" {leader.arm!r} leads, {leader.proof:.0%} of the way to proof." if leader else ""
    arms = f"{len(racing)} of the {len(record.progress.arms)} new arms"
    return f"Round {len(record.planned) - 1} tries {arms}.{leads} {size}"


def _next(state: StudyState, phase: Phase) -> list[NextStep]:
    path, decision = f"/v1/studies/{state.key}", state.decision
    steps = [step for step in _STEPS if order.refusal(state, step) is None]
    short = phase.planned_clusters - phase.settled_clusters if phase.planned_clusters else 2 - phase.clusters
    waits = []
    if state.stage == "running":
        waits = [(path, "Wait for the decision. The study moves on by itself.")]
        steps = [step for step in steps if step != "start" or phase.state == "paused"]
    elif state.record.adaptive is not None:
        steps = [step for step in steps if step != "advance"]
    elif state.busy:
        waits = [(f"/v1/jobs/{state.record.job_id}?wait=30", "Wait for the job.")]
    elif short > 0 and phase.state in ("running", "paused"):
        traffic = f"/v1/experiments/{state.key}"
        need = f"{short:,} more clusters" if phase.planned_clusters else "the pilot's clusters"
        waits = [(path, f"Wait for {need}, assigned and with outcomes posted through {traffic}.")]
        steps = [step for step in steps if step not in ("decide", "tune")]
    if "ship" in steps and (not _has_winner(decision) or state.record.shipped is not None):
        steps.remove("ship")
    steps.sort(key=lambda step: step != _recommended(state))
    calls = {step: order.call(state.key, step) for step in steps}
    return [
        *(NextStep(step="wait", method="GET", path=where, description=words) for where, words in waits),
        *(NextStep(step=s, method=c.method, path=c.path, description=_STEPS[s]) for s, c in calls.items()),
    ]


def _has_winner(decision: Decision | None) -> bool:
    return decision is not None and any([decision.winner, *(scope.winner for scope in decision.segments)])


def _recommended(state: StudyState) -> Step | None:
    """The step to put first, where that is not the first in the usual order."""
    decision, screening = state.decision, state.record.screening
    if state.stage == "tuned" and state.record.rule is None:
        return "rule"
    if state.stage == "tuned" and order.tuned_for_another_metric(state):
        return "tune"
    if state.stage != "decided" or decision is None:
        return None
    if decision.claim == "screening" and screening is not None and screening.finalists:
        return "validation"
    return "stop" if decision.winner is None else "ship"


def lacking(conn: Connection, state: StudyState) -> Invalid | None:
    """What the rule names that the phase's data do not have."""
    try:
        phases.require_rule(conn, state.source, state.rule)
    except Invalid as error:
        return error
    except NotFound:  # an uploaded pilot can be deleted
        pass
    return None


def _notices(conn: Connection, state: StudyState) -> Iterator[Notice]:
    record, rule = state.record, state.record.rule
    if state.failure is not None:
        yield Notice("job_failed", f"The job {record.job_id} gave no result. {state.failure}")
    if rule is None:
        return
    if record.adaptive is not None and state.stage in ("draft", "running"):
        yield from _adaptive_notices(conn, state, record.adaptive)
    if record.tuning is None or state.stage != "tuned":
        return
    # The last chance to mend the rule, so point out likely mistakes.
    if mismatch := order.tuned_for_another_metric(state):
        yield Notice("tuned_for_another_metric", f"{mismatch} Tune again.")
    if not 0.5 <= rule.clusters / record.tuning.clusters <= 2:
        sizes = f"{record.tuning.clusters:,} clusters, and the rule plans {rule.clusters:,}"
        yield Notice("tuned_for_another_size", f"The design was tuned for {sizes}. Tune again.")
    if error := lacking(conn, state):
        yield Notice("not_in_pilot", f"The rule names something that the pilot lacks. {error.message}")


def _adaptive_notices(conn: Connection, state: StudyState, record: AdaptiveRecord) -> Iterator[Notice]:
    yield from (notice for notice in record.notices if notice.code != "unfinished_clusters")  # as below
    if state.rule.settle_seconds is None:
        message = (
            "The rule has no settle_seconds, so a cluster counts from its first exposure. If clusters "
            "last, or outcomes come late, the study can decide on unfinished ones."
        )
        yield Notice("no_settling", message)
    if state.stage == "running" and (error := lacking(conn, state)):
        yield Notice("waiting_for_outcomes", f"The study waits for its metrics. {error.message}")
    elif record.steps and record.plain_test is None:
        message = (
            f"In the first {record.seen:,} clusters {state.rule.metric!r} does not vary"
            f"{', or is 0 in control' if state.rule.percent else ''}, so the first round goes on. Check that "
            "its outcomes or events arrive."
        )
        yield Notice("waiting_for_outcomes", message, state.rule.metric)
