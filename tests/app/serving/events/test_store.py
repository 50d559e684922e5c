import asyncio
import math

import pytest
from sqlalchemy import BigInteger, func, select, type_coerce

from app.base.db.fetch import fetch_columns, is_among
from app.base.runtime import Runtime
from app.base.settings import Settings
from app.experiments.snapshots import History
from app.serving.assignment.log import ExposureLog
from app.serving.events import service, store
from app.serving.events.schemas import Outcome
from app.serving.events.tables import events, exposures, outcomes
from mixwell.method.runner import Inline
from tests.app.analysis.live.simulated import Platform


@pytest.fixture
def platform(db, tmp_path):
    return Platform(Runtime(Settings(data_dir=tmp_path), db, Inline()))


def test_a_row_that_the_database_refuses_costs_only_its_own_caller(db, platform):
    with db.read() as conn:
        snapshot = History(conn, "e")[1]

    async def call(log, number):
        started_at = 2**70 if number == 3 else None  # which no validation lets through
        log.open_batch(1).add(snapshot, str(number), ["v"], (0, [0]), 0, None, started_at=started_at)
        return await log.committed()

    async def together():
        log = ExposureLog(db, Settings(log_timeout_seconds=60))
        logged = await asyncio.gather(*(call(log, number) for number in range(6)))
        await log.close()
        return logged, log.healthy

    assert asyncio.run(together()) == ([number != 3 for number in range(6)], True)
    with db.read() as conn:
        assert set(conn.scalars(select(exposures.c.cluster_id))) == set("01245")


@pytest.mark.parametrize("backend", ["postgresql"])
def test_a_batch_of_many_metrics_is_stored_in_commits_of_bounded_size(db, platform):
    """In one statement, 100,000 outcomes of 20 metrics would take hundreds of megabytes."""
    metrics = {f"m{i}": 1e-200 for i in range(20)}
    service.record_outcomes(
        db, "e", [Outcome(cluster_id=n, unit_id=1, metrics=metrics) for n in range(2_501)]
    )
    with db.read() as conn:
        assert conn.execute(select(func.count(), func.max(outcomes.c.value))).one() == (50_020, 1e-200)
        assert store.version(conn, 1) == 2


@pytest.mark.parametrize(
    "ids", [["null", "NULL", "{a,b}", " é ", "'", "%s"], ['"', "\\", "a\nb", "\x01", "\\n", "null"]]
)
def test_any_text_and_any_float_is_stored_and_fetched_as_it_was(db, ids):
    values = [5e-324, -1e100, 0.1 + 0.2, None, 0.0, 3.0]
    rows = [("c", name, name, None if n < 2 else name, values[n], n - 2**60) for n, name in enumerate(ids)]
    with db.write() as conn:
        store.write_events(conn, rows)
    with db.read() as conn:
        columns = dict(events.c.items()) | {"at": type_coerce(events.c.at, BigInteger)}
        found = fetch_columns(conn, columns, is_among(conn, events.c.name, ids)).sort_by("at").to_pylist()
    fetched = [
        (*each[:3], each[3] or None, None if math.isnan(each[4]) else each[4], each[5])
        for each in (tuple(row.values()) for row in found)
    ]
    assert fetched == rows
