"""Opening and closing a phase, on live traffic or on an upload, and keeping its clusters fresh."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from sqlalchemy import Connection

from app.analysis.datasets import service as datasets
from app.analysis.datasets.service import Dataset
from app.analysis.datasets.sources import Source, check_metrics, describe, open_source, outline
from app.base.roles import Principal
from app.base.runtime import Runtime
from app.base.webhooks.service import emit
from app.experiments import service as experiments
from app.experiments.schemas import ServeWhere
from app.studies import store
from app.studies.replies import Decision
from app.studies.schemas import PhaseName, StudyRule
from app.studies.store import TITLES, StudyState
from mixwell.data.files.names import listed
from mixwell.data.loaded import shared_clusters
from mixwell.errors import Conflict, Invalid, NotFound, Option, Remedy
from mixwell.method.estimation.cells import CellTable
from mixwell.method.notice import Notice
from mixwell.method.runner import ProgressRange, Runner


def count(conn: Connection, state: StudyState, name: PhaseName) -> int:
    phase = state.record.phases[name]
    if phase.clusters is not None or phase.source is None:
        return phase.clusters or 0
    return describe(conn, phase.source).clusters


def count_settled(conn: Connection, state: StudyState, name: PhaseName) -> int:
    phase, rule = state.record.phases[name], state.record.rule
    if phase.clusters is not None or phase.source is None or rule is None or not rule.settle_seconds:
        return count(conn, state, name)
    return describe(conn, settled(phase.source, rule.settle_seconds)).clusters


def settled(source: Source, seconds: float | None) -> Source:
    """An upload keeps no times, and is taken as complete."""
    return source if source.dataset_id else source.model_copy(update={"settle_seconds": seconds})


def close(
    conn: Connection,
    state: StudyState,
    serve: str | None = None,
    serve_where: Sequence[ServeWhere] | None = None,
) -> None:
    """End enrolment in whatever the study's key serves."""
    if state.record.phases[state.phase].source is not None:
        state.record.phases[state.phase].clusters = count(conn, state, state.phase)
    experiments.stop(conn, state.key, serve, by_study=True, serve_where=serve_where)


def conclude(conn: Connection, state: StudyState, caller: Principal, decision: Decision) -> None:
    """Store the phase's decision, end its enrolment, and tell the webhooks."""
    close(conn, state)
    state.record.decisions[decision.phase], state.record.stage = decision, "decided"
    store.add_event(conn, state.key, caller, "decided", decision.summary)
    facts = decision.model_dump(include={"phase", "outcome", "winner", "claim", "clusters", "summary"})
    emit(
        conn,
        "study.decided",
        f"The study {state.key!r} has decided. {decision.summary}",
        {"study": state.key, **facts},
    )


def open_live(
    conn: Connection, state: StudyState, name: PhaseName, design_id: str, arms: Sequence[str]
) -> str:
    """Serve the phase under the study's key. Returns a description for the history."""
    phase, request = state.record.phases[name], state.record.request
    if not phase.positions:
        remedy = Remedy("Give {}.", Option("dataset_id"))
        raise Conflict(f"The study reserved no traffic for its {TITLES[name]}.", "dataset_id", remedy)
    if name != state.phases[0]:  # whose draft has served control since the study was made
        before = experiments.get(conn, state.key)
        close(conn, state)
        configs = {arm: config for arm, config in request.configs.items() if arm in arms}
        details = state.rule.watched()
        details.description, details.terms = before.description, before.terms
        details.planned_clusters = state.planned(name)
        experiments.add_phase(conn, state.series_id, name, design_id, phase.positions, configs, details)
    experiment = experiments.start(conn, state.key, by_study=True)
    phase.design_id, phase.source = design_id, Source(experiment=experiment.key)
    design = "" if name == "adaptive" else f", with the design {design_id}"
    return f"live on {100 * experiment.traffic:.4g}% of the traffic{design}"


def open_upload(
    conn: Connection, state: StudyState, name: PhaseName, dataset_id: str, arms: Sequence[str]
) -> str:
    """Take an upload as the phase. Returns a description for the history."""
    dataset = datasets.get(conn, dataset_id)
    if dataset.arms[0] != arms[0] or set(dataset.arms) != set(arms):
        raise Invalid(
            f"The {TITLES[name]} needs the arms {listed(arms, 30)}, with the first as control, and the "
            f"dataset has {listed(dataset.arms, 30)}. Check its arm column and its control.",
            "dataset_id",
        )
    if dataset.clusters < (planned := state.planned(name) or 0):
        raise Conflict(
            f"The {TITLES[name]} is planned at {planned:,} clusters and the dataset has "
            f"{dataset.clusters:,}. Stopping early makes no claim: upload it when it is complete.",
            "dataset_id",
        )
    if name == "validation" and dataset.cells > dataset.clusters:
        raise Invalid(
            "A validation gives each cluster one arm, and some of this dataset's clusters hold several. "
            "Upload a cluster-uniform experiment.",
            "dataset_id",
        )
    if name != "pilot" and (rule := state.record.rule):
        require_rule(conn, Source(dataset_id=dataset_id), rule, "dataset_id")
    close(conn, state)
    phase = state.record.phases[name]
    phase.source, phase.clusters = Source(dataset_id=dataset_id), dataset.clusters
    phase.notices = [] if name == "pilot" else list(_upload_notices(conn, state, dataset, planned))
    return f"on the dataset {dataset_id}, of {dataset.clusters:,} clusters"


def require_rule(conn: Connection, source: Source, rule: StudyRule, field: str = "metric") -> None:
    """Refuse data that lack something which the rule names."""
    check_metrics(conn, source, rule.definitions, field)
    if rule.segment is not None:
        outline(conn, source).require_segment(rule.segment)


def _upload_notices(conn: Connection, state: StudyState, dataset: Dataset, planned: int) -> Iterator[Notice]:
    """Notices on what the study cannot check in an uploaded phase."""
    if dataset.clusters > planned:
        yield Notice(
            "larger_than_planned",
            f"The dataset has {dataset.clusters:,} clusters where {planned:,} were planned, and all were "
            "used. The level holds only if its size was chosen without looking at its outcomes.",
        )
    if any(e.action == "rule" and e.at > dataset.created_at for e in store.history(conn, state.key)):
        yield Notice(
            "rule_after_data",
            "The rule was stated after the dataset was uploaded. The level holds only if it was chosen "
            "without looking at the outcomes.",
        )


def require_fresh_upload(runtime: Runtime, state: StudyState, dataset_id: str) -> None:
    """Refuse a dataset that has a cluster of an earlier phase. It waits while workers compare ids."""
    runner = runtime.pool
    with runtime.scratch() as folder:
        table = open_source(runtime, Source(dataset_id=dataset_id), runner, folder).table
        for name, phase in state.record.phases.items():
            if phase.source is None:
                continue
            shared = _count_shared(runtime, table, phase.source, runner, folder)
            if shared is None:
                raise Conflict(
                    f"The {TITLES[name]}'s dataset was deleted, so this one cannot be shown to have other "
                    "clusters. Create a new study.",
                    "dataset_id",
                )
            if shared:
                raise Conflict(
                    f"{shared:,} of this dataset's clusters were used in the {TITLES[name]}. Each phase "
                    "needs fresh clusters: upload it without them.",
                    "dataset_id",
                )


def check_fresh_log(
    runtime: Runtime, state: StudyState, live: PhaseName, source: Source, runner: Runner, folder: Path
) -> list[Notice]:
    """Positions keep live phases apart, but not a live phase from an earlier upload. Progress runs to 1."""
    earlier = {name: state.record.phases[name].source for name in state.phases[: state.phases.index(live)]}
    uploads = {name: found for name, found in earlier.items() if found and found.dataset_id}
    if source.dataset_id is not None or not uploads:
        return []
    table, notices = open_source(runtime, source, ProgressRange(runner, 0, 0.9), folder).table, []
    for name, upload in uploads.items():
        shared = _count_shared(runtime, table, upload, ProgressRange(runner, 0.9, 1), folder)
        if shared is None:
            message = (
                f"The {TITLES[name]}'s dataset was deleted, so its clusters could not be compared with these."
            )
            notices.append(Notice("freshness_unchecked", message))
        elif shared:
            raise Conflict(
                f"{shared:,} of the {TITLES[live]}'s clusters were used in the {TITLES[name]}'s dataset. "
                "Each phase needs fresh clusters: erase them from this study's log, then decide again."
            )
    return notices


def _count_shared(
    runtime: Runtime, table: CellTable, earlier: Source, runner: Runner, folder: Path
) -> int | None:
    """None where the earlier phase's dataset is gone."""
    try:
        with runtime.db.read() as conn:
            if not describe(conn, earlier).clusters:
                return 0
    except NotFound:
        return None
    return shared_clusters(table, open_source(runtime, earlier, runner, folder).table, runner, folder)
