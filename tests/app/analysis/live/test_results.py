from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest
from sqlalchemy import select, update

from app.analysis.live import refresh, results
from app.base.db.columns import now
from app.base.db.engine import Database
from app.base.jobs import service as jobs
from app.base.jobs.tables import jobs as jobs_table
from app.base.runtime import Runtime
from app.base.settings import Settings
from app.experiments import service as experiments
from app.experiments.designs import service as designs
from app.experiments.schemas import ExperimentRequest
from app.serving.events import store
from mixwell.api.analysis import AnalysisOptions
from mixwell.api.design import DesignRequest
from mixwell.method.design.build import build_library
from tests.mixwell.method.estimation.units import simulate
from tests.support.api import (
    eventually,
    exported,
    make_design,
    make_experiment,
    make_key,
    ok,
    refused,
    run_job,
)


def log(api, key, clusters, **fields):
    """Exposes six units of each cluster, and returns each unit's outcome."""
    units = [{"cluster_id": f"c{j}", "unit_id": f"u{i}"} for j in clusters for i in range(6)]
    values = np.random.default_rng(clusters[0]).normal(5, 1, len(units)).tolist()
    device = [{"segments": {"device": ("tv", "phone")[i // 6 % 2]}} for i in range(len(units))]
    exposures = [unit | segment | fields for unit, segment in zip(units, device, strict=True)]
    outcomes = [unit | {"metrics": {"stalls": value}} for unit, value in zip(units, values, strict=True)]
    ok(api.post(f"/v1/experiments/{key}/exposures", json={"exposures": exposures}))
    ok(api.post(f"/v1/experiments/{key}/outcomes", json={"outcomes": outcomes}))
    return {tuple(unit.values()): value for unit, value in zip(units, values, strict=True)}


def fresh(api, key, **params):
    def poll():
        response = api.get(f"/v1/experiments/{key}/results", params=params)
        return not ok(response)["stale"] and response

    return eventually(poll)


def test_polling_follows_the_log(api):
    key = make_experiment(api, make_design(api, arms=["control", "high"], rho_t=[0, 1])["id"])
    path = f"/v1/experiments/{key}/results"
    empty = ok(api.get(path))
    assert (empty["analysis"], empty["job_id"], empty["unavailable"]) == (
        None,
        None,
        "Nothing has been logged yet.",
    )

    values = log(api, key, range(60))
    first = ok(api.get(path))
    assert (first["analysis"], first["stale"]) == (None, True)
    response = fresh(api, key)
    reply, held = response.json(), {"If-None-Match": response.headers["etag"]}
    analysis, rows = reply["analysis"], exported(api, key)
    means = {
        arm: np.mean([values[r["cluster_id"], r["unit_id"]] for r in rows if r["arm"] == arm])
        for arm in analysis["arms"]
    }
    assert analysis["metrics"]["stalls"]["effects"][0]["estimate"] == pytest.approx(
        means["high"] - means["control"]
    )
    assert [component["rho_t"] for component in analysis["metrics"]["stalls"]["components"]] == [0, 1]
    assert analysis["checks"]["sample_ratio"]["method"] == "two_stage"
    assert "one look at a planned size" in analysis["notices"][0]["message"]
    assert ok(api.get(path))["age_seconds"] > reply["age_seconds"] >= 0
    assert api.get(path, headers=held).status_code == 304

    log(api, key, range(60, 70), arm="high")
    behind = ok(api.get(path, headers=held))
    assert (behind["stale"], behind["analysis"]) == (True, analysis)
    later = fresh(api, key).json()["analysis"]
    assert later["clusters"] == 70
    assert "served_arm_mismatch" in {notice["code"] for notice in later["notices"]}
    segments = fresh(api, key, segment="device").json()["analysis"]["metrics"]["stalls"]["segments"]
    assert [(segment["value"], segment["clusters"]) for segment in segments] == [("phone", 35), ("tv", 35)]

    ok(api.delete(f"/v1/experiments/{key}/log"))
    erased = fresh(api, key).json()
    assert erased["analysis"] is None
    assert "No cluster" in erased["unavailable"]


def test_exposures_alone_are_checked(sqlite_api):
    key = make_experiment(sqlite_api)
    ok(
        sqlite_api.post(
            f"/v1/experiments/{key}/exposures", json={"exposures": [{"cluster_id": 1, "unit_id": 1}]}
        )
    )
    analysis = fresh(sqlite_api, key).json()["analysis"]
    assert (analysis["metrics"], sum(analysis["checks"]["sample_ratio"]["units"])) == ({}, 1)


def test_only_a_standard_analysis_refreshes_the_results(sqlite_api):
    for fields, served in (({"metrics": ["stalls"]}, True), ({"variance": "hc1"}, False)):
        key = make_experiment(sqlite_api)
        log(sqlite_api, key, range(20))
        result = run_job(sqlite_api, "/v1/analyses", {"experiment": key, **fields})
        latest = ok(sqlite_api.get(f"/v1/experiments/{key}/results"))["analysis"]
        assert (latest and latest["metrics"]["stalls"]["arms"]) == (
            result["metrics"]["stalls"]["arms"] if served else None
        )


def test_who_may_poll_and_for_what(sqlite_api):
    path = f"/v1/experiments/{make_experiment(sqlite_api)}/results"
    for role, status in (("read", 200), ("assign", 403)):
        headers = {"Authorization": f"Bearer {make_key(sqlite_api, role)['key']}"}
        assert sqlite_api.get(path, headers=headers).status_code == status
    refused(sqlite_api.get(path, params={"segment": "device"}), 422, "no segment")
    refused(sqlite_api.get("/v1/experiments/absent/results"), 404, "absent")


@pytest.fixture
def idle(db):
    """A runtime that runs no jobs, with an experiment `e` whose log has changed."""
    request = DesignRequest(arms=["control", "a"], rho_t=0.5)
    with db.write() as conn:
        design = designs.save(conn, request, build_library(designs.to_spec(request)))
        experiment = experiments.create(conn, ExperimentRequest(key="e", design_id=design.id))
        store.note_changes(conn, experiment.series_id, ["c"])
    return Runtime(Settings(), db, None)


def job_ids(db):
    with db.read() as conn:
        return list(conn.scalars(select(jobs_table.c.id)))


def end(db, job_id, state, ago=0, **fields):
    with db.write() as conn:
        jobs.end(conn, job_id, state, **fields)
        conn.execute(update(jobs_table).values(finished_at=now() - timedelta(seconds=ago)))


def test_a_hundred_pollers_cause_one_job(idle):
    def poll(_):
        # A Database of its own shares no lock and no connection with the others, as in another process.
        with closing(Database(idle.db.url)) as db:
            return results.latest(Runtime(idle.settings, db, None), "e").job_id

    with ThreadPoolExecutor(20) as pollers:
        assert list(set(pollers.map(poll, range(100)))) == job_ids(idle.db)
    assert len(job_ids(idle.db)) == 1


def test_refreshes_are_spaced_failures_retried_and_old_jobs_dropped(idle):
    first = results.latest(idle, "e").job_id
    end(idle.db, first, "succeeded")
    assert results.latest(idle, "e").job_id is None
    end(idle.db, first, "succeeded", ago=6)
    second = results.latest(idle, "e").job_id
    end(idle.db, second, "failed", ago=6, error="Out of memory.")
    waiting = results.latest(idle, "e")
    assert (waiting.job_id, waiting.unavailable.endswith("Out of memory.")) == (None, True)
    end(idle.db, second, "failed", ago=4000)
    assert [results.latest(idle, "e").job_id] == job_ids(idle.db) != [second]


def test_a_full_queue_does_not_stop_the_last_analysis_being_served(idle):
    def subject():
        return refresh.read_subject(idle.db, results.RefreshRequest(experiment="e"))

    old = subject()
    with idle.db.write() as conn:
        store.note_changes(conn, experiments.get(conn, "e").series_id, ["c"])
    refresh.publish(idle.db, subject(), refresh.Finding(simulate(1, clusters=40).analyse()))
    refresh.publish(
        idle.db, old, refresh.Finding(simulate(1, clusters=20).analyse())
    )  # a slow job of an earlier log
    with idle.db.write() as conn:
        store.note_changes(conn, experiments.get(conn, "e").series_id, ["c"])
        jobs.submit(conn, idle.settings, "other", AnalysisOptions())
    reply = results.latest(Runtime(Settings(max_waiting_jobs=1), idle.db, None), "e")
    assert (reply.analysis.clusters, reply.stale, reply.job_id) == (40, True, None)
    assert "No refresh could be queued" in reply.unavailable


def test_events_and_an_experiments_own_metrics_reach_results_history_and_analyses(api):
    stalls = {"name": "stalls", "of": {"event": "stall"}}
    key = make_experiment(api, metrics=[stalls, "tiny"], planned_clusters=100)
    units = [{"cluster_id": f"{key}-{j}", "unit_id": i} for j in range(90) for i in range(2)]
    values = np.random.default_rng(0).poisson(2, len(units)).tolist()
    outcomes = [
        unit | {"metrics": {"tiny": value * 1e-200}} for unit, value in zip(units, values, strict=True)
    ]
    events = [
        unit | {"name": "stall"} for unit, value in zip(units, values, strict=True) for _ in range(value)
    ]
    ok(api.post(f"/v1/experiments/{key}/exposures", json={"exposures": units}))
    ok(api.post(f"/v1/experiments/{key}/outcomes", json={"outcomes": outcomes}))
    fresh(api, key)
    ok(
        api.post(
            "/v1/events", json={"events": [each | {"id": f"{key}-{n}"} for n, each in enumerate(events)]}
        )
    )
    found = fresh(api, key).json()["analysis"]["metrics"]
    counted, tiny = (found[name]["effects"][0] for name in ("stalls", "tiny"))
    assert [tiny[field] * 1e200 for field in ("estimate", "se")] == pytest.approx(
        [counted["estimate"], counted["se"]]
    )
    before, after = (
        point["effects"][0] for point in ok(api.get(f"/v1/experiments/{key}/results/history"))["points"]
    )
    assert (before["se"], after["always_valid"]) == (None, counted["always_valid"]["interval"])
    for asked in ({}, {"metrics": ["stalls"]}):
        analysis = run_job(
            api, "/v1/analyses", {"experiment": key, "variance": "hc1", "name": "mine", **asked}
        )
        assert analysis["metrics"]["stalls"]["effects"][0]["estimate"] == pytest.approx(counted["estimate"])
