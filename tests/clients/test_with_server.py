"""Both clients, and those of release 0.1.0, against a real server, and through its death and return."""

import csv
import json
import shutil
import subprocess
import sys
from contextlib import closing, contextmanager
from datetime import timedelta
from urllib.parse import urlsplit

import pytest

from app.base.db.columns import now
from app.base.db.engine import Database
from app.base.settings import Settings
from app.experiments import rounds
from tests.clients.node import CLIENTS
from tests.support.api import assign, eventually, exported, make_experiment, make_key, ok, run_job
from tests.support.needs import missing
from tests.support.servers import without_pool

FIRST_RELEASE = "337b3da"
UNITS = ["video-1", "東京", "42"]
CONFIGS = {"control": {"kbps": 1}, "low": {"kbps": 2}, "high": {"ladder": [3, None]}}

# Each line in is a method's name and its arguments; each line out is what it gave.
PYTHON_RELAY = """
import json, sys
from mixwell_client import Client
client = Client(*sys.argv[1:4], wait=60, poll_interval=float(sys.argv[4]))
for line in sys.stdin:
    name, values, options = json.loads(line)
    result = vars(client.stats) if name == "stats" else getattr(client, name)(*values, **options)
    print(json.dumps([got._asdict() for got in result] if name == "assign" else result), flush=True)
"""
JS_RELAY = """
import { createInterface } from "node:readline";
import { Client } from "mixwell-client";
let client;
for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...values] = JSON.parse(line);
  client ??= new Client(values.pop());
  console.log(JSON.stringify(name === "stats" ? client.stats : ((await client[name](...values)) ?? null)));
}
"""


@contextmanager
def javascript(url, api_key, key, poll=0.1, folder=CLIENTS):
    if not shutil.which("node"):
        missing("node is not installed")
    with relay(["node", "--input-type=module", "--eval", JS_RELAY], folder / "js") as send:

        def call(name, *values, **options):
            names = {"started_at": "startedAt", "unit_id": "unitId"}
            if name in ("flush", "close"):
                values = [1000 * values[0]]
            return send(name, *values, *[{names.get(n, n): v for n, v in options.items()}] * bool(options))

        send(
            "ready", 60_000, {"url": url, "apiKey": api_key, "experiment": key, "pollIntervalMs": 1000 * poll}
        )
        yield call


@contextmanager
def python(url, api_key, key, poll=0.1, folder=CLIENTS):
    command = [sys.executable, "-S", "-B", "-c", PYTHON_RELAY, url, api_key, key, str(poll)]
    with relay(command, folder / "python" / "src") as send:
        send("stats", [], {})
        yield lambda name, *values, **options: send(name, values, options)


@contextmanager
def relay(command, folder):
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, encoding="utf-8") as process:

        def send(*values):
            print(json.dumps(values), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield send


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    """Its clients, from the project's history."""
    folder = tmp_path_factory.mktemp("first-release")
    archive = subprocess.run(
        ["git", "archive", FIRST_RELEASE, "clients"], cwd=CLIENTS.parent, capture_output=True
    )
    if archive.returncode:
        pytest.skip("this checkout does not have the first release's commit")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    return folder / "clients"


def arms(assignments):
    return [assignment["arm"] for assignment in assignments]


@pytest.mark.parametrize("connect", [python, javascript])
def test_exposures_that_arrive_after_the_stop_keep_their_arms(connect, sqlite_server, sqlite_api):
    server, api = sqlite_server, sqlite_api
    key = make_experiment(api, configs=CONFIGS)
    expected = assign(api, key, "session-1", UNITS, log=False)["assignments"]
    with connect(server.url, make_key(api, "assign")["key"], key) as call:
        given = call(
            "assign", "session-1", UNITS, segments={"device": "tv", "hd": True, "tier": 2, "blank": ""}
        )
        ok(api.post(f"/v1/experiments/{key}/stop", json={"serve": "high"}))
        eventually(lambda: not call("assign", "session-1", UNITS)[0]["enrolled"])
        assert call("assign", "session-2", ["a"])[0]["config"] == CONFIGS["high"]
        assert call("close", 60)
        assert call("stats")["rejected"] == 0
    fields = ("arm", "probability", "config")
    assert [[got[name] for name in fields] for got in given] == [
        [row[name] for name in fields] for row in expected
    ]
    assert {row["unit_id"]: row["arm"] for row in exported(api, key)} == {
        r["unit_id"]: r["arm"] for r in expected
    }


@pytest.mark.parametrize("connect", [python, javascript])
def test_covariates_and_events_reach_the_log(connect, sqlite_server, sqlite_api):
    key = make_experiment(sqlite_api)
    with connect(sqlite_server.url, make_key(sqlite_api, "assign")["key"], key) as call:
        call("assign", key, ["v"], covariates={"past": 1.5, "plan": "pro"})
        call("track", "stall", key, unit_id="v", value=2.5)
        call("track", "stall", key, unit_id="v", value=2.5)
        for _ in range(2):
            call("track", "quit", key, id=f"{key}-quit", at="2026-01-05T06:10:00.123+01:00")
        assert call("close", 60)
    (row,) = exported(sqlite_api, key)
    assert (row["covariate_past"], row["covariate_plan"]) == ("1.5", "pro")
    events = csv.DictReader(
        sqlite_api.get("/v1/events", params={"experiment": key}).content.decode("utf-8-sig").splitlines()
    )
    left, *stalls = sorted(events, key=lambda event: event["name"])
    assert [(event["unit_id"], event["value"]) for event in stalls] == [("v", "2.5")] * 2
    assert (left["unit_id"], "05:10:00.123" in left["at"]) == ("", True)


@pytest.mark.parametrize("connect", [python, javascript])
def test_a_session_keeps_its_round_and_a_stale_client_logs_the_round_that_it_served(
    connect, sqlite_server, sqlite_api
):
    api, everyone = sqlite_api, {"banned": {"$exists": False}}
    key, change = make_experiment(api, audience=everyone), now() - timedelta(minutes=1)
    before, after = ((change + timedelta(seconds=step)).isoformat() for step in (-1, 1))
    mixed = {name: arms(assign(api, key, name, UNITS, log=False)["assignments"]) for name in ("old", "stale")}
    with connect(sqlite_server.url, sqlite_server.admin_key, key, poll=600) as call:
        with closing(Database(Settings(data_dir=sqlite_server.data_dir).database)) as db, db.write() as conn:
            rounds.add(conn, key, [0, 0, 2**32], change)
        assert arms(call("assign", "stale", UNITS, started_at=after)) == mixed["stale"]
        eventually(lambda: "rounds" in ok(api.get(f"/v1/experiments/{key}/snapshot")))
        assert call("refresh")
        assert arms(call("assign", "old", UNITS, started_at=before)) == mixed["old"]
        assert arms(call("assign", "new", UNITS)) == ["high"] * 3
        assert call("close", 60)
    assign(api, key, "old", ["by HTTP"], started_at=before)
    assign(api, key, "new", ["by HTTP"], started_at=after)
    rows = exported(api, key)
    assert {(row["cluster_id"], row["study_round"]) for row in rows} == {
        ("stale", "0"),
        ("old", "0"),
        ("new", "1"),
    }
    assert all(row["served_arm"] == row["arm"] for row in rows)


@pytest.mark.parametrize("connect", [python, javascript])
def test_the_first_releases_clients_still_work(connect, first_release, sqlite_server, sqlite_api):
    api, key = sqlite_api, make_experiment(sqlite_api, metrics=["stalls"], description="Recipe 1")
    path, sessions = f"/v1/experiments/{key}", [f"session-{n}" for n in range(12)]
    with connect(sqlite_server.url, sqlite_server.admin_key, key, 600, first_release) as call:
        assert not call("stats").keys() & {"events_sent", "eventsSent"}
        call("assign", "qa-before", UNITS)
        assert call("flush", 60)
        ok(
            api.put(
                f"{path}/overrides",
                json={"clusters": {"qa-before": "high", "qa-stale": "high", "qa": "high"}},
            )
        )
        call("assign", "qa-stale", UNITS)
        assert call("refresh")
        call("assign", "qa", UNITS)
        for session in sessions:
            assert arms(call("assign", session, UNITS)) == arms(
                assign(api, key, session, UNITS, log=False)["assignments"]
            )
        rules = [{"when": {"device": "tv"}, "arm": "low"}]
        for step, body, arm in (
            ("pause", None, "control"),
            ("stop", {"serve": "high", "serve_where": rules}, "high"),
        ):
            ok(api.post(f"{path}/{step}", json=body))
            assert call("refresh")
            assert arms(call("assign", "s", UNITS)) == [arm] * 3
        assert call("close", 60)
        assert call("stats")["rejected"] == 0
    outcomes = [
        {"cluster_id": cluster, "unit_id": unit, "metrics": {"stalls": len(cluster + unit)}}
        for cluster in (*sessions, "qa-before", "qa-stale", "qa")
        for unit in UNITS
    ]
    ok(api.post(f"{path}/outcomes", json={"outcomes": outcomes}))
    assert run_job(api, "/v1/analyses", {"experiment": key})["clusters"] == len(sessions)


@pytest.mark.parametrize("connect", [python, javascript])
def test_the_first_releases_clients_refuse_an_audience(connect, first_release, sqlite_server, sqlite_api):
    key = make_experiment(sqlite_api, audience={"device": "tv"})
    with connect(sqlite_server.url, sqlite_server.admin_key, key, 600, first_release) as call:
        assert [(got["arm"], got["enrolled"]) for got in call("assign", "s", ["v"])] == [("control", False)]
        assert "upgrade" in str(call("stats"))


def test_both_go_on_while_the_server_is_dead_and_deliver_when_it_returns(tmp_path):
    with without_pool(tmp_path) as first, first.client() as api:
        key, api_key = make_experiment(api), make_key(api, "assign")["key"]
        with python(first.url, api_key, key) as py, javascript(first.url, api_key, key) as js:
            first.process.terminate()
            first.process.wait()
            given = {}
            for cluster, call, connect in (("py", py, python), ("js", js, javascript)):
                assert not call("refresh")
                given[cluster] = [got["arm"] for got in call("assign", cluster, UNITS)]
                assert not call("flush", 0.05)
                with connect(first.url, api_key, key) as fresh:
                    assert [(got["arm"], got["revision"]) for got in fresh("assign", "c", ["u"])] == [
                        ("control", None)
                    ]

            arguments = ["--port", str(urlsplit(first.url).port)]
            with without_pool(tmp_path, args=arguments) as second, second.client() as again:
                assert py("close", 60)
                assert js("close", 60)
                logged = {(row["cluster_id"], row["unit_id"]): row["arm"] for row in exported(again, key)}
    assert logged == {
        (name, unit): arm for name in given for unit, arm in zip(UNITS, given[name], strict=True)
    }
