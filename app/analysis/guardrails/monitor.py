"""Watches every running experiment's latest results, whether or not anyone polls them."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from sqlalchemy import Row, select

from app.analysis.guardrails.alerts import AlertType, alerts_of, raise_once
from app.analysis.guardrails.rules import GuardrailStatus, failed_checks, statuses
from app.analysis.live import results
from app.base.db.engine import Database
from app.base.periodic import Periodic
from app.base.runtime import Runtime
from app.experiments import service as experiments
from app.experiments.service import Experiment
from mixwell.errors import Unavailable
from mixwell.method.estimation.results import Analysis

logger = logging.getLogger(__name__)

EVERY_SECONDS = (0.5, 5.0)  # the limits on how often it looks, which is otherwise as often as results refresh


@dataclass(frozen=True)
class Breach:
    """A broken guardrail or a failed check."""

    kind: AlertType
    subject: str
    message: str
    paused_by: str | None = None  # if it is to pause the experiment
    metric: str | None = None
    arm: str | None = None
    details: dict[str, Any] = field(default_factory=dict)


def background(runtime: Runtime) -> Periodic:
    seconds = min(max(runtime.settings.results_refresh_seconds, EVERY_SECONDS[0]), EVERY_SECONDS[1])
    return runtime.leader.periodic("guardrails", seconds, Monitor(runtime.db).look)


@dataclass
class Monitor:
    """It remembers what it has judged only to save work. Judging anything again does no harm."""

    db: Database
    judged: dict[int, object] = field(default_factory=dict)

    def look(self) -> None:
        columns = results.results.c["experiment_id", "computed_at", "settings", "unavailable", "clusters"]
        with self.db.read() as conn:
            rows = conn.execute(select(*columns).where(results.results.c.segment == ""))
            latest = {row.experiment_id: row for row in rows}
            # An adaptive study's shares change between rounds, so the study watches its guardrails itself.
            running = [found for found in experiments.list_running(conn) if found.phase != "adaptive"]
        self.judged = {found.id: self.judged.get(found.id) for found in running}
        for experiment in running:
            row = latest.get(experiment.id)
            if row is None or self.judged[experiment.id] == (row, experiment.guardrails):
                continue
            try:
                self._judge(experiment, row)
            except Unavailable:
                raise
            except Exception:  # one experiment's fault must not leave the others unwatched
                logger.exception("The guardrails of %s could not be checked", experiment.key)
            self.judged[experiment.id] = row, experiment.guardrails

    def _judge(self, experiment: Experiment, row: Row[Any]) -> None:
        with self.db.read() as conn:
            if row.settings != results.ResultSettings.of(conn, experiment).digest:
                return  # results that follow earlier definitions say nothing about the present bounds
            analysis = results.stored(conn, experiment.key).analysis
        # A log that is only waiting for clusters has counted them, and a warehouse may have no rows yet.
        failed = row.unavailable and (analysis is not None if experiment.source else row.clusters is None)
        if failed and experiment.guardrails:
            message = f"The guardrails of {experiment.key!r} cannot be checked. {row.unavailable}"
            details = {"check": "results"}
            respond(self.db, experiment, [Breach("check.failed", "results", message, details=details)])
        elif analysis is not None:
            respond(self.db, experiment, list(breaches(experiment, analysis)))


def respond(db: Database, experiment: Experiment, found: Sequence[Breach]) -> None:
    """Raise each new alert. Only a new one pauses, so whoever resumes the experiment is not overruled."""
    if not found:
        return
    with db.read() as conn:
        raised = {alert.subject for alert in alerts_of(conn, experiment.id)}
    if not (new := [breach for breach in found if breach.subject not in raised]):
        return
    with db.write() as conn:
        current = experiments.lock(conn, experiment.key)
        if current.guardrails != experiment.guardrails:
            return  # the next look judges the new ones
        for breach in new:
            pauses = breach.paused_by is not None and current.status == "running"
            message = f"{breach.message} The experiment was paused." if pauses else breach.message
            about = breach.kind, breach.subject, message, breach.metric, breach.arm
            if raise_once(conn, current, *about, paused=pauses, details=breach.details) and pauses:
                current = experiments.pause(conn, current.key, by=breach.paused_by)


def breaches(experiment: Experiment, analysis: Analysis) -> Iterator[Breach]:
    checks, key = failed_checks(analysis), experiment.key
    if "sample_ratio" in checks:
        yield Breach(
            "check.failed",
            "sample_ratio",
            f"In {key!r}, the arms did not get the units that they should have, so neither the effects nor "
            "the guardrails can be trusted. Units may be lost or logged twice.",
            "the sample-ratio check" if any(g.action == "pause" for g in experiment.guardrails) else None,
            details={"check": "sample_ratio", "p_value": analysis.checks.sample_ratio.p_value},
        )
    if "cluster_size" in checks:
        size = analysis.checks.cluster_size
        yield Breach(
            "check.failed",
            "cluster_size",
            f"In {key!r}, the number of units in a cluster differs between control and "
            f"{', '.join(map(repr, size.arms))}. A metric per unit can then improve while the arm does harm.",
            details={"check": "cluster_size", "p_value": size.p_value},
        )
    for found in statuses(experiment.guardrails, analysis, experiment.planned_clusters):
        if found.status == "broken":
            yield _broken(key, found)


def _broken(key: str, found: GuardrailStatus) -> Breach:
    unit = "%" if found.percent else ""
    limits = {"at least": found.at_least, "at most": found.at_most}
    bounds = " and ".join(
        f"{name} {bound:+.15g}{unit}" for name, bound in limits.items() if bound is not None
    )
    message = f"In {key!r}, the arm {found.arm!r} broke the guardrail on {found.metric!r} of {bounds}."
    if found.estimate is not None and found.interval is not None:
        low, high = found.interval
        message += (
            f" Its effect is {found.estimate:+.4g}{unit}, between {low:+.4g}{unit} and {high:+.4g}{unit}."
        )
    # A changed bound or action is a new subject, so it is judged afresh.
    subject = f"{found.metric!r} {bounds} in {found.arm!r}: {found.action}"
    details = {name: value for name, value in asdict(found).items() if name not in ("status", "unavailable")}
    paused_by = f"the guardrail on {found.metric}" if found.action == "pause" else None
    return Breach("guardrail.breached", subject, message, paused_by, found.metric, found.arm, details)
