"""Keeps results fresh with nobody polling: often for guardrails, and now and then elsewhere."""

import time
from contextlib import suppress

from sqlalchemy import Connection, func, select

from app.analysis.datasets.logs.intake import sweep
from app.analysis.datasets.logs.mirror import log_mirrors
from app.analysis.live.results import KIND, keep_fresh, results
from app.base.db.columns import now
from app.base.jobs.schemas import OPEN
from app.base.jobs.tables import jobs
from app.base.periodic import Periodic
from app.base.runtime import Runtime
from app.experiments.tables import experiments, series
from app.serving.events.tables import log_changes, log_versions
from mixwell.errors import NotFound, Overloaded

UNWATCHED_SECONDS = 30
STOPPED_SECONDS = 600  # events go on arriving for other experiments, and each batch may be for this one too

_SWEEP_SECONDS = 60
_MOST_UNWATCHED_AT_ONCE = 2  # so that users' jobs find room
_UNSTOPPED = select(series.c.key).join(experiments).where(experiments.c.status != "stopped")


def background(runtime: Runtime) -> Periodic:
    seconds = min(max(runtime.settings.results_refresh_seconds / 2, 0.5), 2)
    return runtime.leader.periodic("results", seconds, Refresher(runtime).step)


class Refresher:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._waiting_since: dict[str, float] = {}
        self._sweep_at = 0.0

    def step(self) -> None:
        if (started := time.monotonic()) >= self._sweep_at:
            self._sweep_at = started + _SWEEP_SECONDS
            sweep(self._runtime)
        with self._runtime.db.read() as conn:
            watched, changed, unmirrored = _watched(conn), _changed(conn), _unmirrored(conn)
            unstopped = set(conn.scalars(_UNSTOPPED))
            refreshing = select(func.count()).where(jobs.c.state.in_(OPEN), jobs.c.kind == KIND)
            room = _MOST_UNWATCHED_AT_ONCE - conn.execute(refreshing).scalar_one()
        self._waiting_since = {key: self._waiting_since.get(key, started) for key in changed}
        longest_first = sorted(changed, key=self._waiting_since.__getitem__)
        waits = {
            key: STOPPED_SECONDS if changed[key] and key not in unstopped else UNWATCHED_SECONDS
            for key in changed
        }
        waited = [key for key in longest_first if started - self._waiting_since[key] >= waits[key]]
        for key in watched:
            self._refresh(key, forced=False)
        for key in (*waited, *unmirrored):
            if room > 0:
                room -= self._refresh(key, forced=changed.get(key, True))
                self._waiting_since.pop(key, None)

    def _refresh(self, key: str, forced: bool) -> bool:
        with suppress(NotFound, Overloaded):
            return keep_fresh(self._runtime, key, forced)
        return False


def _watched(conn: Connection) -> list[str]:
    """The experiments with guardrails to judge, or with a warehouse to ask."""
    query = select(*experiments.c["key", "status", "details"]).where(
        experiments.c.status.in_(("running", "paused"))
    )
    return [
        key
        for key, status, details in conn.execute(query)
        if details and (details.get("source") or (details.get("guardrails") and status == "running"))
    ]


def _changed(conn: Connection) -> dict[str, bool]:
    """The keys whose results are due for renewal; and, as True, those whose log has changes to take in."""
    due = (results.c.expires_at <= now()) | (results.c.renew_at <= now())
    renewed = conn.scalars(select(experiments.c.key).join(results).where(results.c.segment == "", due))
    noted = select(log_changes.c.series_id).where(log_changes.c.series_id == series.c.id).exists()
    return dict.fromkeys(renewed, False) | dict.fromkeys(
        conn.scalars(select(series.c.key).where(noted)), True
    )


def _unmirrored(conn: Connection) -> list[str]:
    """Logs from before an upgrade or a restore, or whose mirror was lost; the newest first."""
    query = select(series.c.key).join(log_versions).outerjoin(log_mirrors)
    return list(conn.scalars(query.where(log_mirrors.c.token.is_(None)).order_by(series.c.id.desc())))
