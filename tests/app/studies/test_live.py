"""Studies on live traffic. The server draws the salts, so effects are far larger than their errors."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from itertools import combinations

import pytest

from tests.app.studies.driver import ARMS, QUICK, RULE, Driver
from tests.support.api import assign, make_design, make_key, ok, refused, unique, wait_for


def steps(study):
    return [step["step"] for step in study["next"]]


def test_a_study_goes_through_every_step_and_ships_the_arm_that_is_truly_best(api):
    study = Driver(api, configs={"good": {"buffer": 9}, "grabby": {"buffer": 99}})
    study.needs_claim = True
    assert (study.created["stage"], steps(study.created)[0]) == ("draft", "pilot")
    assert not assign(api, study.key, "c0", ["a"])["enrolled"]
    refused(study.post("main"), 409, "pilot has not started")
    refused(study.post("tune", metric="y"), 409, "pilot has not started")

    assert steps(ok(study.post("pilot")))[0] == "wait"
    pilot = study.snapshot()
    pilot_ids, _ = study.play(90)
    refused(study.post("pilot"), 409, "already started")
    refused(study.post("main"), 409, "not tuned")
    tuned = study.finish("tune", **QUICK, estimators=["dm"], plan={"clusters": 400})
    assert (tuned["tuning"]["rho_t"], steps(tuned)[0]) == (0.5, "rule")
    refused(study.post("main"), 409, "rule must be fixed")
    ok(study.rule(direction="lower", clusters=400))
    ok(study.rule(clusters=400))
    refused(study.post("decide"), 409, "main run has not started")

    assert ok(study.post("main"))["rule_fixed"]
    main = study.snapshot()
    refused(study.rule(level=0.2), 409, "rule was fixed", "cannot change")
    refused(study.post("tune", **QUICK), 409, "design was fixed")
    refused(study.post("validation"), 409, "no decision yet")
    refused(study.post("ship"), 409, "no decision yet")
    study.play(10, snapshot=pilot)  # a client's buffer arrives late
    study.play(399)
    assert ok(api.get(f"{study.served}:pilot"))["status"] == "stopped"
    refused(study.post("decide"), 409, "399 of its 400")
    study.play(50)
    assert steps(study.get())[0] == "decide"
    decided = study.finish("decide")
    screening = decided["decision"]
    assert (screening["winner"], screening["claim"], screening["clusters"]) == ("grabby", "screening", 400)
    assert steps(decided)[0] == "validation"
    refused(study.post("decide"), 409, "made once")

    reused = study.upload(60, mixed=False, ids=[*pilot_ids[:3], *(f"new{index}" for index in range(57))])
    refused(study.post("validation", dataset_id=reused), 409, "3 of this dataset's clusters", "pilot")
    plan = ok(study.post("validation", effect=0.08))["validation"]
    assert (plan["arms"], plan["power"]) == (["control", "grabby", "good"], 0.8)
    sized = {"arms": 3, "effect": 0.08, "sigma2": 0.09, "tau2": 0, "plan": {"size": 6}}
    assert plan["clusters"] == pytest.approx(ok(api.post("/v1/power", json=sized))["clusters"], rel=0.5)
    validation = study.snapshot()
    study.play(plan["clusters"])
    decided = study.finish("decide")
    assert (decided["decision"]["winner"], decided["decision"]["claim"]) == ("good", "confirmed")
    assert (decided["screening"], steps(decided)) == (screening, ["ship", "stop"])

    done = ok(study.post("ship"))
    assert done["cost"]["clusters"] == sum(phase["clusters"] for phase in done["phases"]) > 90 + 449
    assert done["cost"]["saved"] == pytest.approx(1 - done["cost"]["clusters"] / done["cost"]["plain_test"])
    assert (done["stage"], done["shipped"], done["next"]) == ("finished", "good", [])
    (served,) = assign(api, study.key, "anyone", ["a"])["assignments"]
    assert (served["arm"], served["config"]) == ("good", {"buffer": 9})
    assert pilot["revision"] < main["revision"] < validation["revision"] < study.snapshot()["revision"]
    for first, second in combinations((pilot, main, validation), 2):
        assert all(b <= c or d <= a for a, b in first["slices"] for c, d in second["slices"])
    assert [event["action"] for event in done["history"]] == [
        *("create", "pilot", "tune", "tuned", "rule", "rule", "main", "decide", "decided"),
        *("validation", "decide", "decided", "ship"),
    ]
    assert ok(study.post("ship", arm="control"))["shipped"] == "control"
    assert assign(api, study.key, "anyone", ["a"])["assignments"][0]["arm"] == "control"


def test_stopping_early_makes_no_claim(sqlite_study):
    study = sqlite_study
    study.tuned_on_upload()
    ok(study.post("main"))
    study.play(100)
    decision = ok(study.post("stop"))["decision"]
    assert (decision["outcome"], decision["winner"], decision["arms"]) == ("no_claim", None, [])
    assert "100 clusters of 120" in decision["summary"]
    refused(study.post("decide"), 409)
    refused(study.post("ship", arm="good"), 409, "did not pass")
    assert study.snapshot()["status"] == "stopped"


def test_a_decision_waits_for_outcomes_and_is_not_spent_by_a_failed_job(sqlite_study):
    study = sqlite_study
    study.tuned_on_upload()
    ok(study.post("main"))
    _, rows = study.play(120, observe=False)
    refused(study.post("decide"), 422, "no metric")
    study.observe(rows[:360])
    job = study.job("decide")
    assert (job["state"], job["result"]) == ("failed", None)
    waiting = study.get()
    assert (waiting["stage"], waiting["decision"]) == ("main", None)
    assert "50% of the units" in waiting["notices"][0]["message"]
    decided = study.finish("decide", accept_missing=True)
    assert "accepting missing outcomes" in decided["history"][-2]["detail"]
    study.observe(rows[360:])
    assert study.get()["decision"] == decided["decision"]


def test_a_decision_waits_for_clusters_to_settle_or_says_that_they_had_not(sqlite_api):
    patient, hasty = Driver(sqlite_api), Driver(sqlite_api)
    for study, settle_seconds in ((patient, 3600), (hasty, None)):
        study.tuned_on_upload(settle_seconds=settle_seconds)
        ok(study.post("main"))
        study.play(120)
    assert "unfinished_clusters" in [
        notice["code"] for notice in hasty.finish("decide")["decision"]["notices"]
    ]
    refused(patient.post("decide"), 409, "0 of its 120", "Another 120 began less than settle_seconds ago")
    assert steps(patient.get())[0] == "wait"
    patient.play(120, started_at=(datetime.now(UTC) - timedelta(hours=2)).isoformat())
    decided = patient.finish("decide")
    assert (decided["decision"]["clusters"], decided["cost"]["clusters"]) == (120, 90 + 240)


def test_a_study_serves_its_audience_and_overrides_and_its_rule_watches_each_phase(sqlite_api):
    guardrails = [{"metric": "z", "at_most": 1, "action": "pause"}]
    shares, terms = {"pilot": 0, "main": 1}, {"cluster": "session", "unit": "video"}
    study = Driver(sqlite_api, audience={"device": "tv"}, traffic=shares, terms=terms)
    ok(sqlite_api.put(f"{study.served}/overrides", json={"clusters": {"qa": "grabby"}}))
    study.tuned_on_upload(guardrails=guardrails)
    assert ok(study.post("main"))["terms"] == terms

    def reason(cluster, device):
        return assign(sqlite_api, study.key, cluster, ["a"], attributes={"device": device})["reason"]

    assert [reason("qa", "phone"), reason("n1", "phone"), reason("n2", "tv")] == [
        "override",
        "outside_audience",
        "assigned",
    ]
    assert study.get()["phases"][1]["clusters"] == 1
    for phase in ("pilot", "main"):
        (watched,) = ok(sqlite_api.get(f"{study.served}:{phase}"))["guardrails"]
        assert (watched["metric"]["name"], watched["action"]) == ("z", "pause")


def test_a_draft_can_be_deleted_and_a_finished_study_archived(api):
    def listed(**params):
        return study.key in [item["key"] for item in ok(api.get("/v1/studies", params=params))["items"]]

    draft = Driver(api, rule=RULE)
    assert api.delete(draft.path).status_code == 204
    refused(api.get(draft.served), 404)
    study = Driver(api)
    ok(study.post("pilot"))
    refused(api.delete(study.path), 409, "not a draft")
    refused(study.post("archive"), 409, "finished")
    ok(study.post("stop"))
    assert ok(study.post("archive"))["archived_at"]
    assert (listed(), listed(archived=True)) == (False, True)
    ok(study.post("unarchive"))
    assert (listed(), listed(archived=True)) == (True, False)
    ok(api.post("/v1/studies", json={"key": draft.key, "arms": ARMS}), 201)


def test_live_clusters_that_an_uploaded_pilot_had_are_refused(sqlite_study):
    study = sqlite_study
    study.tuned_on_upload()
    ok(study.post("main"))
    study.ids = iter(range(10**6))  # the pilot's ids come back
    ids, _ = study.play(120)
    assert "used in the pilot's dataset" in study.job("decide")["error"]
    reused = [cluster for cluster in ids if int(cluster[1:]) < 90]
    ok(study.api.post("/v1/erasures", json={"cluster_ids": reused, "experiment": study.key}))
    study.play(len(reused))
    assert study.finish("decide")["decision"]["clusters"] == 120


def test_lost_units_void_the_claim(sqlite_study):
    study = sqlite_study
    study.tuned_on_upload()
    design = make_design(study.api, arms=ARMS, rho_t=0.3, weights=[10, 1, 1])["id"]
    ok(study.post("main", dataset_id=study.upload(120), design_id=design))
    decision = study.finish("decide")["decision"]
    assert (decision["outcome"], decision["winner"]) == ("no_claim", None)
    refused(study.post("validation"), 409, "no finalist")


def test_of_concurrent_calls_one_takes_each_step(study):
    study.tuned_on_upload()

    def race(step):
        with ThreadPoolExecutor(6) as pool:
            return sorted(pool.map(lambda _: study.post(step).status_code, range(6)))

    assert race("main") == [200, *[409] * 5]
    study.play(120)
    assert race("decide") == [202, *[409] * 5]
    wait_for(study.api, {"id": study.get()["job_id"]})
    assert [event["action"] for event in study.get()["history"]][-3:] == ["main", "decide", "decided"]


def test_phases_cannot_be_run_behind_the_studys_back(study):
    refused(study.api.post(f"{study.served}/start"), 409, "study")
    ok(study.post("pilot"))
    refused(study.api.post(f"{study.served}/stop"), 409, "study")
    refused(study.api.patch(study.served, json={"traffic": 0.21}), 409, "reserved")
    ok(study.api.post(f"{study.served}/pause"))
    assert "paused" in study.get()["status"]


def test_a_study_holds_its_traffic_until_it_ends(api):
    layer = unique()
    first = Driver(api, layer=layer, traffic={"pilot": 0.1, "main": 0.6})
    assert [phase["traffic"] for phase in first.created["phases"]] == [0.1, 0.6, 0]
    second = {"key": unique(), "arms": ARMS, "layer": layer, "traffic": {"pilot": 0.2, "main": 0.2}}
    refused(api.post("/v1/studies", json=second), 409, "layer")
    refused(api.get(f"/v1/studies/{second['key']}"), 404)
    assert ok(first.post("stop"))["decision"] is None
    ok(api.post("/v1/studies", json=second), 201)
    assert ok(api.get("/v1/studies", params={"limit": 1}))["items"][0]["key"] == second["key"]


def test_the_record_names_the_key_that_acted(server, study):
    analyst, reader = (make_key(study.api, role) for role in ("analyst", "read"))
    with server.client(analyst["key"]) as theirs, server.client(reader["key"]) as readers:
        ok(theirs.post(f"{study.path}/pilot"))
        refused(readers.post(f"{study.path}/stop"), 403)
        seen = readers.get(study.path)
    assert seen.json()["history"][-1]["key_id"] == analyst["id"]
    assert study.snapshot()["salt"] not in seen.text


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"traffic": {"pilot": 0.5, "main": 0.6}}, "add up to 1.1"),
        ({"configs": {"nobody": {}}}, "nobody"),
        ({"groups": {"high": ["nobody"]}}, "nobody"),
        ({"weights": [1, 1]}, "weights"),
        ({"trafic": {}}, "not a known field"),
    ],
)
def test_a_bad_study_is_refused_and_leaves_its_key_free(sqlite_api, fields, words):
    body = {"key": unique(), "arms": ARMS}
    refused(sqlite_api.post("/v1/studies", json={**body, **fields}), 422, words)
    ok(sqlite_api.post("/v1/studies", json=body), 201)
