"""Adaptive studies over HTTP. The server draws the salts, so effects are far larger than their errors."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from app.cli.launch import launch
from tests.app.studies.driver import ARMS, AdaptiveDriver, outcomes
from tests.support.api import assign, eventually, ok, refused, unique, wait_for
from tests.support.servers import webhook_receiver


def arms_of(reply):
    return [unit["arm"] for unit in reply["assignments"]]


def standings(study):
    return {arm["arm"]: arm for arm in study["progress"]["arms"]}


def test_a_study_runs_by_itself_from_start_to_ship_across_a_restart_and_no_session_changes_arm(tmp_path):
    env = {"MIXWELL_ROUND_NOTICE_SECONDS": "0", "MIXWELL_STUDY_STEP_SECONDS": "0.3"}
    env |= {"MIXWELL_ADMIN_KEY": "a-key-for-this-test-only", "MIXWELL_WEBHOOK_NETWORKS": "127.0.0.0/8"}
    env["MIXWELL_LEASE_SECONDS"], sessions = "3", {}

    def play_round(study):
        """Some sessions begin in each round, and must keep their arms in all later ones."""
        before, began = study.get(), datetime.now(UTC).isoformat()
        for cluster, arms in list(
            study.play(before["rounds"][-1]["planned_clusters"], started_at=began).items()
        )[:8]:
            sessions[cluster] = began, arms
        return len(before["rounds"])

    def moved_on(study, rounds):
        return eventually(
            lambda: (now := study.get())["stage"] != "running" or len(now["rounds"]) > rounds, 200
        )

    with webhook_receiver() as receiver:
        with launch(tmp_path, env=env, args=["--workers", "1"]) as server, server.client() as api:
            ok(api.post("/v1/webhooks", json={"url": receiver.url, "events": ["study.decided"]}), 201)
            study = AdaptiveDriver(api, rule={"effect": 0.5}, configs={"good": {"buffer": 9}})
            assert (study.created["stage"], study.created["next"][0]["step"]) == ("draft", "start")
            assert ok(study.post("start"))["rounds"][0]["shares"] == pytest.approx([1 / 3] * 3)
            moved_on(study, play_round(study))
            first, rounds = study.get(), play_round(study)
            server.process.kill()  # while a step is due, or under way
        with (
            launch(tmp_path, env=env, args=["--workers", "1"]) as server,
            server.client() as study.api,
        ):
            while moved_on(study, rounds) and study.get()["stage"] == "running":
                for cluster, (began, arms) in sessions.items():
                    assert (
                        arms_of(assign(study.api, study.key, cluster, list("abcd"), started_at=began)) == arms
                    )
                rounds = play_round(study)
            decided, steps = study.get(), ok(study.api.get(f"{study.path}/steps"))
            done = ok(study.post("ship"))
            (served,) = assign(study.api, study.key, "anyone", ["a"])["assignments"]
            (call,) = eventually(lambda: receiver.calls)

    assert standings(first)["grabby"]["mixed_estimate"] > standings(first)["good"]["mixed_estimate"] + 3
    decision, listed = decided["decision"], decided["rounds"]
    assert (decision["outcome"], decision["winner"], decision["claim"]) == ("ship", "good", "confirmed")
    low, high = decision["arms"][0]["effects"][0]["interval"]
    assert 0.5 < low < high < 1.5
    assert len(listed) > 2
    assert [found["number"] for found in listed] == list(range(len(listed)))
    assert listed[1]["shares"] == first["rounds"][1]["shares"]
    assert [found["clusters"] for found in listed] == [found["planned_clusters"] for found in listed]
    assert decided["cost"]["clusters"] == sum(found["clusters"] for found in listed)
    assert f"{decided['cost']['plain_test']:,}" in decision["summary"]
    assert [step["reproduced"] for step in steps] == [True] * len(listed)
    for step, planned in zip(steps, listed[1:], strict=False):
        assert step["answer"]["shares"] == pytest.approx(planned["shares"], abs=1e-9)
    assert (done["stage"], served["arm"], served["config"]) == ("finished", "good", {"buffer": 9})
    assert json.loads(call.body)["data"]["winner"] == "good"


def test_a_client_that_missed_a_round_counts_under_the_round_that_it_served(api):
    study = AdaptiveDriver(api, rule={"effect": 0.5})
    ok(study.post("start"))
    stale = study.snapshot()
    study.play(99)
    assert len(study.finish("advance")["rounds"]) == 1
    study.play(1)
    with ThreadPoolExecutor(3) as pool:  # of several jobs, one takes the step
        jobs = list(pool.map(lambda _: study.job("advance")["result"], range(3)))
    assert sum(job["stepped"] for job in jobs) <= 1  # or the server took it itself
    assert len(study.get()["rounds"]) == 2
    study.play(200, stale)
    after = study.finish("advance")
    assert [found["clusters"] for found in after["rounds"]] == [300, 0, 0]
    assert {(arm["clusters"], arm["proof"]) for arm in after["progress"]["arms"]} == {(0, 0)}
    refused(api.get(f"{study.served}/results"), 409, "round")


def test_a_step_waits_until_its_clusters_have_settled(sqlite_api):
    study = AdaptiveDriver(sqlite_api, rule={"settle_seconds": 3600, "effect": 0.5})
    ok(study.post("start"))
    study.play(150)
    waiting = study.finish("advance")
    assert (len(waiting["rounds"]), waiting["phases"][0]["settled_clusters"]) == (1, 0)
    study.play(100, started_at=(datetime.now(UTC) - timedelta(hours=2)).isoformat())
    stepped = study.finish("advance")
    assert (stepped["progress"]["settled_clusters"], stepped["cost"]["clusters"]) == (100, 250)
    assert [found["clusters"] for found in stepped["rounds"]] == [250, 0]
    stopped = ok(study.post("stop"))
    assert (stopped["stage"], stopped["decision"]["outcome"]) == ("finished", "no_claim")


def test_an_arm_that_breaks_a_guardrail_is_dropped_and_definitions_are_kept(sqlite_api):
    saved, path = unique("rate"), "/v1/metrics/{}"
    ok(sqlite_api.put(path.format(saved), json={"of": "y", "over": "hours", "direction": "higher"}))
    guardrails = [{"metric": "quality", "at_least": -5, "percent": True}]
    rule = {"metric": saved, "direction": None, "effect": 0.2, "guardrails": guardrails}
    study = AdaptiveDriver(sqlite_api, ["control", "good", "cheap"], rule)
    ok(sqlite_api.put(path.format(saved), json={"of": "quality", "direction": "lower"}))

    def metrics(arms):
        cheap = set(arms) == {"cheap"}  # its harm shows only once it has the whole cluster
        return [  # it looks so much better that it takes the second round alone
            {"y": y + 6 * (arm == "cheap"), "hours": 2, "quality": study.rng.normal(10 - 3 * cheap, 0.3)}
            for arm, y in zip(arms, outcomes(arms, study.rng), strict=True)
        ]

    study.metrics = metrics
    ok(study.post("start"))
    decided = study.run(at_least=150)
    assert decided["decision"]["winner"] == "good"
    assert decided["decision"]["arms"][0]["effects"][0]["estimate"] == pytest.approx(0.5, abs=0.1)
    assert standings(decided)["cheap"]["state"] == "dropped"
    assert decided["rounds"][-1]["shares"][2] == 0
    assert [(alert["type"], alert["arm"]) for alert in decided["alerts"]] == [("guardrail.breached", "cheap")]
    refused(study.post("ship", arm="cheap"), 409, "did not pass")


@pytest.mark.parametrize(
    ("metric", "winner"), [("y", None), ({"name": "total", "of": "y", "per": "cluster"}, "good")]
)
def test_an_arm_that_shortens_clusters_ships_only_on_a_per_cluster_metric(sqlite_api, metric, winner):
    study = AdaptiveDriver(sqlite_api, ["control", "good"], {"metric": metric, "effect": 0.5})
    study.metrics = lambda arms: [{"y": y} for y in outcomes(arms, study.rng)][
        : 2 if arms[0] == "good" else 4
    ]
    assert not ok(study.post("start"))["rounds"][0]["mixed"]
    decision = study.run(at_least=200)["decision"]
    assert (decision["winner"], decision["outcome"]) == (winner, "ship" if winner else "no_claim")
    assert winner or "accept_size_change" in decision["summary"]


def test_a_study_says_what_it_waits_for_and_takes_only_its_own_steps(sqlite_api):
    study = AdaptiveDriver(sqlite_api, rule={"metric": "misspelt", "settle_seconds": None}, traffic=0.5)
    refused(study.post("advance"), 409, "has not started")
    refused(study.post("pilot"), 409, "adaptive", "/start")
    assert ok(study.post("start"))["phases"][0]["traffic"] == 0.5
    assign(sqlite_api, study.key, "c", ["a"])
    assert {notice["code"] for notice in study.finish("advance")["notices"]} == {
        "no_settling",
        "waiting_for_outcomes",
    }
    refused(sqlite_api.put(f"{study.path}/rule", json=study.RULE), 409, "was fixed")
    refused(study.post("ship"), 409, "no decision yet")
    ok(sqlite_api.post(f"{study.served}/pause"))
    assert ok(study.post("start"))["phases"][0]["state"] == "running"
    ok(study.post("stop"))
    assert (
        wait_for(sqlite_api, {"id": ok(study.post("advance"), 202)["job_id"]})["result"]["stepped"] is False
    )


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"rule": None}, "needs its rule"),
        ({"rule": {"metric": "y", "direction": "lower"}}, "rule.effect is required"),
        ({"rule": {"metric": "y", "effect": 1}}, "which way"),
        ({"rule": AdaptiveDriver.RULE | {"effect": 0}}, "rule.effect"),
        ({"rule": AdaptiveDriver.RULE | {"segment": "device"}}, "rule.segment has no use"),
        ({"rule": AdaptiveDriver.RULE | {"metric": {"name": "p", "of": "y", "quantile": 0.9}}}, "quantile"),
        ({"traffic": {"pilot": 0.5}}, "one number"),
        ({"traffic": 1.5}, "traffic"),
        ({"weights": [1, 1, 2]}, "for a staged study"),
        ({"mode": "staged"}, "rule.clusters is required"),
        ({"audience": {"device": {"$like": "tv"}}}, "audience"),
    ],
)
def test_a_bad_adaptive_study_is_refused(sqlite_api, fields, words):
    body = {"key": unique(), "arms": ARMS, "mode": "adaptive", "rule": AdaptiveDriver.RULE}
    refused(sqlite_api.post("/v1/studies", json=body | fields), 422, words)
