"""Real processes are killed while they take a log in."""

from contextlib import closing, suppress

import psutil
import pytest
from sqlalchemy import func, select

from app.base.db.engine import Database
from app.cli.launch import launch
from app.serving.events.tables import exposures, outcomes
from benchmarks.bench_live import PATH, fill, fresh_results, start_experiment
from tests.support.api import eventually, ok

CLUSTERS = 11_000  # enough for several chunks


def post(api, number):
    """A new cluster, and a new outcome for the one before."""
    ok(api.post(f"{PATH}/exposures", json={"exposures": [{"cluster_id": number, "unit_id": "v"}]}))
    posted = [
        {"cluster_id": n, "unit_id": "v", "metrics": {"stalls": 100 * number}} for n in (number - 1, number)
    ]
    ok(api.post(f"{PATH}/outcomes", json={"outcomes": posted}))


def test_killing_a_worker_and_then_the_server_loses_and_doubles_nothing(tmp_path):
    url = f"sqlite:///{tmp_path}/log.db"
    env = {"MIXWELL_DATABASE_URL": url, "MIXWELL_LEASE_SECONDS": "2", "MIXWELL_RESULTS_REFRESH_SECONDS": "0"}

    def reads_done():
        return len(list(tmp_path.glob("jobs/*/*/spill-*")))

    with launch(tmp_path, env=env, args=["--workers", "1"]) as server, server.client() as api:
        start_experiment(api)
        fill(url, 0, CLUSTERS)
        post(api, 1)
        root, job = psutil.Process(server.process.pid), ok(api.get(f"{PATH}/results"))["job_id"]
        worker = max(root.children(), key=psutil.Process.nice)
        eventually(reads_done)
        worker.kill()
        done = reads_done()
        post(api, 2)
        eventually(lambda: reads_done() != done or not done)
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                process.kill()
    with launch(tmp_path, env=env, args=["--workers", "1"]) as server, server.client() as api:
        post(api, 3)
        analysis = fresh_results(api)["analysis"]
        assert ok(api.get(f"/v1/jobs/{job}"))["state"] == "succeeded"

    same = (outcomes.c.cluster_id == exposures.c.cluster_id) & (outcomes.c.unit_id == exposures.c.unit_id)
    means = select(func.avg(outcomes.c.value)).join_from(
        outcomes, exposures, same & (exposures.c.series_id == 1)
    )
    with closing(Database(url)) as db, db.read() as conn:
        wanted = conn.scalars(means.where(outcomes.c.metric == "stalls").group_by(exposures.c.arm)).all()
    assert (analysis["clusters"], analysis["units"]) == (CLUSTERS + 3, 10 * CLUSTERS + 3)
    assert [arm["mean"] for arm in analysis["metrics"]["stalls"]["arms"]] == pytest.approx(wanted, rel=1e-12)
