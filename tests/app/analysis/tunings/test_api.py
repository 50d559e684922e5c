import csv
import io

import numpy as np
import pytest

from app.cli.launch import launch
from tests.support.api import assign, make_design, make_experiment, make_key, ok, refused, run_job, wait_for
from tests.support.real import real

MODEL = {
    "arms": ["control", "high", "low"],
    "beta": [5, 7.5, 2.5],
    "delta": [[0.05, -0.05], [0.1, -0.1], [0.25, -0.25]],
    "sigma2": 1,
    "tau2": 0.43,
}
REQUEST = {"model": MODEL, "plan": {"clusters": 100, "size": 50}}


def upload(api, mixed=True):
    """A simulated pilot in which every unit loses 2 times the share of `high`."""
    rng, file = np.random.default_rng(0), io.StringIO()
    writer = csv.writer(file)
    writer.writerow(["cluster_id", "arm", "y", "other"])
    for cluster in range(120):
        high, shock = rng.random(8) < (rng.random() if mixed else cluster % 2), rng.normal(0, 0.3)
        outcomes = high - 2 * high.mean() + shock + rng.normal(size=8)
        writer.writerows(
            [cluster, ["control", "high"][int(h)], y, 1.5] for h, y in zip(high, outcomes, strict=True)
        )
    return ok(api.post("/v1/datasets", content=file.getvalue()), 201)["id"]


def test_a_stated_model_ends_in_the_design_that_was_scored(sqlite_api):
    body = REQUEST | {"rho_t": [0.99, 0.5, 0.001], "weights": [2, 1, 1], "replications": 300, "seed": 1}
    result = run_job(sqlite_api, "/v1/tunings", body)
    best = result["best"]
    assert best["rmse"] == min(point["rmse"] for point in result["curve"] if point["eligible"])
    assert (best["estimator"], result["method"], result["stability"]) == ("dm", "replay", None)
    assert 0.2 < best["rho_t"] < 0.9
    design = ok(sqlite_api.get(f"/v1/designs/{best['design_id']}"))
    assert design["pooled_rho_t"] == pytest.approx(best["rho_t"], abs=1e-4)
    assert design["moments"]["shares"] == pytest.approx([0.5, 0.25, 0.25])
    assert make_design(sqlite_api, **result["design"])["id"] == best["design_id"]


def test_a_real_pilot_tunes_to_a_design_that_assigns_units(sqlite_api):
    data = real("rsby.csv").read_bytes()
    dataset = ok(sqlite_api.post("/v1/datasets?cluster=village&arm=arm&control=control", content=data), 201)
    pilot = {"dataset_id": dataset["id"], "metric": "expenditure"}
    result = run_job(sqlite_api, "/v1/tunings", {"pilot": pilot, "plan": {"clusters": 400}})
    assert result["plan"]["size_mean"] == pytest.approx(10_072 / 418)
    assert {point["estimator"] for point in result["curve"]} == {"dm", "lm", "dm_corrected"}
    assert sum(point["win_share"] for point in result["curve"]) == pytest.approx(1)
    key = make_experiment(sqlite_api, result["best"]["design_id"])
    arms = {
        one["arm"]
        for village in range(30)
        for one in assign(sqlite_api, key, village, ["a", "b"])["assignments"]
    }
    assert arms == set(dataset["arms"])


@pytest.mark.parametrize("slopes", [{}, {"groups": {"buy": ["buy_simple", "buy_intensive"]}}])
def test_a_real_pilot_that_identifies_only_some_slopes_is_used_for_those(sqlite_api, slopes):
    path, data = "/v1/datasets?cluster=natural_village&control=nobuy_simple", real("cai_insurance.csv")
    pilot = {
        "dataset_id": ok(sqlite_api.post(path, content=data.read_bytes()), 201)["id"],
        "metric": "takeup",
    }
    result = run_job(sqlite_api, "/v1/tunings", {"pilot": pilot, "slopes": slopes, "replications": 50})
    (notice,) = (notice for notice in result["notices"] if notice["code"] == "slopes_within_groups")
    assert "'nobuy_simple', 'nobuy_intensive';" in notice["message"]
    assert make_design(sqlite_api, **result["safe"]["design"])["id"] == result["safe"]["design_id"]


def test_an_experiment_is_a_pilot(api):
    key, rng = (
        make_experiment(api, make_design(api, arms=["a", "b"], rho_t=[0.2, 0.6])["id"]),
        np.random.default_rng(0),
    )
    refused(api.post("/v1/tunings", json={"pilot": {"experiment": key}}), 422, "fewer than two clusters")
    units = [{"cluster_id": cluster, "unit_id": unit} for cluster in range(200) for unit in range(6)]
    ok(api.post(f"/v1/experiments/{key}/exposures", json={"exposures": units}))
    outcomes = [unit | {"metrics": {"y": rng.normal()}} for unit in units]
    ok(api.post(f"/v1/experiments/{key}/outcomes", json={"outcomes": outcomes}))
    result = run_job(api, "/v1/tunings", {"pilot": {"experiment": key}, "resamples": 10})
    assert (result["metric"], result["plan"]) == ("y", {"clusters": 200, "size_mean": 6, "size_variance": 0})
    assert result["model"]["sigma2"] == pytest.approx(1, abs=0.2)

    ok(api.patch(f"/v1/experiments/{key}", json={"metrics": [{"name": "y", "of": "y", "cap": 0}]}))
    capped = run_job(api, "/v1/tunings", {"pilot": {"experiment": key}, "resamples": 0})
    assert capped["model"]["sigma2"] == pytest.approx(0.5 - 0.5 / np.pi, abs=0.1)
    total = {"experiment": key, "metric": {"name": "units", "per": "cluster"}}
    refused(api.post("/v1/tunings", json={"pilot": total}), 422, "Randomize per cluster")


def test_a_grouped_choice_is_deployed_with_its_groups(sqlite_api):
    model = {"arms": list("abcd"), "beta": [0] * 4, "delta": [[0, 1, 1]] * 4, "variance": 1, "rho_u": 0.2}
    plan = {"clusters": 43_000_000, "size_mean": 9.25, "size_variance": 282}
    best = run_job(sqlite_api, "/v1/tunings", {"model": model, "plan": plan, "groups": {"g": ["c", "d"]}})[
        "best"
    ]
    design = ok(sqlite_api.get(f"/v1/designs/{best['design_id']}"))
    assert sorted(design["library"]["vectors"]) == [[0, 0, 0.5, 0.5], [0.5, 0.5, 0, 0]]


def test_one_worker_and_two_give_the_same_result(sqlite_api, tmp_path):
    def results(api):
        body = {"method": "replay", "replications": 600, "resamples": 30, "rho_t": [0.5, 0.9], "seed": 7}
        return run_job(api, "/v1/tunings", body | {"pilot": {"dataset_id": upload(api), "metric": "y"}})

    with launch(tmp_path, args=["--workers", "1"]) as server, server.client() as alone:
        assert results(alone) == results(sqlite_api)


@pytest.mark.parametrize(
    ("change", "cheaper"),
    [
        ({"plan": {"clusters": 43_000_000, "size": 9}, "method": "replay"}, "closed_form"),
        ({"replications": 10**9}, "replications=1000"),
    ],
)
def test_too_much_work_is_refused_before_it_is_queued(sqlite_api, change, cheaper):
    refused(sqlite_api.post("/v1/tunings", json=REQUEST | change), 413, "limit", cheaper)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": None}, "either a model"),
        ({"model": MODEL | {"beta": [1, 2]}}, "model.beta"),
        ({"model": MODEL | {"delta": [[1, 2, 3]] * 3}}, "2 slopes"),
        ({"model": MODEL | {"arms": ["a", "a", "b"]}}, "twice"),
        ({"model": MODEL | {"tau2": -1}}, "model.tau2"),
        ({"model": MODEL | {"rho_u": 0.1}}, "one way"),
        ({"plan": {"size": 5}}, "plan.clusters"),
        ({"plan": {"clusters": 50}}, "sizes"),
        ({"plan": {"clusters": 50, "size": 0}}, "plan.size"),
        ({"rho_t": [1.5]}, "rho_t"),
        ({"rho_within": [0.5]}, "groups"),
        ({"groups": {"g": ["nobody"]}}, "nobody"),
        ({"groups": {"g": MODEL["arms"]}}, "one group"),
        ({"weights": [1, 1]}, "weights"),
        ({"weights": [1, 1, 1e-9]}, "share"),
        ({"objective": "weighted"}, "importance"),
        ({"objective": "weighted", "importance": {"control": 1}}, "other than control"),
        ({"estimators": ["dm_corrected"]}, "pilot"),
        ({"slopes": {"shering": "shared"}}, "shering"),
        ({"library_size": 2}, "library_size"),
        ({"replicates": 5}, "not a known field"),
    ],
)
def test_a_wrong_request_is_refused_with_its_cause(sqlite_api, change, words):
    refused(sqlite_api.post("/v1/tunings", json=REQUEST | change), 422, words)


def test_a_pilot_that_cannot_serve_says_why(sqlite_api):
    def post(**pilot):
        return sqlite_api.post("/v1/tunings", json={"pilot": pilot})

    refused(post(dataset_id="nothing"), 404, "nothing")
    uniform = upload(sqlite_api, mixed=False)
    refused(post(dataset_id=uniform), 422, "Name the metric", "'other'")
    refused(post(dataset_id=uniform, metric="z"), 422, "'z'")
    assert "cluster-uniform" in wait_for(sqlite_api, ok(post(dataset_id=uniform, metric="y"), 202))["error"]
    constant = post(dataset_id=upload(sqlite_api), metric="other")
    assert "no noise" in wait_for(sqlite_api, ok(constant, 202))["error"]


def test_a_reader_may_not_tune(sqlite_server, sqlite_api):
    with sqlite_server.client(make_key(sqlite_api, "read")["key"]) as reader:
        refused(reader.post("/v1/tunings", json=REQUEST), 403)


def test_a_tuning_and_its_design_are_found_by_name(api):
    def found(kind, name):
        return [item["name"] for item in ok(api.get(f"/v1/{kind}", params={"name": name}))["items"]]

    body = REQUEST | {"method": "closed_form", "rho_t": [0.5], "search": False, "name": "Player 100% é"}
    result = run_job(api, "/v1/tunings", body)
    assert make_design(api, arms=MODEL["arms"], rho_t=0.5)["id"] != result["safe"]["design_id"]
    for kind in ("jobs", "designs"):
        assert found(kind, "player 100%") == ["Player 100% é"]
        assert found(kind, "player%é") == []
    refused(api.post("/v1/tunings", json=body | {"name": "two\nlines"}), 422, "name", "one line")
