import csv
import io
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.api import assign, make_experiment, ok, refused, unique

AT = "2026-01-05T06:10:00+00:00"


def send(api, *events):
    return ok(api.post("/v1/events", json={"events": events}))


def stored(api, key):
    """Each event of the experiment's clusters, without its id and cluster."""
    text = api.get("/v1/events", params={"experiment": key}).text
    return [row[1:2] + row[3:] for row in csv.reader(io.StringIO(text))][1:]


def exposed(api):
    """An experiment with one cluster, whose id is the experiment's key."""
    key = make_experiment(api)
    assign(api, key, key, ["042"])
    return key


def test_an_id_that_was_seen_is_ignored(api):
    key = exposed(api)
    stall = {"id": f"{key}-1", "name": "stall", "cluster_id": key, "unit_id": "042", "value": 2.5, "at": AT}
    assert send(api, stall, stall) == {"accepted": 2, "notices": []}
    leave = {"id": f"{key}-2", "name": "leave", "cluster_id": key, "at": AT}
    reply = send(api, stall | {"value": 9}, leave, leave | {"name": "other"})
    assert [notice["code"] for notice in reply["notices"]] == ["shared_event_ids"]
    send(api, leave | {"cluster_id": "elsewhere"}, leave | {"id": unique(), "cluster_id": "elsewhere"})
    assert stored(api, key) == [["stall", "042", "2.5", AT], ["leave", "", "", AT]]
    assert api.get("/v1/events").text.count(leave["id"]) == 1


@pytest.mark.parametrize("bad", [{"id": ""}, {"value": "2"}, {"at": 1767225600}, {"name": None}, {"x": 1}])
def test_a_refused_batch_stores_nothing(sqlite_api, bad):
    key = exposed(sqlite_api)
    good = {"id": key, "name": "stall", "cluster_id": key}
    reply = sqlite_api.post("/v1/events", json={"events": [good, good | bad]})
    refused(reply, 422, f"events[1].{next(iter(bad))}")
    assert stored(sqlite_api, key) == []


def as_parquet(key):
    sink, at = io.BytesIO(), datetime.fromisoformat(AT)
    columns = {"id": [f"{key}-1", f"{key}-2"], "name": ["stall", "leave"], "cluster_id": [key] * 2}
    pq.write_table(pa.table(columns | {"unit_id": ["042", None], "value": [2.5, None], "at": [at] * 2}), sink)
    return {"content": sink.getvalue()}


def as_csv(key):
    rows = [f"{key}-1;stall;{key};042;2,5;2026-01-05 06:10:00 UTC;x", f"{key}-2;leave;{key};;;{AT};y"]
    return {
        "content": "\n".join(["Event ID;Event;session_id;video_id;ms;Timestamp;name", *rows, rows[0]]),
        "params": {"value": "ms"},
    }


@pytest.mark.parametrize("form", [as_csv, as_parquet])
def test_events_from_a_file_and_back_from_their_export(sqlite_api, form):
    key = exposed(sqlite_api)
    ok(sqlite_api.post("/v1/events", **form(key)))
    export = sqlite_api.get("/v1/events", params={"experiment": key}).content
    assert ok(sqlite_api.post("/v1/events", content=export))["accepted"] == 2
    assert stored(sqlite_api, key) == [["stall", "042", "2.5", AT], ["leave", "", "", AT]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("name,cluster_id\nstall,s\n", "event's id"),
        ("id,name,cluster_id\n1,stall,s\n,stall,s\n", "line 3"),
        ("id,name,cluster_id,at\n1,stall,s,\n2,stall,s,1/5/2026\n", "line 3"),
        ("id,name,cluster_id,at\n1,stall,s,1767225600\n", "ISO 8601"),
    ],
)
def test_a_file_that_cannot_be_read_as_events_says_why(sqlite_api, content, words):
    refused(sqlite_api.post("/v1/events", content=content), 422, words)


def test_old_events_stay_while_a_log_holds_their_cluster_and_new_ones_keep_it_there(api):
    key, old = make_experiment(api), "2001-01-01T00:00Z"
    quiet, busy, outside = (f"{key}-{name}" for name in ("quiet", "busy", "outside"))
    exposures = [{"cluster_id": c, "unit_id": 1, "revision": 1, "exposed_at": old} for c in (quiet, busy)]
    ok(api.post(f"/v1/experiments/{key}/exposures", json={"exposures": exposures}))
    send(api, *({"id": c, "name": "play", "cluster_id": c, "at": old} for c in (quiet, busy, outside)))
    send(api, *({"id": f"{c}-2", "name": "play", "cluster_id": c} for c in (busy, outside)))

    def delete():
        before = {"before": datetime(2002, 1, 1, tzinfo=UTC).isoformat()}
        clusters = ok(api.delete(f"/v1/experiments/{key}/log", params=before))["exposures"]
        return clusters, ok(api.delete("/v1/events", params=before))["events"]

    assert delete() == (1, 2)
    assert len(stored(api, key)) == 2
    ok(api.post(f"/v1/experiments/{key}/stop"))
    assert delete() == (1, 1)
