import json
from contextlib import contextmanager
from dataclasses import fields

import numpy as np
from standardwebhooks import Webhook

from app.analysis.guardrails.alerts import alerts_of
from app.analysis.guardrails.monitor import breaches, respond
from app.experiments import service as experiments
from app.experiments.designs import service as designs
from app.experiments.schemas import ExperimentRequest
from mixwell.api.design import DesignRequest
from mixwell.method.design.build import custom_library
from mixwell.method.design.recipe import Recipe
from mixwell_client import Client
from tests.app.studies.driver import Driver
from tests.mixwell.method.estimation.units import simulate
from tests.support.api import ARMS, assign, eventually, make_design, make_experiment, ok
from tests.support.servers import webhook_receiver

WATCHED = {"metric": "watched", "at_least": -5, "percent": True}


@contextmanager
def deliveries(api, key):
    """Yields a function that gives the experiment's deliveries so far, once their signatures are verified."""
    with webhook_receiver() as receiver:
        events = ["guardrail.breached", "check.failed"]
        hook = ok(api.post("/v1/webhooks", json={"url": receiver.url, "events": events}), 201)

        def received():
            calls = [call for call in receiver.calls if json.loads(call.body)["data"]["experiment"] == key]
            return [Webhook(hook["secret"]).verify(call.body, call.headers) for call in calls]

        try:
            yield received
        finally:
            api.delete(f"/v1/webhooks/{hook['id']}")


def play(api, client, key, sessions):
    """The arm `high` costs 29% of the time watched."""
    rng, outcomes = np.random.default_rng(0), []
    for session in sessions:
        for video, given in enumerate(client.assign(f"s{session}", ["0", "1", "2"])):
            watched = rng.gamma(20) * (0.71 if given.arm == "high" else 1)
            outcomes.append(
                {"cluster_id": f"s{session}", "unit_id": str(video), "metrics": {"watched": watched}}
            )
    client.flush()
    ok(api.post(f"/v1/experiments/{key}/outcomes", json={"outcomes": outcomes}))


def uniform_experiment(api, **details):
    return make_experiment(api, make_design(api, arms=ARMS, rho_t=1)["id"], **details)


def breaches_counted(api):
    lines = api.get("/metrics").text.splitlines()
    return next(float(x.split()[1]) for x in lines if x.startswith('mixwell_alerts_total{type="guardrail.b'))


def test_a_harmful_arm_is_paused_with_nobody_polling(server, api):
    key, before = uniform_experiment(api, guardrails=[WATCHED | {"action": "pause"}]), breaches_counted(api)
    path = f"/v1/experiments/{key}"
    with (
        deliveries(api, key) as received,
        Client(server.url, server.admin_key, key, poll_interval=0.1) as client,
    ):
        harmed = next(f"s{n}" for n in range(600) if client.assign(f"s{n}", ["0"])[0].arm == "high")
        play(api, client, key, range(600))
        (body,) = eventually(received)
        eventually(lambda: client.assign(harmed, ["0"])[0].arm == "control")
        assert body["type"] == "guardrail.breached"
        assert [body["data"][name] for name in ("metric", "arm", "paused")] == ["watched", "high", True]
        assert body["data"]["interval"][1] < -5
        assert "The experiment was paused." in body["data"]["message"]
        experiment = ok(api.get(path))
        assert (experiment["status"], experiment["paused_by"]) == ("paused", "the guardrail on watched")
        assert breaches_counted(api) > before

        # Whoever resumes it is not overruled. The second alert shows that the monitor has looked again.
        ok(api.post(f"{path}/start"))
        ok(api.patch(path, json={"guardrails": [WATCHED | {"action": "pause"}, WATCHED | {"at_least": -10}]}))
        eventually(lambda: len(received()) > 1)
        assert [body["data"]["paused"] for body in received()] == [True, False]
    assert ok(api.get(path))["status"] == "running"
    results = ok(api.get(f"{path}/results"))
    assert [(alert["arm"], alert["paused"]) for alert in results["alerts"]] == [
        ("high", True),
        ("high", False),
    ]
    assert {found["status"] for found in results["guardrails"] if found["arm"] == "high"} == {"broken"}
    ok(api.post(f"{path}/stop"))


def test_lost_exposures_fail_the_sample_ratio_check_and_pause(sqlite_api):
    api = sqlite_api
    key = uniform_experiment(api, guardrails=[WATCHED | {"action": "pause"}])
    path = f"/v1/experiments/{key}"
    snapshot = ok(api.get(f"{path}/snapshot"))
    recipe = Recipe(*(snapshot[part.name] for part in fields(Recipe)))
    logged = [f"s{n}" for n in range(900) if recipe.assign(f"s{n}", "v")[1][0] != 2 or n % 4 == 0]
    with deliveries(api, key) as received:
        exposures = [
            {"cluster_id": cluster, "unit_id": "v", "revision": snapshot["revision"]} for cluster in logged
        ]
        ok(api.post(f"{path}/exposures", json={"exposures": exposures}))
        (body,) = eventually(received)
    assert (body["type"], body["data"]["check"]) == ("check.failed", "sample_ratio")
    assert ok(api.get(path))["paused_by"] == "the sample-ratio check"


def test_a_phase_of_a_study_is_watched(sqlite_api):
    study = Driver(sqlite_api)
    guardrail = {"metric": {"name": "again", "of": "y"}, "at_most": 0.1, "action": "pause"}
    study.tuned_on_upload(guardrails=[guardrail], clusters=5000)
    ok(study.post("main"))
    study.play(400)
    eventually(lambda: ok(sqlite_api.get(study.served))["paused_by"] == "the guardrail on again")
    assert "paused" in study.get()["status"]


def test_an_experiment_with_no_guardrail_is_alerted_and_runs_on(db):
    with db.write() as conn:
        design = designs.save(conn, DesignRequest(arms=ARMS, rho_t=1), custom_library(np.eye(3)))
        experiments.create(conn, ExperimentRequest(key="plain", design_id=design.id))
        experiment = experiments.start(conn, "plain")
    units = simulate(1, clusters=600, kappa=0)
    analysis = units.only((units.arm != 2) | (np.arange(len(units.y)) % 3 == 0)).analyse(shares=(1, 1, 1))
    for _ in range(2):
        respond(db, experiment, list(breaches(experiment, analysis)))
    with db.read() as conn:
        found = [(alert.subject, alert.paused) for alert in alerts_of(conn, experiment.id)]
        assert sorted(found) == [("cluster_size", False), ("sample_ratio", False)]
        assert experiments.get(conn, "plain").status == "running"


def test_guardrails_that_cannot_be_checked_raise_an_alert(sqlite_api):
    key = uniform_experiment(sqlite_api, guardrails=[WATCHED])
    path = f"/v1/experiments/{key}"
    for n in range(3):
        assign(sqlite_api, key, f"s{n}", ["v", "w"])
    values = {"s0": 9e99, "s1": -9e99}
    huge = [{"cluster_id": s, "unit_id": u, "metrics": {"watched": values[s]}} for s in values for u in "vw"]
    with deliveries(sqlite_api, key) as received:
        ok(sqlite_api.post(f"{path}/outcomes", json={"outcomes": huge}))
        (body,) = eventually(received)
    assert (body["type"], body["data"]["check"], body["data"]["paused"]) == ("check.failed", "results", False)
    assert "too large" in body["data"]["message"]
