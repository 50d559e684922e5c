"""Studies whose phases are uploaded files."""

import pytest

from tests.app.studies.driver import ARMS, QUICK, Driver
from tests.support.api import assign, ok, refused, wait_for


def test_a_study_of_uploads_decides_for_each_segment(sqlite_study):
    study = sqlite_study
    pilot = study.tuned_on_upload(segment="device", clusters=200)
    refused(study.post("main", dataset_id=pilot), 409, "90 of this dataset's clusters were used in the pilot")
    refused(study.post("main", dataset_id=study.upload(199)), 409, "planned at 200", "no claim")
    refused(study.post("main", dataset_id=study.upload(200, ["control", "good"])), 422, "needs the arms")
    refused(study.post("main", dataset_id="nothing"), 404)
    ok(study.post("main", dataset_id=study.upload(210), estimator="lm"))
    decision = study.finish("decide")["decision"]
    assert [(part["value"], part["winner"]) for part in decision["segments"]] == [
        ("phone", "good"),
        ("tv", "good"),
    ]
    assert (decision["winner"], decision["claim"]) == ("good", "screening")
    assert "larger_than_planned" in [notice["code"] for notice in decision["notices"]]

    plan = ok(study.post("validation-plan", effect=0.3))
    assert (plan["arms"], study.get()["stage"]) == (["control", "good"], "decided")
    assert plan["clusters"] == max(need["clusters"] for need in plan["needs"])
    refused(study.post("validation-plan", arms=["nobody"]), 422, "nobody")
    mixed, uniform = (study.upload(plan["clusters"], plan["arms"], mixed, gain=-1) for mixed in (True, False))
    refused(study.post("validation", effect=0.3, dataset_id=mixed), 422, "one arm")
    ok(study.post("validation", effect=0.3, dataset_id=uniform))
    decided = study.finish("decide")
    assert (decided["decision"]["outcome"], decided["next"][0]["step"]) == ("keep_control", "stop")
    refused(study.post("ship"), 409, "no winner")
    refused(study.post("validation"), 409, "only one")


def test_a_cluster_uniform_main_run_is_confirmed_and_ships(sqlite_study):
    study = sqlite_study
    study.tuned_on_upload()
    dataset_id = study.upload(120, mixed=False)
    ok(study.rule(level=0.1))
    ok(study.post("main", dataset_id=dataset_id))
    decided = study.finish("decide")
    assert decided["decision"]["notices"][0]["code"] == "rule_after_data"
    assert (decided["decision"]["claim"], decided["next"][0]["step"]) == ("confirmed", "ship")
    result = wait_for(study.api, {"id": decided["decision"]["job_id"]})["result"]
    assert result["decision"] == decided["decision"]
    assert [phase["state"] for phase in ok(study.post("ship"))["phases"]] == ["closed", "closed", "skipped"]
    assert assign(study.api, study.key, "anyone", ["a"])["assignments"][0]["arm"] == "good"


def test_deleting_the_pilot_does_not_make_its_clusters_fresh(sqlite_study):
    study = sqlite_study
    assert study.api.delete(f"/v1/datasets/{study.tuned_on_upload()}").is_success
    again = study.upload(120, ids=[f"c{index}" for index in range(120)])
    refused(study.post("main", dataset_id=again), 409, "deleted")


def test_slips_in_the_rule_are_pointed_out_while_it_can_change(sqlite_study):
    study = sqlite_study
    study.tuned_on_upload()
    notices = ok(study.rule(clusters=1200, guardrails=[{"metric": "typo", "at_most": 1}]))["notices"]
    assert [notice["code"] for notice in notices] == ["tuned_for_another_size", "not_in_pilot"]
    refused(study.rule(clusters=5), 422, "two for each arm")
    refused(study.rule(guardrails=[{"metric": "z"}]), 422, "at_least")
    refused(study.rule(guardrails=[{"metric": "y", "at_most": 1}]), 422, "named twice")


def test_weights_follow_their_arms_whatever_the_uploads_order(sqlite_api):
    study = Driver(sqlite_api, arms=["control", "grabby", "good"], weights=[1, 1, 2], traffic={})
    refused(study.post("pilot"), 409, "no traffic")
    study.tuned_on_upload()
    design = ok(sqlite_api.get(f"/v1/designs/{study.get()['tuning']['design_id']}"))
    shares = dict(zip(design["arms"], design["moments"]["shares"], strict=True))
    assert shares == pytest.approx({"control": 0.25, "grabby": 0.25, "good": 0.5}, abs=1e-6)


def test_a_cancelled_tuning_can_be_asked_for_again(sqlite_study):
    study = sqlite_study
    ok(study.post("pilot", dataset_id=study.upload(90)))
    slow = ok(study.post("tune", metric="y", method="replay", replications=20_000), 202)
    assert (slow["stage"], slow["next"][0]["step"]) == ("tuning", "wait")
    refused(study.post("tune", **QUICK), 409, "Wait")
    ok(study.api.post(f"/v1/jobs/{slow['job_id']}/cancel"))
    assert (study.get()["stage"], study.get()["notices"][0]["code"]) == ("pilot", "job_failed")
    tuned = study.finish("tune", **QUICK)
    assert (tuned["stage"], tuned["notices"]) == ("tuned", [])


def upload(study, rows):
    text = "cluster_id,arm,y,z,device\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
    return ok(study.api.post("/v1/datasets", content=text), 201)["id"]


def test_a_rule_on_another_metric_than_the_tunings_asks_for_a_new_tuning(sqlite_study):
    study, rng = sqlite_study, sqlite_study.rng
    rows = [(f"p{i // 4}", rng.choice(ARMS), rng.normal(), rng.normal(), "tv") for i in range(400)]
    ok(study.post("pilot", dataset_id=upload(study, rows)))
    study.finish("tune", **QUICK)
    capped = {"name": "y", "of": "y", "cap": 1}
    for metric, words in (("z", "the rule decides on 'z'"), (capped, "another definition")):
        changed = ok(study.rule(metric=metric))
        assert (changed["notices"][0]["code"], changed["next"][0]["step"]) == (
            "tuned_for_another_metric",
            "tune",
        )
        refused(study.post("main"), 409, "tuned on 'y'", words, "/tune")
    study.finish("tune", **QUICK)  # its "y" is now the rule's
    ok(study.post("main"))


def test_each_segment_of_the_audience_can_be_shipped_its_own_winner(sqlite_api):
    study = Driver(sqlite_api, audience={"device": {"$ne": "car"}})
    study.tuned_on_upload(segment="device")
    gains = {("tv", "good"): 4, ("phone", "good"): -1, ("phone", "grabby"): 1, ("watch", "good"): -1}
    cases = [(device, arm) for device in ("tv", "phone", "watch") for arm in ARMS] * 60
    rows = [(f"m{i}", c[1], gains.get(c, 0) + (i // 9 % 2) / 2, 0, c[0]) for i, c in enumerate(cases)]
    ok(study.post("main", dataset_id=upload(study, rows)))
    assert study.finish("decide")["decision"]["winner"] == "good"

    def served():
        replies = (
            assign(study.api, study.key, "c", ["a"], segments={"device": d})
            for d in ("tv", "phone", "watch", "new", "car")
        )
        return [reply["assignments"][0]["arm"] for reply in replies]

    assert "Some segments" in ok(study.post("ship", by_segment=True))["status"]
    assert served() == ["good", "grabby", "control", "good", "control"]
    assert "Everyone in the audience gets 'good'" in ok(study.post("ship"))["status"]
    assert served() == [*["good"] * 4, "control"]
    ok(study.post("ship", beyond_audience=True))
    assert served() == ["good"] * 5
    ok(study.post("ship", arm="control"))
    assert served() == ["control"] * 5
