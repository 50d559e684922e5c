import html
import os
import re
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from tests.app.dashboard import simulated
from tests.app.dashboard.visitor import Visitor
from tests.support.api import (
    eventually,
    exported,
    make_design,
    make_experiment,
    make_key,
    ok,
    unique,
    wait_for,
)

MODEL = {
    "arms": ["control", "a", "b"],
    "beta": [1, 2, 3],
    "delta": [[0.1, 0.1]] * 3,
    "sigma2": 1,
    "tau2": 0.4,
}


def test_downloads_hold_the_apis_figures_and_keep_text_as_text(analyst, sqlite_api):
    arms = simulated.players("control", "=1+1", 'é, "b"')
    key = make_experiment(sqlite_api, make_design(sqlite_api, arms=list(arms), rho_t=0.5)["id"])
    simulated.drive(sqlite_api, key, arms, 80)
    results = eventually(
        lambda: not (r := ok(sqlite_api.get(f"/v1/experiments/{key}/results")))["stale"] and r
    )
    expected = [effect for metric in results["analysis"]["metrics"].values() for effect in metric["effects"]]
    rows = analyst.table(f"/experiments/{key}", "effects")
    assert [[float(row["low"]), float(row["high"])] for row in rows] == [e["interval"] for e in expected]
    assert {row["arm"] for row in rows} == {"'=1+1", 'é, "b"'}
    for name in ("arms", "direct", "exposures"):
        assert analyst.table(f"/experiments/{key}", name)


def test_the_snippet_runs_as_it_is_shown(analyst, sqlite_server, sqlite_api):
    key = make_experiment(sqlite_api)
    script = html.unescape(
        re.search(r"<code>(curl .*?)</code>", analyst.page(f"/experiments/{key}"), re.S)[1]
    )
    env = {"PATH": os.environ["PATH"], "MIXWELL_KEY": make_key(sqlite_api, "assign")["key"]}
    subprocess.run(["sh", "-ec", script], env=env, check=True, capture_output=True)
    assert [row["unit_id"] for row in exported(sqlite_api, key)] == ["video-1", "video-2"]
    assert len(exported(sqlite_api, key, "outcomes")) == 1


def test_exposures_are_counted_by_period_and_arm(server, api):
    key, start = make_experiment(api, make_design(api, arms=["a", "b"], rho_t=0)["id"]), datetime.now(UTC)
    times = [start - timedelta(days=days) for days in (0, 0, 0, 40, 50, 50)]
    exposures = [
        {"cluster_id": n, "unit_id": 1, "revision": 1, "exposed_at": time.isoformat()}
        for n, time in enumerate(times)
    ]
    ok(api.post(f"/v1/experiments/{key}/exposures", json={"exposures": exposures}))
    with Visitor(server, server.admin_key) as visitor:
        rows = eventually(lambda: visitor.table(f"/experiments/{key}", "exposures"))
    assert [row["from"][:10] for row in rows] == sorted({f"{time:%Y-%m-%d}" for time in times})
    assert [int(row["a"]) + int(row["b"]) for row in rows] == [2, 1, 3]


@pytest.mark.parametrize(
    "fields",
    [
        {"rho_t": [0, 0.3, 1], "weights": [4, 1, 1, 2]},
        {"kappa": 1.5},
        {"rho_t": 0.8, "rho_within": 0.2, "groups": {"high": ["c", "d"]}, "weights": [2, 1, 1, 1]},
    ],
)
def test_a_designs_targets_are_what_its_library_meets(analyst, sqlite_api, fields):
    address = "/designs/" + make_design(sqlite_api, arms=list("abcd"), **fields)["id"]
    for row in analyst.table(address, "targets"):
        assert float(row["target_share"]) == pytest.approx(float(row["share"]), abs=1e-6)
        assert float(row["target_rho_t"]) == pytest.approx(float(row["rho_t"]), abs=0.01)
    assert "Sample clusters" in analyst.page(address)


def test_a_custom_design_has_no_targets(analyst, sqlite_api):
    design = make_design(sqlite_api, arms=["a", "b"], library={"vectors": [[0.25, 0.75], [1, 0]]})
    assert "Target" not in analyst.page(f"/designs/{design['id']}")
    assert [row["b"] for row in analyst.table(f"/designs/{design['id']}", "library")] == ["0.75", "0.0"]


def test_a_tuning_of_a_stated_model_with_groups(analyst, sqlite_api):
    body = {
        "model": MODEL,
        "plan": {"clusters": 900, "size": 9},
        "groups": {"g": ["a", "b"]},
        "search": False,
    }
    job = wait_for(sqlite_api, ok(sqlite_api.post("/v1/tunings", json=body), 202))
    assert "inside groups" in analyst.page(f"/jobs/{job['id']}")
    assert "This is a what-if" in analyst.page(f"/jobs/{job['id']}")
    assert len(analyst.table(f"/jobs/{job['id']}", "curve")) == len(job["result"]["curve"])


def test_a_running_job_shows_its_progress_and_can_be_cancelled(analyst, sqlite_api):
    body = {"model": MODEL, "plan": {"clusters": 100, "size": 9}, "method": "replay", "replications": 100_000}
    address = "/jobs/" + ok(sqlite_api.post("/v1/tunings", json=body), 202)["id"]
    page = analyst.page(address)
    analyst.done(address, "cancel")
    assert "<progress" in page
    assert "was cancelled" in analyst.page(address)


def test_a_failed_job_says_why(analyst, sqlite_api):
    job = wait_for(
        sqlite_api, ok(sqlite_api.post("/v1/analyses", json={"experiment": make_experiment(sqlite_api)}), 202)
    )
    assert "Log some first" in analyst.page(f"/jobs/{job['id']}")


def test_figures_that_cannot_be_had_show_their_reason(analyst, sqlite_api):
    file = b"cluster_id,arm,y,flat\n1,control,1,0\n1,control,2,0\n2,b,5,0\n2,b,9,0\n"
    dataset = ok(sqlite_api.post("/v1/datasets", content=file), 201)
    job = wait_for(sqlite_api, ok(sqlite_api.post("/v1/analyses", json={"dataset_id": dataset["id"]}), 202))
    assert "+5.5" in analyst.page(f"/jobs/{job['id']}?metric=y")
    assert "No arm can be credited" in analyst.page(f"/jobs/{job['id']}")
    for query in ("metric=y", "metric=flat", "metric=flat&scale=percent"):
        assert 'class="remark"' in analyst.page(f"/jobs/{job['id']}?view=diagnostics&{query}")


@pytest.mark.parametrize("name", ["studies", "experiments", "designs", "datasets", "jobs"])
def test_an_empty_list_says_what_to_do(analyst, name):
    page = analyst.page(f"/{name}?cursor=0.")  # nothing is older than this
    assert f"No {name} yet" in page
    assert 'href="/new/' in page


def test_a_list_is_paged_and_downloads_whole(analyst, sqlite_api):
    design = make_design(sqlite_api)["id"]
    keys = [make_experiment(sqlite_api, design, start=False, key=unique("listed")) for _ in range(51)]
    page = analyst.page("/experiments")
    assert keys[-1] in page
    assert keys[0] not in page
    assert ">Older<" in page
    assert set(keys) <= {row["key"] for row in analyst.table("/experiments", "experiments")}
