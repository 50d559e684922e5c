"""Which of a query's clusters an experiment enrolled, and their arms where the query has none.

A platform's tables also hold clusters that were never in the experiment. They got control, so counting them
under the recipe's arm would shrink every effect.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import get_args

import numpy as np
from sqlalchemy import Connection, select

from app.base.db.columns import to_micros
from app.experiments import snapshots
from app.experiments.service import Experiment
from app.experiments.snapshots import Snapshot
from app.experiments.tables import overridden, revisions
from app.serving.sql.recipe import SqlQuery, write_query
from mixwell.data.files.names import fold, listed, quote_value
from mixwell.data.files.table import Column
from mixwell.data.warehouse.rows import QueryRows
from mixwell.errors import Invalid
from mixwell.method.arrays import Ints
from mixwell.method.design.library import SCALE
from mixwell.method.design.recipe import draw
from mixwell.method.notice import Notice

Slices = Sequence[Sequence[int]]

_DIALECTS = get_args(SqlQuery.model_fields["dialect"].annotation)
_TIMES = ("started_at", "exposed_at")
_LEFT_OUT = {
    "outside": "were outside the experiment's traffic, or began while it was not running",
    "sometimes": "were in its traffic only some of the time, and no column started_at says when they began",
    "overridden": "were forced into an arm",
}


@dataclass
class SourceEnrolment:
    snapshot: Snapshot
    starts: list[int]  # of the revisions, in microseconds
    slices: list[Slices | None]  # each revision's, or None if it was not running
    overridden: frozenset[str]
    time: str | None
    since: int | None
    until: int | None
    by_recipe: bool = False
    has_times: bool = False
    left_out: Counter[str] = field(default_factory=Counter)

    @property
    def arms(self) -> tuple[str, ...]:
        return self.snapshot.arms

    def time_column(self, rows: QueryRows) -> Column | None:
        usual = (
            c for name in _TIMES for c in rows.table.columns if fold(c.name) == fold(name) and rows.is_time(c)
        )
        column = rows.table.named(self.time, "time") if self.time else next(usual, None)
        if column is None and (self.since, self.until) != (None, None):
            raise Invalid(
                "since, until and settle_seconds go by when clusters began, and the query does not say. "
                "Select a timestamp as started_at.",
                "source",
            )
        if column is not None and not rows.is_time(column):
            raise Invalid(
                f"Column {quote_value(column.name)} holds no timestamps. Cast it in the query.", "source"
            )
        self.has_times = column is not None
        return column

    def with_arms(self, rows: QueryRows, cluster: Column, unit: Column) -> str:
        if (dialect := rows.session.url.get_backend_name()) not in _DIALECTS:
            cause = f"The query has no arm column, and the recipe in SQL is only for {listed(_DIALECTS)}."
            raise Invalid(f"{cause} Select each unit's logged arm.", "source")
        self.by_recipe = True
        everyone = replace(self.snapshot, status="running", slices=[[0, SCALE]], overrides={}, audience=None)
        names = SqlQuery.model_validate({"dialect": dialect, "cluster": cluster.sql, "unit": unit.sql})
        kept = [column.sql for column in rows.table.columns]
        assigned = write_query(everyone, names, rows.select, kept)
        return f"SELECT {', '.join(kept)}, arm FROM (\n{assigned}) assigned"

    def library_rows(self, ids: Sequence[str], starts: Sequence[int | None] | None) -> Ints:
        running = {tuple(map(tuple, slices)) for slices in self.slices if slices is not None}
        rows = np.full(len(ids), -1)
        for i, cluster_id in enumerate(ids):
            start = starts[i] if starts else None
            if (self.since, self.until) != (None, None) and not self._in_window(start):
                continue
            if reason := self._why_not(cluster_id, start, running):
                self.left_out[reason] += 1
            else:
                rows[i] = self.snapshot.assign(cluster_id, ())[0]
        return rows

    def notices(self) -> list[Notice]:
        found = [
            Notice(
                "not_enrolled", f"{count:,} of the query's clusters {_LEFT_OUT[reason]}. They are left out."
            )
            for reason, count in sorted(self.left_out.items())
        ]
        unknown = ["when it was running"] * (not self.has_times) + ["its audience"] * bool(
            self.snapshot.audience
        )
        if self.by_recipe and unknown:
            message = (
                f"Arms come from the recipe, and the rows do not show {' or '.join(unknown)}. The query must "
                "select only clusters that the experiment served, or every effect is too small."
            )
            found.append(Notice("arms_from_recipe", message))
        return found

    def _in_window(self, start: int | None) -> bool:
        since, until = (
            -np.inf if self.since is None else self.since,
            np.inf if self.until is None else self.until,
        )
        return start is not None and since <= start < until

    def _why_not(self, cluster_id: str, start: int | None, running: Collection[Slices]) -> str | None:
        """A logged arm counts if its cluster was ever in the traffic; the recipe's, only if it surely was."""
        if cluster_id in self.overridden:
            return "overridden"
        if self.by_recipe and self.has_times:
            revision = -1 if start is None else bisect_right(self.starts, start) - 1
            running = [self.slices[revision] or ()] if revision >= 0 else []
        position = draw(f"{self.snapshot.layer_salt}:{cluster_id}")
        inside = [any(low <= position < high for low, high in slices) for slices in running]
        return "outside" if not any(inside) else "sometimes" if self.by_recipe and not all(inside) else None


def load_enrolment(
    conn: Connection, experiment: Experiment, since: datetime | None, until: datetime | None
) -> SourceEnrolment:
    own = select(revisions).where(revisions.c.experiment_id == experiment.id).order_by(revisions.c.revision)
    history = conn.execute(own).all()
    if not any(revision.status == "running" for revision in history):
        raise Invalid(
            f"{quote_value(experiment.key)} has not run, so no cluster is enrolled. Start it.", "experiment"
        )
    forced = conn.scalars(
        select(overridden.c.cluster_id).where(overridden.c.series_id == experiment.series_id)
    )
    return SourceEnrolment(
        snapshots.load(conn, experiment.key, history[-1].revision),
        [to_micros(revision.created_at) for revision in history],
        [revision.slices if revision.status == "running" else None for revision in history],
        frozenset(forced),
        experiment.source.time if experiment.source else None,
        to_micros(since) if since else None,
        to_micros(until) if until else None,
    )
