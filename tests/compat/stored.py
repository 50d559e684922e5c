"""A server with one of everything, on simulated data, and what can be seen of it."""

import itertools
import os
import random

from app.cli.launch import launch
from tests.support.api import (
    ARMS,
    assign,
    eventually,
    make_design,
    make_experiment,
    make_key,
    ok,
    run_job,
    wait_for,
)


def environment(folder, postgres=None):
    """For a new, empty database."""
    env = {"MIXWELL_DATA_DIR": str(folder)}
    if postgres is not None:
        env["MIXWELL_DATABASE_URL"] = postgres.create_database()
        env["PATH"] = f"{postgres.programs}{os.pathsep}{os.environ['PATH']}"
    return env


def serving(folder, env):
    env = env | {"MIXWELL_WEBHOOK_NETWORKS": "127.0.0.0/8", "MIXWELL_ROUND_NOTICE_SECONDS": "0"}
    return launch(folder, env=env, args=["--workers", "1"])


def populate(api):
    """Returns the calls whose answers a later release must repeat, and an `assign` key to make some with."""
    rng = random.Random(1)

    def traffic(key, sessions):
        rows = []
        for session in sessions:
            reply = assign(
                api, key, session, list(range(4)), segments={"device": rng.choice(["tv", "phone"])}
            )
            for unit in reply["assignments"] if reply["enrolled"] else []:
                rows.append(
                    (session, unit["unit_id"], unit["arm"], round(rng.gauss(ARMS.index(unit["arm"]), 1), 3))
                )
        outcomes = [{"cluster_id": c, "unit_id": u, "metrics": {"stalls": y}} for c, u, _, y in rows]
        ok(api.post(f"/v1/experiments/{key}/outcomes", json={"outcomes": outcomes}))
        return rows

    design = make_design(api, arms=ARMS, rho_t=[0.2, 0.8], library_size=16)["id"]
    make_experiment(api, design, key="shipped", layer="player", traffic=0.25)
    make_experiment(
        api, design, key="running", layer="player", traffic=0.25, configs={"high": {"kbps": 8000}}
    )
    ok(api.patch("/v1/experiments/running", json={"traffic": 0.75}))
    ok(api.post("/v1/experiments/shipped/stop", json={"serve": "low"}))
    rows = traffic("running", ["東京", "042", *range(70)])
    eventually(
        lambda: not (found := ok(api.get("/v1/experiments/running/results")))["stale"] and found["analysis"]
    )
    file = "session_id,arm,stalls\n" + "".join(f"pilot-{c},{arm},{y}\n" for c, _, arm, y in rows)
    dataset = ok(api.post("/v1/datasets", content=file), 201)["id"]

    def step(name, status=200, **body):
        study = ok(api.post(f"/v1/studies/study/{name}", json=body), status)
        return wait_for(api, {"id": study["job_id"]})["id"] if status == 202 else None

    ok(api.post("/v1/studies", json={"key": "study", "arms": ARMS}), 201)
    ok(api.put("/v1/studies/study/rule", json={"metric": "stalls", "direction": "higher", "clusters": 40}))
    step("pilot", dataset_id=dataset)
    tuning = step("tune", 202, metric="stalls", rho_t=[0.5, 1], search=False, library_size=16)
    step("main")
    traffic("study", range(140))
    decision = step("decide", 202)

    reads = [
        f"designs/{design}",
        f"datasets/{dataset}",
        "studies/study",
        f"jobs/{tuning}",
        f"jobs/{decision}",
    ]
    reads += [
        f"experiments/{key}{part}" for key in ("running", "shipped", "study") for part in ("", "/snapshot")
    ]
    reads += [f"experiments/running/{part}" for part in ("exposures", "outcomes", "results")]
    clusters = [{"cluster_id": f"new-{n}", "unit_ids": ["a", "é"]} for n in range(30)]
    calls = [{"path": path} for path in reads]
    calls += [_assign_many(key, clusters) for key in ("running", "shipped")]
    calls += [
        {"path": "analyses", "body": body}
        for body in ({"dataset_id": dataset}, {"experiment": "running", "segment": "device"})
    ]
    calls += [
        {
            "path": f"designs/{design}/allocations",
            "body": {"clusters": {n: [1, 2] for n in range(12)}, "seed": 1},
        }
    ]
    calls += _metrics_and_audiences(api, design, dataset) + _adaptive_study(api, traffic)
    return calls, make_key(api, "assign")["key"]


def _metrics_and_audiences(api, design, dataset):
    """Saved metrics, events, covariates, an audience, overrides, shipping by condition and a webhook."""
    rng = random.Random(2)
    rate = {"of": {"event": "stall"}, "over": {"event": "play", "aggregate": "sum"}, "covariates": ["past"]}
    ok(api.put("/v1/metrics/rate", json=rate | {"direction": "lower"}))
    details = {
        "metrics": ["rate"],
        "guardrails": [{"metric": "rate", "at_most": 100}],
        "planned_clusters": 90,
    }
    make_experiment(api, design, key="tvs", audience={"device": "tv"}, terms={"unit": "video"}, **details)
    ok(api.put("/v1/experiments/tvs/overrides", json={"clusters": {"tv-0": "high"}}))
    events = []
    for session in (f"tv-{n}" for n in range(60)):
        assign(api, "tvs", session, [1, 2], attributes={"device": "tv"}, covariates={"past": rng.random()})
        for unit, name in itertools.product([1, 2], ["play"] + ["stall"] * rng.randrange(3)):
            event = {"name": name, "cluster_id": session, "unit_id": unit, "value": rng.randrange(1, 9)}
            events.append(event | {"id": f"event-{len(events)}"})
    ok(api.post("/v1/events", json={"events": events}))
    make_experiment(api, design, key="by-device")
    where = [{"when": {"device": "tv"}, "arm": "high"}]
    ok(api.post("/v1/experiments/by-device/stop", json={"serve": "low", "serve_where": where}))
    make_experiment(api, design, key="archived")
    for step in ("stop", "archive"):
        ok(api.post(f"/v1/experiments/archived/{step}"))
    # No study decides after this, so nothing is ever sent to it.
    ok(api.post("/v1/webhooks", json={"url": "http://127.0.0.1:9/", "events": ["study.decided"]}), 201)

    reads = [
        "metrics/rate",
        "events",
        "webhooks",
        "experiments/archived",
        "experiments/running/results/history",
    ]
    reads += [f"experiments/{key}{part}" for key in ("tvs", "by-device") for part in ("", "/snapshot")]
    devices = itertools.cycle(["tv", "phone"])
    clusters = [
        {"cluster_id": f"tv-{n}", "unit_ids": ["a", "é"], "attributes": {"device": next(devices)}}
        for n in range(12)
    ]
    capped = {"name": "capped", "of": "stalls", "cap": {"quantile": 0.9}}
    return [
        *({"path": path} for path in reads),
        *(_assign_many(key, clusters) for key in ("tvs", "by-device")),
        {"path": "analyses", "body": {"experiment": "tvs", "metrics": ["rate"]}},
        {"path": "analyses", "body": {"dataset_id": dataset, "metrics": [capped]}},
    ]


def _adaptive_study(api, traffic):
    """One that has screened its arms and waits in its next round."""
    rule = {"metric": "stalls", "direction": "higher", "effect": 0.3, "settle_seconds": 0}
    ok(api.post("/v1/studies", json={"key": "race", "arms": ARMS, "mode": "adaptive", "rule": rule}), 201)
    study = ok(api.post("/v1/studies/race/start"))
    while len(study["rounds"]) < 2:
        begun = study["cost"]["clusters"]
        traffic("race", [f"race-{begun + n}" for n in range(20)])
        wait_for(api, {"id": ok(api.post("/v1/studies/race/advance"), 202)["job_id"]})
        study = ok(api.get("/v1/studies/race"))
    clusters = [
        {"cluster_id": f"new-{n}", "unit_ids": ["a", "é"], "started_at": found["starts_at"]}
        for found in study["rounds"]
        for n in range(12)
    ]
    reads = ("studies/race", "studies/race/steps", "experiments/race/snapshot")
    return [*({"path": path} for path in reads), _assign_many("race", clusters)]


def _assign_many(key, clusters):
    return {"path": f"experiments/{key}/assign-many", "body": {"clusters": clusters, "log": False}}


def answer(server, call, assign_key):
    path = f"/v1/{call['path']}"
    with server.client(assign_key if path.endswith(("/assign-many", "/snapshot")) else None) as api:
        if path == "/v1/analyses":
            return run_job(api, path, call["body"])
        reply = api.post(path, json=call["body"]) if "body" in call else api.get(path)
    assert reply.is_success, reply.text
    return reply.json() if "json" in reply.headers["content-type"] else reply.text.splitlines()
