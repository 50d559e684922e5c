"""Real servers that are killed, and real databases that stop, hang or fill up."""

import itertools
import resource
import socket
import sqlite3
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import httpx
import psutil
import pytest

from app.cli.launch import launch
from benchmarks.postgres import private_postgres
from tests.support.api import (
    assign,
    eventually,
    exported,
    make_experiment,
    make_key,
    ok,
    refused,
    run_job,
    wait_for,
)
from tests.support.servers import without_pool

TUNING = {
    "model": {"arms": ["a", "b"], "beta": [0, 1], "delta": [[0.1], [0.3]], "sigma2": 1, "tau2": 0.3},
    "plan": {"clusters": 200, "size": 20},
    "method": "replay",
    "replications": 2000,
    "seed": 1,
}


def under_load(server, key, disturb):
    """The units that were acknowledged while eight callers ran into `disturb`."""
    acknowledged, numbers = [], itertools.count()

    def call():
        with server.client() as api, suppress(httpx.TransportError):
            while (number := next(numbers)) < 20_000:
                if assign(api, key, number, list("abc"))["logged"]:
                    acknowledged.extend((str(number), unit_id) for unit_id in "abc")

    with ThreadPoolExecutor(8) as pool:
        calls = [pool.submit(call) for _ in range(8)]
        eventually(lambda: len(acknowledged) > 900)
        disturb()
    for finished in calls:
        finished.result()
    return acknowledged


def test_after_kill_9_under_load_every_acknowledged_exposure_is_there_once(database_url, tmp_path):
    with without_pool(tmp_path, database_url) as server, server.client() as api:
        key = make_experiment(api)
        acknowledged = under_load(server, key, server.process.kill)
    with without_pool(tmp_path, database_url) as server, server.client() as api:
        stored = Counter((row["cluster_id"], row["unit_id"]) for row in exported(api, key))
        assert {stored[unit] for unit in acknowledged} == {1}

        key = make_experiment(api)
        waiting = ThreadPoolExecutor(1).submit(wait_for, api, ok(api.post("/v1/tunings", json=TUNING), 202))
        answered = under_load(server, key, server.process.terminate)
        assert server.process.wait(15) == 0, "a shutdown drains, and does not sit out a long poll"
        assert waiting.result()["state"] == "queued"
    with without_pool(tmp_path, database_url) as server, server.client() as api:
        assert {(row["cluster_id"], row["unit_id"]) for row in exported(api, key)} == set(answered)


def test_assignment_outlasts_a_stopped_database_and_logging_comes_back(postgres_programs, tmp_path):
    with (
        private_postgres(postgres_programs) as postgres,
        without_pool(tmp_path, postgres.url(), refresh_seconds=0.2) as server,
        server.client() as api,
    ):
        key = make_experiment(api)
        before = assign(api, key, "s", ["v"])
        postgres.stop()
        time.sleep(1.5)
        assert assign(api, key, "s", ["v"]) == before | {"logged": False}
        ok(api.get(f"/v1/experiments/{key}/snapshot"))
        with server.client("unknown") as stranger:
            refused(stranger.get(f"/v1/experiments/{key}/snapshot"), 401)
        unavailable = api.post(f"/v1/experiments/{key}/exposures", json={"exposures": []})
        refused(unavailable, 503, "database")
        assert unavailable.headers["retry-after"] == "1"
        assert ok(api.get("/readyz")) == {"status": "degraded", "database": False, "log": False, "workers": 0}
        assert api.get("/readyz?strict=true").status_code == 503
        assert "mixwell_database_up 0.0" in api.get("/metrics").text

        postgres.start()
        eventually(lambda: assign(api, key, "later", ["v"])["logged"])
        eventually(lambda: ok(api.get("/readyz"))["log"])
        assert [row["cluster_id"] for row in exported(api, key)] == ["later", "s"]

        with frozen(postgres):
            eventually(lambda: not ok(api.get("/readyz"))["database"])
            assert assign(api, key, "s", ["v"]) == before | {"logged": False}
            refused(api.get("/v1/experiments"), 503, "not answering")
        eventually(lambda: assign(api, key, "thawed", ["v"])["logged"])


def frozen(postgres):
    """Its sockets stay open, and nothing answers."""
    main = psutil.Process(int((postgres.folder / "data" / "postmaster.pid").read_text().split()[0]))
    main.suspend()
    return suspended(main, *main.children())


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="only Linux can limit another process's files")
def test_assignment_outlasts_a_disk_that_takes_no_more(tmp_path):
    with without_pool(tmp_path) as server, server.client() as api:
        key = make_experiment(api)
        usual = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (1, usual[1]))
        reply = assign(api, key, "s", ["v"])
        assert (reply["enrolled"], reply["logged"], ok(api.get("/readyz"))["log"]) == (True, False, False)
        refused(api.post("/v1/keys", json={"role": "read"}), 503, "database")
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, usual)
        assert assign(api, key, "s", ["v"]) == reply | {"logged": True}
        assert len(exported(api, key)) == 1


def test_a_database_that_hangs_holds_up_no_caller_and_only_so_many_exposures(tmp_path):
    with without_pool(tmp_path, max_waiting_exposures=20) as server, server.client() as api:
        key = make_experiment(api)
        with closing(sqlite3.connect(tmp_path / "mixwell.db", isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
            assert [assign(api, key, n, list("abcde"))["logged"] for n in range(10)] == [False] * 10
        eventually(lambda: len(exported(api, key)) == 5 + 20)  # the commit that hung, and a full queue
        eventually(lambda: assign(api, key, "later", ["v"])["logged"])


def test_changes_reach_every_process_on_every_host(postgres, tmp_path):
    url, shared = postgres.create_database(), {"admin_key": "the same key on both hosts"}
    with (
        without_pool(tmp_path / "a", url, **shared) as first,
        without_pool(tmp_path / "b", url, ["--processes", "2"], **shared) as second,
        first.client() as admin,
    ):
        made, key = make_key(admin, "assign"), make_experiment(admin)

        def everywhere():
            """Each on a new connection, so that they spread over the processes."""
            path, body = f"/v1/experiments/{key}/assign", {"cluster_id": "s", "unit_ids": ["v"]}
            with second.client(made["key"]) as api:
                replies = [api.post(path, json=body, headers={"Connection": "close"}) for _ in range(20)]
            return {reply.json().get("revision", reply.status_code) for reply in replies}

        eventually(lambda: everywhere() == {1})
        ok(admin.post(f"/v1/experiments/{key}/pause"))
        eventually(lambda: everywhere() == {2})
        ok(admin.delete(f"/v1/keys/{made['id']}"))
        eventually(lambda: everywhere() == {401})
        with second.client() as api:
            assert 'mixwell_exposures_total{fate="logged"}' in api.get("/metrics").text
        children = psutil.Process(second.process.pid).children()
        second.process.kill()
        eventually(lambda: not any(map(alive, children)))


def test_two_processes_outlast_the_death_of_one_in_an_outage_and_drain_cleanly(postgres_programs, tmp_path):
    def api_processes():
        return {child for child in parent.children() if "--multiprocessing-fork" in child.cmdline()}

    def refuses_calls():
        try:
            socket.create_connection(address, timeout=60).close()
        except ConnectionRefusedError:
            return True

    with (
        private_postgres(postgres_programs) as postgres,
        without_pool(tmp_path, postgres.url(), ["--processes", "2"], refresh_seconds=0.1) as server,
        server.client() as api,
    ):
        api.headers["Connection"] = "close"
        parent, key = psutil.Process(server.process.pid), make_experiment(api)
        address, (doomed, spared) = ("127.0.0.1", api.base_url.port), api_processes()
        with suspended(doomed):  # so that the other answers, and is known to hold the experiment
            eventually(lambda: assign(api, key, "s", ["v"], log=False)["enrolled"])
            arms = assign(api, key, "s", ["v"], log=False)["assignments"]
        postgres.stop()
        doomed.kill()
        eventually(lambda: "waiting for the database" in server.log.read_text())
        assert [assign(api, key, "s", ["v"])["assignments"] for _ in range(5)] == [arms] * 5
        postgres.start()
        with suspended(spared):
            ok(api.get(f"/v1/experiments/{key}/snapshot"))

        with socket.create_connection(address, timeout=60) as slow:
            head = f"POST /v1/keys HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {server.admin_key}\r\n"
            slow.sendall(f"{head}Content-Length: 16\r\nExpect: 100-continue\r\n\r\n".encode())
            assert slow.recv(4096).startswith(b"HTTP/1.1 100")
            server.process.terminate()
            eventually(refuses_calls)
            slow.sendall(b'{"role": "read"}')
            assert slow.recv(4096).startswith(b"HTTP/1.1 201"), "it was still draining when it refused"
        assert server.process.wait(60) == 0


@contextmanager
def suspended(*processes):
    try:
        for process in processes:
            process.suspend()
        yield
    finally:
        for process in processes:
            process.resume()


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def in_the_middle(api):
    job = ok(api.post("/v1/tunings", json=TUNING), 202)
    now = eventually(lambda: (found := ok(api.get(f"/v1/jobs/{job['id']}")))["progress"] > 0.1 and found)
    assert now["state"] == "running"
    return job


@pytest.mark.parametrize("backend", ["postgresql"])
def test_a_job_survives_the_death_of_a_worker_the_scheduler_and_the_api(database_url, tmp_path):
    options = {
        "env": {"MIXWELL_DATABASE_URL": database_url, "MIXWELL_LEASE_SECONDS": "3"},
        "args": ["--workers", "1"],
    }
    with launch(tmp_path, **options) as server, server.client() as api:
        undisturbed, parent = run_job(api, "/v1/tunings", TUNING), psutil.Process(server.process.pid)
        scheduler, worker = sorted(parent.children(), key=psutil.Process.nice)
        for node in (worker, scheduler):
            job = in_the_middle(api)
            node.kill()
            assert wait_for(api, job)["result"] == undisturbed
        job, children = in_the_middle(api), parent.children()
        server.process.kill()
        eventually(lambda: not any(map(alive, children)))
    with launch(tmp_path, **options) as server, server.client() as api:
        assert wait_for(api, job)["result"] == undisturbed
        assert ok(api.post(f"/v1/jobs/{job['id']}/cancel"))["state"] == "succeeded"
        assert ok(api.post(f"/v1/jobs/{in_the_middle(api)['id']}/cancel"))["state"] == "cancelled"
