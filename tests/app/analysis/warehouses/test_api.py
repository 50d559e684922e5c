"""Datasets and live results from PostgreSQL and DuckDB warehouses, through a real server."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import psycopg
import pytest

from app.cli.launch import launch
from benchmarks.postgres import free_port
from tests.support.api import (
    assign,
    eventually,
    make_experiment,
    make_key,
    ok,
    refused,
    run_job,
    wait_for,
)
from tests.support.warehouses import Warehouse

PASSWORD = "s3cret-word"
RATIO = {"name": "rate", "of": "y", "over": "hours"}


@pytest.fixture(scope="module")
def warehouses(postgres, tmp_path_factory):
    return {
        "main": Warehouse("postgresql", postgres.create_database().replace("@", f":{PASSWORD}@")),
        "duck": Warehouse("duckdb", f"duckdb:///{tmp_path_factory.mktemp('duck') / 'a.db'}"),
        "down": Warehouse("postgresql", f"postgresql://ann:{PASSWORD}@127.0.0.1:{free_port()}/db"),
    }


@pytest.fixture(scope="module")
def server(warehouses, tmp_path_factory):
    urls = json.dumps({name: warehouse.url for name, warehouse in warehouses.items()})
    env = {"MIXWELL_WAREHOUSES": urls, "MIXWELL_RESULTS_REFRESH_SECONDS": "0"}
    with launch(tmp_path_factory.mktemp("server"), env=env, args=["--workers", "1"]) as started:
        yield started
        assert PASSWORD not in started.log.read_text()


def simulated(clusters=60, size=4):
    rng, count = np.random.default_rng(1), clusters * size
    cluster, outcomes = (
        np.arange(count) // size,
        {"y": rng.normal(size=count), "hours": rng.gamma(2, size=count)},
    )
    return pd.DataFrame({"session_id": cluster, "video_id": np.arange(count) % size, **outcomes}).assign(
        device=np.where(cluster % 2, "tv", "phone")
    )


def effects(analysis):
    rows = ((name, row) for name, metric in analysis["metrics"].items() for row in metric["effects"])
    return {(name, r["arm"], r["estimator"], key): r[key] for name, r in rows for key in ("estimate", "se")}


def of_upload(api, frame, metrics):
    dataset = ok(api.post("/v1/datasets", content=frame.to_csv(index=False)), 201)
    return effects(run_job(api, "/v1/analyses", {"dataset_id": dataset["id"], "metrics": metrics}))


def test_a_query_becomes_a_dataset_with_its_definitions(api, warehouses):
    frame = simulated().assign(arm=lambda rows: np.where(rows.index % 3, "new", "old"))
    body = {"warehouse": "main", "query": f"SELECT * FROM {warehouses['main'].load(frame)}", "control": "old"}
    dataset = run_job(api, "/v1/datasets/query", {**body, "cluster": "session_id", "metrics": ["y", RATIO]})
    assert dataset == ok(api.get(f"/v1/datasets/{dataset['id']}"))
    assert (dataset["units"], dataset["clusters"], dataset["arms"]) == (240, 60, ["old", "new"])
    assert (dataset["metrics"], dataset["segments"]) == (["y", "rate"], {"device": ["phone", "tv"]})
    wanted = of_upload(api, frame.replace("old", "control"), ["y", RATIO])
    for metrics in (["y", "rate"], ["y", RATIO]):
        found = run_job(api, "/v1/analyses", {"dataset_id": dataset["id"], "metrics": metrics})
        assert effects(found) == pytest.approx(wanted, rel=1e-9)


def test_failures_are_clear_and_show_no_address_and_no_value(api, server):
    body = {"warehouse": "main", "query": "SELECT 'marked-id'::int AS y"}
    refused(api.post("/v1/datasets/query", json={**body, "warehouse": "postgresql://x"}), 422, "'main'")
    bad, down = (
        wait_for(api, ok(api.post("/v1/datasets/query", json={**body, "warehouse": name}), 202))
        for name in ("main", "down")
    )
    assert "could not run the query" in bad["error"]
    assert "marked-id" in bad["error"]
    assert "connection was refused" in down["error"]
    listed = ok(api.get("/v1/warehouses"))
    assert listed["items"][0] == {"name": "main", "dialect": "postgresql"}
    assert [word for word in (PASSWORD, "127.0.0.1") if word in json.dumps([bad, down, listed])] == []
    with server.client(make_key(api, "read")["key"]) as reader:
        refused(reader.post("/v1/datasets/query", json=body), 403)
        assert "marked-id" not in reader.get(f"/v1/jobs/{bad['id']}").text


def test_cancelling_the_job_stops_the_query_in_the_warehouse(api, warehouses):
    key = make_experiment(api)
    job = ok(api.post("/v1/datasets/query", json={"warehouse": "main", "query": "SELECT pg_sleep(200)"}), 202)
    with psycopg.connect(warehouses["main"].url, autocommit=True) as conn:
        sleeping = (
            "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"
        )
        eventually(lambda: conn.execute(sleeping).fetchall())
        assert assign(api, key, "s1", ["v1"])["enrolled"]
        assert ok(api.post(f"/v1/jobs/{job['id']}/cancel"))["state"] == "cancelled"
        eventually(lambda: not conn.execute(sleeping).fetchall())


def served(api, key, frame):
    """The rows of the clusters that the experiment enrols now, with the arms that it gives them."""
    rows = []
    for cluster, units in frame.groupby("session_id"):
        reply = assign(api, key, str(cluster), list(map(str, units["video_id"])))
        rows += [units.assign(arm=[each["arm"] for each in reply["assignments"]])] * reply["enrolled"]
    return pd.concat(rows)


def results(api, key, check):
    return eventually(lambda: check(reply := ok(api.get(f"/v1/experiments/{key}/results"))) and reply)


@pytest.mark.parametrize("name", ["main", "duck"])
def test_arms_come_from_the_recipe_for_clusters_that_were_enrolled_when_they_began(api, warehouses, name):
    frame, before = simulated(90), datetime.now(UTC) - timedelta(days=1)
    key = make_experiment(api, traffic=0.5, metrics=["y", RATIO])
    early, started = served(api, key, frame[40:200]), datetime.now(UTC)
    ok(api.patch(f"/v1/experiments/{key}", json={"traffic": 1}))
    late, ramped = served(api, key, frame[200:]), datetime.now(UTC)
    assert (len(early) < 160, len(late)) == (True, 160)
    table = warehouses[name].load(frame.assign(started_at=[before] * 40 + [started] * 160 + [ramped] * 160))
    source = {"warehouse": name, "query": f"SELECT * FROM {table}"}
    ok(api.patch(f"/v1/experiments/{key}", json={"source": source}))
    found = run_job(api, "/v1/analyses", {"experiment": key, "metrics": ["y", RATIO]})
    assert effects(found) == pytest.approx(of_upload(api, pd.concat([early, late]), ["y", RATIO]), rel=1e-9)
    assert found["checks"]["sample_ratio"]["passed"] is not None
    assert f"{50 - len(early) // 4} of the query's clusters were outside" in json.dumps(found["notices"])
    since = {"experiment": key, "metrics": ["y"], "since": ramped.isoformat()}
    assert run_job(api, "/v1/analyses", since)["clusters"] == 40

    source["query"] = f"SELECT session_id, video_id, y FROM {table} WHERE session_id BETWEEN 10 AND 49"
    ok(api.patch(f"/v1/experiments/{key}", json={"source": source}))
    assert run_job(api, "/v1/analyses", {"experiment": key, "metrics": ["y"]})["units"] == len(early)
    assert "started_at" in wait_for(api, ok(api.post("/v1/analyses", json=since), 202))["error"]


def test_live_results_follow_the_warehouse_and_outlast_its_failure(api, warehouses):
    key, warehouse = make_experiment(api), warehouses["main"]
    rows = served(api, key, simulated(40))
    table, more = warehouse.load(rows[:120]), warehouse.load(rows[120:])
    source = {"warehouse": "main", "query": f"SELECT * FROM {table}", "refresh_seconds": 1}
    ok(api.patch(f"/v1/experiments/{key}", json={"source": source, "metrics": ["y"]}))
    assert results(api, key, lambda reply: reply["analysis"])["analysis"]["units"] == 120
    warehouse.run(f"INSERT INTO {table} SELECT * FROM {more}")
    good = results(api, key, lambda reply: reply["analysis"]["units"] == 160 and not reply["stale"])
    warehouse.run(f"ALTER TABLE {table} RENAME TO gone")
    stale = results(api, key, lambda reply: reply["unavailable"])
    assert (stale["stale"], effects(stale["analysis"])) == (True, pytest.approx(effects(good["analysis"])))
    assert "does not exist" in stale["unavailable"]
    assert assign(api, key, "s1", ["v1"])["enrolled"]
    warehouse.run(f"ALTER TABLE gone RENAME TO {table}")
    results(api, key, lambda reply: not reply["unavailable"] and not reply["stale"])
    ok(api.patch(f"/v1/experiments/{key}", json={"source": None}))
