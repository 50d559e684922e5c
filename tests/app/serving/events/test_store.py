import asyncio

import pytest
from sqlalchemy import func, select

from app.base.runtime import Runtime
from app.base.settings import Settings
from app.experiments.snapshots import History
from app.serving.assignment.log import ExposureLog
from app.serving.events import service, store
from app.serving.events.schemas import Outcome
from app.serving.events.tables import exposures, outcomes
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
    """In one statement, 100,000 outcomes of 20 metrics pass the 256 MB that jsonb holds."""
    metrics = {f"m{i}": 1e-200 for i in range(20)}
    service.record_outcomes(
        db, "e", [Outcome(cluster_id=n, unit_id=1, metrics=metrics) for n in range(2_501)]
    )
    with db.read() as conn:
        assert conn.execute(select(func.count(), func.max(outcomes.c.value))).one() == (50_020, 1e-200)
        assert store.version(conn, 1) == 2
