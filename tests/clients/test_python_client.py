import json
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from uuid import uuid4

import numpy as np
import pytest

import mixwell_client
from mixwell_client import Assignment, Client, _recipe
from tests.clients.stub import EVERYONE, VECTORS, until


@pytest.fixture
def connect(stub):
    with ExitStack() as stack:

        def connected(**options):
            client = Client(stub.url, "key", "example", **{"wait": 30, **options})
            stack.callback(client.close, 0)
            return client

        yield connected


def run_script(stub, script):
    start = f"from mixwell_client import Client\nclient = Client({stub.url!r}, 'key', 'example', wait=30)\n"
    environment = {**os.environ, "PYTHONPATH": str(Path(mixwell_client.__file__).parents[1])}
    # Without site-packages, so the client is shown to need none.
    subprocess.run([sys.executable, "-S", "-c", start + script], env=environment, check=True, timeout=60)


@pytest.mark.parametrize("portable", [False, True])
def test_passes_the_shared_vectors(stub, connect, monkeypatch, portable):
    if portable:
        monkeypatch.setitem(sys.modules, "_sha2", None)
        monkeypatch.setitem(sys.modules, "_sha256", None)
        monkeypatch.setattr(_recipe, "_sha256", _recipe._quickest_sha256())
    stub.snapshot = VECTORS["snapshot"]
    client = connect()
    for case in VECTORS["cases"]:
        got = client.assign_one(case["cluster_id"], case["unit_id"])
        assert (got.arm, got.enrolled) == (case["arm"], case["enrolled"])


@pytest.mark.parametrize(("draw", "arm"), [(0, "b"), (2**31 - 1, "b"), (2**31, "c"), (2**32 - 1, "c")])
@pytest.mark.parametrize("rest", [b"\x00", b"\xff"])
def test_a_draw_on_a_cut_never_gives_an_arm_of_probability_zero(stub, connect, monkeypatch, draw, arm, rest):
    class Fixed:
        def __init__(self, *_): ...
        def update(self, _): ...
        def copy(self):
            return self

        def digest(self):
            return draw.to_bytes(4, "big") + rest * 28

    monkeypatch.setattr(_recipe, "_sha256", Fixed)
    cuts = {"row_cuts": [2**32], "arm_cuts": [[0, 2**31, 2**32, 2**32]]}
    stub.snapshot = {**EVERYONE, **cuts, "arms": list("abcd"), "configs": {arm: {"cap": 1}}}
    assert connect().assign_one("c", "u") == Assignment(arm, 0.5, {"cap": 1}, True, 1)


def test_integers_mean_their_digits(stub, connect):
    client, digits = connect(), ["0", "42", "9007199254740993"]
    assert client.assign(0, iter([0, np.int64(42), 2**53 + 1])) == client.assign("0", digits)
    client.flush()
    assert [exposure["unit_id"] for exposure in stub.stored] == digits * 2


def test_a_uuid_means_its_text(stub, connect):
    client, (cluster, unit) = connect(), (uuid4(), uuid4())
    assert client.assign(cluster, [unit], {"home": unit}) == client.assign(str(cluster), [str(unit)])
    client.flush()
    assert [stub.stored[0][name] for name in ("cluster_id", "unit_id", "segments")] == [
        str(cluster),
        str(unit),
        {"home": str(unit)},
    ]


def test_an_assignment_has_a_reason_and_still_unpacks_into_five(connect):
    got = pickle.loads(pickle.dumps(connect().assign_one(None, "u")))
    assert (got.reason, tuple(got)) == ("invalid_id", ("control", None, None, False, 1))


def test_unusable_facts_cost_neither_the_arm_nor_the_exposure(stub, connect, caplog):
    stub.snapshot = {**EVERYONE, "recipe": 2, "audience": {"device": {"$ne": "phone"}}}
    client = connect()
    covariates = {
        "past": np.float32(1.5),
        "plan": "pro",
        "new": True,
        "nan": float("nan"),
        "huge": 10**400,
        "none": None,
    }
    assert client.assign_one("c", "u", attributes=["tv"], covariates=covariates, started_at=1e300).enrolled
    assert client.assign_one("c", "v", covariates=7, started_at=datetime(2026, 1, 1, tzinfo=UTC)).enrolled
    assert client.flush()
    first, second = stub.stored
    assert (first["covariates"], "started_at" in first) == ({"past": 1.5, "plan": "pro", "new": 1}, False)
    assert (second["started_at"], "covariates" in second) == ("2026-01-01T00:00:00+00:00", False)
    assert all(word in caplog.text for word in ("Attributes", "started_at", "covariates"))


def test_events_keep_their_ids_through_retries_and_have_a_buffer_of_their_own(stub, connect):
    client, attempts = connect(buffer_size=4, flush_interval=600), []
    stub.fault = lambda events: attempts.append(events) or "cut"
    for bad in ({"name": ""}, {"unit_id": 1.5}, {"value": "3"}, {"value": float("inf")}, {"id": ""}):
        client.track(**{"name": "stall", "cluster_id": "c", **bad})
    for unit in range(6):
        client.track("stall", "c", unit, 0)
    until(lambda: any(attempts))
    client.assign("c", [1])
    stub.fault = lambda _: None
    assert client.flush(30)
    stats = client.stats
    assert (stats.invalid, stats.events_sent, stats.events_dropped, stats.sent) == (5, 4, 2, 1)
    assert (stub.events[:2], len({event["id"] for event in stub.events})) == (next(filter(None, attempts)), 4)


def test_bad_ids_get_the_default_arm_and_spare_their_neighbours(connect):
    client = connect()
    bad = ["", None, False, 42.5, "\ud800", "a\0b", "é" * 129, b"bytes", 10**5000, np.ones(2)]
    for value in bad:
        assert [a.enrolled for a in client.assign("c", [value, "good"])] == [False, True]
        assert client.assign_one(value, "good") == Assignment("control", None, None, False, 1)
    assert (client.stats.invalid, client.stats.buffered) == (2 * len(bad), len(bad))
    assert client.assign_one("é" * 128, "é" * 128).enrolled


def test_misuse_does_not_raise(connect):
    client = connect()
    assert len(client.assign("c", "video", segments=7)) == 1
    assert client.assign("c", None) == [Assignment("control", None, None, False, 1)]
    assert client.assign("c", (1 / 0 for _ in "x")) == []
    assert client.assign("c", []) == []
    assert client.flush()


def test_polls_by_etag_and_follows_a_change(stub, connect):
    client = connect(poll_interval=0.005)
    until(lambda: any(request["status"] == 304 for request in stub.requests))
    stub.snapshot = {**EVERYONE, "revision": 2, "status": "stopped", "default_arm": 2}
    until(lambda: client.snapshot["revision"] == 2)
    assert client.assign_one("c", "u") == Assignment("high", None, None, False, 2)
    assert client.stats.buffered == 0


def test_keeps_its_snapshot_when_the_next_cannot_be_had_or_followed(stub, connect):
    client = connect()
    for change in (
        {"recipe": 3},
        {"audience": {"a": {"$new": 1}}},
        {"arm_cuts": []},
        {"row_cuts": None},
        {"default_arm": 3},
        {"configs": 1},
    ):
        stub.snapshot = {**EVERYONE, "revision": 2, **change}
        assert not client.refresh()
    for fault in (401, 500, 302, "cut"):
        stub.fault = lambda _, fault=fault: fault
        assert not client.refresh()
    assert client.assign_one("0", "0").arm == "high"
    assert client.stats.last_error


def test_gives_control_with_no_snapshot_or_serves_a_saved_one_and_recovers(stub, connect):
    saved = json.loads(json.dumps(connect().snapshot))
    stub.fault = lambda _: "hang"
    client = connect(control="baseline", wait=0, timeout=0.5, poll_interval=0.005)
    assert client.assign_one("0", "0") == Assignment("baseline", None, None, False, None)
    assert connect(snapshot=saved, wait=0).assign_one("0", "0").arm == "high"
    stub.fault = lambda _: None
    until(lambda: client.assign_one("0", "0").arm == "high")


def test_sends_full_batches_at_once_and_the_rest_on_close(stub, connect):
    client, segments = connect(batch_size=4, flush_interval=600), {"device": "tv", "broken": object()}
    started = datetime.now(UTC)
    assignments = client.assign("a", ['"\\\n', "東京"], segments)
    arm = assignments[0].arm
    assignments.clear()
    segments["device"] = "phone"
    client.assign("b", ["3"], log=False)
    client.assign("b", ["1", "2"])
    until(lambda: client.stats.sent == 4)
    client.assign("c", ["1"])
    assert client.close()
    assert [request["size"] for request in stub.requests[1:]] == [4, 1]
    first = stub.stored[0]
    assert started <= datetime.fromisoformat(first.pop("exposed_at")) <= datetime.now(UTC)
    assert first == {
        "cluster_id": "a",
        "unit_id": '"\\\n',
        "arm": arm,
        "revision": 1,
        "segments": {"device": "tv"},
    }


def test_retries_through_faults_as_slowly_as_the_server_asks(stub, connect):
    client, faults = connect(flush_interval=0.005), iter([429, "cut", 302])
    stub.fault = lambda exposures: exposures and next(faults, None)
    client.assign("c", ["1", "2", "3"])
    until(lambda: client.stats.sent == 3)
    posts = [request for request in stub.requests if request["size"]]
    assert (len(posts), len(stub.stored), client.stats.last_error) == (4, 3, None)
    assert posts[1]["at"] - posts[0]["at"] >= 1


def test_one_refused_call_does_not_cost_the_others(stub, connect):
    client = connect()
    stub.fault = lambda exposures: any(e["cluster_id"] == "13" for e in exposures or ()) and 422
    for cluster in range(100):
        client.assign(cluster, [1, 2])
    assert client.flush(30)
    assert (client.stats.sent, client.stats.rejected, len(stub.stored)) == (198, 2, 198)


def test_the_buffer_is_bounded_and_every_exposure_is_counted(stub, connect):
    client = connect(buffer_size=10)
    stub.fault = lambda _: "hang"
    for cluster in range(8):
        client.assign(cluster, [1, 2])
    assert (client.stats.buffered, client.stats.dropped) == (10, 6)
    assert not client.close(0.05)
    assert client.assign_one("0", "0").arm == "high"
    assert (client.stats.buffered, client.stats.dropped) == (0, 17)


def test_threads_lose_and_repeat_nothing_while_revisions_change(stub, connect, request):
    interval = sys.getswitchinterval()
    request.addfinalizer(lambda: sys.setswitchinterval(interval))
    sys.setswitchinterval(1e-5)
    client = connect(batch_size=200, poll_interval=0.001)

    def play(thread):
        given = []
        for cluster in (f"{thread}-{n}" for n in range(1000)):
            stub.snapshot = {**EVERYONE, "revision": len(stub.requests), "salt": f"{len(stub.requests):032x}"}
            for unit, got in zip("ab", client.assign(cluster, ["a", "b"]), strict=True):
                given.append((cluster, unit, got.arm, got.revision))
        assert client.flush(60)
        return given

    with ThreadPoolExecutor(6) as pool:
        given = [row for rows in pool.map(play, range(6)) for row in rows]
    assert sorted((e["cluster_id"], e["unit_id"], e["arm"], e["revision"]) for e in stub.stored) == sorted(
        given
    )
    assert (client.stats.sent, client.stats.buffered) == (12_000, 0)


@pytest.mark.skipif(not hasattr(signal, "SIGALRM"), reason="this platform does not fork")
def test_a_forked_child_polls_and_sends_its_own_exposures_only(stub):
    script = """
import os, signal, threading, time
held, forked = threading.Event(), threading.Event()
def hold_every_lock():
    with client._exposures._sending, client._poller._lock:
        client.assign("parent", ["1"])
        with client._exposures._lock:
            held.set()
            forked.wait()
threading.Thread(target=hold_every_lock).start()
held.wait()
before = client._poller._confirmed_at
if child := os.fork():
    forked.set()
    assert os.waitpid(child, 0)[1] == 0
else:
    signal.alarm(30)
    client.assign("child", ["1"])
    while client.stats.sent != 1 or client._poller._confirmed_at == before:
        time.sleep(0.01)
    os._exit(0)
"""
    run_script(stub, script)
    assert sorted(exposure["cluster_id"] for exposure in stub.stored) == ["child", "parent"]


def test_a_script_that_forgets_to_close_still_flushes(stub):
    run_script(stub, "client.assign('c', [1, 2])")
    assert len(stub.stored) == 2


def test_closing_ends_its_threads(connect):
    before = set(threading.enumerate())
    with connect():
        own = [thread for thread in set(threading.enumerate()) - before if thread.name.startswith("mixwell")]
    assert len(own) == 3
    until(lambda: not any(thread.is_alive() for thread in own))


@pytest.mark.parametrize("bad", [{"url": "127.0.0.1"}, {"api_key": "key\n"}, {"batch_size": 0}])
def test_bad_arguments_are_refused_at_once(stub, bad):
    with pytest.raises(ValueError, match="must"):
        Client(**{"url": stub.url, "api_key": "key", "experiment": "example", **bad})
