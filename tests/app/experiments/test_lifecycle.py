from concurrent.futures import ThreadPoolExecutor

import pytest

from mixwell.method.design.library import SCALE
from tests.support.api import ARMS, assign, make_design, make_experiment, ok, refused, unique


def snapshot(api, key):
    return ok(api.get(f"/v1/experiments/{key}/snapshot"))


def enrolled(api, key):
    clusters = [{"cluster_id": n, "unit_ids": ["a", "b"]} for n in range(2000)]
    reply = ok(api.post(f"/v1/experiments/{key}/assign-many", json={"clusters": clusters, "log": False}))
    return {
        cluster["cluster_id"]: cluster["assignments"] for cluster in reply["clusters"] if cluster["enrolled"]
    }


def ramp(api, key, traffic):
    return api.patch(f"/v1/experiments/{key}", json={"traffic": traffic})


def test_each_change_is_a_revision_that_applies_before_the_reply(api):
    key = make_experiment(api, start=False, configs={"high": {"kbps": 8000}})
    assert not assign(api, key, "s", ["v"])["enrolled"]
    steps = [("start", "running"), ("pause", "paused"), ("start", "running"), ("stop", "stopped")]
    for revision, (step, status) in enumerate(steps, 1):
        changed = ok(api.post(f"/v1/experiments/{key}/{step}"))
        reply = assign(api, key, "s", ["v"])
        assert (changed["status"], changed["revision"]) == (status, revision)
        assert (reply["enrolled"], reply["logged"], reply["revision"]) == (status == "running",) * 2 + (
            revision,
        )
    assert reply["assignments"] == [{"unit_id": "v", "arm": "control", "probability": None}]

    ok(api.post(f"/v1/experiments/{key}/stop", json={"serve": "high"}))
    shipped = {"unit_id": "v", "arm": "high", "probability": None, "config": {"kbps": 8000}}
    assert assign(api, key, "s", ["v"])["assignments"] == [shipped]
    for step in ("start", "pause"):
        refused(api.post(f"/v1/experiments/{key}/{step}"), 409, "final")
    refused(ramp(api, key, 0.5), 409, "final")


def test_a_repeated_step_makes_no_revision(sqlite_api):
    key = make_experiment(sqlite_api)
    assert ok(sqlite_api.post(f"/v1/experiments/{key}/start"))["revision"] == 1


def test_a_ramp_moves_no_enrolled_unit_and_brings_back_the_same_clusters(sqlite_api):
    key = make_experiment(sqlite_api, traffic=0.2)
    first = enrolled(sqlite_api, key)
    ok(ramp(sqlite_api, key, 1))
    everyone = enrolled(sqlite_api, key)
    ok(ramp(sqlite_api, key, 0.2))
    assert 0 < len(first) < len(everyone) == 2000
    assert first.items() <= everyone.items()
    assert enrolled(sqlite_api, key) == first


def test_experiments_in_a_layer_share_no_cluster_and_keep_what_they_held(api):
    layer = unique()
    first, second = (make_experiment(api, layer=layer, traffic=0.25) for _ in range(2))
    ok(ramp(api, first, 0.75))
    assert snapshot(api, first)["slices"] == [[0, SCALE // 4], [SCALE // 2, SCALE]]
    assert sorted(map(int, [*enrolled(api, first), *enrolled(api, second)])) == list(range(2000))
    ok(ramp(api, first, 0))
    refused(ramp(api, second, 0.5), 409, "free")
    ok(api.post(f"/v1/experiments/{first}/stop"))
    ok(ramp(api, second, 0.5))


def test_positions_never_used_are_handed_out_first(api):
    layer = unique()
    ok(api.post(f"/v1/experiments/{make_experiment(api, layer=layer, traffic=0.5)}/stop"))
    later = make_experiment(api, layer=layer, traffic=0.75)
    assert snapshot(api, later)["slices"] == [[SCALE // 2, SCALE], [0, SCALE // 4]]


def test_ten_tenths_fill_a_layer_when_asked_for_at_once(api):
    body = {"design_id": make_design(api)["id"], "layer": unique(), "traffic": 0.1}
    with ThreadPoolExecutor(12) as pool:
        replies = list(
            pool.map(lambda _: api.post("/v1/experiments", json={**body, "key": unique()}), range(12))
        )
    assert sorted(reply.status_code for reply in replies) == [201] * 10 + [409] * 2
    slices = sorted(snapshot(api, reply.json()["key"])["slices"][0] for reply in replies if reply.is_success)
    assert [start for start, _ in slices] + [SCALE] == [0] + [end for _, end in slices]


def test_experiments_without_a_layer_get_salts_of_their_own(sqlite_api):
    snapshots = [snapshot(sqlite_api, make_experiment(sqlite_api)) for _ in range(2)]
    salts = {found[name] for found in snapshots for name in ("salt", "layer_salt")}
    assert len(salts) == 4
    assert all(len(salt) == 32 and set(salt) <= set("0123456789abcdef") for salt in salts)


def test_a_new_design_is_refused_and_points_to_a_new_experiment(sqlite_api):
    key, other = make_experiment(sqlite_api), make_design(sqlite_api, arms=ARMS, rho_t=0.9)["id"]
    refused(sqlite_api.patch(f"/v1/experiments/{key}", json={"design_id": other}), 409, "new experiment")


def test_the_snapshot_has_an_etag(sqlite_api):
    key = make_experiment(sqlite_api)
    held = {"If-None-Match": "W/" + sqlite_api.get(f"/v1/experiments/{key}/snapshot").headers["etag"]}
    assert sqlite_api.get(f"/v1/experiments/{key}/snapshot", headers=held).status_code == 304
    ok(ramp(sqlite_api, key, 0.5))
    assert sqlite_api.get(f"/v1/experiments/{key}/snapshot", headers=held).status_code == 200


def test_descriptions_hold_no_salt(sqlite_api):
    key = make_experiment(sqlite_api)
    for path in ("/v1/experiments", f"/v1/experiments/{key}"):
        assert key in sqlite_api.get(path).text
        assert snapshot(sqlite_api, key)["salt"] not in sqlite_api.get(path).text


@pytest.mark.parametrize(
    ("fields", "status", "word"),
    [
        ({"key": "a b"}, 422, "key"),
        ({"key": "a\n"}, 422, "key"),
        ({"traffic": 1.5}, 422, "traffic"),
        ({"traffic": True}, 422, "traffic"),
        ({"trafic": 0.5}, 422, "trafic"),
        ({"configs": {"hihg": {}}}, 422, "hihg"),
        ({"design_id": "nothing"}, 404, "design"),
    ],
)
def test_a_refused_experiment_claims_nothing(api, fields, status, word):
    body = {"key": unique(), "design_id": make_design(api)["id"], "layer": unique()}
    refused(api.post("/v1/experiments", json=body | fields), status, word)
    ok(api.post("/v1/experiments", json=body), 201)
    refused(api.post("/v1/experiments", json=body), 409, "key")


def test_lists_are_paged(api):
    keys = [make_experiment(api, start=False) for _ in range(5)]
    first = ok(api.get("/v1/experiments", params={"limit": 3}))
    make_experiment(api, start=False)
    second = ok(api.get("/v1/experiments", params={"limit": 2, "cursor": first["next"]}))
    assert [item["key"] for item in first["items"] + second["items"]] == keys[::-1]
    refused(api.get("/v1/experiments", params={"cursor": "nonsense"}), 422, "cursor")
