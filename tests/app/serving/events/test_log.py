import io
import json
import sqlite3
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta, timezone

import httpx
import pyarrow.parquet as pq
import pytest

from app.base.db.engine import Database
from app.cli.launch import launch
from app.serving.events import erasure
from tests.support.api import ARMS, assign, eventually, exported, make_experiment, ok, refused, unique


def post(api, key, what, events):
    return api.post(f"/v1/experiments/{key}/{what}", json={what: events})


def unit(cluster_id="s", unit_id="v", **fields):
    return {"cluster_id": cluster_id, "unit_id": unit_id, **fields}


def test_late_exposures_are_judged_by_their_revision_then_their_time(api):
    key = make_experiment(api)
    arms = {a["unit_id"]: a["arm"] for a in assign(api, key, "s", list("abcde"), log=False)["assignments"]}
    during = datetime.now(timezone(timedelta(hours=2)))
    ok(api.post(f"/v1/experiments/{key}/stop", json={"serve": "high"}))
    late = [
        unit(unit_id="a", revision=1, exposed_at="2001-01-01T00:00:00Z"),
        unit(unit_id="b", exposed_at=during.isoformat()),
        unit(unit_id="c"),
        unit(unit_id="d", exposed_at="2001-01-01T00:00:00Z"),
        unit(unit_id="e", revision=2, exposed_at=during.isoformat()),
    ]
    assert ok(post(api, key, "exposures", late)) == {
        "accepted": 2,
        "not_enrolled": 3,
        "mismatched": 0,
        "notices": [],
    }
    assert {row["unit_id"]: row["arm"] for row in exported(api, key)} == {name: arms[name] for name in "ab"}


def test_times_are_instants_and_one_with_no_zone_is_utc(api):
    key = make_experiment(api)
    times = {"a": "2026-01-01T00:30+02:00", "b": "2026-01-01T00:30"}
    reply = ok(
        post(api, key, "exposures", [unit(name, revision=1, exposed_at=at) for name, at in times.items()])
    )
    assert [notice["code"] for notice in reply["notices"]] == ["assumed_utc"]
    stored = [datetime.fromisoformat(row["exposed_at"]) for row in exported(api, key)]
    assert stored == [datetime(2025, 12, 31, 22, 30, tzinfo=UTC), datetime(2026, 1, 1, 0, 30, tzinfo=UTC)]
    erased = ok(api.delete(f"/v1/experiments/{key}/log", params={"before": "2026-01-01T00:00Z"}))
    assert (erased["exposures"], [row["cluster_id"] for row in exported(api, key)]) == (1, ["b"])


@pytest.mark.parametrize("logged_first", [False, True])
def test_an_arm_that_differs_from_the_recipes_is_kept_with_it(api, logged_first):
    key = make_experiment(api)
    arm = assign(api, key, "s", ["v"], log=logged_first)["assignments"][0]["arm"]
    other = "low" if arm == "high" else "high"
    assert ok(post(api, key, "exposures", [unit(arm=arm), unit(arm=other)]))["mismatched"] == 1
    assert [(row["arm"], row["served_arm"]) for row in exported(api, key)] == [(arm, other)]


def test_outcomes_may_come_first_and_the_last_value_stands(api):
    key = make_experiment(api)
    ok(post(api, key, "outcomes", [unit(metrics={"stalls": 1, "played": True, "rate": 0.1 + 0.2})]))
    ok(post(api, key, "outcomes", [unit(metrics={"stalls": 5}), unit(metrics={"stalls": 2, "played": None})]))
    stored = {row["metric"]: float(row["value"]) for row in exported(api, key, "outcomes")}
    assert stored == {"stalls": 2, "played": 1, "rate": 0.1 + 0.2}


@pytest.mark.parametrize(
    ("what", "good", "bad", "word"),
    [
        ("exposures", {}, {"unit_id": ""}, "exposures[1].unit_id"),
        ("exposures", {}, {"revision": 9}, "exposures[1].revision"),
        ("exposures", {}, {"exposed_at": 1767225600}, "exposures[1].exposed_at"),
        ("exposures", {}, {"exposed_at": "0001-01-01T00:00+05:00"}, "exposures[1].exposed_at"),
        ("outcomes", {"metrics": {"m": 1}}, {"metrics": {"m": "two"}}, "outcomes[1].metrics.m"),
        ("outcomes", {"metrics": {"m": 1}}, {"metrics": {"m": 10**400}}, "outcomes[1].metrics.m"),
    ],
)
def test_a_refused_batch_stores_nothing(api, what, good, bad, word):
    key = make_experiment(api)
    refused(post(api, key, what, [unit(**good), unit(**good) | bad]), 422, word)
    assert exported(api, key, what) == []


@pytest.mark.parametrize("what", ["exposures", "outcomes"])
def test_a_batch_past_the_limit_is_refused(sqlite_api, what):
    refused(post(sqlite_api, make_experiment(sqlite_api), what, [unit()] * 100_001), 413, "100,000")


def test_a_large_batch_exports_whole_in_both_formats(api):
    key, ids = make_experiment(api), [f"{n:06}" for n in range(12_345)]
    assert ok(post(api, key, "exposures", [unit(name[:5], name) for name in ids]))["accepted"] == len(ids)
    rows = exported(api, key)
    table = pq.read_table(io.BytesIO(api.get(f"/v1/experiments/{key}/exposures?format=parquet").content))
    assert [row["unit_id"] for row in rows] == table["unit_id"].to_pylist() == ids
    assert [row["arm"] for row in rows] == table["arm"].to_pylist()


def test_an_id_that_looks_like_a_formula_stays_text(api):
    key = make_experiment(api)
    assign(api, key, "=1+1", ["v"])
    assert exported(api, key)[0]["cluster_id"] == "'=1+1"


def test_erasing_a_cluster_leaves_the_others(api):
    keys = [make_experiment(api) for _ in range(2)]
    gone = f"gone/{keys[0]}"
    for key in keys:
        for cluster_id in (gone, "kept"):
            assign(api, key, cluster_id, ["v"], log=False)
            ok(post(api, key, "exposures", [unit(cluster_id, segments={"a": "tv"}, covariates={"b": 1})]))
            ok(post(api, key, "outcomes", [unit(cluster_id, metrics={"m": 1})]))
    ok(api.post("/v1/events", json={"events": [unit(gone, id=gone, name="stall")]}))
    assert ok(api.post("/v1/erasures", json={"cluster_ids": [gone]})) == {
        "exposures": 2,
        "outcomes": 2,
        "segments": 2,
        "covariates": 2,
        "events": 1,
    }
    for key in keys:
        assert [row["cluster_id"] for row in exported(api, key) + exported(api, key, "outcomes")] == [
            "kept"
        ] * 2


def test_old_clusters_go_whole_and_only_once_they_are_quiet(api):
    key, old = make_experiment(api), {"revision": 1, "exposed_at": "2020-01-01T00:00Z"}
    ok(
        post(
            api,
            key,
            "exposures",
            [*(unit(name, **old) for name in ("old", "revisited", "scored")), unit("revisited", "w")],
        )
    )
    ok(
        post(
            api, key, "outcomes", [unit("scored", metrics={"m": 1}), unit("never exposed", metrics={"m": 1})]
        )
    )
    ok(api.delete(f"/v1/experiments/{key}/log", params={"before": "2021-01-01T00:00Z"}))
    assert [row["cluster_id"] for row in exported(api, key)] == ["revisited", "revisited", "scored"]
    erased = ok(api.delete(f"/v1/experiments/{key}/log"))
    assert {table: count for table, count in erased.items() if count} == {"exposures": 3, "outcomes": 2}


@pytest.mark.parametrize(
    "upload",
    [
        {"content": "cluster_id;unit_id;stalls\n042;9007199254740993;2,5\n"},
        {
            "files": {"file": ("o.csv", "s,v,stalls\n042,9007199254740993,2.5\n")},
            "data": {"cluster": "s", "unit": "v"},
        },
        {"json": [{"cluster_id": "042", "unit_id": 2**53 + 1, "stalls": 2.5}]},
        {"content": json.dumps({"outcomes": [unit("042", 2**53 + 1, metrics={"stalls": 2.5})]})},
    ],
    ids=["raw", "form", "records", "unlabelled batch"],
)
def test_outcomes_however_they_are_sent(api, upload):
    key = make_experiment(api)
    assert ok(api.post(f"/v1/experiments/{key}/outcomes", **upload))["accepted"] == 1
    (row,) = exported(api, key, "outcomes")
    assert list(row.values())[:4] == ["042", "9007199254740993", "stalls", "2.5"]


def test_a_refused_file_stores_nothing(api):
    key = make_experiment(api)
    refused(
        api.post(f"/v1/experiments/{key}/outcomes", content="cluster_id,unit_id,m\na,b,1\n,b,2\n"),
        422,
        "ine 3",
    )
    assert exported(api, key, "outcomes") == []


def test_a_time_from_a_broken_clock_gives_way_to_the_time_of_arrival(sqlite_api):
    key, before = make_experiment(sqlite_api), datetime.now(UTC)
    soon = before + timedelta(hours=23)
    times = ["1970-01-01T00:00Z", "2099-01-01T00:00Z", soon.isoformat()]
    reply = ok(post(sqlite_api, key, "exposures", [unit(n, exposed_at=at) for n, at in enumerate(times)]))
    ((code, message),) = [(notice["code"], notice["message"]) for notice in reply["notices"]]
    assert (reply["accepted"], code, "in 2 of the exposures" in message) == (3, "implausible_time", True)
    *arrived, ahead = (datetime.fromisoformat(row["exposed_at"]) for row in exported(sqlite_api, key))
    assert ([before <= time <= datetime.now(UTC) for time in arrived], ahead) == ([True, True], soon)
    assert ok(sqlite_api.delete(f"/v1/experiments/{key}/log"))["exposures"] == 3


def test_times_as_warehouses_write_them(sqlite_api):
    key, times = make_experiment(sqlite_api), ["2026-01-05 06:10:00.123 UTC", "2026-01-04 22:10:00.123 -0800"]
    posted = [unit(n, revision=1, exposed_at=at) for n, at in enumerate(times)]
    assert ok(post(sqlite_api, key, "exposures", posted))["notices"] == []
    assert {row["exposed_at"] for row in exported(sqlite_api, key)} == {"2026-01-05T06:10:00.123000+00:00"}


def test_a_clusters_first_covariates_and_its_start_are_exported(api):
    key, start = make_experiment(api), "2026-01-01T00:00:00+00:00"
    first = unit(covariates={"past": 0, "plan": "pro", "age": None}, started_at=start)
    ok(post(api, key, "exposures", [first, unit(unit_id="w", covariates={"past": 2, "new": True})]))
    assert [list(row.items())[-4:] for row in exported(api, key)] == [
        [("covariate_new", "1.0"), ("covariate_past", "0.0"), ("covariate_plan", "pro"), ("started_at", at)]
        for at in (start, "")
    ]


def test_a_value_that_comes_three_times_in_a_batch_points_to_events(sqlite_api):
    reply = ok(post(sqlite_api, make_experiment(sqlite_api), "outcomes", [unit(metrics={"stall": 1})] * 3))
    (notice,) = reply["notices"]
    assert (reply["accepted"], notice["code"]) == (3, "repeated_units")
    assert notice["message"].startswith("2 of the values")
    assert "/v1/events" in notice["message"]


def test_one_phases_key_cannot_delete_its_studys_log(api):
    key = ok(api.post("/v1/studies", json={"key": unique(), "arms": ARMS}), 201)["key"]
    refused(api.delete(f"/v1/experiments/{key}:pilot/log"), 409, "share one log")


def test_a_cluster_that_wakes_during_retention_is_kept(sqlite_server, sqlite_api, monkeypatch):
    key, scan = make_experiment(sqlite_api), erasure._clusters_where
    ok(post(sqlite_api, key, "exposures", [unit(revision=1, exposed_at="2020-01-01T00:00Z")]))

    def waking(*args):
        for quiet in scan(*args):
            assert assign(sqlite_api, key, "s", ["new"])["logged"]
            yield quiet

    monkeypatch.setattr(erasure, "_clusters_where", waking)
    with closing(Database(f"sqlite:///{sqlite_server.data_dir}/mixwell.db")) as db:
        erasure.erase_older(db, datetime(2021, 1, 1, tzinfo=UTC), key)
    assert [row["unit_id"] for row in exported(sqlite_api, key)] == ["new", "v"]


def test_more_segment_names_than_a_query_has_columns(api):
    key = make_experiment(api)
    events = [unit(n, segments={f"s{n}-{i}": i for i in range(30)}) for n in range(70)]
    ok(post(api, key, "exposures", events))
    rows = exported(api, key)
    assert [row["segment_s0-7"] for row in rows] == ["7"] + [""] * 69


def test_stalled_exports_are_limited_and_give_their_place_back(sqlite_server, sqlite_api):
    key = make_experiment(sqlite_api)
    path, wide = f"/v1/experiments/{key}/exposures", {f"s{n}": "x" * 250 for n in range(32)}
    assign(sqlite_api, key, "s", list(range(5000)), segments=wide)  # far more than a socket buffers
    with ExitStack() as stalled:
        assert [stalled.enter_context(sqlite_api.stream("GET", path)).status_code for _ in range(4)] == [
            200
        ] * 4
        refused(sqlite_api.get(path), 429, "exports")
        assert assign(sqlite_api, key, "t", ["v"])["logged"]
    with ExitStack() as again:

        def takes_a_place():
            reply = again.enter_context(sqlite_api.stream("GET", path))
            if not reply.is_success:
                reply.close()  # or the refusals would use up the client's connections
            return reply.is_success

        for _ in range(4):
            eventually(takes_a_place)
    eventually(lambda: sqlite_api.get(f"/v1/experiments/{key}/outcomes").is_success)


def test_an_export_that_is_never_read_ends_its_transaction_and_is_seen_to_be_cut(tmp_path):
    env = {"MIXWELL_EXPORT_IDLE_SECONDS": "0.3"}
    with launch(tmp_path, env=env, args=["--workers", "1"]) as server, server.client() as api:
        key, wide = make_experiment(api), {f"s{n}": "x" * 250 for n in range(32)}
        assign(api, key, "s", list(range(5000)), segments=wide)
        with api.stream("GET", f"/v1/experiments/{key}/exposures") as unread:
            assign(api, key, "t", ["v"])
            eventually(lambda: "an export was not read" in server.log.read_text())
            with closing(sqlite3.connect(server.data_dir / "mixwell.db", timeout=0.1)) as db:
                eventually(lambda: db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0] == 0)
            with pytest.raises(httpx.RemoteProtocolError):
                unread.read()
