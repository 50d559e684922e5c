"""Rounds: an experiment's shares change at stated times, and each cluster keeps the round that it began in.

Round 0 is the experiment's design. Every later round gives a whole cluster one arm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

from sqlalchemy import Connection, insert, select

from app.base.db.columns import from_micros, to_micros
from app.experiments import service
from app.experiments.tables import rounds
from mixwell.method.design.library import SCALE


@dataclass(frozen=True)
class Round:
    number: int
    starts_at: datetime
    cuts: list[int]  # cumulative, over the arms

    @property
    def shares(self) -> list[float]:
        return [(end - start) / SCALE for start, end in pairwise([0, *self.cuts])]


def add(conn: Connection, key: str, cuts: Sequence[int], starts_at: datetime) -> Round:
    """Publish the next round. Its start moves up to a whole millisecond, and past that of the last round."""
    experiment = service.lock(conn, key)
    bounds = [0, *map(int, cuts)]
    if experiment.recipe < 2:
        raise ValueError("the series was not opened with has_rounds")
    if len(cuts) != len(experiment.arms) or bounds != sorted(bounds) or bounds[-1] != SCALE:
        raise ValueError("a round needs one cut for each arm, rising to 2^32")
    earlier = of(conn, experiment.id)
    micros = max([to_micros(starts_at), *(to_micros(last.starts_at) + 1 for last in earlier[-1:])])
    added = Round(len(earlier) + 1, from_micros(-(-micros // 1000) * 1000), bounds[1:])
    revision = service.publish(conn, experiment.key).revision
    conn.execute(insert(rounds).values(experiment_id=experiment.id, revision=revision, **vars(added)))
    return added


def of(conn: Connection, experiment_id: int, revision: int | None = None) -> list[Round]:
    """The rounds from 1 on; with `revision`, those that its snapshot has."""
    query = select(*rounds.c["number", "starts_at", "cuts"]).where(rounds.c.experiment_id == experiment_id)
    if revision is not None:
        query = query.where(rounds.c.revision <= revision)
    return [Round(*row) for row in conn.execute(query.order_by(rounds.c.number))]
