import json
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256

import pytest

from tests.support.api import assign, exported, make_experiment, ok, refused


def by_the_book(snapshot, cluster_id, unit_id):
    """The recipe, written out from its specification and sharing no code with the server."""

    def pick(cuts, digest):
        return next(index for index, cut in enumerate(cuts) if int(digest[:8], 16) < cut)

    cluster = sha256(f"{snapshot['salt']}:{cluster_id}".encode()).hexdigest()
    cuts = [0, *snapshot["arm_cuts"][pick(snapshot["row_cuts"], cluster)]]
    arm = pick(cuts[1:], sha256(f"{cluster}:{unit_id}".encode()).hexdigest())
    return {
        "unit_id": unit_id,
        "arm": snapshot["arms"][arm],
        "probability": (cuts[arm + 1] - cuts[arm]) / 2**32,
    }


@pytest.mark.parametrize("units", [10, 10_000], ids=["short cut", "ordinary route"])
def test_arms_and_probabilities_follow_the_recipe_and_are_logged(api, units):
    key, unit_ids = make_experiment(api), [f"video-{n}" for n in range(units)]
    snapshot = ok(api.get(f"/v1/experiments/{key}/snapshot"))
    expected = [by_the_book(snapshot, "s", unit_id) for unit_id in unit_ids]
    assert assign(api, key, "s", unit_ids) == {
        "enrolled": True,
        "reason": "assigned",
        "logged": True,
        "revision": 1,
        "assignments": expected,
    }
    assert {row["unit_id"]: row["arm"] for row in exported(api, key)} == {
        e["unit_id"]: e["arm"] for e in expected
    }


def test_many_clusters_agree_with_one_at_a_time(sqlite_api):
    key = make_experiment(sqlite_api, traffic=0.5)
    clusters = [{"cluster_id": str(n), "unit_ids": ["a", "b"]} for n in range(40)]
    reply = ok(sqlite_api.post(f"/v1/experiments/{key}/assign-many", json={"clusters": clusters}))
    assert reply["logged"]
    assert len(exported(sqlite_api, key)) == 2 * sum(cluster["enrolled"] for cluster in reply["clusters"])
    for cluster in reply["clusters"]:
        alone = assign(sqlite_api, key, cluster["cluster_id"], ["a", "b"], log=False)
        assert (alone["enrolled"], alone["assignments"]) == (cluster["enrolled"], cluster["assignments"])


def test_a_look_up_is_not_logged(sqlite_api):
    key = make_experiment(sqlite_api)
    assert not assign(sqlite_api, key, "s", ["v"], log=False)["logged"]
    assert exported(sqlite_api, key) == []


def test_integer_ids_mean_their_digits(api):
    key, numbers = make_experiment(api), [0, 42, 2**53 + 1, 10**30 + 1]
    for number in numbers:
        assert assign(api, key, number, numbers) == assign(api, key, str(number), [str(n) for n in numbers])
    assign(api, key, "042", ["042"])
    assert {row["cluster_id"] for row in exported(api, key)} == {"042", *map(str, numbers)}


def test_ids_are_opaque(api):
    key = make_experiment(api)
    names = ["東京", "🎬", "\u00e9", "e\u0301", "A", "a", "a ", "x" * 256, 'q"\\\t,\n', "\\N"]
    pairs = [("a:b", "c"), ("a", "b:c"), *((name, name) for name in names)]
    for cluster_id, unit_id in pairs:
        assert assign(api, key, cluster_id, [unit_id])["logged"]
    assert sorted((row["cluster_id"], row["unit_id"]) for row in exported(api, key)) == sorted(pairs)


@pytest.mark.parametrize(
    "bad", ["", None, False, 42.5, "\ud800", "a\0b", "x" * 257, "東" * 86, ["a"]], ids=ascii
)
def test_bad_ids_are_refused_by_name(sqlite_api, bad):
    path = f"/v1/experiments/{make_experiment(sqlite_api)}/assign"
    refused(
        sqlite_api.post(path, content=json.dumps({"cluster_id": bad, "unit_ids": ["v"]})), 422, "cluster_id"
    )
    refused(
        sqlite_api.post(path, content=json.dumps({"cluster_id": "s", "unit_ids": ["v", bad]})),
        422,
        "unit_ids[1]",
    )


def test_identical_exposures_at_once_make_one_row_and_a_second_session_another(api):
    key = make_experiment(api)

    def expose(number):
        if number % 2:
            return assign(api, key, "s1", ["v"])["logged"]
        body = {"exposures": [{"cluster_id": "s1", "unit_id": "v"}]}
        return ok(api.post(f"/v1/experiments/{key}/exposures", json=body))["accepted"]

    with ThreadPoolExecutor(20) as pool:
        assert all(pool.map(expose, range(20)))
    assert len(exported(api, key)) == 1
    assign(api, key, "s2", ["v"])
    assert len(exported(api, key)) == 2


def test_a_segments_first_value_stands(api):
    key = make_experiment(api)
    assign(api, key, "s", ["a"], segments={"device": "tv"})
    assign(api, key, "s", ["b"], segments={"device": "phone", "paid": True})
    assert [(row["segment_device"], row["segment_paid"]) for row in exported(api, key)] == [
        ("tv", "true")
    ] * 2


def test_too_many_units_are_refused(sqlite_api):
    key = make_experiment(sqlite_api)
    cluster = {"cluster_id": "s", "unit_ids": list(range(10_001))}
    refused(sqlite_api.post(f"/v1/experiments/{key}/assign", json=cluster), 413, "10,000")
    halves = [{"cluster_id": name, "unit_ids": list(range(5_001))} for name in "ab"]
    refused(sqlite_api.post(f"/v1/experiments/{key}/assign-many", json={"clusters": halves}), 413, "10,000")
    assert exported(sqlite_api, key) == []


def test_an_unknown_experiment(sqlite_api):
    refused(
        sqlite_api.post("/v1/experiments/nope/assign", json={"cluster_id": "s", "unit_ids": ["v"]}),
        404,
        "nope",
    )


def test_a_reply_that_configurations_would_make_huge_is_refused(sqlite_api):
    key = make_experiment(sqlite_api, configs={"high": {"blob": "x" * 20_000}})
    body = {"cluster_id": "s", "unit_ids": list(range(2_000))}
    refused(sqlite_api.post(f"/v1/experiments/{key}/assign", json=body), 413, "at most 1,676 units")


@pytest.mark.parametrize("padding", [0, 10_000], ids=["short cut", "ordinary route"])
def test_only_a_bad_id_costs_a_caller_its_arms_or_its_log(api, padding):
    key = make_experiment(api)
    bad = {"null": None, "empty": "", "float": 17.4, "list": ["a"], "nul": "a\0", "long": "x" * 257, "": "a"}
    cases = [
        {"segments": bad | {"device": "tv"}},
        {"segments": ["beta"]},
        {"segments": {"device": "tv"} | {f"s{n}": n for n in range(40)}},
        {"covariates": bad | {"huge": 1e300}},
        {"covariates": "past"},
        {"attributes": "tv"},
        *(
            {"started_at": time}
            for time in ("yesterday", 1767225600, "1970-01-01", "2099-01-01", "0001-01-01T00:00+12:00", {})
        ),
    ]
    for number, fields in enumerate(cases):
        arms = assign(api, key, number, ["v"], log=False)["assignments"]
        reply = assign(api, key, number, ["v"], **{"attributes": {"unused": "1234567" * padding}} | fields)
        ((field,), (notice,)) = fields, reply["notices"]
        assert (reply["assignments"], reply["logged"], field in notice["message"]) == (arms, True, True)
    rows = {row["cluster_id"]: row for row in exported(api, key)}
    assert (len(rows), rows["0"]["segment_device"], rows["2"]["segment_device"]) == (len(cases), "tv", "tv")


def test_nan_and_broken_text_cost_nothing_outside_an_id(sqlite_api):
    key = make_experiment(sqlite_api, audience={"name": {"$vne": "1"}})
    odd = {"name": "\ud83d", "\ud83d": 1, "past": float("nan")}
    body = {"cluster_id": "s", "unit_ids": ["v"], "segments": odd, "covariates": odd, "attributes": odd}
    assert ok(sqlite_api.post(f"/v1/experiments/{key}/assign", content=json.dumps(body)))["logged"]


def test_an_audience_enrols_and_logs_only_its_own_and_ships_by_condition(api):
    key = make_experiment(
        api, audience={"device": {"$in": ["tv", "console"]}, "app.version": {"$vgte": "4.2.0"}}
    )
    new, old = ({"app": {"version": version}} for version in ("4.10.0", "4.1.9"))
    assert assign(api, key, "in", ["v"], segments={"device": "tv"}, attributes=new)["reason"] == "assigned"
    reply = assign(api, key, "out", ["v"], segments={"device": "tv"}, attributes=old)
    assert (reply["reason"], reply["enrolled"], reply["logged"]) == ("outside_audience", False, False)
    (row,) = exported(api, key)
    assert (row["cluster_id"], "4.10.0" in str(row)) == ("in", False)

    def served(**attributes):
        reply = assign(api, key, "s", ["v"], attributes=attributes)
        return reply["assignments"][0]["arm"], reply["reason"]

    rules = [{"when": {"device": "tv"}, "arm": "low"}]
    refused(
        api.post(f"/v1/experiments/{key}/stop", json={"serve_where": [{"when": {}, "arm": "x"}]}), 422, "'x'"
    )
    ok(api.post(f"/v1/experiments/{key}/stop", json={"serve": "high", "serve_where": rules}))
    assert ok(api.post(f"/v1/experiments/{key}/stop"))["serve_where"] == rules
    assert [served(device="tv"), served()] == [("low", "serve_where"), ("high", "shipped")]
    ok(api.post(f"/v1/experiments/{key}/stop", json={"serve": "control"}))
    assert served(device="tv") == ("control", "stopped")


def test_an_override_holds_in_a_draft_and_while_running_and_is_not_logged(sqlite_api):
    key = make_experiment(sqlite_api, start=False, configs={"high": {"kbps": 8000}})
    ok(sqlite_api.put(f"/v1/experiments/{key}/overrides", json={"clusters": {"qa": "high"}}))
    forced = {"unit_id": "v", "arm": "high", "probability": None, "config": {"kbps": 8000}}
    for step in ("start", "pause"):
        reply = assign(sqlite_api, key, "qa", ["v"])
        assert (reply["assignments"], reply["reason"], reply["logged"]) == ([forced], "override", False)
        ok(sqlite_api.post(f"/v1/experiments/{key}/{step}"))
    assert assign(sqlite_api, key, "qa", ["v"])["reason"] == "paused"
    assert exported(sqlite_api, key) == []
