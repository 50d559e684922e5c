"""An experiment's details, its audience's recipe, archiving and deleting."""

import asyncio

import pytest

from app.experiments import service, snapshots
from app.experiments.designs import service as designs
from app.experiments.schemas import ExperimentRequest
from mixwell.api.design import DesignRequest, build_design
from tests.support.api import assign, make_design, make_experiment, make_key, ok, refused, unique

DETAILS = {
    "description": "Does a higher cap stall?",
    "terms": {"cluster": "person/people", "unit": "video"},
    "metrics": ["stalls", {"name": "videos", "per": "cluster"}],
    "planned_clusters": 5000,
    "settle_seconds": 1800,
    "guardrails": [{"metric": "stalls", "at_most": 5, "percent": True, "action": "pause"}],
}
TV = {"device": "tv"}


def holds(found, wanted):
    """Replies add the fields that were left at their defaults."""
    if isinstance(wanted, dict):
        return all(holds(found[name], value) for name, value in wanted.items())
    if isinstance(wanted, list):
        return len(found) == len(wanted) and all(map(holds, found, wanted))
    return found == wanted


def listed(api, **params):
    return [item["key"] for item in ok(api.get("/v1/experiments", params=params))["items"]]


def test_details_are_kept_changed_and_cleared_without_a_revision(api):
    path = f"/v1/experiments/{make_experiment(api, **DETAILS)}"
    assert holds(ok(api.get(path)), DETAILS)
    changed = ok(api.patch(path, json={"planned_clusters": 10, "guardrails": None}))
    assert holds(changed, DETAILS | {"planned_clusters": 10, "guardrails": [], "revision": 1})
    ok(api.post(f"{path}/stop"))
    assert ok(api.patch(path, json={"description": "It did."}))["description"] == "It did."


@pytest.mark.parametrize(
    ("fields", "word"),
    [
        ({}, "Nothing would change"),
        ({"guardrails": [{"metric": "stalls"}]}, "at_least"),
        ({"metrics": [{"name": "y", "of": "a"}, {"name": "y", "of": "b"}]}, "'y'"),
        ({"terms": {"cluster": "a/b/c"}}, "terms.cluster"),
        ({"source": {"warehouse": "other", "query": "SELECT 1"}}, "MIXWELL_WAREHOUSES"),
        ({"audience": {"device": {"$regex": "tv"}}}, "$regex"),
    ],
)
def test_a_change_that_cannot_apply_is_refused(sqlite_api, fields, word):
    refused(sqlite_api.patch(f"/v1/experiments/{make_experiment(sqlite_api)}", json=fields), 422, word)


def test_a_pause_says_whose_it_was(sqlite_server, sqlite_api):
    path = f"/v1/experiments/{make_experiment(sqlite_api)}"
    made = ok(sqlite_api.post("/v1/keys", json={"role": "analyst", "name": "on call"}), 201)
    with sqlite_server.client(made["key"]) as analyst:
        assert ok(analyst.post(f"{path}/pause"))["paused_by"] == "on call"
    assert ok(sqlite_api.post(f"{path}/pause"))["paused_by"] == "on call"
    assert ok(sqlite_api.post(f"{path}/start"))["paused_by"] is None


def test_a_keys_recipe_is_fixed_when_it_starts(sqlite_api):
    api = sqlite_api
    path = f"/v1/experiments/{make_experiment(api, start=False)}"

    def recipe_with(audience):
        ok(api.patch(path, json={"audience": audience}))
        return ok(api.get(f"{path}/snapshot"))["recipe"]

    assert [recipe_with(audience) for audience in (TV, None, {}, TV)] == [2, 1, 1, 2]
    ok(api.post(f"{path}/start"))
    assert recipe_with(None) == 2
    refused(api.patch(f"/v1/experiments/{make_experiment(api)}", json={"audience": TV}), 409, "0.1.0")


def test_a_read_key_does_not_see_which_clusters_are_overridden(sqlite_server, sqlite_api):
    path = f"/v1/experiments/{make_experiment(sqlite_api)}"
    reply = ok(sqlite_api.put(f"{path}/overrides", json={"clusters": {"qa-session": "high"}}))
    assert reply["overrides"] == {"qa-session": "high"}
    refused(sqlite_api.put(f"{path}/overrides", json={"clusters": {"qa": "hihg"}}), 422, "hihg")
    refused(sqlite_api.put(f"{path}:pilot/overrides", json={"clusters": {}}), 404)
    with sqlite_server.client(make_key(sqlite_api, "read")["key"]) as reader:
        assert "qa-session" not in reader.get(path).text + reader.get("/v1/experiments").text


def test_an_archived_experiment_leaves_the_lists_and_still_serves_what_it_shipped(api):
    key = make_experiment(api)
    refused(api.post(f"/v1/experiments/{key}/archive"), 409, "Stop it first")
    ok(api.post(f"/v1/experiments/{key}/stop", json={"serve": "high"}))
    assert ok(api.post(f"/v1/experiments/{key}/archive"))["archived_at"]
    assert (key in listed(api), key in listed(api, archived=True)) == (False, True)
    assert assign(api, key, "s", ["v"])["assignments"][0]["arm"] == "high"
    ok(api.post(f"/v1/experiments/{key}/unarchive"))
    assert (key in listed(api), key in listed(api, archived=True)) == (True, False)


def test_deleting_a_draft_frees_its_key_and_traffic_and_leaves_nothing_behind(api):
    body = {"key": unique(), "design_id": make_design(api)["id"], "layer": unique()}
    path = f"/v1/experiments/{body['key']}"
    ok(api.post("/v1/experiments", json=body), 201)
    ok(api.put(f"{path}/overrides", json={"clusters": {"qa": "high"}}))
    outcome = {"cluster_id": "qa", "unit_id": "v", "metrics": {"left_behind": 1}}
    ok(api.post(f"{path}/outcomes", json={"outcomes": [outcome]}))
    assert api.delete(path).status_code == 204
    refused(api.get(f"{path}/snapshot"), 404)

    assert ok(api.post("/v1/experiments", json=body), 201)["overrides"] == {}
    assert "left_behind" not in api.get(f"{path}/outcomes").text
    ok(api.post(f"{path}/start"))
    refused(api.delete(path), 409, "archive")


def test_a_process_holds_an_archived_key_only_while_it_is_asked_for(db, monkeypatch):
    with db.write() as conn:
        design = DesignRequest(arms=["a", "b"], rho_t=0)
        design_id = designs.save(conn, design, build_design(design).library).id
        service.create(conn, ExperimentRequest(key="old", design_id=design_id))
        service.stop(conn, "old", "b")
    held = snapshots.Snapshots(db)
    with db.write() as conn:
        service.archive(conn, "old")
    assert not held.items
    assert asyncio.run(held.current("old")).default_arm == 1
    monkeypatch.setattr(snapshots, "_ARCHIVED_SECONDS", 0)
    held.refresh()
    assert not held.items
